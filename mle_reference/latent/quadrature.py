"""The marginal likelihood by nested Gauss-Hermite quadrature, a block of clusters at a time.

The score is the mean of the conditional score over the nodes, and the Hessian is the mean conditional Hessian plus
the score's variance (Louis 1982). Blocks have a bounded size, so memory does not grow with rows times nodes.
"""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mle_reference.arrays import Array, floats, quiet
from mle_reference.latent import kernels, rules
from mle_reference.latent.block import Block, Rows, feature_pairs
from mle_reference.latent.centring import Centring
from mle_reference.latent.one_node import OneNode
from mle_reference.numerics.threads import map_chunks

_BLOCK = 300_000  # numbers in a block's arrays: enough to hide NumPy's overhead, and few enough for the cache
_SLAB = 12_000  # rows by nodes in one visit to the response
_MANY_NODES = 500  # from which a matrix product for each group outruns the kernel


@dataclass
class Integral:
    """One pass over the data. What was not asked for is empty."""

    values: Array  # by folded cluster
    moments: Array  # (folded groups, r + 1, r + 1): the mean of (1, θ)(1, θ)' given the data
    gradient: Array
    hessian: Array  # with the nodes held still; exact for one adaptive node
    outer: Array  # the clusters' outer products of scores, summed
    value: float = 0.0


@quiet
def integrate(rows: Rows, x: Array, nodes: int, adaptive: bool, *wanted: str) -> Integral:
    """Integrate every cluster. ``wanted`` may name "hessian", "outer" and "moments"."""
    p, r, starts = len(x), len(rows.z), rows.groups[rows.clusters]
    values = np.full(len(rows.repeats), -np.inf)
    moments = np.full(((len(rows.groups) - 1) * ("moments" in wanted), r + 1, r + 1), np.nan)
    sizes = starts * (3 * nodes**r + 3 * p) + rows.clusters * nodes**r * (p + r * r + 4) * (r > 0)

    @np.errstate(all="ignore")  # a thread has its own
    def chunk(start: int, stop: int) -> Integral:
        hessian, outer = (np.zeros((p, p) if name in wanted else 0) for name in ("hessian", "outer"))
        total = Integral(values, moments, np.zeros(p), hessian, outer)
        first, extent = int(sizes[start]), int(sizes[stop] - sizes[start])
        count = extent // _BLOCK + 1
        inner = (int(sizes.searchsorted(first + extent * k // count)) for k in range(1, count))
        for low, high in pairwise(dict.fromkeys([start, *inner, stop])):
            block = rows.block(x, low, high)
            if not block.cells.possible:
                continue
            if r and adaptive and nodes == 1 and "moments" not in wanted:
                one = OneNode(block)
                values[low:high], scores = one.values, one.scores
                total.gradient += scores @ block.repeats
                total.hessian += one.hessian() if "hessian" in wanted else 0.0
            elif r:
                groups = moments[rows.clusters[low] : rows.clusters[high]]
                values[low:high], scores = _clustered(block, nodes, adaptive, wanted, total.hessian, groups)
                total.gradient += scores @ block.repeats
            else:
                values[low:high], local = _independent(block, total.hessian)
                total.gradient += block.gradient(local)
                scores = block.scores(local) if "outer" in wanted else local[:0]
            if "outer" in wanted:
                total.outer += (scores * block.repeats) @ scores.T
        return total

    # Every chunk returns a Hessian, so a very wide model gets few chunks.
    cost = min((nodes**r + 6 * bool(r)) / 2.5, 5e11 / (p * p * len(rows.weights)))
    result, *others = map_chunks(chunk, starts, cost)
    for part in others:
        result.gradient += part.gradient
        result.hessian += part.hessian
        result.outer += part.outer
    result.hessian = (result.hessian + result.hessian.T) / 2
    values[np.isnan(values)] = -np.inf
    result.value = float((values * rows.repeats).sum())
    return result


def _independent(block: Block, hessian: Array) -> tuple[Array, Array]:
    """Each row's log-likelihood, and its derivatives by the local quantities, where there is nothing to integrate."""
    size = len(block.weights)
    firsts, seconds = block.at_one_shift(np.zeros(size), bool(hessian.size))
    if hessian.size:
        hessian += block.hessian(seconds)
    local = np.vstack([firsts[1:], block.direction @ firsts[1:]])
    return block.weights * firsts[0], block.weights * local


def _clustered(
    block: Block, nodes: int, adaptive: bool, wanted: Collection[str], hessian: Array, moments: Array
) -> tuple[Array, Array]:
    """Each cluster's log-likelihood and score. Adds to ``hessian`` and fills ``moments`` where they are wanted."""
    centring, r, own, p = Centring(block), block.r, block.own, block.count
    if adaptive:
        # Many nodes forgive a mode that is slightly off; the Laplace approximation does not.
        centring.adapt(1e-19 if nodes < 5 else 1e-12)
    # The group's own effects vary fastest along the nodes.
    grid, log_weights = rules.points(nodes, r)[0][::-1], rules.points(nodes, own)[1]
    theta = floats(centring.mode[:, :, None] + centring.root.swapaxes(1, 2) @ grid)
    sweeps = _Sweeps(block, theta, "hessian" in wanted)
    sums, shape = sweeps.sums, (len(block.groups), -1, nodes**own)

    prior = centring.prior[:, :, None] * theta
    scales = np.log(np.einsum("aag->ag", centring.root))
    values, share = _normalised((sums[-1] - np.einsum("agq,agq->gq", prior, theta) / 2).reshape(shape) + log_weights)
    values += scales[:own].sum(axis=0)[:, None]
    given_shared = np.einsum("pgsq,gsq->pgs", sums[:p].reshape(p, *shape), share)
    if block.nested:
        values, shared = _normalised(block.by_cluster(values, 0) + rules.points(nodes, r - own)[1])
        values += scales[own:, block.clusters].sum(axis=0)
        joint = (share * shared[block.cluster][:, :, None]).reshape(theta.shape[1:])
        cluster_given_shared = block.by_cluster(given_shared, 1)
        scores = np.einsum("pks,ks->pk", cluster_given_shared, shared)
    else:
        values, joint, scores = values[:, 0], share[:, 0], given_shared[:, :, 0]

    if hessian.size or moments.size:
        first, second = feature_pairs(r)
        padded = np.concatenate([np.ones((1, *joint.shape)), theta])
        features = (padded * joint)[first] * padded[second]
    if moments.size:
        moments[:, first, second] = moments[:, second, first] = features.sum(axis=2).T
    if hessian.size:
        hessian += block.hessian(sweeps.averages(floats(features)))
        weights = joint * block.repeats[block.cluster][:, None]
        hessian += _spread(sums[:p].reshape(p, *shape), given_shared, weights.reshape(shape))
        if block.nested:
            hessian += _spread(cluster_given_shared, scores, shared * block.repeats[:, None])
    if adaptive:
        pull = (sums[p:-1] - prior) * joint
        scores = scores + centring.movement(pull.sum(axis=2), (pull @ grid.T).swapaxes(1, 2))
    return values, scores


def _normalised(logs: Array) -> tuple[Array, Array]:
    """The log of the sum of exponentials along the last axis, and each term's share of it."""
    top = np.maximum(logs.max(axis=-1, keepdims=True), -1e300)
    terms = np.exp(logs - top)
    total = terms.sum(axis=-1, keepdims=True)
    return (top + np.log(total))[..., 0], terms / np.maximum(total, 1.0)


def _spread(values: Array, means: Array, weights: Array) -> Array:
    """The weighted sum of outer products of (coordinates, ..., nodes) values about their means."""
    centred = values - means[..., None]
    centred *= np.sqrt(weights)
    flat = centred.reshape(len(values), -1)
    return flat @ flat.T


class _Sweeps:
    """The rows at the nodes. Their second derivatives are kept or, for a huge cluster, computed again in slabs."""

    def __init__(self, block: Block, theta: Array, curvature: bool) -> None:
        self.block, self.theta = block, theta
        self.kept, size = block.pairs * curvature, len(block.group)
        self.slab = max(1, 8 * _BLOCK // (theta.shape[2] * max(self.kept, 1)))
        self.sums = np.zeros((block.count + block.r + 1, *theta.shape[1:]))
        self.bends = self._sweep(0, size, self.kept if size <= self.slab else 0, self.sums)

    def _sweep(self, start: int, stop: int, kept: int, sums: Array) -> Array:
        block, theta, nodes, arguments = self.block, self.theta, self.theta.shape[2], len(self.block.direction)
        step = min(max(1, _SLAB // nodes), stop - start)
        shifts, firsts = np.empty((step, nodes)), np.empty((step, 1 + arguments, nodes))
        bends, scratch = np.empty((stop - start, kept, nodes)), np.empty((1 + block.r, nodes))
        chain_rule = (block.group, block.weights, block.direction, block.chain, block.v, block.route, theta, scratch)
        for low in range(start, stop, step):
            size = min(step, stop - low)
            kernels.shifts_at(low, block.group, block.v, theta, shifts[:size])
            block.cells.at_nodes(low, shifts[:size], firsts[:size], bends[low - start : low - start + size])
            kernels.accumulate(low, firsts[:size], *chain_rule, sums)
        return bends

    def averages(self, features: Array) -> Array:
        """(rows, bends, features)."""
        size = len(self.block.group)
        out, spare = np.empty((size, self.kept, len(features))), np.zeros(self.sums.shape if size > self.slab else 0)
        for start in range(0, size, self.slab):
            bends = self._sweep(start, min(start + self.slab, size), self.kept, spare) if spare.size else self.bends
            self._average(start, bends, features, out)
        return out

    def _average(self, start: int, bends: Array, features: Array, out: Array) -> None:
        group = self.block.group[start : start + len(bends)]
        if features.shape[2] < _MANY_NODES:
            kernels.average(start, self.block.group, bends, features, out)
            return
        for low, high in pairwise([0, *(np.flatnonzero(np.diff(group)) + 1), len(group)]):
            product = bends[low:high].reshape(-1, bends.shape[2]) @ features[:, group[low]].T
            out[start + low : start + high] = product.reshape(high - low, self.kept, -1)
