"""The maximum of an objective, and the covariances that its curvature and scores give."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayes_models.search.ascent import ascend
from bayes_models.search.surface import Objective, Surface, Tensor
from bayes_models.stack import untraced
from bayes_models.tape.kernel import Array


@dataclass(frozen=True)
class Mode:
    """Where a search ended. ``loglike`` is NaN where the model has no likelihood."""

    params: Array
    loglike: float
    converged: bool
    x: Array  # in the search's coordinates
    notes: tuple[str, ...]
    spread: Array  # how far each parameter moves within one standard error, also on a boundary
    axes: Array  # columns of one standard error each, in the search's coordinates
    surface: Surface
    nodes: int = 0  # for each effect, where the objective has a quadrature


@untraced()
def climb(objective: Callable[[Tensor], Objective], start: Array | Mode) -> Mode:
    """Build an objective's graph once, and maximise it.

    ``start`` is a vector, or the mode of a nearly equal objective, whose curvature is then used again.
    """
    known = start.axes if isinstance(start, Mode) and start.converged else None
    first = start.x if isinstance(start, Mode) else start
    surface = Surface(objective, len(first))
    summit = ascend(surface, first, known=known)
    params, extra = surface.report(summit.x + np.vstack([0 * summit.x, summit.factor.T, -summit.factor.T]))
    spread = np.sqrt(np.nansum((params[1:] - params[0]) ** 2, axis=0) / 2)
    loglike = float(summit.value - extra[0])
    return Mode(params[0], loglike, summit.converged, summit.x, surface.notes, spread, summit.factor, surface)


def curvature_root(mode: Mode) -> Array:
    """R, in the search's coordinates, such that RR' is the inverse of minus the Hessian where that is positive."""
    return mode.axes @ inverse_root(mode.axes.T @ mode.surface.bending(mode.x, mode.axes), 1e-3)


def covariance_root(mode: Mode, kind: str) -> Array:
    """A root of the "observed", "opg" or "robust" covariance, in the search's coordinates.

    On a boundary the objective is even in one coordinate. No unit has a score in it, so the others' covariance is
    the one that holds it fixed.
    """
    axes = curvature_root(mode)
    if kind == "observed":
        return axes
    top = mode.x + axes @ (mode.surface(mode.x)[1] @ axes)  # one more Newton step, for that score to vanish
    products = np.sum([own.T * weights @ own for own, weights in mode.surface.scores(top, axes)], axis=0)
    return axes @ (inverse_root(products, 1e-8) if kind == "opg" else root_of(products))


def root_of(matrix: Array) -> Array:
    """R with RR' equal to a positive semidefinite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0))


def inverse_root(matrix: Array, least: float) -> Array:
    """R with RR' the inverse of a symmetric matrix, without the directions of eigenvalues under ``least``."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return vectors[:, values > least] / np.sqrt(values[values > least])
