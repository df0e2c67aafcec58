"""The normal population of a model's true values, in any family: its parameters, their priors and their variables."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_models.algebra import Array, Tensor, inner
from bayes_models.graphs.declare import Numbers, as_prior, declare_correlations
from bayes_models.graphs.names import unused, variable_name
from bayes_models.graphs.priors import Bounds, Ordered, Prior, Priors, draw_jointly, prior
from bayes_models.graphs.repeated_readings import replicates_of, shifts_of
from bayes_models.graphs.scaling import whitener
from mle_reference.errors import InputError

if TYPE_CHECKING:
    from mle_reference.families.eiv.arrays import EivArrays
    from mle_reference.measurement.arrays import MismeasuredArrays

ANY_CORRELATION = prior("Uniform", -1, 1, where="on the correlation")


def on_correlation(chosen: Prior) -> bool:
    """Whether a covariance's prior is that of its correlation."""
    return chosen.flat or chosen.where == ANY_CORRELATION.where


class Population:
    """``bounds`` has all of the model's parameters, in their order. ``weights`` are the rows' in the population."""

    def __init__(
        self, arrays: "EivArrays | MismeasuredArrays", bounds: Mapping[str, Bounds], weights: Array | None = None
    ) -> None:
        self.shares = np.full(len(arrays.x), 1 / len(arrays.x)) if weights is None else weights / weights.sum()
        self._arrays, at = arrays, arrays.at
        self.names, self.bounds = tuple(bounds), dict(bounds)
        self.variances = [self.names[i] for i in np.diag(at.true_cov)]
        self.pairs = {self.names[at.true_cov[i, j]]: (i, j) for i, j in combinations(range(len(arrays.columns)), 2)}
        self.bounds |= dict.fromkeys([*self.variances, *(self.names[i] for i in at.error_var)], (0.0, np.inf))

    def uncertain(self, j: int) -> dict[str, Bounds]:
        """The two quantities of which one may have a prior, in the place of a covariate's stated error."""
        name = self._arrays.columns[j]
        return {f"error_var[{name}]": (0.0, np.inf), f"reliability[{name}]": (0.0, 1.0)}

    def require_one_prior(self, priors: Priors) -> None:
        """Refuse priors for both."""
        for one, other in map(self.uncertain, range(len(self.variances))):
            if one in priors and other in priors:
                raise InputError(f"Give a prior to {one} or to {other}, not to both.")

    def allowed(self, params: Array) -> Array:
        """Which of (draws, parameters) give the true values a positive definite covariance."""
        cov = params[:, self._arrays.at.true_cov]
        sd = np.sqrt(cov.diagonal(0, 1, 2))
        return np.linalg.eigvalsh(cov / (sd[:, None] * sd[..., None]))[:, 0] > 0

    def sd_product(self, name: str, values: Mapping[str, Tensor]) -> Tensor:
        """What takes a correlation to the covariance of this name."""
        i, j = self.pairs[name]
        return (values[self.variances[i]] * values[self.variances[j]]) ** 0.5

    def correlation(self, name: str, values: Numbers) -> Any:
        """The correlation that goes with the covariance of this name."""
        return values[name] / self.sd_product(name, values)

    def prior_arguments(self, priors: Priors, draws: Numbers) -> dict[str, Array]:
        """The draws of those correlations that have the prior in their covariance's place."""
        return {name: self.correlation(name, draws) for name in self.pairs if on_correlation(priors[name])}

    def default_priors(self) -> dict[str, Prior]:
        """A variance is exponential about twice that of its variable, and so nearly flat where it can lie."""
        arrays = self._arrays
        priors = dict.fromkeys(self.pairs, ANY_CORRELATION)
        reach = np.linalg.norm(whitener(arrays.means, self.shares), axis=1)
        mean = self.shares @ arrays.x
        sd = np.sqrt(self.shares @ (arrays.x - mean) ** 2)
        for j, column in enumerate(arrays.columns):
            for i, at in enumerate(arrays.at.gamma[:, j]):
                priors[self.names[at]] = prior("Normal", 0 if i else mean[j], 2.5 * sd[j] * reach[i])
            priors[self.variances[j]] = priors[f"error_var[{column}]"] = prior("Exponential", 0.5 / sd[j] ** 2)
        shifts = shifts_of(arrays.errors, arrays.ways)
        for j, replicates in replicates_of(arrays.errors, arrays.ways).items():
            single = sd[j] ** 2 + self.shares @ replicates.squares / (self.shares @ replicates.count)
            priors |= {name: prior("Normal", base, 2.5 * single**0.5) for name, base in shifts[j].items()}
            priors[f"error_var[{arrays.columns[j]}]"] = prior("Exponential", 0.5 / single)
        return priors

    def prior_draws(
        self,
        priors: Priors,
        count: int,
        rng: np.random.Generator,
        ordered: Ordered = (),
        allowed: Callable[[Array], Array] | None = None,
    ) -> Array:
        """(count, parameters) draws from the joint prior. The last two are the model's further constraints."""
        scaled = [name for name in self.pairs if on_correlation(priors[name])]
        draw = partial(draw_jointly, priors, self.bounds, count, rng, ordered=ordered)

        def covariances(table: Array) -> Array:
            table, values = table.copy(), dict(zip(self.names, table.T, strict=True))
            for name in scaled:
                table[:, self.names.index(name)] *= self.sd_product(name, values)
            return table

        def possible(table: Array) -> Array:
            return self.allowed(covariances(table)) & (allowed(table) if allowed else True)

        if len(scaled) < len(self.pairs) or not scaled:
            return covariances(draw(allowed=possible))
        # Uniform correlations are those of a Wishart matrix with k + 1 degrees of freedom; few would pass by chance.
        table, k = draw(allowed=allowed), len(self.variances)
        vectors = rng.standard_normal((count, k, k + 1))
        vectors /= np.linalg.norm(vectors, axis=-1, keepdims=True)
        for name, (i, j) in self.pairs.items():
            table[:, self.names.index(name)] = (vectors[:, i] * vectors[:, j]).sum(axis=-1)
        return covariances(table)

    def declare_covariances(self, priors: Priors, variances: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """They are declared as correlations, which keeps them valid."""
        if not self.pairs:
            return {}
        sources = [partial(self.correlation, name) for name in self.pairs]
        values = {}
        root = declare_correlations(unused("correlations"), [ANY_CORRELATION] * len(sources), sources)
        for name, (i, j) in self.pairs.items():
            scale = self.sd_product(name, variances)
            values[name] = pm.Deterministic(variable_name(name), inner(root[i], root[j]) * scale)
            if not on_correlation(priors[name]):
                log_prior = priors[name].logp(values[name]) + pt.log(scale)
                as_prior(pm.Potential(variable_name(f"prior of {name}"), log_prior))
        return values
