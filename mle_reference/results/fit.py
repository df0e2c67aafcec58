"""The result of the reference engine, the same for every family."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, quiet, tail_probability
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.model import Model
from mle_reference.contract.quantity import Outcome, Quantity
from mle_reference.errors import choose
from mle_reference.files import PathLike
from mle_reference.results import delta, hypotheses, outcomes
from mle_reference.results.effects import Effects
from mle_reference.results.intervals import profile_limits, wald_limits
from mle_reference.results.summary import Section, Summary


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Effects):
    """Estimates with their covariance. Each family adds its own analysis as methods, and no fields."""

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
        return self._series(self.estimate.values, "estimate")

    @property
    def bse(self) -> pd.Series:
        """Standard errors: NaN on a boundary, infinite for an unbounded estimate."""
        return self._series(self.estimate.errors, "se")

    @property
    @quiet
    def tvalues(self) -> pd.Series:
        return (
            (self.params / self.bse)
            .mask(self.estimate.marked("unbounded"))
            .rename("z" if self.df_inference is None else "t")
        )

    @property
    @quiet
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values. A standard deviation, variance or τ has NaN: test it with `mle.lr_test`."""
        return self._series(self.estimate.two_sided(self._testable.to_numpy()), "p")

    @property
    def nobs(self) -> Any:
        return self.model.nobs

    @property
    def deviance(self) -> float:
        return -2 * self.llf

    @property
    def aic(self) -> float:
        return self.deviance + 2 * len(self.estimate.values)

    @property
    def bic(self) -> float:
        return float(self.deviance + np.log(self.nobs) * len(self.estimate.values))

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates, with NaN for one that is unbounded or on a boundary."""
        matrix, marked = (
            self.estimate.covariance.matrix.copy(),
            self.estimate.marked("boundary") | self.estimate.marked("unbounded"),
        )
        matrix[marked, :] = matrix[:, marked] = np.nan
        return pd.DataFrame(matrix, list(self.model.param_names), list(self.model.param_names))

    @quiet
    def conf_int(
        self,
        alpha: float | None = None,
        *,
        level: float = 0.95,
        method: str = "wald",
        names: str | Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """Intervals for all parameters or for ``names``. A Wald interval is cut off at the parameter's range."""
        choose("interval method", method, self.interval_methods)
        level = level if alpha is None else 1 - alpha
        tail_probability(level)
        chosen = list(self._interval_names(method) if names is None else [names] if isinstance(names, str) else names)
        for name in chosen:
            choose("parameter", name, self.model.param_names)
        limits = self._limits(method, [self.model.param_names.index(name) for name in chosen], level)
        return pd.DataFrame(limits, pd.Index(chosen, name="parameter"), ["lower", "upper"])

    def table(self, style: str | None = None) -> pd.DataFrame:
        """By parameter: estimate, se, z or t, p, and the 95% Wald interval. ``status`` appears where one is marked."""
        if style is not None:
            choose("table style", style, [])
        table = pd.concat([self.params, self.bse, self._testable, self.pvalues], axis=1).rename_axis("parameter")
        table[["lower", "upper"]] = self.conf_int().to_numpy()
        if self.status:
            table["status"] = [self.status.get(name, "") for name in table.index]
        return table

    def wald_test(self, hypothesis: Any, value: Any = 0) -> hypotheses.Test:
        """Test Lθ = value. Give names (``["a", "b"]``), equations (``"a = 2 * b"``), a term, or the matrix L."""
        return hypotheses.wald_test(self, hypothesis, value)

    def wald_test_terms(self) -> pd.DataFrame:
        """One joint Wald test for each term of the formula."""
        return hypotheses.term_tests(self)

    @quiet
    def summary(self) -> Summary:
        """The whole result: text when printed, HTML in a notebook."""
        return Summary(self.model.title, [*self._sections(), Section("Notes", sentences=self.notes)])

    def save(self, path: PathLike) -> None:
        """Write versioned JSON for `mle.load`. The file holds the columns of data that the model uses."""
        from mle_reference.results.saving import save

        save(self, path)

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
        return pd.Series(values, list(self.model.param_names), name=name, copy=True)

    def _point(self, quantity: Quantity) -> Array:
        return quantity.function(self.estimate.values.copy())

    def _interval(self, quantity: Quantity, level: float) -> pd.DataFrame:
        found, bounds = self.estimate, np.array([parameter.bounds for parameter in self.spec.parameters])
        critical, point = found.critical(level), self._point(quantity)
        added = 0.0 if quantity.latent_variance is None else quantity.latent_variance(found.values)
        se = np.sqrt(delta.variance(found, bounds, quantity.function, added))
        return quantity.tabulate(point, se, *quantity.symmetric_interval(point, critical * se))

    def _prediction(self, quantity: Quantity, outcome: Outcome, level: float) -> pd.DataFrame:
        bounds = np.array([parameter.bounds for parameter in self.spec.parameters])
        return outcomes.from_estimate(quantity, outcome, self._interval(quantity, level), self.estimate, bounds, level)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<{type(self).__name__} {self.model.formula!r}, {state}; print(fit.summary()) shows it>"


def fit_alike(fit: Fit, model: Model[Fit], **changes: Any) -> Fit:
    """Fit another model with this fit's estimator."""
    return model.fit(**{**copy.deepcopy(dict(fit.options)), **changes})
