"""`Replicator`: how a family draws and fits a bootstrap replicate on its arrays, with no table and no new model."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.numerics.matrices import independent_columns


class Drawn(NamedTuple):
    """Rows or whole clusters, drawn with replacement."""

    rows: Array  # positions in the model's data
    clusters: Array  # each drawn row's cluster, numbered from 0 so that the copies of one stay apart


class Refitted(NamedTuple):
    """A replicate's finite estimates, with their standard errors."""

    values: Array
    errors: Array
    on_boundary: bool = False

    @staticmethod
    def of(found: Estimate) -> "Refitted | None":
        """None unless the search ended at a finite maximum."""
        if not found.converged or "unbounded" in found.status.values():
            return None
        return Refitted(found.values, found.errors, bool(found.status))


class Replicator:
    """Replicates of one estimate, for a model whose rows all have a frequency of 1.

    A method gives None for a replicate that it leaves to the long way: a table from the same random numbers, a model of
    it and a whole fit. That must be every replicate whose model would differ from this one, as when a category or a
    factor's level is lost. So both ways give the same result, and this class, which leaves them all, serves any family.
    """

    def __init__(self, start: Array | None = None) -> None:
        self.keywords: Mapping[str, Any] = {} if start is None else {"start": start}  # for ``fit`` on the long way

    def simulated(self, rng: np.random.Generator) -> Refitted | None:
        """Fit the responses that `Spec.simulate` would draw at the estimate."""
        return None

    def resampled(self, drawn: Drawn) -> Refitted | None:
        """Fit some of the rows. No design has learnt anything from the others."""
        return None


def has_full_rank(*columns: Array, constant: bool = False) -> bool:
    """Whether a model would keep all of these (rows, columns) blocks, with a ``constant`` before them."""
    matrix = np.hstack([np.ones((len(columns[0]), int(constant))), *columns])
    level = bool(matrix.size) and bool((matrix[:, 0] == 1).all())
    return len(independent_columns(matrix, level)[0]) == matrix.shape[1]
