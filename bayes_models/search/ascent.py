"""Maximise by BFGS, whitening by the curvature between rounds. The reference engine has its own optimiser."""

from dataclasses import dataclass

import numpy as np

from bayes_models.tape.kernel import Array
from bayes_models.tape.program import Function

_ROUNDS = 12
_STEP = 1e-4  # of the differences, in standard errors
_NOISE = 1e-3  # a loss of value that is forgiven while the gradient shrinks: quadrature is no more consistent


@dataclass(frozen=True)
class Maximum:
    """``factor @ factor.T`` is the inverse of minus the Hessian, and ``distance`` the Newton step that remains."""

    x: Array
    value: float
    factor: Array
    distance: float

    @property
    def converged(self) -> bool:
        return self.distance < 2e-3


@np.errstate(all="ignore")
def ascend(function: Function, start: Array, *, known: Array | None = None, tol: float = 1e-4) -> Maximum:
    """Maximise until the remaining step is under ``tol`` standard errors. Any units will do.

    ``known`` is the factor of a nearly equal function whose maximum is ``start``.
    """
    x = np.array(start, float)
    factor = np.eye(len(start))
    distance = np.inf
    value, gradient = function(x)
    if not _finite(value, gradient):
        return Maximum(x, -np.inf, factor, distance)
    if known is not None:
        x, value, gradient = _bfgs(function, x, value, gradient, factor := known, tol / 3)
        distance = float(np.linalg.norm(gradient @ factor))
        if distance < tol and np.linalg.norm(np.linalg.solve(factor, x - start)) < 0.3:
            return Maximum(x, value, factor, distance)
    for _ in range(_ROUNDS):
        factor, curvatures = _whiten(function, x, gradient, factor)
        concave, settled = curvatures.min() > -1e-4, np.abs(curvatures).min() > 1e-3
        distance = float(np.linalg.norm(gradient @ factor)) if concave else np.inf
        if distance < tol and settled:
            break
        if not concave and np.linalg.norm(gradient @ factor) < 0.1:
            # On a saddle, such as a variance of zero that should be positive, the gradient gives no push.
            pushed = x + 0.1 * factor[:, 0]
            if _finite(*(there := function(pushed))):
                x, (value, gradient) = pushed, there
        before = x
        x, value, gradient = _bfgs(function, x, value, gradient, factor, tol / 3)
        if x is before and settled:
            break
    return Maximum(x, value, factor, distance)


def _finite(value: float, gradient: Array) -> bool:
    return bool(np.isfinite(value) and np.isfinite(gradient).all())


def _whiten(function: Function, x: Array, gradient: Array, factor: Array) -> tuple[Array, Array]:
    """Axes along which the curvature is 1, and the eigenvalues that it had along the old ones, rescaled."""
    axes, changes = factor.copy(), np.zeros_like(factor)
    for j in range(len(x)):
        for attempt in range(8):
            value, slope = function(x + _STEP * axes[:, j])
            usable = _finite(value, slope)
            change = (gradient - slope) / _STEP if usable else np.zeros(len(x))
            size = abs(change @ axes[:, j]) if usable else 1e8
            resize = np.clip(size, 1e-6, 1e10) ** -0.5
            # A long axis along which nothing changes is flat, and is left as it is.
            if size < 1e-12 and (attempt > 2 or np.abs(axes[:, j]).max() > 1e12):
                axes[:, j], changes[:, j] = factor[:, j], 0
                break
            axes[:, j], changes[:, j] = axes[:, j] * resize, change * resize
            if 1e-4 < size < 1e4:
                break
    curvature = axes.T @ changes
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return axes @ vectors / np.sqrt(np.maximum(np.abs(values), 1e-6)), values


def _bfgs(
    function: Function, x: Array, value: float, gradient: Array, factor: Array, tol: float
) -> tuple[Array, float, Array]:
    inverse, slope, reach = np.eye(len(x)), gradient @ factor, np.inf
    for _ in range(25 + 2 * len(x)):
        if np.linalg.norm(slope) < tol:
            break
        step = inverse @ slope
        step *= min(1.0, reach / np.linalg.norm(step))
        for _ in range(25):
            there, new_gradient = function(trial := x + factor @ step)
            new_slope = new_gradient @ factor
            closing = there > value - _NOISE - 1e-12 * abs(value) and new_slope @ new_slope < 0.8 * slope @ slope
            if _finite(there, new_gradient) and (there > value + 1e-4 * slope @ step or closing):
                break
            step /= 4
        else:
            break
        change = slope - new_slope
        if (bend := change @ step) > 1e-10 * np.linalg.norm(change) * np.linalg.norm(step):
            pulled = inverse @ change / bend
            half = np.outer(step, (1 + change @ pulled) / (2 * bend) * step - pulled)
            inverse += half + half.T
        else:
            inverse *= 4
        x, value, gradient, slope = trial, there, new_gradient, new_slope
        reach = max(1.0, 5 * float(np.linalg.norm(step)))
    return x, value, gradient
