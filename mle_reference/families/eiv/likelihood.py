"""The objective in search coordinates, for every way of stating the error and any mixture of them.

The coordinates, in the units of `StandardisedSample`, are α, the true values' regression, β, the Cholesky factor of K,
s, κ, the replicates' log variances and the changes in their shifts. Without instruments K is Σ_uu and s is σ_ee. An
instrumented covariate's error variance is κ/β, which has a pole at β = 0 where the distribution of the data has none.
So K includes that variance and s includes β'κ, and only `report` takes them apart.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mle_reference.arrays import Array
from mle_reference.families.eiv import normal
from mle_reference.families.eiv.sample import StandardisedSample
from mle_reference.numerics.optimise import Evaluation

_CELLS = 50_000  # in a stack of points, which then stays in the cache


class StandardisedParams(NamedTuple):
    """The parameters in standard units. Each may have leading axes, for many points at once."""

    alpha: Array
    gamma: Array
    beta: Array
    spread: Array  # K
    scatter: Array  # s
    kappa: Array  # (k,), 0 without instruments
    repeat_var: Array
    shift: Array


def derivative(function: Callable[[Array], Array], x: Array) -> Array:
    """The (outputs, inputs) Jacobian by complex steps, exact to rounding. ``function`` takes a stack of points."""
    return function(x + 1e-30j * np.eye(len(x))).imag.T / 1e-30


class Objective:
    """The log-likelihood plus ddof/2 · log|Σ_zz|, up to a constant where ddof is 1."""

    def __init__(self, sample: StandardisedSample, ddof: int) -> None:
        self.sample, self.divisor = sample, sample.n - ddof
        self.rows = sample.rows(reduce=True)
        arrays, (q, p) = sample.arrays, sample.fitted.shape
        self.instrumented = arrays.stated_by("instruments")
        self.triangle = np.tril_indices(p - 1)
        sizes = [sample.included, q * (p - 1), p - 1, len(self.triangle[0]), 1, len(self.instrumented)]
        self.cuts = np.cumsum([*sizes, len(sample.replicated)])
        self.size = int(self.cuts[-1]) + len(sample.owners)
        self.slopes_at = np.arange(self.cuts[1], self.cuts[2])
        self.scatter_at = int(self.cuts[3])
        self.odds = 1 / arrays.reliability - 1  # an error variance over the true one
        # s is counted from its lower bound, in units of the response's unexplained variance.
        self.floor = 0.0 if len(self.instrumented) else float(sample.known[0, 0])
        self.lower: Array | None = None
        if not len(self.instrumented):
            self.lower = np.where(np.arange(self.size) == self.scatter_at, 0, -np.inf)

    def unpack(self, x: Array) -> StandardisedParams:
        alpha, gamma, beta, entries, scatter, shared, logs, shift = np.split(x, self.cuts, axis=-1)
        lead, k = x.shape[:-1], beta.shape[-1]
        root, kappa = np.zeros((*lead, k, k), x.dtype), np.zeros_like(beta)
        root[..., *self.triangle], kappa[..., self.instrumented] = entries, shared
        scatter = self.floor + scatter[..., 0] * self.sample.unexplained
        gamma = gamma.reshape(*lead, -1, k)
        return StandardisedParams(alpha, gamma, beta, root @ root.mT, scatter, kappa, np.exp(logs), shift)

    def pack(self, parts: StandardisedParams) -> Array:
        values, vectors = np.linalg.eigh(parts.spread)
        root = np.linalg.cholesky(vectors * np.maximum(values, 1e-14 * max(values[-1], 1)) @ vectors.T)
        scatter = (parts.scatter - self.floor) / self.sample.unexplained
        pieces = (parts.alpha, parts.gamma, parts.beta, root[self.triangle], scatter, parts.kappa[self.instrumented])
        x = np.concatenate([*map(np.ravel, pieces), np.log(parts.repeat_var), parts.shift])
        return x if self.lower is None else np.maximum(x, self.lower)

    def reduced_form(self, x: Array) -> Array:
        """φ of `normal`, the regression and covariance of (y, x) that these coordinates imply, and then the shifts."""
        sample = self.sample
        alpha, gamma, beta, spread, scatter, kappa, repeat_var, shift = self.unpack(x)
        lead, k = x.shape[:-1], beta.shape[-1]
        of_y = (gamma @ beta[..., None])[..., 0]
        of_y[..., : sample.included] += alpha
        of_y[..., sample.included :] -= self._origin(beta)[..., None] * sample.constant[sample.included :]
        level = sample.constant @ gamma
        explained = ((gamma * gamma).sum(axis=-2) - level * level) * sample.n / self.divisor
        residual_var = scatter - (beta * kappa).sum(axis=-1)
        own = self.odds * (spread.diagonal(0, -2, -1) + explained) + residual_var[..., None] * sample.inverse_ratio
        errors = np.empty((*lead, k + 1, k + 1), x.dtype)
        errors[..., 0, 0] = residual_var - (beta * kappa).sum(axis=-1)
        errors[..., 0, 1:] = errors[..., 1:, 0] = sample.known[0, 1:] - kappa
        errors[..., 1:, 1:] = sample.known[1:, 1:] + own[..., None] * np.eye(k)
        # The true values and the errors are turned to the axes apart: added first, tiny errors would be lost.
        loading = beta[..., None] * sample.axes[0] + sample.axes[1:]
        cov = loading.mT @ spread @ loading + sample.axes.T @ errors @ sample.axes
        mean = np.concatenate([of_y[..., None], gamma], axis=-1) @ sample.axes
        mean = np.concatenate([mean, shift[..., None] * (sample.owners @ sample.axes[1 + sample.replicated])], axis=-2)
        return np.concatenate([mean.reshape(*lead, -1), cov.reshape(*lead, -1), repeat_var, shift], axis=-1)

    def value(self, x: Array) -> float:
        return self._in_reduced_form(self.reduced_form(x)).value

    def evaluate(self, x: Array) -> Evaluation:
        at = self._in_reduced_form(self.reduced_form(x))
        if not at.usable:
            return Evaluation(-np.inf, np.zeros_like(x), np.zeros((len(x), len(x))))
        change = derivative(self.reduced_form, x)
        hessian = change.T @ at.hessian @ change
        # At the maximum of a saturated model the gradient in φ vanishes, and the map's own curvature with it.
        if np.abs(at.gradient).max() > 1e-9 * self.sample.n:
            hessian += self._curvature(x, at.gradient)
        return Evaluation(at.value, change.T @ at.gradient, (hessian + hessian.T) / 2)

    def information(self, x: Array) -> Array:
        """The expected information, which unlike minus the Hessian is positive on a boundary too."""
        change = derivative(self.reduced_form, x)
        return -change.T @ self._in_reduced_form(self.reduced_form(x), expected=True).hessian @ change

    def scores(self, x: Array) -> Array:
        """(coordinates, rows)."""
        sample = self.sample
        phi = self.reduced_form(x)
        change = derivative(self.reduced_form, x)
        rows, parts = sample.rows(reduce=False), self.unpack(x)
        q, p = len(rows.basis), len(rows.z)
        stop = len(phi) - len(parts.shift)
        # A reliability refers to the whole variance of x, of which the exact covariates' share is estimated too.
        cov_slopes = np.zeros((len(phi), p - 1))  # of φ, by those shares
        outer = np.einsum("ja,jb,j->abj", sample.axes[1:], sample.axes[1:], self.odds)
        cov_slopes[q * p : q * p + p * p] = outer.reshape(p * p, -1)
        by_share = change.T @ self._in_reduced_form(phi).hessian @ cov_slopes / self.divisor
        varying = parts.gamma - np.outer(sample.constant, sample.constant @ parts.gamma)
        result = np.empty((len(x), sample.n))
        for block, scores in normal.scores(rows, phi[:stop], self.divisor):
            of_replicates = change[q * p + p * p :].T @ self._replicate_scores(parts, block)
            result[:, block] = change[:stop].T @ scores + of_replicates
            if by_share.any():
                explained = varying.T @ rows.basis[: len(varying), block]
                result[:, block] += by_share @ (explained**2 - (varying**2).sum(axis=0)[:, None])
        return result

    def _replicate_scores(self, parts: StandardisedParams, block: slice) -> Array:
        """Those of the replicates about their means, by their variances and then their shifts."""
        sample = self.sample
        errors = sample.arrays.errors.of_rows(block)
        variance = parts.repeat_var
        if errors.counts is None or errors.within is None:
            return np.zeros((0, len(sample.arrays.y[block])))
        within, slopes = errors.within, np.zeros((len(errors.counts), 0))
        if errors.shifts:
            change = parts.shift * sample.shift_units
            within = within + errors.shifts.squares(change, errors.counts)
            slopes = errors.shifts.square_slopes(change, errors.counts) / sample.shift_units
        of_variances = (within / sample.scale[1 + sample.replicated] ** 2 / variance - errors.counts + 1) / variance
        return np.hstack([of_variances, -slopes / (sample.owners @ variance)]).T / 2

    def report(self, x: Array) -> Array:
        sample = self.sample
        alpha, gamma, beta, spread, scatter, kappa, repeat_var, shift = self.unpack(x)
        at, unit = sample.arrays.at, sample.scale[1:]
        params, error = np.empty(x.shape, x.dtype), np.zeros_like(beta)
        error[..., self.instrumented] = kappa[..., self.instrumented] / beta[..., self.instrumented]
        params[..., at.true_cov] = (spread - error[..., None] * np.eye(len(unit))) * np.outer(unit, unit)
        error[..., sample.replicated] = repeat_var
        params[..., at.error_var] = (error * unit**2)[..., sample.arrays.stated_by("replicates", "instruments")]
        alpha = alpha + self._origin(beta)[..., None] * sample.constant[: sample.included]
        params[..., at.alpha] = alpha @ np.linalg.inv(sample.exact).T * sample.scale[0]
        params[..., at.beta] = beta * sample.scale[0] / unit
        params[..., at.gamma] = np.linalg.inv(sample.design) @ gamma * unit
        params[..., at.gamma[0]] += sample.centre[1:]
        params[..., at.residual_var] = (scatter - (beta * kappa).sum(axis=-1)) * sample.scale[0] ** 2
        params[..., at.shift] = sample.shift_base + shift * sample.shift_units
        return params

    def coordinates(self, params: Array) -> Array:
        sample, at = self.sample, self.sample.arrays.at
        unit, error = sample.scale[1:], np.zeros(len(at.beta))
        error[sample.arrays.stated_by("replicates", "instruments")] = params[at.error_var]
        error /= unit**2
        repeat_var = error[sample.replicated]
        error[sample.replicated] = 0
        beta = params[at.beta] * unit / sample.scale[0]
        gamma = params[at.gamma]
        gamma[0] -= sample.centre[1:]
        alpha = sample.exact @ params[at.alpha] / sample.scale[0]
        alpha -= self._origin(beta) * sample.constant[: sample.included]
        spread = params[at.true_cov] / np.outer(unit, unit) + np.diag(error)
        scatter = params[at.residual_var] / sample.scale[0] ** 2 + error @ beta**2
        gamma = sample.design @ gamma / unit
        shift = (params[at.shift] - sample.shift_base) / sample.shift_units
        return self.pack(StandardisedParams(alpha, gamma, beta, spread, scatter, error * beta, repeat_var, shift))

    def _origin(self, beta: Array) -> Array:
        """ȳ − x̄'β, which centring took out of the response's equation."""
        centre = self.sample.centre / self.sample.scale
        return centre[0] - beta @ centre[1:]

    def _in_reduced_form(self, phi: Array, expected: bool = False) -> Evaluation:
        """The density of the mean readings, and of the replicates about their means."""
        sample, stop = self.sample, len(phi) - len(self.sample.owners)
        at = normal.evaluate(self.rows, phi[:stop], self.divisor, expected)
        last = np.arange(stop - len(sample.within), stop)
        gradient, hessian = np.zeros(len(phi)), np.zeros((len(phi), len(phi)))
        gradient[:stop], hessian[:stop, :stop] = at.gradient, at.hessian
        variance, shift = phi[last], phi[stop:]
        slopes = sample.within_slopes + sample.within_hessian @ shift
        own = 2 * sample.owners @ variance
        ratio = (sample.within + (sample.within_slopes + slopes) * shift @ sample.owners / 2) / variance
        gradient[last] += (ratio - sample.freedom) / (2 * variance)
        hessian[last, last] += (sample.freedom / 2 - ratio) / variance**2
        gradient[stop:], hessian[stop:, stop:] = -slopes / own, -sample.within_hessian / own
        hessian[stop:, last] = (slopes / own)[:, None] * sample.owners / variance
        hessian[last, stop:] = hessian[stop:, last].T
        value = at.value + sample.log_constant - (sample.freedom @ np.log(variance) + ratio.sum()) / 2
        return Evaluation(float(value), gradient, hessian)

    def _curvature(self, x: Array, gradient: Array) -> Array:
        """Σ_m gradient_m ∇²φ_m. φ is linear in α, and in the true values' regression unless a reliability is stated."""
        first = self.cuts[0 if self.odds.any() else 1]
        result, identity = np.zeros((len(x), len(x))), np.eye(len(x))
        steps = 1e-5 * (1 + np.abs(x))  # of central differences, between first derivatives by complex steps
        batch = max(1, _CELLS // len(x) ** 2)
        for start in range(first, len(x), batch):
            some = slice(start, start + batch)
            points = x + np.multiply.outer([1, -1], identity[some] * steps)[..., None, :] + 1e-30j * identity
            above, below = self.reduced_form(points).imag @ gradient / 1e-30
            result[some] = (above - below) / (2 * steps[some, None])
        result[:first] = result[:, :first].T
        return result
