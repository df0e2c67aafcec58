"""The response's categories, which censoring and structured thresholds can make differ from the values seen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, integers
from mle_reference.errors import Doubt, InputError, Note, listing
from mle_reference.tables.columns import label, numbers, rows_named
from mle_reference.tables.factors import Ordered, ordered_response


@dataclass(frozen=True)
class Categories:
    """A censored row's code is the highest category that it is known to lie above.

    That is −1 for a row that was censored before any event, and so says nothing.
    """

    response: Ordered
    censored: Array
    declared: tuple[Any, ...]  # the levels of the column itself, in order


def categories_of(
    data: pd.DataFrame, name: str, levels: Sequence[Any] | None, censored: str | None, structure: str
) -> Categories:
    """Code complete rows. A level that no row takes has no threshold, unless a structure gives it one."""
    seen = ordered_response(data[name], levels, times=censored is not None, most=np.inf)
    marks = np.zeros(len(data), bool) if censored is None else read_marks(data[censored])
    if structure == "flexible" and not marks.any():
        return Categories(seen, marks, seen.declared)
    declared = seen.declared
    position = seen.positions[seen.codes]
    kept = np.bincount(position[~marks], minlength=len(declared)) > 0
    if not kept.any():
        raise InputError(f"Every row is censored. The column {censored!r} must be 0 where {name} was observed.")
    notes: list[Note] = [note for note in seen.notes if isinstance(note, Doubt)]
    if structure != "flexible":
        notes += _spacing_notes(name, declared, kept)
        kept[:] = True
    last = int(np.flatnonzero(kept)[-1])
    beyond = (f">{label(declared[last])}",) if (position[marks] >= last).any() else ()
    if empty := [label(level) for level, used in zip(declared, kept, strict=True) if not used]:
        notes.append(
            Note(
                f"No uncensored row of {name} is at {listing(empty, quote=True)}, so that has no threshold.",
                "empty_level",
                columns=name,
            )
        )
    used = (*(level for level, keep in zip(declared, kept, strict=True) if keep), *beyond)
    shown = (*declared[: last + 1], *beyond) if beyond else declared
    codes = integers(np.cumsum(kept) - 1)[position]
    return Categories(replace(seen, codes=codes, levels=used, declared=shown, notes=tuple(notes)), marks, declared)


def read_marks(column: pd.Series) -> Array:
    """Which rows a censoring column marks."""
    values = numbers(column, "censoring column")
    if (strange := (values != 0) & (values != 1)).any():
        found = listing(map(label, np.unique(values[strange])))
        raise InputError(
            f"The censoring column {column.name!r} must be 1 where a row is known only to lie above its category, and "
            f"0 elsewhere, but it is {found} in {rows_named(column, strange)}."
        )
    return values == 1


def _spacing_notes(name: str, declared: Sequence[Any], taken: Array) -> list[Note]:
    """A structure is one of all the scale's categories, so it matters which ones there are."""
    notes: list[Note] = []
    if not taken.all():
        empty = listing((label(level) for level, used in zip(declared, taken, strict=True) if not used), quote=True)
        notes.append(
            Note(
                f"The level {empty} of {name} is empty. It stays a category, as the thresholds have a structure.",
                "empty_level",
                columns=name,
            )
        )
    if all(isinstance(level, int) for level in declared) and len(steps := set(np.diff(declared))) > 1 and 1 in steps:
        notes.append(
            Doubt(
                f"The values of {name}, {listing(declared, 12)}, skip a number, and the thresholds' structure takes "
                "them as neighbours.",
                "skipped_level",
                advice="If the scale has a category that nobody chose, list all of them in ``levels=``.",
                columns=name,
            )
        )
    return notes


def kaplan_meier(categories: Categories, frequencies: Array) -> Array:
    """The share that lies above each declared category but the last. It is NaN once no row is left to tell."""
    response, marks = categories.response, categories.censored
    lost, events = (np.bincount(response.codes, frequencies * rows, response.count) for rows in (marks, ~marks))
    at_risk = np.cumsum((lost + events)[::-1])[::-1]
    surviving = np.cumprod(1 - np.divide(events, at_risk, out=np.zeros(response.count), where=at_risk > 0))
    surviving[(at_risk == 0) & (surviving > 0)] = np.nan
    # An empty category repeats the one below it.
    return np.r_[1.0, surviving][np.searchsorted(response.positions, np.arange(len(response.declared) - 1), "right")]


def censor(categories: Categories, origins: Array, frequencies: Array, rng: np.random.Generator) -> Array:
    """For copies of the rows ``origins``, the last category in which each would have been seen.

    A censored row keeps its own. Another is known only to have been followed as far as its category, and is given
    a draw from the Kaplan-Meier estimate of the censoring beyond that (Davison and Hinkley's conditional bootstrap).
    """
    codes, marks, count = categories.response.codes, categories.censored, categories.response.count
    lost, events = (np.bincount(codes[rows], frequencies[rows], count) for rows in (marks, ~marks))
    at_risk = np.cumsum((lost + events)[::-1])[::-1] - events
    hazards = np.divide(lost, at_risk, out=np.zeros(count), where=lost > 0)
    hazards[(lost > 0) & (hazards > 1 - 1e-9)] = hazards[-1] = 1
    ends = np.where(marks, codes, count)[origins]
    for k in np.flatnonzero(hazards):
        followed = (ends == count) & (codes[origins] <= k)
        ends[followed & (rng.random(len(ends)) < hazards[k])] = k
    return ends
