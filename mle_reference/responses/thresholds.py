"""The linear predictors of ratings in some rows: x'β, and each threshold less its nominal effects."""

from collections.abc import Callable

import numpy as np

from mle_reference.arrays import Array
from mle_reference.contract.rowwise import Function, Linear, origin_of
from mle_reference.errors import Doubt, counted, warn_of


def location_and_cuts(x: Array, offset: Array, beta: Array, nominal: Array, by_cut: Function) -> list[Linear]:
    """``by_cut`` gives (1 + nominal columns, cuts): the thresholds, and then the nominal effects.

    Both predictors are measured from the `origin_of` the rows, since they are large where a covariate is far from 0.
    """
    origin = origin_of(x)

    def cuts(params: Array) -> Array:
        own = by_cut(params)
        return np.concatenate([own[:1] - origin @ params[beta], -own[1:]])

    location = Linear.of(x - origin, lambda params: params[beta], offset)
    return [location, Linear.of(np.column_stack([np.ones(len(x)), nominal]), cuts)]


def warning_of_crossing(by_cut: Function, nominal: Array, unit: Callable[[Array], Array | float]) -> Function:
    """``by_cut``, which then warns once of rows whose thresholds cross. ``unit`` gives each row's latent spread."""
    warned = False

    def checked(params: Array) -> Array:
        nonlocal warned
        own = by_cut(params)
        narrowest = (np.diff(own[0]) - nominal @ np.diff(own[1:])).min(axis=1, initial=0)
        if not warned and (crossed := narrowest < -1e-3 * unit(params)).any():
            warned = True
            finding = (
                f"The nominal effects make thresholds cross in {counted(crossed.sum(), 'row')}, where the model does "
                "not hold. The category between them gets a probability of 0."
            )
            warn_of([Doubt(finding, "predictions_cross")])
        return own

    return checked if nominal.size else by_cut
