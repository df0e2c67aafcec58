"""The coefficients over a range of assumed error in one covariate, with the other errors as stated."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.errors import InputError, choose, listing
from mle_reference.families.eiv.excess import ContradictionError
from mle_reference.families.eiv.moments import Moments
from mle_reference.families.eiv.spec import EivSpec
from mle_reference.measurement.statement import checked
from mle_reference.tables.columns import numbers


def sensitivity(spec: EivSpec, found: Estimate, column: str | None, ranges: Mapping[str, Any]) -> pd.DataFrame:
    """See `EivFit.sensitivity`."""
    column, way, values = _request(spec, found, column, {way: v for way, v in ranges.items() if v is not None})
    names, j, rows = spec.design.names, spec.arrays.columns.index(column), []
    for value in values.tolist():
        checked({way: {column: value}})
        try:
            restated = _restated(spec, column, way, value)
            other = restated.estimate(**found.options)
        except ContradictionError:
            rows.append([*[np.nan] * (2 + 2 * len(names)), "infeasible"])
            continue
        error, reliability = restated.structure(other.values, other.options["ddof"]).reliability()
        coefficients = [*other.values[: len(names)], *other.errors[: len(names)]]
        rows.append([error[j], reliability[j], *coefficients, _remark(other)])
    labels = [f"error_var[{column}]", f"reliability[{column}]", *names, *(f"se[{name}]" for name in names), "status"]
    table = pd.DataFrame(rows, pd.Index(values, name=f"{way}[{column}]"), labels)
    return table.drop(columns=[str(table.index.name)], errors="ignore")


def _remark(found: Estimate) -> str:
    if not found.converged:
        return "not converged"
    if found.status:
        return "boundary"
    return "weak" if any("weakly determined" in note for note in found.notes) else ""


def _request(spec: EivSpec, found: Estimate, column: str | None, ranges: Mapping[str, Any]) -> tuple[str, str, Array]:
    columns = spec.arrays.columns
    if len(ranges) > 1:
        raise InputError(f"Vary one thing at a time, not {listing(ranges)}.")
    way, values = next(iter(ranges.items()), ("error_var", None))
    if isinstance(values, Mapping):
        if len(values) != 1:
            raise InputError("Vary the error of one covariate at a time.")
        ((column, values),) = values.items()
    if column is None and len(columns) > 1:
        raise InputError(f"Say whose error to vary, as in sensitivity({columns[0]!r}): {listing(columns)} have one.")
    column = columns[0] if column is None else column
    choose("mismeasured covariate", column, columns)
    try:
        return column, way, _default_range(spec, found, column) if values is None else np.array(values, float).ravel()
    except (TypeError, ValueError):
        raise InputError(f"{way}= must be a list of numbers, not {values!r}.") from None


def _default_range(spec: EivSpec, found: Estimate, column: str) -> Array:
    """From no error to three times the fit's, or to nearly the most that the data allow, with the fit's own."""
    sample, j = spec.sample, 1 + spec.arrays.columns.index(column)
    moments = Moments(sample, found.options["ddof"])
    own = float(spec.structure(found.values, found.options["ddof"]).reliability()[0][j - 1])
    others = moments.errors.copy()
    others[j] = others[:, j] = others[0, 0] = 0
    precision = sample.axes[j] @ np.linalg.solve(np.eye(len(others)) - moments.turned(others), sample.axes[j])
    most = 0.95 * sample.scale[j] ** 2 * moments.inflation / abs(precision)
    grid = np.linspace(0, min(most, 3 * own) if own > 0 else most, 11)
    return np.unique(np.append(grid[np.abs(grid - own) > grid[1] / 4], [0, max(own, 0)]))


def _restated(spec: EivSpec, column: str, way: str, value: float) -> EivSpec:
    """The model with another error for one covariate. A new variance keeps the pattern of a covariance or of rows."""
    arrays, options, data = spec.arrays, copy.deepcopy(spec.options), spec.data.copy()
    j = arrays.columns.index(column)
    own, stated = arrays.ways[j], arrays.errors.stated
    if way == "error_var" and own == "error_sd" and stated is not None and stated[:, 1 + j].any():
        scaled = f"sd of {column}" + "_" * max(map(len, data.columns))
        data[scaled] = numbers(data[options[own][column]]) * np.sqrt(value / stated[:, 1 + j].mean())
        options[own][column] = scaled
    elif way == "error_var" and own == "error_cov" and arrays.known[1 + j, 1 + j] > 0:
        factor = np.sqrt(value / arrays.known[1 + j, 1 + j])
        for other in options[own]:
            options[own][column][other] *= factor
            options[own][other][column] *= factor
    else:
        del options[own][column]
        for row in options[own].values() if own == "error_cov" else ():
            del row[column]
        options.setdefault(way, {})[column] = value
        data[column] = arrays.x[:, j]
    return EivSpec(spec.formula, data, **options)
