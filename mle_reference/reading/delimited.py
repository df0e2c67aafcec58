"""Delimited text to a grid of cells."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from mle_reference.errors import InputError
from mle_reference.reading.grid import SAMPLE, CellGrid
from mle_reference.reading.request import ENCODING, ReadRequest, override

# In order of preference: a comma is also a decimal mark, so it loses a tie.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "vertical bars", ",": "commas", " ": "spaces"}


def read_delimited(raw: bytes, request: ReadRequest) -> CellGrid:
    """Every cell as text, by the number of the line on which its row starts."""
    text = _text(raw, request)
    if re.match(r"\s*<(\?xml|!doctype|html|table)|\s*(\[\s*)?\{\s*\"", text[:200], re.IGNORECASE):
        raise InputError("it holds HTML, XML or JSON, not a table of delimited text. Save it as CSV or .xlsx")
    if text.startswith("```"):
        text = re.sub(r"(?m)^```.*$", "", text)
    hint = re.match(r'"?sep=(.)"?[^\w\n]*(?=\n)', text, re.IGNORECASE)
    text = text[hint.end() :] if hint else text
    sep = request.sep or (hint[1] if hint else _separator(text))
    if sep != "," and not request.sep:
        request.note("separator", f"Read the fields as separated by {_SEPARATORS.get(sep, repr(sep))}.")
    if sep == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    return _regular(text, sep) or _irregular(text, sep)


def _text(raw: bytes, request: ReadRequest) -> str:
    """With every line ending in a line feed, and without the padding of fixed-width exports."""
    import ftfy

    try:
        text, name = (raw.decode(request.encoding), "utf-8") if request.encoding else ftfy.guess_bytes(raw)
    except (UnicodeError, LookupError) as error:
        raise InputError(f"its text cannot be decoded ({error}). {ENCODING}") from None
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:4096])) > len(text[:4096]) / 50:
        raise InputError("it is neither text nor a format that can be read. Save it as CSV, or give ``format=``")
    if not name.startswith("utf-8"):
        name = name.removeprefix("sloppy-").upper()
        if name != "UTF-16" and ftfy.badness.is_bad(text):  # one label, spelt in two ways, would be two levels
            raise InputError(f"as {name} its text is garbled, so it has another encoding or mixes two. {ENCODING}")
        request.note("encoding", f"Read the file as {name}.", override("encoding"))
    text = text.replace("\0", "").lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _records(text: str, sep: str) -> Iterator[tuple[int, list[str]]]:
    # The sentinel line comes back as a row of its own unless an open quotation mark has swallowed it.
    reader = csv.reader(itertools.chain(io.StringIO(text), ["\n", "\x1a"]), delimiter=sep, skipinitialspace=True)
    line = 1
    try:
        for fields in reader:
            if fields == ["\x1a"]:
                return
            if fields and fields[-1].endswith("\n\x1a"):
                break
            if reader.line_num - line > 1 and any(_holds_rows(field, sep, len(fields)) for field in fields):
                break
            yield line, fields
            line = reader.line_num + 1
    except csv.Error:
        pass
    raise InputError(f"line {line} opens a quotation mark that is not closed. Remove it, or close it")


def _holds_rows(field: str, sep: str, width: int) -> bool:
    """Whether two stray quotation marks have made one cell of the whole rows between them."""
    inner = field.split("\n")[1:-1]
    return bool(inner) and width > 2 and sep != " " and all(line.count(sep) == width - 1 for line in inner)


def _separator(text: str) -> str:
    """The separator that gives the most rows one same number of fields."""
    lines = [line for line in text[:2_000_000].split("\n", SAMPLE)[:SAMPLE] if line.strip()]
    bare = [line for line in re.sub(r'"[^"]*"', "q", "\n".join(lines)).split("\n") if not line.startswith("#")]
    scores = {}
    for sep in "\t;|,":
        widths = Counter(line.count(sep) for line in bare if sep in line)
        if widths.total() >= len(bare) / 3 and widths:
            scores[sep] = max(widths.values())
    if scores:
        return max(scores, key=scores.__getitem__)
    words = Counter(len(line.split()) for line in bare).most_common(1)
    return " " if words and words[0][0] > 1 and words[0][1] >= 0.8 * (len(bare) - 1) else ","


def _regular(text: str, sep: str) -> CellGrid | None:
    """Arrow's fast parser, for a file with one full row on each line."""
    text = text.rstrip("\n")
    width = len(next(csv.reader([text[:100_000].partition("\n")[0]], delimiter=sep), []))
    if width < 2 or sep == " " or not sep.isascii() or f'{sep} "' in text or text.count('"') % 2:
        return None
    names = [str(j) for j in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text.encode()),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(delimiter=sep, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != text.count("\n") + 1:
        return None
    return CellGrid(table.to_pandas().set_axis(pd.RangeIndex(1, len(table) + 1)), sep)


def _irregular(text: str, sep: str) -> CellGrid:
    records = dict(_records(text, sep))
    widths = pd.Series(np.fromiter(map(len, records.values()), np.int64), list(records))
    if len(widths) and int(widths.max()) * len(widths) > 10_000_000 + 20 * int(widths.sum()):
        raise InputError(f"line {widths.idxmax()} has {widths.max():,} fields, far more than the other lines")
    columns = itertools.zip_longest(*records.values(), fillvalue="")
    cells = pd.DataFrame({j: pd.array(column, dtype="str") for j, column in enumerate(columns)}, widths.index)
    return CellGrid(cells, sep, widths)
