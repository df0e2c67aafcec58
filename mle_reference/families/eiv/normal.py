"""The multivariate normal regression of z = (y, x), whose covariance may differ by row, with its derivatives.

Row i has the mean B'w_i and the covariance S + Σ_j δ_ij a_j a_j', where δ_ij is a stated error variance or σ_j
over the number of replicates. Both are linear in φ = (B, S, σ). Rows run along the last axis of every array.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mle_reference.arrays import Array
from mle_reference.measurement.normal import invert
from mle_reference.numerics.optimise import Evaluation

_CELLS = 200_000  # in the widest array of a block of rows, which then stays in the cache


@dataclass(frozen=True, eq=False)
class StandardisedRows:
    basis: Array  # (q, rows)
    z: Array  # (p, rows)
    stated: Array | None  # (p, rows)
    shares: Array  # (replicated, rows): one over the number of readings
    axes: Array  # (p, p): a_j is row j
    replicated: Array
    shared: Array | None = None  # (p − 1, rows): the stated covariances of the response's error with the others

    @property
    def count(self) -> int:
        return self.z.shape[1]


def evaluate(rows: StandardisedRows, phi: Array, determinants: float, expected: bool = False) -> Evaluation:
    """−½ Σ (c log|Σ_i| + r'Σ_i⁻¹r), where the weights c are equal and add up to ``determinants``.

    With ``expected`` the derivatives are their means over new data.
    """
    (q, n), p = rows.basis.shape, len(rows.z)
    value = 0.0
    gradient = np.zeros(len(phi))
    hessian = np.zeros((len(phi), len(phi)))
    mean, cov, var = slice(0, q * p), slice(q * p, q * p + p * p), slice(q * p + p * p, None)  # B, S and σ in φ
    a, c = rows.axes[rows.replicated], determinants / n
    for block, precision, log_det, r, t in _blocks(rows, phi):
        if not np.isfinite(log_det).all():
            return Evaluation(-np.inf, gradient, hessian)
        w, shares = rows.basis[:, block], rows.shares[:, block]
        outer = t[:, None] * t
        value -= (c * log_det.sum() + np.vdot(r, t)) / 2
        if expected:
            t, outer = 0 * t, c * precision
        slope = (outer - c * precision) / 2
        gradient[mean] += (w @ t.T).ravel()
        gradient[cov] += slope.sum(axis=-1).ravel()
        # For symmetric changes E and F of the covariance, the second derivative is tr(E P F K) with this kernel K.
        kernel = c / 2 * precision - outer
        flat = precision.reshape(p * p, -1)
        pairs = (kernel.reshape(p * p, -1) @ flat.T).reshape(p, p, p, p)
        hessian[cov, cov] += pairs.transpose(0, 2, 1, 3).reshape(p * p, p * p)
        for j in range(p):
            for k in range(p):
                hessian[j : q * p : p, k : q * p : p] -= (w * precision[j, k]) @ w.T
            hessian[mean, q * p + j : q * p + p * p : p] -= ((w * t[j]) @ flat.T).reshape(q * p, p)
        if len(a):
            a_precision, a_kernel = (np.einsum("ra,abn->rbn", a, m) * shares[:, None] for m in (precision, kernel))
            gradient[var] += np.einsum("ra,rb,abr->r", a, a, slope @ shares.T)
            hessian[mean, var] -= ((a_precision * (a @ t)[:, None]) @ w.T).transpose(2, 1, 0).reshape(q * p, -1)
            crossed = np.einsum("ran,rbn->abr", a_precision, np.einsum("ra,abn->rbn", a, kernel))
            hessian[cov, var] += crossed.reshape(p * p, -1)
            hessian[var, var] += np.einsum("rsn,srn->rs", a @ a_precision, a @ a_kernel)
    hessian[cov, mean] = hessian[mean, cov].T
    hessian[var, : var.start] = hessian[: var.start, var].T
    return Evaluation(float(value), gradient, hessian)


def scores(rows: StandardisedRows, phi: Array, determinants: float) -> Iterator[tuple[slice, Array]]:
    """Blocks of rows with their (len(φ), rows) scores."""
    a = rows.axes[rows.replicated]
    for block, precision, _, _, t in _blocks(rows, phi):
        slope = (t[:, None] * t - determinants / rows.count * precision) / 2
        of_variances = np.einsum("ra,rb,abn->rn", a, a, slope) * rows.shares[:, block]
        parts = (rows.basis[:, None, block] * t, slope, of_variances)
        yield block, np.vstack([part.reshape(-1, t.shape[1]) for part in parts])


def _blocks(rows: StandardisedRows, phi: Array) -> Iterator[tuple[slice, Array, Array, Array, Array]]:
    """For each block: the precisions P, log-determinants, residuals r and P r."""
    q, p = len(rows.basis), len(rows.z)
    mean = phi[: q * p].reshape(q, p)
    cov = phi[q * p : q * p + p * p].reshape(p, p, 1)
    var = phi[q * p + p * p :]
    squares = (rows.axes.T[:, None] * rows.axes.T).reshape(p * p, p)
    step = max(256, _CELLS // (p * (p + q)))
    for start in range(0, rows.count, step):
        block = slice(start, start + step)
        r = rows.z[:, block] - mean.T @ rows.basis[:, block]
        each = cov
        if len(var):
            each = each + (squares[:, rows.replicated] * var @ rows.shares[:, block]).reshape(p, p, -1)
        if rows.stated is not None:
            each = each + (squares @ rows.stated[:, block]).reshape(p, p, -1)
        if rows.shared is not None:
            crossed = rows.axes[0][:, None, None] * (rows.axes[1:].T @ rows.shared[:, block])
            each = each + crossed + crossed.swapaxes(0, 1)
        precision, log_det = invert(each)
        precision = np.broadcast_to(precision, (p, p, r.shape[1]))
        yield block, precision, np.broadcast_to(log_det, r.shape[1]), r, (precision * r).sum(axis=1)
