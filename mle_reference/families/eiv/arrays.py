"""The model as the plain arrays that both engines read."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from mle_reference.arrays import Array
from mle_reference.measurement.arrays import StructuralArrays
from mle_reference.measurement.parameters import TruthPositions


@dataclass(frozen=True, eq=False)
class EivPositions(TruthPositions):
    """Where each part of the model stands in the vector of parameters."""

    alpha: Array  # (exact,) the intercept and the exact covariates' coefficients
    beta: Array  # (k,) the mismeasured covariates' slopes
    residual_var: int


@dataclass(frozen=True, eq=False)
class EivArrays(StructuralArrays):
    """y = exact·α + u·β + e and x = u + d."""

    response: str
    y: Array  # (rows,) less any offset
    exact: Array  # (rows, exact)
    known: Array  # (1 + k, 1 + k): Σ_dd and Σ_de, the response first; its own entry is the lower bound of σ_ee
    ratio: Array  # (k,) σ_ee/σ_dd, infinite where none is stated
    at: EivPositions

    @property
    def uniform(self) -> bool:
        """Whether all rows share one covariance of (y, x) and, where readings are shifted, have the same ones."""
        errors = self.errors
        patterns = (errors.counts, errors.shifts.shares if errors.shifts else None)
        return errors.stated is None and all(each is None or (each == each[0]).all() for each in patterns)

    @property
    def coefficients(self) -> int:
        """How many there are. They stand first among the parameters."""
        return len(self.at.alpha) + len(self.at.beta)

    @cached_property
    def mean_squares(self) -> Array:
        """The cross-products of the columns of ``means`` that vary."""
        return self.means[:, 1:].T @ self.means[:, 1:]

    def shifted(self, params: Array) -> Self:
        """The same model with the mean readings and their squares that the shifts among ``params`` give."""
        errors, shifts = self.errors, self.errors.shifts
        if shifts is None or errors.counts is None or errors.within is None:
            return self
        change, x = params[self.at.shift] - shifts.base, self.x.copy()
        x[:, self.stated_by("replicates")] -= shifts.moves(change)
        return replace(self, x=x, errors=replace(errors, within=errors.within + shifts.squares(change, errors.counts)))

    def of_rows(self, rows: Array) -> Self:
        """The same model for some of the rows, with ``means`` centred on those."""
        means = self.means[rows]
        means[:, 1:] -= means[:, 1:].mean(axis=0)
        errors = self.errors.of_rows(rows)
        return replace(self, y=self.y[rows], x=self.x[rows], exact=self.exact[rows], means=means, errors=errors)
