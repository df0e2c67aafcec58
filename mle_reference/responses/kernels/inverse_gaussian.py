"""The log-probability of a row of counts, with its derivatives, at a cost that does not grow with the counts.

A row's probability is that of its total s, given M = Σμ and τ, times a multinomial for the split of the total.
Small totals use the finite sum for K_{s−½}. Larger ones use its uniform expansion, arranged about the saddle point
so that the large terms cancel on paper, as in Loader's (2000) form of the Poisson.
"""

import math

import numpy as np
from numpy.polynomial import Polynomial

from mle_reference.arrays import Array
from mle_reference.compiled import kernel
from mle_reference.responses.kernels.saddle_point import Jet, half_deviance, stirling_rest

LARGE = 40  # from this total on, the first term that the expansion omits is under 1e-15
_ORDERS = 9
_TINY = 1e-100
_LOG_TINY = math.log(_TINY)


def _sum_coefficients() -> Array:
    """S_s(u) = Σ_k table[s, k] u^k, with u = τ/2r."""
    table = np.zeros((LARGE, LARGE))
    table[0, 0] = 1
    for s in range(1, LARGE):
        table[s, :s] = [float(math.comb(s - 1 + k, k) * math.perm(s - 1, k)) for k in range(s)]
    return table


def _debye_coefficients() -> Array:
    """(−1)^k U_k(t) = t^k Σ_j table[k, j] t^2j, by Debye's recurrence."""
    table, term, t = np.zeros((_ORDERS, _ORDERS)), Polynomial([1.0]), Polynomial([0.0, 1.0])
    for k in range(_ORDERS):
        table[k, : k + 1] = (-1) ** k * term.coef[k::2]
        term = t**2 * (1 - t**2) * term.deriv() / 2 + ((1 - 5 * t**2) * term).integ() / 8
    return table


_SUM, _DEBYE = _sum_coefficients(), _debye_coefficients()
_LOG_FACTORIAL = np.array([math.lgamma(s + 1) for s in range(LARGE)])


@kernel()
def _small_total(s: int, mean: float, tau: float) -> Jet:
    r2 = 1 + 2 * tau * mean
    r = math.sqrt(r2)
    p = mean / r2  # ∂ log r / ∂τ
    q = tau * p  # ∂ log r / ∂a
    zero = 2 * mean / (1 + r)  # −log P(0)
    u = tau / (2 * r)
    # Horner's rule for S and its two derivatives.
    series, first, second = _SUM[s, max(s - 1, 0)], 0.0, 0.0
    for k in range(s - 2, -1, -1):
        second = second * u + 2 * first
        first = first * u + series
        series = series * u + _SUM[s, k]
    value = -zero if s == 0 else s * math.log(mean / r) - _LOG_FACTORIAL[s] - zero
    if s > 1:
        if series < 1e300:
            value += math.log(series)
            first, second = first / series, second / series - (first / series) ** 2
        else:
            # u is over 1e6 here, so the three highest powers are all that a double holds.
            lower = (_SUM[s, s - 2] + _SUM[s, max(s - 3, 0)] / u) / (_SUM[s, s - 1] * u)
            value += math.log(_SUM[s, s - 1]) + (s - 1) * math.log(u) + math.log1p(lower)
            first, second = (s - 1 - lower) / u, (1 - s + 2 * lower) / (u * u)
    u_a, u_t = -u * q, (1 - q) / (2 * r)
    return (
        value,
        s * (1 - q) - mean / r + first * u_a,
        zero * zero / (2 * r) - s * p + first * u_t,
        -s * q / r2 - mean / r * (1 - q) + first * u * q * (q - 1 / r2) + second * u_a * u_a,
        (mean / r - s / r2) * p - first * (u_t * q + u * p / r2) + second * u_a * u_t,
        2 * s * p * p
        - zero * zero * (zero / r + p) / (2 * r)
        - first * p * (0.5 / (r * r2) + u_t)
        + second * u_t * u_t,
    )


@kernel()
def _debye(order: float, e: float) -> tuple[float, float, float]:
    """The logarithm of Σ (−1)^k U_k(νe) / ν^k, and its two derivatives in e."""
    t2 = (order * e) ** 2
    series = 1 + e * (_DEBYE[1, 0] + _DEBYE[1, 1] * t2)
    first = _DEBYE[1, 0] + 3 * _DEBYE[1, 1] * t2
    second = 6 * _DEBYE[1, 1] * order * order * e
    power = 1.0  # e^(k − 2)
    for k in range(2, _ORDERS):
        plain = once = twice = 0.0
        for j in range(k, -1, -1):
            coefficient, degree = _DEBYE[k, j], k + 2 * j
            plain = plain * t2 + coefficient
            once = once * t2 + coefficient * degree
            twice = twice * t2 + coefficient * degree * (degree - 1)
        series += plain * power * e * e
        first += once * power * e
        second += twice * power
        power *= e
        if power < 1e-13:
            break
    return math.log(series), first / series, second / series - (first / series) ** 2


@kernel()
def _large_total(s: float, mean: float, tau: float) -> Jet:
    order = s - 0.5
    r2 = 1 + 2 * tau * mean
    rho2 = (order * tau) ** 2 + r2
    rho = math.sqrt(rho2)
    v = (order * tau + rho) / r2  # the saddle point of the mixing integral
    d = 2 * (order - mean) / (r2 + 1 / v)  # (v − 1)/τ, which stays finite at τ = 0
    gap = d * (v + 1) / (2 * v)  # ν − vM
    # The saddle-point terms come first in each line; −½ log ρ and the series in e = τ/ρ correct them.
    l_a, l_t = tau * mean / rho2, (order * order * tau + mean) / rho2
    l_aa = l_a * (1 - 2 * l_a)
    l_at = mean / rho2 - 2 * l_a * l_t
    l_tt = order * order / rho2 - 2 * l_t * l_t
    e = tau / rho
    e_a, e_t = -e * l_a, (1 + tau * mean) / (rho * rho2)
    e_aa = e * (l_a * l_a - l_aa)
    e_at = -e_t * l_a - e * l_at
    e_tt = mean / (rho * rho2) - 3 * e_t * l_t
    series, first, second = _debye(order, e)
    constant = order * math.log1p(-0.5 / s) + 0.5 - stirling_rest(s)
    saddle_t = d * d / (2 * v)
    saddle_tt = 2 * saddle_t / rho * (tau * saddle_t / 2 - (order * order * tau + 2 * mean) / (1 + rho))
    return (
        -half_deviance(order, v * mean, gap) - tau * saddle_t + 0.5 * math.log(mean / (s * rho)) + constant + series,
        gap + 0.5 - l_a / 2 + first * e_a,
        saddle_t - l_t / 2 + first * e_t,
        -mean * (v * v + 1) / (2 * rho) - l_aa / 2 + first * e_aa + second * e_a * e_a,
        -v * mean * gap / rho - l_at / 2 + first * e_at + second * e_a * e_t,
        saddle_tt - l_tt / 2 + first * e_tt + second * e_t * e_t,
    )


@kernel()
def total(s: float, mean: float, tau: float) -> Jet:
    """log P(total = s) with its derivatives."""
    if s < LARGE:
        return _small_total(int(s), mean, tau)
    return _large_total(s, mean, tau)


@kernel()
def lower_tails(counts: Array, means: Array, taus: Array) -> Array:
    """log P(Y ≤ count), by the probabilities' three-term recurrence (Willmot 1987). Its cost grows with the count."""
    logs = np.empty(len(counts))
    for i in range(len(counts)):
        mean = min(means[i], 1e50)
        r2 = 1 + 2 * taus[i] * mean
        scale = -2 * mean / (1 + math.sqrt(r2))  # the logarithm of what the terms have been divided by
        before, term, whole = 1.0, mean / math.sqrt(r2), 1.0
        near, far = 2 * taus[i] * mean / r2, mean * mean / r2
        for y in range(2, int(counts[i]) + 2):
            whole += term
            if whole > 1e100:
                before = before / whole
                term = term / whole
                scale = scale + math.log(whole)
                whole = 1.0
            before, term = term, (near * (y - 1.5) * (y - 1) * term + far * before) * (1 / (y * (y - 1.0)))
        logs[i] = min(scale + math.log(whole), 0.0)
    return logs


@kernel()
def split_constants(counts: Array) -> Array:
    """The part of each row's multinomial that depends on the counts alone."""
    constants = np.zeros(len(counts))
    for i in range(len(counts)):
        s = 0.0
        for j in range(counts.shape[1]):
            s += counts[i, j]
            constants[i] -= stirling_rest(counts[i, j])
        constants[i] += stirling_rest(s)
    return constants


@kernel()
def row_terms(counts: Array, means: Array, log_means: Array, taus: Array, by_row: Array, by_count: Array) -> None:
    """Fill in each row's log-probability, less `split_constants`, and its derivatives in η_j = log μ_j and τ.

    ``by_row`` is (6, rows): the value; ∂τ; ∂ττ; c and k, where ∂η_j∂τ = c π_j and ∂η_j∂η_l = k π_j π_l for j ≠ l;
    and E[vM | y]. ``by_count`` is (3, responses, rows): the shares π_j = μ_j/M; ∂η_j; ∂η_j∂η_j.
    A missing count has a count and a mean of 0. ``log_means`` are read only where a mean has all but underflowed.
    """
    for i in range(len(counts)):
        s = mean = 0.0
        for j in range(counts.shape[1]):
            s += counts[i, j]
            mean += means[i, j]
        vanishing, log_mean = s > 0 and mean < _TINY, -math.inf
        if vanishing:
            for j in range(counts.shape[1]):
                log_mean = np.logaddexp(log_mean, log_means[i, j])
        value, d_a, d_t, d_aa, d_at, d_tt = total(s, _TINY if vanishing else mean, taus[i])
        if vanishing:
            value += s * (log_mean - _LOG_TINY)  # the probability is proportional to M^s down here
        for j in range(counts.shape[1]):
            share = means[i, j] / mean if mean > 0 else 0.0
            if vanishing:
                share = math.exp(log_means[i, j] - log_mean)
            gap = counts[i, j] - s * share
            if counts[i, j] > 0 and share < _TINY:
                log_share = log_means[i, j] - (log_mean if vanishing else math.log(mean))
                value -= counts[i, j] * (math.log(counts[i, j] / s) - log_share) - gap
            elif gap != 0:
                value -= half_deviance(counts[i, j], s * share, gap)
            by_count[0, j, i] = share
            by_count[1, j, i] = gap + share * d_a
            by_count[2, j, i] = share * (share * d_aa - (s - d_a) * (1 - share))
        by_row[0, i], by_row[1, i], by_row[2, i] = value, d_t, d_tt
        by_row[3, i] = d_at
        by_row[4, i] = d_aa + (s - d_a)
        by_row[5, i] = s - d_a


@kernel()
def at_nodes(counts: Array, table: Array, start: int, shift: Array, firsts: Array, seconds: Array) -> None:
    """See `CountCells`."""
    for i in range(len(shift)):
        y, eta = counts[start + i], table[0, start + i]
        tau, slope, curvature = table[1, start + i], table[2, start + i], table[3, start + i]
        for q in range(shift.shape[1]):
            below = min(eta + shift[i, q] - _LOG_TINY, 0.0)  # the probability is proportional to μ^y down there
            value, d_a, d_t, d_aa, d_at, d_tt = total(y, math.exp(eta + shift[i, q] - below), tau)
            value += y * below
            if not math.isfinite(value + d_tt):
                value, d_a, d_t, d_aa, d_at, d_tt = -math.inf, 0.0, 0.0, 0.0, 0.0, 0.0
            firsts[i, 0, q], firsts[i, 1, q] = value, d_a
            firsts[i, 2, q] = d_t * slope
            if seconds.shape[1]:
                seconds[i, 0, q], seconds[i, 1, q] = d_aa, d_at * slope
                seconds[i, 2, q] = d_tt * slope * slope + d_t * curvature


@kernel()
def along(counts: Array, table: Array, shift: Array, logs: Array, out: Array) -> None:
    """The third derivatives come from Bessel's equation, which gives ℓ_aa from E = E[vμ | y] = y − ℓ_a:

    ℓ_aa = μ²/r² + E(q(1 + 2y) − 1) − E², with r² = 1 + 2τμ and q = τμ/r².
    """
    for i, y in enumerate(counts):
        mean = math.exp(table[0, i] + shift[i])
        tau = table[1, i]
        slope = table[2, i]
        logs[i], d_a, d_t, d_aa, d_at, _ = total(y, mean, tau)
        r2, rate = 1 + 2 * tau * mean, y - d_a
        p = mean / r2
        q = tau * p
        through_rate = 1 + 2 * rate - q * (1 + 2 * y)
        d_aaa = d_aa * through_rate + 2 * mean * p * (1 - q) + rate * (1 + 2 * y) * q / r2
        d_aat = d_at * through_rate - 2 * mean * p * p + rate * (1 + 2 * y) * p / r2
        out[0, 0, i], out[1, 0, i], out[2, 0, i] = d_a, d_aa, d_aaa
        out[0, 1, i], out[1, 1, i], out[2, 1, i] = d_t * slope, d_at * slope, d_aat * slope
