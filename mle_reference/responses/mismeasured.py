"""Mismeasured covariates for any response, by the structural likelihood (Carroll and others 2006).

The true values u are normal about a regression on the exact covariates, and are read as x = u + d. Given a row's
readings, u'b is x'b + c plus a normal effect of variance v. So a row's probability is that of the *naive* response,
which takes the readings as true, with its predictor moved by c and blurred by v, times the density of the readings.
Its arguments are the naive response's, then v, then the log of that density.

Where the rows of a cluster share their true values, the normal effect is the cluster's, and is integrated out with its
random effects. There is then no blur, and no argument v.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mle_reference.arrays import Array
from mle_reference.latent.response import LOAD, PREDICTOR, Cells, Response, Term
from mle_reference.measurement.coordinates import TruthCoordinates
from mle_reference.measurement.derivatives import ReadingDerivatives
from mle_reference.measurement.shared import Loadings
from mle_reference.measurement.truth import Readings, Truth
from mle_reference.responses.blur import ETA, VARIANCE, Blur, Jet
from mle_reference.responses.cells import BaseCells, pairs_of, visit


@dataclass(frozen=True, eq=False)
class Mismeasured:
    """A `Response`."""

    naive: Response
    readings: Readings
    coordinates: TruthCoordinates
    blur: Blur | None  # None where the true values are the clusters'
    nodes: int = 1  # for each row's integral
    mode_nodes: int = 1  # likewise, in the search for the clusters' modes

    @property
    def direction(self) -> Array:
        return np.append(self.naive.direction, [0.0, 0.0] if self.blur else [0.0])

    def take(self, rows: Array | slice) -> Self:
        return replace(self, naive=self.naive.take(rows), readings=self.readings.take(rows))

    def moved(self, shift: Array) -> Self:
        return replace(self, naive=self.naive.moved(shift))

    def at(self, x: Array) -> "_MismeasuredCells":
        cells = _OwnTruth if self.blur else _SharedTruth
        return cells(self, self.naive.at(x[: self.coordinates.start]), self.coordinates.truth(x))


class _MismeasuredCells(BaseCells):
    """`CurvedCells`, since c, v and the density are not linear in the coordinates."""

    def __init__(self, rows: Mismeasured, naive: Cells, truth: Truth) -> None:
        self.rows, self.naive, self.truth, self.direction = rows, naive, truth, rows.direction
        self.given = ReadingDerivatives(rows.readings, truth)
        self.chain = rows.coordinates.chain(truth)
        self.log_density, self.linear = self.given.log_density(), len(rows.naive.direction)
        self.terms = [*naive.terms, self._term(PREDICTOR, self.given.of_c)]
        self.terms.append(self._term(len(self.direction) - 1, self.given.of_density, rows.coordinates.start))

    def _term(self, argument: int, slopes: Array, start: int | None = None) -> Term:
        """From derivatives by the natural parameters. No coordinate before the ``start`` moves the argument."""
        start = self.rows.coordinates.first_slope if start is None else start
        return Term(argument, start, self.chain[:, start:].T @ slopes)

    @property
    def possible(self) -> bool:
        return self.naive.possible and self.rows.coordinates.is_possible(self.truth)

    @property
    def concave(self) -> bool:
        """A normal blur keeps a probability log-concave (Prékopa 1973)."""
        return self.naive.concave

    def guide(self) -> Cells | None:
        guide = self.naive.guide()
        return None if guide is None else type(self)(self.rows, guide, self.truth)

    def _add_density(self, start: int, firsts: Array, seconds: Array) -> None:
        """Complete `at_nodes`, once the other arguments have their entries."""
        firsts[:, 0] += self.log_density[start : start + len(firsts), None]
        firsts[:, -1], arguments = 1.0, len(self.direction)
        every_pair = arguments * (arguments + 1) // 2
        seconds[:, every_pair - arguments : every_pair] = 0.0
        if seconds.shape[1] > every_pair:
            seconds[:, every_pair:] = firsts[:, 1:]

    def _chained(self, hessian: Array, gradient: Array) -> Array:
        """A Hessian by the coordinates, from one by the natural parameters and their gradient."""
        return self.chain.T @ hessian @ self.chain + self.rows.coordinates.curvature(gradient[self.given.of_variance])


class _OwnTruth(_MismeasuredCells):
    """Each row has true values of its own."""

    def __init__(self, rows: Mismeasured, naive: Cells, truth: Truth) -> None:
        super().__init__(rows, naive, truth)
        self.terms = [*self.terms, self._term(self.linear, self.given.of_v)]
        self._quantities = np.append(np.arange(self.linear), self.linear + 1)  # a jet's, less the predictor

    def at_nodes(self, start: int, shift: Array, firsts: Array, seconds: Array) -> None:
        jet = self._jet(start, shift, self.rows.nodes)
        kept = self._quantities
        firsts[:, 0] = jet.value
        firsts[:, 1:-1] = jet.first[kept].swapaxes(0, 1)
        if seconds.shape[1]:
            later, earlier = pairs_of(len(kept))
            seconds[:, : len(later)] = jet.second[kept[later], kept[earlier]].swapaxes(0, 1)
        self._add_density(start, firsts, seconds)

    def along(self, shift: Array) -> tuple[Array, Array]:
        """The third derivatives follow from the heat equation, ∂ℓ/∂v = (D²ℓ + (Dℓ)²)/2."""
        value, first, second = (each[..., 0] for each in self._jet(0, shift[:, None], self.rows.mode_nodes))
        table = np.zeros((3, len(self.direction), len(shift)))
        thirds = 2 * (second[VARIANCE] - first[ETA] * second[ETA])
        table[:, :-1] = np.array([first, second[ETA], thirds])[:, self._quantities]
        table[0, -1] = 1.0
        return value + self.log_density, table

    def curvature(self, slopes: Array) -> Array:
        given = self.given
        by_c = self.direction @ slopes
        by_v, by_density = slopes[-2:]
        gradient = given.of_c @ by_c + given.of_v @ by_v + given.of_density @ by_density
        return self._chained(given.hessian(by_c, by_v, by_density), gradient)

    def _jet(self, start: int, shift: Array, nodes: int) -> Jet:
        assert self.rows.blur is not None
        some = slice(start, start + len(shift))
        moved = shift + self.given.shift[some, None]
        variance = self.given.variance[some]
        return self.rows.blur(self.naive, self.rows.naive.direction, start, moved, variance, nodes)


class _SharedTruth(_MismeasuredCells):
    """The rows of a cluster share their true values."""

    def __init__(self, rows: Mismeasured, naive: Cells, truth: Truth) -> None:
        super().__init__(rows, naive, truth)
        self._loads = Loadings(self.given)
        self.loads = self._loads.values
        self.terms = [*self.terms, *(self._term(LOAD - e, slopes) for e, slopes in enumerate(self._loads.slopes))]

    def at_nodes(self, start: int, shift: Array, firsts: Array, seconds: Array) -> None:
        moved = shift + self.given.shift[start : start + len(shift), None]
        firsts[:, :-1], curvatures = visit(self.naive, self.linear, start, moved, bool(seconds.shape[1]))
        seconds[:, : curvatures.shape[1]] = curvatures
        self._add_density(start, firsts, seconds)

    def along(self, shift: Array) -> tuple[Array, Array]:
        table = np.zeros((3, len(self.direction), len(shift)))
        value, table[:, :-1] = self.naive.along(shift + self.given.shift)
        table[0, -1] = 1.0
        return value + self.log_density, table

    def curvature(self, slopes: Array) -> Array:
        given = self.given
        by_density = slopes[self.linear]
        by_loads = slopes[self.linear + 1 :]
        by_c = self.direction @ slopes[: self.linear + 1]
        gradient = given.of_c @ by_c + given.of_density @ by_density
        gradient += np.einsum("epi,ei->p", self._loads.slopes, by_loads)
        return self._chained(given.hessian(by_c, 0 * by_c, by_density) + self._loads.hessian(by_loads), gradient)
