"""What a family's graph provides. The mode search, the sampler and the cross-check need nothing else.

A model has three forms, which the cross-check holds to one another and to the reference engine:

- `Graph.build`, the model of the paper in plain PyMC, for users;
- `Graph.objective`, the likelihood with the latent variables integrated out, whose mode is the estimate;
- `Graph.for_sampling`, the posterior of the first in the coordinates that sample best.

To add to a model, add to those three. A parameter made by `declare.declare_all` then has its prior, its draws in
``idata`` and its checks; a column of `Graph.table` can be replaced by ``set_data``; a `Term` for each independent
unit gives all the covariances. Only a new kind of prediction or of latent variable needs more.

Graphs are evaluated by `bayes_models.tape`, which knows elementwise arithmetic and the usual special functions,
sums, maxima, dot products, cumulative sums, and any indexing, joining or reshaping by constant positions.
``disconnected_grad`` is honoured. A branch of ``pt.switch`` that no element takes costs nothing there, but keep
both branches finite, since PyTensor's own gradient of a user's `build` multiplies the unused one by zero.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar, cast

import numpy as np
import pymc as pm

from bayes_models.algebra import Array, Tensor
from bayes_models.graphs.data import Axes, Scope, Table
from bayes_models.graphs.declare import Numbers
from bayes_models.graphs.given import resolve
from bayes_models.graphs.priors import Bounds, Prior, Priors, centring, draw_jointly
from bayes_models.search import sandwich
from bayes_models.search.knots import split
from bayes_models.search.mode import Mode, curvature_root, search_mode
from bayes_models.search.surface import FixedPoint, Objective
from mle_reference.errors import InputError, Note

if TYPE_CHECKING:
    from bayes_models.new_rows import NewRows
    from mle_reference.contract.model import Model
    from mle_reference.contract.spec import Spec
    from mle_reference.results.fit import Fit

SpecT = TypeVar("SpecT", bound="Spec")
PREDICTED_ROWS = 12  # how many rows the cross-check predicts
MOST_FURTHER = 20_000_000  # numbers in all draws of a latent variable that only ``idata`` holds


class IncomparableError(Exception):
    """Raised by a graph for a part of the cross-check that it cannot supply. The message is the reason."""


@dataclass(frozen=True)
class Sampled:
    """The form that the sampler runs on: a model with a variable for each parameter, as in `Graph.build`.

    The cross-check compares its density with the built graph's, and works the Jacobian out for itself. For that,
    each free variable of the built graph must be a variable of the same name here, or have a source
    (`declare.set_source`) among the parameters.
    """

    model: pm.Model
    start: Numbers  # where the search for its mode begins, at which it is whitened; see `declare.value_of`
    # Its free latent variables, each with the built graph's that it stands for; none if they are integrated out.
    # Each is (terms, clusters), near a standard normal, and not whitened. A cluster's column of the built variable
    # may depend on the parameters, on earlier variables of this mapping, and on its own column here, or on
    # all columns of a variable that `declare.mark_coupling` marks.
    standardised: Mapping[str, str] = field(default_factory=dict)
    recorded: tuple[str, ...] = ()  # variables, beside the parameters, whose draws `Graph.latent_draws` gets
    notes: tuple[Note, ...] = ()


@dataclass(frozen=True)
class Prediction:
    """What ``fit.predict(model.data.iloc[rows], interval=True, **keywords)`` must give."""

    keywords: Mapping[str, Any]
    rows: Array
    values: Tensor  # (rows,) or (rows, columns). Their standard errors follow from `Graph.covariance`.
    columns: Sequence[int] | None = None  # the positions of those columns among the fit's, where it has more
    variance: Tensor = 0.0  # what a row's own latent variable adds to the square of the standard error
    floor: float = 0.0  # a difference counts in standard errors, or in units of this where it is larger
    score: Tensor = None  # for known clusters, an input: z'b lies this many standard deviations from its mean


@dataclass(frozen=True)
class LatentMeans:
    """What ``fit.random_effects(name)`` or ``fit.true_values()`` must give, at some positions of its index."""

    kind: Literal["effect", "true"]
    name: str
    at: Array
    mean: Tensor  # (positions, terms) for effects, and (positions,) for true values
    variance: Tensor
    floor: Tensor  # a difference counts in standard deviations, or in units of this where it is larger


class Graph(ABC, Generic[SpecT]):
    """One model on the Bayesian side.

    Ratings and counts have the `regression.graph.RegressionGraph`. A family with an estimator of its own has a subclass
    called ``<Key>Graph`` in its ``graph.py``, or ``<Variant>Graph`` in a file named after the variant.
    """

    integrated_only: str | None = None  # why `build` cannot keep the latent variables, if it cannot
    integrates_cheaply = True  # whether the integrated `build` is exact, and quick enough for thousands of points
    sampled_units = False  # whether the weights of the objective's terms are sampling weights, and not repeats
    _corrected: tuple[Mode, sandwich.Units] | None = None

    def __init__(self, model: "Model", options: Mapping[str, Any]) -> None:
        """``options`` are ``fit.options`` of the fit under check, or empty for the default estimator."""
        self.model, self.options = model, options
        self.spec = cast(SpecT, model.spec)  # for its arrays and labels, and to code new rows; never for a formula
        self.names: tuple[str, ...] = model.param_names
        self.bounds: dict[str, Bounds] = {parameter.name: parameter.bounds for parameter in model.spec.parameters}
        self.scope = Scope(self.names, model.spec.responses, model.data.columns)

    # The priors

    @abstractmethod
    def default_priors(self) -> dict[str, Prior]:
        """A proper, weak prior for each parameter, scaled to the data so that units and origins change nothing."""

    def priors(self, given: Any) -> Priors:
        """The priors in force, given the user's ``priors=``. Any hyperpriors come last."""
        bounds = self.bounds | self.optional_priors()
        return self.effective_priors(resolve(self.default_priors(), bounds, self.spec.parameters, given))

    def optional_priors(self) -> dict[str, Bounds]:
        """Quantities that are fixed unless the user gives them a prior. They are then sampled and reported."""
        return {}

    def effective_priors(self, priors: Priors) -> Priors:
        """The priors as they will be used, where replacing one changes what another applies to."""
        return priors

    def prior_draws(self, priors: Priors, count: int, rng: np.random.Generator) -> Array:
        """(count, parameters) draws from the joint prior that `build` declares."""
        return draw_jointly(priors, self.bounds, count, rng, allowed=self.allowed)

    def prior_arguments(self, priors: Priors, draws: Numbers) -> dict[str, Array]:
        """For each prior, the draws of the quantity that it is the prior of."""
        return {name: draws[name] + centring(chosen.centre, draws) for name, chosen in priors.items()}

    def allowed(self, params: Array) -> Array:
        """Which rows of (draws, parameters) meet the joint constraints, beyond bounds and the thresholds' order."""
        return np.ones(len(params), bool)

    # The built graph

    @abstractmethod
    def build(self, priors: Priors, table: Table, integrated: bool, within: pm.Model | None = None) -> pm.Model:
        """The model, in a block ``with pm.Model(model=within)``, with a scalar variable for each parameter.

        Its rows come from ``scope.declare(table)``. Each observed variable has one log-density for each row, and
        draws that need no free variable by row, which new rows would lack. The priors may all be flat. Set no
        ``initval``: PyMC's model transformations refuse it.
        """

    @abstractmethod
    def table(self, integrated: bool) -> Table:
        """The fitted rows, from the arrays."""

    @abstractmethod
    def new_table(self, new: "NewRows") -> Table:
        """A user's rows, with the keys of `table`. A response that they lack is 0."""

    @abstractmethod
    def first_guess(self) -> Numbers:
        """Values of the parameters, well inside their ranges, from which to search the built graph."""

    def further_draws(self, draws: Numbers, rng: np.random.Generator) -> dict[str, Array]:
        """Draws of the built graph's latent variables that a posterior does not keep, given all that it does."""
        return {}

    # The integrated form

    @abstractmethod
    def start(self) -> Array:
        """A neutral point for `objective`. It owes nothing to the estimate."""

    @abstractmethod
    def objective(self, x: Tensor) -> Objective:
        """The integrated model in unconstrained coordinates of order one.

        A boundary should be an ordinary point of them: a variance is x², so that zero can be a smooth mode.
        """

    def find_mode(self) -> Mode:
        """The mode under flat priors."""
        return search_mode(self.objective, self.start())

    # The sampled form

    def for_sampling(self, priors: Priors, fit: "Fit | None") -> Sampled:
        """The same posterior as `build`, in a ``pm.Model(model=None)``. ``fit`` may change only the speed."""
        return Sampled(self.build(priors, self.table(True), True), self.first_guess())

    def interval_covariance(self, fit: "Fit | None") -> sandwich.IntervalCovariance | None:
        """What the posterior is widened to, if anything. Of the default ``fit``, only its choice of method counts."""
        if self.spec.crossed or not (self.spec.unmodelled or (fit is not None and fit.estimate.by_sandwich)):
            return None
        graph = type(self)(self.model, {"cov": sandwich.CORRECTED})
        return graph.interval_covariance_at(graph.find_mode())

    @property
    def _thresholds(self) -> int:
        return sum(parameter.kind == "threshold" for parameter in self.spec.parameters)

    def _split(self, mode: Mode) -> tuple[Mode, Array]:
        """The mode along whose axes a sandwich is taken, and any others, along which the model is trusted."""
        arrays: Any = getattr(self.spec, "arrays", None)
        if getattr(arrays, "many", False) and self.options.get("cov") != "opg":
            major, minor = split(mode, self._thresholds)
            weights = arrays.frequencies
            return major, minor * np.sqrt(weights @ weights / weights.sum() if arrays.sampled else 1)
        return mode, mode.axes[:, :0]

    def interval_covariance_at(self, mode: Mode) -> sandwich.IntervalCovariance:
        """Under ``options`` that ask for the corrected sandwich. It spares finding the units of `covariance` again."""
        if self._corrected and self._corrected[0] is mode:
            units = self._corrected[1]
        else:
            units = self.units(self._split(mode)[0])
        return sandwich.IntervalCovariance(mode, units, units.root(sandwich.CORRECTED), units.source)

    def latent_axes(self) -> dict[str, Axes]:
        """The latent variables that a posterior keeps, by their names in the built graph."""
        return {}

    def latent_draws(self, draws: Numbers, rng: np.random.Generator) -> dict[str, Array]:
        """Those variables, given the draws of all that has a prior and of `Sampled.recorded`."""
        return {name: draws[name] for name in self.latent_axes() if name in draws}

    def notes_on(self, params: Array) -> tuple[Note, ...]:
        """What the user must know about a posterior with these (draws, parameters)."""
        return ()

    # The cross-check. Each of the first three may raise `IncomparableError`.

    def covariance(self, mode: Mode) -> Array:
        """A root of the covariance that ``options`` ask for, as (search coordinates, any number of axes)."""
        kind = self.options.get("cov", "observed")
        if kind == "observed":
            return curvature_root(mode)
        major, minor = self._split(mode)
        units = self.units(major, leverages=bool(sandwich.POWERS.get(kind)))
        self._corrected = (mode, units) if kind == sandwich.CORRECTED else None
        return np.hstack([sandwich.covariance_root(units, kind), minor])

    def units(self, mode: Mode, leverages: bool = True) -> sandwich.Units:
        """The independent units of `objective`, under ``options`` that ask for a sandwich."""
        units, linear = sandwich.units_at(mode, self.sampled_units), self.linear_coordinates()
        if not leverages:
            return units
        ordered = 0 if "odds" in self.spec.options else self._thresholds  # only cumulative ones keep an order
        return sandwich.with_shares(units, mode, linear, np.isin(np.arange(len(linear)), range(1, ordered)))

    def linear_coordinates(self) -> Array:
        """Marks the search coordinates of coefficients and thresholds: the lowest, and then the logs of their gaps."""
        return np.array([each.kind in ("threshold", "intercept", "coefficient") for each in self.spec.parameters])

    @abstractmethod
    def derived(
        self, x: Tensor, mode: Mode, fixed_points: list[FixedPoint], rng: np.random.Generator
    ) -> Sequence[Prediction | LatentMeans]:
        """The predictions of `PREDICTED_ROWS` rows, and the latent variables of some clusters, as functions of ``x``.

        They are evaluated at and about ``mode``, and may add to ``fixed_points``.
        """

    @abstractmethod
    def joint(self, x: Array, params: Numbers, rows: Array, rng: np.random.Generator) -> tuple[Numbers, float]:
        """Values for the latent variables, and what the built graph's log-density must then be, without priors.

        ``x`` and ``params`` are one point, in the search's coordinates and by name. Only ``rows`` of `table` count.
        The density must come from the code of `objective`, and not from that of `build`. The graph has its latent
        variables, unless it is `integrated_only`.
        """

    def shared_rule(self, fit: "Fit") -> dict[str, Any]:
        """The keywords of an approximate integral in ``fit`` that the graph must repeat, for the two to be compared."""
        return {}

    def remarks(self, fit: "Fit") -> tuple[Note, ...]:
        """Notes on how this fit and this graph were made comparable."""
        return ()

    def approximation(self, fit: "Fit") -> str | None:
        """A sentence that names an approximation in ``fit`` which this graph does not share, to explain a gap."""
        return None


def some(count: int, most: int, rng: np.random.Generator) -> Array:
    """All positions below ``count``, or ``most`` random ones, in order."""
    return np.arange(count) if count <= most else np.sort(rng.choice(count, most, replace=False))


def graph_of(model: "Model", options: Mapping[str, Any] | None = None) -> Graph:
    """The graph of a model. ``options`` are those of the fit that it is to be compared with."""
    if not hasattr(model, "fit") or not hasattr(model, "formula"):
        hint = " Pass fit.model." if hasattr(model, "model") else ""
        raise InputError(f"This needs a model, such as mle.OrdinalMixed(...), not a {type(model).__name__}.{hint}")
    own = f"bayes_models.families.{model.family}.{model.spec.variant or 'graph'}"
    if find_spec(own) is None:
        return import_module("bayes_models.graphs.regression.graph").RegressionGraph(model, options or {})
    name = f"{(model.spec.variant or model.family).capitalize()}Graph"
    return getattr(import_module(own), name)(model, options or {})
