"""Prediction intervals: where one new response will lie, allowing for what is not known about the parameters."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mle_reference.arrays import Array, quiet, tail_probability
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.quantity import Latent, Outcome, Quantity
from mle_reference.progress import counting
from mle_reference.results.delta import Linearised

Cdf = Callable[[Array], Array]

_DRAWS = 32  # pairs of parameter vectors over which a fit's distribution of a count is averaged
_FEW_PARTS = 4  # of the mixture, which place a quantile roughly
_SECANT_STEPS = 6  # after which every other step is a bisection
_MOST_STEPS = 200
_TOLERANCE = 1e-8  # in the normal score
_LARGE_COUNT, _TOLERANCE_OF_LARGE = 500, 0.01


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
    steps = outcome.plausible(np.random.default_rng(0).standard_normal((_DRAWS, axes.shape[1])) @ axes.T)
    plausible = np.clip(found.values + np.vstack([steps, -steps]), *bounds.T)
    parts = [outcome.count_cdf(params, {}) for params in plausible]
    return quantity.tabulate(centre, sd, *_limits(parts, centre, sd, level, is_count=True))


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
    return quantity.tabulate(centre, sd, *_limits(parts, centre, sd, level, is_count=outcome.count_cdf is not None))


def _normal(mean: Array, variance: Array) -> Cdf:
    return lambda values: special.ndtr((values - mean) / np.sqrt(variance))


@quiet
def _limits(parts: Sequence[Cdf], centre: Array, sd: Array, level: float, *, is_count: bool) -> list[Array]:
    """The least values at which the mean of ``parts`` reaches each tail's probability.

    A few of the parts place each end roughly, from a normal's quantile or, for a count, a lognormal's.
    """
    tail, known = tail_probability(level), np.isfinite(centre + sd)
    centre, sd = np.where(known, centre, 0), np.where(known, sd, 0)
    reach = 2 * sd / np.sqrt(tail)  # twice as far as any distribution's quantile can lie (Chebyshev)
    bracket = (centre - reach, centre + reach)
    middle, spread = centre, sd
    if is_count:
        bracket = np.floor(bracket[0]).clip(0) - 1, np.ceil(bracket[1])
        spread = np.sqrt(np.log1p((sd / (centre + 1)) ** 2))
        middle = np.log1p(centre) - spread**2 / 2
    ends = []
    for probability in counting((tail, 1 - tail)):
        guess = _Guess(middle + special.ndtri(probability) * spread, spread)
        for some in (parts[:: max(len(parts) // _FEW_PARTS, 1)], parts):
            end, guess = _quantile(some, probability, bracket, guess, is_count)
        ends.append(np.where(known, end, np.nan))
    return ends


class _Guess(NamedTuple):
    """Where a quantile lies, and how far it moves for a unit of the normal score. For a count y, in log(1 + y)."""

    place: Array
    spread: Array


def _quantile(
    parts: Sequence[Cdf], probability: float, bracket: tuple[Array, Array], guess: _Guess, is_count: bool
) -> tuple[Array, _Guess]:
    """The secant method on the normal score, which is nearly linear there. Bisection takes over where it strays."""
    (below, above), (place, spread) = bracket, guess
    link, inverse = (np.log1p, np.expm1) if is_count else (np.asarray, np.asarray)
    last, last_gap = np.full((2, *place.shape), np.nan)
    unit = 1 if is_count else 0  # the narrowest that a bracket can be
    done = above - below <= unit
    for step in range(_MOST_STEPS):
        if done.all():
            break
        value = inverse(place)
        usable = step < _SECANT_STEPS or step % 2 == 0
        value = np.where(usable & (value > below - unit) & (value < above + unit), value, (below + above) / 2)
        value = np.clip(np.ceil(value), below + 1, above - 1) if is_count else value
        chance = sum(part(np.where(done, -1.0, value)) for part in parts) / len(parts)
        reached = chance >= probability
        gap = special.ndtri(probability) - special.ndtri(chance)
        below = np.where(done | reached, below, value)
        above = np.where(~done & reached, value, above)
        secant = (link(value) - last) / (last_gap - gap)
        last, last_gap = link(value), gap
        spread = np.where(~done & (secant > 0) & (secant < np.inf), secant, spread)
        place = np.where(done, place, last + gap * spread)
        # A last step errs by a small share of itself. The parts are a sample, which moves a large count far more.
        tolerance = np.where(value > _LARGE_COUNT, _TOLERANCE_OF_LARGE, 0.0) if is_count else _TOLERANCE
        close = ~done & (np.abs(gap) < tolerance)
        above = np.where(close, np.ceil(inverse(place)) if is_count else place, above)
        done = done | close | (above - below <= unit)
    return above, _Guess(place, spread)
