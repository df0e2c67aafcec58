"""Profile intervals for a slope that may be unbounded, and for a residual variance that may be on its bound.

As a slope grows without bound, the distribution of the data tends to a limit that may fit well. A walk towards it
has to shrink the true values as it steepens the line, which the general search for a profile cannot know.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import interpolate, optimize, special

from mle_reference.arrays import Array, tail_probability
from mle_reference.contract.estimate import Estimate
from mle_reference.errors import Doubt, InputError, warn_of
from mle_reference.families.eiv.likelihood import Objective, StandardisedParams
from mle_reference.families.eiv.sample import StandardisedSample
from mle_reference.numerics.optimise import Evaluation, maximise

_VERTICAL = 200.0  # a slope, in standard deviations of y for one of x, that stands for infinity
_LONGEST_STEP = 0.6  # in a slope's inverse hyperbolic sine
_FARTHEST_T = 5.0  # to which a `SlopeProfile` profile is computed, and beyond which it is extended in a straight line


def limits(
    objective: Objective, found: Estimate, which: list[int], level: float, others: Callable[[list[int]], Array]
) -> Array:
    """(len(which), 2) ends. ``others`` gives those of parameters that need no special care."""
    if not found.converged:
        raise InputError("A profile interval needs a converged fit. See the fit's notes.")
    sample, at = objective.sample, objective.sample.arrays.at
    drop = float(special.ndtri(tail_probability(level)) ** 2 / 2)
    x, ends = objective.coordinates(found.values), {}
    floor = objective.value(x) - drop
    whole = np.array([-np.inf, np.inf])
    own_walk = {*at.beta, at.residual_var} if objective.lower is not None else set(at.beta)
    for j, i in enumerate(at.beta):
        if set(which) <= own_walk and i not in which:
            continue  # another slope matters only to the parameters that an unbounded one would leave open
        unit = sample.scale[0] / sample.scale[1 + j]
        reach = np.sqrt(2 * drop) * np.nan_to_num(found.errors[i] / unit, nan=1.0)
        ends[i] = unit * np.array([_slope_end(objective, x, j, side * reach, floor) for side in (-1, 1)])
        if np.isinf(ends[i]).sum() == 1 and i in which:
            note = Doubt(
                f"The interval of {found.names[i]} is unbounded: it runs from {ends[i][0]:.4g} to {ends[i][1]:.4g}, "
                "and also includes large slopes of the opposite sign.",
                "unbounded_interval",
                parameters=found.names[i],
            )
            warn_of([note])
        if np.isinf(ends[i]).any():
            ends |= dict.fromkeys([i, *at.alpha], whole)
        if j in objective.instrumented and (ends[i][0] < 0 < ends[i][1]):
            # The instruments split a variance by dividing by the slope.
            split = [at.true_cov[j, j], found.names.index(f"error_var[{sample.arrays.columns[j]}]")]
            ends |= dict.fromkeys([*split, at.residual_var] if np.isinf(ends[i][0]) else split, whole)
    if at.residual_var in which and objective.lower is not None:
        excess = np.array(_scatter_ends(objective, x, floor)) * sample.unexplained
        ends[at.residual_var] = (objective.floor + excess) * sample.scale[0] ** 2
    rest = [i for i in which if i not in ends]
    ends |= dict(zip(rest, others(rest), strict=True))
    return np.array([ends[i] for i in which]).reshape(-1, 2)


@dataclass(frozen=True, eq=False)
class SlopeProfile:
    """The profile of slope j at a few points, from which come its interval at any level and the tests that agree.

    The deviance d on the divisor m becomes t = √(ν(exp(d/m) − 1)), which for least squares is exactly Student's.
    ``params`` are the estimates, which need not be at the maximum for that divisor.
    """

    sample: StandardisedSample
    params: Array
    j: int
    error: float

    def reach(self, t: Array) -> Array:
        """(2, *t.shape): how far below the estimate the profile has fallen to each t, and how far above."""
        reaches = []
        for curve, last_t in self._curves:
            centre, last = np.sinh(curve([0, last_t]))
            beyond = abs(last - centre) * t / last_t if last_t >= _FARTHEST_T else np.inf
            reaches.append(np.where(t < last_t, np.abs(np.sinh(curve(np.minimum(t, last_t))) - centre), beyond))
        above = self.params[self.sample.arrays.at.beta[self.j]] / self._unit - centre
        return self._unit * np.array([reaches[0] + above, reaches[1] - above])

    @property
    def _unit(self) -> float:
        return self.sample.scale[0] / self.sample.scale[1 + self.j]

    @cached_property
    def _curves(self) -> list[tuple[interpolate.PchipInterpolator, float]]:
        """Below the maximum and above it: the slope's inverse hyperbolic sine as a function of t, and the last t."""
        arrays = self.sample.arrays
        objective = Objective(self.sample, len(arrays.at.gamma))
        freedom = self.sample.n - arrays.coefficients
        start = objective.coordinates(self.params)
        search = maximise(objective.evaluate, start, lower=objective.lower, tol=1e-3, maxiter=100)
        slope = search.x[objective.slopes_at[self.j]]
        step = min(0.7 * self.error / self._unit / np.hypot(1, slope), 0.2)
        curves = []
        for side in (-1, 1):
            x, ts, places = search.x, [0.0], [np.arcsinh(slope)]
            for place in _towards_vertical(slope, side * step, growth=1.4):
                x, value = _with_slope_held(objective, x, self.j, np.sinh(place), tol=0.02)
                t = np.sqrt(freedom * np.expm1(np.clip(2 * (search.at.value - value) / objective.divisor, 0, 50)))
                ts.append(max(t, ts[-1] + 1e-9))
                places.append(place)
                if not ts[-1] < _FARTHEST_T:
                    break
            curves.append((interpolate.PchipInterpolator(ts, places), ts[-1]))
        return curves


def _towards_vertical(slope: float, step: float, growth: float) -> Iterator[float]:
    """Inverse hyperbolic sines of slopes that lie ever further from one, until the line is all but vertical."""
    place, last = np.arcsinh(slope), np.arcsinh(max(_VERTICAL, 10 * abs(slope)))
    while abs(place) < last:
        step = float(np.clip(step, -_LONGEST_STEP, _LONGEST_STEP))
        place += step
        step *= growth
        yield place


def _slope_end(objective: Objective, x: Array, j: int, reach: float, floor: float) -> float:
    """Walk out until the profile falls to ``floor``. ``reach`` is the signed distance of the Wald interval's end."""
    slope = x[objective.slopes_at[j]]
    inside = np.arcsinh(slope)
    for place in _towards_vertical(slope, 1.1 * reach / np.hypot(1, slope), growth=1.5):
        there, value = _with_slope_held(objective, x, j, np.sinh(place))
        if value < floor:

            def above_floor(place: float, start: Array = x) -> float:
                return _with_slope_held(objective, start, j, np.sinh(place))[1] - floor

            return float(np.sinh(optimize.brentq(above_floor, inside, place, xtol=1e-6 * abs(place - inside))))
        x, inside = there, place
    return float(np.copysign(np.inf, reach))


def _with_slope_held(objective: Objective, x: Array, j: int, slope: float, tol: float = 1e-4) -> tuple[Array, float]:
    """The maximum with one slope held, and its value."""
    start = objective.pack(_turned(objective, objective.unpack(x), j, slope))
    return _maximum_holding(objective, start, objective.slopes_at[j], tol)


def _scatter_ends(objective: Objective, x: Array, floor: float) -> tuple[float, float]:
    """The ends for the coordinate of residual_var, which is 0 at its bound.

    Each step starts from the last point inside the interval, so that the walk stays on one ridge.
    """
    position = objective.scatter_at

    def held(start: Array, value: float) -> tuple[Array, float]:
        return _maximum_holding(objective, np.where(np.arange(len(x)) == position, value, start), position)

    def end(steps: Array, beyond: float) -> float:
        inside = x
        for value in steps:
            there, height = held(inside, value)
            if height < floor:
                bracket = (inside[position], value)
                return optimize.brentq(lambda s, x=inside: held(x, s)[1] - floor, *bracket, xtol=1e-30, rtol=1e-7)
            inside = there
        return beyond

    # The likelihood falls as the scatter grows, at the latest once it exceeds all that the data show.
    first = max(x[position], 0.01) / np.sqrt(objective.sample.n)
    downwards = x[position] * np.array([0.7, 0.4, 0.1, 0])
    upwards = x[position] + first * 2.0 ** np.arange(99)
    return end(downwards, beyond=0.0), end(upwards, beyond=np.inf)


def _maximum_holding(objective: Objective, start: Array, position: int, tol: float = 1e-4) -> tuple[Array, float]:
    """The maximum with one coordinate as it is in ``start``, and its value."""
    free = np.arange(len(start)) != position

    def evaluate(others: Array) -> Evaluation:
        start[free] = others
        at = objective.evaluate(start)
        return Evaluation(at.value, at.gradient[free], at.hessian[np.ix_(free, free)])

    lower = None if objective.lower is None else objective.lower[free]
    search = maximise(evaluate, start[free], lower=lower, tol=tol, maxiter=100)
    start[free] = search.x
    return start, max(search.at.value, -1e300)


def _turned(objective: Objective, parts: StandardisedParams, j: int, slope: float) -> StandardisedParams:
    """A point with another slope and nearly the same distribution of the data."""
    included, instrumented = objective.sample.included, objective.instrumented
    beta, gamma, shrink = parts.beta.copy(), parts.gamma.copy(), np.ones(len(parts.beta))
    beta[j] = slope
    shrink[j] = np.hypot(1, parts.beta[j]) / np.hypot(1, slope)
    alpha = parts.alpha + gamma[:included] @ (parts.beta - beta)
    gamma[included:] *= shrink
    if j not in instrumented:
        return parts._replace(alpha=alpha, gamma=gamma, beta=beta, spread=parts.spread * np.outer(shrink, shrink))
    block = np.ix_(instrumented, instrumented)
    shrink = np.minimum(shrink, 1)
    spread = parts.spread * np.outer(shrink, shrink)
    kappa = np.zeros(len(beta))
    spread[block] = parts.spread[block]
    kappa[instrumented] = (spread @ beta - parts.spread @ parts.beta + parts.kappa)[instrumented]
    variance = parts.beta @ (parts.spread @ parts.beta - 2 * parts.kappa) + parts.scatter
    scatter = variance - beta @ (spread @ beta - 2 * kappa)
    return StandardisedParams(alpha, gamma, beta, spread, scatter, kappa, parts.repeat_var, parts.shift)
