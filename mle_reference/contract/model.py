"""What every model is: a formula, the rows that it uses, and named parameters."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self, TypeAlias

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, Seed
from mle_reference.contract.quantity import Quantity
from mle_reference.errors import InputError, listing, unknown
from mle_reference.numerics.optimise import Likelihood
from mle_reference.tables.columns import numbers, select_rows, take

if TYPE_CHECKING:
    from mle_reference.results.fit import Fit

Params: TypeAlias = Mapping[str, float] | pd.Series | Sequence[float] | Array
Kind = Literal["threshold", "intercept", "coefficient", "spread", "correlation", "other"]


@dataclass(frozen=True)
class Parameter:
    """A reported parameter. A spread (a standard deviation, a variance, τ) is at least 0."""

    name: str
    kind: Kind
    term: str | None = None  # the formula term that it belongs to, for tests of whole terms

    @property
    def bounds(self) -> tuple[float, float]:
        return {"spread": (0.0, np.inf), "correlation": (-1.0, 1.0)}.get(self.kind, (-np.inf, np.inf))


@dataclass(frozen=True)
class Pointwise:
    """Each unit's log-likelihood as a function of the parameters and of one draw of the latent variables."""

    function: Callable[[Array, Mapping[str, Array]], Array]
    weights: Array  # how many identical units each entry stands for
    index: pd.Index


class Model(ABC):
    """A model described once, for both engines. Treat it as frozen.

    A family's ``__init__`` calls `_bind`, builds its arrays from ``data``, and ends with `_declare`.
    """

    family: ClassVar[str]
    title: ClassVar[str]

    formula: Any
    options: dict[str, Any]  # the keywords that made it, as plain JSON values
    data: pd.DataFrame  # the columns and rows in use, in the input's order and with its index
    nobs: Any  # rows, counting frequency weights
    notes: tuple[str, ...]
    param_names: tuple[str, ...]

    _responses: tuple[str, ...]  # the columns that `simulate` replaces
    _covariates: tuple[str, ...]  # the columns that have a marginal effect
    _factors: tuple[str, ...] = ()  # those among them that enter as factors
    _aliased: tuple[str, ...] = ()  # names of coefficients that were set aside
    _ratio_name: str | None = None  # what exp(β) is called, where it has a meaning
    _units: tuple[str, ...] = ("row",)  # what `_pointwise` can score, the default first
    _averaging: ClassVar[Mapping[str, Any]] = {}  # keywords of `_predictor` for marginal effects

    def _bind(
        self,
        formula: Any,
        table: pd.DataFrame,
        options: Mapping[str, Any],
        *,
        required: Sequence[str],
        any_of: Sequence[Sequence[str]] = (),
        weights: str | None = None,
        group_weights: str | None = None,
        groups: Sequence[str] = (),
    ) -> None:
        """Apply the one row mask. ``groups`` are the columns that together label the independent clusters."""
        frequencies = [name for name in (weights, group_weights) if name is not None]
        self.formula, self.options = copy.deepcopy(formula), copy.deepcopy(dict(options))
        self._source = take(table, [*required, *(name for names in any_of for name in names), *frequencies, *groups])
        self._source.attrs = {"notes": tuple(table.attrs.get("notes", ()))}
        self._selection = select_rows(self._source, required, any_of, frequencies, groups)
        self._weight_columns, self._group_columns = (weights, group_weights), tuple(groups)
        kept = self._selection.kept
        self.data = self._source.copy() if kept.all() else self._source[kept]
        self.data.attrs = {}
        self._frequencies = np.ones(len(self.data))
        for name in frequencies:
            self._frequencies = self._frequencies * numbers(self.data[name], "weight")
        total = float(self._frequencies.sum())
        self.nobs = int(total) if total.is_integer() else total
        # What the reader doubted it has warned of already, so here it is a plain note.
        self.notes = (*map(str.__str__, self._source.attrs["notes"]), *self._selection.notes)

    def _declare(self, parameters: Sequence[Parameter], notes: Sequence[str] = ()) -> None:
        self._parameters = tuple(parameters)
        self.param_names = tuple(parameter.name for parameter in parameters)
        if len(set(self.param_names)) < len(parameters):
            twice = max(self.param_names, key=self.param_names.count)
            raise InputError(f"Two parameters would both be called {twice!r}. Rename the column.")
        self.notes = tuple(dict.fromkeys([*self.notes, *notes]))

    @abstractmethod
    def fit(self, *args: Any, **kwargs: Any) -> "Fit":
        """Fit by the reference engine."""

    @abstractmethod
    def simulate(self, params: Params, seed: Seed = None) -> pd.DataFrame:
        """The model's table with new responses drawn at ``params``. Weighted rows are written out one by one."""

    @abstractmethod
    def _predictor(self, new: pd.DataFrame, *args: Any, **how: Any) -> Quantity:
        """Predictions for new rows as a function of the parameters."""

    @classmethod
    @abstractmethod
    def _fit_class(cls) -> "type[Fit]":
        """The class of this family's result."""

    def _likelihood(self, fit: "Fit") -> Likelihood:
        """The objective that ``fit`` maximised, for profile intervals."""
        raise InputError(f"{self.title} has no likelihood to profile.")

    def _pointwise(self, unit: str) -> Pointwise:
        """The log-likelihood by "row" or by "cluster", whichever `_units` lists."""
        raise InputError(f"{self.title} has no likelihood, so nothing can be left out and scored.")

    def _intraclass(self) -> Quantity:
        """The intraclass correlations as a function of the parameters."""
        raise InputError("Only an OrdinalMixed model with a random intercept has an intraclass correlation.")

    def _check_nested(self, smaller: Self) -> None:
        """Refuse a ``smaller`` model, fitted to the same responses, that is no special case of this one."""
        extra = [name for name in smaller.param_names if name not in self.param_names]
        if extra:
            raise InputError(f"The models are not nested: only the smaller one has {listing(extra)}.")

    def _at_zero(self, name: str) -> tuple[Array, float]:
        """The maximum with one parameter at 0, and its log-likelihood, where no formula describes that model."""
        raise InputError(f"To test {name}, fit the model without it, and give that fit as the null.")

    def _kept_apart(self, table: pd.DataFrame) -> pd.DataFrame:
        """``table``, whose clusters were copied and renamed, with any inner clusters still nested in them."""
        return table

    def with_data(self, data: Any) -> Self:
        """The same model for another table."""
        return type(self)(self.formula, data, **self.options)  # type: ignore[call-arg]

    def _unweighted(self) -> pd.DataFrame:
        """``data`` with each weighted row and cluster written out, and weights of 1."""
        from mle_reference.tables.expand import write_out

        return write_out(self.data, *self._weight_columns, self._group_columns)

    def _vector(self, params: Params, fill: Array | None = None) -> Array:
        """Parameters by name or in order, as a checked vector. ``fill`` supplies those that are not named."""
        names = self.param_names
        try:
            if isinstance(params, Mapping | pd.Series):
                given = dict(params)
                for name in given:
                    if name not in names:
                        raise unknown("parameter", name, names)
                absent = [name for name in names if name not in given]
                if absent and fill is None:
                    raise InputError(f"There is no value for {listing(absent, 12)}.")
                values = np.array(
                    [given.get(n, fill[i] if fill is not None else 0) for i, n in enumerate(names)], float
                )
            else:
                values = np.array(params, dtype=float)
        except InputError:
            raise
        except (TypeError, ValueError):
            raise InputError("Parameter values must be numbers, by name or in the order of param_names.") from None
        if values.shape != (len(names),):
            raise InputError(f"The model has {len(names)} parameters, {listing(names)}, but got {values.size} values.")
        for parameter, value in zip(self._parameters, values, strict=True):
            low, high = parameter.bounds
            if not (np.isfinite(value) and low <= value <= high):
                raise InputError(f"{parameter.name} must be a finite number from {low:g} to {high:g}, not {value:g}.")
        return values

    @property
    def _formula_text(self) -> str:
        return self.formula if isinstance(self.formula, str) else "; ".join(self.formula)

    def _row_facts(self) -> list[tuple[str, str]]:
        """The summary's lines on the rows used and dropped."""
        rows = f"{len(self.data):,}" + ("" if self.nobs == len(self.data) else f" ({self.nobs:,g} with weights)")
        facts = [("Rows", rows)]
        if dropped := len(self._source) - len(self.data):
            facts.append(("Dropped rows", f"{dropped:,}"))
        if self._selection.dropped_clusters:
            facts.append(("Dropped clusters", f"{self._selection.dropped_clusters:,}"))
        return facts

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.formula!r}, {len(self.data):,} rows, {len(self.param_names)} parameters>"
