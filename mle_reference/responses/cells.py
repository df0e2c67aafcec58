"""A response need only visit its rows at some shifts of their predictor. The rest of `Cells` follows from that."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache

import numpy as np

from mle_reference.arrays import Array, floats
from mle_reference.latent.response import Cells, Term

_STEP = 1e-4  # in the linear predictor, for third derivatives. They are then good to about eight digits.


class BaseCells(ABC):
    """Some rows at one value of the coordinates. A response may replace any method by a faster one."""

    direction: Array
    terms: Sequence[Term]

    @abstractmethod
    def at_nodes(self, start: int, shift: Array, firsts: Array, seconds: Array) -> None:
        """See `Cells.at_nodes`."""

    @property
    def possible(self) -> bool:
        return True

    @property
    def concave(self) -> bool:
        return False

    def guide(self) -> Cells | None:
        return None

    def at_shift(self, shift: Array, curvature: bool) -> tuple[Array, Array]:
        firsts, seconds = visit(self, len(self.direction), 0, shift[:, None], curvature)
        return floats(firsts[..., 0].T), floats(seconds[..., 0].T)

    def along(self, shift: Array) -> tuple[Array, Array]:
        firsts, seconds = visit(self, len(self.direction), 0, shift[:, None] + [0, _STEP, -_STEP])
        moving, places = np.flatnonzero(self.direction), pair_places(len(self.direction))
        here, above, below = np.sum([self.direction[a] * seconds[:, places[a]].T for a in moving], axis=0)
        return firsts[:, 0, 0], np.array([firsts[:, 1:, 0].T, here, (above - below) / (2 * _STEP)])


def visit(cells: Cells, arguments: int, start: int, shift: Array, curvature: bool = True) -> tuple[Array, Array]:
    """`Cells.at_nodes` into new arrays."""
    rows, nodes = shift.shape
    pairs = arguments * (arguments + 1) // 2 if curvature else 0
    firsts, seconds = np.empty((rows, 1 + arguments, nodes)), np.empty((rows, pairs, nodes))
    cells.at_nodes(start, floats(shift), firsts, seconds)
    return firsts, seconds


@cache
def pairs_of(arguments: int) -> tuple[Array, Array]:
    """The later and the earlier argument of each second derivative."""
    later, earlier = np.tril_indices(arguments)
    return later, earlier


@cache
def pair_places(arguments: int) -> Array:
    """(arguments, arguments): where each pair stands among the second derivatives."""
    places = np.empty((arguments, arguments), np.int64)
    later, earlier = pairs_of(arguments)
    places[later, earlier] = places[earlier, later] = np.arange(len(later))
    return places
