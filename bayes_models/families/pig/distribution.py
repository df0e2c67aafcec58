"""The Poisson-inverse-Gaussian distribution for PyMC, in plain PyTensor.

With s = Σy, M = Σμ and r = √(1 + 2τM), the probability of a row holds the Bessel function K_{s−½}(r/τ). That is a
polynomial in τ/2r for a small total. For a large one it is Debye's expansion (Olver 1974, chapter 10), written
about the v that maximises the mixing integrand, where no large terms are left to cancel.
"""

from collections import defaultdict
from fractions import Fraction
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import rv_size_is_none

from bayes_models.graphs.algebra import Array, Tensor, constant

_ORDERS = 7  # of Debye's series; the first that is left out adds under 1e-11
SMALL = 3 * (_ORDERS - 1) + 1  # the largest total that takes the polynomial, whose degree then matches the series'


def _bessel_polynomials() -> Array:
    """Row s holds the coefficients of the Bessel polynomial of degree s − 1, by its three-term recurrence."""
    table = np.zeros((SMALL + 1, SMALL))
    table[:2, 0] = 1
    for s in range(2, SMALL + 1):
        table[s] = table[s - 2] + 2 * (2 * s - 3) * np.roll(table[s - 1], 1)
    return table


def _debye_polynomials() -> Array:
    """Row k holds the coefficients of (−1)^k U_k(t), worked out in fractions."""
    table, terms = np.zeros((_ORDERS, SMALL)), {0: Fraction(1)}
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


def _factorial_rest(y: Tensor) -> Tensor:
    """log y! − y log y + y. Taken as written it would lose a digit for each of y's."""
    n = pt.maximum(y, 1)
    stirling = pt.log(constant(2 * np.pi) * n) / 2 + 1 / (12 * n) - 1 / (360 * n**3)
    return pt.switch(y < 200, pt.gammaln(y + 1) - y * pt.log(n) + y, stirling)


def logp_small(counts: Tensor, means: Tensor, log_means: Tensor, tau: Tensor, most: int = SMALL) -> Tensor:
    """For totals of at most ``most``. The last axis runs over the counts; a missing one has count and mean 0."""
    s, mean = counts.sum(axis=-1), means.sum(axis=-1)
    r = pt.sqrt(1 + 2 * tau * mean)
    value = -2 * mean / (1 + r)
    if most > 0:
        value += (counts * log_means).sum(axis=-1) - s * pt.log(r) - pt.gammaln(counts + 1).sum(axis=-1)
    if most > 1:
        value += _log_polynomial(constant(_BESSEL)[s.astype("int64")], tau / (2 * r), most)
    return value


def logp_large(counts: Tensor, means: Tensor, log_means: Tensor, tau: Tensor) -> Tensor:
    """For totals above `SMALL`."""
    s, mean = counts.sum(axis=-1), means.sum(axis=-1)
    nu, r2 = s - 0.5, 1 + 2 * tau * mean
    root = pt.sqrt(r2 + (nu * tau) ** 2)
    v = (nu * tau + root) / r2
    # log of v^ν e^(−vM) exp(−(v − 1)²/2τv) at its peak, with v − 1 = 2τv(ν − M)/(1 + r²v).
    t = pt.log(v * mean / nu)
    peak = nu * (t - pt.expm1(t)) - 2 * tau * v * ((nu - mean) / (1 + r2 * v)) ** 2
    around = pt.log(mean / root) / 2 + _log_polynomial(_debye_series(nu), nu * tau / root, SMALL)
    fixed = nu * pt.log1p(-0.5 / s) + (1 - pt.log(s)) / 2 - _factorial_rest(counts).sum(axis=-1)
    if counts.type.shape[-1] == 1:
        return peak + around + fixed
    # The split of the total, as each count's distance from its share of it.
    scale, positive = (s / mean)[..., None], counts > 0
    gap = positive * (log_means + pt.log(scale) - pt.log(pt.maximum(counts, 1)))
    split = counts * (gap - pt.expm1(gap)) - ~positive * scale * means
    return peak + around + fixed + split.sum(axis=-1)


def logp_poisson(y: Tensor, log_mean: Tensor) -> Tensor:
    """One count at τ = 0."""
    return y * (log_mean - pt.log(pt.maximum(y, 1))) + (y - pt.exp(log_mean)) - _factorial_rest(y)


def log_zero(mean: Tensor, tau: Tensor) -> Tensor:
    """log P(Y = 0)."""
    return -2 * mean / (1 + pt.sqrt(1 + 2 * tau * mean))


def slope_and_curvature(y: Tensor, mean: Tensor, tau: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """For one count: the derivative of log P in log μ, and minus the second. ``most`` chooses the form, as for log P.

    log μ moves log r at the rate q = τμ/r². The curvature's large terms all have one sign, so nothing cancels.
    """
    r2 = 1 + 2 * tau * mean
    q, r = tau * mean / r2, pt.sqrt(r2)
    if most <= SMALL:
        table = constant(_BESSEL)[y.astype("int64")]
        first, second = _log_polynomial_slopes(table, tau / (2 * r), most) if most > 1 else (0.0, 0.0)
        return y - q * (y + first) - mean / r, q * (y + first) / r2 - q * q * second + mean * (1 - q) / r
    nu = y - 0.5
    root = pt.sqrt(r2 + (nu * tau) ** 2)
    first, second = _log_polynomial_slopes(_debye_series(nu), nu * tau / root, SMALL)
    c = r2 / root**2
    falls = q * (nu + c * (0.5 + first)) + mean * root / r2
    return y - falls, falls / r2 + q * mean / root + q * q * c * (2 * (1 - c) * (0.5 + first) - c * second)


def with_zeros(is_zero: Tensor, logp: Tensor, at_zero: Tensor, logit: Tensor, hurdle: bool) -> Tensor:
    """A count's log-probability under a hurdle or an inflation, from its plain one and the plain one of 0."""
    zero, positive = -pt.softplus(-logit), logp - pt.softplus(logit)
    if hurdle:
        return pt.switch(is_zero, zero, positive - pt.log(-pt.expm1(at_zero)))
    return pt.switch(is_zero, zero + pt.softplus(at_zero - logit), positive)


def joint_logp(value: Tensor, mu: Tensor, tau: Tensor) -> Tensor:
    """For any counts, of which those along the last axis share a factor."""
    value, means = pt.broadcast_arrays(pt.cast(value, "float64"), mu)
    whole, possible = (value >= 0) & pt.eq(value, pt.floor(value)), (means > 0) | pt.eq(value, 0)
    counts, log_means = pt.switch(whole, value, 0), pt.log(pt.switch(means > 0, means, 1))
    means = pt.switch(possible, means, 1)
    small = counts.sum(axis=-1) <= SMALL
    # Each branch gets harmless counts in the other's rows, so that both, and their gradients, stay finite.
    here = small[..., None]
    result = pt.switch(
        small,
        logp_small(counts * here, means, log_means, tau),
        logp_large(pt.switch(here, SMALL + 1, counts), pt.switch(here, 1, means), log_means * ~here, tau),
    )
    result = pt.switch((whole & possible).all(axis=-1), result, -np.inf)
    return check_parameters(result, mu >= 0, tau >= 0, msg="mu >= 0, tau >= 0")


def single_logp(value: Tensor, mu: Tensor, tau: Tensor) -> Tensor:
    """For any counts, each with its own factor."""
    return joint_logp(value[..., None], mu[..., None], tau)


def draw_factor(like: Tensor, tau: Tensor, size: Tensor) -> Tensor:
    """Inverse Gaussian draws. (v − 1)²/τv is χ² on 1 df, and of its roots w and 1/w the first has odds 1 to w."""
    shape = pt.broadcast_shape(like, tau) if rv_size_is_none(size) else size
    w = pt.exp(2 * pt.arcsinh(pm.Normal.dist(0, 1, size=shape) * pt.sqrt(tau) / 2))
    return pt.switch(pm.Uniform.dist(0, 1, size=shape) < 1 / (1 + w), w, 1 / w)


def _single_draws(mu: Tensor, tau: Tensor, size: Tensor) -> Tensor:
    return pm.Poisson.dist(mu * draw_factor(mu, tau, size))


def _joint_draws(mu: Tensor, tau: Tensor, size: Tensor) -> Tensor:
    return pm.Poisson.dist(mu * draw_factor(mu[..., 0], tau, size)[..., None])


def _support_point(rv: Tensor, size: Tensor, mu: Tensor, tau: Tensor) -> Tensor:
    return pt.broadcast_to(pt.floor(mu), rv.shape).astype(rv.dtype)


def _arguments(mu: Any, tau: Any, joint: bool) -> tuple[list[Tensor], dict[str, Any]]:
    parameters = [pt.as_tensor(value, dtype="float64").astype("float64") for value in (mu, tau)]
    if joint and not parameters[0].ndim:
        raise ValueError("With ``joint=True``, mu needs a last axis with a mean for each count.")
    return parameters, {
        "dist": _joint_draws if joint else _single_draws,
        "logp": joint_logp if joint else single_logp,
        "support_point": _support_point,
        "signature": "(k),()->(k)" if joint else "(),()->()",
        "dtype": "int64",
        "class_name": "PoissonInverseGaussian",
    }


class PoissonInverseGaussian:
    """Counts with mean ``mu`` and variance ``mu + tau * mu**2``, for your own PyMC models. ``tau = 0`` is the Poisson.

    Parameters
    ----------
    name : str
        The variable's name in the model in context.
    mu : array or tensor
        The means.
    tau : float or tensor
        The variance of the inverse Gaussian factor.
    joint : bool
        By default each element is independent of the others, as in `pm.Poisson`. With True the counts along the last
        axis of ``mu`` share one factor, so that their covariances are ``tau * mu_j * mu_l``.
    **keywords
        PyMC's, such as ``observed``, ``shape`` and ``dims``.

    Examples
    --------
    >>> import bayes_models as bm, pymc as pm
    >>> with pm.Model():
    ...     bm.PoissonInverseGaussian("y", pm.Exponential("mean", 1), 0.5, observed=[0, 3, 1])
    y
    """

    def __new__(cls, name: str, mu: Any, tau: Any, *, joint: bool = False, **keywords: Any) -> Tensor:
        parameters, methods = _arguments(mu, tau, joint)
        return pm.CustomDist(name, *parameters, **methods, **keywords)

    @staticmethod
    def dist(mu: Any, tau: Any, *, joint: bool = False, **keywords: Any) -> Tensor:
        """The distribution outside a model, for `pm.logp`, `pm.draw` or `pm.Mixture`.

        Parameters
        ----------
        mu, tau, joint, **keywords
            As for the class.

        Returns
        -------
        TensorVariable
        """
        parameters, methods = _arguments(mu, tau, joint)
        return pm.CustomDist.dist(*parameters, **methods, **keywords)
