"""Ratings at one value of the coordinates, for the odds and the link that have no SIMD kernel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mle_reference.arrays import Array, floats
from mle_reference.latent.response import Cells, Term
from mle_reference.responses.cells import BaseCells
from mle_reference.responses.kernels import bounds as kernels
from mle_reference.responses.kernels.links import CAUCHIT, CLOGLOG, LOGIT, LOGLOG

_NO_TABLE = np.empty((0, 0, 0))
_FAR = 8.0  # in a double exponential tail, from where Newton's method crawls


@dataclass(frozen=True, eq=False)
class BoundCells(BaseCells):
    """A row's arguments are some of its cuts, and then any log scale. ``kind`` is one of those in `kernels`."""

    kind: int
    link: int
    categories: Array  # (rows, 2): the lowest and the highest that each row may have
    bounds: Array  # (rows, cuts), over the scale and at a shift of 0
    sharpness: Array  # 1 / scale
    direction: Array
    terms: Sequence[Term]

    @property
    def possible(self) -> bool:
        ordered = self.kind != kernels.CAUCHY_BETWEEN or (self.bounds[:, 0] > self.bounds[:, 1]).all()
        return bool(ordered and self.sharpness.min() > 0 and self.sharpness.max() < np.inf)

    @property
    def concave(self) -> bool:
        """Under adjacent odds, the sum of a censored row's probabilities need not be log-concave."""
        return self.link != CAUCHIT and not (self.kind == kernels.ADJACENT and np.diff(self.categories).any())

    def at_nodes(self, start: int, shift: Array, firsts: Array, seconds: Array, table: Array = _NO_TABLE) -> None:
        rows = (each[start:] for each in (self.categories, self.bounds, self.sharpness))
        kernels.at_nodes(self.kind, self.link, *rows, shift, firsts, seconds, table)

    def along(self, shift: Array) -> tuple[Array, Array]:
        rows, arguments = len(shift), len(self.direction)
        firsts, table = np.empty((rows, 1 + arguments, 1)), np.empty((3, arguments, rows))
        self.at_nodes(0, floats(shift[:, None]), firsts, np.empty((rows, 0, 1)), table)
        return firsts[:, 0, 0], table

    def guide(self) -> Cells | None:
        far = self.link in (CLOGLOG, LOGLOG) and np.abs(self.bounds).max() > _FAR
        return replace(self, link=LOGIT) if far else None
