"""The links in PyTensor. Log-probabilities stay accurate in the far tails, with no clipping."""

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayes_models.algebra import Array, Tensor, constant

# The latent error's standard deviation, which sets the scale of the default priors.
# The Cauchy has none, and takes that of the normal with the same quartiles.
SPREAD = {
    "cauchit": 1.4826,
    "logit": np.pi / np.sqrt(3),
    "probit": 1.0,
    "cloglog": np.pi / np.sqrt(6),
    "loglog": np.pi / np.sqrt(6),
}

_MIRROR = {"cloglog": "loglog", "loglog": "cloglog"}  # the link of −error, where that is another
_TAIL = -35.0  # below this a series takes over, whose error there is under 1e-12
_PI = constant(np.pi)
_ROOT_HALF = constant(np.sqrt(0.5))
_LOG_ROOT_2PI = constant(np.log(2 * np.pi) / 2)


def variance(link: str) -> float:
    """Of the latent error."""
    return np.inf if link == "cauchit" else SPREAD[link] ** 2


def quantile(link: str, p: Array) -> Array:
    """F⁻¹ in NumPy, for starting points and the centres of priors."""
    if link == "cauchit":
        return np.tan(np.pi * (p - 0.5))
    if link in ("logit", "probit"):
        return special.logit(p) if link == "logit" else special.ndtri(p)
    return np.log(-np.log1p(-p)) if link == "cloglog" else -np.log(-np.log(p))


def cdf(link: str, x: Tensor) -> Tensor:
    if link == "cauchit":
        return pt.switch(x < -1, pt.arctan(-1 / pt.minimum(x, -1)), _PI / 2 + pt.arctan(x)) / _PI
    if link in ("logit", "probit"):
        return pt.sigmoid(x) if link == "logit" else 0.5 * pt.erfc(x * -_ROOT_HALF)
    return -pt.expm1(-_capped_exp(x)) if link == "cloglog" else pt.exp(-_capped_exp(-x))


def sf(link: str, x: Tensor) -> Tensor:
    """1 − F, without cancellation."""
    return cdf(_MIRROR.get(link, link), -x)


def pdf(link: str, x: Tensor) -> Tensor:
    return pt.exp(log_pdf(link, x))


def log_pdf(link: str, x: Tensor) -> Tensor:
    if link == "cauchit":
        return -pt.log(_PI * (1 + x * x))
    if link in ("logit", "probit"):
        return -pt.softplus(x) - pt.softplus(-x) if link == "logit" else -0.5 * x * x - _LOG_ROOT_2PI
    return x - pt.exp(x) if link == "cloglog" else -x - pt.exp(-x)


def log_pdf_slope(link: str, x: Tensor) -> Tensor:
    """f′/f."""
    if link == "cauchit":
        return -2 * x / (1 + x * x)
    if link in ("logit", "probit"):
        return -pt.tanh(0.5 * x) if link == "logit" else -x
    return -pt.expm1(x) if link == "cloglog" else pt.expm1(-x)


def log_cdf(link: str, x: Tensor) -> Tensor:
    if link == "logit":
        return -pt.softplus(-x)
    if link == "loglog":
        return -pt.exp(-x)
    if link == "cauchit":
        return pt.log(cdf(link, x))
    far = pt.minimum(x, _TAIL)
    series = _normal_tail(far) if link == "probit" else far
    return pt.switch(x > _TAIL, pt.log(cdf(link, pt.maximum(x, _TAIL))), series)


def log_sf(link: str, x: Tensor) -> Tensor:
    return pt.neg(pt.softplus(x)) if link == "logit" else log_cdf(_MIRROR.get(link, link), -x)


def log_between(link: str, high: Tensor, width: Tensor, log_gap: Tensor | None = None) -> Tensor:
    """log(F(high) − F(high − width)). ``log_gap`` is `log_gap_of` the width, where the caller has it cheaper."""
    if link == "cauchit":  # the difference of two arctangents is one
        return log_cdf(link, (high * (width - high) - 1) / width)
    if link == "probit":
        # By symmetry, move the cell to the lower tail, where the difference does not cancel.
        upper = pt.minimum(high, width - high)
        near, far = pt.maximum(upper, _TAIL), pt.minimum(upper, _TAIL)
        direct = pt.log(0.5 * (pt.erfc(near * -_ROOT_HALF) - pt.erfc((width - near) * _ROOT_HALF)))
        series = _normal_tail(far) + log_gap_of(_normal_tail(far) - _normal_tail(far - width))
        return pt.switch(upper > _TAIL, direct, series)
    log_gap = log_gap_of(width) if log_gap is None else log_gap
    if link == "logit":
        return log_gap - pt.softplus(-high) - pt.softplus(high - width)
    high = high if link == "cloglog" else width - high
    return log_cdf("cloglog", high + log_gap) - pt.exp(high - width)


def log_gap_of(width: Tensor) -> Tensor:
    """log(1 − exp(−width))."""
    return pt.log(-pt.expm1(-width))


def _capped_exp(x: Tensor) -> Tensor:
    # exp(−exp(x)) is exactly zero in floating point long before the cap, which only keeps gradients finite.
    return pt.exp(pt.minimum(x, 100.0))


def _normal_tail(x: Tensor) -> Tensor:
    t = 1 / (x * x)
    return -0.5 * x * x - pt.log(-x) - _LOG_ROOT_2PI + pt.log1p(t * (-1 + t * (3 + t * (-15 + t * 105))))
