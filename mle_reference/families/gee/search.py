"""Find the root: the independent fit first, then the blocks and Fisher scoring in turn, repaired where needed."""

from dataclasses import dataclass, replace

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import InputError, Note
from mle_reference.families.gee.arrays import Panel
from mle_reference.families.gee.correlation import Blocks, Moments
from mle_reference.families.gee.equations import ROUNDING, Equations, WorkingCorrelation, independence, standardised
from mle_reference.families.gee.local_odds import LocalOdds
from mle_reference.numerics.covariance import generalised_inverse
from mle_reference.numerics.optimise import Evaluation, Search, judge, maximise
from mle_reference.numerics.separation import Separation, find_separation

REPAIR_UNDER = 0.01  # an eigenvalue of any R_i under this calls for the repair
REPAIR_TO = 0.3  # which lifts each cluster's smallest eigenvalue to this
_PLAIN_STEPS = 8  # after these, steps are relaxed by Aitken's rule, which ends cycles and leaves the root as it is
_LONGEST_STEP = 3.0  # in standardised coordinates
_FIRST_RADIUS = 0.1  # how far an eigenvalue is expected to lie from its guess, before any step says
_PENALTY = 1e6  # the stiffness of the penalty on thresholds that nominal effects make cross
_MET = 1e-6  # thresholds this close have met
CROSSING = "the nominal effects made thresholds meet"

Estimator = Moments | LocalOdds


@dataclass(frozen=True)
class GeeSolution:
    """Where the search ended. ``failure`` says why, if that is no root."""

    x: Array
    equations: Equations | None
    blocks: Blocks
    ridge: Array  # each cluster's c
    iterations: int
    distance: float  # the score criterion √(U'H⁻¹U)
    failure: str | None = None
    repair: str | None = None  # why the search without the repair failed, if it did


def neutral(panel: Panel) -> Array:
    """The thresholds of the pooled response, and no slopes."""
    counts = np.bincount(panel.codes, panel.row_weights * panel.scale)
    return np.append(panel.link.quantile(np.cumsum(counts)[:-1] / counts.sum()), np.zeros(panel.width - panel.cuts))


def independent_fit(panel: Panel, start: Array | None, tol: float, maxiter: int) -> tuple[Search, list[Note]]:
    """Maximum likelihood, by Newton's method."""
    # Scale weights in any units must stop at the same point.
    unit = float(panel.scale.mean())

    def evaluate(x: Array) -> Evaluation:
        if (np.diff(x[: panel.cuts]) <= 0).any():
            return Evaluation(-np.inf, x, np.eye(len(x)))
        at = independence(panel, x, expected=False)
        found = Evaluation(at.value / unit, at.total / unit, -at.information / unit)
        return _penalised(panel, x, found) if panel.nominal.size else found

    if start is None:
        return maximise(evaluate, neutral(panel), tol=tol, maxiter=maxiter), []
    if (np.diff(start[: panel.cuts]) <= 0).any():
        raise InputError("The thresholds in ``start=`` must rise from the first to the last.")
    search = maximise(evaluate, start, tol=tol, maxiter=maxiter)
    if judge(search).converged or (maxiter == 0 and search.at.usable):
        return search, []
    note = Note(
        "The search from ``start=`` did not converge, so the default starting values were used.", "start_replaced"
    )
    return independent_fit(panel, None, tol, maxiter)[0], [note]


def _penalised(panel: Panel, x: Array, at: Evaluation) -> Evaluation:
    """Less a penalty on each row's crossed thresholds, whose negative probabilities would reward the likelihood."""
    gaps = np.diff(panel.thresholds(x))
    rows, cuts = np.nonzero(gaps < 0)
    if not len(rows):
        return at
    overlaps = gaps[rows, cuts]
    stiffness = _PENALTY * panel.row_weights[rows]
    slopes = panel.gap_slopes(rows, cuts)
    return Evaluation(
        at.value - stiffness @ overlaps**2 / 2,
        at.gradient - stiffness * overlaps @ slopes,
        at.hessian - slopes.T * stiffness @ slopes,
    )


def separation_of(panel: Panel, search: Search) -> tuple[Separation | None, Array, Array]:
    """The separation if there is one, the rows that it touches, and those that it predicts perfectly."""
    none = np.zeros(len(panel.codes), bool)
    # Along a separating direction the curvature vanishes with the gradient, so a curved maximum rules it out.
    if judge(search, within=1e-5).converged and np.linalg.eigvalsh(-search.at.hessian)[0] > 1e-2:
        return None, none, none
    upper, lower = np.flatnonzero(panel.codes < panel.cuts), np.flatnonzero(panel.codes > 0)
    rows = np.concatenate([upper, lower])
    bounds = panel.bound_slopes(rows, np.append(panel.codes[upper], panel.codes[lower] - 1))
    bounds[len(upper) :] *= -1
    if panel.nominal.size:  # no direction may make thresholds cross
        settings = np.unique(panel.nominal.round(10), axis=0, return_index=True)[1]
        at = np.repeat(settings, panel.cuts - 1)
        cuts = np.tile(np.arange(panel.cuts - 1), len(settings))
        bounds = np.vstack([bounds, panel.gap_slopes(at, cuts)])
    found = find_separation(bounds)
    if found is None:
        return None, none, none
    touched, perfect = none.copy(), ~none
    separated = found.rows[: len(rows)]
    touched[rows[separated]] = True
    perfect[rows[~separated]] = False
    return found, touched, perfect


class _Repair:
    """The ridges of one run, which lift the smallest eigenvalue of each ``chosen`` cluster to `REPAIR_TO`.

    With ``everywhere`` all are chosen. With ``singly`` a cluster is, from the step at which its matrix is not positive
    definite; letting it go again would make the search cycle.
    """

    def __init__(self, clusters: int, *, everywhere: bool, singly: bool) -> None:
        self.singly = singly
        self.chosen = np.full(clusters, everywhere)
        self.least = np.full(clusters, REPAIR_TO)  # the smallest eigenvalues, as guesses for the next step
        self.ridge = np.zeros(clusters)

    def equations(self, working: WorkingCorrelation, moved: float, precision: float) -> Equations | None:
        """The equations, or None where a moment estimator needs the repair."""
        if not self.singly and not self.chosen.any() and self._under(working, REPAIR_UNDER).any():
            return None
        at = self._lifted(working, moved, precision)
        if self.singly and np.isnan(at.value):
            self.chosen = self.chosen | self._under(working, -ROUNDING)
            at = self._lifted(working, _FIRST_RADIUS, precision)
        return at

    def _under(self, working: WorkingCorrelation, level: float) -> Array:
        """The clusters with an eigenvalue under ``level``. So coarse a precision ends each search at once."""
        levels = np.full(len(self.least), level)
        return working.smallest_eigenvalues(levels, levels, radius=1.0, precision=10.0) < level

    def _lifted(self, working: WorkingCorrelation, moved: float, precision: float) -> Equations:
        if self.chosen.any():
            ceilings = np.where(self.chosen, REPAIR_TO, -np.inf)
            found = working.smallest_eigenvalues(self.least, ceilings, max(moved, precision), precision)
            self.least = np.where(self.chosen, found, REPAIR_TO)
            self.ridge = (REPAIR_TO - self.least) / (1 - REPAIR_TO)
        return working.equations(self.ridge)


@dataclass(frozen=True)
class FisherScoring:
    """Fisher scoring within the columns of ``span``, with the blocks estimated every ``update_every`` steps."""

    estimator: Estimator
    span: Array
    tol: float
    maxiter: int
    update_every: int

    def solve(self, start: Array) -> GeeSolution:
        """The root. If there is none as the matrices stand, all those with a small eigenvalue are repaired."""
        plain = self._run(start, repair=False)
        if plain.failure is None or isinstance(self.estimator, LocalOdds):  # which has repaired what it had to
            return plain
        return replace(self._run(start, repair=True), repair=plain.failure)

    def _run(self, x: Array, *, repair: bool) -> GeeSolution:
        panel = self.estimator.panel
        ridges = _Repair(len(panel.weights), everywhere=repair, singly=isinstance(self.estimator, LocalOdds))
        moved, relaxation, settled = _FIRST_RADIUS, 1.0, False
        previous = np.zeros_like(x)
        rows = standardised(panel, x)
        blocks = self.estimator.blocks(rows)
        last = GeeSolution(x, None, blocks, ridges.ridge, 0, np.inf)
        for iteration in range(self.maxiter + 1):
            up_to_date = self.update_every == 0 or iteration % self.update_every == 0 or settled
            if iteration:
                rows = standardised(panel, x)
                if self.update_every and up_to_date:
                    blocks = self.estimator.blocks(rows)
            precision = self._precision(moved)
            at = None
            if np.isfinite(blocks.between).all() and np.isfinite(blocks.within).all():
                at = ridges.equations(self.estimator.working(x, rows, blocks), moved, precision)
                if at is None:
                    return replace(last, failure=f"an eigenvalue fell under {REPAIR_UNDER}")
            step, distance = self._step(at)
            if not np.isfinite(distance):
                return replace(last, failure="the equations became singular or infinite")
            last = GeeSolution(x, at, blocks, ridges.ridge, iteration, distance)
            gaps = np.diff(panel.thresholds(x))
            if panel.nominal.size and (gaps < _MET).any():  # the steps shrink there too, as if at a root
                return replace(last, failure=CROSSING)
            settled = max(distance, np.max(np.abs(step) / (1 + np.abs(x)))) < self.tol
            if settled and up_to_date and (precision <= max(self.tol, 1e-14) or not ridges.chosen.any()):
                return last
            if iteration >= _PLAIN_STEPS and self.update_every < 2 and (change := step - previous).any():
                relaxation = float(np.clip(-relaxation * (previous @ change) / (change @ change), 0.1, 2.0))
            previous = step
            step = step * min(relaxation, _LONGEST_STEP / np.abs(step).max(initial=1e-300))
            # No step may close more than nine tenths of the gap between two thresholds.
            while (np.diff(panel.thresholds(x + step)) < 0.1 * gaps).any():
                step = step / 2
            x = x + step
            moved = float(np.abs(step).max())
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
