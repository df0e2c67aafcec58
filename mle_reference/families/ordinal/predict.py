"""Category probabilities for new rows, and simulated responses."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.rowwise import Linear
from mle_reference.families.ordinal.arrays import Arrays
from mle_reference.families.ordinal.coding import Coding, Covariates
from mle_reference.latent.levels import draw_shifts, factors_by_level
from mle_reference.numerics.links import link_named
from mle_reference.regression.predict import Shift
from mle_reference.responses.thresholds import location_and_cuts, warning_of_crossing


def probabilities(coding: Coding, new: pd.DataFrame, shift: Shift) -> Quantity:
    """See `OrdinalFit.predict`."""
    arrays, categories, rows = coding.arrays, coding.response, coding.new(new, random=False)
    link, odds, at = link_named(arrays.link), arrays.distribution, arrays.split(np.arange(len(arrays.names)))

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
    return shift.quantity(response, predictors, pd.Index(list(categories.declared), name=categories.name), "logit")


class Source:
    """Some rows at given parameters, ready for draws. ``clusters`` has their codes at each level."""

    def __init__(self, arrays: Arrays, rows: Covariates, clusters: Sequence[Array], params: Array) -> None:
        self.link, self.odds, self.z, self.clusters = link_named(arrays.link), arrays.distribution, rows.z, clusters
        self.factors = factors_by_level(arrays.levels, params)
        bounds, self.scale = rows.bounds(arrays.implied(params))
        self.bounds = bounds.T.copy()  # (cuts, rows)

    @property
    def crossed(self) -> Array:
        """The rows whose thresholds are out of order."""
        return self.odds.ordered & (np.diff(self.bounds, axis=0).min(axis=0, initial=0) < -1e-9 * self.scale)

    def draw(self, rng: np.random.Generator) -> Array:
        """A category for each row, with new effects for every cluster."""
        uniform, shifts = rng.random(len(self.scale)), draw_shifts(self.factors, self.z, self.clusters, rng)
        if self.odds.ordered:
            return (self.scale * self.link.quantile(uniform) + shifts > self.bounds).sum(axis=0)
        return self.odds.draw(self.link, ((self.bounds - shifts) / self.scale).T, uniform)
