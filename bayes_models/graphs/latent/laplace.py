"""Laplace's approximation for any groupings: g − ½ log|H| at the joint mode of g(θ) = Σ w ℓ − θ'θ/2.

The graph gives each row's log-probability and its derivatives, and SciPy finds the mode and factors H. Those numbers
go back into the graph as an input, in an expression whose value and gradient are the approximation's at that point.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.traversal import ancestors

from bayes_models.graphs import algebra as la
from bayes_models.graphs.algebra import Array, Matrix, Tensor, constant
from bayes_models.graphs.latent.groupings import Groupings, by_cluster
from bayes_models.graphs.latent.precision import Precision, design, positions
from bayes_models.graphs.latent.quadrature import Part
from bayes_models.search.surface import FixedPoint, Solved, Term
from bayes_models.tape import PythonFunction, fold, prepare
from bayes_models.tape.program import Shapes


class Laplace:
    """A response at given parameters. θ holds the levels in rising order of their number of effects."""

    def __init__(self, groupings: Groupings, parts: Sequence[Part], factor: Matrix) -> None:
        self.groupings, self.parts, self.factor = groupings, parts, factor
        self.z, self.cluster, self.weights = (
            np.concatenate([getattr(part.rows, key) for part in parts]) for key in ("z", "cluster", "weights")
        )
        sizes = [len(level.labels) * len(level.names) for level in groupings.levels]
        order = np.argsort(sizes, kind="stable")
        self.size, self.largest = sum(sizes), groupings.levels[order[-1]]
        self.columns = [j for depth in order for j in groupings.spans[depth]]
        self.places = positions(groupings, order)  # (columns of z, innermost clusters), into θ
        self.index = self.places[:, self.cluster]
        self.owner = np.empty(self.size, np.int64)  # each effect's independent cluster
        self.owner[self.places] = groupings.nesting.parent

    def at_shift(self, shift: Tensor) -> list[Tensor]:
        """Each row's weighted log-probability, its slope in z'b, and minus its second derivative."""
        each, start = [], 0
        for part in self.parts:
            own = shift[start : (start := start + len(part.rows.weights))]
            each.append((part.logp(own), *part.slope_and_curvature(own)))
        return [pt.concatenate(list(column)) * self.weights for column in zip(*each, strict=True)]

    def term(self, inputs: list[FixedPoint]) -> Term:
        """The log-likelihood of each independent cluster. Crossed groupings make one."""
        nesting, rows = self.groupings.nesting, len(self.cluster)
        units, width = len(nesting.weights), len(self.index)
        sizes = [self.size, self.size, self.size, rows, width * rows]
        theta, log_pivots, multiplier, spread, pulled = _solved(
            inputs, sizes, lambda free: _Search(self, free).sensitivities
        )
        loads = [la.inner(list(map(constant, self.z.T)), column) for column in la.transpose(self.factor)]
        logp, slope, curvature = self.at_shift(la.inner(loads, [theta[at] for at in self.index]))
        # To first order, −½ log|H| changes with the rows' curvatures, with their loads T'z, and as the mode moves.
        moving = (
            -0.5 * spread * curvature
            - la.inner(loads, [pulled[a * rows : (a + 1) * rows] for a in range(width)])
            + slope * la.inner(loads, [multiplier[at] for at in self.index])
        )
        by_rows = by_cluster(logp + (moving - disconnected_grad(moving)), nesting.parent[self.cluster], units)
        return Term(by_rows - 0.5 * by_cluster(theta * theta + log_pivots, self.owner, units), nesting.weights)

    def closed(self) -> Tensor:
        """The whole log-likelihood as an expression in the variables of the PyMC model in context, if there is one."""
        inputs, model = list[FixedPoint](), pm.Model.get_context(error_if_none=False)
        total, candidates = self.term(inputs).total, model.free_RVs if model else []
        used = set(ancestors([total], blockers=candidates))
        shapes = {
            free: tuple(map(int, fold(free.shape))) if None in free.type.shape else free.type.shape
            for free in candidates
            if free in used
        }
        search, solved = _Search(self, shapes), inputs[0].variable
        function = prepare({**shapes, solved: solved.type.shape}, [total]).function()

        def evaluate(at: Array) -> tuple[float, Array]:
            if not np.isfinite(state := search.sensitivities(at)).all():
                return -np.inf, np.zeros(len(at))
            value, gradient = function(np.concatenate([at, state]))
            return value, gradient[: len(at)]

        return PythonFunction(evaluate)(pt.concatenate([constant([]), *(free.ravel() for free in shapes)]))[0]

    def given_data(self, z: Array, clusters: Array, inputs: list[FixedPoint]) -> tuple[Tensor, Tensor]:
        """The mode and the variance of z'b, for some rows of centred columns in these innermost clusters."""
        mean, variance = _solved(
            inputs, [len(z)] * 2, lambda free: _Search(self, free).moments(z, self.places[:, clusters])
        )
        return mean, variance


def _solved(
    inputs: list[FixedPoint], sizes: Sequence[int], solver: Callable[[Shapes], Callable[[Array], Array]]
) -> list[Tensor]:
    """Add an input that ``solver`` supplies, and cut it into vectors."""
    variable, edges = pt.tensor("at the mode", shape=(sum(sizes),), dtype="float64"), np.cumsum([0, *sizes]).tolist()
    inputs.append(Solved(variable, lambda x: solver({x: x.type.shape})))
    return [variable[start:stop] for start, stop in pairwise(edges)]


class _Peak(NamedTuple):
    theta: Array
    factor: Array
    shift: Array
    curvature: Array
    precision: Precision  # its rows of loads are in the order of `Laplace.columns`


class _Search:
    """The joint mode as a function of the values of ``free``, in one vector. Each search starts from the last mode."""

    def __init__(self, laplace: Laplace, free: Shapes) -> None:
        self.laplace, self.last = laplace, list[_Peak]()
        shift, spread = (pt.tensor(name, shape=laplace.cluster.shape, dtype="float64") for name in ("shift", "spread"))
        logp, slope, curvature = laplace.at_shift(shift)
        shifted = {**free, shift: laplace.cluster.shape}
        whole = pt.stack([pt.stack([constant(0.0) + entry for entry in row]) for row in laplace.factor])
        self._factor = prepare(free, [], [whole])
        self._rows = prepare(shifted, [], [logp.sum(), slope, curvature])
        self._third = prepare({**shifted, spread: laplace.cluster.shape}, [pt.dot(spread, curvature)]).function()

    def sensitivities(self, at: Array) -> Array:
        """What `Laplace.term` takes."""
        if (peak := self._peak(at)) is None:
            return np.array(np.nan)
        precision = peak.precision
        solved = precision.solved_loads()
        spread = (solved * precision.loads).sum(axis=0)  # v'H⁻¹v
        third = self._third(np.concatenate([at, peak.shift, spread]))[1][len(at) : len(at) + len(spread)]
        multiplier = precision.solve(design(precision.index, precision.loads, self.laplace.size).T @ (-0.5 * third))
        pulled = (peak.curvature * solved)[np.argsort(self.laplace.columns)]
        return np.concatenate([peak.theta, precision.log_pivots, multiplier, spread, pulled.ravel()])

    def moments(self, z: Array, index: Array) -> Callable[[Array], Array]:
        """What `Laplace.given_data` takes."""

        def function(at: Array) -> Array:
            if (peak := self._peak(at)) is None:
                return np.array(np.nan)
            loads = design(index, (z @ peak.factor).T, self.laplace.size)
            return np.concatenate([loads @ peak.theta, (loads @ peak.precision.solve(loads.T.toarray())).diagonal()])

        return function

    def _peak(self, at: Array) -> _Peak | None:
        factor = self._factor.outputs(at[None])[0][0]
        for start in [*self.last, None]:
            try:
                peak = self._newton(at, factor, start)
            except np.linalg.LinAlgError:
                continue
            if peak is not None:
                self.last = [peak]
                return peak
        return None

    def _newton(self, at: Array, factor: Array, start: _Peak | None) -> _Peak | None:
        """g is concave. An older H serves while each step is far shorter than the last."""
        laplace, largest = self.laplace, self.laplace.largest
        index, loads = laplace.index[laplace.columns], (laplace.z @ factor).T[laplace.columns]
        matrix = design(index, loads, laplace.size)
        theta, precision = (np.zeros(laplace.size), None) if start is None else (start.theta, start.precision)
        best, step, before = -np.inf, np.zeros(laplace.size), np.inf
        for _ in range(150):
            shift = matrix @ (trial := theta + step)
            logp, slope, curvature = (each[0] for each in self._rows.outputs(np.concatenate([at, shift])[None]))
            value, pull = logp - trial @ trial / 2, matrix.T @ slope - trial
            if not (value >= best - 1e-11 * abs(best) and np.isfinite(value + pull.sum() + curvature.sum())):
                if not step.any():
                    return None
                step, precision = step / 3, None
                continue
            theta, best = trial, value
            gain = np.inf if precision is None else (step := precision.solve(pull)) @ pull
            if not 1e-20 < gain < before / 20:
                precision = Precision(index, loads, curvature, len(largest.names), len(largest.labels))
                gain = (step := precision.solve(pull)) @ pull
                if gain < 1e-19 or before / 2 < gain < 1e-12:  # or as near as rounding allows
                    return _Peak(theta, factor, shift, curvature, precision)
            before = gain
        return None
