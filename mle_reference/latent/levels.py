"""A grouping's clusters and random effects as plain arrays, with the names and order of its parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.errors import InputError, choose, listing


@dataclass(frozen=True, eq=False)
class Level:
    """One grouping with its random effects. In a list of levels, each follows those that it is nested in."""

    name: str
    codes: Array  # (rows,), each row's cluster
    labels: pd.Index
    z: Array  # (rows, r)
    names: tuple[str, ...]
    blocks: tuple[tuple[int, ...], ...]  # runs of z's columns whose effects are correlated
    within: tuple[int, ...] = ()  # the positions of the levels that it is nested in
    weights: Array | None = None  # of the inner of two nested levels: how many each cluster stands for in its outer

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The pairs of effects that have a correlation, in the parameters' order."""
        return sorted(pair for block in self.blocks for pair in combinations(block, 2))

    @property
    def sd_names(self) -> list[str]:
        return [f"sd[{name}|{self.name}]" for name in self.names]

    @property
    def cor_names(self) -> list[str]:
        return [f"cor[{self.names[i]},{self.names[j]}|{self.name}]" for i, j in self.pairs]

    def widened(self, count: int) -> "Level":
        """With further effects, which have no parameters and a z of 0."""
        if not count:
            return self
        return replace(self, z=np.pad(self.z, ((0, 0), (0, count))), names=(*self.names, *[""] * count))

    def correlation(self, values: Array) -> Array:
        """The correlation matrix, from this level's standard deviations and correlations."""
        matrix = np.eye(len(self.names))
        for (i, j), value in zip(self.pairs, values[len(self.names) :], strict=True):
            matrix[i, j] = matrix[j, i] = value
        return matrix

    def factor(self, values: Array) -> Array:
        """T, the lower Cholesky factor of the effects' covariance, which may be singular."""
        return values[: len(self.names), None] * cholesky(self.correlation(values))

    def values(self, factor: Array) -> Array:
        """Standard deviations and correlations from any square root of the covariance, or from a stack of them."""
        sds = np.sqrt((factor * factor).sum(axis=-1))
        if not (pairs := self.pairs):
            return sds
        unit = factor / np.where(sds > 0, sds, 1.0)[..., None]
        first, second = zip(*pairs, strict=True)
        return np.concatenate([sds, (unit[..., first, :] * unit[..., second, :]).sum(axis=-1).clip(-1, 1)], axis=-1)

    def changes(self, factor: Array, move: Array) -> Array:
        """The derivative of `values` as the square root changes by ``move``. It is 0 where a variance is."""
        sds = np.sqrt((factor * factor).sum(axis=1))
        inverse = np.where(sds > 0, 1 / np.where(sds > 0, sds, 1.0), 0.0)[:, None]
        unit = factor * inverse
        stretch = (unit * move).sum(axis=1)
        turn = (move - stretch[:, None] * unit) * inverse
        return np.array([*stretch, *(turn[i] @ unit[j] + unit[i] @ turn[j] for i, j in self.pairs)])


def resampled_levels(levels: Sequence[Level], rows: Array, copies: Array) -> tuple[Level, ...]:
    """The levels of some ``rows``. ``copies`` numbers their outermost clusters, and no two share an inner one."""
    drawn = []
    for level in levels:
        kinds, codes = np.unique(copies * len(level.labels) + level.codes[rows], return_inverse=True)
        drawn.append(replace(level, codes=codes, labels=pd.RangeIndex(len(kinds)), z=level.z[rows]))
    return tuple(drawn)


def has_outermost(levels: Sequence[Level]) -> bool:
    """Whether all other groupings are nested in the first, so that its clusters are independent."""
    return bool(levels) and all(0 in level.within for level in levels[1:])


def laplace_only(levels: Sequence[Level]) -> bool:
    """Whether the groupings are crossed, or nested too deeply for quadrature."""
    return len(levels) > 2 or (len(levels) == 2 and not has_outermost(levels))


def parameter_names(levels: Sequence[Level]) -> list[str]:
    """Those of each level's standard deviations and correlations."""
    return [name for level in levels for name in (*level.sd_names, *level.cor_names)]


def dimension_of(levels: Sequence[Level]) -> int:
    """The number of random effects that act on one row."""
    return sum(len(level.names) for level in levels)


def spans_of(levels: Sequence[Level]) -> list[slice]:
    """Where each level's effects stand among a row's, which begin with the last level's."""
    return [slice(dimension_of(levels[k + 1 :]), dimension_of(levels[k:])) for k in range(len(levels))]


def depth_of(levels: Sequence[Level], group: str | None) -> int:
    """The position of the level that a user names, the first by default."""
    names = [level.name for level in levels]
    if not names:
        raise InputError("The model has no random term, so there are no effects of clusters.")
    choose("grouping", names[0] if group is None else group, names)
    return 0 if group is None else names.index(group)


def values_by_level(levels: Sequence[Level], params: Array) -> list[Array]:
    """Each level's standard deviations and correlations, from the end of a parameter vector."""
    found, stop = [], len(params)
    for level in reversed(levels):
        start = stop - len(level.names) - len(level.pairs)
        found.append(params[start:stop])
        stop = start
    return found[::-1]


def factors_by_level(levels: Sequence[Level], params: Array) -> list[Array]:
    """Each level's T, from a parameter vector."""
    return [level.factor(values) for level, values in zip(levels, values_by_level(levels, params), strict=True)]


def check_correlations(levels: Sequence[Level], params: Array) -> None:
    """Refuse correlations that contradict each other."""
    for level, values in zip(levels, values_by_level(levels, params), strict=True):
        if np.linalg.eigvalsh(level.correlation(values))[0] < -1e-8:
            raise InputError(f"No covariance matrix has these values of {listing(level.cor_names)}.")


def draw_shifts(levels: Sequence[Level], params: Array, rng: np.random.Generator) -> Array | float:
    """Each row's z'b, summed over the levels, with new effects for every cluster."""
    total: Array | float = 0.0
    for level, factor in zip(levels, factors_by_level(levels, params), strict=True):
        effects = rng.standard_normal((level.codes.max() + 1, len(factor))) @ factor.T
        total = total + np.einsum("ij,ij->i", level.z, effects[level.codes])
    return total


def cholesky(matrix: Array, least: float = 1e-15) -> Array:
    """The lower factor of a positive semidefinite matrix. A pivot under ``least`` gives a column of zeros."""
    factor = np.zeros_like(matrix)
    for j in range(len(matrix)):
        column = matrix[j:, j] - factor[j:, :j] @ factor[j, :j]
        if column[0] > least:
            factor[j:, j] = column / np.sqrt(column[0])
    return factor
