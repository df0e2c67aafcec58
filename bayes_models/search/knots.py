"""Many thresholds that keep their shape between a few knots, for what would be cubic in all of them."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np

from bayes_models.search.mode import Mode, inverse_root
from bayes_models.search.surface import Surface
from bayes_models.tape.kernel import Array

KNOTS = 7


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

    def scores(self, at: Array, axes: Array) -> Iterator[tuple[Array, Array]]:
        return self.surface.scores(self.offset + self.tying @ at, self.tying @ axes)

    def values(self, at: Array, moves: Array, units: Array) -> Array:
        return self.surface.values(self.offset + self.tying @ at, moves @ self.tying.T, units)

    def reweighted(self) -> Callable[[Array, Array], Array]:
        gradient = self.surface.reweighted()
        return lambda at, factors: gradient(self.offset + self.tying @ at, factors) @ self.tying
