"""Newton's method with step control, and a judgement of convergence that does not trust it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from mle_reference.arrays import Array, whole_number
from mle_reference.errors import Doubt, InputError, Note, counted
from mle_reference.numerics.bordered import Hessian, Reduced, is_finite

_LEAST_RADIUS = 4.0  # the longest step in any coordinate, until longer ones have succeeded


@dataclass(frozen=True)
class Evaluation:
    """An objective with its derivatives. Outside the parameter space the value is −inf."""

    value: float
    gradient: Array
    hessian: Hessian
    minor: Array | None = None  # the positions of any minor thresholds, which `bordered` explains

    @cached_property
    def usable(self) -> bool:
        return bool(math.isfinite(self.value) and np.isfinite(self.gradient).all() and is_finite(self.hessian))

    @cached_property
    def reduced(self) -> Reduced:
        return Reduced.of(self.hessian, self.minor)


class Likelihood(Protocol):
    """A log-likelihood in search coordinates x, which should be of order one whatever the user's units."""

    @property
    def lower(self) -> Array | None:
        """Lower bounds on x, −inf where there is none."""

    def evaluate(self, x: Array) -> Evaluation: ...

    def report(self, x: Array) -> Array:
        """The parameters on the user's scale."""

    def coordinates(self, params: Array) -> Array:
        """The inverse of `report`."""


@dataclass(frozen=True)
class Search:
    """Where a search ended, and why."""

    x: Array
    at: Evaluation
    iterations: int
    message: str


@dataclass(frozen=True)
class Convergence:
    """``distance`` is the remaining Newton step in standard errors; ``flat`` counts directions without curvature."""

    converged: bool
    distance: float
    flat: int
    notes: tuple[Note, ...]


def check_limits(tol: float, maxiter: int) -> None:
    """Check a user's ``tol`` and ``maxiter``."""
    whole_number("maxiter", maxiter, 0)
    if isinstance(tol, bool) or not isinstance(tol, int | float) or not 0 < tol < np.inf:
        raise InputError(f"tol must be a positive number, not {tol!r}.")


def maximise(
    evaluate: Callable[[Array], Evaluation],
    start: Array,
    *,
    lower: Array | None = None,
    tol: float = 1e-6,
    maxiter: int = 200,
    first: Evaluation | None = None,
) -> Search:
    """Climb until the Newton step is under ``tol`` standard errors. ``first`` is the evaluation at the start."""
    x = np.array(start, dtype=float)
    at = evaluate(x) if first is None else first
    if not at.usable:
        return Search(x, at, 0, "the likelihood is zero at the start")
    radius, push = _LEAST_RADIUS, True
    for iteration in range(maxiter):
        free = slice(None) if lower is None else free_of_bounds(x, at.gradient, lower)
        step = np.zeros(len(at.reduced.major))
        step[free], concave = _direction(
            at.reduced.gradient_of(at.gradient)[free], at.reduced.hessian[free][:, free], push
        )
        if at.minor is not None:
            step = at.reduced.moves(step) + at.reduced.minor_step(at.gradient)
        promised = float(at.gradient @ step)
        if concave and promised < tol**2:
            return Search(x, at, iteration, "the step fell under the tolerance")
        longest = np.abs(step).max()
        length = min(1.0, radius / longest)
        rounding = 1e-13 * (1 + abs(at.value))
        for _ in range(40):
            trial = x + length * step if lower is None else np.maximum(x + length * step, lower)
            there = evaluate(trial)
            gain = there.value - at.value
            if there.usable and gain >= 1e-4 * float(at.gradient @ (trial - x)) - rounding:
                break
            length /= 3
        else:
            return Search(x, at, iteration, "no step raised the likelihood")
        # A gain that rounding hides ends the search, unless the gradient shows that it is still closing in.
        level = gain <= rounding and (concave or push)
        if level and not np.linalg.norm(there.gradient[free]) < 0.7 * np.linalg.norm(at.gradient[free]):
            return Search(trial, there, iteration + 1, "the likelihood stopped rising")
        x, at = trial, there
        radius = max(_LEAST_RADIUS, 3 * length * longest)
        # A push off a saddle that had to be cut short cut the rest of the step too, so the next step goes without.
        push = concave or not push or length > 0.01
    return Search(x, at, maxiter, f"it reached maxiter={maxiter}")


def maximise_holding(evaluate: Callable[[Array], Evaluation], x: Array, free: Array, tol: float = 1e-6) -> Search:
    """Maximise over the coordinates that ``free`` marks."""

    def point(part: Array) -> Array:
        whole = x.copy()
        whole[free] = part
        return whole

    def restricted(part: Array) -> Evaluation:
        at = evaluate(point(part))
        return Evaluation(at.value, at.gradient[free], at.hessian[np.ix_(free, free)])

    search = maximise(restricted, x[free], tol=tol)
    return replace(search, x=point(search.x), at=evaluate(point(search.x)))


def judge(search: Search, free: Array | None = None, *, within: float = 1e-3) -> Convergence:
    """Is this a maximum? Only the gradient and the curvature decide.

    ``free`` marks the major coordinates that count, or is a matrix whose columns span the directions that do.
    """
    at = search.at
    gradient, hessian = at.reduced.gradient_of(at.gradient), at.reduced.hessian
    if free is not None and free.dtype == bool:
        gradient, hessian = gradient[free], hessian[free][:, free]
    elif free is not None:
        gradient, hessian = gradient @ free, free.T @ hessian @ free
    distance, flat, saddle = np.inf, 0, False
    if at.usable and (step := _plain_step(gradient, hessian)) is not None:
        distance = float(np.sqrt(abs(gradient @ step)))
    elif at.usable:
        values, vectors, scale = _spectrum(hessian)
        along = vectors.T @ (gradient / scale)
        distance = float(np.sqrt(np.sum(along**2 / np.maximum(np.abs(values), 1e-9))))
        flat, saddle = int(np.sum(np.abs(values) < 1e-9)), bool(np.any(values < -1e-5))
    distance = math.hypot(distance, at.reduced.minor_distance(at.gradient))
    if distance <= within and not saddle:
        return Convergence(True, distance, flat, ())
    where = "at a point that is no maximum" if saddle else f"{distance:.2g} standard errors from the maximum"
    note = Doubt(
        f"The fit did not converge: after {counted(search.iterations, 'iteration')} {search.message}, {where}.",
        "not_converged",
        advice="Do not report it. Raise ``maxiter``, give ``start=``, or simplify the model.",
        severity="error",
    )
    return Convergence(False, distance, flat, (note,))


def free_of_bounds(x: Array, gradient: Array, lower: Array | None) -> Array:
    """The coordinates that no bound holds back."""
    return np.ones(len(x), bool) if lower is None else (x > lower) | (gradient > 0)


def jacobian(function: Callable[[Array], Array], x: Array, step: float | Array = 1e-5) -> Array:
    """Central differences, (outputs, inputs): for a change of coordinates, or the Hessian of an analytic score."""
    shifts = np.diag(np.broadcast_to(step, x.shape))
    return np.stack([(function(x + h) - function(x - h)) / (2 * h.sum()) for h in shifts], axis=-1)


def _spectrum(hessian: Array) -> tuple[Array, Array, Array]:
    """Eigenvalues and eigenvectors of the information scaled to a unit diagonal, and that scale."""
    diagonal = np.abs(np.diag(hessian))
    scale = np.sqrt(np.maximum(diagonal, max(1e-10 * diagonal.max(initial=0), 1e-12)))
    values, vectors = np.linalg.eigh(-hessian / np.outer(scale, scale))
    return values, vectors, scale


def inverse_root(hessian: Array) -> Array | None:
    """R with R'R the inverse information, by Cholesky's factor, or None unless there is clear curvature all round."""
    lower, failed = lapack.dpotrf(-hessian, lower=True)
    if failed:
        return None
    inverse = lapack.dtrtri(lower, lower=True)[0]
    diagonal = (-hessian.diagonal()).tolist()
    # The trace of the scaled information's inverse bounds its least eigenvalue, which `_spectrum` would give.
    clear = np.vdot(inverse * diagonal, inverse) < 1e6 and min(diagonal) > max(1e-10 * max(diagonal), 1e-12)
    return inverse if clear else None


def _plain_step(gradient: Array, hessian: Array) -> Array | None:
    """The Newton step, where there is an `inverse_root`."""
    root = inverse_root(hessian) if len(gradient) else None
    return None if root is None else root @ gradient @ root


def _direction(gradient: Array, hessian: Array, push: bool) -> tuple[Array, bool]:
    """The Newton step with curvatures of the wrong sign reflected, and whether there were none.

    With ``push`` it moves some way along each of those, however small the gradient.
    """
    if (step := _plain_step(gradient, hessian)) is not None:
        return step, True
    values, vectors, scale = _spectrum(hessian)
    along = vectors.T @ (gradient / scale)
    step = along / np.maximum(np.abs(values), 1e-13)
    convex = values < -1e-6
    # At a saddle the gradient gives no push, as at a variance of exactly zero that should be positive.
    step[convex] = np.where(along[convex] < 0, -1, 1) * np.maximum(np.abs(step[convex]), 0.5 if push else 0.0)
    return vectors @ step / scale, not convex.any()
