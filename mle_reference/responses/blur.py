"""A row's probability averaged over a normal effect on its linear predictor, by adaptive Gauss-Hermite quadrature."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mle_reference.arrays import Array, floats
from mle_reference.compiled import bare
from mle_reference.latent import rules
from mle_reference.latent.modes import find_modes
from mle_reference.latent.response import Cells
from mle_reference.numerics.simd import WIDTH, filled, largest, scalars, total, vectors, where
from mle_reference.numerics.tails import exponential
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
    rows, shifts = shift.shape
    arguments = len(direction)
    size = arguments + 2
    jet = Jet(np.empty((rows, shifts)), np.empty((size, rows, shifts)), np.empty((size, size, rows, shifts)))
    grid, _, log_weights = rules.padded_grid(nodes, 1)
    sd, step = np.sqrt(variance + _LEAST), max(1, _SLAB // (shifts * len(log_weights)))
    integrands = _Integrands(cells, direction, first, shift, sd[:, None])
    near, _ = find_modes(integrands, np.zeros(shift.shape), _ROUGHLY, steps=80)
    mode, width = near + integrands.step, 1 / np.sqrt(integrands.curvature)
    placing = np.stack([shift + sd[:, None] * mode, sd[:, None] * width], axis=-1)  # times the grid's (1, x)
    constants = floats(direction), sd, mode, width, grid[1], log_weights, np.empty((3, len(log_weights) + arguments))
    for start in range(0, rows, step):
        at = (placing[start : start + step].reshape(-1, 2) @ grid).reshape(-1, shifts * len(log_weights))
        _average(start, *visit(cells, arguments, first + start, at), *constants, *jet)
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


@bare()
def _average(
    start: int,
    firsts: Array,
    seconds: Array,
    direction: Array,
    sd: Array,
    mode: Array,
    width: Array,
    points: Array,
    log_weights: Array,
    work: Array,
    value: Array,
    first_out: Array,
    second_out: Array,
) -> None:
    """The mean score over the nodes, and the mean Hessian plus the score's variance, for the rows from ``start``.

    The predictor moves the arguments along the direction, and √v does so times ε. So all follows from the means of
    the arguments' own derivatives times 1, ε and ε².
    """
    eta, root, nodes = len(direction), len(direction) + 1, len(points)
    share, epsilon, means = vectors(work)[0], vectors(work)[1], scalars(work)[2]
    along, first, second = scalars(direction), scalars(first_out), scalars(second_out)
    for i in range(len(firsts)):
        row = start + i
        s = sd[row]
        slopes, curvatures = vectors(firsts)[i], vectors(seconds)[i]
        for o in range(value.shape[1]):
            highest, mass, base = filled(-1e300), filled(0.0), o * nodes
            for q in range(0, nodes, WIDTH):
                epsilon[q] = mode[row, o] + width[row, o] * vectors(points)[q]
                share[q] = slopes[0, base + q] + vectors(log_weights)[q] - 0.5 * epsilon[q] * epsilon[q]
                highest = where(share[q] > highest, share[q], highest)
            top = largest(highest)
            for q in range(0, nodes, WIDTH):
                share[q] = exponential(share[q] - top)[0]
                mass += share[q]
            whole = total(mass)
            value[row, o] = top + math.log(whole) if whole > 0 else -math.inf
            scale = 1 / max(whole, 1.0)
            by_eta = by_root = 0.0
            for a in range(eta):
                plain = once = filled(0.0)
                for q in range(0, nodes, WIDTH):
                    term = share[q] * slopes[1 + a, base + q]
                    plain, once = plain + term, once + term * epsilon[q]
                first[a, row, o] = means[a] = total(plain) * scale
                by_eta, by_root = by_eta + along[a] * means[a], by_root + along[a] * total(once) * scale
                second[eta, a, row, o] = second[root, a, row, o] = 0.0
            # These are means of ℓ″ + ℓ′ℓ′, from which the products of the mean scores are then taken.
            of_root = 0.0
            for a in range(eta):
                for b in range(a + 1):
                    plain = once = twice = filled(0.0)
                    for q in range(0, nodes, WIDTH):
                        curvature = curvatures[a * (a + 1) // 2 + b, base + q]
                        term = share[q] * (curvature + slopes[1 + a, base + q] * slopes[1 + b, base + q])
                        plain, once = plain + term, once + term * epsilon[q]
                        twice += term * epsilon[q] * epsilon[q]
                    second[a, b, row, o] = second[b, a, row, o] = central = total(plain) * scale - means[a] * means[b]
                    for one, other, counts in ((a, b, 1.0), (b, a, 1.0 * (b < a))):
                        second[eta, one, row, o] += counts * along[other] * central
                        second[root, one, row, o] += counts * along[other] * total(once) * scale
                        of_root += counts * along[a] * along[b] * total(twice) * scale
            # From the root to the variance.
            half, of_eta, crossed = 0.5 / s, 0.0, 0.0
            for a in range(eta):
                second[a, eta, row, o] = second[eta, a, row, o]
                second[a, root, row, o] = second[root, a, row, o] = (
                    second[root, a, row, o] - by_root * means[a]
                ) * half
                of_eta += along[a] * second[eta, a, row, o]
                crossed += along[a] * second[root, a, row, o]
            first[eta, row, o], first[root, row, o] = by_eta, by_root * half
            second[eta, eta, row, o] = of_eta
            second[eta, root, row, o] = second[root, eta, row, o] = crossed
            second[root, root, row, o] = (of_root - by_root * by_root - by_root / s) * half * half
