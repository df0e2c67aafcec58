"""An ordinal model's centred columns, and the maps between the user's parameters and those that go with them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor.tensor as pt
from scipy.linalg import block_diag

from bayes_models.families.ordinal.rows import Cells, Rows, Values, cells_of
from bayes_models.graphs import algebra as la
from bayes_models.graphs import links
from bayes_models.graphs.algebra import Array, Matrix, Tensor, constant
from bayes_models.graphs.latent.groupings import Groupings
from bayes_models.graphs.scaling import whitener

if TYPE_CHECKING:
    from mle_reference.families.ordinal.arrays import Arrays


class Basis:
    """Centring keeps a covariate such as the calendar year from cancelling against the thresholds."""

    def __init__(self, arrays: "Arrays", names: tuple[str, ...]) -> None:
        self.link, self.cuts, levels = arrays.link, len(arrays.cuts), arrays.levels
        self.frequencies = arrays.weights * (arrays.cluster_weights[levels[0].codes] if levels else 1)
        share = self.frequencies / self.frequencies.sum()
        self.x_mean, self.nominal_mean, self.scale_mean = share @ arrays.x, share @ arrays.nominal, share @ arrays.scale
        self.offset_mean = float(share @ arrays.offset)
        # Under a structure the parameters are the lowest thresholds, and each later gap repeats one between those.
        gaps = np.arange(self.cuts - 1)
        self.twins = {"equidistant": 0 * gaps, "symmetric": np.minimum(gaps, gaps[::-1])}.get(arrays.structure, gaps)
        self.free = int(self.twins.max(initial=-1)) + 2
        sizes = [self.free, len(self.x_mean), self.free * len(self.nominal_mean), len(self.scale_mean)]
        self.edges = np.cumsum([0, *sizes]).tolist()
        self.threshold_names, self.x_names, self.nominal_names, self.scale_names = self.split(names)
        self.arrays, self.names, self.fixed_names = arrays, names, names[: self.edges[-1]]
        self.groupings = groupings = Groupings(levels, self.frequencies, arrays.cluster_weights)
        # Without an offset, moving a scale term's origin only multiplies these parameters by a constant.
        unitless = [*self.scale_names, *(name for block in groupings.blocks for name in block.cor_names)]
        self.linear = [name for name in names if name not in unitless]
        x, nominal = arrays.x - self.x_mean, arrays.nominal - self.nominal_mean
        self.rows = Rows(
            groupings.z,
            groupings.cluster,
            arrays.weights,
            arrays.codes,
            arrays.censored,
            x,
            nominal,
            arrays.scale,
            arrays.offset,
        )

    def cells(self, values: Values, rows: Rows) -> list[Cells]:
        """The response in some rows, as the quadrature and the sampler take it."""
        return cells_of(self.link, rows, values, self.cuts)

    def split(self, vector: Any) -> list[Any]:
        """Thresholds, coefficients, nominal effects and scale effects."""
        return [vector[start:stop] for start, stop in zip(self.edges, self.edges[1:], strict=False)]

    def implied(self, free: Tensor) -> Tensor:
        """The free thresholds, or each row of nominal effects, at every cut."""
        if self.free == self.cuts:
            return free
        gaps = np.diff(np.eye(self.free))[:, self.twins]
        return pt.dot(free, constant(np.hstack([np.eye(self.free, 1), gaps]).cumsum(axis=1)))

    def threshold_centres(self) -> dict[str, dict[str, float]]:
        """For each threshold, the weights that take it to the covariates' means."""
        return {
            name: {
                other: -float(mean)
                for other, mean in zip(
                    [*self.x_names, *self.nominal_names[k :: self.free]],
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
        nominal = nominal.reshape((len(self.nominal_mean), self.free))
        for k in range(1, self.free):
            within = np.isin(self.rows.codes - 1, np.flatnonzero(self.twins == k - 1)) & ~self.rows.censored
            patterns = np.unique(np.vstack([0 * self.nominal_mean, self.rows.nominal[within]]), axis=0)
            if patterns.shape[1] == 1:
                patterns = patterns[[0, -1]]
            closing = pt.maximum(pt.dot(constant(patterns), nominal[:, k] - nominal[:, k - 1]), 0)
            weights = closing**24
            floors.append(pt.dot(weights, closing) / (weights.sum() + np.float64(1e-100)))
        return pt.stack(floors)

    def values(self, fixed: Tensor, factor: Matrix) -> Values:
        """From the fixed parameters on the user's scale, and the factor for the centred columns."""
        thresholds, beta, nominal, scale = self.split(fixed)
        nominal = nominal.reshape((len(self.nominal_mean), self.free))
        return Values(
            self.implied(thresholds - self._at_means(beta, nominal)), beta, self.implied(nominal), scale, factor
        )

    def axes(self) -> Array:
        """Columns of moves in the fixed parameters that change the rows by about 1, however collinear the terms are."""
        rows, weights, same = self.rows, self.frequencies, np.eye(self.free)
        x, nominal = whitener(rows.x, weights), whitener(rows.nominal, weights)
        axes = block_diag(same, x, np.kron(nominal, same), whitener(rows.scale - self.scale_mean, weights))
        _, for_x, for_nominal, _ = self.split(axes[: self.free].T)
        for_x[:], for_nominal[:] = (self.x_mean @ x)[:, None], np.kron((self.nominal_mean @ nominal)[:, None], same)
        return axes

    def per_spread(self, fixed: Tensor, factor: Matrix) -> tuple[Tensor, Matrix]:
        """The fixed parameters and the factor that go with centred scale columns."""
        if not self.scale_mean.any():
            return fixed, factor
        linear, scale = fixed[: self.edges[-2]], fixed[self.edges[-2] :]
        shrink = pt.exp(-pt.dot(constant(self.scale_mean), scale))
        return pt.concatenate([shrink * linear, scale]), [[la.inner([shrink], [e]) for e in row] for row in factor]

    def neutral(self) -> Array:
        """Search coordinates with no effects, the marginal thresholds, and moderate, uncorrelated random effects."""
        counts = np.bincount(self.rows.codes, self.frequencies, self.cuts + 1)
        below = np.cumsum(np.maximum(counts, self.frequencies.min()))
        thresholds = links.quantile(self.link, below[:-1] / below[-1]) + self.offset_mean
        if self.free < self.cuts:  # even gaps have every structure
            thresholds = np.linspace(thresholds[0], thresholds[-1], self.cuts)[: self.free]
        effects = np.zeros(self.edges[-1] - self.free)
        return np.concatenate([thresholds[:1], np.log(np.diff(thresholds)), effects, self.groupings.neutral()])

    def searched(self, x: Tensor, triangular: bool) -> tuple[Values, dict[str, Tensor]]:
        """The values at search coordinates, and the user's parameters by name. See `Groupings.searched`."""
        rows, weights = self.rows, self.frequencies
        steps, beta, nominal, scale = self.split(x)
        scale = pt.dot(whitener(rows.scale - self.scale_mean, weights), scale)
        unit = pt.exp(pt.dot(self.scale_mean, scale))  # the latent spread at the means
        thresholds = unit * pt.cumsum(pt.concatenate([steps[:1], pt.exp(steps[1:])]))
        beta = unit * pt.dot(whitener(rows.x, weights), beta)
        nominal = unit * pt.dot(whitener(rows.nominal, weights), nominal.reshape((len(self.nominal_mean), self.free)))
        fixed = pt.concatenate([thresholds + self._at_means(beta, nominal), beta, nominal.ravel(), scale])
        factor, named = self.groupings.searched(unit * x[self.edges[-1] :], triangular)
        named |= {name: fixed[j] for j, name in enumerate(self.fixed_names)}
        return Values(self.implied(thresholds), beta, self.implied(nominal), scale, factor), named

    def _at_means(self, beta: Tensor, nominal: Tensor) -> Tensor:
        return pt.dot(constant(self.x_mean), beta) + pt.dot(constant(self.nominal_mean), nominal)
