"""The Poisson-inverse-Gaussian count, alone or with others that share its factor.

With s = Σy, M = Σμ and r = √(1 + 2τM), the probability of a row holds the Bessel function K_{s−½}(r/τ). That is a
polynomial in τ/2r for a small total. For a large one it is Debye's expansion (Olver 1974, chapter 10), written
about the v that maximises the mixing integrand, where no large terms are left to cancel.
"""

from collections import defaultdict
from collections.abc import Mapping
from fractions import Fraction

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters

from bayes_models.algebra import Array, Tensor, constant
from bayes_models.responses.base import Given
from bayes_models.responses.count import MixedPoisson, factorial_rest

_ORDERS = 7  # of Debye's series; the first that is left out adds under 1e-11
_SMALL = 3 * (_ORDERS - 1) + 1  # the largest total that takes the polynomial, whose degree then matches the series'
_FEW = 200  # rows that are not worth splitting by the size of their counts


class InverseGaussian(MixedPoisson):
    name, cost = "PoissonInverseGaussian", 6

    def kinds(self, y: Array, data: Mapping[str, Array]) -> Array:
        """Counts that need a like number of terms."""
        return np.searchsorted([0, 3, 8, _SMALL] if len(y) > _FEW else [_SMALL], y)

    def logp(self, y: Tensor, eta: Tensor, given: Given) -> Tensor:
        if not isinstance(y, np.ndarray):
            return single_logp(y, pt.exp(eta), given["tau"])
        return logp_of(y[..., None], pt.exp(eta)[..., None], eta[..., None], given["tau"])

    def slope_and_curvature(self, y: Array, eta: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        """log μ moves log r at the rate q = τμ/r². The curvature's large terms all have one sign, so none cancel."""
        most = int(y.max())
        counts, mean, tau = constant(y), pt.exp(eta), given["tau"]
        r2 = 1 + 2 * tau * mean
        q, r = tau * mean / r2, pt.sqrt(r2)
        if most <= _SMALL:
            table = constant(_BESSEL)[counts.astype("int64")]
            first, second = _log_polynomial_slopes(table, tau / (2 * r), most) if most > 1 else (0.0, 0.0)
            pulled = q * (counts + first)
            return counts - pulled - mean / r, pulled / r2 - q * q * second + mean * (1 - q) / r
        nu = counts - 0.5
        root = pt.sqrt(r2 + (nu * tau) ** 2)
        first, second = _log_polynomial_slopes(_debye_series(nu), nu * tau / root, _SMALL)
        c = r2 / root**2
        falls = q * (nu + c * (0.5 + first)) + mean * root / r2
        return counts - falls, falls / r2 + q * mean / root + q * q * c * (2 * (1 - c) * (0.5 + first) - c * second)

    def draw_factor(self, tau: Tensor, size: Tensor) -> Tensor:
        """(v − 1)²/τv is χ² on 1 df, and of its roots w and 1/w the first has odds 1 to w."""
        w = pt.exp(2 * pt.arcsinh(pm.Normal.dist(0, 1, size=size) * pt.sqrt(tau) / 2))
        return pt.switch(pm.Uniform.dist(0, 1, size=size) < 1 / (1 + w), w, 1 / w)

    def factor(self, name: str, tau: Tensor, dims: str) -> Tensor:
        return pm.Wald(name, 1.0, 1 / tau, dims=dims)

    def beyond_normal(self, w: Tensor, tau: Tensor) -> Tensor:
        return -w / 2 - _beyond_square(w) / tau

    def beyond_normal_slopes(self, w: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
        return -0.5 - (pt.sinh(w) - w) / tau, 2 * pt.sinh(w / 2) ** 2 / tau

    def joint_logp(self, y: Tensor, means: Tensor, log_means: Tensor, tau: Tensor) -> Tensor:
        return logp_of(y, means, log_means, tau) if isinstance(y, np.ndarray) else joint_logp(y, means, tau)

    def first_event(self, hazard: Tensor, tau: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        """v is then a size-biased inverse Gaussian: one with the mean 1/r, plus τχ²/r²."""
        r = 1 + tau * hazard
        factor = self.draw_factor(tau / r, size) / r + tau * (pm.Normal.dist(0, 1, size=size) / r) ** 2
        return hazard + tau * hazard**2 / 2, factor


def _beyond_square(w: Tensor) -> Tensor:
    """cosh w − 1 − w²/2, by its series where that would cancel."""
    t = w * w
    series = t * t * (constant(1 / 24) + t * (constant(1 / 720) + t * constant(1 / 40_320)))
    return pt.switch(t < 0.01, series, pt.cosh(w) - 1 - t / 2)


def _bessel_polynomials() -> Array:
    """Row s holds the coefficients of the Bessel polynomial of degree s − 1, by its three-term recurrence."""
    table = np.zeros((_SMALL + 1, _SMALL))
    table[:2, 0] = 1
    for s in range(2, _SMALL + 1):
        table[s] = table[s - 2] + 2 * (2 * s - 3) * np.roll(table[s - 1], 1)
    return table


def _debye_polynomials() -> Array:
    """Row k holds the coefficients of (−1)^k U_k(t), worked out in fractions."""
    table, terms = np.zeros((_ORDERS, _SMALL)), {0: Fraction(1)}
    for k in range(_ORDERS):
        following: dict[int, Fraction] = defaultdict(Fraction)
        for n, c in terms.items():
            table[k, n] = (-1) ** k * float(c)
            following[n + 1] += c * (Fraction(n, 2) + Fraction(1, 8 * (n + 1)))
            following[n + 3] -= c * (Fraction(n, 2) + Fraction(5, 8 * (n + 3)))
        terms = following
    return table


_BESSEL, _DEBYE = _bessel_polynomials(), _debye_polynomials()


def _monomials(coefficients: Tensor, x: Tensor, terms: int) -> Tensor:
    """All but the constant. Horner's rule, unrolled, is slow to compile. The nudge keeps gradients finite at τ = 0."""
    return coefficients[..., 1:terms] * pt.exp(pt.log(x + constant(1e-150))[..., None] * constant(np.arange(1, terms)))


def _log_polynomial(coefficients: Tensor, x: Tensor, terms: int) -> Tensor:
    return pt.log(coefficients[..., 0] + _monomials(coefficients, x, terms).sum(axis=-1))


def _log_polynomial_slopes(coefficients: Tensor, x: Tensor, terms: int) -> tuple[Tensor, Tensor]:
    """The first two derivatives of `_log_polynomial` in log x."""
    monomials, degrees = _monomials(coefficients, x, terms), constant(np.arange(1, terms))
    whole = coefficients[..., 0] + monomials.sum(axis=-1)
    first = (monomials * degrees).sum(axis=-1) / whole
    return first, (monomials * degrees**2).sum(axis=-1) / whole - first**2


def _debye_series(nu: Tensor) -> Tensor:
    return (nu[..., None] ** constant(-np.arange(_ORDERS))) @ constant(_DEBYE)


def _logp_small(counts: Tensor, means: Tensor, log_means: Tensor, tau: Tensor, most: int = _SMALL) -> Tensor:
    """For totals of at most ``most``. The last axis runs over the counts; a missing one has count and mean 0."""
    s, mean = counts.sum(axis=-1), means.sum(axis=-1)
    r = pt.sqrt(1 + 2 * tau * mean)
    value = -2 * mean / (1 + r)
    if most > 0:
        value += (counts * log_means).sum(axis=-1) - s * pt.log(r) - pt.gammaln(counts + 1).sum(axis=-1)
    if most > 1:
        value += _log_polynomial(constant(_BESSEL)[s.astype("int64")], tau / (2 * r), most)
    return value


def _logp_large(counts: Tensor, means: Tensor, log_means: Tensor, tau: Tensor) -> Tensor:
    """For totals above `_SMALL`."""
    s, mean = counts.sum(axis=-1), means.sum(axis=-1)
    nu, r2 = s - 0.5, 1 + 2 * tau * mean
    root = pt.sqrt(r2 + (nu * tau) ** 2)
    v = (nu * tau + root) / r2
    # log of v^ν e^(−vM) exp(−(v − 1)²/2τv) at its mode, with v − 1 = 2τv(ν − M)/(1 + r²v).
    t = pt.log(v * mean / nu)
    at_mode = nu * (t - pt.expm1(t)) - 2 * tau * v * ((nu - mean) / (1 + r2 * v)) ** 2
    around = pt.log(mean / root) / 2 + _log_polynomial(_debye_series(nu), nu * tau / root, _SMALL)
    fixed = nu * pt.log1p(-0.5 / s) + (1 - pt.log(s)) / 2 - factorial_rest(counts).sum(axis=-1)
    if counts.type.shape[-1] == 1:
        return at_mode + around + fixed
    # The split of the total, as each count's distance from its share of it.
    scale, positive = (s / mean)[..., None], counts > 0
    gap = positive * (log_means + pt.log(scale) - pt.log(pt.maximum(counts, 1)))
    split = counts * (gap - pt.expm1(gap)) - ~positive * scale * means
    return at_mode + around + fixed + split.sum(axis=-1)


def logp_of(counts: Array, means: Tensor, log_means: Tensor, tau: Tensor) -> Tensor:
    """For rows whose totals are of one of `InverseGaussian.kinds`."""
    if (most := int(counts.sum(axis=-1).max())) <= _SMALL:
        return _logp_small(constant(counts), means, log_means, tau, most)
    return _logp_large(constant(counts), means, log_means, tau)


def joint_logp(value: Tensor, mu: Tensor, tau: Tensor) -> Tensor:
    """For any counts, of which those along the last axis share a factor."""
    value, means = pt.broadcast_arrays(pt.cast(value, "float64"), mu)
    whole = (value >= 0) & pt.eq(value, pt.floor(value))
    possible = (means > 0) | pt.eq(value, 0)
    counts, log_means = pt.switch(whole, value, 0), pt.log(pt.switch(means > 0, means, 1))
    means = pt.switch(possible, means, 1)
    small = counts.sum(axis=-1) <= _SMALL
    # Each branch gets harmless counts in the other's rows, so that both, and their gradients, stay finite.
    here = small[..., None]
    result = pt.switch(
        small,
        _logp_small(counts * here, means, log_means, tau),
        _logp_large(pt.switch(here, _SMALL + 1, counts), pt.switch(here, 1, means), log_means * ~here, tau),
    )
    result = pt.switch((whole & possible).all(axis=-1), result, -np.inf)
    return check_parameters(result, mu >= 0, tau >= 0, msg="mu >= 0, tau >= 0")


def single_logp(value: Tensor, mu: Tensor, tau: Tensor) -> Tensor:
    """For any counts, each with its own factor."""
    return joint_logp(value[..., None], mu[..., None], tau)
