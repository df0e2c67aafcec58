"""The files of SPSS, Stata and SAS, and the true cause when one cannot be read."""

import io
import math
import re
from typing import Any

import pandas as pd

from mle_reference.errors import InputError, marked_text
from mle_reference.reading.containers import contents
from mle_reference.reading.dates import times_from_counts
from mle_reference.reading.labelled import in_ranges, with_labels
from mle_reference.reading.request import ENCODING, ReadRequest
from mle_reference.tables.file_notes import STORED_WEIGHT

_CARD = 80  # a transport file is written in records of this many bytes
# The parser takes iconv's names, where those differ from Python's.
_ICONV = {"utf-8-sig": "UTF-8", "mac-roman": "MACINTOSH", "shift_jis": "SHIFT_JIS"}
# By a column's format: the day from which it counts, or None for a duration, and the seconds in a count.
# The parser's own conversion wraps a duration at 24 hours, and gives up at a date outside the calendar.
_SPSS_CLOCKS = {r"D?TIME": (None, 1), r"[AEJS]?DATE|DATETIME|YMDHMS": ("1582-10-14", 1)}
_STATA_CLOCKS = {r"%TCHH[:MS.]*": (None, 0.001), r"%TC.*": ("1960-01-01", 0.001), r"%T?D.*": ("1960-01-01", 86_400)}
_SAS_CLOCKS = {
    r"TIME(AMPM)?|HHMM|TOD|(IS|[BE])8601TM": (None, 1),
    r"DATETIME|DTDATE|(DATE|MDY)AMPM|(IS|[BE])8601D[TN]": ("1960-01-01", 1),
    r"DATE|WEEKDAT[EX]|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(IS|[BE])8601DA": ("1960-01-01", 86_400),
}


def read_statistical(raw: bytes, kind: str, request: ReadRequest) -> pd.DataFrame:
    """The table, with the file's value labels and missing codes applied."""
    if raw[8:17] == b"ENCRYPTED":
        raise InputError("it has a password. Save a copy without one")
    raw = _first_member(raw, request) if kind == "xpt" else raw
    options: dict[str, Any] = {"user_missing": True} if kind == "sav" else {}
    if (name := request.encoding) and kind != "por":
        options["encoding"] = _ICONV.get(name, name.upper().replace("_", "-").replace("ISO8859", "ISO-8859"))
    table, meta = _parse(raw, kind, disable_datetime_conversion=True, **options)
    table = table[request.select(list(table.columns))]
    if kind == "xpt":
        _check_whole(raw, meta, len(table))
    labels = dict(meta.variable_value_labels)
    request.variable_labels = meta.column_names_to_labels
    if request.catalog is not None:
        try:
            formats = _parse(contents(request.catalog), "sas7bcat", encoding=options.get("encoding"))[1].value_labels
        except InputError as error:
            raise InputError(f"the fault is in ``catalog={str(request.catalog)!r}``: {marked_text(error)}") from None
        labels |= {name: formats[key] for name, key in meta.variable_to_label.items() if key in formats}
    if (weight := _weight_of(raw, kind, meta)) is not None:
        note = f"The file is weighted by {weight} (SPSS's WEIGHT BY), which a model uses only if you pass it in."
        advice = f"Give ``weights={weight!r}`` for frequencies, or ``sampling_weights={weight!r}`` for a survey's."
        request.note(STORED_WEIGHT, note, advice, column=weight, doubt=True)
    clocks: Any = {"sav": _SPSS_CLOCKS, "por": _SPSS_CLOCKS, "dta": _STATA_CLOCKS}.get(kind, _SAS_CLOCKS)
    dots = {}
    for name, column in table.items():
        style = (meta.original_variable_types[name] or "").upper().replace("%-", "%")
        if meta.readstat_variable_types[name] == "string":
            # A full stop is what Stata and SAS make of a missing number when they turn it into text.
            text = column.astype("str").str.strip()
            table[name], dots[name] = text.mask(text.isin(["", "."])), int((text == ".").sum())
        elif form := next((form for form in clocks if re.fullmatch(rf"({form})[\d.]*", style)), None):
            counts = column.mask(in_ranges(column, meta.missing_ranges.pop(name, ())))
            table[name] = times_from_counts(counts, clocks[form][0], clocks[form][1], request)
        elif column.dtype == object:
            table[name] = column.astype(float)
    request.note_missing("a lone full stop", dots)
    return with_labels(table, labels, meta.missing_ranges, request)


def _weight_of(raw: bytes, kind: str, meta: Any) -> str | None:
    """The column of SPSS's WEIGHT BY, which the parser does not report."""
    if kind == "por":
        found = re.search(rb"/6(\d)/([^/]+)/", b"".join(raw[:1000].splitlines()))
        return found[2][: int(found[1])].decode("latin-1") if found else None
    if kind != "sav":
        return None
    # The header counts places of 8 bytes from 1. Text over 255 bytes is stored in pieces, of 252 in 32 places each.
    wanted = int.from_bytes(raw[76:80], "little" if raw[64] else "big")
    place = 1
    for name, width in meta.variable_storage_width.items():
        if place == wanted:
            return name
        pieces = (width - 1) // 252 if width > 255 else 0
        place += 32 * pieces + math.ceil((width - 252 * pieces) / 8)
    return None


def _parse(raw: bytes, kind: str, **options: Any) -> tuple[pd.DataFrame, Any]:
    import pyreadstat

    try:
        return getattr(pyreadstat, f"read_{kind.replace('xpt', 'xport')}")(io.BytesIO(raw), **options)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        if isinstance(error, UnicodeError) or re.search("encoding|character set|byte sequence", str(error)):
            fault = f"its text cannot be read as {options.get('encoding') or 'the encoding that it states'}"
            raise InputError(f"{fault}. {ENCODING}") from None
        raise InputError(f"it is damaged or cut short, or is no .{kind} file ({error})") from None


def _first_member(raw: bytes, request: ReadRequest) -> bytes:
    """A transport file may hold several tables, and the parser would read the later ones as rows of the first."""
    starts = [found.start() for found in re.finditer(rb"HEADER RECORD\*{7}MEMB", raw) if found.start() % _CARD == 0]
    if len(starts) < 2:
        return raw
    request.note("first_table", f"The file holds {len(starts)} tables, and only the first was read.", doubt=True)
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
