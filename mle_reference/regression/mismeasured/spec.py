"""Any regression with mismeasured covariates, built around its naive model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, Seed, generator, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.parameters import Params
from mle_reference.contract.quantity import Latent, Quantity
from mle_reference.contract.replicator import Replicator
from mle_reference.contract.spec import Boundary, DesignBlock, LinearPredictor, Pointwise, Ratings
from mle_reference.errors import Doubt, InputError, Note, listing
from mle_reference.latent.duplicates import members
from mle_reference.latent.effects import shifts
from mle_reference.latent.levels import parameter_names
from mle_reference.latent.problem import Marginal
from mle_reference.latent.search import Settings
from mle_reference.measurement import statement
from mle_reference.measurement.arrays import MismeasuredArrays, Sharing
from mle_reference.measurement.measured import Measured
from mle_reference.measurement.parameters import add_parameters
from mle_reference.measurement.sensitivity import variances_up_to
from mle_reference.measurement.statement import KEYWORDS
from mle_reference.measurement.truth import GivenReadings
from mle_reference.numerics.adjusted import Variances
from mle_reference.numerics.inference import Inference
from mle_reference.regression.estimate import DEFAULTS
from mle_reference.regression.mismeasured import limits, weak
from mle_reference.regression.mismeasured.coding import Coding
from mle_reference.regression.mismeasured.predict import FITTED_ROW, MeasuredShift, NewReadings
from mle_reference.regression.mismeasured.problem import MismeasuredProblem
from mle_reference.regression.mismeasured.sharing import doubts, one_row_each, sharing_of
from mle_reference.regression.predict import Shift
from mle_reference.regression.problem import Sample, Separated
from mle_reference.regression.spec import RegressionSpec, ShiftOf, refuse_keywords
from mle_reference.results.small_sample import units_of
from mle_reference.tables.columns import as_frame, take


def spec_of(naive: type[RegressionSpec], formula: Any, data: Any, **keywords: Any) -> RegressionSpec:
    """A response's spec, wrapped if its `KEYWORDS` state any error. An empty mapping states nothing."""
    errors = {name: keywords.pop(name) for name in KEYWORDS}
    stated = {name: value for name, value in errors.items() if statement.is_given(value)}
    return MismeasuredSpec(naive, formula, data, **keywords, **stated) if stated else naive(formula, data, **keywords)


class MismeasuredSpec(RegressionSpec[MismeasuredProblem]):
    """It takes the class of the naive spec, and then the arguments of the model."""

    variant = "mismeasured"

    @quiet
    def __init__(self, naive_class: type[RegressionSpec], formula: Any, data: Any, **keywords: Any) -> None:
        table = as_frame(data)
        stated = statement.checked({name: keywords.pop(name, None) for name in KEYWORDS})
        columns = [*table.columns, *stated.get("replicates", {})]
        mismeasured = statement.columns_with_error(stated)
        parsed = limits.parsed_formula(formula, columns, mismeasured)
        used = [
            *parsed.response_columns,
            *parsed.terms.columns,
            *(name for term in parsed.random for name in (*term.terms.columns, *term.groups)),
            *limits.exact_columns(keywords, columns, mismeasured),
        ]
        measured = Measured(stated, parsed.response_columns[0], parsed.terms, used)
        with_means, notes = measured.with_means(table)
        self._wrap(naive_class(formula, with_means, **keywords), measured, table)
        sharing = sharing_of(self.naive, measured.columns)
        kept = self.selection.kept
        own = one_row_each(self.data, measured, sharing) if sharing.name else self.data
        means, doubts_of_readings = measured.read_rows(own, np.bincount(sharing.owner, sharing.weights))
        means = {name: mean[sharing.owner] for name, mean in means.items()}
        notes += [*doubts_of_readings, *measured.add_means(self.data, means, table, kept)]
        if measured.errors.shifts:  # the rows in use have shown how far the later readings lie above the first
            self._naive = naive_class(formula, self._among_all_rows(with_means, means), **keywords)
        self._describe(sharing, notes)

    def _wrap(self, naive: RegressionSpec, measured: Measured, table: pd.DataFrame) -> None:
        """Take over the naive model's rows, weights, groupings and design of sampling, and add the readings."""
        vars(self).update({name: value for name, value in vars(naive).items() if not name.startswith("_")})
        self._naive, self.measured = naive, measured
        self.family, self.title = naive.family, naive.title
        self.typical = dict(naive.typical)
        self.ratio_name, self.ratio_sign = naive.ratio_name, naive.ratio_sign
        self.identity_link, self.log_link = False, naive.log_link
        self.averaging = {**naive.averaging, "x": "true"}
        self.options = {**naive.options, **measured.stated}
        self.responses = (*naive.responses, *measured.readings, *measured.validation.values())
        if set(measured.own_columns) == set(measured.columns):  # the naive model has all the columns as they are
            return
        own = take(table, measured.own_columns)
        self.source = naive.source.drop(columns=list(measured.repeated))
        self.source = self.source.assign(**{name: own[name].array.copy() for name in own.columns})
        self.data = self.source[naive.selection.kept].copy()
        self.data.attrs = {}
        self.random = replace(naive.random, data=self.data)

    def _among_all_rows(self, whole: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
        """A table with every row of the input, in which some numeric ``columns`` of the rows in use are replaced."""
        values = np.full((len(columns), len(whole)), np.nan)
        values[:, self.selection.kept] = list(columns.values())
        return whole.assign(**dict(zip(columns, values, strict=True)))

    def _describe(self, sharing: Sharing, notes: list[Note]) -> None:
        naive, measured, coefficients = self.naive, self.measured, self.location.at
        self.designs = naive.designs
        self.coding = Coding(measured, naive, sharing)
        effects = len(parameter_names(naive.levels))
        fixed = len(naive.parameters) - effects
        parameters = list(naive.parameters[:fixed])
        at = add_parameters(parameters, measured, self.coding.population.names, effects)
        self.arrays = MismeasuredArrays(
            columns=measured.columns,
            ways=tuple(measured.ways.values()),
            x=self.coding.readings(naive.data),
            multipliers=self.coding.multipliers(naive.data),
            owners=self.coding.owners,
            means=self.coding.population.matrix,
            error_var=measured.each("error_var", 0.0),
            reliability=measured.each("reliability", 1.0),
            errors=measured.errors.of_rows(sharing.owner) if sharing.name else measured.errors,
            sharing=sharing,
            slopes=self.coding.slopes,
            coefficients=coefficients,
            own=np.setdiff1d(np.arange(fixed), coefficients),
            at=at,
            naive_at=np.append(np.arange(fixed), len(parameters) + np.arange(effects)),
        )
        self.x = self.arrays.x
        self.slopes_at = self.arrays.slopes[members(self.arrays.owners)]  # each covariate's first, for plots
        parameters += naive.parameters[fixed:]
        names = [parameter.name for parameter in parameters]
        self._problem = MismeasuredProblem(naive.new_problem(collapse=False), self.arrays, names)
        limits.check_size(self._problem)
        self.declare(parameters, [*notes, *doubts(naive, self.arrays, self._problem.fitted.rows.residuals)])

    def _weight_notes(self) -> list[Note]:
        return []  # they are among the naive model's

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
    def location(self) -> DesignBlock:
        return self.naive.location

    def linear_predictors(self) -> list[LinearPredictor]:
        return self.naive.linear_predictors()

    @property
    def outcomes(self) -> tuple[str, ...]:
        return self.naive.outcomes

    @property
    def row_weights(self) -> Array:
        return self.naive.row_weights

    def row_facts(self) -> list[tuple[str, str]]:
        return self.naive.row_facts()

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
        settings = self.naive.settings(**keywords)
        limits.check_settings(self._problem, settings)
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
        limits.check_settings(self._problem, replace(DEFAULTS, nodes=nodes, adaptive=adaptive))
        return super().loglike(params, nodes, adaptive)

    @quiet
    def simulate(self, params: Params, seed: Seed = None) -> pd.DataFrame:
        return self.drawn(self.checked(params), 0.0, generator(seed, "true values"))

    def drawn(self, params: Array, shift: Array | float, rng: np.random.Generator) -> pd.DataFrame:
        if (self.frequencies != 1).any():  # each repeat has true values of its own
            return self.with_data(self.kept_apart(self.unweighted())).drawn(params, shift, rng)
        arrays, scaling, measured, owner = self.arrays, self._problem.scaling, self.measured, self.arrays.sharing.owner
        truth, each = scaling.truth(params, {}), members(owner)
        true = arrays.means[each] @ params[arrays.at.gamma]
        true += rng.standard_normal(true.shape) @ np.linalg.cholesky(truth.cov).T * scaling.unit
        responses = self.naive.drawn(params[arrays.naive_at], shift + self._added(params, true[owner]), rng)
        sd = np.sqrt(GivenReadings(self._problem.fitted.take(each), truth).read_errors).T * scaling.unit
        readings = pd.DataFrame(index=range(len(each)))
        variances = truth.error_var * scaling.unit**2
        means = true + sd * rng.standard_normal(true.shape)
        measured.write(readings, means.T, variances[scaling.replicated], params[arrays.at.shift], rng)
        for name, column in measured.validation.items():
            j = arrays.columns.index(name)
            readings[column] = np.where(arrays.validated[each, j], true[:, j], np.nan)
        drawn = {name: responses[name].array for name in self.naive.responses}
        drawn |= {name: readings[name].to_numpy()[owner] for name in readings.columns}
        return self.data.drop(columns=[name for name in measured.repeated if name not in drawn]).assign(**drawn)

    def _added(self, params: Array, true: Array) -> Array:
        """What (rows, k) true values add to the naive model's linear predictor."""
        arrays = self.arrays
        return (arrays.multipliers * (true - arrays.x)[:, arrays.owners]) @ params[arrays.slopes]

    def _readings(self, new: pd.DataFrame, x: str | None) -> tuple[pd.DataFrame, ShiftOf]:
        readings = NewReadings(self.coding, self._problem, new, x, new is self.data)
        return readings.rows, partial(MeasuredShift, self.random, self._problem, new, readings)

    def shift(self, rows: pd.DataFrame, effects: str) -> Shift:
        return self._readings(rows, "measured")[1](effects)

    def predictor(self, new: pd.DataFrame, *args: Any, x: str | None = None, **how: Any) -> Quantity:
        refuse_keywords(how, [*self.naive.predict_keywords, "x"])
        return self.prediction(*self._readings(new, x), *args, **how)

    def pointwise(self, unit: str) -> Pointwise:
        """A row is scored given a draw of its cluster's true values, as it is given its effects."""
        arrays, levels = self.arrays, self.levels
        if unit != "row" or arrays.sharing.depth is None:
            return super().pointwise(unit)
        z, clusters = [level.z for level in levels], [level.codes for level in levels]

        def by_row(params: Array, latent: Latent) -> Array:
            shift = self._added(params, np.column_stack([latent[f"true[{name}]"] for name in arrays.columns]))
            shift += shifts([latent[f"effect[{level.name}]"] for level in levels], z, clusters)
            return self._problem.naive.row_log_likelihoods(params[arrays.naive_at], latent, shift)

        return Pointwise(by_row, self.row_weights, self.data.index)

    def averaged_rows(self) -> pd.DataFrame:
        readings = dict(zip(self.arrays.columns, self.arrays.x.T, strict=True))
        return self.data.assign(**readings, **{FITTED_ROW: np.arange(len(self.data))})

    def inference(self, found: Estimate, replicate: MismeasuredProblem | None = None) -> Inference:
        inference = super().inference(found, replicate)
        if inference.profiles is None or not weak.has_weak_slope(found, self.arrays):
            return inference
        return weak.with_weak_slopes(inference, self, self.arrays, found, self.marginal(found, replicate)[0])

    def cluster_regression(self) -> tuple[Array, float] | None:
        """That of the true values on the exact covariates, where each cluster has one."""
        depth, gamma = self.arrays.sharing.depth, self.arrays.at.gamma
        return None if depth is None else (gamma, max(units_of(self, [self.levels[depth]]) - len(gamma), 1))

    def adjustable(self, found: Estimate, problem: MismeasuredProblem | None = None) -> tuple[Marginal, Variances]:
        likelihood, variances = self.marginal(found, problem)
        if weak.has_weak_slope(found, self.arrays):
            likelihood = weak.with_steady_variance(likelihood, found.values, (problem or self._problem).truths)
        return likelihood, variances

    def reliability(self, params: Array) -> tuple[Array, Array]:
        """The mean error variance of each covariate as it is used, and the true values' share of its variance."""
        scaling = self._problem.scaling
        truth = scaling.truth(params, {})
        weights = self.arrays.sharing.weights
        true = scaling.true_var(truth.gamma, truth.cov)
        error = (GivenReadings(self._problem.fitted, truth).read_errors * weights).sum(axis=1) / weights.sum()
        return error * scaling.unit**2, true / (true + error)

    def assumed_errors(self, found: Estimate) -> dict[str, Array]:
        """This and the next two make it `Restatable`."""
        return dict(zip(("error_var", "reliability"), self.reliability(found.values), strict=True))

    def refitted(self, found: Estimate, table: pd.DataFrame, options: dict[str, Any]) -> tuple[Self, Estimate]:
        changed = {name: table[name] for name in table if name not in self.source or name in self.arrays.columns}
        restated = type(self)(type(self.naive), self.formula, self._among_all_rows(self.source, changed), **options)
        return restated, restated.estimate(restated.settings(**found.options))

    def error_range(self, found: Estimate, j: int) -> tuple[str, Array]:
        """Up to three quarters of the reading's variance given the other covariates."""
        calibration = self._problem.calibration
        unit = self._problem.scaling.unit[j]
        variance = 1 / np.linalg.inv(calibration.cov)[j, j] + calibration.errors[j]
        return variances_up_to(self.reliability(found.values)[0][j], 0.75 * variance * unit**2)

    def check_nested(self, smaller: Self) -> None:
        if not (isinstance(smaller, MismeasuredSpec) and self.measured.states_like(smaller.measured)):
            raise InputError(statement.STATED_DIFFERENTLY)
        self.naive.check_nested(smaller.naive)
        self.arrays.warn_of_wider_hypothesis(smaller.arrays)

    def common_rule(self, found: Estimate, smaller: Self, other: Estimate) -> Mapping[str, Any] | None:
        if self._problem.laplace:
            return super().common_rule(found, smaller, other)
        alike = found.options.get("nodes", "auto") == other.options.get("nodes", "auto")
        return None if alike else {"nodes": "auto"}
