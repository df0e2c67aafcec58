"""Any count with the variance μ + τμ, for which its factor has the variance τ/μ.

The log-probability is then not concave in log μ.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np

from mle_reference.arrays import Array
from mle_reference.latent.response import Cells
from mle_reference.responses.counts import LEAST_MEAN, CountCells, CountDistribution, LogNormalCells, Random


@dataclass(frozen=True, eq=False)
class LinearCells(CountCells):
    quadratic: Callable[..., CountCells] = field(kw_only=True)

    def guide(self) -> Cells | None:
        return LogNormalCells.if_far(self.counts, self.table[0], self.table[1] / (self.counts + 0.5), self.direction)

    def at_nodes(self, start: int, shift: Array, firsts: Array, seconds: Array) -> None:
        """Each node of each row is a quadratic count of its own. The chain rule adds what μ does through τ/μ."""
        rows, curved = slice(start, start + len(shift)), bool(seconds.shape[1])
        log_mean, tau, slope, curvature = self.table[:, rows, None]
        eta = log_mean + shift
        per_mean = 1 / np.maximum(np.exp(eta), LEAST_MEAN)
        variance = tau * per_mean
        table = np.array([eta.ravel(), variance.ravel(), np.ones(eta.size), np.zeros(eta.size)])
        cells = self.quadratic(self.counts[rows].repeat(shift.shape[1]), table)
        (value, d_a, d_t), others = (
            each.reshape(-1, *eta.shape) for each in cells.at_shift(np.zeros(eta.size), curved)
        )
        firsts[:, 0] = value
        firsts[:, 1] = d_a - variance * d_t
        firsts[:, 2] = d_t * per_mean * slope
        if curved:
            d_aa, d_at, d_tt = others
            mixed = d_at - d_t - variance * d_tt
            seconds[:, 0] = d_aa - variance * (d_at + mixed)
            seconds[:, 1] = mixed * per_mean * slope
            seconds[:, 2] = (d_tt * per_mean * slope * slope + d_t * curvature) * per_mean


@cache
def linear_variance(quadratic: CountDistribution) -> CountDistribution:
    """For one count. Its functions take the τ of μ + τμ."""
    functions: dict[str, Any] = {
        name: partial(_per_mean, getattr(quadratic, name))
        for name in ("log_mass", "log_tails", "quick_cdf", "log_zero")
    }
    return replace(
        quadratic,
        cells=partial(LinearCells, quadratic=quadratic.cells),
        draw_positive=partial(_draw_positive, quadratic),
        quadratic=quadratic,
        **functions,
    )


def _per_mean(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function whose last arguments are μ and τ."""
    means, taus = arguments[-2:]
    return function(*arguments[:-1], taus / np.maximum(means, LEAST_MEAN))


def _draw_positive(quadratic: CountDistribution, means: Array, taus: Array, rng: Random) -> Array:
    return quadratic.draw_positive(means, taus / np.maximum(means[:, 0], LEAST_MEAN), rng)
