"""Kernels for the marginal model of single rows: the independence equations, and standardised residuals.

Search coordinates are the K − 1 thresholds, the slopes, and each nominal column's K − 1 effects. Row j's bounds are
``cuts[j] − eta[j]``, and without nominal effects ``cuts`` has one row for all.
"""

import math

import numpy as np

from mle_reference.arrays import Array
from mle_reference.compiled import kernel
from mle_reference.responses.kernels.links import CAUCHIT, CLOGLOG, LOGIT, PROBIT

_SMALL = 1e-150  # a probability under this is computed through its logarithm
_LARGEST_LOG = 700.0  # the exponential of much more overflows
_UNDERFLOW = -745.0  # and that of less is 0
_LARGEST_LOG_ODDS = 300.0  # so that the product of two is finite
_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


@kernel()
def _tails(link: int, z: float) -> tuple[float, float, float]:
    """F, 1 − F and the density."""
    if link == LOGIT:
        e = math.exp(-abs(z))
        large = 1 / (1 + e)
        small, density = e * large, e * large * large
    elif link == PROBIT:
        small = 0.5 * math.erfc(abs(z) / math.sqrt(2))
        large, density = 1 - small, math.exp(-z * z / 2 - _LOG_ROOT_2PI)
    elif link == CAUCHIT:
        small = math.atan2(1.0, abs(z)) / math.pi
        large, density = 1 - small, 1 / (math.pi * (1 + z * z))
    else:
        e = math.exp(min(z if link == CLOGLOG else -z, _LARGEST_LOG))
        far, near = math.exp(-e), -math.expm1(-e)
        return (near, far, e * far) if link == CLOGLOG else (far, near, e * far)
    return (large, small, density) if z > 0 else (small, large, density)


@kernel()
def _log_tails(link: int, z: float) -> tuple[float, float, float, float]:
    """The logarithms of `_tails`, and the derivative of the log density."""
    if link == LOGIT:
        e = math.exp(-abs(z))
        large = -math.log1p(e)
        small = large - abs(z)
        density, slope = small + large, math.copysign((1 - e) / (1 + e), -z)
    elif link == PROBIT:
        density, slope = -z * z / 2 - _LOG_ROOT_2PI, -z
        tail = 0.5 * math.erfc(abs(z) / math.sqrt(2))
        large, small = math.log1p(-tail), math.log(tail)
        if abs(z) > 35:  # Mills' ratio by its asymptotic series
            v = 1 / (z * z)
            small = density - math.log(abs(z)) + math.log1p(-v * (1 - 3 * v * (1 - 5 * v * (1 - 7 * v))))
    elif link == CAUCHIT:
        tail = math.atan2(1.0, abs(z)) / math.pi
        large, small = math.log1p(-tail), math.log(tail)
        density = -math.log(math.pi * (1 + z * z))
        slope = -2 * z / (1 + z * z)
    else:
        t = min(z if link == CLOGLOG else -z, _LARGEST_LOG)
        e = math.exp(t)
        near = t if t < -36 else math.log(-math.expm1(-e))
        return (near, -e, t - e, 1 - e) if link == CLOGLOG else (-e, near, t - e, e - 1)
    return (large, small, density, slope) if z > 0 else (small, large, density, slope)


@kernel()
def _log_cell(link: int, lower: float, upper: float) -> tuple[float, float, float, float, float, float]:
    """log π, log(1 − π), then the log density at the lower and upper bound, and its derivative at each."""
    below, above_lower, at_lower, slope_lower = -np.inf, 0.0, -np.inf, 0.0
    below_upper, above, at_upper, slope_upper = 0.0, -np.inf, -np.inf, 0.0
    if lower > -np.inf:
        below, above_lower, at_lower, slope_lower = _log_tails(link, lower)
    if upper < np.inf:
        below_upper, above, at_upper, slope_upper = _log_tails(link, upper)
    whole, part = (above_lower, above) if lower > 0 or upper == np.inf else (below_upper, below)
    inside = whole if part == -np.inf else whole + math.log(-math.expm1(part - whole))
    outside = max(below, above) + math.log1p(math.exp(-abs(below - above)))
    return inside, outside, at_lower, at_upper, slope_lower, slope_upper


@kernel()
def _cell(link: int, lower: float, upper: float) -> tuple[float, float, float, float, float]:
    """log π, then the density over π at the lower and upper bound, and the log density's derivative at each."""
    if link in (LOGIT, PROBIT):  # the usual links, away from their tails, need no logarithms
        below, above_lower, at_lower = _tails(link, lower) if lower > -np.inf else (0.0, 1.0, 0.0)
        below_upper, above, at_upper = _tails(link, upper) if upper < np.inf else (1.0, 0.0, 0.0)
        cell = above_lower - above if below > 0.5 else below_upper - below
        if cell > _SMALL:
            # The probit's slope at an open end only multiplies a density of 0, and so must be finite.
            slope_lower = above_lower - below if link == LOGIT else -max(lower, -40.0)
            slope_upper = above - below_upper if link == LOGIT else -min(upper, 40.0)
            return math.log(cell), at_lower / cell, at_upper / cell, slope_lower, slope_upper
    inside, _, at_lower, at_upper, slope_lower, slope_upper = _log_cell(link, lower, upper)
    return inside, math.exp(at_lower - inside), math.exp(at_upper - inside), slope_lower, slope_upper


@kernel()
def _add_nominal(
    information: Array, design: Array, nominal: Array, m: int, cut: int, own: float, other_cut: int, cross: float
) -> None:
    """Add the rows of the nominal effects at one of a cell's two bounds, from its ``own`` and ``cross`` curvature."""
    first = m + len(design)
    for c in range(len(nominal)):
        row = first + c * m + cut
        information[row, cut] -= own * nominal[c]
        information[row, other_cut] -= cross * nominal[c]
        for s in range(len(design)):
            information[row, m + s] += (own + cross) * nominal[c] * design[s]
        for d in range(c + 1):
            information[row, first + d * m + cut] += own * nominal[c] * nominal[d]
            information[row, first + d * m + other_cut] += cross * nominal[c] * nominal[d]


@kernel()
def independence(
    link: int,
    cuts: Array,
    eta: Array,
    design: Array,
    nominal: Array,
    codes: Array,
    scale: Array,
    starts: Array,
    weights: Array,
    expected: bool,
    summed: bool,
    scores: Array,
    information: Array,
) -> float:
    """The log-likelihood of some clusters. Fills in their ``scores``, and the observed or ``expected`` information.

    ``information`` has one matrix for each cluster or, if ``summed``, a single one for their weighted sum.
    """
    m, q, r = cuts.shape[1], design.shape[1], nominal.shape[1]
    total = 0.0
    for i in range(len(weights)):
        slot, share = (0, weights[i]) if summed else (i, 1.0)
        for j in range(starts[i], starts[i + 1]):
            own = j if r else 0
            lowest, highest = (0, m) if expected else (codes[j], codes[j])
            for k in range(lowest, highest + 1):
                lower = cuts[own, k - 1] - eta[j] if k > 0 else -np.inf
                upper = cuts[own, k] - eta[j] if k < m else np.inf
                inside, down, up, slope_lower, slope_upper = _cell(link, lower, upper)
                if k != codes[j] and not inside > _UNDERFLOW:
                    continue  # an impossible category adds no information, and its terms would be 0 · ∞
                # An end category has one bound; the terms of the other are zero wherever they are put.
                a, b = max(k - 1, 0), min(k, m - 1)
                if k == codes[j]:
                    total += weights[i] * scale[j] * inside
                    scores[i, a] -= scale[j] * down
                    scores[i, b] += scale[j] * up
                    for s in range(q):
                        scores[i, m + s] -= scale[j] * (up - down) * design[j, s]
                    for c in range(r):
                        scores[i, m + q + c * m + a] += scale[j] * down * nominal[j, c]
                        scores[i, m + q + c * m + b] -= scale[j] * up * nominal[j, c]
                w = share * scale[j]
                if expected:
                    w *= math.exp(inside)
                    slope_lower = slope_upper = 0.0
                aa = w * down * (down + slope_lower)
                ab = -w * down * up
                bb = w * up * (up - slope_upper)
                information[slot, a, a] += aa
                information[slot, b, b] += bb
                information[slot, b, a] += ab
                for s in range(q):
                    information[slot, m + s, a] -= (aa + ab) * design[j, s]
                    information[slot, m + s, b] -= (bb + ab) * design[j, s]
                    along = (aa + 2 * ab + bb) * design[j, s]
                    for t in range(s + 1):
                        information[slot, m + s, m + t] += along * design[j, t]
                if r:
                    _add_nominal(information[slot], design[j], nominal[j], m, a, aa, b, ab)
                    _add_nominal(information[slot], design[j], nominal[j], m, b, bb, a, ab)
    return total


@kernel()
def standardise(
    link: int, cuts: Array, eta: Array, codes: Array, scale: Array, residual: Array, odds: Array, up: Array, down: Array
) -> None:
    """Fill in the four arrays of `equations.Standardised`. A row in a far tail is done again through logarithms."""
    m = cuts.shape[1]
    for j in range(len(eta)):
        own = j if len(cuts) > 1 else 0
        root = math.sqrt(scale[j])
        ordinary = True
        below, above_lower, at_lower = 0.0, 1.0, 0.0
        for k in range(m):
            below_upper, above, at_upper = _tails(link, cuts[own, k] - eta[j])
            inside = above_lower - above if below > 0.5 else below_upper - below
            outside = below + above
            ordinary = ordinary and min(inside, outside) > _SMALL
            inverse = 1 / math.sqrt(inside * outside)
            residual[j, k] = root * inverse * (outside if codes[j] == k else -inside)
            odds[j, k] = inside * inverse
            up[j, k] = root * inverse * at_upper
            down[j, k] = root * inverse * at_lower
            below, above_lower, at_lower = below_upper, above, at_upper
        if ordinary:
            continue
        largest = 0.0
        for k in range(m):
            lower = cuts[own, k - 1] - eta[j] if k > 0 else -np.inf
            inside, outside, at_lower, at_upper, _, _ = _log_cell(link, lower, cuts[own, k] - eta[j])
            half, spread = (inside - outside) / 2, (inside + outside) / 2
            residual[j, k] = root * (math.exp(-half) if codes[j] == k else -math.exp(half))
            odds[j, k] = half
            up[j, k] = root * math.exp(at_upper - spread)
            down[j, k] = root * math.exp(at_lower - spread)
            largest = max(largest, half)
        # Only products of two odds are used, so an odds that would overflow hands its excess to the others.
        for k in range(m):
            log_odds = odds[j, k]
            if largest > _LARGEST_LOG_ODDS:
                log_odds = _LARGEST_LOG_ODDS if log_odds == largest else (log_odds + largest) - _LARGEST_LOG_ODDS
            odds[j, k] = math.exp(log_odds)
