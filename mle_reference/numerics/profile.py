"""Profile-likelihood intervals for any reported parameter.

A parameter on the user's scale is a function of several search coordinates, so it cannot simply be held fixed.
It is tied to a target by a stiff spring instead. Wherever the penalised maximum comes to rest, it is exactly the
maximum among points with that value of the parameter: one point of the profile.
"""

import numpy as np
from scipy import special

from mle_reference.arrays import Array, tail_probability
from mle_reference.numerics.optimise import Evaluation, Likelihood, jacobian, maximise

_STIFFNESS = 100.0  # the spring's curvature, over that of the likelihood


def profile_ends(
    likelihood: Likelihood, x: Array, j: int, error: float, bounds: tuple[float, float], level: float
) -> Array:
    """Both ends for parameter j, from the maximum x and its standard error, which may be NaN or infinite.

    An end that the likelihood never reaches is the parameter's bound, and one whose search fails is NaN.
    """
    top, reach = likelihood.evaluate(x).value, float(-special.ndtri(tail_probability(level)))
    unit = error
    if not 0 < error < np.inf:
        slope = float(np.linalg.norm(_slope(likelihood, x + 1e-3, j)))
        unit = slope * (0.1 if np.isnan(error) else 1.0) or 1.0
        if np.isfinite(bounds).all():
            unit = (bounds[1] - bounds[0]) / 10
    return np.array(
        [_end(likelihood, x, top, j, side * unit, bound, reach) for side, bound in zip((-1, 1), bounds, strict=True)]
    )


def _end(likelihood: Likelihood, x: Array, top: float, j: int, unit: float, bound: float, reach: float) -> float:
    """Walk out until the root of the deviance passes ``reach``, then close in by the secant rule."""
    centre = float(likelihood.report(x)[j])
    if abs(centre - bound) < 1e-9 * abs(unit):
        return bound
    inside, outside = (centre, 0.0, x), None  # (target, root deviance, coordinates)
    target = centre + reach * unit
    for attempt in range(80):
        at_bound = (target - bound) * unit >= 0
        target = bound if at_bound else target
        width = max(abs(unit), abs(target - centre) / 4) if outside is None else abs(outside[0] - centre) / reach
        if outside is None or attempt == 0:
            spring = _STIFFNESS / (width if attempt else abs(unit)) ** 2
        found, value = _pulled(likelihood, inside[2], j, target, spring * (1e4 if at_bound else 1))
        root = float(np.sqrt(max(2 * (top - value), 0))) if np.isfinite(value) else np.inf
        if abs(root - reach) < 1e-5:
            return float(likelihood.report(found)[j])
        if root > reach:
            outside = (target, root, found)
        elif at_bound or (outside is None and abs(target - centre) > 1e4 * abs(unit)):
            return bound
        else:
            inside = (target, root, found)
        if outside is None:
            target = centre + (target - centre) * min(4.0, 1.02 * reach / max(root, 1e-9))
        elif abs(outside[0] - inside[0]) < 1e-9 * abs(unit):
            return float(likelihood.report(inside[2])[j])
        else:
            share = (reach - inside[1]) / (outside[1] - inside[1])
            share = 0.5 if attempt % 4 == 3 or share == 0 else share
            target = inside[0] + share * (outside[0] - inside[0])
    return np.nan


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
