"""The moment estimators of the working correlation's blocks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mle_reference.arrays import Array, floats
from mle_reference.errors import Note, counted
from mle_reference.families.gee.arrays import Panel
from mle_reference.families.gee.equations import Standardised, WorkingCorrelation, mean_block
from mle_reference.families.gee.structures import BY_PAIR_OF_TIMES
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
        estimated = np.isfinite(self.within).all()  # not where thresholds cross
        step = self.between @ (np.linalg.pinv(self.within, hermitian=True) if estimated else self.within)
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


def pair_products(panel: Panel, structure: str, values: Array) -> Array:
    """Σ v_j v_l' of (rows, m) values, over the pairs of a cluster's rows that share a block under a ``structure``.

    It is (m, m), or has such a block for each pair of times, where those on the diagonal pair a row with itself.
    """
    weights, m = panel.row_weights, values.shape[1]
    if structure in BY_PAIR_OF_TIMES:
        entries = (values * np.sqrt(weights)[:, None]).ravel()
        columns = (panel.times[:, None] * m + np.arange(m)).ravel()
        wide = sparse.csr_array((entries, columns, panel.starts * m), (len(panel.weights), panel.time_count * m))
        wide.eliminate_zeros()
        return (wide.T @ wide).toarray()
    if structure == "ar1":
        later = np.flatnonzero(panel.lags == 1)
        products = (values[later].T * weights[later]) @ values[later - 1]
    else:
        sums = np.add.reduceat(values, panel.starts[:-1])
        products = ((sums.T * panel.weights) @ sums - (values.T * weights) @ values) / 2
    return (products + products.T) / 2


class Moments:
    """One structure's estimator on one panel. What depends on the design alone is counted once."""

    def __init__(self, panel: Panel, structure: str, fixed: Array | None) -> None:
        self.panel, self.structure, self.fixed = panel, structure, fixed
        self.counts: Any = panel.weights @ (panel.sizes * (panel.sizes - 1) / 2)  # the pairs of rows behind each block
        if structure == "ar1":
            self.counts = panel.row_weights[panel.lags == 1].sum()
            self._lags, self._lag_codes = np.unique(panel.lags, return_inverse=True)
        elif structure == "unstructured":
            self.counts = pair_products(panel, structure, np.ones((len(panel.times), 1)))
            np.fill_diagonal(self.counts, 0)

    @property
    def empty(self) -> bool:
        """Whether every block between two rows is zero, which is independence."""
        return self.structure == "independent" or not np.any(self.counts)

    def blocks(self, rows: Standardised) -> Blocks:
        panel, m = self.panel, self.panel.cuts
        within = mean_block(rows.odds, panel.row_weights)
        if self.empty:
            return Blocks(np.zeros((m, m)), within)
        if self.fixed is not None:
            return Blocks(np.kron(self.fixed, within) if self.structure == "fixed times" else self.fixed, within)
        divisor = np.where(self.counts < 2 * panel.width, self.counts, self.counts - panel.width)
        if self.structure == "unstructured":
            divisor = np.kron(np.where(divisor > 0, divisor, np.inf), np.ones((m, m)))
        return Blocks(pair_products(panel, self.structure, rows.residual) / divisor, within, self.structure == "ar1")

    def working(self, x: Array, rows: Standardised, blocks: Blocks) -> WorkingCorrelation:
        if blocks.decays:
            transitions = blocks.transitions(self._lags)
            return WorkingCorrelation(self.panel, rows, CHAIN, self._lag_codes, floats(blocks.within), transitions)
        form = BY_TIMES if len(blocks.between) > self.panel.cuts else CHAIN
        return WorkingCorrelation(self.panel, rows, form, self.panel.times, floats(blocks.between))

    def details(self) -> dict[str, Any]:
        return {}

    def notes(self) -> list[Note]:
        """Where the estimator departs from its formula."""
        if self.structure == "independent":
            return []
        pair = "two rows at neighbouring times" if self.structure == "ar1" else "two rows"
        if self.empty:
            finding = f"No cluster has {pair}, so there is no correlation to use, and the fit is the independent one."
            return [Note(finding, "no_pairs")]
        if self.fixed is not None:
            return []
        panel, p, notes = self.panel, self.panel.width, []
        if np.any(few := (self.counts > 0) & (self.counts < 2 * p)):
            if self.structure == "unstructured":
                what = f"For {counted(few.sum() / 2, 'pair')} of times, fewer than {2 * p} clusters were seen at both"
            else:
                what = f"The working correlation rests on only {counted(self.counts, 'pair')} of rows"
            finding = f"{what}, under twice the {counted(p, 'parameter')}, so it has no degrees-of-freedom correction."
            notes.append(Note(finding, "few_pairs"))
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
