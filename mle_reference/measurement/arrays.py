"""A model with mismeasured covariates as the plain arrays that both engines read."""

from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from mle_reference.arrays import Array
from mle_reference.latent.levels import Level
from mle_reference.measurement.parameters import Places
from mle_reference.measurement.readings import Errors

NaiveT = TypeVar("NaiveT")


@dataclass(frozen=True, eq=False)
class MismeasuredArrays(Generic[NaiveT]):
    """η = design·θ + offset + z'b at the true design, of whose columns k are normal about means·γ and read as x.

    The parameters are the naive model's, with those of ``at`` before its random effects'.
    """

    naive: NaiveT  # the family's arrays with the mean readings in the place of the true values
    columns: tuple[str, ...]  # (k,)
    ways: tuple[str, ...]  # (k,) the keyword that states each one's error
    design: Array  # (rows, coefficients), at the readings
    offset: Array
    slopes: Array  # (k,) the positions of the mismeasured columns in the design
    means: Array  # (rows, q): a column of ones, then the centred exact covariates
    error_var: Array  # (k,), 0 where none is stated
    reliability: Array  # (k,), 1 where none is stated
    errors: Errors
    levels: tuple[Level, ...]  # one at most

    # Positions among the parameters.
    coefficients: Array
    own: Array  # the response's others: its thresholds, or its τ and the coefficients of its zeros
    at: Places
    naive_at: Array  # the naive model's, in its order

    @property
    def x(self) -> Array:
        return self.design[:, self.slopes]

    def stated_by(self, *ways: str) -> Array:
        """The positions among ``columns`` of the covariates whose error is stated in one of these ways."""
        return np.flatnonzero([way in ways for way in self.ways])
