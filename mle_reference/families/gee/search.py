"""Find the root: the independent fit first, then the blocks and Fisher scoring in turn, repaired where needed."""

from dataclasses import dataclass, replace

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import InputError
from mle_reference.families.gee.arrays import Panel
from mle_reference.families.gee.correlation import Blocks, Estimator
from mle_reference.families.gee.equations import Equations, Working, independence, standardised
from mle_reference.families.gee.whitening import TARGET, TRIGGER
from mle_reference.numerics.covariance import generalised_inverse
from mle_reference.numerics.optimise import Evaluation, Search, judge, maximise
from mle_reference.numerics.separation import Separation, find_separation

_PLAIN_STEPS = 8  # after these, steps are relaxed by Aitken's rule, which ends cycles and leaves the root as it is
_LONGEST_STEP = 3.0  # in standardised coordinates


@dataclass(frozen=True)
class Root:
    """Where the alternation ended. ``failure`` says why, if that is no root."""

    x: Array
    equations: Equations | None
    blocks: Blocks
    ridge: Array  # each cluster's c
    iterations: int
    distance: float  # the score criterion √(U'H⁻¹U)
    failure: str | None


def neutral(panel: Panel) -> Array:
    """The thresholds of the pooled response, and no slopes."""
    counts = np.bincount(panel.codes, panel.row_weights * panel.scale)
    return np.append(panel.link.quantile(np.cumsum(counts)[:-1] / counts.sum()), np.zeros(panel.design.shape[1]))


def independent_fit(panel: Panel, start: Array | None, tol: float, maxiter: int) -> tuple[Search, list[str]]:
    """Maximum likelihood, by Newton's method."""
    # Scale weights in any units must stop at the same point.
    unit = float(panel.scale.mean())

    def evaluate(x: Array) -> Evaluation:
        if (np.diff(x[: panel.cuts]) <= 0).any():
            return Evaluation(-np.inf, x, np.eye(len(x)))
        at = independence(panel, x, expected=False)
        return Evaluation(at.value / unit, at.total / unit, -at.information / unit)

    if start is None:
        return maximise(evaluate, neutral(panel), tol=tol, maxiter=maxiter), []
    if (np.diff(start[: panel.cuts]) <= 0).any():
        raise InputError("The thresholds in start= must rise from the first to the last.")
    search = maximise(evaluate, start, tol=tol, maxiter=maxiter)
    if judge(search).converged or (maxiter == 0 and search.at.usable):
        return search, []
    note = "The search from start= did not converge, so the default starting values were used."
    return independent_fit(panel, None, tol, maxiter)[0], [note]


def separation_of(panel: Panel, search: Search) -> tuple[Separation | None, Array, Array]:
    """The separation if there is one, the rows that it touches, and those that it predicts perfectly."""
    none = np.zeros(len(panel.codes), bool)
    # Along a separating direction the curvature vanishes with the gradient, so a curved maximum rules it out.
    if judge(search, within=1e-5).converged and np.linalg.eigvalsh(-search.at.hessian)[0] > 1e-2:
        return None, none, none
    upper, lower = np.flatnonzero(panel.codes < panel.cuts), np.flatnonzero(panel.codes > 0)
    rows = np.concatenate([upper, lower])
    bounds = np.hstack([np.eye(panel.cuts)[np.append(panel.codes[upper], panel.codes[lower] - 1)], -panel.design[rows]])
    bounds[len(upper) :] *= -1
    found = find_separation(bounds)
    if found is None:
        return None, none, none
    touched, perfect = none.copy(), ~none
    touched[rows[found.rows]], perfect[rows[~found.rows]] = True, False
    return found, touched, perfect


@dataclass(frozen=True)
class Alternation:
    """Fisher scoring within the columns of ``span``, with the blocks estimated every ``update_every`` steps."""

    estimator: Estimator
    span: Array
    tol: float
    maxiter: int
    update_every: int

    def solve(self, start: Array) -> tuple[Root, str | None]:
        """The root, and why the repair was needed if it was."""
        plain = self._run(start, repair=False)
        return (plain, None) if plain.failure is None else (self._run(start, repair=True), plain.failure)

    def _run(self, x: Array, *, repair: bool) -> Root:
        panel, clusters = self.estimator.panel, len(self.estimator.panel.weights)
        least, ridge = np.full(clusters, TARGET if repair else TRIGGER), np.zeros(clusters)
        moved, relaxation, previous, settled = 0.1, 1.0, np.zeros_like(x), False
        rows = standardised(panel, x)
        blocks = self.estimator(rows[0], rows[1])
        last = Root(x, None, blocks, ridge, 0, np.inf, None)
        for iteration in range(self.maxiter + 1):
            fresh = self.update_every == 0 or iteration % self.update_every == 0 or settled
            if iteration:
                rows = standardised(panel, x)
                blocks = self.estimator(rows[0], rows[1]) if self.update_every and fresh else last.blocks
            precision = self._precision(moved) if repair else 0.0
            at = None
            if np.isfinite(blocks.between).all() and np.isfinite(blocks.within).all():
                working = Working(self.estimator, rows, blocks)
                if repair:
                    least = working.smallest_eigenvalues(least, TARGET, max(moved, precision), precision)
                    ridge = (TARGET - least) / (1 - TARGET)
                elif (working.smallest_eigenvalues(least, TRIGGER, 1.0, 10.0) < TRIGGER).any():
                    return replace(last, failure=f"an eigenvalue fell under {TRIGGER}")
                at = working.equations(ridge)
            step, distance = self._step(at)
            if not np.isfinite(distance):
                return replace(last, failure="the equations became singular or infinite")
            last = Root(x, at, blocks, ridge, iteration, distance, None)
            settled = max(distance, np.max(np.abs(step) / (1 + np.abs(x)))) < self.tol
            if settled and fresh and precision <= max(self.tol, 1e-14):
                return last
            if iteration >= _PLAIN_STEPS and self.update_every < 2 and (turn := step - previous).any():
                relaxation = float(np.clip(-relaxation * (previous @ turn) / (turn @ turn), 0.1, 2.0))
            previous = step
            step = step * min(relaxation, _LONGEST_STEP / np.abs(step).max(initial=1e-300))
            # No step may close more than nine tenths of the gap between two thresholds.
            while (np.diff((x + step)[: panel.cuts]) < 0.1 * np.diff(x[: panel.cuts])).any():
                step = step / 2
            x, moved = x + step, float(np.abs(step).max())
        return replace(last, failure=f"it reached maxiter={self.maxiter}")

    def _precision(self, moved: float) -> float:
        """The eigenvalues need only be known better than the last step moved them."""
        closing = moved <= 100 * self.tol
        return max(self.tol / 100 if closing else min(moved / 100, 1e-3), 1e-14)

    def _step(self, at: Equations | None) -> tuple[Array, float]:
        """H⁻¹U and the score criterion, which is infinite where there is no such step."""
        if at is not None and at.usable:
            inverse, null = generalised_inverse(self.span.T @ at.information @ self.span, 1e-13)
            step = self.span @ inverse @ self.span.T @ at.total
            if not null.shape[1]:
                return step, float(np.sqrt(abs(step @ at.total) / at.panel.scale.mean()))
        return np.zeros(len(self.span)), np.inf
