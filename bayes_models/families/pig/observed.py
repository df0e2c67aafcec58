"""The counts as the observed variable of the built graph: (rows, responses). Only those seen have a density."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_models.families.pig.distribution import draw_factor, joint_logp, log_zero, single_logp, with_zeros
from bayes_models.graphs.algebra import Tensor
from bayes_models.graphs.observed import observe

_NAME, _CLASS = "counts", "PoissonInverseGaussian"


def sharing_counts(means: Tensor, tau: Tensor, seen: Tensor, **keywords: Any) -> Tensor:
    """Counts with one factor for each row, which is integrated out. The keywords are those of `observe`."""

    def logp(value: Tensor, means: Tensor, tau: Tensor, seen: Tensor) -> Tensor:
        return joint_logp(value, means * seen, tau)

    def draw(shift: Tensor, means: Tensor, tau: Tensor, seen: Tensor) -> Tensor:
        return pm.Poisson.dist(means * (pt.exp(shift) * draw_factor(shift, tau, shift.shape))[:, None])

    return observe(_NAME, [means, tau, seen], logp, draw, class_name=_CLASS, **keywords)


def one_count(name: str, mean: Tensor, tau: Tensor, **keywords: Any) -> Tensor:
    """A single count for each row, with its factor integrated out."""

    def draw(shift: Tensor, mean: Tensor, tau: Tensor) -> Tensor:
        return pm.Poisson.dist(mean * pt.exp(shift) * draw_factor(shift, tau, shift.shape))

    return observe(name, [mean, tau], single_logp, draw, class_name=_CLASS, **keywords)


def own_counts(means: Tensor, own: Tensor, unknown: Tensor, seen: Tensor, **keywords: Any) -> Tensor:
    """Counts with a factor each, given the shared one.

    A new row's shared factor is not in ``means``, but is drawn with the variance ``unknown``. It has no density.
    """

    def logp(value: Tensor, means: Tensor, own: Tensor, unknown: Tensor, seen: Tensor) -> Tensor:
        return single_logp(value, means * seen, own).sum(axis=-1) + pt.switch(unknown > 0, np.nan, 0.0)

    def draw(shift: Tensor, means: Tensor, own: Tensor, unknown: Tensor, seen: Tensor) -> Tensor:
        shared = draw_factor(shift, unknown, shift.shape)[:, None]
        return pm.Poisson.dist(means * shared * draw_factor(means, own, means.shape))

    return observe(_NAME, [means, own * pt.ones_like(means), unknown, seen], logp, draw, class_name=_CLASS, **keywords)


def counts_with_zeros(means: Tensor, tau: Tensor, logit: Tensor, seen: Tensor, hurdle: bool, **keywords: Any) -> Tensor:
    """One count, with a hurdle or an inflation."""

    def logp(value: Tensor, means: Tensor, tau: Tensor, logit: Tensor, seen: Tensor) -> Tensor:
        y, mean = value[..., 0], means[..., 0]
        return seen[..., 0] * with_zeros(pt.eq(y, 0), single_logp(y, mean, tau), log_zero(mean, tau), logit, hurdle)

    def draw(shift: Tensor, means: Tensor, tau: Tensor, logit: Tensor, seen: Tensor) -> Tensor:
        mean, size = means[:, 0], shift.shape
        counts = _positive(mean, tau, size) if hurdle else pm.Poisson.dist(mean * draw_factor(mean, tau, size))
        return pt.switch(pm.Uniform.dist(0, 1, size=size) < pt.sigmoid(logit), 0, counts)[:, None]

    return observe(_NAME, [means, tau, logit, seen], logp, draw, class_name=_CLASS, **keywords)


def _positive(mean: Tensor, tau: Tensor, size: Tensor) -> Tensor:
    """Counts given that they are above 0, as one first event and those that follow it.

    Let the mean accrue from 0 to μ. No event comes before m = h + τh²/2 with chance e^(−h), so h is a truncated
    exponential. Given a first event there, v is a size-biased inverse Gaussian: one with mean 1/r, plus τχ²/r².
    """
    h = -pt.log1p(pm.Uniform.dist(0, 1, size=size) * pt.expm1(log_zero(mean, tau)))
    r = 1 + tau * h
    v = draw_factor(mean, tau / r, size) / r + tau * (pm.Normal.dist(0, 1, size=size) / r) ** 2
    return 1 + pm.Poisson.dist(v * pt.maximum(mean - h - tau * h * h / 2, 0))
