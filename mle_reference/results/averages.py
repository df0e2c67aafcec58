"""Averages of predictions over some rows: marginal effects, and each side of a contrast."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from operator import itemgetter
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from mle_reference.arrays import Array
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.rowwise import Composed, Function
from mle_reference.contract.spec import Spec
from mle_reference.errors import InputError, listing, muted
from mle_reference.formulas.design import NUDGED
from mle_reference.results import linear
from mle_reference.results.averaging import Shares, averaged, row_predictions
from mle_reference.results.means import LINEAR_SCALES, scale_of_means
from mle_reference.results.population import TargetPopulation
from mle_reference.results.scales import outcomes_of
from mle_reference.results.settings import as_list, chosen_covariates, predicting_columns, stated_values
from mle_reference.tables.columns import groups_of, is_text, label, sorted_levels

_MOST_STEPS = 12  # values of a covariate that has no derivative, each of which gets a row
_MOST_GROUPS = 1_000
_NUDGE = 3e-4  # standard deviations of the design's fastest column, to each side of a row, for its derivative


@dataclass(frozen=True)
class _Changes:
    """One covariate's effects: the average with a column at each of the later ``values``, less that at the first."""

    column: str
    labels: Sequence[str]
    values: Sequence[Any]  # for a nudge, each is one for every row
    factor: Array | float = 1.0  # on each row's change


def marginal_effects(population: TargetPopulation, columns: Any, at: Any, by: Any, scale: str | None) -> Quantity:
    """See `Effects.marginal_effects`."""
    spec = population.spec
    names = chosen_covariates(spec, columns)
    if not names:
        raise InputError("The model has no covariate, so it has no marginal effects.")
    scale = None if scale is None else scale_of_means(spec, scale)
    if scale == "median":
        raise InputError("A median moves in steps, so it has no slope. Compare two settings with ``contrast``.")
    stated = stated_values(spec, at)
    varied = [name for name in stated if np.ndim(at[name])]  # a single value needs no level of the index
    splits = _splits(population, by, stated)
    rows, weights, keys = _distinct_rows(population, splits, stated)
    groups, shares = _shares(keys, weights)
    if scale in LINEAR_SCALES:
        outcomes = pd.Index(["latent"]) if spec.ratings() else pd.Index(spec.outcomes, name="response")
        with_totals = False
    else:
        predicted = row_predictions(spec, _set(rows.head(1), {name: own[0] for name, own in stated.items()}), scale)
        outcomes = outcomes_of(predicted)
        with_totals = scale in (None, "response") and predicted.scale == "log"
    is_linear = scale in LINEAR_SCALES or spec.identity_link
    parts, labels = [], []
    for values in product(*stated.values()):
        setting = dict(zip(stated, values, strict=True))
        changed = _set(rows, setting)
        changes = [_changes(spec, changed, name, 1.0 if is_linear else _NUDGE) for name in names]
        stacked = _StackedRows.of(changed, shares, changes)
        parts.append(stacked.linear_effects(spec) if is_linear else stacked.effects(spec, scale, with_totals))
        leading = [setting[name] for name in varied]
        effects = [text for each in changes for text in each.labels]
        labels += [(*leading, *group, name, outcome) for group, name, outcome in product(groups, effects, outcomes)]
    levels = [*varied, *splits.columns, "covariate", outcomes.name or "outcome"]
    index = pd.MultiIndex.from_tuples(labels, names=levels)
    if not with_totals:
        return Quantity(Composed(lambda *effects: np.concatenate(effects, axis=None), parts), index)
    both = Composed(lambda *effects: np.hstack([each.reshape(2, -1) for each in effects]), parts)
    return Quantity(Composed(itemgetter(0), [both]), index, with_total=both)


def average_at(population: TargetPopulation, setting: Mapping[str, Any], scale: str | None = None) -> Quantity:
    """One side of a contrast, whose function gives (outcomes,)."""
    stated = stated_values(population.spec, setting, "Each side of a contrast")
    if several := [name for name, values in stated.items() if len(values) > 1]:
        raise InputError(f"Each side of a contrast sets {listing(several)} to one value, not several.")
    rows, weights, keys = _distinct_rows(population, pd.DataFrame(), stated)
    rows = _set(rows, {name: values[0] for name, values in stated.items()})
    average = averaged(population.spec, rows, _shares(keys, weights)[1], scale)
    return replace(average, function=Composed(np.ravel, [average.function]))


def _changes(spec: Spec, rows: pd.DataFrame, name: str, nudge: float) -> _Changes:
    """What one covariate is set to. A derivative compares rows whose design is nudged along its exact slope."""
    column = spec.data[name]
    if name not in spec.factors and column.nunique() == 2 and (levels := sorted_levels(column)) == [0, 1]:
        return _Changes(name, [name], levels)
    obstacle = None
    if name not in spec.factors:
        if steps := [term for design in spec.designs for term in design.steps(name)]:
            obstacle = f"it passes through a step in {listing(dict.fromkeys(steps))}"
        elif np.isfinite(rates := _rates(spec, rows, name)).all():
            step = nudge / np.where(rates > 0, rates, np.inf)
            return _Changes(NUDGED + name, [name], [-step, step], rates / (2 * nudge))
        else:
            obstacle = "a term's slope is infinite in some rows, as a square root's is at 0"
    first, *others = levels = sorted_levels(column)
    if obstacle and len(levels) > _MOST_STEPS and not is_text(column):
        raise InputError(
            f"{name} has no marginal effect, because {obstacle}. Compare two of its values instead, as in "
            f"``contrast({{{name!r}: {label(levels[-1])}}}, {{{name!r}: {label(first)}}}) <contrast>``, and name "
            "the other covariates in ``marginal_effects``."
        )
    return _Changes(name, [f"{name}: {label(value)} vs {label(first)}" for value in others], levels)


def _rates(spec: Spec, rows: pd.DataFrame, name: str) -> Array:
    """How fast a covariate moves each row's offset, or its fastest column in that column's standard deviations."""
    rates = np.zeros(len(rows))
    for design in spec.designs:
        with muted("unseen_combination"):
            slopes, drift = design.slope(rows, name)
        for j in np.flatnonzero(slopes.any(axis=0)):
            rates = np.maximum(rates, np.abs(slopes[:, j]) / (design.matrix[:, j].std() or 1.0))
        rates = np.maximum(rates, np.abs(drift))
    return rates


@dataclass(frozen=True)
class _StackedRows:
    """One table that holds each row under every setting of the `_Changes` in turn, so that it is coded only once."""

    table: pd.DataFrame
    shares: Shares  # (groups, rows)
    weights: Shares  # (groups × settings, rows × settings): the shares, times the changes' factors
    later: Array  # each effect is the average at one of these rows of ``weights``,
    first: Array  # less that at one of these

    @classmethod
    def of(cls, rows: pd.DataFrame, shares: Shares, changes: Sequence[_Changes]) -> Self:
        sizes = [len(each.values) for each in changes]
        count, starts = sum(sizes), np.cumsum(sizes) - sizes
        repeated = np.arange(len(rows)).repeat(count)
        table, factors = rows.iloc[repeated], np.empty((len(rows), count))
        for each, start in zip(changes, starts, strict=True):
            own = slice(start, start + len(each.values))
            if each.column.startswith(NUDGED):
                steps = np.zeros(factors.shape)
                steps[:, own] = np.transpose(each.values)
                table = _set(table, {each.column: steps.ravel()})
            else:
                choices = pd.concat([rows[each.column], pd.Series(each.values)])
                chosen = repeated.reshape(-1, count).copy()
                chosen[:, own] = len(rows) + np.arange(len(each.values))
                table = _set(table, {each.column: choices.array.take(chosen.ravel())})
            factors[:, own] = np.reshape(each.factor, (-1, 1))
        entries = shares.tocoo()
        places = [
            (count * at.astype(np.int64)[:, None] + np.arange(count)).ravel() for at in (entries.row, entries.col)
        ]
        values = (entries.data[:, None] * factors[entries.col]).ravel()
        weights = sparse.csr_array((values, places), np.multiply(shares.shape, count))
        firsts = starts.repeat(sizes)  # for each setting, the first of its covariate
        later = np.flatnonzero(firsts < np.arange(count))
        groups = count * np.arange(shares.shape[0])[:, None]
        return cls(table, shares, weights, (groups + later).ravel(), (groups + firsts[later]).ravel())

    def linear_effects(self, spec: Spec) -> Function:
        """What gives the (groups × effects, outcomes) effects on the link scale."""
        differences = self.weights[self.later] - self.weights[self.first]
        return linear.on_link_scale(spec, linear.sums_of(spec, self.table, differences))

    def effects(self, spec: Spec, scale: str | None, with_totals: bool) -> Function:
        """Likewise on any other scale, and perhaps followed by the sums of each effect's two sides."""
        weights, later, first = self.weights, self.later, self.first
        count = weights.shape[0]
        if with_totals:
            plain = sparse.kron(self.shares, sparse.eye_array(count // self.shares.shape[0]), format="csr")
            weights = sparse.vstack([weights, plain[later] + plain[first]], format="csr")
        averages = averaged(spec, self.table, weights, scale).function
        return Composed(lambda means: np.concatenate([means[later] - means[first], means[count:]]), [averages])


def _splits(population: TargetPopulation, by: Any, stated: Collection[str]) -> pd.DataFrame:
    """The columns of ``by=``, each a column of the model or a Series, in the rows in use."""
    are_names = isinstance(by, pd.Index | np.ndarray | set) and all(isinstance(name, str) for name in by)
    given = list(by) if are_names else as_list(by)
    if both := [name for name in given if isinstance(name, str) and name in stated]:
        raise InputError(
            f"{listing(both)} stands in both ``at=`` and ``by=``. The first sets it, the second splits the rows."
        )
    splits: dict[str, pd.Series] = {}
    for column in (population.column(each).reset_index(drop=True) for each in given):
        if column.isna().any():
            raise InputError(f"``by=`` cannot split the rows by {column.name}, which is missing in some.")
        if not splits.setdefault(str(column.name), column).equals(column):
            raise InputError(f"Two columns of ``by=`` are both called {column.name!r}. Rename one.")
    return pd.DataFrame(splits)


def _distinct_rows(
    population: TargetPopulation, splits: pd.DataFrame, stated: Collection[str]
) -> tuple[pd.DataFrame, Array, pd.DataFrame]:
    """One of each set of rows that agree in the ``splits`` and in what is not ``stated``, its weight and its splits."""
    spec, data = population.spec, population.rows
    used = [*predicting_columns(spec), *(name for name in data.columns if name not in spec.data.columns)]
    keys = [data[name].reset_index(drop=True) for name in used if name not in stated]
    keys += [splits[name] for name in splits]
    if not keys:
        return data.head(1), np.ones(1), splits
    codes = keys[0].groupby(keys, sort=False, dropna=False, observed=True).ngroup().to_numpy()
    first = np.unique(codes, return_index=True)[1]
    return data.iloc[first], np.bincount(codes, population.weights), splits.reindex(first)


def _shares(keys: pd.DataFrame, weights: Array) -> tuple[list[tuple[Any, ...]], Shares]:
    """The groups of rows, and the (groups, rows) matrix that averages within each."""
    by = list(keys.columns)
    if not by:
        return [()], sparse.csr_array(weights[None] / weights.sum())
    groups = groups_of(keys, by)
    if groups.count > _MOST_GROUPS:
        raise InputError(
            f"``by=`` makes {groups.count:,} groups; the limit is {_MOST_GROUPS:,}. For chosen values of a number, "
            "use ``at=``."
        )
    within = weights / np.bincount(groups.codes, weights)[groups.codes]
    labels = list(groups.labels) if len(by) > 1 else [(value,) for value in groups.labels]
    return labels, sparse.csr_array((within, (groups.codes, np.arange(len(keys)))))


def _set(rows: pd.DataFrame, setting: Mapping[str, Any]) -> pd.DataFrame:
    changed = rows.copy(deep=False)
    for name, value in setting.items():
        changed[name] = value
    return changed
