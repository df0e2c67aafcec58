"""The data in standard form: centred, scaled and reduced to a triangle, so that units and origins change nothing."""

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import InputError, counted, listing
from mle_reference.families.eiv.arrays import EivArrays
from mle_reference.families.eiv.normal import StandardisedRows
from mle_reference.numerics.matrices import triangular_factor


class StandardisedSample:
    """z = (y, x), less its mean and over its residual spread, on an orthonormal basis of the true values' design.

    The first ``included`` columns of the basis span the exact covariates. The others are excluded from the
    response's equation: the instruments, and the constant where the formula has no intercept.
    """

    def __init__(self, arrays: EivArrays, has_intercept: bool) -> None:
        self.arrays, self.has_intercept = arrays, has_intercept
        (n, q), p = arrays.means.shape, 1 + len(arrays.columns)
        self.n, self.included = n, arrays.exact.shape[1]
        if n < q + p:
            raise InputError(
                f"The model needs at least {q + p} complete rows, but has {counted(n, 'row')}. Use fewer covariates."
            )
        z = [arrays.y, *arrays.x.T]
        self.centre = np.array([column.mean() for column in z])
        if not np.abs(arrays.y).max() < 1e140:
            raise InputError(f"The response {arrays.response} is beyond 1e140. Use larger units.")
        centred = ((column - centre)[:, None] for column, centre in zip(z, self.centre, strict=True))
        triangle = triangular_factor(arrays.means, *centred) / np.sqrt(n)
        self.scale = np.linalg.norm(triangle[q:, q:], axis=0)
        self._require_scatter(triangle[q:, q:], np.linalg.norm(triangle[:, q:], axis=0))
        self.root = root = triangle[q:, q:] / self.scale
        self.moments = root.T @ root  # of the residuals on the whole design, with divisor n
        # The residuals of z @ axes are uncorrelated. Working there keeps the digits however closely y follows x.
        self.axes = np.linalg.inv(root)
        self.unexplained = float(1 / np.sum(self.axes[0] ** 2))  # the response's variance given x as well

        design = triangle[:q, :q]
        if has_intercept:
            exact = np.eye(q, self.included)
            exact[0] = [column.mean() for column in arrays.exact.T]
            rotation, self.exact = np.eye(q), (design @ exact)[: self.included]
        else:
            rotation, exact = np.linalg.qr(np.linalg.solve(design.T, arrays.means.T @ arrays.exact / n), "complete")
            self.exact = exact[: self.included]
        self.design = rotation.T @ design  # means = basis @ design, and exact = basis[:, :included] @ exact
        self.constant = self.design[:, 0]
        self.fitted = rotation.T @ triangle[:q, q:] / self.scale  # least squares of z on the basis

        self.replicated = arrays.stated_by("replicates")
        counts, within = arrays.errors.counts, arrays.errors.within
        self.freedom = np.zeros(0) if counts is None else (counts - 1).sum(axis=0)
        self.within = np.zeros(0) if within is None else within.sum(axis=0) / self.scale[1 + self.replicated] ** 2
        self._read_shifts()
        self.known = arrays.known / np.outer(self.scale, self.scale)
        self.inverse_ratio = (self.scale[0] / self.scale[1:]) ** 2 / arrays.ratio
        self.log_constant = float(
            -(n * p + self.freedom.sum()) / 2 * np.log(2 * np.pi)
            - n * (np.log(self.scale).sum() + np.log(np.abs(np.diag(root))).sum())
            - self.freedom @ np.log(self.scale[1 + self.replicated])
            - (0 if counts is None else np.log(counts).sum() / 2)
        )

    def standardised(self) -> Array:
        """(1 + k, rows): z itself."""
        return (np.array([self.arrays.y, *self.arrays.x.T]) - self.centre[:, None]) / self.scale[:, None]

    def rows(self, *, reduce: bool) -> StandardisedRows:
        """The rows or, with ``reduce`` and one covariance for all, a few that have the same cross-products.

        Their basis ends with each shifted reading's share in the mean.
        """
        arrays, (q, p) = self.arrays, self.fitted.shape
        stated, counts = arrays.errors.stated, arrays.errors.counts
        shared, shifts = arrays.errors.shared, arrays.errors.shifts
        if reduce and arrays.uniform:
            basis = np.sqrt(self.n) * np.eye(q, q + p)
            z = np.sqrt(self.n) * np.vstack([self.fitted @ self.axes, np.eye(p)]).T
            counts = None if counts is None else np.tile(counts[0], (q + p, 1))
            basis = basis if shifts is None else np.vstack([basis, np.outer(shifts.shares[0], self.constant @ basis)])
        else:
            basis = np.linalg.inv(self.design).T @ arrays.means.T
            basis = basis if shifts is None else np.vstack([basis, shifts.shares.T])
            z = self.axes.T @ self.standardised()
        return StandardisedRows(
            basis,
            z,
            None if stated is None else np.ascontiguousarray((stated / self.scale**2).T),
            np.zeros((0, z.shape[1])) if counts is None else np.ascontiguousarray(1 / counts.T),
            self.axes,
            1 + self.replicated,
            None if shared is None else (shared / (self.scale[0] * self.scale[1:])).T,
        )

    def _read_shifts(self) -> None:
        """Their units and bases, and the first two derivatives of `within` in their changes."""
        shifts, counts = self.arrays.errors.shifts, self.arrays.errors.counts
        self.owners = np.zeros((0, len(self.replicated))) if shifts is None else shifts.owners
        self.shift_units = self.owners @ self.scale[1 + self.replicated]
        self.shift_base = np.zeros(0)
        self.within_slopes = np.zeros(0)
        self.within_hessian = np.zeros((0, 0))
        if shifts is not None and counts is not None:
            self.shift_base = shifts.base
            self.within_hessian = shifts.square_hessian(counts)
            self.within_slopes = shifts.square_slopes(0 * shifts.base, counts).sum(axis=0) / self.shift_units

    def _require_scatter(self, root: Array, spread: Array) -> None:
        names = [self.arrays.response, *self.arrays.columns]
        for name, left, total, centre in zip(names, self.scale, spread, self.centre, strict=True):
            if left <= max(1e-11 * total, 1e-14 * abs(centre), 1e-140):
                raise InputError(
                    f"{name} is constant, or an exact function of the exact covariates and instruments, "
                    "so it has no error to model."
                )
        for first, digits in ((1, 6), (0, 11)):  # the covariates alone, and then with y, which may follow them closely
            if np.linalg.svd((root / self.scale)[:, first:], compute_uv=False)[-1] < 10.0**-digits:
                raise InputError(
                    f"{listing(names[first:])} lie on an exact line or plane, to {digits} digits, so they show no "
                    "error. Check that one was not computed from the others."
                )
