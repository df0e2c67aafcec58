"""`read_table`: open a file, tell its format from its first bytes, and hand it to the right reader."""

import bz2
import gzip
import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import pandas as pd

from mle_reference.errors import InputError, choose, unknown, warn_of
from mle_reference.files import PathLike
from mle_reference.reading.cells import typed_table
from mle_reference.reading.delimited import read_delimited
from mle_reference.reading.labelled import read_arrow, read_labelled
from mle_reference.reading.request import Request
from mle_reference.reading.workbooks import read_workbook

_GRID = ("decimal", "header", "names", "first_row", "last_row", "dayfirst")
# Each format, with those of the keywords that not every format has.
_FORMATS = {
    "csv": ("encoding", "sep", *_GRID),
    "excel": ("sheet", *_GRID),
    **dict.fromkeys(("sav", "dta", "xpt"), ("encoding",)),
    "sas7bdat": ("encoding", "catalog"),
    **dict.fromkeys(("por", "parquet", "feather"), ()),
}
_SIGNATURES = {
    **dict.fromkeys((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"), "excel"),
    **dict.fromkeys((b"$FL2", b"$FL3"), "sav"),
    b"<stata_dta>": "dta",
    b"HEADER RECORD*******LIB": "xpt",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
    b"PAR1\x15": "parquet",
    b"ARROW1\0": "feather",
}
_PACKED = {b"\x1f\x8b": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ": lzma.open}
_MOST_BYTES = 2_000_000_000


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
    merge_case: bool = True,
    labels: bool | Sequence[str] = True,
    catalog: PathLike | None = None,
    row_numbers: bool = False,
) -> pd.DataFrame:
    """Read delimited text, Excel, OpenDocument, SPSS, Stata, SAS, Parquet or Feather.

    What was detected stands in ``attrs["notes"]``, and a model repeats it in its own notes. A doubtful guess also
    warns, and what is ambiguous raises `InputError`. Rows and sheets count from 1, as a spreadsheet shows them.

    missing: codes that mean no answer, for all columns or in a dict by column.
    columns: the columns to read, or a function that says so of each name.
    format: "csv", "excel", "sav", "por", "dta", "sas7bdat", "xpt", "parquet" or "feather".
    sheet: a sheet's name or number.
    encoding, sep, decimal: the text's encoding, its separator, and "." or ",".
    header, names: the row that has the columns' names, or the names themselves.
    first_row, last_row: where the data start and end.
    text: columns to keep as text, with nothing in them interpreted.
    dayfirst: whether 01/02/2024 is in February.
    merge_case: whether labels that differ only in letter case are one label.
    labels: whether to use value labels, or the columns for which to use them.
    catalog: a SAS catalogue of value labels.
    row_numbers: index the table by the file's row numbers, which messages then quote.
    """
    request = Request(
        *(sheet, encoding, sep, decimal, header, names, first_row, last_row),
        *(columns, missing, text, dayfirst, merge_case, labels, catalog),
    )
    if format is not None:
        choose("format", format, list(_FORMATS))
    if not isinstance(path, str | os.PathLike) and not hasattr(path, "read"):
        raise InputError(f"read_table needs a path or an open file, not a {type(path).__name__}.")
    name = str(os.fspath(path) if isinstance(path, str | os.PathLike) else getattr(path, "name", "the file"))
    try:
        table = _read(_unpacked(_contents(path, request)), format, Path(name).suffix.lower()[1:], request)
    except InputError as error:
        raise InputError(f"Cannot read {name!r}: {str(error).rstrip('.')}.") from None
    table = table if row_numbers else table.reset_index(drop=True)
    table.attrs["notes"] = tuple(map(str.__str__, request.notes))
    warn_of(request.notes)
    return table


def _contents(path: PathLike | IO[Any], request: Request) -> bytes:
    if not isinstance(path, str | os.PathLike):
        contents = path.read()
        if isinstance(contents, str):
            request.encoding = "utf-8"
            return contents.encode()
        return contents
    file = Path(path).expanduser()
    try:
        with file.open("rb") as stream:
            return _limited(stream, file.stat().st_size)
    except FileNotFoundError:
        if "://" in str(path):
            raise InputError("it is an address, not a file. Download it first") from None
        beside = sorted(other.name for other in file.parent.glob("*.*")) if file.parent.is_dir() else []
        hint = str(unknown("file", file.name, beside)).partition(" Did you mean")[2].partition(" The choices")[0]
        raise InputError(f"there is no such file{hint and f' (did you mean{hint})'}") from None
    except OSError as error:
        raise InputError(str(error.strerror or error).lower()) from None


def _limited(stream: Any, size: int = 0) -> bytes:
    pieces: list[bytes] = []
    total = 0
    while max(size, total) <= _MOST_BYTES:
        if not (piece := stream.read(1 << 24)):
            return b"".join(pieces)
        pieces.append(piece)
        total += len(piece)
    raise InputError("it holds over 2 GB. Read the columns that you need with pandas or polars, and pass that table")


def _unpacked(raw: bytes) -> bytes:
    """The contents of a compressed file, or of an archive that holds one file and is no workbook."""
    try:
        for signature, opener in _PACKED.items():
            if raw.startswith(signature):
                with opener(io.BytesIO(raw)) as stream:  # type: ignore[operator]
                    return _limited(stream)
        if raw.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(io.BytesIO(raw)) as archive:
                members = [m for m in archive.infolist() if not m.is_dir() and not m.filename.startswith("__MACOSX")]
                if len(members) == 1:
                    with archive.open(members[0]) as stream:
                        return _limited(stream, members[0].file_size)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"it is damaged or cut short ({error})") from None
    return raw


def _read(raw: bytes, kind: str | None, suffix: str, request: Request) -> pd.DataFrame:
    if not raw:
        raise InputError("it is empty")
    # A name proves little: many a program's ".xls" export is text. Only old Stata and .por files have no signature.
    kind = kind or next((found for signature, found in _SIGNATURES.items() if raw.startswith(signature)), None)
    if kind is None and suffix in ("rds", "rda", "rdata"):
        raise InputError("it is in R's own format. Save it from R with write.csv or haven::write_sav")
    kind = kind or (suffix if suffix in _FORMATS else "csv")
    for keyword in sorted({keyword for keywords in _FORMATS.values() for keyword in keywords} - {*_FORMATS[kind]}):
        if getattr(request, keyword) is not None and keyword != "encoding":
            raise InputError(f"{keyword}= has no meaning for its format, {kind}")
    if kind in ("csv", "excel"):
        return typed_table((read_delimited if kind == "csv" else read_workbook)(raw, request), request)
    return (read_arrow if kind in ("parquet", "feather") else read_labelled)(raw, kind, request)
