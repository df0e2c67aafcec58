"""Zero counts that the covariates predict perfectly, as in a factor level that has no case at all.

Their means tend to 0, where they add nothing to the likelihood. So the supremum is the maximum without them.
"""

from dataclasses import dataclass, replace

import numpy as np

from mle_reference.arrays import Array
from mle_reference.counts.plain.likelihood import CountLikelihood
from mle_reference.errors import InputError
from mle_reference.numerics.matrices import block_diagonal
from mle_reference.numerics.separation import find_separation

_VANISHED = -25.0  # the log of a mean that counts as zero


@dataclass(frozen=True, eq=False)
class Vanishing:
    """``cells`` marks the counts, as (rows, responses). ``directions`` span what the others leave open."""

    cells: Array
    directions: Array
    remaining: CountLikelihood  # of the other counts, over the directions that they determine

    def stopping_point(self, full: CountLikelihood, coefficients: Array) -> Array:
        """How far to move the standardised coefficients along each open direction, for the means to vanish."""
        from scipy.optimize import linprog

        eta = full.log_means(np.append(coefficients, 0.0))
        moves = np.zeros(self.directions.shape[1])
        for j, at in enumerate(full.blocks):
            if (rows := self.cells[:, j]).any():
                slopes = full.designs[j][rows] @ self.directions[at]
                slopes, groups = np.unique(slopes.round(10), axis=0, return_inverse=True)
                room = np.full(len(slopes), np.inf)
                np.minimum.at(room, groups.ravel(), _VANISHED - np.log1p(full.weights[rows].sum()) - eta[rows, j])
                answer = linprog(-slopes.mean(axis=0), A_ub=slopes, b_ub=room, bounds=(None, None))
                if answer.x is None:
                    raise InputError("The covariates all but separate the zero counts from the rest. Drop a term.")
                moves += answer.x * self.directions[at].any(axis=0)
        return moves


def find_vanishing(likelihood: CountLikelihood) -> Vanishing | None:
    """None means that every estimate is finite."""
    cells = np.zeros(likelihood.counts.shape, bool)
    directions, finite = [], []
    for j, design in enumerate(likelihood.designs):
        positive, width = likelihood.counts[:, j] > 0, design.shape[1]
        zeros = ~positive & np.isfinite(likelihood.offsets[:, j])
        pinned = design[positive]
        found = None
        # Nearly always the positive counts alone determine every coefficient, and no programme is needed.
        if width and np.linalg.eigvalsh(pinned.T @ pinned)[0] < 1e-9 * len(design):
            found = find_separation(-design[zeros], pinned)
        directions.append(np.zeros((width, 0)) if found is None else found.directions)
        finite.append(np.eye(width) if found is None else found.finite)
        if found is not None:
            cells[zeros, j] = found.rows
    if not cells.any():
        return None
    remaining = replace(likelihood, offsets=np.where(cells, -np.inf, likelihood.offsets), basis=block_diagonal(*finite))
    return Vanishing(cells, block_diagonal(*directions), remaining)
