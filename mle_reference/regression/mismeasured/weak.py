"""Intervals for slopes whose denominator, the variance of the true values, is poorly known.

All information on such a slope fades with that variance. So, as for an inflation in `weak_parts`, the slopes take
their profile intervals, and the small-sample adjustment holds the variance near its estimate.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.spec import Spec
from mle_reference.latent.problem import Marginal
from mle_reference.measurement.arrays import MismeasuredArrays
from mle_reference.measurement.coordinates import TruthCoordinates
from mle_reference.numerics.inference import Inference
from mle_reference.regression.weak_parts import WeakPartProfiles, with_weak_penalty
from mle_reference.results.small_sample import units_of

_WELL_KNOWN = 7  # standard errors from zero, as is a variance with about 100 degrees of freedom


@dataclass(frozen=True, eq=False, kw_only=True)
class WeakSlopes(WeakPartProfiles):
    """``denominators`` has the place of each slope's variance among the parameters."""

    denominators: Mapping[int, int]

    def interval(self, j: int, level: float) -> Array | None:
        """Where the true values may have no variance, no slope is excluded, as the likelihood is then free of it."""
        if j in self.denominators and self._profile(self.denominators[j], level)[0] == 0:
            return np.array([-np.inf, np.inf])
        return super().interval(j, level)


def has_weak_slope(found: Estimate, arrays: MismeasuredArrays) -> bool:
    """An error variance that few rows estimate makes a symmetric interval too short as well."""
    at = arrays.at.error_var
    is_rough = (found.values[at] < _WELL_KNOWN * found.errors[at]).any()
    return bool(is_rough) or any(note.code == "weak_slope" for note in found.notes)


def with_weak_slopes(
    inference: Inference, spec: Spec, arrays: MismeasuredArrays, found: Estimate, likelihood: Marginal
) -> Inference:
    """The deviance has Bartlett's correction for a regression with a row for each true value."""
    units = units_of(spec, [] if arrays.sharing.depth is None else [spec.levels[arrays.sharing.depth]])
    widening = np.sqrt(units / max(units - arrays.means.shape[1] - len(arrays.columns) - 0.5, 0.5))
    variances = dict(zip(arrays.slopes.tolist(), arrays.at.true_cov.diagonal()[arrays.owners].tolist(), strict=True))
    profiles = WeakSlopes(spec, found, likelihood, [*variances], inference.profiles, widening, denominators=variances)
    description = f"{inference.description}; a corrected slope by its profile likelihood"
    return replace(inference, profiles=profiles, description=description)


def with_steady_variance(likelihood: Marginal, params: Array, truths: TruthCoordinates) -> Marginal:
    """The true values' covariance is left an error of at most a quarter of its size."""
    sds = np.sqrt(truths.truth(likelihood.coordinates(params)).cov.diagonal())
    return with_weak_penalty(likelihood, params, truths.parts[1], np.outer(sds, sds)[truths.triangle])
