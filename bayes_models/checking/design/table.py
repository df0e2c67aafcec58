"""The rows in use, as the check reads them from the user's table."""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_models.checking.design.columns import NO_ROUTE, Columns
from bayes_models.checking.record import Record
from bayes_models.checking.views import Inputs
from bayes_models.graphs.base import IncomparableError, some
from mle_reference.arrays import Array
from mle_reference.contract.spec import Spec
from mle_reference.formulas.design import Design
from mle_reference.formulas.parse import parse_formula

PART = "design"
_ROWS = 200  # whose columns are compared, beside one for each level of a factor
_MOST_GAP = 1e-6  # as a share of an array's range

Found = Iterator[tuple[str, Any]]  # arrays under the names that a `View` gives them


def named(options: Any, *keywords: str) -> list[str]:
    """The columns that some keywords name."""
    return [name for word in keywords for name in np.atleast_1d(options.get(word)).tolist() if name is not None]


def clusters_of(rows: pd.DataFrame, columns: Sequence[str]) -> Array:
    if not columns:
        return np.arange(len(rows))
    return rows.groupby(list(dict.fromkeys(columns)), observed=True, sort=False).ngroup().fillna(-1).to_numpy(int)


def plain_name(name: str) -> str:
    """The level 3.0 may be named 3."""
    return re.sub(r"\.0\]", "]", name)


class UserTable:
    """``rows`` are those in use, and ``at`` the seeded few whose columns are built."""

    def __init__(
        self, spec: Spec, inputs: Inputs, rows: pd.DataFrame, record: Record, rng: np.random.Generator
    ) -> None:
        self.spec: Any = spec  # of any family, with that family's own arrays
        self.options, self.inputs, self.rows, self.record = spec.options, inputs, rows, record
        firsts = [np.flatnonzero(~rows[name].duplicated())[:_ROWS] for name in spec.factors]
        self.at = np.unique(np.concatenate([some(len(rows), _ROWS, rng), *firsts]))
        self.columns = Columns(rows, self.options.get("reference"))
        self.built = dict[str, Array]()

    @cached_property
    def formulas(self) -> list[Any]:
        """They may name the mean of some replicates, which the rows must have been given by then."""
        texts = [self.spec.formula] if isinstance(self.spec.formula, str) else self.spec.formula
        return [parse_formula(text, self.rows.columns, random=True, pair=True) for text in texts]

    @property
    def units(self) -> list[str]:
        """The columns that label the independent units, or none where those are the rows."""
        groups = named(self.options, "groups")
        if groups:
            innermost = groups.index(self.options.get("errors_by", groups[-1]))
            return [*named(self.options, "strata"), *groups[: innermost + 1]]
        return list(self.spec.groupings[0].written) if self.spec.levels else []

    def same(self, name: str, theirs: Any, ours: Any) -> None:
        """The message holds no value, as it may be sent on."""
        theirs, ours = np.asarray(theirs, float), np.asarray(ours, float)
        theirs = theirs[self.at] if ours.ndim and len(theirs) > len(ours) else theirs
        ours = ours.reshape(theirs.shape) if ours.size == theirs.size else ours
        unit = np.ptp(ours) + 1e-6 * np.abs(ours).max() if np.isfinite(ours).all() else 1.0
        gap = np.max(np.where(theirs == ours, 0, np.abs(theirs - ours) / unit))
        worst = f"The {name} is not what the table gives: it is off by up to {gap:.2g} of its range."
        self.record.add(PART, np.nan_to_num(gap, nan=np.inf), _MOST_GAP, worst)

    def terms(self, design: Design) -> str:
        """A design's terms. A rating's are coded as if beside an intercept, for which its thresholds stand."""
        return design.source.code + ("" if self.spec.ratings() is None else " + 1")

    def matrix(self, code: str, design: Design | None = None) -> dict[str, Array]:
        def splines(name: str) -> Array:
            if design is None:
                raise IncomparableError(NO_ROUTE)
            return design.factor_values(self.rows)[name]

        return {plain_name(name): column for name, column in self.columns.matrix(code, self.at, splines).items()}
