"""A PyMC model as a density of one flat vector, whitened at its mode."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_models.graphs.declare import variable_name
from bayes_models.search.ascent import Summit, ascend
from bayes_models.tape import Whitening, prepare
from bayes_models.tape.recorder import Recorder
from bayes_models.tape.trace import trace
from mle_reference.arrays import Array
from mle_reference.errors import InputError


class Target:
    """The vector holds the unconstrained free variables, with the ``standardised`` ones last."""

    def __init__(
        self, model: pm.Model, outputs: Sequence[str], standardised: Sequence[str] = (), jacobian: bool = True
    ) -> None:
        free = sorted(model.free_RVs, key=lambda variable: variable.name in standardised)
        starts = _starts(model, free)
        named = model.replace_rvs_by_values([model[variable_name(name)] for name in outputs])
        shapes = {model.rvs_to_values[variable]: start.shape for variable, start in zip(free, starts, strict=True)}
        self.program = prepare(shapes, [model.logp(jacobian=jacobian)], named)
        self.start = np.concatenate([start.ravel() for start in starts])
        self.size = len(self.start)
        self.mixed = sum(start.size for v, start in zip(free, starts, strict=True) if v.name not in standardised)

    @cached_property
    def summit(self) -> Summit:
        """The mode of the other variables while the standardised ones are 0."""
        function, rest = self.program.function(), np.zeros(self.size - self.mixed)

        def restricted(x: Array) -> tuple[float, Array]:
            value, gradient = function(np.concatenate([x, rest]))
            return value, gradient[: self.mixed]

        summit = ascend(restricted, self.start[: self.mixed])
        if not np.isfinite(summit.value):
            raise InputError("The posterior has no density where the search starts. Widen the priors.")
        return summit

    @property
    def whitening(self) -> Whitening:
        return Whitening(self.summit.x, self.summit.factor)


def _starts(model: pm.Model, free: Sequence[Any]) -> list[Array]:
    """Each variable's recorded start on its unconstrained scale, or 0 where it has none that its prior allows."""
    known: dict[Any, Array] = {}
    starts = {}
    for variable in model.free_RVs:
        transform, recorded = model.rvs_to_transforms[variable], getattr(variable.tag, "start", None)
        value = pt.zeros(_shape(variable, known)) if recorded is None else pt.constant(recorded)
        inputs = variable.owner.inputs
        (start,) = trace(Recorder(0), known, [value if transform is None else transform.forward(value, *inputs)])
        starts[variable] = np.zeros(start.shape) if recorded is None or not np.isfinite(start).all() else start
        value = pt.constant(starts[variable].astype(float))
        (known[variable],) = trace(
            Recorder(0), known, [value if transform is None else transform.backward(value, *inputs)]
        )
    return [starts[variable] for variable in free]


def _shape(variable: Any, known: dict[Any, Array]) -> tuple[int, ...]:
    if None not in variable.type.shape:
        return variable.type.shape
    return tuple(map(int, trace(Recorder(0), known, [variable.shape])[0]))
