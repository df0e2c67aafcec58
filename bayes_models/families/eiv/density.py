"""The density of an errors-in-variables model, with the true values integrated out or latent.

Here the observed variables stand in the order x₁, …, x_k, y, and each is normal given those before it.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayes_models.algebra import Array, Matrix, Tensor, cholesky, constant, inner, is_zero, log_diagonal, total
from bayes_models.graphs.repeated_readings import replicates_of

if TYPE_CHECKING:
    from mle_reference.families.eiv.arrays import EivArrays

_LOG_2PI = float(np.log(2 * np.pi))
_MOST_PATTERNS = 40


@dataclass(frozen=True)
class Structure:
    """The parameters as tensors. ``error_var`` is of one reading, and 0.0 where only `EivArrays` states it."""

    alpha: Tensor | None  # a vector, if there is an intercept or an exact covariate
    gamma: list[Tensor]  # a vector for each covariate
    beta: list[Tensor]
    true_cov: Matrix
    error_var: list[Tensor]
    residual_var: Tensor
    changes: list[list[Tensor]]  # for each covariate, those of its shifts; see `graphs.repeated_readings`


@dataclass(frozen=True)
class ObservedRows:
    """The rows of the data, or fewer that have the same cross-products within each pattern of errors.

    In the built graph they are tensors.
    """

    means: Array
    exact: Array
    values: Array  # (rows, k + 1)
    stated: Array  # (rows or 1, k + 1) variances from error_sd
    readings: Array  # (rows or 1, k) numbers of readings
    shared: Array  # (rows or 1, k) covariances with the response's error, from error_cor
    shares: Array  # (rows or 1, shifts): the later readings' weights in their rows' means
    weights: Array  # how many rows' log-determinants each stands for

    def take(self, which: Array) -> "ObservedRows":
        """Some of the rows."""
        return ObservedRows(*(part if len(part) < len(self.values) else part[which] for part in vars(self).values()))


class Conditionals(NamedTuple):
    """For each observed variable, given those before it."""

    means: list[Tensor]
    scores: list[Tensor]  # z-scores
    lower: Matrix  # the Cholesky factor of their covariance, whose diagonal has the standard deviations


def all_rows(arrays: "EivArrays") -> ObservedRows:
    """Each row of the data."""
    errors, k = arrays.errors, len(arrays.columns)
    readings = np.ones((1 if arrays.uniform or errors.counts is None else len(arrays.y), k))
    if errors.counts is not None:
        readings[:, arrays.stated_by("replicates")] = errors.counts[: len(readings)]
    stated = np.zeros((1, k + 1)) if errors.stated is None else np.roll(errors.stated, -1, axis=1)
    values = np.column_stack([arrays.x, arrays.y])
    shared = np.zeros((1, k)) if errors.shared is None else errors.shared
    shares = errors.shifts.shares[: len(readings)] if errors.shifts else np.zeros((1, 0))
    return ObservedRows(arrays.means, arrays.exact, values, stated, readings, shared, shares, np.ones(len(values)))


def sufficient_rows(rows: ObservedRows) -> ObservedRows:
    """A triangle for each pattern of errors where there are few, so that a gradient costs the same for any n."""
    parts = (rows.stated, rows.readings, rows.shared, rows.shares)
    size = max(map(len, parts))
    n, q = rows.means.shape
    errors = np.hstack([np.broadcast_to(part, (size, part.shape[1])) for part in parts])
    if len(np.unique(errors[:1_000], axis=0)) > _MOST_PATTERNS:  # which spares sorting a large table
        return rows
    patterns, codes = np.unique(errors, axis=0, return_inverse=True)
    if len(patterns) > _MOST_PATTERNS:
        return rows
    table = np.hstack([rows.means, rows.exact, rows.values])
    codes = np.broadcast_to(codes.ravel(), n)
    # Taking the origin out first keeps the digits of a column that lies far from zero.
    origin = np.append(0, table[:, 1:].mean(axis=0))
    table -= origin
    triangles = [np.linalg.qr(table[codes == code], mode="r") for code in range(len(patterns))]
    heights = [len(triangle) for triangle in triangles]
    table = np.vstack(triangles)
    table += table[:, :1] * origin
    ends = np.cumsum([len(part.T) for part in parts[:-1]])
    errors = patterns if size == 1 else np.repeat(patterns, heights, axis=0)
    weights = np.repeat(np.bincount(codes) / heights, heights)
    means, exact, values = np.split(table, [q, q + rows.exact.shape[1]], axis=1)
    stated, readings, shared, shares = np.split(errors, ends, axis=1)
    return ObservedRows(means, exact, values, stated, readings, shared, shares, weights)


def by_row(column: Array) -> Tensor:
    """A scalar where all rows agree, and 0.0 where they are all zero. A tensor is left as it is."""
    if not isinstance(column, np.ndarray):
        return column
    if not column.any():
        return 0.0
    return constant(column[0] if (column == column[0]).all() else column)


def add(*terms: Tensor) -> Tensor:
    """A sum without the terms that are zero by construction."""
    return total([term for term in terms if not is_zero(term)])


def fixed(value: float) -> Tensor:
    """A constant, or 0.0, which the algebra leaves out."""
    return constant(value) if value else 0.0


def error_matrix(arrays: "EivArrays", rows: ObservedRows, structure: Structure) -> Matrix:
    """The covariance of (d, e) in each row, where d is the error of the mean reading."""
    known = np.roll(arrays.known, -1, axis=(0, 1))
    matrix = [[fixed(entry) for entry in row] for row in known]
    for j, variance in enumerate(structure.error_var):
        own = matrix[j][j] if is_zero(variance) else variance / by_row(rows.readings[:, j])
        matrix[j][j] = add(own, by_row(rows.stated[:, j]))
        matrix[j][-1] = matrix[-1][j] = add(matrix[j][-1], by_row(rows.shared[:, j]))
    matrix[-1][-1] = add(structure.residual_var, by_row(rows.stated[:, -1]))
    return matrix


def conditionals(arrays: "EivArrays", rows: ObservedRows, structure: Structure) -> Conditionals:
    """Each observed variable given those before it."""
    beta, true_cov = structure.beta, structure.true_cov
    shared = [inner(row, beta) for row in true_cov]
    signal = [*([*row, each] for row, each in zip(true_cov, shared, strict=True)), [*shared, inner(shared, beta)]]
    errors = error_matrix(arrays, rows, structure)
    lower = cholesky([list(map(add, *pair)) for pair in zip(signal, errors, strict=True)])
    means = [pt.dot(rows.means, gamma) for gamma in structure.gamma]
    means.append(add(exact_part(rows, structure), inner(beta, means)))
    scores: list[Tensor] = []
    for j, (row, move) in enumerate(zip(lower, [*moves(rows, structure), 0.0], strict=True)):
        means[j] = add(means[j], move, inner(row, scores))
        scores.append((pt.as_tensor(rows.values[:, j]) - means[j]) / row[j])
    return Conditionals(means, scores, lower)


def moves(rows: ObservedRows, structure: Structure) -> list[Tensor]:
    """How far the shifts raise each mean reading. In `sufficient_rows` the constant column is not all ones."""
    columns = (by_row(rows.shares[:, r]) for r in range(sum(map(len, structure.changes))))
    found = [inner(changes, [next(columns) for _ in changes]) for changes in structure.changes]
    return [move if is_zero(move) else move * rows.means[:, 0] for move in found]


def exact_part(rows: ObservedRows, structure: Structure) -> Tensor:
    """exact·α."""
    return 0.0 if structure.alpha is None else pt.dot(rows.exact, structure.alpha)


def log_likelihood(arrays: "EivArrays", rows: ObservedRows, structure: Structure) -> tuple[Tensor, Tensor]:
    """The log-likelihood with the true values integrated out, and the mean over rows of ½ log|Σ_zz|."""
    n = len(arrays.y)
    _, scores, lower = conditionals(arrays, rows, structure)
    logs = [pt.log(row[j]) for j, row in enumerate(lower)]
    half_log_det = total([pt.dot(constant(rows.weights / n), each) if each.ndim else each for each in logs])
    squares = total([(score * score).sum() for score in scores])
    value = -constant(n) * (half_log_det + constant(len(logs) * _LOG_2PI / 2)) - squares / 2
    for j, replicates in replicates_of(arrays.errors, arrays.ways).items():
        value += replicates.total(structure.error_var[j], structure.changes[j])
    return value, half_log_det


def row_likelihoods(arrays: "EivArrays", rows: ObservedRows, structure: Structure, extra: float) -> Tensor:
    """Each of `all_rows`' log-likelihood plus ``extra``/2 · log|Σ_zz|, up to a constant."""
    _, scores, lower = conditionals(arrays, rows, structure)
    values = -constant(1 - extra) * log_diagonal(lower) - inner(scores, scores) / 2
    for j, replicates in replicates_of(arrays.errors, arrays.ways).items():
        values += replicates.log_density(structure.error_var[j], structure.changes[j])
    return values


def error_root(arrays: "EivArrays", free: Array) -> tuple[Array, Array]:
    """A root L of the known Σ_dd, without the ``free`` covariates, and h, where d = Lε and Cov(e, ε) = h."""
    known = arrays.known[1:, 1:] * np.outer(~free, ~free)
    sd = np.sqrt(np.diag(known))
    unit = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(known / np.outer(unit, unit))
    # The symmetric root is zero in the rows and columns of the others, whose own errors are added there.
    root = (vectors * np.sqrt(np.where(values > 1e-12, values, 0))) @ vectors.T * np.outer(sd > 0, sd > 0)
    return unit[:, None] * root, np.linalg.lstsq(root, arrays.known[1:, 0] / unit, rcond=1e-8)[0]
