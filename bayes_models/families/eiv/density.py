"""The density of an errors-in-variables model, with the true values integrated out or latent.

Here the observed variables stand in the order x₁, …, x_k, y, and each is normal given those before it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pytensor.tensor as pt

from bayes_models.graphs.algebra import Array, Matrix, Tensor, cholesky, constant, inner, is_zero, total

if TYPE_CHECKING:
    from mle_reference.families.eiv.arrays import EivArrays

_LOG_2PI = float(np.log(2 * np.pi))
_MOST_PATTERNS = 40


@dataclass(frozen=True)
class Structure:
    """The parameters as tensors. ``error_var`` is of one reading, and 0.0 where only `EivArrays` states it."""

    alpha: Tensor  # a vector
    gamma: list[Tensor]  # a vector for each covariate
    beta: list[Tensor]
    true_cov: Matrix
    error_var: list[Tensor]
    residual_var: Tensor


@dataclass(frozen=True)
class Rows:
    """The rows of the data, or fewer that have the same cross-products within each pattern of errors."""

    means: Array
    exact: Array
    values: Array  # (rows, k + 1)
    stated: Array  # (rows or 1, k + 1) variances from error_sd
    readings: Array  # (rows or 1, k) numbers of readings
    weights: Array  # how many rows' log-determinants each stands for


def all_rows(arrays: "EivArrays") -> Rows:
    errors, k = arrays.errors, len(arrays.columns)
    readings = np.ones((1 if arrays.uniform or errors.counts is None else len(arrays.y), k))
    if errors.counts is not None:
        readings[:, arrays.stated_by("replicates")] = errors.counts[: len(readings)]
    stated = np.zeros((1, k + 1)) if errors.stated is None else np.roll(errors.stated, -1, axis=1)
    values = np.column_stack([arrays.x, arrays.y])
    return Rows(arrays.means, arrays.exact, values, stated, readings, np.ones(len(values)))


def sufficient_rows(rows: Rows) -> Rows:
    """A triangle for each pattern of errors where there are few, so that a gradient costs the same for any n."""
    size, (n, q), exact = max(len(rows.stated), len(rows.readings)), rows.means.shape, rows.exact.shape[1]
    errors = np.hstack([np.broadcast_to(part, (size, part.shape[1])) for part in (rows.stated, rows.readings)])
    if len(np.unique(errors[:1_000], axis=0)) > _MOST_PATTERNS:
        return rows
    patterns, codes = np.unique(errors, axis=0, return_inverse=True)
    if len(patterns) > _MOST_PATTERNS:
        return rows
    table, codes = np.hstack([rows.means, rows.exact, rows.values]), np.broadcast_to(codes.ravel(), n)
    # Taking the origin out first keeps the digits of a column that lies far from zero.
    origin = np.append(0, table[:, 1:].mean(axis=0))
    table -= origin
    triangles = [np.linalg.qr(table[codes == code], mode="r") for code in range(len(patterns))]
    heights = [len(triangle) for triangle in triangles]
    table = np.vstack(triangles)
    table += table[:, :1] * origin
    stated, readings = np.split(
        patterns if size == 1 else np.repeat(patterns, heights, axis=0), [len(rows.stated.T)], 1
    )
    weights = np.repeat(np.bincount(codes) / heights, heights)
    return Rows(table[:, :q], table[:, q : q + exact], table[:, q + exact :], stated, readings, weights)


def by_row(column: Array) -> Tensor:
    """A scalar where all rows agree, and 0.0 where they are all zero."""
    if not column.any():
        return 0.0
    return constant(column[0] if (column == column[0]).all() else column)


def add(*terms: Tensor) -> Tensor:
    return total([term for term in terms if not is_zero(term)])


def fixed(value: float) -> Tensor:
    return constant(value) if value else 0.0


def error_matrix(arrays: "EivArrays", rows: Rows, structure: Structure) -> Matrix:
    """The covariance of (d, e) in each row, where d is the error of the mean reading."""
    known = np.roll(arrays.known, -1, axis=(0, 1))
    matrix = [[fixed(entry) for entry in row] for row in known]
    for j, variance in enumerate(structure.error_var):
        own = matrix[j][j] if is_zero(variance) else variance / by_row(rows.readings[:, j])
        matrix[j][j] = add(own, by_row(rows.stated[:, j]))
    matrix[-1][-1] = add(structure.residual_var, by_row(rows.stated[:, -1]))
    return matrix


def conditionals(arrays: "EivArrays", rows: Rows, structure: Structure) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """For each observed variable, given those before it: its mean, its standard deviation and its z-score."""
    beta, true_cov = structure.beta, structure.true_cov
    shared = [inner(row, beta) for row in true_cov]
    signal = [*([*row, each] for row, each in zip(true_cov, shared, strict=True)), [*shared, inner(shared, beta)]]
    errors = error_matrix(arrays, rows, structure)
    lower = cholesky([list(map(add, *pair)) for pair in zip(signal, errors, strict=True)])
    means = [pt.dot(constant(rows.means), gamma) for gamma in structure.gamma]
    means.append(add(exact_part(rows, structure), inner(beta, means)))
    scores: list[Tensor] = []
    for j, row in enumerate(lower):
        mean = add(means[j], inner(row, scores))
        scores.append((constant(rows.values[:, j]) - mean) / row[j])
        yield mean, row[j], scores[j]


def exact_part(rows: Rows, structure: Structure) -> Tensor:
    return pt.dot(constant(rows.exact), structure.alpha) if rows.exact.shape[1] else 0.0


def log_likelihood(arrays: "EivArrays", rows: Rows, structure: Structure) -> tuple[Tensor, Tensor]:
    """The log-likelihood with the true values integrated out, and the mean over rows of ½ log|Σ_zz|."""
    n, squares, logs = len(arrays.y), [], []
    for _, sd, score in conditionals(arrays, rows, structure):
        squares.append((score * score).sum())
        logs.append(pt.dot(constant(rows.weights / n), pt.log(sd)) if sd.ndim else pt.log(sd))
    half_log_det = total(logs)
    value = -constant(n) * (half_log_det + constant(len(logs) * _LOG_2PI / 2)) - total(squares) / 2
    for j, counts, within in replicated(arrays):
        sums = (constant(part.sum()) for part in (within, counts - 1, np.log(counts)))
        value += replicates_logp(next(sums), structure.error_var[j], *sums)
    return value, half_log_det


def replicated(arrays: "EivArrays") -> Iterator[tuple[int, Array, Array]]:
    """Each replicated covariate's position, with its rows' numbers of readings and sums of squares."""
    counts, within = arrays.errors.counts, arrays.errors.within
    if counts is not None and within is not None:
        yield from zip(arrays.stated_by("replicates").tolist(), counts.T, within.T, strict=True)


def replicates_logp(squares: Tensor, variance: Tensor, freedom: Tensor, log_count: Tensor) -> Tensor:
    """The density of readings given their mean, from their sum of squares about it."""
    return -(freedom * (constant(_LOG_2PI) + pt.log(variance)) + squares / variance + log_count) / 2


def error_root(arrays: "EivArrays", free: Array) -> tuple[Array, Array]:
    """A root L of the known Σ_dd, without the ``free`` covariates, and h, where d = Lε and Cov(e, ε) = h."""
    known = arrays.known[1:, 1:] * np.outer(~free, ~free)
    sd = np.sqrt(np.diag(known))
    unit = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(known / np.outer(unit, unit))
    # The symmetric root is zero in the rows and columns of the others, whose own errors are added there.
    root = (vectors * np.sqrt(np.where(values > 1e-12, values, 0))) @ vectors.T * np.outer(sd > 0, sd > 0)
    return unit[:, None] * root, np.linalg.lstsq(root, arrays.known[1:, 0] / unit, rcond=1e-8)[0]
