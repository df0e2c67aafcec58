"""Mismeasured covariates for any response, by the structural likelihood (Carroll and others 2006).

The true values u are normal about a regression on the exact covariates, and are read as x = u + d. Given a row's
readings, u'β is x'β + c plus a normal effect of variance v. So a row's probability is that of the *naive* response,
which takes the readings as true, with its predictor moved by c and blurred by v, times the density of the readings.
Its arguments are the naive response's, then v, then the log of that density.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mle_reference.arrays import Array
from mle_reference.latent.response import PREDICTOR, Cells, Response, Term
from mle_reference.measurement.coordinates import TruthCoordinates
from mle_reference.measurement.truth import Readings, Sloped, Truth
from mle_reference.responses.blur import ETA, VARIANCE, Blur, Jet
from mle_reference.responses.cells import BaseCells, pairs_of

_MODE_NODES = 5  # are enough to find where a cluster's own nodes belong


@dataclass(frozen=True, eq=False)
class Mismeasured:
    """A `Response`, whose rows all have a weight of 1."""

    naive: Response
    readings: Readings
    coordinates: TruthCoordinates
    blur: Blur
    nodes: int = 1  # for each row's integral

    @property
    def direction(self) -> Array:
        return np.append(self.naive.direction, [0.0, 0.0])

    def take(self, rows: Array | slice) -> Self:
        return replace(self, naive=self.naive.take(rows), readings=self.readings.take(rows))

    def moved(self, shift: Array) -> Self:
        return replace(self, naive=self.naive.moved(shift))

    def at(self, x: Array) -> "MismeasuredCells":
        return MismeasuredCells(self, self.naive.at(x[: self.coordinates.start]), self.coordinates.truth(x))


class MismeasuredCells(BaseCells):
    """`CurvedCells`, since c, v and the density are not linear in the coordinates."""

    def __init__(self, rows: Mismeasured, naive: Cells, truth: Truth) -> None:
        self.rows, self.naive, self.truth, self.direction = rows, naive, truth, rows.direction
        self.given = Sloped(rows.readings, truth)
        self.log_density = self.given.log_density(rows.coordinates.scaling.unit)
        self.chain, count = rows.coordinates.chain(truth), len(rows.naive.direction)
        moving = ((PREDICTOR, self.given.of_c), (count, self.given.of_v), (count + 1, self.given.of_density))
        self.terms = [*naive.terms, *(Term(argument, 0, self.chain.T @ slopes) for argument, slopes in moving)]
        self._quantities = np.append(np.arange(count), count + 1)  # a jet's, less the predictor

    @property
    def possible(self) -> bool:
        return self.naive.possible and self.rows.coordinates.is_possible(self.truth)

    @property
    def concave(self) -> bool:
        """A normal blur keeps a probability log-concave (Prékopa 1973)."""
        return self.naive.concave

    def at_nodes(self, start: int, shift: Array, firsts: Array, seconds: Array) -> None:
        jet, kept = self._jet(start, shift, self.rows.nodes), self._quantities
        firsts[:, 0] = jet.value + self.log_density[start : start + len(shift), None]
        firsts[:, 1:-1], firsts[:, -1] = jet.first[kept].swapaxes(0, 1), 1.0
        if seconds.shape[1]:
            later, earlier = pairs_of(len(kept))
            every_pair = len(later) + len(self.direction)
            seconds[:, : len(later)] = jet.second[kept[later], kept[earlier]].swapaxes(0, 1)
            seconds[:, len(later) : every_pair] = 0.0
            seconds[:, every_pair:] = firsts[:, 1 : 1 + seconds.shape[1] - every_pair]

    def along(self, shift: Array) -> tuple[Array, Array]:
        """The third derivatives follow from the heat equation, ∂ℓ/∂v = (D²ℓ + (Dℓ)²)/2."""
        value, first, second = (
            each[..., 0] for each in self._jet(0, shift[:, None], min(self.rows.nodes, _MODE_NODES))
        )
        table = np.zeros((3, len(self.direction), len(shift)))
        thirds = 2 * (second[VARIANCE] - first[ETA] * second[ETA])
        table[:, :-1], table[0, -1] = np.array([first, second[ETA], thirds])[:, self._quantities], 1.0
        return value + self.log_density, table

    def guide(self) -> Cells | None:
        guide = self.naive.guide()
        return None if guide is None else MismeasuredCells(self.rows, guide, self.truth)

    def curvature(self, slopes: Array) -> Array:
        given, by_c, by_v = self.given, self.direction @ slopes, slopes[-2]
        gradient = given.of_c @ by_c + given.of_v @ by_v + given.of_density.sum(axis=1)
        bent = self.rows.coordinates.curvature(gradient[given.of_variance])
        return self.chain.T @ given.hessian(by_c, by_v) @ self.chain + bent

    def _jet(self, start: int, shift: Array, nodes: int) -> Jet:
        some = slice(start, start + len(shift))
        moved, variance = shift + self.given.shift[some, None], self.given.variance[some]
        return self.rows.blur(self.naive, self.rows.naive.direction, start, moved, variance, nodes)
