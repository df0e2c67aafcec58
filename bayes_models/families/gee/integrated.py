"""The quasi-likelihood −½ U'W⁻¹U. GEE has no latent variable, so this is all that stands for a likelihood."""

from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from bayes_models.algebra import Array, Tensor, constant
from bayes_models.families.gee import sandwich
from bayes_models.families.gee.basis import Basis
from bayes_models.families.gee.equations import Solution, solve_equations
from bayes_models.families.gee.priors import default_priors
from bayes_models.families.gee.working import Clusters
from bayes_models.responses import links
from bayes_models.search.sandwich import CORRECTED, Units
from mle_reference.errors import Doubt, Note, counted

_MEANING = Note(
    "This is a quasi-posterior, since GEE has no likelihood: it weighs parameters by how nearly they solve the "
    "estimating equations. It has no loo.",
    "quasi_posterior",
    advice="For a full likelihood use OrdinalMixed, whose coefficients are cluster-specific and larger.",
)
_SINGULAR = Note(
    "The units' scores have a singular covariance W, as with fewer clusters than parameters, so the equations are "
    "weighted by the model-based information H. A parameter that rests on few rows takes its tails from the prior.",
    "weighted_by_information",
)
_SEPARATED = Note(
    "Under separation the equations have no finite root, so their weights are held at a point that the default priors "
    "keep finite, with the model-based information H in place of W. The priors decide the unbounded parameters.",
    "separation_priors",
)
_CROSSED = Doubt(
    "The nominal effects would make thresholds cross, so the equations' weights are held at a point where they are "
    "drawn together, with the model-based information H in place of W.",
    "thresholds_cross",
    advice="Do not report this quasi-posterior. Merge sparse categories, or give the term a common effect.",
    severity="error",
)
UNSETTLED = Doubt(
    "The working correlation did not settle on the Bayesian side, so the quasi-posterior uses the equations of "
    "independence.",
    "correlation_unsettled",
    advice="Ask for ``correlation='independent'`` to get that on purpose.",
)


class QuasiLikelihood:
    """A function of the coordinates of ``basis``."""

    def __init__(self, basis: Basis, update_every: int) -> None:
        self.basis, self.arrays, self._update_every = basis, basis.arrays, update_every

    def near_root(self) -> Array:
        """Half a standard error back towards the neutral point, so that a search from here has its own say."""
        back = self.basis.neutral() - self.solution.x
        errors = np.linalg.norm(self._whitener @ self.solution.information @ back)
        return self.solution.x + back / max(1.0, 2 * errors)

    @property
    def notes(self) -> tuple[Note, ...]:
        """What every quasi-posterior of this model must say."""
        solution = self.solution
        repaired = Note(
            f"Its working correlation was repaired in {counted(solution.repaired, 'cluster')}.", "correlation_repaired"
        )
        notes = {
            _SEPARATED: solution.separated,
            _CROSSED: solution.crossed,
            UNSETTLED: not solution.settled,
            repaired: solution.repaired > 0,
            _SINGULAR: self._singular,
        }
        return (_MEANING, *(note for note, holds in notes.items() if holds))

    def log_density(self, x: Tensor) -> Tensor:
        """−½ U'W⁻¹U, where U = Σ gain · (1[y ≤ k] − F(bound_k)) and equal rows of covariates are taken together."""
        clusters, solution, link = self.clusters, self.solution, self.arrays.link
        table = np.column_stack([self.arrays.design, self.arrays.nominal, self.arrays.offset])
        _, firsts, pattern = np.unique(table, axis=0, return_index=True, return_inverse=True)
        bounds = self.basis.traced_bounds(x, firsts)
        gain = solution.gain * clusters.weights[:, None, None] @ self._whitener.T
        # Each bound is written through its smaller tail, because a gain is large where a probability is small.
        upper = solution.margins.log_above[firsts] < solution.margins.log_below[firsts]
        observed = (self.arrays.response[:, None] <= np.arange(clusters.m)).astype(float) - upper[pattern.ravel()]
        estimating = constant(np.einsum("jkp,jk->p", gain, observed))
        pooled = np.zeros((len(firsts), *gain.shape[1:]))
        np.add.at(pooled, pattern.ravel(), gain)
        for chosen, tail, sign in ((upper, links.sf, 1.0), (~upper, links.cdf, -1.0)):
            rows, k = np.nonzero(chosen)
            if len(rows):
                estimating += pt.dot(constant(sign * pooled[chosen].T), tail(link, bounds[rows, k]))
        return -0.5 * (estimating * estimating).sum()

    @cached_property
    def clusters(self) -> Clusters:
        """The rows in their clusters, with any odds ratios."""
        with np.errstate(all="ignore"):
            return Clusters(self.basis)

    @cached_property
    def solution(self) -> Solution:
        """The root, and the weights that are held there."""
        priors = default_priors(self.basis)
        # The ridge is the default priors' precision, which is diagonal once the thresholds are centred.
        centred = np.eye(len(priors)) + [[each.centre.get(name, 0) for name in priors] for each in priors.values()]
        rows = centred @ self.basis.to_user / np.array([[each.arguments["sigma"]] for each in priors.values()])
        with np.errstate(all="ignore"):
            return solve_equations(self.clusters, self.basis.neutral(), rows.T @ rows, self._update_every)

    @cached_property
    def units(self) -> Units:
        """The independent units at the root, along axes on which the sandwich's bread is the identity."""
        return sandwich.units_of(self.clusters, self.solution)

    @cached_property
    def meat(self) -> Array:
        """W along those axes, with each score corrected for its leverage."""
        return self.units.meat(CORRECTED)

    @cached_property
    def _singular(self) -> bool:
        values = np.linalg.eigvalsh(self.meat)
        return bool(len(self.units.scores) <= len(values) or values[0] < 1e-9 * max(values[-1], 1e-3))

    @property
    def metric_is_information(self) -> bool:
        """Whether H stands in for W."""
        return self._singular or self.solution.separated or self.solution.crossed

    @cached_property
    def _whitener(self) -> Array:
        """A matrix whose cross product is W⁻¹, or H⁻¹ where W cannot serve."""
        # The equations' slope is H, also where the units' axes are those of the observed information.
        root = np.linalg.inv(self.solution.information @ self.units.axes)
        values, vectors = np.linalg.eigh(self.meat)
        return root if self.metric_is_information else (vectors / np.sqrt(values)).T @ root
