"""The negative binomial's log-probability, with its derivatives.

It is that at μ = y, less half the deviance. Both are written so that nothing cancels, whether the count is vast or τ
is 0. With g = (y − μ)/(1 + τμ), which is the score for log μ, and h(r) = (r − log(1 + r))/r², half the deviance is
g²(h(−g/y)/y + τh(τg)), and its derivative by τ is −g²h(τg).
"""

import math

import numpy as np

from mle_reference.arrays import Array
from mle_reference.compiled import kernel
from mle_reference.responses.kernels.saddle_point import Jet, stirling_rest

_SERIES_FROM = 12  # the argument from which Stirling's series is good to the last digit
_COMMON = 256  # counts under this recur, mostly with one τ, so their peaks are kept


@kernel()
def at_nodes(
    counts: Array, table: Array, peaks: Array, start: int, shift: Array, firsts: Array, seconds: Array
) -> None:
    """See `CountCells`."""
    for i in range(len(shift)):
        j = start + i
        y, tau, slope, curvature = counts[j], table[1, j], table[2, j], table[3, j]
        top = (peaks[j, 0], peaks[j, 1], peaks[j, 2], peaks[j, 3], peaks[j, 4])
        for q in range(shift.shape[1]):
            value, d_a, d_t, d_aa, d_at, d_tt = from_peak(y, table[0, j] + shift[i, q], tau, top)
            if not math.isfinite(value + d_tt):
                value, d_a, d_t, d_aa, d_at, d_tt = -math.inf, 0.0, 0.0, 0.0, 0.0, 0.0
            firsts[i, 0, q], firsts[i, 1, q] = value, d_a
            firsts[i, 2, q] = d_t * slope
            if seconds.shape[1]:
                seconds[i, 0, q], seconds[i, 1, q] = d_aa, d_at * slope
                seconds[i, 2, q] = d_tt * slope * slope + d_t * curvature


@kernel()
def peaks_of(counts: Array, taus: Array) -> Array:
    """(rows, 5): each row's `_peak`."""
    peaks, last = np.empty((len(counts), 5)), np.full(_COMMON, -1)
    for i, y in enumerate(counts):
        twin = last[int(y)] if 0 <= y < _COMMON else -1
        if twin >= 0 and counts[twin] == y and taus[twin] == taus[i]:
            for k in range(5):
                peaks[i, k] = peaks[twin, k]
            continue
        peaks[i, 0], peaks[i, 1], peaks[i, 2], peaks[i, 3], peaks[i, 4] = _peak(y, taus[i])
        if 0 <= y < _COMMON:
            last[int(y)] = i
    return peaks


@kernel()
def _peak(y: float, tau: float) -> tuple[float, float, float, float, float]:
    """The log-probability at μ = y and its two derivatives by τ; and then log y and log(1 + τy)."""
    if not y:
        return 0.0, 0.0, 0.0, 0.0, 0.0
    shrink, log_top = 1 / (1 + y * tau), math.log1p(y * tau)
    top, top_1, top_2 = stirling_error(tau * shrink)
    base, base_1, base_2 = stirling_error(tau)
    return (
        top - base - stirling_rest(y) - log_top / 2,
        top_1 * shrink**2 - base_1 - y * shrink / 2,
        (top_2 * shrink - 2 * y * top_1) * shrink**3 - base_2 + (y * shrink) ** 2 / 2,
        math.log(y),
        log_top,
    )


@kernel()
def from_peak(y: float, eta: float, tau: float, top: tuple[float, float, float, float, float]) -> Jet:
    """The log-probability with its derivatives, given a row of `peaks_of`."""
    peak, peak_t, peak_tt, log_y, log_top = top
    mean = math.exp(eta)
    shrink = 1 / (1 + tau * mean)
    g = (y - mean) * shrink
    share = mean * shrink
    log_gain = log_top - math.log1p(tau * mean)
    gain = (1 + tau * y) * shrink
    h, h_slope = _curve(tau * g, gain, log_gain)
    poisson = g * g / y * _curve(-g / y, gain * mean / y, eta + log_gain - log_y)[0] if y else -g
    d_tt = peak_tt + g * g * (g * h_slope * shrink - 2 * share * h)
    return peak - poisson - tau * g * g * h, g, peak_t + g * g * h, -share * gain, -share * g, d_tt


@kernel()
def _curve(r: float, one_plus: float, logarithm: float) -> tuple[float, float]:
    """h(r) and its derivative. The caller knows 1 + r and its ``logarithm`` even where r rounds to −1."""
    if abs(r) > 0.03:
        inverse = 1 / r
        h = (r - logarithm) * inverse * inverse
        return h, (1 / one_plus - 2 * h) * inverse
    h = slope = 0.0
    for k in range(11, 1, -1):
        h, slope = 1 / k - r * h, -h - r * slope
    return h, slope


@kernel()
def stirling_error(u: float) -> tuple[float, float, float]:
    """log x! less Stirling's formula at x = 1/u, and its two derivatives by u. A recurrence leads to the series."""
    if not u * _SERIES_FROM > 1:
        return _stirling_series(u)
    x = top = 1 / u
    product, harmonic, squares = 1.0, 0.0, 0.0
    while top < _SERIES_FROM:
        top += 1
        inverse = 1 / top
        product = product * top
        harmonic = harmonic + inverse
        squares = squares + inverse * inverse
    w, log_ratio = 1 / top, math.log(top * u)
    value, first, second = _stirling_series(w)
    steps = round(top - x)
    value += (x + 0.5) * log_ratio - steps - math.log(product * w**steps)
    by_x = log_ratio + (w - u) / 2 - harmonic - w * w * first
    by_xx = (w - u) * (1 - (w + u) / 2) + squares + w**3 * (w * second + 2 * first)
    return value, -x * x * by_x, x * x * (x * x * by_xx + 2 * x * by_x)


@kernel()
def _stirling_series(u: float) -> tuple[float, float, float]:
    s = u * u
    value = 1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s * (1 / 1188 - s * (691 / 360360 - s / 156)))))
    first = 1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s * (1 / 132 - s * (691 / 32760 - s / 12)))))
    second = 1 / 60 - s * (1 / 63 - s * (1 / 40 - s * (2 / 33 - s * (691 / 3276 - s))))
    return u * value, first, -u * second
