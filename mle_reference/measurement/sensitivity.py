"""The coefficients over a range of assumed error in one covariate, with the other errors as stated."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.errors import InputError, choose, listing
from mle_reference.measurement.measured import Measured
from mle_reference.measurement.statement import ContradictionError, checked
from mle_reference.tables.columns import numbers

Range = Sequence[float] | Array | Mapping[str, Sequence[float]] | None


class Restatable(Protocol):
    """A spec whose stated error can be varied."""

    measured: Measured
    data: pd.DataFrame
    options: dict[str, Any]
    x: Array  # (rows, k) the mean readings

    def refitted(self, found: Estimate, table: pd.DataFrame, options: dict[str, Any]) -> tuple["Restatable", Estimate]:
        """The model of another table and other options, and its estimate by the method of ``found``."""

    def error_range(self, found: Estimate, j: int) -> tuple[str, Array]:
        """For one covariate, the keyword that is varied by default, and its values."""

    def assumed_errors(self, found: Estimate) -> dict[str, Array]:
        """Where a fit stands in that range: for each keyword, a value for each covariate."""


def sensitivity_table(
    spec: Restatable, found: Estimate, names: Sequence[str], column: str | None, **ranges: Range
) -> pd.DataFrame:
    """See a fit's ``sensitivity``. ``names`` are the coefficients'."""
    column, way, values = _varied(spec, found, column, {way: v for way, v in ranges.items() if v is not None})
    j = spec.measured.columns.index(column)
    rows = []
    for value in values.tolist():
        checked({way: {column: value}})
        try:
            restated, other = spec.refitted(found, *_restated(spec, j, way, value))
        except ContradictionError:
            rows.append([*[np.nan] * (2 + 2 * len(names)), "infeasible"])
            continue
        assumed = restated.assumed_errors(other)
        at = [other.names.index(name) for name in names]
        errors = [assumed["error_var"][j], assumed["reliability"][j]]
        rows.append([*errors, *other.values[at], *other.errors[at], _status(other)])
    labels = [f"error_var[{column}]", f"reliability[{column}]", *names, *(f"se[{name}]" for name in names)]
    table = pd.DataFrame(rows, pd.Index(values, name=f"{way}[{column}]"), [*labels, "status"])
    return table.drop(columns=[str(table.index.name)], errors="ignore")


def _varied(spec: Restatable, found: Estimate, column: str | None, ranges: Mapping[str, Any]) -> tuple[str, str, Array]:
    """The covariate, the keyword and the values that the user asked for."""
    columns = spec.measured.columns
    if not columns:
        raise InputError("No covariate has a stated error, so there is none to vary.")
    if len(ranges) > 1:
        raise InputError(f"Vary one thing at a time, not {listing(ranges)}.")
    way, values = next(iter(ranges.items()), ("", None))
    if isinstance(values, Mapping):
        if len(values) != 1:
            raise InputError("Vary the error of one covariate at a time.")
        ((column, values),) = values.items()
    if column is None and len(columns) > 1:
        raise InputError(f"Say whose error to vary, as in sensitivity({columns[0]!r}): {listing(columns)} have one.")
    column = columns[0] if column is None else column
    choose("mismeasured covariate", column, columns)
    if values is None:
        return column, *spec.error_range(found, columns.index(column))
    try:
        return column, way, np.array(values, float).ravel()
    except (TypeError, ValueError):
        raise InputError(f"``{way}=`` must be a list of numbers, not {values!r}.") from None


def _restated(spec: Restatable, j: int, way: str, value: float) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A table and options with another error. A new variance keeps the pattern of a covariance or of rows."""
    measured = spec.measured
    data = spec.data.copy()
    options = copy.deepcopy(spec.options)
    column = measured.columns[j]
    old_way = measured.ways[column]
    by_row = measured.errors.stated
    known = measured.known[1 + j, 1 + j]
    if way == "error_var" and old_way == "error_sd" and by_row is not None and by_row[:, 1 + j].any():
        scaled = f"sd of {column}" + "_" * max(map(len, data.columns))  # a name that no column has
        data[scaled] = numbers(data[options["error_sd"][column]]) * np.sqrt(value / by_row[:, 1 + j].mean())
        options["error_sd"][column] = scaled
    elif way == "error_var" and old_way == "error_cov" and known > 0:
        for other in options["error_cov"]:
            options["error_cov"][column][other] *= np.sqrt(value / known)
            options["error_cov"][other][column] *= np.sqrt(value / known)
    else:
        if old_way != "validation":  # known true values stay known
            del options[old_way][column]
        for row in options.get("error_cov", {}).values():
            row.pop(column, None)
        if old_way == "error_sd":
            options.pop("error_cor", None)
        if not options.get("replicates"):
            options.pop("replicate_shift", None)
        options.setdefault(way, {})[column] = value
        data[column] = spec.x[:, j]
    return data, options


def variances_up_to(own: float, most: float) -> tuple[str, Array]:
    """From no error to three times the fit's ``own``, or to the ``most`` that the data allow, with the fit's own."""
    grid = np.linspace(0, min(most, 3 * own) if own > 0 else most, 11)
    return "error_var", np.unique(np.append(grid[np.abs(grid - own) > grid[1] / 4], [0, max(own, 0)]))


def _status(found: Estimate) -> str:
    if not found.converged:
        return "not converged"
    if found.status:
        return "boundary"
    return "weak" if any(note.code == "weak_slope" for note in found.notes) else ""
