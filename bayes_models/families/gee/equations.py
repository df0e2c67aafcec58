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
_MET = 1e-7  # thresholds this close have met


@dataclass(frozen=True)
class Solution:
    """The weights at x, and what the search has to say of that point."""

    x: Array
    margins: Margins
    gain: Array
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
    search = _Search(clusters, start, 0 * precision)
    solution = search.independent()
    crossed = solution.crossed
    separated = not solution.settled and not crossed
    if not solution.settled:
        search, solution = _held(clusters, start, precision)
    if not clusters.independent:
        solution = (
            search.correlated(solution.x, update_every, repair=False)
            or search.correlated(solution.x, update_every, repair=True)
            or replace(solution, settled=False)
        )
    return replace(solution, separated=separated, crossed=crossed)


def _held(clusters: Clusters, start: Array, precision: Array) -> tuple["_Search", Solution]:
    """The independent fit under the ridge, with nominal effects drawn together until no row's category is lost."""
    basis, axes = clusters.basis, np.eye(len(start))
    differences = np.diff([axes[own] for own in basis.at_cut], axis=0).reshape(-1, len(start))
    for stiffness in (0, *4.0 ** np.arange(20)):
        search = _Search(clusters, start, precision + stiffness * differences.T @ differences)
        solution = search.independent()
        if not differences.size or (basis.gaps(solution.x) > 0.1 * np.diff(solution.x[: basis.m])).all():
            break
    return search, solution


@dataclass(frozen=True)
class _Search:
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
                # Along a separating direction the steps stay long while the score vanishes.
                return replace(solution, settled=bool(np.abs(step).max() < 1e-3))
            level = self._height(x)
            step = self._short_of_crossing(x, step / max(1.0, np.abs(step).max() / 3))
            while not self._height(x + step) >= level - 1e-13 * abs(level) and np.abs(step).max() > 1e-14:
                step = step / 2
            x = x + step
        return solution

    def correlated(self, x: Array, update_every: int, *, repair: bool) -> Solution | None:
        clusters, pace, last = self.clusters, 1.0, np.zeros_like(x)
        if repair and clusters.odds:
            return None  # odds ratios have had the repair where they needed it
        blocks = clusters.blocks(clusters.margins(x))
        weights = clusters.arrays.cluster_weights
        lifted = np.full(len(weights), repair)
        for turn in range(_STEPS):
            at = clusters.margins(x)
            due = update_every == 0 or turn % update_every == 0
            if update_every and due:
                blocks = clusters.blocks(at)
            try:
                gain, information, repaired = clusters.correlated_gain(at, blocks, lifted)
            except (IndefiniteError, np.linalg.LinAlgError):
                return None
            lifted |= repaired  # to let a cluster go again would make the search cycle
            count = float(weights @ repaired)
            solution = Solution(x, at, gain, information, clusters.scores(at, gain), count, settled=True)
            step, distance = self._step(solution)
            if not np.isfinite(distance) or self._met(x):
                return None
            if distance < _TOLERANCE and due:
                return solution if np.abs(step).max() < 1e-3 else None
            if turn >= 8 and update_every < 2:  # a secant through the last two steps damps a cycle
                pace = min(max(pace * (last @ (last - step)) / np.sum((last - step) ** 2), 0.1), 2.0)
            last, step = step, step * min(pace, 3 / np.abs(step).max())
            x = x + self._short_of_crossing(x, step)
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
        pull = arrays.cluster_weights @ solution.scores - self.precision @ (solution.x - self.centre)
        try:
            step = np.linalg.solve(solution.information + self.precision, pull)
        except np.linalg.LinAlgError:
            step = np.full_like(pull, np.nan)
        return step, float(np.sqrt(abs(step @ pull) / arrays.scale_weights.mean()))

    def _height(self, x: Array) -> float:
        clusters, arrays = self.clusters, self.clusters.arrays
        own = clusters.margins(x).log_cell[np.arange(len(arrays.response)), arrays.response]
        penalty = (x - self.centre) @ self.precision @ (x - self.centre) / 2
        return float(clusters.weights * arrays.scale_weights @ own - penalty)
