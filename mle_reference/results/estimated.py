"""What follows from estimates and their covariance, for one fit and for several that are pooled."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, quiet, tail_probability
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.quantity import Outcome, Quantity
from mle_reference.errors import InputError, Note, choose, known_keywords
from mle_reference.numerics.inference import ASYMPTOTIC, Inference, critical
from mle_reference.results import delta, hypotheses, intervals, outcomes
from mle_reference.results.differences import CountDifference, with_totals
from mle_reference.results.effects import Effects
from mle_reference.results.intervals import parameter_errors
from mle_reference.results.latent_limits import latent_limits
from mle_reference.results.medians import Median, smoothed
from mle_reference.results.multiplicity import Compared, adjusted_table
from mle_reference.results.noted import noted, warned
from mle_reference.results.settings import column_names


class Estimated(Effects):
    """The tables, intervals and tests that `Fit` and `Pooled` share."""

    estimate: Estimate

    interval_methods: ClassVar[tuple[str, ...]] = ("default", "wald")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "inference"}

    @cached_property
    @abstractmethod
    def inference(self) -> Inference:
        """What the default intervals and tests rest on."""

    @property
    def converged(self) -> bool:
        """Whether the search reached a finite maximum or root."""
        return self.estimate.converged

    @property
    def notes(self) -> tuple[Note, ...]:
        """What you must know about this fit: dropped rows, repairs, boundaries and doubts."""
        return self.estimate.notes

    @property
    def status(self) -> Mapping[str, str]:
        """The parameters that are on a "boundary" or "unbounded"."""
        return dict(self.estimate.status)

    @property
    def params(self) -> pd.Series:
        """The estimates, by parameter."""
        return self._series(self.estimate.values, "estimate")

    @property
    def bse(self) -> pd.Series:
        """Standard errors: NaN on a boundary, infinite for an unbounded estimate."""
        return self._series(self.estimate.errors, "se")

    @property
    @quiet
    def tvalues(self) -> pd.Series:
        """Each estimate over the standard error that its test uses, named "z" or "t"."""
        ratios = self.estimate.values / parameter_errors(self.estimate, self.inference).errors
        return self._series(ratios, "z" if self.inference.freedom is None else "t")

    @property
    @quiet
    def pvalues(self) -> pd.Series:
        """Two-sided p-values. A standard deviation, variance, τ or correlation has NaN: test it with `mle.lr_test`."""
        pvalues = parameter_errors(self.estimate, self.inference).pvalues(self.estimate.values)
        for j in np.flatnonzero(self._testable).tolist():
            if (own := self.inference.own_pvalue(j)) is not None:
                pvalues[j] = own
        return self._series(np.where(self._testable, pvalues, np.nan), "p")

    @property
    def nobs(self) -> Any:
        """The number of rows in use, counting frequency weights."""
        return self.spec.nobs

    @noted
    def cov_params(self) -> pd.DataFrame:
        """Give the covariance of the estimates.

        Returns
        -------
        DataFrame
            By parameter both ways, with NaN for one that is unbounded or on a boundary.
        """
        marked = self.estimate.marked("boundary") | self.estimate.marked("unbounded")
        matrix = np.where(marked | marked[:, None], np.nan, self.estimate.covariance.matrix)
        return pd.DataFrame(matrix, list(self.estimate.names), list(self.estimate.names))

    @noted
    def conf_int(
        self,
        alpha: float | None = None,
        *,
        level: float = 0.95,
        method: str | None = None,
        names: str | Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """Give confidence intervals for the parameters.

        Parameters
        ----------
        alpha : float, optional
            1 − level, as in statsmodels.
        level : float, default 0.95
            The intervals' coverage.
        method : {"default", "wald", "profile"}, optional
            The default intervals are those of `table`, and agree with its p-values. "wald" is the estimate plus and
            minus a multiple of ``bse``, cut off at the parameter's range. "profile" follows the plain likelihood.
            `ErrorsInVariables` also has "fieller".
        names : str or list of str, optional
            The parameters; by default all.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``, by parameter.
        """
        method = method or "default"
        choose("interval method", method, self.interval_methods)
        if alpha is not None:
            if not isinstance(alpha, float) or not 0 < alpha < 1:
                raise InputError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha!r}.")
            level = 1 - alpha
        tail_probability(level)
        doubts = self._interval_doubts(method)
        every = self.estimate.names
        chosen = self._interval_names(method) if names is None else column_names("parameter", names, every)
        limits = self._limits(method, _index(every).get_indexer(pd.Index(chosen)).tolist(), level)
        return warned(pd.DataFrame(limits, pd.Index(list(chosen), name="parameter"), ["lower", "upper"]), doubts)

    @noted
    def table(self, *, level: float = 0.95) -> pd.DataFrame:
        """Give the table of estimates.

        Parameters
        ----------
        level : float, default 0.95
            The intervals' coverage.

        Returns
        -------
        DataFrame
            By parameter: ``estimate``, ``se``, ``z`` or ``t`` with its ``df``, ``p``, and the interval. A
            standard deviation, variance, τ or correlation has no test. ``status`` appears where a parameter is marked.
        """
        found, tests = self.estimate, self.tvalues
        pvalues = self.pvalues.to_numpy()
        limits = self._limits("default", list(range(len(tests))), level)
        symmetric = self._testable & [self.inference.own_interval(j, level) is None for j in range(len(tests))]
        columns = {"estimate": found.values, "se": found.errors, tests.name: np.where(symmetric, tests, np.nan)}
        if self.inference.shows_df:
            columns["df"] = np.where(symmetric, parameter_errors(found, self.inference).df, np.nan)
        columns |= {"p": pvalues, "lower": limits[:, 0], "upper": limits[:, 1]}
        return pd.DataFrame(columns, tests.index.rename("parameter"))

    @known_keywords
    def wald_test(self, hypothesis: Any, value: Any = 0, *, level: float = 0.95) -> hypotheses.Test:
        """Test the linear hypothesis Lθ = value.

        Parameters
        ----------
        hypothesis : str, list of str, dict, DataFrame or array
            Parameters' names, equations such as ``"a = 2 * b"``, weights by name, or the matrix L. The name of a
            term that is no parameter's name gives its Type III test.
        value : float or array, default 0
            What each row is tested against.
        level : float, default 0.95
            The coverage of the combinations' intervals.

        Returns
        -------
        Test
            With ``statistic``, ``df`` and ``pvalue``, and in ``table`` each combination's estimate and interval.

        Examples
        --------
        >>> import mle_reference as mle
        >>> fit = mle.OrdinalMixed("rating ~ warm + contact", mle.datasets.load("wine")).fit()
        >>> fit.wald_test("warm = contact").table["estimate"].round(3).to_dict()
        {'warm - contact': 0.975}
        """
        test = hypotheses.wald_test(self.spec, self.estimate, self.inference, hypothesis, value, level)
        return test.under(self._caveats())

    @noted
    def wald_test_terms(self) -> pd.DataFrame:
        """Give the Type III Wald test of each term of the formula.

        The other factors are averaged over equally, and the other numbers are held at their means, so no test
        depends on a reference level.

        Returns
        -------
        DataFrame
            Wald's ``statistic``, ``df`` and ``p``, by term, with ``df_denominator`` where the test is an F.
            A term that cannot be tested has NaN.
        """
        return hypotheses.term_tests(self.spec, self.estimate, self.inference)

    @property
    def _testable(self) -> Array:
        """All but the spreads, whose null value lies on the boundary, where a Wald test misleads."""
        return np.array([parameter.kind != "spread" for parameter in self.spec.parameters])

    def _interval_doubts(self, method: str) -> Sequence[Note]:
        """What speaks against intervals by this method."""
        return ()

    def _interval_names(self, method: str) -> Sequence[str]:
        """The parameters that have an interval by this method. Many thresholds are profiled only if named."""
        left_out = "threshold" if method == "profile" and self.estimate.covariance.minor else None
        return [parameter.name for parameter in self.spec.parameters if parameter.kind != left_out]

    def _limits(self, method: str, which: list[int], level: float) -> Array:
        """(len(which), 2) ends of intervals. A family with a method of its own extends this."""
        if method == "default":
            return intervals.default_limits(self.spec, self.estimate, self.inference, which, level)
        limits = intervals.profile_limits if method == "profile" else intervals.wald_limits
        return limits(self.spec, self.estimate, which, level)

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, _index(self.model.param_names).copy(deep=True), name=name, copy=True)

    def _point(self, quantity: Quantity) -> Array:
        return quantity.function(self.estimate.values.copy())

    def _linearised(self, quantity: Quantity) -> delta.Linearised:
        return linearised(self, quantity)

    def _median_limits(self, median: Median, level: float) -> tuple[Array, Array]:
        return median.limits(self.estimate.values, lambda margin: self._linearised(margin).reach(level)[0])

    def _count_difference(self, quantity: Quantity) -> CountDifference | None:
        """A difference of mean counts, where the sample is small enough for their total's skewness to matter."""
        if quantity.with_total is None or self.inference.is_simple:
            return None
        both = with_totals(quantity)
        return CountDifference.of(self._point(both), self._linearised(both))

    def _interval(self, quantity: Quantity, level: float) -> pd.DataFrame:
        if counts := self._count_difference(quantity):
            point, share, _ = counts
            table = quantity.tabulate(point, share.se, *counts.limits(critical(share.df, level)), share.df)
            return table if quantity.null is None else table.assign(p=share.pvalues(point))
        point, spread = self._point(quantity), self._linearised(quantity)
        se, below, above = (part.reshape(point.shape) for part in (spread.se, *spread.reach(level)))
        lower = quantity.symmetric_interval(point, below)[0]
        upper = quantity.symmetric_interval(point, above)[1]
        if quantity.along_latent and self.estimate.inference != ASYMPTOTIC:
            lower, upper = latent_limits(quantity, self.estimate.values, point, spread, level, (lower, upper))
        if isinstance(quantity.function, Median):
            lower, upper = self._median_limits(quantity.function, level)
            if quantity.given_latent:  # the cluster's effect is uncertain too
                lowest, highest = self._median_limits(quantity.function, 0.95)
                se = np.abs(highest - lowest) / (2 * self.estimate.critical(0.95))
            lower, upper = np.fmin(lower, upper), np.maximum(lower, upper)
        df = spread.df.reshape(point.shape) if self.inference.shows_df else None
        if quantity.follows_likelihood:
            for row, ends in intervals.likelihood_limits(
                self.spec, self.estimate, self.inference, quantity.function, level
            ):
                lower[row], upper[row] = ends
                if df is not None:
                    df[row] = np.nan
        table = quantity.tabulate(point, se, lower, upper, df)
        if quantity.null is None:
            return table
        if quantity.follows_likelihood:  # the rows are coefficients
            return table.assign(p=self.pvalues[quantity.index].to_numpy())
        # In the value's own units, but measured on the scale on which its interval is symmetric.
        gaps = point * np.log(point / quantity.null) if quantity.scale == "log" else point - quantity.null
        return table.assign(p=spread.pvalues(gaps))

    def _exponential(self, quantity: Quantity, level: float) -> pd.DataFrame:
        # Differences of exp(β) would be far off where β has a large standard error, as it has for a small unit.
        return _exponentiated(self._interval(quantity, level))

    def _conditional(self, quantity: Quantity, level: float) -> pd.DataFrame:
        """Latent variables given the data. ``se`` takes the estimates as known, as in a large sample the ends do."""
        assert quantity.latent_variance is not None
        mean = self._point(quantity)
        sd = np.sqrt(quantity.latent_variance(self.estimate.values))
        half = self.estimate.critical(level) * sd
        if self.inference.adjusted is not None:
            half = self._linearised(quantity).reach(level)[0].reshape(sd.shape)
        return quantity.tabulate(mean, sd, *quantity.symmetric_interval(mean, half))

    def _prediction(self, quantity: Quantity, outcome: Outcome, level: float) -> pd.DataFrame:
        centre, spread = self._point(quantity), self._linearised(quantity)
        return outcomes.from_estimate(quantity, outcome, centre, spread, self.estimate, self.spec.bounds, level)

    def _compare(self, differences: Quantity, pairs: Array, ratio: bool, adjust: str, level: float) -> Compared:
        if counts := self._count_difference(differences):
            estimates, spread = counts.difference, counts.share
        else:
            estimates, spread = self._point(differences), self._linearised(differences)
        table, notes = adjusted_table(estimates, spread, differences.index, pairs, counts, adjust, level)
        return _exponentiated(table) if ratio else table, notes


def _exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """A table of ratios, from that of their logarithms."""
    ratios = {name: np.exp(table[name]) for name in ("estimate", "lower", "upper")}
    return table.assign(**ratios, se=table["se"] * ratios["estimate"])


@lru_cache(maxsize=16)  # pandas takes far longer to make an index of text than to copy one
def _index(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(list(names))


def linearised(result: Estimated, quantity: Quantity) -> delta.Linearised:
    """A quantity to first order about one estimate."""
    found, inference = result.estimate, result.inference
    added = 0.0 if quantity.latent_variance is None else quantity.latent_variance(found.values)
    function = smoothed(quantity.function, found.values, lambda part: linearised(result, part).reach(0.95)[0])
    spread = delta.linearise(found, inference, result.spec.bounds, function, added)
    if quantity.scale == "log" and quantity.null is None:
        unseen = quantity.unseen
        spread = replace(spread, averaged=True if unseen is None else unseen.repeat(quantity.width, axis=1))
    if quantity.latent_variance is None or inference.adjusted is None:
        return spread
    return replace(spread, added=np.ravel(quantity.latent_variance(inference.adjusted)))
