"""Population-averaged probabilities of any rows, as functions of the user's parameters."""

from collections.abc import Callable

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, counted, warn_of
from mle_reference.families.gee.arrays import GeeCovariates
from mle_reference.numerics.links import Link
from mle_reference.numerics.optimise import row_derivative


def bounds_of(rows: GeeCovariates, params: Array) -> Array:
    """(rows, K − 1): γ_k − x'β − w'α_k − offset."""
    effects = _effects(rows, params)
    return params[: effects.shape[1]] - effects


def probabilities(link: Link, rows: GeeCovariates) -> Callable[[Array], Array]:
    """(rows, K) probabilities. It warns once of rows in which nominal effects make thresholds cross."""
    warned = False

    def function(params: Array) -> Array:
        nonlocal warned
        bounds = bounds_of(rows, params)
        if not rows.nominal.size:
            return link.cells(bounds)
        crossed = (np.diff(bounds) < -1e-3).any(axis=1)
        if crossed.any() and not warned:
            warned = True
            note = Doubt(
                f"The nominal effects make thresholds cross in {counted(crossed.sum(), 'row')}, where the model does "
                "not hold. The category between them gets a probability of 0.",
                "predictions_cross",
            )
            warn_of([note])
        return _ordered_cells(link, bounds)

    return function


def slopes(link: Link, rows: GeeCovariates, rates: GeeCovariates) -> Callable[[Array], Array]:
    """The probabilities' derivatives, as the rows' columns change at these ``rates``."""

    def function(params: Array) -> Array:
        bounds, moves = bounds_of(rows, params), -_effects(rates, params)
        return row_derivative(lambda at: _ordered_cells(link, at), [bounds], [moves])

    return function


def _effects(rows: GeeCovariates, params: Array) -> Array:
    q, r = rows.design.shape[1], rows.nominal.shape[1]
    m = (len(params) - q) // (1 + r)
    common = (rows.design @ params[m : m + q] + rows.offset)[:, None]
    return common + rows.nominal @ params[m + q :].reshape(r, m) if r else np.broadcast_to(common, (len(common), m))


def _ordered_cells(link: Link, bounds: Array) -> Array:
    return link.cells(np.maximum.accumulate(bounds, axis=1))
