"""The model at given parameters, on the user's scale: what it implies for each row."""

from collections.abc import Mapping

import numpy as np

from mle_reference.arrays import Array
from mle_reference.families.eiv.arrays import EivArrays
from mle_reference.measurement.normal import invert
from mle_reference.measurement.readings import Errors


class Structure:
    """It works with the residual v = y − β₀ − x'β in place of y, which keeps the digits of a very close line.

    ``ddof`` sets the divisor of the variance to which a reliability refers. ``drawn`` may hold a posterior draw of
    ``error_var[x]`` or ``reliability[x]``, where that had a prior.
    """

    def __init__(
        self, arrays: EivArrays, params: Array, ddof: int = 0, drawn: Mapping[str, Array] | None = None
    ) -> None:
        self.arrays = arrays.shifted(params)
        at, drawn = arrays.at, drawn or {}
        self.alpha, self.beta, self.gamma = params[at.alpha], params[at.beta], params[at.gamma]
        self.true_cov = params[at.true_cov]
        residual_var = params[at.residual_var]
        design_cov = arrays.mean_squares / (len(arrays.y) - ddof)
        self.true_var = np.diag(self.true_cov) + np.sum(self.gamma[1:] * (design_cov @ self.gamma[1:]), axis=0)
        variance = np.diag(arrays.known)[1:] + (1 / arrays.reliability - 1) * self.true_var
        variance += residual_var / arrays.ratio
        variance[arrays.stated_by("replicates", "instruments")] = params[at.error_var]
        for j, name in enumerate(arrays.columns):
            if f"reliability[{name}]" in drawn:
                variance[j] = (1 / drawn[f"reliability[{name}]"] - 1) * self.true_var[j]
            variance[j] = drawn.get(f"error_var[{name}]", variance[j])
        self.replicated = arrays.stated_by("replicates")
        self.repeat_var = variance[self.replicated]
        variance[self.replicated] = 0
        self.error_cov = arrays.known.copy()  # of (e, d), without what differs by row
        np.fill_diagonal(self.error_cov, np.append(residual_var, variance))
        self.loading = np.column_stack([self.beta, np.eye(len(self.beta))])  # of (y, x) on u
        self.shear = np.eye(1 + len(self.beta))  # from (y, x) to (v, x)
        self.shear[0, 1:] = -self.beta

    @property
    def proper(self) -> bool:
        """Whether no variance is negative."""
        sd = np.sqrt(np.diag(self.true_cov))
        if not ((sd > 0).all() and (np.diag(self.error_cov) >= 0).all()):
            return False
        return bool(np.linalg.eigvalsh(self.true_cov / np.outer(sd, sd))[0] > 0)

    def errors(self, rows: Errors) -> Array:
        """(1 + k, 1 + k, rows or 1): the covariance of the response's error and that of the mean readings."""
        p = len(self.error_cov)
        errors = self.error_cov[..., None] + rows.matrices(p)
        if rows.counts is None:
            return errors
        return errors + np.eye(p)[..., None] * (np.eye(p)[:, 1 + self.replicated] @ (self.repeat_var / rows.counts).T)

    def observed_cov(self, rows: Errors) -> Array:
        """The covariance of (y, x), shaped as `errors`."""
        return (self.loading.T @ self.true_cov @ self.loading)[..., None] + self.errors(rows)

    def sheared_cov(self, rows: Errors) -> Array:
        """The covariance of (v, x), shaped as `errors`. The true values have no part in v."""
        cov = np.einsum("ab,bcn->acn", self.shear, self._with_sheared(rows))
        cov[1:, 1:] += self.true_cov[..., None]
        return cov

    def mean(self) -> Array:
        """(1 + k, rows): the mean of (y, x) in the fitted rows."""
        mean = (self.arrays.means @ self.gamma @ self.loading).T
        mean[0] += self.arrays.exact @ self.alpha
        return mean

    def deviations(self) -> Array:
        """(1 + k, rows): (v, x) less their means."""
        return np.array([self._misfit(), *(self.arrays.x - self.arrays.means @ self.gamma).T])

    def log_density(self) -> Array:
        """Each fitted row's log-density; −inf where the parameters give it no covariance."""
        rows, r = self.arrays.errors, self.deviations()
        precision, log_det = invert(self.sheared_cov(rows))
        density = -(len(r) * np.log(2 * np.pi) + log_det + np.einsum("a...,ab...,b...->...", r, precision, r)) / 2
        if rows.counts is not None and rows.within is not None:
            terms = (rows.counts - 1) * np.log(2 * np.pi * self.repeat_var) + rows.within / self.repeat_var
            density -= (terms + np.log(rows.counts)).sum(axis=1) / 2
        return np.where(np.isnan(density), -np.inf, density)

    def true_weights(self) -> Array:
        """(k, 1 + k, rows or 1): the weights of y and x in E[u | y, x]."""
        precision = invert(self.sheared_cov(self.arrays.errors))[0]
        return np.einsum("ka,abn,bc->kcn", self.true_cov, precision[1:], self.shear)

    def true_values(self) -> tuple[Array, Array]:
        """(rows, k) means and variances of u given y and x, written as x − d so that an exact reading stays exact."""
        shared = self._with_sheared(self.arrays.errors)[1:]
        weights = np.einsum("ka...,ab...->kb...", shared, invert(self.sheared_cov(self.arrays.errors))[0])
        mean = self.arrays.x - np.einsum("kb...,b...->...k", weights, self.deviations())
        variance = shared[:, 1:].diagonal() - np.einsum("kbn,kbn->nk", weights, shared)
        return mean, np.broadcast_to(np.maximum(variance, 0), mean.shape)

    def residuals(self) -> tuple[Array, Array]:
        """v, and its variance in each row."""
        return self._misfit(), self.shear[0] @ self._with_sheared(self.arrays.errors)[:, 0]

    def adjusted_design(self) -> Array:
        """With the readings less the part of their error that v reveals, which leaves them independent of v."""
        arrays, (v, variance) = self.arrays, self.residuals()
        design = np.empty((len(v), arrays.coefficients))
        design[:, arrays.at.alpha] = arrays.exact
        design[:, arrays.at.beta] = arrays.x - (self._with_sheared(arrays.errors)[1:, 0] * v / variance).T
        return design

    def reliability(self) -> tuple[Array, Array]:
        """The mean error variance of each x as it is used, and the true values' share of its variance."""
        error = self.errors(self.arrays.errors).mean(axis=-1).diagonal()[1:]
        return error, self.true_var / (self.true_var + error)

    def _misfit(self) -> Array:
        return self.arrays.y - self.arrays.exact @ self.alpha - self.arrays.x @ self.beta

    def _with_sheared(self, rows: Errors) -> Array:
        """The covariances of the errors (e, d), along the first axis, with (v, x)."""
        return np.einsum("abn,cb->acn", self.errors(rows), self.shear)
