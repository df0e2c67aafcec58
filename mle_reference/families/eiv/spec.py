"""The errors-in-variables model: which covariates are mismeasured, how the error is known, and its parameters."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, Seed, generator, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.spec import Block, Kind, LinearPredictor, Parameter, Params, Pointwise, Spec
from mle_reference.errors import Doubt, InputError, counted, listing, warn_of
from mle_reference.families.eiv import predict, statement
from mle_reference.families.eiv.likelihood import Objective
from mle_reference.families.eiv.readings import EivArrays, Errors, Positions, known_errors, readings_of, row_variances
from mle_reference.families.eiv.sample import Sample
from mle_reference.families.eiv.structure import Structure
from mle_reference.formulas.design import build_design
from mle_reference.formulas.parse import Terms, columns_in, parse_formula, parse_terms, readable, term_list, token
from mle_reference.numerics.matrices import independent_columns
from mle_reference.tables.columns import as_frame, is_text, numbers, take
from mle_reference.tables.factors import Reference, check_text

if TYPE_CHECKING:
    pass

MAX_PARAMETERS = 1_200


class EivSpec(Spec):
    """What stands behind `ErrorsInVariables`, whose arguments it takes."""

    family = "eiv"
    title = "Errors-in-variables regression"
    averaging: ClassVar[Mapping[str, Any]] = {"x": "true"}

    @quiet
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        error_var: Mapping[str, float] | None = None,
        error_cov: pd.DataFrame | Mapping[str, Mapping[str, float]] | None = None,
        reliability: Mapping[str, float] | None = None,
        error_sd: Mapping[str, str] | None = None,
        replicates: Mapping[str, Sequence[str]] | None = None,
        variance_ratio: float | Mapping[str, float] | None = None,
        instruments: Mapping[str, str | Sequence[str]] | None = None,
        reference: Reference = None,
    ) -> None:
        table = as_frame(data)
        given = (error_var, error_cov, reliability, error_sd, replicates, variance_ratio, instruments)
        stated = statement.checked(dict(zip(statement.WAYS, given, strict=True)))
        repeated = stated.get("replicates", {})
        parsed = parse_formula(formula, dict.fromkeys([*table.columns, *repeated]))
        response, *others = parsed.plain_responses()
        if others:
            raise InputError(f"An errors-in-variables model has one response, but {formula!r} has {len(others) + 1}.")
        terms = parsed.terms
        if isinstance(stated.get("variance_ratio"), float):
            stated = statement.name_ratio(stated, _plain_numbers(terms, table))
        self.stated = stated
        ways = statement.way_of_each(stated, response, terms.covariates)
        outside = list(dict.fromkeys(name for names in stated.get("instruments", {}).values() for name in names))
        readings = [name for names in repeated.values() for name in names]
        columns = [response, *(name for name in terms.columns if name not in repeated)]
        _require_apart(columns, outside, readings, repeated)
        self.bind(
            formula,
            table,
            stated | ({} if reference is None else {"reference": reference}),
            required=[*columns, *stated.get("error_sd", {}).values(), *outside],
            any_of=list(repeated.values()),
        )
        _require_linear(terms, self.data, ways)
        self.responses = tuple(dict.fromkeys([response, *(n for n in ways if n not in repeated), *readings]))
        rows, errors, notes = self._read_errors(table, [response, *ways])
        self.design = design = build_design(terms, rows, reference=reference)
        self.designs = (design,)
        self.instruments = build_design(parse_terms(outside, outside), rows, reference=reference) if outside else None
        self.covariates, self.factors, self.aliased = terms.covariates, design.factor_columns, design.aliased
        for name in ways:
            if name not in design.names:
                raise InputError(f"{name} is constant or repeats other covariates, so it has no slope. Leave it out.")
        beta = np.array([design.names.index(name) for name in ways])
        alpha = np.delete(np.arange(len(design.names)), beta)
        exact = design.matrix[:, alpha]
        means, mean_names = self._mean_design(exact, [design.names[j] for j in alpha], ways, notes)
        parameters, at = self._parameter_list(ways, alpha, beta, mean_names)
        self.arrays = EivArrays(
            response=response,
            columns=tuple(ways),
            ways=tuple(ways.values()),
            y=numbers(rows[response], "response") - design.offset,
            x=design.matrix[:, beta],
            exact=exact,
            means=means,
            known=known_errors(stated, [response, *ways]),
            reliability=np.array([stated.get("reliability", {}).get(name, 1.0) for name in ways]),
            ratio=np.array([stated.get("variance_ratio", {}).get(name, np.inf) for name in ways]),
            errors=errors,
            at=at,
        )
        self.declare(parameters, [*design.notes, *(self.instruments.notes if self.instruments else ()), *notes])
        self.sample = Sample(self.arrays, design.has_intercept)

    @quiet
    def loglike(self, params: Params) -> float:
        return float(self.structure(self.vector(params)).log_density().sum())

    @quiet
    def simulate(self, params: Params, seed: Seed = None) -> pd.DataFrame:
        return predict.simulate(self, self.vector(params), generator(seed))

    def predictor(self, new: pd.DataFrame, x: str | None = None, _ddof: int = 0, **others: Any) -> Quantity:
        return predict.predictor(self, new, x, _ddof, others)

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
        return Structure(self.arrays, params, self.mean_squares / (self.nobs - ddof), drawn or {})

    @cached_property
    def mean_squares(self) -> Array:
        centred = self.arrays.means[:, 1:]
        return centred.T @ centred

    def _read_errors(self, table: pd.DataFrame, labels: list[str]) -> tuple[pd.DataFrame, Errors, list[str]]:
        """The rows with each set of replicates averaged under its name, and each row's errors."""
        repeated, notes = self.stated.get("replicates", {}), []
        found = {name: readings_of(self.data, repeated[name]) for name in labels if name in repeated}
        for name, (mean, _, within) in found.items():
            if not (within > 1e-28 * mean**2).any():
                raise InputError(
                    f"No row has two different readings in {listing(repeated[name])}, so they say nothing of the "
                    f"error of {name}. State it in another way."
                )
            if name not in repeated[name]:
                self.data[name] = mean
                own = take(table, [name])[name][self.selection.kept] if name in table.columns else None
                if own is not None and (is_text(own) or not np.allclose(numbers(own), mean, atol=0)):
                    notes.append(
                        f"{name} stands for the mean of {listing(repeated[name])}; the table's own column {name} is "
                        "not used. If it is a reading too, list it in replicates=."
                    )
        rows = self.data.assign(**{name: parts[0] for name, parts in found.items()}) if found else self.data
        counts, squares = (np.column_stack([parts[i] for parts in found.values()]) if found else None for i in (1, 2))
        return rows, Errors(row_variances(self.data, self.stated.get("error_sd", {}), labels), counts, squares), notes

    def _mean_design(
        self, exact: Array, names: list[str], ways: Mapping[str, str], notes: list[str]
    ) -> tuple[Array, list[str]]:
        """The columns on which the true values' mean depends, and the names of all but the first."""
        design, instruments = self.design, self.instruments
        outside = instruments.matrix[:, 1:] if instruments else exact[:, :0]
        names = [*names[design.has_intercept :], *(instruments.names[1:] if instruments else ())]
        full = self.stack_means(exact, outside)
        plain = design.has_intercept and not instruments
        self.mean_kept = np.arange(len(names) + 1) if plain else independent_columns(full, True)[0]
        if instruments:
            first = full.shape[1] - outside.shape[1]
            usable = int((self.mean_kept >= first).sum())
            if lost := [names[j - 1] for j in range(first, full.shape[1]) if j not in self.mean_kept]:
                notes.append(Doubt(f"Set aside the instrument {listing(lost)}: aliased with the exact covariates."))
            if usable < len(needy := [name for name, way in ways.items() if way == "instruments"]):
                raise InputError(
                    f"The model is not identified: it has {counted(usable, 'usable instrument')} for {listing(needy)}. "
                    "Each needs one of its own that varies apart from the exact covariates."
                )
        means = full if plain else full[:, self.mean_kept]
        self.mean_centre = np.array([0.0, *(column.mean() for column in means.T[1:])])
        means -= self.mean_centre
        return means, [names[j - 1] for j in self.mean_kept[1:]]

    def stack_means(self, exact: Array, outside: Array) -> Array:
        return np.array([np.ones(len(exact)), *exact.T[self.design.has_intercept :], *outside.T]).T

    def _parameter_list(
        self, ways: Mapping[str, str], alpha: Array, beta: Array, mean_names: list[str]
    ) -> tuple[list[Parameter], Positions]:
        design, columns = self.design, list(ways)
        term_of = {j: term for term, members in design.terms.items() for j in members}
        parameters = [Parameter(name, "coefficient", term_of[j]) for j, name in enumerate(design.names)]
        if design.has_intercept:
            parameters[0] = Parameter("Intercept", "intercept")

        def add(name: str, kind: Kind) -> int:
            parameters.append(Parameter(name, kind))
            return len(parameters) - 1

        # Instruments split the variances only through the slope, and LIML does not keep the parts positive.
        variance: Kind = "other" if self.instruments else "spread"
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


def _plain_numbers(terms: Terms, table: pd.DataFrame) -> list[str]:
    """The covariates that could be mismeasured: numeric columns that are a term as they stand."""
    bare = {str(term) for term in term_list(terms.code)}
    present = take(table, [name for name in terms.covariates if token(name) in bare and name in table.columns])
    return [name for name in present.columns if not is_text(present[name]) and present[name].dtype != bool]


def _require_linear(terms: Terms, table: pd.DataFrame, ways: Mapping[str, str]) -> None:
    codes = [":".join(factor.expr for factor in term.factors) for term in term_list(terms.code)]
    for name, way in ways.items():
        for code in [*codes, *(f"offset({offset})" for offset in terms.offsets)]:
            if name in columns_in(code) and code != token(name):
                raise InputError(
                    f"The term {readable(code)} transforms the mismeasured {name} or interacts with it. Its error is "
                    "then no longer additive and independent of the true value, and this correction does not hold. "
                    f"Use {name} as it stands, or make a new column and state the error on that scale."
                )
        if way != "replicates" and (is_text(table[name]) or table[name].dtype == bool):
            check_text(table[name])  # a few words among numbers are named with their rows
            raise InputError(
                f"{name} holds labels such as {listing(table[name].unique()[:3], quote=True)}, and a "
                "misclassified factor does not have classical error. If it is a measurement, convert it to numbers."
            )


def _require_apart(
    columns: Sequence[str], instruments: Sequence[str], readings: Sequence[str], repeated: Mapping[str, Any]
) -> None:
    for name in instruments:
        if name in (*columns, *readings, *repeated):
            raise InputError(
                f"The model is not identified: the instrument {name} is also in the formula or among the replicates. "
                "An instrument must be related to the response only through the true value."
            )
    for name in readings:
        if name in columns or readings.count(name) > 1 or (name in repeated and name not in repeated[name]):
            raise InputError(f"The replicate {name} is also used as another variable. Give each column one role.")
