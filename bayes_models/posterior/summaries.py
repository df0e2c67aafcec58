"""The centre and spread of a quantity's draws.

A mean and a standard deviation need not exist: an expected count holds exp(σ²/2), and a few clusters leave σ a long
tail. Both are then set by the most extreme draw, and change with the seed. A median always exists, and that of a
ratio's reverse is its reciprocal.
"""

import numpy as np

from mle_reference.arrays import Array, quiet

_FENCE = 2.0  # widths of the 95% interval beyond its ends, which for a normal distribution is 9.8 standard deviations


@quiet
def centre(draws: Array, *, log: bool = False, categories: int = 0, ordered: Array | None = None) -> Array:
    """The medians of (draws, ...) values. With ``log``, the two middle draws are averaged on that scale.

    The probabilities of ``categories`` neighbouring values sum to 1 in every draw, and their changes to 0, but their
    medians do not. Those are taken at the one quantile, near the median, at which they keep their total.
    ``ordered`` are the draws sorted, where that has been done.
    """
    ordered = (np.sort(draws, axis=0) if ordered is None else ordered).reshape(len(draws), -1)
    low, high = ordered[(len(draws) - 1) // 2], ordered[len(draws) // 2]
    medians = np.where(log & (low > 0), np.sqrt(low) * np.sqrt(high), (low + high) / 2)
    medians[np.isnan(ordered[-1])] = np.nan
    if categories > 1 and len(draws) > 1 and not len(medians) % categories:
        ordered = ordered.reshape(len(draws), -1, categories)
        totals = draws.reshape(ordered.shape).sum(axis=2)
        ranges = (ordered[-1] - ordered[0]).max(axis=1)
        fixed = np.ptp(totals, axis=0) < 1e-6 * ranges + 1e-14 * np.abs(totals[0])
        medians.reshape(-1, categories)[fixed] = _with_total(ordered, totals.mean(axis=0))[fixed]
    return medians.reshape(draws.shape[1:])


def _with_total(ordered: Array, totals: Array) -> Array:
    """From sorted (draws, groups, categories), each group's values at the rank where they add up to its total."""
    sums, groups = ordered.sum(axis=2), np.arange(len(totals))
    rank = np.clip((sums < totals).sum(axis=0), 1, len(ordered) - 1)
    below, above = sums[rank - 1, groups], sums[rank, groups]
    share = np.clip(np.nan_to_num((totals - below) / (above - below)), 0, 1)[:, None]
    return (1 - share) * ordered[rank - 1, groups] + share * ordered[rank, groups]


def quantiles(ordered: Array, *probabilities: float) -> list[Array]:
    """As NumPy's, from draws that are sorted along the first axis."""
    found = []
    for place in np.multiply(probabilities, len(ordered) - 1):
        low, high = ordered[int(place)], ordered[min(int(place) + 1, len(ordered) - 1)]
        found.append(np.where(np.isnan(ordered[-1]), np.nan, low + (place % 1) * (high - low)))
    return found


def winsorised(draws: Array, *, is_sorted: bool = False) -> Array:
    """The draws, with any that lie far beyond the rest drawn in to a fence, so that they have stable moments."""
    low, high = quantiles(draws if is_sorted else np.sort(draws, axis=0), 0.025, 0.975)
    return np.clip(draws, low - _FENCE * (high - low), high + _FENCE * (high - low))
