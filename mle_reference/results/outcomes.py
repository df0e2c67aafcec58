"""Prediction intervals: where one new response will lie, allowing for what is not known about the parameters."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from mle_reference.arrays import Array, tail_probability
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.quantity import Latent, Outcome, Quantity
from mle_reference.results.delta import Linearised

Cdf = Callable[[Array], Array]

_DRAWS = 32  # pairs of parameter vectors over which a fit's distribution of a count is averaged


def from_estimate(
    quantity: Quantity, outcome: Outcome, centre: Array, mean: Linearised, found: Estimate, bounds: Array, level: float
) -> pd.DataFrame:
    """The table for a fit. ``centre`` and ``mean`` are its mean response, and ``bounds`` is (parameters, 2)."""
    scatter = outcome.variance(found.values, {})
    sd = np.sqrt(mean.se.reshape(centre.shape) ** 2 + scatter)
    if outcome.count_cdf is None:
        below, above = replace(mean, added=mean.added + np.ravel(scatter)).reach(level)
        return quantity.tabulate(centre, sd, centre - below.reshape(sd.shape), centre + above.reshape(sd.shape))
    axes = mean.inference.rooted(mean.inference.axes)
    steps = np.random.default_rng(0).standard_normal((_DRAWS, axes.shape[1])) @ axes.T
    plausible = np.clip(found.values + np.vstack([steps, -steps]), *bounds.T)
    parts = [outcome.count_cdf(params, {}) for params in plausible]
    return quantity.tabulate(centre, sd, *_limits(parts, centre, sd, level, whole=True))


def from_draws(
    quantity: Quantity,
    outcome: Outcome,
    mean: pd.DataFrame,
    scatter: Array,
    draws: Sequence[tuple[Array, Latent]],
    level: float,
) -> pd.DataFrame:
    """The table for a posterior: quantiles of the mixture over its ``draws``, whose mean variance is ``scatter``."""
    centre, sd = mean["estimate"].to_numpy(), np.sqrt(mean["se"].to_numpy() ** 2 + scatter)
    if outcome.count_cdf is None:
        parts = [_normal(quantity.at(*draw), outcome.variance(*draw)) for draw in draws]
    else:
        parts = [outcome.count_cdf(*draw) for draw in draws]
    return quantity.tabulate(centre, sd, *_limits(parts, centre, sd, level, whole=outcome.count_cdf is not None))


def _normal(mean: Array, variance: Array) -> Cdf:
    return lambda values: special.ndtr((values - mean) / np.sqrt(variance))


def _limits(parts: Sequence[Cdf], centre: Array, sd: Array, level: float, *, whole: bool) -> list[Array]:
    """The least values at which the mean of ``parts`` reaches each tail's probability, by bisection."""
    tail, known = tail_probability(level), np.isfinite(centre + sd)
    reach = 2 * sd / np.sqrt(tail)  # twice as far as any distribution's quantile can lie (Chebyshev)
    ends = []
    for probability in (tail, 1 - tail):
        below, above = np.where(known, centre - reach, 0), np.where(known, centre + reach, 0)
        if whole:
            below, above = np.maximum(np.floor(below), 0) - 1, np.ceil(above)
        for _ in range(int(np.log2((above - below).max(initial=1))) + 1 if whole else 26):
            middle = np.ceil((below + above) / 2) if whole else (below + above) / 2
            reached = sum(part(middle) for part in parts) / len(parts) >= probability
            below, above = np.where(reached, below, middle), np.where(reached, middle, above)
        ends.append(np.where(known, above, np.nan))
    return ends
