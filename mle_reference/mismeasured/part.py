"""What a family supplies so that its covariates may be mismeasured."""

from abc import ABC, abstractmethod

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import Note
from mle_reference.latent.response import Cells
from mle_reference.mismeasured.blur import Jet, blurred


class Part(ABC):
    """A response with its own coordinates, such as thresholds. The whole linear predictor reaches it as a shift."""

    direction: Array  # as in `latent.response.Response`
    centred = False  # whether its own parameters stand in for an intercept, so that the design is centred
    closed = False  # whether `blurred` needs no nodes
    noise = np.inf  # the variance of a latent error that the readings' errors are part of, where there is one

    @abstractmethod
    def cells(self, rows: Array, own: Array) -> Cells:
        """Some of the model's rows, at a linear predictor of 0."""

    def blurred(self, cells: Cells, shift: Array, variance: Array, nodes: int) -> Jet:
        """See `blur.blurred`."""
        return blurred(cells, self.direction, shift, variance, nodes)

    @abstractmethod
    def report(self, own: Array, level: Array) -> Array:
        """Its parameters, where centring took ``level`` from the predictor. Both have leading axes, and are complex."""

    @abstractmethod
    def coordinates(self, params: Array, level: float) -> Array:
        """The inverse of `report`."""

    @abstractmethod
    def sharpened(self, own: Array, variance: float) -> tuple[Array, float, float]:
        """A start, from a fit that took a normal effect of this variance for part of the response's own noise.

        Returns its own coordinates, a factor for the linear predictor, and an amount to add to that.
        """

    def boundaries(self, own: Array) -> dict[int, Note]:
        """Its coordinates that have all but reached a boundary at 0, each with the note that would say so."""
        return {}
