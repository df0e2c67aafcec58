"""The rows that an effect is averaged over: the fitted ones, or those that the user gives."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.spec import Spec
from mle_reference.errors import Doubt, InputError, Note, counted, listing, unknown
from mle_reference.results.settings import aligned_column, predicting_columns
from mle_reference.tables.columns import as_frame, is_missing, numbers, take


@dataclass(frozen=True, eq=False)
class TargetPopulation:
    """Rows with their weights, and notes on those that were left out."""

    spec: Spec
    rows: pd.DataFrame
    weights: Array
    notes: tuple[Note, ...]
    given: pd.DataFrame | None = None  # the user's whole table
    kept: Array | None = None  # marks its rows in use

    @classmethod
    def of(cls, spec: Spec, data: Any, stated: Collection[str]) -> Self:
        """The ``stated`` columns will be set in every row, so ``data`` need not have them."""
        if data is None:
            return cls(spec, spec.averaged_rows(), spec.row_weights, _left_out(spec))
        given = as_frame(data)
        needed = [name for name in predicting_columns(spec) if name not in stated]
        if lacking := [name for name in needed if name not in given]:
            raise InputError(f"``data=`` lacks {listing(lacking, quote=True)}, which the predictions need.")
        survey = spec.survey.sampling.sampling_weights if spec.survey else ()
        wanted = [name for name in (*spec.weight_columns, *spec.sampling_columns, *(survey or ())) if name]
        weighting = [name for name in dict.fromkeys(wanted) if name in given]
        missing = {name: is_missing(given[name]) for name in (*needed, *weighting)}
        kept = ~np.any([np.zeros(len(given), bool), *missing.values()], axis=0)
        weights = np.prod([np.ones(kept.sum()), *(numbers(given[name][kept], "weight") for name in weighting)], axis=0)
        if not (weights.sum() > 0 and weights.min() >= 0):
            raise InputError("``data=`` needs rows that have all the covariates, and weights of 0 or more.")
        notes: list[Note] = []
        if not kept.all():
            columns = [name for name, own in missing.items() if own.any()]
            finding = f"Left out {counted((~kept).sum(), 'row')} of ``data=`` for a missing {listing(columns)}."
            notes.append(Doubt(finding, "rows_left_out", columns=columns))
        if absent := [name for name in wanted if name not in given]:
            notes.append(Note(f"``data=`` has no {listing(absent)}, so its rows are not weighted by that.", "meaning"))
        if "x" in spec.averaging and not spec.identity_link:
            notes.append(Note("A mismeasured covariate's values in ``data=`` are taken as the true ones.", "meaning"))
        return cls(spec, take(given, needed)[kept], weights, tuple(notes), given, kept)

    @property
    def words(self) -> str:
        return "the fitted rows" if self.given is None else f"the {counted(len(self.rows), 'row')} of ``data=``"

    def column(self, given: Any) -> pd.Series:
        """A column by its name, or a Series with the table's index, in the rows in use."""
        if self.given is None:
            return aligned_column(self.spec, given)
        if isinstance(given, str) and given not in self.given:
            raise unknown("column of data=", given, self.given.columns)
        column = self.given[given] if isinstance(given, str) else given
        if not (isinstance(column, pd.Series) and column.index.equals(self.given.index)):
            raise InputError("Beside ``data=``, give the name of one of its columns, or a Series with its index.")
        return column.rename("value" if column.name is None else str(column.name))[self.kept]


def _left_out(spec: Spec) -> tuple[Note, ...]:
    """Those who drop out often differ from those who stay, and then so does their average."""
    if spec.selection.kept.all():
        return ()
    dropped = spec.source[~spec.selection.kept]
    count = np.any([is_missing(dropped[name]) for name in dropped], axis=0).sum()
    finding = f"The average leaves out the {counted(count, 'row')} of {len(spec.source):,} with missing values."
    advice = "To average over all, such as everyone who was randomised, give their table as ``data=``."
    return (Note(finding, "rows_left_out", advice=advice),) if count else ()
