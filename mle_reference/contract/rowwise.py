"""Functions of the parameters whose structure is known, so that averages over rows and over draws can be quick.

A row's prediction depends on the parameters only through a few linear predictors. `Rowwise` keeps those two steps
apart, and `Composed` builds on its averages without hiding them. Each is called like any function of the parameters.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mle_reference.arrays import Array
from mle_reference.latent.duplicates import kinds_of, members

Function = Callable[[Array], Array]
# From (rows, columns) arrays of the location, the variance of what is added to it, and the other predictors.
Response = Callable[..., Array]
Moments = tuple[Array, Array]  # of a normal shift of the location: each row's mean and variance, or one for all rows

_AT_ONCE = 500_000  # numbers in one array: enough to outweigh Python's overhead


class Batched(ABC):
    """A function of the parameters that is quicker for many vectors at once."""

    @abstractmethod
    def at_each(self, draws: Array) -> Array:
        """(draws, ...) values from (draws, parameters)."""

    def __call__(self, params: Array) -> Array:
        return self.at_each(params[None])[0]


def at_each(function: Function, draws: Array) -> Array:
    """`Batched.at_each` for any function."""
    return function.at_each(draws) if isinstance(function, Batched) else np.array([function(each) for each in draws])


def pieces(count: int, size: int, most: int = _AT_ONCE) -> Iterator[slice]:
    """Runs of ``count`` things of ``size`` numbers each, with about ``most`` numbers in a run. There is always one."""
    step = max(most // max(size, 1), 1)
    return (slice(start, start + step) for start in range(0, max(count, 1), step))


@dataclass(frozen=True, eq=False)
class Composed(Batched):
    """``outer(*values)``, where the values are those of the ``parts`` at one parameter vector."""

    outer: Callable[..., Array]
    parts: Sequence[Function]

    def at_each(self, draws: Array) -> Array:
        values = zip(*(at_each(part, draws) for part in self.parts), strict=True)
        return np.array([self.outer(*each) for each in values])


def origin_of(matrix: Array) -> Array:
    """The point nearest to zero in each column's range. Rows that are measured from it keep their digits."""
    least = np.fmin.reduce(matrix, initial=np.inf)
    most = np.fmax.reduce(matrix, initial=-np.inf)
    return np.where(least > most, 0.0, np.clip(0, least, most))


@dataclass(frozen=True, eq=False)
class Linear(Batched):
    """The predictor ``matrix @ coefficients(params) + offset``, with one row where all rows would be the same."""

    coefficients: Function  # gives (the matrix's columns,), or a further axis for several predictors
    origin: Array
    varying: Array  # the columns that differ between rows
    matrix: Array  # those columns, less the origin
    offset: Array | None

    @classmethod
    def of(cls, matrix: Array, coefficients: Function, offset: Array | None = None) -> Self:
        matrix = np.asfortranarray(matrix)
        origin = origin_of(matrix)
        varying = np.flatnonzero((matrix != origin).any(axis=0))
        offset = offset.reshape(len(offset), -1) if offset is not None and offset.any() else None
        return cls(coefficients, origin, varying, matrix[:, varying] - origin[varying], offset)

    @classmethod
    def common(cls, values: Function) -> Self:
        """Numbers that all rows share, such as τ."""
        return cls.of(np.ones((1, 1)), lambda params: np.reshape(values(params), (1, -1)))

    @property
    def columns(self) -> list[Array]:
        """Rows that are equal in these have the same values."""
        return [*self.matrix.T, *(() if self.offset is None else self.offset.T)]

    def take(self, rows: Array) -> Self:
        matrix = self.matrix.T.take(rows, axis=1).T if len(self.varying) else self.matrix
        return replace(self, matrix=matrix, offset=None if self.offset is None else self.offset[rows])

    def at_each(self, draws: Array) -> Array:
        """(draws, rows or 1, predictors)."""
        coefficients = np.atleast_3d(at_each(self.coefficients, draws)).swapaxes(1, 2)
        values = (coefficients @ self.origin)[..., None]
        if len(self.varying):
            varying = coefficients[..., self.varying].reshape(-1, len(self.varying)) @ self.matrix.T
            values = varying.reshape(*values.shape[:2], len(self.matrix)) + values
        return values.swapaxes(1, 2) if self.offset is None else values.swapaxes(1, 2) + self.offset


def _no_shift(params: Array) -> Moments:
    return np.zeros(1), np.zeros(1)


@dataclass(frozen=True, eq=False)
class Rowwise(Batched):
    """Each row's ``response(location, variance, *others)``. Equal rows are worked out once.

    The first predictor is the location, to which the shift is added. The response works on any rows that it is
    given, each by itself, and knows nothing of the parameters.
    """

    response: Response
    predictors: Sequence[Linear]  # of the distinct rows
    shift: Callable[[Array], Moments]
    kinds: Array  # for each row, the distinct one that it equals
    first: Array  # the reverse

    @classmethod
    def of(
        cls,
        response: Response,
        predictors: Sequence[Linear],
        count: int,
        shift: Callable[[Array], Moments] = _no_shift,
        shift_columns: Sequence[Array] = (),
    ) -> Self:
        """For ``count`` rows. Those that are equal in the ``shift_columns`` have the same shift."""
        columns = [*shift_columns, *(column for each in predictors for column in each.columns)]
        kinds = kinds_of(columns, count)
        first = members(kinds)
        return cls(response, [each.take(first) for each in predictors], shift, kinds, first)

    def mapped(self, function: Function) -> Self:
        """With a further step, from (rows, outcomes) to each row's other values."""
        return replace(self, response=lambda *arguments: function(self.response(*arguments)))

    def arguments(self, draws: Array, moments: Sequence[Moments]) -> list[Array]:
        """What the response takes for the distinct rows, each (draws, rows or 1, columns), from each draw's shift."""
        mean, variance = (np.array(each) for each in zip(*moments, strict=True))
        mean, variance = (each if each.shape[1] == 1 else each.take(self.first, axis=1) for each in (mean, variance))
        location, *others = (each.at_each(draws) for each in self.predictors)
        return [location + mean[..., None], variance[..., None], *others]

    def batches(self, draws: Array) -> Iterator[list[Array]]:
        """The `arguments` for some draws at a time."""
        width = width_of([each(draws[0]) for each in self.predictors]) if len(draws) > 1 else 1
        for at in pieces(len(draws), max(len(self.kinds), len(self.first) * width)):
            yield self.arguments(draws[at], [self.shift(params) for params in draws[at]])

    def shifted(self, params: Array, moments: Moments) -> Array:
        """The values under another shift."""
        return evaluated(self.response, self.arguments(params[None], [moments]), len(self.first))[0, self.kinds]

    def at_each(self, draws: Array) -> Array:
        values = [evaluated(self.response, arguments, len(self.first)) for arguments in self.batches(draws)]
        return np.concatenate(values)[:, self.kinds]


def width_of(arguments: Sequence[Array]) -> int:
    """About how many numbers a response works out for each row."""
    return max(each.shape[-1] for each in arguments)


def evaluated(response: Response, arguments: Sequence[Array], rows: int) -> Array:
    """(draws, rows, ...) values of a response, from (draws, rows or 1, columns) arguments."""
    draws, parts = len(arguments[0]), []
    full = [np.broadcast_to(each, (draws, rows, each.shape[2])) for each in arguments]
    for at in pieces(rows, draws * width_of(arguments)):
        count = len(range(rows)[at])
        values = response(*(each[:, at].reshape(draws * count, each.shape[2]) for each in full))
        parts.append(values.reshape(draws, count, *values.shape[1:]))
    return np.concatenate(parts, axis=1)
