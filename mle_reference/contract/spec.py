"""`Spec`: all that the shared code, and the Bayesian engine, may ask of a family."""

import copy
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self, TypeAlias

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, Seed
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.replicator import Replicator
from mle_reference.errors import Doubt, InputError, Note, choose, listing, unknown
from mle_reference.formulas.design import Design
from mle_reference.latent.levels import Level
from mle_reference.numerics.inference import Inference
from mle_reference.numerics.optimise import Likelihood
from mle_reference.tables.columns import Selection, groups_of, label, numbers, select_rows, take
from mle_reference.tables.expand import write_out
from mle_reference.tables.factors import Ordered
from mle_reference.tables.file_notes import carried
from mle_reference.tables.frequencies import WEIGHT_TYPES, effective_scale, survey_notes
from mle_reference.tables.sampling import Sampling
from mle_reference.tables.survey import Survey

Params: TypeAlias = Mapping[str, float] | pd.Series | Sequence[float] | Array
Kind = Literal["threshold", "intercept", "coefficient", "spread", "correlation", "other"]

WEIGHTED = Doubt(
    "This rests on the likelihood, which allows for sampling weights only on average.",
    "likelihood_ignores_weights",
    advice="Use the fit's own intervals, ``wald_test`` or ``mle.lr_test``, or the bootstrap of rows or clusters.",
)


@dataclass(frozen=True)
class Parameter:
    """A reported parameter. A spread (a standard deviation, a variance, τ) is at least 0."""

    name: str
    kind: Kind
    term: str | None = None  # the formula term that it belongs to, for tests of whole terms

    @property
    def bounds(self) -> tuple[float, float]:
        return {"spread": (0.0, np.inf), "correlation": (-1.0, 1.0)}.get(self.kind, (-np.inf, np.inf))


@dataclass(frozen=True)
class Pointwise:
    """Each unit's log-likelihood as a function of the parameters and of one draw of the latent variables."""

    function: Callable[[Array, Mapping[str, Array]], Array]
    weights: Array  # how many identical units each entry stands for
    index: pd.Index


@dataclass(frozen=True)
class Block:
    """A design with its coefficients: ``design.matrix[:, columns] @ params[at]``."""

    design: Design
    at: Array
    columns: Array | None = None  # None where every column has a coefficient


@dataclass(frozen=True)
class LinearPredictor:
    """A sum of blocks. Tests of terms, and whether a combination is estimable, are worked out from these."""

    blocks: tuple[Block, ...]
    rows: Array | None = None  # marks the rows of ``data`` that inform it, where not all do
    term_name: str = "{}"  # how its terms are named in tables
    divides: bool = False  # whether the other predictors are divided by its exponential


@dataclass(frozen=True)
class Ratings:
    """What the shared means and diagnostics need of an ordered response."""

    response: Ordered
    thresholds: Callable[[Array], Array]  # from the parameter vector
    censored: Array | None = None  # marks the rows that are known only to lie above their category


@dataclass(frozen=True)
class Boundary:
    """The parameters that a smaller model puts on the edge of their range, which shape the likelihood ratio's law."""

    count: int
    weights: tuple[float, ...] | None = None  # the chances that 0, 1, … of them come out inside; None for binomial
    notes: tuple[Note, ...] = ()


class Spec(ABC):
    """A model described once, for both engines: its rows, arrays and parameters. Treat it as frozen.

    A family's ``__init__`` takes the arguments of its model class. It calls `bind`, builds its arrays from ``data``,
    sets the attributes of the second group below, and ends with `declare`.
    """

    family: str
    title: str
    variant: ClassVar[str] = ""  # names the module of its graph, where that is not the family's own
    averaging: Mapping[str, Any] = {}  # keywords of `predictor` for marginal effects and contrasts
    typical: Mapping[str, Any] = {}  # and those that are changed for random effects of zero

    # Set by `bind` and `declare`.
    formula: Any
    options: dict[str, Any]  # the keywords that made it, as plain JSON values
    source: pd.DataFrame  # the columns in use, with every row of the input
    selection: Selection
    data: pd.DataFrame  # the columns and rows in use, in the input's order and with its index
    frequencies: Array  # how many rows each row of ``data`` stands for
    nobs: Any  # their sum
    weight_columns: tuple[str | None, str | None]  # of repeats: for rows, and for clusters
    sampling_columns: tuple[str | None, str | None]  # the same for those of the two that hold sampling weights
    weight_scales: tuple[float, float]  # what the likelihood multiplies each of the two by
    group_columns: tuple[str, ...]
    unit_columns: tuple[str, ...]  # those of them that label the units that standard errors go by
    notes: tuple[Note, ...]
    parameters: tuple[Parameter, ...]
    param_names: tuple[str, ...]

    # Set by the family.
    responses: tuple[str, ...]  # the columns that `simulate` replaces
    designs: tuple[Design, ...]  # every design that predictions use
    covariates: tuple[str, ...]  # the columns that have a marginal effect
    factors: tuple[str, ...] = ()  # those among them that enter as factors
    aliased: tuple[str, ...] = ()  # names of coefficients that were set aside
    survey: Survey | None = None  # the design, where the model was given one
    ratio_name: str | None = None  # what exp(β) is called, where it has a meaning
    identity_link = False  # whether predictions under `averaging` are the linear predictor itself
    is_normal = False  # whether the response is normal, so that the adjusted likelihood is REML's
    ratio_sign = 1  # −1 where the ratio is exp(−β), as a hazard ratio is
    crossed: tuple[str, ...] = ()  # groupings that tie all the rows together, so that no clusters are independent
    unmodelled: tuple[Note, ...] = ()  # warns of clusters that the standard errors allow for, and the likelihood not
    units: tuple[str, ...] = ("row",)  # what `pointwise` can score, the default first

    @abstractmethod
    def __init__(self, formula: Any, data: Any, **options: Any) -> None: ...

    def bind(
        self,
        formula: Any,
        table: pd.DataFrame,
        options: Mapping[str, Any],
        *,
        required: Sequence[str],
        any_of: Sequence[Sequence[str]] = (),
        weights: str | None = None,
        group_weights: str | None = None,
        sampling_weights: Sequence[str] = (),
        groups: Sequence[str] = (),
        weight_type: str = "auto",
    ) -> None:
        """Apply the one row mask. ``groups`` are the columns that together label the independent clusters."""
        weighting = [*(name for name in (weights, group_weights) if name is not None), *sampling_weights]
        self.formula, self.options = copy.deepcopy(formula), copy.deepcopy(dict(options))
        used = [*required, *(name for names in any_of for name in names), *weighting, *groups]
        self.source = take(table, used).copy()  # the table may be a view of an array that the user writes to again
        self.source.attrs = {}
        self.selection = select_rows(self.source, required, any_of, weighting, groups)
        self.group_columns = self.unit_columns = tuple(groups)
        kept = self.selection.kept
        self.data = self.source.copy(deep=False) if kept.all() else self.source[kept]
        read = carried(table.attrs.get("notes", ()), used, weighting)
        self.source.attrs = {"notes": read}  # only now, as pandas copies them at each step
        if isinstance(labels := table.attrs.get("labels"), Mapping):
            self.source.attrs["labels"] = {name: str(labels[name]) for name in used if name in labels}
        self.notes = (*read, *self.selection.notes)
        self._read_weights((weights, group_weights), weight_type)

    def _read_weights(self, columns: tuple[str | None, str | None], weight_type: str) -> None:
        """Tell repeats from sampling weights, which fractions must be unless ``weight_type`` says otherwise."""
        choose("weight_type", weight_type, WEIGHT_TYPES)
        self.frequencies, self._sampling = np.ones(len(self.data)), np.ones(len(self.data))
        roles: list[tuple[str | None, str | None, float]] = []
        for name, groups in zip(columns, ((), self.group_columns), strict=True):
            values = np.ones(1) if name is None else numbers(self.data[name], "weight")
            fractions = bool((values % 1).any())
            sampling = name is not None and (weight_type == "sampling" or (fractions and weight_type == "auto"))
            if fractions or sampling:
                self.options["weight_type"] = weight_type
            if name is None or not sampling:
                self.frequencies = self.frequencies * values
                roles.append((name, None, 1.0))
                continue
            each = np.unique(groups_of(self.data, groups).codes, return_index=True)[1] if groups else slice(None)
            roles.append((None, name, effective_scale(values[each])))
            self._sampling = self._sampling * values * roles[-1][2]
            finding = (
                f"The weight {name} has fractions, so it is taken as a sampling weight, whose scale has no effect."
            )
            advice = "If it counts repeats, give ``weight_type='frequency'``."
            self.notes += (Note(finding, "fractional_weights", advice=advice, columns=name),) * (weight_type == "auto")
        self.weight_columns, self.sampling_columns, self.weight_scales = zip(*roles, strict=True)
        if self.sampled:
            self.unmodelled = (WEIGHTED,)
        total = float(self.frequencies.sum())
        self.nobs = int(total) if total.is_integer() else total

    @property
    def variable_labels(self) -> Mapping[str, str]:
        """What the data's file calls the columns in use."""
        return self.source.attrs.get("labels", {})

    @property
    def sampled(self) -> bool:
        """Whether ``weights=`` or ``group_weights=`` holds sampling weights."""
        return any(self.sampling_columns)

    def choose_units(self, sampling: Sampling) -> None:
        """Let standard errors go by the outermost of ``groups=`` that is no covariate, or by ``errors_by=``."""
        self.unit_columns = columns = tuple(sampling.cluster_columns)
        errors_by, strata = sampling.errors_by, sampling.strata
        if errors_by is not None:
            choose("column of groups= for errors_by=", errors_by, [name for name in columns if name != strata])
        if len(columns) < 2:
            return
        outer = [name for name in columns[:-1] if name not in (*self.covariates, strata)]
        usual = next((name for name in outer if self.data[name].nunique() > 1), columns[-1])
        chosen = errors_by or usual
        self.unit_columns = columns[: columns.index(chosen) + 1]
        if not chosen == usual == columns[-1]:
            self.options["errors_by"] = chosen

    def declare(self, parameters: Sequence[Parameter], notes: Sequence[Note] = ()) -> None:
        self.parameters = tuple(parameters)
        self.param_names = tuple(parameter.name for parameter in parameters)
        if len(set(self.param_names)) < len(parameters):
            twice = Counter(self.param_names).most_common(1)[0][0]
            raise InputError(f"Two parameters would both be called {twice!r}. Rename the column.")
        self.notes = tuple(dict.fromkeys([*self.notes, *self._weight_notes(), *notes]))

    def _weight_notes(self) -> list[Note]:
        given = [name for name in self.weight_columns if name is not None]
        notes = []
        for name, clusters in zip(self.weight_columns, ((), self.group_columns), strict=True):
            if name is not None:
                listed = self.source[self.selection.kept | (numbers(self.source[name]) == 0)]
                notes += survey_notes(listed.drop(columns=given), name, numbers(listed[name]), self.responses, clusters)
        return notes

    @abstractmethod
    def simulate(self, params: Params, seed: Seed = None) -> pd.DataFrame:
        """The model's table with new responses drawn at ``params``. Weighted rows are written out one by one."""

    @abstractmethod
    def predictor(self, new: pd.DataFrame, *args: Any, **how: Any) -> Quantity:
        """Predictions for new rows as a function of the parameters."""

    @abstractmethod
    def linear_predictors(self) -> list[LinearPredictor]:
        """The fixed part of the model."""

    def ratings(self) -> Ratings | None:
        """The ordered response, in a family that has one."""
        return None

    @property
    def levels(self) -> Sequence[Level]:
        """The groupings that have random effects."""
        return ()

    @property
    def row_weights(self) -> Array:
        """Each row's weight in an average over the population, such as a marginal effect."""
        if self.survey is not None:
            return self.survey.weights
        return self.frequencies * self._sampling if self.sampled else self.frequencies

    @property
    def outcomes(self) -> tuple[str, ...]:
        """Those of ``responses`` that stand left of the formula's tilde: no readings, and no marks of censoring."""
        return self.responses[:1]

    def averaged_rows(self) -> pd.DataFrame:
        """``data`` as such an average predicts it. A column that a family adds keeps rows apart that look alike."""
        return self.data

    def likelihood(self, found: Estimate) -> Likelihood:
        """The objective that was maximised, for profile intervals."""
        raise InputError(f"{self.title} has no likelihood to profile.")

    def inference(self, found: Estimate) -> Inference:
        """The small-sample intervals and tests. It is called when one is first asked for."""
        return found.sandwich_inference() or found.wald_inference()

    def simulation_keywords(self) -> Mapping[str, Any]:
        """What `simulate` learns from the data, as the keywords that make a model of another table draw alike."""
        return {}

    def replicator(self, found: Estimate) -> Replicator:
        """The short way to bootstrap an estimate, for a model whose rows all have a frequency of 1."""
        return Replicator()

    def reweighted_estimates(self, found: Estimate) -> Callable[[Array], Array | None]:
        """The short way to the estimates when each row's weight is multiplied by a factor. None declines it."""
        return lambda factors: None

    def near(self, found: Estimate) -> Array | None:
        """The estimate as a replicate's start, or None where a fit's own start might climb another peak.

        A second peak comes with a variance or a correlation that the data cannot hold off its boundary.
        """
        bounds = np.array([parameter.bounds for parameter in self.parameters]).T
        clear = (np.abs(bounds - found.values) > 3 * found.errors).all()
        return found.values if found.converged and clear else None

    def pointwise(self, unit: str) -> Pointwise:
        """The log-likelihood by "row" or by "cluster", whichever `units` lists."""
        raise InputError(f"{self.title} has no likelihood, so it has no leave-one-out cross-validation.")

    def random_effects(self, group: str | None = None) -> Quantity:
        """The clusters' effects for one grouping, by default the first."""
        raise InputError(f"{self.title} has no random effects.")

    def intraclass(self) -> Quantity:
        """The intraclass correlations as a function of the parameters."""
        raise InputError("Only a model with a random intercept has an intraclass correlation.")

    def bias(self, levels: Array, relative: bool) -> Quantity:
        """How far one method reads above another at some levels."""
        raise InputError("A bias compares two methods, so it needs an ErrorsInVariables model such as 'new ~ old'.")

    def check_nested(self, smaller: Self) -> None:
        """Refuse a ``smaller`` model, fitted to the same responses, that is no special case of this one."""
        extra = [name for name in smaller.param_names if name not in self.param_names]
        if extra:
            raise InputError(f"The models are not nested: only the smaller one has {listing(extra)}.")

    def boundary(self, smaller: Self) -> Boundary:
        """What a nested ``smaller`` model puts on the boundary: by default, the spreads that it lacks."""
        spreads = [sum(parameter.kind == "spread" for parameter in spec.parameters) for spec in (smaller, self)]
        return Boundary(max(spreads[1] - spreads[0], 0))

    def common_rule(self, found: Estimate, smaller: Self, other: Estimate) -> Mapping[str, Any] | None:
        """Keywords of ``fit`` that compute this likelihood and a smaller model's alike, or None if they were."""
        return None

    def at_zero(self, name: str) -> tuple[Array, float]:
        """The maximum with one parameter at 0, and its log-likelihood, where no formula describes that model."""
        raise InputError(f"To test {name}, fit the model without it, and give that fit as the null.")

    def nesting_of(self, group: str) -> tuple[str, ...]:
        """The columns that tell apart the clusters which ``group`` labels, with any that they are nested in."""
        columns = self.group_columns
        return columns[: columns.index(group) + 1] if group in columns else (group,)

    def reference_levels(self) -> list[str]:
        """Each factor's reference level. In a table that lacks one, the coefficients mean something else."""
        return [label(levels[0]) for design in self.designs for levels in design.factor_levels.values()]

    def kept_apart(self, table: pd.DataFrame) -> pd.DataFrame:
        """``table``, whose clusters were copied and renamed, with any inner clusters still nested in them."""
        return table

    def with_data(self, data: Any) -> Self:
        """The same model for another table."""
        return type(self)(self.formula, data, **self.options)

    def unweighted(self) -> pd.DataFrame:
        """``data`` with each weighted row and cluster written out, and weights of 1."""
        return write_out(self.data, *self.weight_columns, self.group_columns, self.design_columns)

    def with_whole_design(self, table: pd.DataFrame) -> pd.DataFrame:
        """In a survey, a table like ``data`` with the dropped rows back in their places."""
        if self.survey is None or self.selection.kept.all():
            return table
        whole = self.source.copy()
        for name in self.responses:
            whole.iloc[self.selection.kept, list(whole.columns).index(name)] = table[name].to_numpy()
        return whole

    @property
    def design_columns(self) -> set[str]:
        """The columns that are covariates or offsets, and so cannot be relabelled."""
        return {name for design in self.designs for name in design.source.columns}

    def vector(self, params: Params, fill: Array | None = None) -> Array:
        """Parameters by name or in order, as a checked vector. ``fill`` supplies those that are not named."""
        names = self.param_names
        try:
            if isinstance(params, Mapping | pd.Series):
                given = dict(params)
                known = set(names)
                for name in given:
                    if name not in known:
                        raise unknown("parameter", name, names)
                absent = [name for name in names if name not in given]
                if absent and fill is None:
                    raise InputError(f"There is no value for {listing(absent, 12)}.")
                values = np.array(
                    [given.get(n, fill[i] if fill is not None else 0) for i, n in enumerate(names)], float
                )
            else:
                values = np.array(params, dtype=float)
        except InputError:
            raise
        except (TypeError, ValueError):
            raise InputError("Parameter values must be numbers, by name or in the order of param_names.") from None
        if values.shape != (len(names),):
            raise InputError(f"The model has {len(names)} parameters, {listing(names)}, but got {values.size} values.")
        for parameter, value in zip(self.parameters, values, strict=True):
            low, high = parameter.bounds
            if not (np.isfinite(value) and low <= value <= high):
                raise InputError(f"{parameter.name} must be a finite number from {low:g} to {high:g}, not {value:g}.")
        return values

    @property
    def formula_text(self) -> str:
        return self.formula if isinstance(self.formula, str) else "; ".join(self.formula)

    def row_facts(self) -> list[tuple[str, str]]:
        """The summary's lines on the rows used and dropped."""
        rows = f"{len(self.data):,}" + ("" if self.nobs == len(self.data) else f" ({self.nobs:,g} with weights)")
        facts = [("Rows", rows)]
        if self.sampled:
            facts.append(("Sampling weights", listing(filter(None, self.sampling_columns))))
        if dropped := len(self.source) - len(self.data):
            facts.append(("Dropped rows", f"{dropped:,}"))
        if self.selection.dropped_clusters:
            facts.append(("Dropped clusters", f"{self.selection.dropped_clusters:,}"))
        return facts if self.survey is None else [*facts, *self.survey.facts()]
