"""A PyMC model as a density of one flat vector, whitened at its mode."""

import copy
from collections.abc import Callable, Collection, Sequence
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from scipy.linalg import block_diag

from bayes_models.algebra import Tensor
from bayes_models.graphs.declare import Numbers, is_hyperparameter, is_prior, value_of
from bayes_models.graphs.names import variable_name
from bayes_models.search.ascent import Maximum, ascend
from bayes_models.search.surface import jacobian_of
from bayes_models.tape import Program, Whitening, fold, prepare
from mle_reference.arrays import Array
from mle_reference.errors import InputError


class Target:
    """The vector holds the unconstrained free variables: parameters, hyperparameters, and the ``standardised``."""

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
        self.mixed = sum(starts[variable].size for variable in free if variable.name not in standardised)
        # With a hyperprior the joint mode may lie down a funnel, far from the mass, so the sampler does not seek it.
        self._searched = self.mixed - (sum(map(is_hyperparameter, free)) if jacobian else 0)

    def about_maximum(self, names: Sequence[str]) -> tuple[Array, Array, Array]:
        """The first ``mixed`` coordinates there, and some scalars of the model with their derivatives by those."""
        point = np.concatenate([self.maximum.x, self.start[self._searched :]])
        change = jacobian_of(self._inputs, pt.stack(self._named(names)), len(names))(point)
        return point[: self.mixed], np.ravel(self.reader(names).outputs(point[None])), change[:, : self.mixed]

    def moved(self, move: Callable[[Tensor], Tensor], parameters: Sequence[str], recorded: Sequence[str]) -> "Target":
        """With the priors and the ``parameters`` taken at a ``move`` of the first ``mixed`` coordinates."""
        model, mixed, first = self.model, [], 0
        for value, shape in self._inputs.items():
            if first < self.mixed:
                mixed.append((value, shape, slice(first, first := first + int(np.prod(shape)))))
        point = move(pt.concatenate([value.ravel() for value, _, _ in mixed]))
        replaced = {value: value.type.filter_variable(point[at].reshape(shape)) for value, shape, at in mixed}
        terms = [*model.basic_RVs, *model.potentials]
        prior, rest = (model.logp([term for term in terms if is_prior(term) is wanted]) for wanted in (True, False))
        moved_prior, *outputs = graph_replace([prior, *self._named(parameters)], replaced, strict=False)
        other = copy.copy(self)
        other.program = prepare(self._inputs, [moved_prior + rest], [*outputs, *self._named(recorded)])
        other.start = np.concatenate([self.maximum.x, self.start[self._searched :]])
        other._gain = moved_prior - prior
        del other.maximum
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
    def maximum(self) -> Maximum:
        """The mode of the parameters while the other variables stay at their start."""
        function = self.program.function()
        rest = self.start[self._searched :]

        def restricted(x: Array) -> tuple[float, Array]:
            value, gradient = function(np.concatenate([x, rest]))
            return value, gradient[: self._searched]

        maximum = ascend(restricted, self.start[: self._searched])
        if not np.isfinite(maximum.value):
            raise InputError("The posterior has no density where the search starts. Widen the priors.")
        return maximum

    @cached_property
    def whitening(self) -> Whitening:
        held = self.start[self._searched : self.mixed]
        return Whitening.near(
            np.concatenate([self.maximum.x, held]), block_diag(self.maximum.factor, np.eye(len(held)))
        )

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
