"""The fit of an errors-in-variables model, with its analysis."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, quiet
from mle_reference.contract.quantity import Quantity
from mle_reference.errors import InputError, flag
from mle_reference.families.eiv import diagnostics, fieller, profile
from mle_reference.families.eiv.agreement import AgreementFit
from mle_reference.families.eiv.linear import COVARIANCES, Implied, LinearSpec, refuse_keywords
from mle_reference.families.eiv.spec import EivSpec
from mle_reference.measurement.sensitivity import Range, sensitivity_table
from mle_reference.results.intervals import profile_limits
from mle_reference.results.noted import noted
from mle_reference.results.summary import Section


class LinearFit(AgreementFit):
    """A regression corrected for measurement error, from `ErrorsInVariables.fit`. It has all that a `Fit` has."""

    spec: LinearSpec

    @quiet
    def analysis(self) -> diagnostics.EivAnalysis:
        """Set least squares beside this fit, with the reliability, true values, residuals and sums of squares.

        Returns
        -------
        EivAnalysis
            Print it, or read its figures by name.

        Examples
        --------
        >>> import mle_reference as mle
        >>> corn = mle.datasets.load("corn")
        >>> fit = mle.ErrorsInVariables("corn_yield ~ nitrogen", corn, error_var={"nitrogen": 57}).fit()
        >>> round(fit.analysis().residual_sd, 3)
        7.314
        """
        return diagnostics.analyse(self.spec, self._structure(), self.estimate, self.naive(), self._instrument_tests())

    @noted
    def naive(self) -> pd.DataFrame:
        """Fit least squares to the readings, which ignores their error.

        Returns
        -------
        DataFrame
            By coefficient: estimate, se, t, p, and the lower and upper ends of the 95% interval.
        """
        return diagnostics.naive_table(self.spec.design, self.spec.y)

    @noted
    def true_values(self, *, propagate: bool = False) -> pd.DataFrame:
        """Predict each row's true values: E[u | y, x] or, for York's and the weighted line, the adjusted points.

        Parameters
        ----------
        propagate : bool
            Whether the standard errors carry the estimates' uncertainty. Otherwise they take them as known.

        Returns
        -------
        DataFrame
            For each mismeasured covariate ``x``, a column ``x`` and its standard error ``se[x]``.
        """
        structure = self._structure()
        columns, index = self.spec.measured.columns, self.spec.data.index
        if not columns:
            raise InputError("No covariate has a stated error, so there are no true values to predict.")
        if not structure.proper:
            raise InputError("The true values cannot be predicted, as the fit has a negative variance. See its notes.")
        mean, variance = structure.true_values()
        if flag("propagate", propagate):
            means = Quantity(lambda params: self._structure(params).true_values()[0], index, pd.Index(columns))
            variance = variance + self._interval(means, 0.95)["se"].to_numpy() ** 2
        return self.spec.measured.true_table(mean, variance, index)

    @quiet
    def residuals(self, *, standardised: bool = False) -> pd.Series:
        """Give each row's distance from the line at its readings, y − β₀ − x'β.

        Parameters
        ----------
        standardised : bool
            Whether to divide by each row's standard deviation in the model.

        Returns
        -------
        Series
            With the index of the rows in use.
        """
        v, variance = self._structure().residuals()
        values = v / np.sqrt(variance) if flag("standardised", standardised) else v
        return pd.Series(values, self.spec.data.index, name="residual")

    @noted
    def sensitivity(
        self,
        column: str | None = None,
        *,
        error_var: Range = None,
        reliability: Range = None,
        variance_ratio: Range = None,
    ) -> pd.DataFrame:
        """Fit again over a range of assumed error in one covariate.

        Parameters
        ----------
        column : str, optional
            The mismeasured covariate, where there are several.
        error_var, reliability, variance_ratio : list of float, optional
            The values to try, under one of these keywords. The default runs from no error to three times the
            fit's, as far as the data allow. For weighted Deming regression it is a quarter to four times the ratio.

        Returns
        -------
        DataFrame
            For each value, the coefficients and their standard errors. ``status`` marks a value that the data
            contradict as "infeasible", and a fit that is "weak", on a "boundary" or "not converged".
        """
        ranges = {"error_var": error_var, "reliability": reliability, "variance_ratio": variance_ratio}
        return sensitivity_table(self.spec, self.estimate, self.spec.design.names, column, **ranges)

    @noted
    def predict(
        self, new: Any = None, *, interval: bool | str = False, level: float = 0.95, x: str | None = None, **how: Any
    ) -> Any:
        """Predict the response.

        Parameters
        ----------
        new : DataFrame or dict, optional
            New rows. The default is the fitted rows, with their readings as measured.
        interval : bool or "prediction"
            True adds the standard error and interval of the mean response, and "prediction" those of one new response.
        level : float
            The interval's level.
        x : {"true", "measured"}
            What the new values of the mismeasured covariates are. "true" gives the corrected line, and "measured"
            the mean response at a reading from the fitted population.

        Returns
        -------
        Series or DataFrame
            With an interval, the columns estimate, se, lower and upper.
        """
        refuse_keywords(how)
        return super().predict(new, interval=interval, level=level, x=x, ddof=self.options["ddof"])

    def _structure(self, params: Array | None = None) -> Implied:
        return self.spec.structure(self.estimate.values if params is None else params, self.options["ddof"])

    def _instrument_tests(self) -> pd.DataFrame | None:
        return None

    def _error_table(self) -> pd.DataFrame:
        return self.spec.measured.reliability_table(*self._structure().reliability())

    def _leading_sections(self, estimator: str) -> list[Section]:
        errors = COVARIANCES[self.options["cov"]]
        coefficients = self._shown("intercept", "coefficient").assign(naive=self.naive()["estimate"].to_numpy())
        return [
            Section(facts=[*self._facts(), ("Estimator", estimator), ("Standard errors", errors)]),
            Section("Coefficients, with least squares as naive", table=coefficients),
        ]


class EivFit(LinearFit):
    """A `LinearFit` whose true values are a normal population.

    Its ``conf_int`` also takes ``method="fieller"``.
    """

    spec: EivSpec
    interval_methods: ClassVar[tuple[str, ...]] = ("default", "wald", "profile", "fieller")

    @property
    def _testable(self) -> Array:
        """A variance has no test, also where instruments let its estimate be negative."""
        at = self.spec.arrays.at
        return ~np.isin(np.arange(len(self.estimate.values)), [*np.diag(at.true_cov), *at.error_var, at.residual_var])

    def _interval_names(self, method: str) -> Sequence[str]:
        return self.spec.design.names if method == "fieller" else self.spec.param_names

    def _limits(self, method: str, which: list[int], level: float) -> Array:
        spec, found = self.spec, self.estimate
        if method == "fieller":
            return fieller.limits(spec.sample, found, which, level)
        if method == "profile":
            objective = spec.likelihood(found)
            return profile.limits(objective, found, which, level, lambda rest: profile_limits(spec, found, rest, level))
        return super()._limits(method, which, level)

    def _instrument_tests(self) -> pd.DataFrame | None:
        if not self.spec.measured.instruments:
            return None
        return diagnostics.instrument_tests(self.spec.sample, self.estimate.values[self.spec.arrays.at.beta])

    def _sections(self) -> list[Section]:
        estimator = "moments (ddof=1)" if self.options["ddof"] else "maximum likelihood (ddof=0)"
        if self.spec.measured.instruments:
            estimator += ", with instruments (LIML)"
        return [
            *self._leading_sections(estimator),
            Section("Measurement error", table=self._error_table()),
            Section("Instruments", table=self._instrument_tests()),
            Section("True values and residuals", table=self._nuisance()),
        ]

    def _nuisance(self) -> pd.DataFrame:
        table = self._shown("spread", "other").drop(columns=["z", "t", "df", "p"], errors="ignore")
        at = self.spec.arrays.at
        slopes = [self.spec.param_names[i] for i in at.gamma[1:].ravel()]
        return table.drop(index=slopes) if at.has_many_slopes else table
