"""Find the table in a grid of cells: its header, and the rows around it that are not data."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, InputError, listing
from mle_reference.reading.numerals import MARKERS, is_numeral
from mle_reference.reading.request import Request, as_list

_SAMPLE = 300  # rows that show which columns hold numbers
_EDGE = 50  # rows at either end that may be something other than data
_TOTAL = re.compile(r"(grand )?(totals?|totale|totaal|sum|summe|gesamt|jumlah|mean|average|median|sd)\W*", re.I)
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\u200b\u200e\u200f\u2060\ufeff]")


@dataclass(frozen=True)
class Grid:
    """Cells as text, indexed by the file's own row numbers."""

    cells: pd.DataFrame
    sep: str | None  # None for a workbook
    widths: pd.Series | None = None  # each row's number of fields, where those differ
    stored: pd.DataFrame | None = None  # the cells that a workbook stores as numbers


def tidy(text: str) -> str:
    """Text without the differences that nobody can see: stray spaces, invisible marks, decomposed accents."""
    return " ".join((text if text.isascii() and "\x1b" not in text else _visible(text)).split())


def _visible(text: str) -> str:
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", text))


def find_table(grid: Grid, request: Request) -> tuple[pd.DataFrame, dict[str, object]]:
    """The rows of data, trimmed, and the grid's column for each name."""
    cells = pd.DataFrame({key: column.str.strip() for key, column in grid.cells.items()}, grid.cells.index)
    cells = cells[(cells != "").any(axis=1)].loc[: request.last_row]
    if cells.empty:
        raise InputError("it is empty")
    numeric = _numeric_columns(cells)
    header = request.header
    if header is None and request.names is None:
        header = _header(cells.loc[: request.first_row - 1] if request.first_row else cells, numeric, request)
    if header is not None and header not in cells.index:
        raise InputError(f"row {header} is empty, so it cannot be the header")
    body = cells.loc[max((header or 0) + 1, request.first_row or 0) :]
    if header is not None:
        body = _without_repeats(body, cells.loc[header], request)
    if request.first_row is None and header is not None:
        body = _without_units(body, numeric, request)
    if request.last_row is None:
        body = _without_footer(body, numeric, request)
    if body.empty:
        raise InputError("it has a header but no rows of data")
    titles = [""] * cells.shape[1] if header is None else [tidy(cell) for cell in cells.loc[header]]
    if grid.widths is not None:
        titles = _check_widths(grid, body, titles, header, request)
    return body, _names(body, titles, request)


def _is_word(cell: str) -> bool:
    return cell != "" and cell.casefold() not in MARKERS and not is_numeral(cell)


def _numeric_columns(cells: pd.DataFrame) -> Array:
    """The columns in which numbers outnumber words, judged away from the top, where titles stand."""
    sample = cells.iloc[:_SAMPLE].iloc[min(len(cells) // 2, _EDGE) :].to_numpy().T
    return np.array([sum(map(is_numeral, column)) > sum(map(_is_word, column)) for column in sample])


def _header(cells: pd.DataFrame, numeric: Array, request: Request) -> int:
    """The first of the rows that put the most different words above the columns of numbers."""
    top = cells.iloc[:_EDGE].to_numpy()
    if not len(top):
        raise InputError("no row above first_row could be its header. Give the columns' names with names=")
    width = int((top != "").sum(axis=1).max())
    full = width - (width > 3)  # a column of row labels or of remarks often has no name

    def score(row: Array) -> tuple[int, int]:
        filled = int((row != "").sum()) + (row[0] == "" and width <= 2 + (not numeric[1:].any()))
        names = {cell for cell in row[numeric] if cell and not is_numeral(cell)}
        return (len(names) if any(map(_is_word, names)) and 2 * filled > width else 0), min(filled, full)

    at = max(range(len(top)), key=lambda i: score(top[i]))
    # A row of data with a word among its numbers must not pass for the header of a file that has none.
    above = [row for row in top[:at] if sum(map(is_numeral, row)) > max(1, width / 2)]
    if above or (numeric.any() and not any(cell and not is_numeral(cell) for cell in top[at])):
        raise InputError(
            f"row {cells.index[0 if above else at]} holds numbers, so the columns seem to have no names. "
            "Give them with names=, or the row that has them with header="
        )
    if at:
        request.notes.append(
            f"Took row {cells.index[at]} as the header and skipped what stands above it; header= overrides that."
        )
    return int(cells.index[at])


def _without_repeats(body: pd.DataFrame, header: pd.Series, request: Request) -> pd.DataFrame:
    """Files that were joined end to end repeat their header."""
    key = header.index[np.argmax(header.to_numpy() != "")]
    alike = body[body[key] == header[key]]
    repeats = alike.index[(alike == header).all(axis=1)]
    if not len(repeats) or len(header) < 2:
        return body
    request.notes.append(f"Skipped the repeated header in {_rows(repeats)}.")
    return body.drop(repeats)


def _without_units(body: pd.DataFrame, numeric: Array, request: Request) -> pd.DataFrame:
    """Units, or a survey's questions, stand under the header: no number, and no label that the data use."""
    sample, count = body.iloc[:_SAMPLE].to_numpy(), 0
    for row in sample[: min(3, len(sample) - 2)]:
        known = any(cell and cell in sample[count + 1 :, j] for j, cell in enumerate(row) if _is_word(cell))
        ruled = all(set(cell) <= set("-–—:") for cell in row)
        if known or any(map(is_numeral, row)) or not (ruled or any(map(_is_word, row[numeric]))):
            break
        count += 1
    if count:
        shown = listing(filter(None, sample[0]), 3, quote=True)
        request.notes.append(
            Doubt(f"Skipped {_rows(body.index[:count])} ({shown}) as units or labels; first_row= overrides that.")
        )
    return body.iloc[count:]


def _without_footer(body: pd.DataFrame, numeric: Array, request: Request) -> pd.DataFrame:
    """Totals and footnotes under the table."""
    end = len(body)
    seen: list[str] = []
    while end > max(2, len(body) - _EDGE):
        row = body.iloc[end - 1].to_numpy()
        filled = np.flatnonzero(row != "")
        first = row[filled[0]]
        # A label that the data use elsewhere, such as the state SD, is neither.
        if not _is_word(first) or not (_TOTAL.fullmatch(first) or (len(filled) == 1 and len(row) > 1)):
            break
        column = body.iloc[: end - 1, filled[0]]
        if (column == first).any() or (first.casefold() == "sd" and not numeric[filled[0]]):
            break
        if len(filled) == 1 and not numeric[filled[0]] and len(first) <= column.str.len().max():
            break
        end, seen = end - 1, [first[:40], *seen]
    if seen:
        request.notes.append(
            Doubt(
                f"Skipped {_rows(body.index[end:])} ({listing(seen, 3, quote=True)}) as totals or footnotes; "
                "last_row= overrides that."
            )
        )
    return body.iloc[:end]


def _check_widths(grid: Grid, body: pd.DataFrame, titles: list[str], header: int | None, request: Request) -> list[str]:
    """A row with too many or too few fields has values under the wrong names."""
    assert grid.widths is not None
    widths = grid.widths[body.index]
    expected = len(as_list(request.names)) if header is None else int(grid.widths[header])
    if grid.sep != "," and header and (widths == expected + 1).all() and body.iloc[:, 0].is_unique:
        if (body.iloc[:, expected] != "").any():
            request.notes.append(Doubt("The header is one name short, so the first column was taken as row labels."))
            return ["", *titles[:-1]]
        return titles
    long = (body.iloc[:, expected:] != "").any(axis=1)
    short = widths < max((j + 1 for j, title in enumerate(titles) if title), default=expected)
    if long.any() or (short.any() and grid.sep == " "):
        line = (long if long.any() else short).idxmax()
        raise InputError(
            f"line {line} has {widths[line]} fields where the header has {expected}. Quote values that contain the "
            f"separator {grid.sep!r}, such as decimal commas, or give the right sep= or header="
        )
    if short.any():
        request.notes.append(
            Doubt(f"There are too few fields in {_rows(body.index[short])}; the last columns were read as missing.")
        )
    return titles


def _names(body: pd.DataFrame, titles: list[str], request: Request) -> dict[str, object]:
    used = [j for j, title in enumerate(titles) if title or (body.iloc[:, j] != "").any()]
    names = [titles[j] or f"column_{j + 1}" for j in used]
    if request.names is not None:
        names = [str(name) for name in as_list(request.names)]
        used = list(range(len(names))) if used[-1] < len(names) <= len(titles) and len(names) != len(used) else used
        if len(names) != len(used):
            raise InputError(f"it has {len(used)} columns, but names= gives {len(names)}")
    twice = [name for name, count in Counter(names).items() if count > 1]
    if twice:
        # Neither keeps the plain name, so that a formula cannot pick the wrong one unnoticed.
        names = [f"{name}_{j + 1}" if name in twice else name for j, name in zip(used, names, strict=True)]
        request.notes.append(f"Several columns are called {listing(twice, quote=True)}; each got its number added.")
        if len(set(names)) < len(names):
            raise InputError(f"several columns are called {listing(twice, quote=True)}. Give others with names=")
    return {name: body.columns[j] for j, name in zip(used, names, strict=True)}


def _rows(numbers: pd.Index) -> str:
    return f"{'row' if len(numbers) == 1 else 'rows'} {listing(numbers)}"
