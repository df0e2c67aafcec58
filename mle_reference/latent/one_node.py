"""Laplace's approximation for one grouping or two nested ones, with its own gradient and Hessian.

The value is g − log|H|/2 at the mode. Hold B = H⁻¹ and the multiplier λ of the mode's equation still, and let
F = g − tr(B H)/2 + λ'∇g. The gradient is F's at the mode. The Hessian is F's along the mode's tangent, plus
tr(B dH B dH)/2. A row's part of F is w (ℓ + u Dℓ + q D²ℓ/2), with u = v'λ and q = v'Bv.
"""

import numpy as np

from mle_reference.arrays import Array, floats
from mle_reference.latent.block import Block
from mle_reference.latent.centring import Centring

_STEP = 2e-3  # of the predictor. Differences serve only for the fourth derivatives, in what log|H| adds to the Hessian.


class OneNode:
    """A block's clusters at their modes, which ``centring`` has found. ``values`` and ``scores`` are by cluster."""

    def __init__(self, block: Block, centring: Centring) -> None:
        self.block, self.centring, mode = block, centring, centring.mode
        own = block.by_group(block.weights * centring.logs) - (centring.prior * mode**2).sum(axis=0) / 2
        self.values = block.by_cluster(own) + centring.log_volume()

        self.root, self.mode = centring.root.take(block.group, axis=-1), mode.take(block.group, axis=-1)
        self.white = np.einsum("aki,ai->ki", self.root, block.v)  # S'v
        self.solved = np.einsum("aki,ki->ai", self.root, self.white)  # Bv
        bent = -0.5 * self.solved
        multiplier = centring.solve(block.by_group(block.third_pull(centring.table, bent)))
        self.multiplier = multiplier.take(block.group, axis=-1)
        self.scores = block.scores(block.movement(centring.table, self.mode, bent, self.multiplier, held=True))

    def hessian(self) -> Array:
        """Summed over the clusters, with their weights."""
        block, centring, table = self.block, self.centring, self.centring.table
        slope, bend, third = block.weights * (block.direction @ table)
        moves, z, columns = self._held_moves()
        elements, first = np.arange(block.count - len(z), block.count), block.count - len(z)

        held = np.einsum("kpi,ki->pi", moves, block.weights * table[1])
        pulls = block.by_group(held[:, None] * block.v)
        pulls[elements, columns] += block.by_group(slope * z)
        tangents = centring.solve(pulls)  # (coordinates, r, groups)
        carried = np.einsum("pai,ai->pi", tangents.take(block.group, axis=-1), block.v)  # the mode's part of dη
        for k in np.flatnonzero(block.direction):
            moves[k] += block.direction[k] * carried

        u, q = (self.multiplier * block.v).sum(axis=0), (self.white * self.white).sum(axis=0)
        of_slope, of_bend = held + bend * carried, np.einsum("kpi,ki->pi", moves, block.weights * table[2])
        repeats, half = block.row_repeats, block.hessian_along(moves, self._seconds(u, q)) / 2  # and its transpose
        # An element of T also changes v, and so u, q, and the shift that the mode's own move makes.
        z_repeated, rate = z * repeats, slope + u * bend + q * third / 2
        half[first:] += (z_repeated * self.multiplier[columns]) @ of_slope.T
        half[first:] += (z_repeated * self.solved[columns]) @ of_bend.T
        loads = self.root[columns] * z[:, None]  # S' dv
        half[first:, first:] += _products(loads, repeats * bend / 2)
        half[first:] += np.einsum("eg,peg->ep", block.by_group(z_repeated * rate), tangents[:, columns])

        weights = block.repeats[block.cluster]
        curved = self._change_of_curvature(of_bend, loads, bend)
        return half + half.T - _products(tangents, centring.prior * weights) + curved

    def _held_moves(self) -> tuple[Array, Array, Array]:
        """The (arguments, coordinates, rows) derivatives with θ held; and the z and column of each element of T."""
        block, eta = self.block, len(self.block.direction)
        moves = np.zeros((eta, block.count, len(block.weights)))
        for run in block.runs:
            entries = block.chain[run.entries]
            if run.local < eta:
                moves[run.local, run.coordinates] += entries
            else:
                shifts = entries if run.local == eta else entries * self.mode[run.local - eta - 1]
                moves[:, run.coordinates] += block.direction[:, None, None] * shifts
        of_factor = np.flatnonzero(block.route[0] > eta)
        return moves, block.chain[of_factor], block.route[0, of_factor] - eta - 1

    def _seconds(self, u: Array, q: Array) -> Array:
        """The second derivatives of each row's part of F by its arguments, (rows, pairs), without its weight."""
        block = self.block
        shifts = np.empty((len(u), 3))
        shifts[:, 1] = (block.v * self.mode).sum(axis=0)
        shifts[:, 0], shifts[:, 2] = shifts[:, 1] - _STEP, shifts[:, 1] + _STEP
        firsts, seconds = np.empty((len(u), 1 + len(block.direction), 3)), np.empty((len(u), block.pairs, 3))
        block.cells.at_nodes(0, shifts, firsts, seconds)
        (below, middle, above), odd, even = floats(seconds.T), u / (2 * _STEP), q / (2 * _STEP**2)
        return floats((middle + (even + odd) * (above - middle) + (even - odd) * (below - middle)).T)

    def _change_of_curvature(self, of_bend: Array, loads: Array, bend: Array) -> Array:
        """tr(B dH B dH)/2 for each pair of coordinates, from the entries of S' dH S."""
        block, white, total = self.block, self.white, np.zeros((self.block.count, self.block.count))
        for a in range(block.r):
            rest = white[a:]
            change = block.by_group(of_bend[:, None] * (white[a] * rest))
            change[-len(loads) :] += block.by_group(bend * (loads[:, a, None] * rest + loads[:, a:] * white[a]))
            weights = block.repeats[block.cluster]
            if a >= block.own:  # the groups of a cluster share these entries
                change, weights = block.by_cluster(change), block.repeats
            change[:, 0] *= np.sqrt(0.5)  # the diagonal's entry has no mirror image
            total += _products(change, weights)
        return total


def _products(values: Array, weights: Array) -> Array:
    """The weighted inner products of each pair along the first axis."""
    return (values * weights).reshape(len(values), -1) @ values.reshape(len(values), -1).T
