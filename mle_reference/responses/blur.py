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
    """The mean score over the nodes, and the mean Hessian plus the score's variance, for the rows from ``start``.

    The predictor moves the arguments along the direction, and √v does so times ε. So all follows from the means of
    the arguments' own derivatives times 1, ε and ε².
    """
    eta, (rows, shifts, nodes) = len(direction), epsilon.shape
    root, share, means = eta + 1, np.empty(nodes), np.empty(eta)
    for i in range(rows):
        row, s = start + i, sd[start + i]
        for o in range(shifts):
            top, total, base, points = -1e300, 0.0, o * nodes, epsilon[i, o]
            for q in range(nodes):
                share[q] = firsts[i, 0, base + q] + log_weights[q] - points[q] ** 2 / 2
                top = max(top, share[q])
            for q in range(nodes):
                share[q] = math.exp(share[q] - top)
                total += share[q]
            value[row, o], scale = top + math.log(total) if total > 0 else -math.inf, 1 / max(total, 1.0)
            by_eta = by_root = 0.0
            for a in range(eta):
                plain = once = 0.0
                for q in range(nodes):
                    term = share[q] * firsts[i, 1 + a, base + q]
                    plain, once = plain + term, once + term * points[q]
                first[a, row, o] = means[a] = plain * scale
                by_eta, by_root = by_eta + direction[a] * means[a], by_root + direction[a] * once * scale
                second[eta, a, row, o] = second[root, a, row, o] = 0.0
            # These are means of ℓ″ + ℓ′ℓ′, from which the products of the mean scores are then taken.
            of_root = 0.0
            for a in range(eta):
                for b in range(a + 1):
                    plain = once = twice = 0.0
                    for q in range(nodes):
                        bend = seconds[i, a * (a + 1) // 2 + b, base + q]
                        term = share[q] * (bend + firsts[i, 1 + a, base + q] * firsts[i, 1 + b, base + q])
                        plain, once, twice = plain + term, once + term * points[q], twice + term * points[q] ** 2
                    second[a, b, row, o] = second[b, a, row, o] = plain = plain * scale - means[a] * means[b]
                    for one, other, counts in ((a, b, 1.0), (b, a, 1.0 * (b < a))):
                        second[eta, one, row, o] += counts * direction[other] * plain
                        second[root, one, row, o] += counts * direction[other] * once * scale
                        of_root += counts * direction[a] * direction[b] * twice * scale
            # From the root to the variance.
            half, of_eta, crossed = 0.5 / s, 0.0, 0.0
            for a in range(eta):
                second[a, eta, row, o] = second[eta, a, row, o]
                second[a, root, row, o] = second[root, a, row, o] = (
                    second[root, a, row, o] - by_root * means[a]
                ) * half
                of_eta += direction[a] * second[eta, a, row, o]
                crossed += direction[a] * second[root, a, row, o]
            first[eta, row, o], first[root, row, o] = by_eta, by_root * half
            second[eta, eta, row, o] = of_eta
            second[eta, root, row, o] = second[root, eta, row, o] = crossed
            second[root, root, row, o] = (of_root - by_root * by_root - by_root / s) * half * half
