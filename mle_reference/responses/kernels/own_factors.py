"""Counts with factors of their own: the integral over the shared factor, with its derivatives.

The factors are inverse Gaussian or, with ``gamma``, gamma. Given the shared v, the counts are independent. Write
log v = w = su, with s = √τ. Then u has the log density −u²c(w) − ½ log 2π, less w/2 where c(w) = (cosh w − 1)/w², or
for a gamma less Stirling's error at 1/τ where c(w) = (e^w − 1 − w)/w². It is standard normal at τ = 0, so nothing is
singular on that boundary. The integrand is log-concave and analytic, so the trapezoid rule about its mode gains digits
geometrically. The Hessian is the mean Hessian plus the variance of the score (Louis 1982).
"""

import math

import numpy as np

from mle_reference.arrays import Array
from mle_reference.compiled import kernel
from mle_reference.responses.kernels.inverse_gaussian import total
from mle_reference.responses.kernels.negative_binomial import from_peak, peaks_of, stirling_error
from mle_reference.responses.kernels.saddle_point import Jet

_DROP = 28.0  # nodes this far below the peak, in logarithms, add under 1e-12
_MOST_NODES = 2_000  # to each side. A gamma's left tail takes about 80τ
_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
_SERIES = np.array([1 / math.factorial(k + 2) for k in range(11)])  # of a gamma's c(w)


@kernel()
def _count(y: float, mean: float, tau: float, peaks: Array, j: int) -> Jet:
    """Of count j given v. ``peaks`` has no rows unless the factors are gamma."""
    if not len(peaks):
        return total(y, mean, tau)
    top = (peaks[j, 0], peaks[j, 1], peaks[j, 2], peaks[j, 3], peaks[j, 4])
    return from_peak(y, math.log(max(mean, 1e-300)), tau, top)


@kernel()
def _bowl(w: float, gamma: bool) -> tuple[float, float, float]:
    """c(w) and its two derivatives."""
    if abs(w) > 0.3:
        curvature = math.exp(w) if gamma else math.cosh(w)
        slope = curvature - 1 if gamma else math.sinh(w)
        c = (curvature - 1 - w * gamma) / (w * w)
        first = (slope / w - 2 * c) / w
        return c, first, ((curvature - 2 * c) / w - 4 * first) / w
    c = first = second = 0.0
    for k in range(len(_SERIES) - 1, -1, -1):  # Horner's rule. The cosh has only the even powers
        c, first, second = c * w + (_SERIES[k] if gamma or k % 2 == 0 else 0.0), first * w + c, second * w + 2 * first
    return c, first, second


@kernel()
def _mode(counts: Array, means: Array, own: Array, s: float, peaks: Array) -> tuple[float, float]:
    """The integrand's mode in u and its curvature there, by Newton's method inside a shrinking bracket."""
    gamma = len(peaks) > 0
    u, low, high, curvature = 0.0, -math.inf, math.inf, 1.0
    for _ in range(200):
        w = s * u
        (c, c_w, _), v = _bowl(w, gamma), math.exp(w)
        slope = -u * (2 * c + w * c_w) - (0.0 if gamma else s / 2)
        curvature = v if gamma else math.cosh(w)
        for j in range(len(counts)):
            if means[j] > 0:
                _, d_a, _, d_aa, _, _ = _count(counts[j], means[j] * v, own[j], peaks, j)
                slope, curvature = slope + s * d_a, curvature - s * s * d_aa
        step = slope / curvature
        if not step * slope > 0.01:
            return u + step, curvature
        low, high = (u, high) if slope > 0 else (low, u)
        u += step / max(1.0, abs(s * step) / 2)
        if not low < u < high:
            u = (low + high) / 2
    return u, curvature


@kernel()
def integrate_rows(
    counts: Array, means: Array, own: Array, roots: Array, gamma: bool, out: Array, first: Array, second: Array
) -> None:
    """Fill ``out``, (rows, 2), with log P and E[v | y], and the (rows, K) and (rows, K, K) derivatives of log P.

    These are by each log μ_j, each own τ_j, and s, of which ``roots`` has one for each row. Only the lower triangle of
    ``second`` is filled, and none of it if it has no columns. A missing count has a mean of 0.
    """
    width = counts.shape[1]
    last, curved = 2 * width, second.shape[1] > 0
    tilt = 0.0 if gamma else 0.5
    score, centre, curvatures = np.zeros(last + 1), np.zeros(last + 1), np.zeros((3, width))
    for i in range(len(counts)):
        s = roots[i]
        peaks = peaks_of(counts[i], own) if gamma else np.empty((0, 5))
        mode, curvature = _mode(counts[i], means[i], own, s, peaks)
        # The first term resolves the walls of cosh w, and the second a normal peak.
        step = 1 / math.sqrt(8 * s * s + 1.6 * curvature)
        peak = mass = factor = 0.0
        mean, square = first[i], second[i]
        mean[:], square[:], score[:], curvatures[:] = 0.0, 0.0, 0.0, 0.0
        for side in (1, -1):
            for node in range(0 if side > 0 else 1, _MOST_NODES):
                u = mode + side * node * step
                v = math.exp(s * u)
                c, c_w, c_ww = _bowl(s * u, gamma)
                height, slope, d2_height = -u * u * c - tilt * s * u, 0.0, 0.0
                for j in range(width):
                    if means[i, j] > 0:
                        value, d_a, d_t, d_aa, d_at, d_tt = _count(counts[i, j], means[i, j] * v, own[j], peaks, j)
                        height, slope, d2_height = height + value, slope + d_a, d2_height + d_aa
                        score[j], score[width + j] = d_a, d_t
                        curvatures[0, j], curvatures[1, j], curvatures[2, j] = d_aa, d_at, d_tt
                    elif counts[i, j] > 0:
                        height = -math.inf
                score[last] = u * (slope - tilt - u * u * c_w)
                if node == 0:
                    peak = height
                    centre[:] = score
                if not height > peak - _DROP:
                    break
                weight = math.exp(height - peak)
                mass, factor = mass + weight, factor + weight * v
                for a in range(last + 1):
                    score[a] -= centre[a]  # so that the variance does not cancel
                    mean[a] += weight * score[a]
                if curved:
                    for a in range(last + 1):
                        weighted = weight * score[a]
                        for b in range(a + 1):
                            square[a, b] += weighted * score[b]
                    for j in range(width):
                        square[j, j] += weight * curvatures[0, j]
                        square[width + j, j] += weight * curvatures[1, j]
                        square[width + j, width + j] += weight * curvatures[2, j]
                        square[last, j] += weight * u * curvatures[0, j]
                        square[last, width + j] += weight * u * curvatures[1, j]
                    square[last, last] += weight * u * u * (d2_height - u * u * c_ww)
        out[i, 0] = peak + math.log(mass * step) - _HALF_LOG_2PI if mass > 0 else -math.inf
        out[i, 1] = factor / mass
        for a in range(last + 1):
            mean[a] /= mass
            for b in range(a + 1 if curved else 0):
                square[a, b] = square[a, b] / mass - mean[a] * mean[b]
        for a in range(last + 1):
            mean[a] += centre[a]
        if gamma:
            error, error_1, error_2 = stirling_error(s * s)
            out[i, 0], mean[last] = out[i, 0] - error, mean[last] - 2 * s * error_1
            if curved:
                square[last, last] -= 2 * error_1 + 4 * s * s * error_2


@kernel()
def factor_given_counts(
    counts: Array, means: Array, own: Array, roots: Array, gamma: bool, probabilities: Array
) -> Array:
    """(rows, 2): the quantile of the shared v given each row's counts, at that row's probability, and its variance.

    The arguments are as for `integrate_rows`. Nodes at a third of its spacing make the quantile good to 0.01 sd.
    """
    out, most = np.full((len(counts), 2), np.nan), 3 * _MOST_NODES
    weights = np.empty(2 * most + 1)
    for i in range(len(counts)):
        s = roots[i]
        peaks = peaks_of(counts[i], own) if gamma else np.empty((0, 5))
        if not math.isfinite(s + means[i].sum()):
            continue
        mode, curvature = _mode(counts[i], means[i], own, s, peaks)
        step = 1 / math.sqrt(72 * s * s + 14.4 * curvature)
        peak = 0.0
        ends = [most, most]
        for side in (1, -1):
            for node in range(0 if side > 0 else 1, most):
                u = mode + side * node * step
                height = -u * u * _bowl(s * u, gamma)[0] - (0.0 if gamma else s * u / 2)
                for j in range(counts.shape[1]):
                    if means[i, j] > 0:
                        height += _count(counts[i, j], means[i, j] * math.exp(s * u), own[j], peaks, j)[0]
                peak = height if node == 0 else peak
                if not height > peak - _DROP:
                    break
                ends[max(side, 0)] = most + side * node
                weights[ends[max(side, 0)]] = math.exp(height - peak)
        shares = weights[ends[0] : ends[1] + 1] / weights[ends[0] : ends[1] + 1].sum()
        logs = s * (mode + step * (np.arange(ends[0], ends[1] + 1) - most))
        k, below = 0, 0.0
        while k < len(shares) - 1 and below + shares[k] < probabilities[i]:
            k, below = k + 1, below + shares[k]
        out[i, 0] = math.exp(logs[k] + s * step * (min((probabilities[i] - below) / shares[k], 1.0) - 0.5))
        factors = np.exp(logs)
        out[i, 1] = (shares * (factors - (shares * factors).sum()) ** 2).sum()
    return out
