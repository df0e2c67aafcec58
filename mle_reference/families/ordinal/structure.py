"""The model as plain arrays, and the order and names of its parameters."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.errors import InputError, choose


@dataclass(frozen=True, eq=False)
class Level:
    """One level of clustering with its random effects."""

    name: str
    codes: Array  # (rows,), each row's cluster
    labels: pd.Index
    z: Array  # (rows, r)
    names: tuple[str, ...]
    blocks: tuple[tuple[int, ...], ...]  # runs of z's columns whose effects are correlated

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
        """Standard deviations and correlations from any square root of the covariance."""
        sds = np.sqrt((factor * factor).sum(axis=1))
        unit = factor / np.where(sds > 0, sds, 1.0)[:, None]
        return np.array([*sds, *(min(1.0, max(-1.0, unit[i] @ unit[j])) for i, j in self.pairs)])


@dataclass(frozen=True)
class Parts:
    """A parameter vector taken apart."""

    thresholds: Array
    coefficients: Array
    nominal: Array  # (columns, cuts)
    scale: Array
    levels: list[Array]  # each level's standard deviations, then its correlations

    def join(self) -> Array:
        return np.concatenate([self.thresholds, self.coefficients, self.nominal.ravel(), self.scale, *self.levels])


@dataclass(frozen=True, eq=False)
class Arrays:
    """P(Y ≤ k) = F((γ_k − x'β − offset − w'α_k − z'b) / exp(s'τ)), with w in ``nominal`` and s in ``scale``."""

    codes: Array  # (rows,), 0 to K − 1
    cuts: tuple[str, ...]
    link: str
    x: Array
    x_names: tuple[str, ...]
    offset: Array
    nominal: Array
    nominal_names: tuple[str, ...]
    scale: Array
    scale_names: tuple[str, ...]
    weights: Array  # (rows,); these hold the cluster weights too if there is no level
    cluster_weights: Array  # one for each outermost cluster
    levels: tuple[Level, ...]  # outermost first

    @property
    def names(self) -> list[str]:
        return [
            *(f"threshold[{cut}]" for cut in self.cuts),
            *self.x_names,
            *(f"{name}[{cut}]" for name in self.nominal_names for cut in self.cuts),
            *(f"scale[{name}]" for name in self.scale_names),
            *(name for level in self.levels for name in (*level.sd_names, *level.cor_names)),
        ]

    @property
    def dimension(self) -> int:
        """The number of random effects that act on one row."""
        return sum(len(level.names) for level in self.levels)

    @property
    def frequencies(self) -> Array:
        """How many rows each row stands for."""
        return self.weights * self.cluster_weights[self.levels[0].codes] if self.levels else self.weights

    def depth_of(self, group: str | None) -> int:
        """The position of the level that a user names, the outermost by default."""
        names = [level.name for level in self.levels]
        if not names:
            raise InputError("The model has no random term, so there are no effects of clusters.")
        choose("grouping", names[0] if group is None else group, names)
        return 0 if group is None else names.index(group)

    def split(self, params: Array) -> Parts:
        cuts = len(self.cuts)
        sizes = [cuts, len(self.x_names), len(self.nominal_names) * cuts, len(self.scale_names)]
        sizes += [len(level.names) + len(level.pairs) for level in self.levels]
        thresholds, coefficients, nominal, scale, *levels = np.split(params, np.cumsum(sizes)[:-1])
        return Parts(thresholds, coefficients, nominal.reshape(-1, cuts), scale, levels)

    def constant_clusters(self, level: Level) -> Array:
        """Which clusters give the same response in every row."""
        some = np.empty(len(level.labels), np.int64)
        some[level.codes] = self.codes
        return np.bincount(level.codes, some[level.codes] != self.codes) == 0


def cholesky(matrix: Array, least: float = 1e-15) -> Array:
    """The lower factor of a positive semidefinite matrix. A pivot under ``least`` gives a column of zeros."""
    factor = np.zeros_like(matrix)
    for j in range(len(matrix)):
        column = matrix[j:, j] - factor[j:, :j] @ factor[j, :j]
        if column[0] > least:
            factor[j:, j] = column / np.sqrt(column[0])
    return factor
