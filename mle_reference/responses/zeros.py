"""A logit for the zeros of any response, as one more argument after the response's own. ν is its probability."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from mle_reference.arrays import Array
from mle_reference.latent.response import Cells, Response, Term
from mle_reference.responses.cells import BaseCells, visit
from mle_reference.responses.predictors import Predictor


@dataclass(frozen=True, eq=False)
class ZeroCells(BaseCells):
    """Every row has the probability (1 − ν)p(y), until a subclass's `amend` says otherwise."""

    inner: Cells
    is_zero: Array
    logit: Array
    direction: Array
    terms: Sequence[Term]

    @abstractmethod
    def amend(self, start: int, shift: Array, firsts: Array, seconds: Array) -> None:
        """Change log p(y) and its derivatives, in place. Those by the logit are all 0 so far."""

    @property
    def possible(self) -> bool:
        return self.inner.possible and bool(np.isfinite(self.logit).all())

    def guide(self) -> Cells | None:
        return None if (guide := self.inner.guide()) is None else replace(self, inner=guide)

    def at_nodes(self, start: int, shift: Array, firsts: Array, seconds: Array) -> None:
        own_firsts, own_seconds = visit(self.inner, len(self.direction) - 1, start, shift, bool(seconds.shape[1]))
        pairs = own_seconds.shape[1]
        firsts[:, :-1], firsts[:, -1], seconds[:, :pairs], seconds[:, pairs:] = own_firsts, 0.0, own_seconds, 0.0
        self.amend(start, shift, firsts, seconds)
        log_rest, nu, rest = self._chances[:, start : start + len(shift), None]
        firsts[:, 0] += log_rest
        firsts[:, -1] -= nu
        seconds[:, -1:] -= (nu * rest)[:, None]

    @cached_property
    def _chances(self) -> Array:
        return np.array([special.log_expit(-self.logit), special.expit(self.logit), special.expit(-self.logit)])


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
