"""`export`: choose the format, and write the file whole or not at all."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mle_reference.arrays import whole_number
from mle_reference.errors import InputError, choose, flag, known_keywords, listing
from mle_reference.files import PathLike, replacing, write_text
from mle_reference.progress import watched
from mle_reference.results.exporting import office, text
from mle_reference.results.exporting.frames import frame_of, sheet_of
from mle_reference.results.exporting.paper import paper_sheet

_SUFFIXES = {
    ".md": "markdown",
    ".markdown": "markdown",
    ".tex": "latex",
    ".csv": "csv",
    ".docx": "docx",
    ".xlsx": "xlsx",
}
_FORMATS = list(dict.fromkeys(_SUFFIXES.values()))


@known_keywords
@watched("Exporting")
def export(
    table: Any,
    path: PathLike | None = None,
    *,
    format: str | None = None,
    digits: int | None = None,
    style: str = "plain",
    labels: Mapping[str, str] | None = None,
    thresholds: bool = False,
) -> str:
    """Write a table, or several fits side by side, for Word, Excel, LaTeX, Markdown or CSV.

    A result's notes go under its table or, in CSV, into a last column.

    Parameters
    ----------
    table : DataFrame, Series, result, or a list or dict of them
        A table, or a result that has one, such as a fit. Several stand side by side, under the dict's names or their
        numbers: fits with their estimates, standard errors and p-values, over their sizes and criteria.
    path : str or path, optional
        A file that ends in .docx, .xlsx, .tex, .md or .csv, or just the name of a text format.
    format : {"markdown", "latex", "csv", "docx", "xlsx"}, optional
        By default the path's ending decides, and without a path it is Markdown. LaTeX needs ``booktabs``.
    digits : int, optional
        The number of decimals. Without it, CSV keeps all of them. Excel always keeps them, and shows this many.
    style : {"plain", "paper"}, default "plain"
        "paper" is a journal's table: terms in words with their reference levels, each ratio or coefficient with its
        95% interval in one cell, p-values to their own precision, and the numbers of rows and clusters.
    labels : dict, optional
        For "paper": the words for a column, a parameter, or a level as in ``"arm[drug]"``. They come before the
        variable labels of the data's file.
    thresholds : bool, default False
        For "paper": whether to show the thresholds, or the intercept beside ratios.

    Returns
    -------
    str
        The text, which is also written if there is a path. For Word and Excel it is the table as Markdown.

    Warns
    -----
    FitWarning
        If a label has characters that pdfLaTeX cannot set without a package, such as Cyrillic or Chinese.

    Examples
    --------
    >>> import pandas as pd
    >>> import mle_reference as mle
    >>> table = pd.DataFrame({"term": ["dose", "age"], "estimate": [0.512, -1.25]})
    >>> print(mle.export(table, "markdown", digits=2), end="")
    | term | estimate |
    | :--- | -------: |
    | dose |     0.51 |
    | age  |    -1.25 |
    """
    if isinstance(path, str) and path in _FORMATS and format is None:
        path, format = None, path
    if format is None:
        format = "markdown" if path is None else _format_of(path)
    choose("export format", format, _FORMATS)
    places = None if digits is None else whole_number("digits", digits, 0)
    choose("style", style, ["plain", "paper"])
    if style == "paper":
        sheet = paper_sheet(table, places, labels, flag("thresholds", thresholds))
    elif labels is not None or thresholds:
        raise InputError("``labels=`` and ``thresholds=`` are for ``style='paper'``.")
    else:
        frame = frame_of(table)
        office.check_size(format, *frame.shape)  # before each cell is formatted, which takes minutes for a million rows
        sheet = sheet_of(frame, places)
    if format in ("docx", "xlsx"):
        if path is None:
            raise InputError(f"A {format} table is a file, so it needs a path, such as 'table.{format}'.")
        content = office.word(sheet) if format == "docx" else office.excel(sheet)
        with replacing(path) as scratch:
            scratch.write_bytes(content)
        return text.markdown(sheet)
    if format == "csv":
        written = text.comma_separated(sheet, places)
    else:
        written = text.tabular(sheet) if format == "latex" else text.markdown(sheet)
    if path is not None:
        # Without a byte-order mark, Excel reads UTF-8 as the local code page.
        write_text(path, ("\ufeff" if format == "csv" and not written.isascii() else "") + written)
    return written


def _format_of(path: PathLike) -> str:
    if (format := _SUFFIXES.get(Path(path).suffix.lower())) is None:
        raise InputError(
            f"{os.fspath(path)!r} is neither a format ('markdown', 'latex', 'csv') nor a file that ends in one of "
            f"{listing(_SUFFIXES)}."
        )
    return format
