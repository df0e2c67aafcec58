"""A row's probability averaged over a normal effect on its linear predictor, by adaptive Gauss-Hermite quadrature."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mle_reference.arrays import Array, floats
from mle_reference.compiled import kernel
from mle_reference.latent import rules
from mle_reference.latent.modes import find_modes
from mle_reference.latent.response import Cells
from mle_reference.responses.cells import pairs_of, visit

ETA, VARIANCE = -2, -1  # the last two of a jet's quantities, which follow the response's arguments
_LONGEST_STEP = 1.5  # in the linear predictor, on the way to a mode
_ROUGHLY = 0.3  # of an integrand's width: how near its mode the nodes must be centred
_SLAB = 12_000  # rows by nodes in one visit to the response
_LEAST = 1e-12  # is added to a variance, whose derivatives come from those in its root


class Jet(NamedTuple):
    """The log of the averaged probability, with its derivatives by the arguments, the predictor and the variance."""

    value: Array  # (rows, shifts)
    first: Array  # (quantities, rows, shifts)
    second: Array  # (quantities, quantities, rows, shifts)


Blur = Callable[[Cells, Array, int, Array, Array, int], Jet]  # `blurred`, or a closed form for it


def blurred(cells: Cells, direction: Array, first: int, shift: Array, variance: Array, nodes: int) -> Jet:
    """log E p(η + √v ε) for a standard normal ε, in the rows from the ``first``, at (rows, shifts) values of η."""
    (rows, shifts), arguments = shift.shape, len(direction)
    jet = Jet(
        np.empty(shift.shape), np.empty((arguments + 2, *shift.shape)), np.empty((*[arguments + 2] * 2, *shift.shape))
    )
    (points,), log_weights = rules.points(nodes, 1)
    sd, step = np.sqrt(variance + _LEAST), max(1, _SLAB // (shifts * nodes))
    integrands = _Integrands(cells, direction, first, shift, sd[:, None])
    near, _ = find_modes(integrands, np.zeros(shift.shape), _ROUGHLY, steps=80)
    mode, width = near + integrands.step, 1 / np.sqrt(integrands.curvature)
    for start in range(0, rows, step):
        some = slice(start, start + step)
        epsilon = mode[some, :, None] + width[some, :, None] * points
        at = (shift[some, :, None] + sd[some, None, None] * epsilon).reshape(len(epsilon), -1)
        _average(start, *visit(cells, arguments, first + start, at), floats(direction), epsilon, log_weights, sd, *jet)
    jet.value[:] += np.log(width)
    return jet


class _Integrands:
    """The `Density` of each row's ε, at each of its shifts. A convex ℓ is taken as straight."""

    def __init__(self, cells: Cells, direction: Array, first: int, shift: Array, sd: Array) -> None:
        self.cells, self.direction, self.first, self.shift, self.sd = cells, direction, first, shift, sd
        later, earlier = pairs_of(len(direction))
        self._twice = np.where(later == earlier, 1, 2) * direction[later] * direction[earlier]

    def evaluate(self, theta: Array) -> Array:
        sd = self.sd
        firsts, seconds = visit(self.cells, len(self.direction), self.first, self.shift + sd * theta)
        slope = np.einsum("a,nas->ns", self.direction, firsts[:, 1:])
        self.curvature = 1 + sd * sd * np.maximum(-np.einsum("a,nas->ns", self._twice, seconds), 0)
        self.step = np.clip((sd * slope - theta) / self.curvature, -_LONGEST_STEP / sd, _LONGEST_STEP / sd)
        return firsts[:, 0] - theta * theta / 2

    def newton_step(self) -> tuple[Array, float]:
        """A step of Δ in the predictor leaves an error of about Δ²/2, which is here counted in widths."""
        return self.step, (self.step**2 * self.sd * np.sqrt(self.curvature)).max()


@kernel()
def _average(
    start: int,
    firsts: Array,
    seconds: Array,
    direction: Array,
    epsilon: Array,
    log_weights: Array,
    sd: Array,
    value: Array,
    first: Array,
    second: Array,
) -> None:
    """The mean score over the nodes, and the mean Hessian plus the score's variance, for the rows from ``start``."""
    arguments, (rows, shifts, nodes) = len(direction), epsilon.shape
    size = arguments + 2
    share, score, bends = np.empty(nodes), np.empty((size, nodes)), np.empty((size, size, nodes))
    for i in range(rows):
        row, s = start + i, sd[start + i]
        for o in range(shifts):
            top, total, base = -1e300, 0.0, o * nodes
            for q in range(nodes):
                share[q] = firsts[i, 0, base + q] + log_weights[q] - epsilon[i, o, q] ** 2 / 2
                top = max(top, share[q])
            for q in range(nodes):
                share[q] = math.exp(share[q] - top)
                total += share[q]
            value[row, o] = top + math.log(total) if total > 0 else -math.inf
            # At each node the predictor moves the arguments along the direction, and √v does so times ε.
            for q in range(nodes):
                share[q] /= max(total, 1.0)
                along, twice = 0.0, 0.0
                for a in range(arguments):
                    score[a, q], crossed = firsts[i, 1 + a, base + q], 0.0
                    for b in range(arguments):
                        high, low = max(a, b), min(a, b)
                        bends[a, b, q] = seconds[i, high * (high + 1) // 2 + low, base + q]
                        crossed += direction[b] * bends[a, b, q]
                    bends[arguments, a, q], bends[size - 1, a, q] = crossed, crossed * epsilon[i, o, q]
                    along += direction[a] * score[a, q]
                    twice += direction[a] * crossed
                e = epsilon[i, o, q]
                score[arguments, q], score[size - 1, q] = along, along * e
                bends[arguments, arguments, q], bends[size - 1, arguments, q] = twice, twice * e
                bends[size - 1, size - 1, q] = twice * e * e
            for a in range(size):
                mean = 0.0
                for q in range(nodes):
                    mean += share[q] * score[a, q]
                for q in range(nodes):
                    score[a, q] -= mean
                first[a, row, o] = mean if a < size - 1 else mean / (2 * s)
                for b in range(a + 1):
                    total = 0.0
                    for q in range(nodes):
                        total += share[q] * (bends[a, b, q] + score[a, q] * score[b, q])
                    if a == size - 1:  # from the root to the variance
                        total = total / (2 * s) if b < a else (total - mean / s) / (4 * s * s)
                    second[a, b, row, o] = second[b, a, row, o] = total
