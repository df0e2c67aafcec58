"""An objective made ready to run: its value, gradient, curvature and scores."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pytensor.tensor as pt

from bayes_models.tape import Program, prepare
from bayes_models.tape.kernel import Array
from bayes_models.tape.program import Function
from mle_reference.errors import Note

Tensor = Any
_STEP = 1e-4  # of central differences, in standard errors
_CELLS = 5_000_000  # in the values of a batch of points


@dataclass(frozen=True)
class Iterated:
    """An input of an objective that is iterated from zero, before each evaluation, until ``distance`` is under 1e-4.

    No gradient passes through it. ``update`` is its next value, and may depend on the count of ``iterations``.
    """

    variable: Tensor
    iterations: Tensor
    update: Tensor
    distance: Tensor


@dataclass(frozen=True)
class Solved:
    """An input of an objective that is a function of x, computed outside the graph. No gradient passes through it.

    ``solver`` gets the variable x, and gives that function. Where it has no value, it gives NaN.
    """

    variable: Tensor
    solver: Callable[[Tensor], Callable[[Array], Array]]


FixedPoint: TypeAlias = Iterated | Solved


class Term(NamedTuple):
    """The log-likelihoods of some independent units, as a vector, and how many units each entry stands for."""

    values: Tensor
    weights: Array

    @property
    def total(self) -> Tensor:
        return pt.dot(self.values, np.asarray(self.weights, float))

    @staticmethod
    def whole(value: Tensor) -> "Term":
        """A scalar that is no sum over units, and so has no scores."""
        return Term(value[None], np.ones(1))


@dataclass(frozen=True)
class Objective:
    """What the search for the flat-prior mode maximises: the terms plus ``extra``, with no Jacobian."""

    params: Tensor  # a vector on the user's scale, in the order of `param_names`
    terms: Sequence[Term]  # they take memory one at a time
    extra: Tensor | None = None  # a scalar that is no part of the likelihood
    fixed_points: Sequence[FixedPoint] = ()


class Settler:
    """Extends a point x by the values of the fixed points there. Each starts from where it last settled."""

    def __init__(self, x: Tensor, inputs: Sequence[FixedPoint]) -> None:
        points = [p for p in inputs if isinstance(p, Iterated)]
        solved = [p for p in inputs if isinstance(p, Solved)]
        variables = [x, *(p.variable for p in points), *(p.variable for p in solved)]
        self.inputs = {variable: variable.type.shape for variable in variables}
        self._solvers = [(each.solver(x), each.variable.type.shape) for each in solved]
        self._states = [np.zeros(point.variable.type.shape).ravel() for point in points]
        self._steps = [
            prepare({x: x.type.shape, p.iterations: (), p.variable: p.variable.type.shape}, [], [p.update, p.distance])
            for p in points
        ]

    def __call__(self, at: Array) -> Array:
        """The values of all `inputs`, which are not finite if an iteration failed."""
        return self._with_solved(self._iterated(at), len(at))

    def around(self, at: Array, steps: Array) -> Array:
        """The same for x plus each row of ``steps``. The fixed points stay, so that differences are smooth."""
        centre = self._iterated(at)
        return np.array([self._with_solved(centre + np.pad(s, (0, len(centre) - len(at))), len(at)) for s in steps])

    def _with_solved(self, point: Array, size: int) -> Array:
        return np.concatenate([point, *(np.broadcast_to(solve(point[:size]), shape) for solve, shape in self._solvers)])

    def _iterated(self, at: Array) -> Array:
        current = list(self._states)
        for i, step in enumerate(self._steps):
            for iteration in range(100):
                update, distance = step.outputs(np.concatenate([at, [iteration], current[i]])[None])
                current[i] = update.ravel()
                if not np.isfinite(update).all():
                    return np.concatenate([at, *current])
                if distance[0] < 1e-4:
                    self._states[i] = current[i]
                    break
        return np.concatenate([at, *current])


class Surface:
    """An objective as a function of the search's coordinates."""

    def __init__(self, objective: Callable[[Tensor], Objective], size: int) -> None:
        self._x = pt.tensor("x", shape=(size,), dtype="float64")
        self._parts = objective(self._x)
        self._extra = pt.as_tensor(0.0 if self._parts.extra is None else self._parts.extra)
        self._settle = Settler(self._x, self._parts.fixed_points)

    def __call__(self, at: Array) -> tuple[float, Array]:
        """The value and its gradient."""
        point = self._settle(at)
        if not np.isfinite(point).all():
            return -np.inf, np.zeros(len(at))
        value, gradient = self._function(point)
        return value, gradient[: len(at)]

    @property
    def notes(self) -> tuple[Note, ...]:
        return self._program.notes

    def report(self, points: Array) -> list[Array]:
        """The user's parameters and the objective's ``extra``, for each row of ``points``."""
        return self._reporter.outputs(points)

    def jacobian(self, at: Array) -> Array:
        """The (parameters, coordinates) derivatives of the user's parameters."""
        return self._jacobian(at)

    def bending(self, at: Array, axes: Array) -> Array:
        """Minus the Hessian times ``axes``, whose columns are about one standard error long."""
        above, below = (np.array([self._function(point)[1] for point in side]) for side in self._around(at, axes))
        return (below - above).T[: len(at)] / (2 * _STEP)

    def scores(self, at: Array, axes: Array) -> Iterator[tuple[Array, Array]]:
        """For each term, its (units, axes) derivatives along ``axes``, and the units' weights."""
        above, below = self._around(at, axes)
        for term in self._parts.terms:
            program = prepare(self._settle.inputs, [], [term.values])
            yield (program.outputs(above)[0] - program.outputs(below)[0]).T / (2 * _STEP), term.weights

    def reweighted(self) -> Callable[[Array, Array], Array]:
        """The gradient at a point, with the weights of the terms' entries multiplied by some factors."""
        edges = np.cumsum([0, *(len(term.weights) for term in self._parts.terms)])
        factors = pt.tensor("factors", shape=(int(edges[-1]),), dtype="float64")
        first, *others = (
            Term(term.values * factors[start:stop], term.weights).total
            for term, start, stop in zip(self._parts.terms, edges, edges[1:], strict=False)
        )
        function = prepare(
            {**self._settle.inputs, factors: factors.type.shape}, [first + self._extra, *others]
        ).function()
        return lambda at, given: function(np.append(self._settle(at), given))[1][: len(at)]

    def values(self, at: Array, moves: Array, units: Array) -> Array:
        """(moves, units): some entries of the terms, numbered through them all, at ``at`` plus each of ``moves``."""
        points, found, first = self._settle.around(at, moves), [], 0
        for term in self._parts.terms:
            program, count = prepare(self._settle.inputs, [], [term.values]), len(term.weights)
            own = units[(first <= units) & (units < first + count)] - first
            batches = np.array_split(points, min(1 + len(points) * count // _CELLS, len(points)))
            found.append(np.vstack([program.outputs(batch)[0][:, own] for batch in batches]))
            first += count
        return np.hstack(found)

    @cached_property
    def _reporter(self) -> Program:
        return prepare({self._x: self._x.type.shape}, [], [self._parts.params, self._extra])

    @cached_property
    def _jacobian(self) -> Callable[[Array], Array]:
        size = len(self.report(np.zeros((1, *self._x.type.shape)))[0][0])
        return jacobian_of({self._x: self._x.type.shape}, self._parts.params, size)

    @cached_property
    def _program(self) -> Program:
        first, *others = (term.total for term in self._parts.terms)
        return prepare(self._settle.inputs, [first + self._extra, *others])

    @cached_property
    def _function(self) -> Function:
        return self._program.function()

    def _around(self, at: Array, axes: Array) -> tuple[Array, Array]:
        """A small step each way along each axis."""
        above, below = np.split(self._settle.around(at, _STEP * np.vstack([axes.T, -axes.T])), 2)
        return above, below


def jacobian_of(inputs: Mapping[Tensor, tuple[int, ...]], vector: Tensor, size: int) -> Callable[[Array], Array]:
    """At any point, row i is the gradient of the vector's product with the i-th unit vector."""
    unit = pt.tensor("unit", shape=(size,), dtype="float64")
    function = prepare({**inputs, unit: (size,)}, [pt.dot(unit, vector)]).function()
    return lambda point: np.array([function(np.concatenate([point, row]))[1][: len(point)] for row in np.eye(size)])
