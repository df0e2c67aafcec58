"""Write frequency weights out as repeated rows and clusters, for simulation and resampling."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from mle_reference.errors import InputError, listing
from mle_reference.tables.columns import label, numbers

MAX_ROWS = 20_000_000


def write_out(
    data: pd.DataFrame,
    weights: str | None,
    group_weights: str | None,
    groups: Sequence[str],
    covariates: Collection[str] = (),
) -> pd.DataFrame:
    """A copy in which every weight is 1. Copies of a cluster are labelled ``id``, ``id#2`` and so on.

    The label goes into the last of ``groups`` that is not among the ``covariates``, whose values must stay.
    """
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
            copies = np.arange(len(table)) - np.repeat(np.cumsum(repeats) - repeats, repeats)
            column = free_label(groups, covariates)
            pairs = zip(map(label, table[column].tolist()), copies.tolist(), strict=True)
            table[column] = [f"{text}#{copy + 1}" if copy else text for text, copy in pairs]
    return table


def free_label(groups: Sequence[str], covariates: Collection[str]) -> str:
    """The grouping column in which copies of a cluster can be told apart."""
    free = [name for name in groups if name not in covariates]
    if not free:
        raise InputError(
            f"To simulate or resample, the copies of a cluster need labels of their own, but {listing(groups)} is also "
            "a covariate. Copy that column under another name, and group by the copy."
        )
    return free[-1]
