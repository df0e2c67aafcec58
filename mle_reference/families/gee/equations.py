"""The estimating equations Σ D'V⁻¹(y − π) = 0, on rows sorted by cluster and time and in standardised coordinates."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from mle_reference.arrays import Array
from mle_reference.families.gee import margins, whitening
from mle_reference.families.gee.arrays import Panel
from mle_reference.numerics.optimise import Evaluation
from mle_reference.numerics.threads import map_chunks

# Fills in the scores and the information of the clusters from ``start`` to ``stop``, and returns a number to add up.
_Kernel = Callable[[int, int, Array, Array], float]

ROUNDING = 1e-10  # a raked matrix counts as positive definite if it is so with this added to its diagonal


class Equations:
    """The clusters' scores u_i and the information H at one point."""

    def __init__(self, panel: Panel, kernel: _Kernel) -> None:
        self.panel, self._kernel = panel, kernel
        self.scores = np.zeros((len(panel.weights), panel.width))

        def part(start: int, stop: int) -> tuple[float, Array]:
            information = np.zeros((1, panel.width, panel.width))
            value = kernel(start, stop, self.scores[start:stop], information)
            # A kernel takes one matrix for one cluster as that cluster's own, and leaves out its weight.
            return value, information[0] * (panel.weights[start] if stop - start == 1 else 1)

        values, parts = zip(*map_chunks(part, panel.starts, panel.cuts), strict=True)
        self.value, self.information = float(sum(values)), _mirror(np.sum(parts, axis=0))
        self.total = np.einsum("i,ij->j", panel.weights, self.scores)

    @property
    def usable(self) -> bool:
        return Evaluation(self.value, self.total, self.information).usable

    def cluster_information(self, which: Array) -> Array:
        """H_i for some clusters, by their rising numbers. All at once could fill the memory."""
        p = self.panel.width
        scores, information = np.zeros((len(which), p)), np.zeros((len(which), p, p))
        for a, b in pairwise([0, *(np.flatnonzero(np.diff(which) > 1) + 1), len(which)]):
            self._kernel(which[a], which[b - 1] + 1, scores[a:b], information[a:b])
        return _mirror(information)


def independence(panel: Panel, x: Array, *, expected: bool = True) -> Equations:
    """The equations under independence, which are the multinomial likelihood's. ``value`` is its logarithm."""
    rows = (
        panel.link.code,
        panel.thresholds(x),
        panel.predictor(x),
        panel.design,
        panel.nominal,
        panel.codes,
        panel.scale,
    )

    def kernel(a: int, b: int, scores: Array, information: Array) -> float:
        return margins.independence(*rows, panel.starts[a : b + 1], panel.weights[a:b], expected, scores, information)

    return Equations(panel, kernel)


def standardised(panel: Panel, x: Array) -> Array:
    """(4, rows, K − 1): see `margins.standardise`."""
    rows = np.empty((4, len(panel.codes), panel.cuts))
    cuts = panel.thresholds(x)
    eta = panel.predictor(x)

    def fill(a: int, b: int) -> None:
        own = cuts[a:b] if len(cuts) > 1 else cuts
        margins.standardise(panel.link.code, own, eta[a:b], panel.codes[a:b], panel.scale[a:b], *rows[:, a:b])

    map_chunks(fill, len(eta), panel.cuts / 4)
    return rows


@dataclass(frozen=True)
class Working:
    """The clusters' matrices R_i at one point: the rows from `standardised`, and the blocks for `whitening`."""

    panel: Panel
    rows: Array
    form: int
    steps: Array
    table: Array
    moves: Array

    @classmethod
    def of_pairs(cls, panel: Panel, rows: Array, blocks: Array) -> Self:
        """From a block for each row with each earlier row of its cluster."""
        partners = np.arange(len(panel.codes)) - panel.starts[panel.cluster]
        table = blocks.reshape(-1, panel.cuts)
        return cls(panel, rows, whitening.BY_PAIRS, np.cumsum(partners) - partners, table, np.zeros((0, 0, 0)))

    def smallest_eigenvalues(self, guesses: Array, ceiling: Array | float, radius: float, precision: float) -> Array:
        """Each cluster's, or its ``ceiling`` where that is lower. A ceiling of −∞ skips the cluster."""
        values = guesses.copy()
        starts = self.panel.starts
        ceilings = np.full(len(guesses), ceiling)

        def part(a: int, b: int) -> None:
            matrices = (self.form, self.rows[1], self.steps, starts[a : b + 1], self.table, self.moves)
            whitening.smallest_eigenvalues(*matrices, ceilings[a:b], radius, precision, self._room(a, b), values[a:b])

        map_chunks(part, starts, self.panel.cuts)
        return values

    def equations(self, ridge: Array) -> Equations:
        """With each cluster's c in ``ridge``. ``value`` is NaN if a matrix is not positive definite."""
        panel = self.panel
        ridge = ridge + ROUNDING if self.form == whitening.BY_PAIRS else ridge

        def kernel(a: int, b: int, scores: Array, information: Array) -> float:
            rows = (self.form, self.rows, panel.design, panel.nominal, self.steps)
            clusters = (panel.starts[a : b + 1], panel.weights[a:b], ridge[a:b])
            matrices = (self.table, self.moves, self._room(a, b))
            return 0.0 if whitening.correlated(*rows, *clusters, *matrices, scores, information) else np.nan

        return Equations(panel, kernel)

    def _room(self, start: int, stop: int) -> Array:
        """Space for the factor of the largest among some clusters."""
        m = self.panel.cuts
        order = int(self.panel.sizes[start:stop].max()) * m
        return np.empty((order, 2 * m if self.form == whitening.CHAIN else order))


def _mirror(lower: Array) -> Array:
    return np.tril(lower) + np.swapaxes(np.tril(lower, -1), -1, -2)
