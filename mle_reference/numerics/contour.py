"""Likelihood intervals for a function of the coordinates, in one or two evaluations an end.

An end is where the root of the deviance reaches its quantile. Each evaluation gives, by one Newton step, the maximum
among the points with that value of the function, and the slope of that profile. The root is taken as a power of the
distance from the peak, which is nearly so for a variance, also from its boundary.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from mle_reference.arrays import Array
from mle_reference.numerics.optimise import Evaluation, maximise

Function = Callable[[Array], Array]  # from (points, coordinates) to (points,)

_NEAR_PEAK = 0.02  # in standard errors
_CLOSE = 0.05  # a root within this share of its quantile is extrapolated, with an error of about 0.1%
_SETTLED = 0.05  # a gain in log-likelihood that a Newton step predicts well enough to be taken on trust
_SHORT_OF_BOUND = 0.01  # of the way from the peak. On the bound itself the function has no gradient
_DAMPING = 0.25  # curvature added to every direction, so that a level one takes no long step
_MOST_EVALUATIONS = 30
_STEP = 1e-4  # of the function's differences


@dataclass(frozen=True)
class _Point:
    """The profile near an evaluation. Along ``x + step + t * direction`` the function changes by t + bend t² / 2."""

    x: Array
    value: float  # the function's
    height: float  # the log-likelihood at x
    gain: float  # what the step adds to it
    slope: float  # of the profile
    step: Array
    direction: Array
    bend: float
    concave: bool

    def towards(self, target: float) -> Array:
        """The coordinates on that line where the function meets the target, or comes nearest to it."""
        gap = target - self.value
        along = 2 * gap / (1 + np.sqrt(root)) if (root := 1 + 2 * self.bend * gap) > 0.01 else -0.9 / self.bend
        move = self.step + along * self.direction
        return self.x + move / max(1.0, (np.abs(move) / (1 + np.abs(self.x))).max())


@dataclass(frozen=True, eq=False)
class Contours:
    """The contours of a log-likelihood about its maximum ``top``, at ``peak``."""

    evaluate: Callable[[Array], Evaluation]
    peak: Array
    top: Evaluation
    curved: Array  # the coordinates in which a function's curvature matters: those of variances

    @classmethod
    def about(cls, evaluate: Callable[[Array], Evaluation], start: Array, first: Evaluation, curved: Array) -> Self:
        """Climb to the maximum from the evaluation ``first`` at ``start``."""
        search = maximise(evaluate, start, tol=_NEAR_PEAK, maxiter=_MOST_EVALUATIONS, first=first)
        peak, top = search.x.copy(), search.at
        information, directions = np.linalg.eigh(-top.hessian)
        step = directions @ (top.gradient @ directions / np.maximum(information, _DAMPING))
        if top.gradient @ step < 4 * _NEAR_PEAK**2:  # so short a step is taken on trust
            peak += step
            top = Evaluation(top.value + top.gradient @ step / 2, 0 * step, top.hessian)
        vanished = peak[curved] ** 2 * np.abs(top.hessian[curved, curved]) < (_NEAR_PEAK / 10) ** 2
        peak[curved[vanished & (np.abs(peak[curved]) < 0.1)]] = 0
        return cls(evaluate, peak, top, curved)

    def end(self, function: Function, side: int, bound: float, reach: float) -> float:
        """The end below (``side`` −1) or above (1): the bound if that lies inside, and NaN if the search fails."""
        centre = float(function(self.peak[None])[0])
        room = (bound - centre) * side
        if room <= 1e-12 * abs(centre):
            return bound
        point = self._start(function)
        along = side * reach / np.sqrt(max(-point.direction @ self.top.hessian @ point.direction, 1e-300))
        turned = point.bend * along < -1  # it would pass the function's own extreme
        distance = room if turned else (point.value + along + point.bend * along**2 / 2 - centre) * side
        inside, outside, farthest = 0.0, np.inf, room * (1 - _SHORT_OF_BOUND)
        for _ in range(_MOST_EVALUATIONS):
            x = point.towards(centre + side * min(distance, farthest))
            if not (at := self.evaluate(x)).usable:
                if abs(centre + side * distance - point.value) < 1e-3 * distance:
                    break
                outside = min(distance, farthest)
                distance = (outside + (point.value - centre) * side) / 2
                continue
            point = self._point(function, x, at)
            reached, loss = (point.value - centre) * side, self.top.value - point.height
            if reached > 0.95 * room and loss - point.slope * side * (room - reached) < reach**2 / 2 - _SETTLED:
                return bound
            if reached <= 0 or not point.concave or point.gain > 10 * _SETTLED:
                continue
            root, fall = np.sqrt(max(2 * (loss - point.gain), 1e-12)), -point.slope * side * reached
            power = min(root**2 / fall, 4.0) if fall > 0 and root > 1e-3 else 4.0
            distance = reached * min((reach / root) ** power, 16.0)
            if point.gain < _SETTLED:
                if abs(root / reach - 1) * max(power / 2, 1) < _CLOSE or outside - inside < 1e-3 * reached:
                    return bound if distance >= room else centre + side * distance
                if root < reach and (reached > 0.98 * room or np.abs(x).max() > np.abs(self.peak).max() + 50):
                    return bound if distance >= room or np.isinf(room) else centre + side * distance
                inside, outside = (reached, outside) if root < reach else (inside, reached)
                farthest = max(farthest, reached)
            if not inside < distance < outside:
                distance = (inside + min(outside, room)) / 2
        return np.nan

    def deviance(self, function: Function, target: float) -> float:
        """Twice the loss of log-likelihood in holding the function at ``target``. NaN if the search fails."""
        point, centre, aim = self._start(function), float(function(self.peak[None])[0]), target
        for _ in range(_MOST_EVALUATIONS):
            x = point.towards(aim)
            if not (at := self.evaluate(x)).usable:
                aim = (aim + point.value) / 2
                continue
            point, aim = self._point(function, x, at), target
            gap = target - point.value
            if point.concave and point.gain < _SETTLED and abs(gap) <= _CLOSE * abs(target - centre) + 1e-6:
                return max(2 * (self.top.value - point.height - point.gain - point.slope * gap), 0.0)
        return np.nan

    def _start(self, function: Function) -> _Point:
        """The peak, with any variance of zero moved a little off it, where its gradient shows the way."""
        nudge, top = np.zeros(len(self.peak)), self.top
        zero = self.curved[self.peak[self.curved] == 0]
        nudge[zero] = 0.1 / np.sqrt(np.maximum(np.abs(top.hessian[zero, zero]), 4))
        return self._point(function, self.peak + nudge, Evaluation(top.value, 0 * nudge, top.hessian))

    def _point(self, function: Function, x: Array, at: Evaluation) -> _Point:
        value, gradient, hessian = self._derivatives(function, x)
        length = np.linalg.norm(gradient)
        normal = gradient / length
        # The Lagrangian's curvature, among the directions that hold the function still.
        curvature = hessian * (at.gradient @ normal / length) - at.hessian
        across = np.eye(len(x)) - np.outer(normal, normal)
        values, vectors = np.linalg.eigh(across @ curvature @ across + np.outer(normal, normal))
        sizes, pull = np.maximum(np.abs(values), _DAMPING), at.gradient @ across @ vectors
        convex = values < -_DAMPING
        moves = np.where(
            convex, np.copysign(np.maximum(np.abs(pull) / sizes, 0.5 / np.sqrt(sizes)), pull), pull / sizes
        )
        direction = (normal - vectors @ (normal @ curvature @ across @ vectors / sizes * ~convex)) / length
        gain, slope, bend = pull @ moves / 2, at.gradient @ direction, direction @ hessian @ direction
        return _Point(x, value, at.value, gain, slope, vectors @ moves, direction, bend, not convex.any())

    def _derivatives(self, function: Function, x: Array) -> tuple[float, Array, Array]:
        """By central differences, from one call of the function."""
        size, curved, units = len(x), self.curved, _STEP * np.eye(len(x))
        pairs = (units[curved, None] + units[curved]).reshape(-1, size)
        shifts = np.vstack([units, pairs])
        values = function(x + np.vstack([np.zeros(size), shifts, -shifts]))
        above, below = values[1:].reshape(2, -1) - values[0]
        bends, hessian = (above + below) / _STEP**2, np.zeros((size, size))
        mixed = bends[size:].reshape(len(curved), len(curved))
        hessian[curved[:, None], curved] = (mixed - bends[curved, None] - bends[curved]) / 2
        return float(values[0]), (above - below)[:size] / (2 * _STEP), hessian
