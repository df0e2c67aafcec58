"""Other maxima, at other values of τ.

Given τ the log-likelihood is concave in the coefficients, since the Poisson and the density of log v are log-concave
(Prékopa 1973). So every local maximum shows as a peak of the profile over τ. A second peak arises where rows with
large means ask for one τ and rows with small means for another, and in tables of very few rows.
"""

import numpy as np

from mle_reference.arrays import Array
from mle_reference.counts.plain.likelihood import CountLikelihood
from mle_reference.numerics.optimise import Search

_FEW_ROWS = 10
_STEP = 1.0  # in log(1 + τM̄)
_LAST_TAU = 1e6


def rows_disagree(likelihood: CountLikelihood, x: Array) -> bool:
    """Whether a scan is worth its cost: rows of like mean ask for a far-off τ, and could outweigh the rest."""
    if len(likelihood.counts) <= _FEW_ROWS + len(x) / len(likelihood.designs):
        return True
    means, tau = np.exp(likelihood.log_means(x)).sum(axis=1), likelihood.tau(x)
    totals, w = likelihood.counts.sum(axis=1), likelihood.weights
    size = np.log(np.clip(means, 1e-3, 1e15))
    band = (size - size.min()).astype(np.int64)
    # By the method of moments, in each band of means: the score for τ, its variance, and the τ that it asks for.
    precision = w / (2 * (1 + tau * means) ** 2)
    information = np.bincount(band, precision * means**2)
    score = np.bincount(band, precision * ((totals - means) ** 2 - totals - tau * means**2))
    wanted = tau + score / information
    far = (wanted > 5 * tau) | (wanted < tau / 5)
    resistance = 0.1 * tau**2 * information.sum()
    return bool(np.sum(score[far] ** 2 / information[far]) > max(1.0, resistance))


def other_peaks(likelihood: CountLikelihood, maximum: Search) -> list[tuple[Array, float]]:
    """Standardised coefficients and τ near each other peak of the profile that could be higher than ``maximum``."""
    here, last = maximum.x[-1], np.log1p(_LAST_TAU * likelihood.typical)
    below = _profile(likelihood, maximum, np.linspace(here, 0, int(np.ceil(here / _STEP)) + 1)[1:])
    above = _profile(likelihood, maximum, np.arange(here + _STEP, last, _STEP))
    peaks = []
    for side in (below, above):
        values = [maximum.at.value, *(value for value, _ in side), -np.inf]
        for k, (value, x) in enumerate(side, start=1):
            # A peak between two points of the grid stands above them by less than their drop to the next points.
            neighbours = [other for other in (values[k - 1], values[k + 1]) if np.isfinite(other)]
            if value >= max(neighbours) and 2 * value - min(neighbours) > maximum.at.value:
                peaks.append((likelihood.basis @ x[:-1], likelihood.tau(x)))
    return peaks


def _profile(likelihood: CountLikelihood, maximum: Search, grid: Array) -> list[tuple[float, Array]]:
    """The profile's height and coordinates along a grid of τ's coordinate, each point started from the last."""
    x, points = maximum.x, []
    for position in grid:
        x, lowest = np.append(x[:-1], position), -np.inf
        step = np.zeros(len(x))
        for _ in range(30):
            at = likelihood.evaluate(x)
            if not (at.usable and at.value >= lowest):  # the last step overshot
                step /= 2
                x = x - step
                continue
            step[:-1] = np.linalg.lstsq(-at.hessian[:-1, :-1], at.gradient[:-1], rcond=1e-12)[0]
            gain = float(at.gradient @ step) / 2
            step /= max(1.0, np.abs(step).max() / 3)
            x, lowest = x + step, at.value
            if gain < 0.01 + 0.05 * abs(maximum.at.value - at.value):
                points.append((at.value + gain, x))
                break
        else:
            break
    return points
