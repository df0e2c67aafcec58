"""The reference grid of marginal means (Searle, Speed and Milliken 1980).

It crosses all factors and all columns with two values, and holds the other numbers at their means.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.spec import Spec
from mle_reference.errors import InputError, choose
from mle_reference.results.settings import predicting_columns
from mle_reference.tables.columns import is_text, numbers, sorted_levels
from mle_reference.tables.factors import codes_of

MAX_CELLS = 200_000


@dataclass(frozen=True)
class Grid:
    """Every mean has the same cells of the other columns, so ``cells`` runs over (means, those cells)."""

    cells: pd.DataFrame
    means: pd.MultiIndex
    shares: Array  # each of a mean's cells has this share in it

    def by_mean(self, values: Array) -> Array:
        """(cells, ...) as (means, cells of one mean, ...)."""
        return values.reshape(len(self.means), len(self.shares), *values.shape[1:])

    def average(self, values: Array) -> Array:
        """(cells, ...) to (means, ...)."""
        return np.tensordot(self.shares, self.by_mean(values), (0, 1))


def is_crossed(spec: Spec, name: str) -> bool:
    """Whether the grid has a cell for each value of a column."""
    column = spec.data[name]
    if name not in spec.covariates:
        return False  # an exposure is held at its mean, however few its values
    return name in spec.factors or column.nunique() == 2 or _holds_words(column)


def usual_values(spec: Spec, name: str) -> list[Any]:
    """A column's values in the grid: all its levels, or its mean."""
    if is_crossed(spec, name):
        return sorted_levels(spec.data[name])
    return [float(np.average(numbers(spec.data[name]), weights=spec.row_weights))]


def reference_grid(spec: Spec, shown: Sequence[str], stated: Mapping[str, list[Any]], weights: str) -> Grid:
    """The grid for means by the ``shown`` columns, the last of which runs fastest."""
    choose("weighting", weights, ["equal", "proportional"])
    for name in shown:
        if name not in stated and not is_crossed(spec, name):
            raise InputError(
                f"{name} is a number, so it has no levels to show. Choose its values with ``at={{{name!r}: [...]}}``, "
                f"or fit it as a factor, C({name})."
            )
    values = {name: stated[name] if name in stated else usual_values(spec, name) for name in predicting_columns(spec)}
    others = [name for name in values if name not in shown]
    counted = [name for name in others if weights == "proportional" and is_crossed(spec, name)]
    # Each part is a table of positions among the columns' values, and the grid is their product.
    parts = [pd.DataFrame({name: range(len(values[name]))}) for name in (*shown, *others) if name not in counted]
    shares = np.ones(1)
    if counted:
        combinations, shares = _observed(spec, {name: values[name] for name in counted})
        parts.append(combinations)
    sizes = [len(part) for part in parts]
    if math.prod(sizes) > MAX_CELLS:
        raise InputError(
            f"The grid would have {math.prod(sizes):,} cells; the limit is {MAX_CELLS:,}. Fix some factors with "
            "``at=``, or use ``weights='proportional' <means(weights='proportional')>``, which needs only the "
            "combinations that occur."
        )
    positions = np.unravel_index(np.arange(math.prod(sizes)), sizes)
    cells = {
        name: pd.Series(values[name]).array.take(part[name].to_numpy()[rows])
        for part, rows in zip(parts, positions, strict=True)
        for name in part.columns
    }
    means = pd.MultiIndex.from_product([values[name] for name in shown], names=shown)
    shares = np.resize(shares, math.prod(sizes) // len(means))
    return Grid(pd.DataFrame(cells), means, shares / shares.sum())


def _observed(spec: Spec, values: Mapping[str, list[Any]]) -> tuple[pd.DataFrame, Array]:
    """The combinations of these values that occur, and how often. A value that no row has, as 0.5, matches all."""
    positions, chosen = {}, np.ones(len(spec.data), bool)
    for name, wanted in values.items():
        positions[name] = codes_of(spec.data[name], wanted)
        if len(wanted) == 1 and (positions[name] < 0).all():
            positions[name] = np.zeros(len(chosen), np.int64)
        chosen &= positions[name] >= 0
    if not chosen.any():
        raise InputError(
            "No row has the values in ``at=``, so they have no frequencies. Use ``weights='equal' "
            "<means(weights='equal')>``."
        )
    counts = pd.Series(spec.row_weights[chosen]).groupby([each[chosen] for each in positions.values()]).sum()
    return counts.index.to_frame(index=False).set_axis(list(values), axis=1), counts.to_numpy()


def _holds_words(column: pd.Series) -> bool:
    return is_text(column) and bool(pd.to_numeric(pd.Series(column.unique(), dtype=object), errors="coerce").hasnans)
