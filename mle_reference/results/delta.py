"""The delta method, by differences along the covariance's own axes, which are blind to units and origins."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.rowwise import at_each, pieces
from mle_reference.numerics.inference import Inference, critical
from mle_reference.numerics.matrices import in_axes

Function = Callable[[Array], Array]

_PLAIN_STEP = 1e-4  # in standard errors
_USUAL_STEP, _SHORT_STEP = 1e-3, 1e-6
NEGLIGIBLE = 1e-3  # a change along an open direction, in standard errors, that is only the tail of a separation


@dataclass(frozen=True, eq=False)
class Linearised:
    """Some functions of the estimates, to first order. All is NaN for one that is not estimable."""

    inference: Inference
    loadings: Array  # (functions, axes), as `Inference` takes them
    se: Array  # from the estimates' own covariance, as other programs give it, with ``added``
    added: Array | float = 0.0  # a variance apart from the estimates', such as that of a cluster's effect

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
        change = (function(found.values + 1e-2 * direction) - function(found.values - 1e-2 * direction)) / 2e-2
        total = np.where(np.ravel(change) ** 2 <= NEGLIGIBLE**2 * total, total, np.nan)
    return Linearised(inference, loadings, np.sqrt(total), added)


def _changes(values: Array, axes: Array, bounds: Array, function: Function, centre: Array) -> Iterator[Array]:
    """How far the function moves from its ``centre`` with a whole step along each axis."""
    room = np.minimum(values - bounds[:, 0], bounds[:, 1] - values)
    wide = min(_rounding(values, axes) ** (1 / 5), 0.1)

    def difference(axis: Array, step: float, sides: Array | None = None) -> Array:
        above, below = at_each(function, values + np.outer([step, -step], axis)) if sides is None else sides
        # A scale effect of a covariate far from 0 multiplies the other parameters, and bends the function sharply.
        bend = _largest(above + below - 2 * centre) / step**2
        slope = _largest(above - below) / step
        if step > _SHORT_STEP and bend > 30 * max(slope, _largest(centre)):
            return difference(axis, _SHORT_STEP)
        return (above - below) / (2 * step)

    if wide < 50 * _PLAIN_STEP:  # the usual case, in which many axes can be taken at once
        # A longer step keeps more digits of a function that is itself a difference, as a slope is.
        step = _USUAL_STEP if (room > 10 * _USUAL_STEP * np.abs(axes).max(axis=1, initial=0)).all() else _PLAIN_STEP
        for some in (axes.T[at] for at in pieces(axes.shape[1], 2 * np.size(centre)) if axes.size):
            sides = at_each(function, values + step * np.vstack([some, -some]))
            yield from (difference(axis, step, sides[k :: len(some)]) for k, axis in enumerate(some))
        return
    for axis in axes.T:
        moved = axis != 0
        step = min(wide, 0.4 * np.min(room[moved] / np.abs(axis[moved]), initial=np.inf))
        if step < 50 * _PLAIN_STEP:
            yield difference(axis, max(step, _PLAIN_STEP))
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
