"""What ratings and successes share: each is a latent variable, with a link's error, that is seen only in bands.

The error fixes that variable's scale. So effects that are left out shrink the coefficients, a covariate can separate
the responses, and a variance is unbounded if no cluster's responses vary.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.quantity import Quantity
from mle_reference.errors import Doubt, Note, counted
from mle_reference.latent.duplicates import Collapsed
from mle_reference.latent.levels import Level
from mle_reference.latent.response import Response
from mle_reference.latent.search import MarginalSearch, Settings, moment_variances
from mle_reference.numerics.links import Link
from mle_reference.numerics.optimise import Evaluation
from mle_reference.regression.boundary import Findings
from mle_reference.regression.problem import CovarianceOf, Problem
from mle_reference.tables.columns import label

_FUTILE_STEPS = 8  # for a variance that has nothing to reach
_LEAST_IN_HEAVY_TAILS = 1e-9  # information. Under the cauchit a rare outcome lies thousands of units out


class LatentScaleProblem(Problem):
    link: Link

    @abstractmethod
    def constant_clusters(self, level: Level) -> Array:
        """Which clusters may have the same response throughout."""

    @abstractmethod
    def with_adaptive_nodes(self) -> Self:
        """The same model, integrated accurately."""

    def set_scale(self, located: int, offset: Array) -> None:
        """The first ``located`` coordinates are on the latent scale, and stretch with it unless an offset fixes it."""
        self.noise = self.link.variance
        self.largest_spread = 8 * np.sqrt(self.noise)
        self.stretched = 0 if offset.any() else located
        if not self.link.concave:
            self.least_information = _LEAST_IN_HEAVY_TAILS

    def _take_rows(self, collapsed: Collapsed, response: Response) -> None:
        super()._take_rows(collapsed, response)
        # Where no cluster's responses vary, a larger variance always fits better.
        with_intercept = [level for level in self.levels if "Intercept" in level.names]
        self.endless_variance = any(self.constant_clusters(level).all() for level in with_intercept)

    def with_effects(self, location: Array) -> Array:
        """A start from a fit without effects: variances by moments, and the fit stretched to the larger spread."""
        x = np.append(location, np.zeros(len(self.names) - len(location)))
        if not self.levels:
            return x
        shares = np.clip(moment_variances(self, x) / self.noise, 0.02, 0.7)
        stretch = 1 / np.sqrt(max(1 - shares.sum(), 0.3))
        fixed = x * stretch if self.stretched else x
        return self.factors.with_factor(fixed, np.diag(np.sqrt(shares * self.noise) * stretch))

    def without_error(self, x: Array, variance: float) -> Array:
        """For `sharpened`: the covariates' errors were part of the latent one, so the scale stretches without them."""
        return x / np.sqrt(max(1 - variance / self.noise, 0.05))

    def search_from(self, settings: Settings, x: Array, ridge: bool) -> MarginalSearch:
        if self.endless_variance:
            nodes = self.node_counts[0] if settings.nodes == "auto" else settings.nodes
            settings = replace(settings, nodes=nodes, maxiter=min(settings.maxiter, _FUTILE_STEPS))
        return super().search_from(settings, x, ridge)

    def find_runaways(self, search: MarginalSearch, findings: Findings) -> None:
        endless = self.endless_variance
        if not (endless or (self.runs_away(search.x) and not search.firm)):
            return
        cause = (
            "no cluster's responses vary" if endless else "the random effects predict the responses almost perfectly"
        )
        findings.mark(self.names, "unbounded")
        findings.valid = False
        findings.notes.append(
            Doubt(
                f"The variance is unbounded, because {cause}, and the other parameters grow with it. The values shown "
                "are only where the search stopped.",
                "unbounded",
                advice="Analyse one row for each cluster, or use OrdinalGEE.",
                parameters=self.names,
                severity="error",
            )
        )

    def reviewed(self, found: Estimate, x: Array, covariance_of: CovarianceOf) -> Estimate:
        """With a note on how far plain nodes are from the integral, where that shows in the printed log-likelihood."""
        if self.adaptive or not self.levels:
            return found
        adaptive = self.with_adaptive_nodes()
        accurate = adaptive.settle(adaptive.coordinates(self.report(x)))[1].value
        note = Note(
            f"With {counted(found.details['nodes'], 'non-adaptive node')} the log-likelihood is {found.llf:.3f}, where "
            f"the accurate integral is {accurate:.3f}. The default, adaptive quadrature, has no such error.",
            "plain_nodes",
        )
        if abs(accurate - found.llf) > 2:  # as much as a likelihood-ratio test turns on
            advice = "With a gap this large, do not trust these estimates or their standard errors."
            note = note.replace_fields(advice=advice).as_doubt()
        return replace(found, notes=(*found.notes, note)) if abs(accurate - found.llf) > 0.005 else found


def curvature_rules_out_separation(at: Evaluation, count: int, longest: float) -> bool:
    """Whether the curvature in the first ``count`` coordinates proves that none raises the likelihood for ever.

    Along such a direction it is at most about the squared Newton step times the ``longest`` row's squared length.
    """
    if not at.usable:
        return False
    reduced = at.reduced
    count = int(np.searchsorted(reduced.major, count))
    gradient = reduced.gradient_of(at.gradient)[:count]
    information = -reduced.hessian[:count, :count]
    least, largest = np.linalg.eigvalsh(information)[[0, -1]]
    if least <= max(1e-5, 1e-10 * largest):  # under huge weights, rounding alone gives more than the first
        return False
    squared_step = gradient @ np.linalg.solve(information, gradient) + reduced.minor_distance(at.gradient) ** 2
    return bool(least > 1e3 * longest * squared_step)


def levels_at_one_end(
    data: pd.DataFrame, covariates: Sequence[str], factors: Sequence[str], ends: Mapping[str, Array]
) -> list[str]:
    """Phrases for the levels of factors and 0/1 columns whose rows all lie at one of the marked ``ends``."""
    marks, causes = pd.DataFrame(ends), []
    for name in covariates:
        column = data[name].reset_index(drop=True)
        if name in factors or column.nunique() == 2:
            for value, always in marks.groupby(column, observed=True).all().iterrows():
                causes += [f"where {name} is {label(value)!r}, {phrase}" for phrase in always.index[always][:1]]
    return causes


def wild_offset(link: Link, offset: Array, columns: Array, frequencies: Array) -> Doubt | None:
    """A doubt where the offset, beyond what orthonormal ``columns`` can undo, spans more than any data bear out."""
    undone = columns @ (frequencies / frequencies.sum() * offset) @ columns
    if np.ptp(offset - undone) < 12 * np.sqrt(link.variance):
        return None
    return Doubt(
        f"The offset runs from {offset.min():.4g} to {offset.max():.4g} on the latent scale, which alone makes some "
        "responses all but impossible.",
        "offset",
        advice="If it is an exposure, it lacks its log: write offset(log(...))."
        if offset.min() > 0
        else "Check its units.",
    )


def intraclass(levels: Sequence[Level], names: Sequence[str], error: float | str) -> Quantity | None:
    """The latent correlation of two responses that share one cluster, where slopes' and scale's covariates are 0.

    They then share the clusters around it, and no others. ``error`` is the variance that each has of its own, or
    the name of the parameter that is.
    """
    own = {depth: level for depth, level in enumerate(levels) if "Intercept" in level.names}
    at = [names.index(f"sd[Intercept|{level.name}]") for level in own.values()]
    shared = np.array([[other in (depth, *level.within) for other in own] for depth, level in own.items()])
    index = pd.Index([level.name for level in own.values()], name="icc")

    def function(params: Array) -> Array:
        variances = params[at] ** 2
        residual = params[names.index(error)] if isinstance(error, str) else error
        return shared @ variances / (variances.sum() + residual)

    return Quantity(function, index, scale="logit", follows_likelihood=True) if at else None
