"""The marginal likelihood by nested Gauss-Hermite quadrature, a block of clusters at a time.

The score is the mean of the conditional score over the nodes, and the Hessian is the mean conditional Hessian plus
the score's variance (Louis 1982). Blocks have a bounded size, so memory does not grow with the rows.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from mle_reference.arrays import Array, quiet
from mle_reference.latent.block import Block, ClusteredRows, feature_pairs
from mle_reference.latent.centring import Centring
from mle_reference.latent.one_node import OneNode
from mle_reference.latent.sweep import Sweep, runs
from mle_reference.numerics.bordered import Bordered, Hessian, dense, require_dense, symmetrised
from mle_reference.numerics.threads import map_chunks

_BLOCK = 300_000  # numbers in a block's arrays: enough to hide NumPy's overhead, and few enough for the cache
_MOST_PER_ROW = 100  # are counted, or the blocks of a wide model would be so short that the overhead came back
_NO_MOMENTS = np.empty((0, 0, 0))


@dataclass
class Integral:
    """One evaluation of the likelihood. What was not asked for is empty."""

    values: Array  # by collapsed cluster
    moments: Array  # (collapsed groups, r + 1, r + 1): the mean of (1, θ)(1, θ)' given the data
    gradient: Array
    hessian: Hessian  # with the nodes held still; exact for one adaptive node
    outer: Array  # the clusters' outer products of scores, summed
    value: float = 0.0
    modes: Array | None = None  # (r, collapsed groups)
    scores: Any = None  # (collapsed clusters, coordinates), sparse where the thresholds are many
    slopes: Array | None = None  # (arguments, rows): ℓ's mean derivatives, with "slopes" and "hessian", if curved


@quiet
def integrate(
    rows: ClusteredRows, x: Array, nodes: int, adaptive: bool, *wanted: str, near: Array | None = None
) -> Integral:
    """Integrate every cluster. ``wanted`` may name "hessian", "scores", "outer" and "moments".

    ``near`` is a guess at the modes. With "still" the gradient too holds the nodes still. That is quicker, and is as
    accurate as the rule, but it is not quite the derivative of the value.
    """
    p, r = len(x), len(rows.z)
    starts = rows.starts
    groups = len(rows.groups) - 1
    values, modes = np.full(len(rows.repeats), -np.inf), np.zeros((r, groups))
    moments = np.full((groups, r + 1, r + 1), np.nan) if "moments" in wanted else _NO_MOMENTS
    row_slopes = np.empty((len(rows.response.direction), len(rows.weights))) if "slopes" in wanted else None
    moving = adaptive and "still" not in wanted
    curvature = "hessian" in wanted
    scored = "scores" in wanted or "outer" in wanted
    touched = p - rows.thresholds + 4 if rows.thresholds else p  # coordinates, by one row
    most = _BLOCK / min(3 * touched + 10 + 2 * r * r, _MOST_PER_ROW)  # rows in a block
    tol = _mode_tolerance(nodes, moving)

    def chunk(start: int, stop: int) -> Integral:
        hessian = _zero_hessian(rows, p) if curvature else np.zeros(0)
        total = Integral(values, moments, np.zeros(p), hessian, np.zeros(0), modes=modes, scores=[], slopes=row_slopes)
        for low, high in pairwise(start + edge for edge in runs(starts[start : stop + 1], most)):
            block, own = rows.block(x, low, high), slice(rows.clusters[low], rows.clusters[high])
            if not block.cells.possible:
                scores = np.zeros((block.slots.width if scored else 0, high - low))
            elif r:
                centring = Centring(block)
                if adaptive:
                    centring.adapt(tol, None if near is None else near[:, own])
                modes[:, own] = centring.mode
                values[low:high], scores, slopes = _clustered(centring, nodes, moving, hessian, moments[own])
                total.gradient += block.slots.total(scores, block.repeats)
            else:
                values[low:high], local, slopes = _independent(block, hessian)
                total.gradient += block.gradient(local)
                scores = block.scores(local) if scored else local[:0]
            if scored:
                total.scores.append(block.slots.by_coordinate(scores))
            if block.curved and curvature and block.cells.possible:
                block.add_curvature(slopes, hessian)
            if row_slopes is not None and block.cells.possible:
                row_slopes[:, starts[low] : starts[high]] = slopes[: len(row_slopes)]
        return total

    # Every chunk returns a Hessian, so a very wide model gets few chunks.
    visits = nodes**r + 6 if r else 1  # of each row, with those of the search for its mode
    cost = min(visits / 2.5, 5e11 / (p * p * len(rows.weights)))
    result, *others = map_chunks(chunk, starts, cost, few=True)
    for part in others:
        result.gradient += part.gradient
        result.hessian += part.hessian
        result.scores += part.scores
    result.hessian = symmetrised(result.hessian)
    stack = sparse.vstack if rows.thresholds else np.vstack
    result.scores = stack(result.scores) if scored else None
    if "outer" in wanted:
        require_dense(p)
        result.outer = dense((result.scores.T * rows.repeats) @ result.scores)
    result.value = float(np.fmax(values, -np.inf, out=values) @ rows.repeats)  # NaN counts as impossible
    return result


def _zero_hessian(rows: ClusteredRows, size: int) -> Hessian:
    """Many thresholds have a tridiagonal block, unless random effects fill it in."""
    return Bordered.zeros(rows.thresholds, size) if rows.thresholds and not len(rows.z) else np.zeros((size, size))


def _mode_tolerance(nodes: int, moving: bool) -> float:
    """Many nodes forgive a mode that is slightly off. Few do not, and nor does a gradient that follows the mode."""
    if not moving:
        return 1e-3
    return 1e-19 if nodes < 5 else 1e-12


def _independent(block: Block, hessian: Hessian) -> tuple[Array, Array, Array]:
    """With nothing to integrate: each row's log-likelihood, its derivatives by the local quantities, and its slopes."""
    size = len(block.weights)
    firsts, seconds = block.cells.at_shift(np.zeros(size), bool(len(hessian)))
    if len(hessian):
        block.add_hessian(seconds, hessian)
    local = np.vstack([firsts[1:], block.direction @ firsts[1:]])
    return block.weights * firsts[0], block.weights * local, firsts[1:]


def _clustered(centring: Centring, nodes: int, moving: bool, hessian: Array, moments: Array) -> tuple[Array, ...]:
    """Each cluster's log-likelihood and score, and `Sweep.slopes`.

    It adds to ``hessian`` and fills ``moments``, unless they are empty.
    """
    block = centring.block
    if moving and nodes == 1 and not moments.size:
        one = OneNode(block, centring)
        if hessian.size:
            one.add_hessian(hessian)
        return one.values, one.scores, np.zeros(0)
    if nodes > 1:
        centring.cover_mass()
    sweep = Sweep(block, centring, nodes, hessian, bool(moments.size))
    if moments.size:
        first, second = feature_pairs(block.r)
        moments[:, first, second] = moments[:, second, first] = sweep.features
    if hessian.size:
        block.add_hessian(sweep.curvatures, hessian)
    gradient_moments = sweep.gradient_moments.transpose(1, 2, 0)
    movement = centring.movement(gradient_moments[:, 0], gradient_moments[:, 1:]) if moving else 0.0
    return sweep.values + centring.log_volume(), sweep.scores + movement, sweep.slopes
