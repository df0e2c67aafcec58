"""Counts and offsets as the user gave them: what is refused, and what is doubted."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.counts.arrays import CountArrays
from mle_reference.counts.plain.problem import PlainProblem
from mle_reference.errors import Doubt, InputError, Note, counted, listing
from mle_reference.tables.columns import label, numbers, rows_named

MAX_COUNT = 1e12
_NO_LOGARITHM = 40.0  # an offset that would stand for an exposure over 1e17
_CLEAR_GAIN = 10.0  # in log-likelihood


def read_counts(column: pd.Series) -> Array:
    """A response as floats, with NaN where it is missing. Anything but a count is refused with its rows."""
    values = numbers(column, "count")
    bad = (values < 0) | (values > np.floor(values))
    if bad.any():
        raise InputError(
            f"The count {column.name!r} must be a whole number of 0 or more, but is "
            f"{listing(map(label, pd.unique(values[bad])))} in {rows_named(column, bad)}. Declare a code for a "
            "missing value with ``missing= when reading the file <missing=>``; for a rate, use the count with "
            "offset(log(exposure))."
        )
    if (huge := values > MAX_COUNT).any():
        raise InputError(
            f"The count {column.name!r} is over the limit of {MAX_COUNT:.0e} in {rows_named(column, huge)}. "
            "Model its logarithm as a continuous response."
        )
    return values


def check_counts(responses: Sequence[str], counts: Array, observed: Array) -> list[Note]:
    notes = []
    for name, values, seen in zip(responses, counts.T, observed.T, strict=True):
        if not values.any():
            state = f"is 0 in all its {counted(seen.sum(), 'row')}" if seen.any() else "is missing in every row"
            raise InputError(f"The count {name!r} {state}, so it has no rate to estimate. Leave it out.")
        if not seen.all():
            notes.append(
                Note(
                    f"{name} is missing in {counted((~seen).sum(), 'row')}, whose other counts are still used.",
                    "missing_count",
                    columns=name,
                )
            )
    return notes


def unlogged_offset(arrays: CountArrays, texts: Sequence[str]) -> Doubt | None:
    """A note on an offset that looks like an exposure without its logarithm. ``texts`` spells the offsets."""
    suspects = [
        j
        for j, text in enumerate(texts)
        if text and arrays.offsets[:, j].min() >= 0 and not re.search(r"log|(?<![a-z])ln", text.lower())
    ]
    for j in suspects:
        one = arrays.only(j)
        offset = one.offsets
        if offset.max() > _NO_LOGARITHM:
            evidence = f"it reaches {offset.max():,.6g}, and the mean is multiplied by e to that power"
        elif 0 < offset.min() < offset.max():
            given, logged = (
                PlainProblem(replace(one, offsets=values)).maximum()[1] for values in (offset, np.log(offset))
            )
            if np.isinf(logged) or logged - given <= _CLEAR_GAIN:
                continue
            gain = "the fit converges" if np.isinf(given) else f"the log-likelihood is higher by {logged - given:,.0f}"
            evidence = f"with it, {gain}"
        else:
            continue
        return Doubt(
            f"offset({texts[j]}) seems to lack its logarithm: {evidence}.",
            "offset",
            advice=f"An offset is added to the log of the mean, so for an exposure write offset(log({texts[j]})).",
        )
    return None
