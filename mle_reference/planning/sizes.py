"""A design at another size: its clusters or rows are repeated or thinned evenly within each arm."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.spec import Spec
from mle_reference.errors import InputError, unknown
from mle_reference.tables.columns import groups_of, is_missing
from mle_reference.tables.expand import MAX_ROWS

ROWS = "rows"

_MOST_ARMS = 12
_UNEQUAL = 1.5  # arms that differ by less than this factor were meant to be equal
_LOST = "\0lost"


def size_names(spec: Spec) -> list[str]:
    """What can be varied: the columns that label clusters, outermost first, and then the rows."""
    columns = [name for level in spec.levels for name in spec.nesting_of(level.name)]
    return [*(name for name in dict.fromkeys([*spec.group_columns, *columns]) if name not in spec.design_columns), ROWS]


def _allocation(arms: Array) -> Array:
    """The arms' ratio, in its lowest terms."""
    have = np.bincount(arms)
    return np.ones_like(have) if have.max() < _UNEQUAL * have.min() else have // np.gcd.reduce(have)


@dataclass(frozen=True, eq=False)
class StudyTable:
    """A model's table with the rows that it drops, since a study of any size loses the same share."""

    spec: Spec
    tested: Sequence[str]  # the columns that tell the arms apart
    table: pd.DataFrame

    @classmethod
    def of(cls, spec: Spec, tested: Sequence[str]) -> Self:
        if not (spec.frequencies == 1).all():
            return cls(spec, tested, spec.kept_apart(spec.unweighted()).assign(**{_LOST: False}))
        table = spec.source.assign(**{_LOST: ~spec.selection.kept})
        placed = [~is_missing(table[name]) for name in (*tested, *size_names(spec)[:-1], _LOST)]
        return cls(spec, tested, table[np.all(placed, axis=0)].reset_index(drop=True))

    @property
    def lost(self) -> float:
        return float(self.table[_LOST].mean())

    def count(self, name: str) -> int:
        return int(self._units(name).max()) + 1

    def block(self, name: str) -> int:
        """The fewest clusters or rows that the arms can share exactly, or 1 if their ratio is no simple one."""
        block = int(_allocation(self._arms(self._units(name))).sum())
        return block if block <= _MOST_ARMS else 1

    def resized(self, sizes: Mapping[str, int]) -> "StudyTable":
        """With so many clusters of some groupings, and so many rows in all."""
        names = size_names(self.spec)
        for name in sizes.keys() - set(names):
            raise unknown("grouping for size=", name, names)
        resized = self
        for name in sorted(sizes, key=names.index):
            resized = resized.with_count(name, sizes[name])
        return resized

    def data(self) -> pd.DataFrame:
        """The table for a model. Its responses are never fitted, but must show every category."""
        table, ratings = self.table.drop(columns=_LOST), self.spec.ratings()
        if ratings is not None:
            name = ratings.response.name
            kept = np.flatnonzero(~self.table[_LOST])
            if table[name].iloc[kept].nunique() < self.spec.data[name].nunique():
                every = self.spec.data.drop_duplicates(list(self.spec.responses))
                for column in self.spec.responses[: 1 if ratings.censored is None else 2]:  # with any censoring column
                    table.loc[kept, column] = np.resize(every[column].to_numpy(), len(kept))
        return table

    def _units(self, name: str) -> Array:
        """Each row's number among the things that ``name`` counts."""
        if name == ROWS:
            return np.arange(len(self.table))
        groupings = (self.spec.nesting_of(level.name) for level in self.spec.levels)
        columns = next((each for each in groupings if each[-1] == name), self.spec.nesting_of(name))
        return groups_of(self.table, columns).codes

    def _codes(self, name: str) -> Array:
        return pd.factorize(self.table[name], sort=True)[0]

    def _arms(self, units: Array) -> Array:
        """Each unit's arm, by the tested columns that have a few values, and one throughout each unit."""
        arms = np.zeros(units.max() + 1, int)
        for codes in map(self._codes, self.tested):
            own = np.zeros_like(arms)
            own[units] = codes
            if codes.max() < _MOST_ARMS and (own[units] == codes).all():
                arms = pd.factorize(arms * _MOST_ARMS + own, sort=True)[0]
        return arms

    def _order(self, name: str, units: Array) -> Array:
        """The units with like ones side by side, so that every k-th of them is a fair sample."""
        sizes = np.bincount(units)
        clusters = [each for each in size_names(self.spec)[:-1] if each != name]
        others = sorted(set(self.spec.covariates) & set(self.table) - set(self.tested))
        others.sort(key=lambda column: self.table[column].nunique())

        def mean(column: str) -> Array:
            return np.round(np.bincount(units, self._codes(column)) / sizes, 9)

        keys = [mean(column) for column in self.tested]
        if name == ROWS:
            keys += map(mean, (_LOST, *clusters))
        else:  # counterbalanced lists have the same mean, and differ in which items have which condition
            crossed = [other for other in self.spec.crossed if other != name and other in self.table]
            keys += [np.bincount(units, self._codes(a) * self._codes(b)) for a in self.tested for b in crossed]
        few = [column for column in others if self.table[column].nunique() <= _MOST_ARMS]
        keys += [*map(mean, few), sizes, mean(_LOST), *map(mean, others), *map(mean, clusters)]
        return np.lexsort(keys[::-1])

    def with_count(self, name: str, count: int) -> "StudyTable":
        units = self._units(name)
        if count * len(units) / (units.max() + 1) > MAX_ROWS:
            raise InputError(f"With {count:,} for {name}, the study would have over {MAX_ROWS:,} rows.")
        arms, order = self._arms(units), self._order(name, units)
        have, weights = np.bincount(arms), _allocation(arms)
        wanted = np.diff(np.floor(count * np.cumsum(weights) / weights.sum() + 0.5), prepend=0).astype(int)
        # Systematic sampling, which repeats each unit equally often where more are wanted than there are.
        picks = [((np.arange(n) + 0.5) * have[arm] / max(n, 1)).astype(int) for arm, n in enumerate(wanted)]
        chosen = np.concatenate([order[arms[order] == arm][own] for arm, own in enumerate(picks)])
        sizes = np.bincount(units)
        starts, taken = (np.cumsum(sizes) - sizes)[chosen], sizes[chosen]
        places = np.arange(taken.sum()) + np.repeat(starts - (np.cumsum(taken) - taken), taken)
        table = self.table.iloc[np.argsort(units, kind="stable")[places]].reset_index(drop=True)
        if name != ROWS:
            table[name] = np.repeat(np.arange(1, count + 1), taken)
            table = self.spec.kept_apart(table)
        return replace(self, table=table)
