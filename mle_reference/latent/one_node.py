"""Laplace's approximation for one grouping or two nested ones, with its own gradient and Hessian.

The value is g − log|H|/2 at the mode. Hold B = H⁻¹ and the multiplier λ of the mode's equation still, and let
F = g − tr(B H)/2 + λ'∇g. The gradient is F's at the mode. The Hessian is F's along the mode's tangent, plus
tr(B dH B dH)/2. A row's part of F is w (ℓ + u Dℓ + q D²ℓ/2), with u = v'λ and q = v'Bv.
"""

import numpy as np

from mle_reference.arrays import Array, floats
from mle_reference.compiled import bare
from mle_reference.latent.block import Block, dot, feature_pairs
from mle_reference.latent.centring import Centring
from mle_reference.numerics.simd import WIDTH, padded, scalars, vectors

_STEP = 2e-3  # of the predictor. Differences serve only for the fourth derivatives, in what log|H| adds to the Hessian.


class OneNode:
    """A block's clusters at their modes, which ``centring`` has found. ``values`` and ``scores`` are by cluster."""

    def __init__(self, block: Block, centring: Centring) -> None:
        self.block, self.centring, mode = block, centring, centring.mode
        own = block.by_group(block.weights * centring.logs) - dot(centring.prior * mode, mode) / 2
        self.values = block.by_cluster(own) + centring.log_volume()

        root = centring.root.take(block.group, axis=-1)
        self.white = np.einsum("aki,ai->ki", root, block.v)  # S'v
        self.solved = np.einsum("aki,ki->ai", root, self.white)  # Bv
        adjoint_v = -0.5 * self.solved
        multiplier = centring.solve(block.by_group(block.trace_by_mode(centring.table, adjoint_v)))
        mode = mode.take(block.group, axis=-1)
        self.multiplier = multiplier.take(block.group, axis=-1)
        self.scores = block.scores(block.movement(centring.table, mode, adjoint_v, self.multiplier, held=True))

    def add_hessian(self, out: Array) -> None:
        """Add the clusters' own, with their weights, to a sum that is yet to be symmetrised."""
        block, centring, r, p = self.block, self.centring, self.block.r, self.block.slots.width
        count = len(block.direction) + 1 + r
        first, second = feature_pairs(r - 1)
        held = np.empty((count * (count + 1) // 2, len(block.group)))
        width = padded(2 * r + len(first))
        sums = np.zeros((len(block.groups), p + r, width))
        work = np.zeros((count + r + 4, max(width, count + r)))
        by_row = block.group, block.weights, block.v, self.white, self.solved, self.multiplier, self._seconds()
        routes = block.direction, block.chain, block.by_slot.route, block.slots.of_rows
        _expand(*by_row, *routes, floats(centring.table), centring.mode, centring.root, work, held, sums)
        block.add_hessian_from_local(held, out)

        by_x = sums[:, :p]
        by_mode = sums[:, p:]
        weights = 2 * block.group_repeats[:, None, None]
        tangents = centring.solve(by_x[..., :r].transpose(1, 2, 0)).transpose(2, 0, 1)  # (groups, coordinates, r)
        moved = tangents @ by_mode
        crossed = by_x[..., r : 2 * r] + (moved[..., r : 2 * r] - tangents * centring.prior.T[:, None]) / 2
        block.slots.add_products(crossed * weights, tangents, block.edges[1], out)

        # tr(B dH B dH)/2 from the entries of S' dH S. The groups of a cluster share those of the shared effects.
        change = (by_x + moved)[..., 2 * r : 2 * r + len(first)]
        mirrored = np.where(first == second, 0.25, 0.5)
        own = first < block.own
        block.slots.add_products(change * (weights * (mirrored * own)), change, block.edges[1], out)
        if block.nested:
            change = block.by_cluster(change[..., ~own].T).T
            weights = 2 * block.repeats[:, None, None] * mirrored[~own]
            block.slots.add_products(change * weights, change, np.arange(len(change) + 1), out)

    def _seconds(self) -> Array:
        """The second derivatives of each row's part of F by its arguments, (pairs, rows), without its weight."""
        v, shift = self.block.v, self.block.shift(self.centring.mode)
        odd = dot(self.multiplier, v) / (2 * _STEP)
        even = dot(self.solved, v) / (2 * _STEP**2)
        below, middle, above = (self.block.cells.at_shift(shift + step, True)[1] for step in (-_STEP, 0.0, _STEP))
        return floats(middle + (even + odd) * (above - middle) + (even - odd) * (below - middle))


@bare()
def _expand(
    group: Array,
    weights: Array,
    v: Array,
    white: Array,
    solved: Array,
    multiplier: Array,
    seconds: Array,
    direction: Array,
    chain: Array,
    route: Array,
    slots: Array,
    table: Array,
    mode: Array,
    root: Array,
    work: Array,
    held: Array,
    sums: Array,
) -> None:
    """F's second derivatives by each row's local quantities go to ``held``, in the order of `Cells.at_nodes`.

    ``sums`` is (groups, slots and then θ, entries). Its entries take the derivatives of ∇g, of ∇F and of the
    upper triangle of −S'HS, with S held.
    """
    v, white, solved, multiplier = scalars(v), scalars(white), scalars(solved), scalars(multiplier)
    seconds, direction, table, root = scalars(seconds), scalars(direction), scalars(table), scalars(root)
    held, local = scalars(held), scalars(work)
    eta, r = len(direction), len(v)
    count, p = eta + 1 + r, sums.shape[1] - r
    # By each local quantity and then θ: how far it moves the predictor, and the derivatives of Dℓ, D²ℓ and DF.
    reach = local[count + r]
    of_slope = local[count + r + 1]
    of_curvature = local[count + r + 2]
    of_rate = local[count + r + 3]
    for i in range(len(weights)):
        g = scalars(group)[i]
        rate, slope, curvature, third, twice = 0.0, 0.0, 0.0, 0.0, 0.0
        for k in range(eta):
            of_slope[k] = table[1, k, i]
            of_curvature[k] = table[2, k, i]
            of_rate[k] = 0.0
            for m in range(k + 1):
                second = held[k * (k + 1) // 2 + m, i] = seconds[k * (k + 1) // 2 + m, i]
                of_rate[k] += second * direction[m]
                of_rate[m] += second * direction[k] * (m < k)
        for k in range(eta):
            slope, curvature = slope + direction[k] * table[0, k, i], curvature + direction[k] * of_slope[k]
            third, twice = third + direction[k] * of_curvature[k], twice + direction[k] * of_rate[k]
        reach[eta], rate = 1.0, slope
        for a in range(r):
            reach[eta + 1 + a], reach[count + a] = scalars(mode)[a, g], v[a, i]
            rate += v[a, i] * (multiplier[a, i] * curvature + solved[a, i] * third / 2)
        for k in range(eta, count + r):
            of_slope[k] = reach[k] * curvature
            of_curvature[k] = reach[k] * third
            of_rate[k] = reach[k] * twice

        # An entry of v also changes u and q.
        for k in range(eta, count):
            a = k - eta - 1
            if a >= 0:
                of_rate[k] += multiplier[a, i] * curvature + solved[a, i] * third
            for m in range(k + 1):
                second = reach[k] * of_rate[m]
                if a >= 0:
                    second += multiplier[a, i] * of_slope[m] + solved[a, i] * of_curvature[m]
                    for b in range(a if m > eta else r, r):
                        second += curvature * root[a, b, g] * root[m - eta - 1, b, g]
                held[k * (k + 1) // 2 + m, i] = second

        for k in range(count + r):
            entry, own = 2 * r, k - eta - 1
            is_load = 0 <= own < r
            for a in range(r):
                local[k, a] = of_slope[k] * v[a, i] + (slope if a == own else 0.0)
                local[k, r + a] = of_rate[k] * v[a, i] + (rate if a == own else 0.0)
                for b in range(a, r):
                    local[k, entry] = of_curvature[k] * white[a, i] * white[b, i]
                    if is_load:
                        local[k, entry] += curvature * (root[own, a, g] * white[b, i] + root[own, b, g] * white[a, i])
                    entry += 1
        for e in range(len(chain) + r):
            load = scalars(weights)[i]
            k = count + e - len(chain)
            target = p + e - len(chain)
            if e < len(chain):
                load = load * scalars(chain)[e, i]
                k = scalars(route)[0, e]
                target = scalars(route)[1, e]
            if e < len(slots):
                target = scalars(slots)[e, i]
            out = vectors(sums)[g, target]
            for q in range(0, len(out), WIDTH):
                out[q] += load * vectors(work)[k, q]
