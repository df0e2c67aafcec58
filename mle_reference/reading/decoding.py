"""Bytes to text. Statistical detectors misread small Windows files, so the order of trial is fixed."""

import codecs
import re

from mle_reference.errors import Doubt, InputError
from mle_reference.reading.request import Request

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    *((mark, "utf-32") for mark in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)),
    *((mark, "utf-16") for mark in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)),
)
_REMEDY = "Give its encoding with encoding=, such as 'cp1250', 'cp1251', 'gbk' or 'shift_jis', or save it as UTF-8"


def decode(raw: bytes, request: Request) -> str:
    """The file's text, with every line ending in a line feed."""
    encoding = request.encoding or _marked(raw)
    try:
        text = raw.decode(known_encoding(encoding or "utf-8"))
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"line {_line(raw, error)} is not valid {encoding}. {_REMEDY}") from None
        text = _western(raw, _line(raw, error), request)
    if encoding and encoding != "utf-8" and not request.encoding:
        request.notes.append(f"Read the file as {encoding.upper()}.")
    start = text[:4096].rstrip("\0")
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", start)) > len(start) / 50:
        raise InputError("it is neither text nor a format that can be read. Save it as CSV, or give format=")
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\0", "")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def known_encoding(name: str) -> str:
    """Python's own name for an encoding."""
    try:
        "".encode(name)  # refuses codecs that are not for text, too
    except (LookupError, TypeError):
        raise InputError(f"there is no encoding {name!r}. {_REMEDY}") from None
    return codecs.lookup(name).name


def _marked(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte that goes with each digit and separator.
    even, odd = raw[:2000:2].count(0), raw[1:2000:2].count(0)
    if max(even, odd) > len(raw[:2000]) / 4 > 10 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _western(raw: bytes, line: int, request: Request) -> str:
    valid = len(re.findall(r"[^\x00-\x7f]", raw.decode("utf-8", "ignore")))
    if valid > raw.decode("utf-8", "replace").count("\ufffd") / 10:
        # One label would be spelt in two ways, and become two levels.
        raise InputError(f"line {line} is not UTF-8, though other text in it seems to be. {_REMEDY}")
    try:
        text = raw.decode("cp1252")
    except UnicodeDecodeError as error:
        raise InputError(f"line {_line(raw, error)} is neither UTF-8 nor Windows-1252. {_REMEDY}") from None
    if garbled := re.search(r"[^\x00-\x7f]{4,12}", text):
        request.notes.append(
            Doubt(f"The file is not UTF-8, and as Windows-1252 it has text such as {garbled[0]!r}. {_REMEDY}.")
        )
    else:
        request.notes.append("The file is not UTF-8, so it was read as Windows-1252; encoding= overrides that.")
    return text


def _line(raw: bytes, error: UnicodeDecodeError) -> int:
    return len((raw[: error.start] + b".").splitlines())
