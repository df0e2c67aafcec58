"""Repeated readings of one covariate: their mean and spread in each row, and whether they share one mean."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from mle_reference.arrays import Array
from mle_reference.errors import Doubt
from mle_reference.tables.columns import numbers

_PLAINLY = 0.005  # the p-value below which readings are said to differ in their means
_MATERIAL = 0.005  # the share of their variance that the differences must also make up


def readings_of(frame: pd.DataFrame, names: Sequence[str]) -> Array:
    """(readings, rows), with NaN where one is missing."""
    return np.array([numbers(frame[name], "replicate") for name in names])


def summarised(values: Array) -> tuple[Array, Array, Array]:
    """Each row's mean reading, number of readings and sum of squares about that mean."""
    counts = (~np.isnan(values)).sum(axis=0)
    mean = np.nansum(values, axis=0) / np.where(counts > 0, counts, np.nan)
    return mean, counts.astype(float), np.nansum((values - mean) ** 2, axis=0)


def reading_effects(values: Array) -> tuple[Array, int, float]:
    """The analysis of variance by row and reading: each reading's effect, their rank and their sum of squares."""
    present = ~np.isnan(values)
    mean, counts, _ = summarised(values)
    totals = np.nansum(values - mean, axis=1)
    information = np.diag(present.sum(axis=1)) - (present / counts) @ present.T
    effects, _, rank, _ = np.linalg.lstsq(information, totals, rcond=1e-9)
    return effects, int(rank), float(effects @ totals)


def unequal_means(values: Array, names: Sequence[str]) -> list[str]:
    """A note if the readings plainly differ in their means, which would pass for error."""
    effects, rank, between = reading_effects(values)
    _, counts, within = summarised(values)
    freedom, rest = (counts - 1).sum() - rank, max(within.sum() - between, 1e-300)
    if freedom < 1 or between < _MATERIAL * rest:
        return []
    if special.fdtrc(rank, freedom, (between / rank) / (rest / freedom)) >= _PLAINLY:
        return []
    high, low = int(effects.argmax()), int(effects.argmin())
    return [
        Doubt(
            f"The replicates differ in their means: in the same rows, {names[high]} reads "
            f"{effects[high] - effects[low]:.3g} above {names[low]}. That passes for error, so the slope is "
            "overcorrected. Bring the readings to one mean first."
        )
    ]
