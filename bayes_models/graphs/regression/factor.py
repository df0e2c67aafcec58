"""The inverse Gaussian factor v of a row's counts, as a variable of the built graph. The other forms integrate it out.

p(v) p(y | v) is written as p(y) p(v | y). The posterior is the same, but a row then has a log-likelihood that ArviZ can
leave out, and a new row can be predicted without a factor. With s = Σy and M = Σμ, p(v | y) is generalised inverse
Gaussian: it is proportional to v^(s − 3/2) exp(−(av + b/v)/2), for a = 2M + 1/τ and b = 1/τ.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import logsumexp

from bayes_models.algebra import Array, Tensor, by_name, placeholder
from bayes_models.graphs.base import MOST_FURTHER
from bayes_models.graphs.declare import Numbers
from bayes_models.graphs.latent.groupings import Copies
from bayes_models.graphs.observed import Unseen
from bayes_models.graphs.regression.predictors import Data, Values
from bayes_models.graphs.regression.row_variables import RowVariables
from bayes_models.responses.base import Distribution
from bayes_models.responses.inverse_gaussian import single_logp
from bayes_models.responses.several_counts import expected
from bayes_models.rows import Rows
from bayes_models.tape import fold, prepare


class RowFactors(RowVariables):
    """Each repeat of a weighted row has a factor, and so a row of the built graph."""

    most_rows = 2_000_000

    @cached_property
    def copies(self) -> Copies | None:
        clusters = super().copies
        if clusters is None:
            return None
        weights = clusters.rows.weights
        if (weights % 1).any() or weights.sum() > self.most_rows:
            return None
        source = np.repeat(np.arange(len(weights)), weights.astype(np.int64))
        rows = replace(clusters.rows.take(source), weights=np.ones(len(source)))
        return clusters._replace(rows=rows, source=clusters.source[source])

    @property
    def refusal(self) -> str:
        return f"Sampling each row's multiplier needs integer weights that add up to at most {self.most_rows:,}."


class InverseGaussianFactor(RowFactors):
    """For counts that have no other source of dispersion."""

    def declare(self, values: Values, data: Data, distribution: Distribution) -> tuple[Distribution, Unseen | None]:
        def logp(v: Tensor, s: Tensor, mean: Tensor, tau: Tensor) -> Tensor:
            # Bayes' rule. The total is sufficient for v.
            prior = pm.logp(pm.Wald.dist(mu=1.0, lam=1 / tau), v)
            return prior + s * pt.log(v * mean) - v * mean - pt.gammaln(s + 1) - single_logp(s, mean, tau)

        def random(s: Array, mean: Array, tau: Array, rng: np.random.Generator, size: Any = None) -> Array:
            return _draw_factors(s if size is None else np.broadcast_to(s, size), mean, tau, rng)

        pm.CustomDist(
            "factor",
            *self._totals(values, data),
            logp=logp,
            random=random,
            support_point=lambda variable, *_: pt.ones_like(variable),
            transform=pm.distributions.transforms.log,
            dims=self.scope.row,
        )
        return distribution, None

    def joint(
        self, values: Values, rows: Rows, effects: list[Tensor], rng: np.random.Generator
    ) -> tuple[Numbers, float]:
        _, density = super().joint(values, rows, effects, rng)
        if self.copies is None or not np.isfinite(density):
            return {}, density
        s, mean, tau = map(fold, self._totals(values, rows.data))
        v = _draw_factors(s, mean, tau, rng)
        return {"factor": v}, density + _log_density(v, s, mean, tau).sum()

    def further_draws(self, draws: Numbers, rng: np.random.Generator) -> dict[str, Array]:
        names = self.parameters.names
        params = np.column_stack([draws[name] for name in names])
        if self.copies is None or len(params) * len(self.copies.source) > MOST_FURTHER:
            return {}
        vector = placeholder(len(names))
        values = self.parameters.values(by_name(names, vector), [])
        outputs = pt.broadcast_arrays(*self._totals(values, self.copies.rows.data))
        program = prepare({vector: (len(names),)}, [], outputs)
        batches = np.array_split(params, min(len(params), 1 + len(params) * len(self.copies.source) // 200_000))
        totals = (program.outputs(batch) for batch in batches)
        return {"factor": np.vstack([_draw_factors(s, mean, tau, rng) for s, mean, tau in totals])}

    def _totals(self, values: Values, data: Data) -> tuple[Tensor, Tensor, Tensor]:
        """s, M and τ, over the counts that are not missing."""
        response, eta, given = self.described.distribution(values, data)
        mean = expected(eta, given, "seen").sum(axis=1) if response.multivariate else pt.exp(eta)
        return pt.sum(data["response"], axis=1).astype("float64"), pt.maximum(mean, np.float64(1e-100)), given["tau"]


def _draw_factors(s: Array, mean: Array, tau: Array, rng: np.random.Generator) -> Array:
    """Exact draws by rejection. The log-density of log v is concave, so three tangents bound it."""
    mode, a, b = np.broadcast_arrays(*_about_mode(s, mean, tau))
    found, left = np.zeros(mode.size), np.arange(mode.size)
    while len(left):
        above, below = a.ravel()[left], b.ravel()[left]
        reach = _width(above, below)
        ends = np.array([reach, -reach])
        heights = _log_kernel(ends, above, below)
        slopes = np.abs(above * np.expm1(ends) - below * np.expm1(-ends)) / 2
        areas = np.cumsum([*(np.exp(heights) / slopes), 2 * reach], axis=0)
        piece = rng.random(len(left)) * areas[2]
        fall = rng.exponential(size=len(left))
        tails = [piece < areas[0], piece < areas[1]]
        t = np.select(tails, [reach + fall / slopes[0], -reach - fall / slopes[1]], rng.uniform(-reach, reach))
        envelope = np.select(tails, list(heights - fall), 0.0)
        rejected = envelope - rng.exponential(size=len(left)) > _log_kernel(t, above, below)
        found[left], left = t, left[rejected]
    return mode * np.exp(found.reshape(mode.shape))


def _log_density(v: Array, s: Array, mean: Array, tau: Array) -> Array:
    """Normalised by the trapezoid rule, and so without the counts' own distribution."""
    mode, a, b = _about_mode(s, mean, tau)
    step = _width(a, b) / 10
    whole = logsumexp(_log_kernel(np.arange(-300, 301)[:, None] * step, a, b), axis=0) + np.log(step)
    return _log_kernel(np.log(v / mode), a, b) - whole - np.log(v)


def _about_mode(s: Array, mean: Array, tau: Array | float) -> tuple[Array, Array, Array]:
    """The v at which log v is most likely, and a and b for v in units of it."""
    power, a, b = s - 0.5, 2 * mean + 1 / tau, 1 / tau
    root = np.sqrt(power**2 + a * b)
    mode = np.where(power > 0, (power + root) / a, b / (root + np.abs(power)))
    return mode, a * mode, b / mode


def _width(a: Array, b: Array) -> Array:
    """About how far log v goes from its mode before its log-density has fallen by 1."""
    return 2 * np.arcsinh(1 / np.sqrt(a + b))


def _log_kernel(t: Array, a: Array, b: Array) -> Array:
    return -(a * (np.expm1(t) - t) + b * (np.expm1(-t) + t)) / 2
