"""The fitted model, with the analysis that belongs to counts."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, Seed, generator, quiet
from mle_reference.contract.quantity import Quantity
from mle_reference.counts import intervals
from mle_reference.counts.analysis import Analysis, analyse, nested_test
from mle_reference.counts.comparison import compare
from mle_reference.counts.plain.optimisers import METHODS
from mle_reference.counts.spec import CountSpec, count_arrays, fitted_law, residual_table
from mle_reference.errors import InputError, counted, warn_of
from mle_reference.progress import watched
from mle_reference.regression.mismeasured.result import MismeasuredFit
from mle_reference.regression.result import RegressionFit
from mle_reference.results.fit import likelihood_doubts, require_design_effects
from mle_reference.results.noted import noted
from mle_reference.results.summary import Section


class CountChecks(RegressionFit):
    """What a fit of counts has, whether or not a covariate is mismeasured."""

    @quiet
    def compare(self) -> pd.DataFrame:
        """Rank this fit among other models with the same terms and random effects, from the lowest AIC.

        They are the Poisson, the negative binomial with either variance, and the Poisson-inverse-Gaussian. Each is
        fitted with and without extra zeros, and with any terms that this fit has for the zeros or the dispersion.
        Several counts are fitted with one shared factor, with ``own_dispersion``, and as independent.

        Returns
        -------
        DataFrame
            A row for each model, with its llf, parameters, aic, bic and delta_aic. The table's ``fits`` is a dict of
            their fits, under the same labels.

        Examples
        --------
        >>> import mle_reference as mle
        >>> ranked = mle.NegativeBinomial("hiv ~ insured", mle.datasets.load("hiv_aids")).fit().compare()
        >>> ranked.fits["zero-inflated Poisson"].model.param_names
        ('hiv[Intercept]', 'hiv[insured]', 'zero[Intercept]')
        """
        self._require_maximum()
        return compare(self)

    @noted
    def pearson_residuals(self, *, effects: str = "auto") -> pd.DataFrame:
        """Give each count less its fitted mean, over its fitted standard deviation. Both allow for any extra zeros.

        Parameters
        ----------
        effects : {"auto", "group", "typical", "population"}
            As in ``predict``. By default the mean and the variance are given the effects of the row's clusters.

        Returns
        -------
        DataFrame
            A column for each count, with the index of the rows in use. A row's weight does not change its residual.
        """
        spec, arrays = self.spec, count_arrays(self.spec)
        law = fitted_law(spec, self.estimate.values, effects)
        gaps = arrays.counts - law.mean()
        residuals = np.where(arrays.observed, np.where(gaps == 0, 0.0, gaps / np.sqrt(law.variance())), np.nan)
        return pd.DataFrame(residuals, spec.data.index, pd.Index(arrays.responses, name="response"))

    @quiet
    def quantile_residuals(self, seed: Seed = None) -> pd.DataFrame:
        """Give randomised quantile residuals, a column for each count: standard normal if the model is right.

        Parameters
        ----------
        seed : int or Generator, optional
            Randomises each residual within its count's step of the distribution function.

        Returns
        -------
        DataFrame
            A row of weight w gets w residuals, each under the row's label.
        """
        return residual_table(self.spec, self.estimate.values, generator(seed, "residuals"))

    def _require_maximum(self) -> None:
        if not self.estimate.at_supremum:
            raise InputError("The fit did not converge, so no test or comparison of it would hold. See its notes.")


class CountFit(CountChecks):
    """A `Fit` of `PoissonInverseGaussian` or `NegativeBinomial`, with the analysis that belongs to counts.

    Its ``conf_int`` also takes ``method="adjusted"``: for each τ, the profile likelihood adjusted for the coefficients
    that were estimated, which covers better in a small sample. Other parameters get their profile interval.

    Examples
    --------
    >>> import mle_reference as mle
    >>> fit = mle.PoissonInverseGaussian("hiv + aids ~ insured", mle.datasets.load("hiv_aids")).fit()
    >>> fit.predict({"insured": [50]}, interval="prediction")["upper"].iloc[0].tolist()
    [4.0, 3.0]
    """

    spec: CountSpec
    interval_methods: ClassVar[tuple[str, ...]] = ("default", "wald", "profile", "adjusted")

    def predict(self, new: Any = None, *, interval: Any = False, level: float = 0.95, **how: Any) -> Any:
        """Predict for new rows, or for the fitted ones.

        Parameters
        ----------
        new : DataFrame, optional
            With the covariates and any offset's column.
        interval : bool or "prediction"
            True adds standard errors and intervals for the value. "prediction" gives them for a new count.
        level : float, default 0.95
            The intervals' coverage.
        **how
            The three keywords below.

        Other Parameters
        ----------------
        kind : str
            "mean" (the default), "variance", "probability" or "exceedance" of the whole distribution, zeros included;
            "link" for log μ; "conditional" for μ times the row's own factor, given its counts; "zero" for the chance
            that the inflation or hurdle gives; "dispersion" for the count's τ; "correlation" for each pair of counts.
        count : int
            For P(Y = count) and P(Y > count).
        effects : {"auto", "group", "typical", "population"}
            With random effects: those of the row's cluster, effects of zero, or the average over all effects.
            "auto" takes "group" for a cluster that the fit has seen, and otherwise "population".

        Returns
        -------
        DataFrame
            A column for each count. With an interval, "estimate", "se", "lower" and "upper" each hold such columns.
        """
        return super().predict(new, interval=interval, level=level, **how)

    @noted
    def correlations(self, *, level: float = 0.95) -> pd.DataFrame:
        """The correlation that the model implies for each pair of counts given the covariates, averaged over the rows.

        Parameters
        ----------
        level : float, default 0.95
            The intervals' coverage.

        Returns
        -------
        DataFrame
            estimate, se, lower and upper for each pair. ``predict(kind="correlation")`` gives them row by row.
        """
        rows = self.spec.predictor(self.spec.data, "correlation")
        weights = self.spec.row_weights
        assert rows.columns is not None
        mean = Quantity(
            lambda params: np.average(rows.function(params), 0, weights),
            rows.columns,
            scale="logit",
            follows_likelihood=True,
        )
        return self._interval(mean, level)

    @noted
    def test_factors(self) -> pd.DataFrame:
        """Test a fit with ``own_dispersion=True`` against the two models that it contains, by likelihood ratio.

        Both lie on its boundary, so each p-value comes from a mixture of chi-squares.

        Returns
        -------
        DataFrame
            statistic, df and p against "one shared factor" and against "separate fits".
        """
        if not self.spec.arrays.own or self.spec.arrays.held:
            raise InputError("This test needs a fit with ``own_dispersion=True``, and without ``tau=0``.")
        self._require_maximum()
        warn_of(likelihood_doubts(self))
        tests = [
            nested_test(self, self.spec, "one shared factor", own=False),
            nested_test(self, self.spec, "separate fits", held=True),
        ]
        rows = [(test.statistic, test.df, test.pvalue) for test in tests]
        return pd.DataFrame(rows, pd.Index([test.name for test in tests], name="against"), ["statistic", "df", "p"])

    @quiet
    @watched("Working out the analysis")
    def analysis(self, *, seed: Seed = 0) -> Analysis:
        """Descriptives, the tests before and after the fit, rate ratios and residuals, as one result to print.

        Parameters
        ----------
        seed : int or Generator
            Randomises the residuals. It is fixed by default, so that an analysis repeats.

        Returns
        -------
        Analysis

        Examples
        --------
        >>> import mle_reference as mle
        >>> fit = mle.PoissonInverseGaussian("hiv + aids ~ insured", mle.datasets.load("hiv_aids")).fit()
        >>> print(fit.analysis().correlation.round(3))
                       r      t  df      p
        hiv, aids  0.399  2.502  33  0.018
        """
        self._require_maximum()
        return analyse(self, self.spec, self._facts(), seed)

    def _facts(self) -> list[tuple[str, str]]:
        method = f"{METHODS[self.options['method']][0]}, {counted(self.details['iterations'], 'iteration')}"
        if not self.converged:
            method += ", no finite maximum" if self.estimate.at_supremum else ", not converged"
        return [*super()._facts(), ("Method", method), *self._integration_facts(), self._errors_fact()]

    def _sections(self) -> list[Section]:
        sections = super()._sections()
        if self.spec.arrays.own and not self.spec.arrays.held:
            sections.append(
                Section("Implied correlations, given the covariates", table=self.correlations().rename_axis(None))
            )
        return sections

    def _limits(self, method: str, which: list[int], level: float) -> Array:
        if method in ("default", "wald"):
            return super()._limits(method, which, level)
        require_design_effects(self)
        limits = intervals.profile if method == "profile" else intervals.adjusted
        return limits(self.spec, self.estimate, which, level)


class MismeasuredCountFit(MismeasuredFit, CountChecks):
    """What a count model's ``fit`` returns where a covariate is mismeasured.

    ``predict`` takes ``x="true"`` or ``x="measured"`` for what the new values are, and ``effects=``, ``count=`` and
    ``kind=`` as for any count, but for "conditional".
    """

    def analysis(self) -> None:
        """Refuse the analysis, whose tests take the covariates as exact."""
        raise InputError(
            "``analysis()`` takes the covariates as exact, so it cannot be combined with a mismeasured one. See "
            "``summary()``, ``naive()``, ``ratios()`` and ``quantile_residuals()``."
        )
