"""A model's arrays as a response and its linear predictors, with their default priors and their start."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor.tensor as pt
from scipy.special import logsumexp

from bayes_models.algebra import Array, Tensor, constant
from bayes_models.graphs import dirichlet
from bayes_models.graphs.data import Scope
from bayes_models.graphs.latent import priors as effects
from bayes_models.graphs.latent.groupings import Groupings
from bayes_models.graphs.priors import Prior, prior
from bayes_models.graphs.regression.predictors import Data, Predictor, Thresholds, Values, stacked
from bayes_models.graphs.scaling import step
from bayes_models.responses import COUNTS, RATINGS, links
from bayes_models.responses.base import Distribution, Response
from bayes_models.responses.binomial import Binomial
from bayes_models.responses.count import Count
from bayes_models.responses.hurdle import Hurdle
from bayes_models.responses.inflated import Inflated
from bayes_models.responses.linear_variance import LinearVariance
from bayes_models.responses.normal import Normal
from bayes_models.responses.poisson import Poisson
from bayes_models.responses.rating import Rating
from bayes_models.responses.several_counts import Independent, Joint

if TYPE_CHECKING:
    from bayes_models.new_rows import NewRows
    from mle_reference.contract.spec import Spec
    from mle_reference.counts.arrays import CountArrays, Side
    from mle_reference.counts.spec import CountSpec
    from mle_reference.families.binomial.spec import BinomialSpec
    from mle_reference.families.eiv.mixed.spec import NormalSpec
    from mle_reference.families.ordinal.arrays import RatingArrays
    from mle_reference.families.ordinal.spec import OrdinalSpec
    from mle_reference.regression.problem import Sample
    from mle_reference.regression.spec import RegressionSpec

Labels = dict[str, tuple[str, Collection[object]]]  # for a matrix among the data, its second axis: a name, and labels


class Description(ABC):
    """All of a model but the errors of its covariates, whose readings it takes as true."""

    _spec: "RegressionSpec"
    response: Response
    predictors: list[Predictor]
    groupings: Groupings
    data: dict[str, Array]  # the fitted rows' "response" and the predictors' columns
    labels: Labels
    weights: Array
    effects_keyword = "effects"  # the keyword of ``predict`` that says what to do with random effects

    # What only some models have.
    thresholds: Thresholds | None = None
    scale: Predictor | None = None  # the log of the latent spread
    variances: Mapping[str, float] = {}  # each τ that is one number, with the typical count that it disperses
    vanishing: Sequence[Predictor] = ()  # those with a boundary at minus infinity: log τ, and an inflation's logit
    inflation: Predictor | None = None
    predicted_columns: Sequence[int] | None = None  # see `base.Prediction`

    @abstractmethod
    def distribution(self, values: Values, data: Data) -> Distribution:
        """Of some rows, before any random effect."""

    @abstractmethod
    def default_priors(self) -> dict[str, Prior]: ...

    @abstractmethod
    def variable(self, scope: Scope) -> tuple[str, tuple[str, ...]]:
        """The name and the dimensions of the response in the built graph."""

    @abstractmethod
    def new_data(self, new: "NewRows") -> dict[str, Array]:
        """New rows as ``data``, with their "weight"."""

    def read(self, new: "NewRows") -> tuple[dict[str, Array], Sequence[Array], list[Array]]:
        """The `new_data`, and each level's columns and clusters."""
        spec, data = self._spec, self.new_data(new)
        clusters = [new.clusters(spec.groupings, level, spec.covariates) for level in spec.levels]
        return data, spec.random.z(new.frame), clusters

    def outcome(self, data: Data) -> Tensor:
        """The response as `Response` takes it."""
        return data["response"]

    def reported_predictor(self, values: Values, distribution: Distribution) -> Tensor:
        """The η of a `distribution` as the user reads it. Beside thresholds it was centred."""
        if self.thresholds:
            return distribution.eta + self.thresholds.mean.at_means(values.named)
        return distribution.response.linear(distribution.eta, distribution.given)

    def first_thresholds(self) -> Array:
        """A neutral start for the free thresholds."""
        return np.zeros(0)


class Ratings(Description):
    """P(Y ≤ k) = F((γ_k − w'α_k − x'β − offset − z'b) / exp(s'τ)) (Hedeker and Gibbons 1994), or other odds."""

    _spec: "OrdinalSpec"
    effects_keyword = "kind"
    response: Rating
    thresholds: Thresholds

    def __init__(self, spec: "OrdinalSpec") -> None:
        self._spec, arrays = spec, spec.arrays
        cuts, free = len(arrays.cuts), len(arrays.free_cuts)
        frequencies = _frequencies(arrays)
        sizes = [free, len(arrays.x_names), free * len(arrays.nominal_names), len(arrays.scale_names)]
        gamma, beta, alpha, tau, _ = (part.tolist() for part in np.split(np.array(spec.param_names), np.cumsum(sizes)))

        def predictor(key: str, names: Sequence[str], offset: str | None = None) -> Predictor:
            columns, matrix = getattr(arrays, f"{key}_names"), getattr(arrays, key)
            return Predictor(key, names, columns, matrix, frequencies, offset, intercept_elsewhere=True)

        mean = predictor("x", beta, "offset")
        nominal = [predictor("nominal", alpha[k::free]) for k in range(free)]
        self.scale = predictor("scale", tau) if tau else None
        self.predictors = [mean, *(nominal if alpha else ()), *([self.scale] if self.scale else ())]
        self.response = RATINGS[arrays.odds](arrays.link, cuts)
        self.weights = arrays.weights
        self.thresholds = Thresholds(gamma, cuts, arrays.structure, mean, nominal, self.response.ordered)
        self.groupings = Groupings(arrays.levels, frequencies, arrays.cluster_weights)
        self.data = self._data(arrays, arrays.codes, arrays.censored)
        self.labels = {each.key: (f"column[{each.key}]", each.columns) for each in self.predictors}
        self.predicted_columns = spec.response.positions.tolist()
        self._mean_offset = float(np.average(arrays.offset, weights=frequencies))

    def distribution(self, values: Values, data: Data) -> Distribution:
        given = {"thresholds": self.thresholds.at(values, data)}
        if self.scale:
            given["scale"] = self.scale.at(values.named, data)
        if "ceiling" in data:
            given["ceiling"] = data["ceiling"]
        return Distribution(self.response, self.thresholds.mean.at(values.named, data, centred=True), given)

    def default_priors(self) -> dict[str, Prior]:
        """In units of the latent error's standard deviation."""
        unit = links.SPREAD[self._spec.arrays.link]
        where = "at the covariates' means"
        priors = {
            name: prior("Normal", self._mean_offset, 4 * unit, centre=centre, where=where)
            for name, centre in self.thresholds.centres.items()
        }
        if self._spec.arrays.many:
            logistic = {"mu": self._mean_offset, "s": unit / links.SPREAD["logit"]}
            shares = {"alpha": dirichlet.concentration(len(priors) + 1), **logistic}
            priors = {name: replace(each, family="Dirichlet", arguments=shares) for name, each in priors.items()}
        for each in self.predictors:
            priors |= each.priors(0.5 if each is self.scale else 2 * unit)
        return priors | effects.default_priors(self.groupings, 1.5 * unit)

    def variable(self, scope: Scope) -> tuple[str, tuple[str, ...]]:
        return scope.response(self._spec.response.name), (scope.row,)

    def new_data(self, new: "NewRows") -> dict[str, Array]:
        spec, rows = self._spec, self._spec.coding.new(new.frame)
        data = self._data(rows, *new.censored_codes(spec.categories, spec.options.get("censored")))
        return data | {"weight": 1.0 * new.present(spec.response.name)}

    def first_thresholds(self) -> Array:
        """The marginal ones, or under a structure even gaps, which have every structure."""
        frequencies, cuts = self.groupings.frequencies, self.thresholds.cuts
        free = len(self.thresholds.names)
        counts = np.maximum(np.bincount(self.data["response"], frequencies, cuts + 1), frequencies.min())
        marginal = self.response.bounds_for(counts / counts.sum()) + self._mean_offset
        return marginal if free == cuts else np.linspace(marginal[0], marginal[-1], cuts)[:free]

    def _data(self, rows: "RatingArrays", codes: Array, censored: Array) -> dict[str, Array]:
        data = {"response": codes, "offset": rows.offset} | {p.key: getattr(rows, p.key) for p in self.predictors}
        if "censored" in self._spec.options:
            data["ceiling"] = np.where(censored, codes, self.thresholds.cuts)
        return data


class Counts(Description):
    """log μ = x'β + offset + z'b, with covariates and coefficients of its own for each count."""

    _spec: "CountSpec"

    def __init__(self, spec: "CountSpec") -> None:
        self._spec = spec
        arrays, names, at = spec.arrays, spec.param_names, spec.arrays.at
        self.weights = arrays.weights
        self.data = self._data(arrays, arrays.observed)
        self.groupings = Groupings(arrays.levels, _frequencies(arrays), arrays.cluster_weights)
        self.means = [self._mean(arrays, j, names[block]) for j, block in enumerate(arrays.blocks)]
        self.dispersion = self._side("dispersion", names[at.tau], arrays.dispersion)
        self.zero = self._side("zero", names[at.zero], arrays.zero)
        sides = [side for side in (self.dispersion, self.zero) if side]
        self.predictors = [*self.means, *sides]
        self.inflation = None if arrays.hurdle else self.zero
        self.vanishing = [side for side in (self.dispersion, self.inflation) if side]

        self.own = names[at.own]
        typical = np.average(arrays.counts, axis=0, weights=self.weights)
        shared = {"tau": typical.sum() ** (arrays.distribution.power - 1)} if "tau" in names else {}
        self.variances = dict(zip(self.own, typical, strict=False)) | shared

        count = Poisson() if arrays.held and not arrays.own else COUNTS[arrays.distribution.key]()
        if len(self.means) > 1:
            several = Independent if arrays.own or arrays.held else Joint
            self.response = several(count, len(self.means))
        else:
            one: Count = LinearVariance(count) if arrays.distribution.power == 1 and not arrays.held else count
            if arrays.zero:
                one = Hurdle(one) if arrays.hurdle else Inflated(one)
            self.response = one

        self.labels = dict.fromkeys(("response", "seen", "wanted"), ("response", arrays.responses))
        self.labels |= {p.key: (f"column[{y}]", p.columns) for p, y in zip(self.means, arrays.responses, strict=True)}
        self.labels |= {side.key: (f"term[{side.key}]", side.columns) for side in sides}

    def distribution(self, values: Values, data: Data) -> Distribution:
        named = values.named
        means = [mean.at(values.named, data) for mean in self.means]
        given = {"tau": pt.exp(self.dispersion.at(named, data)) if self.dispersion else named.get("tau", constant(0.0))}
        if self.zero:
            given["zero"] = self.zero.at(named, data)
        if len(means) == 1:
            return Distribution(self.response, means[0], given)
        own = stacked(named, self.own) if self.own else constant(np.zeros(len(means)))
        given |= {"means": pt.stack(means, axis=1), "own": own[None], "seen": data["seen"], "wanted": data["wanted"]}
        return Distribution(self.response, pt.zeros_like(means[0]), given)

    def default_priors(self) -> dict[str, Prior]:
        """A `step` of a covariate multiplies the mean by between 1/20 and 20, with a probability of 95%."""
        arrays = self._spec.arrays
        # The τ of μ + τμ is that of μ + τμ² times the mean.
        unit = max(float(np.average(arrays.counts[:, 0], weights=self.weights)), 1) ** (2 - arrays.distribution.power)
        priors = dict.fromkeys(self.variances, prior("HalfStudentT", 3, 2.5 * unit))
        for mean, counts, offset in zip(self.means, arrays.counts.T, arrays.offsets.T, strict=True):
            log_rate = float(np.log(mean.weights @ counts) - logsumexp(offset, b=mean.weights))
            priors |= mean.priors(1.5, log_rate, 2.5, step)
        for side, level in ((self.dispersion, np.log(unit)), (self.zero, 0)):
            if side:
                priors |= side.priors(2, float(level + np.average(side.start, weights=self.weights)), 2.5, step)
        return priors | effects.default_priors(self.groupings, 1.5)

    def variable(self, scope: Scope) -> tuple[str, tuple[str, ...]]:
        return "counts", (scope.row, scope.axis("response", self._spec.arrays.responses))

    def new_data(self, new: "NewRows") -> dict[str, Array]:
        coding, responses = self._spec.coding, self._spec.arrays.responses
        counts, seen = (np.column_stack([read(name) for name in responses]) for read in (new.counts, new.present))
        data = self._data(replace(coding.new(new.frame), counts=counts, observed=seen), np.ones_like(seen))
        return data | {"weight": np.where(seen.any(axis=1), 1.0, 0.0)}

    def outcome(self, data: Data) -> Tensor:
        return data["response"] if self.response.multivariate else data["response"][:, 0]

    def _side(self, key: str, names: Sequence[str], side: "Side | None") -> Predictor | None:
        if side is None:
            return None
        return Predictor(key, names, side.columns, side.matrix, self.weights, f"{key} offset", start=-side.offset)

    @staticmethod
    def _mean(arrays: "CountArrays", j: int, names: Sequence[str]) -> Predictor:
        """It starts at least squares on log(y + ½). Behind a hurdle a zero says nothing of it."""
        name, counts, seen = arrays.responses[j], arrays.counts[:, j], arrays.observed[:, j]
        design = f"x[{name}]", names, arrays.columns[j], arrays.designs[j], arrays.weights * seen, f"offset[{name}]"
        start = np.log(counts + 0.5) - arrays.offsets[:, j]
        return Predictor(*design, informing=counts > 0 if arrays.hurdle else seen, start=start)

    @staticmethod
    def _data(arrays: "CountArrays", wanted: Array) -> dict[str, Array]:
        """``wanted`` marks the counts that are to be drawn. A missing count is 0, and is drawn as 0."""
        data: dict[str, Array] = {"response": arrays.counts.astype(np.int64)}
        if len(arrays.responses) > 1:
            data |= {"seen": 1.0 * arrays.observed, "wanted": 1.0 * wanted}
        for name, design, offset in zip(arrays.responses, arrays.designs, arrays.offsets.T, strict=True):
            data |= {f"x[{name}]": design, f"offset[{name}]": offset}
        for key, side in (("dispersion", arrays.dispersion), ("zero", arrays.zero)):
            data |= {key: side.matrix, f"{key} offset": side.offset} if side else {}
        return data


class Successes(Description):
    """Each of a row's trials succeeds with the probability F(x'β + offset + z'b)."""

    _spec: "BinomialSpec"

    def __init__(self, spec: "BinomialSpec") -> None:
        self._spec, arrays, names = spec, spec.arrays, spec.arrays.x_names
        frequencies = _frequencies(arrays)
        share = (frequencies @ arrays.successes) / (frequencies @ arrays.trials)
        start = links.quantile(arrays.link, share) - arrays.offset
        self.mean = Predictor("x", names, names, arrays.x, frequencies, "offset", start=start)
        self.predictors = [self.mean]
        self.labels = {"x": ("column[x]", names)}
        self.response, self.weights = Binomial(arrays.link), arrays.weights
        self.groupings = Groupings(arrays.levels, frequencies, arrays.cluster_weights)
        self.data = self._data(arrays.successes, arrays.trials, arrays.x, arrays.offset)

    def distribution(self, values: Values, data: Data) -> Distribution:
        return Distribution(self.response, self.mean.at(values.named, data), {"trials": data["trials"]})

    def default_priors(self) -> dict[str, Prior]:
        """In units of the latent error's standard deviation, for a `step` of each covariate."""
        arrays = self._spec.arrays
        unit = links.SPREAD[arrays.link]
        level = -float(np.average(arrays.offset, weights=self.mean.weights))
        return self.mean.priors(1.5 * unit, level, 3 * unit, step) | effects.default_priors(self.groupings, 1.5 * unit)

    def variable(self, scope: Scope) -> tuple[str, tuple[str, ...]]:
        return scope.own("successes"), (scope.row,)

    def new_data(self, new: "NewRows") -> dict[str, Array]:
        spec = self._spec
        successes, trials, given = new.successes(self._spec.successes)
        data = self._data(successes, trials, *spec.design.new(new.frame))
        return data | {"weight": 1.0 * given}

    @staticmethod
    def _data(successes: Array, trials: Array, x: Array, offset: Array) -> dict[str, Array]:
        return {"response": successes.astype(np.int64), "trials": trials.astype(np.int64), "x": x, "offset": offset}


class Measurements(Description):
    """y = x'β + offset + z'b + e, with a normal e. Any error that is stated for y adds to the variance of e."""

    _spec: "NormalSpec"

    def __init__(self, spec: "NormalSpec") -> None:
        self._spec, arrays, names = spec, spec.arrays, spec.arrays.x_names
        frequencies = _frequencies(arrays)
        y = arrays.y - arrays.offset
        self._known = f"stated variance of {spec.response.column}"
        self.mean = Predictor("x", names, names, arrays.x, frequencies, "offset", start=y)
        self.predictors = [self.mean]
        self.labels = {"x": ("column[x]", names)}
        self.response, self.weights = Normal(), arrays.weights
        self.data = self._data(arrays.y, arrays.sides, arrays.known, arrays.x, arrays.offset)
        residuals = y - arrays.x @ self.mean.nearest(y)
        unit = float(np.sqrt(np.average(residuals**2 + arrays.known, weights=frequencies)))
        self.groupings = Groupings(arrays.levels, frequencies, arrays.cluster_weights, unit)
        means = [(np.bincount(e.codes, residuals) / np.bincount(e.codes))[e.codes] for e in arrays.levels]
        self.variances = {"residual_var": 1 / min([unit**2, *(np.var(residuals - own) or unit**2 for own in means)])}

    def distribution(self, values: Values, data: Data) -> Distribution:
        given = {"variance": values.named["residual_var"]} | ({"side": data["side"]} if "side" in data else {})
        if self._known in data:
            given["variance"] = given["variance"] + data[self._known]
        return Distribution(self.response, self.mean.at(values.named, data), given)

    def default_priors(self) -> dict[str, Prior]:
        """In units of the response's standard deviation, as for the closed-form line."""
        y, weights, unit = self._spec.y, self.mean.weights, self.groupings.unit
        level = float(np.average(y, weights=weights))
        sd = max(float(np.sqrt(np.average((y - level) ** 2, weights=weights))), unit)
        sd /= np.mean(self._spec.arrays.sides == 0)  # censoring hides some of the spread
        priors = self.mean.priors(5 * sd, level, 2.5 * sd) | {"residual_var": prior("Exponential", 0.5 / sd**2)}
        return priors | effects.default_priors(self.groupings, 1.5 * sd / unit)

    def variable(self, scope: Scope) -> tuple[str, tuple[str, ...]]:
        return scope.response(self._spec.response.label), (scope.row,)

    def new_data(self, new: "NewRows") -> dict[str, Array]:
        spec = self._spec
        given = new.has(self._spec.response.columns)
        sides = np.zeros(len(new.frame))
        if given.any():
            sides[given] = spec.sides(new.frame[given])
        data = self._data(
            new.response(spec.response), sides, spec.known_variances(new.frame), *spec.design.new(new.frame)
        )
        return data | {"weight": 1.0 * given}

    def _data(self, y: Array, sides: Array, known: Array, x: Array, offset: Array) -> dict[str, Array]:
        data = {"response": y, "x": x, "offset": offset} | ({"side": sides} if self._spec.censored else {})
        return data | ({self._known: known} if self._spec.response_sd else {})


def _frequencies(arrays: "Sample") -> Array:
    """How many rows each row stands for, with its outermost cluster's weight."""
    return arrays.weights * (arrays.cluster_weights[arrays.levels[0].codes] if arrays.levels else 1)


def describe(spec: "Spec") -> Description:
    """Of a model without mismeasured covariates."""
    own: dict[str, Callable[[Any], Description]] = {"ordinal": Ratings, "binomial": Successes, "eiv": Measurements}
    return own.get(spec.family, Counts)(spec)
