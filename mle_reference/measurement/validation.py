"""A validation subsample: rows whose true value is known, which show the error in their readings."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import special

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, InputError, Note, counted
from mle_reference.tables.columns import numbers

_SIGNIFICANT = 0.005  # the p-value below which readings are said to be biased, for each of the two ways
_MATERIAL = 0.01  # the share of the errors' mean square that a bias must also make up


def true_values_in(frame: pd.DataFrame, validation: Mapping[str, str], columns: Sequence[str]) -> Array | None:
    """(rows, covariates), with NaN where one is not known. New rows may lack the columns that hold them."""
    if not validation:
        return None
    true = np.full((len(frame), len(columns)), np.nan)
    for name, column in validation.items():
        if column in frame.columns:
            true[:, columns.index(name)] = numbers(frame[column], "true value")
    return true


def check_subsample(name: str, column: str, readings: Array, true: Array, *, alone: bool) -> list[Note]:
    """Refuse a subsample that says nothing of the error, if it is ``alone`` in stating that, and doubt any bias."""
    known = ~np.isnan(true)
    true, errors = true[known], (readings - true)[known]
    if not known.any() or (alone and len(true) < 2):
        raise InputError(
            f"{column} holds the true value of {name} in {counted(len(true), 'row')} of those in use, too few to show "
            "its error. Check that column, or state the error in another way."
        )
    if alone and not (np.abs(errors) > 1e-14 * np.abs(true)).any():
        raise InputError(
            f"{name} equals {column} wherever both are given, so they say nothing of its error. Keep the readings of "
            f"those rows in {name}, and their true values in {column}."
        )
    if len(true) < 4 or not np.ptp(true):
        return []
    # The least-squares line of the errors on the true values should have no level and no slope.
    centred, freedom = true - true.mean(), len(true) - 2
    level, slope = errors.mean(), centred @ errors / (centred @ centred)
    residual = max(np.sum((errors - level - slope * centred) ** 2), 1e-300)
    squares = np.array([len(true) * level**2, slope**2 * (centred @ centred)])
    pvalues = special.fdtrc(1, freedom, squares * freedom / residual)
    biased = (pvalues < _SIGNIFICANT) & (squares > _MATERIAL * residual)
    if not biased.any():
        return []
    ways = [
        f"it reads {abs(level):.3g} too {'high' if level > 0 else 'low'} on average",
        f"it rises by {1 + slope:.3g} for each unit of {column}",
    ]
    doubt = Doubt(
        f"{name} is biased against {column}: in the validation subsample {', and '.join(np.array(ways)[biased])}. The "
        "model takes the readings as right on average at every true value, so its correction is off.",
        "biased_readings",
        advice=f"Calibrate the readings first: use ({name}{slope * true.mean() - level:+.4g}) / {1 + slope:.4g}.",
        columns=[name, column],
    )
    return [doubt]
