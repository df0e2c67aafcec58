"""A model with mismeasured covariates as the plain arrays that both engines read."""

from dataclasses import dataclass

import numpy as np

from mle_reference.arrays import Array
from mle_reference.measurement.parameters import Places
from mle_reference.measurement.readings import Errors


@dataclass(frozen=True, eq=False)
class Sharing:
    """Which rows have one true value: those of a cluster, if its readings are constant, or else each row alone.

    A cluster of ``groups=`` has no ``depth``. The likelihood takes its rows one by one, as it does their responses.
    """

    name: str | None  # of that cluster's grouping
    depth: int | None  # the position of its level
    owner: Array  # (rows,) numbers the true values
    parts: Array  # (rows,) each row's part in the density of its readings, which a cluster has only once
    weights: Array  # (rows,) that part times the row's weight in the likelihood: what it counts in the population


@dataclass(frozen=True, eq=False)
class MismeasuredArrays:
    """k true values u are normal about means·γ and read as x. They add b'(u − x) to the naive model's η.

    Each row's b is a sum of m coefficients times their ``multipliers``: under ``x * a``, that of x times 1, plus that
    of ``x:a`` times a. The parameters are the naive model's, with those of ``at`` before its random effects'.
    """

    columns: tuple[str, ...]  # (k,)
    ways: tuple[str, ...]  # (k,) the keyword that states each one's error
    x: Array  # (rows, k) the mean readings
    multipliers: Array  # (rows, m)
    owners: Array  # (m,) the covariate whose slope each is a part of
    means: Array  # (rows, q): a column of ones, then the centred exact covariates
    error_var: Array  # (k,), 0 where none is stated
    reliability: Array  # (k,), 1 where none is stated
    errors: Errors
    sharing: Sharing

    # Positions among the parameters.
    slopes: Array  # (m,)
    coefficients: Array
    own: Array  # the response's others: its thresholds, or its τ and the coefficients of its zeros
    at: Places
    naive_at: Array  # the naive model's, in its order

    def stated_by(self, *ways: str) -> Array:
        """The positions among ``columns`` of the covariates whose error is stated in one of these ways."""
        return np.flatnonzero([way in ways for way in self.ways])

    @property
    def estimated(self) -> Array:
        """Those whose error variance is a parameter."""
        return self.stated_by("replicates", "validation")

    @property
    def validated(self) -> Array:
        """(rows, k) marks the true values that are known."""
        return np.zeros(self.x.shape, bool) if self.errors.true is None else ~np.isnan(self.errors.true)
