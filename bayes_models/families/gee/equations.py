"""The point at which the quasi-posterior holds D'V⁻¹ and W fixed, found from a neutral start.

With those held fixed, a Gauss-Newton step up the quasi-posterior is H⁻¹U. Each step is followed by new weights,
until the mode no longer moves.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayes_models.algebra import Array
from bayes_models.families.gee.working import Clusters, IndefiniteError, Margins

_TOLERANCE = 1e-6  # in standard errors
_STEPS = 300
_SETTLED_STEP = 1e-3  # along a separating direction the steps stay longer than this, while the score vanishes
_LONGEST_STEP = 3.0
_PLAIN_STEPS = 8  # after these, a secant through the last two steps damps a cycle
_MET = 1e-7  # thresholds this close have met


@dataclass(frozen=True)
class Solution:
    """The weights at x, and what the search has to say of that point."""

    x: Array
    margins: Margins
    gain: Array  # D'V⁻¹, as `Clusters` gives it
    information: Array  # H
    scores: Array  # u_i
    repaired: float = 0.0  # clusters
    settled: bool = False
    separated: bool = False
    crossed: bool = False  # whether nominal effects had to be held back


def solve_equations(clusters: Clusters, start: Array, precision: Array, update_every: int) -> Solution:
    """The root of the equations.

    Under separation there is none, and a ridge with this ``precision`` about the start keeps the point finite.
    Where nominal effects would make thresholds cross, another on their differences keeps those apart.
    Where the correlated equations do not settle, the weights are those of independence.
    """
    search = _Scoring(clusters, start, 0 * precision)
    solution = search.independent()
    crossed = solution.crossed
    separated = not solution.settled and not crossed
    if not solution.settled:
        search, solution = _penalised_fit(clusters, start, precision)
    if not clusters.independent:
        solution = (
            search.correlated(solution.x, update_every, repair=False)
            or search.correlated(solution.x, update_every, repair=True)
            or replace(solution, settled=False)
        )
    return replace(solution, separated=separated, crossed=crossed)


def _penalised_fit(clusters: Clusters, start: Array, precision: Array) -> tuple["_Scoring", Solution]:
    """The independent fit under the ridge, with nominal effects drawn together until no row's category is lost."""
    basis = clusters.basis
    differences = np.diff([np.eye(len(start))[own] for own in basis.at_cut], axis=0).reshape(-1, len(start))
    for stiffness in (0, *4.0 ** np.arange(20)):
        search = _Scoring(clusters, start, precision + stiffness * differences.T @ differences)
        solution = search.independent()
        if not differences.size or (basis.gaps(solution.x) > 0.1 * np.diff(solution.x[: basis.m])).all():
            break
    return search, solution


@dataclass(frozen=True)
class _Scoring:
    """Fisher scoring, under a ridge with this ``precision`` about the ``centre``."""

    clusters: Clusters
    centre: Array
    precision: Array

    def independent(self) -> Solution:
        """Steps are halved until they raise the likelihood, which independence alone has."""
        x = self.centre
        for _ in range(_STEPS):
            at = self.clusters.margins(x)
            gain, information = self.clusters.independent_gain(at)
            solution = Solution(x, at, gain, information, self.clusters.scores(at, gain))
            if self._met(x):
                return replace(solution, crossed=True)
            step, distance = self._step(solution)
            if not distance > _TOLERANCE:
                return replace(solution, settled=bool(np.abs(step).max() < _SETTLED_STEP))
            before = self._objective(x)
            step = self._short_of_crossing(x, step / max(1.0, np.abs(step).max() / _LONGEST_STEP))
            while not self._objective(x + step) >= before - 1e-13 * abs(before) and np.abs(step).max() > 1e-14:
                step = step / 2
            x = x + step
        return solution

    def correlated(self, x: Array, update_every: int, *, repair: bool) -> Solution | None:
        """None unless the steps settle at a root."""
        clusters = self.clusters
        if repair and clusters.odds:
            return None  # odds ratios have had the repair where they needed it
        blocks = clusters.blocks(clusters.margins(x))
        weights = clusters.arrays.cluster_weights
        repairable = np.full(len(weights), repair)
        relaxation, last = 1.0, np.zeros_like(x)
        for iteration in range(_STEPS):
            at = clusters.margins(x)
            due = update_every == 0 or iteration % update_every == 0
            if update_every and due:
                blocks = clusters.blocks(at)
            try:
                gain, information, repaired = clusters.correlated_gain(at, blocks, repairable)
            except (IndefiniteError, np.linalg.LinAlgError):
                return None
            repairable |= repaired  # to let a cluster go again would make the search cycle
            count = float(weights @ repaired)
            solution = Solution(x, at, gain, information, clusters.scores(at, gain), count, settled=True)
            step, distance = self._step(solution)
            if not np.isfinite(distance) or self._met(x):
                return None
            if distance < _TOLERANCE and due:
                return solution if np.abs(step).max() < _SETTLED_STEP else None
            if iteration >= _PLAIN_STEPS and update_every < 2:
                relaxation = min(max(relaxation * (last @ (last - step)) / np.sum((last - step) ** 2), 0.1), 2.0)
            last = step
            x = x + self._short_of_crossing(x, step * min(relaxation, _LONGEST_STEP / np.abs(step).max()))
        return None

    def _short_of_crossing(self, x: Array, step: Array) -> Array:
        basis = self.clusters.basis
        while (basis.gaps(step) < -0.9 * basis.gaps(x)).any():
            step = step / 2
        return step

    def _met(self, x: Array) -> bool:
        basis = self.clusters.basis
        return bool(basis.nominal.size and (basis.gaps(x) < _MET).any())

    def _step(self, solution: Solution) -> tuple[Array, float]:
        arrays = self.clusters.arrays
        score = arrays.cluster_weights @ solution.scores - self.precision @ (solution.x - self.centre)
        try:
            step = np.linalg.solve(solution.information + self.precision, score)
        except np.linalg.LinAlgError:
            step = np.full_like(score, np.nan)
        return step, float(np.sqrt(abs(step @ score) / arrays.scale_weights.mean()))

    def _objective(self, x: Array) -> float:
        clusters, arrays = self.clusters, self.clusters.arrays
        own = clusters.margins(x).log_cell[np.arange(len(arrays.response)), arrays.response]
        penalty = (x - self.centre) @ self.precision @ (x - self.centre) / 2
        return float(clusters.weights * arrays.scale_weights @ own - penalty)
