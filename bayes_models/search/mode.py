"""The mode of an objective, and its curvature there."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayes_models.algebra import Array, Tensor
from bayes_models.search.ascent import ascend
from bayes_models.search.surface import Objective, Surface
from bayes_models.stack import untraced
from mle_reference.errors import Note

SAME_LOGLIKE = 0.005  # a gap that the errors of two quadratures may make


@dataclass(frozen=True)
class Mode:
    """Where a search ended. ``loglike`` is NaN where the model has no likelihood."""

    params: Array
    loglike: float
    converged: bool
    x: Array  # in the search's coordinates
    notes: tuple[Note, ...]
    spread: Array  # how far each parameter moves within one standard error, also on a boundary
    axes: Array  # columns of one standard error each, in the search's coordinates
    surface: Surface
    nodes: int = 0  # for each effect, where the objective has a quadrature
    coarse: Surface | None = None  # with fewer nodes, where those gave the same answer

    def params_at(self, x: Array) -> Array:
        """The user's parameters at other search coordinates."""
        return self.surface.report(x[None])[0][0]


@untraced()
def search_mode(objective: Callable[[Tensor], Objective], start: Array | Mode) -> Mode:
    """Build an objective's graph once, and maximise it.

    ``start`` is a vector, or the mode of a nearly equal objective, whose curvature is then used again.
    """
    known = start.axes if isinstance(start, Mode) and start.converged else None
    first = start.x if isinstance(start, Mode) else start
    return _mode_from(Surface(objective, len(first)), first, known)


def higher_mode(mode: Mode, params: Array) -> Mode:
    """The mode, or with a note a higher one that a search from ``params`` finds."""
    other = _mode_from(mode.surface, moved_to(mode, params, np.inf).x, None)
    if not (other.converged and other.loglike > mode.loglike + SAME_LOGLIKE):
        return mode
    note = Note(
        "The likelihood has more than one maximum. From its neutral start the graph found one that is lower by "
        f"{other.loglike - mode.loglike:.3g}, so it searched again from the estimate.",
        "several_maxima",
    )
    return replace(other, nodes=mode.nodes, coarse=mode.coarse, notes=(*mode.notes, note))


def _mode_from(surface: Surface, first: Array, known: Array | None) -> Mode:
    found = ascend(surface, first, known=known)
    params, extra = surface.report(found.x + central_steps(found.axes))
    spread = np.sqrt(np.nansum((params[1:] - params[0]) ** 2, axis=0) / 2)
    loglike = float(found.value - extra[0])
    return Mode(params[0], loglike, found.converged, found.x, surface.notes, spread, found.axes, surface)


def central_steps(axes: Array) -> Array:
    """As rows: no step, one along each axis, and one back along each."""
    return np.vstack([np.zeros(len(axes)), axes.T, -axes.T])


def moved_to(mode: Mode, params: Array, furthest: float = 0.02) -> Mode:
    """The mode moved onto nearly equal parameters, by Gauss-Newton steps, within ``furthest`` standard errors.

    Two right searches end a little apart. A probability far in a tail, or the effects beside a variance of 0, would
    magnify that gap into a disagreement.
    """
    used = np.isfinite(params) & (mode.spread > 0)
    step = np.zeros(mode.axes.shape[1])

    def gaps(x: Array) -> Array:
        return (params - mode.params_at(x))[used] / mode.spread[used]

    x, left = mode.x, gaps(mode.x)
    for _ in range(12):
        slopes = (mode.surface.jacobian(x) @ mode.axes)[used] / mode.spread[used, None]
        if not (np.isfinite(slopes).all() and np.linalg.norm(left) > 1e-12):
            break
        step = step + np.linalg.lstsq(slopes, left, rcond=1e-7)[0]
        trial = mode.x + mode.axes @ step
        after = gaps(trial)
        if not (np.linalg.norm(step) < furthest and np.linalg.norm(after) < np.linalg.norm(left)):
            break
        x, left = trial, after
    return replace(mode, x=x)


def on_saddle(mode: Mode) -> bool:
    """Whether the objective bends upwards along some axis."""
    curvature = mode.axes.T @ mode.surface.curvature_along(mode.x, mode.axes)
    return bool(np.isfinite(curvature).all() and np.linalg.eigvalsh(curvature + curvature.T).min(initial=0) < -0.2)


def curvature_root(mode: Mode) -> Array:
    """R, in the search's coordinates, such that RR' is the inverse of minus the Hessian where that is positive."""
    return mode.axes @ inverse_root(mode.axes.T @ mode.surface.curvature_along(mode.x, mode.axes), 1e-3)


def root_of(matrix: Array) -> Array:
    """R with RR' equal to a positive semidefinite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0))


def inverse_root(matrix: Array, least: float) -> Array:
    """R with RR' the inverse of a symmetric matrix, without the directions of eigenvalues under ``least``."""
    if not np.isfinite(matrix).all():
        return np.full(matrix.shape, np.nan)
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return vectors[:, values > least] / np.sqrt(values[values > least])
