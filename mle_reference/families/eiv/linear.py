"""What all errors-in-variables lines share, whether their true values are a normal population or fixed numbers."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.parameters import Parameter, Params
from mle_reference.contract.spec import DesignBlock, LinearPredictor, Pointwise
from mle_reference.errors import Doubt, InputError, Note, choose, unknown
from mle_reference.families.eiv.agreement import Line
from mle_reference.families.eiv.jackknife import NoJackknifeError
from mle_reference.families.eiv.response import response_of
from mle_reference.formulas.design import build_design
from mle_reference.formulas.parse import parse_formula
from mle_reference.measurement import roles, statement
from mle_reference.measurement.measured import Measured
from mle_reference.numerics.optimise import check_limits
from mle_reference.tables.columns import as_frame
from mle_reference.tables.factors import Reference

UserStart = Callable[[Array], Array]  # completes the user's starting values from the default ones

COVARIANCES = {"normal": "normal theory", "robust": "robust sandwich", "jackknife": "jackknife"}
_DEFAULTS = {"reference": None, "proportional": False, "scatter": True}  # which ``options`` leave out
_NO_JACKKNIFE = Doubt(
    "There is no jackknife, as the model has no estimate without one of its rows. The standard errors are those of "
    "normal theory, which take the errors' size as the model states it.",
    "no_jackknife",
    advice="Merge any level that has one row, or use more rows.",
)


class Implied(Protocol):
    """What a model at given parameters implies for the fitted rows."""

    @property
    def proper(self) -> bool:
        """Whether no variance is negative."""

    def log_density(self) -> Array: ...

    def residuals(self) -> tuple[Array, Array]:
        """y less the line at the readings, and its variance in each row."""

    def adjusted_design(self) -> Array:
        """The design with the readings less the part of their error that the residuals reveal."""

    def true_values(self) -> tuple[Array, Array]:
        """(rows, k) means and variances."""

    def true_weights(self) -> Array:
        """(k, 1 + k, rows or 1): the weights of y and x in those means."""

    def reliability(self) -> tuple[Array, Array]:
        """The mean error variance of each x as it is used, and the true values' share of its variance."""


class LinearSpec(Line):
    """The rows, the design and the readings. A subclass adds its arrays and parameters in `describe`."""

    family = "eiv"
    title = "Errors-in-variables regression"
    averaging = MappingProxyType({"x": "true"})
    identity_link = True

    @quiet
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        reference: Reference = None,
        proportional: bool = False,
        scatter: bool = True,
        **errors: Any,
    ) -> None:
        table, stated = as_frame(data), statement.checked(errors)
        parsed = parse_formula(formula, dict.fromkeys([*table.columns, *stated.get("replicates", {})]))
        self.response = response = response_of(parsed, formula)
        terms = parsed.terms
        if isinstance(stated.get("variance_ratio"), float):
            stated = statement.name_ratio(stated, roles.plain_numbers(terms, table))
        response.require_untransformed([response.column] if proportional else statement.columns_with_error(stated))
        self.measured = measured = Measured(stated, response.column, terms, [*response.columns, *terms.columns])
        if not measured.columns and scatter and "error_sd" not in stated:
            raise InputError(
                f"Only the error of the response {response.column} is stated, and it is the same in all rows, "
                "which is least squares. State that of a covariate too."
            )
        given = {"reference": reference, "proportional": proportional, "scatter": scatter}
        options = stated | {key: value for key, value in given.items() if value is not _DEFAULTS[key]}
        self.bind(formula, table, options, required=measured.required, any_of=measured.any_of)
        self.responses = tuple(dict.fromkeys([response.column, *measured.readings]))
        rows, notes = measured.read(self.data, table, self.selection.kept)
        self.design = design = build_design(terms, rows, reference=reference)
        self.designs = (design,)
        self.covariates, self.factors, self.aliased = terms.covariates, design.factor_columns, design.aliased
        self.slopes_at = measured.positions(design)
        self.exact_at = np.delete(np.arange(len(design.names)), self.slopes_at)
        self.y = response.values(rows) - design.offset
        self.x = design.matrix[:, self.slopes_at]
        columns = zip(design.names, design.column_terms, strict=True)
        coefficients = [Parameter(name, "coefficient", term) for name, term in columns]
        if design.has_intercept:
            coefficients[0] = Parameter("Intercept", "intercept")
        self.describe(rows, coefficients, [*design.notes, *notes, *response.notes(rows)])

    @abstractmethod
    def describe(self, rows: pd.DataFrame, coefficients: list[Parameter], notes: list[Note]) -> None:
        """Build the arrays, and `declare` the coefficients with the parameters that follow them."""

    @abstractmethod
    def solve(self, options: Mapping[str, Any], start: UserStart | None) -> Estimate:
        """The estimate under checked options, with the notes on its search."""

    @abstractmethod
    def structure(self, params: Array, ddof: int = 0, drawn: Mapping[str, Array] | None = None) -> Implied:
        """What the model implies for each row at these parameters."""

    @abstractmethod
    def error_range(self, found: Estimate, j: int) -> tuple[str, Array]:
        """With `refitted` and `assumed_errors`, this makes it `Restatable`."""

    def estimate(
        self, *, ddof: int, cov: str | None, tol: float, maxiter: int, start: Params | None = None
    ) -> Estimate:
        """See `ErrorsInVariables.fit`."""
        choose("ddof", ddof, [1, 0])
        # A ratio of variances leaves open how the errors grow with the level, so it gets the jackknife.
        default = "jackknife" if "variance_ratio" in self.measured.stated else "normal"
        chosen = default if cov is None else cov
        choose("covariance", chosen, list(COVARIANCES))
        check_limits(tol, maxiter)
        options = {"ddof": int(ddof), "cov": chosen, "tol": tol, "maxiter": maxiter}
        first = None if start is None else partial(self.vector, start)
        try:
            found = self.solve(options, first)
        except NoJackknifeError:
            if cov is not None:
                raise
            found = self.solve(options | {"cov": "normal"}, first)
            found = replace(found, notes=(*found.notes, _NO_JACKKNIFE))
        return replace(found, notes=(*self.notes, *found.notes))

    @quiet
    def loglike(self, params: Params) -> float:
        return float(self.structure(self.vector(params)).log_density().sum())

    def refitted(self, found: Estimate, table: pd.DataFrame, options: dict[str, Any]) -> tuple[Self, Estimate]:
        restated = type(self)(self.formula, table, **options)
        return restated, restated.estimate(**found.options)

    def assumed_errors(self, found: Estimate) -> dict[str, Array]:
        error_var, reliability = self.structure(found.values, found.options["ddof"]).reliability()
        ratio = self.measured.each("variance_ratio", np.nan)
        if "residual_var" in found.names:
            ratio = found.values[found.names.index("residual_var")] / error_var
        return {"error_var": error_var, "reliability": reliability, "variance_ratio": ratio}

    def linear_predictors(self) -> list[LinearPredictor]:
        return [LinearPredictor((DesignBlock(self.design, np.arange(len(self.design.names))),))]

    def pointwise(self, unit: str) -> Pointwise:
        def function(params: Array, latent: Mapping[str, Array]) -> Array:
            return self.structure(params, drawn=latent).log_density()

        return Pointwise(function, self.frequencies, self.data.index) if self.units else super().pointwise(unit)

    def check_nested(self, smaller: Self) -> None:
        super().check_nested(smaller)
        if not isinstance(smaller, LinearSpec):
            raise InputError("The models are not nested: only the smaller one needs a likelihood with no closed form.")
        self.require_same_response(smaller)
        if not self.measured.states_like(smaller.measured) or (self.mismeasured and type(self) is not type(smaller)):
            raise InputError(statement.STATED_DIFFERENTLY)


def refuse_keywords(others: Mapping[str, Any]) -> None:
    for name in others:
        raise unknown("keyword of predict", name, ["x", "interval", "level"])
