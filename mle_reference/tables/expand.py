"""Write frequency weights out as repeated rows and clusters, for simulation and resampling."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.errors import InputError
from mle_reference.tables.columns import label, numbers

MAX_ROWS = 20_000_000


def write_out(
    data: pd.DataFrame, weights: str | None, group_weights: str | None, groups: Sequence[str]
) -> pd.DataFrame:
    """A copy in which every weight is 1. Copies of a cluster are labelled ``id``, ``id#2`` and so on."""
    table = data.copy()
    for name in (weights, group_weights):
        if name is None or ((counts := numbers(table[name])) == 1).all():
            continue
        if (counts % 1).any() or counts.sum() > MAX_ROWS:
            raise InputError(
                f"To simulate or resample, the weights {name!r} must be whole numbers that add up to at most "
                f"{MAX_ROWS:,}."
            )
        repeats = counts.astype(np.int64)
        table = table.iloc[np.repeat(np.arange(len(table)), repeats)].reset_index(drop=True)
        table[name] = 1
        if name == group_weights and groups:
            table[groups[-1]] = relabel(
                table[groups[-1]], np.arange(len(table)) - np.repeat(np.cumsum(repeats) - repeats, repeats)
            )
    return table


def relabel(column: pd.Series, copies: Array) -> list[str]:
    """Labels that keep the numbered copies of a cluster apart."""
    return [
        label(v) if k == 0 else f"{label(v)}#{k + 1}" for v, k in zip(column.tolist(), copies.tolist(), strict=True)
    ]
