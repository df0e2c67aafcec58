"""Likelihood-ratio tests that hold their level in small samples.

In a normal linear model of n units, with ν degrees of freedom left, the ratio for k restrictions is
n log(1 + kF/ν). So any ratio is turned back into an F, with the ν and the n that its fit's Wald test has.
"""

from dataclasses import replace

import numpy as np

from mle_reference.contract.spec import Boundary
from mle_reference.errors import Doubt
from mle_reference.numerics.inference import f_tail
from mle_reference.numerics.matrices import in_axes
from mle_reference.results.fit import Fit
from mle_reference.results.hypotheses import Test, mixture_by_way_of_f
from mle_reference.results.small_sample import counted_parameters, units_of

_ROWS_PER_PARAMETER = 20  # from which the chi-square's 5% is under 7% for want of rows
_LARGEST_EXPONENT = 500  # keeps F finite, where p is 0 anyway


def for_few_clusters(test: Test, larger: Fit, added: list[int], boundary: Boundary) -> Test:
    """The test of the ``added`` parameters of the larger fit. A test of variances alone is cautious as it is."""
    spec, found, inference = larger.spec, larger.estimate, larger.inference
    kinds = [spec.parameters[j].kind for j in added]
    fixed = [j for j, kind in zip(added, kinds, strict=True) if kind not in ("spread", "correlation")]
    df, share = _for_rows(spec.nobs, counted_parameters(spec))
    if not fixed:
        if boundary.count or "correlation" not in kinds:
            return test
        units = units_of(spec, spec.levels)
        left = max(units - 2 - test.df, 1)  # after a mean, a covariate of the clusters and the correlations
        return _as_f(test, boundary, left, left / units)
    plain = in_axes(inference.axes, found.axes)
    loadings = inference.axes[[j for j in fixed if np.isfinite(found.errors[j])]]
    if inference.root is None or inference.freedom is None or not len(loadings):
        return _as_f(test, boundary, df, share)
    loadings = np.linalg.qr(loadings.T)[0].T
    factor, clusters_df = inference.freedom.joint(loadings)
    own, adjusted = (np.linalg.slogdet(each @ each.T)[1] for each in (loadings @ plain, inference.rooted(loadings)))
    share = min(share, float(np.exp((own - adjusted) / len(loadings))))
    return _as_f(test, boundary, float(np.minimum(df, clusters_df)), share, factor)


def for_few_rows(test: Test, rows: float, parameters: int) -> Test:
    """The test of effects that differ between rows, for a larger model with so many parameters."""
    return _as_f(test, Boundary(0), *_for_rows(rows, parameters))


def _for_rows(rows: float, parameters: int) -> tuple[float, float]:
    if rows >= _ROWS_PER_PARAMETER * parameters:
        return np.inf, 1.0
    return (rows - parameters, 1 - parameters / rows) if rows > parameters else (np.nan, 1.0)


def _as_f(test: Test, boundary: Boundary, df: float, share: float, factor: float = 1.0) -> Test:
    """``share`` is ν/n: the estimates' own variance over the one that intervals use. ``factor`` is Hotelling's."""
    if df == np.inf and share == 1:
        return test
    if np.isnan(df):
        note = Doubt("There are no degrees of freedom for this test, so p is NaN.", "no_degrees_of_freedom")
        return replace(test, pvalue=np.nan, notes=(*test.notes, note), df_denominator=df)
    scaled, count = test.statistic * share, int(test.df)
    f = factor * (scaled if df == np.inf else df * np.expm1(min(scaled / df, _LARGEST_EXPONENT))) / count
    pvalue = f_tail(f, count, df)
    distribution = f"as F({count}, {round(df, 1):g}) = {f:.4g}"
    if boundary.count:
        pvalue, mixture = mixture_by_way_of_f(pvalue, count, boundary)
        distribution = f"{mixture}({count}, {round(df, 1):g})"
    return replace(test, pvalue=pvalue, distribution=distribution, df_denominator=df)
