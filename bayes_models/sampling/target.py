"""A PyMC model as a density of one flat vector, whitened at its mode."""

import copy
import math
from collections.abc import Callable, Collection, Sequence
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from scipy.linalg import block_diag

from bayes_models.algebra import Array, Tensor, slices
from bayes_models.graphs.declare import Numbers, is_hyperparameter, is_prior, value_of
from bayes_models.graphs.names import variable_name
from bayes_models.search.ascent import Ascent, ascend
from bayes_models.search.surface import jacobian_of
from bayes_models.tape import Program, Whitening, fold, prepare
from mle_reference.errors import InputError


class Target:
    """The vector holds the unconstrained free variables: parameters, hyperparameters, and the ``standardised``.

    The first ``whitened`` coordinates are those of all but the last.
    """

    def __init__(
        self,
        model: pm.Model,
        outputs: Sequence[str],
        standardised: Collection[str] = (),
        start: Numbers | None = None,
        jacobian: bool = True,
    ) -> None:
        self.model, self._gain = model, None
        free = sorted(model.free_RVs, key=lambda variable: (variable.name in standardised, is_hyperparameter(variable)))
        starts = _starts(model, start or {})
        self.shapes = {variable.name: starts[variable].shape for variable in free}
        self._inputs = {model.rvs_to_values[variable]: starts[variable].shape for variable in free}
        self.program = prepare(self._inputs, [model.logp(jacobian=jacobian)], self._named(outputs))
        self.start = np.concatenate([starts[variable].ravel() for variable in free])
        self.size = len(self.start)
        self.whitened = sum(starts[variable].size for variable in free if variable.name not in standardised)
        # With a hyperprior the joint mode may lie down a funnel, far from the mass, so the sampler does not seek it.
        self._searched = self.whitened - (sum(map(is_hyperparameter, free)) if jacobian else 0)

    def linearised(self, names: Sequence[str]) -> tuple[Array, Array, Array]:
        """The ``whitened`` coordinates at the mode, and some scalars of the model with their derivatives by those."""
        point = self._at_mode
        change = jacobian_of(self._inputs, pt.stack(self._named(names)), len(names))(point)
        return point[: self.whitened], np.ravel(self.reader(names).outputs(point[None])), change[:, : self.whitened]

    def moved(self, move: Callable[[Tensor], Tensor], parameters: Sequence[str], recorded: Sequence[str]) -> "Target":
        """With the priors and the ``parameters`` taken at a ``move`` of the first ``whitened`` coordinates."""
        model = self.model
        spans = dict(zip(self._inputs, slices(map(math.prod, self._inputs.values())), strict=True))
        moving = [value for value, span in spans.items() if span.start < self.whitened]
        point = move(pt.concatenate([value.ravel() for value in moving]))
        replaced = {v: v.type.filter_variable(point[spans[v]].reshape(self._inputs[v])) for v in moving}
        terms = [*model.basic_RVs, *model.potentials]
        prior, rest = (model.logp([term for term in terms if is_prior(term) is wanted]) for wanted in (True, False))
        moved_prior, *outputs = graph_replace([prior, *self._named(parameters)], replaced, strict=False)
        other = copy.copy(self)
        other.program = prepare(self._inputs, [moved_prior + rest], [*outputs, *self._named(recorded)])
        other.start = self._at_mode
        other._gain = moved_prior - prior
        del other.mode
        vars(other).pop("whitening", None)
        return other

    def gain(self, points: Array) -> Array:
        """What `moved` has added to the model's own log-density, at some whitened points."""
        if self._gain is None:
            return np.zeros(len(points))
        return prepare(self._inputs, [], [self._gain]).outputs(self.whitening(points))[0]

    def reader(self, names: Sequence[str]) -> Program:
        """A program whose outputs are other variables of the model."""
        return prepare(self._inputs, [], self._named(names))

    @cached_property
    def mode(self) -> Ascent:
        """The mode of the parameters while the other variables stay at their start."""
        function = self.program.function()
        rest = self.start[self._searched :]

        def restricted(x: Array) -> tuple[float, Array]:
            value, gradient = function(np.concatenate([x, rest]))
            return value, gradient[: self._searched]

        mode = ascend(restricted, self.start[: self._searched])
        if not np.isfinite(mode.value):
            raise InputError("The posterior has no density where the search starts. Widen the priors.")
        return mode

    @cached_property
    def whitening(self) -> Whitening:
        axes = block_diag(self.mode.axes, np.eye(self.whitened - self._searched))
        return Whitening.low_rank(self._at_mode[: self.whitened], axes)

    @property
    def _at_mode(self) -> Array:
        return np.concatenate([self.mode.x, self.start[self._searched :]])

    def _named(self, names: Sequence[str]) -> list[Tensor]:
        variables = [self.model[name if name in self.model.named_vars else variable_name(name)] for name in names]
        return self.model.replace_rvs_by_values(variables)


def _starts(model: pm.Model, start: Numbers) -> dict[Tensor, Array]:
    """Each variable's start on its unconstrained scale, or 0 where it has none that its prior allows."""
    known: dict[Tensor, Array] = {}
    starts = {}
    for variable in model.free_RVs:
        transform = model.rvs_to_transforms[variable]
        given = value_of(variable, start)
        shape = variable.type.shape if None not in variable.type.shape else tuple(fold(variable.shape, known))
        value = np.zeros(shape) if given is None else given
        if transform is not None and given is not None:
            value = fold(transform.forward(pt.constant(value), *variable.owner.inputs), known)
        known[variable] = starts[variable] = value if np.isfinite(value).all() else np.zeros(shape)
        if transform is not None:
            known[variable] = fold(transform.backward(pt.constant(starts[variable]), *variable.owner.inputs), known)
    return starts
