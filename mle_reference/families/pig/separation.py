"""Zero counts that the covariates predict perfectly, as in a factor level that has no case at all.

Their means tend to 0, where they add nothing to the likelihood. So the supremum is the maximum without them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, InputError
from mle_reference.families.pig.likelihood import CountLikelihood

_VANISHED = -25.0  # the log of a mean that counts as zero


@dataclass(frozen=True, eq=False)
class Vanishing:
    """``cells`` marks the counts, as (rows, responses). ``directions`` span what the others leave open."""

    cells: Array
    directions: Array
    unbounded: Array  # by coefficient
    remaining: CountLikelihood  # of the other counts, over the directions that they determine

    def note(self, names: Sequence[str], levels: Sequence[str]) -> Doubt:
        from mle_reference.numerics.separation import separation_note  # SciPy's optimisers are slow to import

        return separation_note(names, int(self.cells.any(axis=1).sum()), levels)

    def stopping_value(self, full: CountLikelihood, x: Array) -> Array:
        """The remaining fit's parameters, moved just far enough along the open directions."""
        from scipy.optimize import linprog

        coefficients = self.remaining.basis @ x[:-1]
        eta = full.log_means(np.append(coefficients, 0.0))
        for j, at in enumerate(full.blocks):
            if (rows := self.cells[:, j]).any():
                slopes = full.designs[j][rows] @ self.directions[at]
                slopes, groups = np.unique(slopes.round(10), axis=0, return_inverse=True)
                room = np.full(len(slopes), np.inf)
                np.minimum.at(room, groups.ravel(), _VANISHED - np.log1p(full.weights[rows].sum()) - eta[rows, j])
                answer = linprog(-slopes.mean(axis=0), A_ub=slopes, b_ub=room, bounds=(None, None))
                if answer.x is None:
                    raise InputError("The covariates all but separate the zero counts from the rest. Drop a term.")
                coefficients[at] += self.directions[at] @ answer.x
        return np.append(full.to_user @ coefficients, self.remaining.tau(x))


def find_vanishing(likelihood: CountLikelihood) -> Vanishing | None:
    """None means that every estimate is finite."""
    cells = np.zeros(likelihood.counts.shape, bool)
    unbounded = np.zeros(len(likelihood.basis), bool)
    directions, finite = [], []
    for j, (design, at) in enumerate(zip(likelihood.designs, likelihood.blocks, strict=True)):
        positive, width = likelihood.counts[:, j] > 0, design.shape[1]
        zeros, pinned = ~positive & np.isfinite(likelihood.offsets[:, j]), design[positive]
        found = None
        # Nearly always the positive counts alone determine every coefficient, and no programme is needed.
        if width and np.linalg.eigvalsh(pinned.T @ pinned)[0] < 1e-9 * len(design):
            from mle_reference.numerics.separation import find_separation

            found = find_separation(-design[zeros], pinned)
        directions.append(np.zeros((width, 0)) if found is None else found.directions)
        finite.append(np.eye(width) if found is None else found.finite)
        if found is not None:
            cells[zeros, j], unbounded[at] = found.rows, found.touches(likelihood.to_user[at, at])
    if not cells.any():
        return None
    remaining = replace(likelihood, offsets=np.where(cells, -np.inf, likelihood.offsets), basis=block_diag(*finite))
    return Vanishing(cells, block_diag(*directions), unbounded, remaining)
