"""The shared factor of counts that have factors of their own too.

Its logarithm w is treated as a random intercept for each row, with variance τ. `Shape` makes up the difference
between that normal density and the true one, so the quadrature of random effects serves.
"""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayes_models.families.pig.rows import Cells, Rows, Values, cells_of
from bayes_models.graphs.algebra import Tensor, constant, total
from bayes_models.graphs.latent.groupings import Nesting, by_cluster
from bayes_models.graphs.latent.quadrature import Quadrature, conditional_modes
from bayes_models.search.surface import FixedPoint
from bayes_models.tape import fold

LADDER = (11, 21, 41, 81, 161)  # of nodes


@dataclass(frozen=True)
class Shape:
    """As a `quadrature.Part`: log p(w) less the normal's, which is −w/2 − (cosh w − 1 − w²/2)/τ."""

    rows: Rows
    tau: Tensor

    def logp(self, shift: Tensor) -> Tensor:
        return -shift / 2 - _beyond_square(shift) / self.tau

    def slope_and_curvature(self, shift: Tensor) -> tuple[Tensor, Tensor]:
        return -0.5 - (pt.sinh(shift) - shift) / self.tau, 2 * pt.sinh(shift / 2) ** 2 / self.tau


def _beyond_square(w: Tensor) -> Tensor:
    """cosh w − 1 − w²/2, by its series where that would cancel."""
    t = w * w
    series = t * t * (constant(1 / 24) + t * (constant(1 / 720) + t * constant(1 / 40_320)))
    return pt.switch(t < 0.01, series, pt.cosh(w) - 1 - t / 2)


def _as_effects(values: Values, rows: Rows) -> tuple[list[Cells | Shape], list[list[Tensor]], Nesting]:
    alone, tau = rows.each_alone(), values.tau + constant(1e-40)
    return [*cells_of(values, alone), Shape(alone, tau)], [[pt.sqrt(tau)]], Nesting(alone.cluster, 0, alone.weights)


def integrated(values: Values, rows: Rows, nodes: int, fixed_points: list[FixedPoint] | None) -> Tensor:
    """Each row's log-probability."""
    return Quadrature(*_as_effects(values, rows), nodes, True, fixed_points).log_likelihoods


def log_density(values: Values, rows: Rows, w: Tensor) -> Tensor:
    """The log-probability of all rows given their w, and the log-density of those. No weights apply."""
    parts, _, _ = _as_effects(values, rows)
    normal = pt.dot(w, w) / values.tau + len(rows.cluster) * pt.log(constant(2 * np.pi) * values.tau)
    return total([part.logp(w[part.rows.cluster]).sum() for part in parts]) - normal / 2


def near_normal(values: Values, rows: Rows, about: Values) -> tuple[Tensor, Tensor]:
    """The mean and precision of a normal that is close to each w given the counts, and follows the parameters.

    Each count is expanded once, at the constants ``about`` and the modes there. Its logarithm then has a variance of
    about 1/μ + τ_j, so what it says of w scales with 1/(1 + τ_j μ).
    """
    parts, factor, nesting = _as_effects(about, rows)
    modes, count = fold(conditional_modes(parts, factor, nesting, None)[0]), len(rows.cluster)
    precisions, pulls = [], []
    for then, now in zip(cells_of(about, rows.each_alone()), cells_of(values, rows.each_alone()), strict=True):
        at = then.rows.cluster
        slope, curvature = map(fold, then.slope_and_curvature(constant(modes[at])))
        log_mean = fold(then.log_mean) + modes[at]
        scale = (1 + fold(then.tau) * np.exp(log_mean)) / (1 + now.tau * np.exp(log_mean))
        precisions.append(by_cluster(scale * curvature, at, count))
        pulls.append(by_cluster(scale * (slope + curvature * (log_mean - now.log_mean)), at, count))
    w = modes * (2 * values.tau / (values.tau + fold(about.tau)))  # the modes shrink to 0 with τ
    slope, curvature = Shape(rows, values.tau).slope_and_curvature(w)
    precision = total(precisions) + curvature + 1 / values.tau
    return (total(pulls) + slope + curvature * w) / precision, precision
