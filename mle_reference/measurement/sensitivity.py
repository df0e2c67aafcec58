"""The coefficients over a range of assumed error in one covariate, with the other errors as stated."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.errors import InputError, choose, listing
from mle_reference.measurement.measured import Measured
from mle_reference.measurement.statement import ContradictionError, checked
from mle_reference.tables.columns import numbers

Range = Sequence[float] | Array | Mapping[str, Sequence[float]] | None


class Refit(NamedTuple):
    """A fit under another statement, with each mismeasured covariate's mean error variance and its reliability."""

    found: Estimate
    error_var: Array
    reliability: Array


@dataclass(frozen=True)
class Sensitivity:
    """What a family supplies so that its error can be varied."""

    measured: Measured
    data: pd.DataFrame
    options: Mapping[str, Any]
    readings: Array  # (rows, k), the mean where there are replicates
    coefficients: Sequence[str]
    refit: Callable[[pd.DataFrame, dict[str, Any]], Refit]  # from a table and the model's options
    default: Callable[[int], tuple[str, Array]]  # for one covariate, the keyword that is varied and its values

    def table(self, column: str | None, ranges: Mapping[str, Range]) -> pd.DataFrame:
        """See a fit's ``sensitivity``."""
        column, way, values = self._request(column, {way: v for way, v in ranges.items() if v is not None})
        names = list(self.coefficients)
        j = self.measured.columns.index(column)
        rows = []
        for value in values.tolist():
            checked({way: {column: value}})
            try:
                found, error, reliability = self.refit(*self._restated(j, way, value))
            except ContradictionError:
                rows.append([*[np.nan] * (2 + 2 * len(names)), "infeasible"])
                continue
            at = [found.names.index(name) for name in names]
            rows.append([error[j], reliability[j], *found.values[at], *found.errors[at], _remark(found)])
        labels = [f"error_var[{column}]", f"reliability[{column}]", *names, *(f"se[{name}]" for name in names)]
        table = pd.DataFrame(rows, pd.Index(values, name=f"{way}[{column}]"), [*labels, "status"])
        return table.drop(columns=[str(table.index.name)], errors="ignore")

    def _request(self, column: str | None, ranges: Mapping[str, Any]) -> tuple[str, str, Array]:
        columns = self.measured.columns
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
            raise InputError(
                f"Say whose error to vary, as in sensitivity({columns[0]!r}): {listing(columns)} have one."
            )
        column = columns[0] if column is None else column
        choose("mismeasured covariate", column, columns)
        if values is None:
            return column, *self.default(columns.index(column))
        try:
            return column, way, np.array(values, float).ravel()
        except (TypeError, ValueError):
            raise InputError(f"``{way}=`` must be a list of numbers, not {values!r}.") from None

    def _restated(self, j: int, way: str, value: float) -> tuple[pd.DataFrame, dict[str, Any]]:
        """A table and options with another error. A new variance keeps the pattern of a covariance or of rows."""
        measured = self.measured
        options = copy.deepcopy(dict(self.options))
        data = self.data.copy()
        column = measured.columns[j]
        stated = measured.errors.stated
        known = measured.known[1 + j, 1 + j]
        own = measured.ways[column]
        if way == "error_var" and own == "error_sd" and stated is not None and stated[:, 1 + j].any():
            scaled = f"sd of {column}" + "_" * max(map(len, data.columns))
            data[scaled] = numbers(data[options[own][column]]) * np.sqrt(value / stated[:, 1 + j].mean())
            options[own][column] = scaled
        elif way == "error_var" and own == "error_cov" and known > 0:
            for other in options[own]:
                options[own][column][other] *= np.sqrt(value / known)
                options[own][other][column] *= np.sqrt(value / known)
        else:
            if own != "validation":  # known true values stay known
                del options[own][column]
            for row in options[own].values() if own == "error_cov" else ():
                del row[column]
            if own == "error_sd":
                options.pop("error_cor", None)
            if not options.get("replicates"):
                options.pop("replicate_shift", None)
            options.setdefault(way, {})[column] = value
            data[column] = self.readings[:, j]
        return data, options


def variances_up_to(own: float, most: float) -> tuple[str, Array]:
    """From no error to three times the fit's ``own``, or to the ``most`` that the data allow, with the fit's own."""
    grid = np.linspace(0, min(most, 3 * own) if own > 0 else most, 11)
    return "error_var", np.unique(np.append(grid[np.abs(grid - own) > grid[1] / 4], [0, max(own, 0)]))


def _remark(found: Estimate) -> str:
    if not found.converged:
        return "not converged"
    if found.status:
        return "boundary"
    return "weak" if any(note.code == "weak_slope" for note in found.notes) else ""
