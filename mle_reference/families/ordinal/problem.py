"""Ratings as a `Problem`: their likelihood, with its starts and the ways in which it can be degenerate."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.errors import InputError, Note
from mle_reference.families.ordinal import degenerate
from mle_reference.families.ordinal.arrays import RatingArrays
from mle_reference.families.ordinal.likelihood import RatingLikelihood
from mle_reference.families.ordinal.starts import pilot
from mle_reference.latent.duplicates import Collapsed
from mle_reference.latent.response import Response
from mle_reference.latent.search import MarginalSearch
from mle_reference.numerics.links import LINKS
from mle_reference.numerics.optimise import Evaluation, Search
from mle_reference.regression.boundary import Findings
from mle_reference.regression.problem import CovarianceOf, Separated, Start
from mle_reference.responses.cumulative import blurred_probit


class RatingProblem(RatingLikelihood):
    def __init__(self, arrays: RatingArrays, adaptive: bool = True, collapse: bool = True) -> None:
        super().__init__(arrays, adaptive, collapse)
        # Plain nodes ripple the likelihood of large clusters.
        self.several_maxima = not adaptive or bool(arrays.scale_names)
        if (arrays.link, arrays.odds) == ("probit", "cumulative") and not arrays.scale_names:
            self.closed_blur = blurred_probit

    def _take_rows(self, collapsed: Collapsed, response: Response) -> None:
        super()._take_rows(collapsed, response)
        self._piloted: tuple[Array, bool] | None = None

    def _pilot(self) -> tuple[Array, bool]:
        """Under a concave link, since only that can rule separation out."""
        self._piloted = self._piloted or pilot(self, self.link if self.link.concave else LINKS["logit"])
        return self._piloted

    def starts(self) -> Iterator[Start]:
        x, _ = self._pilot() if self.link.concave else pilot(self, self.link)
        yield Start(self.with_effects(x))

    def sharpened(self, x: Array, added: Array, variance: float) -> Array:
        x = x.copy()
        x[self.cut_count : self.location_count] += self.ratings.x @ added / len(added)
        return self.without_error(x, variance)

    def separation(self) -> Separated | None:
        return None if self._pilot()[1] else degenerate.separated_directions(self)

    def rules_out_separation(self, at: Evaluation) -> bool:
        return degenerate.rules_out_separation(self, at)

    def find_runaways(self, search: MarginalSearch, findings: Findings) -> None:
        super().find_runaways(search, findings)
        degenerate.find_extreme_scale(self, search.x, findings)

    def admissible(self, x: Array, findings: Findings) -> Array:
        return degenerate.uncross(self, x, findings)

    def check(self, search: Search, findings: Findings) -> None:
        super().check(search, findings)
        if not self.arrays.scale_names:
            return
        change = self.changes(search.x, search.at.reduced.basis)
        if not np.isfinite(change).all() or np.abs(change).max() > 1e140 or not change[0].any():
            raise InputError(
                "The estimates overflow, as the latent spread where the scale's covariates are 0 is too far from that "
                "in the data. Centre those covariates, or simplify ``scale=``."
            )

    def reviewed(self, found: Estimate, x: Array, covariance_of: CovarianceOf) -> Estimate:
        found = super().reviewed(found, x, covariance_of)
        return replace(found, notes=(*found.notes, *_far_origin(self, found.values)))


def _far_origin(problem: RatingProblem, params: Array) -> list[Note]:
    """A note where the latent unit, the spread at which the scale's covariates are 0, is far from any in the data."""
    arrays = problem.arrays
    if not arrays.scale_names:
        return []
    logs = arrays.scale @ arrays.split(params).scale
    note = Note(
        "Thresholds, coefficients and standard deviations are in units of the latent spread where the scale's "
        "covariates are 0, which is far from these data, so their sizes and Wald tests mean little.",
        "far_origin",
        advice="Centre those covariates: the likelihood and the predictions stay the same.",
    )
    far = (np.abs(arrays.scale).min(axis=0) > 3 * np.ptp(arrays.scale, axis=0)).any() or np.abs(logs).min() > np.log(10)
    return [note] if far else []
