"""Category probabilities for new rows, and simulated responses."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.rowwise import Linear
from mle_reference.families.ordinal.arrays import RatingArrays
from mle_reference.families.ordinal.coding import RatingCoding
from mle_reference.families.ordinal.shortcuts import CommonThresholds
from mle_reference.latent.levels import draw_shifts
from mle_reference.numerics.links import link_named
from mle_reference.regression.predict import Shift
from mle_reference.responses.thresholds import location_and_cuts, warning_of_crossing


def probabilities(coding: RatingCoding, new: pd.DataFrame, shift: Shift) -> Quantity:
    """See `OrdinalFit.predict`."""
    arrays, categories = coding.arrays, coding.response
    rows = coding.new(new)
    link = link_named(arrays.link)
    odds = arrays.distribution
    at = arrays.split(np.arange(len(arrays.names)))

    def by_cut(params: Array) -> Array:
        parts = arrays.implied(params)
        return np.concatenate([parts.thresholds[None], parts.nominal])

    def response(location: Array, variance: Array, cuts: Array, log_scale: Array) -> Array:
        scale = np.exp(log_scale)
        bounds = ((np.maximum.accumulate(cuts, axis=1) if odds.ordered else cuts) - location) / scale
        return categories.widen(np.maximum(odds.averaged(link, bounds, (np.sqrt(variance) / scale)[:, 0]), 0))

    checked = warning_of_crossing(by_cut, rows.nominal, lambda params: np.exp(rows.scale @ params[at.scale]))
    predictors = location_and_cuts(
        rows.x, rows.offset, at.coefficients, rows.nominal, checked if odds.ordered else by_cut
    )
    predictors.append(Linear.of(rows.scale, lambda params: params[at.scale]))
    quantity = shift.quantity(response, predictors, pd.Index(list(categories.declared), name=categories.name), "logit")
    if not odds.ordered or arrays.nominal_names:
        return quantity
    return replace(quantity, shortcuts=CommonThresholds(arrays, rows, shift, categories.positions))


class Simulator:
    """The rows of some arrays at given parameters, ready to draw responses many times."""

    def __init__(self, arrays: RatingArrays, params: Array) -> None:
        self.link, self.odds = link_named(arrays.link), arrays.distribution
        self.levels, self.params = arrays.levels, params
        parts = arrays.implied(params)
        self.location = arrays.x @ parts.coefficients + arrays.offset
        self.scale = np.exp(arrays.scale @ parts.scale)
        self.cuts = parts.thresholds - arrays.nominal @ parts.nominal if arrays.nominal_names else parts.thresholds

    @property
    def crossed(self) -> Array:
        """The rows whose thresholds are out of order."""
        return self.odds.ordered & (np.diff(self.cuts).min(axis=-1, initial=0) < -1e-9 * self.scale)

    def draw(self, rng: np.random.Generator) -> Array:
        """A category for each row, with new effects for every cluster."""
        uniform = rng.random(len(self.scale))
        location = self.location + draw_shifts(self.levels, self.params, rng)
        if not self.odds.ordered:
            return self.odds.draw(self.link, (self.cuts - location[:, None]) / self.scale[:, None], uniform)
        latent = location + self.scale * self.link.quantile(uniform)
        return np.searchsorted(self.cuts, latent) if self.cuts.ndim == 1 else (latent[:, None] > self.cuts).sum(axis=1)
