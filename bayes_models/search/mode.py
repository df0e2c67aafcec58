"""The posterior mode of the integrated graph, searched for from a neutral point."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_models.graphs.algebra import Tensor
from bayes_models.graphs.base import FixedPoint, Mode, Objective, graph_of
from bayes_models.search.ascent import ascend
from bayes_models.search.target import Target
from bayes_models.stack import untraced
from bayes_models.tape import prepare
from bayes_models.tape.program import Function
from mle_reference.arrays import Array, quiet
from mle_reference.contract.model import Model
from mle_reference.errors import Doubt, warn_of


@quiet
def find_mode(model: Model, priors: Any = "flat") -> pd.Series:
    """The mode with the latent variables integrated out and no Jacobian. Under flat priors it is the estimate.

    ``priors=None`` means the default priors. ``attrs`` holds "converged", "notes" and, if flat, "loglike".
    """
    graph = graph_of(model)
    chosen = graph.priors(priors)
    if all(prior.flat for prior in chosen.values()):
        mode = graph.find_mode(climb)
        values, converged, notes, extra = mode.params, mode.converged, mode.notes, {"loglike": mode.loglike}
    else:
        target = Target(graph.build(chosen, True), graph.names, jacobian=False)
        values = np.concatenate(target.program.outputs(target.summit.x[None]))
        converged, notes, extra = target.summit.converged, target.program.notes, {}
    if not converged:
        notes = (*notes, Doubt("The search for the mode did not converge. There may be no finite mode."))
    warn_of(notes)
    result = pd.Series(values, list(model.param_names), name="mode")
    result.attrs = {"converged": converged, "notes": tuple(map(str.__str__, notes)), **extra}
    return result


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
