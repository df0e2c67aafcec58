"""Levels of factors and of ordered responses: their order, their reference, and what looks wrong in them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, integers
from mle_reference.errors import Doubt, InputError, Note, listing, unknown
from mle_reference.tables.columns import as_numbers, is_plain, is_text, label, numbers, rows_named, sorted_levels
from mle_reference.tables.matching import codes_of, position_of

Reference = str | Mapping[str, Any] | None  # "first", "last", or a level (or one of those words) by column

MAX_CATEGORIES = 200
FEW_CATEGORIES = 21  # are shown one by one, and more in ranges
_USUAL_CODES = (8, 9, 77, 88, 97, 98, 99, 777, 888, 997, 998, 999, 9999)  # for no answer, as is any negative number
_MANY_LEVELS = 30  # whole numbers with more values are a measurement, and no rating


def levels_of(column: pd.Series, reference: Reference) -> list[Any]:
    """A factor's levels, with the reference first."""
    as_it_is = is_text(column) or column.dtype == bool or column.dtype.kind in "mM"
    levels = sorted_levels(column if as_it_is else pd.Series(numbers(column, "covariate"), name=column.name))
    chosen = reference.get(str(column.name)) if isinstance(reference, Mapping) else reference
    if chosen is None:
        return levels
    if isinstance(reference, Mapping) and position_of(chosen, levels) >= 0:
        at = position_of(chosen, levels)
    elif chosen in ("first", "last"):
        at = 0 if chosen == "first" else len(levels) - 1
    else:
        choices = [label(level) for level in levels] if isinstance(reference, Mapping) else []
        raise unknown(f"reference level of {column.name}", chosen, [*choices, "first", "last"])
    return [levels[at], *levels[:at], *levels[at + 1 :]]


def unused_levels(column: pd.Series, levels: Sequence[Any]) -> list[Note]:
    """A note on the declared levels of a factor that never occur."""
    if not isinstance(column.dtype, pd.CategoricalDtype) or len(levels) == len(column.cat.categories):
        return []
    empty = [label(level) for level in column.cat.categories if level not in set(levels)]
    finding = f"The level {listing(empty, quote=True)} of {column.name} is empty and has no coefficient."
    return [Note(finding, "empty_level", columns=[column.name])]


def check_text(column: pd.Series) -> list[Note]:
    """Refuse a column of numbers that a few words turned into text, and note labels that look like slips."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return []
    values = pd.Series(column.unique(), dtype=object)
    numeric = ~np.isnan(as_numbers(values))
    if numeric.all():
        note = Note(
            f"{column.name} holds numbers as text, so it is a factor.",
            "numbers_as_text",
            advice="For one slope, convert it to numbers.",
            columns=[column.name],
        )
        return [note.as_doubt(len(values) > 10)]
    if numeric.sum() > 8 and numeric.mean() > 0.7:  # too many different numbers for a factor's levels
        numbers(column, "covariate")  # which refuses the words
    folded = values.map(lambda value: str(value).strip().casefold())
    if folded.duplicated().any():
        alike = listing(sorted(values[folded.duplicated(keep=False)], key=str), quote=True)
        finding = f"The levels {alike} of {column.name} differ only in case or spaces, and are kept apart."
        return [Doubt(finding, "similar_labels", columns=[column.name])]
    return []


def text_order_notes(name: str, levels: Sequence[Any]) -> list[Note]:
    """A doubt if levels that hold numerals, such as "10" or "week 10", are ordered as text and not by size."""
    texts = [label(level) for level in levels]
    found = [re.match(r"(\D*?)(-?\d+(?:\.\d+)?)", text.replace("−", "-")) for text in texts]
    numerals = [match for match in found if match]
    if len({match[1].strip() for match in numerals}) != 1 or texts not in (sorted(texts), sorted(texts, reverse=True)):
        return []
    steps = np.diff([float(match[2]) for match in numerals])
    if (steps >= 0).all() or (steps <= 0).all():
        return []
    return [
        Doubt(
            f"The levels of {name} are numerals in text order, {listing(texts, 12, quote=True)}, and are fitted in "
            "that order.",
            "level_order",
            advice="To order them by size, list them in ``levels=``, or convert the column to numbers.",
            columns=name,
        )
    ]


@dataclass(frozen=True, eq=False)
class Ranges:
    """Runs of neighbouring categories."""

    starts: Array  # the position of each one's first, among the declared categories
    labels: pd.Index
    codes: Array  # of the rows
    merges: bool  # False where each is one category


@dataclass(frozen=True)
class Ordered:
    """An ordered response. Declared levels that never occur keep their label and get no threshold."""

    name: str
    codes: Array  # (rows,), 0 to K − 1 over the levels that occur
    levels: tuple[Any, ...]  # the K levels that occur
    declared: tuple[Any, ...]
    notes: tuple[Note, ...]

    @property
    def count(self) -> int:
        return len(self.levels)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        return tuple(label(level) for level in self.levels)

    @cached_property
    def positions(self) -> Array:
        """Of the levels, among those that are declared."""
        position = {level: i for i, level in enumerate(self.declared)}
        return integers([position[level] for level in self.levels])

    @cached_property
    def values(self) -> Array:
        """The declared levels as numbers, with NaN for one that is none."""
        return as_numbers(self.declared)

    @cached_property
    def steps(self) -> Array | None:
        """How far the response rises at each cut, where it is a number and does not rise evenly."""
        steps = np.diff(self.values[self.positions])
        return steps if np.isfinite(steps).all() and np.ptp(steps) > 0 else None

    @cached_property
    def cuts(self) -> tuple[str, ...]:
        """``1|2``, ``2|3`` and so on."""
        return tuple(f"{low}|{high}" for low, high in zip(self.labels, self.labels[1:], strict=False))

    @property
    def many(self) -> bool:
        return len(self.declared) > FEW_CATEGORIES

    @property
    def measured(self) -> bool:
        """Whether it is a number with many values, which plots show in its own units."""
        return self.many and bool((np.diff(self.values) > 0).all())

    def cuts_at(self, shares: Array, weights: Array) -> Array:
        """The distinct cuts below which most nearly these shares of the weighted rows lie."""
        below = np.cumsum(np.bincount(self.codes, weights, self.count))[:-1] / weights.sum()
        return np.unique(np.searchsorted((below[1:] + below[:-1]) / 2, np.asarray(shares) - 1e-9))

    def ranges(self, cuts: Array | None = None) -> Ranges:
        """Between some cuts, or else one for each declared category."""
        declared, codes = self.declared, self.positions[self.codes]
        if cuts is None:
            return Ranges(np.arange(len(declared)), pd.Index(list(declared), name=self.name), codes, False)
        starts = np.append(0, self.positions[cuts + 1])
        ends = self.brief(starts), self.brief(np.append(starts[1:], len(declared)) - 1)
        labels = [low if low == high else f"{low} to {high}" for low, high in zip(*ends, strict=True)]
        return Ranges(starts, pd.Index(labels, name=self.name), np.searchsorted(starts, codes, "right") - 1, True)

    def shown(self, weights: Array, count: int) -> Ranges:
        """The categories or, if they are many, about ``count`` ranges that hold equal shares of the rows."""
        return self.ranges(self.cuts_at(np.arange(1, count) / count, weights) if self.many else None)

    def brief(self, positions: Array) -> list[str]:
        """The labels of some declared levels, with no more digits than tell them apart."""
        levels = [self.declared[k] for k in positions]
        for digits in range(4, 17):
            labels = [label(float(f"{v:.{digits}g}") if isinstance(v, float) else v) for v in levels]
            if len(set(labels)) == len(set(levels)):
                break
        return labels

    def widen(self, probabilities: Array) -> Array:
        """(rows, K) to one column for each declared level, with zero for the empty ones."""
        if len(self.declared) == self.count:
            return probabilities
        wide = np.zeros((len(probabilities), len(self.declared))) * probabilities[:, :1]  # a row of NaN stays so
        wide[:, self.positions] = probabilities
        return wide

    def decode(self, codes: Array, like: pd.Series) -> pd.Series:
        """Codes back to the user's values, as a column of the same kind as ``like``."""
        values = pd.Series(pd.Index(list(self.levels))[codes], index=like.index, name=like.name)
        return values.astype(like.dtype) if isinstance(like.dtype, pd.CategoricalDtype) else values


def ordered_response(
    column: pd.Series, levels: Sequence[Any] | None, *, times: bool = False, most: float = MAX_CATEGORIES
) -> Ordered:
    """Code a complete response column by ``levels``, or by the order that it carries itself.

    ``times`` says that its values are times of events, which need not be evenly spaced.
    """
    name = str(column.name)
    declared = _own_order(column) if levels is None else given_order(levels)
    codes = codes_of(column, declared)
    if (codes < 0).any():
        stray = listing(map(label, column[codes < 0].unique()), quote=True)
        raise InputError(
            f"The response {name!r} has {stray} in {rows_named(column, codes < 0)}, which is not among its levels "
            f"{listing(map(label, declared), 12, quote=True)}. Add it to ``levels=``, or make it missing."
        )
    occurs = np.bincount(codes, minlength=len(declared)) > 0
    present = tuple(level for level, seen in zip(declared, occurs, strict=True) if seen)
    if len(present) < 2:
        raise InputError(f"The response {name!r} has only one category, {label(present[0])!r}, in all its rows.")
    if len(present) > most:
        raise InputError(
            f"The response {name!r} has {len(present):,} categories; the limit is {most}. "
            "Group its values, or use OrdinalMixed, which takes any number, with ``groups=`` for the clusters."
        )
    notes = _stray_codes(name, present, np.bincount(codes)[np.flatnonzero(occurs)], times) if levels is None else []
    if levels is not None or not is_plain(column):  # numbers in their own order are in order of size
        notes += text_order_notes(name, declared)
    if not occurs.all():
        empty = listing((label(level) for level, seen in zip(declared, occurs, strict=True) if not seen), quote=True)
        finding = f"The level {empty} of {name} is empty: it never occurs, so it has no threshold."
        notes.append(Note(finding, "empty_level", columns=name))
    return Ordered(name, integers(np.cumsum(occurs) - 1)[codes], present, tuple(declared), tuple(notes))


def given_order(levels: Sequence[Any]) -> list[Any]:
    """Check the levels that a user lists."""
    if isinstance(levels, str | set | frozenset) or not np.iterable(levels):
        raise InputError(f"``levels=`` must be a list, lowest first, not {levels!r}.")
    declared = pd.Index(list(levels)).tolist()
    if len({label(level) for level in declared}) < len(declared):
        raise InputError(f"``levels=`` names a level twice: {listing(declared, 12, quote=True)}.")
    return declared


def _own_order(column: pd.Series) -> list[Any]:
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        return column.cat.categories.tolist()
    if not is_text(column):
        numbers(column, "response")
        return [int(v) if isinstance(v, float) and v.is_integer() else v for v in sorted_levels(column)]
    values = sorted_levels(column.astype(object))
    sizes = pd.to_numeric(pd.Series(values, dtype=object), errors="coerce")
    if sizes.isna().any() or sizes.duplicated().any():
        raise InputError(
            f"The response {column.name!r} is in words whose order is unknown: {listing(values, 12, quote=True)}. "
            "Give the order, lowest first, with ``levels=[...]```` (--levels on the command line) <>``."
        )
    return values


def stray_levels(levels: Sequence[Any], counts: Array, times: bool = False) -> list[Any]:
    """Codes such as −9 or 99 that lie far from a run of whole-numbered ratings, or from a schedule of visits."""
    if isinstance(levels[0], int) and list(levels) == list(range(levels[0], levels[0] + len(levels))):
        return []
    values = as_numbers(levels)
    if len(values) < 3 or not (values % 1 == 0).all() or (np.diff(values) <= 0).any():
        return []
    gaps = np.diff(values)
    if len(values) > _MANY_LEVELS:  # a measurement's tail has gaps of its own, so only a code that stands alone counts
        alone = np.r_[gaps[0], gaps[-1]] > 3 * np.r_[gaps[1:6].max(), gaps[-6:-1].max()]
        codes = values[0] < 0 <= values[1] or _is_code(values[0]), _is_code(values[-1])
        return [level for level, stray in zip((levels[0], levels[-1]), alone & codes, strict=True) if stray]
    usual = np.sort(gaps)[(len(gaps) - 1) // 2]
    sentinel = np.isin(values, _USUAL_CODES) | (values < 0)
    sentinel[:-1] |= (values[:-1] == 7) & sentinel[1:]  # "don't know", where 9 is "refused"
    # The gaps of a schedule widen, as in weeks 1, 2, 4, 8 and 12. Codes for no answer come last, and after a jump.
    before = np.r_[usual, gaps[:-1]]
    closing_codes = np.logical_and.accumulate(sentinel[::-1])[::-1]
    jump = closing_codes[1:] & (gaps > np.where(before > 1, 2 * before, 1)) & ~(times & (values[1:] < 10))
    breaks = gaps > 5 * usual
    if len(values) < 10:  # a short scale is broken by less
        breaks |= jump | ((gaps > usual) & (values[:-1] < 0))
    runs = np.concatenate([[0], np.cumsum(breaks)])
    # The main run has the most levels, of which a sentinel counts half. Their shares of the rows break a tie.
    main = np.argmax(np.bincount(runs, 1 + counts / counts.sum() / 2 - 0.5 * sentinel))
    # What is nobody's missing code is a rating if many rows have it, and it is small, as 10 in 1, 2, 10, or next in a
    # schedule, as 52 after 26.
    common = counts >= 0.05 * counts.sum()
    scheduled = values <= 4 * np.r_[np.inf, values[:-1]]
    widening = np.r_[False, before > usual]
    rating = (runs == main) | (~sentinel & common & (values <= 20))
    for k in np.flatnonzero(~sentinel & scheduled & (common | times | widening)):
        rating[k] |= k > 0 and rating[k - 1]
    return [level for level, fits in zip(levels, rating, strict=True) if not fits]


def _is_code(value: float) -> bool:
    return bool(re.fullmatch(r"9+[6-9]|77+|88+", f"{abs(value):.0f}"))


def _stray_codes(name: str, levels: Sequence[Any], counts: Array, times: bool) -> list[Note]:
    stray = [label(level) for level in stray_levels(levels, counts, times)]
    if not stray:
        return []
    return [
        Doubt(
            f"The response {name} has the stray code {listing(stray)}, far from its other values, and it is fitted as "
            "a category.",
            "stray_code",
            advice="If it marks a missing answer, declare it with ``missing= when reading the file <missing=>``; if "
            "it is a rating, list it in ``levels=``.",
            columns=name,
        )
    ]
