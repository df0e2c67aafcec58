"""A rating's log-probability by its bounds b = (γ − η) / scale, for the odds and the link that have no SIMD kernel.

Each kind fills ``moved``, (3, bounds): the derivatives by each bound of ℓ, of Dℓ and of D²ℓ, where D raises all
the bounds at once. It also fills the lower triangle of ``curvatures``, ℓ's second derivatives, if there is room.
"""

import math

import numpy as np

from mle_reference.arrays import Array
from mle_reference.compiled import kernel, part
from mle_reference.responses.kernels.links import log_tails

SEQUENTIAL, ADJACENT, CAUCHY_BETWEEN = range(3)


@part()
def _sequential(link: int, low: int, high: int, b: Array, moved: Array, curvatures: Array) -> float:
    """The row went on at each cut under ``low``, and stopped at the cut ``high`` if there is one."""
    value = 0.0
    for j in range(low + (high < len(b))):
        stop, go_on = log_tails(link, b[j])
        tail = go_on if j < low else stop
        value = value + tail[0]
        moved[0, j] = tail[1]
        moved[1, j] = tail[2]
        moved[2, j] = tail[3]
        if len(curvatures):
            curvatures[j, j] = tail[2]
    return value


@part()
def _log_total(low: int, high: int, sign: float, b: Array, moved: Array, curvatures: Array, chance: Array) -> float:
    """Add, with a ``sign``, log Σ exp(b_k + b_k+1 + …) over the categories k from ``low`` to ``high``.

    Its derivatives are the cumulants of the indicators of Y ≤ j, among those categories.
    """
    top, score, total, mean, variance = -math.inf, 0.0, 0.0, 0.0, 0.0
    for k in range(len(b), low - 1, -1):
        score += b[k] if k < len(b) else 0.0
        chance[k], top = score, max(top, score) if k <= high else top
    for k in range(low, high + 1):
        chance[k] = math.exp(chance[k] - top) if low < high else 1.0
        total += chance[k]
    for k in range(low, high + 1):
        chance[k] /= total
        mean += k * chance[k]
    for k in range(low, high + 1):
        variance += chance[k] * (k - mean) ** 2
    below = first = second = 0.0
    for j in range(low, high):
        below, first = below + chance[j], first + chance[j] * (mean - j)
        second += chance[j] * ((mean - j) ** 2 - variance)
        chance[j] = below
        moved[0, j] += sign * below
        moved[1, j] += sign * first
        moved[2, j] += sign * second
        for k in range(low, j + 1 if len(curvatures) else 0):
            curvatures[j, k] += sign * chance[k] * (1 - below)
    for j in range(high, len(b)):
        moved[0, j] += sign
    return sign * (top + math.log(total) if low < high else top)


@part()
def _cauchy_between(b: Array, moved: Array, curvatures: Array) -> float:
    """F(upper) − F(lower) is one angle, in which nothing cancels. An open end is infinite."""
    upper, lower = b[0], b[1]
    if upper == math.inf or lower == -math.inf:
        angle = math.atan2(1.0, lower if upper == math.inf else -upper)
    else:
        angle = math.atan2(upper - lower, 1 + upper * lower)
    if not angle > 0:
        return -math.inf
    moved[0, 0] = 1 / ((1 + upper * upper) * angle)
    moved[0, 1] = -1 / ((1 + lower * lower) * angle)
    both = moved[0, 0] + moved[0, 1]
    for j in range(2):  # f′/f is −2b/(1 + b²), and its derivative follows
        moved[2, j] = (-2 * b[j] / (1 + b[j] * b[j]) if moved[0, j] else 0.0) - both
        moved[1, j] = moved[0, j] * moved[2, j]
    for j in range(2):
        flat = 1 / (1 + b[j] * b[j])
        moved[2, j] = moved[1, j] * moved[2, j] + moved[0, j] * (2 * flat * (1 - 2 * flat) - moved[1, 0] - moved[1, 1])
    if len(curvatures):
        curvatures[1, 0] = -moved[0, 0] * moved[0, 1]
        curvatures[0, 0], curvatures[1, 1] = moved[1, 0] - curvatures[1, 0], moved[1, 1] - curvatures[1, 0]
    return math.log(angle / math.pi)


@kernel()
def at_nodes(
    kind: int,
    link: int,
    categories: Array,
    bounds: Array,
    sharpness: Array,
    shift: Array,
    firsts: Array,
    seconds: Array,
    table: Array,
) -> None:
    """As `Cells.at_nodes`, by the unscaled bounds and then any log scale. A ``table`` is filled as by `Cells.along`.

    Each row has its lowest and highest ``categories``, its ``bounds`` at a shift of 0, and 1 / scale as ``sharpness``.
    """
    count, curvature = bounds.shape[1], seconds.shape[1] > 0
    scaled = firsts.shape[1] > count + 1
    size = count if curvature else 0
    b = np.empty(count)
    moved = np.empty((3, count))
    curvatures = np.empty((size, size))
    chance = np.empty(count + 1)
    for i in range(len(shift)):
        low, high, s = categories[i, 0], categories[i, 1], sharpness[i]
        for q in range(shift.shape[1]):
            for j in range(count):
                b[j] = bounds[i, j] - s * shift[i, q]
                moved[0, j], moved[1, j], moved[2, j] = 0.0, 0.0, 0.0
                for k in range(j + 1 if curvature else 0):
                    curvatures[j, k] = 0.0
            if kind == SEQUENTIAL:
                value = _sequential(link, low, high, b, moved, curvatures)
            elif kind == ADJACENT:
                value = _log_total(low, high, 1.0, b, moved, curvatures, chance)
                value += _log_total(0, count, -1.0, b, moved, curvatures, chance)
            else:
                value = _cauchy_between(b, moved, curvatures)
            live = s if value > -math.inf else 0.0
            by_scale, twice, pair = 0.0, 0.0, 0
            for j in range(count):
                b[j] = b[j] if live and abs(b[j]) < math.inf else 0.0  # an open end only ever multiplies zeros
                by_scale -= b[j] * moved[0, j]
            for j in range(count):
                firsts[i, 1 + j, q], crossed = live * moved[0, j], moved[0, j]
                for k in range(j + 1 if curvature else 0):
                    seconds[i, pair, q], pair = live * live * curvatures[j, k], pair + 1
                if scaled and curvature:
                    for k in range(count):
                        crossed += b[k] * (curvatures[j, k] if k < j else curvatures[k, j])
                    seconds[i, count * (count + 1) // 2 + j, q] = -live * crossed
                    twice = twice + b[j] * crossed
            firsts[i, 0, q] = value
            if scaled:
                firsts[i, 1 + count, q] = by_scale
                if curvature:
                    seconds[i, seconds.shape[1] - 1, q] = twice
            factor, lower = 1.0, 0.0  # (−s)ⁿ, and the nth derivative of ℓ as all the bounds rise
            for n in range(len(table)):
                by_scale, total = -n * lower, 0.0
                for j in range(count):
                    table[n, j, i] = factor * live * moved[n, j]
                    by_scale, total = by_scale - b[j] * moved[n, j], total + moved[n, j]
                if scaled:
                    table[n, count, i] = factor * by_scale
                factor, lower = -live * factor, total
