"""The result of the reference engine, the same for every family."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, quiet, tail_probability
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.model import Model
from mle_reference.contract.quantity import Outcome, Quantity
from mle_reference.errors import Doubt, FitWarning, InputError, choose, known_keywords, warn_of
from mle_reference.files import PathLike
from mle_reference.results import delta, hypotheses, outcomes, saving
from mle_reference.results.effects import Effects
from mle_reference.results.influence import influence
from mle_reference.results.intervals import profile_limits, wald_limits
from mle_reference.results.means import Means
from mle_reference.results.multiplicity import tested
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

    interval_methods: ClassVar[tuple[str, ...]] = ("wald", "profile")

    def __post_init__(self) -> None:
        object.__setattr__(self, "spec", self.model.spec)

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimate, or NaN where the model has none."""
        return self.estimate.llf

    @property
    def converged(self) -> bool:
        """Whether the search reached a finite maximum or root."""
        return self.estimate.converged

    @property
    def notes(self) -> tuple[str, ...]:
        """What you must know about this fit: dropped rows, repairs, boundaries and doubts."""
        return self.estimate.notes

    @property
    def options(self) -> Mapping[str, Any]:
        """The keywords that make ``model.fit`` repeat this fit."""
        return self.estimate.options

    @property
    def status(self) -> Mapping[str, str]:
        """The parameters that are on a "boundary" or "unbounded"."""
        return self.estimate.status

    @property
    def details(self) -> Mapping[str, Any]:
        """The search's record, as plain values."""
        return self.estimate.details

    @property
    def df_inference(self) -> float | None:
        """The degrees of freedom where tests use t and F, and otherwise None."""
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
        """Each estimate over its standard error, named "z" or "t"."""
        ratios = np.where(self.estimate.marked("unbounded"), np.nan, self.estimate.values / self.estimate.errors)
        return self._series(ratios, "z" if self.df_inference is None else "t")

    @property
    @quiet
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values. A standard deviation, variance or τ has NaN: test it with `mle.lr_test`."""
        return self._series(self.estimate.two_sided(self._testable.to_numpy()), "p")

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
        """Akaike's criterion: the deviance plus 2 for each parameter."""
        return self.deviance + 2 * len(self.estimate.values)

    @property
    def bic(self) -> float:
        """Schwarz's criterion: the deviance plus log(nobs) for each parameter."""
        return float(self.deviance + np.log(self.nobs) * len(self.estimate.values))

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
    @quiet
    def conf_int(
        self,
        alpha: float | None = None,
        *,
        level: float = 0.95,
        method: str = "wald",
        names: str | Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """Give confidence intervals for the parameters.

        Parameters
        ----------
        alpha : float, optional
            1 − level, as in statsmodels.
        level : float, default 0.95
            The intervals' coverage.
        method : {"wald", "profile"}, default "wald"
            A Wald interval is cut off at the parameter's range. A profile interval follows the likelihood.
            `ErrorsInVariables` also has "fieller".
        names : str or list of str, optional
            The parameters; by default all.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``, by parameter.
        """
        choose("interval method", method, self.interval_methods)
        if alpha is not None:
            if not isinstance(alpha, float) or not 0 < alpha < 1:
                raise InputError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha!r}.")
            level = 1 - alpha
        tail_probability(level)
        every = self.estimate.names
        chosen = self._interval_names(method) if names is None else column_names("parameter", names, every)
        limits = self._limits(method, [every.index(name) for name in chosen], level)
        warn_of(() if method in ("wald", "fieller") else likelihood_doubts(self))
        return pd.DataFrame(limits, pd.Index(list(chosen), name="parameter"), ["lower", "upper"])

    def table(self, style: str | None = None) -> pd.DataFrame:
        """Give the table of estimates.

        Parameters
        ----------
        style : str, optional
            Another program's layout, where the family has one.

        Returns
        -------
        DataFrame
            By parameter: ``estimate``, ``se``, ``z`` or ``t``, ``p``, and the 95% Wald interval. A standard
            deviation, variance or τ has no test. ``status`` appears where a parameter is marked.
        """
        if style is not None:
            choose("table style", style, [])
        table = pd.concat([self.params, self.bse, self._testable, self.pvalues], axis=1).rename_axis("parameter")
        table[["lower", "upper"]] = self.conf_int().to_numpy()
        if self.status:
            table["status"] = [self.status.get(name, "") for name in table.index]
        return table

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
        return hypotheses.wald_test(self.spec, self.estimate, hypothesis, value, level)

    def wald_test_terms(self) -> pd.DataFrame:
        """Give the Type III Wald test of each term of the formula.

        The other factors are averaged over equally, and the other numbers are held at their means, so no test
        depends on a reference level.

        Returns
        -------
        DataFrame
            The chi-square ``statistic``, ``df`` and ``p``, by term. A term that cannot be tested has NaN.
        """
        return hypotheses.term_tests(self.spec, self.estimate)

    @known_keywords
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
        return Summary(self.model.title, [*self._sections(), Section("Notes", sentences=self.notes)])

    def save(self, path: PathLike) -> None:
        """Write versioned JSON for `mle.load`, whole or not at all.

        Parameters
        ----------
        path : str or Path
            The file. It will hold the columns of data that the model uses.
        """
        saving.save(self.spec, self.estimate, path)

    @property
    def _testable(self) -> pd.Series:
        """z or t, but not for a spread: its null value lies on the boundary, where a Wald test misleads."""
        return self.tvalues.mask(np.array([parameter.kind == "spread" for parameter in self.spec.parameters]))

    def _sections(self) -> list[Section]:
        """The summary above its notes."""
        return [Section(facts=self._facts()), Section("Estimates", table=self._shown())]

    def _facts(self) -> list[tuple[str, str]]:
        facts = [("Formula", self.spec.formula_text), *self.spec.row_facts()]
        if np.isfinite(self.llf):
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
        """The parameters that have an interval by this method."""
        return self.model.param_names

    def _limits(self, method: str, which: list[int], level: float) -> Array:
        """(len(which), 2) ends of intervals. A family with a method of its own extends this."""
        return (profile_limits if method == "profile" else wald_limits)(self.spec, self.estimate, which, level)

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, _index(self.model.param_names).copy(deep=True), name=name, copy=True)

    def _point(self, quantity: Quantity) -> Array:
        return quantity.function(self.estimate.values.copy())

    def _interval(self, quantity: Quantity, level: float) -> pd.DataFrame:
        found, bounds = self.estimate, np.array([parameter.bounds for parameter in self.spec.parameters])
        critical, point = found.critical(level), self._point(quantity)
        added = 0.0 if quantity.latent_variance is None else quantity.latent_variance(found.values)
        se = np.sqrt(delta.variance(found, bounds, quantity.function, added))
        return quantity.tabulate(point, se, *quantity.symmetric_interval(point, critical * se))

    def _conditional(self, quantity: Quantity, level: float) -> pd.DataFrame:
        """Latent variables given the data, with the estimates taken as known."""
        assert quantity.latent_variance is not None
        critical = self.estimate.critical(level)
        mean, sd = self._point(quantity), np.sqrt(quantity.latent_variance(self.estimate.values))
        return quantity.tabulate(mean, sd, *quantity.symmetric_interval(mean, critical * sd))

    def _prediction(self, quantity: Quantity, outcome: Outcome, level: float) -> pd.DataFrame:
        bounds = np.array([parameter.bounds for parameter in self.spec.parameters])
        return outcomes.from_estimate(quantity, outcome, self._interval(quantity, level), self.estimate, bounds, level)

    def _compare(
        self, differences: Means, pairs: Array, ratio: bool, adjust: str, level: float
    ) -> tuple[pd.DataFrame, list[str]]:
        table = self._interval(differences.quantity(), level)
        return tested(self.estimate, table, pairs, differences.estimable.shape[1], ratio, adjust, level)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<{type(self).__name__} {self.model.formula!r}, {state}; print(fit.summary()) shows it>"


@lru_cache(maxsize=16)  # pandas takes far longer to make an index of text than to copy one
def _index(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(list(names))


def likelihood_doubts(fit: Fit) -> tuple[str, ...]:
    """For a result that trusts the likelihood: a warning if the fit's own standard errors show that it should not."""
    if fit.spec.unmodelled or fit.options.get("cov") not in ("robust", "jackknife") or not np.isfinite(fit.llf):
        return fit.spec.unmodelled
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # the user has had these from the first fit
        plain = fit.model.fit(**{name: value for name, value in fit.options.items() if name != "cov"})
    ratios = (fit.bse / plain.bse)[[parameter.kind == "coefficient" for parameter in fit.spec.parameters]]
    if not ratios.max() >= _WIDER:
        return ()
    return (
        Doubt(
            f"This rests on the likelihood, and cov={fit.options['cov']!r} changes only the standard errors. That of "
            f"{ratios.idxmax()} is {ratios.max():.1f} times the model's own, so this result may be far too sure. "
            f"Use Wald tests and intervals, or the bootstrap of {'clusters' if fit.spec.group_columns else 'rows'}."
        ),
    )


def fit_alike(fit: Fit, model: Model[Fit], **changes: Any) -> Fit:
    """Fit another model with this fit's estimator."""
    return model.fit(**{**copy.deepcopy(dict(fit.options)), **changes})
