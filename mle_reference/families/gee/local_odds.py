"""Working correlations that follow from local odds ratios and each pair of rows' own probabilities."""

from typing import Any

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import Note
from mle_reference.families.gee.arrays import Panel
from mle_reference.families.gee.association import fit_association, log_tables
from mle_reference.families.gee.correlation import Blocks
from mle_reference.families.gee.equations import Standardised, WorkingCorrelation, mean_block
from mle_reference.families.gee.raking import SMALLEST, correlation_blocks
from mle_reference.families.gee.whitening import BY_PAIRS
from mle_reference.numerics.threads import map_chunks


class LocalOdds:
    """One structure of odds ratios on one panel. They are fitted once, since they ignore the covariates."""

    def __init__(self, panel: Panel, structure: str) -> None:
        self.panel = panel
        self.association, self._notes = fit_association(panel, structure)
        self.empty = not self.association.strength.any()
        self._associations = log_tables(self.association.strength.ravel(), self.association.scores)
        self._first_pairs, self._pairs = self._list_pairs()
        self._guesses = np.ones((len(self._pairs), panel.cuts + 1))  # each raking starts where the last ended
        self._typical = self._at_overall_shares()

    def blocks(self, rows: Standardised) -> Blocks:
        """Each pair of rows has its own block. These are only shown: those of rows with the overall shares."""
        return self._typical

    def working(self, x: Array, rows: Standardised, blocks: Blocks) -> WorkingCorrelation:
        panel = self.panel
        table = self._rake(panel.link.cells(panel.bounds(x)), self._pairs, self._guesses)
        return WorkingCorrelation(panel, rows, BY_PAIRS, self._first_pairs, table.reshape(-1, panel.cuts))

    def notes(self) -> list[Note]:
        return self._notes

    def details(self) -> dict[str, Any]:
        return {"odds_strength": self.association.strength.tolist(), "odds_scores": self.association.scores.tolist()}

    def _list_pairs(self) -> tuple[Array, Array]:
        """Where each row's pairs begin, and (pairs, 3): a row, an earlier one of its cluster, and their association."""
        panel, times = self.panel, len(self.association.strength)
        rows = np.arange(len(panel.codes))
        first_rows = panel.starts[panel.cluster]
        partners = rows - first_rows
        first_pairs = np.cumsum(partners) - partners
        pairs = np.zeros((partners.sum(), 3), np.int32)
        pairs[:, 0] = np.repeat(rows, partners)
        pairs[:, 1] = np.arange(len(pairs)) - np.repeat(first_pairs - first_rows, partners)
        if times > 1:
            pairs[:, 2] = panel.times[pairs[:, 0]] * times + panel.times[pairs[:, 1]]
        return first_pairs, pairs

    def _rake(self, cells: Array, pairs: Array, guesses: Array) -> Array:
        m = self.panel.cuts
        cells = np.maximum(cells, SMALLEST)
        others = np.einsum("jk,kh->jh", cells, 1 - np.eye(m + 1))  # 1 − π, which does not cancel
        known = (self._associations, np.exp(self._associations), 1 / np.sqrt(cells * others))
        blocks = np.empty((len(pairs), m, m))

        def fill(a: int, b: int) -> None:
            correlation_blocks(cells, pairs[a:b], *known, guesses[a:b], blocks[a:b])

        map_chunks(fill, len(pairs), m)
        return blocks

    def _at_overall_shares(self) -> Blocks:
        panel, m = self.panel, self.panel.cuts
        times = len(self.association.strength)
        shares = np.bincount(panel.codes, panel.row_weights, m + 1) / panel.row_weights.sum()
        pairs = np.zeros((times**2, 3), np.int32)
        pairs[:, 2] = np.arange(times**2)
        blocks = self._rake(shares[None], pairs, np.ones((times**2, m + 1)))
        between = blocks.reshape(times, times, m, m).swapaxes(1, 2).reshape(times * m, times * m)
        return Blocks(between, mean_block(np.sqrt(shares / (1 - shares))[None, :m], np.ones(1)))
