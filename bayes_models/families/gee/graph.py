"""Ordinal GEE as the quasi-posterior of Chernozhukov and Hong (2003): log q = −½ U(θ)'W⁻¹U(θ) + log prior.

U is the estimating function, with D'V⁻¹ and W = Σ u_i u_i' held fixed at the root, which this side finds itself.
The mode under flat priors is then the GEE estimate, and the curvature there is the inverse robust covariance.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_models.families.gee.anchor import Anchor, find_anchor
from bayes_models.families.gee.working import Clusters
from bayes_models.graphs import links
from bayes_models.graphs.algebra import Array, Tensor, constant
from bayes_models.graphs.base import Graph
from bayes_models.graphs.declare import declare_all
from bayes_models.graphs.priors import Prior, Priors, prior
from bayes_models.graphs.scaling import slope_priors, whitener
from bayes_models.search.mode import Mode, Objective, climb
from mle_reference.errors import Doubt, counted

if TYPE_CHECKING:
    from mle_reference.contract.model import Model
    from mle_reference.families.gee.arrays import GeeArrays  # noqa: F401
    from mle_reference.results.fit import Fit

_MEANING = (
    "This is a quasi-posterior, since GEE has no likelihood: it weighs parameters by how nearly they solve the "
    "estimating equations. With many clusters its intervals match the robust ones; it is no small-sample correction, "
    "and it has no loo. For a full likelihood use OrdinalMixed, whose coefficients are cluster-specific and larger."
)
_SINGULAR = Doubt(
    "The clusters' scores have a singular covariance W, as with fewer clusters than parameters, so the quasi-posterior "
    "uses the model-based information H instead. Its spread holds only if the working correlation is right, "
    "and a parameter that rests on few rows takes its tails from the prior."
)
_SEPARATED = (
    "Under separation the equations have no finite root, so their weights are held at a point that the default "
    "priors keep finite, with the model-based information H in place of W. The priors decide the unbounded parameters."
)
_UNSETTLED = Doubt(
    "The working correlation did not settle on the Bayesian side, so the quasi-posterior uses the equations of "
    "independence. Ask for correlation='independent' to get that on purpose."
)


class GeeGraph(Graph["GeeArrays"]):
    """The search coordinates x are the thresholds at the covariates' means, then slopes of orthonormal columns."""

    def __init__(self, model: "Model", options: Mapping[str, Any]) -> None:
        super().__init__(model, options)
        arrays = self.arrays
        self.m, self.notes = arrays.categories - 1, (_MEANING,)
        weights = arrays.cluster_weights[arrays.cluster]
        self._shares = weights / weights.sum()
        self._means, self._middle = self._shares @ arrays.design, float(np.median(arrays.offset))
        self._to_user = np.eye(len(self.names))
        self._to_user[self.m :, self.m :] = whitener(arrays.design - self._means, weights)
        self._to_user[: self.m, self.m :] = self._means @ self._to_user[self.m :, self.m :]
        self._origin = self._middle * (np.arange(len(self.names)) < self.m)

    def default_priors(self) -> dict[str, Prior]:
        """Half as wide as the two-level model's: U levels off far from the root, where a vague prior takes over."""
        scale, slopes = links.SPREAD[self.arrays.link], self.names[self.m :]
        centre = dict(zip(slopes, -self._means, strict=True))
        threshold = prior("Normal", self._middle, 2 * scale, centre=centre, where="at the covariates' means")
        thresholds = dict.fromkeys(self.names[: self.m], threshold)
        return thresholds | slope_priors(self.arrays.design, slopes, self._shares, scale)

    def build(self, priors: Priors, integrated: bool) -> pm.Model:
        """There is no latent variable, so both forms are the same."""
        start = dict(zip(self.names, self._to_user @ self._anchor.x + self._origin, strict=True))
        with pm.Model() as model:
            values = declare_all(priors, self.bounds, start, ordered=self.names[: self.m])
            x = pt.dot(constant(np.linalg.inv(self._to_user)), pt.stack(list(values.values())) - constant(self._origin))
            pm.Potential("quasi-likelihood", self._log_quasi_likelihood(x))
        return model

    def start(self) -> Array:
        below = np.cumsum(np.bincount(self.arrays.response, self._shares))[:-1]
        return np.append(links.quantile(self.arrays.link, below), np.zeros(len(self.names) - self.m))

    def objective(self, x: Tensor) -> Objective:
        return Objective(pt.dot(constant(self._to_user), x) + constant(self._origin), self._log_quasi_likelihood(x))

    def find_mode(self) -> Mode:
        """The last search starts half a standard error back towards the neutral point, so the graph has its own say."""
        anchor = self._anchor
        back = self.start() - anchor.x
        errors = np.linalg.norm(self._whitener @ anchor.information @ back)
        mode = climb(self.objective, anchor.x + back / max(1.0, 2 * errors))
        found = mode.converged and anchor.settled and not anchor.separated
        reasons = () if anchor.settled else (str(_UNSETTLED),)
        return replace(mode, loglike=np.nan, converged=found, notes=(*mode.notes, *reasons))

    def remarks(self, fit: "Fit") -> tuple[str, ...]:
        if fit.options["cov"] == "robust" or self._metric_is_information:
            return ()
        return (f"The quasi-posterior's spread follows cov='robust', but this fit has cov={fit.options['cov']!r}.",)

    def approximation(self, fit: "Fit") -> str | None:
        if bool(fit.details["repaired_clusters"]) == bool(self._anchor.repaired):
            return None
        return "Only one engine repaired the working correlation, so they solved different equations."

    def _log_quasi_likelihood(self, x: Tensor) -> Tensor:
        """−½ U'W⁻¹U, where U = Σ gain · (1[y ≤ k] − F(bound_k)) and equal rows of covariates are taken together."""
        clusters, anchor, link = self._clusters, self._anchor, self.arrays.link
        table = np.column_stack([self.arrays.design, self.arrays.offset])
        _, firsts, pattern = np.unique(table, axis=0, return_index=True, return_inverse=True)
        predictor = constant(clusters.offset[firsts])
        if clusters.p > self.m:
            predictor = predictor + pt.dot(constant(clusters.design[firsts]), x[self.m :])
        gain = anchor.gain * clusters.weights[:, None, None] @ self._whitener.T
        # Each bound is written through its smaller tail, because a gain is large where a probability is small.
        upper = anchor.margins.log_above[firsts] < anchor.margins.log_below[firsts]
        observed = (self.arrays.response[:, None] <= np.arange(self.m)).astype(float) - upper[pattern.ravel()]
        estimating = constant(np.einsum("jkp,jk->p", gain, observed))
        pooled = np.zeros((len(firsts), *gain.shape[1:]))
        np.add.at(pooled, pattern.ravel(), gain)
        for chosen, tail, sign in ((upper, links.sf, 1.0), (~upper, links.cdf, -1.0)):
            rows, k = np.nonzero(chosen)
            if len(rows):
                estimating += pt.dot(constant(sign * pooled[chosen].T), tail(link, x[k] - predictor[rows]))
        return -0.5 * (estimating * estimating).sum()

    @cached_property
    def _clusters(self) -> Clusters:
        design = (self.arrays.design - self._means) @ self._to_user[self.m :, self.m :]
        return Clusters(self.arrays, design, self.arrays.offset - self._middle)

    @cached_property
    def _anchor(self) -> Anchor:
        priors = self.default_priors()
        centred = np.eye(len(priors)) + [[each.centre.get(name, 0) for name in priors] for each in priors.values()]
        rows = centred @ self._to_user / np.array([[each.arguments["sigma"]] for each in priors.values()])
        with np.errstate(all="ignore"):
            anchor = find_anchor(self._clusters, self.start(), rows.T @ rows, self.options.get("update_every", 1))
        self.notes += (_SEPARATED,) * anchor.separated + (_UNSETTLED,) * (not anchor.settled)
        if anchor.repaired:
            self.notes += (f"Its working correlation was repaired in {counted(anchor.repaired, 'cluster')}.",)
        return anchor

    @cached_property
    def _score_covariance(self) -> tuple[Array, Array, Array]:
        """H^−½, and the eigenvalues and eigenvectors of W in the coordinates that it gives."""
        values, vectors = np.linalg.eigh(self._anchor.information)
        root = (vectors / np.sqrt(values)).T
        scores = self._anchor.scores @ root.T
        return root, *np.linalg.eigh(scores.T * self.arrays.cluster_weights @ scores)

    @cached_property
    def _metric_is_information(self) -> bool:
        values = self._score_covariance[1]
        singular = len(self._anchor.scores) <= len(values) or values[0] < 1e-9 * max(values[-1], 1e-3)
        self.notes += (_SINGULAR,) * bool(singular)
        return bool(singular or self._anchor.separated)

    @cached_property
    def _whitener(self) -> Array:
        """A matrix whose cross product is W⁻¹, or H⁻¹ where W cannot serve."""
        root, values, vectors = self._score_covariance
        return root if self._metric_is_information else (vectors / np.sqrt(values)).T @ root
