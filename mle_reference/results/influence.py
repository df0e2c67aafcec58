"""How much each cluster moves the estimates, by fitting again without it."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.model import Model
from mle_reference.contract.replicator import Drawn, Replicator
from mle_reference.contract.spec import Spec
from mle_reference.errors import Doubt, InputError, choose, listing, muted, reopening, warn_of
from mle_reference.formulas.bases import State, sharing
from mle_reference.progress import counting
from mle_reference.tables.columns import groups_of, label, numbers

MAX_FITS = 5_000


def deletion_units(spec: Spec, group: str | None) -> tuple[Array, pd.Index]:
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


def influence(model: Model, found: Estimate, group: str | None, only: Any) -> pd.DataFrame:
    """See `Fit.influence`."""
    spec = model.spec
    if not found.at_supremum:
        raise InputError("The fit did not converge, so there is no estimate for a cluster to move. See its notes.")
    codes, labels = deletion_units(spec, group)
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
    estimates = _LeaveOneOut(model, found, codes, counts)
    changes = [estimates(unit) - found.values for unit in counting(chosen.tolist())]
    table = pd.DataFrame(changes, labels[chosen], list(found.names))
    table.loc[:, found.marked("unbounded")] = np.nan
    if (failed := table.loc[:, ~found.marked("unbounded")].isna().any(axis=1)).any():
        finding = f"Without {listing(table.index[failed])}, some parameters have no finite estimate, and are NaN."
        warn_of([Doubt(finding, "refit_failed")])
    return table


def unit_label(key: Any) -> str:
    """A cluster's label as text, such as "school/class" for a nested one."""
    return "/".join(map(label, key)) if isinstance(key, tuple) else label(key)


def _positions(labels: pd.Index, only: Any) -> Array:
    known = {unit_label(key): i for i, key in enumerate(labels)}
    wanted = [unit_label(key) for key in (only if np.ndim(only) and not isinstance(only, tuple) else [only])]
    for key in wanted:
        choose("cluster", key, list(known))
    return np.array([known[key] for key in wanted], int)


class _LeaveOneOut:
    """The estimates without one unit, with NaN for those that the other rows do not give in the same sense.

    It takes the quickest of three ways that applies. All keep the fit's own knots, centres and scales.
    """

    def __init__(self, model: Model, found: Estimate, codes: Array, counts: str | None) -> None:
        """``counts`` is the column that says how many units each stands for, if only one of them is left out."""
        self.model, self.found, self.codes, self.counts = model, found, codes, counts
        self.reweighted = model.spec.reweighted_estimates(found)

    def __call__(self, unit: int) -> Array:
        left_out = self.codes == unit
        with muted():
            for way in (self._by_weights, self._on_arrays):
                with suppress(InputError, ArithmeticError, np.linalg.LinAlgError):  # the long way decides
                    if (values := way(left_out)) is not None:
                        return values
            return self._by_table(left_out)

    def _by_weights(self, left_out: Array) -> Array | None:
        kept = 0.0 if self.counts is None else np.maximum(1 - 1 / numbers(self.model.spec.data[self.counts]), 0)
        return self.reweighted(np.where(left_out, kept, 1.0))

    def _on_arrays(self, left_out: Array) -> Array | None:
        rows = np.flatnonzero(~left_out)
        refitted = self._replicator.resampled(Drawn(rows, np.unique(self._clusters[rows], return_inverse=True)[1]))
        return refitted and refitted.values

    @cached_property
    def _replicator(self) -> Replicator:
        spec = self.model.spec
        plain = not (spec.sampled or spec.survey or spec.aliased) and (spec.frequencies == 1).all()
        return spec.replicator(self.found) if plain and self.found.converged else Replicator()

    @cached_property
    def _clusters(self) -> Array:
        """Each row's independent unit. Crossed groupings make one of all the rows."""
        spec = self.model.spec
        if spec.crossed:
            return np.zeros(len(spec.data), int)
        return groups_of(spec.data, spec.unit_columns).codes if spec.unit_columns else np.arange(len(spec.data))

    def _by_table(self, left_out: Array) -> Array:
        """The rows stay as missing responses, which keeps a survey's design whole."""
        spec, found = self.model.spec, self.found
        table = spec.source.copy()
        nothing = np.full(len(found.names), np.nan)
        marked = spec.selection.kept.copy()
        marked[marked] = left_out
        if self.counts is not None:
            weights = numbers(table[self.counts])
            table[self.counts] = np.where(marked, np.maximum(weights - 1, 0), weights)
        else:
            for name in spec.responses:
                table[name] = table[name].mask(marked)
        try:
            with sharing(self._bases):
                other = self.model.with_data(table)
            if other.spec.reference_levels() != spec.reference_levels():
                return nothing
            start = self._replicator.keywords if other.param_names == found.names else {}
            new = other.fit(**found.options, **start).estimate
        except InputError:
            return nothing
        values = pd.Series(np.where(new.marked("unbounded"), np.nan, new.values), new.names)
        return values.reindex(list(found.names)).to_numpy() if new.at_supremum else nothing

    @cached_property
    def _bases(self) -> dict[str, State]:
        return learnt_bases(self.model) if any(design.is_stateful for design in self.model.spec.designs) else {}


def learnt_bases(model: Model) -> dict[str, State]:
    """By each term's code, the knots, centres or scales that it took from the model's table."""
    states: dict[str, State] = {}
    with sharing(states), muted(), reopening():
        model.with_data(model.spec.source)
    return states
