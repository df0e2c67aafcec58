"""A mixed model's likelihood in standardised coordinates, whichever way it is integrated."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from mle_reference.arrays import Array, floats, integers
from mle_reference.errors import Doubt, InputError, warn_of
from mle_reference.latent import rules
from mle_reference.latent.block import ClusteredRows
from mle_reference.latent.duplicates import Collapsed
from mle_reference.latent.factors import Factors
from mle_reference.latent.laplace import Laplace, batches_of
from mle_reference.latent.levels import Level, dimension_of, laplace_only, spans_of
from mle_reference.latent.quadrature import Integral, integrate
from mle_reference.latent.response import Response
from mle_reference.numerics.bordered import Reduced
from mle_reference.numerics.optimise import Evaluation, inverse_root, jacobian
from mle_reference.numerics.rescaled import Differentiable

FLAT = 1e-3  # less information than this is a standard error of over 30 latent units
_MOST_HELD = 50_000_000  # numbers in one pass
_NEAR = 0.3  # in the coordinates: the modes of a point this near are a good start
# How far the next rule may move an estimate, in standard errors.
_NOTICEABLE = 0.05
_NOTICEABLE_WITH_SLOPES = 0.12  # where nodes cost more
_NEGLIGIBLE = 0.005  # where a problem tries fewer nodes than is usual
_NOTICEABLE_SHARE = 0.02  # of a standard error


def error_change(coarse: Array, fine: Array) -> float:
    """The largest share by which two rules' Hessians differ in a standard error, or 0 where there are none to compare.

    A rule's curvature settles later than its gradient does, above all in a scale effect.
    """
    roots = [inverse_root(hessian) for hessian in (coarse, fine)]
    if roots[0] is None or roots[1] is None:
        return 0.0
    before, after = (np.einsum("ij,ij->j", root, root) for root in (roots[0], roots[1]))
    changes = np.abs(np.sqrt(before / after) - 1) / np.maximum(np.sqrt(after), 1)  # less, where barely determined
    return float(changes[after < 1 / FLAT].max(initial=0))


class MixedProblem(ABC):
    """The coordinates are ``fixed_count`` of the family's own, which should be of order one, and then T's elements.

    ``response`` holds the rows that ``collapsed`` keeps, in its order. Evaluate a `fresh` copy of a stored problem.
    """

    largest_spread = 8.0  # effects beyond this, in a search that has not settled, are on their way to infinity
    holds_nodes = False  # whether all derivatives hold the nodes still, so that they are only as accurate as the rule
    gaussian = False  # whether every row's ℓ is quadratic in its predictor, so that Laplace's approximation is exact
    thresholds = 0  # as in `ClusteredRows`
    minor: Array | None = None  # as in `Evaluation`
    scored_along: Reduced | None = None  # where `units` have scores by the major coordinates alone
    added_effects = (0, 0)  # a level's position, and how many effects its clusters have through `CurvedCells.loads`

    def __init__(
        self, levels: Sequence[Level], collapsed: Collapsed, response: Response, fixed_count: int, adaptive: bool
    ) -> None:
        self.levels, self.fixed_count, self.adaptive = levels, fixed_count, adaptive
        self.factors = Factors(levels, collapsed, fixed_count, adaptive)
        depth, count = self.added_effects
        # The levels with all the effects that are integrated out, and where those stand in θ.
        levels = [each.widened(count) if k == depth else each for k, each in enumerate(levels)]
        self.integrated = levels
        self.dimension, self.spans = dimension_of(levels), spans_of(levels)
        self.added = range(self.spans[depth].stop - count, self.spans[depth].stop) if count else range(0)
        self.in_factor = np.delete(np.arange(self.dimension), self.added)
        # The largest cluster's groups at all the nodes, which bounds the time of a pass.
        per_group = fixed_count - self.thresholds + self.factors.elements.shape[1] + (self.dimension + 2) ** 2
        self._per_point = int(np.diff(collapsed.clusters).max()) * per_group
        first, *others = (
            rules.correcting_node_counts(levels) if laplace_only(levels) else rules.node_counts(self.dimension)
        )
        self.node_counts = [first, *(nodes for nodes in others if self._held(nodes) <= _MOST_HELD)]
        if self.gaussian and levels:  # three nodes give the effects' moments and Louis's Hessian exactly
            self.node_counts = [1 if laplace_only(levels) else 3]
        self._take_rows(collapsed, response)

    def _held(self, nodes: int) -> int:
        """How many numbers a pass holds at once."""
        if laplace_only(self.levels):
            return max(len(level.labels) * nodes ** len(level.names) for level in self.integrated)
        return self._per_point * nodes**self.dimension

    def _take_rows(self, collapsed: Collapsed, response: Response) -> None:
        """Set all that depends on the responses. The coordinates depend on the design alone."""
        levels, self.collapsed = self.integrated, collapsed
        own = len(levels[-1].names) if levels and not laplace_only(levels) else self.dimension
        weights, repeats = floats(collapsed.weights), floats(collapsed.repeats)
        z = np.zeros((self.dimension, len(weights)))
        z[self.in_factor] = self.factors.z(collapsed.rows)
        edges = (collapsed.groups, collapsed.clusters)
        elements = integers(self.in_factor[self.factors.elements])
        self.rows = ClusteredRows(
            response, weights, z, *edges, repeats, elements, own, collapsed.copies, self.thresholds, self.added
        )
        self.laplace: Laplace | None = None
        self._last: tuple[Array, Array | None] | None = None  # a point, and the modes there
        if laplace_only(levels):
            self.laplace = Laplace(self.rows, batches_of(self.rows, levels, collapsed.rows, self.spans))

    @abstractmethod
    def report(self, x: Array) -> Array:
        """The parameters on the user's scale. They end with ``factors.report``."""

    @abstractmethod
    def coordinates(self, params: Array) -> Array:
        """The inverse of `report`."""

    def jacobian(self, x: Array) -> Array:
        """The derivatives of `report`. Differences lose digits at a far origin, so a model gives exact ones."""
        return jacobian(self.report, x)

    def changes(self, x: Array, moves: Array | None) -> Array:
        """The derivatives of `report` along some (coordinates, moves), or else by every coordinate."""
        return self.jacobian(x) if moves is None else self.jacobian(x) @ moves

    def along(self, reduced: Reduced) -> Self:
        """A copy that is `scored_along` the major coordinates, if there are any others."""
        if reduced.basis is None:
            return self
        other = copy.copy(self)
        other.scored_along = reduced
        return other

    def unit(self, x: Array) -> float:
        """What the effects are multiplied by on their way to the user's scale."""
        return 1.0

    def at_mean_spread(self, likelihood: "Marginal") -> Differentiable:
        """This problem's ``likelihood`` in coordinates whose `unit` is the latent spread at the covariates' means."""
        return likelihood

    def penalised(self, x: Array, at: Evaluation) -> Evaluation:
        """The objective with a penalty for leaving the model, where the rows themselves do not bar the way."""
        return at

    def safe_step(self, x: Array) -> float:
        """A step for differences of the gradient that stays within the model."""
        return 1e-4

    def fresh(self) -> Self:
        """A copy that remembers no earlier evaluation, so that its results do not depend on what went before."""
        other = copy.copy(self)
        other.laplace = self.laplace and Laplace(self.rows, self.laplace.batches)
        other._last = None
        return other

    def reweighted(self, weights: Array) -> Self:
        """A copy in which the model's outermost clusters, or else its rows, have other weights."""
        other, collapsed = copy.copy(self), self.collapsed
        other._take_rows(replace(collapsed, repeats=np.bincount(collapsed.cluster_of, weights)), self.rows.response)
        return other

    def runs_away(self, x: Array) -> bool:
        return bool(np.abs(x[self.fixed_count :]).max(initial=0) > self.largest_spread)

    def rows_for(self, nodes: int) -> ClusteredRows:
        """The rows for one rule, which a response with an integral of its own follows."""
        return self.rows

    def integral(self, x: Array, nodes: int, *wanted: str) -> Integral:
        """One pass over the data. ``wanted`` is as for `quadrature.integrate`."""
        if (size := self._held(nodes)) > _MOST_HELD and not (self.laplace and nodes <= self.node_counts[0]):
            raise InputError(
                f"With {nodes} nodes the largest cluster would take {size:,} numbers at once; the limit is "
                f"{_MOST_HELD:,}. Use fewer nodes, or enter a grouping with few, huge clusters as a fixed factor."
            )
        if self.laplace:
            return self.laplace.integrate(x, nodes, *wanted)
        near = self._last[1] if self._last and np.abs(x - self._last[0]).max() < _NEAR else None
        rows = self.rows_for(nodes)
        wanted = (*wanted, "still") if self.holds_nodes else wanted
        found = integrate(rows, x, nodes, self.adaptive, *wanted, near=near)
        if near is not None and not math.isfinite(found.value):  # the guess may be to blame
            found = integrate(rows, x, nodes, self.adaptive, *wanted)
        self._last = (x.copy(), found.modes) if self.levels and math.isfinite(found.value) else None
        return found

    def settle(self, x: Array, *wanted: str) -> tuple[int, Integral, float]:
        """Add nodes until the log-likelihood stops changing: their number, the last pass, and its change."""
        if self.laplace:  # the correction is itself approximate, so it takes the nodes that a fit at x would
            nodes = next((count for count in self.node_counts[:-1] if self.suffices(x, count)), self.node_counts[-1])
            return nodes, self.integral(x, nodes, *wanted), 0.0
        previous = np.inf
        for nodes in self.node_counts:
            found = self.integral(x, nodes, *wanted)
            change, previous = abs(found.value - previous), found.value
            if not change > max(1e-5, 1e-9 * abs(found.value)):
                break
        return nodes, found, change if np.isfinite(change) else 0.0

    def suffices(self, x: Array, nodes: int) -> bool:
        """Whether correcting Laplace's approximation by the next rule would change no estimate or error noticeably."""
        more = self.node_counts[self.node_counts.index(nodes) + 1]
        limit = _NOTICEABLE_WITH_SLOPES if self.dimension > len(self.levels) else _NOTICEABLE
        if nodes < rules.correcting_node_counts(self.integrated)[0]:
            limit = _NEGLIGIBLE
        at, fine = self.integral(x, nodes, "hessian"), self.integral(x, more)
        if not np.isfinite(at.value + fine.value + at.hessian.sum()):
            return True
        reduced = Reduced.of(at.hessian, self.minor)
        values, vectors = np.linalg.eigh(reduced.hessian)
        inverse = vectors / np.maximum(np.abs(values), FLAT) @ vectors.T
        moves = np.abs(inverse @ reduced.gradient_of(fine.gradient - at.gradient)) / np.sqrt(inverse.diagonal())
        if moves.max() > limit:
            return False
        if nodes == self.node_counts[0] and moves.max() < limit / 2:  # so easy that its curvature has settled too
            return True
        hessians = (self.fresh().integral(x, count, "hessian").hessian for count in (nodes, more))
        return error_change(*(Reduced.of(each, self.minor).hessian for each in hessians)) < _NOTICEABLE_SHARE

    def value(self, x: Array, nodes: int | str) -> float:
        """The log-likelihood with ``nodes`` that `rules.check_nodes` has passed."""
        if not isinstance(nodes, str):
            return self.integral(x, int(nodes)).value
        most, found, change = self.settle(x)
        if change > max(0.01, 1e-6 * abs(found.value)):
            note = Doubt(
                f"The log-likelihood still changed by {change:.2g} at {most} nodes, the most for this model.",
                "quadrature_unsettled",
            )
            warn_of([note])
        return found.value


@dataclass(frozen=True)
class Marginal:
    """The objective for one number of nodes. Its gradient is exact; ``curvature`` says how the Hessian is found.

    "louis" holds the nodes still, which is as accurate as the quadrature, exact for plain nodes and for one, and rough
    for crossed effects. "exact" takes differences of the gradient where that is not. "scoring" is minus the outer
    product of scores.
    """

    problem: MixedProblem
    nodes: int
    curvature: str = "louis"
    free: Array | None = field(default=None, compare=False)  # the parameters that imply the others, if not all are free
    lower = None

    def evaluate(self, x: Array) -> Evaluation:
        problem, nodes = self.problem, self.nodes
        too_few = nodes == 2 and problem.adaptive and problem.levels and not problem.laplace  # for Louis's formula
        analytic_is_exact = (nodes == 1 and not problem.laplace) or problem.holds_nodes
        if self.curvature == "scoring":
            found = problem.integral(x, nodes, "outer")
            hessian = -found.outer
        elif (self.curvature == "louis" and not too_few) or analytic_is_exact:
            found = problem.integral(x, nodes, "hessian")
            hessian = found.hessian
        elif problem.laplace:
            found = problem.integral(x, nodes, "exact hessian")
            hessian = found.hessian
        else:
            found = problem.integral(x, nodes)
            if not math.isfinite(found.value):
                hessian = np.zeros((len(x), len(x)))
            elif self.curvature == "louis" and 3**problem.dimension < 20 * len(x):
                hessian = problem.integral(x, 3, "hessian").hessian  # fewer nodes cannot see the score's variance
            else:
                hessian = jacobian(lambda point: problem.integral(point, nodes).gradient, x, problem.safe_step(x))
                hessian = (hessian + hessian.T) / 2
        return problem.penalised(x, Evaluation(found.value, found.gradient, hessian, problem.minor))

    def report(self, x: Array) -> Array:
        return self.problem.report(x)

    def jacobian(self, x: Array) -> Array:
        return self.problem.jacobian(x)

    def coordinates(self, params: Array) -> Array:
        return self.problem.coordinates(params)
