"""The errors-in-variables model: which covariates are mismeasured, how the error is known, and its parameters."""

from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, Seed, generator, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.quantity import Latent, Outcome, Quantity
from mle_reference.contract.spec import Block, Kind, LinearPredictor, Parameter, Params, Pointwise, Spec
from mle_reference.errors import Doubt, InputError, choose, listing, unknown, warn_of
from mle_reference.families.eiv import predict
from mle_reference.families.eiv.arrays import EivArrays, Positions
from mle_reference.families.eiv.estimate import estimate
from mle_reference.families.eiv.likelihood import Objective
from mle_reference.families.eiv.sample import Sample
from mle_reference.families.eiv.structure import Structure
from mle_reference.formulas.design import Design, build_design
from mle_reference.formulas.parse import parse_formula, parse_terms
from mle_reference.measurement import roles, statement
from mle_reference.measurement.population import Population
from mle_reference.measurement.readings import Errors, known_errors, new_readings, read_errors, row_variances
from mle_reference.measurement.replicates import readings_of
from mle_reference.numerics.optimise import check_limits
from mle_reference.tables.columns import as_frame, numbers
from mle_reference.tables.factors import Reference

MAX_PARAMETERS = 1_200


class EivSpec(Spec):
    """What stands behind `ErrorsInVariables`, whose arguments it takes."""

    family = "eiv"
    title = "Errors-in-variables regression"
    averaging: ClassVar[Mapping[str, Any]] = {"x": "true"}

    @quiet
    def __init__(self, formula: str, data: Any, *, reference: Reference = None, **given: Any) -> None:
        table, stated = as_frame(data), statement.checked(given)
        repeated = stated.get("replicates", {})
        parsed = parse_formula(formula, dict.fromkeys([*table.columns, *repeated]))
        response, *others = parsed.plain_responses()
        if others:
            raise InputError(f"An errors-in-variables model has one response, but {formula!r} has {len(others) + 1}.")
        terms = parsed.terms
        if isinstance(stated.get("variance_ratio"), float):
            stated = statement.name_ratio(stated, roles.plain_numbers(terms, table))
        self.stated = stated
        ways = statement.way_of_each(stated, response, terms.covariates)
        outside = list(dict.fromkeys(name for names in stated.get("instruments", {}).values() for name in names))
        columns = [response, *(name for name in terms.columns if name not in repeated)]
        roles.require_apart(columns, outside, repeated)
        self.bind(
            formula,
            table,
            stated | ({} if reference is None else {"reference": reference}),
            required=[*columns, *stated.get("error_sd", {}).values(), *outside],
            any_of=list(repeated.values()),
        )
        roles.require_linear(terms, self.data, ways)
        readings = [name for names in repeated.values() for name in names]
        self.responses = tuple(dict.fromkeys([response, *(n for n in ways if n not in repeated), *readings]))
        means, errors, notes = read_errors(self.data, stated, [response, *ways])
        for name, mean in means.items():
            if name not in repeated[name]:
                self.data[name] = mean
                notes += roles.shadowed(table, self.selection.kept, name, repeated[name], mean)
        rows = self.data.assign(**means) if means else self.data
        self.design = design = build_design(terms, rows, reference=reference)
        self.designs = (design,)
        self.covariates, self.factors, self.aliased = terms.covariates, design.factor_columns, design.aliased
        for name in ways:
            if name not in design.names:
                raise InputError(f"{name} is constant or repeats other covariates, so it has no slope. Leave it out.")
        beta = np.array([design.names.index(name) for name in ways])
        alpha = np.delete(np.arange(len(design.names)), beta)
        instruments = build_design(parse_terms(outside, outside), rows, reference=reference) if outside else None
        self.population = Population(design, alpha, instruments, list(stated.get("instruments", {})))
        parameters, at = _parameters(design, ways, alpha, beta, self.population.names)
        self.arrays = EivArrays(
            response=response,
            columns=tuple(ways),
            ways=tuple(ways.values()),
            y=numbers(rows[response], "response") - design.offset,
            x=design.matrix[:, beta],
            exact=design.matrix[:, alpha],
            means=self.population.matrix,
            known=known_errors(stated, [response, *ways]),
            reliability=np.array([stated.get("reliability", {}).get(name, 1.0) for name in ways]),
            ratio=np.array([stated.get("variance_ratio", {}).get(name, np.inf) for name in ways]),
            errors=errors,
            at=at,
        )
        self.declare(parameters, [*design.notes, *self.population.notes, *notes])
        self.sample = Sample(self.arrays, design.has_intercept)

    def estimate(self, *, ddof: int, cov: str, tol: float, maxiter: int, start: Params | None = None) -> Estimate:
        """See `ErrorsInVariables.fit`."""
        choose("ddof", ddof, [1, 0])
        choose("covariance", cov, ["normal", "robust"])
        check_limits(tol, maxiter)
        options = {"ddof": int(ddof), "cov": cov, "tol": tol, "maxiter": maxiter}
        begin = None if start is None else lambda default: self.vector(start, default)
        return estimate(self.sample, self.param_names, self.notes, options, begin)

    @quiet
    def loglike(self, params: Params) -> float:
        return float(self.structure(self.vector(params)).log_density().sum())

    @quiet
    def simulate(self, params: Params, seed: Seed = None) -> pd.DataFrame:
        structure, rng, table = self.structure(self.vector(params)), generator(seed), self.data.copy()
        y, *means = predict.draw(structure, rng)
        table[self.arrays.response] = y + self.design.offset
        for name, mean in zip(self.arrays.columns, means, strict=True):
            table[name] = mean
        for j, variance in zip(structure.replicated, structure.repeat_var, strict=True):
            names = self.stated["replicates"][self.arrays.columns[j]]
            present = ~np.isnan(readings_of(self.data, names))
            table[names] = predict.draw_replicates(means[j], variance, present, rng).T
        return table

    def predictor(self, new: pd.DataFrame, x: str | None = None, ddof: int | None = None, **others: Any) -> Quantity:
        """The line β₀ + u'β at true values, or E[y | x] at readings from the fitted population.

        ``ddof`` is that of the fit that asks, and None for a posterior.
        """
        arrays, fitted = self.arrays, new is self.data
        for name in others:
            raise unknown("keyword of predict", name, ["x", "interval", "level"])
        if x is None and not fitted:
            raise InputError(
                f"Say whether the new {listing(arrays.columns)} is true or measured. x='true' gives the corrected "
                "line, for a value that is known or set. x='measured' allows for error like that in the fitted rows."
            )
        choose("kind of x", "measured" if x is None else x, ["true", "measured"])
        repeated = self.stated.get("replicates", {})
        rows, counts = new_readings(new, repeated, arrays.columns, prefer_column=x == "true" and not fitted)
        matrix, offset = self.design.new(rows)
        measured, labels = x != "true", [arrays.response, *arrays.columns]

        @cache
        def errors(of_response: bool) -> Errors:
            """The new rows need only those columns of standard deviations that the answer depends on."""
            needed = [*labels[:of_response], *(labels[1:] if measured else ())]
            error_sd = {name: column for name, column in self.stated.get("error_sd", {}).items() if name in needed}
            _require_columns(new, error_sd.values())
            return Errors(row_variances(new, error_sd, labels), counts, None)

        def variance(params: Array, drawn: Latent) -> Array:
            structure = self.structure(params, ddof or 0, drawn)
            return predict.scatter(structure, errors(True), ddof, measured=measured)

        def line(params: Array) -> Array:
            return matrix @ params[: arrays.coefficients] + offset

        if not measured:
            return Quantity(line, new.index, name=arrays.response, outcome=Outcome(variance))
        _require_columns(new, self.population.instruments.source.columns if self.population.instruments else ())
        means, of_readings = self.population.new(matrix, new), errors(False)

        def given(params: Array, drawn: Latent) -> Array:
            return predict.from_readings(self.structure(params, ddof or 0, drawn), matrix, means, of_readings) + offset

        return Quantity(
            lambda params: given(params, {}),
            new.index,
            name=arrays.response,
            given_latent=given,
            outcome=Outcome(variance),
        )

    def slopes(self, rows: pd.DataFrame, column: str) -> Callable[[Array], Array]:
        matrix, offset = self.design.slope(rows, column)
        return lambda params: matrix @ params[: matrix.shape[1]] + offset

    def linear_predictors(self) -> list[LinearPredictor]:
        return [LinearPredictor((Block(self.design, np.arange(len(self.design.names))),))]

    def likelihood(self, found: Estimate) -> Objective:
        return Objective(self.sample, found.options["ddof"])

    def pointwise(self, unit: str) -> Pointwise:
        def function(params: Array, latent: Mapping[str, Array]) -> Array:
            return self.structure(params, drawn=latent).log_density()

        return Pointwise(function, self.frequencies, self.data.index)

    def check_nested(self, smaller: Self) -> None:
        super().check_nested(smaller)
        if self.stated != smaller.stated:
            raise InputError("The models are not nested: they state the measurement error differently.")
        if self.arrays.means.shape[1] > smaller.arrays.means.shape[1]:
            note = (
                f"This tests that the added terms are related neither to the response nor to "
                f"{listing(self.arrays.columns)}. For their coefficients alone, use wald_test or a profile interval."
            )
            warn_of([Doubt(note)])

    def structure(self, params: Array, ddof: int = 0, drawn: Mapping[str, Array] | None = None) -> Structure:
        """What the model implies for each row at these parameters."""
        return Structure(self.arrays, params, ddof, drawn or {})


def _require_columns(new: pd.DataFrame, columns: Iterable[str]) -> None:
    for column in columns:
        if column not in new.columns:
            raise InputError(f"The new rows lack {column!r}, which this prediction needs for their error.")


def _parameters(
    design: Design, ways: Mapping[str, str], alpha: Array, beta: Array, mean_names: list[str]
) -> tuple[list[Parameter], Positions]:
    columns = list(ways)
    term_of = {j: term for term, members in design.terms.items() for j in members}
    parameters = [Parameter(name, "coefficient", term_of[j]) for j, name in enumerate(design.names)]
    if design.has_intercept:
        parameters[0] = Parameter("Intercept", "intercept")

    def add(name: str, kind: Kind) -> int:
        parameters.append(Parameter(name, kind))
        return len(parameters) - 1

    # Instruments split the variances only through the slope, and LIML does not keep the parts positive.
    variance: Kind = "other" if "instruments" in ways.values() else "spread"
    gamma = [[add(f"mean[{x}]", "other"), *(add(f"mean[{x}~{w}]", "other") for w in mean_names)] for x in columns]
    true_cov = np.diag([add(f"var[{x}]", variance) for x in columns])
    for i, j in zip(*np.triu_indices(len(columns), 1), strict=True):
        true_cov[i, j] = true_cov[j, i] = add(f"cov[{columns[i]},{columns[j]}]", "other")
    estimated = [add(f"error_var[{x}]", variance) for x in columns if ways[x] in ("replicates", "instruments")]
    residual = add("residual_var", variance)
    if len(parameters) > MAX_PARAMETERS:
        raise InputError(
            f"The model would have {len(parameters):,} parameters, as each exact term also enters the mean of each "
            f"mismeasured covariate; the limit is {MAX_PARAMETERS:,}. Merge rare levels, or use fewer terms."
        )
    return parameters, Positions(alpha, beta, np.array(gamma).T, true_cov, np.array(estimated, int), residual)
