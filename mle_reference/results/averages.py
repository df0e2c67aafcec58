"""Averages of predictions over the fitted rows: marginal effects, and contrasts of two settings."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.spec import Spec
from mle_reference.errors import InputError, choose, listing
from mle_reference.results.scales import outcomes_of, rescaled
from mle_reference.results.settings import column_names, stated_values
from mle_reference.tables.columns import groups_of, is_text, label, sorted_levels

Function = Callable[[Array], Array]

_MOST_STEPS = 12  # values of a covariate that has no derivative, each of which gets a row
_MOST_GROUPS = 1_000


def marginal_effects(spec: Spec, columns: Any, at: Any, by: Any, scale: str | None) -> Quantity:
    """See `Effects.marginal_effects`."""
    names = spec.covariates if columns is None else column_names("covariate", columns, spec.covariates)
    if not names:
        raise InputError("The model has no covariate, so it has no marginal effects.")
    stated = stated_values(spec, at)
    varied = [name for name in stated if np.ndim(at[name])]  # a single value needs no level of the index
    by = column_names("column of the model", by, list(spec.data.columns))
    if both := [name for name in by if name in stated]:
        raise InputError(
            f"{listing(both)} stands in both ``at=`` and ``by=``. The first sets it, the second splits the rows."
        )
    rows, weights = _distinct_rows(spec, by)
    groups, shares = _shares(rows, weights, by)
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

    keys = [
        (*setting, *group, name, outcome)
        for setting, each in effects.items()
        for group, name, outcome in product(groups, each, outcomes)
    ]
    levels = [*varied, *by, "covariate", outcomes.name or "outcome"]
    return Quantity(function, pd.MultiIndex.from_tuples(keys, names=levels))


def contrast(spec: Spec, first: Mapping[str, Any], second: Mapping[str, Any], scale: str) -> Quantity:
    """See `Effects.contrast`."""
    choose("scale", scale, ["difference", "ratio", "odds_ratio"])
    rows, weights = _distinct_rows(spec)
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
        return columns(spec.predictor(_set(rows, {name: value}), **spec.averaging))

    def change(to: Function, base: Function) -> Function:
        return lambda params: to(params) - base(params)

    first, *others = levels = sorted_levels(spec.data[name])
    if name not in spec.factors and levels == [0, 1]:
        yield name, change(prediction(others[0]), prediction(first))
        return
    if name not in spec.factors:
        obstacle = _without_derivative(spec, rows, name)
        if obstacle is None:
            yield (
                name,
                columns(replace(spec.predictor(rows.head(1), **spec.averaging), function=spec.slopes(rows, name))),
            )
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
    if not all(np.isfinite(part).all() for design in spec.designs for part in design.slope(rows, name)):
        return "a term's slope is infinite in some rows, as a square root's is at 0"
    return None


def _distinct_rows(spec: Spec, by: Sequence[str] = ()) -> tuple[pd.DataFrame, Array]:
    """One row for each distinct setting of what predictions use, with its weight."""
    data = spec.averaged_rows()
    used = list(dict.fromkeys([*by, *(name for design in spec.designs for name in design.source.columns)]))
    used += [name for name in data.columns if name not in spec.data.columns]
    if not used:
        return data.head(1), np.ones(1)
    codes = data.groupby(used, sort=False, dropna=False, observed=True).ngroup().to_numpy()
    return data.iloc[np.unique(codes, return_index=True)[1]], np.bincount(codes, spec.row_weights)


def _shares(rows: pd.DataFrame, weights: Array, by: Sequence[str]) -> tuple[list[tuple[Any, ...]], Any]:
    """The groups of rows, and the (groups, rows) matrix that averages within each."""
    if not by:
        return [()], weights[None] / weights.sum()
    from scipy import sparse

    if holes := [name for name in by if rows[name].isna().any()]:
        raise InputError(f"``by=`` cannot split the rows by {listing(holes)}, which is missing in some.")
    groups = groups_of(rows, by)
    if groups.count > _MOST_GROUPS:
        raise InputError(
            f"``by=`` makes {groups.count:,} groups; the limit is {_MOST_GROUPS:,}. For chosen values of a number, "
            "use ``at=``."
        )
    within = weights / np.bincount(groups.codes, weights)[groups.codes]
    labels = list(groups.labels) if len(by) > 1 else [(value,) for value in groups.labels]
    return labels, sparse.csr_array((within, (groups.codes, np.arange(len(rows)))))


def _set(rows: pd.DataFrame, setting: Mapping[str, Any]) -> pd.DataFrame:
    changed = rows.copy()
    for name, value in setting.items():
        changed[name] = value
    return changed
