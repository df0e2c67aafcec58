"""How much each cluster moves the estimates, by fitting again without it."""

from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.model import Model
from mle_reference.contract.spec import Spec
from mle_reference.errors import Doubt, InputError, choose, listing, muted, warn_of
from mle_reference.tables.columns import groups_of, label, numbers

MAX_FITS = 5_000


def units_of(spec: Spec, group: str | None) -> tuple[Array, pd.Index]:
    """Each row's unit, and the units' labels: the clusters of ``group`` or of the model, or else the rows.

    Of crossed groupings the default is the first.
    """
    if group is not None:
        columns = tuple(name for name in spec.data.columns if name not in spec.responses)
        groupings = tuple(level.name for level in spec.levels)
        choose("column of the model", group, list(dict.fromkeys(columns + groupings)))
    elif spec.crossed:
        group = spec.crossed[0]
    columns = spec.group_columns if group is None else spec.nesting_of(group)
    if not columns:
        return np.arange(len(spec.data)), spec.data.index
    groups = groups_of(spec.data, columns)
    return groups.codes, groups.labels


@quiet
def influence(model: Model, found: Estimate, group: str | None, only: Any) -> pd.DataFrame:
    """See `Fit.influence`."""
    spec = model.spec
    if not found.at_top:
        raise InputError("The fit did not converge, so there is no estimate for a cluster to move. See its notes.")
    codes, labels = units_of(spec, group)
    chosen = np.arange(len(labels)) if only is None else _positions(labels, only)
    if len(chosen) > MAX_FITS:
        raise InputError(
            f"That would take {len(chosen):,} fits; the limit is {MAX_FITS:,}. Choose some with ``only=``."
        )
    # A weighted cluster or row stands for several, of which one is left out.
    by_row, by_cluster = spec.weight_columns
    counts = None if group is not None and spec.nesting_of(group) != spec.group_columns else by_cluster
    if group is None and not spec.group_columns and not spec.crossed:
        counts = by_row or by_cluster
    rows = np.flatnonzero(spec.selection.kept)
    changes = [_estimates(model, found, _without(spec, rows[codes == unit], counts)) - found.values for unit in chosen]
    table = pd.DataFrame(changes, labels[chosen], list(found.names))
    table.loc[:, found.marked("unbounded")] = np.nan
    if (failed := table.loc[:, ~found.marked("unbounded")].isna().any(axis=1)).any():
        note = Doubt(
            f"Without {listing(table.index[failed])}, some parameters have no finite estimate, and are NaN.",
            "refit_failed",
        )
        warn_of([note])
    return table


def _positions(labels: pd.Index, only: Any) -> Array:
    def text(key: Any) -> str:
        return "/".join(map(label, key)) if isinstance(key, tuple) else label(key)

    known = {text(key): i for i, key in enumerate(labels)}
    wanted = [text(key) for key in (only if np.ndim(only) and not isinstance(only, tuple) else [only])]
    for key in wanted:
        choose("cluster", key, list(known))
    return np.array([known[key] for key in wanted], int)


def _without(spec: Spec, rows: Array, counts: str | None) -> pd.DataFrame:
    """The model's table less these rows. They stay as missing responses, which keeps a survey's design whole."""
    table, left_out = spec.source.copy(), np.isin(np.arange(len(spec.source)), rows)
    if counts is not None:
        weights = numbers(table[counts])
        table[counts] = np.where(left_out, np.maximum(weights - 1, 0), weights)
    else:
        for name in spec.responses:
            table[name] = table[name].mask(left_out)
    return table


def _estimates(model: Model, found: Estimate, table: pd.DataFrame) -> Array:
    """The estimates for another table, with NaN for those that it does not give in the same sense."""
    nothing = np.full(len(found.names), np.nan)
    with muted():
        try:
            other = model.with_data(table)
            if other.spec.reference_levels() != model.spec.reference_levels():
                return nothing
            new = other.fit(**found.options).estimate
        except InputError:
            return nothing
    values = pd.Series(np.where(new.marked("unbounded"), np.nan, new.values), new.names)
    return values.reindex(list(found.names)).to_numpy() if new.at_top else nothing
