"""Linear algebra for many thresholds, in time and memory that grow only with their number.

A row touches two neighbouring thresholds, so their block of the Hessian is tridiagonal, and the other coordinates
border it (Liu, Shepherd, Li and Harrell 2017). Random effects fill that block in.

A few evenly spaced thresholds count as *major*, with all other coordinates. The *minor* thresholds between them are
eliminated by a Cholesky factor. What is left is the information of a model with a few categories: it is small and well
conditioned, and shows every boundary and every level direction.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from mle_reference.arrays import Array
from mle_reference.errors import InputError

MOST_DENSE = 12_000  # rows of a square matrix, which then takes about a gigabyte
_BUMPS = 20  # bell curves that span the smooth functions of a threshold's value


def require_dense(size: int) -> None:
    """Refuse a matrix by all the parameters that would not fit in memory."""
    if size > MOST_DENSE:
        raise InputError(
            f"This needs a matrix of all {size:,} parameters by one another; the limit is {MOST_DENSE:,}. Round the "
            "response, so that it has fewer values."
        )


@dataclass(frozen=True, eq=False)
class Bordered:
    """A symmetric matrix whose leading block is tridiagonal. NumPy makes it dense for whatever else it is asked."""

    band: Array  # (2, thresholds): the diagonal, and the entries (k, k + 1) with a last 0
    border: Array  # (the other coordinates, all): their whole rows

    @classmethod
    def zeros(cls, thresholds: int, size: int) -> Self:
        return cls(np.zeros((2, thresholds)), np.zeros((size - thresholds, size)))

    def __len__(self) -> int:
        return int(self.border.shape[1])

    def __add__(self, other: "Bordered") -> "Bordered":
        return Bordered(self.band + other.band, self.border + other.border)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        require_dense(len(self))
        return self.columns(np.arange(len(self)))

    def __matmul__(self, right: Array) -> Array:
        """Times a matrix."""
        (diagonal, beside), count = self.band[..., None], self.band.shape[1]
        top = diagonal * right[:count] + self.border[:, :count].T @ right[count:]
        top[:-1] += beside[:-1] * right[1:count]
        top[1:] += beside[:-1] * right[: count - 1]
        return np.vstack([top, self.border @ right])

    def columns(self, which: Array) -> Array:
        (diagonal, beside), count = self.band, self.band.shape[1]
        found, at = np.zeros((len(which), len(self))), np.flatnonzero(which < count)
        own = which[at]
        found[at, np.maximum(own - 1, 0)] = beside[own - 1]
        found[at, np.minimum(own + 1, count - 1)] = beside[own]
        found[at, own] = diagonal[own]
        found[at, count:] = self.border[:, own].T
        found[which >= count] = self.border[which[which >= count] - count]
        return found.T


Hessian: TypeAlias = Any  # an array, or a `Bordered`


def is_finite(hessian: Hessian) -> bool:
    if isinstance(hessian, Bordered):
        return bool(np.isfinite(hessian.band).all() and np.isfinite(hessian.border).all())
    return bool(np.isfinite(hessian).all())


def dense(matrix: Any) -> Array:
    """An array, from one that may be sparse."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def symmetrised(hessian: Hessian) -> Hessian:
    """From a sum in which each pair of mirrored entries was added to only one of the two."""
    if not isinstance(hessian, Bordered):
        return (hessian + hessian.T) / 2
    count, border = hessian.band.shape[1], hessian.border / 2
    border[:, count:] += border[:, count:].T.copy()
    return Bordered(hessian.band * [[1.0], [0.5]], border)


@dataclass(frozen=True, eq=False)
class Minor:
    """The covariance (LL')⁻¹ of the minor thresholds, given all else."""

    at: Array  # their positions
    factor: Array  # L: square or, in two rows, its diagonal and the entries under that
    steps: Array | None = None  # how far a numeric response rises at each, if not evenly

    @classmethod
    def of(cls, hessian: Hessian, at: Array) -> Self:
        """The likelihood is concave in the thresholds. Where rounding hides that, as in a separation, a ridge helps."""
        if isinstance(hessian, Bordered):
            information = -hessian.band[:, at]
            information[1] *= np.append(np.diff(at) == 1, False)
            diagonal: Any = 0
        else:
            information = -hessian[at][:, at]
            diagonal = np.diag_indices(len(at))
        sizes = np.abs(information[diagonal]) + 1
        for ridge in 10.0 ** np.arange(-14, 6):
            factor, failed = (lapack.dpbtrf if len(information) == 2 else lapack.dpotrf)(information, lower=True)
            if not failed:
                break
            information[diagonal] += ridge * sizes
        return cls(at, factor)

    def whitened(self, right: Array, transposed: bool = False) -> Array:
        """L⁻¹ or L⁻ᵀ times a vector or some columns."""
        if len(self.factor) == 2:
            found = lapack.dtbtrs(self.factor, right.reshape(len(right), -1), "L", "T" if transposed else "N")[0]
            return found.reshape(right.shape)
        return lapack.dtrtrs(self.factor, right, lower=True, trans=transposed)[0]

    def times(self, right: Array) -> Array:
        """The covariance times a vector or some columns."""
        return self.whitened(self.whitened(right), transposed=True)

    @cached_property
    def band(self) -> Array:
        """(2, thresholds): each one's variance, and its covariance with the next."""
        if len(self.factor) != 2:
            inverse = lapack.dpotri(self.factor, lower=True)[0]
            return np.array([inverse.diagonal(), np.append(inverse.diagonal(-1), 0)])
        # Each is a multiple of the next plus its own noise, so the variances solve a recursion from the last one down.
        multiples = -self.factor[1] / self.factor[0]
        recursion = Minor(self.at, np.array([np.ones(len(self.at)), -(multiples**2)]))
        variances = recursion.whitened(self.factor[0] ** -2, transposed=True)
        return np.array([variances, multiples * np.append(variances[1:], 0)])

    def axes(self, thresholds: Array) -> Array:
        """(thresholds, a few) axes that stand in for a root of the covariance, at these values of the thresholds.

        A prediction rests on one threshold, on two neighbours, or on a sum over all with weights that are smooth in
        their values, times any ``steps``. The first axes carry such sums. What is left of each variance, and of each
        covariance of neighbours, is then met exactly by a point that turns about the origin of two more axes.
        """
        if len(self.at) <= 2 * _BUMPS + 2:
            return self.whitened(np.eye(len(self.at)), transposed=True)
        places = (thresholds - thresholds[0]) / (thresholds[-1] - thresholds[0]) * (_BUMPS - 1)
        sums = np.exp(-((places[:, None] - np.arange(_BUMPS)) ** 2) / 2)
        white = self.whitened(sums if self.steps is None else np.hstack([sums, sums * self.steps[:, None]]))
        white /= np.linalg.norm(white, axis=0).clip(1e-300)
        sizes, turn = np.linalg.eigh(white.T @ white)
        smooth = self.whitened(white @ (turn[:, sizes > 1e-7] / np.sqrt(sizes[sizes > 1e-7])), transposed=True)
        radii = np.sqrt(np.maximum(self.band[0] - np.einsum("ij,ij->i", smooth, smooth), 1e-300))
        cosines = (self.band[1, :-1] - np.einsum("ij,ij->i", smooth[:-1], smooth[1:])) / radii[:-1] / radii[1:]
        angles = np.append(0, np.cumsum(np.arccos(cosines.clip(-1, 1))))
        return np.column_stack([smooth, radii * np.cos(angles), radii * np.sin(angles)])


@dataclass(frozen=True, eq=False)
class Reduced:
    """A quadratic in the major coordinates alone, with any minor thresholds at their maximum given those."""

    hessian: Array
    major: Array  # their positions
    basis: Array | None = None  # (coordinates, major ones): how all of them move with each
    minor: Minor | None = None

    @classmethod
    def of(cls, hessian: Hessian, at: Array | None) -> Self:
        """``at`` has the positions of the minor thresholds."""
        if at is None:
            return cls(np.asarray(hessian), np.arange(len(hessian)))
        major = np.delete(np.arange(len(hessian)), at)
        basis = np.zeros((len(hessian), len(major)))
        basis[major, np.arange(len(major))] = 1
        if not is_finite(hessian):
            return cls(np.full((len(major), len(major)), np.nan), major, basis)
        columns = hessian.columns(major) if isinstance(hessian, Bordered) else hessian[:, major]
        minor = Minor.of(hessian, at)
        white = minor.whitened(columns[at])
        basis[at] = minor.whitened(white, transposed=True)
        return cls(columns[major] + white.T @ white, major, basis, minor)

    def gradient_of(self, gradient: Array) -> Array:
        """A gradient, or each row of a matrix, by the major coordinates."""
        return gradient if self.basis is None else gradient @ self.basis

    def moves(self, steps: Array) -> Array:
        """In all the coordinates, from a step or some columns of steps in the major ones."""
        return steps if self.basis is None else self.basis @ steps

    def hessian_of(self, hessian: Hessian) -> Array:
        """Another Hessian by the major coordinates, with the minor ones following them as they do here."""
        return np.asarray(hessian) if self.basis is None else self.basis.T @ (hessian @ self.basis)

    def minor_step(self, gradient: Array) -> Array:
        """The Newton step with the major coordinates held."""
        step = np.zeros(len(gradient))
        if self.minor is not None:
            step[self.minor.at] = self.minor.times(gradient[self.minor.at])
        return step

    def minor_distance(self, gradient: Array) -> float:
        """Its length in standard errors."""
        return 0.0 if self.minor is None else float(np.linalg.norm(self.minor.whitened(gradient[self.minor.at])))
