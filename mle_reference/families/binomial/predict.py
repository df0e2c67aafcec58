"""Predictions for new rows, and the fitted rows' residuals."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from mle_reference.arrays import Array, quiet
from mle_reference.contract.quantity import Latent, Outcome, Quantity, Scale
from mle_reference.contract.rowwise import Linear
from mle_reference.formulas.design import Design
from mle_reference.numerics.links import Link, normal_grid
from mle_reference.regression.predict import Shift

KINDS: dict[str, Scale] = {"probability": "logit", "link": "identity", "successes": "log"}


def prediction(design: Design, link: Link, rows: pd.DataFrame, shift: Shift, kind: str, trials: Array) -> Quantity:
    """See `BinomialFit.predict`."""
    x, offset = (design.matrix, design.offset) if rows is shift.terms.data else design.new(rows)
    location = Linear.of(x, lambda params: params[: x.shape[1]], offset)

    def linear(params: Array) -> Array:
        return location(params)[:, 0]

    def response(eta: Array, variance: Array, trials: Array) -> Array:
        return (eta if kind == "link" else trials * link.averaged(eta, np.sqrt(variance[:, 0])))[:, 0]

    @quiet
    def variance(params: Array, latent: Latent) -> Array:
        mean, sd = shift.moments(params, latent)
        return moments(link, trials, linear(params) + mean, sd)[1]

    def count_cdf(params: Array, latent: Latent) -> Callable[[Array], Array]:
        mean, sd = shift.moments(params, latent)
        if sd is not None and not latent:  # the clusters' effects are only estimated
            sd = np.hypot(sd, shift.conditional_sd(params))
        return lambda successes: at_most(link, successes, trials, linear(params) + mean, sd)

    predictors = [location, Linear.of(trials[:, None], lambda params: np.ones(1))]
    quantity = replace(shift.quantity(response, predictors, None, KINDS[kind]), name=kind)
    return replace(quantity, outcome=Outcome(variance, count_cdf)) if kind == "successes" else quantity


def moments(link: Link, trials: Array, eta: Array, sd: Array | None) -> tuple[Array, Array]:
    """The mean and the variance of the successes, where a normal effect with each row's ``sd`` is added to η."""
    chance, square = _averaged(lambda p: np.array([p, p * p]), link, eta, sd, 1.0)
    return trials * chance, trials * (chance - square) + trials**2 * (square - chance**2).clip(0)


def at_most(link: Link, successes: Array, trials: Array, eta: Array, sd: Array | None) -> Array:
    """The chance of no more than some ``successes``, likewise."""
    a, b = (trials - successes).clip(1), successes.clip(0) + 1  # P(Y ≤ k) is the incomplete beta I_(1−p)(n − k, k + 1)
    chance = _averaged(lambda p: special.betainc(a, b, 1 - p), link, eta, sd, trials.max(initial=1))
    return np.where(successes < 0, 0.0, np.where(successes < trials, chance, 1.0))


@quiet
def _averaged(function: Callable[[Array], Array], link: Link, eta: Array, sd: Array | None, trials: float) -> Array:
    """By the trapezoid rule, with steps that resolve the share of successes in so many ``trials``."""
    widest = 0.0 if sd is None else np.max(sd, initial=0, where=np.isfinite(sd))
    if sd is None or not widest:
        return function(link.cdf(eta))
    nodes, weights = normal_grid(widest * np.sqrt(6 + trials))
    return np.asarray(sum(w * function(link.cdf(eta + node * sd)) for node, w in zip(nodes, weights, strict=True)))
