"""A rating with a cumulative link. A row's arguments are its upper cut, its lower cut and any log scale."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from mle_reference.arrays import Array, floats
from mle_reference.latent.response import PREDICTOR, Cells, Term
from mle_reference.numerics.links import LINKS
from mle_reference.numerics.simd import WIDTH
from mle_reference.responses.blur import VARIANCE, Jet
from mle_reference.responses.bound_cells import BoundCells
from mle_reference.responses.cells import pair_places, visit
from mle_reference.responses.kernels import cumulative as kernels
from mle_reference.responses.kernels.bounds import CAUCHY_BETWEEN

_DIRECTION = np.array([-1.0, -1.0, 0.0])
_NO_TABLE = np.empty((0, 0, WIDTH))
# The upper cut, the lower cut, the predictor and the log scale, from the first two and the last.
_QUANTITIES = np.array([[1.0, 0, 0], [0, 1, 0], [-1, -1, 0], [0, 0, 1]])
_PAIRS = np.einsum("la,mb,abp->lmp", _QUANTITIES, _QUANTITIES, np.eye(6)[pair_places(3)])


@dataclass(frozen=True, eq=False)
class Cuts:
    """Every threshold as a sum of a few free ones, ``(free[places] * weights).sum(axis=0)``."""

    places: Array  # (terms, cuts)
    weights: Array

    @classmethod
    def of(cls, count: int, structure: str = "flexible") -> Self:
        """Under a structure the lowest are free, and each further gap repeats an earlier one."""
        k = np.arange(count)
        if structure == "flexible" or count < 3:
            return cls(k[None], np.ones((1, count)))
        if structure == "equidistant":
            return cls(np.array([0 * k, 0 * k + 1]), np.array([1.0 - k, k]))
        implied = k > count // 2
        centre = [0 * k + count // 2, 0 * k + (count - 1) // 2]
        places = np.array([np.where(implied, count - 1 - k, k), *centre])
        return cls(places, np.array([1.0 - 2 * implied, implied, implied]))

    @classmethod
    def between(cls, thresholds: Array, free: Array) -> Self:
        """Where the ``free`` ones move, the others keep the relative places that they have in ``thresholds``."""
        below = np.minimum(np.searchsorted(free, np.arange(len(thresholds)), "right"), len(free) - 1) - 1
        share = (thresholds - thresholds[free[below]]) / np.diff(thresholds[free])[below]
        return cls(np.array([below, below + 1]), np.array([1 - share, share]))

    @property
    def count(self) -> int:
        return int(self.places.shape[1])

    @cached_property
    def free(self) -> int:
        return int(self.places.max()) + 1

    def implied(self, free: Array) -> Array:
        """All the thresholds, along the last axis."""
        return free if self.free == self.count else (free[..., self.places] * self.weights).sum(axis=-2)


@dataclass(frozen=True, eq=False)
class RatingRows:
    """Each matrix is (columns, rows). The coordinates are the free cuts' coefficients by column, then β and τ.

    Where the nominal columns are those of one factor, such as a questionnaire's items, a row has only one that is not
    0. Then ``nominal`` holds just that, and ``level`` says which of the ``width`` columns it is.
    """

    link: int
    cuts: Cuts
    upper: Array  # the cut above each row, or the number of cuts
    lower: Array  # the cut below, or −1
    nominal: Array  # they span a constant and the nominal columns
    x: Array
    scale: Array
    offset: Array
    level: Array
    width: int

    @property
    def direction(self) -> Array:
        return _DIRECTION if len(self.scale) else _DIRECTION[:2]

    @property
    def closed(self) -> tuple[Array, Array]:
        """Which rows have a cut above them, and which have one below."""
        return self.upper < self.cuts.count, self.lower >= 0

    @property
    def whole_nominal(self) -> Array:
        """All ``width`` columns."""
        return self.nominal if len(self.nominal) == self.width else self.nominal * np.eye(self.width)[:, self.level]

    def take(self, rows: Array | slice) -> Self:
        by_row = (self.upper, self.lower, self.nominal, self.x, self.scale, self.offset, self.level)
        parts = [column[..., rows] if isinstance(rows, slice) else column.take(rows, axis=-1) for column in by_row]
        return type(self)(self.link, self.cuts, *parts, width=self.width)  # type: ignore[misc, arg-type]

    def moved(self, shift: Array) -> Self:
        return replace(self, offset=self.offset + shift)

    def rising(self, lowest: int, highest: int) -> Array:
        """Combinations of the arguments, of which none may fall if such a row's probability is to rise for ever."""
        return np.array([[1.0, 0.0], [0.0, -1.0]])[[highest < self.cuts.count, lowest > 0]]

    @property
    def sides(self) -> tuple[Array, Array]:
        """(arguments, rows): the cut that each is, and whether it exists. An open end has the cut of the other."""
        closed, sides = np.array(self.closed), np.array([self.upper, self.lower])
        return np.where(closed, sides, sides[::-1]), closed

    @cached_property
    def ends(self) -> tuple[Array, Array]:
        """The places and the columns of the `sides`, each (arguments, entries, rows)."""
        cuts, closed = self.sides
        places, weights = (each.take(cuts, axis=1).swapaxes(0, 1) for each in (self.cuts.places, self.cuts.weights))
        places = places[:, None] + self.cuts.free * (np.arange(len(self.nominal))[:, None, None] + self.level)
        columns = (weights * closed[:, None])[:, None] * self.nominal[:, None]
        shape = (len(cuts), -1, len(self.upper))
        return places.reshape(shape), columns.reshape(shape)

    @cached_property
    def _at_zero(self) -> Array:
        """The bounds where all coordinates are 0. An open end is infinite."""
        return np.where(self.closed, -self.offset, [[np.inf], [-np.inf]])

    @cached_property
    def _terms(self) -> list[Term]:
        (places, columns), count = self.ends, self.cuts.free * self.width
        cuts = [Term(side, 0, columns[side], places[side]) for side in range(len(places))]
        return [*cuts, Term(PREDICTOR, count, self.x), Term(len(cuts), count + len(self.x), self.scale)]

    def at(self, x: Array) -> Cells:
        (places, columns), cuts = self.ends, self.cuts.free * self.width
        bounds = np.empty((len(places) + 2, len(self.upper)))
        slopes = cuts + len(self.x)
        ends = np.add(np.einsum("sei,sei->si", x.take(places), columns), self._at_zero, out=bounds[:-2])
        ends -= np.dot(x[cuts:slopes], self.x)
        bounds[-1] = np.exp(-x[slopes:] @ self.scale) if len(self.scale) else 1.0
        if len(self.scale):
            ends *= bounds[-1]
        return self._cells(bounds)

    def _cells(self, bounds: Array) -> Cells:
        """``bounds`` has the scaled arguments, a spare row, and 1 / scale."""
        if self.link == LINKS["cauchit"].code:
            return self._plain_cells(CAUCHY_BETWEEN, bounds)
        np.negative(np.expm1(bounds[1] - bounds[0]), out=bounds[2])
        return RatingCells(self.link, len(self.direction), bounds, self._terms)

    def _plain_cells(self, kind: int, bounds: Array) -> Cells:
        categories = np.column_stack([self.lower + 1, self.upper])
        return BoundCells(kind, self.link, categories, floats(bounds[:-2].T), bounds[-1], self.direction, self._terms)


@dataclass(frozen=True)
class RatingCells:
    """``bounds`` has four rows: the scaled upper and lower bound at θ = 0, 1 − exp(lower − upper), and 1 / scale."""

    link: int
    arguments: int
    bounds: Array
    terms: list[Term]
    concave = True

    @property
    def possible(self) -> bool:
        return bool(self.bounds[2:].min() > 0 and (self.arguments == 2 or self.bounds[3].max() < np.inf))

    def along(self, shift: Array) -> tuple[Array, Array]:
        firsts, _, table = self._across(self.bounds, shift, 0, 2)
        return firsts[0], table

    def at_shift(self, shift: Array, curvature: bool) -> tuple[Array, Array]:
        pairs = self.arguments * (self.arguments + 1) // 2 if curvature else 0
        return self._across(self.bounds, shift, pairs, 0)[:2]

    def at_nodes(self, start: int, shift: Array, firsts: Array, seconds: Array) -> None:
        rows, nodes = shift.shape
        if nodes >= WIDTH:
            compiled = kernels.for_link(self.link, self.arguments > 2)
            compiled(self.bounds, start, shift, firsts, seconds, _NO_TABLE, np.empty((2, nodes)))
        else:
            bounds = np.repeat(self.bounds[:, start : start + rows], nodes, axis=1)
            found = self._across(bounds, shift.ravel(), seconds.shape[1], 0)
            firsts[:], seconds[:] = (each.reshape(len(each), rows, nodes).swapaxes(0, 1) for each in found[:2])

    def _across(self, bounds: Array, shift: Array, pairs: int, orders: int) -> tuple[Array, Array, Array]:
        """Cells that have bounds of their own: ℓ with its first derivatives, its second ones, and their table."""
        size, arguments = len(shift), self.arguments
        if size < WIDTH:
            bounds, shift = (each.take(range(WIDTH), axis=-1, mode="wrap") for each in (bounds, shift))
        out = np.empty((1 + (1 + orders) * arguments + pairs + 2, len(shift)))
        firsts, seconds, room = out[: 1 + arguments], out[len(out) - 2 - pairs : -2], out[-2:]
        table = out[1 : 1 + (1 + orders) * arguments].reshape(1 + orders, arguments, -1)
        compiled = kernels.for_link(self.link, arguments > 2)
        compiled(bounds, kernels.ACROSS, floats(shift)[None], firsts[None], seconds[None], table[1:], room)
        return firsts[:, :size], seconds[:, :size], table[..., :size]

    def guide(self) -> "RatingCells | None":
        """In a double exponential tail Newton's method crawls or overflows. The logit's mode is near."""
        far_above = self.link == LINKS["cloglog"].code and self.bounds[1].max() > 8
        far_below = self.link == LINKS["loglog"].code and self.bounds[0].min() < -8
        return RatingCells(LINKS["logit"].code, self.arguments, self.bounds, []) if far_above or far_below else None


def blurred_probit(cells: Cells, direction: Array, first: int, shift: Array, variance: Array, nodes: int) -> Jet:
    """`blur.blurred` in closed form: under the probit a normal effect only widens the latent error, to √(1 + v)."""
    assert isinstance(cells, RatingCells)
    bounds = cells.bounds[:, first : first + len(shift)].copy()
    bounds[[0, 1, 3]] /= np.sqrt(1 + variance)
    firsts, seconds = (each.swapaxes(0, 1) for each in visit(replace(cells, bounds=bounds, arguments=3), 3, 0, shift))
    slopes = np.tensordot(_QUANTITIES, firsts[1:], 1)
    curvatures = np.tensordot(_PAIRS, seconds, 1)
    curvatures[VARIANCE, VARIANCE] -= 2 * slopes[VARIANCE]
    for by_scale in (slopes[VARIANCE], curvatures[VARIANCE], curvatures[:, VARIANCE]):
        by_scale *= 0.5 / (1 + variance[:, None])  # the log scale's derivative by v
    return Jet(firsts[0], slopes, curvatures)
