"""A table and a statement of its errors, as plain arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.errors import InputError, Note, listing
from mle_reference.measurement.normal import as_correlations
from mle_reference.measurement.replicates import Shifts, readings_of, shifts_of, summarised, unequal_means
from mle_reference.tables.columns import numbers, rows_named


@dataclass(frozen=True, eq=False)
class Errors:
    """What differs from row to row in the measurement errors. Each is None where no covariate needs it."""

    stated: Array | None = None  # (rows, 1 + k) variances from error_sd, the response first
    counts: Array | None = None  # (rows, replicated) readings that are present
    within: Array | None = None  # (rows, replicated) their sum of squares about their mean
    shared: Array | None = None  # (rows, k) covariances with the response's error, from error_cor
    shifts: Shifts | None = None
    true: Array | None = None  # (rows, k) from a validation subsample, and NaN outside it

    def of_rows(self, rows: Array | slice) -> "Errors":
        parts = (self.stated, self.counts, self.within, self.shared, self.true)
        stated, counts, within, shared, true = (None if part is None else part[rows] for part in parts)
        return Errors(stated, counts, within, shared, self.shifts and self.shifts.of_rows(rows), true)

    def matrices(self, size: int) -> Array:
        """(1 + k, 1 + k, rows or 1): the covariances that error_sd and error_cor state."""
        matrices = np.eye(size)[..., None] * (np.zeros((size, 1)) if self.stated is None else self.stated.T)
        if self.shared is not None:
            matrices[0, 1:] = matrices[1:, 0] = self.shared.T
        return matrices


def read_errors(
    data: pd.DataFrame, stated: Mapping[str, Any], labels: Sequence[str], weights: Array | float
) -> tuple[dict[str, Array], Errors, list[Note]]:
    """Each replicated covariate's mean reading, the fitted rows' errors, and doubts about the replicates.

    ``labels`` are the response and then the mismeasured covariates.
    """
    repeated = stated.get("replicates", {})
    readings = {name: readings_of(data, repeated[name]) for name in labels if name in repeated}
    shifts = shifts_of(readings, repeated, weights) if "replicate_shift" in stated else None
    means, counts, squares, notes = {}, [], [], []
    for j, (name, values) in enumerate(readings.items()):
        if shifts:
            values = values - np.append(0, shifts.base[shifts.owners[:, j] > 0])[:, None]
        means[name], count, within = summarised(values)
        if not (within > 1e-28 * means[name] ** 2).any():
            beyond = ", beyond their shift" if shifts else ""
            raise InputError(
                f"No row has two different readings in {listing(repeated[name])}{beyond}, so they say nothing of the "
                f"error of {name}. State it in another way."
            )
        counts.append(count)
        squares.append(within)
        notes += unequal_means(values, repeated[name])
    variances = row_variances(data, stated.get("error_sd", {}), labels)
    shared = row_covariances(data, stated.get("error_cor"), variances)
    return means, Errors(variances, _columns(counts), _columns(squares), shared, shifts), notes


def _columns(parts: Sequence[Array]) -> Array | None:
    return np.column_stack(parts) if parts else None


def row_variances(frame: pd.DataFrame, error_sd: Mapping[str, str], labels: Sequence[str]) -> Array | None:
    """(rows, labels) squares of the columns that ``error_sd`` names, and 0 for the other labels."""
    if not error_sd:
        return None
    variances = np.zeros((len(frame), len(labels)))
    for name, column in error_sd.items():
        sd = numbers(frame[column], "error standard deviation")
        for wrong, what in ((sd < 0, "negative"), (sd > 1e140, "beyond 1e140")):
            if wrong.any():
                raise InputError(
                    f"The error standard deviation {column!r} is {what} in {rows_named(frame, wrong)}. "
                    "Use 0 for an exact reading, and leave an unknown one missing."
                )
        variances[:, labels.index(name)] = sd**2
    return variances


def row_covariances(frame: pd.DataFrame, error_cor: str | None, variances: Array | None) -> Array | None:
    """(rows, k) covariances of the response's error with that of the one covariate which has `row_variances`."""
    if error_cor is None or variances is None:
        return None
    correlation = numbers(frame[error_cor], "error correlation")
    if (wrong := np.abs(correlation) > 1).any():
        raise InputError(
            f"The error correlation {error_cor!r} lies outside −1 to 1 in {rows_named(frame, wrong)}. "
            "If it is a covariance, divide it by the two standard deviations."
        )
    sd = np.sqrt(variances)
    return correlation[:, None] * sd[:, :1] * sd[:, 1:]


def known_errors(stated: Mapping[str, Any], labels: Sequence[str]) -> Array:
    """The errors' covariance from ``error_var`` and ``error_cov``. The response's own entry is a lower bound."""
    known = np.diag([stated.get("error_var", {}).get(name, 0.0) for name in labels])
    for name, row in stated.get("error_cov", {}).items():
        known[labels.index(name), [labels.index(other) for other in row]] = list(row.values())
    if "error_cov" not in stated:
        return known
    sd, correlation = as_correlations(known[1:, 1:])
    if np.linalg.eigvalsh(correlation).min(initial=0) < -1e-10 or known[1:][sd == 0].any():
        raise InputError(
            "``error_cov=`` is not a covariance matrix: it implies correlations beyond 1 among the errors of "
            f"{listing(stated['error_cov'])}."
        )
    known[0, 0] = max(known[0, 0], least_response_error(known))
    return known


def least_response_error(known: Array) -> float:
    """Σ_ed Σ_dd⁻¹ Σ_de: the smallest σ_ee that leaves the errors' covariance positive."""
    if not known[0, 1:].any():
        return 0.0
    sd, correlation = as_correlations(known[1:, 1:])
    shared = known[0, 1:] / np.where(sd > 0, sd, 1.0)
    weights = np.linalg.lstsq(correlation, shared, rcond=1e-10)[0]
    if not np.allclose(correlation @ weights, shared, rtol=0, atol=1e-6 * np.abs(shared).max()):
        raise InputError(
            "``error_cov=`` is not a covariance matrix: perfectly correlated errors differ in their covariances."
        )
    return float(shared @ weights)
