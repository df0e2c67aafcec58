"""Check the columns and values that a user names in ``at=``, ``by=`` and the like."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.spec import Spec
from mle_reference.errors import InputError, choose, listing, marked_text, unknown
from mle_reference.tables.columns import is_text, label, sorted_levels
from mle_reference.tables.matching import known_codes


def column_names(kind: str, given: Any, valid: Sequence[str]) -> tuple[str, ...]:
    """None, one name or several, as a tuple of distinct valid ones."""
    if given is None:
        return ()
    if isinstance(given, pd.Series) and not given.isin(valid).all():
        raise InputError(
            f"Give the name of a {kind} here, not a Series of its values. The choices are {listing(valid, 12)}."
        )
    names = list(given) if np.iterable(given) and not isinstance(given, str | Mapping) else [given]
    names = [str(name) if isinstance(name, str) else name for name in names]
    for name in names:
        choose(kind, name, valid)
    return tuple(dict.fromkeys(names))


def chosen_covariates(spec: Spec, given: Any) -> tuple[str, ...]:
    """Those that the user names, or else all."""
    return spec.covariates if given is None else column_names("covariate", given, spec.covariates)


def as_list(given: Any) -> list[Any]:
    """None, one thing, or a list or tuple of them. A Series is one thing."""
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple) else [given]


def finite_numbers(keyword: str, given: Any) -> Array:
    """One number or several, as a vector."""
    values = np.atleast_1d(np.array(given, object))
    plain = all(isinstance(v, int | float | np.integer | np.floating) and not isinstance(v, bool) for v in values)
    if not (len(values) and plain and np.isfinite(values.astype(float)).all()):
        raise InputError(f"``{keyword}=`` must be a finite number or a list of them, not {given!r}.")
    return values.astype(float)


def predicting_columns(spec: Spec) -> tuple[str, ...]:
    """The covariates and the offsets' columns."""
    return tuple(dict.fromkeys(name for design in spec.designs for name in design.source.columns))


def stated_values(spec: Spec, given: Any, what: str = "at=") -> dict[str, list[Any]]:
    """For each column that is set, its distinct values. A factor's are its fitted levels."""
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(f"{what} must give values by column, such as {{'age': 40}}, not a {type(given).__name__}.")
    stated = {}
    for name, value in dict(given).items():
        choose("covariate", name, predicting_columns(spec))
        values = pd.Series(list(value) if np.ndim(value) else [value], name=name)
        if values.empty or values.isna().any():
            raise InputError(f"{what} has no value, or a missing one, for {name}.")
        if name in spec.factors:
            levels = sorted_levels(spec.data[name])
            values = pd.Series([levels[code] for code in known_codes(values, levels)])
        if values.duplicated().any():
            raise InputError(f"{what} gives {name} the value {listing(map(label, values[values.duplicated()]))} twice.")
        stated[name] = values.tolist()
    return stated


def aligned_column(spec: Spec, given: Any) -> pd.Series:
    """A column of the model by its name, or the rows in use of a Series that has the input's index."""
    if isinstance(given, str):
        if given not in spec.data.columns:
            error = unknown("column of the model", given, spec.data.columns)
            raise InputError(f"{marked_text(error)} For another column of your table, pass the column itself.")
        return spec.data[given]
    if not isinstance(given, pd.Series):
        raise InputError(f"Give a column's name or a Series with the table's index, not a {type(given).__name__}.")
    column = given.rename("value" if given.name is None else str(given.name))
    if column.index.equals(spec.source.index):
        return column[spec.selection.kept]
    if column.index.equals(spec.data.index):
        return column
    if not column.index.is_unique or not spec.data.index.isin(column.index).all():
        raise InputError(f"The index of {column.name} does not match that of the model's table.")
    return column.loc[spec.data.index]


def binned(column: pd.Series) -> pd.Series:
    """A column of numbers with many values, cut into five groups of like size. Any other as it is."""
    if is_text(column) or column.nunique() <= 12:
        return column
    groups = pd.qcut(column, 5, labels=False, duplicates="drop")
    ends = column.groupby(groups.to_numpy()).agg(["min", "max"])
    digits = next(n for n in range(3, 18) if len({f"{end:.{n}g}" for end in ends["min"]}) == len(ends))
    names = [f"{low:.{digits}g} to {high:.{digits}g}" for low, high in ends.itertuples(index=False)]
    coded = pd.Categorical.from_codes(ends.index.get_indexer(groups), names, ordered=True)
    return pd.Series(coded, column.index, name=column.name)
