"""Category probabilities for new rows, and simulated responses."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, quiet
from mle_reference.contract.quantity import Quantity
from mle_reference.errors import Doubt, counted, warn_of
from mle_reference.families.ordinal.arrays import Arrays
from mle_reference.families.ordinal.coding import Coding, Covariates
from mle_reference.latent.duplicates import kinds_of, members
from mle_reference.latent.levels import draw_shifts, factors_by_level
from mle_reference.numerics.links import Link, link_named
from mle_reference.numerics.optimise import row_derivative
from mle_reference.regression.predict import Shift


def averaged_cells(link: Link, bounds: Array, sd: Array) -> Array:
    """Category probabilities when a normal effect, with each row's ``sd``, is added to the latent response."""
    widest = float(np.max(sd, initial=0, where=np.isfinite(sd)))
    if link.name == "probit" or widest == 0:
        return link.cells(bounds / np.sqrt(1 + sd * sd)[:, None])
    # The trapezoid rule gains digits geometrically once its step resolves both the normal density and the link.
    step = max(1 / np.hypot(1.25, widest / (0.8 if link.name == "logit" else 0.4)), 0.005)
    nodes = step * np.arange(-(half := int(6.5 / step) + 1), half + 1)
    weights = np.exp(-nodes * nodes / 2)
    total, batch = np.zeros((len(bounds), bounds.shape[1] + 1)), max(1, 50_000 // bounds.size)
    for at in (slice(start, start + batch) for start in range(0, len(nodes), batch)):
        total += np.einsum("q,qik->ik", weights[at], link.cells(bounds - nodes[at, None, None] * sd[:, None]))
    return total / weights.sum()


def probabilities(coding: Coding, new: pd.DataFrame, shift: Shift) -> Quantity:
    """See `OrdinalFit.predict`. Equal rows are worked out once."""
    arrays, response, rows, warned = coding.arrays, coding.response, coding.new(new, random=False), False
    design = [column for matrix in (rows.x, rows.nominal, rows.scale) for column in matrix.T]
    kinds = kinds_of([*shift.columns, rows.offset, *design], len(new))
    first = members(kinds)
    rows = rows.take(first)

    @quiet
    def values(params: Array, mean: Array, sd: Array | None) -> Array:
        nonlocal warned
        bounds, scale = rows.bounds(arrays.implied(params))
        crossed = np.diff(bounds).min(axis=1, initial=0) < -1e-3 * scale
        if crossed.any() and not warned:
            warned = True
            note = Doubt(
                f"The nominal effects make thresholds cross in {counted(crossed[kinds].sum(), 'row')}, where the "
                "model does not hold. The category between them gets a probability of 0.",
                "predictions_cross",
            )
            warn_of([note])
        bounds = (np.maximum.accumulate(bounds, axis=1) - mean[first, None]) / scale[:, None]
        cells = averaged_cells(link_named(arrays.link), bounds, (0.0 if sd is None else sd[first]) / scale)
        return response.widen(np.maximum(cells, 0))[kinds]

    return shift.quantity(values, pd.Index(list(response.declared), name=response.name), "logit")


def slopes(coding: Coding, new: pd.DataFrame, shift: Shift, column: str) -> Callable[[Array], Array]:
    """The derivative of each row's population probabilities in one covariate."""
    arrays, rows, moves = coding.arrays, coding.new(new, random=False), coding.slopes(new, column)
    shift_at = shift.moving_with(column)

    def cells(bounds: Array, log_scale: Array, variance: Array) -> Array:
        scale = np.exp(log_scale)
        sd = np.sqrt(np.abs(variance)) / scale
        return averaged_cells(link_named(arrays.link), np.maximum.accumulate(bounds, axis=1) / scale, sd[:, 0])

    def function(params: Array) -> Array:
        parts, (mean, variance, variance_rate) = arrays.implied(params), shift_at(params)
        held = replace(parts, thresholds=np.zeros_like(parts.thresholds))
        points = [rows.bounds(parts)[0] - mean, (rows.scale @ parts.scale)[:, None], variance]
        rates = [moves.bounds(held)[0], (moves.scale @ parts.scale)[:, None], variance_rate]
        return coding.response.widen(row_derivative(cells, points, rates))

    return function


class Source:
    """Some rows at given parameters, ready for draws. ``clusters`` has their codes at each level."""

    def __init__(self, arrays: Arrays, rows: Covariates, clusters: Sequence[Array], params: Array) -> None:
        self.link, self.z, self.clusters = arrays.link, rows.z, clusters
        self.factors = factors_by_level(arrays.levels, params)
        bounds, self.scale = rows.bounds(arrays.implied(params))
        self.bounds = bounds.T.copy()  # (cuts, rows)

    @property
    def crossed(self) -> Array:
        """The rows whose thresholds are out of order."""
        return np.diff(self.bounds, axis=0).min(axis=0, initial=0) < -1e-9 * self.scale

    def draw(self, rng: np.random.Generator) -> Array:
        """A category for each row, with new effects for every cluster."""
        latent = self.scale * link_named(self.link).quantile(rng.random(len(self.scale)))
        latent += draw_shifts(self.factors, self.z, self.clusters, rng)
        return (latent > self.bounds).sum(axis=0)
