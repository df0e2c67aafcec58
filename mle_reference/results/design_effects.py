"""Likelihood ratios for a fit whose errors are a sandwich, adjusted as by Rao and Scott (1984).

Such a likelihood is too sure, or too unsure, by the design effects: the sandwich's variances over the model's own.
"""

from collections.abc import Sequence

import numpy as np

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.spec import Boundary
from mle_reference.results.hypotheses import Test, by_design_effect


def rao_scott(test: Test, found: Estimate, tested: Sequence[str] | Array, boundary: Boundary) -> Test:
    """A likelihood-ratio test, allowing for the design effects of the ``tested`` names or restrictions."""
    leverages = found.covariance.leverages
    assert leverages is not None
    known = np.isfinite(found.errors)
    rows = tested if isinstance(tested, np.ndarray) else np.eye(len(known))[np.isin(found.names, tested)]
    loadings = rows[~rows[:, ~known].any(axis=1)] @ leverages.axes
    if not len(loadings):
        return test
    finding = "The statistic is divided by the mean design effect, {mean:.3g}, as by Rao and Scott."
    return by_design_effect(test, leverages, loadings, boundary, finding)
