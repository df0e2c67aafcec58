"""An objective made ready to run: its value, gradient, curvature and scores."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pytensor.tensor as pt

from bayes_models.algebra import Array, Tensor, placeholder, slices
from bayes_models.tape import Program, prepare, shapes_of
from bayes_models.tape.program import Function
from mle_reference.errors import Note

_STEP = 1e-4  # of central differences, in standard errors
_CELLS = 5_000_000  # in the values of a batch of points
_FIXED = 1e-4  # the distance at which an iteration has reached its fixed point


@dataclass(frozen=True)
class Iterated:
    """An input of an objective that is iterated from zero, before each evaluation, until ``distance`` is negligible.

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


class FixedPointSolver:
    """Extends a point x by the values of the fixed points there. Each iteration starts from its last solution."""

    def __init__(self, x: Tensor, fixed_points: Sequence[FixedPoint]) -> None:
        iterated = [each for each in fixed_points if isinstance(each, Iterated)]
        solved = [each for each in fixed_points if isinstance(each, Solved)]
        self.inputs = shapes_of(x, *(each.variable for each in iterated), *(each.variable for each in solved))
        self._solvers = [(each.solver(x), each.variable.type.shape) for each in solved]
        self._last = [np.zeros(each.variable.type.shape).ravel() for each in iterated]
        self._steps = [prepare(shapes_of(x, p.iterations, p.variable), [], [p.update, p.distance]) for p in iterated]

    def __call__(self, at: Array) -> Array:
        """The values of all `inputs`, which are not finite if an iteration failed."""
        return self._extended(at, self._iterated(at))

    def around(self, at: Array, steps: Array) -> Array:
        """The same for x plus each row of ``steps``. The iterated values stay, so that differences are smooth."""
        iterated = self._iterated(at)
        return np.array([self._extended(at + step, iterated) for step in steps])

    def _extended(self, at: Array, iterated: list[Array]) -> Array:
        return np.concatenate([at, *iterated, *(np.broadcast_to(solve(at), shape) for solve, shape in self._solvers)])

    def _iterated(self, at: Array) -> list[Array]:
        current = list(self._last)
        for i, step in enumerate(self._steps):
            for iteration in range(100):
                update, distance = step.outputs(np.concatenate([at, [iteration], current[i]])[None])
                current[i] = update.ravel()
                if not np.isfinite(update).all():
                    return current
                if distance[0] < _FIXED:
                    self._last[i] = current[i]
                    break
        return current


class Surface:
    """An objective as a function of the search's coordinates."""

    def __init__(self, objective: Callable[[Tensor], Objective], size: int) -> None:
        self._x = placeholder(size)
        self._objective = objective(self._x)
        self._extra = pt.as_tensor(0.0 if self._objective.extra is None else self._objective.extra)
        self._solver = FixedPointSolver(self._x, self._objective.fixed_points)

    def __call__(self, at: Array) -> tuple[float, Array]:
        """The value and its gradient."""
        point = self._solver(at)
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

    @cached_property
    def jacobian(self) -> Callable[[Array], Array]:
        """At any point, the (parameters, coordinates) derivatives of the user's parameters."""
        size = len(self.report(np.zeros((1, *self._x.type.shape)))[0][0])
        return jacobian_of(shapes_of(self._x), self._objective.params, size)

    def curvature_along(self, at: Array, axes: Array) -> Array:
        """Minus the Hessian times ``axes``, whose columns are about one standard error long."""
        above, below = (np.array([self._function(point)[1] for point in side]) for side in self._around(at, axes))
        return (below - above).T[: len(at)] / (2 * _STEP)

    def scores(self, at: Array, axes: Array) -> Iterator[tuple[Array, Array]]:
        """For each term, its (units, axes) derivatives along ``axes``, and the units' weights."""
        above, below = self._around(at, axes)
        for term in self._objective.terms:
            program = prepare(self._solver.inputs, [], [term.values])
            yield (program.outputs(above)[0] - program.outputs(below)[0]).T / (2 * _STEP), term.weights

    def reweighted(self) -> Callable[[Array, Array], Array]:
        """The gradient at a point, with the weights of the terms' entries multiplied by some factors."""
        terms = self._objective.terms
        spans = slices(len(term.weights) for term in terms)
        factors = placeholder(spans[-1].stop)
        scaled = [Term(term.values * factors[span], term.weights) for term, span in zip(terms, spans, strict=True)]
        function = self._sum_of(scaled, factors).function()
        return lambda at, given: function(np.append(self._solver(at), given))[1][: len(at)]

    def values(self, at: Array, moves: Array, units: Array) -> Array:
        """(moves, units): some entries of the terms, numbered through them all, at ``at`` plus each of ``moves``."""
        points = self._solver.around(at, moves)
        terms = self._objective.terms
        found = []
        for term, span in zip(terms, slices(len(term.weights) for term in terms), strict=True):
            program = prepare(self._solver.inputs, [], [term.values])
            own = units[(span.start <= units) & (units < span.stop)] - span.start
            batches = np.array_split(points, min(1 + len(points) * len(term.weights) // _CELLS, len(points)))
            found.append(np.vstack([program.outputs(batch)[0][:, own] for batch in batches]))
        return np.hstack(found)

    @cached_property
    def _reporter(self) -> Program:
        return prepare(shapes_of(self._x), [], [self._objective.params, self._extra])

    @cached_property
    def _program(self) -> Program:
        return self._sum_of(self._objective.terms)

    @cached_property
    def _function(self) -> Function:
        return self._program.function()

    def _sum_of(self, terms: Sequence[Term], *further_inputs: Tensor) -> Program:
        first, *others = (term.total for term in terms)
        return prepare(self._solver.inputs | shapes_of(*further_inputs), [first + self._extra, *others])

    def _around(self, at: Array, axes: Array) -> tuple[Array, Array]:
        """A small step each way along each axis."""
        above, below = np.split(self._solver.around(at, _STEP * np.vstack([axes.T, -axes.T])), 2)
        return above, below


def jacobian_of(inputs: Mapping[Tensor, tuple[int, ...]], vector: Tensor, size: int) -> Callable[[Array], Array]:
    """At any point, row i is the gradient of the vector's product with the i-th unit vector."""
    unit = placeholder(size)
    function = prepare({**inputs, unit: (size,)}, [pt.dot(unit, vector)]).function()
    return lambda point: np.array([function(np.concatenate([point, row]))[1][: len(point)] for row in np.eye(size)])
