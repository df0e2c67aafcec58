"""The factor that counts share, where they have factors of their own too.

Its logarithm w is treated as a random intercept for each row, with variance τ. `_Alone` makes up the difference
between that normal density and the true one, so the quadrature of random effects serves.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayes_models.algebra import Array, Matrix, Tensor, constant, softmax, spread_like, total
from bayes_models.graphs.data import Scope
from bayes_models.graphs.declare import Numbers
from bayes_models.graphs.latent.groupings import Copies, Nesting, by_cluster
from bayes_models.graphs.latent.integrated import RowRule
from bayes_models.graphs.latent.quadrature import Part, Quadrature, conditional_modes, shift_of
from bayes_models.graphs.names import unused
from bayes_models.graphs.observed import Unseen
from bayes_models.graphs.regression.factor import RowFactors
from bayes_models.graphs.regression.parameters import Parameters
from bayes_models.graphs.regression.predictors import Data, Values
from bayes_models.graphs.regression.row_variables import GRID, Estimated, Mixture
from bayes_models.responses.base import Distribution, Given, Observed
from bayes_models.responses.count import MixedPoisson
from bayes_models.responses.mismeasured import STEP_LIMITS, Mismeasured
from bayes_models.responses.several_counts import Independent
from bayes_models.rows import Rows
from bayes_models.search.surface import FixedPoint
from bayes_models.tape import fold
from mle_reference.errors import Note

if TYPE_CHECKING:
    from bayes_models.new_rows import NewRows

_NODE_COUNTS = (11, 21, 41, 81, 161)
_WITHIN_CLUSTERS = 21  # the fewest nodes for a row, beside those of random effects
_MOST_REPEATS = 10_000  # that weights may add to the factors which are sampled
_NOT_DRAWN = Note(
    "With these weights the shared factor is integrated out by quadrature, and has no draws.", "latent_not_drawn"
)

Quadratic = tuple[Tensor, Tensor]  # the pull and the curvature in pull·s − curvature·s²/2


class SharedFactor(RowFactors):
    """A row's "place" is its position among the factors, and is negative for a new row."""

    def __init__(self, parameters: Parameters, scope: Scope, labels: pd.Index, counts: Independent) -> None:
        super().__init__(parameters, scope, labels)
        self.counts, self.most_rows = counts, len(labels) + _MOST_REPEATS
        self.rule = RowRule(_NODE_COUNTS, _NODE_COUNTS[2], lambda nodes: counts.cost * nodes)
        if parameters.groupings.levels:
            self.rule = self.rule._replace(cost=lambda nodes: counts.cost * (_row_nodes(nodes) + 2 * len(STEP_LIMITS)))
        if self.copies is None:
            self.not_drawn = _NOT_DRAWN
        else:
            self.axes = {"factor": {scope.own("fitted row"): labels[self.copies.source]}}

    @cached_property
    def copies(self) -> Copies | None:
        if (copies := super().copies) is None:
            return None
        data = {**copies.rows.data, "place": np.arange(len(copies.source))}
        return copies._replace(rows=replace(copies.rows, data=data))

    def read(self, new: "NewRows") -> tuple["NewRows", dict[str, Array]]:
        return new, {"place": np.full(len(new.frame), -1)}

    def declare(self, values: Values, data: Data, distribution: Distribution) -> tuple[Distribution, Unseen | None]:
        _, eta, given = distribution
        ((axis, labels),) = self.axes["factor"].items()
        assert self.copies is not None
        tau = self._taus(values, self.copies.rows)
        known = data["place"] >= 0
        v = self.counts.count.factor("factor", tau, self.scope.axis(axis, labels))
        response = _DrawingFactor(self.counts.count, self.counts.size)
        eta = eta + pt.switch(known, pt.log(v[data["place"]]), 0.0)
        return Distribution(response, eta, {**given, "tau": given["tau"] * ~known}), None

    def joint(
        self, values: Values, rows: Rows, effects: list[Tensor], rng: np.random.Generator
    ) -> tuple[Numbers, float]:
        (labels,) = self.axes["factor"].values()
        w = 0.5 * rng.standard_normal(len(labels))
        return {"factor": np.exp(w)}, float(fold(self._log_density(values, rows, constant(w), effects))) - w.sum()

    def integrated(self, values: Values, nodes: int, fixed_points: list[FixedPoint] | None, rows: Rows) -> list[Part]:
        if not self.parameters.groupings.levels:
            return [_Integrated(rows, Quadrature(*self._as_effects(values, rows), nodes, True, fixed_points))]
        (part,), none = self.observed(values, rows), constant(np.zeros(len(rows.cluster)))
        tau, nodes = self._taus(values, rows), _row_nodes(nodes)
        return [_WithinClusters(part, none, tau, none, nodes, self.counts.count, exact_slopes=True)]

    def mixtures(self, values: Values, at: Array, variance: Tensor) -> list[Mixture]:
        """The trapezoid rule in t. Its steps in w grow towards a gamma's long left tail.

        They grow slowly, since the chance of a small count beside a large mean lies well out in that tail.
        """
        t = np.linspace(-6.25, 2.5, 125)
        tau = self._taus(values, self.rows.take(at))[:, None]
        w = pt.sqrt(tau / (1 + tau)) * constant(2 * np.sinh(t))
        logs = self.counts.count.beyond_normal(w, tau) - w * w / (2 * tau) + constant(np.log(np.cosh(t)))
        if variance is not None:
            z = GRID[::20]
            w = (w[..., None] + pt.sqrt(variance)[:, None, None] * z).reshape((len(at), len(t) * len(z)))
            logs = (logs[..., None] - z * z / 2).reshape((len(at), len(t) * len(z)))
        return [Mixture({}, w, softmax(logs))]

    def sample(self, values: Values, rows: Rows, effects: list[Tensor], estimated: Estimated) -> dict[str, str]:
        if self.copies is None:
            (part,) = self.integrated(values, _WITHIN_CLUSTERS, None, rows)
            pm.Potential(unused("likelihood"), pt.dot(part.logp(shift_of(rows, effects)), rows.weights))
            return {}
        deviation = pm.Flat("deviation[factor]", shape=(1, len(rows.cluster)))
        of_counts, of_prior = self._expansion(values, rows, estimated)
        pull, precision = of_counts[0] + of_prior[0], of_counts[1] + of_prior[1]
        pull = pull - of_counts[1] * shift_of(rows, effects) if effects else pull
        w = pull / precision + deviation[0] / pt.sqrt(precision)
        pm.Deterministic("factor", pt.exp(w))
        pm.Potential(unused("change of variables"), -pt.log(precision).sum() / 2)
        pm.Potential(unused("likelihood"), self._log_density(values, rows, w, effects))
        return {deviation.name: "factor"}

    def _taus(self, values: Values, rows: Rows) -> Tensor:
        """The variance of each row's factor."""
        return self.described.distribution(values, rows.data).given["tau"] + constant(np.full(len(rows.cluster), 1e-40))

    def _as_effects(self, values: Values, rows: Rows, shift: Array | float = 0.0) -> tuple[list[Part], Matrix, Nesting]:
        """Each row as a cluster, whose effect is w in a common unit. ``shift`` is added to η."""
        count, tau = len(rows.cluster), self._taus(values, rows)
        alone = Rows(np.ones((count, 1)), np.arange(count), np.ones(count), rows.data)
        (part,) = self.observed(values, alone)
        part = replace(part, distribution=part.distribution._replace(eta=part.distribution.eta + shift))
        common = pt.sqrt(tau.mean())
        own = _Alone(part, tau, pt.sqrt(tau) / common, self.counts.count)
        return [own], [[common]], Nesting(alone.cluster, 0, alone.weights)

    def _log_density(self, values: Values, rows: Rows, w: Tensor, effects: list[Tensor]) -> Tensor:
        """Of every w, and of the counts of ``rows`` given theirs."""
        assert self.copies is not None
        tau, (part,) = self._taus(values, self.copies.rows), self.observed(values, rows)
        prior = self.counts.count.beyond_normal(w, tau) - (w * w / tau + pt.log(constant(2 * np.pi) * tau)) / 2
        shift = w[rows.data["place"]]
        return part.logp(shift + shift_of(rows, effects) if effects else shift).sum() + prior.sum()

    def _expansion(self, values: Values, rows: Rows, estimated: Estimated) -> tuple[Quadratic, Quadratic]:
        """For each row, its counts' log-probability by what is added to η, and the log-density of w.

        Both follow the parameters. Each count is expanded once, at the estimate and the modes there. Its logarithm then
        has a variance of about 1/μ + τ_j, so what it says of w scales with 1/(1 + τ_j μ).
        """
        about = estimated.values
        count = len(rows.cluster)
        y = rows.data["response"]
        known = list(map(constant, estimated.effects))
        z_b = fold(shift_of(rows, known)) if known else np.zeros(count)
        taus, precisions, pulls = fold(self._taus(about, rows)), [], []
        modes = fold(conditional_modes(*self._as_effects(about, rows, z_b), None)[0]) * np.sqrt(taus / taus.mean())
        before, after = (self.counts.cells(y, *self.described.distribution(v, rows.data)[1:]) for v in (about, values))
        for (cells, (counts, log_mean, then)), (_, (_, now_log_mean, now)) in zip(before, after, strict=True):
            at = cells // self.counts.size
            centre = fold(log_mean) + (modes + z_b)[at]
            slope, curvature = map(fold, self.counts.count.slope_and_curvature(counts, constant(centre), then))
            scale = (1 + fold(then["tau"]) * np.exp(centre)) / (1 + now["tau"] * np.exp(centre))
            precisions.append(by_cluster(scale * curvature, at, count))
            pulls.append(by_cluster(scale * (slope + curvature * (centre - now_log_mean)), at, count))
        tau = self._taus(values, rows)
        w = modes * (2 * tau / (tau + taus))  # the modes shrink to 0 with τ
        slope, curvature = self.counts.count.beyond_normal_slopes(w, tau)
        return (total(pulls), total(precisions)), (slope + curvature * w, curvature + 1 / tau)


def _row_nodes(nodes: int) -> int:
    return max(nodes, _WITHIN_CLUSTERS)


class _DrawingFactor(Independent):
    """A new row's shared factor is not in η, but is drawn with the variance "tau". Such a row has no density."""

    def logp(self, y: Tensor, eta: Tensor, given: Given) -> Tensor:
        return super().logp(y, eta, given) + pt.switch(given["tau"] > 0, np.nan, 0.0)

    def draw(self, eta: Tensor, given: Given) -> Tensor:
        return super().draw(eta + pt.log(self.count.draw_factor(given["tau"], eta.shape)), given)


@dataclass(frozen=True)
class _Alone:
    """As a `quadrature.Part`: the counts given w, and log p(w) less the normal's. w is ``scale`` times the shift."""

    counts: Observed
    tau: Tensor
    scale: Tensor
    count: MixedPoisson

    @property
    def rows(self) -> Rows:
        return self.counts.rows

    def logp(self, shift: Tensor) -> Tensor:
        w = spread_like(self.scale, shift) * shift
        return self.counts.logp(w) + self.count.beyond_normal(w, spread_like(self.tau, w))

    def slope_and_curvature(self, shift: Tensor) -> tuple[Tensor, Tensor]:
        w = self.scale * shift
        own = self.counts.slope_and_curvature(w)
        shape = self.count.beyond_normal_slopes(w, self.tau)
        return self.scale * (own[0] + shape[0]), self.scale**2 * (own[1] + shape[1])


@dataclass(frozen=True)
class _Integrated:
    """As a `quadrature.Part` of a model without random effects, which asks for no shift and no derivatives."""

    rows: Rows
    quadrature: Quadrature

    def logp(self, shift: Tensor) -> Tensor:
        return self.quadrature.log_likelihoods

    def slope_and_curvature(self, shift: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError


@dataclass(frozen=True)
class _WithinClusters(Mismeasured):
    """Beside random effects, w is integrated out at each of their nodes, as the error of a reading would be."""

    count: MixedPoisson

    def _log_integrand(self, centre: Tensor, step: Tensor) -> Tensor:
        return super()._log_integrand(centre, step) + self.count.beyond_normal(step, self._variance(step))

    def _slopes(self, centre: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        own = super()._slopes(centre, step)
        shape = self.count.beyond_normal_slopes(step, self._variance(step))
        return own[0] + shape[0], own[1] + shape[1]
