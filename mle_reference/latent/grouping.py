"""A formula's random terms to levels of clusters, which may be nested or crossed."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, floats
from mle_reference.errors import InputError, listing
from mle_reference.formulas.design import Design, build_design
from mle_reference.formulas.parse import RandomTerm
from mle_reference.latent.duplicates import is_constant_within
from mle_reference.latent.laplace import check_size
from mle_reference.latent.levels import Level, dimension_of, has_outermost, laplace_only
from mle_reference.tables.columns import groups_of, is_missing, label, numbers, per_cluster, rows_named, take
from mle_reference.tables.expand import free_label
from mle_reference.tables.factors import Reference
from mle_reference.tables.matching import codes_of

MAX_EFFECTS = 10


@dataclass(frozen=True)
class Grouping:
    """One level as the formula states it."""

    name: str
    columns: tuple[str, ...]  # these label its clusters, those of the groupings around it first
    terms: tuple[RandomTerm, ...]
    within: tuple[int, ...]  # as in `Level`
    inner_name: str  # its name if it is written after a slash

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


def groupings_of(terms: Sequence[RandomTerm], data: pd.DataFrame) -> tuple[Grouping, ...]:
    """Gather the terms by grouping, in the formula's order but each after those that it is nested in."""
    gathered: dict[frozenset[str], list[RandomTerm]] = {}
    for term in terms:
        gathered.setdefault(frozenset(term.groups), []).append(term)
    found = list(gathered.values())
    around = _nesting([same[0].groups for same in found], data)
    order = sorted(range(len(found)), key=lambda k: len(around[k]))
    result: list[Grouping] = []
    for k in order:
        written = found[k][0].groups
        within = tuple(sorted(order.index(j) for j in around[k]))
        outer = list(dict.fromkeys(name for j in within for name in result[j].columns))
        own = [name for name in written if name not in outer]
        # In school/class the inner grouping is called class, if no other is. An interaction keeps its whole name.
        chain = all(wide in result[narrow].within for wide, narrow in pairwise(within))
        taken = [*(other.inner_name for other in result), *(":".join(same[0].groups) for same in found)]
        inner_name = ":".join(own if chain and own and ":".join(own) not in taken else written)
        name = inner_name if any(term.inner for term in found[k]) else ":".join(written)
        result.append(Grouping(name, (*outer, *own), tuple(found[k]), within, inner_name))
    return tuple(result)


def _nesting(written: Sequence[Sequence[str]], data: pd.DataFrame) -> list[list[int]]:
    """For each grouping, those that hold each of its clusters whole."""
    if len(written) < 2:
        return [[] for _ in written]
    codes = [groups_of(data, columns).codes for columns in written]
    around: list[list[int]] = [[] for _ in written]
    coarse_first = sorted(range(len(written)), key=lambda k: (codes[k].max(), len(written[k])))
    for outer, inner in combinations(coarse_first, 2):
        if is_constant_within(codes[outer], codes[inner]).all():
            around[inner].append(outer)
    return around


def outermost_columns(groupings: Sequence[Grouping]) -> tuple[str, ...]:
    """The columns that label independent clusters. Crossed groupings have none."""
    return groupings[0].columns if groupings and all(0 in other.within for other in groupings[1:]) else ()


def crossed_names(groupings: Sequence[Grouping]) -> tuple[str, ...]:
    """For `Spec.crossed`: the groupings that lie in no other, if there are several."""
    return () if outermost_columns(groupings) else tuple(each.name for each in groupings if not each.within)


def columns_of(groupings: Sequence[Grouping], name: str) -> tuple[str, ...] | None:
    """For `Spec.nesting_of`: the columns that tell one grouping's clusters apart, or None if there is no such one."""
    return next((each.columns for each in groupings if each.name == name), None)


def build_levels(
    groupings: Sequence[Grouping], data: pd.DataFrame, reference: Reference
) -> tuple[tuple[Level, ...], list[list[Design | Intercept]]]:
    """Each level's arrays, and the designs of its terms."""
    levels, designs = [], []
    for grouping in groupings:
        groups = groups_of(data, grouping.columns)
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
        levels.append(
            Level(grouping.name, groups.codes, groups.labels, z, tuple(names), tuple(blocks), grouping.within)
        )
        designs.append(own)
    if (count := dimension_of(levels)) > MAX_EFFECTS:
        raise InputError(
            f"The model has {count} random effects for each row; the limit is {MAX_EFFECTS}. Keep the slopes that "
            "matter, or write a factor's effects as a nested level, (1 | group/factor)."
        )
    if laplace_only(levels):
        check_size(levels)
    return tuple(levels), designs


def weights_of(
    groupings: Sequence[Grouping],
    levels: Sequence[Level],
    data: pd.DataFrame,
    by_row: str | None,
    by_cluster: str | None,
) -> tuple[Array, Array]:
    """The rows' weights, and those of the first level's clusters. Without a level, the rows' hold both columns."""
    weights = np.ones(len(data)) if by_row is None else numbers(data[by_row], "weight")
    if not levels:
        return weights if by_cluster is None else weights * numbers(data[by_cluster], "weight"), np.ones(0)
    cluster_weights = np.ones(len(levels[0].labels))
    if by_cluster is not None and not has_outermost(levels):
        raise InputError(
            f"group_weights counts repeats of independent clusters, and with {listing(level.name for level in levels)} "
            "crossed there are none. Write the repeated clusters out, each under a label of its own."
        )
    if by_cluster is not None:
        cluster_weights = per_cluster(data, by_cluster, groups_of(data, groupings[0].columns))
    return weights, cluster_weights


def check_replication(levels: Sequence[Level], weights: Array, cluster_weights: Array) -> None:
    """Refuse a level whose variance cannot be told from the intercept, from another level's or from a row's own."""
    for level in levels:
        if len(level.labels) < 2 and cluster_weights.sum() < 2:
            raise InputError(f"The grouping {level.name} has one cluster, so it has no variance. Drop its random term.")
        for outer in (levels[k] for k in level.within):
            if len(level.labels) == len(outer.labels) and set(level.names) & set(outer.names):
                raise InputError(
                    f"Each {outer.name} holds one {level.name}, so their variances cannot be told apart. "
                    "Keep one of the two."
                )
    for level in levels:
        if "Intercept" in level.names and len(level.labels) == len(weights) and (weights == 1).all():
            raise InputError(
                f"Each cluster of {level.name} has one row, so its variance cannot be told from a row's own error. "
                "Drop its random term, or group by a column whose values repeat."
            )


def find_clusters(
    groupings: Sequence[Grouping], level: Level, new: pd.DataFrame, covariates: Collection[str], required: bool
) -> Array:
    """Each new row's cluster at one level, or −1. If it is ``required``, an unknown one is an error."""
    depth = [grouping.name for grouping in groupings].index(level.name)
    columns = groupings[depth].columns
    absent = [name for name in columns if name not in new.columns]
    # A label that another grouping or a covariate needs, as under (1 | id/treatment), is there for its own sake.
    others = [other for k, other in enumerate(groupings) if k != depth and depth not in other.within]
    named = set(columns) & set(new.columns) - {*covariates, *(name for other in others for name in other.columns)}
    if absent and (required or named):
        raise InputError(f"The new rows lack the grouping column {absent[0]!r}. Add it, or use ``kind='population'``.")
    if absent:
        return np.full(len(new), -1)
    rows, fitted, asked = take(new, columns), [], []
    for name in columns:
        codes, values = pd.factorize(level.labels.get_level_values(name))
        fitted.append(codes)
        asked.append(np.where(is_missing(rows[name]), -1, codes_of(rows[name], values.tolist())))
    found = pd.MultiIndex.from_arrays(fitted).get_indexer(pd.MultiIndex.from_arrays(asked))
    if required and (found < 0).any():
        raise InputError(
            f"The fit has not seen the {level.name} of {rows_named(new, found < 0)}. Leave out ``kind='group'`` to "
            "give such rows the population's average."
        )
    return found


def kept_apart(
    groupings: Sequence[Grouping], table: pd.DataFrame, covariates: Collection[str], units: Sequence[str]
) -> pd.DataFrame:
    """Keep the groupings nested in the independent ``units``, after some of those were copied under new labels."""
    for inner in groupings if units else ():
        if groups_of(table, inner.written).count < groups_of(table, [*units, *inner.columns]).count:
            name = free_label(inner.written, covariates)
            around = [column for column in (*units, *outermost_columns(groupings)) if column != name]
            parts = [table[column].astype(object).map(label) for column in (*dict.fromkeys(around), name)]
            table[name] = parts[0].str.cat(parts[1:], sep="/")
    return table
