"""Maximise by BFGS, whitening by the curvature between rounds. The reference engine has its own optimiser."""

from dataclasses import dataclass

import numpy as np

from bayes_models.algebra import Array
from bayes_models.tape.program import Function

_ROUNDS = 12
_STEP = 1e-4  # of the differences, in standard errors
_NOISE = 1e-3  # a loss of value that is forgiven while the gradient shrinks: quadrature is no more consistent
_CONVERGED = 2e-3  # the Newton step that may remain, in standard errors
_SAME_CURVATURE = 0.3  # a move, in standard errors, over which known axes still serve


@dataclass(frozen=True)
class Ascent:
    """The optimiser's record of a mode. ``axes @ axes.T`` is the inverse of minus the Hessian."""

    x: Array
    value: float
    axes: Array
    distance: float  # the Newton step that remains

    @property
    def converged(self) -> bool:
        return self.distance < _CONVERGED


@np.errstate(all="ignore")
def ascend(function: Function, start: Array, *, known: Array | None = None, tol: float = 1e-4) -> Ascent:
    """Maximise until the remaining step is under ``tol`` standard errors. Any units will do.

    ``known`` are the axes of a nearly equal function whose mode is ``start``.
    """
    x = np.array(start, float)
    axes = np.eye(len(start)) if known is None else known
    distance = np.inf
    value, gradient = function(x)
    if not _finite(value, gradient):
        return Ascent(x, -np.inf, np.eye(len(start)), distance)
    if known is not None:
        x, value, gradient = _bfgs(function, x, value, gradient, axes, tol / 3)
        distance = float(np.linalg.norm(gradient @ axes))
        if distance < tol and np.linalg.norm(np.linalg.solve(axes, x - start)) < _SAME_CURVATURE:
            return Ascent(x, value, axes, distance)
    for _ in range(_ROUNDS):
        axes, curvatures = _whiten(function, x, gradient, axes)
        concave = curvatures.min() > -1e-4
        well_scaled = np.abs(curvatures).min() > 1e-3  # or the axes may have further to grow
        distance = float(np.linalg.norm(gradient @ axes)) if concave else np.inf
        if distance < tol and well_scaled:
            break
        if not concave and np.linalg.norm(gradient @ axes) < 0.1:
            # On a saddle, such as a variance of zero that should be positive, the gradient gives no push.
            pushed = x + 0.1 * axes[:, 0]
            there = function(pushed)
            if _finite(*there):
                x, (value, gradient) = pushed, there
        before = x
        x, value, gradient = _bfgs(function, x, value, gradient, axes, tol / 3)
        if x is before and well_scaled:
            break
    return Ascent(x, value, axes, distance)


def _finite(value: float, gradient: Array) -> bool:
    return bool(np.isfinite(value) and np.isfinite(gradient).all())


def _whiten(function: Function, x: Array, gradient: Array, old: Array) -> tuple[Array, Array]:
    """Axes along which the curvature is 1, and the eigenvalues that it had along the old ones, rescaled."""
    axes, changes = old.copy(), np.zeros_like(old)
    for j in range(len(x)):
        for attempt in range(8):
            value, slope = function(x + _STEP * axes[:, j])
            usable = _finite(value, slope)
            change = (gradient - slope) / _STEP if usable else np.zeros(len(x))
            size = abs(change @ axes[:, j]) if usable else 1e8
            resize = np.clip(size, 1e-6, 1e10) ** -0.5
            # A long axis along which nothing changes is flat, and is left as it is.
            if size < 1e-12 and (attempt > 2 or np.abs(axes[:, j]).max() > 1e12):
                axes[:, j], changes[:, j] = old[:, j], 0
                break
            axes[:, j], changes[:, j] = axes[:, j] * resize, change * resize
            if 1e-4 < size < 1e4:
                break
    curvature = axes.T @ changes
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return axes @ vectors / np.sqrt(np.maximum(np.abs(values), 1e-6)), values


def _bfgs(
    function: Function, x: Array, value: float, gradient: Array, axes: Array, tol: float
) -> tuple[Array, float, Array]:
    inverse, slope, longest = np.eye(len(x)), gradient @ axes, np.inf
    for _ in range(25 + 2 * len(x)):
        if np.linalg.norm(slope) < tol:
            break
        step = inverse @ slope
        step *= min(1.0, longest / np.linalg.norm(step))
        for _ in range(25):
            trial = x + axes @ step
            there, new_gradient = function(trial)
            new_slope = new_gradient @ axes
            rises = there > value + 1e-4 * slope @ step  # Armijo's condition
            flattens = there > value - _NOISE - 1e-12 * abs(value) and new_slope @ new_slope < 0.8 * slope @ slope
            if _finite(there, new_gradient) and (rises or flattens):
                break
            step /= 4
        else:
            break
        change = slope - new_slope
        if (s_dot_y := change @ step) > 1e-10 * np.linalg.norm(change) * np.linalg.norm(step):
            inverse_y = inverse @ change / s_dot_y  # BFGS's update of the inverse Hessian
            half = np.outer(step, (1 + change @ inverse_y) / (2 * s_dot_y) * step - inverse_y)
            inverse += half + half.T
        else:
            inverse *= 4
        x, value, gradient, slope = trial, there, new_gradient, new_slope
        longest = max(1.0, 5 * float(np.linalg.norm(step)))
    return x, value, gradient
