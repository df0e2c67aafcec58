"""Repeated readings of a mismeasured covariate, in any family: their shifts, and their scatter about their mean.

The arrays hold each reading less a rough shift, the *base*. What a shift has beyond that is its *change*.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_models.algebra import Array, Tensor, constant, inner, total
from bayes_models.graphs.names import variable_name

if TYPE_CHECKING:
    from mle_reference.measurement.readings import Errors

_LOG_2PI = float(np.log(2 * np.pi))


@dataclass(frozen=True)
class Replicates:
    """One covariate's readings. Each part has a first axis of rows, and is a tensor in the built graph."""

    count: Array
    squares: Array  # about the row's mean
    shares: Array  # (rows, later readings): each one's weight in that mean
    deviations: Array  # (rows, later readings): from that mean

    def move(self, changes: Sequence[Tensor]) -> Tensor:
        """How far the changes raise each row's mean reading."""
        return inner(changes, [self.shares[:, r] for r in range(len(changes))])

    def log_density(self, variance: Tensor, changes: Sequence[Tensor]) -> Tensor:
        """Of each row's readings, given their mean."""
        return _logp(self.squares + total(self._added(changes)), variance, self.count)

    def total(self, variance: Tensor, changes: Sequence[Tensor]) -> Tensor:
        """The sum of `log_density`, at a cost that does not grow with the rows."""
        present = self.shares * self.count[:, None]
        squares = constant(self.squares.sum())
        if changes:
            change = pt.stack(changes)
            bends = np.diag(present.sum(axis=0)) - present.T @ self.shares
            squares += pt.dot(change, pt.dot(constant(bends), change) - 2 * self.deviations.sum(axis=0))
        freedom = constant((self.count - 1).sum())
        return -(freedom * (pt.log(variance) + constant(_LOG_2PI)) + squares / variance + np.log(self.count).sum()) / 2

    def observe(self, name: str, variance: Tensor, changes: Sequence[Tensor], dims: str) -> Tensor:
        """Declare each row's sum of squares, with the density of its readings."""

        def logp(value: Tensor, variance: Tensor, count: Tensor, crossed: Tensor, apart: Tensor) -> Tensor:
            return _logp(value + crossed + apart, variance, count)

        def random(
            variance: Array, count: Array, crossed: Array, apart: Array, rng: np.random.Generator, size: Any = None
        ) -> Array:
            drawn = rng.noncentral_chisquare(np.maximum(count - 1, 1), np.maximum(apart, 0) / variance, size)
            return variance * drawn * (count > 1)

        added = self._added(changes) or [constant(0.0)] * 2
        keywords = {"logp": logp, "random": random, "observed": self.squares, "dims": dims}
        return pm.CustomDist(variable_name(f"squares[{name}]"), variance, self.count, *added, **keywords)

    def columns(self, name: str) -> dict[str, Array]:
        """For a `data.Table`."""
        return {f"{key}[{name}]": part for key, part in vars(self).items()}

    @classmethod
    def among(cls, data: Mapping[str, Tensor], name: str) -> Self:
        """From the variables of those `columns`."""
        return cls(*(data.get(f"{key}[{name}]", np.zeros((0, 0))) for key in cls.__dataclass_fields__))

    def _added(self, changes: Sequence[Tensor]) -> list[Tensor]:
        """What the changes add to each sum of squares: with the deviations, and on their own."""
        if not changes:
            return []
        crossed = inner(changes, [self.deviations[:, r] for r in range(len(changes))])
        return [-2 * crossed, (self.move([c * c for c in changes]) - self.move(changes) ** 2) * self.count]


def replicates_of(errors: "Errors", ways: Sequence[str]) -> dict[int, Replicates]:
    """By the covariate's position among the mismeasured ones."""
    counts, within, shifts, found = errors.counts, errors.within, errors.shifts, {}
    for i, j in enumerate(j for j, way in enumerate(ways) if way == "replicates"):
        assert counts is not None and within is not None
        later = [np.zeros((len(counts), 0))] * 2
        if shifts:
            later = [part[:, shifts.owners[:, i] > 0] for part in (shifts.shares, shifts.deviations)]
        found[j] = Replicates(counts[:, i], within[:, i], *later)
    return found


def shifts_of(errors: "Errors", ways: Sequence[str]) -> list[dict[str, float]]:
    """For each mismeasured covariate, the names of its shifts with their bases."""
    found: list[dict[str, float]] = [{} for _ in ways]
    if shifts := errors.shifts:
        owners = np.flatnonzero([way == "replicates" for way in ways])[shifts.owners.argmax(axis=1)]
        for j, name, base in zip(owners, shifts.names, shifts.base, strict=True):
            found[j][name] = base
    return found


def _logp(squares: Tensor, variance: Tensor, count: Tensor) -> Tensor:
    return -((pt.log(variance) + constant(_LOG_2PI)) * (count - 1) + squares / variance + pt.log(count)) / 2
