"""The commonest trial, a logit model with one random intercept, with its whole likelihood in one small kernel.

For a few hundred rows the shared integrator spends most of its time in Python. This is a tenth of that, and serves
only to screen replicates; each design holds it to the whole fit first.

Under the logit link a category's probability is F(b)(1 − F(a))(1 − exp(a − b)), for its upper and lower bounds b and a.
So ratings are logistic rows, one for each cut, times a factor that depends on the thresholds alone.
"""

import math
from functools import partial

import numpy as np
from scipy import linalg, sparse

from mle_reference.arrays import Array, floats, integers
from mle_reference.compiled import kernel
from mle_reference.latent.duplicates import kinds_of, members
from mle_reference.numerics.optimise import Evaluation
from mle_reference.regression.spec import RegressionSpec

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_LOG_WEIGHTS = np.log(_WEIGHTS) + _NODES**2 / 2
_MODE_STEPS, _NEAR_MODE = 30, 0.05  # the last step, in standard deviations of a cluster's effect given its data
MOST_CELLS = 5_000_000


class LogisticTrial:
    """Its coordinates are those of orthonormal columns, and then the standard deviation."""

    def __init__(self, spec: RegressionSpec) -> None:
        block, clusters = spec.location, spec.levels[0].codes
        x = block.design.matrix if block.columns is None else block.design.matrix[:, block.columns]
        kinds = kinds_of([clusters, block.design.offset, *x.T], len(x))
        order = np.argsort(clusters[members(kinds)], kind="stable")
        rows = members(kinds)[order]
        thresholds = len(spec.parameters) - x.shape[1] - 1
        self.summing = sparse.csr_array((np.ones(len(x)), (np.argsort(order)[kinds], np.arange(len(x)))))
        cuts = max(thresholds, 1)  # a binomial model has an intercept in place of its one threshold
        design = np.hstack([np.tile(np.eye(cuts, thresholds), (len(rows), 1)), -x[rows].repeat(cuts, axis=0)])
        columns, root = np.linalg.qr(design / np.sqrt(len(design)))
        self.design = floats(columns * np.sqrt(len(design)))
        self.offset = floats(-block.design.offset[rows].repeat(cuts))
        self.starts = integers(cuts * np.searchsorted(clusters[rows], np.arange(clusters.max() + 2)))
        self.to_params = linalg.block_diag(np.linalg.inv(root), 1.0)
        self.gaps = np.diff(self.to_params[:thresholds], axis=0)

    def likelihood(self, counts: Array) -> partial[Evaluation]:
        """For the (rows, categories) counts of one replicate."""
        counts = self.summing @ counts
        below = floats(counts[:, :-1]).ravel()
        both = floats(counts[:, :-1] + counts[:, 1:]).ravel()
        return partial(self._evaluate, below, both, counts[:, 1:-1].sum(axis=0), np.zeros(len(self.starts) - 1))

    def _evaluate(self, below: Array, both: Array, middle: Array, modes: Array, x: Array) -> Evaluation:
        gradient = np.zeros(len(x))
        hessian = np.zeros((len(x), len(x)))
        bounds = self.offset + self.design @ x[:-1]
        value = _integrate(self.design, bounds, below, both, self.starts, x[-1], modes, gradient, hessian)
        if len(middle):
            ratios = 1 / np.expm1(self.gaps @ x)
            value -= middle @ np.log1p(ratios)  # NaN where the thresholds are out of order
            gradient += (middle * ratios) @ self.gaps
            hessian -= (self.gaps.T * (middle * ratios * (1 + ratios))) @ self.gaps
        return Evaluation(value, gradient, hessian)


@kernel()
def _integrate(
    design: Array,
    bounds: Array,
    below: Array,
    both: Array,
    starts: Array,
    sd: float,
    modes: Array,
    gradient: Array,
    hessian: Array,
) -> float:
    """Adaptive quadrature of ``below`` successes in ``both`` trials, at the logits ``bounds`` + sd × u.

    The score is the mean of the conditional one, and the Hessian adds its variance to the mean conditional Hessian.
    """
    last, count, value = design.shape[1], len(_NODES), 0.0
    logs, points, mean = np.empty(count), np.empty(count), np.empty(last + 1)
    scores, bends = np.empty((count, last + 1)), np.empty((len(bounds), count))
    for cluster in range(len(modes)):
        rows, curvature = range(starts[cluster], starts[cluster + 1]), 1.0
        for _ in range(_MODE_STEPS):
            slope, curvature = -modes[cluster], 1.0
            for i in rows:
                chance = 1 / (1 + math.exp(-bounds[i] - sd * modes[cluster]))
                slope += sd * (below[i] - both[i] * chance)
                curvature += sd * sd * both[i] * chance * (1 - chance)
            modes[cluster] += max(-1.0, min(slope / curvature, 1.0))
            if slope * slope < _NEAR_MODE**2 * curvature:
                break
        highest = -math.inf
        for q in range(count):
            u = points[q] = modes[cluster] + _NODES[q] / math.sqrt(curvature)
            logs[q] = _LOG_WEIGHTS[q] - u * u / 2
            for a in range(last + 1):
                scores[q, a] = 0.0
            for i in rows:
                bends[i, q] = 0.0
                if both[i]:
                    logit = bounds[i] + sd * u
                    chance = 1 / (1 + math.exp(-logit))
                    logs[q] += both[i] * math.log(chance) - (both[i] - below[i]) * logit
                    residual, bends[i, q] = below[i] - both[i] * chance, both[i] * chance * (1 - chance)
                    scores[q, last] += residual * u
                    for a in range(last):
                        scores[q, a] += residual * design[i, a]
            highest = max(highest, logs[q])
        total = 0.0
        for q in range(count):
            logs[q] = math.exp(logs[q] - highest)
            total += logs[q]
        value += highest + math.log(total / math.sqrt(curvature))
        for a in range(last + 1):
            mean[a] = 0.0
            for q in range(count):
                mean[a] += logs[q] / total * scores[q, a]
            gradient[a] += mean[a]
            for b in range(a + 1):
                for q in range(count):
                    hessian[a, b] += logs[q] / total * (scores[q, a] - mean[a]) * (scores[q, b] - mean[b])
        for i in rows:
            bend, by_u = 0.0, 0.0
            for q in range(count):
                own = logs[q] / total * bends[i, q]
                bend, by_u = bend + own, by_u + own * points[q]
                hessian[last, last] -= own * points[q] ** 2
            for a in range(last):
                hessian[last, a] -= by_u * design[i, a]
                for b in range(a + 1):
                    hessian[a, b] -= bend * design[i, a] * design[i, b]
    for a in range(last + 1):
        for b in range(a):
            hessian[b, a] = hessian[a, b]
    return value
