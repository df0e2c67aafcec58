"""The result of the reference engine, the same for every family."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, quiet, tail_probability
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.model import Model
from mle_reference.contract.quantity import Outcome, Quantity
from mle_reference.errors import Doubt, InputError, Note, choose, flag, known_keywords, muted, warn_of
from mle_reference.files import PathLike
from mle_reference.numerics.inference import ASYMPTOTIC, SMALL_SAMPLE, Inference
from mle_reference.numerics.sandwich import POWERS
from mle_reference.results import delta, hypotheses, outcomes, saving
from mle_reference.results.effects import Effects
from mle_reference.results.influence import influence
from mle_reference.results.intervals import (
    default_limits,
    likelihood_limits,
    parameter_errors,
    profile_limits,
    wald_limits,
)
from mle_reference.results.latent_limits import latent_limits
from mle_reference.results.means import Means
from mle_reference.results.medians import Median, smoothed
from mle_reference.results.multiplicity import tested
from mle_reference.results.noted import Caveats, noted, with_notes
from mle_reference.results.settings import column_names
from mle_reference.results.summary import Section, Summary

_WIDER = 1.25  # robust errors that are this many times the model's own turn a test at 5% into one at 12%


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Effects):
    """What ``model.fit()`` returns: estimates with their covariance, and all that follows from them.

    Attributes
    ----------
    model : Model
        The model that was fitted.

    Examples
    --------
    >>> import mle_reference as mle
    >>> fit = mle.OrdinalMixed("rating ~ warm + contact", mle.datasets.load("wine")).fit()
    >>> fit.table().loc["warm", ["estimate", "se"]].round(3).tolist()
    [2.503, 0.529]
    """

    # A family adds its own analysis as methods, and no fields.
    model: Model["Fit"]
    estimate: Estimate  # like ``spec``, for this library's own code

    interval_methods: ClassVar[tuple[str, ...]] = ("default", "wald", "profile")

    def __post_init__(self) -> None:
        object.__setattr__(self, "spec", self.model.spec)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "inference"}

    @cached_property
    @quiet
    def inference(self) -> Inference:
        """What the default intervals and tests rest on. Like ``spec``, it is for this library's own code."""
        found = self.estimate
        if found.inference == ASYMPTOTIC:
            return replace(found.wald_inference(), as_published=True)
        inference = self.spec.inference(found)
        warn_of(inference.notes)
        return inference

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimate, or NaN where the model has none."""
        return self.estimate.llf

    @property
    def converged(self) -> bool:
        """Whether the search reached a finite maximum or root."""
        return self.estimate.converged

    @property
    def notes(self) -> tuple[Note, ...]:
        """What you must know about this fit: dropped rows, repairs, boundaries and doubts."""
        return self.estimate.notes

    @property
    def options(self) -> Mapping[str, Any]:
        """The keywords that make ``model.fit`` repeat this fit."""
        return {**self.estimate.options, "inference": self.estimate.inference}

    @property
    def status(self) -> Mapping[str, str]:
        """The parameters that are on a "boundary" or "unbounded"."""
        return dict(self.estimate.status)

    @property
    def details(self) -> Mapping[str, Any]:
        """The search's record, as plain values."""
        return copy.deepcopy(self.estimate.details)

    @property
    def df_inference(self) -> float | None:
        """The degrees of freedom of the estimator's own theory, or None for z. `table` has each parameter's."""
        return self.estimate.df_inference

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

    @property
    def deviance(self) -> float:
        """−2 times the log-likelihood."""
        return -2 * self.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion: the deviance plus 2 for each parameter, which in a survey counts as its design effect."""
        return self.deviance + 2 * self.estimate.details.get("effective_parameters", len(self.estimate.values))

    @property
    def bic(self) -> float:
        """Schwarz's criterion: the deviance plus log(nobs) for each parameter. A survey has none, and gives NaN."""
        return np.nan if self.spec.survey else float(self.deviance + np.log(self.nobs) * len(self.estimate.values))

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

    @known_keywords
    @noted
    @quiet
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
        if method not in ("default", "wald"):
            require_design_effects(self)
        every = self.estimate.names
        chosen = self._interval_names(method) if names is None else column_names("parameter", names, every)
        limits = self._limits(method, _index(every).get_indexer(pd.Index(chosen)).tolist(), level)
        allowed_for = method in ("default", "wald", "fieller") or (method == "profile" and self.estimate.by_sandwich)
        doubts = () if allowed_for else likelihood_doubts(self)
        warn_of(doubts)
        return with_notes(pd.DataFrame(limits, pd.Index(list(chosen), name="parameter"), ["lower", "upper"]), doubts)

    @noted
    @quiet
    def table(self) -> pd.DataFrame:
        """Give the table of estimates.

        Returns
        -------
        DataFrame
            By parameter: ``estimate``, ``se``, ``z`` or ``t`` with its ``df``, ``p``, and the 95% interval. A
            standard deviation, variance, τ or correlation has no test. ``status`` appears where a parameter is marked.
        """
        found, tests, pvalues = self.estimate, self.tvalues, self.pvalues.to_numpy()
        limits = self._limits("default", list(range(len(tests))), 0.95)
        symmetric = self._testable & [self.inference.own_interval(j, 0.95) is None for j in range(len(tests))]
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
        return hypotheses.wald_test(self.spec, self.estimate, self.inference, hypothesis, value, level).under(
            self._caveats()
        )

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

    @known_keywords
    @noted
    def influence(self, group: str | None = None, *, only: Any = None) -> pd.DataFrame:
        """Fit the model again without each cluster, or without each row where it has no clusters.

        Parameters
        ----------
        group : str, optional
            The column of the model whose values are left out in turn; by default the outermost clusters.
        only : list, optional
            The labels of the clusters to try, since each costs a fit.

        Returns
        -------
        DataFrame
            By cluster, with a column for each parameter: the estimate without the cluster minus that with it.
            Divide by ``fit.bse`` to see it in standard errors. A fit that fails leaves NaN, with a warning.

        Examples
        --------
        >>> import mle_reference as mle
        >>> fit = mle.OrdinalMixed("rating ~ warm + contact + (1 | judge)", mle.datasets.load("wine")).fit()
        >>> int(fit.influence()["sd[Intercept|judge]"].idxmin())
        7
        """
        return influence(self.model, self.estimate, group, only)

    @quiet
    def summary(self) -> Summary:
        """Set the whole result out for reading.

        Returns
        -------
        Summary
            Text when printed, and HTML in a notebook.
        """
        first, *others = self._sections()
        first = replace(first, facts=[*first.facts, ("Intervals and tests", self.inference.description)])
        notes = Section("Notes", sentences=(*self.notes, *self.inference.notes))
        return Summary(self.model.title, [first, *others, notes])

    def save(self, path: PathLike, *, labels: bool = False) -> None:
        """Write versioned JSON for `mle.load`, whole or not at all.

        Parameters
        ----------
        path : str or Path
            The file. It will hold the columns of data that the model uses.
        labels : bool, default False
            Also keep the table's index and its unused categories. Without them, rows are numbered from 0.
        """
        saving.save(self.spec, self.estimate, path, flag("labels", labels))

    @property
    def _testable(self) -> Array:
        """All but the spreads, whose null value lies on the boundary, where a Wald test misleads."""
        return np.array([parameter.kind != "spread" for parameter in self.spec.parameters])

    def _caveats(self) -> Caveats:
        # What the intervals rest on is slow to find, and its doubts concern only the tables that needed it.
        return Caveats.of(self.estimate, self.inference.notes if "inference" in vars(self) else ())

    def _sections(self) -> list[Section]:
        """The summary above its notes."""
        return [Section(facts=self._facts()), Section("Estimates", table=self._shown())]

    def _facts(self) -> list[tuple[str, str]]:
        facts = [("Formula", self.spec.formula_text), *self.spec.row_facts()]
        if np.isfinite(self.llf) and self.spec.survey:
            facts += [("Weighted log-likelihood", f"{self.llf:.3f}"), ("Design-based AIC", f"{self.aic:.3f}")]
        elif np.isfinite(self.llf):
            facts.append(("Log-likelihood", f"{self.llf:.3f}"))
            facts.append(("Deviance, AIC, BIC", f"{self.deviance:.3f}, {self.aic:.3f}, {self.bic:.3f}"))
        return facts

    def _shown(self, *kinds: str) -> pd.DataFrame:
        """The rows of `table` for some kinds of parameter, without the columns that are empty for them."""
        table, kind = self.table(), np.array([parameter.kind for parameter in self.spec.parameters])
        table = table[np.isin(kind, kinds)] if kinds else table
        unused = [c for c in table.columns[2:] if (table[c].isna() | (table[c] == "")).all()]
        return table.drop(columns=unused).rename_axis(None)

    def _interval_names(self, method: str) -> Sequence[str]:
        """The parameters that have an interval by this method. Many thresholds are profiled only if named."""
        spared = "threshold" if method == "profile" and self.estimate.covariance.minor else None
        return [parameter.name for parameter in self.spec.parameters if parameter.kind != spared]

    def _limits(self, method: str, which: list[int], level: float) -> Array:
        """(len(which), 2) ends of intervals. A family with a method of its own extends this."""
        if method == "default":
            return default_limits(self.spec, self.estimate, self.inference, which, level)
        return (profile_limits if method == "profile" else wald_limits)(self.spec, self.estimate, which, level)

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, _index(self.model.param_names).copy(deep=True), name=name, copy=True)

    def _point(self, quantity: Quantity) -> Array:
        return quantity.function(self.estimate.values.copy())

    def _linearised(self, quantity: Quantity) -> delta.Linearised:
        found, bounds = self.estimate, np.array([parameter.bounds for parameter in self.spec.parameters])
        added = 0.0 if quantity.latent_variance is None else quantity.latent_variance(found.values)
        function = smoothed(quantity.function, found.values, self._reach)
        spread = delta.linearise(found, self.inference, bounds, function, added)
        if quantity.latent_variance is None or self.inference.adjusted is None:
            return spread
        return replace(spread, added=np.ravel(quantity.latent_variance(self.inference.adjusted)))

    def _reach(self, quantity: Quantity, level: float = 0.95) -> Array:
        return self._linearised(quantity).reach(level)[0]

    def _interval(self, quantity: Quantity, level: float) -> pd.DataFrame:
        point, spread = self._point(quantity), self._linearised(quantity)
        se, below, above = (part.reshape(point.shape) for part in (spread.se, *spread.reach(level)))
        lower, upper = quantity.symmetric_interval(point, below)[0], quantity.symmetric_interval(point, above)[1]
        if quantity.along_latent and self.estimate.inference != ASYMPTOTIC:
            lower, upper = latent_limits(quantity, self.estimate.values, point, spread, level, (lower, upper))
        if isinstance(quantity.function, Median):
            lower, upper = quantity.function.limits(self.estimate.values, partial(self._reach, level=level))
            if quantity.given_latent:  # the cluster's effect is uncertain too
                lowest, highest = quantity.function.limits(self.estimate.values, self._reach)
                se = np.abs(highest - lowest) / (2 * self.estimate.critical(0.95))
            lower, upper = np.fmin(lower, upper), np.maximum(lower, upper)
        df = spread.df.reshape(point.shape) if self.inference.shows_df else None
        if quantity.follows_likelihood:
            for row, ends in likelihood_limits(self.spec, self.estimate, self.inference, quantity.function, level):
                lower[row], upper[row] = ends
                if df is not None:
                    df[row] = np.nan
        return quantity.tabulate(point, se, lower, upper, df)

    def _exponential(self, quantity: Quantity, level: float) -> pd.DataFrame:
        # Differences of exp(β) would be far off where β has a large standard error, as it has for a small unit.
        table, ends = self._interval(quantity, level), ["estimate", "lower", "upper"]
        table[ends] = np.exp(table[ends])
        return table.assign(se=table["se"] * table["estimate"])

    def _conditional(self, quantity: Quantity, level: float) -> pd.DataFrame:
        """Latent variables given the data. ``se`` takes the estimates as known, as in a large sample the ends do."""
        assert quantity.latent_variance is not None
        mean, sd = self._point(quantity), np.sqrt(quantity.latent_variance(self.estimate.values))
        half = self.estimate.critical(level) * sd
        if self.inference.adjusted is not None:
            half = self._linearised(quantity).reach(level)[0].reshape(sd.shape)
        return quantity.tabulate(mean, sd, *quantity.symmetric_interval(mean, half))

    def _prediction(self, quantity: Quantity, outcome: Outcome, level: float) -> pd.DataFrame:
        bounds = np.array([parameter.bounds for parameter in self.spec.parameters])
        centre, spread = self._point(quantity), self._linearised(quantity)
        return outcomes.from_estimate(quantity, outcome, centre, spread, self.estimate, bounds, level)

    def _compare(
        self, differences: Means, pairs: Array, ratio: bool, adjust: str, level: float
    ) -> tuple[pd.DataFrame, list[Note]]:
        quantity, outcomes = differences.quantity(), differences.estimable.shape[1]
        estimates, spread = self._point(quantity), self._linearised(quantity)
        return tested(estimates, spread, quantity.index, pairs, outcomes, ratio=ratio, adjust=adjust, level=level)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<{type(self).__name__} {self.model.formula!r}, {state}; print(fit.summary()) shows it>"


@lru_cache(maxsize=16)  # pandas takes far longer to make an index of text than to copy one
def _index(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(list(names))


def likelihood_doubts(fit: Fit) -> tuple[Note, ...]:
    """For a result that trusts the likelihood: a warning if the fit's own standard errors show that it should not."""
    if fit.spec.unmodelled or fit.options.get("cov") not in (*POWERS, "jackknife") or not np.isfinite(fit.llf):
        return fit.spec.unmodelled
    with muted():  # the user has had these from the first fit
        plain = fit.model.fit(
            **{name: value for name, value in fit.estimate.options.items() if name != "cov"}, inference=ASYMPTOTIC
        )
    ratios = (fit.bse / plain.bse)[[parameter.kind == "coefficient" for parameter in fit.spec.parameters]]
    if not ratios.max() >= _WIDER:
        return ()
    return (
        Doubt(
            f"This rests on the likelihood, and ``cov={fit.options['cov']!r}`` changes only the standard errors. That "
            f"of {ratios.idxmax()} is {ratios.max():.1f} times the model's own, so this result may be far too sure.",
            "rests_on_likelihood",
            advice="Use Wald tests and intervals, or the bootstrap of "
            f"{'clusters' if fit.spec.group_columns else 'rows'}.",
        ),
    )


def require_design_effects(fit: Fit) -> None:
    """For a result that rests on the likelihood, which in a survey must be adjusted for the design."""
    if fit.spec.survey and not fit.estimate.by_sandwich:
        raise InputError(
            "In a survey the likelihood must be adjusted for the design, which needs the default ``cov=`` and "
            "``inference=``. Fit with those, or use Wald tests and intervals."
        )


def with_inference(found: Estimate, inference: str) -> Estimate:
    """An estimate with the user's choice of intervals."""
    choose("inference", inference, [SMALL_SAMPLE, ASYMPTOTIC])
    return replace(found, inference=str(inference))


def fit_alike(fit: Fit, model: Model[Fit], **changes: Any) -> Fit:
    """Fit another model with this fit's estimator."""
    return model.fit(**{**copy.deepcopy(dict(fit.options)), **changes})
