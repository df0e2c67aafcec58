"""Profile-likelihood intervals for any reported parameter.

An end is where a parameter is most extreme on a contour of the likelihood. Newton's method goes straight there in
two or three steps (Venzon and Moolgavkar 1988) wherever the likelihood is near enough to a quadratic.

Near a boundary or a separation it is not, and the profile is walked point by point. A parameter on the user's scale
is a function of several search coordinates, so it cannot simply be held fixed. It is tied to a target by a stiff
spring instead. Wherever the penalised maximum comes to rest, it is exactly the maximum among points with that value
of the parameter: one point of the profile.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from mle_reference.arrays import Array, tail_probability
from mle_reference.numerics.bordered import Reduced
from mle_reference.numerics.optimise import Evaluation, Likelihood, jacobian, maximise

_STIFFNESS = 100.0  # the spring's curvature, over that of the likelihood
_MOST_INNER_STEPS = 30
_LONGEST_STRIDE = 5.0  # in search coordinates; a standard error beyond it says nothing of where an end lies
_LAST_STEP = 2e-3  # in standard errors; the end's own error is of the order of its square


class _ProfilePoint(NamedTuple):
    """The value at which the parameter is held, and the maximum given that."""

    target: float
    root: float  # of the deviance
    x: Array


@dataclass(frozen=True, eq=False)
class Profiled:
    """A likelihood of the major coordinates, maximised over the minor thresholds. It is ``reduced`` at its maximum x.

    Only its major parameters are reported exactly.
    """

    likelihood: Likelihood
    x: Array
    reduced: Reduced
    lower = None

    def evaluate(self, x: Array) -> Evaluation:
        point, minor = self._near(x), np.delete(np.arange(len(self.x)), self.reduced.major)
        at = self.likelihood.evaluate(point)
        for _ in range(_MOST_INNER_STEPS):
            reduced = Reduced.of(at.hessian, minor)
            step, distance = reduced.minor_step(at.gradient), reduced.minor_distance(at.gradient)
            if not (at.usable and distance > _LAST_STEP):
                break
            while not (at := self.likelihood.evaluate(point + step)).usable and step.any():
                step /= 3
            point = point + step
        return Evaluation(at.value + distance**2 / 2, reduced.gradient_of(at.gradient), reduced.hessian)

    def report(self, x: Array) -> Array:
        return self.likelihood.report(self._near(x))

    def coordinates(self, params: Array) -> Array:
        return self.likelihood.coordinates(params)[self.reduced.major]

    def _near(self, x: Array) -> Array:
        return self.x + self.reduced.moves(x - self.x[self.reduced.major])


def profile_ends(
    likelihood: Likelihood,
    x: Array,
    at_maximum: Evaluation,
    j: int,
    error: float,
    bounds: tuple[float, float],
    level: float,
    stretch: float = 1.0,
) -> Array:
    """Both ends for parameter j, from the maximum at x and the standard error, which may be NaN or infinite.

    An end that the likelihood never reaches is the parameter's bound, and one whose search fails is NaN.
    ``stretch`` multiplies the root of the deviance at which the ends lie, for a likelihood that is too sure.
    """
    reach = float(-special.ndtri(tail_probability(level))) * stretch
    slope = float(np.linalg.norm(_slope(likelihood, x + 1e-3, j)))
    unit = min(error, _LONGEST_STRIDE * slope or error)
    if not 0 < error < np.inf:
        unit = slope * (0.1 if np.isnan(error) else 1.0) or 1.0
        if np.isfinite(bounds).all():
            unit = (bounds[1] - bounds[0]) / 10
    ends = []
    for side, bound in zip((-1, 1), bounds, strict=True):
        end = _direct_end(likelihood, x, at_maximum, j, side, reach) if 0 < error < np.inf else np.nan
        inside = bounds[0] < end < bounds[1]
        ends.append(end if inside else _walked_end(likelihood, x, at_maximum.value, j, side * unit, bound, reach))
    return np.array(ends)


def root_of_deviance(likelihood: Likelihood, x: Array, j: int, target: float, error: float) -> float:
    """Of the profile where parameter j, which has this standard error at the maximum x, is at a ``target``."""
    scale = min(error, abs(likelihood.report(x)[j] - target)) or error
    value = _pulled(likelihood, x, j, target, 1e3 * _STIFFNESS / scale**2)[1]
    return float(np.sqrt(np.maximum(2 * (likelihood.evaluate(x).value - value), 0)))


def _direct_end(likelihood: Likelihood, x: Array, at: Evaluation, j: int, side: int, reach: float) -> float:
    """Step to the extreme of the parameter on the contour of the local quadratic. NaN unless the steps shrink fast."""
    centre = float(likelihood.report(x)[j])
    contour = at.value - reach**2 / 2
    last = np.inf
    while at.usable:
        try:
            root = np.linalg.cholesky(-at.hessian)
        except np.linalg.LinAlgError:
            break
        # In coordinates in which the quadratic is round, its contour is a sphere about its top.
        to_top, outwards = np.linalg.solve(root, np.column_stack([at.gradient, side * _slope(likelihood, x, j)])).T
        squared_radius = 2 * (at.value - contour) + to_top @ to_top
        if not squared_radius > 0 or not outwards.any():
            break
        step = to_top + np.sqrt(squared_radius) * outwards / np.linalg.norm(outwards)
        x = x + np.linalg.solve(root.T, step)
        length = float(np.linalg.norm(step))
        if not length < 0.6 * last or (likelihood.lower is not None and (x <= likelihood.lower).any()):
            break
        if length < _LAST_STEP and np.isfinite(last):
            end = float(likelihood.report(x)[j])
            return end if (end - centre) * side > 0 else np.nan
        at, last = likelihood.evaluate(x), length
    return np.nan


def _walked_end(
    likelihood: Likelihood, x: Array, at_maximum: float, j: int, unit: float, bound: float, reach: float
) -> float:
    """Walk out until the root of the deviance passes ``reach``, then close in by the secant rule."""
    centre = float(likelihood.report(x)[j])
    if abs(centre - bound) < 1e-9 * abs(unit):
        return bound
    inside = _ProfilePoint(centre, 0.0, x)
    outside: _ProfilePoint | None = None
    target = centre + reach * unit
    retried = False
    for attempt in range(80):
        at_bound = (target - bound) * unit >= 0
        target = bound if at_bound else target
        if outside is None:
            width = max(abs(unit), abs(target - centre) / 4) if attempt else abs(unit)
            spring = _STIFFNESS / width**2
        found, value = _pulled(likelihood, inside.x, j, target, spring * (1e4 if at_bound else 1))
        root = float(np.sqrt(max(2 * (at_maximum - value), 0))) if np.isfinite(value) else np.inf
        if abs(root - reach) < 1e-5:
            return float(likelihood.report(found)[j])
        rise = root - inside.root
        level = np.isinf(bound) and root > 0.1 and abs(rise) < 1e-6
        if root > reach:
            outside = _ProfilePoint(target, root, found)
        elif at_bound or (outside is None and (level or abs(target - centre) > 1e4 * abs(unit))):
            return bound
        else:
            inside = _ProfilePoint(target, root, found)
        if outside is None:  # a profile that is levelling off takes the longest stride
            stride = 4.0 if rise < (reach - root) / 4 else min(4.0, 1.02 * reach / max(root, 1e-9))
            target = centre + (target - centre) * stride
        elif not retried and _is_jump(inside, outside, centre):
            target, outside, retried = outside.target, None, True
        elif abs(outside.target - inside.target) < 1e-9 * abs(unit):
            return float(likelihood.report(inside.x)[j])
        else:
            share = (reach - inside.root) / (outside.root - inside.root)
            if attempt % 4 == 3 or share == 0:  # a bisection now and then, as the secant may crawl
                share = 0.5
            target = inside.target + share * (outside.target - inside.target)
    return np.nan


def _is_jump(inside: _ProfilePoint, outside: _ProfilePoint, centre: float) -> bool:
    """A profile is continuous, so a jump means that the stride to the outer point led to a lower local maximum."""
    is_narrow = abs(outside.target - inside.target) < 0.02 * abs(inside.target - centre)
    return bool(is_narrow and 0.3 < outside.root - inside.root < np.inf)


def _slope(likelihood: Likelihood, x: Array, j: int) -> Array:
    return jacobian(lambda point: likelihood.report(point)[j], x, 1e-6)


def _pulled(likelihood: Likelihood, start: Array, j: int, target: float, spring: float) -> tuple[Array, float]:
    """The maximum with parameter j tied to the target, and the log-likelihood there."""

    def penalised(x: Array) -> Evaluation:
        at, slope = likelihood.evaluate(x), _slope(likelihood, x, j)
        stretch = float(likelihood.report(x)[j]) - target
        return Evaluation(
            at.value - spring * stretch**2 / 2,
            at.gradient - spring * stretch * slope,
            at.hessian - spring * np.outer(slope, slope),
        )

    # A standard deviation of exactly zero is a kink, from which no derivative points the way.
    nudged = np.where(start == 0, 1e-3, start)
    x = maximise(penalised, nudged, lower=likelihood.lower, tol=1e-4, maxiter=100).x
    return x, likelihood.evaluate(x).value
