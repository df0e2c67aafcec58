"""The quasi-likelihood −½ U'W⁻¹U. GEE has no latent variable, so this is all that stands for a likelihood."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pytensor.tensor as pt

from bayes_models.families.gee.anchor import Anchor, find_anchor
from bayes_models.families.gee.priors import default_priors
from bayes_models.families.gee.working import Clusters
from bayes_models.graphs import links
from bayes_models.graphs.algebra import Array, Tensor, constant
from bayes_models.graphs.scaling import whitener
from mle_reference.errors import Doubt, counted

if TYPE_CHECKING:
    from mle_reference.families.gee.arrays import GeeArrays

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
UNSETTLED = Doubt(
    "The working correlation did not settle on the Bayesian side, so the quasi-posterior uses the equations of "
    "independence. Ask for correlation='independent' to get that on purpose."
)


class QuasiLikelihood:
    """The search coordinates x are the thresholds at the covariates' means, then slopes of orthonormal columns."""

    def __init__(self, arrays: "GeeArrays", names: tuple[str, ...], update_every: int) -> None:
        self.arrays, self.names, self.m, self._update_every = arrays, names, arrays.categories - 1, update_every
        weights = arrays.cluster_weights[arrays.cluster]
        self._shares = weights / weights.sum()
        self._means, self._middle = self._shares @ arrays.design, float(np.median(arrays.offset))
        self._to_user = np.eye(len(self.names))
        self._to_user[self.m :, self.m :] = whitener(arrays.design - self._means, weights)
        self._to_user[: self.m, self.m :] = self._means @ self._to_user[self.m :, self.m :]
        self._origin = self._middle * (np.arange(len(self.names)) < self.m)

    def params(self, x: Tensor) -> Tensor:
        """The user's parameters at search coordinates."""
        return pt.dot(constant(self._to_user), x) + constant(self._origin)

    def coordinates(self, params: Tensor) -> Tensor:
        """The inverse of `params`."""
        return pt.dot(constant(np.linalg.inv(self._to_user)), params - constant(self._origin))

    def start(self) -> Array:
        """The marginal thresholds, and no effects."""
        below = np.cumsum(np.bincount(self.arrays.response, self._shares))[:-1]
        return np.append(links.quantile(self.arrays.link, below), np.zeros(len(self.names) - self.m))

    def near_root(self) -> Array:
        """Half a standard error back towards the neutral point, so that a search from here has its own say."""
        back = self.start() - self.anchor.x
        errors = np.linalg.norm(self._whitener @ self.anchor.information @ back)
        return self.anchor.x + back / max(1.0, 2 * errors)

    @property
    def notes(self) -> tuple[str, ...]:
        """What every quasi-posterior of this model must say."""
        anchor = self.anchor
        repaired = f"Its working correlation was repaired in {counted(anchor.repaired, 'cluster')}."
        notes = {_SEPARATED: anchor.separated, UNSETTLED: not anchor.settled, repaired: anchor.repaired}
        return (_MEANING, *(note for note, holds in (notes | {_SINGULAR: self._singular}).items() if holds))

    def log_density(self, x: Tensor) -> Tensor:
        """−½ U'W⁻¹U, where U = Σ gain · (1[y ≤ k] − F(bound_k)) and equal rows of covariates are taken together."""
        clusters, anchor, link = self.clusters, self.anchor, self.arrays.link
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
    def clusters(self) -> Clusters:
        """The rows, with the design of the search coordinates."""
        design = (self.arrays.design - self._means) @ self._to_user[self.m :, self.m :]
        return Clusters(self.arrays, design, self.arrays.offset - self._middle)

    @cached_property
    def anchor(self) -> Anchor:
        """The root, and the weights that are held there."""
        priors = default_priors(self.arrays, self.names)
        centred = np.eye(len(priors)) + [[each.centre.get(name, 0) for name in priors] for each in priors.values()]
        rows = centred @ self._to_user / np.array([[each.arguments["sigma"]] for each in priors.values()])
        with np.errstate(all="ignore"):
            return find_anchor(self.clusters, self.start(), rows.T @ rows, self._update_every)

    @cached_property
    def _score_covariance(self) -> tuple[Array, Array, Array]:
        """H^−½, and the eigenvalues and eigenvectors of W in the coordinates that it gives."""
        values, vectors = np.linalg.eigh(self.anchor.information)
        root = (vectors / np.sqrt(values)).T
        scores = self.anchor.scores @ root.T
        return root, *np.linalg.eigh(scores.T * self.arrays.cluster_weights @ scores)

    @cached_property
    def _singular(self) -> bool:
        values = self._score_covariance[1]
        return bool(len(self.anchor.scores) <= len(values) or values[0] < 1e-9 * max(values[-1], 1e-3))

    @property
    def metric_is_information(self) -> bool:
        """Whether H stands in for W."""
        return self._singular or self.anchor.separated

    @cached_property
    def _whitener(self) -> Array:
        """A matrix whose cross product is W⁻¹, or H⁻¹ where W cannot serve."""
        root, values, vectors = self._score_covariance
        return root if self.metric_is_information else (vectors / np.sqrt(values)).T @ root
