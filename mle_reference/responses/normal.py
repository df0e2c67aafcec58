"""A normal response, which in some rows is only known to lie below or above its value (Tobin 1958).

A row's arguments are its mean η and the coordinate t of the residual variance. With z its distance from η in standard
deviations, ℓ is g(z), less the log of that deviation if the row is not censored.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from mle_reference.arrays import Array
from mle_reference.latent.response import Cells, Term
from mle_reference.responses.blur import Jet
from mle_reference.responses.cells import BaseCells
from mle_reference.responses.predictors import Predictor

_LOG_ROOT_2PI = np.log(2 * np.pi) / 2


class Derivatives(NamedTuple):
    """ℓ and its derivatives by the mean (m) and the variance (w), each (rows, shifts)."""

    value: Array
    m: Array
    w: Array
    mm: Array
    mw: Array
    ww: Array
    mmm: Array
    mmw: Array


@dataclass(frozen=True, eq=False)
class NormalRows:
    """A `Response`. All but ``unit`` itself is in that unit of the user's response."""

    y: Array
    sides: Array  # −1 where the response lies below y, 1 where it lies above, and 0 where it is y
    known: Array  # the variance of the response's own stated error
    mean: Predictor
    spread: Predictor
    unit: float

    direction = np.array([1.0, 0.0])

    def take(self, rows: Array | slice) -> Self:
        own = {name: getattr(self, name)[rows] for name in ("y", "sides", "known")}
        return replace(self, **own, mean=self.mean.take(rows), spread=self.spread.take(rows))

    def moved(self, shift: Array) -> Self:
        return replace(self, mean=self.mean.moved(shift))

    def at(self, x: Array) -> "NormalCells":
        variance, slope, curvature = self.spread.take(slice(1)).variance(x)[:, 0]
        terms = self.mean.term(0), self.spread.term(1)
        return NormalCells(self, self.mean.linear(x) - self.y, variance + self.known, slope, curvature, terms)


@dataclass(frozen=True, eq=False)
class NormalCells(BaseCells):
    rows: NormalRows
    gaps: Array  # η − y
    variance: Array
    slope: float  # of that variance, by t
    second: float  # and its second derivative
    terms: Sequence[Term]

    direction = NormalRows.direction

    @property
    def concave(self) -> bool:
        return True

    def at_nodes(self, start: int, shift: Array, firsts: Array, seconds: Array) -> None:
        by = self.derivatives(start, shift)
        firsts[:, 0], firsts[:, 1] = by.value, by.m
        firsts[:, 2] = by.w * self.slope
        if seconds.shape[1]:
            seconds[:, 0] = by.mm
            seconds[:, 1] = by.mw * self.slope
            seconds[:, 2] = self.twice_by_t(by)

    def along(self, shift: Array) -> tuple[Array, Array]:
        by = self.derivatives(0, shift[:, None])
        table = np.array([[by.m, by.w], [by.mm, by.mw], [by.mmm, by.mmw]])[..., 0]
        table[:, 1] *= self.slope
        return by.value[:, 0], table

    def twice_by_t(self, by: Derivatives) -> Array:
        return by.ww * self.slope**2 + by.w * self.second

    def derivatives(self, start: int, shift: Array, added: Array | float = 0.0) -> Derivatives:
        """For the rows from ``start`` at (rows, shifts) shifts, with something ``added`` to each one's variance."""
        some = slice(start, start + len(shift))
        sides, variance = self.rows.sides[some], (self.variance[some] + added)[:, None]
        precision = 1 / np.where(variance > 0, variance, np.inf)
        exact = (sides == 0)[:, None]
        rate = np.where(sides < 0, -1, 1)[:, None] * np.sqrt(precision)  # of z, by η
        z = (self.gaps[some, None] + shift) * rate
        value = np.log(precision) / 2 - (_LOG_ROOT_2PI + np.log(self.rows.unit)) - z * z / 2
        g1, g2, g3 = -z, np.full(z.shape, -1.0), np.zeros(z.shape)
        if len(censored := np.flatnonzero(sides)):
            value[censored], g1[censored], g2[censored], g3[censored] = _log_cdf(z[censored])
        half, tilt = precision / 2, z * g2 + g1
        return Derivatives(
            value,
            g1 * rate,
            -(z * g1 + exact) * half,
            g2 * precision,
            -tilt * (rate * half),
            (z * (tilt + 2 * g1) + 2 * exact) * half**2,
            g3 * (rate * precision),
            -(z * g3 + 2 * g2) * (precision * half),
        )


def _log_cdf(z: Array) -> tuple[Array, Array, Array, Array]:
    """log Φ(z) and three derivatives."""
    ratio = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
    second = np.clip(-ratio * (z + ratio), -1, 0)  # which only rounding, far down the tail, would leave
    return special.log_ndtr(z), ratio, second, -second * (z + ratio) - ratio * (1 + second)


def blurred_normal(cells: Cells, direction: Array, first: int, shift: Array, variance: Array, nodes: int) -> Jet:
    """`blur.blurred` in closed form: a normal effect adds its variance to the row's own."""
    assert isinstance(cells, NormalCells)
    by = cells.derivatives(first, shift, variance)
    mt, wt = by.mw * cells.slope, by.ww * cells.slope
    by_mean = [by.mm, mt, by.mm, by.mw]
    second = [by_mean, [mt, cells.twice_by_t(by), mt, wt], by_mean, [by.mw, wt, by.mw, by.ww]]
    return Jet(by.value, np.array([by.m, by.w * cells.slope, by.m, by.w]), np.array(second))
