"""Likelihood intervals for a function of the coordinates, in one to three evaluations an end.

An end is where the root of the deviance reaches its quantile. Each evaluation gives, by one Newton step, the maximum
among the points with that value of the function, and the slope of that profile. The root is taken as a power of the
distance from the peak, which is nearly so for a variance, also from its boundary.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mle_reference.arrays import Array
from mle_reference.numerics.optimise import Evaluation

Evaluate = Callable[[Array], Evaluation]
Function = Callable[[Array], Array]  # from (points, coordinates) to (points,)

NEAR_PEAK = 0.2  # in standard errors; one more Newton step then leaves about a tenth of that
_CLOSE = 0.08  # a root within this share of its quantile is extrapolated, with an error under 0.01 standard errors
_SETTLED = 0.05  # a gain in log-likelihood that a Newton step predicts well enough to be taken on trust
_FAR_OUTSIDE = 2.5  # a step is halved if it ends this far below the contour, in log-likelihood
_SHORT_OF_BOUND = 0.01  # of the way from the peak. On the bound itself the function has no gradient
_LONGEST_ERROR = 0.5  # in search coordinates: the length of an axis along which the peak is level
_LEVEL = 1e-3  # less information than this is none, as along a separation
_LEAST_CURVATURE = 0.2  # as a share of the peak's, so that a level direction takes no long step
_UNBOUNDED = 50.0  # search coordinates this far out are on their way to infinity
_LEAST_TRUST = 0.05  # the share of a Newton step that is still tried
_MOST_POWER = 4.0
_MOST_EVALUATIONS = 60
_STEP = 1e-4  # of the function's differences


def chi_square_distance(error: Array | float, reach: Array | float, units: float) -> Array:
    """From a variance to the end of its likelihood interval, ``reach`` standard errors up or, if negative, down.

    The variance plus its units' own noise is taken as a scaled chi-square on their number, whose likelihood is
    symmetric in the inverse cube root. The standard ``error`` gives that sum.
    """
    return error * np.sqrt(units / 2) * (np.maximum(1 - reach * np.sqrt(2 / units) / 3, 0.3) ** -3.0 - 1)


@dataclass(frozen=True)
class _Point:
    """The profile near an evaluation. Along ``x + step + t * direction`` the function grows by t + curvature t²/2."""

    x: Array
    value: float  # the function's
    loss: float  # of log-likelihood at x
    gain: float  # what the step gives back
    slope: float  # of the profile
    step: Array  # at most a standard error long
    direction: Array
    curvature: float
    farthest: float  # the largest t that is safe
    drift: float  # how far the step moves the function after all, by its curvature

    def is_no_better_than(self, before: Self) -> bool:
        """Whether the step from ``before`` gained nothing across the contour, and left still more to gain."""
        without_step = before.loss - before.slope * (self.value - before.value)
        return _SETTLED < before.gain < self.gain and self.loss > without_step - _SETTLED / 5

    def move(self, target: float) -> Array:
        """To where the function meets the target on that line, or comes nearest to it."""
        gap = target - self.value
        discriminant = 1 + 2 * self.curvature * gap
        along = 2 * gap / (1 + np.sqrt(discriminant)) if discriminant > 0.01 else -0.9 / self.curvature
        return min(max(along, -self.farthest), self.farthest) * self.direction


@dataclass(frozen=True, eq=False)
class Contours:
    """The contours of a log-likelihood about its ``peak``."""

    evaluate: Evaluate
    peak: Array
    at_peak: Evaluation
    axes: Array  # (coordinates, coordinates): the peak's principal axes, each a standard error long
    curved: Array  # the coordinates in which a function's curvature matters: those of variances

    @classmethod
    def about(cls, evaluate: Evaluate, x: Array, at: Evaluation, curved: Array) -> Self:
        """From the evaluation ``at`` a point so near the maximum that a last Newton step is taken on trust."""
        axes = principal_axes(at.hessian, curved, _LONGEST_ERROR**-2)[0]
        step = at.gradient @ axes
        step *= np.linalg.norm(step) < NEAR_PEAK
        peak = x + axes @ step
        peak[curved[np.abs(peak[curved]) < NEAR_PEAK / 10 * np.linalg.norm(axes[curved], axis=1)]] = 0
        return cls(evaluate, peak, Evaluation(at.value + step @ step / 2, 0 * step, at.hessian), axes, curved)

    def ends(self, function: Function, bounds: tuple[float, float], reach: float, units: float | None = None) -> Array:
        """Both ends: a bound if that lies inside, and NaN if the search fails. ``units`` are those of a variance."""
        centre, start = float(function(self.peak[None])[0]), self._start(function)
        error = 1 / np.linalg.norm(np.linalg.solve(self.axes, start.direction))
        ends = []
        for side, bound in zip((-1, 1), bounds, strict=True):
            room, along = (bound - centre) * side, side * reach * error
            guess = (start.value + along + start.curvature * along**2 / 2 - centre) * side
            if units is not None:
                skewed = abs(float(chi_square_distance(error, side * reach, units)))
                guess = skewed if side < 0 else max(skewed, guess)
            elif start.curvature * along < -1:  # the line passes the function's own extreme
                guess = room
            on_bound = room <= 1e-12 * abs(centre)
            distance = room if on_bound else self._distance(function, start, centre, side, room, guess, reach)
            ends.append(bound if distance >= room else centre + side * distance)
        return np.array(ends)

    def _distance(
        self, function: Function, point: _Point, centre: float, side: int, room: float, distance: float, reach: float
    ) -> float:
        """From the peak to one end, given a first guess. ``room`` is the distance to the bound."""
        contour, inside, outside = reach**2 / 2, 0.0, np.inf
        last: tuple[float, float] | None = None  # the distance and the root at the last settled point
        fraction = trust = 1.0  # of the whole move, and of its step across
        for _ in range(_MOST_EVALUATIONS):
            target = centre + side * min(distance, room * (1 - _SHORT_OF_BOUND))
            # Near a variance of 0 the function's contours are tight circles, which a long step across would leave.
            left = room - (target - centre) * side
            across = min(trust, np.sqrt(0.2 * left / point.drift)) if point.drift else trust
            x = point.x + fraction * (across * point.step + point.move(target))
            at = self.evaluate(x)
            if not (at.usable and self.at_peak.value - at.value < contour + _FAR_OUTSIDE):
                fraction /= 2
                continue
            before, point = point, self._point(function, x, at)
            fraction = 1.0
            trust = trust / 2 if point.is_no_better_than(before) else min(1.5 * trust, 1.0)
            if trust < _LEAST_TRUST:  # the derivatives are only approximate, and promise a gain that is not there
                point = replace(point, gain=0.0)
            reached = (point.value - centre) * side
            if reached > 0.95 * room and point.loss - point.slope * side * (room - reached) < contour:
                return room
            if point.loss < contour:  # whatever the derivatives say, the end lies beyond this point
                inside = max(inside, reached)
            if reached <= 0 or point.gain > 10 * _SETTLED:
                distance = reached if reached > 0 and reached >= inside else distance
                continue
            root = np.sqrt(max(2 * (point.loss - point.gain), 1e-12))
            fall = -point.slope * side * reached
            power = _power(reached, root, fall, last)
            distance = reached * min((reach / root) ** power, 16.0)
            if point.gain < _SETTLED:
                if abs(root / reach - 1) * max(power / 2, 1) < _CLOSE or abs(outside - inside) < 1e-2 * reached:
                    return max(min(distance, outside), inside)
                if root < reach and reached > 0.98 * room:
                    return distance
                if root < reach and np.abs(x - self.peak).max() > _UNBOUNDED:
                    return room
                last = reached, root
                if root < reach:
                    inside = max(inside, reached)
                else:
                    outside = max(inside, reached)
            if not inside < distance < outside:
                distance = (inside + min(outside, room, 3 * reached if root < reach else reached)) / 2
        return np.nan

    def _start(self, function: Function) -> _Point:
        """The peak, with any variance of zero moved a little off it, where its gradient shows the way."""
        x, zero = self.peak.copy(), self.curved[self.peak[self.curved] == 0]
        x[zero] = 0.1 * np.linalg.norm(self.axes[zero], axis=1)
        hessian_at_peak = -np.linalg.inv(self.axes @ self.axes.T)
        return self._point(function, x, Evaluation(self.at_peak.value, 0 * x, hessian_at_peak))

    def _point(self, function: Function, x: Array, at: Evaluation) -> _Point:
        """All is worked out along the peak's axes."""
        value, gradient, hessian = self._derivatives(function, x)
        axes = self.axes
        length, rise = np.linalg.norm(gradient @ axes), at.gradient @ axes
        normal = gradient @ axes / length
        # The Lagrangian's curvature, among the directions that hold the function still.
        curvature = axes.T @ (hessian * (rise @ normal / length) - at.hessian) @ axes
        along = np.outer(normal, normal)
        across = np.eye(len(x)) - along
        values, vectors = np.linalg.eigh(across @ curvature @ across + along)
        sizes = np.maximum(np.abs(values), _LEAST_CURVATURE)
        residual = rise @ across @ vectors
        # At a saddle, as where a variance of 0 should grow, the gradient gives no push.
        convex = values < -_LEAST_CURVATURE
        residual[convex] = np.copysign(np.maximum(np.abs(residual), np.sqrt(sizes) / 2), residual)[convex]
        step = residual / sizes
        turn = normal @ curvature @ across @ vectors / sizes * (values > 0)
        direction = axes @ (normal - vectors @ turn / max(1.0, np.linalg.norm(turn))) / length
        move = axes @ vectors @ step / max(1.0, np.linalg.norm(step))
        return _Point(
            x,
            value,
            self.at_peak.value - at.value,
            residual @ step / 2,
            at.gradient @ direction,
            move,
            direction,
            direction @ hessian @ direction,
            1 / np.max(np.abs(direction[self.curved]) / (1 + np.abs(x[self.curved])), initial=1e-300),
            abs(move @ hessian @ move) / 2,
        )

    def _derivatives(self, function: Function, x: Array) -> tuple[float, Array, Array]:
        """By central differences, from one call of the function."""
        size, curved, units = len(x), self.curved, _STEP * np.eye(len(x))
        shifts = np.concatenate([units, (units[curved, None] + units[curved]).reshape(-1, size)])
        values = function(x + np.concatenate([0 * units[:1], shifts, -shifts]))
        above, below = values[1:].reshape(2, -1) - values[0]
        curvatures = (above + below) / _STEP**2
        hessian = np.zeros((size, size))
        mixed = curvatures[size:].reshape(len(curved), len(curved))
        hessian[curved[:, None], curved] = (mixed - curvatures[curved, None] - curvatures[curved]) / 2
        return float(values[0]), (above - below)[:size] / (2 * _STEP), hessian


def _power(distance: float, root: float, fall: float, last: tuple[float, float] | None) -> float:
    """The power of the deviance's root at which the distance grows. ``fall`` is the profile's slope by log distance.

    That slope may be only approximate, so a secant to the ``last`` distance and root is preferred, if they are near.
    """
    if last is not None:
        rise = np.log(root / last[1])
        if _CLOSE / 4 < abs(rise) < 0.4 and 0 < (secant := np.log(distance / last[0]) / rise) < _MOST_POWER:
            return float(secant)
    return min(root**2 / fall, _MOST_POWER) if fall > 0 and root > 1e-3 else _MOST_POWER


def principal_axes(hessian: Array, curved: Array, least: float) -> tuple[Array, Array]:
    """Independent axes of a standard error each, and which of them curve upwards.

    The last ones move the ``curved`` coordinates, and are given at ``least`` that information. The others follow.
    """
    unit = np.eye(len(hessian))
    others, own = np.delete(unit, curved, axis=1), unit[:, curved]
    information, directions = np.linalg.eigh(-others.T @ hessian @ others)
    first = others @ directions / np.sqrt(np.maximum(np.abs(information), _LEVEL))
    own = own + first @ (first.T @ hessian @ own)
    information, directions = np.linalg.eigh(-own.T @ hessian @ own)
    convex = np.append(np.zeros(first.shape[1], bool), information < -_LEVEL)
    return np.hstack([first, own @ directions / np.sqrt(np.maximum(np.abs(information), least))]), convex
