"""What the graph predicts for some rows, for the cross-check."""

from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Self

import numpy as np
import pytensor.tensor as pt

from bayes_models.families.pig.distribution import log_zero, logp_small
from bayes_models.families.pig.integrated import Likelihood
from bayes_models.families.pig.rows import Rows, Values, cells_of
from bayes_models.graphs import algebra as la
from bayes_models.graphs.algebra import Array, Tensor, constant
from bayes_models.graphs.base import PREDICTED_ROWS, LatentMeans, Prediction, some
from bayes_models.graphs.mismeasured.response import Predicted
from bayes_models.search.mode import Mode
from bayes_models.search.surface import FixedPoint

_GRID = np.linspace(-9, 9, 721)  # of a standard normal, fine enough for a wide effect or factor
_CHANCES = np.exp(-(_GRID**2) / 2) / np.exp(-(_GRID**2) / 2).sum()
_FLOOR = 1e-5  # of a probability's standard error
_CORRELATION_FLOOR = 1e-3  # where τ is 0, a correlation's is the square root of a rounding error


@dataclass(frozen=True)
class Mixture:
    """Poisson-inverse-Gaussian counts whose log means move together by one of some ``shifts``."""

    log_means: Tensor  # (rows, responses)
    tau: Tensor  # broadcasts to that
    shifts: Tensor  # (points, rows or 1)
    chances: Tensor  # (points,)
    log_moments: tuple[Tensor, Tensor]  # log E[e^shift], and log of E[e^(2 shift)] over its square

    @classmethod
    def normal(cls, log_means: Tensor, tau: Tensor, variance: Tensor) -> Self:
        """The shift is normal, with a variance for each row."""
        shifts = constant(_GRID[:, None]) * pt.sqrt(variance)
        return cls(log_means, tau, shifts, constant(_CHANCES), (variance[:, None] / 2, variance[:, None]))

    def moments(self) -> tuple[Tensor, Tensor]:
        """E[Y] and E[Y(Y − 1)] / E[Y]² − 1."""
        first, ratio = self.log_moments
        return pt.exp(self.log_means + first), pt.expm1(pt.log1p(self.tau) + ratio)

    def small_counts(self) -> tuple[Tensor, Tensor]:
        """P(Y = 1) and P(Y > 0)."""
        eta, chances = self.log_means + self.shifts[:, :, None], self.chances[:, None, None]
        one = logp_small(constant([[[[1]]]]), pt.exp(eta)[..., None], eta[..., None], self.tau, 1)
        return (chances * pt.exp(one)).sum(axis=0), -(chances * pt.expm1(log_zero(pt.exp(eta), self.tau))).sum(axis=0)


def derived(
    likelihood: Likelihood, values: Values, mode: Mode, fixed_points: list[FixedPoint], rng: np.random.Generator
) -> list[Prediction | LatentMeans]:
    """With random effects: for a typical cluster, for the population and for known clusters, and their effects."""
    fitted, hurdle = likelihood.basis.rows, likelihood.basis.arrays.hurdle
    at = some(len(fitted.counts), PREDICTED_ROWS, rng)
    rows = fitted.take(at)
    law = _law(values, rows)
    if not values.factor:
        return [*_whole(law, values, rows, hurdle, at, {}), *_parts(law, values, rows, at)]

    loadings = [la.inner(list(map(constant, rows.z.T)), column) for column in la.transpose(values.factor)]
    population = Mixture.normal(law.log_means, law.tau, la.inner(loadings, loadings))
    parts = partial(cells_of, values)
    effects, known, mean, doubt = likelihood.marginal.given_data(parts, values.factor, mode, fixed_points, rng)
    expected = pt.exp(values.log_mean(fitted.take(known), 0) + mean)[:, None]
    return [
        *_whole(law, values, rows, hurdle, at, {"effects": "typical"}),
        *_whole(population, values, rows, hurdle, at, {"effects": "population"}),
        Prediction({"effects": "group"}, known, expected, variance=expected**2 * doubt[:, None]),
        *effects,
    ]


def _law(values: Values, rows: Rows) -> Mixture:
    """With no random effect. Beside own factors, the shared one is the shift."""
    log_means = pt.stack([values.log_mean(rows, j) for j in range(len(values.coefficients))], axis=1)
    tau, nothing = values.taus(rows.dispersion), constant(0.0)
    if values.own is None:
        return Mixture(log_means, pt.shape_padright(tau), constant([[0]]), constant([1]), (nothing, nothing))
    # (v − 1)/√(τv) is a standard normal but for a weight of 2/(1 + v).
    half = constant(_GRID / 2) * pt.sqrt(tau)
    shifts = 2 * pt.sign(half) * pt.log(pt.abs(half) + pt.sqrt(1 + half**2))
    return Mixture(log_means, values.own, shifts[:, None], 2 * _CHANCES * pt.sigmoid(-shifts), (nothing, pt.log1p(tau)))


def of_each_kind(law: Mixture, scale: Tensor = 1.0) -> list[Predicted]:
    """Each count's mean and variance, and its chances of being 1 and of being above 0.

    A part for the zeros multiplies the probability of every positive count alike, by ``scale``.
    """
    (mean, excess), (one, positive) = law.moments(), law.small_counts()
    return [
        Predicted({}, scale * mean),
        Predicted({"kind": "variance"}, scale * mean * (1 + (excess + (1 - scale)) * mean)),
        Predicted({"kind": "probability", "count": 1}, scale * one, floor=_FLOOR),
        Predicted({"kind": "exceedance", "count": 0}, scale * positive, floor=_FLOOR),
    ]


def _whole(law: Mixture, values: Values, rows: Rows, hurdle: bool, at: Array, how: dict[str, str]) -> list[Prediction]:
    scale = 1.0
    if values.zero is not None:
        scale = pt.sigmoid(-pt.dot(rows.zero, values.zero))[:, None] / (law.small_counts()[1] if hurdle else 1.0)
    return [
        Prediction({**how, **each.keywords}, at, each.values, floor=each.floor) for each in of_each_kind(law, scale)
    ]


def _parts(law: Mixture, values: Values, rows: Rows, at: Array) -> list[Prediction]:
    """The chance of a zero from that part, and the correlations of the first counts."""
    if values.zero is not None:
        return [Prediction({"kind": "zero"}, at, pt.sigmoid(pt.dot(rows.zero, values.zero))[:, None], floor=_FLOOR)]
    if not (pairs := list(combinations(range(len(values.coefficients)), 2))[:PREDICTED_ROWS]):
        return []
    (mean, excess), (one, other) = law.moments(), np.transpose(pairs)
    loadings = mean / pt.sqrt(mean + excess * mean**2)
    correlations = pt.shape_padright(values.taus(rows.dispersion)) * loadings[:, one] * loadings[:, other]
    return [Prediction({"kind": "correlation"}, at, correlations, range(len(pairs)), floor=_CORRELATION_FLOOR)]
