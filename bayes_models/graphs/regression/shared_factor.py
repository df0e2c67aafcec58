"""The factor that counts share, where they have factors of their own too.

Its logarithm w is treated as a random intercept for each row, with variance τ. `_Shape` makes up the difference
between that normal density and the true one, so the quadrature of random effects serves.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayes_models.algebra import Array, Matrix, Tensor, constant, total
from bayes_models.graphs.data import Scope
from bayes_models.graphs.declare import Numbers
from bayes_models.graphs.latent.groupings import Copies, Nesting, by_cluster
from bayes_models.graphs.latent.integrated import RowRule
from bayes_models.graphs.latent.quadrature import Part, Quadrature, conditional_modes
from bayes_models.graphs.names import unused
from bayes_models.graphs.observed import Unseen
from bayes_models.graphs.regression.factor import RowFactors
from bayes_models.graphs.regression.parameters import Parameters
from bayes_models.graphs.regression.predictors import Data, Values
from bayes_models.graphs.regression.row_variables import CHANCES, GRID, Estimated, Mixture
from bayes_models.responses.base import Distribution, Given
from bayes_models.responses.several_counts import Independent
from bayes_models.rows import Rows
from bayes_models.search.surface import FixedPoint
from bayes_models.tape import fold
from mle_reference.errors import Note

if TYPE_CHECKING:
    from bayes_models.new_rows import NewRows

_LADDER = (11, 21, 41, 81, 161)
_MOST_REPEATS = 10_000  # that weights may add to the factors which are sampled
_NOT_DRAWN = Note(
    "With these weights the shared factor is integrated out by quadrature, and has no draws.", "latent_not_drawn"
)


class SharedFactor(RowFactors):
    """A row's "place" is its position among the factors, and is negative for a new row."""

    def __init__(self, parameters: Parameters, scope: Scope, labels: pd.Index, counts: Independent) -> None:
        super().__init__(parameters, scope, labels)
        self.counts, self.most_rows = counts, len(labels) + _MOST_REPEATS
        self.rule = RowRule(_LADDER, _LADDER[2], lambda nodes: counts.cost * nodes)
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
        (_, eta, given), ((axis, labels),) = distribution, self.axes["factor"].items()
        v, known = pm.Wald("factor", 1.0, 1 / given["tau"], dims=self.scope.axis(axis, labels)), data["place"] >= 0
        response = _DrawingFactor(self.counts.count, self.counts.size)
        eta = eta + pt.switch(known, pt.log(v[data["place"]]), 0.0)
        return Distribution(response, eta, {**given, "tau": given["tau"] * ~known}), None

    def joint(
        self, values: Values, rows: Rows, effects: list[Tensor], rng: np.random.Generator
    ) -> tuple[Numbers, float]:
        (labels,) = self.axes["factor"].values()
        w = 0.5 * rng.standard_normal(len(labels))
        return {"factor": np.exp(w)}, float(fold(self._log_density(values, rows, constant(w)))) - w.sum()

    def integrated(self, values: Values, nodes: int, fixed_points: list[FixedPoint] | None, rows: Rows) -> list[Part]:
        return [_Integrated(rows, Quadrature(*self._as_effects(values, rows), nodes, True, fixed_points))]

    def mixtures(self, values: Values, at: Array, variance: Tensor) -> list[Mixture]:
        """(v − 1)/√(τv) is a standard normal but for a weight of 2/(1 + v)."""
        half = constant(GRID / 2) * pt.sqrt(values.named["tau"])
        shifts = 2 * pt.sign(half) * pt.log(pt.abs(half) + pt.sqrt(1 + half**2))
        return [Mixture({}, shifts[None], 2 * CHANCES * pt.sigmoid(-shifts))]

    def sample(self, values: Values, rows: Rows, effects: list[Tensor], estimated: Estimated) -> dict[str, str]:
        deviation = pm.Flat("deviation[factor]", shape=(1, len(rows.cluster)))
        mean, precision = self._near_normal(values, rows, estimated.values)
        w = mean + deviation[0] / pt.sqrt(precision)
        pm.Deterministic("factor", pt.exp(w))
        pm.Potential(unused("change of variables"), -pt.log(precision).sum() / 2)
        pm.Potential(unused("likelihood"), self._log_density(values, rows, w))
        return {deviation.name: "factor"}

    def _as_effects(self, values: Values, rows: Rows) -> tuple[list[Part], Matrix, Nesting]:
        count, tau = len(rows.cluster), values.named["tau"] + constant(1e-40)
        alone = Rows(np.ones((count, 1)), np.arange(count), np.ones(count), rows.data)
        parts: list[Part] = [*self.observed(values, alone), _Shape(alone, tau)]
        return parts, [[pt.sqrt(tau)]], Nesting(alone.cluster, 0, alone.weights)

    def _log_density(self, values: Values, rows: Rows, w: Tensor) -> Tensor:
        """Of every w, and of the counts of ``rows`` given theirs."""
        tau, (labels,) = values.named["tau"], self.axes["factor"].values()
        normal = -(pt.dot(w, w) / tau + len(labels) * pt.log(constant(2 * np.pi) * tau)) / 2
        counts = [part.logp(w[part.rows.data["place"]]).sum() for part in self.observed(values, rows)]
        return total(counts) + _Shape(rows, tau).logp(w).sum() + normal

    def _near_normal(self, values: Values, rows: Rows, about: Values) -> tuple[Tensor, Tensor]:
        """The mean and precision of a normal that is close to each w given the counts, and follows the parameters.

        Each count is expanded once, at the constants ``about`` and the modes there. Its logarithm then has a variance
        of about 1/μ + τ_j, so what it says of w scales with 1/(1 + τ_j μ).
        """
        modes, count = fold(conditional_modes(*self._as_effects(about, rows), None)[0]), len(rows.cluster)
        y, tau, precisions, pulls = rows.data["response"], values.named["tau"], [], []
        before, after = (self.counts.cells(y, *self.described.distribution(v, rows.data)[1:]) for v in (about, values))
        for (cells, (counts, log_mean, then)), (_, (_, now_log_mean, now)) in zip(before, after, strict=True):
            at = cells // self.counts.size
            peak = fold(log_mean) + modes[at]
            slope, curvature = map(fold, self.counts.count.slope_and_curvature(counts, constant(peak), then))
            scale = (1 + fold(then["tau"]) * np.exp(peak)) / (1 + now["tau"] * np.exp(peak))
            precisions.append(by_cluster(scale * curvature, at, count))
            pulls.append(by_cluster(scale * (slope + curvature * (peak - now_log_mean)), at, count))
        w = modes * (2 * tau / (tau + fold(about.named["tau"])))  # the modes shrink to 0 with τ
        slope, curvature = _Shape(rows, tau).slope_and_curvature(w)
        precision = total(precisions) + curvature + 1 / tau
        return (total(pulls) + slope + curvature * w) / precision, precision


class _DrawingFactor(Independent):
    """A new row's shared factor is not in η, but is drawn with the variance "tau". Such a row has no density."""

    def logp(self, y: Tensor, eta: Tensor, given: Given) -> Tensor:
        return super().logp(y, eta, given) + pt.switch(given["tau"] > 0, np.nan, 0.0)

    def draw(self, eta: Tensor, given: Given) -> Tensor:
        return super().draw(eta + pt.log(self.count.draw_factor(given["tau"], eta.shape)), given)


@dataclass(frozen=True)
class _Shape:
    """As a `quadrature.Part`: log p(w) less the normal's, which is −w/2 − (cosh w − 1 − w²/2)/τ."""

    rows: Rows
    tau: Tensor

    def logp(self, shift: Tensor) -> Tensor:
        return -shift / 2 - _beyond_square(shift) / self.tau

    def slope_and_curvature(self, shift: Tensor) -> tuple[Tensor, Tensor]:
        return -0.5 - (pt.sinh(shift) - shift) / self.tau, 2 * pt.sinh(shift / 2) ** 2 / self.tau


@dataclass(frozen=True)
class _Integrated:
    """As a `quadrature.Part` of a model without random effects, which asks for no shift and no derivatives."""

    rows: Rows
    quadrature: Quadrature

    def logp(self, shift: Tensor) -> Tensor:
        return self.quadrature.log_likelihoods

    def slope_and_curvature(self, shift: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError


def _beyond_square(w: Tensor) -> Tensor:
    """cosh w − 1 − w²/2, by its series where that would cancel."""
    t = w * w
    series = t * t * (constant(1 / 24) + t * (constant(1 / 720) + t * constant(1 / 40_320)))
    return pt.switch(t < 0.01, series, pt.cosh(w) - 1 - t / 2)
