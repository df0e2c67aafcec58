"""A line through points with errors, as the plain arrays that both engines read."""

from dataclasses import dataclass, replace
from typing import Literal, Self

from mle_reference.arrays import Array


@dataclass(frozen=True, eq=False)
class LineArrays:
    """y = design·θ + e at the true design, of whose columns k are read with the error d.

    For "york" the covariance of (e, d) is ``errors``. For "proportional" it is ``errors`` times the square of cv times
    the row's level. For "scattered" there is no d, and e has the further variance ``residual_var``. The parameters are
    θ and then that cv or variance.
    """

    kind: Literal["york", "proportional", "scattered"]
    response: str
    columns: tuple[str, ...]  # (k,)
    y: Array  # (rows,) less any offset
    design: Array  # (rows, coefficients), at the readings
    slopes: Array  # (k,) the positions of the mismeasured columns
    errors: Array  # (rows, 1 + k, 1 + k), the response first

    @property
    def x(self) -> Array:
        return self.design[:, self.slopes]

    @property
    def coefficients(self) -> int:
        return self.design.shape[1]

    def with_readings(self, x: Array) -> Array:
        """The design with other (rows, k) values in its mismeasured columns."""
        design = self.design.copy()
        design[:, self.slopes] = x
        return design

    def of_rows(self, rows: Array | slice) -> Self:
        return replace(self, y=self.y[rows], design=self.design[rows], errors=self.errors[rows])
