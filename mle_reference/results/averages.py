"""Averages of predictions over the fitted rows: marginal effects, and contrasts of two settings."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.spec import Spec
from mle_reference.errors import InputError, Note, choose, listing, muted
from mle_reference.results import linear
from mle_reference.results.means import latent_unit, left_out, scale_of_means
from mle_reference.results.scales import outcomes_of, rescaled
from mle_reference.results.settings import aligned_column, column_names, predicting_columns, stated_values
from mle_reference.tables.columns import groups_of, is_text, label, sorted_levels

Function = Callable[[Array], Array]

_MOST_STEPS = 12  # values of a covariate that has no derivative, each of which gets a row
_MOST_GROUPS = 1_000
_LINEAR = ("link", "latent")


def marginal_effects(spec: Spec, columns: Any, at: Any, by: Any, scale: str | None) -> tuple[Quantity, list[Note]]:
    """See `Effects.marginal_effects`."""
    names = spec.covariates if columns is None else column_names("covariate", columns, spec.covariates)
    if not names:
        raise InputError("The model has no covariate, so it has no marginal effects.")
    scale = None if scale is None else scale_of_means(spec, scale)
    stated = stated_values(spec, at)
    varied = [name for name in stated if np.ndim(at[name])]  # a single value needs no level of the index
    splits = _splits(spec, by, stated)
    rows, weights, keys = _distinct_rows(spec, splits)
    groups, shares = _shares(keys, weights)
    notes = []
    if scale in _LINEAR:
        outcomes = pd.Index(["latent"]) if spec.ratings() else pd.Index(spec.outcomes, name="response")
        notes = [*latent_unit(spec), *left_out(spec, names)]
    else:
        scale = None if scale == "response" else scale
        outcomes = outcomes_of(rescaled(spec, spec.predictor(rows.head(1), **spec.averaging), scale))
    effects: dict[tuple[Any, ...], dict[str, Function]] = {}
    for values in product(*stated.values()):
        setting = dict(zip(stated, values, strict=True))
        changed = _set(rows, setting)
        by_name = dict(effect for name in names for effect in _row_effects(spec, changed, name, scale))
        effects[tuple(setting[name] for name in varied)] = by_name

    def function(params: Array) -> Array:
        # For each setting (groups, covariates, outcomes), as the index runs.
        averaged = (np.stack([shares @ f(params) for f in each.values()], axis=1) for each in effects.values())
        return np.concatenate([part.ravel() for part in averaged])

    labels = [
        (*setting, *group, name, outcome)
        for setting, each in effects.items()
        for group, name, outcome in product(groups, each, outcomes)
    ]
    levels = [*varied, *splits.columns, "covariate", outcomes.name or "outcome"]
    return Quantity(function, pd.MultiIndex.from_tuples(labels, names=levels)), notes


def contrast(spec: Spec, first: Mapping[str, Any], second: Mapping[str, Any], scale: str) -> Quantity:
    """See `Effects.contrast`."""
    choose("scale", scale, ["difference", "ratio", "odds_ratio"])
    rows, weights, _ = _distinct_rows(spec, pd.DataFrame())
    predictions = []
    for setting in (first, second):
        stated = stated_values(spec, setting, "Each side of a contrast")
        if several := [name for name, values in stated.items() if len(values) > 1]:
            raise InputError(f"Each side of a contrast sets {listing(several)} to one value, not several.")
        predictions.append(spec.predictor(_set(rows, {k: v[0] for k, v in stated.items()}), **spec.averaging))
    outcomes = outcomes_of(predictions[0])

    def averages(params: Array) -> list[Array]:
        return [np.atleast_1d(weights @ each.function(params)) / weights.sum() for each in predictions]

    if scale == "difference":
        return Quantity(lambda params: np.subtract(*averages(params)), outcomes)
    if scale == "ratio":
        return Quantity(lambda params: np.divide(*averages(params)), outcomes, scale="log")
    if spec.ratings() is None:
        raise InputError("An odds ratio needs an ordinal response. Use ``scale='ratio'`` or 'difference'.")
    cuts = outcomes_of(rescaled(spec, predictions[0], "above"))
    return Quantity(lambda params: np.divide(*map(_odds_above, averages(params))), cuts, scale="log")


def _odds_above(probabilities: Array) -> Array:
    below = np.cumsum(probabilities)[:-1]
    above = np.cumsum(probabilities[::-1])[::-1][1:]  # summed from the top, since 1 − below would cancel
    return above / below


def _row_effects(spec: Spec, rows: pd.DataFrame, name: str, scale: str | None) -> Iterator[tuple[str, Function]]:
    """Each labelled effect of one covariate, as a function that gives (rows, outcomes)."""

    def columns(quantity: Quantity) -> Function:
        function = rescaled(spec, quantity, scale).function
        return lambda params: function(params).reshape(len(rows), -1)

    def prediction(value: Any) -> Function:
        changed = _set(rows, {name: value})
        if scale not in _LINEAR:
            return columns(spec.predictor(changed, **spec.averaging))
        for design in spec.designs:
            design.new(changed)  # which warns where that needs an empty cell
        return linear.on_link_scale(spec, [linear.rows_of(spec, each, changed) for each in linear.locations(spec)])

    def slope() -> Function:
        if scale not in _LINEAR:
            return columns(replace(spec.predictor(rows.head(1), **spec.averaging), function=spec.slopes(rows, name)))
        return linear.on_link_scale(spec, [linear.slopes_of(spec, each, rows, name) for each in linear.locations(spec)])

    def change(to: Function, base: Function) -> Function:
        return lambda params: to(params) - base(params)

    first, *others = levels = sorted_levels(spec.data[name])
    if name not in spec.factors and levels == [0, 1]:
        yield name, change(prediction(others[0]), prediction(first))
        return
    if name not in spec.factors:
        obstacle = _without_derivative(spec, rows, name)
        if obstacle is None:
            yield name, slope()
            return
        if len(levels) > _MOST_STEPS and not is_text(spec.data[name]):
            raise InputError(
                f"{name} has no marginal effect, because {obstacle}. Compare two of its values instead, as in "
                f"``contrast({{{name!r}: {label(levels[-1])}}}, {{{name!r}: {label(first)}}}) <contrast>``, and name "
                "the other covariates in ``marginal_effects``."
            )
    base = prediction(first)
    for value in others:
        yield f"{name}: {label(value)} vs {label(first)}", change(prediction(value), base)


def _without_derivative(spec: Spec, rows: pd.DataFrame, name: str) -> str | None:
    """Why the predictions have no derivative in a covariate, if they have none."""
    if steps := [term for design in spec.designs for term in design.steps(name)]:
        return f"it passes through a step in {listing(dict.fromkeys(steps))}"
    with muted("unseen_combination"):
        finite = all(np.isfinite(part).all() for design in spec.designs for part in design.slope(rows, name))
    return None if finite else "a term's slope is infinite in some rows, as a square root's is at 0"


def _splits(spec: Spec, by: Any, stated: Collection[str]) -> pd.DataFrame:
    """The columns of ``by=``, each a column of the model or a Series, in the rows in use."""
    names = isinstance(by, pd.Index | np.ndarray | set) and all(isinstance(name, str) for name in by)
    given = [] if by is None else list(by) if names or isinstance(by, list | tuple) else [by]
    if both := [name for name in given if isinstance(name, str) and name in stated]:
        raise InputError(
            f"{listing(both)} stands in both ``at=`` and ``by=``. The first sets it, the second splits the rows."
        )
    splits: dict[str, pd.Series] = {}
    for column in (aligned_column(spec, each).reset_index(drop=True) for each in given):
        if column.isna().any():
            raise InputError(f"``by=`` cannot split the rows by {column.name}, which is missing in some.")
        if not splits.setdefault(str(column.name), column).equals(column):
            raise InputError(f"Two columns of ``by=`` are both called {column.name!r}. Rename one.")
    return pd.DataFrame(splits)


def _distinct_rows(spec: Spec, splits: pd.DataFrame) -> tuple[pd.DataFrame, Array, pd.DataFrame]:
    """One row for each distinct setting of what predictions use and of the ``splits``, its weight, and its splits."""
    data = spec.averaged_rows()
    used = [*predicting_columns(spec), *(name for name in data.columns if name not in spec.data.columns)]
    keys = [data[name].reset_index(drop=True) for name in used] + [splits[name] for name in splits]
    if not keys:
        return data.head(1), np.ones(1), splits
    codes = keys[0].groupby(keys, sort=False, dropna=False, observed=True).ngroup().to_numpy()
    first = np.unique(codes, return_index=True)[1]
    return data.iloc[first], np.bincount(codes, spec.row_weights), splits.reindex(first)


def _shares(keys: pd.DataFrame, weights: Array) -> tuple[list[tuple[Any, ...]], Any]:
    """The groups of rows, and the (groups, rows) matrix that averages within each."""
    by = list(keys.columns)
    if not by:
        return [()], weights[None] / weights.sum()
    from scipy import sparse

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
    changed = rows.copy()
    for name, value in setting.items():
        changed[name] = value
    return changed
