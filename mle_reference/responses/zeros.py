"""A logit for the zeros of any response, as one more argument after the response's own. ν is its probability."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from mle_reference.arrays import Array
from mle_reference.latent.response import Cells, Response, Term
from mle_reference.responses.cells import BaseCells
from mle_reference.responses.predictors import Predictor


@dataclass(frozen=True, eq=False)
class ZeroCells(BaseCells):
    """A subclass adds `at_nodes`."""

    inner: Cells
    is_zero: Array
    logit: Array
    direction: Array
    terms: Sequence[Term]

    @property
    def possible(self) -> bool:
        return self.inner.possible and bool(np.isfinite(self.logit).all())

    def guide(self) -> Cells | None:
        return None if (guide := self.inner.guide()) is None else replace(self, inner=guide)

    @cached_property
    def table(self) -> Array:
        """(rows, 5): whether the row is a zero, its logit, log(1 − ν), ν and ν(1 − ν)."""
        logit, nu = self.logit, special.expit(self.logit)
        return np.column_stack([self.is_zero, logit, special.log_expit(-logit), nu, nu * special.expit(-logit)])


@dataclass(frozen=True, eq=False)
class ZeroRows:
    """What the two wrappers share as a `Response`."""

    inner: Response
    is_zero: Array
    logit: Predictor

    @property
    def direction(self) -> Array:
        return np.append(self.inner.direction, 0.0)

    def take(self, rows: Array | slice) -> Self:
        return replace(self, inner=self.inner.take(rows), is_zero=self.is_zero[rows], logit=self.logit.take(rows))

    def moved(self, shift: Array) -> Self:
        return replace(self, inner=self.inner.moved(shift))

    def parts(self, x: Array) -> tuple[Cells, Array, Array, Array, list[Term]]:
        """The fields of `ZeroCells`."""
        inner, direction = self.inner.at(x), self.direction
        terms = [*inner.terms, self.logit.term(len(direction) - 1)]
        return inner, self.is_zero, self.logit.linear(x), direction, terms
