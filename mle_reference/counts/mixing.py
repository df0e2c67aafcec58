"""A count's distribution function, averaged over a normal effect, at a cost that does not grow with the count.

As the effect w rises, P(Y ≤ k) falls from 1 to 0 about the w at which the mean is k, the more steeply the larger k is.
A normal distribution function with that centre and steepness has its average in closed form. What it leaves over is
smooth and vanishes away from the centre, so the trapezoid rule needs few nodes.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from mle_reference.arrays import Array
from mle_reference.contract.rowwise import pieces


def averaged_tails(cdf: Callable[..., Array], cells: Array, width: Array, reach: float) -> tuple[Array, Array]:
    """P(Y ≤ k) and P(Y > k) for (4, cells) of k, μ, τ and the effect's standard deviation.

    ``cdf`` takes the first three. ``width`` is the standard deviation of log Y given the effect, and the nodes
    ``reach`` over so many of that, and of the effect's.
    """
    centre = np.log((cells[0] + 0.5) / cells[1])
    sd = cells[3]
    rest = np.zeros(len(width))
    half = reach * width * (1 + 2.5 * width)  # the tails of log Y are exponential
    low = np.maximum(centre - half, -reach * sd)
    span = np.minimum(centre + half, reach * sd).clip(low) - low
    steps = int(np.max(span / np.minimum(np.minimum(width, sd), 0.6) * np.sqrt(reach) / 2.2, initial=1)) + 1
    for at in pieces(len(width), steps, 100_000):
        w = low[at, None] + span[at, None] * (np.arange(steps) + 0.5) / steps
        k, mean, tau, own_sd = cells[:, at, None]
        gap = cdf(k, mean * np.exp(w), tau) - special.ndtr((centre[at, None] - w) / width[at, None])
        rest[at] = (gap * np.exp(-((w / own_sd) ** 2) / 2)).sum(axis=1)
    rest *= span / steps / (np.sqrt(2 * np.pi) * sd)
    score = centre / np.hypot(sd, width)
    return special.ndtr(score) + rest, special.ndtr(-score) - rest
