"""Likelihood ratios for a fit whose errors are a sandwich, adjusted as by Rao and Scott (1984).

Such a likelihood is too sure, or too unsure, by the design effects: the sandwich's variances over the model's own.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.spec import Boundary
from mle_reference.errors import Doubt, Note
from mle_reference.numerics.inference import f_tail
from mle_reference.results.hypotheses import Test, boundary_test


def rao_scott(test: Test, found: Estimate, tested: Sequence[str] | Array, boundary: Boundary) -> Test:
    """A likelihood-ratio test, allowing for the design effects of the ``tested`` names or restrictions."""
    leverages = found.covariance.leverages
    assert leverages is not None
    known = np.isfinite(found.errors)
    rows = tested if isinstance(tested, np.ndarray) else np.eye(len(known))[np.isin(found.names, tested)]
    loadings = rows[~rows[:, ~known].any(axis=1)] @ leverages.axes
    if not len(loadings):
        return test
    mean, numerator, denominator = leverages.design_effect(loadings, test.df)
    if boundary.count:  # a variance's sandwich is too noisy to make a test surer
        mean = max(mean, 1.0)
    statistic = test.statistic / mean
    pvalue = f_tail(statistic / test.df, numerator, denominator)
    distribution = f"over df, as F({round(numerator, 1):g}, {round(denominator, 1):g})"
    if boundary.count:
        mixed = boundary_test(test.name, float(special.chdtri(test.df, pvalue)), int(test.df), boundary)
        pvalue = mixed.pvalue
        distribution = f"{mixed.distribution}, by way of F"
    note = Note(f"The statistic is divided by the mean design effect, {mean:.3g}, as by Rao and Scott.", "rao_scott")
    if np.isnan(pvalue):
        note = Doubt("There are too few independent units to test this, so p is NaN.", "no_degrees_of_freedom")
    notes = (*test.notes, note)
    return replace(
        test, statistic=statistic, pvalue=pvalue, distribution=distribution, notes=notes, df_denominator=denominator
    )
