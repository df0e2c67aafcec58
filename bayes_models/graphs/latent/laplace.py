"""Laplace's approximation for any groupings: g − ½ log|H| at the joint mode of g(θ) = Σ w ℓ − θ'θ/2.

The graph gives each row's log-probability and its derivatives, and SciPy finds the mode and factors H. Those numbers
go back into the graph as an input, in an expression whose value and gradient are the approximation's at that point.
With more than one node, each grouping's `correction` is added.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.traversal import ancestors

from bayes_models import algebra as la
from bayes_models.algebra import Array, Matrix, Tensor, constant
from bayes_models.graphs.latent.correction import Step, at_shift, capped, correction, loads_of
from bayes_models.graphs.latent.groupings import Groupings, by_cluster
from bayes_models.graphs.latent.precision import Precision, design, positions
from bayes_models.graphs.latent.quadrature import Parts, columns_of
from bayes_models.rows import Rows
from bayes_models.search.surface import FixedPoint, Solved, Term
from bayes_models.tape import PythonFunction, fold, prepare, shapes_of
from bayes_models.tape.program import Shapes

_PIECE = 200_000  # rows by nodes, in one term of the correction


class Laplace:
    """A response at given parameters. θ holds the levels in rising order of their number of effects."""

    def __init__(self, groupings: Groupings, response: Parts, rows: Rows, factor: Matrix, nodes: int) -> None:
        self.groupings, self.factor, self.nodes = groupings, factor, nodes
        self._response, self._rows = response, rows
        self.parts = response(rows)
        self.cluster = np.concatenate([part.rows.cluster for part in self.parts])
        self.loads = loads_of(columns_of(self.parts), factor)
        sizes = [len(level.labels) * len(level.names) for level in groupings.levels]
        order = np.argsort(sizes, kind="stable")
        self.size, self.largest = sum(sizes), groupings.levels[order[-1]]
        self.columns = [j for depth in order for j in groupings.spans[depth]]
        self.places = positions(groupings, order)  # (columns of z, innermost clusters), into θ
        self.index = self.places[:, self.cluster]
        self.owner = np.empty(self.size, np.int64)  # each effect's independent cluster
        self.owner[self.places] = groupings.nesting.parent
        self._last_solver: _JointModeSolver | None = None
        self.corrected = len(groupings.levels) * (nodes > 1)  # groupings, each with a step of all the effects

    def terms(self, fixed_points: list[FixedPoint]) -> list[Term]:
        """The log-likelihood of each independent cluster. Crossed groupings make one, which comes in pieces."""
        nesting, rows = self.groupings.nesting, len(self.cluster)
        units, width = len(nesting.weights), len(self.index)
        sizes = [self.size, self.size, self.size, rows, width * rows, *[self.size] * (3 * self.corrected)]
        theta, log_pivots, multiplier, variance, pulled, *others = _solved(
            fixed_points, sizes, lambda free: _JointModeSolver(self, free).sensitivities
        )
        loads = self.loads
        logp, slope, curvature = at_shift(self.parts, la.inner(loads, [theta[at] for at in self.index]))
        # To first order, −½ log|H| changes with the rows' curvatures, with their loads T'z, and as the mode moves.
        moving = (
            -0.5 * variance * curvature
            - la.inner(loads, [pulled[a * rows : (a + 1) * rows] for a in range(width)])
            + slope * la.inner(loads, [multiplier[at] for at in self.index])
        )
        by_rows = by_cluster(logp + (moving - disconnected_grad(moving)), nesting.parent[self.cluster], units)
        steps = _as_steps(others)
        squares = la.total([theta * theta, *(step.of_gain * step.move**2 for step in steps)])
        pieces = [by_rows - 0.5 * by_cluster(squares + log_pivots, self.owner, units), *self.corrections(theta, steps)]
        return [Term(piece, nesting.weights) for piece in (pieces if units == 1 else [la.total(pieces)])]

    def corrections(self, theta: Tensor, steps: Sequence[Step]) -> Iterator[Tensor]:
        """By independent cluster, for some of one grouping's clusters at a time."""
        nesting, rows = self.groupings.nesting, self._rows
        for span, members, step in zip(self.groupings.spans, nesting.members, steps, strict=False):
            codes = members[rows.cluster]
            pieces = (np.cumsum(np.bincount(codes)) * self.nodes ** len(span) // _PIECE)[codes]
            for number in np.unique(pieces):
                parts = self._response(rows.take(pieces == number))
                values, effects = correction(parts, self.factor, span, self.places, self.nodes, theta, step)
                yield by_cluster(values, self.owner[effects], len(nesting.weights))

    def expression(self) -> Tensor:
        """The whole log-likelihood as an expression in the variables of the PyMC model in context, if there is one."""
        fixed_points, model = list[FixedPoint](), pm.Model.get_context(error_if_none=False)
        total = la.total([term.total for term in self.terms(fixed_points)])
        candidates = model.free_RVs if model else []
        used = set(ancestors([total], blockers=candidates))
        shapes = {
            free: tuple(map(int, fold(free.shape))) if None in free.type.shape else free.type.shape
            for free in candidates
            if free in used
        }
        solver = _JointModeSolver(self, shapes)
        solved = fixed_points[0].variable
        function = prepare(shapes | shapes_of(solved), [total]).function()

        def evaluate(at: Array) -> tuple[float, Array]:
            state = solver.sensitivities(at)
            if not np.isfinite(state).all():
                return -np.inf, np.zeros(len(at))
            value, gradient = function(np.concatenate([at, state]))
            return value, gradient[: len(at)]

        return PythonFunction(evaluate)(pt.concatenate([constant([]), *(free.ravel() for free in shapes)]))[0]

    def given_data(self, rows: Rows, fixed_points: list[FixedPoint]) -> tuple[Tensor, Tensor]:
        """The mode and the variance of z'b, for any rows in the model's clusters."""
        mean, variance = _solved(fixed_points, [len(rows.cluster)] * 2, lambda free: self._solver(free).moments(rows))
        return mean, variance

    def _solver(self, free: Shapes) -> "_JointModeSolver":
        """One serves all that is asked of the same mode."""
        if self._last_solver is None or self._last_solver.free != free:
            self._last_solver = _JointModeSolver(self, free)
        return self._last_solver


def _as_steps(vectors: Sequence[Tensor]) -> list[Step]:
    return [Step(*vectors[start : start + 3]) for start in range(0, len(vectors), 3)]


def _solved(
    fixed_points: list[FixedPoint], sizes: Sequence[int], solver: Callable[[Shapes], Callable[[Array], Array]]
) -> list[Tensor]:
    """Add an input that ``solver`` supplies, and cut it into vectors."""
    variable = la.placeholder(sum(sizes))
    fixed_points.append(Solved(variable, lambda x: solver(shapes_of(x))))
    return [variable[span] for span in la.slices(sizes)]


class _JointMode(NamedTuple):
    theta: Array
    shift: Array
    logp: Array
    curvature: Array
    precision: Precision  # its rows of loads are in the order of `Laplace.columns`


class _JointModeSolver:
    """The joint mode as a function of the values of ``free``, in one vector. Each search starts from the last mode."""

    def __init__(self, laplace: Laplace, free: Shapes) -> None:
        self.laplace, self.free = laplace, free
        self.last = list[_JointMode]()
        shift, variance = la.placeholder(len(laplace.cluster)), la.placeholder(len(laplace.cluster))
        logp, slope, curvature = at_shift(laplace.parts, shift)
        shifted = free | shapes_of(shift)
        self._loads = prepare(free, [], [pt.stack(laplace.loads)])
        self._rows = prepare(shifted, [], [logp, slope, curvature])
        self._third = prepare(shifted | shapes_of(variance), [pt.dot(variance, curvature)]).function()
        effects = [la.placeholder(laplace.size) for _ in range(1 + 3 * laplace.corrected)]
        if laplace.corrected:
            pieces = [pt.sum(piece) for piece in laplace.corrections(effects[0], _as_steps(effects[1:]))]
            self._correction = prepare(free | shapes_of(*effects), pieces).function()

    def sensitivities(self, at: Array) -> Array:
        """What `Laplace.terms` takes."""
        if (mode := self._mode(at)) is None:
            return np.array(np.nan)
        precision = mode.precision
        solved = precision.solved_loads()
        variance = (solved * precision.loads).sum(axis=0)  # v'H⁻¹v
        third = self._third(np.concatenate([at, mode.shift, variance]))[1][len(at) : len(at) + len(variance)]
        steps, pull = self._steps(at, mode)
        multiplier = precision.solve(pull - 0.5 * design(precision.index, precision.loads, len(pull)).T @ third)
        pulled = (mode.curvature * solved)[np.argsort(self.laplace.columns)]
        return np.concatenate([mode.theta, precision.log_pivots, multiplier, variance, pulled.ravel(), steps.ravel()])

    def _steps(self, at: Array, mode: _JointMode) -> tuple[Array, Array]:
        """The (groupings, 3, effects) values of each `Step`, and the correction's derivative by θ."""
        laplace, owner = self.laplace, self.laplace.owner
        steps = np.zeros((laplace.corrected, 3, laplace.size))
        if not len(steps):
            return steps, np.zeros(laplace.size)

        def derivatives() -> Array:
            gradient = self._correction(np.concatenate([at, mode.theta, steps.ravel()]))[1]
            return gradient[len(at) :].reshape(-1, laplace.size)

        steps[:, 1] = 1.0
        logps = np.bincount(owner[laplace.index[0]], mode.logp)
        for step, pull in zip(steps, derivatives()[1::3], strict=True):
            step[0] = mode.precision.solve(pull)
            step[1:] = np.array(capped(np.bincount(owner, step[0] * pull) / 2, logps))[:, owner]
        return steps, derivatives()[0]

    def moments(self, rows: Rows) -> Callable[[Array], Array]:
        """What `Laplace.given_data` takes."""
        index = self.laplace.places[:, rows.cluster]
        own = prepare(self.free, [], [pt.stack(loads_of(rows.columns, self.laplace.factor))])

        def function(at: Array) -> Array:
            if (mode := self._mode(at)) is None:
                return np.array(np.nan)
            loads = design(index, own.outputs(at[None])[0][0], self.laplace.size)
            return np.concatenate([loads @ mode.theta, (loads @ mode.precision.solve(loads.T.toarray())).diagonal()])

        return function

    def _mode(self, at: Array) -> _JointMode | None:
        loads = self._loads.outputs(at[None])[0][0]
        for start in [*self.last, None]:
            try:
                mode = self._newton(at, loads, start)
            except np.linalg.LinAlgError:
                continue
            if mode is not None:
                self.last = [mode]
                return mode
        return None

    def _newton(self, at: Array, loads: Array, start: _JointMode | None) -> _JointMode | None:
        """An older H serves while each step is far shorter than the last."""
        laplace, largest = self.laplace, self.laplace.largest
        index, loads = laplace.index[laplace.columns], loads[laplace.columns]
        matrix = design(index, loads, laplace.size)
        factored = partial(Precision, index, loads, width=len(largest.names), count=len(largest.labels))
        theta, precision = (np.zeros(laplace.size), None) if start is None else (start.theta, start.precision)
        best, step, before = -np.inf, np.zeros(laplace.size), np.inf
        for _ in range(150):
            trial = theta + step
            shift = matrix @ trial
            logp, slope, curvature = (each[0] for each in self._rows.outputs(np.concatenate([at, shift])[None]))
            value, pull = logp.sum() - trial @ trial / 2, matrix.T @ slope - trial
            if not (value >= best - 1e-11 * abs(best) and np.isfinite(value + pull.sum() + curvature.sum())):
                if not step.any():
                    return None
                step, precision = step / 3, None
                continue
            theta, best = trial, value
            gain = np.inf  # twice what a Newton step would gain
            if precision is not None:
                step = precision.solve(pull)
                gain = step @ pull
            if not 1e-20 < gain < before / 20:
                try:
                    precision, concave = factored(curvature), True
                except np.linalg.LinAlgError:  # g is not concave here; see `quadrature.quadratic_expansion`
                    precision, concave = factored(np.maximum(curvature, 0)), False
                step = precision.solve(pull)
                gain = step @ pull
                if gain < 1e-19 or before / 2 < gain < 1e-12:  # or as near as rounding allows
                    return _JointMode(theta, shift, logp, curvature, precision) if concave else None
            before = gain
        return None
