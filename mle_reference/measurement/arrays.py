"""A model with mismeasured covariates as the plain arrays that both engines read."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, listing, warn_of
from mle_reference.measurement.parameters import TruthPositions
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
class StructuralArrays:
    """Fuller's structural model: k true values u are normal about means·γ, and are read as x."""

    columns: tuple[str, ...]  # (k,)
    ways: tuple[str, ...]  # (k,) the keyword that states each one's error
    x: Array  # (rows, k); the mean reading where there are replicates
    means: Array  # (rows, q): a column of ones, then the centred exact covariates and any instruments
    reliability: Array  # (k,), 1 where none is stated
    errors: Errors

    def stated_by(self, *ways: str) -> Array:
        """The positions among ``columns`` of the covariates whose error is stated in one of these ways."""
        return np.flatnonzero([way in ways for way in self.ways])

    def warn_of_wider_hypothesis(self, smaller: Self) -> None:
        """An exact term that a nested model lacks is missing from the true values' mean too."""
        if self.means.shape[1] > smaller.means.shape[1]:
            note = Doubt(
                "This tests jointly that the added terms are related neither to the response nor to "
                f"{listing(self.columns)}.",
                "wider_hypothesis",
                advice="For their coefficients alone, use ``wald_test or a profile interval "
                "<conf_int(method='profile')>``.",
                columns=self.columns,
            )
            warn_of([note])


@dataclass(frozen=True, eq=False)
class MismeasuredArrays(StructuralArrays):
    """The true values add b'(u − x) to the naive model's η.

    Each row's b is a sum of m coefficients times their ``multipliers``: under ``x * a``, that of x times 1, plus that
    of ``x:a`` times a. The parameters are the naive model's, with those of ``at`` before its random effects'.
    """

    multipliers: Array  # (rows, m)
    owners: Array  # (m,) the covariate whose slope each is a part of
    error_var: Array  # (k,), 0 where none is stated
    sharing: Sharing

    # Positions among the parameters.
    slopes: Array  # (m,)
    coefficients: Array
    own: Array  # the response's others: its thresholds, or its τ and the coefficients of its zeros
    at: TruthPositions
    naive_at: Array  # the naive model's, in its order

    @property
    def estimated(self) -> Array:
        """Those whose error variance is a parameter."""
        return self.stated_by("replicates", "validation")

    @property
    def validated(self) -> Array:
        """(rows, k) marks the true values that are known."""
        return np.zeros(self.x.shape, bool) if self.errors.true is None else ~np.isnan(self.errors.true)
