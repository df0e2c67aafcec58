"""The fit of an errors-in-variables model, with its analysis."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from mle_reference.arrays import Array, quiet
from mle_reference.contract.quantity import Quantity
from mle_reference.errors import InputError
from mle_reference.families.eiv import diagnostics, fieller, profile
from mle_reference.families.eiv.sensitivity import sensitivity
from mle_reference.families.eiv.structure import Structure
from mle_reference.results.fit import Fit
from mle_reference.results.summary import Section

if TYPE_CHECKING:
    from mle_reference.families.eiv.spec import EivSpec

Range = Sequence[float] | Array | Mapping[str, Sequence[float]] | None


class EivFit(Fit):
    """A corrected regression. `analysis` gives the whole documented analysis."""

    spec: "EivSpec"
    interval_methods: ClassVar[tuple[str, ...]] = ("wald", "profile", "fieller")

    @quiet
    def analysis(self) -> diagnostics.Analysis:
        """Least squares beside this fit, the reliability, true values, residuals and both sums of squares."""
        return diagnostics.analyse(self)

    @quiet
    def naive(self) -> pd.DataFrame:
        """Least squares on the readings, which ignores their error, with its usual t tests and 95% intervals."""
        estimate, covariance = diagnostics.least_squares(self.spec)
        se, df = np.sqrt(np.diag(covariance)), self.nobs - len(estimate)
        t, half = estimate / se, special.stdtrit(df, 0.975) * se
        columns = {"estimate": estimate, "se": se, "t": t, "p": 2 * special.stdtr(df, -np.abs(t))}
        index = pd.Index(self.spec.design.names, name="parameter")
        return pd.DataFrame(columns | {"lower": estimate - half, "upper": estimate + half}, index)

    @quiet
    def true_values(self, *, propagate: bool = False) -> pd.DataFrame:
        """Each row's predicted true values E[u | y, x], in columns ``x``, and their standard errors in ``se[x]``.

        The standard error takes the estimates as known. With ``propagate`` it carries their uncertainty too.
        """
        structure, columns, index = self._structure(), self.spec.arrays.columns, self.spec.data.index
        if not structure.proper:
            raise InputError("The true values cannot be predicted, as the fit has a negative variance. See its notes.")
        mean, variance = structure.true_values()
        if propagate:
            means = Quantity(lambda params: self._structure(params).true_values()[0], index, pd.Index(columns))
            variance = variance + self._interval(means, 0.95)["se"].to_numpy() ** 2
        return pd.DataFrame(np.hstack([mean, np.sqrt(variance)]), index, [*columns, *(f"se[{x}]" for x in columns)])

    @quiet
    def residuals(self, *, standardised: bool = False) -> pd.Series:
        """v = y − β₀ − x'β at the readings; ``standardised`` divides by each row's standard deviation in the model."""
        v, variance = self._structure().residuals()
        return pd.Series(v / np.sqrt(variance) if standardised else v, self.spec.data.index, name="residual")

    @quiet
    def sensitivity(
        self,
        column: str | None = None,
        *,
        error_var: Range = None,
        reliability: Range = None,
        variance_ratio: Range = None,
    ) -> pd.DataFrame:
        """The coefficients and their standard errors, with a row for each assumed error in one covariate.

        Give the values to try under one keyword. The default runs from no error to three times the fit's, as far
        as the data allow. ``status`` marks a value that is "infeasible", or that leaves the slope "weak".
        """
        ranges = {"error_var": error_var, "reliability": reliability, "variance_ratio": variance_ratio}
        return sensitivity(self, column, ranges)

    def predict(
        self, new: Any = None, *, interval: bool = False, level: float = 0.95, x: str | None = None, **how: Any
    ) -> Any:
        """The mean response. For new rows say whether the mismeasured covariates are ``x="true"`` or ``"measured"``."""
        return super().predict(new, interval=interval, level=level, x=x, _ddof=self.options["ddof"], **how)

    def _interval_names(self, method: str) -> Sequence[str]:
        return self.spec.design.names if method == "fieller" else self.spec.param_names

    def _limits(self, method: str, which: list[int], level: float) -> Array:
        if method == "wald":
            return super()._limits(method, which, level)
        return (fieller.limits if method == "fieller" else profile.limits)(self, which, level)

    def _structure(self, params: Array | None = None) -> Structure:
        return self.spec.structure(self.estimate.values if params is None else params, self.options["ddof"])

    def _sections(self) -> list[Section]:
        estimator = "moments (ddof=1)" if self.options["ddof"] else "maximum likelihood (ddof=0)"
        if self.spec.instruments:
            estimator += ", with instruments (LIML)"
        errors = "robust sandwich" if self.options["cov"] == "robust" else "normal theory"
        coefficients = self._shown("intercept", "coefficient").assign(naive=self.naive()["estimate"].to_numpy())
        return [
            Section(facts=[*self._facts(), ("Estimator", estimator), ("Standard errors", errors)]),
            Section("Coefficients, with least squares as naive", table=coefficients),
            Section("Measurement error", table=diagnostics.error_table(self)),
            Section("Instruments", table=diagnostics.instrument_tests(self.spec, self._structure())),
            Section("True values and residuals", table=self._nuisance()),
        ]

    def _nuisance(self) -> pd.DataFrame:
        table = self._shown("spread", "other").drop(columns=["z", "p"], errors="ignore")
        # Each exact term enters each true value's mean. A long list of those would bury the rest.
        slopes = [self.spec.param_names[i] for i in self.spec.arrays.at.gamma[1:].ravel()]
        return table.drop(index=slopes) if len(slopes) > 12 else table
