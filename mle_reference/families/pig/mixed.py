"""One count as a `latent.response.Response`, so that its random effects are integrated as those of ratings are.

Its arguments are log μ and, unless τ is held at 0, the linear predictor of τ.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from mle_reference.arrays import Array, floats
from mle_reference.compiled import kernel
from mle_reference.families.pig.arrays import CountArrays
from mle_reference.families.pig.kernels import stirling_rest, total
from mle_reference.families.pig.negative_binomial import derivatives
from mle_reference.families.pig.predictors import Predictors, row_columns
from mle_reference.latent.folding import fold
from mle_reference.latent.problem import MixedProblem
from mle_reference.latent.response import Cells, Term

_FAR = 3.0  # a log mean this far from the count's logarithm is a poor start for Newton's method
_HIGHEST = 200.0  # of a log mean. Beyond it the derivatives overflow, and the probability is taken as 0


@kernel()
def _poisson_constants(counts: Array) -> Array:
    """(2, rows): log y, and the log-probability of y at a mean of y."""
    constants = np.zeros((2, len(counts)))
    for i, y in enumerate(counts):
        constants[0, i], constants[1, i] = math.log(max(y, 1.0)), -stirling_rest(y)
    return constants


@kernel()
def _poisson_at_nodes(counts: Array, table: Array, start: int, shift: Array, firsts: Array, seconds: Array) -> None:
    """``table`` has log μ and the `_poisson_constants`."""
    for i in range(len(shift)):
        y, eta, log_y, peak = counts[start + i], table[0, start + i], table[1, start + i], table[2, start + i]
        for q in range(shift.shape[1]):
            here = eta + shift[i, q]
            possible = here < _HIGHEST
            mean = math.exp(here) if possible else 0.0
            firsts[i, 0, q] = peak + y * (here - log_y) + (y - mean) if possible else -math.inf
            firsts[i, 1, q] = y - mean if possible else 0.0
            if seconds.shape[1]:
                seconds[i, 0, q] = -mean


@kernel()
def _at_nodes(counts: Array, table: Array, start: int, shift: Array, firsts: Array, seconds: Array) -> None:
    """``table`` has log μ, τ, and the two derivatives of τ in its predictor."""
    for i in range(len(shift)):
        y, eta = counts[start + i], table[0, start + i]
        tau, slope, bend = table[1, start + i], table[2, start + i], table[3, start + i]
        for q in range(shift.shape[1]):
            value, d_a, d_t, d_aa, d_at, d_tt = total(y, math.exp(eta + shift[i, q]), tau)
            if not math.isfinite(value + d_tt):
                value, d_a, d_t, d_aa, d_at, d_tt = -math.inf, 0.0, 0.0, 0.0, 0.0, 0.0
            firsts[i, 0, q], firsts[i, 1, q], firsts[i, 2, q] = value, d_a, d_t * slope
            if seconds.shape[1]:
                seconds[i, 0, q], seconds[i, 1, q] = d_aa, d_at * slope
                seconds[i, 2, q] = d_tt * slope * slope + d_t * bend


@kernel()
def _along(counts: Array, table: Array, shift: Array, logs: Array, out: Array) -> None:
    """The third derivatives come from Bessel's equation, which gives ℓ_aa from E = E[vμ | y] = y − ℓ_a:

    ℓ_aa = μ²/r² + E(q(1 + 2y) − 1) − E², with r² = 1 + 2τμ and q = τμ/r².
    """
    for i, y in enumerate(counts):
        mean, tau, slope = math.exp(table[0, i] + shift[i]), table[1, i], table[2, i]
        logs[i], d_a, d_t, d_aa, d_at, _ = total(y, mean, tau)
        r2, rate = 1 + 2 * tau * mean, y - d_a
        p = mean / r2
        q = tau * p
        through_rate = 1 + 2 * rate - q * (1 + 2 * y)
        d_aaa = d_aa * through_rate + 2 * mean * p * (1 - q) + rate * (1 + 2 * y) * q / r2
        d_aat = d_at * through_rate - 2 * mean * p * p + rate * (1 + 2 * y) * p / r2
        out[0, 0, i], out[1, 0, i], out[2, 0, i] = d_a, d_aa, d_aaa
        out[0, 1, i], out[1, 1, i], out[2, 1, i] = d_t * slope, d_at * slope, d_aat * slope


@dataclass(frozen=True, eq=False)
class CountCells:
    """Some rows at one value of the coordinates. ``table`` is as the kernels above take it."""

    counts: Array
    table: Array
    terms: tuple[Term, ...]
    poisson: bool
    rough: bool = False  # take the log of a count as normal, which makes a `guide`

    @property
    def possible(self) -> bool:
        return bool(np.isfinite(self.table).all())

    def along(self, shift: Array) -> tuple[Array, Array]:
        y, eta = self.counts, self.table[0] + shift
        logs, out = np.empty(len(y)), np.zeros((3, len(self.terms), len(y)))
        if self.rough:
            gap, precision = np.log(y + 0.5) - eta, 1 / (1 / (y + 0.5) + (0 if self.poisson else self.table[1]))
            logs, out[0, 0], out[1, 0] = -precision * gap * gap / 2, precision * gap, -precision
        elif self.poisson:
            mean = np.exp(eta)
            logs, out[0, 0], out[1:, 0] = self.table[2] + y * (eta - self.table[1]) + (y - mean), y - mean, -mean
        else:
            _along(y, self.table, floats(shift), logs, out)
        return logs, out

    def at_shift(self, shift: Array, curvature: bool) -> tuple[Array, Array]:
        count = len(self.terms)
        firsts, seconds = (np.empty((len(shift), k, 1)) for k in (1 + count, count * (count + 1) // 2 * curvature))
        self.at_nodes(0, floats(shift[:, None]), firsts, seconds)
        return floats(firsts[..., 0].T), floats(seconds[..., 0].T)

    def at_nodes(self, start: int, shift: Array, firsts: Array, seconds: Array) -> None:
        (_poisson_at_nodes if self.poisson else _at_nodes)(self.counts, self.table, start, shift, firsts, seconds)

    def guide(self) -> Cells | None:
        far = np.abs(np.log(self.counts + 0.5) - self.table[0]) > _FAR
        return replace(self, rough=True) if (far & ((self.counts > 20) | (self.table[0] > _FAR))).any() else None


class GammaCells(CountCells):
    """The same for the negative binomial."""

    def along(self, shift: Array) -> tuple[Array, Array]:
        if self.rough:
            return super().along(shift)
        d, slope = derivatives(self.counts, np.exp(self.table[0] + shift), self.table[1]), self.table[2]
        return d.value, np.array([[d.a, d.t * slope], [d.aa, d.at * slope], [d.aaa, d.aat * slope]])

    def at_nodes(self, start: int, shift: Array, firsts: Array, seconds: Array) -> None:
        rows = slice(start, start + len(shift))
        eta, tau, slope, bend = self.table[:, rows, None]
        d = derivatives(self.counts[rows, None], np.exp(eta + shift), tau)
        parts = np.stack([d.value, d.a, d.t * slope, d.aa, d.at * slope, d.tt * slope**2 + d.t * bend], axis=1)
        parts = np.where(np.isfinite(parts).all(axis=1, keepdims=True), parts, np.c_[[-np.inf, 0, 0, 0, 0, 0]])
        firsts[:], seconds[:] = parts[:, :3], parts[:, 3 : 3 + seconds.shape[1]]


@dataclass(frozen=True, eq=False)
class CountResponse:
    counts: Array
    predictors: Predictors  # of log μ and of τ
    constants: Array | None  # the Poisson's, where τ is held at 0
    cells: type[CountCells] = CountCells

    @property
    def direction(self) -> Array:
        return np.array([1.0, 0.0] if self.constants is None else [1.0])

    def take(self, rows: Array | slice) -> Self:
        constants = None if self.constants is None else self.constants[:, rows]
        return replace(self, counts=self.counts[rows], predictors=self.predictors.take(rows), constants=constants)

    def moved(self, shift: Array) -> Self:
        mean, tau = self.predictors
        return replace(self, predictors=Predictors([replace(mean, offset=mean.offset + shift), tau]))

    def at(self, x: Array) -> CountCells:
        mean, tau = self.predictors
        terms = tuple(Term(k, each.at.start, each.design.T) for k, each in enumerate(self.predictors))
        if self.constants is not None:
            return CountCells(floats(self.counts), np.vstack([mean.linear(x), self.constants]), terms[:1], True)
        root, slope, bend = tau.argument(x)
        table = np.array([mean.linear(x), root * root, 2 * root * slope, 2 * (slope * slope + root * bend)])
        return self.cells(floats(self.counts), table, terms, False)


class MixedCounts(MixedProblem):
    """The coordinates are those of `Predictors`, and then the elements of T."""

    def __init__(self, arrays: CountArrays, adaptive: bool = True) -> None:
        folding = fold(arrays.levels, row_columns(arrays), arrays.weights, np.ones(len(arrays.levels[0].labels)))
        self.arrays, self.predictors = arrays, Predictors.of(arrays).take(folding.rows)
        counts = floats(arrays.counts[folding.rows, 0])
        constants = _poisson_constants(counts) if arrays.held else None
        response = CountResponse(counts, self.predictors, constants, GammaCells if arrays.gamma else CountCells)
        super().__init__(arrays.levels, folding, response, arrays.at.effects.start, adaptive)

    def report(self, x: Array) -> Array:
        return np.concatenate([self.predictors.report(x), self.factors.report(x)], axis=-1)

    def change(self, x: Array) -> Array:
        """The Jacobian of `report`."""
        return block_diag(self.predictors.change(x), self.factors.jacobian(x))

    def coordinates(self, params: Array) -> Array:
        return np.concatenate([self.predictors.coordinates(params), self.factors.coordinates(params)])
