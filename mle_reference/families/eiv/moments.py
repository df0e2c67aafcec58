"""The closed forms: Fuller's moment estimator, Deming's line and LIML."""

from functools import cached_property

import numpy as np
from scipy import linalg

from mle_reference.arrays import Array
from mle_reference.errors import InputError, listing
from mle_reference.families.eiv.likelihood import StandardisedParams
from mle_reference.families.eiv.sample import StandardisedSample


class MomentEstimator:
    """The sample covariances of (y, x) given the design, and the errors' share of them, in standard units."""

    def __init__(self, sample: StandardisedSample, ddof: int) -> None:
        self.sample = sample
        arrays = sample.arrays
        self.inflation = sample.n / (sample.n - ddof)
        self.matrix = sample.moments * self.inflation
        explained = (sample.fitted**2).sum(axis=0) - (sample.constant @ sample.fitted) ** 2
        self.total = np.diag(self.matrix) + explained * self.inflation
        common = sample.known + np.diag(np.append(0, 1 - arrays.reliability) * self.total)
        self.repeat_var = sample.within / sample.freedom
        self.by_row = np.zeros(len(self.matrix))  # the mean error variance, where that may differ by row
        if arrays.errors.stated is not None:
            self.by_row += arrays.errors.stated.mean(axis=0) / sample.scale**2
        if arrays.errors.counts is not None:
            self.by_row[1 + sample.replicated] = self.repeat_var * (1 / arrays.errors.counts).mean(axis=0)
        self.errors = common + np.diag(self.by_row)
        if arrays.errors.shared is not None:
            shared = arrays.errors.shared.mean(axis=0) / (sample.scale[0] * sample.scale[1:])
            self.errors[0, 1:] = self.errors[1:, 0] = self.errors[0, 1:] + shared
        # The least that the errors can be: a bound on the response's is one on that of a covariate with a ratio too.
        self.least = self.errors + np.diag(np.append(0, sample.known[0, 0] * sample.inverse_ratio))
        self.instrumented = arrays.stated_by("instruments")

    @cached_property
    def closed(self) -> bool:
        """Whether `solve` gives the maximum itself, and not only a start."""
        sample, k = self.sample, len(self.matrix) - 1
        if np.abs(sample.within_slopes).max(initial=0) > 1e-10 * sample.within.sum():
            return False  # the shifts' base came from other rows
        if not sample.arrays.uniform or np.abs(sample.constant[sample.included :]).max(initial=0) > 1e-8:
            return False
        return len(self.instrumented) == k or (not len(self.instrumented) and self.largest_multiple(self.least) > 1)

    def whitened(self, matrix: Array) -> Array:
        """A covariance of (y, x) on the axes along which the sample's own is the identity."""
        return self.sample.axes.T @ matrix @ self.sample.axes / self.inflation

    def largest_multiple(self, errors: Array) -> float:
        """The multiple of ``errors`` beyond which they would leave some variance negative."""
        largest = np.linalg.eigvalsh(self.whitened(errors))[-1]
        return float(1 / largest) if largest > 0 else np.inf

    def solve(self) -> StandardisedParams:
        """The estimate, or where that would be infeasible a start with the errors shrunk."""
        sample, k = self.sample, len(self.matrix) - 1
        shrink = 1.0 if self.closed else min(1.0, 0.9 * self.largest_multiple(self.least))
        errors = shrink * self.errors
        errors[0, 0] = shrink * self.by_row[0]
        whitened_rest = np.eye(k + 1) - self.whitened(errors)
        if sample.inverse_ratio.any():
            # Deming: σ_ee is the multiple of the errors' known pattern that leaves the rest singular.
            pattern = np.diag(np.append(1, sample.inverse_ratio))
            errors[1:, 1:] += pattern[1:, 1:] / linalg.eigvalsh(self.whitened(pattern), whitened_rest)[-1]
        rest, gamma = self.matrix - errors, sample.fitted[:, 1:].copy()
        excluded = sample.fitted[sample.included :]
        left = rest[1:].copy()
        left[self.instrumented] = (excluded.T @ excluded)[1 + self.instrumented]
        if len(self.instrumented) == k:
            # LIML: the smallest root of the instruments' cross-products against the residual ones.
            whitened = excluded @ sample.axes
            left -= max(linalg.eigvalsh(whitened.T @ whitened / self.inflation, whitened_rest)[0], 0) * rest[1:]
        size = np.abs(left).max(axis=1, keepdims=True)
        if size.min() < 1e-24 or np.linalg.svd(left[:, 1:] / size, compute_uv=False)[-1] < 1e-12:
            raise InputError(
                f"The slope of {listing(sample.arrays.columns)} is not identified: in these data its instruments are "
                "unrelated to it or, with a variance ratio, the response is, so that the line would be vertical."
            )
        beta = np.linalg.solve(left[:, 1:], left[:, 0])
        line = np.append(1, -beta)
        # The variance of y − x'β and its covariances come from the root, where a close line keeps its digits.
        along = sample.root @ line
        scatter = self.inflation * along @ along - line @ errors @ line
        shared = self.inflation * sample.root.T @ along - errors @ line
        if len(self.instrumented) == k:
            # Under LIML the instruments' part in y − x'β is zero, and the rest of their regression moves with it.
            gamma[sample.included :] -= np.outer(excluded @ line, shared[1:] / scatter)
            misfit = (excluded - gamma[sample.included :] @ np.column_stack([beta, np.eye(k)])) * self.inflation**0.5
            rest = rest + misfit.T @ misfit
            scatter = scatter + np.sum((misfit @ line) ** 2)
            shared = shared + misfit.T @ (misfit @ line)
        kappa = np.zeros(k)
        kappa[self.instrumented] = -shared[1 + self.instrumented]
        alpha = sample.fitted[: sample.included] @ line
        shift = np.zeros(len(sample.owners))
        return StandardisedParams(alpha, gamma, beta, rest[1:, 1:], scatter, kappa, self.repeat_var, shift)
