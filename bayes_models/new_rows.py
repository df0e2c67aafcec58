"""A user's new rows, read as the reference engine reads them, for a graph that may not import that engine."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.counts.columns import read_counts
from mle_reference.errors import InputError, listing
from mle_reference.families.binomial.columns import Successes
from mle_reference.families.eiv.response import ResponseExpression
from mle_reference.families.ordinal.categories import Categories, read_marks
from mle_reference.latent.grouping import Grouping, find_clusters
from mle_reference.latent.levels import Level
from mle_reference.measurement.measured import Measured
from mle_reference.measurement.readings import Errors
from mle_reference.tables.columns import is_missing, label
from mle_reference.tables.factors import Ordered
from mle_reference.tables.matching import codes_of


@dataclass(frozen=True)
class NewRows:
    """Each method gives plain arrays, with a first axis of rows."""

    frame: pd.DataFrame

    def present(self, name: str) -> Array:
        """Which rows have a value of a column, which may itself be absent."""
        if name not in self.frame.columns:
            return np.zeros(len(self.frame), bool)
        return ~np.asarray(is_missing(self.frame[name]))

    def has(self, names: Collection[str]) -> Array:
        """Which rows have all of some columns."""
        return np.all([self.present(name) for name in names], axis=0)

    def response(self, response: ResponseExpression) -> Array:
        """A measured response on the model's scale, with 0 where there is none."""
        values, present = np.zeros(len(self.frame)), self.has(response.columns)
        if present.any():
            values[present] = response.values(self.frame[present])
        return values

    def counts(self, name: str) -> Array:
        """A counted response, with 0 where there is none."""
        return np.nan_to_num(read_counts(self.frame[name])) if self.present(name).any() else np.zeros(len(self.frame))

    def successes(self, stated: Successes) -> tuple[Array, Array, Array]:
        """The successes, with 0 where none are given; the trials; and which rows give their successes."""
        return stated.read_new(self.frame)

    def codes(self, response: Ordered) -> Array:
        """An ordered response coded from 0, with 0 where there is none."""
        codes, present = np.zeros(len(self.frame), np.int64), self.present(response.name)
        if present.any():
            codes[present] = codes_of(self.frame[response.name][present], response.levels)
        if (codes < 0).any():
            strange = listing(map(label, self.frame[response.name][codes < 0].unique()), quote=True)
            raise InputError(f"The model has no category {strange} of {response.name}. Leave that column out.")
        return codes

    def censored_codes(self, categories: Categories, marks: str | None) -> tuple[Array, Array]:
        """As `codes`, and which rows are censored. The code of such a row is the lowest that it may have."""
        response = categories.response
        censored = np.zeros(len(self.frame), bool)
        if marks is not None and (known := self.has([marks, response.name])).any():
            censored[known] = read_marks(self.frame[marks][known])
        codes = np.zeros(len(self.frame), np.int64)
        codes[~censored] = NewRows(self.frame[~censored]).codes(response)
        if censored.any():
            last = NewRows(self.frame[censored]).codes(replace(response, levels=categories.declared))
            codes[censored] = np.cumsum([level in response.levels for level in categories.declared])[last]
            if ((codes[censored] == 0) | (codes[censored] == response.count)).any():
                raise InputError("A new row is censored before the first category or at the last. Leave it out.")
        return codes, censored

    def clusters(self, groupings: Sequence[Grouping], level: Level, covariates: Collection[str]) -> Array:
        """Each row's cluster at one level. New ones are numbered −1, −2, …, and a row with no label is one alone."""
        known = find_clusters(groupings, level, self.frame, covariates, False)
        (columns,) = (grouping.columns for grouping in groupings if grouping.name == level.name)
        labelled = self.has(columns)
        keys = np.arange(len(known))
        if labelled.any():
            labels = pd.MultiIndex.from_arrays([pd.factorize(self.frame[name])[0] for name in columns])
            keys = np.where(labelled, -1 - labels.factorize()[0], keys)
        return np.where(known >= 0, known, -1 - pd.factorize(keys)[0])

    def readings(self, measured: Measured) -> tuple[pd.DataFrame, Errors]:
        """The rows with their replicates averaged, and their errors."""
        if absent := [column for column in measured.stated.get("error_sd", {}).values() if column not in self.frame]:
            raise InputError(f"The new rows lack {listing(absent, quote=True)}, which gives their error.")
        rows, replicates = measured.new_readings(self.frame, prefer_column=False)
        return rows, measured.new_errors(self.frame, replicates, of_response=True, of_readings=True)
