"""A formula's random terms to at most two nested levels of clusters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, floats
from mle_reference.errors import InputError, listing
from mle_reference.families.ordinal.structure import Level
from mle_reference.formulas.design import Design, build_design
from mle_reference.formulas.parse import RandomTerm
from mle_reference.tables.columns import groups_of, take
from mle_reference.tables.factors import Reference

MAX_EFFECTS = 10


@dataclass(frozen=True)
class Grouping:
    """One level as the formula states it."""

    name: str
    columns: tuple[str, ...]  # these label its clusters, the outer level's first
    terms: tuple[RandomTerm, ...]

    @property
    def written(self) -> tuple[str, ...]:
        """The columns that the formula groups by, which need not name the outer level."""
        return self.terms[0].groups


@dataclass(frozen=True)
class Intercept:
    """Stands in for the `Design` of ``(1 | group)``, whose building would be a tenth of a small fit's time."""

    matrix: Array
    names = ("Intercept",)
    notes = factor_columns = ()

    def slope(self, frame: pd.DataFrame, column: str) -> tuple[Array, Array]:
        return np.zeros((len(frame), 1)), np.zeros(len(frame))

    def new(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        return np.ones((len(frame), 1)), np.zeros(len(frame))


def groupings_of(terms: Sequence[RandomTerm], table: pd.DataFrame) -> tuple[Grouping, ...]:
    """Gather the terms by their grouping, outermost first."""
    gathered: dict[frozenset[str], list[RandomTerm]] = {}
    for term in terms:
        gathered.setdefault(frozenset(term.groups), []).append(term)
    found = list(gathered.values())
    if len(found) > 2:
        raise InputError(
            f"The formula groups by {listing(':'.join(same[0].groups) for same in found)}, but the limit is two "
            "nested groupings, as in (1 | school/class). Enter the one with the fewest clusters as a fixed factor."
        )
    if len(found) == 2:
        rows = take(table, [name for term in terms for name in term.groups]).dropna()
        found.sort(key=lambda same: (len(rows.drop_duplicates(list(same[0].groups))), len(same[0].groups)))
    result: list[Grouping] = []
    for same in found:
        outer = result[0].columns if result else ()
        own = [name for name in same[0].groups if name not in outer]
        result.append(Grouping(":".join(own), (*outer, *own), tuple(same)))
    return tuple(result)


def build_levels(
    groupings: Sequence[Grouping], data: pd.DataFrame, reference: Reference
) -> tuple[tuple[Level, ...], list[list[Design | Intercept]]]:
    """Each level's arrays, and the designs of its terms."""
    levels, designs = [], []
    for grouping in groupings:
        groups = groups_of(data, grouping.columns)
        if len(grouping.written) < len(grouping.columns) and groups_of(data, grouping.written).count < groups.count:
            outer, inner = groupings[0].name, grouping.name
            raise InputError(
                f"The groupings {outer} and {inner} are crossed: the same {inner} occurs in more than one {outer}. "
                f"Only nested groupings can be fitted. If the labels merely repeat, write (1 | {outer}/{inner}) with "
                "the outer grouping first; otherwise enter one of the two as a fixed factor."
            )
        own: list[Design | Intercept] = [
            Intercept(np.ones((len(data), 1)))
            if term.terms.code == "1"
            else build_design(term.terms, data, reference=reference)
            for term in grouping.terms
        ]
        names: list[str] = []
        blocks: list[tuple[int, ...]] = []
        for term, design in zip(grouping.terms, own, strict=True):
            block = tuple(range(len(names), len(names) + len(design.names)))
            blocks += [block] if term.correlated and block else [(j,) for j in block]
            names += design.names
        if not names:
            raise InputError(f"The random term for {grouping.name} has no effect. Write (1 | {grouping.name}).")
        if len(set(names)) < len(names):
            raise InputError(
                f"The random effect {max(names, key=names.count)} of {grouping.name} stands in two terms. "
                f"Write a further slope as (0 + x | {grouping.name})."
            )
        z = floats(np.hstack([design.matrix for design in own]))
        levels.append(Level(grouping.name, groups.codes, groups.labels, z, tuple(names), tuple(blocks)))
        designs.append(own)
    if (count := sum(len(level.names) for level in levels)) > MAX_EFFECTS:
        raise InputError(
            f"The model has {count} random effects for each row; the limit is {MAX_EFFECTS}. Keep the slopes that "
            "matter, or write a factor's effects as a nested level, (1 | group/factor)."
        )
    return tuple(levels), designs


def check_replication(levels: Sequence[Level], weights: Array, cluster_weights: Array) -> None:
    """Refuse a level whose variance cannot be told from a threshold, the other level or the latent error."""
    outer, inner = levels[0], levels[-1]
    if len(outer.labels) < 2 and cluster_weights.sum() < 2:
        raise InputError(f"The grouping {outer.name} has one cluster, so it has no variance. Drop its random term.")
    if len(levels) == 2 and len(inner.labels) == len(outer.labels) and set(inner.names) & set(outer.names):
        raise InputError(
            f"Each {outer.name} holds one {inner.name}, so their variances cannot be told apart. Keep one of the two."
        )
    if "Intercept" in inner.names and len(inner.labels) == len(weights) and (weights == 1).all():
        raise InputError(
            f"Each cluster of {inner.name} has one row, so its variance cannot be told from the latent error's. "
            "Drop its random term, or group by a column whose values repeat."
        )
