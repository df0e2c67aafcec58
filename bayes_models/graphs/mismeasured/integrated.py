"""The likelihood with each row's true values integrated out, and then any random effects."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayes_models.graphs import algebra as la
from bayes_models.graphs.algebra import Array, Tensor, constant, spread_like
from bayes_models.graphs.latent.groupings import Clustered
from bayes_models.graphs.latent.integrated import Marginal
from bayes_models.graphs.mismeasured.truth import Given, Layout, Values
from bayes_models.search.mode import Mode
from bayes_models.search.surface import FixedPoint, Objective, Surface, Term

_STEP_LIMITS = (3.0, 2.0, 1.5, 1.0)  # in η, on the way to each row's mode
_PIECE = 600_000  # rows by nodes, in one term of the objective


@dataclass(frozen=True)
class Rows(Clustered):
    """No two are equal, as each has its own true values."""

    position: Array


class Blurred:
    """Rows of one kind as a `quadrature.Part`: the response averaged over the true values, and the readings."""

    def __init__(self, layout: Layout, values: Values, rows: Rows, nodes: int, added: Tensor = None) -> None:
        """``added`` has a further term for each of the model's rows."""
        self.rows, self.response, self.own, self.nodes, self._added = rows, layout.response, values.own, nodes, added
        self.given = Given(layout, values, layout.readings.take(rows.position))
        self._variance = self.given.variance + constant(1e-12)  # so that its root has a slope at β = 0

    def logp(self, shift: Tensor = None) -> Tensor:
        """Of each row's response and readings."""
        given, at, mean = self.given, self.rows.position, self._mean(shift)
        density = given.log_density() if self._added is None else given.log_density() + self._added[at]
        if self.response.closed:
            return self.response.blurred(self.own, at, mean, given.variance) + spread_like(density, mean)
        return la.log_sum_exp(self._at_nodes(mean)[1], axis=-1) + spread_like(density, mean)

    def slope_and_curvature(self, shift: Tensor) -> tuple[Tensor, Tensor]:
        """By Laplace's approximation, which is enough to centre the clusters' nodes."""
        _, pull, curvature = self.mode(shift)
        return pull / (1 + curvature * self._variance), curvature / (1 + curvature * self._variance)

    def mode(self, shift: Tensor = None) -> tuple[Tensor, Tensor, Tensor]:
        """How far η peaks above its mean. About there the log-probability of a step s is pull·s − curvature·s²/2."""
        mean, at = self._mean(shift), self.rows.position
        variance, step = spread_like(self._variance, mean), constant(0.0)
        if peak := self.response.peak(self.own, at):
            where, sharpness = (spread_like(each, mean) for each in peak)
            step = (where - mean) * sharpness * variance / (1 + sharpness * variance)
        for limit in _STEP_LIMITS:
            slope, curvature = self.response.slope_and_curvature(self.own, at, mean + step)
            pull = slope + curvature * step
            step = step + pt.clip(pull * variance / (1 + curvature * variance) - step, -limit, limit)
        return step, pull, curvature

    def moments(self, shift: Tensor = None) -> tuple[Tensor, Tensor]:
        """Given the response too, the mean of η's step over its variance, and likewise the change of that variance."""
        points, logs = self._at_nodes(self._mean(shift))
        chances = pt.exp(logs - la.log_sum_exp(logs, axis=-1)[..., None])
        mean = (chances * points).sum(axis=-1)
        spread, variance = (chances * (points - mean[..., None]) ** 2).sum(axis=-1), spread_like(self._variance, mean)
        return mean / pt.sqrt(variance), (spread - 1) / variance

    def _mean(self, shift: Tensor) -> Tensor:
        return self.given.mean if shift is None else spread_like(self.given.mean, shift) + shift

    def _at_nodes(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        """Adaptive nodes of η in standard units, along a further axis, and the logs of their terms."""
        standard, weights = np.polynomial.hermite_e.hermegauss(self.nodes)
        step, _, curvature = self.mode(mean - spread_like(self.given.mean, mean))
        sd = pt.sqrt(spread_like(self._variance, mean))
        # Where the nodes of an accurate rule lie does not change its value.
        centre, width = (disconnected_grad(each)[..., None] for each in (step / sd, (1 + curvature * sd**2) ** -0.5))
        points = centre + width * standard
        logp = self.response.logp(self.own, self.rows.position, mean[..., None] + sd[..., None] * points)
        return points, logp - points**2 / 2 + pt.log(width) + (np.log(weights / weights.sum()) + standard**2 / 2)


class Likelihood(Marginal[Rows]):
    """The rows and the clusters have the same number of nodes, which the search raises together."""

    def __init__(self, layout: Layout) -> None:
        groupings, n = layout.response.groupings, len(layout.arrays.x)
        super().__init__(groupings, Rows(groupings.z, groupings.cluster, np.ones(n), np.arange(n)))
        self.layout, self.response = layout, layout.response
        self.ladder = self.ladder if groupings.dimension else (7, 15, 31, 61, 121)

    def points(self, nodes: int) -> int:
        own = 1 if self.response.closed else self.response.cost * (nodes + 2 * len(_STEP_LIMITS))
        return super().points(nodes) * own

    def parts(self, values: Values, nodes: int, rows: Rows, added: Tensor = None) -> list[Blurred]:
        """Some rows, split by their kind."""
        kinds = self.response.kinds[rows.position]
        return [Blurred(self.layout, values, rows.take(kinds == kind), nodes, added) for kind in np.unique(kinds)]

    def units(
        self, values: Values, nodes: int, fixed_points: list[FixedPoint] | None = None, added: Tensor = None
    ) -> list[Term]:
        """The log-likelihood of each cluster or, without any, of each row."""
        parts = partial(self.parts, values, nodes, added=added)
        if self.groupings.dimension:
            return self.terms(parts, values.factor, nodes, True, fixed_points)
        pieces = np.array_split(self.rows.position, 1 + self.cells(nodes) // _PIECE)
        return [Term(part.logp(), part.rows.weights) for piece in pieces for part in parts(self.rows.take(piece))]

    def objective(self, x: Tensor, nodes: int, nudge: Tensor = None, added: Tensor = None) -> Objective:
        """At search coordinates. See `Layout.values` and `Blurred` for the last two."""
        (named, factor), fixed_points = self.layout.searched(x), list[FixedPoint]()
        terms = self.units(self.layout.values(named, factor, nudge), nodes, fixed_points, added)
        return Objective(pt.stack([named[name] for name in self.layout.names]), terms, None, fixed_points)

    def scored(self, mode: Mode) -> Mode:
        """A reliability refers to the variance that the exact covariates explain, which is in each row's score."""
        arrays, size, unit = self.layout.arrays, len(mode.x), self.layout.unit**2 / np.sqrt(len(self.rows.weights))
        if "reliability" not in arrays.ways:
            return mode

        def nudged(x: Tensor) -> Objective:
            return self.objective(x[:size], mode.nodes, nudge=x[size:] * unit)

        at, nudges = np.append(mode.x, 0 * unit), np.eye(size + len(unit))[:, size:]
        response = -Surface(nudged, len(at)).bending(at, nudges)[:size] / unit
        explained = (arrays.means[:, 1:] @ mode.params[arrays.at.gamma[1:]]) ** 2
        shares = constant((explained - explained.mean(axis=0)) / len(explained))

        def scored(x: Tensor) -> Objective:
            return self.objective(x, mode.nodes, added=pt.dot(shares, pt.dot(x - mode.x, constant(response))))

        return replace(mode, surface=Surface(scored, size))
