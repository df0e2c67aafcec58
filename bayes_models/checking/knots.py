"""Many thresholds: the check works along a few directions, as the fit does, once it has held those to the graph's."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from bayes_models.checking.part import Record
from bayes_models.search.mode import Mode, inverse_root
from bayes_models.search.surface import Surface
from mle_reference.arrays import Array
from mle_reference.results.fit import Fit

KNOTS = 7


def along_the_fit(fit: Fit, mode: Mode, jacobian: Array, carried: Array, record: Record) -> Mode:
    """The mode with the fit's own few axes, in place of one for each threshold.

    Those must give the graph's standard errors, whose root is ``carried``, for all that a prediction rests on: each
    parameter, each gap between thresholds, and smooth sums over the thresholds.
    """
    ratings, axes, inside = fit.spec.ratings(), fit.estimate.axes, ~fit.estimate.marked("boundary")
    assert ratings is not None
    thresholds, steps = ratings.thresholds(mode.params), ratings.response.steps
    bells = np.exp(-((thresholds - np.quantile(thresholds, [0.02, 0.3, 0.7, 0.98])[:, None]) ** 2) / 4)
    sums = np.vstack([bells, bells * (1 if steps is None else steps)])

    def errors(root: Array) -> Array:
        own = root[: len(thresholds)]
        return np.linalg.norm(np.vstack([root[inside], np.diff(own, axis=0), sums @ own]), axis=1)

    ours = errors(carried)
    record.compare("standard errors", "A standard error along the fit's few axes", errors(axes), ours, ours)
    spread = mode.spread[inside, None]
    return replace(mode, axes=np.linalg.lstsq(jacobian[inside] / spread, axes[inside] / spread, 1e-13)[0])


def knotted(mode: Mode, cuts: int) -> Mode:
    """The mode of the model whose gaps keep their proportions between evenly spaced knots, which are its thresholds."""
    knots = np.ceil(np.linspace(0, cuts - 1, KNOTS) - 0.5)
    owner = np.r_[np.searchsorted(knots, np.arange(cuts)), KNOTS + np.arange(len(mode.x) - cuts)]
    spans = np.log(np.bincount(owner[1:cuts], np.exp(mode.x[1:cuts]))[1:])
    x = np.r_[mode.x[0], spans, mode.x[cuts:]]
    fine, coarse = (each and _Tied(each, owner, mode.x - x[owner]) for each in (mode.surface, mode.coarse))
    surface, steps = cast(Surface, fine), np.ones(len(x)) / 10
    axes = steps[:, None] * inverse_root(steps[:, None] * surface.bending(x, np.diag(steps)), 1e-8)
    return replace(mode, x=x, axes=axes, surface=surface, coarse=cast(Any, coarse))


class _Tied:
    """A `Surface` whose coordinates are ``offset + x[owner]``."""

    def __init__(self, surface: Surface, owner: Array, offset: Array) -> None:
        self.surface, self.offset, self.tying = surface, offset, np.eye(owner.max() + 1)[owner]

    def __call__(self, at: Array) -> tuple[float, Array]:
        value, gradient = self.surface(self.offset + self.tying @ at)
        return value, gradient @ self.tying

    def report(self, points: Array) -> list[Array]:
        return self.surface.report(self.offset + points @ self.tying.T)

    def jacobian(self, at: Array) -> Array:
        return self.surface.jacobian(self.offset + self.tying @ at) @ self.tying

    def bending(self, at: Array, axes: Array) -> Array:
        return self.tying.T @ self.surface.bending(self.offset + self.tying @ at, self.tying @ axes)
