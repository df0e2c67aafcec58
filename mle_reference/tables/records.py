"""Columns and indexes as plain values for a saved file, and back with the same levels."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd


def index_record(index: pd.Index) -> list[Any]:
    """Each level's name and values."""
    return [[level, column_record(pd.Series(index.get_level_values(i)))] for i, level in enumerate(index.names)]


def index_from(record: list[Any]) -> pd.Index:
    """The inverse of `index_record`."""
    levels = [pd.Index(column_from(column), name=name) for name, column in record]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def column_record(column: pd.Series) -> dict[str, Any]:
    """A column's values and dtype. Dates and the like are left for the file's encoder to write as text."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        categories = column_record(pd.Series(column.cat.categories))
        return {"categories": categories, "ordered": column.cat.ordered, "values": column.cat.codes.tolist()}
    if isinstance(dtype, pd.IntervalDtype):
        bands = pd.IntervalIndex(column)
        left, right = (column_record(pd.Series(ends)) for ends in (bands.left, bands.right))
        return {"left": left, "right": right, "closed": bands.closed}
    values = column.astype(object).where(column.notna(), None).tolist()
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {"dtype": f"datetime64[{dtype.unit}, UTC]", "values": values, "zone": _zone(dtype.tz)}
    if pd.api.types.is_object_dtype(dtype) and {type(value) for value in values} - {type(None)} == {datetime.date}:
        return {"dtype": "object", "values": values, "dates": True}
    plain = isinstance(dtype, np.dtype | pd.PeriodDtype) or str(dtype) == "str"
    return {"dtype": str(dtype) if plain else "object", "values": values}


def column_from(record: Mapping[str, Any]) -> pd.Series:
    """The inverse of `column_record`."""
    if "categories" in record:
        categories = pd.Index(column_from(record["categories"]))
        return pd.Series(pd.Categorical.from_codes(record["values"], categories, record["ordered"]))
    if "closed" in record:
        left, right = column_from(record["left"]), column_from(record["right"])
        return pd.Series(pd.IntervalIndex.from_arrays(left, right, record["closed"]))
    if record.get("dates"):
        return pd.Series([day and datetime.date.fromisoformat(str(day)) for day in record["values"]], dtype=object)
    column = pd.Series(record["values"], dtype=record["dtype"])
    if "zone" not in record:
        return column
    zone = record["zone"]
    return column.dt.tz_convert(zone if isinstance(zone, str) else datetime.timezone(datetime.timedelta(seconds=zone)))


def _zone(zone: datetime.tzinfo) -> str | float:
    """A time zone's name, or else its seconds ahead of UTC."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    return str(name) if name else (zone.utcoffset(None) or datetime.timedelta()).total_seconds()
