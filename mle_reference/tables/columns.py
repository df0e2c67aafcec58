"""Tables and their columns: conversion, the one row mask, and checked numbers, weights and groups."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from mle_reference.arrays import Array, floats, integers
from mle_reference.errors import InputError, Note, counted, listing, unknown


def as_frame(data: Any) -> pd.DataFrame:
    """A DataFrame with text column names, from pandas, polars, Arrow or a dict of columns."""
    if isinstance(data, pd.DataFrame):
        frame = data
    elif hasattr(data, "to_pandas"):
        frame = from_arrow(data)
    elif hasattr(data, "collect"):
        frame = from_arrow(data.collect())
    elif isinstance(data, dict | list):
        try:
            frame = pd.DataFrame(data)
        except ValueError as error:
            raise InputError(f"The data do not form a table: {error}.") from None
    else:
        frame = None
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"The data must be a table (pandas, polars or Arrow), not {type(data).__name__}. "
            "mle.read_table(path) reads a file."
        )
    if not all(isinstance(name, str) for name in frame.columns.tolist()):
        frame = frame.rename(columns=str)
    for j, dtype in enumerate(frame.dtypes.tolist()):
        if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith(("dictionary", "timestamp", "date", "duration")):
            # As Categoricals and pandas' own dates, which is how an Arrow table brings them.
            frame = frame.copy(deep=False)
            frame.isetitem(j, frame.iloc[:, j].array.__arrow_array__().to_pandas().array)
        elif isinstance(dtype, np.dtype) and not dtype.isnative:  # pandas cannot hash the other byte order
            frame = frame.copy(deep=False)
            frame.isetitem(j, frame.iloc[:, j].to_numpy().astype(dtype.newbyteorder("=")))
    return frame


def from_arrow(table: Any, **options: Any) -> Any:
    """An Arrow or polars table in pandas. Integers with gaps become floats, unless that would merge large ids."""
    frame = table.to_pandas(**options)
    stored = table.to_arrow() if hasattr(table, "to_arrow") else table
    for j, field in enumerate(stored.schema if hasattr(stored, "column_names") else ()):
        kind = {"int64": "Int64", "uint64": "UInt64"}.get(str(field.type))
        if kind and stored.column(j).null_count:
            exact = pd.array(stored.column(j).to_pandas(integer_object_nulls=True), kind)
            if field.name in frame and (abs(exact) >= 2**53).any():
                frame[field.name] = exact
            elif frame.index.name == field.name:
                frame.index = pd.Index(exact, name=field.name)
    return frame


def take(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """The named columns, each of which must stand exactly once."""
    names = list(dict.fromkeys(names))
    present = frame.columns.tolist()
    for name in names:
        if name not in present:
            raise unknown("column", name, present)
        if present.count(name) > 1:
            raise InputError(f"The table has {present.count(name)} columns called {name!r}. Rename them apart.")
    return frame.take([present.index(name) for name in names], axis=1)


def column_name(keyword: str, value: object) -> str | None:
    """Check a keyword that names a column."""
    if value is not None and not isinstance(value, str):
        raise InputError(f"``{keyword}=`` must be the name of a column, not a {type(value).__name__}.")
    return value


def rows_named(frame: pd.DataFrame | pd.Series, which: Array) -> str:
    """`rows_listed` by the table's index, for a boolean mask."""
    return rows_listed(frame.index[which])


def rows_listed(labels: pd.Index) -> str:
    """``row 3``, or ``rows 3, 8 and 21``."""
    return f"{'row' if len(labels) == 1 else 'rows'} {listing(labels)}"


def label(value: object) -> str:
    """A level as users wrote it: 3.0 is ``3``."""
    if isinstance(value, float | np.floating) and float(value).is_integer() and abs(float(value)) < 1e16:
        return str(int(value))
    return str(value)


def is_plain(column: pd.Series) -> bool:
    """Whether it holds NumPy's own numbers, for which pandas' general methods would be most of a small fit's time."""
    return isinstance(dtype := column.dtype, np.dtype) and dtype.kind in "iufb"


def columns_of_kind(frame: pd.DataFrame, kinds: str) -> set[str]:
    """Those that hold NumPy's own numbers of these kinds. Taking each column out to look at it would be slow."""
    pairs = zip(frame.columns.tolist(), frame.dtypes.tolist(), strict=True)
    return {name for name, dtype in pairs if isinstance(dtype, np.dtype) and dtype.kind in kinds}


def is_text(column: pd.Series) -> bool:
    """Whether a column holds labels rather than numbers."""
    if is_plain(column):
        return False
    if types.is_object_dtype(column):
        return types.infer_dtype(column) not in ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
    labelled = isinstance(column.dtype, pd.CategoricalDtype | pd.IntervalDtype | pd.PeriodDtype)
    return labelled or types.is_string_dtype(column)


def is_missing(column: pd.Series) -> Array:
    """Missing values, among them text that is empty or all spaces."""
    if is_plain(column):
        return np.isnan(column.values)
    missing = column.isna().to_numpy()
    if is_text(column):
        blank = [value for value in column.unique() if isinstance(value, str) and not value.strip()]
        if blank:
            missing = missing | column.isin(blank).to_numpy()
    return missing


def numbers(column: pd.Series, role: str = "column") -> Array:
    """A column as finite floats, with NaN where it is missing. Anything else is refused with its rows."""
    if column.dtype.kind in "mMc":
        raise InputError(
            f"The {role} {column.name!r} holds {column.dtype}. Convert it to numbers, such as days since the start."
        )
    if is_plain(column):
        values = np.array(column.values, np.float64)
    elif is_text(column):
        values = floats(pd.to_numeric(column.astype(object), errors="coerce"))
        words = np.isnan(values) & ~is_missing(column)
        if words.any():
            raise InputError(
                f"The {role} {column.name!r} must hold numbers, but has {listing(column[words].unique(), quote=True)} "
                f"in {rows_named(column, words)}. Correct them, or declare them with ``missing= when reading the file "
                "<missing=>``."
            )
    else:
        values = floats(column.to_numpy(dtype=float, na_value=np.nan))
    if np.isinf(values).any():
        raise InputError(f"The {role} {column.name!r} is infinite in {rows_named(column, np.isinf(values))}.")
    return values


def as_numbers(values: Iterable[Any]) -> Array:
    """Some levels or codes as floats, with NaN for one that spells no number."""
    return pd.to_numeric(pd.Series(list(values), dtype=object), errors="coerce").to_numpy(float)


def sorted_levels(column: pd.Series) -> list[Any]:
    """The values that occur: in a Categorical's order, else by size if all read as numbers, else alphabetical."""
    if is_plain(column):
        seen = pd.unique(column.values)
        return np.sort(seen[~np.isnan(seen)]).tolist()
    present = pd.Index(column.dropna().unique()).tolist()
    if isinstance(column.dtype, pd.CategoricalDtype):
        occurs = set(present)
        return [level for level in column.cat.categories.tolist() if level in occurs]
    if isinstance(column.dtype, pd.IntervalDtype) or column.dtype.kind == "m":
        return sorted(present)
    try:
        return sorted(present, key=lambda value: (float(value), str(value)))
    except (TypeError, ValueError):
        return sorted(present, key=str)


@dataclass(frozen=True)
class Groups:
    """Clusters, numbered in the order of their labels so that the order of rows changes nothing."""

    codes: Array  # (rows,)
    labels: pd.Index  # a MultiIndex for nested columns

    @property
    def count(self) -> int:
        return len(self.labels)

    @property
    def sizes(self) -> Array:
        return np.bincount(self.codes, minlength=self.count)


def groups_of(frame: pd.DataFrame, names: Sequence[str]) -> Groups:
    """Clusters by one or more columns, outermost first: class 1 of one school is not class 1 of another."""
    series = [frame[name] for name in names]
    columns = [each.values if isinstance(each.dtype, np.dtype) else each.array for each in series]
    codes = pd.factorize(columns[0], sort=True)[0]
    for column in columns[1:]:
        inner, levels = pd.factorize(column, sort=True)
        codes = pd.factorize(codes * len(levels) + inner, sort=True)[0]
    member = np.empty(codes.max() + 1, np.int64)
    member[codes] = np.arange(len(frame))
    parts = [pd.Index(np.asarray(column[member]), name=name) for name, column in zip(names, columns, strict=True)]
    return Groups(integers(codes), parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts))


def per_cluster(frame: pd.DataFrame, name: str, groups: Groups) -> Array:
    """The one value that a column of cluster weights has in each cluster."""
    values = numbers(frame[name], "weight")
    result = np.empty(groups.count)
    result[groups.codes] = values
    varying = np.unique(groups.codes[result[groups.codes] != values])
    if len(varying):
        raise InputError(
            f"The cluster weight {name!r} must be the same in all rows of a cluster, but varies in "
            f"{listing(groups.labels[varying])}."
        )
    return result


@dataclass(frozen=True)
class Selection:
    """The rows that a model uses, and what the user is told about the others."""

    kept: Array  # boolean, (input rows,)
    dropped_clusters: int
    notes: tuple[Note, ...]


def select_rows(
    frame: pd.DataFrame,
    required: Sequence[str],
    any_of: Sequence[Sequence[str]] = (),
    weights: Sequence[str] = (),
    groups: Sequence[str] = (),
) -> Selection:
    """Keep rows that have every ``required`` column, one of each list in ``any_of``, and weights above zero."""
    if not len(frame):
        raise InputError("The table has no rows.")
    never_missing = columns_of_kind(frame, "iub")
    none = np.zeros(len(frame), bool)
    missing = {name: none if name in never_missing else is_missing(frame[name]) for name in frame.columns.tolist()}
    holes = {name: missing[name] for name in (*required, *weights, *groups)}
    for names in any_of:
        holes[" and ".join(names)] = np.all([missing[name] for name in names], axis=0)
    incomplete = np.any(list(holes.values()), axis=0)
    notes: list[Note] = []
    if incomplete.any():
        counts = {name: hole.sum() for name, hole in holes.items() if hole.any()}
        where = listing(f"{name} ({count:,})" for name, count in counts.items())
        finding = f"Dropped {incomplete.sum():,} of {len(frame):,} rows for missing values in {where}."
        notes.append(Note(finding, "dropped_rows", columns=counts))
    kept = ~incomplete
    for name in weights:
        values = numbers(frame[name], "weight")
        if (values < 0).any():
            raise InputError(f"The weight {name!r} is negative in {rows_named(frame, values < 0)}.")
        if zeros := (kept & (values == 0)).sum():
            notes.append(
                Note(f"Dropped {counted(zeros, 'row')} whose weight {name} is 0.", "dropped_rows", columns=name)
            )
            kept = kept & (values != 0)
    if not kept.any():
        raise InputError(f"No row is left to fit. {' '.join(notes)}")
    lost = 0
    if groups and not kept.all():
        labelled = ~np.any([holes[name] for name in groups], axis=0)
        lost = groups_of(frame[labelled], groups).count - groups_of(frame[kept], groups).count
        if lost:
            notes.append(Note(f"That left out {counted(lost, 'whole cluster')}.", "dropped_clusters", columns=groups))
    return Selection(kept, lost, tuple(notes))
