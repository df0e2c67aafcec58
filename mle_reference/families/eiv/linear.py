"""What all errors-in-variables lines share, whether their true values are a normal population or fixed numbers."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.parameters import Parameter, Params
from mle_reference.contract.spec import Block, LinearPredictor, Pointwise
from mle_reference.errors import Doubt, InputError, Note, choose, flag, listing, unknown
from mle_reference.families.eiv.agreement import Line
from mle_reference.families.eiv.jackknife import NoJackknifeError
from mle_reference.families.eiv.response import Response
from mle_reference.formulas.design import build_design
from mle_reference.formulas.parse import parse_formula
from mle_reference.measurement import roles, statement
from mle_reference.measurement.measured import Measured
from mle_reference.measurement.sensitivity import Refit, Sensitivity
from mle_reference.numerics.optimise import check_limits
from mle_reference.tables.columns import as_frame
from mle_reference.tables.factors import Reference

COVARIANCES = {"normal": "normal theory", "robust": "robust sandwich", "jackknife": "jackknife"}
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

    def true_values(self) -> tuple[Array, Array]:
        """(rows, k) means and variances."""

    def true_weights(self) -> Array:
        """(k, 1 + k, rows or 1): the weights of y and x in those means."""

    def reliability(self) -> tuple[Array, Array]:
        """The mean error variance of each x as it is used, and the true values' share of its variance."""


class Request:
    """The formula and the keywords of `ErrorsInVariables`, checked against each other before any row is read."""

    def __init__(self, formula: str, data: Any, **given: Any) -> None:
        self.formula, self.table = formula, as_frame(data)
        self.reference: Reference = given.pop("reference", None)
        self.proportional = flag("proportional", given.pop("proportional", False))
        self.scatter = flag("scatter", True if (scatter := given.pop("scatter", None)) is None else scatter)
        stated = statement.checked(given)
        parsed = parse_formula(formula, dict.fromkeys([*self.table.columns, *stated.get("replicates", {})]))
        if (count := len(parsed.responses)) > 1:
            raise InputError(f"An errors-in-variables model has one response, but {formula!r} has {count}.")
        self.response = Response(parsed.responses[0])
        self.terms = parsed.terms
        if isinstance(stated.get("variance_ratio"), float):
            stated = statement.name_ratio(stated, roles.plain_numbers(self.terms, self.table))
        self._require_plain_response(stated)
        self.measured = Measured(
            stated, self.response.column, self.terms, [*self.response.columns, *self.terms.columns]
        )
        if not self.measured.columns and self.scatter and "error_sd" not in stated:
            raise InputError(
                f"Only the error of the response {self.response.column} is stated, and it is the same in all rows, "
                "which is least squares. State that of a covariate too."
            )

    @property
    def fixed(self) -> bool:
        """Whether the true values are taken as fixed numbers, or there are none."""
        return self.proportional or not self.scatter or not self.measured.columns

    @property
    def options(self) -> dict[str, Any]:
        """Only those that are not at their defaults."""
        options = self.measured.stated | ({} if self.reference is None else {"reference": self.reference})
        return (
            options
            | ({"proportional": True} if self.proportional else {})
            | ({} if self.scatter else {"scatter": False})
        )

    def _require_plain_response(self, stated: Mapping[str, Any]) -> None:
        response = self.response
        named = {name for way in statement.WAYS for name in stated.get(way, ())}
        if response.transformed and (self.proportional or named & {response.label, *response.columns}):
            raise InputError(
                f"The response {response.label} is transformed, so the error stated for {response.column} does not "
                "hold on its scale. Add the transform to the table as a column, and state the error of that."
            )


class LinearSpec(Line):
    """The rows, the design and the readings. A subclass adds its arrays and parameters in `describe`."""

    family = "eiv"
    title = "Errors-in-variables regression"
    averaging = MappingProxyType({"x": "true"})
    identity_link = True

    @quiet
    def __init__(self, formula: str | Request, data: Any = None, **keywords: Any) -> None:
        request = formula if isinstance(formula, Request) else Request(formula, data, **keywords)
        self.measured, self.response = measured, response = request.measured, request.response
        self.bind(request.formula, request.table, request.options, required=measured.required, any_of=measured.any_of)
        self.responses = tuple(dict.fromkeys([response.column, *measured.readings]))
        rows, notes = measured.read(self.data, request.table, self.selection.kept)
        self.design = design = build_design(request.terms, rows, reference=request.reference)
        self.designs = (design,)
        self.covariates, self.factors, self.aliased = request.terms.covariates, design.factor_columns, design.aliased
        self.slopes_at = measured.positions(design)
        self.exact_at = np.delete(np.arange(len(design.names)), self.slopes_at)
        self.y = response.values(rows) - design.offset
        self.x = design.matrix[:, self.slopes_at]
        term_of = {j: term for term, members in design.terms.items() for j in members}
        coefficients = [Parameter(name, "coefficient", term_of[j]) for j, name in enumerate(design.names)]
        if design.has_intercept:
            coefficients[0] = Parameter("Intercept", "intercept")
        self.describe(rows, coefficients, [*design.notes, *notes, *response.notes(rows)])

    @abstractmethod
    def describe(self, rows: pd.DataFrame, coefficients: list[Parameter], notes: list[Note]) -> None:
        """Build the arrays, and `declare` the coefficients with the parameters that follow them."""

    @abstractmethod
    def solve(self, options: Mapping[str, Any], start: Params | None) -> Estimate:
        """The estimate under checked options."""

    @abstractmethod
    def structure(self, params: Array, ddof: int = 0, drawn: Mapping[str, Array] | None = None) -> Implied:
        """What the model implies for each row at these parameters."""

    @abstractmethod
    def error_range(self, found: Estimate, j: int) -> tuple[str, Array]:
        """The default range of a sensitivity analysis for one covariate, and its keyword."""

    def estimate(
        self, *, ddof: int, cov: str | None, tol: float, maxiter: int, start: Params | None = None
    ) -> Estimate:
        """See `ErrorsInVariables.fit`."""
        choose("ddof", ddof, [1, 0])
        chosen = self.default_cov if cov is None else cov
        choose("covariance", chosen, list(COVARIANCES))
        check_limits(tol, maxiter)
        options = {"ddof": int(ddof), "cov": chosen, "tol": tol, "maxiter": maxiter}
        try:
            return self.solve(options, start)
        except NoJackknifeError:
            if cov is not None:
                raise
        found = self.solve(options | {"cov": "normal"}, start)
        return replace(found, notes=(*found.notes, _NO_JACKKNIFE))

    @property
    def default_cov(self) -> str:
        """A ratio of variances leaves open how the errors grow with the level, so it gets the jackknife."""
        return "jackknife" if "variance_ratio" in self.measured.stated else "normal"

    @quiet
    def loglike(self, params: Params) -> float:
        return float(self.structure(self.vector(params)).log_density().sum())

    def sensitivity(self, found: Estimate) -> Sensitivity:
        def refit(table: pd.DataFrame, options: dict[str, Any]) -> Refit:
            restated = type(self)(self.formula, table, **options)
            other = restated.estimate(**found.options)
            return Refit(other, *restated.structure(other.values, other.options["ddof"]).reliability())

        return Sensitivity(
            self.measured,
            self.data,
            self.options,
            self.x,
            self.design.names,
            refit,
            lambda j: self.error_range(found, j),
        )

    def assumed_errors(self, found: Estimate) -> dict[str, Array]:
        """Where a fit stands in a sensitivity analysis: for each of its keywords, a value for each covariate."""
        error_var, reliability = self.structure(found.values, found.options["ddof"]).reliability()
        ratio = self.measured.each("variance_ratio", np.nan)
        if "residual_var" in found.names:
            ratio = found.values[found.names.index("residual_var")] / error_var
        return {"error_var": error_var, "reliability": reliability, "variance_ratio": ratio}

    def linear_predictors(self) -> list[LinearPredictor]:
        return [LinearPredictor((Block(self.design, np.arange(len(self.design.names))),))]

    def pointwise(self, unit: str) -> Pointwise:
        def function(params: Array, latent: Mapping[str, Array]) -> Array:
            return self.structure(params, drawn=latent).log_density()

        return Pointwise(function, self.frequencies, self.data.index) if self.units else super().pointwise(unit)

    def check_nested(self, smaller: Self) -> None:
        super().check_nested(smaller)
        if not isinstance(smaller, LinearSpec):
            raise InputError("The models are not nested: only the smaller one needs a likelihood with no closed form.")
        if self.response.label != smaller.response.label:
            raise InputError(
                f"The models have different responses, {listing([smaller.response.label, self.response.label])}."
            )
        ours, theirs = ({k: v for k, v in s.measured.stated.items() if k != "replicate_shift"} for s in (self, smaller))
        if ours != theirs or (self.measured.columns and type(self) is not type(smaller)):
            raise InputError("The models are not nested: they state the measurement error differently.")


def refuse_keywords(others: Mapping[str, Any]) -> None:
    for name in others:
        raise unknown("keyword of predict", name, ["x", "interval", "level"])
