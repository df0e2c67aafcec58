"""The estimating equations Σ D'V⁻¹(y − π) = 0, on rows sorted by cluster and time and in standardised coordinates."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mle_reference.arrays import Array
from mle_reference.families.gee import margins, whitening
from mle_reference.families.gee.arrays import Panel
from mle_reference.numerics.optimise import Evaluation
from mle_reference.numerics.threads import map_chunks

# kernel(start, stop, summed, scores, information) fills in the last two for a run of clusters, and returns a number
# to add up. The information is their weighted sum if ``summed``, and otherwise each one's own.
_Kernel = Callable[[int, int, bool, Array, Array], float]

ROUNDING = 1e-10  # a raked matrix counts as positive definite if it is so with this added to its diagonal


class Equations:
    """The clusters' scores u_i and the information H at one point."""

    def __init__(self, panel: Panel, kernel: _Kernel) -> None:
        self.panel, self._kernel = panel, kernel
        self.scores = np.zeros((len(panel.weights), panel.width))

        def part(start: int, stop: int) -> tuple[float, Array]:
            information = np.zeros((1, panel.width, panel.width))
            return kernel(start, stop, True, self.scores[start:stop], information), information[0]

        values, parts = zip(*map_chunks(part, panel.starts, panel.cuts), strict=True)
        self.value = float(sum(values))
        self.information = _mirror(np.sum(parts, axis=0))
        self.total = np.einsum("i,ij->j", panel.weights, self.scores)

    @property
    def usable(self) -> bool:
        return Evaluation(self.value, self.total, self.information).usable

    def cluster_information(self, which: Array) -> Array:
        """H_i for some clusters, by their rising numbers. All at once could fill the memory."""
        p = self.panel.width
        scores, information = np.zeros((len(which), p)), np.zeros((len(which), p, p))
        breaks = np.flatnonzero(np.diff(which) > 1) + 1  # between runs of neighbouring clusters
        for a, b in pairwise([0, *breaks, len(which)]):
            self._kernel(which[a], which[b - 1] + 1, False, scores[a:b], information[a:b])
        return _mirror(information)


def independence(panel: Panel, x: Array, *, expected: bool = True) -> Equations:
    """The equations under independence, which are the multinomial likelihood's. ``value`` is its logarithm."""
    model = (panel.link.code, panel.thresholds(x), panel.predictor(x))
    rows = (panel.design, panel.nominal, panel.codes, panel.scale)

    def kernel(a: int, b: int, summed: bool, scores: Array, information: Array) -> float:
        clusters = (panel.starts[a : b + 1], panel.weights[a:b])
        return margins.independence(*model, *rows, *clusters, expected, summed, scores, information)

    return Equations(panel, kernel)


class Standardised(NamedTuple):
    """The marginal model at one point. Each array is (rows, K − 1), and s = √(π(1 − π)/ω) for a scale weight ω."""

    residual: Array  # (y − π)/s
    odds: Array  # √(π/(1 − π)), whose products are minus the multinomial's correlations
    upper: Array  # the density at the category's upper bound, over s
    lower: Array


def standardised(panel: Panel, x: Array) -> Standardised:
    """The rows at the search coordinates x."""
    rows = np.empty((4, len(panel.codes), panel.cuts))
    cuts, eta = panel.thresholds(x), panel.predictor(x)

    def fill(a: int, b: int) -> None:
        own = cuts[a:b] if len(cuts) > 1 else cuts
        margins.standardise(panel.link.code, own, eta[a:b], panel.codes[a:b], panel.scale[a:b], *rows[:, a:b])

    map_chunks(fill, len(eta), panel.cuts / 4)
    return Standardised(*rows)


def mean_block(odds: Array, weights: Array) -> Array:
    """The multinomial's own correlation, averaged over rows. ``odds`` is each category's √(π/(1 − π))."""
    block = -(odds.T * (weights / weights.sum())) @ odds
    np.fill_diagonal(block, 1.0)
    return block


@dataclass(frozen=True)
class WorkingCorrelation:
    """The clusters' matrices R_i at one point. `whitening` says what the last three fields hold in each ``form``."""

    panel: Panel
    rows: Standardised
    form: int
    steps: Array
    table: Array
    transitions: Array = field(default_factory=lambda: np.zeros((0, 0, 0)))

    def smallest_eigenvalues(self, guesses: Array, ceilings: Array, radius: float, precision: float) -> Array:
        """Each cluster's, or its ceiling where that is lower. A ceiling of −∞ skips the cluster."""
        values = guesses.copy()
        starts = self.panel.starts

        def part(a: int, b: int) -> None:
            matrices = (self.form, self.rows.odds, self.steps, starts[a : b + 1], self.table, self.transitions)
            search = (ceilings[a:b], radius, precision)
            whitening.smallest_eigenvalues(*matrices, *search, self._workspace(a, b), values[a:b])

        map_chunks(part, starts, self.panel.cuts)
        return values

    def equations(self, ridge: Array) -> Equations:
        """With each cluster's c in ``ridge``. ``value`` is NaN if a matrix is not positive definite."""
        panel = self.panel
        ridge = ridge + ROUNDING if self.form == whitening.BY_PAIRS else ridge

        def kernel(a: int, b: int, summed: bool, scores: Array, information: Array) -> float:
            rows = (tuple(self.rows), panel.design, panel.nominal)
            clusters = (panel.starts[a : b + 1], panel.weights[a:b], ridge[a:b])
            matrices = (self.form, self.steps, self.table, self.transitions, self._workspace(a, b))
            return 0.0 if whitening.correlated(*rows, *clusters, *matrices, summed, scores, information) else np.nan

        return Equations(panel, kernel)

    def _workspace(self, start: int, stop: int) -> Array:
        """For the Cholesky factor of the largest among some clusters."""
        m = self.panel.cuts
        order = int(self.panel.sizes[start:stop].max()) * m
        return np.empty((order, 2 * m if self.form == whitening.CHAIN else order))


def _mirror(lower: Array) -> Array:
    return np.tril(lower) + np.swapaxes(np.tril(lower, -1), -1, -2)
