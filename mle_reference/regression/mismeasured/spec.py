"""Any regression with mismeasured covariates, built around its naive model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, Seed, generator, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.replicator import Replicator
from mle_reference.contract.spec import Block, Boundary, LinearPredictor, Params, Ratings
from mle_reference.errors import Doubt, InputError, Note, listing, warn_of
from mle_reference.formulas.parse import parse_formula
from mle_reference.latent.search import Settings
from mle_reference.measurement import statement
from mle_reference.measurement.arrays import MismeasuredArrays
from mle_reference.measurement.measured import Measured
from mle_reference.measurement.parameters import add_parameters
from mle_reference.measurement.population import Population
from mle_reference.measurement.sensitivity import Refit, Sensitivity, variances_up_to
from mle_reference.measurement.truth import Given
from mle_reference.regression.estimate import DEFAULTS
from mle_reference.regression.mismeasured import limits
from mle_reference.regression.mismeasured.predict import FITTED_ROW, Coding, MeasuredShift, NewReadings
from mle_reference.regression.mismeasured.problem import MismeasuredProblem
from mle_reference.regression.predict import Shift
from mle_reference.regression.problem import Sample, Separated
from mle_reference.regression.spec import RegressionSpec, ShiftOf, refuse_keywords
from mle_reference.tables.columns import as_frame, rows_named

KEYWORDS = ("error_var", "error_sd", "reliability", "replicates", "replicate_shift")


def spec_of(naive: type[RegressionSpec], formula: Any, data: Any, **keywords: Any) -> RegressionSpec:
    """A response's spec, wrapped if its `KEYWORDS` state any error. An empty mapping states nothing."""
    errors = {name: keywords.pop(name) for name in KEYWORDS}
    stated = {
        name: value
        for name, value in errors.items()
        if not (value is None or value is False or (isinstance(value, Mapping) and not value))
    }
    return MismeasuredSpec(naive, formula, data, **keywords, **stated) if stated else naive(formula, data, **keywords)


class MismeasuredSpec(RegressionSpec[MismeasuredProblem]):
    """It takes the class of the naive spec, and then the arguments of the model."""

    variant = "mismeasured"

    @quiet
    def __init__(self, naive_class: type[RegressionSpec], formula: Any, data: Any, **keywords: Any) -> None:
        table, stated = as_frame(data), statement.checked({name: keywords.pop(name, None) for name in KEYWORDS})
        limits.refuse_options(keywords)
        text = formula[0] if isinstance(formula, list | tuple) and len(formula) == 1 else formula
        several = isinstance(text, list | tuple)
        columns = [*table.columns, *stated.get("replicates", {})]
        parsed = None if several else parse_formula(text, columns, random=True, pair=True)
        if parsed is None or len(parsed.responses) > 1:
            raise InputError("A mismeasured covariate is for one response. Fit each response alone.")
        response, random = parsed.response_columns[0], parsed.random
        mismeasured = [name for way in KEYWORDS[:-1] for name in stated.get(way, ())]
        limits.require_one_grouping(random, mismeasured)
        if stray := [name for name in parsed.response_columns if name in mismeasured]:
            raise InputError(
                f"{stray[0]} is the response, whose randomness the model holds already. State no error for it."
            )
        used = [
            *parsed.response_columns,
            *(column for name in naive_class.column_keywords if isinstance(column := keywords.get(name), str)),
            *parsed.terms.columns,
            *(name for term in random for name in (*term.terms.columns, *term.groups)),
            *limits.exact_columns(
                {name: keywords.get(name) for name in naive_class.term_keywords}, columns, mismeasured
            ),
        ]
        self.measured = measured = Measured(stated, response, parsed.terms, used)
        groups = random[0].groups if random else ()
        self.bind(formula, table, stated, required=measured.required, any_of=measured.any_of, groups=groups)
        rows, notes = measured.read(self.data, table, self.selection.kept)
        self._naive = naive = naive_class(formula, rows, **keywords)
        if len(naive.data) < len(rows):
            raise InputError(
                f"A mismeasured covariate needs trials in each row. Drop {rows_named(rows, ~naive.selection.kept)}."
            )
        limits.require_every_column(naive.location)
        self.family, self.title, self.typical = naive.family, naive.title, naive.typical
        self.averaging, self.options = {**naive.averaging, "x": "true"}, {**naive.options, **self.options}
        self.responses = (*naive.responses, *measured.readings)
        self.designs, self.covariates, self.factors = naive.designs, naive.covariates, naive.factors
        self.aliased, self.ratio_name, self.ratio_sign = naive.aliased, naive.ratio_name, naive.ratio_sign
        self.groupings, self.random, self.units = naive.groupings, replace(naive.random, data=self.data), naive.units
        self._describe([*naive.notes, *notes])

    def _describe(self, notes: list[Note]) -> None:
        naive, measured, design, coefficients = self.naive, self.measured, self.location.design, self.location.at
        slopes = measured.positions(design)
        population = Population(design, np.delete(np.arange(len(design.names)), slopes), None, [])
        effects = sum(len(level.names) + len(level.pairs) for level in naive.levels)
        fixed = len(naive.parameters) - effects
        parameters = list(naive.parameters[:fixed])
        at = add_parameters(parameters, measured, population.names, effects)
        self.arrays: MismeasuredArrays = MismeasuredArrays(
            naive=naive.sample,
            columns=measured.columns,
            ways=tuple(measured.ways.values()),
            design=design.matrix,
            offset=design.offset,
            slopes=slopes,
            means=population.matrix,
            error_var=measured.each("error_var", 0.0),
            reliability=measured.each("reliability", 1.0),
            errors=measured.errors,
            levels=naive.sample.levels,
            coefficients=coefficients,
            own=np.setdiff1d(np.arange(fixed), coefficients),
            at=at,
            naive_at=np.append(np.arange(fixed), len(parameters) + np.arange(effects)),
        )
        self.x, self.slopes_at = self.arrays.x, coefficients[slopes]  # as in a linear model
        self.coding = Coding(measured, design, population, self.groupings, self.random.designs, self.covariates)
        parameters += naive.parameters[fixed:]
        names = [parameter.name for parameter in parameters]
        self._problem = MismeasuredProblem(naive.new_problem(collapse=False), self.arrays, names)
        self.declare(parameters, [*notes, *limits.check_clusters(self._problem)])

    def with_data(self, data: Any) -> Self:
        return type(self)(type(self.naive), self.formula, data, **self.options)

    # The naive model answers for the response. Its own parameters stand where they do here, and the effects' last.

    @property
    def naive(self) -> RegressionSpec:
        return self._naive

    @property
    def sample(self) -> Sample:
        return self.naive.sample

    @property
    def location(self) -> Block:
        return self.naive.location

    def linear_predictors(self) -> list[LinearPredictor]:
        return self.naive.linear_predictors()

    def ratings(self) -> Ratings | None:
        return self.naive.ratings()

    def prediction(self, rows: pd.DataFrame, shift_of: ShiftOf, *args: Any, **how: Any) -> Quantity:
        return self.naive.prediction(rows, shift_of, *args, **how)

    def separating_levels(self, separated: Separated) -> Sequence[str]:
        return self.naive.separating_levels(separated)

    def offset_doubt(self) -> Doubt | None:
        return self.naive.offset_doubt()

    def recorded(self, settings: Settings, with_nodes: bool) -> dict[str, Any]:
        return self.naive.recorded(settings, settings.nodes != "auto")

    def boundary(self, smaller: Self) -> Boundary:
        return self.naive.boundary(smaller.naive)

    def intraclass(self) -> Quantity:
        quantity = self.naive.intraclass()
        return replace(quantity, function=lambda params: quantity.function(params[self.arrays.naive_at]))

    # What the errors change.

    def new_problem(self, adaptive: bool = True, collapse: bool = True) -> MismeasuredProblem:
        return self._problem.fresh()

    def settings(self, **keywords: Any) -> Settings:
        limits.check_settings(settings := self.naive.settings(**keywords))
        return settings

    def naive_estimate(self, cov: str = "observed") -> Estimate:
        return self.naive.estimate(self.naive.settings(cov=cov))

    def replicator(self, found: Estimate) -> Replicator:
        """The integrals dwarf the describing of a model, so only the start is worth keeping."""
        return Replicator(self.near(found))

    def reweighted_estimates(self, found: Estimate) -> Callable[[Array], Array | None]:
        if "reliability" in self.options:  # it is a share of the variance in the rows that are left
            return lambda factors: None
        return super().reweighted_estimates(found)

    def checked(self, params: Params, fill: Array | None = None) -> Array:
        """As `vector`, and each set of variances and covariances must be those of a covariance matrix."""
        values, at = super().checked(params, fill), self.arrays.at
        if not (np.linalg.eigvalsh(self._problem.scaling.truth(values, {}).cov)[0] > 0 and values[at.error_var].all()):
            names = [self.param_names[i] for i in (*np.unique(at.true_cov), *at.error_var)]
            raise InputError(f"These values of {listing(names)} leave the true values or their errors no variance.")
        return values

    def loglike(self, params: Params, nodes: int | str = "auto", adaptive: bool = True) -> float:
        limits.check_settings(replace(DEFAULTS, nodes=nodes, adaptive=adaptive))
        return super().loglike(params, nodes, adaptive)

    @quiet
    def simulate(self, params: Params, seed: Seed = None) -> pd.DataFrame:
        return self.drawn(self.checked(params), 0.0, generator(seed, "true values"))

    def drawn(self, params: Array, shift: Array | float, rng: np.random.Generator) -> pd.DataFrame:
        table, arrays, scaling = self.data.copy(), self.arrays, self._problem.scaling
        truth = scaling.truth(params, {})
        true = arrays.means @ params[arrays.at.gamma]
        true += rng.standard_normal(true.shape) @ np.linalg.cholesky(truth.cov).T * scaling.unit
        shift = shift + (true - arrays.x) @ params[self.slopes_at]
        drawn = self.naive.drawn(params[arrays.naive_at], shift, rng)
        table = table.assign(**{name: drawn[name].array for name in self.naive.responses})
        sd = np.sqrt(Given(scaling.fitted_readings(), truth).errors).T * scaling.unit
        readings = true + sd * rng.standard_normal(true.shape)
        self.measured.write(table, readings.T, params[arrays.at.error_var], params[arrays.at.shift], rng)
        return table

    def _readings(self, new: pd.DataFrame, x: str | None) -> tuple[pd.DataFrame, ShiftOf]:
        readings = NewReadings(self.coding, self._problem, new, x, new is self.data)
        return readings.rows, partial(MeasuredShift, self.random, self._problem, new, readings)

    def shift(self, rows: pd.DataFrame, effects: str) -> Shift:
        return self._readings(rows, "measured")[1](effects)

    def predictor(self, new: pd.DataFrame, *args: Any, x: str | None = None, **how: Any) -> Quantity:
        refuse_keywords(how, [*self.naive.predict_keywords, "x"])
        return self.prediction(*self._readings(new, x), *args, **how)

    def averaged_rows(self) -> pd.DataFrame:
        readings = dict(zip(self.arrays.columns, self.arrays.x.T, strict=True))
        return self.data.assign(**readings, **{FITTED_ROW: np.arange(len(self.data))})

    def _weak_coefficients(self, found: Estimate) -> Sequence[str]:
        is_weak = any(note.code == "weak_slope" for note in found.notes)
        return [self.param_names[j] for j in self.slopes_at if is_weak]

    def reliability(self, params: Array) -> tuple[Array, Array]:
        """The mean error variance of each covariate as it is used, and the true values' share of its variance."""
        scaling, truth = self._problem.scaling, self._problem.scaling.truth(params, {})
        error, true = Given(self._problem.readings, truth).errors.mean(axis=1), scaling.true_var(truth.gamma, truth.cov)
        return error * scaling.unit**2, true / (true + error)

    def assumed_errors(self, found: Estimate) -> dict[str, Array]:
        """Where a fit stands in a sensitivity analysis: for each of its keywords, a value for each covariate."""
        return dict(zip(("error_var", "reliability"), self.reliability(found.values), strict=True))

    def sensitivity(self, found: Estimate) -> Sensitivity:
        def refit(table: pd.DataFrame, options: dict[str, Any]) -> Refit:
            restated = type(self)(type(self.naive), self.formula, table, **options)
            other = restated.estimate(restated.settings(**found.options))
            return Refit(other, *restated.reliability(other.values))

        def default(j: int) -> tuple[str, Array]:
            calibration = self._problem.calibration
            room = 1 / np.linalg.inv(calibration.cov)[j, j] + calibration.errors[j]
            return variances_up_to(
                self.reliability(found.values)[0][j], 0.75 * room * self._problem.scaling.unit[j] ** 2
            )

        names = [self.param_names[i] for i in self.arrays.coefficients]
        return Sensitivity(self.measured, self.data, self.options, self.arrays.x, names, refit, default)

    def check_nested(self, smaller: Self) -> None:
        ours, theirs = (
            dict(getattr(getattr(s, "measured", None), "stated", {}), replicate_shift=0) for s in (self, smaller)
        )
        if ours != theirs:
            raise InputError("The models are not nested: they state the measurement error differently.")
        self.naive.check_nested(smaller.naive)
        if self.arrays.means.shape[1] > smaller.arrays.means.shape[1]:
            note = Doubt(
                "This tests that the added terms are related neither to the response nor to "
                f"{listing(self.arrays.columns)}.",
                "wider_hypothesis",
                advice="For their coefficients alone, use ``wald_test or a profile interval "
                "<conf_int(method='profile')>``.",
                columns=self.arrays.columns,
            )
            warn_of([note])

    def common_rule(self, found: Estimate, smaller: Self, other: Estimate) -> Mapping[str, Any] | None:
        alike = found.options.get("nodes", "auto") == other.options.get("nodes", "auto")
        return None if alike else {"nodes": "auto"}
