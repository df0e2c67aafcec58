"""The true values given the readings: what they add to a row's predictor, and the readings' own density.

All is in units of each covariate's spread about its regression on the exact ones. With r the mean reading less its
expectation, D its error variances, b the row's slopes and P = (Σ + D)⁻¹, let t = Pr, h = Db and q = Ph. Then the
predictor moves by c = −h't, and is blurred by v = b'h − h'q. A true value that is known takes the reading's place,
with a D of 0. Rows run along the last axis of every array.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import InputError, counted, listing
from mle_reference.measurement.arrays import MismeasuredArrays
from mle_reference.measurement.normal import invert
from mle_reference.measurement.readings import Errors
from mle_reference.numerics.matrices import standardiser


class Truth(NamedTuple):
    """The natural parameters. Derivatives are in this order, with γ by covariate and Σ's lower triangle by row."""

    beta: Array  # (m,) the coefficients that make up the slopes
    gamma: Array  # (k, q), a departure from least squares
    cov: Array  # (k, k)
    error_var: Array  # (k,) of one reading, beyond any error_sd
    shift: Array  # the `Shifts`' changes


class RowReadings(NamedTuple):
    """Each is (..., rows), or (..., 1) where all rows are alike."""

    residuals: Array  # (k,) from least squares
    basis: Array  # (q,) orthonormal over the population
    multipliers: Array  # (m,)
    stated: Array  # (k,) variances from error_sd
    shares: Array  # (k,) one over the number of readings
    unknown: Array  # (k,) 0 where the true value is known, and otherwise 1
    gaps: Array  # (k,) the mean reading less a known true value
    shift_shares: Array  # (shifts,)
    parts: Array  # as in `Sharing`

    def take(self, rows: Array | slice) -> "RowReadings":
        count = self.residuals.shape[1]
        return RowReadings(*(part[..., rows] if part.shape[-1] == count else part for part in self))


@dataclass(frozen=True, eq=False)
class Readings:
    """Some rows in standard units."""

    rows: RowReadings
    scaling: "Scaling"
    errors: Errors | None = None  # has their replicates, which only the density of the readings needs

    def take(self, rows: Array | slice) -> Self:
        return replace(self, rows=self.rows.take(rows), errors=self.errors and self.errors.of_rows(rows))


class Scaling:
    """The standard units, and the way between them and the user's parameters."""

    def __init__(self, arrays: MismeasuredArrays) -> None:
        self.arrays = arrays
        x, k = arrays.x, len(arrays.columns)
        count = arrays.sharing.owner.max() + 1
        if count < arrays.means.shape[1] + k + 1:
            noun = "cluster" if arrays.sharing.name else "complete row"
            raise InputError(f"The model has {counted(count, noun)}, too few for its covariates. Use fewer.")
        share = arrays.sharing.weights / arrays.sharing.weights.sum()
        self.axes = standardiser(arrays.means * np.sqrt(share * len(x))[:, None])
        centre = share @ x
        self.fitted = self.axes @ (self.axes.T @ (arrays.means.T @ (share[:, None] * (x - centre))))  # least squares
        self.unit = np.sqrt(share @ (x - centre - arrays.means @ self.fitted) ** 2)
        self.fitted[0] += centre
        if (aliased := self.unit <= 1e-9 * np.ptp(x, axis=0)).any():
            raise InputError(f"{listing(np.array(arrays.columns)[aliased])} repeats other covariates. Leave it out.")
        self.replicated = arrays.stated_by("replicates")
        self.estimated = arrays.estimated
        self.validated = self.estimated[arrays.validated[:, self.estimated].any(axis=0)]  # those with true values
        shifts = arrays.errors.shifts
        self.slope_owners = np.eye(k)[:, arrays.owners]  # (k, m)
        self.shift_owners = np.zeros((0, k)) if shifts is None else shifts.owners @ np.eye(k)[self.replicated]
        self.shift_unit = self.shift_owners @ self.unit
        self.shift_base = np.zeros(0) if shifts is None else shifts.base
        self.known = arrays.error_var / self.unit**2
        self.odds = 1 / arrays.reliability - 1  # an error variance over the true one
        self.explained = (np.linalg.solve(self.axes, self.fitted)[1:] / self.unit).T  # least squares' part of γ

    def readings(self, arrays: MismeasuredArrays) -> Readings:
        """For any rows."""
        errors, x, k = arrays.errors, arrays.x, len(self.unit)
        shares = np.ones((k, 1 if errors.counts is None else len(x)))
        unknown = np.ones((k, 1))
        gaps = np.zeros((k, 1))
        if errors.counts is not None:
            shares[self.replicated] = 1 / errors.counts.T
        if errors.true is not None:
            unknown = 1.0 * np.isnan(errors.true.T)
            gaps = np.nan_to_num((x - errors.true) / self.unit).T
        rows = RowReadings(
            residuals=((x - arrays.means @ self.fitted) / self.unit).T,
            basis=self.axes.T @ arrays.means.T,
            multipliers=once_if_alike(arrays.multipliers.T),
            stated=np.zeros((k, 1)) if errors.stated is None else (errors.stated[:, 1:] / self.unit**2).T,
            shares=shares,
            unknown=unknown,
            gaps=gaps,
            shift_shares=np.zeros((0, 1)) if errors.shifts is None else errors.shifts.shares.T,
            parts=np.ones(1),
        )
        return Readings(rows, self)

    def fitted_readings(self) -> Readings:
        arrays, errors = self.arrays, self.arrays.errors
        shifts = errors.shifts and replace(errors.shifts, deviations=errors.shifts.deviations / self.shift_unit)
        within = None if errors.within is None else errors.within / self.unit[self.replicated] ** 2
        rows = self.readings(arrays).rows._replace(parts=once_if_alike(arrays.sharing.parts))
        return Readings(rows, self, Errors(counts=errors.counts, within=within, shifts=shifts))

    def true_var(self, gamma: Array, cov: Array) -> Array:
        """Each covariate's whole true variance in the population."""
        return np.diag(cov) + np.sum((self.explained + gamma[:, 1:]) ** 2, axis=1)

    def error_var(self, gamma: Array, cov: Array, estimated: Array, drawn: Mapping[str, Array]) -> Array:
        true_var = self.true_var(gamma, cov)
        variance = self.known + self.odds * true_var
        variance[self.estimated] = estimated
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
        variance = self.error_var(gamma, cov, params[at.error_var] / unit[self.estimated] ** 2, drawn)
        beta = params[arrays.slopes] * unit[arrays.owners]
        return Truth(beta, gamma, cov, variance, (params[at.shift] - self.shift_base) / self.shift_unit)


def once_if_alike(values: Array) -> Array:
    """Only the first of the rows, along the last axis, if the others repeat it."""
    return values[..., :1] if (values == values[..., :1]).all() else values


class GivenReadings:
    """Some rows at one `Truth`. ``shift`` is c, ``variance`` is v, and both are NaN where Σ + D is not positive."""

    def __init__(self, readings: Readings, truth: Truth) -> None:
        self.readings, self.truth, rows, scaling = readings, truth, readings.rows, readings.scaling
        self.slopes = scaling.slope_owners * truth.beta @ rows.multipliers
        self.read_errors = rows.stated + truth.error_var[:, None] * rows.shares  # also where the truth is known
        self.errors = self.read_errors * rows.unknown
        self.precision, self.log_det = invert(truth.cov[..., None] + np.eye(len(truth.cov))[..., None] * self.errors)
        self.raised = scaling.shift_owners.T * truth.shift @ rows.shift_shares  # what the shifts add to the readings
        self.moves = self.raised * rows.unknown + rows.gaps
        self.r = rows.residuals - truth.gamma @ rows.basis - self.moves
        self.h = self.slopes * self.errors
        self.t, self.q = self._solved(self.r), self._solved(self.h)
        self.shift = -(self.h * self.t + self.slopes * self.moves).sum(axis=0)
        variance = np.maximum((self.h * (self.slopes - self.q)).sum(axis=0), 0)
        self.variance = np.broadcast_to(variance, self.shift.shape)

    def log_density(self) -> Array:
        """Each row's part in that of the readings and any known true values, in the user's units."""
        rows, scaling, errors = self.readings.rows, self.readings.scaling, self.readings.errors
        unit, variance = scaling.unit, self.truth.error_var
        deviance = self.log_det + (self.r * self.t).sum(axis=0) + np.log(2 * np.pi * unit**2).sum()
        if errors and errors.counts is not None:
            at, (freedom, within) = scaling.replicated, self._replicates()
            deviance += freedom @ np.log(2 * np.pi * variance[at] * unit[at] ** 2)
            deviance += within @ (1 / variance[at]) + np.log(errors.counts).sum(axis=1)
        for j in scaling.validated:
            own, missed = variance[j] * rows.shares[j], rows.gaps[j] - self.raised[j]
            deviance += (1 - rows.unknown[j]) * (np.log(2 * np.pi * own * unit[j] ** 2) + missed**2 / own)
        return -deviance / 2 * rows.parts

    def true_values(self, slope: Array | float = 0.0, second: Array | float = 0.0) -> tuple[Array, Array]:
        """(k, rows) departures of the true values' means from the readings, and their variances.

        ``slope`` and ``second`` are two derivatives of the response's log-likelihood in each row's predictor.
        """
        shared = self.h - self.errors * self.q  # the true values' covariances with the predictor
        alone = self.errors - self.errors**2 * np.einsum("aan->an", self.precision)
        return shared * slope - self.errors * self.t - self.moves, np.maximum(alone + shared**2 * second, 0)

    def _solved(self, vectors: Array) -> Array:
        """P times (k, ..., rows) vectors."""
        precision = self.precision.reshape(len(vectors), len(vectors), *[1] * (vectors.ndim - 2), -1)
        return precision[0] * vectors if len(vectors) == 1 else (precision * vectors).sum(axis=1)

    def _replicates(self) -> tuple[Array, Array]:
        """(rows, replicated) degrees of freedom and sums of squares."""
        errors = self.readings.errors
        assert errors is not None and errors.counts is not None and errors.within is not None
        added = errors.shifts.squares(self.truth.shift, errors.counts) if errors.shifts else 0.0
        return errors.counts - 1, errors.within + added
