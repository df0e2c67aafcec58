"""The posterior mode of the integrated graph, searched for from a neutral point."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_models.search.ascent import ascend
from bayes_models.stack import untraced
from bayes_models.tape import prepare
from bayes_models.tape.kernel import Array
from bayes_models.tape.program import Function

Tensor = Any


@dataclass(frozen=True)
class FixedPoint:
    """An input of an objective that is iterated from zero, before each evaluation, until ``distance`` is under 1e-4.

    No gradient passes through it. ``update`` is its next value, and may depend on the count of ``iterations``.
    """

    variable: Tensor
    iterations: Tensor
    update: Tensor
    distance: Tensor


@dataclass(frozen=True)
class Objective:
    """What the search for the flat-prior mode maximises: ``loglike + extra``, with no Jacobian."""

    params: Tensor  # a vector on the user's scale, in the order of `param_names`
    loglike: Tensor | Sequence[Tensor]  # a scalar; or scalars to add up, which take memory one at a time
    extra: Tensor | None = None  # a term that is no part of the likelihood
    fixed_points: Sequence[FixedPoint] = ()


@dataclass(frozen=True)
class Mode:
    """Where a search ended. ``loglike`` is NaN where the model has no likelihood."""

    params: Array
    loglike: float
    converged: bool
    x: Array  # in the search's coordinates
    notes: tuple[str, ...] = ()
    spread: Array | None = None  # how far each parameter moves within one standard error, also on a boundary
    axes: Array | None = None  # columns of one standard error each, in the search's coordinates


@untraced()
def climb(objective: Callable[[Tensor], Objective], start: Array | Mode) -> Mode:
    """Build an objective's graph and maximise it."""
    start, known = (start.x, start.axes if start.converged else None) if isinstance(start, Mode) else (start, None)
    x = pt.tensor("x", shape=(len(start),), dtype="float64")
    parts = objective(x)
    terms = list(parts.loglike) if isinstance(parts.loglike, Sequence) else [parts.loglike]
    extra = pt.as_tensor(0.0 if parts.extra is None else parts.extra)
    inputs = {variable: variable.type.shape for variable in (x, *(point.variable for point in parts.fixed_points))}
    program = prepare(inputs, [terms[0] + extra, *terms[1:]], [parts.params, extra])
    summit = ascend(_settling(program.function(), x, parts.fixed_points), start, known=known)
    around = summit.x + np.vstack([0 * summit.x, summit.factor.T, -summit.factor.T])
    params, added = (program if len(inputs) == 1 else prepare({x: x.type.shape}, [], [parts.params, extra])).outputs(
        around
    )
    spread = np.sqrt(np.nansum((params[1:] - params[0]) ** 2, axis=0) / 2)
    return Mode(
        params[0], float(summit.value - added[0]), summit.converged, summit.x, program.notes, spread, summit.factor
    )


def _settling(function: Function, x: Tensor, points: Sequence[FixedPoint]) -> Function:
    """The function of x alone. Each fixed point starts from where it last settled."""
    states = [np.zeros(point.variable.type.shape).ravel() for point in points]
    steps = [
        prepare({x: x.type.shape, p.iterations: (), p.variable: p.variable.type.shape}, [], [p.update, p.distance])
        for p in points
    ]

    def settled(at: Array) -> tuple[float, Array]:
        current = list(states)
        for i, step in enumerate(steps):
            for iteration in range(100):
                update, distance = step.outputs(np.concatenate([at, [iteration], current[i]])[None])
                if not np.isfinite(update).all():
                    return -np.inf, np.zeros(len(at))
                current[i] = update.ravel()
                if distance[0] < 1e-4:
                    states[i] = current[i]
                    break
        value, gradient = function(np.concatenate([at, *current]))
        return value, gradient[: len(at)]

    return settled
