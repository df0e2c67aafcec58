"""The documented analysis: least squares beside the corrected fit, the true values and the residuals."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy import special

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.errors import Note
from mle_reference.families.eiv.linear import Implied, LinearSpec
from mle_reference.families.eiv.sample import StandardisedSample
from mle_reference.formulas.design import Design
from mle_reference.numerics.matrices import triangular_factor
from mle_reference.results.summary import Section, Summary

_SHOWN_ROWS = 12
_NULL_ROWS, _NULL_DRAWS = 100, 20_000


@dataclass(frozen=True, eq=False, repr=False)
class EivAnalysis:
    """The whole analysis. Print it, or read a figure by name: ``analysis.residual_sd`` or ``analysis["sse"]``.

    Attributes
    ----------
    coefficients : DataFrame
        The corrected and the least squares estimates, with their standard errors.
    error_var, reliability : Series
        Of each covariate as it is used: for replicates, of their mean.
    true_weights : DataFrame or None
        Of y and x in E[u | y, x]; their mean where they differ by row.
    true_values : DataFrame or None
        As from ``fit.true_values()``; None where the fit has a negative variance.
    residuals : Series
        As from ``fit.residuals()``. ``residual_sd`` is their standard deviation.
    normality : DataFrame
        Tests of the standardised residuals.
    sse, sse_naive : float
        The sums of squared errors of the corrected and the least squares line, at the predicted true values.
    instruments : DataFrame or None
        The first-stage F, and the test of surplus instruments.
    notes : tuple of Note
        The fit's notes.
    """

    coefficients: pd.DataFrame
    error_var: pd.Series
    reliability: pd.Series
    true_weights: pd.DataFrame | None
    true_values: pd.DataFrame | None
    residuals: pd.Series
    residual_sd: float
    normality: pd.DataFrame
    sse: float
    sse_naive: float
    instruments: pd.DataFrame | None
    notes: tuple[Note, ...]

    def __getitem__(self, name: str) -> object:
        return vars(self)[name]

    def summary(self) -> Summary:
        """Set the analysis out for reading.

        Returns
        -------
        str
            Text when printed, and HTML in a notebook.
        """
        shown = self.residuals.to_frame()
        if self.true_values is not None:
            shown = self.true_values.assign(residual=self.residuals.to_numpy())
        cut = f", first {_SHOWN_ROWS} of {len(shown):,} rows" if len(shown) > _SHOWN_ROWS else ""
        squares = [("Corrected line", f"{self.sse:.6g}"), ("Least squares line", f"{self.sse_naive:.6g}")]
        sections = [
            Section("Corrected fit and least squares", table=self.coefficients.rename_axis(None)),
            Section("Measurement error", table=pd.concat([self.error_var, self.reliability], axis=1)),
            Section("Instruments", table=self.instruments),
            Section("Weights in the predicted true values", table=self.true_weights),
            Section(f"Predicted true values and residuals{cut}", table=shown.head(_SHOWN_ROWS)),
            Section("Residuals", facts=[("Standard deviation", f"{self.residual_sd:.4g}")], table=self.normality),
            Section("Sums of squared errors at the predicted true values", facts=[] if np.isnan(self.sse) else squares),
            Section("Notes", sentences=self.notes),
        ]
        return Summary("Errors-in-variables analysis", sections)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def analyse(
    spec: LinearSpec, structure: Implied, found: Estimate, naive: pd.DataFrame, instruments: pd.DataFrame | None
) -> EivAnalysis:
    """See `LinearFit.analysis`."""
    index = spec.data.index
    errors = spec.measured.reliability_table(*structure.reliability())
    v, variance = structure.residuals()
    weights = values = None
    squares = [np.nan, np.nan]
    if structure.proper:
        labels = [spec.response.label, *spec.measured.columns]
        weights = pd.DataFrame(structure.true_weights().mean(axis=-1), labels[1:], labels)
        true, spread = structure.true_values()
        values = spec.measured.true_table(true, spread, index)
        for i, line in enumerate((found.values, naive["estimate"].to_numpy())):
            misfit = spec.y - spec.design.matrix[:, spec.exact_at] @ line[spec.exact_at] - true @ line[spec.slopes_at]
            squares[i] = float(misfit @ misfit)
    both = {"estimate": found.values[: len(naive)], "se": found.errors[: len(naive)]}
    return EivAnalysis(
        coefficients=pd.DataFrame(both | {"naive": naive["estimate"], "naive_se": naive["se"]}),
        error_var=errors["error_var"],
        reliability=errors["reliability"],
        true_weights=weights,
        true_values=values,
        residuals=pd.Series(v, index, name="residual"),
        residual_sd=float(v.std(ddof=1)),
        normality=normality(v / np.sqrt(variance)),
        sse=squares[0],
        sse_naive=squares[1],
        instruments=instruments,
        notes=found.notes,
    )


def least_squares(design: Design, y: Array) -> tuple[Array, Array]:
    """The coefficients of y on the readings, and a root of their usual covariance."""
    table, count = np.column_stack([design.matrix, y]), len(design.names)
    # Taking the origin out first keeps the digits of a column that lies far from zero.
    origin = np.append(0, table[:, 1:].mean(axis=0)) if design.has_intercept else 0.0
    triangle = triangular_factor(table - origin)
    triangle[0] += triangle[0, 0] * origin
    inverse = np.linalg.inv(triangle[:count, :count])
    return inverse @ triangle[:count, -1], inverse * abs(triangle[count, -1]) / np.sqrt(len(y) - count)


def naive_table(design: Design, y: Array) -> pd.DataFrame:
    """See `LinearFit.naive`."""
    estimate, root = least_squares(design, y)
    se, df = np.linalg.norm(root, axis=1), len(y) - len(estimate)
    t, half = estimate / se, special.stdtrit(df, 0.975) * se
    columns = {"estimate": estimate, "se": se, "t": t, "p": 2 * special.stdtr(df, -np.abs(t))}
    limits = {"lower": estimate - half, "upper": estimate + half}
    return pd.DataFrame(columns | limits, pd.Index(design.names, name="parameter"))


def instrument_tests(sample: StandardisedSample, beta: Array) -> pd.DataFrame:
    """The first-stage F of each instrumented covariate, and Anderson and Rubin's test of the surplus instruments."""
    excluded = sample.fitted[sample.included :]
    rest = sample.n - len(sample.fitted)
    instrumented, rows = sample.arrays.stated_by("instruments"), {}
    for j in instrumented:
        f = float(np.mean(excluded[:, 1 + j] ** 2) * rest)
        rows[f"First-stage F of {sample.arrays.columns[j]}"] = (f, len(excluded), special.fdtrc(len(excluded), rest, f))
    if (surplus := len(excluded) - len(instrumented)) and sample.has_intercept:
        line = np.append(1, -beta) * sample.scale
        statistic = sample.n * np.log1p(np.sum((excluded @ line) ** 2) / np.sum((sample.root @ line) ** 2))
        rows["Overidentification, chi-square"] = (statistic, surplus, special.chdtrc(surplus, statistic))
    return pd.DataFrame(list(rows.values()), list(rows), ["statistic", "df", "p"])


def normality(values: Array) -> pd.DataFrame:
    """Kolmogorov's p ignores that the residuals' mean and spread are estimated; Lilliefors's does not."""
    from scipy import stats  # slow to import, and needed only here

    n, distance = len(values), float(_distances(values))
    # Beyond 100 rows the null distribution shrinks as n^−0.49 (Dallal and Wilkinson 1986).
    exceeding = np.sum(_null_distances(min(n, _NULL_ROWS)) >= distance * max(1, n / _NULL_ROWS) ** 0.49)
    rows = {
        "Kolmogorov-Smirnov": (distance, special.kolmogorov(np.sqrt(n) * distance)),
        "Lilliefors": (distance, (exceeding + 1) / (_NULL_DRAWS + 1)),
    }
    if n <= 5_000:  # beyond which its p-value is not calibrated
        rows["Shapiro-Wilk"] = tuple(stats.shapiro(values))
    return pd.DataFrame(list(rows.values()), list(rows), ["statistic", "p"])


def _distances(values: Array) -> Array:
    """Kolmogorov's distance from the normal with the same mean and standard deviation, along the last axis."""
    n = values.shape[-1]
    centred = np.sort(values) - values.mean(axis=-1, keepdims=True)
    cdf = special.ndtr(centred / values.std(axis=-1, ddof=1, keepdims=True))
    return np.abs(cdf - (np.arange(n) + 0.5) / n).max(axis=-1) + 0.5 / n


@lru_cache(maxsize=8)
def _null_distances(n: int) -> Array:
    return _distances(np.random.default_rng(n).standard_normal((_NULL_DRAWS, n)))
