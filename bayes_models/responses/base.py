"""What a response gives. It knows nothing of covariates, random effects or priors."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayes_models.algebra import Array, Tensor, constant, spread_like
from bayes_models.rows import Rows

Given = Mapping[str, Tensor]  # by name, all but η that a row's distribution depends on, such as "tau" or "thresholds"
Average = Callable[[Tensor], Tensor]  # over the second axis, which holds the values that η may take in a row

PROBABILITY_FLOOR = 1e-5  # of a predicted probability's standard error


class Predicted(NamedTuple):
    """What ``fit.predict(**keywords)`` must give. See `graphs.base.Prediction`."""

    keywords: Mapping[str, Any]
    values: Tensor
    floor: float = 0.0
    columns: Sequence[int] | None = None


class Response(ABC):
    """The distribution of a row's response y, at its linear predictor η and at whatever else is ``given``.

    η has a first axis of rows, and may have further ones for a quadrature's nodes. All else comes shaped to broadcast
    against it, but for a last axis of cuts or of counts.

    In the built graph y is a tensor. Otherwise it is an array of rows of one of the `kinds`, so that a response may
    choose the cheapest formula that serves them.
    """

    name: str  # of the distribution in PyMC
    cost = 1  # of one log-probability, in those of a rating
    multivariate = False  # whether y has a last axis of several responses
    continuous = False  # whether y is a measurement, so that η has its units
    absorbs_normal = False  # whether `widened` is known
    ratio_sign = 1  # its odds, rate or hazard ratio is the exponential of this times a coefficient
    latent_variance: float | None = None  # of the error, where the response is a latent one cut into categories

    @abstractmethod
    def logp(self, y: Tensor, eta: Tensor, given: Given) -> Tensor:
        """Each row's log-probability."""

    @abstractmethod
    def slope_and_curvature(self, y: Array, eta: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        """Its first derivative in η, and minus its second, which may be negative."""

    @abstractmethod
    def draw(self, eta: Tensor, given: Given) -> Tensor:
        """A random response for each row, from PyMC's distributions."""

    @abstractmethod
    def predictions(self, eta: Tensor, given: Given, average: Average) -> list[Predicted]:
        """What the cross-check compares. The one without keywords is the default, of which means are taken."""

    def linear(self, eta: Tensor, given: Given) -> Tensor:
        """What the cross-check compares on the link scale."""
        return eta

    def kinds(self, y: Array, data: Mapping[str, Array]) -> Array:
        """A number for each row, the same for rows that share a formula."""
        return np.zeros(len(y), np.int64)

    def rough_mode(self, y: Array, given: Given) -> tuple[Tensor, Tensor] | None:
        """Roughly each row's most likely η, and the curvature there, if that mode may be far and sharp."""
        return None

    def widened(self, given: Given, variance: Tensor) -> Given:
        """What stands for ``given`` once a normal term of η is integrated out, if that has a closed form."""
        raise NotImplementedError


class Distribution(NamedTuple):
    """A response at its predictors in some rows. Each of ``given`` is a scalar, or has a first axis of rows or of 1."""

    response: Response
    eta: Tensor
    given: Given

    def shifted(self, shift: Tensor) -> tuple[Tensor, Given]:
        """η plus a shift that may have further axes, or be None, and ``given`` shaped to match."""
        eta = self.eta if shift is None else spread_like(self.eta, shift) + shift
        return eta, {key: by_row(value, eta) for key, value in self.given.items()}

    def mean(self) -> Tensor:
        """Each row's default prediction at this η: its mean, or the probability of a success or of each category."""
        predicted = self.response.predictions(*self.shifted(constant([[0]])), lambda values: values[:, 0])
        return next(each.values for each in predicted if not each.keywords)


@dataclass(frozen=True)
class Observed:
    """Rows of one kind with their responses, as functions of a shift of η. That makes them a `quadrature.Part`."""

    rows: Rows
    y: Array
    distribution: Distribution

    def logp(self, shift: Tensor) -> Tensor:
        eta, given = self.distribution.shifted(shift)
        return self.distribution.response.logp(by_row(self.y, eta), eta, given)

    def slope_and_curvature(self, shift: Tensor) -> tuple[Tensor, Tensor]:
        eta, given = self.distribution.shifted(shift)
        return self.distribution.response.slope_and_curvature(by_row(self.y, eta), eta, given)


def by_row(value: Tensor, eta: Tensor) -> Tensor:
    """An array or a tensor with an axis of length 1, after its rows, for each further axis of η."""
    return value[(slice(None), *[None] * (eta.ndim - 1))] if value.ndim and eta.ndim > 1 else value
