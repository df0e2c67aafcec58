"""The files of SPSS, Stata and SAS, and the true cause when one cannot be read."""

import io
import re
from typing import Any

import pandas as pd

from mle_reference.errors import Doubt, InputError
from mle_reference.reading.containers import contents
from mle_reference.reading.dates import dates_from_counts
from mle_reference.reading.decoding import known_encoding
from mle_reference.reading.labelled import finished
from mle_reference.reading.request import Request

_CARD = 80  # a transport file is written in records of this many bytes
# The parser takes iconv's names, where those differ from Python's.
_ICONV = {"utf-8-sig": "UTF-8", "mac-roman": "MACINTOSH", "shift_jis": "SHIFT_JIS"}


def read_statistical(raw: bytes, kind: str, request: Request) -> pd.DataFrame:
    """The table, with the file's value labels and missing codes applied."""
    if raw[8:17] == b"ENCRYPTED":
        raise InputError("it has a password. Save a copy without one")
    if kind == "xpt":
        raw = _first_member(raw, request)
    options: dict[str, Any] = {"user_missing": True} if kind == "sav" else {}
    if request.encoding and kind != "por":
        name = known_encoding(request.encoding)
        options["encoding"] = _ICONV.get(name, name.upper().replace("_", "-").replace("ISO8859", "ISO-8859"))
    try:
        table, meta = _parse(raw, kind, **options)
        table = table[request.select(list(table.columns))]
    except (OverflowError, pd.errors.OutOfBoundsDatetime):
        table, meta = _with_wild_dates(raw, kind, options, request)
    if kind == "xpt":
        _check_whole(raw, meta, len(table))
    labels = dict(meta.variable_value_labels)
    if request.catalog is not None:
        try:
            catalog = contents(request.catalog)
            formats = _parse(catalog, "sas7bcat", encoding=options.get("encoding"))[1].value_labels
        except InputError as error:
            raise InputError(f"the fault is in its catalog={str(request.catalog)!r}: {error}") from None
        labels |= {name: formats[key] for name, key in meta.variable_to_label.items() if key in formats}
    return finished(table, labels, meta.missing_ranges, request)


def _parse(raw: bytes, kind: str, **options: Any) -> tuple[pd.DataFrame, Any]:
    import pyreadstat

    if kind != "sas7bcat" and "disable_datetime_conversion" not in options:
        options["dates_as_pandas_datetime"] = True
    try:
        return getattr(pyreadstat, f"read_{kind.replace('xpt', 'xport')}")(io.BytesIO(raw), **options)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        if isinstance(error, UnicodeError) or re.search("encoding|character set|byte sequence", str(error)):
            fault = f"its text cannot be read as {options.get('encoding') or 'the encoding that it states'}"
            raise InputError(f"{fault}. Give the right one with encoding=, such as 'cp1252' or 'utf-8'") from None
        raise InputError(f"it is damaged or cut short, or is no .{kind} file ({error})") from None


def _with_wild_dates(raw: bytes, kind: str, options: dict[str, Any], request: Request) -> tuple[pd.DataFrame, Any]:
    """The parser gives up at a date outside the calendar, so the columns that have one are converted here."""
    counts, meta = _parse(raw, kind, disable_datetime_conversion=True, **options)
    chosen, wild = request.select(list(counts.columns)), {}
    for name in chosen:
        if counts[name].dtype.kind in "if" and counts[name].abs().max() > 500_000:
            try:
                _parse(raw, kind, usecols=[name], **options)
            except (OverflowError, pd.errors.OutOfBoundsDatetime):
                wild[name] = dates_from_counts(counts[name], *_clock(kind, meta.original_variable_types[name]), request)
    tame = [name for name in chosen if name not in wild]
    table = _parse(raw, kind, usecols=tame, **options)[0] if tame else counts[[]]
    return table.assign(**wild)[chosen], meta


def _clock(kind: str, style: str) -> tuple[str, float]:
    """The day from which a program counts, and the seconds in one count."""
    if kind in ("sav", "por"):
        return "1582-10-14", 1
    if kind == "dta":
        return "1960-01-01", 0.001 if style.lower().startswith("%tc") else 86_400
    return "1960-01-01", 1 if re.search("TIME|DT|AMPM|TOD|HHMM", style.upper()) else 86_400


def _first_member(raw: bytes, request: Request) -> bytes:
    """A transport file may hold several tables, and the parser would read the later ones as rows of the first."""
    starts = [found.start() for found in re.finditer(rb"HEADER RECORD\*{7}MEMB", raw) if found.start() % _CARD == 0]
    if len(starts) < 2:
        return raw
    request.notes.append(Doubt(f"The file holds {len(starts)} tables, and only the first was read."))
    return raw[: starts[1]]


def _check_whole(raw: bytes, meta: Any, rows: int) -> None:
    """A transport file need not state its number of rows, but it ends on a whole row, padded to a whole record."""
    header = re.search(rb"HEADER RECORD\*{7}OBS(V8| {2}) +HEADER RECORD!{7}(.{15})", raw, re.DOTALL)
    width = sum(meta.variable_storage_width.values())
    if header is None or not width:
        raise InputError("it is damaged or cut short before its first row")
    spare = (len(raw) - header.start() - _CARD) % width
    stated = int(header[2]) if header[1] == b"V8" and header[2].strip().isdigit() else 0
    if len(raw) % _CARD or raw[len(raw) - spare :].strip(b" \0") or stated > rows:
        raise InputError(f"it is cut short after {rows:,} rows. Copy or export it again")
