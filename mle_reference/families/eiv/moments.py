"""The closed forms: Fuller's moment estimator, Deming's line and LIML, and how large an error the data allow."""

import numpy as np
from scipy import linalg

from mle_reference.arrays import Array
from mle_reference.errors import InputError, listing
from mle_reference.families.eiv.likelihood import Parts
from mle_reference.families.eiv.readings import least_response_error
from mle_reference.families.eiv.sample import Sample


class Moments:
    """The sample covariances of (y, x) given the design, and the errors' share of them, in standard units."""

    def __init__(self, sample: Sample, ddof: int) -> None:
        self.sample, arrays = sample, sample.arrays
        self.inflation = sample.n / (sample.n - ddof)
        self.matrix = sample.moments * self.inflation
        explained = (sample.fitted**2).sum(axis=0) - (sample.constant @ sample.fitted) ** 2
        self.total = np.diag(self.matrix) + explained * self.inflation
        self.fixed = sample.known + np.diag(np.append(0, 1 - arrays.reliability) * self.total)
        self.repeat_var = sample.within / sample.freedom
        self.by_row = np.zeros(len(self.matrix))  # the mean error variance, where it is not one of `fixed`
        if arrays.errors.stated is not None:
            self.by_row += arrays.errors.stated.mean(axis=0) / sample.scale**2
        if arrays.errors.counts is not None:
            self.by_row[1 + sample.replicated] = self.repeat_var * (1 / arrays.errors.counts).mean(axis=0)
        self.errors = self.fixed + np.diag(self.by_row)
        self.instrumented = arrays.stated_by("instruments")

    @property
    def closed(self) -> bool:
        """Whether `solve` gives the maximum itself, and not only a start."""
        sample, k = self.sample, len(self.matrix) - 1
        if not sample.arrays.uniform or np.abs(sample.constant[sample.included :]).max(initial=0) > 1e-8:
            return False
        return len(self.instrumented) == k or (not len(self.instrumented) and self.room(self.errors) > 1)

    def room(self, errors: Array, first: int = 0) -> float:
        """The multiple of ``errors`` that uses up the covariance. With ``first=1``, that of x alone."""
        largest = linalg.eigvalsh(errors[first:, first:], self.matrix[first:, first:])[-1]
        return float(1 / largest) if largest > 0 else np.inf

    def solve(self) -> Parts:
        """The estimate, or where that would be infeasible a start with the errors shrunk."""
        sample, k = self.sample, len(self.matrix) - 1
        shrink = 1.0 if self.closed else min(1.0, 0.9 * self.room(self.errors))
        errors = shrink * self.errors
        errors[0, 0] = shrink * self.by_row[0]
        rest, gamma = self.matrix - errors, sample.fitted[:, 1:].copy()
        if sample.inverse_ratio.any():
            # Deming: σ_ee is the multiple of the errors' known pattern that leaves the rest singular.
            scatter = 1 / linalg.eigvalsh(np.diag(np.append(1, sample.inverse_ratio)), rest)[-1]
            rest[1:, 1:] -= scatter * np.diag(sample.inverse_ratio)
        excluded = sample.fitted[sample.included :]
        left = rest[1:].copy()
        left[self.instrumented] = (excluded.T @ excluded)[1 + self.instrumented]
        if len(self.instrumented) == k:
            # LIML: the smallest root of the instruments' cross-products against the residual ones.
            left -= max(linalg.eigvalsh(excluded.T @ excluded, rest)[0], 0) * rest[1:]
        size = np.abs(left).max(axis=1, keepdims=True)
        if size.min() < 1e-24 or np.linalg.svd(left[:, 1:] / size, compute_uv=False)[-1] < 1e-12:
            raise InputError(
                f"The slope of {listing(sample.arrays.columns)} is not identified: in these data its instruments are "
                "unrelated to it or, with a variance ratio, the response is, so that the line would be vertical."
            )
        beta = np.linalg.solve(left[:, 1:], left[:, 0])
        line = np.append(1, -beta)
        if len(self.instrumented) == k:
            # Under LIML the instruments' part in y − x'β is zero, and the rest of their regression moves with it.
            gamma[sample.included :] -= np.outer(excluded @ line, (rest @ line)[1:] / (line @ rest @ line))
            misfit = excluded - gamma[sample.included :] @ np.column_stack([beta, np.eye(k)])
            rest = rest + misfit.T @ misfit * self.inflation
        kappa = np.zeros(k)
        kappa[self.instrumented] = -(rest @ line)[1 + self.instrumented]
        alpha = sample.fitted[: sample.included] @ line
        return Parts(alpha, gamma, beta, rest[1:, 1:], line @ rest @ line, kappa, self.repeat_var)

    def require_feasible(self, *, searched: bool = False, found: bool = False) -> None:
        """Refuse a stated error that the data have no room for.

        Errors that differ by row count only once the search has ended on the boundary, as their mean can mislead.
        Where it has ``found`` a maximum there, a few very imprecise rows, which hardly weigh in it, are no cause.
        """
        sample, arrays = self.sample, self.sample.arrays
        of_covariates = self.fixed.copy()
        of_covariates[0, 0] = least_response_error(self.fixed)
        if (room := self.room(of_covariates)) <= 1 + 1e-10:
            raise self._too_large(of_covariates, room)
        if self.room(self.fixed) <= 1 + 1e-10:
            rest = self.matrix - self.fixed + np.diag(np.eye(len(self.fixed))[0] * self.fixed[0, 0])
            scatter = sample.scale[0] ** 2 / np.linalg.inv(rest)[0, 0]
            raise InputError(
                f"The stated error variance of the response {arrays.response}, {arrays.known[0, 0]:.4g}, is too large "
                f"for these data, whose scatter about the line is {scatter:.4g}. It is only a lower bound for "
                "residual_var, so a value under that changes no estimate."
            )
        if not searched:
            return
        # Where an error is estimated, or the response's is stated, no scatter beyond it is an ordinary finding.
        first, typical = int(len(sample.replicated) > 0 or self.by_row[0] > 0), self.errors
        if found and (stated := arrays.errors.stated) is not None:
            excess = np.maximum(stated.mean(axis=0) - np.median(stated, axis=0), 0)
            typical = typical - np.diag(excess / sample.scale**2)
        if self.room(typical, first) <= 1:
            raise self._too_large(self.errors, self.room(self.errors, first))

    def _too_large(self, errors: Array, room: float) -> InputError:
        arrays, bounds = self.sample.arrays, []
        for j, (name, way) in enumerate(zip(arrays.columns, arrays.ways, strict=True), 1):
            most, unit = errors[j, j] * room, self.sample.scale[j] ** 2
            if not most:
                continue
            if way == "reliability":
                bounds.append(f"the lowest feasible reliability of {name} is {1 - most / self.total[j]:.4g}")
            elif way == "error_sd":
                bounds.append(f"the standard deviations of {name} can be about {np.sqrt(room):.3g} times those stated")
            elif way == "replicates":
                bounds.append(
                    f"the replicates of {name} imply an error variance of {errors[j, j] * unit:.4g} in their mean, "
                    f"and there is room for {most * unit:.4g}"
                )
            else:
                bounds.append(f"the largest feasible error variance of {name} is {most * unit:.4g}")
        together = f"With all errors shrunk alike, to {room:.3g} of their variances, " if len(bounds) > 1 else "Here "
        return InputError(
            "The measurement error is too large for these data: it leaves the true values or the residuals a negative "
            f"variance. {together}{'; '.join(bounds)}. Check that the error is in these data's units and population."
        )
