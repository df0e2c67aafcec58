"""`Spec`: all that the shared code, and the Bayesian engine, may ask of a family."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, Seed
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.parameters import Parameter, Params, as_vector
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.replicator import Replicator
from mle_reference.contract.rows import BoundRows
from mle_reference.errors import InputError, Note, listing
from mle_reference.formulas.design import Design
from mle_reference.latent.levels import Level
from mle_reference.numerics.inference import Inference
from mle_reference.numerics.optimise import Likelihood
from mle_reference.tables.columns import label
from mle_reference.tables.factors import Ordered


@dataclass(frozen=True)
class Pointwise:
    """Each unit's log-likelihood as a function of the parameters and of one draw of the latent variables."""

    function: Callable[[Array, Mapping[str, Array]], Array]
    weights: Array  # how many identical units each entry stands for
    index: pd.Index


@dataclass(frozen=True)
class DesignBlock:
    """A design with its coefficients: ``design.matrix[:, columns] @ params[at]``."""

    design: Design
    at: Array
    columns: Array | None = None  # None where every column has a coefficient


@dataclass(frozen=True)
class LinearPredictor:
    """A sum of blocks. Tests of terms, and whether a combination is estimable, are worked out from these."""

    blocks: tuple[DesignBlock, ...]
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


class Spec(BoundRows, ABC):
    """A model described once, for both engines: its rows, arrays and parameters. Treat it as frozen.

    A family's ``__init__`` takes the arguments of its model class. It calls `bind`, builds its arrays from ``data``,
    sets the attributes that are marked "Set by the family", here and in `BoundRows`, and ends with `declare`.
    """

    family: str
    title: str
    variant: ClassVar[str] = ""  # names the module of its graph, where that is not the family's own
    averaging: Mapping[str, Any] = {}  # keywords of `predictor` for marginal effects and contrasts
    typical: Mapping[str, Any] = {}  # and those that are changed for random effects of zero

    # Set by `declare`.
    parameters: tuple[Parameter, ...]
    param_names: tuple[str, ...]

    # Set by the family.
    factors: tuple[str, ...] = ()  # those among them that enter as factors
    aliased: tuple[str, ...] = ()  # names of coefficients that were set aside
    ratio_name: str | None = None  # what exp(β) is called, where it has a meaning
    identity_link = False  # whether predictions under `averaging` are the linear predictor itself
    log_link = False  # whether the population's mean is e to the predictor, and to half the effects' variance
    is_normal = False  # whether the response is normal, so that the adjusted likelihood is REML's
    ratio_sign = 1  # −1 where the ratio is exp(−β), as a hazard ratio is
    crossed: tuple[str, ...] = ()  # groupings that tie all the rows together, so that no clusters are independent
    units: tuple[str, ...] = ("row",)  # what `pointwise` can score, the default first

    @abstractmethod
    def __init__(self, formula: Any, data: Any, **options: Any) -> None: ...

    def declare(self, parameters: Sequence[Parameter], notes: Sequence[Note] = ()) -> None:
        self.parameters = tuple(parameters)
        self.param_names = tuple(parameter.name for parameter in parameters)
        if len(set(self.param_names)) < len(parameters):
            twice = Counter(self.param_names).most_common(1)[0][0]
            raise InputError(f"Two parameters would both be called {twice!r}. Rename the column.")
        self.notes = tuple(dict.fromkeys([*self.notes, *self._weight_notes(), *notes]))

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

    def cluster_regression(self) -> tuple[Array, float] | None:
        """A further regression with a row for each cluster: its (columns, responses) coefficients' places, and df."""
        return None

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
        """The estimate as a replicate's start, or None where a fit's own start might lead to another maximum.

        A second maximum comes with a variance or a correlation that the data cannot hold off its boundary.
        """
        clear = (np.abs(self.bounds.T - found.values) > 3 * found.errors).all()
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

    def reference_levels(self) -> list[str]:
        """Each factor's reference level. In a table that lacks one, the coefficients mean something else."""
        return [label(levels[0]) for design in self.designs for levels in design.factor_levels.values()]

    def with_data(self, data: Any) -> Self:
        """The same model for another table."""
        return type(self)(self.formula, data, **self.options)

    @property
    def bounds(self) -> Array:
        """(parameters, 2): the ends of each one's range."""
        return np.array([parameter.bounds for parameter in self.parameters])

    def vector(self, params: Params, fill: Array | None = None) -> Array:
        """Parameters by name or in order, as a checked vector. ``fill`` supplies those that are not named."""
        return as_vector(self.parameters, params, fill)

    @property
    def formula_text(self) -> str:
        return self.formula if isinstance(self.formula, str) else "; ".join(self.formula)
