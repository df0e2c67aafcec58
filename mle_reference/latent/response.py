"""What a response supplies so that its random effects can be integrated out.

A row's log-probability ℓ depends on a few *arguments*, each linear in the family's coordinates. Adding 1 to the linear
predictor moves them by ``direction``. A rating has its upper cut, its lower cut and its log scale, with the direction
(−1, −1, 0). A count has its log mean and its dispersion, with (1, 0). D is the derivative along that direction.
Nothing here is multiplied by a weight.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np

from mle_reference.arrays import Array

PREDICTOR = -1  # in place of an argument, for coordinates that move the linear predictor
LOAD = -2  # for those that move the first of `CurvedCells.loads`. The next has LOAD − 1.


class Term(NamedTuple):
    """``x[start : start + len(columns)] @ columns`` is added to one argument. A coordinate may be in several terms.

    With ``places``, each row has coordinates of its own, and ``(x[places] * columns).sum(axis=0)`` is added instead.
    Such terms come first, and their coordinates lie before those of any other term that starts after 0.
    """

    argument: int
    start: int
    columns: Array  # (coordinates, rows)
    places: Array | None = None  # as ``columns``

    @property
    def coordinates(self) -> slice:
        """Of a term without ``places``."""
        return slice(self.start, self.start + len(self.columns))

    def along(self, directions: Array) -> Array:
        """(directions, rows): how far it moves its argument with a step along each of (coordinates, directions)."""
        if self.places is None:
            return directions[self.coordinates].T @ self.columns
        return np.einsum("eid,ei->di", directions[self.places], self.columns)


class Cells(Protocol):
    """Some rows at one value of the coordinates. ``shift`` is what the random effects add to their predictor."""

    @property
    def possible(self) -> bool:
        """False where the coordinates lie outside the model, so that the likelihood is zero."""

    @property
    def concave(self) -> bool:
        """Whether every row's ℓ is concave along the direction. If not, each cluster is scanned for a second mode."""

    @property
    def terms(self) -> Sequence[Term]: ...

    def along(self, shift: Array) -> tuple[Array, Array]:
        """ℓ, (rows,), and the derivatives of ℓ, Dℓ and D²ℓ by each argument, (3, arguments, rows)."""

    def at_shift(self, shift: Array, curvature: bool) -> tuple[Array, Array]:
        """As `at_nodes` for all the rows at one shift each: (1 + arguments, rows), and (pairs or none, rows)."""

    def at_nodes(self, start: int, shift: Array, firsts: Array, seconds: Array) -> None:
        """Visit the rows from ``start`` at (rows, nodes) shifts.

        Fill ``firsts``, (rows, 1 + arguments, nodes), with ℓ and its derivative by each argument. Fill ``seconds``,
        (rows, pairs, nodes), with the second derivatives in the order 00, 01, 11, 02, 12, 22, unless it has no pairs.
        Where the probability underflows, ℓ is −inf and its derivatives are 0.
        """

    def guide(self) -> "Cells | None":
        """Gentler cells whose mode is near, if Newton's method would crawl or overflow on these from a shift of 0."""


class CurvedCells(Cells, Protocol):
    """Cells whose arguments are not linear in the coordinates, so that their ``terms`` hold at this point alone.

    Where ``seconds`` has pairs, `at_nodes` is given room after them, and repeats there the derivative by each argument.
    """

    @property
    def linear(self) -> int:
        """How many of the first arguments are the wrapped response's own."""

    @property
    def loads(self) -> Array:
        """(effects, rows): how far each standard normal effect that the response adds to a cluster moves a row's η.

        Such an effect has no parameters in T. The error in a reading that a cluster's rows share is one.
        """

    def curvature(self, slopes: Array) -> Array:
        """What the second derivatives of the arguments and the loads add to the Hessian.

        ``slopes`` are the rows' weighted mean derivatives of ℓ by each argument, and then by each of the loads.
        """


class Response(Protocol):
    """A family's rows, in standardised columns."""

    @property
    def direction(self) -> Array: ...

    def take(self, rows: Array | slice) -> Self: ...

    def moved(self, shift: Array) -> Self:
        """The same rows with ``shift`` added to their offset."""

    def at(self, x: Array) -> Cells:
        """``x`` holds the family's own coordinates, without those of T."""
