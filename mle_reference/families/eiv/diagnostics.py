"""The documented analysis: least squares beside the corrected fit, the true values and the residuals."""

from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from mle_reference.arrays import Array
from mle_reference.families.eiv.structure import Structure
from mle_reference.numerics.matrices import triangular_factor
from mle_reference.results.summary import Section, Summary

if TYPE_CHECKING:
    from mle_reference.families.eiv.result import EivFit
    from mle_reference.families.eiv.spec import EivSpec

_SHOWN_ROWS = 12
_NULL_ROWS, _NULL_DRAWS = 100, 20_000


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """The whole analysis. Print it, or read a figure by name: ``analysis.residual_sd`` or ``analysis["sse"]``."""

    coefficients: pd.DataFrame  # the corrected and the least squares estimates, with their standard errors
    error_var: pd.Series  # of each covariate as it is used: for replicates, of their mean
    reliability: pd.Series
    true_weights: pd.DataFrame | None  # of y and x in E[u | y, x]; their mean where they differ by row
    true_values: pd.DataFrame | None
    residuals: pd.Series
    residual_sd: float
    normality: pd.DataFrame
    sse: float  # of the corrected line, at the predicted true values
    sse_naive: float  # of the least squares line, at the same values
    instruments: pd.DataFrame | None
    notes: tuple[str, ...]

    def __getitem__(self, name: str) -> object:
        return vars(self)[name]

    def summary(self) -> Summary:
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
            Section("Sums of squared errors at the predicted true values", facts=squares * (self.sse == self.sse)),
            Section("Notes", sentences=self.notes),
        ]
        return Summary("Errors-in-variables analysis", sections)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def analyse(fit: "EivFit") -> Analysis:
    """See `EivFit.analysis`."""
    spec, arrays, structure = fit.spec, fit.spec.arrays, fit._structure()
    residuals, naive, errors = fit.residuals(), fit.naive()["estimate"].to_numpy(), error_table(fit)
    weights = values = None
    squares = [np.nan, np.nan]
    if structure.proper:
        labels = [arrays.response, *arrays.columns]
        weights = pd.DataFrame(structure.true_weights().mean(axis=-1), labels[1:], labels)
        values = fit.true_values()
        true = values.to_numpy()[:, : len(arrays.columns)]
        lines = (arrays.exact @ b[arrays.at.alpha] + true @ b[arrays.at.beta] for b in (fit.estimate.values, naive))
        squares = [float(np.sum((arrays.y - line) ** 2)) for line in lines]
    return Analysis(
        coefficients=side_by_side(fit),
        error_var=errors["error_var"],
        reliability=errors["reliability"],
        true_weights=weights,
        true_values=values,
        residuals=residuals,
        residual_sd=float(residuals.std()),
        normality=normality(fit.residuals(standardised=True).to_numpy()),
        sse=squares[0],
        sse_naive=squares[1],
        instruments=instrument_tests(spec, structure),
        notes=fit.notes,
    )


def least_squares(spec: "EivSpec") -> tuple[Array, Array]:
    """The coefficients of y on the readings, and their usual covariance."""
    sample, at = spec.sample, spec.arrays.at
    (q, p), count = sample.fitted.shape, len(spec.design.names)
    # Coordinates on the basis and the residual axes stand in for the rows.
    z = np.vstack([sample.fitted, np.linalg.inv(sample.axes)]) * sample.scale
    z[:q] += np.outer(sample.constant, sample.centre)
    design = np.zeros((q + p, count))
    design[: sample.included, at.alpha], design[:, at.beta] = sample.exact, z[:, 1:]
    triangle = triangular_factor(np.column_stack([design, z[:, 0]]))
    inverse = np.linalg.inv(triangle[:count, :count])
    return inverse @ triangle[:count, -1], inverse @ inverse.T * triangle[count, -1] ** 2 / (sample.n - count)


def side_by_side(fit: "EivFit") -> pd.DataFrame:
    """The corrected coefficients and those of least squares."""
    naive = fit.naive()[["estimate", "se"]].set_axis(["naive", "naive_se"], axis=1)
    return pd.concat([fit.table().loc[naive.index, ["estimate", "se"]], naive], axis=1)


def error_table(fit: "EivFit") -> pd.DataFrame:
    """By mismeasured covariate: how its error is stated, its mean variance and the reliability."""
    arrays, (error, reliability) = fit.spec.arrays, fit._structure().reliability()
    return pd.DataFrame({"stated by": arrays.ways, "error_var": error, "reliability": reliability}, arrays.columns)


def instrument_tests(spec: "EivSpec", structure: Structure) -> pd.DataFrame | None:
    """The first-stage F of each instrumented covariate, and Anderson and Rubin's test of the surplus instruments."""
    sample, arrays = spec.sample, spec.arrays
    if not spec.instruments:
        return None
    excluded, rest = sample.fitted[sample.included :], sample.n - len(sample.fitted)
    instrumented, rows = arrays.stated_by("instruments"), {}
    for j in instrumented:
        f = float(np.mean(excluded[:, 1 + j] ** 2) * rest)
        rows[f"First-stage F of {arrays.columns[j]}"] = (f, len(excluded), special.fdtrc(len(excluded), rest, f))
    if (surplus := len(excluded) - len(instrumented)) and spec.design.has_intercept:
        line = np.append(1, -structure.beta) * sample.scale
        statistic = sample.n * np.log1p(np.sum((excluded @ line) ** 2) / (line @ sample.moments @ line))
        rows["Overidentification, chi-square"] = (statistic, surplus, special.chdtrc(surplus, statistic))
    return pd.DataFrame(list(rows.values()), list(rows), ["statistic", "df", "p"])


def normality(values: Array) -> pd.DataFrame:
    """Kolmogorov's p ignores that the residuals' mean and spread are estimated; Lilliefors's does not."""
    from scipy import stats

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
