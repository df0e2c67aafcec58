"""An ordinal model's centred columns, and the maps between the user's parameters and those that go with them."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.linalg import block_diag

from bayes_models.families.ordinal.integrated import Nesting
from bayes_models.families.ordinal.rows import Rows, Values
from bayes_models.graphs import algebra as la
from bayes_models.graphs import links
from bayes_models.graphs.algebra import Array, Matrix, Tensor, constant
from bayes_models.graphs.scaling import whitener


@dataclass(frozen=True)
class Block:
    """Random effects that are correlated with each other."""

    level: str
    columns: tuple[int, ...]  # in `Rows.z`
    terms: tuple[str, ...]
    means: Array  # taken off its columns: nonzero only for slopes that are correlated with an intercept

    @property
    def sd_names(self) -> list[str]:
        return [f"sd[{term}|{self.level}]" for term in self.terms]

    @property
    def cor_names(self) -> list[str]:
        return [f"cor[{one},{other}|{self.level}]" for one, other in combinations(self.terms, 2)]

    @property
    def names(self) -> list[str]:
        return self.sd_names + self.cor_names

    def moved(self, factor: Matrix, sign: int) -> Matrix:
        """A factor for the intercept at the slopes' means (+1), or back at their zeros (−1)."""
        if not self.means.any():
            return factor
        weights = [1.0, *(np.float64(sign * mean) for mean in self.means[1:])]
        return [[la.inner(weights, column) for column in la.transpose(factor)], *factor[1:]]

    def reported(self, factor: Matrix, sqrt: Any = pt.sqrt) -> dict[str, Tensor]:
        """Standard deviations and correlations from any square root of the covariance."""
        sds = [sqrt(la.inner(row, row)) for row in factor]
        pairs = combinations(range(len(factor)), 2)
        cors = [la.inner(factor[i], factor[j]) / (sds[i] * sds[j] + np.float64(1e-300)) for i, j in pairs]
        return dict(zip(self.names, sds + cors, strict=True))

    def factor(self, values: Any) -> Matrix:
        """The lower Cholesky factor from numbers by name, also for a singular covariance. Entries may be arrays."""
        size = len(self.terms)
        cors = dict(zip(combinations(range(size), 2), (values[name] for name in self.cor_names), strict=True))
        lower: Matrix = [[0.0] * size for _ in range(size)]
        for i in range(size):
            for j in range(i):
                lower[i][j] = (cors[j, i] - la.inner(lower[i][:j], lower[j])) / np.maximum(lower[j][j], 1e-12)
            lower[i][i] = np.sqrt(np.maximum(1 - la.inner(lower[i][:i], lower[i]), 0))
        return [[values[name] * entry for entry in row] for name, row in zip(self.sd_names, lower, strict=True)]


class Basis:
    """Centring keeps a covariate such as the calendar year from cancelling against the thresholds."""

    def __init__(self, arrays: Any, names: tuple[str, ...]) -> None:
        self.link, self.cuts, levels = arrays.link, len(arrays.cuts), arrays.levels
        self.frequencies = arrays.weights * (arrays.cluster_weights[levels[0].codes] if levels else 1)
        share = self.frequencies / self.frequencies.sum()
        self.x_mean, self.nominal_mean, self.scale_mean = share @ arrays.x, share @ arrays.nominal, share @ arrays.scale
        self.offset_mean = float(share @ arrays.offset)
        sizes = [self.cuts, len(self.x_mean), self.cuts * len(self.nominal_mean), len(self.scale_mean)]
        self.edges = np.cumsum([0, *sizes]).tolist()
        self.threshold_names, self.x_names, self.nominal_names, self.scale_names = self.split(names)
        self.blocks: list[Block] = []
        z = np.hstack([np.zeros((len(share), 0)), *(level.z for level in levels)])
        for depth, level in enumerate(levels):
            for block in level.blocks:
                columns = tuple(j + depth * len(levels[0].names) for j in block)
                terms = tuple(level.names[j] for j in block)
                means = share @ z[:, columns] * (np.arange(len(block)) > 0) * (terms[0] == "Intercept")
                z[:, columns] -= means
                self.blocks.append(Block(level.name, columns, terms, means))
        cluster = levels[-1].codes if levels else np.zeros(len(share), np.int64)
        x, nominal = arrays.x - self.x_mean, arrays.nominal - self.nominal_mean
        self.rows = Rows(arrays.codes, x, nominal, arrays.scale, z, arrays.offset, cluster, arrays.weights)
        parent = np.zeros(cluster.max() + 1, np.int64)
        parent[cluster] = levels[0].codes if levels else 0
        self.nesting = Nesting(parent, len(levels[0].names) if len(levels) > 1 else 0, arrays.cluster_weights)

    def split(self, vector: Any) -> list[Any]:
        """Thresholds, coefficients, nominal effects and scale effects."""
        return [vector[start:stop] for start, stop in zip(self.edges, self.edges[1:], strict=False)]

    def threshold_centres(self) -> dict[str, dict[str, float]]:
        """For each threshold, the weights that take it to the covariates' means."""
        return {
            name: {
                other: -float(mean)
                for other, mean in zip(
                    [*self.x_names, *self.nominal_names[k :: self.cuts]],
                    [*self.x_mean, *self.nominal_mean],
                    strict=True,
                )
                if mean
            }
            for k, name in enumerate(self.threshold_names)
        }

    def least_gaps(self, named: Mapping[str, Tensor]) -> Tensor:
        """The gaps between thresholds, at the means, at which nominal effects would close an observed cell.

        Each is a smooth maximum, since a kink would trap the mode. It is never too high, so nothing is cut off.
        """
        nominal, floors = pt.stack([named[name] for name in self.nominal_names]), []
        nominal = nominal.reshape((len(self.nominal_mean), self.cuts))
        for k in range(1, self.cuts):
            patterns = np.unique(np.vstack([0 * self.nominal_mean, self.rows.nominal[self.rows.codes == k]]), axis=0)
            if patterns.shape[1] == 1:
                patterns = patterns[[0, -1]]
            closing = pt.maximum(pt.dot(constant(patterns), nominal[:, k] - nominal[:, k - 1]), 0)
            weights = closing**24
            floors.append(pt.dot(weights, closing) / (weights.sum() + np.float64(1e-100)))
        return pt.stack(floors)

    def values(self, fixed: Tensor, factors: list[Matrix] | None) -> Values:
        """From the fixed parameters on the user's scale, and each block's factor for the centred columns."""
        thresholds, beta, nominal, scale = self.split(fixed)
        nominal = nominal.reshape((len(self.nominal_mean), self.cuts))
        return Values(
            thresholds - self._at_means(beta, nominal), beta, nominal, scale, self.joined(factors) if factors else []
        )

    def axes(self) -> Array:
        """Columns of moves in the fixed parameters that change the rows by about 1, however collinear the terms are."""
        rows, weights, same = self.rows, self.frequencies, np.eye(self.cuts)
        x, nominal = whitener(rows.x, weights), whitener(rows.nominal, weights)
        axes = block_diag(same, x, np.kron(nominal, same), whitener(rows.scale - self.scale_mean, weights))
        _, for_x, for_nominal, _ = self.split(axes[: self.cuts].T)
        for_x[:], for_nominal[:] = (self.x_mean @ x)[:, None], np.kron((self.nominal_mean @ nominal)[:, None], same)
        return axes

    def per_spread(self, fixed: Tensor, factor: Matrix) -> tuple[Tensor, Matrix]:
        """The fixed parameters and the factor that go with centred scale columns."""
        if not self.scale_mean.any():
            return fixed, factor
        linear, scale = fixed[: self.edges[-2]], fixed[self.edges[-2] :]
        shrink = pt.exp(-pt.dot(constant(self.scale_mean), scale))
        return pt.concatenate([shrink * linear, scale]), [[la.inner([shrink], [e]) for e in row] for row in factor]

    def joined(self, factors: list[Matrix]) -> Matrix:
        """The blocks' factors on one diagonal."""
        size = self.rows.z.shape[1]
        whole: Matrix = [[0.0] * size for _ in range(size)]
        for block, factor in zip(self.blocks, factors, strict=True):
            for i, row in zip(block.columns, factor, strict=True):
                for j, entry in zip(block.columns, row, strict=True):
                    whole[i][j] = entry
        return whole

    def neutral(self) -> Array:
        """Search coordinates with no effects, the marginal thresholds, and moderate, uncorrelated random effects."""
        below = np.cumsum(np.bincount(self.rows.codes, self.frequencies))
        thresholds = links.quantile(self.link, below[:-1] / below[-1]) + self.offset_mean
        factors = [0.5 * np.eye(len(b.terms))[np.tril_indices(len(b.terms))] for b in self.blocks]
        return np.concatenate(
            [thresholds[:1], np.log(np.diff(thresholds)), np.zeros(self.edges[-1] - self.cuts), *factors]
        )

    def searched(self, x: Tensor, triangular: bool) -> tuple[Values, dict[str, Tensor]]:
        """The values at search coordinates, and the user's parameters by name.

        A factor is free in sign, so a variance of zero or a correlation of ±1 is an ordinary point. With ``triangular``
        it is lower triangular for the user's own columns, which is where plain quadrature puts its nodes.
        """
        rows, weights = self.rows, self.frequencies
        steps, beta, nominal, scale = self.split(x)
        scale = pt.dot(whitener(rows.scale - self.scale_mean, weights), scale)
        unit = pt.exp(pt.dot(self.scale_mean, scale))  # the latent spread at the means
        thresholds = unit * pt.cumsum(pt.concatenate([steps[:1], pt.exp(steps[1:])]))
        beta = unit * pt.dot(whitener(rows.x, weights), beta)
        nominal = unit * pt.dot(whitener(rows.nominal, weights), nominal.reshape((len(self.nominal_mean), self.cuts)))
        fixed = pt.concatenate([thresholds + self._at_means(beta, nominal), beta, nominal.ravel(), scale])
        names = [*self.threshold_names, *self.x_names, *self.nominal_names, *self.scale_names]
        named, factors, used = {name: fixed[j] for j, name in enumerate(names)}, [], self.edges[-1]
        for block in self.blocks:
            size = len(block.terms)
            lower = [
                [unit * x[used + i * (i + 1) // 2 + j] if j <= i else 0.0 for j in range(size)] for i in range(size)
            ]
            used += size * (size + 1) // 2
            z = rows.z[:, block.columns]
            change = np.diag(np.average(z * z, 0, weights) ** -0.5) if triangular else whitener(z, weights)
            factor = la.product([list(row) for row in change], lower)
            factors.append(block.moved(factor, 1) if triangular else factor)
            named |= block.reported(factor if triangular else block.moved(factor, -1))
        return Values(thresholds, beta, nominal, scale, self.joined(factors)), named

    def _at_means(self, beta: Tensor, nominal: Tensor) -> Tensor:
        return pt.dot(constant(self.x_mean), beta) + pt.dot(constant(self.nominal_mean), nominal)
