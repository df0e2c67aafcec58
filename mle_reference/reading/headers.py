"""The top of a table: the row or two rows that name the columns, and captions under them."""

import itertools

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.errors import InputError, listing
from mle_reference.reading.grid import EDGE, SAMPLE, is_value, is_word, tidy
from mle_reference.reading.numerals import is_numeral
from mle_reference.reading.request import ReadRequest, override
from mle_reference.tables.columns import rows_listed

_NO_NAMES = "row {} holds numbers, so the columns seem to have no names. Give ``names=``, or their row as ``header=``"


def find_header(cells: pd.DataFrame, typed: Array, request: ReadRequest) -> tuple[int, list[str]]:
    """The number of the header's last row, and the columns' titles."""
    rows = cells.iloc[:SAMPLE].to_numpy()
    top = rows[: min(EDGE, cells.index.searchsorted(request.first_row) if request.first_row else EDGE)]
    if not len(top):
        raise InputError("no row above ``first_row`` could be its header. Give the names with ``names=``")
    at = _best_row(top, typed)
    for upper in range(max(at - 2, 0), min(at + 1, len(top) - 1)):
        reaches = upper + 1 >= at or any(map(is_value, top[at]))
        if reaches and (titles := _two_rows(top[upper], top[upper + 1], rows[upper + 2 :], typed)):
            joined = rows_listed(cells.index[upper : upper + 2])
            request.note("header", f"Joined {joined} into one header.", override("header"))
            return int(cells.index[upper + 1]), titles
    if _reads_as_data(top[at], typed):
        # The columns of numbers have no names, but the others may.
        if at and _names_the_rest(top[at - 1], typed):
            at -= 1
        elif not any(map(is_word, top[at])) or _has_known_label(top[at], rows[at + 1 :]):
            raise InputError(_NO_NAMES.format(cells.index[at]))
        else:
            note = f"Row {cells.index[at]} was taken as the header, but holds numbers."
            request.note("numeric_header", note, "If it is data, give ``names=``.", doubt=True)
    # A row of data with a word among its numbers must not pass for the header of a file that has none.
    width = int((top != "").sum(axis=1).max())
    above = any(sum(map(is_numeral, row)) > max(1, width / 2) for row in top[:at])
    if above or (typed.any() and all(is_numeral(cell) for cell in top[at] if cell)):
        raise InputError(_NO_NAMES.format(cells.index[0 if above else at]))
    if at:
        request.note("header", f"Took row {cells.index[at]} as the header and skipped those above.", override("header"))
    return int(cells.index[at]), [tidy(cell) for cell in top[at]]


def _best_row(top: Array, typed: Array) -> int:
    """The first of the rows that put the most different words above the columns of values."""
    width = int((top != "").sum(axis=1).max())
    full = width - 1 if width > 3 else width  # a column of row labels or of remarks often has no name
    # A row of titles may be nearly as wide as the table, but it does not fill it as the header under it does.
    first_data = next((i for i, row in enumerate(top) if _reads_as_data(row, typed)), 0)

    def score(i: int) -> tuple[int, int, bool]:
        row = top[i]
        filled = int((row != "").sum())
        if row[0] == "" and width <= (2 if typed[1:].any() else 3):  # in a narrow table, row labels count as named
            filled += 1
        names = {cell for cell in row[typed] if cell and not is_value(cell)}
        named = len(names) if any(map(is_word, names)) and 2 * filled > width else 0
        return named, min(filled, full), i < first_data and filled >= width

    return max(range(len(top)), key=score)


def _reads_as_data(row: Array, typed: Array) -> bool:
    """Whether it has values where the data have them. Years, or a count such as 1, 2, 3, can be names."""
    cells = [cell for cell in row[typed] if cell]
    if 2 * len(cells) <= typed.sum() or not all(map(is_value, cells)):
        return False
    if not all(cell.isdecimal() and len(cell) < 10 for cell in cells):
        return True
    numbers = np.array([int(cell) for cell in cells])
    steps = set(np.diff(numbers))
    years = ((numbers >= 1900) & (numbers <= 2100)).all()
    counting = len(numbers) > 2 and len(steps) == 1 and 0 not in steps
    return not (years or counting)


def _names_the_rest(row: Array, typed: Array) -> bool:
    """Whether it has only words, and enough of them for half the columns or for those that hold no values."""
    return not any(map(is_value, row)) and 2 * (row != "").sum() >= min(len(row), 2 * (~typed).sum() + 1) > 1


def _has_known_label(row: Array, below: Array) -> bool:
    """Whether the data use one of its words. A tick box does not count: its column holds its own name or nothing."""
    for cell, column in zip(row, below.T, strict=True):
        if is_word(cell) and cell in column and set(column) != {cell, ""}:
            return True
    return False


def _two_rows(upper: Array, lower: Array, below: Array, typed: Array) -> list[str] | None:
    """Titles, if a heading spans several columns and the row under it names each, as for a survey's grid."""
    starts = np.flatnonzero(upper != "").tolist()
    if len(starts) < 2 or not len(below) or any(map(is_value, upper)):
        return None
    titles, spans = [tidy(cell) for cell in lower], 0
    for start, end in itertools.pairwise([*starts, len(upper)]):
        items = [j for j in range(start, end) if lower[j]]
        titles[start] = tidy(upper[start])
        if len(items) > 1:
            if items[0] != start:
                return None
            spans += 1
            for j in items:
                titles[j] = f"{tidy(upper[start])} - {tidy(lower[j])}"
    named, joined = [cell for cell in lower if cell], [title for title in titles if title]
    # Alone, the lower row would leave a column of data without a name, or give two the same.
    lacking = ((upper != "") & (lower == "") & (below != "").any(axis=0)).any() or len(set(named)) < len(named)
    if not spans or not lacking or len(set(joined)) < len(joined):
        return None
    return None if any(map(is_value, lower)) or _has_known_label(lower, below) else titles


def without_captions(body: pd.DataFrame, typed: Array, request: ReadRequest) -> pd.DataFrame:
    """Units, or a survey's questions, stand under the header: no value, and no label that the data use."""
    sample, count = body.iloc[:SAMPLE].to_numpy(), 0
    while count < min(3, len(sample) - 2) and _is_caption(sample[count], sample[count + 1 :], typed):
        count += 1
    if count:
        aside = f" ({listing(filter(None, sample[0]), 3, quote=True)})"
        note = f"Skipped {rows_listed(body.index[:count])}{aside} as units or labels."
        request.note("skipped_rows", note, override("first_row"), doubt=True, aside=aside)
    return body.iloc[count:]


def _is_caption(row: Array, below: Array, typed: Array) -> bool:
    if any(map(is_value, row)) or _has_known_label(row, below):
        return False
    if all(set(cell) <= set("-–—:") for cell in row) or any(map(is_word, row[typed])):
        return True
    # Over answers in words it shows by standing where the data repeat a few labels, and by having no id.
    among_labels = [
        cell for cell, column in zip(row, below.T, strict=True) if is_word(cell) and len(set(column)) < len(column)
    ]
    lacks_id = ((row == "") & (below != "").all(axis=0) & typed).any()
    return bool(among_labels) and (lacks_id or len(set(among_labels)) < len(among_labels))
