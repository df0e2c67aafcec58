"""The tables in which every family shows its measurement errors and true values."""

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.measurement.measured import Measured


def true_table(mean: Array, variance: Array, columns: tuple[str, ...], index: pd.Index) -> pd.DataFrame:
    """The predicted true values beside their standard errors."""
    return pd.DataFrame(np.hstack([mean, np.sqrt(variance)]), index, [*columns, *(f"se[{x}]" for x in columns)])


def reliability_table(measured: Measured, error_var: Array, reliability: Array) -> pd.DataFrame:
    """By mismeasured covariate: how its error is stated, its mean variance and the reliability."""
    columns = {"stated by": list(measured.ways.values()), "error_var": error_var, "reliability": reliability}
    return pd.DataFrame(columns, list(measured.columns))
