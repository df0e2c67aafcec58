"""A model's mismeasured covariates, from the user's statement to the fitted rows' readings and those of new rows."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.errors import InputError, Note, choose, counted, listing
from mle_reference.formulas.design import Design
from mle_reference.formulas.parse import Terms
from mle_reference.measurement import roles, statement, validation
from mle_reference.measurement.readings import Errors, known_errors, read_errors, row_covariances, row_variances
from mle_reference.measurement.replicates import draw_replicates, readings_of, summarised
from mle_reference.tables.columns import is_missing, numbers, take


class Measured:
    """What was stated, as `statement.checked` gives it. Before `read` it knows the columns, and after it the rows."""

    errors: Errors
    present: dict[str, Array]  # by replicated covariate: (readings, rows), true where there is one

    def __init__(self, stated: Mapping[str, Any], response: str, terms: Terms, used: Sequence[str]) -> None:
        """``used`` are all the columns that the formula names."""
        self.stated = dict(stated)
        self.response, self.terms = response, terms
        self.ways = statement.way_of_each(stated, response, terms.covariates)
        self.columns, self.labels = tuple(self.ways), [response, *self.ways]
        self.repeated: dict[str, list[str]] = {
            name: stated["replicates"][name] for name, way in self.ways.items() if way == "replicates"
        }
        self.instruments = list(dict.fromkeys(z for names in stated.get("instruments", {}).values() for z in names))
        plain = [name for name in used if name not in self.repeated]
        roles.require_apart(plain, self.instruments, self.repeated)
        correlation = [stated["error_cor"]] if "error_cor" in stated else []
        self.required = [*plain, *stated.get("error_sd", {}).values(), *correlation, *self.instruments]
        self.any_of = list(stated.get("replicates", {}).values())
        # The columns that a simulation draws anew.
        self.readings = [*(name for name in self.ways if name not in self.repeated), *chain(*self.any_of)]
        self.validation: dict[str, str] = stated.get("validation", {})
        roles.require_own_columns(self.validation, [*self.required, *self.readings, *self.repeated])

    def with_means(self, table: pd.DataFrame) -> tuple[pd.DataFrame, list[Note]]:
        """The table for a model that ignores the error, with each covariate's mean reading under its name.

        That is missing in a row whose error is not known.
        """
        own = take(table, self.own_columns)
        roles.require_numbers(own, self.ways)
        means = {name: summarised(readings_of(own, names))[0] for name, names in self.repeated.items()}
        notes = []
        for name, column in self.stated.get("error_sd", {}).items():
            if (unknown := is_missing(own[column]) & ~is_missing(own[name])).any():
                means[name] = own[name].mask(unknown).array
                finding = f"Without {column}, {name} counts as missing in {counted(unknown.sum(), 'row')}."
                notes.append(Note(finding, "dropped_rows", columns=column))
        return (table.assign(**means) if means else table), notes

    @property
    def own_columns(self) -> list[str]:
        """Those of the user's table that hold the readings, their errors and any true values."""
        return [*self.readings, *self.stated.get("error_sd", {}).values(), *self.validation.values()]

    def read(self, data: pd.DataFrame, table: pd.DataFrame, kept: Array) -> tuple[pd.DataFrame, list[Note]]:
        """The rows with each covariate's mean reading under its name, and notes. ``data`` gains those that it lacks.

        ``data`` holds the rows of the user's ``table`` that are ``kept``.
        """
        roles.require_plain(self.terms, self.ways)
        roles.require_numbers(data, self.ways)
        means, notes = self.read_rows(data)
        rows = data.assign(**means) if means else data
        return rows, [*notes, *self.add_means(data, means, table, kept)]

    def read_rows(self, data: pd.DataFrame, weights: Array | float = 1.0) -> tuple[dict[str, Array], list[Note]]:
        """Set the ``errors`` of rows that each have true values of their own. Gives the replicates' means."""
        means, errors, notes = read_errors(data, self.stated, self.labels, weights)
        true = validation.true_values_in(data, self.validation, self.columns)
        self.errors = replace(errors, true=true)
        for name, way in self.ways.items():
            if not self._stated_exact(name, way, data):
                roles.require_measurement(name, readings_of(data, self.repeated.get(name, [name])))
        self.present = {name: ~np.isnan(readings_of(data, names)) for name, names in self.repeated.items()}
        for name, column in self.validation.items():
            assert true is not None
            readings = means[name] if name in means else numbers(data[name])
            alone = self.ways[name] == "validation"
            notes += validation.check_subsample(name, column, readings, true[:, self.columns.index(name)], alone=alone)
        return means, notes

    def add_means(self, data: pd.DataFrame, means: Mapping[str, Array], table: pd.DataFrame, kept: Array) -> list[Note]:
        """Put the replicates' means into ``data``, with a note where they hide a column of the user's ``table``."""
        notes = []
        for name, mean in means.items():
            if name not in self.repeated[name]:
                data[name] = mean
                notes += roles.shadowed(table, kept, name, self.repeated[name], mean)
        return notes

    def _stated_exact(self, name: str, way: str, data: pd.DataFrame) -> bool:
        """Whether the statement gives a covariate no error at all, as the first step of a sensitivity analysis does."""
        if way == "error_sd":
            return not numbers(data[self.stated[way][name]]).any()
        if way == "reliability":
            return bool(self.stated[way][name] == 1)
        at = self.labels.index(name)
        return way in ("error_var", "error_cov") and not self.known[at, at]

    @property
    def known(self) -> Array:
        """The covariance of the errors that is the same in all rows, the response first."""
        return known_errors(self.stated, self.labels)

    def states_like(self, other: "Measured") -> bool:
        """Whether two models state the same errors. One with the replicates' shifts nests one without."""
        return self.stated | {"replicate_shift": None} == other.stated | {"replicate_shift": None}

    def each(self, way: str, otherwise: float) -> Array:
        """For each mismeasured covariate, the number that one keyword gives it."""
        return np.array([self.stated.get(way, {}).get(name, otherwise) for name in self.columns])

    def positions(self, design: Design) -> Array:
        """Where the mismeasured covariates stand in the design."""
        for name in self.columns:
            if name not in design.names:
                raise InputError(f"{name} is constant or repeats other covariates, so it has no slope. Leave it out.")
        return np.array([design.names.index(name) for name in self.columns], int)

    def is_true(self, x: str | None, fitted: bool) -> bool:
        """Whether a prediction is for true values, given its ``x=``. The fitted rows are measured by default."""
        if x is None and not fitted and self.columns:
            raise InputError(
                f"Say whether the new {listing(self.columns)} is true or measured. x='true' gives the corrected "
                "line, for a value that is known or set. x='measured' allows for error like that in the fitted rows."
            )
        choose("kind of x", "measured" if x is None else x, ["true", "measured"])
        return x == "true"

    def new_readings(self, new: pd.DataFrame, *, prefer_column: bool) -> tuple[pd.DataFrame, Errors]:
        """New rows with their replicates averaged, and those parts of their errors that describe the replicates.

        A lone column under the covariate's name is one reading, at the level of the first.
        """
        means, parts, shifts = {}, [], self.errors.shifts
        base = dict(zip(shifts.columns, shifts.base, strict=True)) if shifts else {}
        for name, names in self.repeated.items():
            given = [column for column in names if column in new.columns]
            values = np.full((len(names), len(new)), np.nan)
            if name in new.columns and (prefer_column or not given):
                values[0] = readings_of(new, [name])[0]
            elif given:
                values[np.isin(names, given)] = readings_of(new, given) - [[base.get(each, 0.0)] for each in given]
            else:
                raise InputError(f"The new rows lack the covariate {name!r} and its replicates {listing(names)}.")
            means[name], count, squares = summarised(values)
            count, later = np.maximum(count, 1), values[1:]
            parts.append((count, squares, (~np.isnan(later) / count).T, np.nan_to_num(later - means[name]).T))
        if not means:
            return new, Errors()
        counts, within, shares, deviations = map(np.column_stack, zip(*parts, strict=True))
        shifts = shifts and replace(shifts, shares=shares, deviations=deviations)
        return new.assign(**means), Errors(counts=counts, within=within, shifts=shifts)

    def new_errors(self, new: pd.DataFrame, replicates: Errors, *, of_response: bool, of_readings: bool) -> Errors:
        """Complete those of `new_readings`. The rows need only the standard deviations that the answer depends on."""
        needed = [self.response] if of_response else []
        needed += self.columns if of_readings else ()
        error_sd = {name: column for name, column in self.stated.get("error_sd", {}).items() if name in needed}
        correlation = self.stated.get("error_cor") if of_response and of_readings else None
        require_columns(new, [*error_sd.values(), *([correlation] if correlation else [])])
        variances = row_variances(new, error_sd, self.labels)
        true = validation.true_values_in(new, self.validation, self.columns)
        return replace(replicates, stated=variances, shared=row_covariances(new, correlation, variances), true=true)

    def write(
        self, table: pd.DataFrame, means: Array, repeat_var: Array, shifts: Array, rng: np.random.Generator
    ) -> None:
        """Put simulated (k, rows) mean readings into a copy of the fitted rows, with replicates about them."""
        level = dict(zip(self.errors.shifts.columns, shifts, strict=True)) if self.errors.shifts else {}
        for name, mean in zip(self.columns, means, strict=True):
            table[name] = mean
        for (name, names), variance in zip(self.repeated.items(), repeat_var, strict=True):
            drawn = draw_replicates(means[self.columns.index(name)], variance, self.present[name], rng)
            table[names] = drawn.T + [level.get(each, 0.0) for each in names]
            if level and name not in names:
                del table[name]  # it would not be the mean that a new fit's own shifts give

    def true_table(self, mean: Array, variance: Array, index: pd.Index) -> pd.DataFrame:
        """The predicted true values beside their standard errors."""
        names = [*self.columns, *(f"se[{name}]" for name in self.columns)]
        return pd.DataFrame(np.hstack([mean, np.sqrt(variance)]), index, names)

    def reliability_table(self, error_var: Array, reliability: Array) -> pd.DataFrame:
        """By mismeasured covariate: how its error is stated, its mean variance and the reliability."""
        columns = {"stated by": list(self.ways.values()), "error_var": error_var, "reliability": reliability}
        return pd.DataFrame(columns, list(self.columns))


def require_columns(new: pd.DataFrame, columns: Iterable[str]) -> None:
    for column in columns:
        if column not in new.columns:
            raise InputError(f"The new rows lack {column!r}, which this prediction needs for their error.")
