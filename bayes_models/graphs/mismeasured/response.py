"""What a family's graph supplies so that its covariates may be mismeasured."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bayes_models.graphs.algebra import Array, Matrix, Tensor
from bayes_models.graphs.data import Scope
from bayes_models.graphs.latent.groupings import Groupings
from bayes_models.graphs.observed import Unseen
from bayes_models.graphs.priors import Ordered, Prior

if TYPE_CHECKING:
    from bayes_models.new_rows import NewRows

_GRID = np.linspace(-8, 8, 321)  # of a standard normal; even steps resolve the response also under a wide effect
NORMAL = _GRID, np.exp(-(_GRID**2) / 2) / np.exp(-(_GRID**2) / 2).sum()  # points, and their chances


class Predicted(NamedTuple):
    """One kind of prediction, with the fields of `base.Prediction`."""

    keywords: Mapping[str, Any]
    values: Tensor  # (rows, columns)
    columns: list[int] | None = None
    floor: float = 0.0


class Response(ABC):
    """The *naive* model, which takes the readings as true. Its whole linear predictor η comes from outside.

    ``own`` stands for its own parameters, such as thresholds, as `own` gives them. ``rows`` are positions of rows
    that have one of the `kinds`. η has a first axis of those rows, and may have further ones.
    """

    groupings: Groupings
    values: Array  # the fitted rows' responses, as whole numbers
    kinds: Array  # a number for each row, the same for rows that share a formula
    centre: Array  # is taken from the design, where its own parameters stand in for an intercept
    ordered: Ordered = ()
    spreads: tuple[str, ...] = ()  # its own parameters that may well be 0
    effects_keyword: str  # the keyword of ``predict`` that says what to do with random effects
    cost = 1  # of one log-probability, in those of a rating
    closed = False  # whether `blurred` is known

    @abstractmethod
    def default_priors(self) -> dict[str, Prior]:
        """Of the naive model's parameters."""

    @abstractmethod
    def start(self) -> Array:
        """Its neutral search coordinates."""

    @abstractmethod
    def searched(self, x: Tensor) -> tuple[dict[str, Tensor], Matrix]:
        """Its parameters by name at those coordinates, and T for the centred columns."""

    @abstractmethod
    def own(self, named: Mapping[str, Tensor], level: Tensor) -> Tensor:
        """Its own parameters, where centring took ``level`` from η."""

    @abstractmethod
    def logp(self, own: Tensor, rows: Array, eta: Tensor) -> Tensor:
        """The log-probabilities."""

    @abstractmethod
    def slope_and_curvature(self, own: Tensor, rows: Array, eta: Tensor) -> tuple[Tensor, Tensor]:
        """Their first derivatives in η, and minus their second."""

    def blurred(self, own: Tensor, rows: Array, eta: Tensor, variance: Tensor) -> Tensor:
        """`logp` where η is normal, with a variance for each row, if that has a closed form."""
        raise NotImplementedError

    def peak(self, own: Tensor, rows: Array) -> tuple[Tensor, Tensor] | None:
        """Roughly where each row's probability peaks in η, and its curvature there, if that may be far and sharp."""
        return None

    @abstractmethod
    def observe(self, scope: Scope, own: Tensor, eta: Tensor, data: Mapping[str, Tensor], unseen: Unseen) -> None:
        """Declare ``data["response"]``, with ``data["weight"]``, in the model in context."""

    @abstractmethod
    def new_values(self, new: "NewRows") -> Array:
        """As `values`, with 0 where there is none."""

    @abstractmethod
    def predictions(self, own: Tensor, mean: Tensor, variance: Tensor) -> list[Predicted]:
        """For rows whose η is normal."""
