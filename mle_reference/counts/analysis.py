"""The documented analysis (Wijaya 2017), from the descriptives to the residuals, as one result."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, Seed, generator
from mle_reference.contract.spec import Boundary
from mle_reference.counts import diagnostics, nesting
from mle_reference.counts.arrays import CountArrays
from mle_reference.counts.comparison import name_of
from mle_reference.counts.spec import CountSpec, residual_table
from mle_reference.errors import InputError, Note, marked_text
from mle_reference.results.descriptives import describe
from mle_reference.results.design_effects import rao_scott
from mle_reference.results.fit import Fit
from mle_reference.results.hypotheses import Test, boundary_test
from mle_reference.results.summary import Section, Summary


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """The analysis of a count fit. Print it to read it. ``analysis["name"]`` gives the attribute of that name.

    Attributes
    ----------
    descriptives : DataFrame
        n, mean, sd, min, max and skewness of each numeric variable.
    correlation : DataFrame
        r, t, df and p for each pair of counts.
    dispersion : DataFrame
        The index of dispersion, its df and p, for each count and each pair.
    vif : DataFrame
        Variance inflation factors: a row for each column of the design, a column for each count.
    slopes_test, tau_test : Test or None
        Likelihood-ratio tests that all slopes are 0, and that τ is 0. None where the model has nothing to test.
    coefficients, rate_ratios : DataFrame
        The fit's ``table()`` and ``ratios()``.
    llf, aic, bic : float
        As on the fit.
    variance_ratio : Series
        For each row, the determinant of the counts' covariance over that of Poisson counts. It is 1 + τM in
        the plain model.
    normality : DataFrame
        The Anderson-Darling statistic and p for each count's quantile residuals.
    notes : tuple of Note
        The fit's notes, and why any figure is absent.
    """

    descriptives: pd.DataFrame
    correlation: pd.DataFrame
    dispersion: pd.DataFrame
    vif: pd.DataFrame
    slopes_test: Test | None
    coefficients: pd.DataFrame
    rate_ratios: pd.DataFrame
    llf: float
    aic: float
    bic: float
    variance_ratio: pd.Series
    tau_test: Test | None
    normality: pd.DataFrame
    notes: tuple[Note, ...]
    _facts: tuple[tuple[str, str], ...]  # the head of the fit's summary
    _title: str

    def __getitem__(self, name: str) -> object:
        return vars(self)[name]

    def summary(self) -> Summary:
        """The analysis as text, which shows as HTML in a notebook.

        Returns
        -------
        Summary
        """
        alike = self.vif.T.drop_duplicates().shape[0] == 1
        tests = [repr(test) for test in (self.slopes_test, self.tau_test) if test is not None]
        sections = [
            Section(facts=self._facts),
            Section("Variables", table=self.descriptives),
            Section("Correlation of the counts", table=self.correlation),
            Section("Dispersion against Poisson counts, before covariates", table=self.dispersion),
            Section(
                "Variance inflation factors",
                table=self.vif.iloc[:, :1].set_axis(["VIF"], axis=1) if alike else self.vif,
            ),
            Section("Likelihood-ratio tests", sentences=tests),
            Section("Estimates and Wald tests", table=self.coefficients.rename_axis(None)),
            Section("Rate ratios", table=self.rate_ratios.rename_axis(None)),
            Section("Normality of the randomised quantile residuals (Anderson-Darling)", table=self.normality),
            Section("Notes", sentences=self.notes),
        ]
        return Summary(f"{self._title}: analysis", sections)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def analyse(fit: Fit, spec: CountSpec, facts: list[tuple[str, str]], seed: Seed) -> Analysis:
    """See `CountFit.analysis`."""
    arrays = spec.arrays
    notes = list(fit.notes)
    rng = generator(seed, "residuals")
    dispersion = diagnostics.dispersion_tests(arrays)
    if dispersion["statistic"].isna().any():
        notes.append(
            Note(
                "A pair has no dispersion index where its covariance is beyond that of any bivariate Poisson, or "
                "where no row has both counts.",
                "no_test",
            )
        )
    slopes = _slopes_test(fit, spec)
    if slopes is not None and np.isnan(slopes.statistic):
        notes.append(Note("The model without slopes did not converge, so there is no test of all slopes.", "no_test"))
    try:
        if (arrays.weights % 1).any():
            raise InputError("It needs weights that are whole numbers.")
        residuals = residual_table(spec, fit.estimate.values, rng)
    except InputError as error:
        residuals = pd.DataFrame()
        notes.append(Note(f"There is no test of normality. {marked_text(error)}", "no_test"))
    normality = [diagnostics.anderson_darling(residuals[name].dropna().to_numpy()) for name in residuals]
    if spec.unmodelled:
        notes.append(
            Note(
                "Only the coefficients' tests and intervals allow for ``groups=`` and sampling weights. The other "
                "tests take the rows to be independent.",
                "independence_assumed",
            )
        )
    elif arrays.levels:
        notes.append(
            Note(
                "The tests before the fit, and the test of normality, take the rows to be independent.",
                "independence_assumed",
            )
        )
    if np.isnan(normality).any():
        notes.append(Note("The test of normality needs at least 8 values of a count.", "no_test"))
    ratio = pd.Series(diagnostics.variance_ratios(arrays, fit.estimate.values), spec.data.index, name="variance ratio")
    spread = f"mean {np.average(ratio, weights=arrays.weights):,.3f}, from {ratio.min():,.3f} to {ratio.max():,.3f}"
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
        variance_ratio=ratio,
        tau_test=_tau_test(fit, spec),
        normality=pd.DataFrame(normality, residuals.columns.rename(None), ["statistic", "p"]),
        notes=tuple(notes),
        _facts=(*facts, ("Variance ratio 1 + τM" if arrays.is_plain else "Variance ratio", spread)),
        _title=spec.title,
    )


def _slopes_test(fit: Fit, spec: CountSpec) -> Test | None:
    """The likelihood-ratio test that all slopes are 0, if there are any."""
    arrays = spec.arrays
    null = diagnostics.without_slopes(arrays)
    if not (df := arrays.blocks[-1].stop - null.blocks[-1].stop):
        return None
    gain = fit.llf - diagnostics.maximum_loglike(null, spec.settings(**fit.estimate.options))
    test = boundary_test("All slopes are 0", np.maximum(2 * gain, 0), df, Boundary(0))
    if not fit.estimate.by_sandwich:
        return test
    return rao_scott(test, fit.estimate, _slope_restrictions(arrays, null, len(spec.parameters)), Boundary(0))


def _slope_restrictions(arrays: CountArrays, null: CountArrays, size: int) -> Array:
    """Rows that are 0 where each linear predictor is constant, also if its factor has no reference level."""
    rows = []
    for design, constant, block in zip(arrays.designs, null.designs, arrays.blocks, strict=True):
        own = np.eye(size)[block]
        if constant.size:  # take out the coefficients that make a constant, by way of the largest of them
            level = np.linalg.lstsq(design, constant[:, 0])[0]
            parts = np.abs(level) * np.linalg.norm(design, axis=0)
            level, j = np.where(parts > 1e-6 * parts.max(), level, 0), parts.argmax()
            own = np.delete(own - np.outer(level / level[j], own[j]), j, axis=0)
        rows.append(own)
    return np.vstack(rows)


def nested_test(fit: Fit, spec: CountSpec, name: str, **changes: Any) -> Test:
    """The likelihood-ratio test against the model whose arrays have these changes."""
    null = replace(spec.arrays, **changes)
    gain = fit.llf - diagnostics.maximum_loglike(null, spec.settings(**fit.estimate.options))
    statistic = 0.0 if gain < 1e-7 else 2 * gain
    return boundary_test(
        name, statistic, len(spec.param_names) - null.at.effects.stop, nesting.boundary(null, spec.arrays)
    )


def _tau_test(fit: Fit, spec: CountSpec) -> Test | None:
    arrays = spec.arrays
    if arrays.held:
        return None
    null = name_of(spec.family, {**spec.options, "tau": 0}.keys() - {"dispersion"}, arrays).removeprefix("independent ")
    name = f"τ = 0 ({null})" if arrays.zero or arrays.levels else f"τ = 0 (independent {null} counts)"
    return nested_test(fit, spec, name, held=True, dispersion=None)
