"""The derivatives of what `truth.GivenReadings` holds, by the natural parameters of a `Truth`."""

import numpy as np

from mle_reference.arrays import Array
from mle_reference.measurement.truth import GivenReadings, Readings, Truth


class ReadingDerivatives(GivenReadings):
    """With the (natural parameters, rows) derivatives of c, v and the log-density.

    Each is built on r'Pr, h'Pr or h'Ph. With A = Σ + D, the changes dr − dA t and dh − dA q give both their
    derivatives, and are kept as ``by_r`` and ``by_h``.
    """

    def __init__(self, readings: Readings, truth: Truth) -> None:
        super().__init__(readings, truth)
        rows, scaling, t, q, b = readings.rows, readings.scaling, self.t, self.q, self.slopes
        k, terms = truth.gamma.shape
        m = len(truth.beta)
        count = self.r.shape[1]
        pairs = [(i, j) for i in range(k) for j in range(i + 1)]
        first_pair = m + k * terms
        self.of_cov = first_pair + np.arange(len(pairs))
        self.of_variance = first_pair + len(pairs) + np.arange(k)
        self.of_shift = first_pair + len(pairs) + k + np.arange(len(truth.shift))
        self._shares = rows.shares * rows.unknown
        self._shifted = scaling.shift_owners.argmax(axis=1)
        # A changes by w (e_a e_b' + e_b e_a') with each of these parameters.
        self.entries = [(first_pair + e, i, j, 0.5 if i == j else 1.0) for e, (i, j) in enumerate(pairs)]
        self.entries += [(self.of_variance[j], j, j, self._shares[j] / 2) for j in range(k)]
        size = first_pair + len(pairs) + k + len(truth.shift)
        self.by_r, self.by_h = np.zeros((2, k, size, count))
        self.of_c, self.of_v, self.of_density = np.zeros((3, size, count))
        for at, (j, multiplier) in enumerate(zip(scaling.arrays.owners, rows.multipliers, strict=True)):
            self.by_h[j, at] = self.errors[j] * multiplier
            self.of_c[at] = -multiplier * (self.errors[j] * t[j] + self.moves[j])
            self.of_v[at] = 2 * self.by_h[j, at] * (b[j] - q[j])
        for j, own in enumerate(self.of_variance):
            mean = slice(m + j * terms, m + (j + 1) * terms)
            self.by_r[j, mean] = -rows.basis
            self.of_c[mean] = rows.basis * q[j]
            self.of_density[mean] = rows.basis * t[j]
            self.by_h[j, own] = moved = self._shares[j] * b[j]
            self.of_c[own], self.of_v[own] = -moved * t[j], moved * (b[j] - 2 * q[j])
        for at, i, j, w in self.entries:
            for one, other in ((i, j), (j, i)):
                self.by_r[one, at] -= w * t[other]
                self.by_h[one, at] -= w * q[other]
            self.of_c[at] += w * (q[i] * t[j] + q[j] * t[i])
            self.of_v[at] += 2 * w * q[i] * q[j]
            self.of_density[at] = w * (t[i] * t[j] - self.precision[i, j])
        for at, j, shares in zip(self.of_shift, self._shifted, rows.shift_shares, strict=True):
            shares = shares * rows.unknown[j]
            self.by_r[j, at] = -shares
            self.of_c[at] = shares * (q[j] - b[j])
            self.of_density[at] = shares * t[j]
        self._replicates_gradient()
        self._validation_gradient()
        self.of_density *= rows.parts

    def hessian(self, by_c: Array, by_v: Array, by_density: Array) -> Array:
        """Those of c, v and the log-density, times the log-likelihood's derivatives by them."""
        rows, precision, owners = self.readings.rows, self.precision, self.readings.scaling.arrays.owners
        solved_r, solved_h = self._solved(self.by_r), self._solved(self.by_h)
        weights = by_density * rows.parts
        half = np.zeros((len(self.of_c), len(self.of_c)))  # the Hessian is this plus its transpose
        for j, own in enumerate(self.of_variance):
            half -= self.by_r[j] @ (weights / 2 * solved_r[j] + by_c * solved_h[j]).T
            half -= self.by_h[j] @ (by_v * solved_h[j]).T
            at = np.flatnonzero(owners == j)
            multipliers = np.broadcast_to(rows.multipliers[at], (len(at), len(by_c)))
            half[at[:, None], at] += multipliers * (by_v * self.errors[j]) @ multipliers.T
            half[at, own] += multipliers @ (
                self._shares[j] * (2 * by_v * (self.slopes[j] - self.q[j]) - by_c * self.t[j])
            )
            for shift in np.flatnonzero(self._shifted == j):
                half[at, self.of_shift[shift]] -= multipliers @ (rows.shift_shares[shift] * rows.unknown[j] * by_c)
        for at, a, b, w in self.entries:
            for other, c, d, w_other in self.entries:
                trace = w * w_other * (precision[a, d] * precision[b, c] + precision[a, c] * precision[b, d])
                half[at, other] += np.sum(trace * weights) / 2
        self._replicates_hessian(weights, half)
        self._validation_hessian(weights, half)
        return half + half.T

    # The replicates about their means.

    def _replicates_gradient(self) -> None:
        errors, replicated = self.readings.errors, self.readings.scaling.replicated
        if errors is None or errors.counts is None:
            return
        variance = self.truth.error_var[replicated]
        freedom, within = self._replicates()
        self.of_density[self.of_variance[replicated]] += ((within / variance - freedom) / (2 * variance)).T
        if shifts := errors.shifts:
            slopes = shifts.square_slopes(self.truth.shift, errors.counts)
            self.of_density[self.of_shift] -= (slopes / (2 * shifts.owners @ variance)).T

    def _replicates_hessian(self, weights: Array, half: Array) -> None:
        errors, replicated = self.readings.errors, self.readings.scaling.replicated
        if errors is None or errors.counts is None:
            return
        at, variance = self.of_variance[replicated], self.truth.error_var[replicated]
        freedom, within = self._replicates()
        half[at, at] += weights @ (freedom / 2 - within / variance) / (2 * variance**2)
        if shifts := errors.shifts:
            own = 2 * shifts.owners @ variance
            slopes = weights @ shifts.square_slopes(self.truth.shift, errors.counts)
            half[np.ix_(self.of_shift, self.of_shift)] -= shifts.square_hessian(errors.counts, weights) / (2 * own)
            half[np.ix_(self.of_shift, at)] += (slopes / own)[:, None] * shifts.owners / variance

    # The mean readings about the true values that are known.

    def _validation_terms(self, j: int) -> tuple[Array, Array, Array, Array, Array]:
        """Which rows those are, their errors and precisions, and this covariate's shifts with their shares."""
        rows, own = self.readings.rows, self._shifted == j
        known, missed = 1 - rows.unknown[j], rows.gaps[j] - self.raised[j]
        shares = np.broadcast_to(rows.shift_shares[own], (own.sum(), len(known)))
        return known, missed, known / (self.truth.error_var[j] * rows.shares[j]), self.of_shift[own], shares

    def _validation_gradient(self) -> None:
        for j in self.readings.scaling.validated:
            known, missed, precision, shifts, shares = self._validation_terms(j)
            self.of_density[self.of_variance[j]] += (precision * missed**2 - known) / (2 * self.truth.error_var[j])
            self.of_density[shifts] += precision * missed * shares

    def _validation_hessian(self, weights: Array, half: Array) -> None:
        for j in self.readings.scaling.validated:
            known, missed, precision, shifts, shares = self._validation_terms(j)
            at, variance = self.of_variance[j], self.truth.error_var[j]
            half[at, at] += weights @ (known / 2 - precision * missed**2) / (2 * variance**2)
            half[shifts[:, None], shifts] -= shares * (weights * precision) @ shares.T / 2
            half[shifts, at] -= shares @ (weights * precision * missed) / variance
