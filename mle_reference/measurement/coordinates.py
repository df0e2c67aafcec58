"""The search's coordinates for the true values and their errors, and the way between those and the user's parameters.

They follow the response's own: γ, Σ's lower triangle, the estimated error variances and the shifts, in standard units.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np

from mle_reference.arrays import Array
from mle_reference.measurement.truth import Scaling, Truth


@dataclass(frozen=True, eq=False)
class TruthCoordinates:
    """``slopes`` turns the response's own coordinates into the (m,) coefficients that make up the slopes."""

    scaling: Scaling
    slopes: Array
    drawn: Mapping[str, Array] = field(default_factory=dict)  # as in `Scaling.truth`
    added: Array | float = 0.0  # to the error variances, for derivatives by them

    @property
    def start(self) -> int:
        return self.slopes.shape[1]

    @property
    def stop(self) -> int:
        return self.parts[-1].stop

    @cached_property
    def triangle(self) -> tuple[Array, ...]:
        return np.tril_indices(len(self.scaling.unit))

    @cached_property
    def parts(self) -> list[slice]:
        """Where γ, Σ, the estimated error variances and the shifts stand."""
        at = self.scaling.arrays.at
        sizes = [self.start, at.gamma.size, len(self.triangle[0]), len(at.error_var), len(at.shift)]
        return [slice(*ends) for ends in pairwise(np.cumsum(sizes).tolist())]

    @cached_property
    def first_slope(self) -> int:
        """The first coordinate that moves a slope."""
        return int(self.slopes.any(axis=0).argmax())

    @cached_property
    def _beta(self) -> Array:
        return self.slopes * self.scaling.unit[self.scaling.arrays.owners, None]

    def truth_slopes(self, x: Array) -> Array:
        """`Truth.beta`, which the response's own coordinates give."""
        return self._beta @ x[: self.start]

    def truth(self, x: Array) -> Truth:
        gamma, entries, estimated, shift = (x[at] for at in self.parts)
        k = len(self.scaling.unit)
        gamma, cov = gamma.reshape(k, -1), np.zeros((k, k))
        cov[self.triangle] = cov.T[self.triangle] = entries
        beta = self.truth_slopes(x)
        return Truth(beta, gamma, cov, self.scaling.error_var(gamma, cov, estimated, self.drawn) + self.added, shift)

    def is_possible(self, truth: Truth) -> bool:
        variances = truth.error_var[self.scaling.estimated]
        return bool(np.isfinite(truth.cov).all() and np.linalg.eigvalsh(truth.cov)[0] > 0 and (variances > 0).all())

    def report(self, x: Array) -> Array:
        """Their parameters, for points along the last axis. Those are linear in x."""
        scaling = self.scaling
        gamma, entries, estimated, shift = (x[..., at] for at in self.parts)
        at, unit = scaling.arrays.at, scaling.unit
        params = np.empty((*x.shape[:-1], self.stop), x.dtype)
        params[..., at.gamma] = scaling.fitted + scaling.axes @ gamma.reshape(*x.shape[:-1], len(unit), -1).mT * unit
        params[..., at.true_cov[self.triangle]] = entries * np.outer(unit, unit)[self.triangle]
        params[..., at.error_var] = estimated * unit[scaling.estimated] ** 2
        params[..., at.shift] = scaling.shift_base + shift * scaling.shift_unit
        return params[..., self.start :]

    @cached_property
    def jacobian(self) -> Array:
        """The derivatives of `report`. Imaginary steps leave its constants out with no rounding."""
        return self.report(1j * np.eye(self.stop)[self.start :]).imag.T

    def of_truth(self, truth: Truth) -> Array:
        """The inverse of `truth`, without the response's own coordinates."""
        estimated = truth.error_var[self.scaling.estimated]
        return np.concatenate([truth.gamma.ravel(), truth.cov[self.triangle], estimated, truth.shift])

    def chain(self, truth: Truth) -> Array:
        """The derivatives of a `Truth` by the coordinates up to ``stop``."""
        scaling, (gamma, entries, estimated, shift) = self.scaling, self.parts
        identity, (k, q) = np.eye(self.stop), truth.gamma.shape
        beta, variance = np.zeros((len(self.slopes), self.stop)), np.zeros((k, self.stop))
        beta[:, : self.start] = self._beta
        variance[scaling.estimated] = identity[estimated]
        for j in scaling.arrays.stated_by("reliability"):
            first = gamma.start + j * q
            variance[j, first + 1 : first + q] = 2 * scaling.odds[j] * (scaling.explained[j] + truth.gamma[j, 1:])
            variance[j, entries.start + j * (j + 3) // 2] = scaling.odds[j]  # at Σ's diagonal entry
        return np.vstack([beta, identity[gamma.start : entries.stop], variance, identity[shift]])

    def curvature(self, by_variance: Array) -> Array:
        """What the error variances add to a Hessian, given the derivatives by them: a reliability's is square in γ."""
        diagonal = np.zeros(self.stop)
        diagonal[self.parts[0]].reshape(len(by_variance), -1)[:, 1:] = 2 * (by_variance * self.scaling.odds)[:, None]
        return np.diag(diagonal)
