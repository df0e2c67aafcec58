"""Tables for a paper or a spreadsheet. Whatever a label holds, it arrives as text."""

import csv
import io
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import whole_number
from mle_reference.errors import Doubt, InputError, choose, listing, warn_of
from mle_reference.files import PathLike, write_text
from mle_reference.results import latex
from mle_reference.results.summary import cells, number

_SUFFIXES = {".md": "markdown", ".markdown": "markdown", ".tex": "latex", ".csv": "csv"}


def export(table: Any, path: PathLike | None = None, *, format: str | None = None, digits: int | None = None) -> str:
    """Write a table as Markdown, LaTeX or CSV.

    Parameters
    ----------
    table : DataFrame, Series or result
        The table, or a result that has a ``table``, such as a fit.
    path : str or path, optional
        A file that ends in .md, .tex or .csv, or just the name of a format.
    format : {"markdown", "latex", "csv"}, optional
        By default the path's ending decides, and without a path it is Markdown. LaTeX needs ``booktabs``.
    digits : int, optional
        The number of decimals. Without it, CSV keeps all of them.

    Returns
    -------
    str
        The text, which is also written if there is a path.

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
    if isinstance(path, str) and path in _WRITERS and format is None:
        path, format = None, path
    if format is None and path is not None:
        format = _SUFFIXES.get(Path(path).suffix.lower())
        if format is None:
            raise InputError(
                f"{os.fspath(path)!r} is neither a format ('markdown', 'latex', 'csv') nor a file that ends in "
                ".md, .tex or .csv."
            )
    choose("export format", format or "markdown", list(_WRITERS))
    frame = _frame(table)
    places = None if digits is None else whole_number("digits", digits, 0)
    text = _WRITERS[format or "markdown"](frame, places)
    if path is not None:
        # Without a byte-order mark, Excel reads UTF-8 as the local code page.
        write_text(path, "\ufeff" * (format == "csv" and not text.isascii()) + text)
    return text


def _frame(table: Any) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame | pd.Series) and hasattr(table, "table"):
        table = table.table() if callable(table.table) else table.table
    if not isinstance(table, pd.DataFrame | pd.Series):
        raise InputError(f"export needs a table, such as fit.table(), not a {type(table).__name__}.")
    return pd.DataFrame(table)


def _rows(
    frame: pd.DataFrame, show: Callable[[Any, str], str], escape: Callable[[str], str], sign: str = "-"
) -> tuple[list[list[str]], list[bool]]:
    """Rows of finished text with the header first, and which columns hold numbers."""
    (header, *body), depth = cells(frame)
    rows = [[escape(text) for text in header]]
    for texts, values in zip(body, frame.itertuples(index=False, name=None), strict=True):
        row = [escape(text) for text in texts]
        for j, value in enumerate(values, depth):
            if isinstance(value, int | float | np.number) and not isinstance(value, bool):
                shown = show(value, header[j])
                row[j] = sign + shown[1:] if shown.startswith("-") else escape(shown)
        rows.append(row)
    skip = int(frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame))) and frame.shape[1] > 0)
    numeric = [False] * depth + [dtype.kind in "iuf" for dtype in frame.dtypes]
    return [row[skip:] for row in rows], numeric[skip:]


def _rounded(digits: int | None) -> Callable[[Any, str], str]:
    def show(value: Any, column: str) -> str:
        if digits is None or isinstance(value, int | np.integer) or not np.isfinite(value):
            return number(value, column)
        least = 10.0**-digits
        return f"<{least:.{digits}f}" if column == "p" and value < least else f"{value:z.{digits}f}"

    return show


def _markdown(frame: pd.DataFrame, digits: int | None) -> str:
    def escape(text: str) -> str:
        # An underscore inside a word is no emphasis, and terms such as age_25_29 are easier to read without slashes.
        return re.sub(r"[\\`*\[\]<>|$&~^@]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(text.split()))

    rows, numeric = _rows(frame, _rounded(digits), escape)
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rule = ["-" * (w - 1) + ":" if right else ":" + "-" * (w - 1) for w, right in zip(widths, numeric, strict=True)]
    lines = (
        " | ".join(
            text.rjust(w) if right else text.ljust(w) for text, w, right in zip(row, widths, numeric, strict=True)
        )
        for row in [rows[0], rule, *rows[1:]]
    )
    return "".join(f"| {line} |\n" for line in lines)


def _latex(frame: pd.DataFrame, digits: int | None) -> str:
    unknown: set[str] = set()
    rows, numeric = _rows(frame, _rounded(digits), lambda text: latex.escape(text, unknown), "$-$")
    if unknown:
        doubt = (
            f"pdfLaTeX cannot set {listing(sorted(unknown), quote=True)} without a package for that script. Load one, "
            "compile with XeLaTeX or LuaLaTeX and a font that has them, or change those labels."
        )
        warn_of([Doubt(doubt)])
    header, *body = (" & ".join(row) + r" \\" for row in rows)
    begin = rf"\begin{{tabular}}{{{''.join('lr'[right] for right in numeric)}}}"
    return "\n".join([begin, r"\toprule", header, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", ""])


def _csv(frame: pd.DataFrame, digits: int | None) -> str:
    def escape(text: str) -> str:
        # A spreadsheet runs a cell that starts like a formula, quoted or not. A label such as -1 is harmless.
        formula = re.match(r"\s*[=+\-@]|[\t\r]", text) and not re.fullmatch(r"[-+]\d+(\.\d+)?", text)
        return f"'{text}" if formula else text

    def show(value: Any, _: str) -> str:
        if np.isnan(value):
            return ""
        return str(value) if digits is None or isinstance(value, int | np.integer) else f"{value:z.{digits}f}"

    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\r\n").writerows(_rows(frame, show, escape)[0])
    return buffer.getvalue()


_WRITERS = {"markdown": _markdown, "latex": _latex, "csv": _csv}
