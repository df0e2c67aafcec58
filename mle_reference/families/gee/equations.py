"""The estimating equations Σ D'V⁻¹(y − π) = 0, on rows sorted by cluster and time and in standardised coordinates."""

from collections.abc import Callable

import numpy as np

from mle_reference.arrays import Array, floats
from mle_reference.families.gee import margins, whitening
from mle_reference.families.gee.arrays import Panel
from mle_reference.families.gee.correlation import Blocks, Estimator
from mle_reference.numerics.optimise import Evaluation
from mle_reference.numerics.threads import map_chunks

# Fills in the scores and the information of the clusters from ``start`` to ``stop``, and returns a number to add up.
_Kernel = Callable[[int, int, Array, Array], float]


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

    def cluster_information(self, start: int, stop: int) -> Array:
        """H_i for a run of clusters. All at once could fill the memory."""
        p = self.panel.width
        information = np.zeros((stop - start, p, p))
        self._kernel(start, stop, np.zeros((stop - start, p)), information)
        return _mirror(information)


def independence(panel: Panel, x: Array, *, expected: bool = True) -> Equations:
    """The equations under independence, which are the multinomial likelihood's. ``value`` is its logarithm."""
    rows = (panel.link.code, x[: panel.cuts], panel.predictor(x), panel.design, panel.codes, panel.scale)

    def kernel(a: int, b: int, scores: Array, information: Array) -> float:
        return margins.independence(*rows, panel.starts[a : b + 1], panel.weights[a:b], expected, scores, information)

    return Equations(panel, kernel)


def standardised(panel: Panel, x: Array) -> Array:
    """(4, rows, K − 1): see `margins.standardise`."""
    rows, eta = np.empty((4, len(panel.codes), panel.cuts)), panel.predictor(x)

    def fill(a: int, b: int) -> None:
        margins.standardise(
            panel.link.code, x[: panel.cuts], eta[a:b], panel.codes[a:b], panel.scale[a:b], *rows[:, a:b]
        )

    map_chunks(fill, len(eta), panel.cuts / 4)
    return rows


class Working:
    """The clusters' matrices R_i at one point, from `standardised` and the blocks between rows."""

    def __init__(self, estimator: Estimator, rows: Array, blocks: Blocks) -> None:
        self.panel, self.rows, self.steps = estimator.panel, rows, estimator.steps
        self.table = floats(blocks.within if blocks.decays else blocks.between)
        self.moves = blocks.transitions(estimator.lags) if blocks.decays else np.zeros((0, 0, 0))

    def smallest_eigenvalues(self, guesses: Array, ceiling: float, radius: float, precision: float) -> Array:
        """Each cluster's, or ``ceiling`` where that is lower."""
        values, starts = guesses.copy(), self.panel.starts

        def part(a: int, b: int) -> None:
            matrices = (self.rows[1], self.steps, starts[a : b + 1], self.table, self.moves)
            whitening.smallest_eigenvalues(*matrices, ceiling, radius, precision, self._room(a, b), values[a:b])

        map_chunks(part, starts, self.panel.cuts)
        return values

    def equations(self, ridge: Array) -> Equations:
        """With each cluster's c in ``ridge``. ``value`` is NaN if a matrix is not positive definite."""
        panel = self.panel

        def kernel(a: int, b: int, scores: Array, information: Array) -> float:
            clusters = (panel.starts[a : b + 1], panel.weights[a:b], ridge[a:b])
            matrices = (self.table, self.moves, self._room(a, b))
            solved = whitening.correlated(
                self.rows, panel.design, self.steps, *clusters, *matrices, scores, information
            )
            return 0.0 if solved else np.nan

        return Equations(panel, kernel)

    def _room(self, start: int, stop: int) -> Array:
        """Space for the factor of the largest among some clusters."""
        m = self.panel.cuts
        order = int(self.panel.sizes[start:stop].max()) * m
        return np.empty((order, order if len(self.table) > m else 2 * m))


def _mirror(lower: Array) -> Array:
    return np.tril(lower) + np.swapaxes(np.tril(lower, -1), -1, -2)
