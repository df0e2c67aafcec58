"""The delta method, by differences along the covariance's own axes, which are blind to units and origins."""

from collections.abc import Callable, Iterator

import numpy as np

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate

Function = Callable[[Array], Array]

_PLAIN_STEP = 1e-4  # in standard errors
_SHORT_STEP = 1e-6
NEGLIGIBLE = 1e-3  # a change along an open direction, in standard errors, that is only the tail of a separation


def variance(found: Estimate, bounds: Array, function: Function, added: Array | float = 0.0) -> Array:
    """The variance of a function of the estimates, plus ``added``. It is NaN for what is not estimable.

    ``bounds`` is (parameters, 2), and no step leaves them.
    """
    total = np.zeros_like(function(found.values.copy())) + added
    for change in _changes(found, bounds, function):
        total = total + change**2
    for direction in found.open_directions.T:
        change = (function(found.values + 1e-2 * direction) - function(found.values - 1e-2 * direction)) / 2e-2
        total = np.where(change**2 <= NEGLIGIBLE**2 * total, total, np.nan)
    return total


def _changes(found: Estimate, bounds: Array, function: Function) -> Iterator[Array]:
    """How far the function moves with a step of one standard error along each axis."""
    values, axes = found.values, found.axes
    room = np.minimum(values - bounds[:, 0], bounds[:, 1] - values)
    wide = min(_rounding(values, axes) ** (1 / 5), 0.1)

    centre = function(values.copy())

    def difference(axis: Array, step: float) -> Array:
        above, below = function(values + step * axis), function(values - step * axis)
        # A scale effect of a covariate far from 0 multiplies the other parameters, and bends the function sharply.
        bend, slope = _largest(above + below - 2 * centre) / step**2, _largest(above - below) / step
        if step > _SHORT_STEP and bend > 30 * max(slope, _largest(centre)):
            return difference(axis, _SHORT_STEP)
        return (above - below) / (2 * step)

    for axis in axes.T:
        moved = axis != 0
        step = min(wide, 0.4 * np.min(room[moved] / np.abs(axis[moved]), initial=np.inf))
        if step < 50 * _PLAIN_STEP:
            yield difference(axis, _PLAIN_STEP if wide < 50 * _PLAIN_STEP else max(step, _PLAIN_STEP))
        else:  # Richardson's rule keeps a step accurate that is long enough to stand clear of the rounding
            near, far = difference(axis, step), difference(axis, 2 * step)
            steep = np.abs(far - near) > 0.01 * np.abs(near)  # as a probability in a far tail is; it takes half steps
            if steep.any():
                near, far = np.where(steep, difference(axis, step / 2), near), np.where(steep, near, far)
            yield (4 * near - far) / 3


def _largest(values: Array) -> float:
    return float(np.max(np.abs(values), initial=0, where=np.isfinite(values)))


def _rounding(values: Array, axes: Array) -> float:
    """How many standard errors rounding the estimates can move a combination of them."""
    errors = np.linalg.norm(axes, axis=1)
    used = errors > 0
    if not used.any():
        return 0.0
    singular = np.linalg.svd(axes[used] / errors[used, None], compute_uv=False)
    thinnest = singular[singular > 1e-15].min()
    return float(np.finfo(float).eps * np.max(np.abs(values[used]) / errors[used]) / thinnest)
