"""Repeated readings of one covariate: their mean and spread in each row, and whether they share one mean."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, InputError, Note, listing
from mle_reference.tables.columns import numbers

_SIGNIFICANT = 0.005  # the p-value below which readings are said to differ in their means
_MATERIAL = 0.005  # the share of their variance that the differences must also make up


@dataclass(frozen=True, eq=False)
class Shifts:
    """How far each later reading lies above its covariate's first, under ``replicate_shift=True``.

    The rows' means and sums of squares are of the readings less ``base``. A *change* is a shift less its base, and
    moves both.
    """

    columns: tuple[str, ...]  # (shifts,) the later readings
    owners: Array  # (shifts, replicated): 1 at the covariate that it reads
    base: Array  # (shifts,) from the analysis of variance by row and reading
    shares: Array  # (rows, shifts): the reading's weight in its row's mean, and 0 where it is missing
    deviations: Array  # (rows, shifts): the reading less its base and its row's mean, and 0 where it is missing

    @property
    def names(self) -> list[str]:
        return [f"shift[{column}]" for column in self.columns]

    def of_rows(self, rows: Array | slice) -> Self:
        return replace(self, shares=self.shares[rows], deviations=self.deviations[rows])

    def moves(self, change: Array) -> Array:
        """(rows, replicated): what a change takes from each mean reading."""
        return self.shares * change @ self.owners

    def square_slopes(self, change: Array, counts: Array) -> Array:
        """(rows, shifts): the derivatives of the rows' sums of squares."""
        present = self.shares * (counts @ self.owners.T)
        return 2 * (present * (change - self.moves(change) @ self.owners.T) - self.deviations)

    def squares(self, change: Array, counts: Array) -> Array:
        """(rows, replicated): what a change adds to each sum of squares, which is quadratic in it."""
        return self.square_slopes(change / 2, counts) * change @ self.owners

    def square_hessian(self, counts: Array, weights: Array | None = None) -> Array:
        """(shifts, shifts): the second derivatives of all rows' sums of squares together."""
        present = self.shares * (counts @ self.owners.T) * (1.0 if weights is None else weights[:, None])
        return 2 * (np.diag(present.sum(axis=0)) - present.T @ self.shares * (self.owners @ self.owners.T))


def shifts_of(readings: Mapping[str, Array], repeated: Mapping[str, Sequence[str]], weights: Array | float) -> Shifts:
    """``readings`` has `readings_of` each replicated covariate."""
    columns: list[str] = []
    owners, base, shares, deviations = [], [], [], []
    for j, (name, values) in enumerate(readings.items()):
        effects, rank, _ = reading_effects(values, weights)
        if rank < len(values) - 1:
            raise InputError(
                f"``replicate_shift=True`` compares readings within rows, and some of {listing(repeated[name])} never "
                "stand in a row with the others. Leave those out, or leave out ``replicate_shift=``."
            )
        values = values - (effects - effects[0])[:, None]
        mean, counts, _ = summarised(values)
        columns += repeated[name][1:]
        owners += [j] * rank
        base.append(effects[1:] - effects[0])
        shares.append(~np.isnan(values[1:]) / counts)
        deviations.append(np.nan_to_num(values[1:] - mean))
    of_each = np.eye(len(readings))[owners]
    return Shifts(tuple(columns), of_each, np.concatenate(base), np.vstack(shares).T, np.vstack(deviations).T)


def readings_of(frame: pd.DataFrame, names: Sequence[str]) -> Array:
    """(readings, rows), with NaN where one is missing."""
    return np.array([numbers(frame[name], "replicate") for name in names])


def summarised(values: Array) -> tuple[Array, Array, Array]:
    """Each row's mean reading, number of readings and sum of squares about that mean."""
    counts = (~np.isnan(values)).sum(axis=0)
    mean = np.nansum(values, axis=0) / np.where(counts > 0, counts, np.nan)
    return mean, counts.astype(float), np.nansum((values - mean) ** 2, axis=0)


def reading_effects(values: Array, weights: Array | float = 1.0) -> tuple[Array, int, float]:
    """The analysis of variance by row and reading: each reading's effect, their rank and their sum of squares."""
    present = ~np.isnan(values)
    mean, counts, _ = summarised(values)
    totals = np.nansum((values - mean) * weights, axis=1)
    information = np.diag((present * weights).sum(axis=1)) - (present * weights / counts) @ present.T
    effects, _, rank, _ = np.linalg.lstsq(information, totals, rcond=1e-9)
    return effects, int(rank), float(effects @ totals)


def unequal_means(values: Array, names: Sequence[str]) -> list[Note]:
    """A note if the readings plainly differ in their means, which would pass for error."""
    effects, rank, between = reading_effects(values)
    _, counts, within = summarised(values)
    freedom = (counts - 1).sum() - rank
    rest = max(within.sum() - between, 1e-300)
    if freedom < 1 or between < _MATERIAL * rest:
        return []
    if special.fdtrc(rank, freedom, (between / rank) / (rest / freedom)) >= _SIGNIFICANT:
        return []
    high, low = int(effects.argmax()), int(effects.argmin())
    return [
        Doubt(
            f"The replicates differ in their means: in the same rows, {names[high]} reads "
            f"{effects[high] - effects[low]:.3g} above {names[low]}. That is mistaken for error, so the slope is "
            "overcorrected.",
            "replicates_differ",
            advice="Use ``replicate_shift=True``, which gives each reading its own mean.",
            columns=[names[high], names[low]],
        )
    ]


def draw_replicates(mean: Array, variance: float, present: Array, rng: np.random.Generator) -> Array:
    """(readings, rows) that have this mean in each row. Those that are not ``present`` stay missing."""
    noise = np.where(present, rng.normal(0, np.sqrt(variance), present.shape), np.nan)
    return mean + noise - np.nanmean(noise, axis=0)
