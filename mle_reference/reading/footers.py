"""Rows among the data that are not data: totals, other statistics, and notes under the table.

A summary is known by its numbers, which are statistics of the other rows. A look unlike the data's adds to that
evidence, and its size alone adds nothing.
"""

import functools
import re

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.errors import listing
from mle_reference.reading.evidence import Match, Numbers, Statistics, read_numbers, rounding, sum_evidence
from mle_reference.reading.grid import EDGE, SAMPLE, is_value, is_word, typed_columns
from mle_reference.reading.request import ReadRequest, override
from mle_reference.tables.columns import rows_listed

_SURE, _SUSPECT = 3.0, 2.3  # digits of evidence to skip a row, and to warn of it
_SURE_ANYWHERE = 5.0  # inside the table there are many more places for a coincidence
_MOST_ROWS, _MOST_COLUMNS = 12, 24  # of a block of statistics, and of those compared
# The digits of evidence in a row's look.
_WORD_AMONG_VALUES = 2.0
_SET_APART = 1.5  # by an empty line, by a blank where the data have none, or by a fraction among whole numbers
_NEW_LABEL = 1.0  # where the data repeat a few
_ROW_COST = 0.9  # of each further row of a block, lest the last of the data be swept up for having the median's value
_LONG = 20_000  # rows, beyond which the table is summed again only for a row that looks the part
# Only for a total that no longer adds up.
_TOTAL = re.compile(r"(grand )?(totals?|totale|totaal|sum|summe|gesamt|jumlah|mean|average|median|sd)\W*", re.I)


class _RowPattern:
    """What the rows of data look like, and how another row differs."""

    def __init__(self, body: pd.DataFrame) -> None:
        self.body = body
        sample = body.iloc[: min(SAMPLE, max(2, len(body) // 2, len(body) - _MOST_ROWS))].to_numpy()
        self.typed = typed_columns(sample)
        self.used = (sample != "").any(axis=0)
        self.complete = (sample != "").mean(axis=0) > 0.95
        self.repeating = self.used & ~self.typed & np.array([len(set(c)) <= 0.5 * len(c) for c in sample.T])
        self.row = functools.cache(lambda i: body.iloc[i].to_numpy())
        self._uses = functools.cache(lambda j, cell: np.asarray(body.iloc[:, j].array == cell))

    def gap(self, i: int) -> int:
        """The empty lines above a row, unless the data are spaced too."""
        steps = np.diff(self.body.index[max(i - 3, 0) : i + 1])
        return int(steps[-1] - steps.min()) if len(steps) else 0

    def known(self, i: int, data: slice) -> list[bool]:
        """For each of a row's words, whether the data use it."""
        return [bool(self._uses(j, cell)[data].any()) for j, cell in enumerate(self.row(i)) if is_word(cell)]

    def evidence(self, i: int, data: slice) -> float:
        """Digits of evidence from a row's look."""
        row = self.row(i)
        new = np.array([is_word(cell) for cell in row])
        new[new] = np.logical_not(self.known(i, data))
        if (new & self.typed).any():
            return _WORD_AMONG_VALUES
        if (self.complete & (row == "")).any() or self.gap(i):
            return _SET_APART
        return _NEW_LABEL if (new & self.repeating).any() else 0.0

    def is_sparse(self, i: int) -> bool:
        filled = (self.row(i) != "").sum()
        return bool(filled <= self.used.sum() / 2 or (filled == 2 and self.used.sum() > 2))

    def could_be_note(self, i: int) -> bool:
        """Few cells, no value where the data have them, and no label that the data use."""
        row = self.row(i)
        if (self.gap(i) > 100 and self.is_sparse(i)) or not (row[self.used] != "").any():
            return True  # a stray cell
        labelled = row[row != ""][0].endswith(":")  # as in "Exported:", beside a date
        if any(map(is_value, row[self.typed])) and not (labelled and self.is_sparse(i)):
            return False
        short = self.is_sparse(i) or labelled or self.gap(i) > 0
        return short and any(map(is_word, row)) and not any(self.known(i, slice(i)))

    def is_note(self, i: int) -> bool:
        """Whether such a row cannot be one of data with most of its cells missing."""
        row = self.row(i)
        filled = np.flatnonzero(row != "")
        first = filled[0]
        if self.gap(i) or not self.used[first] or row[first].endswith(":") or self.typed[first]:
            return True
        return len(filled) <= 2 and any(len(row[j]) > self.body.iloc[:i, j].str.len().max() for j in filled)


def without_summaries(body: pd.DataFrame, mark: str, request: ReadRequest) -> pd.DataFrame:
    """The rows of data. What is skipped, and what is suspect but kept, draws a warning."""
    if len(body) < 3:
        return body
    pattern = _RowPattern(body)
    skipped = np.zeros(len(body), bool)
    compared = np.flatnonzero(pattern.typed)
    if len(compared) > _MOST_COLUMNS:
        # In a wide table only a few columns may have totals, and they are the ones that the last rows fill.
        filled = (body.iloc[-_MOST_ROWS:, compared] != "").sum().to_numpy()
        compared = compared[np.argsort(-filled, kind="stable")[:_MOST_COLUMNS]]
    numbers = read_numbers(body.iloc[:, compared], mark)
    if request.last_row is None:
        end = _above_notes(pattern, len(body))
        inside = _subtotals(pattern, numbers, end)
        if len(inside) > 1:  # a single one may open a block of statistics
            skipped[inside] = True
            numbers.values[inside] = np.nan
        cut = _above_statistics(pattern, numbers, skipped, end, request)
        skipped[inside] = True
        skipped[_above_notes(pattern, cut) if cut < end else end :] = True
    kept = ~skipped
    if request.first_row is None and _totals_first(pattern, numbers, int(np.flatnonzero(~skipped)[-1]) + 1):
        _note(
            pattern, [0], "skipped_rows", "Skipped {} as the totals of the rows below.", override("first_row"), request
        )
        kept[0] = False
    if skipped.any():
        note = "Skipped {} as totals, statistics or footnotes."
        _note(pattern, np.flatnonzero(skipped).tolist(), "skipped_rows", note, override("last_row"), request)
    return body if kept.all() else body[kept]


def _note(pattern: _RowPattern, places: list[int], code: str, finding: str, advice: str, request: ReadRequest) -> None:
    firsts = [next(filter(is_word, pattern.row(i)), next(filter(None, pattern.row(i))))[:40] for i in places[:EDGE]]
    aside = f" ({listing(firsts, 3, quote=True)})"
    request.note(code, finding.format(rows_listed(pattern.body.index[places]) + aside), advice, doubt=True, aside=aside)


def _above_notes(pattern: _RowPattern, end: int) -> int:
    """Where the notes that end at ``end`` begin."""
    start = end
    while start > max(2, end - EDGE) and pattern.could_be_note(start - 1):
        start -= 1
    return start if any(pattern.is_note(i) for i in range(start, end)) else end


def _above_statistics(pattern: _RowPattern, numbers: Numbers, skipped: Array, end: int, request: ReadRequest) -> int:
    """Where the block of statistics that ends at ``end`` begins. A block that is only suspect is kept."""
    best, best_evidence, best_is_sure = end, _SUSPECT, False
    for start in range(end - 1, max(1, end - 1 - _MOST_ROWS), -1):
        if end - start > start:  # a block is no longer than the data above it
            break
        if skipped[start] or (end > _LONG and start < end - 1 and not pattern.evidence(start, slice(start))):
            continue
        evidence, sure = _block(pattern, numbers, start, end)
        if evidence >= _SUSPECT and (sure, evidence) > (best_is_sure, best_evidence - 1e-6 * (best == end)):
            best, best_evidence, best_is_sure = start, evidence, sure
    if best < end and not best_is_sure:
        note = "Kept {} as data, but it may be a total or other summary of the rows above."
        advice = f"If so, give ``last_row={pattern.body.index[best - 1]}``."
        _note(pattern, list(range(best, end)), "possible_total", note, advice, request)
        return end
    return best


def _block(pattern: _RowPattern, numbers: Numbers, start: int, end: int) -> tuple[float, bool]:
    """The evidence that these rows summarise all those above, and whether it is enough to skip them."""
    statistics, data = Statistics(numbers, slice(start)), slice(start)
    total, sure, is_numeric = 0.0, False, False
    for i in range(start, end):
        match = statistics.match(numbers.values[i], numbers.units[i])
        named = _is_called_total(pattern, i, data)
        if not (match.matched or named) and i == start:
            return 0.0, False
        odd = max(pattern.evidence(i, data), _SET_APART if match.finer else 0.0)
        known = pattern.known(i, data)
        ordinary = not odd and bool(known) and all(known)
        if named:
            total += _SUSPECT + odd + match.evidence
            sure |= bool(odd or match.beyond or match.matched == match.cells)
            is_numeric = True
        elif _fits(match, odd):
            total += match.evidence + odd
            if i > start:
                total -= _ROW_COST
            if odd <= _NEW_LABEL and not match.sums:  # a row of data can well equal a statistic other than the sum
                total -= 1
            convincing = match.matched == match.cells or match.sums > 1 or odd > _NEW_LABEL
            sure |= convincing and not ordinary and (match.evidence > 0 or match.finer)
            is_numeric |= match.evidence > 0 or (i > start and odd > _SET_APART)
        elif i == start or not (odd > _NEW_LABEL or pattern.is_sparse(i) or not match.cells):
            return 0.0, False
    return total if is_numeric else 0.0, sure and total >= _SURE


def _fits(match: Match, odd: float) -> bool:
    """Beside a sum there may be rates that match nothing. Other statistics fill their row."""
    if match.sums:
        return odd > _NEW_LABEL or 2 * match.matched >= match.cells
    if odd > _NEW_LABEL:
        return match.matched > match.cells * 2 / 3
    return match.matched == match.cells > 0


def _is_called_total(pattern: _RowPattern, i: int, data: slice) -> bool:
    """A label that the data use elsewhere is not, nor is SD among the states."""
    j, word = next(((j, cell) for j, cell in enumerate(pattern.row(i)) if cell), (0, ""))
    return (
        bool(_TOTAL.fullmatch(word)) and not pattern.known(i, data)[0] and (word.casefold() != "sd" or pattern.typed[j])
    )


def _subtotals(pattern: _RowPattern, numbers: Numbers, end: int) -> list[int]:
    """The rows inside the table that add up those since the last such row."""
    values, units = numbers.values[:end], numbers.units[:end]
    found: list[int] = []
    start, evidence, reach = 0, 0.0, 64
    while start + 2 < end and values.shape[1]:
        block = values[start : start + reach]
        above = np.nancumsum(block, axis=0) - np.nan_to_num(block)
        sums = np.abs(block - above) <= rounding(block, units[start : start + reach])
        fitting = 2 + np.flatnonzero((2 * sums.sum(axis=1) > np.isfinite(block).sum(axis=1))[2:])
        for k in fitting.tolist():
            columns = np.flatnonzero(sums[k])
            weight = sum(sum_evidence(block[:k, j], units[start + k, j]) for j in columns)
            if weight > 1.5:
                found.append(start + k)
                start, evidence, reach = start + k + 1, evidence + weight - 1, 64
                break
        else:
            if start + reach >= end:
                break
            reach *= 8
    # Patterned data add up here and there, as 1, 2, 3 does. Subtotals run through the table, or look the part.
    throughout = len(found) > 1 and found[-1] >= min(0.8 * end, end - 3)
    if evidence < _SURE_ANYWHERE or not (
        throughout or all(pattern.evidence(i, slice(i)) > _NEW_LABEL for i in found[:EDGE])
    ):
        return []
    return found


def _totals_first(pattern: _RowPattern, numbers: Numbers, end: int) -> bool:
    """Official tables often put the whole before its parts."""
    if end < 4 or not (numbers.values[0] >= numbers.values[1]).any():
        return False
    match = Statistics(numbers, slice(1, end)).match(numbers.values[0], numbers.units[0])
    if not match.sums:
        return False
    odd, known = pattern.evidence(0, slice(1, end)), pattern.known(0, slice(1, end))
    if not odd and known and all(known):
        return False
    # The first row is in the sample that shows which columns are complete, so its own blanks are counted here.
    complete = (pattern.body.iloc[1 : min(end, SAMPLE)] != "").all().to_numpy()
    if not odd and (complete & (pattern.row(0) == "")).any():
        odd = _SET_APART
    return bool((odd or match.matched == match.cells or match.sums > 1) and match.evidence + odd >= _SURE + 0.5)
