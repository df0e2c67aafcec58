"""How far a row's numbers prove that it summarises other rows.

Evidence is counted in digits: 3 means that a row of data would fit as well about once in 10³ tables.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mle_reference.arrays import Array
from mle_reference.reading.numerals import read_numerals


@dataclass(frozen=True)
class Numbers:
    """Some columns of a table as numbers, with NaN for any other cell."""

    values: Array  # (rows, columns)
    units: Array  # the place of each cell's last digit: 0.01 for 2.50


@dataclass(frozen=True)
class Match:
    """How a row's numbers compare with the statistics of the data."""

    cells: int  # its numbers
    matched: int  # those that are a statistic of their column
    sums: int  # those that are its sum
    evidence: float
    finer: bool  # a fraction in a column of whole numbers
    beyond: bool  # a number above all the data's


def read_numbers(cells: pd.DataFrame, usual_mark: str) -> Numbers:
    """Each column under the decimal mark that it proves, else the usual one."""
    values, units = np.empty(cells.shape, order="F"), np.ones(cells.shape, order="F")
    for j, (_, text) in enumerate(cells.items()):
        mark, column = usual_mark, pa.array(text)
        try:
            if mark == "," and pc.any(pc.match_substring(column, ".")).as_py():
                raise pa.ArrowInvalid("a point may part thousands")
            values[:, j] = pc.cast(pc.if_else(pc.equal(column, ""), None, column), pa.float64())
        except pa.ArrowInvalid:
            codes, found = pd.factorize(text)
            numerals = read_numerals(pd.Series(found, dtype="str"))
            mark = numerals.marks.pop() if len(numerals.marks) == 1 else mark
            values[:, j] = (numerals.point if mark == "." else numerals.comma)[codes]
        place = np.asarray(pc.find_substring(column, mark))
        if (place >= 0).any():
            length = np.asarray(pc.binary_length(pc.utf8_rtrim(column, " %$€£¥")))
            units[:, j] = 0.1 ** np.where(place < 0, 0, np.clip(length - place - 1, 0, 17))
    values[~(np.abs(values) < 1e100)] = np.nan
    # A serial number says nothing: it equals the count of the rows above, and may run on through a row of totals.
    steps = np.diff(values, axis=0)
    values[:, (steps == 1).sum(axis=0) >= np.maximum(3, 0.9 * np.isfinite(steps).sum(axis=0))] = np.nan
    return Numbers(values, units)


class Statistics:
    """What a spreadsheet might put under each column of the data."""

    def __init__(self, numbers: Numbers, rows: slice) -> None:
        self.data = data = numbers.values[rows]
        self.unit = numbers.units[rows].min(axis=0)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of empty columns
            self.count, self.sum = np.isfinite(data).sum(axis=0), np.nansum(data, axis=0)
            self.top, self.sd = np.nanmax(data, axis=0), np.nanstd(data, axis=0, ddof=1)
            # Sorting is the dear step, and only a short table needs the help of its quartiles.
            quartiles = np.nanpercentile(data, [25, 50, 75], axis=0) if len(data) < 20_000 else ()
            spreads = [self.sd, self.sd**2, self.sd / np.sqrt(self.count), self.sd * np.sqrt(1 - 1 / self.count)]
            least = np.nanmin(data, axis=0)
            self.others = np.array([self.sum / self.count, self.count, *spreads, least, self.top, *quartiles])
        self.whole = ~(data % 1 > 0).any(axis=0)

    def match(self, row: Array, units: Array) -> Match:
        """Compare a row, to the digits with which it is written."""
        present = np.isfinite(row) & (self.count > 1)
        near = rounding(row, units)
        # The cells may have lost digits after they were added.
        slack = near + np.where(self.whole, 0, 0.6 * self.unit * np.sqrt(self.count))
        sums = present & (np.abs(row - self.sum) <= slack) & (self.sum > self.top) & (self.whole | (10 * slack < row))
        fitting = present & ~sums & (np.abs(self.others - row) <= near)
        # A row of totals may have a mean here and a count there. Any other row holds one statistic.
        others = fitting.any(axis=0) if sums.any() else fitting[fitting.sum(axis=1).argmax()]
        others |= present & ~sums & (row == self.sum) & sums.any()
        evidence = sum(sum_evidence(self.data[:, j], 2 * slack[j]) for j in np.flatnonzero(sums))
        for j in np.flatnonzero(others):
            if row[j] > 2 * self.top[j] > 0 and row[j] == self.count[j] > 4:  # a count under ratings
                evidence += 2
            elif self.sd[j] > 0 and self.count[j] > 2 and not (np.abs(self.data[:, j] - row[j]) < near[j]).any():
                # A value has about this chance to meet one of the statistics.
                evidence += np.clip(-np.log10(4 * near[j] / self.sd[j]), 0, 4)
        finer = bool((present & self.whole & (self.count > 3) & (row % 1 > 0)).any())
        beyond = bool((present & (row > self.top)).any())
        return Match(int(present.sum()), int((sums | others).sum()), int(sums.sum()), evidence, finer, beyond)


def rounding(values: Array, units: Array) -> Array:
    """How far written numbers may lie from what was computed: just over half their last place."""
    return 0.501 * units + 1e-9 * np.abs(values)


def sum_evidence(column: Array, unit: float) -> float:
    """To pass for a sum, a value must be the largest, by a wide margin even for a long tail, and hit it exactly."""
    total, top = np.nansum(column), np.nanmax(column, initial=0)
    if not total > top > 0:
        return 0.0
    return float(-np.log10((top / total) ** 2 * np.clip(unit / total, 1e-4, 1) / (np.isfinite(column).sum() + 1)))
