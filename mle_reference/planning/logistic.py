"""The commonest trial, a logit model with one random intercept, with its whole likelihood in one small kernel.

For a few hundred rows the shared integrator spends most of its time in Python. With this kernel a run of `power`
takes under half as long. It serves only to screen replicates, and each design calibrates it against whole fits first.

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
_MODE_STEPS = 30
_NEAR_MODE = 0.05  # the last step, in standard deviations of a cluster's effect given its data
MOST_CELLS = 5_000_000


class LogisticTrial:
    """Its coordinates are those of orthonormal columns, and then the standard deviation."""

    def __init__(self, spec: RegressionSpec) -> None:
        block, clusters = spec.location, spec.levels[0].codes
        x = block.design.matrix if block.columns is None else block.design.matrix[:, block.columns]
        # Equal rows of a cluster are added up.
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
        self.gaps = np.diff(self.to_params[:thresholds], axis=0)  # from coordinates to the gaps between thresholds

    def likelihood(self, counts: Array) -> partial[Evaluation]:
        """For the (rows, categories) counts of one replicate."""
        counts = self.summing @ counts
        successes = floats(counts[:, :-1]).ravel()
        trials = floats(counts[:, :-1] + counts[:, 1:]).ravel()
        return partial(self._evaluate, successes, trials, counts[:, 1:-1].sum(axis=0), np.zeros(len(self.starts) - 1))

    def _evaluate(self, successes: Array, trials: Array, middle: Array, modes: Array, x: Array) -> Evaluation:
        gradient = np.zeros(len(x))
        hessian = np.zeros((len(x), len(x)))
        bounds = self.offset + self.design @ x[:-1]
        value = _integrate(self.design, bounds, successes, trials, self.starts, x[-1], modes, gradient, hessian)
        if len(middle):
            ratios = 1 / np.expm1(self.gaps @ x)
            value -= middle @ np.log1p(ratios)  # NaN where the thresholds are out of order
            gradient += (middle * ratios) @ self.gaps
            hessian -= (self.gaps.T * (middle * ratios * (1 + ratios))) @ self.gaps
        return Evaluation(value, gradient, hessian)


@kernel()
def _mode(bounds: Array, successes: Array, trials: Array, sd: float, u: float) -> tuple[float, float]:
    """One cluster's conditional mode and its curvature, by Newton's method from ``u``."""
    for _ in range(_MODE_STEPS):
        slope, curvature = -u, 1.0
        for i in range(len(bounds)):
            chance = 1 / (1 + math.exp(-bounds[i] - sd * u))
            slope += sd * (successes[i] - trials[i] * chance)
            curvature += sd * sd * trials[i] * chance * (1 - chance)
        u += max(-1.0, min(slope / curvature, 1.0))
        if slope * slope < _NEAR_MODE**2 * curvature:
            break
    return u, curvature


@kernel()
def _integrate(
    design: Array,
    bounds: Array,
    successes: Array,
    trials: Array,
    starts: Array,
    sd: float,
    modes: Array,
    gradient: Array,
    hessian: Array,
) -> float:
    """Adaptive quadrature of the ``successes`` in some ``trials``, at the logits ``bounds`` + sd × u.

    The score is the mean of the conditional one, and the Hessian adds its variance to the mean conditional Hessian.
    """
    last, count, value = design.shape[1], len(_NODES), 0.0
    logs, points, posterior = np.empty(count), np.empty(count), np.empty(count)  # by node
    mean = np.empty(last + 1)  # of the scores
    scores, curvatures = np.empty((count, last + 1)), np.empty((len(bounds), count))
    for cluster in range(len(modes)):
        rows = range(starts[cluster], starts[cluster + 1])
        own = slice(starts[cluster], starts[cluster + 1])
        modes[cluster], curvature = _mode(bounds[own], successes[own], trials[own], sd, modes[cluster])
        highest = -math.inf
        for q in range(count):
            u = points[q] = modes[cluster] + _NODES[q] / math.sqrt(curvature)
            logs[q] = _LOG_WEIGHTS[q] - u * u / 2
            for a in range(last + 1):
                scores[q, a] = 0.0
            for i in rows:
                curvatures[i, q] = 0.0
                if trials[i]:
                    logit = bounds[i] + sd * u
                    chance = 1 / (1 + math.exp(-logit))
                    logs[q] += trials[i] * math.log(chance) - (trials[i] - successes[i]) * logit
                    residual = successes[i] - trials[i] * chance
                    curvatures[i, q] = trials[i] * chance * (1 - chance)
                    scores[q, last] += residual * u
                    for a in range(last):
                        scores[q, a] += residual * design[i, a]
            highest = max(highest, logs[q])
        total = 0.0
        for q in range(count):
            posterior[q] = math.exp(logs[q] - highest)
            total += posterior[q]
        posterior /= total
        value += highest + math.log(total / math.sqrt(curvature))

        for a in range(last + 1):
            mean[a] = 0.0
            for q in range(count):
                mean[a] += posterior[q] * scores[q, a]
            gradient[a] += mean[a]
            for b in range(a + 1):
                for q in range(count):
                    hessian[a, b] += posterior[q] * (scores[q, a] - mean[a]) * (scores[q, b] - mean[b])
        for i in rows:
            mean_curvature, by_u = 0.0, 0.0
            for q in range(count):
                weighted = posterior[q] * curvatures[i, q]
                mean_curvature += weighted
                by_u += weighted * points[q]
                hessian[last, last] -= weighted * points[q] ** 2
            for a in range(last):
                hessian[last, a] -= by_u * design[i, a]
                for b in range(a + 1):
                    hessian[a, b] -= mean_curvature * design[i, a] * design[i, b]
    for a in range(last + 1):
        for b in range(a):
            hessian[b, a] = hessian[a, b]
    return value
