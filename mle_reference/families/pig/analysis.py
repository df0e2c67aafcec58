"""The documented analysis (Wijaya 2017), from the descriptives to the residuals, as one result."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mle_reference.arrays import Seed, generator
from mle_reference.errors import InputError
from mle_reference.families.pig import diagnostics
from mle_reference.results.descriptives import describe
from mle_reference.results.hypotheses import Test, chi_bar_test
from mle_reference.results.summary import Section, Summary

if TYPE_CHECKING:
    from mle_reference.families.pig.result import CountFit


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """Print it to read it. Each figure is also an attribute, and ``analysis["name"]`` gives the same."""

    descriptives: pd.DataFrame  # n, mean, sd, min, max and skewness of each numeric variable
    correlation: pd.DataFrame  # r, t, df and p for each pair of counts
    dispersion: pd.DataFrame  # statistic, df and p for each count and each pair
    vif: pd.DataFrame  # a row for each covariate column, a column for each count
    slopes_test: Test | None  # None where the model has no slope
    coefficients: pd.DataFrame
    rate_ratios: pd.DataFrame
    llf: float
    aic: float
    bic: float
    variance_ratio: pd.Series  # 1 + τM for each row
    tau_test: Test
    normality: pd.DataFrame  # statistic and p for each count's quantile residuals
    notes: tuple[str, ...]
    _fit: "CountFit"

    def __getitem__(self, name: str) -> object:
        return vars(self)[name]

    def summary(self) -> Summary:
        """The analysis as text, which shows as HTML in a notebook."""
        ratio, w = self.variance_ratio, self._fit.spec.frequencies
        spread = f"mean {w @ ratio / w.sum():,.3f}, from {ratio.min():,.3f} to {ratio.max():,.3f}"
        alike = self.vif.T.drop_duplicates().shape[0] == 1
        tests = [repr(test) for test in (self.slopes_test, self.tau_test) if test is not None]
        sections = [
            Section(facts=[*self._fit._facts(), ("Variance ratio 1 + τM", spread)]),
            Section("Variables", table=self.descriptives),
            Section("Correlation of the counts", table=self.correlation),
            Section("Dispersion against Poisson counts, before covariates", table=self.dispersion),
            Section(
                "Variance inflation factors",
                table=self.vif.iloc[:, :1].set_axis(["VIF"], axis=1) if alike else self.vif,
            ),
            Section("Likelihood-ratio tests", sentences=tests),
            Section("Estimates and Wald tests", table=self._fit._shown()),
            Section("Rate ratios", table=self.rate_ratios.rename_axis(None)),
            Section("Normality of the randomised quantile residuals (Anderson-Darling)", table=self.normality),
            Section("Notes", sentences=self.notes),
        ]
        return Summary(f"{self._fit.model.title}: analysis", sections)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def analyse(fit: "CountFit", seed: Seed) -> Analysis:
    """See `CountFit.analysis`."""
    spec, arrays, notes, rng = fit.spec, fit.spec.arrays, list(fit.notes), generator(seed)
    dispersion = diagnostics.dispersion_tests(arrays)
    if dispersion["statistic"].isna().any():
        notes.append(
            "A pair has no dispersion index where its covariance is beyond that of any bivariate Poisson, "
            "or where no row has both counts."
        )
    null = diagnostics.without_slopes(arrays)
    df, slopes = arrays.blocks[-1].stop - null.blocks[-1].stop, None
    if df:
        slopes = chi_bar_test("All slopes are 0", np.maximum(2 * (fit.llf - diagnostics.greatest_loglike(null)), 0), df)
        if np.isnan(slopes.statistic):
            notes.append("The model without slopes did not converge, so there is no test of all slopes.")
    gain = 0.0 if "tau" in fit.status else max(fit.llf - fit.details["poisson_llf"], 0.0)
    try:
        residuals = fit.quantile_residuals(seed=rng)
    except InputError as error:
        residuals = pd.DataFrame()
        notes.append(f"There is no test of normality. {error}")
    normality = [diagnostics.anderson_darling(residuals[name].dropna().to_numpy()) for name in residuals]
    if np.isnan(normality).any():
        notes.append("The test of normality needs at least 8 values of a count.")
    totals = np.sum(np.exp(arrays.log_means(fit.estimate.values)) * arrays.observed, axis=1)
    numeric = [name for name in spec.covariates if name not in spec.factors]
    return Analysis(
        descriptives=describe(spec.data, [*spec.responses, *numeric], arrays.weights),
        correlation=diagnostics.correlation_tests(arrays),
        dispersion=dispersion,
        vif=diagnostics.variance_inflation(arrays),
        slopes_test=slopes,
        coefficients=fit.table(),
        rate_ratios=fit.ratios(),
        llf=fit.llf,
        aic=fit.aic,
        bic=fit.bic,
        variance_ratio=pd.Series(1 + fit.estimate.values[-1] * totals, spec.data.index, name="variance ratio"),
        tau_test=chi_bar_test("τ = 0 (independent Poisson counts)", 2 * gain, 1, on_boundary=1),
        normality=pd.DataFrame(normality, residuals.columns.rename(None), ["statistic", "p"]),
        notes=tuple(notes),
        _fit=fit,
    )
