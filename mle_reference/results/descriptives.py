"""Descriptive tables of a model's variables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, quiet
from mle_reference.tables.columns import is_text, numbers


@quiet
def describe(data: pd.DataFrame, columns: Sequence[str], weights: Array) -> pd.DataFrame:
    """Count, mean, standard deviation, range and adjusted skewness of each numeric column, with frequency weights."""
    rows = {}
    for name in dict.fromkeys(columns):
        if is_text(data[name]):
            continue
        values = numbers(data[name])
        seen = ~np.isnan(values)
        values, w = values[seen], weights[seen]
        n = w.sum()
        mean = w @ values / n
        second, third = (w @ (values - mean) ** power / n for power in (2, 3))
        skewness = third / second**1.5 * np.sqrt(n * (n - 1)) / (n - 2)
        rows[name] = (round(n), mean, np.sqrt(second * n / (n - 1)), values.min(), values.max(), skewness)
    return pd.DataFrame(list(rows.values()), list(rows), ["n", "mean", "sd", "min", "max", "skewness"])
