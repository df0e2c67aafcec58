"""The density of an errors-in-variables model, with the true values integrated out or latent.

Here the observed variables stand in the order x₁, …, x_k, y, and each is normal given those before it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_models.graphs.algebra import Array, Matrix, Tensor, cholesky, constant, inner, is_zero, log_diagonal, total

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


@dataclass(frozen=True)
class Rows:
    """The rows of the data, or fewer that have the same cross-products within each pattern of errors.

    In the built graph they are tensors.
    """

    means: Array
    exact: Array
    values: Array  # (rows, k + 1)
    stated: Array  # (rows or 1, k + 1) variances from error_sd
    readings: Array  # (rows or 1, k) numbers of readings
    weights: Array  # how many rows' log-determinants each stands for

    def take(self, which: Array) -> "Rows":
        """Some of the rows."""
        return Rows(*(part if len(part) < len(self.values) else part[which] for part in vars(self).values()))


class Conditionals(NamedTuple):
    """For each observed variable, given those before it."""

    means: list[Tensor]
    scores: list[Tensor]  # z-scores
    lower: Matrix  # the Cholesky factor of their covariance, whose diagonal has the standard deviations


def all_rows(arrays: "EivArrays") -> Rows:
    """Each row of the data."""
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


def error_matrix(arrays: "EivArrays", rows: Rows, structure: Structure) -> Matrix:
    """The covariance of (d, e) in each row, where d is the error of the mean reading."""
    known = np.roll(arrays.known, -1, axis=(0, 1))
    matrix = [[fixed(entry) for entry in row] for row in known]
    for j, variance in enumerate(structure.error_var):
        own = matrix[j][j] if is_zero(variance) else variance / by_row(rows.readings[:, j])
        matrix[j][j] = add(own, by_row(rows.stated[:, j]))
    matrix[-1][-1] = add(structure.residual_var, by_row(rows.stated[:, -1]))
    return matrix


def conditionals(arrays: "EivArrays", rows: Rows, structure: Structure) -> Conditionals:
    """Each observed variable given those before it."""
    beta, true_cov = structure.beta, structure.true_cov
    shared = [inner(row, beta) for row in true_cov]
    signal = [*([*row, each] for row, each in zip(true_cov, shared, strict=True)), [*shared, inner(shared, beta)]]
    errors = error_matrix(arrays, rows, structure)
    lower = cholesky([list(map(add, *pair)) for pair in zip(signal, errors, strict=True)])
    means = [pt.dot(rows.means, gamma) for gamma in structure.gamma]
    means.append(add(exact_part(rows, structure), inner(beta, means)))
    scores: list[Tensor] = []
    for j, row in enumerate(lower):
        means[j] = add(means[j], inner(row, scores))
        scores.append((pt.as_tensor(rows.values[:, j]) - means[j]) / row[j])
    return Conditionals(means, scores, lower)


def exact_part(rows: Rows, structure: Structure) -> Tensor:
    """exact·α."""
    return 0.0 if structure.alpha is None else pt.dot(rows.exact, structure.alpha)


def log_likelihood(arrays: "EivArrays", rows: Rows, structure: Structure) -> tuple[Tensor, Tensor]:
    """The log-likelihood with the true values integrated out, and the mean over rows of ½ log|Σ_zz|."""
    n, squares, logs = len(arrays.y), [], []
    _, scores, lower = conditionals(arrays, rows, structure)
    for j, score in enumerate(scores):
        sd = lower[j][j]
        squares.append((score * score).sum())
        logs.append(pt.dot(constant(rows.weights / n), pt.log(sd)) if sd.ndim else pt.log(sd))
    half_log_det = total(logs)
    value = -constant(n) * (half_log_det + constant(len(logs) * _LOG_2PI / 2)) - total(squares) / 2
    for j, counts, within in replicated(arrays):
        sums = (constant(part.sum()) for part in (within, counts - 1, np.log(counts)))
        value += replicates_logp(next(sums), structure.error_var[j], *sums)
    return value, half_log_det


def row_likelihoods(arrays: "EivArrays", rows: Rows, structure: Structure, ddof: int) -> Tensor:
    """Each of `all_rows`' part in the log-likelihood plus ddof/2 · log|Σ_zz|, up to a constant."""
    _, scores, lower = conditionals(arrays, rows, structure)
    values = -constant(1 - ddof / len(arrays.y)) * log_diagonal(lower) - inner(scores, scores) / 2
    for j, counts, within in replicated(arrays):
        values += replicates_logp(constant(within), structure.error_var[j], constant(counts - 1), 0.0)
    return values


def replicated(arrays: "EivArrays") -> Iterator[tuple[int, Array, Array]]:
    """Each replicated covariate's position, with its rows' numbers of readings and sums of squares."""
    counts, within = arrays.errors.counts, arrays.errors.within
    if counts is not None and within is not None:
        yield from zip(arrays.stated_by("replicates").tolist(), counts.T, within.T, strict=True)


def replicates_logp(squares: Tensor, variance: Tensor, freedom: Tensor, log_count: Tensor) -> Tensor:
    """The density of readings given their mean, from their sum of squares about it."""
    return -(freedom * (constant(_LOG_2PI) + pt.log(variance)) + squares / variance + log_count) / 2


def squares(name: str, variance: Tensor, counts: Tensor, **keywords: Any) -> Tensor:
    """Declare each row's sum of squares about the mean of its ``counts`` readings, with the readings' density."""

    def logp(value: Tensor, variance: Tensor, counts: Tensor) -> Tensor:
        return replicates_logp(value, variance, counts - 1, pt.log(counts))

    def random(variance: Array, counts: Array, rng: np.random.Generator, size: Any = None) -> Array:
        return rng.gamma((counts - 1) / 2, 2 * variance, size)

    return pm.CustomDist(name, variance, counts, logp=logp, random=random, **keywords)


def error_root(arrays: "EivArrays", free: Array) -> tuple[Array, Array]:
    """A root L of the known Σ_dd, without the ``free`` covariates, and h, where d = Lε and Cov(e, ε) = h."""
    known = arrays.known[1:, 1:] * np.outer(~free, ~free)
    sd = np.sqrt(np.diag(known))
    unit = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(known / np.outer(unit, unit))
    # The symmetric root is zero in the rows and columns of the others, whose own errors are added there.
    root = (vectors * np.sqrt(np.where(values > 1e-12, values, 0))) @ vectors.T * np.outer(sd > 0, sd > 0)
    return unit[:, None] * root, np.linalg.lstsq(root, arrays.known[1:, 0] / unit, rcond=1e-8)[0]
