"""The coefficients over a range of assumed error in one covariate, with the other errors as stated."""

import copy
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.model import Model
from mle_reference.errors import FitWarning, InputError, choose, listing
from mle_reference.families.eiv.diagnostics import error_table
from mle_reference.families.eiv.moments import Moments
from mle_reference.families.eiv.statement import checked
from mle_reference.results.fit import fit_alike
from mle_reference.tables.columns import numbers

if TYPE_CHECKING:
    from mle_reference.families.eiv.result import EivFit


def sensitivity(fit: "EivFit", column: str | None, ranges: Mapping[str, Any]) -> pd.DataFrame:
    """See `EivFit.sensitivity`."""
    spec = fit.spec
    column, way, values = _request(fit, column, {way: value for way, value in ranges.items() if value is not None})
    names, rows = list(spec.design.names), []
    for value in values.tolist():
        checked({way: {column: value}})
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FitWarning)  # the column of remarks says it
                other: Any = fit_alike(fit, _restated(fit.model, column, way, value))
        except InputError as error:
            if "too large" not in str(error):
                raise
            rows.append([*[np.nan] * (2 + 2 * len(names)), "infeasible"])
            continue
        weak = any("weakly determined" in note for note in other.notes)
        remark = "not converged" if not other.converged else "boundary" if other.status else "weak" * weak
        implied = error_table(other).loc[[column], ["error_var", "reliability"]].to_numpy()[0]
        rows.append([*implied, *other.params[names], *other.bse[names], remark])
    labels = [f"error_var[{column}]", f"reliability[{column}]", *names, *(f"se[{name}]" for name in names), "status"]
    table = pd.DataFrame(rows, pd.Index(values, name=f"{way}[{column}]"), labels)
    return table.drop(columns=[str(table.index.name)], errors="ignore")


def _request(fit: "EivFit", column: str | None, ranges: Mapping[str, Any]) -> tuple[str, str, Array]:
    columns = fit.spec.arrays.columns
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
        return column, way, _default_range(fit, column) if values is None else np.array(values, float).ravel()
    except (TypeError, ValueError):
        raise InputError(f"{way}= must be a list of numbers, not {values!r}.") from None


def _default_range(fit: "EivFit", column: str) -> Array:
    """From no error to three times the fit's, or to nearly the most that the data allow, with the fit's own."""
    sample, j = fit.spec.sample, 1 + fit.spec.arrays.columns.index(column)
    moments, own = Moments(sample, fit.options["ddof"]), float(error_table(fit)["error_var"].iloc[j - 1])
    others = moments.errors.copy()
    others[j] = others[:, j] = others[0, 0] = 0
    most = 0.95 * sample.scale[j] ** 2 / abs(np.linalg.inv(moments.matrix - others)[j, j])
    grid = np.linspace(0, min(most, 3 * own) if own > 0 else most, 11)
    return np.unique(np.append(grid[np.abs(grid - own) > grid[1] / 4], [0, max(own, 0)]))


def _restated(model: Model, column: str, way: str, value: float) -> Model:
    """The model with another error for one covariate. A new variance keeps the pattern of a covariance or of rows."""
    spec: Any = model.spec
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
    return type(model)(spec.formula, data, **options)
