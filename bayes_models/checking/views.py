"""What the cross-check reads of each kind of graph: the arrays that it was given, and its predictions for any rows."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayes_models.algebra import Array, Tensor, by_name, constant, inner, placeholder, total
from bayes_models.families.eiv.graph import EivGraph
from bayes_models.families.eiv.lines import LinesGraph
from bayes_models.families.gee.graph import GeeGraph
from bayes_models.graphs.base import Graph
from bayes_models.graphs.declare import Numbers, value_of
from bayes_models.graphs.latent.quadrature import Part
from bayes_models.graphs.priors import Priors
from bayes_models.graphs.regression.graph import RegressionGraph
from bayes_models.graphs.regression.predictors import stacked
from bayes_models.graphs.regression.shared_values import SharedValues
from bayes_models.graphs.regression.true_values import TrueValues
from bayes_models.new_rows import NewRows
from bayes_models.responses.base import Distribution
from bayes_models.responses.cumulative import Cumulative
from bayes_models.search.mode import Mode
from bayes_models.search.sandwich import CORRECTED, IntervalCovariance
from bayes_models.tape import evaluate
from mle_reference.families.eiv.arrays import EivArrays
from mle_reference.measurement.arrays import MismeasuredArrays
from mle_reference.results.fit import Fit

Named = Mapping[str, Tensor]  # the parameters, on the user's scale


class Inputs(NamedTuple):
    """The arrays that both engines read. Each is by row, or is one number for all rows."""

    columns: dict[str, Array]  # by the name of the coefficient
    offsets: list[Array]
    others: dict[str, Any]  # by the names that `design/` gives them


class AtRows(NamedTuple):
    """A graph's predictions for some rows, given what is added to their linear predictor."""

    values: dict[str, Tensor]  # (rows, outcomes): the "response", the "link", and each other kind by its name
    z: Sequence[Array] = ()  # each grouping's columns
    variance: Tensor = 0.0  # what true values that are known only by their readings add to that predictor


class Variances(NamedTuple):
    """Which of the search's coordinates the small-sample intervals adjust. See `adjusted.py`."""

    dispersions: Sequence[int] = ()  # each τ is a multiple of the square of its coordinate's hyperbolic sine
    blocks: Sequence[Array] = ()  # the lower triangle of a root of each covariance of random effects
    stretched: Sequence[int] = ()  # the coefficients on a latent scale, which those variances stretch


class View(ABC):
    """Only a family with an estimator of its own needs a new one. A response speaks through its `Response`."""

    ratio_sign = 1  # the model's ratios are the exponential of this times a coefficient
    latent_variance: float | None = None  # of the error in a latent response
    mismeasured: Sequence[str] = ()  # the covariates whose true values an average over the rows integrates out
    predicted_columns: Sequence[int] | None = None  # see `base.Prediction`
    effects_keyword = "kind"
    variances = Variances()

    def __init__(self, graph: Any) -> None:
        self.graph, self.spec = graph, graph.spec

    @abstractmethod
    def inputs(self) -> Inputs: ...

    @abstractmethod
    def at_rows(self, rows: pd.DataFrame, fitted: Array, named: Named, shift: Tensor) -> AtRows:
        """Each row is a changed copy of the ``fitted`` one, whose readings it has, or has −1 for true values."""

    def of_kind(self, *kinds: str) -> Array:
        """Marks the parameters of some kinds."""
        return np.array([each.kind in kinds for each in self.spec.parameters])

    def thresholds(self, params: Array) -> Array:
        """All of them, from (points, parameters). Under a structure, each later gap repeats a free one."""
        free = params[:, self.of_kind("threshold")]
        gaps = np.arange(self.spec.ratings().response.count - 2)
        same_gap = {"equidistant": 0 * gaps, "symmetric": np.minimum(gaps, gaps[::-1])}
        steps = np.diff(free)[:, same_gap.get(self.spec.options.get("thresholds"), gaps)]
        return np.hstack([free[:, :1], steps]).cumsum(axis=1)

    def wald_freedom(self) -> float:
        """The degrees of freedom of the estimator's own theory."""
        if (survey := self.spec.survey) is None:
            return np.inf
        if survey.replicates is not None:
            return self.graph.interval_covariance(None).units.most_freedom
        return len(survey.strata.of_cluster) - len(np.unique(survey.strata.of_cluster))

    def interval_covariance(self, fit: Fit, mode: Mode) -> IntervalCovariance | None:
        """The graph's own leverages, where the default intervals rest on those."""
        return self.graph.interval_covariance(fit) if fit.estimate.by_sandwich else None

    def row_log_likelihoods(self, priors: Priors, rows: Array, draws: Numbers, shifts: Array) -> Array:
        """(draws, rows), by the built graph. ``shifts`` has what the random effects add in each."""
        built = self.graph.build(priors, self.graph.table(True).take(rows), True)
        logp = total([pm.logp(variable, built.rvs_to_values[variable]) for variable in built.observed_RVs])
        return evaluate([logp], {variable: np.asarray(value_of(variable, draws)) for variable in built.free_RVs})[0]


class RegressionView(View):
    graph: RegressionGraph

    def __init__(self, graph: RegressionGraph) -> None:
        super().__init__(graph)
        described, parameters = graph.described, graph.parameters
        self.ratio_sign, self.latent_variance = described.response.ratio_sign, described.response.latent_variance
        self.mismeasured = graph.latent.columns if isinstance(graph.latent, TrueValues) else ()
        self.predicted_columns, self.effects_keyword = described.predicted_columns, described.effects_keyword
        sizes = np.cumsum([len(block.names) for block in graph.groupings.blocks], dtype=int)
        blocks = np.split(np.arange(parameters.first_effect, len(graph.names)), sizes)[:-1]
        # An offset fixes the latent scale.
        stretches = self.latent_variance is not None and not any(map(np.any, self._offsets()))
        located = [name for name in parameters.fixed if not (described.scale and name in described.scale.names)]
        stretched = parameters.positions(located).tolist() if stretches else []
        self.variances = Variances(parameters.positions(described.variances).tolist(), blocks, stretched)

    def inputs(self) -> Inputs:
        described, groupings, spec = self.graph.described, self.graph.groupings, self.spec
        columns = {name: each.matrix[:, j] for each in described.predictors for j, name in enumerate(each.names)}
        read = {"wanted", *(key for each in described.predictors for key in (each.key, each.offset))}
        others: dict[str, Any] = {key: values for key, values in described.data.items() if key not in read}
        others |= {"weight": described.weights, "sampled": spec.sample.sampled}
        for level in groupings.levels:
            others[f"clusters of {level.name}"] = level.codes
            others |= {f"{name}|{level.name}": z for name, z in zip(level.names, level.z.T, strict=True)}
            if level.weights is not None:
                others["inner cluster's weight"] = level.weights[level.codes]
        units = np.arange(len(spec.data))
        if groupings.levels:
            units = groupings.levels[0].codes
            others["cluster's weight"] = groupings.nesting.weights[groupings.nesting.parent[groupings.cluster]]
        if spec.sample.clusters is not None:
            others["clusters of groups="] = units = spec.sample.clusters
        if spec.survey is not None:
            others |= _strata(spec.survey.strata, units) | _replicate_weights(spec.survey, units)
        if self.mismeasured:
            arrays = spec.arrays
            others |= _readings(arrays, spec.coding.population.names)
            others |= _by_column("error_var", arrays.columns, arrays.error_var)
            others |= _by_column("reliability", arrays.columns, arrays.reliability)
            others["clusters of the true values"] = arrays.sharing.owner
            for j, name in enumerate(arrays.columns):
                if name in spec.options.get("validation", ()):
                    others[f"true value of {name}"] = np.nan_to_num(arrays.errors.true[:, j])
                steps = arrays.multipliers[:, arrays.owners == j].T * (np.roll(arrays.x[:, j], 1) - arrays.x[:, j])
                coefficients = np.array(spec.param_names)[arrays.slopes[arrays.owners == j]]
                others |= _by_column(f"step by {name} in the column", coefficients, steps)
        return Inputs(columns, self._offsets(), others)

    def at_rows(self, rows: pd.DataFrame, fitted: Array, named: Named, shift: Tensor) -> AtRows:
        described, latent = self.graph.described, self.graph.latent
        values = self.graph.parameters.values(named, [])
        data, z, _ = described.read(NewRows(rows))
        predicted = _predicted(described.distribution(values, data), shift)
        variance = 0.0
        if isinstance(latent, TrueValues):  # on the link scale, effects are at the readings
            own = {**latent.rows.take(fitted).data, "multipliers": self.spec.coding.multipliers(rows)}
            given, read = latent.given_readings(values, own), constant(fitted >= 0)
            moves = [
                x - self.spec.naive.data[name].to_numpy(float)[fitted]
                for name, x in zip(latent.columns, given.x, strict=True)
            ]
            shift = shift + read * (given.mean + inner(given.beta, moves))
            variance = read * given.variance
            predicted = _predicted(described.distribution(values, data), shift) | {"link": predicted["link"]}
        return AtRows(predicted, z, variance)

    def interval_covariance(self, fit: Fit, mode: Mode) -> IntervalCovariance | None:
        return (
            self.graph.interval_covariance_at(mode)
            if fit.options["cov"] == CORRECTED
            else super().interval_covariance(fit, mode)
        )

    def row_log_likelihoods(self, priors: Priors, rows: Array, draws: Numbers, shifts: Array) -> Array:
        """The built graph holds a row's own latent variable, so this is the form that integrates it out."""
        graph = self.graph
        names = [name for name in draws if np.ndim(draws[name]) == 1]
        params, shift = placeholder(len(names)), placeholder(len(rows))
        values = graph.parameters.values(by_name(names, params), [])
        chosen = graph.latent.rows.take(rows)
        chosen = replace(chosen, data={**chosen.data, "position": np.arange(len(rows))})
        parts: Sequence[Part]
        if isinstance(graph.latent, SharedValues):  # a cluster's true values are given, as its effects are
            parts = graph.latent.observed(values, chosen)
            arrays = self.spec.arrays
            for i, j in enumerate(arrays.owners):
                moves = (draws[f"true[{arrays.columns[j]}]"][:, rows] - arrays.x[rows, j]) * arrays.multipliers[rows, i]
                shifts = shifts + draws[self.spec.param_names[arrays.slopes[i]]][:, None] * moves
        else:
            parts = graph.latent.integrated(values, 41, None, chosen)
        places = [part.rows.data["position"] for part in parts]
        logp = [
            part.logp(shift[at] if graph.groupings.levels else None) for part, at in zip(parts, places, strict=True)
        ]
        found = evaluate(logp, {params: np.column_stack([draws[name] for name in names]), shift: shifts})
        return np.hstack(found)[:, np.argsort(np.concatenate(places))]

    def _offsets(self) -> list[Array]:
        return [self.graph.described.data[each.offset] for each in self.graph.described.predictors if each.offset]


class GeeView(View):
    graph: GeeGraph

    def __init__(self, graph: GeeGraph) -> None:
        super().__init__(graph)
        self.predicted_columns = [self.spec.response.declared.index(level) for level in self.spec.response.levels]

    def inputs(self) -> Inputs:
        arrays, cuts = self.graph.arrays, self.graph.basis.m
        columns = [*arrays.design.T, *(column for column in arrays.nominal.T for _ in range(cuts))]
        others = {"response": arrays.response, "weight": arrays.scale_weights, "working clusters": arrays.cluster}
        others["cluster's weight"] = arrays.cluster_weights[arrays.cluster]
        others["clusters of groups="] = arrays.cluster if arrays.unit is None else arrays.unit[arrays.cluster]
        others |= {"time": arrays.time} if arrays.timed else {}
        others |= {} if arrays.strata is None else _strata(arrays.strata, arrays.cluster)
        others |= _replicate_weights(self.spec.survey, arrays.cluster)
        others["sampled"] = np.array(arrays.sampled or arrays.strata is not None)
        return Inputs(dict(zip(self.graph.names[cuts:], columns, strict=True)), [arrays.offset], others)

    def at_rows(self, rows: pd.DataFrame, fitted: Array, named: Named, shift: Tensor) -> AtRows:
        basis = self.graph.basis
        coded = self.spec.coded(rows)
        params = stacked(named, self.graph.names)
        location = constant(coded.offset)
        thresholds = params[None, : basis.m]
        if coded.design.size:
            location = location + pt.dot(constant(coded.design), params[basis.common])
        if coded.nominal.size:
            effects = params[basis.common.stop :].reshape((-1, basis.m))
            thresholds = thresholds - pt.dot(constant(coded.nominal), effects)
        ratings = Distribution(Cumulative(self.graph.arrays.link, basis.m), location, {"thresholds": thresholds})
        return AtRows(_predicted(ratings, shift))

    def wald_freedom(self) -> float:
        if self.spec.survey is not None or self.graph.options["cov"] in ("robust", "model"):
            return super().wald_freedom()
        return float(self.graph.quasi.units.repeats.sum() - 1)


class LinearView(View):
    """Errors in variables, with a population of true values or without."""

    graph: EivGraph | LinesGraph

    def inputs(self) -> Inputs:
        arrays, offset = self.graph.arrays, self.spec.design.offset
        names = [self.spec.response.column, *arrays.columns]
        others = {"response": arrays.y + offset}
        pairs = {f"{a} and {b}": (i, j) for i, a in enumerate(names) for j, b in enumerate(names)}
        if isinstance(self.graph, LinesGraph):
            design, errors = self.graph.arrays.design, self.graph.arrays.errors
            if "proportional" in self.spec.options:
                others |= _by_column("variance_ratio", names[1:], [errors[:, 0, 0] / errors[:, 1, 1]])
            else:
                others |= {f"error of {pair}": errors[:, i, j] for pair, (i, j) in pairs.items()}
        else:
            arrays = self.graph.arrays
            design = np.column_stack([arrays.exact, arrays.x])[:, np.argsort([*arrays.at.alpha, *arrays.at.beta])]
            others |= _readings(arrays, self.spec.population.names, names[0])
            others |= _by_column("reliability", arrays.columns, arrays.reliability)
            others |= _by_column("variance_ratio", arrays.columns, arrays.ratio)
            others |= {f"error_cov of {pair}": arrays.known[i, j] for pair, (i, j) in pairs.items() if j}
        return Inputs(dict(zip(self.graph.names, design.T, strict=False)), [offset], others)

    def at_rows(self, rows: pd.DataFrame, fitted: Array, named: Named, shift: Tensor) -> AtRows:
        design, offset = self.spec.design.new(rows)
        line = pt.dot(constant(design), stacked(named, self.graph.names[: design.shape[1]])) + offset + shift
        return AtRows(dict.fromkeys(("response", "link"), line[:, None]))

    def wald_freedom(self) -> float:
        """York's errors are known, so his intervals use z."""
        known = self.spec.options.get("scatter") is False and self.graph.options["cov"] == "normal"
        return np.inf if known else len(self.spec.data) - self.graph.arrays.coefficients


def view_of(graph: Graph) -> View:
    views = {RegressionGraph: RegressionView, GeeGraph: GeeView, EivGraph: LinearView, LinesGraph: LinearView}
    return next(view(graph) for kind, view in views.items() if isinstance(graph, kind))


def _predicted(distribution: Distribution, shift: Tensor) -> dict[str, Tensor]:
    eta, given = distribution.shifted(shift[:, None])
    response = distribution.response
    values = {"link": response.linear(eta, given)[:, 0]}
    for each in response.predictions(eta, given, lambda at_one_point: at_one_point[:, 0]):
        values[each.keywords.get("kind", "response")] = each.values
    if "scale" in distribution.given:
        values["log scale"] = distribution.given["scale"]
    return {key: pt.atleast_2d(each, left=False) for key, each in values.items()}


def _by_column(what: str, names: Sequence[str], values: Any) -> dict[str, Array]:
    return {f"{what} of {name}": own for name, own in zip(names, values, strict=True)}


def _strata(strata: Any, units: Array) -> dict[str, Array]:
    at = strata.of_cluster[units]
    return {
        "clusters of strata=": at,
        "units in the stratum": strata.sampled[at],
        "sampling fraction": strata.fraction[at],
    }


def _replicate_weights(survey: Any, units: Array) -> dict[str, Array]:
    if survey is None or (replicates := survey.replicates) is None:
        return {}
    return {"replicate weight": replicates.factors.T[units], "scale of a replicate": replicates.scales}


def _readings(
    arrays: EivArrays | MismeasuredArrays, population: Sequence[str], response: str | None = None
) -> dict[str, Array]:
    """What a model with a population of true values reads of them."""
    errors = arrays.errors
    replicated = [arrays.columns[j] for j in arrays.stated_by("replicates")]
    found = _by_column("centred column", population, arrays.means.T[1:])
    if errors.stated is not None:
        found |= _by_column("stated variance", arrays.columns, errors.stated.T[1:])
        found |= {f"stated variance of {response}": errors.stated[:, 0]} if response else {}
    if errors.shared is not None:
        found["stated covariance"] = errors.shared.sum(axis=1)
    if errors.counts is not None and errors.within is not None:
        found |= _by_column("readings", replicated, errors.counts.T)
        found |= _by_column("squares", replicated, errors.within.T)
    return found
