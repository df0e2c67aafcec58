"""The jackknife's covariance, from the graph's own solution without each row in turn."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt

from bayes_models.algebra import Array, Tensor, triangle_of
from bayes_models.search.ascent import ascend
from bayes_models.search.mode import Mode, curvature_root
from bayes_models.search.sandwich import IntervalCovariance, Units, examined
from bayes_models.tape import prepare

_MOST_ROWS = 4_000_000  # in all the searches together. The rows that matter least then get one Newton step.


def most_influential(sizes: Array) -> Array:
    """The rows that are worth a search of their own, given the size of each one's Newton step."""
    return np.argsort(-sizes)[: max(40, _MOST_ROWS // len(sizes))]


def root_of_changes(changes: Array) -> Array:
    """A (parameters, axes) root of the covariance, from the (rows, parameters) changes without each row."""
    return triangle_of(changes - changes.mean(axis=0)).T * np.sqrt(1 - 1 / len(changes))


def spread_of(mode: Mode, root: Array, design: Array, residuals: Array) -> IntervalCovariance:
    """For a posterior that is to follow the jackknife, whose ``root`` is in the search's coordinates.

    ``design`` is that at the true values. It and the ``residuals`` are over each residual's standard deviation.
    """
    (n, count), axes = design.shape, curvature_root(mode)
    coefficients = (mode.surface.jacobian(mode.x) @ axes)[:count]
    # Turn the axes, so that the first ones are those on which the rows bear as in least squares.
    basis, triangle = np.linalg.qr(design)
    turn, rest = np.linalg.qr((triangle @ coefficients).T, "complete")
    rows = np.linalg.qr(basis @ rest[:count].T)[0]
    scores = np.pad(rows * residuals[:, None], ((0, 0), (0, len(turn) - count)))
    axes, which = axes @ turn, examined(scores, count)
    units = Units(axes, scores, which, rows[which, None] * rows[which, :, None], np.ones(n), np.ones(n))
    return IntervalCovariance(mode, units, np.linalg.lstsq(axes, root)[0], "jackknife", empirical=True)


def root_at_mode(mode: Mode, objective: Callable[[Tensor, Tensor], Tensor], scores: Array) -> Array:
    """A root in the search's coordinates. ``objective(x, kept)`` counts the rows that ``kept`` marks with 1.

    ``scores`` are (rows, axes), along the `curvature_root`.
    """
    n, size, axes = len(scores), len(mode.x), curvature_root(mode)
    x, kept = (pt.tensor(shape=(count,), dtype="float64") for count in (size, n))
    function = prepare({x: (size,), kept: (n,)}, [objective(x, kept)]).function()
    jacobian = mode.surface.jacobian(mode.x)

    def without(i: int) -> Array:
        marks = 1.0 * (np.arange(n) != i)

        def along(move: Array) -> tuple[float, Array]:
            value, gradient = function(np.concatenate([mode.x + mode.axes @ move, marks]))
            return value, gradient[:size] @ mode.axes

        return mode.x + mode.axes @ ascend(along, np.zeros(size), tol=1e-5).x

    refitted = {i: without(i) for i in most_influential((scores**2).sum(axis=1))}
    changes = -scores @ (jacobian @ axes).T
    changes[list(refitted)] = mode.surface.report(np.array(list(refitted.values())))[0] - mode.params
    # A parameter on its boundary is held there, as it does not follow its coordinate to the first order.
    linear = jacobian @ mode.axes
    unit = np.linalg.norm(linear, axis=1)
    inside = unit > 0.01 * mode.spread
    turn, triangle = np.linalg.qr((linear[inside] / unit[inside, None]).T)
    return mode.axes @ turn @ np.linalg.solve(triangle.T, root_of_changes(changes)[inside] / unit[inside, None])
