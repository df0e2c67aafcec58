"""Which of the known levels a value is, whatever dtype it comes in."""

import datetime
import math
import re
from collections.abc import Hashable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, integers
from mle_reference.errors import InputError, listing
from mle_reference.tables.columns import is_plain, label


def codes_of(column: pd.Series, levels: Sequence[Any]) -> Array:
    """Each value's position among the levels, or −1.

    A value is the level that is spelt alike, or else the only one that means the same: 2, 2.0 and "2.0"; True, 1 and
    "TRUE"; a date and its ISO text. Two texts, such as "01" and "1", are never the same.
    """
    found, values = pd.factorize(column.values if is_plain(column) else column)
    return integers([*_positions(values.tolist(), levels), -1])[found]


def position_of(value: Any, levels: Sequence[Any]) -> int:
    """`codes_of` for one value."""
    return _positions([value], levels)[0]


def known_codes(column: pd.Series, levels: Sequence[Any]) -> Array:
    """`codes_of`, where an unseen level is an error."""
    codes = codes_of(column, levels)
    if (codes < 0).any():
        raise InputError(
            f"The factor {column.name!r} has the level {listing(map(label, column[codes < 0].unique()), quote=True)}, "
            f"which the model has not seen. It knows {listing(map(label, levels), 12, quote=True)}."
        )
    return codes


def _positions(values: Sequence[Any], levels: Sequence[Any]) -> list[int]:
    by_spelling = {label(level): i for i, level in enumerate(levels)}
    positions = [by_spelling.get(label(value), -1) for value in values]
    if -1 not in positions:
        return positions
    by_meaning: dict[Hashable, list[int]] = {}
    for i, level in enumerate(levels):
        by_meaning.setdefault(_meaning(level), []).append(i)
    for j, value in enumerate(values):
        if positions[j] < 0:
            alike = by_meaning.get(_meaning(value), [])
            if len(alike) == 1 and not (isinstance(value, str) and isinstance(levels[alike[0]], str)):
                positions[j] = alike[0]
    return positions


def _meaning(value: Any) -> Hashable:
    if isinstance(value, str):
        value = _read(value.strip())
    if isinstance(value, datetime.date | np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, int | np.integer | np.bool_):
        return int(value)
    if isinstance(value, Real | Decimal) and math.isfinite(number := float(value)):
        if abs(number) < 1e7 and not number.is_integer() and float(np.float32(number)) == number:
            number = float(str(np.float32(number)))  # 0.1 as single precision holds it
        return number if number.is_integer() else float(f"{number:.14g}")  # 0.1 + 0.2 is 0.3
    return value if isinstance(value, pd.Interval) else label(value)


def _read(text: str) -> Any:
    """The truth value, number or date that a text spells, or else the text."""
    if text.casefold() in ("true", "false"):
        return text.casefold() == "true"
    try:
        if re.match(r"\d{4}-\d\d-\d\d", text):
            return pd.Timestamp(text)
        if "_" in text:  # Python would read 1_2 as 12
            return text
        return int(text) if text.isdigit() else float(text)
    except ValueError:
        return text
