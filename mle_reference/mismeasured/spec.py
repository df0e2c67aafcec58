"""A family's model with mismeasured covariates, built around its naive model."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, Seed, generator, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.quantity import Latent, Quantity
from mle_reference.contract.replicator import Replicator
from mle_reference.contract.spec import Boundary, LinearPredictor, Params, Pointwise, Spec
from mle_reference.errors import Doubt, InputError, Note, choose, listing, warn_of
from mle_reference.formulas.design import Design
from mle_reference.formulas.parse import parse_formula
from mle_reference.latent import rules
from mle_reference.latent.effects import Conditional, shifts
from mle_reference.latent.grouping import Grouping, Intercept
from mle_reference.latent.levels import Level, check_correlations, depth_of
from mle_reference.latent.search import Settings
from mle_reference.measurement import statement
from mle_reference.measurement.measured import Measured
from mle_reference.measurement.parameters import add_parameters
from mle_reference.measurement.population import Population
from mle_reference.measurement.sensitivity import Refit, Sensitivity, variances_up_to
from mle_reference.mismeasured import limits
from mle_reference.mismeasured.arrays import MismeasuredArrays
from mle_reference.mismeasured.estimate import estimate
from mle_reference.mismeasured.part import Part
from mle_reference.mismeasured.predict import FITTED_ROW, Coding, Predictor, Values
from mle_reference.mismeasured.problem import Objective, Problem
from mle_reference.mismeasured.start import Calibration
from mle_reference.mismeasured.truth import Given
from mle_reference.numerics.adjusted import Variances
from mle_reference.numerics.inference import Inference
from mle_reference.results.small_sample import small_sample
from mle_reference.tables.columns import as_frame

NaiveT = TypeVar("NaiveT", bound=Spec)

KEYWORDS = ("error_var", "error_sd", "reliability", "replicates", "replicate_shift")
_SCORING_NODES = 11  # for the likelihood of each posterior draw


def stated_errors(*values: Any) -> dict[str, Any]:
    """Those of a model's `KEYWORDS` that are used, given the value of each. An empty mapping states nothing."""
    return {
        name: value
        for name, value in zip(KEYWORDS, values, strict=True)
        if not (value is None or value is False or (isinstance(value, Mapping) and not value))
    }


class Layout(NamedTuple):
    """What the shared code needs of a naive model."""

    arrays: object
    part: Part
    design: Design
    coefficients: Array  # the positions of the design's among the parameters
    levels: tuple[Level, ...]
    groupings: Sequence[Grouping]
    random: Sequence[Sequence[Design | Intercept]]


class Mismeasured(Spec, Generic[NaiveT]):
    """It takes the arguments of the family's model. ``naive`` is that model, with the mean readings taken as true."""

    variant = "mismeasured"

    @quiet
    def __init__(self, formula: Any, data: Any, **keywords: Any) -> None:
        table, stated = as_frame(data), statement.checked({name: keywords.pop(name, None) for name in KEYWORDS})
        self.refuse_options(keywords)
        text = formula[0] if isinstance(formula, list | tuple) and len(formula) == 1 else formula
        several = isinstance(text, list | tuple)
        parsed = None if several else parse_formula(text, [*table.columns, *stated.get("replicates", {})], random=True)
        if parsed is None or len(parsed.responses) > 1:
            raise InputError("A mismeasured covariate is for one response. Fit each response alone.")
        (response,), random = parsed.plain_responses(), parsed.random
        limits.require_one_grouping(random, [name for way in KEYWORDS[:-1] for name in stated.get(way, ())])
        if any(response in stated.get(way, ()) for way in KEYWORDS[:-1]):
            raise InputError(
                f"{response} is the response, whose randomness the model holds already. State no error for it."
            )
        used = [
            response,
            *parsed.terms.columns,
            *(name for term in random for name in (*term.terms.columns, *term.groups)),
        ]
        self.measured = measured = Measured(stated, response, parsed.terms, used)
        groups = random[0].groups if random else ()
        self.bind(formula, table, stated, required=measured.required, any_of=measured.any_of, groups=groups)
        rows, notes = measured.read(self.data, table, self.selection.kept)
        self.naive = naive = self.naive_of(formula, rows, keywords)
        self.options = {**naive.options, **self.options}
        self.responses = (response, *measured.readings)
        self.designs, self.covariates, self.factors = naive.designs, naive.covariates, naive.factors
        self.aliased, self.ratio_name, self.ratio_sign = naive.aliased, naive.ratio_name, naive.ratio_sign
        self.units = naive.units
        self._describe(self.layout(), [*naive.notes, *notes])

    def _describe(self, layout: Layout, notes: list[Note]) -> None:
        measured, design, parameters = self.measured, layout.design, list(self.naive.parameters)
        slopes = measured.positions(design)
        population = Population(design, np.delete(np.arange(len(design.names)), slopes), None, [])
        effects = sum(len(level.names) + len(level.pairs) for level in layout.levels)
        fixed = len(parameters) - effects
        parameters, last = parameters[:fixed], parameters[fixed:]
        at = add_parameters(parameters, measured, population.names, effects)
        self.arrays: MismeasuredArrays = MismeasuredArrays(
            naive=layout.arrays,
            columns=measured.columns,
            ways=tuple(measured.ways.values()),
            design=design.matrix,
            offset=design.offset,
            slopes=slopes,
            means=population.matrix,
            error_var=measured.each("error_var", 0.0),
            reliability=measured.each("reliability", 1.0),
            errors=measured.errors,
            levels=layout.levels,
            coefficients=layout.coefficients,
            own=np.setdiff1d(np.arange(fixed), layout.coefficients),
            at=at,
            naive_at=np.append(np.arange(fixed), len(parameters) + np.arange(effects)),
        )
        self.x, self.slopes_at = self.arrays.x, layout.coefficients[slopes]  # as in a linear model
        self.coding = Coding(measured, design, population, layout.groupings, layout.random, self.covariates)
        self.problem = Problem(self.arrays, layout.part)
        self.declare([*parameters, *last], [*notes, *limits.check_clusters(self.problem)])

    @abstractmethod
    def refuse_options(self, keywords: Mapping[str, Any]) -> None:
        """Refuse the family's keywords that do not combine with a mismeasured covariate."""

    @abstractmethod
    def naive_of(self, formula: Any, rows: pd.DataFrame, keywords: Mapping[str, Any]) -> NaiveT:
        """The family's own model of some rows."""

    @abstractmethod
    def layout(self) -> Layout: ...

    @abstractmethod
    def naive_estimate(self, cov: str = "observed") -> Estimate: ...

    @abstractmethod
    def estimate_with(self, options: Mapping[str, Any]) -> Estimate:
        """The estimate under a fit's ``options``."""

    @abstractmethod
    def mean_response(self) -> Values:
        """What marginal effects are of."""

    @abstractmethod
    def draw_responses(self, params: Array, shift: Array, rng: np.random.Generator) -> Any:
        """New responses from the naive model at its ``params``, with ``shift`` added to each row's predictor."""

    def solve(self, settings: Settings, start: Params | None, options: Mapping[str, Any]) -> Estimate:
        limits.check_settings(settings)
        begin = None if start is None else partial(self.checked, start)
        found = estimate(self.problem, self.param_names, self.naive_estimate(), settings, begin)
        return replace(found, notes=(*self.notes, *found.notes), options=dict(options))

    def replicator(self, found: Estimate) -> Replicator:
        """The integrals dwarf the describing of a model, so only the start is worth keeping."""
        return Replicator(self.near(found))

    def checked(self, params: Params, fill: Array | None = None) -> Array:
        """As `vector`, and each set of variances and covariances must be those of a covariance matrix."""
        values, at = self.vector(params, fill), self.arrays.at
        check_correlations(self.arrays.levels, values)
        if not (np.linalg.eigvalsh(self.problem.scaling.truth(values, {}).cov)[0] > 0 and values[at.error_var].all()):
            names = [self.param_names[i] for i in (*np.unique(at.true_cov), *at.error_var)]
            raise InputError(f"These values of {listing(names)} leave the true values or their errors no variance.")
        return values

    @quiet
    def loglike(self, params: Params, nodes: int | str = "auto", adaptive: bool = True) -> float:
        rules.check_nodes(nodes, self.arrays.levels, True)
        limits.check_settings(Settings("newton", nodes, adaptive, "observed", 1e-6, 0))
        return self.problem.value(self.problem.coordinates(self.checked(params)), nodes)

    @quiet
    def simulate(self, params: Params, seed: Seed = None) -> pd.DataFrame:
        values, rng, table, arrays = self.checked(params), generator(seed, "true values"), self.data.copy(), self.arrays
        scaling, (n, k) = self.problem.scaling, arrays.x.shape
        truth = scaling.truth(values, {})
        true = arrays.means @ values[arrays.at.gamma]
        true += rng.standard_normal((n, k)) @ np.linalg.cholesky(truth.cov).T * scaling.unit
        shift = (true - arrays.x) @ values[self.slopes_at]
        table[self.responses[0]] = self.draw_responses(values[arrays.naive_at], shift, rng)
        sd = np.sqrt(Given(scaling.fitted_readings(), truth).errors).T * scaling.unit
        readings = true + sd * rng.standard_normal((n, k))
        self.measured.write(table, readings.T, values[arrays.at.error_var], values[arrays.at.shift], rng)
        return table

    def rows(self, new: pd.DataFrame, x: str | None, effects: str) -> Predictor:
        return Predictor(self.coding, self.problem, new, x, effects, new is self.data)

    def slopes(self, rows: pd.DataFrame, column: str) -> Callable[[Array], Array]:
        return self.rows(rows, "true", "population").slopes(self.mean_response(), column)

    def averaged_rows(self) -> pd.DataFrame:
        readings = dict(zip(self.arrays.columns, self.arrays.x.T, strict=True))
        return self.data.assign(**readings, **{FITTED_ROW: np.arange(len(self.data))})

    def linear_predictors(self) -> list[LinearPredictor]:
        return self.naive.linear_predictors()

    def likelihood(self, found: Estimate) -> Objective:
        return Objective(self.problem, found.details["nodes"])

    @property
    def levels(self) -> Sequence[Level]:
        return self.arrays.levels

    def inference(self, found: Estimate) -> Inference:
        def describe() -> tuple[Objective, Variances]:
            taus = [k for k, j in enumerate(self.arrays.own) if self.parameters[j].kind == "spread"]
            latent = self.problem.parts[1].stop if self.ratings() and not self.arrays.offset.any() else 0
            variances = Variances.of(taus, self.problem.factors.elements, len(found.values), latent=latent)
            return self.likelihood(found), variances

        is_weak = any(note.code == "weak_slope" for note in found.notes)
        slopes = [self.param_names[j] for j in self.arrays.coefficients[self.arrays.slopes]]
        return small_sample(self, found, describe, slopes if is_weak else ())

    def pointwise(self, unit: str) -> Pointwise:
        """The response and the readings together, with the true values integrated out, and a cluster's effects too."""
        choose("unit", unit, self.units)
        levels, rows = self.arrays.levels, np.zeros(len(self.data))

        def function(params: Array, latent: Latent) -> Array:
            if unit == "cluster":
                return self.problem.log_likelihoods(params, latent, _SCORING_NODES, None)
            effects = [latent[f"effect[{level.name}]"] for level in levels]
            shift = rows + shifts(effects, [level.z for level in levels], [level.codes for level in levels])
            return self.problem.log_likelihoods(params, latent, _SCORING_NODES, shift)

        index = self.data.index if unit == "row" else levels[0].labels
        return Pointwise(function, np.ones(len(index)), index)

    def random_effects(self, group: str | None = None) -> Quantity:
        level, conditional = self.arrays.levels[depth_of(self.arrays.levels, group)], Conditional(self.problem)
        return Quantity(
            lambda params: conditional.means(params)[0],
            level.labels,
            pd.Index(level.names, name="effect"),
            latent_variance=lambda params: conditional.variances(params, 0),
            given_latent=lambda params, latent: latent[f"effect[{level.name}]"],
        )

    def intraclass(self) -> Quantity:
        quantity = self.naive.intraclass()
        return replace(quantity, function=lambda params: quantity.function(params[self.arrays.naive_at]))

    def reliability(self, params: Array) -> tuple[Array, Array]:
        """The mean error variance of each covariate as it is used, and the true values' share of its variance."""
        scaling, truth = self.problem.scaling, self.problem.scaling.truth(params, {})
        error, true = Given(self.problem.readings, truth).errors.mean(axis=1), scaling.true_var(truth.gamma, truth.cov)
        return error * scaling.unit**2, true / (true + error)

    def assumed_errors(self, found: Estimate) -> dict[str, Array]:
        """Where a fit stands in a sensitivity analysis: for each of its keywords, a value for each covariate."""
        return dict(zip(("error_var", "reliability"), self.reliability(found.values), strict=True))

    def sensitivity(self, found: Estimate) -> Sensitivity:
        def refit(table: pd.DataFrame, options: dict[str, Any]) -> Refit:
            restated = type(self)(self.formula, table, **options)
            other = restated.estimate_with(found.options)
            return Refit(other, *restated.reliability(other.values))

        def default(j: int) -> tuple[str, Array]:
            calibration = Calibration(self.problem, self.naive_estimate().values)
            room = 1 / np.linalg.inv(calibration.cov)[j, j] + calibration.errors[j]
            return variances_up_to(
                self.reliability(found.values)[0][j], 0.75 * room * self.problem.scaling.unit[j] ** 2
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

    def boundary(self, smaller: Self) -> Boundary:
        return self.naive.boundary(smaller.naive)

    def common_rule(self, found: Estimate, smaller: Self, other: Estimate) -> Mapping[str, Any] | None:
        alike = found.options.get("nodes", "auto") == other.options.get("nodes", "auto")
        return None if alike else {"nodes": "auto"}
