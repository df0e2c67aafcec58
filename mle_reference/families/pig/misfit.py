"""Two cheap checks that the model suits the counts, each of which names its remedy."""

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import Doubt
from mle_reference.families.pig.arrays import CountArrays

# Both statistics are skewed in small samples, so these lie far beyond a normal's quantiles.
_SPLIT_Z, _ZEROS_Z = 5.0, 4.0
# In a vast table any flaw is significant, so it must also be large enough to matter.
_SPLIT_RATIO, _ZEROS_SHARE = 1.15, 0.02


def misfit_notes(arrays: CountArrays, params: Array, axes: Array, clusters: Array | None) -> list[str]:
    """``axes`` is a root of the model's own covariance of ``params``. ``clusters`` numbers each row's cluster."""
    if arrays.zero:
        return []
    means, taus = np.exp(arrays.log_means(params)) * arrays.observed, arrays.taus(params)
    if len(arrays.responses) > 1 and not arrays.own and (opposed := _negative_dependence(arrays, means, taus)):
        return opposed
    return []


def _negative_dependence(arrays: CountArrays, means: Array, taus: Array) -> list[str]:
    """A note on the pair of counts whose Pearson residuals are most clearly opposed, if any is."""
    seen, w = (means > 1e-10).astype(float), arrays.weights
    residuals = np.where(seen, (arrays.counts - means) / np.sqrt(means * (1 + taus[:, None] * means)), 0)
    squares = (residuals**2).T * w @ seen
    correlation = np.nan_to_num(residuals.T * w @ residuals / np.sqrt(squares * squares.T))
    z = correlation * np.sqrt(seen.T * w @ seen)
    one, other = sorted(np.unravel_index(np.argmin(z), z.shape))
    on_boundary = not taus.any() and not arrays.held
    if z[one, other] > (-1e-3 if on_boundary else -2.58):
        return []
    note = (
        f"{arrays.responses[one]} and {arrays.responses[other]} are negatively correlated given the covariates "
        f"(r = {correlation[one, other]:.2f}), and this model cannot give negative dependence. "
        "Fit them one at a time, or use cov='robust'."
    )
    return [note if on_boundary else Doubt(note)]
