"""A table and a statement of its errors, as the plain arrays that both engines read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.errors import InputError, listing
from mle_reference.tables.columns import numbers, rows_named


@dataclass(frozen=True, eq=False)
class Errors:
    """What differs from row to row in the measurement errors. Each is None where no covariate needs it."""

    stated: Array | None  # (rows, 1 + k) variances from error_sd, the response first
    counts: Array | None  # (rows, replicated) readings that are present
    within: Array | None  # (rows, replicated) their sum of squares about their mean


@dataclass(frozen=True, eq=False)
class Positions:
    """Where each part of the model stands in the vector of parameters."""

    alpha: Array  # (exact,) the intercept and the exact covariates' coefficients
    beta: Array  # (k,) the mismeasured covariates' slopes
    gamma: Array  # (q, k) the true values' regression on `EivArrays.means`
    true_cov: Array  # (k, k), symmetric
    error_var: Array  # one for each covariate with replicates or instruments
    residual_var: int


@dataclass(frozen=True, eq=False)
class EivArrays:
    """y = exact·α + u·β + e and x = u + d, where u is normal about means·γ. There are k mismeasured covariates."""

    response: str
    columns: tuple[str, ...]  # (k,)
    ways: tuple[str, ...]  # (k,) the keyword that states each one's error
    y: Array  # (rows,) less any offset
    x: Array  # (rows, k); the mean reading where there are replicates
    exact: Array  # (rows, exact)
    means: Array  # (rows, q): a column of ones, then the centred exact covariates and instruments
    known: Array  # (1 + k, 1 + k): Σ_dd and Σ_de, the response first; its own entry is the lower bound of σ_ee
    reliability: Array  # (k,), 1 where none is stated
    ratio: Array  # (k,) σ_ee/σ_dd, infinite where none is stated
    errors: Errors
    at: Positions

    def stated_by(self, *ways: str) -> Array:
        """The positions among ``columns`` of the covariates whose error is stated in one of these ways."""
        return np.flatnonzero([way in ways for way in self.ways])

    @property
    def uniform(self) -> bool:
        """Whether all rows share one covariance of (y, x)."""
        counts = self.errors.counts
        return self.errors.stated is None and (counts is None or bool((counts == counts[0]).all()))


def readings_of(frame: pd.DataFrame, names: Sequence[str]) -> tuple[Array, Array, Array]:
    """Each row's mean reading, number of readings and sum of squares about that mean."""
    values = np.array([numbers(frame[name], "replicate") for name in names])
    counts = (~np.isnan(values)).sum(axis=0)
    mean = np.nansum(values, axis=0) / np.where(counts > 0, counts, np.nan)
    return mean, counts.astype(float), np.nansum((values - mean) ** 2, axis=0)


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


def known_errors(stated: Mapping[str, Any], labels: Sequence[str]) -> Array:
    """`EivArrays.known`, from ``error_var`` and ``error_cov``."""
    known = np.diag([stated.get("error_var", {}).get(name, 0.0) for name in labels])
    for name, row in stated.get("error_cov", {}).items():
        known[labels.index(name), [labels.index(other) for other in row]] = list(row.values())
    if "error_cov" not in stated:
        return known
    sd = np.sqrt(np.diag(known)[1:])
    unit = np.where(sd > 0, sd, 1.0)
    if np.linalg.eigvalsh(known[1:, 1:] / np.outer(unit, unit))[0] < -1e-10 or known[1:][sd == 0].any():
        raise InputError(
            f"error_cov= is no covariance matrix: it implies correlations beyond 1 among the errors of "
            f"{listing(stated['error_cov'])}."
        )
    known[0, 0] = max(known[0, 0], least_response_error(known))
    return known


def least_response_error(known: Array) -> float:
    """Σ_ed Σ_dd⁻¹ Σ_de: the smallest σ_ee that leaves the errors' covariance positive."""
    if not known[0, 1:].any():
        return 0.0
    sd = np.sqrt(np.diag(known)[1:])
    unit = np.where(sd > 0, sd, 1.0)
    correlation, shared = known[1:, 1:] / np.outer(unit, unit), known[0, 1:] / unit
    weights = np.linalg.lstsq(correlation, shared, rcond=1e-10)[0]
    if not np.allclose(correlation @ weights, shared, rtol=0, atol=1e-6 * np.abs(shared).max()):
        raise InputError("error_cov= is no covariance matrix: perfectly correlated errors differ in their covariances.")
    return float(shared @ weights)
