"""A few knots that stand for many thresholds, in a sandwich and in the small-sample adjustment."""

from dataclasses import replace
from typing import cast

import numpy as np

from bayes_models.algebra import Array
from bayes_models.search.mode import Mode, curvature_root, inverse_root
from bayes_models.search.surface import Surface

KNOTS = 7


def _knots(cuts: int) -> Array:
    return np.ceil(np.linspace(0, cuts - 1, KNOTS) - 0.5).astype(int)


def split(mode: Mode, cuts: int) -> tuple[Mode, Array]:
    """The mode with only the axes that move the knots and the other parameters, and the axes that leave those alone."""
    root = curvature_root(mode)
    moved = np.vstack([mode.surface.jacobian(mode.x)[_knots(cuts)] @ root, root[cuts:]])
    _, sizes, turn = np.linalg.svd(moved / np.linalg.norm(moved, axis=1, keepdims=True).clip(1e-300))
    major, minor = np.hsplit(root @ turn.T, [int(np.sum(sizes > 1e-7))])
    return replace(mode, axes=major), minor


def knotted(mode: Mode, cuts: int) -> Mode:
    """The mode of the model whose gaps keep their proportions between evenly spaced knots, which are its thresholds."""
    owner = np.r_[np.searchsorted(_knots(cuts), np.arange(cuts)), KNOTS + np.arange(len(mode.x) - cuts)]
    log_spans = np.log(np.bincount(owner[1:cuts], np.exp(mode.x[1:cuts]))[1:])
    x = np.r_[mode.x[0], log_spans, mode.x[cuts:]]

    def tied(surface: Surface) -> Surface:
        return cast(Surface, _Tied(surface, owner, mode.x - x[owner]))

    surface, step = tied(mode.surface), 0.1
    axes = step * inverse_root(step * surface.curvature_along(x, step * np.eye(len(x))), 1e-8)
    return replace(mode, x=x, axes=axes, surface=surface, coarse=mode.coarse and tied(mode.coarse))


class _Tied:
    """A `Surface` whose coordinates are ``offset + x[owner]``."""

    def __init__(self, surface: Surface, owner: Array, offset: Array) -> None:
        self.surface, self.offset = surface, offset
        self.tying = np.eye(owner.max() + 1)[owner]

    def __call__(self, at: Array) -> tuple[float, Array]:
        value, gradient = self.surface(self.offset + self.tying @ at)
        return value, gradient @ self.tying

    def report(self, points: Array) -> list[Array]:
        return self.surface.report(self.offset + points @ self.tying.T)

    def jacobian(self, at: Array) -> Array:
        return self.surface.jacobian(self.offset + self.tying @ at) @ self.tying

    def curvature_along(self, at: Array, axes: Array) -> Array:
        return self.tying.T @ self.surface.curvature_along(self.offset + self.tying @ at, self.tying @ axes)
