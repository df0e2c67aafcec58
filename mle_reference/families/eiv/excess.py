"""A stated error that exceeds the scatter in the data: is that chance, or a contradiction?

Some combination of y and x is free of the true values, and so varies by its errors alone, or by more. Its sum of
squares, in units of the stated errors, is then at least a chi-square. A value far in the lower tail contradicts them.
"""

import numpy as np
from scipy import special

from mle_reference.arrays import Array
from mle_reference.families.eiv.moments import MomentEstimator
from mle_reference.measurement.readings import least_response_error
from mle_reference.measurement.statement import ContradictionError

CONTRADICTED = 0.001  # the p-value below which a statement is refused


def require_compatible(moments: MomentEstimator, line: Array | None = None) -> float:
    """Refuse errors that the data contradict, and otherwise give the p-value of the statement.

    ``line`` is a fitted (1, −β), which is a better guide than the mean error where that differs by row.
    The response's own ``error_sd`` is no cause for refusal, as it biases no slope.
    """
    sample = moments.sample
    of_covariates = moments.errors.copy()
    of_covariates[0, 0] = least_response_error(of_covariates)
    p, multiple = _least_pvalue(moments, of_covariates, line, with_response=False)
    if p < CONTRADICTED:
        raise ContradictionError(
            "The measurement error is too large for these data: it leaves the true values or the residuals a negative "
            f"variance, by more than chance explains (p < {CONTRADICTED}). "
            f"{feasible_bounds(moments, of_covariates, multiple)} "
            "Check that the error is in these data's units and population."
        )
    if moments.least[0, 0] > of_covariates[0, 0]:
        p, multiple = _least_pvalue(moments, moments.least, line, with_response=True)
    if p < CONTRADICTED and not moments.by_row[0]:
        raise ContradictionError(
            f"The stated error variance of the response {sample.arrays.response}, {sample.arrays.known[0, 0]:.4g}, is "
            f"too large for these data, by more than chance explains (p < {CONTRADICTED}). "
            f"{feasible_bounds(moments, moments.least, multiple)} The response's is only a lower bound for "
            "residual_var, so you may leave it out."
        )
    return p


def feasible_bounds(moments: MomentEstimator, errors: Array, multiple: float) -> str:
    """A sentence on the largest errors that leave no variance negative, which are ``multiple`` times ``errors``."""
    sample, arrays = moments.sample, moments.sample.arrays
    bounds = []
    for j, (name, way) in enumerate(zip([arrays.response, *arrays.columns], ["error_var", *arrays.ways], strict=True)):
        most, unit = errors[j, j] * multiple, sample.scale[j] ** 2
        if not errors[j, j]:
            continue
        if way == "reliability":
            bounds.append(f"the lowest feasible reliability of {name} is {1 - most / moments.total[j]:.4g}")
        elif way == "error_sd":
            bounds.append(f"the standard deviations of {name} can be about {np.sqrt(multiple):.3g} times those stated")
        elif way == "replicates":
            bounds.append(
                f"the replicates of {name} imply an error variance of {errors[j, j] * unit:.4g} in their mean, "
                f"but the data allow at most {most * unit:.4g}"
            )
        else:
            bounds.append(f"the largest feasible error variance of {name} is {most * unit:.4g}")
    together = f"With all errors shrunk alike, to {multiple:.3g} of their variances, " if len(bounds) > 1 else "Here "
    return f"{together}{'; '.join(bounds)}."


def _least_pvalue(
    moments: MomentEstimator, errors: Array, line: Array | None, with_response: bool
) -> tuple[float, float]:
    """The least p-value of the candidate combinations, and the share of ``errors`` that is feasible.

    ``with_response`` says whether the response's ``error_sd`` counts.
    """
    most_error = moments.sample.axes @ np.linalg.eigh(moments.whitened(errors))[1][:, -1]
    candidates = [most_error] if line is None else [most_error, line]
    p, ratio = min(_lower_tail(moments, errors, each, with_response) for each in candidates)
    return p, moments.largest_multiple(errors) if moments.sample.arrays.uniform else ratio


def _lower_tail(moments: MomentEstimator, errors: Array, line: Array, with_response: bool) -> tuple[float, float]:
    """The probability of so little scatter in one combination of (y, x), and that scatter over its ``errors``."""
    sample, arrays = moments.sample, moments.sample.arrays
    mean_variance = float(line @ errors @ line)
    variance = np.full(sample.n, mean_variance)
    if (stated := arrays.errors.stated) is not None:
        first = 0 if with_response else 1
        variance += (stated - stated.mean(axis=0))[:, first:] @ (line / sample.scale)[first:] ** 2
    if stated is not None and (shared := arrays.errors.shared) is not None:
        unit = line / sample.scale
        variance += 2 * unit[0] * (shared - shared.mean(axis=0)) @ unit[1:]
        if not with_response:  # the response then has only the error that its correlation implies
            implied = np.sum(shared**2 / np.where(stated[:, 1:] > 0, stated[:, 1:], 1.0), axis=1)
            variance += implied * unit[0] ** 2 - errors[0, 0] * line[0] ** 2
    if (counts := arrays.errors.counts) is not None:
        weights = line[1 + sample.replicated] ** 2 * moments.repeat_var
        variance += (1 / counts - (1 / counts).mean(axis=0)) @ weights
    used = variance > 1e-12 * mean_variance  # an exact row can show only that there is more scatter
    freedom = int(used.sum()) - arrays.means.shape[1] - len(arrays.columns)
    if freedom < 1 or mean_variance <= 0:
        return 1.0, 1.0
    sd = np.sqrt(variance[used])
    basis = np.linalg.qr(arrays.means[used] / sd[:, None])[0]
    values = (line @ sample.standardised())[used] / sd
    ratio = float(np.sum((values - basis @ (basis.T @ values)) ** 2)) / freedom

    # An error that is itself estimated adds to the variance of the ratio's logarithm, which is otherwise 2/freedom.
    shares = line[1:] ** 2 * np.diag(errors)[1:] / mean_variance
    added = 2 * np.sum(shares[sample.replicated] ** 2 / sample.freedom)
    # So does a reliability, but its variance of x moves with the scatter. Take it midway to the one that would fit.
    midway = 1 - (1 - arrays.reliability) * (1 + min(ratio, 1)) / 2
    added += np.sum((shares**2 * (4 * midway - 2))[arrays.reliability < 1]) / sample.n
    if added > 1e-12:
        return float(special.fdtr(freedom, 2 / added, ratio)), ratio
    effective = 2 / (2 / freedom + added)
    return float(special.chdtr(effective, effective * ratio)), ratio
