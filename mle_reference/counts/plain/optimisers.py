"""Three optimisers of the same likelihood: Newton-Raphson, EM and BFGS."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mle_reference.arrays import Array
from mle_reference.counts.plain.independent import OneCount
from mle_reference.counts.plain.likelihood import CountLikelihood
from mle_reference.numerics.optimise import Evaluation, Search, free_of_bounds, judge, maximise
from mle_reference.responses.inverse_gaussian import row_terms

STALLED = "its progress became too slow"
_PATIENCE = 25  # cycles in which EM must halve its distance from the maximum


def newton(likelihood: CountLikelihood, x: Array, at: Evaluation, tol: float, maxiter: int) -> Search:
    """Newton-Raphson on the analytic Hessian, with step control."""
    return maximise(likelihood.evaluate, x, lower=likelihood.lower, tol=tol, maxiter=maxiter, first=at)


def em(likelihood: CountLikelihood, x: Array, at: Evaluation, tol: float, maxiter: int) -> Search:
    """The EM algorithm of Ghitany et al. (2012), with Varadhan and Roland's (2008) squared extrapolation."""
    singles = [OneCount.of(likelihood, j) for j in range(len(likelihood.designs))]
    mark = np.inf
    for cycle in range(maxiter):
        distance = _distance(likelihood, x, at)
        if distance < tol:
            return Search(x, at, cycle, "the step fell under the tolerance")
        if cycle % _PATIENCE == 0:
            if not distance < mark / 2:
                return Search(x, at, cycle, STALLED)
            mark = distance
        once = _em_step(likelihood, singles, x)
        twice = _em_step(likelihood, singles, once)
        first, second = once - x, twice - 2 * once + x
        stretch = min(float(np.linalg.norm(first) / np.linalg.norm(second)), 1e12)
        best, there = twice, likelihood.evaluate(twice)
        for length in (stretch, stretch / 4, stretch / 16):
            leap = x + 2 * length * first + length**2 * second
            leap[-1] = max(leap[-1], twice[-1] / 100)  # EM could never leave τ = 0
            if length > 1 and likelihood.evaluate(leap).value > at.value - 1:
                leap = _em_step(likelihood, singles, leap)
                landed = likelihood.evaluate(leap)
                if landed.usable and landed.value >= there.value - 1e-13 * abs(there.value):
                    best, there = leap, landed
                    break
        if not there.usable:
            return Search(x, at, cycle, STALLED)
        x, at = best, there
    return Search(x, at, maxiter, f"it reached maxiter={maxiter}")


def _em_step(likelihood: CountLikelihood, singles: list[OneCount], x: Array) -> Array:
    means = np.exp(likelihood.log_means(x))
    tau = likelihood.tau(x)
    w = likelihood.weights
    by_row, _ = row_terms(likelihood.counts, means, tau)
    log_factor = np.log(by_row[5] / means.sum(axis=1))  # log E[v | y]
    coefficients = likelihood.basis @ x[:-1]
    for j, (single, at) in enumerate(zip(singles, likelihood.blocks, strict=True)):
        offset = single.offset + log_factor[np.isfinite(likelihood.offsets[:, j])]
        coefficients[at] = replace(single, offset=offset).poisson(coefficients[at], tol=1e-9)
    # The new τ is the mean of E[v + 1/v − 2 | y], which Fisher's identity gives from the score without cancellation.
    return likelihood.point(coefficients, max(tau + 2 * tau * tau * (w @ by_row[1]) / w.sum(), 0.0))


def bfgs(likelihood: CountLikelihood, x: Array, at: Evaluation, tol: float, maxiter: int) -> Search:
    """BFGS in units of standard errors. It starts afresh where rounding or a poor scale stops its line search."""
    from scipy.optimize import minimize

    iterations = 0
    while iterations < maxiter:
        if _distance(likelihood, x, at) < tol:
            return Search(x, at, iterations, "the step fell under the tolerance")
        # τ's coordinate is the square of a free one, so that the boundary needs no constraint.
        origin = np.append(x[:-1], np.sqrt(x[-1]))
        chain = np.append(np.ones(len(x) - 1), 2 * origin[-1])
        curvature = at.hessian * np.outer(chain, chain)
        curvature[-1, -1] += 2 * at.gradient[-1]
        values, vectors = np.linalg.eigh(curvature)
        axes = vectors / np.sqrt(np.maximum(np.abs(values), 1e-2))

        def objective(z: Array, origin: Array = origin, axes: Array = axes) -> tuple[float, Array]:
            free = origin + axes @ z
            there = likelihood.evaluate(np.append(free[:-1], free[-1] ** 2))
            if not there.usable:
                return np.inf, np.zeros(len(z))
            return -there.value, -np.append(there.gradient[:-1], 2 * free[-1] * there.gradient[-1]) @ axes

        options = {"gtol": tol / 10, "maxiter": maxiter - iterations}
        result = minimize(objective, np.zeros(len(x)), jac=True, method="BFGS", options=options)
        if not -result.fun > at.value:
            return Search(x, at, iterations, STALLED)
        x = origin + axes @ result.x
        x[-1] **= 2
        at = likelihood.evaluate(x)
        iterations = iterations + max(int(result.nit), 1)
    return Search(x, at, maxiter, f"it reached maxiter={maxiter}")


def _distance(likelihood: CountLikelihood, x: Array, at: Evaluation) -> float:
    """Standard errors to the maximum. A τ that is all but zero, and still falling, has arrived."""
    free = free_of_bounds(x, at.gradient, likelihood.lower + 1e-9)
    return judge(Search(x, at, 0, ""), free).distance


Method = Callable[[CountLikelihood, Array, Evaluation, float, int], Search]
METHODS: dict[str, tuple[str, Method]] = {
    "newton": ("Newton-Raphson", newton),
    "em": ("EM", em),
    "bfgs": ("BFGS", bfgs),
}
