"""The median of a numeric rating: the least value at or below which half of the predicted distribution lies.

It moves in steps, so it has no derivative. What is smooth is the row's *margin* over the nearest cut. The median's
interval is that margin's, carried through the steps (Woodruff 1952), and its width gives the slope with which the
median enters an average or a difference.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from mle_reference.arrays import Array
from mle_reference.contract.quantity import Latent, Quantity
from mle_reference.contract.rowwise import Batched, Composed, Function

Reach = Callable[[Quantity], Array]  # half the width of each value's interval

_TIE = 1e-6  # a margin under this is exactly a half, which the lower value takes
_ROUNDING = 1.96**2 * 4 / 6  # what two roundings add to the square of a 95% interval's width, in squared steps


@dataclass(frozen=True, eq=False)
class Median(Batched):
    """Of each row or, with ``shares``, its (averages, 1) weighted sums over the rows.

    Either ``position`` is each row's latent median, to be set against the ``thresholds``. Or, without those, it has
    the log odds of lying above each cut.
    """

    position: Quantity
    thresholds: Function | None
    values: Array  # of the categories
    shares: Any = None

    def quantity(self) -> Quantity:
        def given(params: Array, latent: Latent) -> Array:
            return self._values(self._codes(params, self.position.at(params, latent)))

        return Quantity(self, self.position.index, name="median", given_latent=self.position.given_latent and given)

    def at_each(self, draws: Array) -> Array:
        return np.array([self._summed(self._values(self._codes(each, self.position.function(each)))) for each in draws])

    def limits(self, params: Array, reach: Reach) -> tuple[Array, Array]:
        """The ends of each row's interval."""
        lower, upper = self._end_codes(params, reach(self._margin(params)))
        return self._values(lower), self._values(upper)

    def smoothed(self, params: Array, reach: Reach) -> Function:
        """A linear function with the median's value at these parameters, and an interval of the same width."""
        margin = self._margin(params)
        half, centre, median = reach(margin), margin.function(params), self(params)
        lower, upper = self._end_codes(params, half)
        slopes = (self._values(upper) - self._values(lower)) / np.where(half > 0, 2 * half, 1)
        factor = 1.0
        if self.shares is not None:  # the steps blur an average too, unless it is over many rows
            steps = self._summed(1.0 * (upper - lower))
            factor = np.sqrt(1 + _ROUNDING * (self.shares**2).sum(axis=1)[:, None] / np.where(steps > 0, steps, 1) ** 2)
        return lambda moved: median + factor * self._summed(slopes * (margin.function(moved) - centre))

    def _margin(self, params: Array) -> Quantity:
        """Over the cut that is nearest at these parameters."""
        position, thresholds, latent = self.position, self.thresholds, self.position.latent_variance
        here = position.function(params)
        if thresholds is None:
            rows, cut = np.arange(len(here)), np.nan_to_num(np.abs(here), nan=np.inf).argmin(axis=1)
            function = Composed(lambda odds: odds[rows, cut], [position.function])
            return Quantity(function, position.index, latent_variance=latent and (lambda at: latent(at)[rows, cut]))
        own = thresholds(params)
        cut = np.searchsorted((own[1:] + own[:-1]) / 2, here)
        function = Composed(lambda middle, every: middle - every[cut], [position.function, thresholds])
        return Quantity(function, position.index, latent_variance=latent)

    def _end_codes(self, params: Array, half_width: Array) -> list[Array]:
        position = self.position.function(params)
        return [self._codes(params, (position.T + side * half_width).T) for side in (-1, 1)]

    def _codes(self, params: Array, position: Array) -> Array:
        """Each row's category, or −1 where it has no prediction."""
        if self.thresholds is None:
            return np.where(np.isnan(position).any(axis=1), -1, (position > _TIE).sum(axis=1))
        return np.where(np.isnan(position), -1, np.searchsorted(self.thresholds(params), position - _TIE))

    def _values(self, codes: Array) -> Array:
        return np.where(codes < 0, np.nan, self.values[codes])

    def _summed(self, values: Array) -> Array:
        return values if self.shares is None else self.shares @ values[:, None]


def median_of(probabilities: Quantity, values: Array) -> Quantity:
    """From a column for each category, whose ``values`` are in order."""

    def log_odds_above(cells: Array) -> Array:
        return -special.logit(np.cumsum(cells[..., :-1], axis=-1).clip(1e-300, 1 - 1e-16))

    assert probabilities.columns is not None
    odds = probabilities.mapped(log_odds_above, probabilities.columns[:-1], name=None, scale="identity")
    return Median(odds, None, values).quantity()


def smoothed(function: Function, params: Array, reach: Reach) -> Function:
    """A function with each `Median` in it made linear about these parameters. ``reach`` is at 95%."""
    if isinstance(function, Composed):
        return replace(function, parts=[smoothed(part, params, reach) for part in function.parts])
    return function.smoothed(params, reach) if isinstance(function, Median) else function
