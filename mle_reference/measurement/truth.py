"""The true values given the readings: what they add to a row's predictor, and the readings' own density.

All is in units of each covariate's spread about its regression on the exact ones. With r the mean reading less its
expectation, D its error variances and P = (Σ + D)⁻¹, let t = Pr, h = Dβ and q = Ph. Then the predictor moves by
c = −h't, and is blurred by v = β'h − h'q. Rows run along the last axis of every array.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import InputError, counted
from mle_reference.measurement.arrays import MismeasuredArrays
from mle_reference.measurement.normal import invert
from mle_reference.measurement.readings import Errors
from mle_reference.measurement.replicates import Shifts
from mle_reference.numerics.matrices import standardiser


class Truth(NamedTuple):
    """The natural parameters. Derivatives are in this order, with γ by covariate and Σ's lower triangle by row."""

    beta: Array  # (k,)
    gamma: Array  # (k, q), a departure from least squares
    cov: Array  # (k, k)
    error_var: Array  # (k,) of one reading, beyond any error_sd
    shift: Array  # the `Shifts`' changes


@dataclass(frozen=True, eq=False)
class Readings:
    """Some rows in standard units."""

    residuals: Array  # (k, rows), from least squares
    basis: Array  # (q, rows), orthonormal over the fitted rows
    stated: Array  # (k, rows or 1) variances from error_sd
    shares: Array  # (k, rows or 1): one over the number of readings
    shift_shares: Array  # (shifts, rows)
    owners: Array  # (shifts, k)
    replicated: Array
    counts: Array | None = None  # these three are as in `Errors`, and new rows do without them
    within: Array | None = None
    shifts: Shifts | None = None

    def take(self, rows: Array | slice) -> Self:
        arrays = (self.residuals, self.basis, self.stated, self.shares, self.shift_shares)
        count = self.residuals.shape[1]
        taken = (part[:, rows] if part.shape[1] == count else part for part in arrays)
        counts, within = (None if part is None else part[rows] for part in (self.counts, self.within))
        shifts = self.shifts and self.shifts.of_rows(rows)
        return type(self)(*taken, self.owners, self.replicated, counts, within, shifts)  # type: ignore[call-arg, arg-type]


class Scaling:
    """The standard units, and the way between them and the user's parameters."""

    def __init__(self, arrays: MismeasuredArrays) -> None:
        self.arrays, (n, q), x = arrays, arrays.means.shape, arrays.x
        if n < q + len(x.T) + 1:
            raise InputError(f"The model has {counted(n, 'complete row')}, too few for its covariates. Use fewer.")
        self.axes, centre = standardiser(arrays.means), x.mean(axis=0)
        self.fitted = self.axes @ (self.axes.T @ (arrays.means.T @ (x - centre))) / n  # (q, k) least squares
        self.fitted[0] += centre
        self.unit = (x - arrays.means @ self.fitted).std(axis=0)
        self.replicated, shifts = arrays.stated_by("replicates"), arrays.errors.shifts
        self.owners = np.zeros((0, len(x.T))) if shifts is None else shifts.owners @ np.eye(len(x.T))[self.replicated]
        self.shift_unit, self.shift_base = self.owners @ self.unit, np.zeros(0) if shifts is None else shifts.base
        self.known, self.odds = arrays.error_var / self.unit**2, 1 / arrays.reliability - 1
        self.explained = (np.linalg.solve(self.axes, self.fitted)[1:] / self.unit).T  # least squares' part of γ

    def readings(self, x: Array, means: Array, errors: Errors, shift_shares: Array) -> Readings:
        """For rows with these (rows, k) mean readings, design of the true values' mean, errors and `Shifts.shares`."""
        k, shares = len(self.unit), np.ones((len(self.unit), 1 if errors.counts is None else len(x)))
        if errors.counts is not None:
            shares[self.replicated] = 1 / errors.counts.T
        stated = np.zeros((k, 1)) if errors.stated is None else (errors.stated[:, 1:] / self.unit**2).T
        residuals, basis = ((x - means @ self.fitted) / self.unit).T, self.axes.T @ means.T
        return Readings(residuals, basis, stated, shares, shift_shares.T, self.owners, self.replicated)

    def fitted_readings(self) -> Readings:
        arrays, errors = self.arrays, self.arrays.errors
        shifts = errors.shifts and replace(errors.shifts, deviations=errors.shifts.deviations / self.shift_unit)
        shares = np.zeros((len(arrays.means), 0)) if shifts is None else shifts.shares
        within = None if errors.within is None else errors.within / self.unit[self.replicated] ** 2
        readings = self.readings(arrays.x, arrays.means, errors, shares)
        return replace(readings, counts=errors.counts, within=within, shifts=shifts)

    def true_var(self, gamma: Array, cov: Array) -> Array:
        """Each covariate's whole true variance in the fitted rows."""
        return np.diag(cov) + np.sum((self.explained + gamma[:, 1:]) ** 2, axis=1)

    def error_var(self, gamma: Array, cov: Array, repeat_var: Array, drawn: Mapping[str, Array]) -> Array:
        true_var = self.true_var(gamma, cov)
        variance = self.known + self.odds * true_var
        variance[self.replicated] = repeat_var
        for j, name in enumerate(self.arrays.columns):
            if f"reliability[{name}]" in drawn:
                variance[j] = (1 / drawn[f"reliability[{name}]"] - 1) * true_var[j]
            elif f"error_var[{name}]" in drawn:
                variance[j] = drawn[f"error_var[{name}]"] / self.unit[j] ** 2
        return variance

    def truth(self, params: Array, drawn: Mapping[str, Array]) -> Truth:
        """``drawn`` may hold a posterior draw of ``error_var[x]`` or ``reliability[x]``, where that had a prior."""
        arrays, unit, at = self.arrays, self.unit, self.arrays.at
        gamma = (np.linalg.solve(self.axes, params[at.gamma] - self.fitted) / unit).T
        cov = params[at.true_cov] / np.outer(unit, unit)
        variance = self.error_var(gamma, cov, params[at.error_var] / unit[self.replicated] ** 2, drawn)
        beta = params[arrays.coefficients[arrays.slopes]] * unit
        return Truth(beta, gamma, cov, variance, (params[at.shift] - self.shift_base) / self.shift_unit)


class Given:
    """Some rows at one `Truth`. ``shift`` is c, ``variance`` is v, and both are NaN where Σ + D is not positive."""

    def __init__(self, readings: Readings, truth: Truth) -> None:
        self.readings, self.truth, k = readings, truth, len(truth.beta)
        self.errors = readings.stated + truth.error_var[:, None] * readings.shares
        self.precision, self.log_det = invert(truth.cov[..., None] + np.eye(k)[..., None] * self.errors)
        self.moves = (readings.owners.T * truth.shift) @ readings.shift_shares
        self.r, self.h = (
            readings.residuals - truth.gamma @ readings.basis - self.moves,
            truth.beta[:, None] * self.errors,
        )
        self.t, self.q = self._solved(self.r), self._solved(self.h)
        self.shift = -(self.h * self.t).sum(axis=0) - truth.beta @ self.moves
        variance = np.maximum(truth.beta @ self.h - (self.h * self.q).sum(axis=0), 0)
        self.variance = np.broadcast_to(variance, self.shift.shape)

    def log_density(self, unit: Array) -> Array:
        """Of each row's readings, in the user's units."""
        readings = self.readings
        twice = self.log_det + (self.r * self.t).sum(axis=0) + np.log(2 * np.pi * unit**2).sum()
        if readings.counts is not None:
            variance, (freedom, within) = self.truth.error_var[readings.replicated], self._replicates()
            twice = twice + freedom @ np.log(2 * np.pi * variance * unit[readings.replicated] ** 2)
            twice += within @ (1 / variance) + np.log(readings.counts).sum(axis=1)
        return -twice / 2

    def true_values(self, slope: Array, bend: Array) -> tuple[Array, Array]:
        """(k, rows) departures of the true values' means from the readings, and their variances.

        ``slope`` and ``bend`` are the derivatives of the response's log-likelihood in each row's predictor.
        """
        shared = self.h - self.errors * self.q  # the true values' covariances with the predictor
        alone = self.errors - self.errors**2 * np.einsum("aan->an", self.precision)
        return shared * slope - self.errors * self.t - self.moves, np.maximum(alone + shared**2 * bend, 0)

    def _solved(self, vectors: Array) -> Array:
        """P times (k, ..., rows) vectors."""
        precision = self.precision.reshape(len(vectors), len(vectors), *[1] * (vectors.ndim - 2), -1)
        return precision[0] * vectors if len(vectors) == 1 else (precision * vectors).sum(axis=1)

    def _replicates(self) -> tuple[Array, Array]:
        """(rows, replicated) degrees of freedom and sums of squares."""
        counts, within, shifts = self.readings.counts, self.readings.within, self.readings.shifts
        assert counts is not None and within is not None
        return counts - 1, within if shifts is None else within + shifts.squares(self.truth.shift, counts)


class Sloped(Given):
    """With the (natural parameters, rows) derivatives of c, v and the log-density.

    Each is built on r'Pr, h'Pr or h'Ph. With A = Σ + D, the changes dr − dA t and dh − dA q give both their
    derivatives, and are kept as ``by_r`` and ``by_h``.
    """

    def __init__(self, readings: Readings, truth: Truth) -> None:
        super().__init__(readings, truth)
        (k, q), rows, t = truth.gamma.shape, self.r.shape[1], self.t
        pairs, each = list(zip(*np.tril_indices(k), strict=True)), np.arange(k)
        first_pair = k + k * q
        self.of_variance = first_pair + len(pairs) + each
        self.of_shift = np.arange(len(truth.shift)) + first_pair + len(pairs) + k
        # A changes by w (e_a e_b' + e_b e_a') with each of these parameters.
        self.entries = [(first_pair + i, a, b, 0.5 if a == b else 1.0) for i, (a, b) in enumerate(pairs)]
        self.entries += [(self.of_variance[j], j, j, readings.shares[j] / 2) for j in each]
        size = first_pair + len(pairs) + k + len(truth.shift)
        self.by_r, self.by_h = np.zeros((2, k, size, rows))
        self.of_c, self.of_v, self.of_density = np.zeros((3, size, rows))
        for j in each:
            mean, own, beta = slice(k + j * q, k + (j + 1) * q), self.of_variance[j], truth.beta[j]
            self.by_r[j, mean], self.of_c[mean] = -readings.basis, readings.basis * self.q[j]
            self.of_density[mean] = readings.basis * t[j]
            self.by_h[j, j], self.by_h[j, own] = self.errors[j], readings.shares[j] * beta
            self.of_c[j], self.of_c[own] = -self.errors[j] * t[j] - self.moves[j], -readings.shares[j] * beta * t[j]
            self.of_v[j] = 2 * (self.h[j] - self.errors[j] * self.q[j])
            self.of_v[own] = readings.shares[j] * beta * (beta - 2 * self.q[j])
        for at, a, b, w in self.entries:
            for one, other in ((a, b), (b, a)):
                self.by_r[one, at] -= w * t[other]
                self.by_h[one, at] -= w * self.q[other]
            self.of_c[at] += w * (self.q[a] * t[b] + self.q[b] * t[a])
            self.of_v[at] += 2 * w * self.q[a] * self.q[b]
            self.of_density[at] = w * (t[a] * t[b] - self.precision[a, b])
        for at, j, shares in zip(self.of_shift, readings.owners.argmax(axis=1), readings.shift_shares, strict=True):
            self.by_r[j, at], self.of_c[at] = -shares, shares * (self.q[j] - truth.beta[j])
            self.of_density[at] = shares * t[j]
        self._replicate_hessian = self._add_replicates(size)

    def hessian(self, by_c: Array, by_v: Array) -> Array:
        """That of the log-density, plus those of c and v times the log-likelihood's derivatives by them."""
        readings, precision, beta, rows = self.readings, self.precision, self.truth.beta, len(by_c)
        solved_r, solved_h = self._solved(self.by_r), self._solved(self.by_h)
        half = np.zeros_like(self._replicate_hessian)
        for j in range(len(beta)):
            half -= self.by_r[j] @ (solved_r[j] / 2 + by_c * solved_h[j]).T + self.by_h[j] @ (by_v * solved_h[j]).T
            half[j, j] += np.sum(by_v * self.errors[j])
            half[j, self.of_variance[j]] += np.sum(
                readings.shares[j] * (2 * by_v * (beta[j] - self.q[j]) - by_c * self.t[j])
            )
        half[: len(beta), self.of_shift] -= readings.owners.T * (readings.shift_shares @ by_c)
        for at, a, b, w in self.entries:
            for other, c, d, w_other in self.entries:
                trace = w * w_other * (precision[a, d] * precision[b, c] + precision[a, c] * precision[b, d])
                half[at, other] += trace.mean() * rows / 2
        return half + half.T + self._replicate_hessian

    def _add_replicates(self, size: int) -> Array:
        """Add the scores of the replicates about their means, and give their Hessian."""
        readings, hessian = self.readings, np.zeros((size, size))
        if readings.counts is None:
            return hessian
        at, variance = self.of_variance[readings.replicated], self.truth.error_var[readings.replicated]
        freedom, within = self._replicates()
        self.of_density[at] += ((within / variance - freedom) / (2 * variance)).T
        hessian[at, at] = (freedom.sum(axis=0) / 2 - within.sum(axis=0) / variance) / variance**2
        if shifts := readings.shifts:
            own = 2 * shifts.owners @ variance
            slopes = shifts.square_slopes(self.truth.shift, readings.counts) / own
            self.of_density[self.of_shift] -= slopes.T
            hessian[np.ix_(self.of_shift, self.of_shift)] = -shifts.square_bends(readings.counts) / own
            crossed = slopes.sum(axis=0)[:, None] * shifts.owners / variance
            hessian[np.ix_(self.of_shift, at)], hessian[np.ix_(at, self.of_shift)] = crossed, crossed.T
        return hessian
