"""The delta method, by differences along the covariance's own axes, which are blind to units and origins."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mle_reference.arrays import Array, tail_probability
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.rowwise import Function, at_each, pieces
from mle_reference.numerics.inference import Inference, critical
from mle_reference.numerics.matrices import in_axes

# Steps along an axis, in standard errors.
_USUAL_STEP = 1e-3  # keeps enough digits of a function that is itself a difference, as a slope is
_STEP_NEAR_BOUND = 1e-4
_STEP_AT_BEND = 1e-6
_RICHARDSON_STEP = 5e-3  # where rounding calls for a longer step than this, a central difference is too crude
_LONGEST_STEP = 0.1
_OPEN_STEP = 1e-2  # along a direction that the data leave open

_SHARP_BEND = 30  # a second derivative of so many times the function's value or slope
NEGLIGIBLE = 1e-3  # a change along an open direction, in standard errors, that is only the tail of a separation


@dataclass(frozen=True, eq=False)
class Linearised:
    """Some functions of the estimates, to first order. All is NaN for one that is not estimable."""

    inference: Inference
    loadings: Array  # (functions, axes), as `Inference` takes them
    se: Array  # from the estimates' own covariance, as other programs give it, with ``added``
    added: Array | float = 0.0  # a variance apart from the estimates', such as that of a cluster's effect
    averaged: Array | bool = False  # as `Inference.upper_excess` takes it

    @property
    def df(self) -> Array:
        return self._masked(self.inference.degrees(self.loadings))

    @property
    def errors(self) -> Array:
        """The standard errors that intervals and tests use."""
        return self._masked(np.sqrt(self.inference.errors(self.loadings) ** 2 + self.added))

    def reach(self, level: float) -> tuple[Array, Array]:
        """How far each interval reaches below its estimate, and above."""
        below, above = self.inference.reach(self.loadings, level)
        if np.any(self.averaged):
            above = np.hypot(above, self.inference.upper_excess(self.loadings, tail_probability(level), self.averaged))
        apart = critical(self.df, level) * np.sqrt(self.added) if np.any(self.added) else 0.0
        return self._masked(np.hypot(below, apart)), self._masked(np.hypot(above, apart))

    def pvalues(self, gaps: Array) -> Array:
        return self._masked(self.inference.pvalues(self.loadings, gaps))

    def _masked(self, values: Array) -> Array:
        return np.where(np.isfinite(self.se), values, np.nan)


def linearise(
    found: Estimate, inference: Inference, bounds: Array, function: Function, added: Array | float = 0.0
) -> Linearised:
    """A function of the estimates, with its values flattened. ``bounds`` is (parameters, 2); no step leaves them."""
    centre = function(found.values.copy())
    added = np.broadcast_to(added, np.shape(centre)).ravel()
    loadings = inference.loadings(_changes(found.values, inference.axes, bounds, function, centre), np.size(centre))
    same = np.array_equal(inference.axes, found.axes)
    total = np.sum((loadings if same else loadings @ in_axes(inference.axes, found.axes)) ** 2, axis=1) + added
    for direction in found.open_directions.T:
        step = _OPEN_STEP * direction
        change = (function(found.values + step) - function(found.values - step)) / (2 * _OPEN_STEP)
        total = np.where(np.ravel(change) ** 2 <= NEGLIGIBLE**2 * total, total, np.nan)
    return Linearised(inference, loadings, np.sqrt(total), added)


def _changes(values: Array, axes: Array, bounds: Array, function: Function, centre: Array) -> Iterator[Array]:
    """How far the function moves from its ``centre`` with a whole step along each axis."""
    room = np.minimum(values - bounds[:, 0], bounds[:, 1] - values)
    needed = min(_rounding(values, axes) ** (1 / 5), _LONGEST_STEP)  # balances rounding against an error of order 4

    def difference(axis: Array, step: float, sides: Array | None = None) -> Array:
        above, below = at_each(function, values + np.outer([step, -step], axis)) if sides is None else sides
        # A scale effect of a covariate far from 0 multiplies the other parameters, and bends the function sharply.
        bend = _largest(above + below - 2 * centre) / step**2
        slope = _largest(above - below) / step
        if step > _STEP_AT_BEND and bend > _SHARP_BEND * max(slope, _largest(centre)):
            return difference(axis, _STEP_AT_BEND)
        return (above - below) / (2 * step)

    if needed < _RICHARDSON_STEP:  # the usual case, in which many axes can be taken at once
        clear_of_bounds = (room > 10 * _USUAL_STEP * np.abs(axes).max(axis=1, initial=0)).all()
        step = _USUAL_STEP if clear_of_bounds else _STEP_NEAR_BOUND
        for some in (axes.T[at] for at in pieces(axes.shape[1], 2 * np.size(centre)) if axes.size):
            sides = at_each(function, values + step * np.vstack([some, -some]))
            yield from (difference(axis, step, sides[k :: len(some)]) for k, axis in enumerate(some))
        return
    for axis in axes.T:
        moved = axis != 0
        step = min(needed, 0.4 * np.min(room[moved] / np.abs(axis[moved]), initial=np.inf))  # so that two steps fit
        if step < _RICHARDSON_STEP:
            yield difference(axis, max(step, _STEP_NEAR_BOUND))
        else:  # Richardson's rule keeps a step accurate that is long enough to stand clear of the rounding
            near, far = difference(axis, step), difference(axis, 2 * step)
            steep = np.abs(far - near) > 0.01 * np.abs(near)  # as a probability in a far tail is; it takes half steps
            if steep.any():
                far = np.where(steep, near, far)
                near = np.where(steep, difference(axis, step / 2), near)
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
