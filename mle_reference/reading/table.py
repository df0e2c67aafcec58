"""`read_table`: open a file, tell its format from its first bytes, and hand it to the right reader."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import IO, Any

import pandas as pd

from mle_reference.errors import Doubt, InputError, choose, marked_text, warn_of
from mle_reference.files import PathLike
from mle_reference.progress import watched
from mle_reference.reading.cells import typed_table
from mle_reference.reading.containers import contents, unpacked
from mle_reference.reading.delimited import read_delimited
from mle_reference.reading.labelled import read_arrow
from mle_reference.reading.request import ReadRequest
from mle_reference.reading.statistical import read_statistical
from mle_reference.reading.workbooks import read_workbook

_GRID = ("decimal", "header", "names", "first_row", "last_row", "dayfirst")
# Each format, with those of the keywords that not every format has.
_FORMATS = {
    "csv": ("sep", *_GRID),
    "excel": ("sheet", *_GRID),
    "sas7bdat": ("catalog",),
    **dict.fromkeys(("rds", "rdata"), ("sheet",)),
    **dict.fromkeys(("sav", "por", "dta", "xpt", "parquet", "feather"), ()),
}
_SIGNATURES = {
    "excel": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "sav": rb"\$FL[23]|.{8}ENCRYPTEDSAV",
    "por": rb".{200,500}SPSSPORT",
    "dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "xpt": rb"HEADER RECORD\*{7}LIB",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "rds": rb"[XB]\n(\0{3}[\x02\x03]|[\x02\x03]\0{3})|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n",
    "rdata": rb"RD[XAB][23]\r?\n",
    "parquet": rb"PAR1\x15",
    "feather": rb"ARROW1\0",
}
# Sound files that hold no table that can be read, and what to do about each.
_OTHERS = {
    rb"\0{12}\xc2\xea\x81\x63": "it is a SAS catalogue. Read the .sas7bdat file, and give this one as ``catalog=``",
    rb"\*\*COMPRESSED\*\*": "it was made by SAS's PROC CPORT. Export it with the XPORT engine, or as .sas7bdat",
    rb"%PDF-": "it is a PDF file. Save its table as CSV",
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar(\0|  \0)": "it is a 7z, RAR, zstd or tar file. Unpack it first",
}


@watched("Reading")
def read_table(
    path: PathLike | IO[Any],
    *,
    missing: Sequence[Any] | Mapping[str, Any] | str | float | None = None,
    columns: Sequence[str] | Callable[[str], bool] | None = None,
    format: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    names: Sequence[str] | None = None,
    first_row: int | None = None,
    last_row: int | None = None,
    text: Sequence[str] = (),
    dayfirst: bool | None = None,
    merge_case: bool | None = None,
    labels: bool | Sequence[str] = True,
    catalog: PathLike | None = None,
    row_numbers: bool = False,
) -> pd.DataFrame:
    """Read delimited text, Excel, OpenDocument, SPSS, Stata, SAS, R, Parquet or Feather.

    Whatever is not given is detected. Rows and sheets count from 1, as a spreadsheet shows them.

    Parameters
    ----------
    path : str, path or open file
        The file. It may be compressed with gzip, bzip2 or xz, or lie in a zip archive.
    missing : value, list or dict, optional
        Codes that mean no answer, for all columns or in a dict by column.
    columns : list of str or callable, optional
        The columns to read, or a function that says so of each name.
    format : str, optional
        "csv", "excel", "sav", "por", "dta", "sas7bdat", "xpt", "rds", "rdata", "parquet" or "feather".
    sheet : str or int, optional
        The name or number of a workbook's sheet, of a data frame in an R file, or of a table in an archive.
    encoding : str, optional
        The text's encoding, such as "cp1250".
    sep : str, optional
        The separator: one character, "tab" or "space".
    decimal : {".", ","}, optional
        The decimal mark.
    header : int, optional
        The row that has the columns' names.
    names : list of str, optional
        The names themselves, for a file without them.
    first_row, last_row : int, optional
        Where the data start and end. With ``last_row``, no row at the end or inside is skipped as a total.
    text : list of str
        Columns to keep as text, with nothing in them interpreted.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February.
    merge_case : bool, optional
        Whether labels that differ only in letter case are one label. By default words are, and codes such as Aa not.
    labels : bool or list of str, default True
        Whether to use value labels, or the columns for which to use them.
    catalog : str or path, optional
        A SAS catalogue of value labels.
    row_numbers : bool, default False
        Index the table by the file's row numbers, which messages then quote.

    Returns
    -------
    pandas.DataFrame
        The table. What was detected stands in ``attrs["notes"]``, and a model repeats what concerns its columns.
        A file's variable labels stand in ``attrs["labels"]``, and tables for a paper use them.

    Raises
    ------
    InputError
        If the file cannot be read or is ambiguous. The message names the cause, and the keyword that settles it.

    Warns
    -----
    FitWarning
        Of a guess that could cost a row or change a value.

    Examples
    --------
    >>> import io
    >>> import mle_reference as mle
    >>> data = mle.read_table(io.StringIO("rating;dose\\n2;1,5\\n-9;0,25\\n4;2\\n"), missing=[-9])
    >>> data
       rating  dose
    0     2.0  1.50
    1     NaN  0.25
    2     4.0  2.00
    >>> data.attrs["notes"][1]
    'Read decimal commas in dose. Give decimal= to override that.'
    """
    arguments = locals()
    request = ReadRequest(**{each.name: arguments[each.name] for each in fields(ReadRequest) if each.init})
    if format is not None:
        choose("format", format, list(_FORMATS))
    if not isinstance(path, str | os.PathLike) and not hasattr(path, "read"):
        raise InputError(f"read_table needs a path or an open file, not a {type(path).__name__}.")
    name = str(os.fspath(path) if isinstance(path, str | os.PathLike) else getattr(path, "name", "the file"))
    try:
        raw = contents(path) if isinstance(path, str | os.PathLike) else path.read()
        if isinstance(raw, str):
            raw, request.encoding = raw.encode(), "utf-8"
        raw, inner = unpacked(raw, name, request)
        table = _read(raw, format, Path(inner).suffix.lower()[1:], request)
    except InputError as error:
        raise InputError(f"Cannot read {name!r}: {marked_text(error).rstrip('.')}.") from None
    table = table if row_numbers else table.reset_index(drop=True)
    table.attrs["notes"] = tuple(request.notes)
    described = {name: text.strip() for name, text in request.variable_labels.items() if isinstance(text, str)}
    if described := {name: text for name, text in described.items() if text and name in table}:
        table.attrs["labels"] = described
    warn_of(Doubt(**note.arguments()) for note in request.notes if note.severity != "info")
    return table


def _read(raw: bytes, kind: str | None, suffix: str, request: ReadRequest) -> pd.DataFrame:
    if not raw:
        raise InputError("it is empty")
    for signature, cause in _OTHERS.items():
        if re.match(signature, raw, re.DOTALL):
            raise InputError(cause)
    # A name proves little: many a program's ".xls" export is text.
    signed = (found for found, signature in _SIGNATURES.items() if re.match(signature, raw, re.DOTALL))
    kind = kind or next(signed, suffix if suffix in _FORMATS else "csv")
    for keyword in sorted(set().union(*_FORMATS.values()) - {*_FORMATS[kind]}):
        if getattr(request, keyword) is not None:
            raise InputError(f"``{keyword}=`` has no meaning for its format, {kind}")
    if kind == "csv":
        return typed_table(read_delimited(raw, request), request)
    if kind == "excel":
        return typed_table(read_workbook(raw, request), request)
    if kind in ("parquet", "feather"):
        return read_arrow(raw, kind, request)
    if kind in ("rds", "rdata"):
        from mle_reference.reading.r_files import read_r  # rdata takes long to import

        return read_r(raw, request)
    return read_statistical(raw, kind, request)
