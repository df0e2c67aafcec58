"""The negative binomial: a Poisson count with a gamma factor, and so with the variance μ + τμ².

    P(y) = Γ(y + 1/τ) / (Γ(1/τ) y!) · (τμ)^y / (1 + τμ)^(y + 1/τ)

Stirling's formula is taken out of each Γ, so that nothing cancels as τ goes to 0, which is the Poisson.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_models.algebra import Array, Tensor, as_float, constant
from bayes_models.responses.base import Given
from bayes_models.responses.count import MixedPoisson, factorial_rest

_NUDGE = constant(1e-30)  # keeps 1/τ finite


class NegativeBinomial(MixedPoisson):
    name, cost = "NegativeBinomial", 2

    def logp(self, y: Tensor, eta: Tensor, given: Given) -> Tensor:
        y, tau = as_float(y), given["tau"]
        gammas = _stirling_error(tau / (1 + tau * y)) - _stirling_error(tau) - pt.log1p(tau * y) / 2 - factorial_rest(y)
        powers = (1 + tau * y) * (_log1p_over(tau, y) - _log1p_over(tau, pt.exp(eta)))
        return y * (eta - pt.log(pt.maximum(y, 1))) + powers + gammas

    def log_zero(self, eta: Tensor, given: Given) -> Tensor:
        return -_log1p_over(given["tau"], pt.exp(eta))

    def slope_and_curvature(self, y: Array, eta: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        mean, tau = pt.exp(eta), given["tau"]
        return (as_float(y) - mean) / (1 + tau * mean), mean * (1 + tau * y) / (1 + tau * mean) ** 2

    def draw_factor(self, tau: Tensor, size: Tensor) -> Tensor:
        return pm.Gamma.dist(1 / (tau + _NUDGE), 1, size=size) * (tau + _NUDGE)

    def factor(self, name: str, tau: Tensor, dims: str) -> Tensor:
        return pm.Gamma(name, 1 / tau, 1 / tau, dims=dims)

    def beyond_normal(self, w: Tensor, tau: Tensor) -> Tensor:
        series = w**3 * (1 + w / 4 * (1 + w / 5 * (1 + w / 6 * (1 + w / 7)))) / 6
        return -pt.switch(pt.abs(w) < 0.03, series, pt.expm1(w) - w - w * w / 2) / tau - _stirling_error(tau)

    def beyond_normal_slopes(self, w: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
        return (w - pt.expm1(w)) / tau, pt.expm1(w) / tau

    def first_event(self, hazard: Tensor, tau: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        shape = 1 / (tau + _NUDGE)
        mean = shape * pt.expm1(hazard / shape)
        return mean, pm.Gamma.dist(shape + 1, 1, size=size) / (shape + mean)


def _log1p_over(tau: Tensor, x: Tensor) -> Tensor:
    """log(1 + τx) / τ, by its series where the gradient would cancel."""
    small = pt.minimum(tau * x, 1e-5)
    return pt.switch(tau * x < 1e-5, x * (1 - small / 2 + small**2 / 3), pt.log1p(tau * x) / (tau + _NUDGE))


def _stirling_error(t: Tensor) -> Tensor:
    """log Γ(1/t) less Stirling's formula for it."""
    r = 1 / pt.maximum(t, 0.02)
    direct = pt.gammaln(r) - (r - 0.5) * pt.log(r) + r - constant(np.log(2 * np.pi) / 2)
    return pt.switch(t < 0.02, t / 12 - t**3 / 360 + t**5 / 1260, direct)
