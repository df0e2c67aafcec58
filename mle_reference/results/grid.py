"""The reference grid of marginal means (Searle, Speed and Milliken 1980).

It crosses all factors and all columns with two values, and holds the other numbers at their means. A factor that the
formula makes of a number, such as ``C(dose > 1)``, counts as a column. A nested factor has only the cells that occur.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mle_reference.arrays import Array
from mle_reference.contract.spec import Spec
from mle_reference.errors import InputError, choose, listing
from mle_reference.formulas.design import SET_DIRECTLY, Design
from mle_reference.formulas.parse import columns_in
from mle_reference.results.nested import combinations_of, nesting
from mle_reference.results.settings import predicting_columns
from mle_reference.tables.columns import is_text, numbers, sorted_levels
from mle_reference.tables.matching import codes_of

MAX_CELLS = 200_000

_Part = tuple[pd.DataFrame, Array]  # combinations of positions among some columns' values, and the share of each


@dataclass(frozen=True)
class ReferenceGrid:
    """The cells of each mean in turn."""

    cells: pd.DataFrame
    means: pd.MultiIndex
    shares: Any  # a sparse (means, cells) matrix
    description: str


def _is_crossed(spec: Spec, name: str) -> bool:
    """Whether the grid has a cell for each value of a column."""
    column = spec.data[name]
    if name not in spec.covariates:
        return False  # an exposure is held at its mean, however few its values
    return name in spec.factors or column.nunique() == 2 or _holds_words(column)


def usual_values(spec: Spec, name: str) -> list[Any]:
    """A column's values in the grid: all its levels, or its mean."""
    if _is_crossed(spec, name):
        return sorted_levels(spec.data[name])
    return [float(np.average(numbers(spec.averaged_rows()[name]), weights=spec.row_weights))]


def derived_factors(spec: Spec, stated: Collection[str] = ()) -> dict[str, pd.Series]:
    """The rows' values of each factor, or indicator, that the formula makes of numbers which the grid would hold."""
    found = {}
    for design in spec.designs:
        held = {name for name in design.source.covariates if name not in stated and not _is_crossed(spec, name)}
        if any(design.steps(name) for name in held):
            fitted = design.factor_values(spec.data)
            for factor in (factor for factors in design.term_factors.values() for factor in factors):
                own = fitted[factor.name]
                if held >= set(factor.columns) and (factor.categorical or (own.ndim == 1 and len(set(own)) == 2)):
                    found[factor.name] = pd.Series(own).infer_objects()
    return found


def shown_names(spec: Spec) -> tuple[str, ...]:
    """What means can be given by."""
    return (*spec.covariates, *derived_factors(spec))


def reference_grid(spec: Spec, shown: Sequence[str], stated: Mapping[str, list[Any]], weights: str) -> ReferenceGrid:
    """The grid for means by the ``shown`` columns, the last of which runs fastest."""
    choose("weighting", weights, ["equal", "proportional"])
    derived = derived_factors(spec, stated)
    values = {name: stated[name] if name in stated else usual_values(spec, name) for name in predicting_columns(spec)}
    crossed = {name: spec.data[name] for name in values if _is_crossed(spec, name)} | derived
    values |= {name: sorted_levels(column) for name, column in derived.items()}
    for name in shown:
        if name not in stated and name not in crossed:
            raise _no_levels(spec, name, list(derived))
    positions = {name: codes_of(column, values[name]) for name, column in crossed.items()}
    fixed = [block.design for predictor in spec.linear_predictors() for block in predictor.blocks]
    whole = {name: crossed[name] for name, own in positions.items() if len(set(own) - {-1}) == len(values[name])}
    outers = nesting(whole, _terms(fixed, derived))
    counted = [name for name in crossed if weights == "proportional" and name not in shown]
    table, shares = _joined(_parts(spec, values, positions, outers, shown, counted), shown)
    starts = np.flatnonzero(~table.duplicated(list(shown)))
    cells = pd.DataFrame({name: pd.Series(own).array.take(table[name].to_numpy()) for name, own in values.items()})
    means = pd.MultiIndex.from_arrays([pd.Index(values[name])[table[name].to_numpy()[starts]] for name in shown])
    totals = np.repeat(np.add.reduceat(shares, starts), np.diff(starts, append=len(shares)))
    used = {name for term in _terms(spec.designs, derived) for name in term}
    used.update(name for design in spec.designs for name in columns_in(" ".join(design.source.offsets)))
    unseen = {name: own for name, own in values.items() if name not in shown and name in used}
    return ReferenceGrid(
        cells.rename(columns={name: SET_DIRECTLY + name for name in derived}),
        means.set_names(list(shown)),
        sparse.csr_array((shares / totals, np.arange(len(shares)), np.append(starts, len(shares)))),
        _description(unseen, outers, weights),
    )


def _parts(
    spec: Spec,
    values: Mapping[str, list[Any]],
    positions: Mapping[str, Array],
    outers: Mapping[str, Sequence[str]],
    shown: Sequence[str],
    counted: Sequence[str],
) -> list[_Part]:
    """The grid as a product of parts. The ``counted`` factors go by their frequencies, and the others equally."""
    # A value that no row has, as 0.5 for an indicator, goes with every row.
    together = [name for name in counted if positions[name].max() >= 0 and not set(outers.get(name, ())) & set(shown)]
    # What a shown factor lies in is counted apart, so that the other factors have the same shares in every mean.
    holding = [name for name in together if any(name in outers.get(each, ()) for each in shown)]
    groups = (holding, [name for name in together if name not in holding])
    parts = [_frequencies(spec, {name: positions[name] for name in group}) for group in groups if group]
    for name in (name for name in values if name not in (*together, *outers)):
        parts.append((pd.DataFrame({name: range(len(values[name]))}), np.ones(len(values[name]))))
    for name, around in outers.items():
        if name not in together:
            table, totals = combinations_of({each: positions[each] for each in (*around, name)}, spec.row_weights)
            sizes = pd.Series(totals if name in counted else np.ones(len(table)))
            within = sizes / sizes.groupby([table[each] for each in around]).transform("sum")
            parts.append((table, (sizes if name in shown else within).to_numpy()))
    return parts


def _terms(designs: Sequence[Design], derived: Collection[str]) -> list[set[str]]:
    """The grid's columns in each term."""
    return [
        {name for factor in factors for name in ([factor.name] if factor.name in derived else factor.columns)}
        for design in designs
        for factors in design.term_factors.values()
    ]


def _no_levels(spec: Spec, name: str, derived: Sequence[str]) -> InputError:
    if name not in spec.covariates:
        return InputError(f"``at=`` sets a column of {name}, which leaves it no levels of its own to show.")
    instead = f"name {listing(derived, quote=True)}" if derived else f"fit it as a factor, C({name})"
    return InputError(
        f"{name} is a number, so it has no levels to show. Choose its values with ``at={{{name!r}: [...]}}``, "
        f"or {instead}."
    )


def _frequencies(spec: Spec, positions: Mapping[str, Array]) -> _Part:
    table, totals = combinations_of(positions, spec.row_weights)
    if table.empty:
        raise InputError(
            "No row has the values in ``at=``, so they have no frequencies. Use ``weights='equal' "
            "<means(weights='equal')>``."
        )
    return table, totals


def _joined(parts: Sequence[_Part], order: Sequence[str]) -> _Part:
    """All combinations of the parts that agree in the columns which they share, sorted by some columns."""
    table, shares = parts[0]
    for part, own in parts[1:]:
        common = [name for name in part.columns if name in table.columns]
        if len(table) * len(part) / max(len(part[common].drop_duplicates()) if common else 1, 1) > MAX_CELLS:
            raise InputError(
                f"The grid would have more cells than the limit of {MAX_CELLS:,}. Fix some factors with ``at=``, or "
                "use ``weights='proportional' <means(weights='proportional')>``, which needs only the combinations "
                "that occur."
            )
        if common:
            table = table.assign(**{"\0left": shares}).merge(part.assign(**{"\0right": own}), on=common)
            shares = (table.pop("\0left") * table.pop("\0right")).to_numpy()
        else:
            i, j = np.divmod(np.arange(len(table) * len(part)), len(part))
            cells = np.hstack([table.to_numpy()[i], part.to_numpy()[j]])
            table = pd.DataFrame(cells, columns=[*table.columns, *part.columns])
            shares = shares[i] * own[j]
    if table.empty:
        raise InputError("The levels in ``at=`` never occur together, as one of those factors is nested in another.")
    rows = np.lexsort([table[name] for name in reversed(order)])
    return table.iloc[rows], shares[rows]


def _description(values: Mapping[str, list[Any]], outers: Mapping[str, Sequence[str]], weights: str) -> str:
    crossed = [name for name, own in values.items() if len(own) > 1]
    held = [
        f"{name} = {own[0]:.6g}" if isinstance(own[0], float) else f"{name} = {own[0]}"
        for name, own in values.items()
        if name not in crossed
    ]
    how = "equally" if weights == "equal" else "by their frequencies"
    sentences = [f"Averaged over {listing(crossed, 12)}, {how}."] if crossed else []
    sentences += [f"Each level of {name} is taken within its own {listing(around)}." for name, around in outers.items()]
    return " ".join([*sentences, *([f"At {listing(held, 12)}."] if held else [])])


def _holds_words(column: pd.Series) -> bool:
    return is_text(column) and bool(pd.to_numeric(pd.Series(column.unique(), dtype=object), errors="coerce").hasnans)
