"""Responses that are only known to lie below or above their value: reading the marks, and drawing new ones."""

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, InputError, Note
from mle_reference.families.eiv.response import ResponseExpression
from mle_reference.tables.columns import numbers, rows_named

_MEANING = "−1 where the response lies below its value, 1 where it lies above, and 0 where it was measured"


def read_marks(rows: pd.DataFrame, name: str) -> Array:
    """A missing mark stays NaN."""
    column = rows[name]
    if pd.api.types.infer_dtype(column.astype(object)) == "boolean":
        raise InputError(f"``censored=`` needs numbers that say which side: {name} must be {_MEANING}.")
    marks = numbers(column, "mark of censoring")
    if (wrong := ~np.isin(marks, (-1, 0, 1)) & ~np.isnan(marks)).any():
        raise InputError(f"{name} must be {_MEANING}, and is none of those in {rows_named(rows, wrong)}.")
    return marks


def rising(response: ResponseExpression, rows: pd.DataFrame) -> Array:
    """1 where the response rises with its column, and −1 where a transform such as ``-log(y)`` turns the sides over."""
    if not response.transformed:
        return np.ones(len(rows))
    column = numbers(rows[response.column])
    above = rows.assign(**{response.column: column + 1e-6 * np.where(column == 0, 1e-3, np.abs(column))})
    return np.where(response.values(above) < response.values(rows), -1.0, 1.0)


def doubts(values: Array, marks: Array, name: str) -> list[Note]:
    """A 1 for a value under the limit of detection is the usual coding elsewhere, and here means the opposite."""
    for mark, side, end in ((1, "above", "lowest"), (-1, "below", "highest")):
        marked, others = mark * values[marks == mark], mark * values[marks == 0]
        if len(marked) and marked.max() <= others.min():
            finding = f"{name} says that the response lies {side} its value in just the rows where that is {end}."
            return [Doubt(finding, "censored_side", advice=f"It must be {_MEANING}.", columns=name)]
    return []


def censored_alike(new: Array, y: Array, sides: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """``new`` responses as they would be recorded, with their sides, under the limits of the fitted y."""
    low = -_upper_limits(-y, sides < 0, rng)
    high = _upper_limits(y, sides > 0, rng)
    return np.where(new < low, low, np.minimum(new, high)), np.where(new < low, -1, new > high)


def _upper_limits(y: Array, reached: Array, rng: np.random.Generator) -> Array:
    """A row that reached its limit keeps it. Another draws one from the Kaplan-Meier estimate, beyond its own value.

    That is the conditional bootstrap of Davison and Hinkley (1997). One limit for all rows stays that limit.
    """
    limits, counts = np.unique(y[reached], return_counts=True)
    beyond = len(y) - np.searchsorted(np.sort(y), limits, "right")
    survival = np.append(1, np.cumprod(beyond / (beyond + counts)))
    chances = (1 - rng.random(len(y))) * survival[np.searchsorted(limits, y)]
    return np.where(reached, y, np.append(limits, np.inf)[np.searchsorted(-survival[1:], -chances, "right")])
