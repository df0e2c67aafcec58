"""The moment estimators of the working correlation's blocks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mle_reference.arrays import Array, floats, integers
from mle_reference.errors import Note, counted
from mle_reference.families.gee.arrays import Panel
from mle_reference.families.gee.equations import Working
from mle_reference.families.gee.whitening import BY_TIMES, CHAIN


@dataclass(frozen=True)
class Blocks:
    """The blocks between two rows of a cluster.

    ``between`` is one block B, or a table with a block for each pair of times. ``within`` is the mean diagonal block C.
    """

    between: Array
    within: Array
    decays: bool = False  # AR(1)

    def transitions(self, lags: Array) -> Array:
        """(BC⁻¹)^lag, which turns C into the block at that lag."""
        step = self.between @ np.linalg.pinv(self.within, hermitian=True)
        return floats([np.linalg.matrix_power(step, int(lag)) for lag in lags]).reshape(-1, *step.shape)

    def matrix(self, times: Array) -> Array:
        """R for rows at these ranks of time, with the mean diagonal block in each row's own place."""
        n, m = len(times), len(self.within)
        if len(self.between) > m:
            cells = (times[:, None] * m + np.arange(m)).ravel()
            result = self.between[np.ix_(cells, cells)].reshape(n, m, n, m)
        elif self.decays:
            lags, which = np.unique(np.abs(times[:, None] - times), return_inverse=True)
            result = (self.transitions(lags) @ self.within)[which.reshape(n, n)].transpose(0, 2, 1, 3)
        else:
            result = np.tile(self.between, (n, n)).reshape(n, m, n, m)
        result[np.arange(n), :, np.arange(n)] = self.within
        return result.reshape(n * m, n * m)


def mean_block(odds: Array, weights: Array) -> Array:
    """The multinomial's own correlation, averaged over rows."""
    block = -(odds.T * (weights / weights.sum())) @ odds
    np.fill_diagonal(block, 1.0)
    return block


class Moments:
    """One structure's estimator on one panel. What depends on the design alone is counted once."""

    def __init__(self, panel: Panel, structure: str, fixed: Array | None) -> None:
        self.panel, self.structure, self.fixed = panel, structure, fixed
        self.steps, self.lags = panel.times, np.zeros(0, np.int64)
        self.counts: Any = panel.weights @ (panel.sizes * (panel.sizes - 1) / 2)
        if structure == "ar1":
            gaps = np.diff(panel.times, prepend=0)
            gaps[panel.starts[:-1]] = 0
            self.lags, steps = np.unique(gaps, return_inverse=True)
            self.steps, self._later = integers(steps), np.flatnonzero(gaps == 1)
            self.counts = panel.row_weights[self._later].sum()
        elif structure == "unstructured":
            self.counts = self._by_times(np.ones((len(panel.times), 1)))
            np.fill_diagonal(self.counts, 0)

    @property
    def empty(self) -> bool:
        """Whether every block between two rows is zero, which is independence."""
        return self.structure == "independent" or not np.any(self.counts)

    def __call__(self, residual: Array, odds: Array) -> Blocks:
        panel, m = self.panel, residual.shape[1]
        within = mean_block(odds, panel.row_weights)
        weights = panel.row_weights
        if self.empty:
            return Blocks(np.zeros((m, m)), within)
        if self.fixed is not None:
            return Blocks(np.kron(self.fixed, within) if self.structure == "fixed times" else self.fixed, within)
        divisor = np.where(self.counts < 2 * panel.width, self.counts, self.counts - panel.width)
        if self.structure == "exchangeable":
            sums = np.add.reduceat(residual, panel.starts[:-1])
            products = ((sums.T * panel.weights) @ sums - (residual.T * weights) @ residual) / 2
        elif self.structure == "ar1":
            products = (residual[self._later].T * weights[self._later]) @ residual[self._later - 1]
        else:
            divisor = np.kron(np.where(divisor > 0, divisor, np.inf), np.ones((m, m)))
            products = self._by_times(residual)
        # The unstructured table is symmetric as a whole already, and its blocks stay as they are.
        return Blocks(floats((products + products.T) / 2 / divisor), within, self.structure == "ar1")

    def working(self, x: Array, rows: Array, blocks: Blocks) -> Working:
        table = floats(blocks.within if blocks.decays else blocks.between)
        moves = blocks.transitions(self.lags) if blocks.decays else np.zeros((0, 0, 0))
        return Working(self.panel, rows, BY_TIMES if len(table) > self.panel.cuts else CHAIN, self.steps, table, moves)

    def details(self) -> dict[str, Any]:
        return {}

    def notes(self) -> list[Note]:
        """Where the estimator departs from its formula."""
        if self.structure == "independent":
            return []
        pair = "two rows at neighbouring times" if self.structure == "ar1" else "two rows"
        if self.empty:
            return [
                Note(
                    f"No cluster has {pair}, so there is no correlation to use, and the fit is the independent one.",
                    "no_pairs",
                )
            ]
        if self.fixed is not None:
            return []
        panel, p, notes = self.panel, self.panel.width, []
        if np.any(few := (self.counts > 0) & (self.counts < 2 * p)):
            if self.structure == "unstructured":
                what = f"For {counted(few.sum() / 2, 'pair')} of times, fewer than {2 * p} clusters were seen at both"
            else:
                what = f"The working correlation rests on only {counted(self.counts, 'pair')} of rows"
            notes.append(
                Note(
                    f"{what}, under twice the {counted(p, 'parameter')}, so it has no degrees-of-freedom correction.",
                    "few_pairs",
                )
            )
        if self.structure == "unstructured" and panel.weights.sum() < (order := panel.time_count * panel.cuts):
            notes.append(
                Note(
                    f"The unstructured correlation has {order} rows but only "
                    f"{counted(panel.weights.sum(), 'cluster')} to estimate it, so it fits noise and even corrected "
                    "standard errors are too small.",
                    "few_pairs",
                    advice="Prefer ``'exchangeable' <correlation='exchangeable'>``.",
                )
            )
        return notes

    def _by_times(self, values: Array) -> Array:
        """Σ over clusters of v_s v_t', for each pair of times."""
        panel, m = self.panel, values.shape[1]
        wide = sparse.csr_array(
            (
                (values * np.sqrt(panel.row_weights)[:, None]).ravel(),
                (panel.times[:, None] * m + np.arange(m)).ravel(),
                panel.starts * m,
            ),
            shape=(len(panel.weights), panel.time_count * m),
        )
        return (wide.T @ wide).toarray()
