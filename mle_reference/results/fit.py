"""The result of the reference engine, the same for every family."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from mle_reference.arrays import Array, quiet, tail_probability
from mle_reference.contract.model import Model
from mle_reference.contract.quantity import Quantity
from mle_reference.errors import choose
from mle_reference.files import PathLike
from mle_reference.results import hypotheses
from mle_reference.results.effects import Effects
from mle_reference.results.summary import Section, Summary


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Effects):
    """Estimates with their covariance. Each family adds its own analysis as methods, and no fields."""

    model: Model
    _estimates: Array
    _covariance: Array
    llf: float  # NaN where the model has no likelihood
    converged: bool
    notes: tuple[str, ...]  # what the user must know about this fit
    options: Mapping[str, Any]  # keywords that make `model.fit` repeat it, as plain JSON values
    status: Mapping[str, str] = field(default_factory=dict)  # "boundary" or "unbounded", by parameter
    details: Mapping[str, Any] = field(default_factory=dict)  # the search's record, as plain JSON values
    df_inference: float | None = None  # degrees of freedom where tests use t and F

    _interval_methods: ClassVar[tuple[str, ...]] = ("wald", "profile")

    @property
    def params(self) -> pd.Series:
        return self._series(self._estimates, "estimate")

    @property
    def bse(self) -> pd.Series:
        """Standard errors: NaN on a boundary, infinite for an unbounded estimate."""
        errors = np.sqrt(np.maximum(np.diag(self._covariance), 0))
        return self._series(
            np.where(self._marked("unbounded"), np.inf, np.where(self._marked("boundary"), np.nan, errors)), "se"
        )

    @property
    @quiet
    def tvalues(self) -> pd.Series:
        return (
            (self.params / self.bse).mask(self._marked("unbounded")).rename("z" if self.df_inference is None else "t")
        )

    @property
    @quiet
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values. For a variance, use `mle.lr_test` instead."""
        below = -np.abs(self.tvalues.to_numpy())
        return self._series(
            2 * (special.ndtr(below) if self.df_inference is None else special.stdtr(self.df_inference, below)), "p"
        )

    @property
    def nobs(self) -> Any:
        return self.model.nobs

    @property
    def deviance(self) -> float:
        return -2 * self.llf

    @property
    def aic(self) -> float:
        return self.deviance + 2 * len(self._estimates)

    @property
    def bic(self) -> float:
        return float(self.deviance + np.log(self.nobs) * len(self._estimates))

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates, with NaN for one that is unbounded or on a boundary."""
        matrix, marked = self._covariance.copy(), self._marked("boundary") | self._marked("unbounded")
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
        choose("interval method", method, self._interval_methods)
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
        table = pd.concat([self.params, self.bse, self.tvalues, self.pvalues], axis=1).rename_axis("parameter")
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

    def _sections(self) -> list[Section]:
        """The summary above its notes."""
        return [Section(facts=self._facts()), Section("Estimates", table=self._shown())]

    def _facts(self) -> list[tuple[str, str]]:
        facts = [("Formula", self.model._formula_text), *self.model._row_facts()]
        if np.isfinite(self.llf):
            facts.append(("Log-likelihood", f"{self.llf:.3f}"))
            facts.append(("Deviance, AIC, BIC", f"{self.deviance:.3f}, {self.aic:.3f}, {self.bic:.3f}"))
        return facts

    def _shown(self, *kinds: str) -> pd.DataFrame:
        """The rows of `table` for some kinds of parameter, without Wald tests of spreads, which mislead."""
        table, kind = self.table(), np.array([parameter.kind for parameter in self.model._parameters])
        table.iloc[kind == "spread", 2:4] = np.nan
        table = table[np.isin(kind, kinds)] if kinds else table
        unused = [c for c in table.columns[2:] if (table[c].isna() | (table[c] == "")).all()]
        return table.drop(columns=unused).rename_axis(None)

    def _interval_names(self, method: str) -> Sequence[str]:
        """The parameters that have an interval by this method."""
        return self.model.param_names

    def _limits(self, method: str, which: list[int], level: float) -> Array:
        """(len(which), 2) ends of intervals. A family with a method of its own extends this."""
        if method == "profile":
            from mle_reference.numerics.profile import profile_limits

            return profile_limits(self, which, level)
        half = self._critical(level) * self.bse.to_numpy()
        low, high = np.array([parameter.bounds for parameter in self.model._parameters]).T
        return np.column_stack([np.maximum(self._estimates - half, low), np.minimum(self._estimates + half, high)])[
            which
        ]

    def _critical(self, level: float) -> float:
        tail = tail_probability(level)
        return float(-special.ndtri(tail) if self.df_inference is None else -special.stdtrit(self.df_inference, tail))

    def _marked(self, status: str) -> Array:
        return np.array([self.status.get(name) == status for name in self.model.param_names])

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, list(self.model.param_names), name=name, copy=True)

    def _refit(self, model: Model, **changes: Any) -> "Fit":
        """Fit another model with this fit's estimator."""
        return model.fit(**{**copy.deepcopy(dict(self.options)), **changes})

    def _point(self, quantity: Quantity) -> Array:
        return quantity.function(self._estimates.copy())

    def _interval(self, quantity: Quantity, level: float) -> pd.DataFrame:
        """The delta method, by differences along the covariance's principal axes, which is blind to units."""
        critical, point = self._critical(level), self._point(quantity)
        errors = np.sqrt(np.abs(np.diag(self._covariance)))
        usable = np.isfinite(errors) & (errors > 0) & ~self._marked("boundary")
        values, vectors = np.linalg.eigh((self._covariance / np.outer(errors, errors))[np.ix_(usable, usable)])
        axes = np.zeros((usable.sum(), len(errors)))
        axes[:, usable] = (vectors * np.sqrt(np.maximum(values, 0))).T * errors[usable]
        variance = (
            np.zeros_like(point) if quantity.latent_variance is None else quantity.latent_variance(self._estimates)
        )
        for axis in 1e-4 * axes:
            change = quantity.function(self._estimates + axis) - quantity.function(self._estimates - axis)
            variance = variance + (change / 2e-4) ** 2
        # What depends on a parameter without a standard error has none itself.
        for j in np.flatnonzero((np.isnan(errors) & ~self._marked("boundary")) | self._marked("unbounded")):
            nudged = self._estimates.copy()
            nudged[j] *= 1 - 1e-3
            variance = np.where(np.isclose(quantity.function(nudged), point, rtol=1e-6, atol=0), variance, np.nan)
        se = np.sqrt(variance)
        return quantity.tabulate(point, se, *quantity.symmetric_interval(point, critical * se))

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<{type(self).__name__} {self.model.formula!r}, {state}; print(fit.summary()) shows it>"
