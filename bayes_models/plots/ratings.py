"""Category probabilities against a covariate, for every family with an ordinal response."""

import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_models.plots.labels import category_axis, dodge, series_style, text_of, wrapped
from bayes_models.plots.residuals import influence_figures, quantile_residuals
from bayes_models.plots.results import Result, fit_of, source_of
from bayes_models.plots.shares import category_shares
from mle_reference.arrays import Array
from mle_reference.contract.spec import Spec
from mle_reference.errors import InputError, choose, flag
from mle_reference.results.effects import interval
from mle_reference.results.figures import GREY, WIDE, legend_beside, panels_or, plot
from mle_reference.results.ratings import observed_shares, ratings_of
from mle_reference.results.scales import merged
from mle_reference.results.settings import binned, predicting_columns, stated_values
from mle_reference.tables.columns import is_text, numbers, sorted_levels
from mle_reference.tables.factors import Ranges
from mle_reference.tables.matching import codes_of


@plot
def category_probabilities(
    result: Result,
    column: str | None = None,
    *,
    by: str | None = None,
    observed: bool = False,
    at: Mapping[str, Any] | None = None,
    kind: str | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Figure:
    """Plot each category's probability against a covariate, with intervals.

    More than 21 categories are merged into four ranges of like size.

    Parameters
    ----------
    result : Fit, Posterior or CrossCheck
        Of ratings.
    column : str, optional
        The covariate along the x axis; by default the first.
    by : str, optional
        A covariate whose levels each get a panel. A number gets its quartiles, or the values listed in ``at``.
    observed : bool, default False
        Whether to add the observed shares, as hollow markers, at each level or in five slices of a number. They are
        over all of a panel's rows, and the curves hold the other covariates fixed; `category_shares` tests the fit.
    at : dict, optional
        Values for other columns. By default numbers are held at their median and factors at their commonest level.
    kind : str, optional
        For a mixed model the curves are the population's; "typical", or a cluster in ``at``, changes that.
    level : float, default 0.95
        The intervals' coverage.
    ax : Axes, optional
        Where to draw a plot of one panel.

    Returns
    -------
    Figure
    """
    source, at = source_of(result), dict(at or {})
    spec, observed = source.spec, flag("observed", observed)
    ranges = ratings_of(spec).response.shown(spec.row_weights, 4)
    if not spec.covariates:
        raise InputError("The model has no covariate to plot the probabilities against.")
    column = spec.covariates[0] if column is None else column
    choose("covariate", column, spec.covariates)
    grid = sorted_levels(spec.data[column])
    discrete = is_discrete(spec, spec.data[column])
    if not discrete:
        grid = np.linspace(float(grid[0]), float(grid[-1]), 60).tolist()
    settings, panel_of_row = settings_by(spec, column, by, at.pop(by, None) if by else None)
    held = {name: value for name, value in held_values(spec, column, at).items() if name != by}
    figure, axes = panels_or(ax, len(settings), (3.9, 3.6), alone=WIDE)
    how = curve_keywords(spec, kind)
    for number, (panel, setting) in enumerate(zip(axes, settings, strict=True)):
        rows = pd.DataFrame({**held, **setting, column: grid})
        table = interval(source, merged(spec.predictor(rows, **how), ranges), level)
        handles = _curves(panel, table, None if discrete else grid)
        if observed and (panel_of_row == number).any():  # an empty line that is not clipped would ruin the layout
            _observed(panel, spec, ranges, column, panel_of_row == number, grid if discrete else None)
        if discrete:
            category_axis(panel, grid, 56 if len(axes) == 1 else 36)
        panel.set(xlabel=wrapped(column, 40), ylabel=f"probability, with {level:.0%} interval")
        panel.set_title(wrapped(f"{by} = {text_of(setting[by])}", 38) if by else conditions(spec, held, kind))
    top = min(1.01, max(panel.get_ylim()[1] for panel in axes))
    for panel in axes:
        panel.set_ylim(0, top)
    if by and ax is None:
        figure.suptitle(conditions(spec, held, kind), size="medium")
    names = [wrapped(category) for category in table["estimate"].columns]
    curve_legend(axes, handles[::-1], names[::-1], spec.responses[0], "observed" if observed else None)
    return figure


def curve_legend(axes: list[Axes], handles: list[Any], names: list[str], title: str, markers: str | None) -> None:
    """With ``markers``, a last entry of that name explains the hollow markers of what was observed."""
    if markers:
        handles = [*handles, *axes[0].plot([], [], "o", mfc="white", color=GREY)]
        names = [*names, markers]
    legend_beside(axes, handles, names, wrapped(title))


def is_discrete(spec: Spec, column: pd.Series) -> bool:
    """Whether a covariate is shown by its levels, and not along a line."""
    return column.name in spec.factors or is_text(column) or column.nunique() <= 2


def probability_figures(result: Result) -> Iterator[tuple[str, Figure]]:
    """The report's plots of probabilities, for the first few covariates."""
    for column in result.model.spec.covariates[:3]:
        yield f"Category probabilities against {column}.", category_probabilities(result, column)


def diagnostic_figures(result: Result, labels: bool) -> Iterator[tuple[str, Figure]]:
    """The report's plots of whether the model fits."""
    fit, spec = fit_of(result), result.model.spec
    few = [name for name in spec.covariates if not is_text(spec.data[name]) or spec.data[name].nunique() <= 20]
    caption = "Randomised quantile residuals. In a good fit they are normal, and their means stay near 0."
    yield caption, quantile_residuals(fit, against=few[:4])
    censored = ratings_of(spec).censored
    for name in few[:2] if censored is None or not censored.any() else ():
        yield f"Observed shares by {name}. In a good fit nearly all lie in their bands.", category_shares(fit, name)
    yield from influence_figures(fit, labels)


def settings_by(
    spec: Spec, column: str | None, by: str | None, given: Any, table: pd.DataFrame | None = None
) -> tuple[list[dict[str, Any]], Array]:
    """Each panel's setting, and each row's panel: that of its level, or of the value nearest to its number."""
    if by is None:
        return [{}], np.zeros(len(spec.data), int)
    choose("covariate for by=", by, [name for name in spec.covariates if name != column])
    rows = (spec.data if table is None else table)[by]
    levels = sorted_levels(rows)
    if by in spec.factors or is_text(rows) or (given is None and len(levels) <= 6):
        values = levels if given is None else stated_values(spec, {by: given})[by]
        return [{by: value} for value in values], codes_of(rows, values)
    if given is None:
        given = np.unique(_quantiles(spec, rows, [0.25, 0.5, 0.75]))
    values = stated_values(spec, {by: given})[by]
    distances = np.abs(numbers(rows)[:, None] - numbers(pd.Series(values, name=by)))
    return [{by: value} for value in values], distances.argmin(axis=1)


def _quantiles(spec: Spec, column: pd.Series, probabilities: Any) -> Array:
    return np.quantile(numbers(column), probabilities, weights=spec.row_weights, method="inverted_cdf")


def _curves(ax: Axes, table: pd.DataFrame, grid: list[float] | None) -> list[Any]:
    """Each category's line in its band along a ``grid`` of numbers, or else its points with their bars."""
    handles, categories = [], table["estimate"].columns
    for k, category in enumerate(categories):
        estimate, lower, upper = (table[part][category].to_numpy() for part in ("estimate", "lower", "upper"))
        look = series_style(k)
        if grid is None:
            places = np.arange(len(table)) + dodge(k, len(categories))
            ax.vlines(places, lower, upper, color=look["color"], linewidth=1.2)
            handles += ax.plot(places, estimate, clip_on=False, **series_style(k, line=False))
        else:
            ax.fill_between(grid, lower, upper, color=look["color"], alpha=0.14, linewidth=0)
            handles += ax.plot(grid, estimate, markevery=(2 + k, 14), ms=4, **look)
    return handles


def _observed(ax: Axes, spec: Spec, ranges: Ranges, column: str, chosen: Array, levels: list[Any] | None) -> None:
    """Hollow markers at the shares among the ``chosen`` rows, by their ``levels`` or by slices of the number."""
    values = spec.data[column]
    if levels is None:
        slices = binned(values.where(chosen))
        places = pd.Series(numbers(values)).groupby(slices.array, observed=True).transform("mean")
    else:
        places = pd.Series(codes_of(values, levels)).where(chosen)
    shares, _ = observed_shares(spec, [places], ranges)
    for k, (_, share) in enumerate(shares.items()):
        shift = 0 if levels is None else dodge(k, shares.shape[1]) + 0.2 / shares.shape[1]
        ax.plot(shares.index + shift, share, mfc="white", ms=6, clip_on=False, **series_style(k, line=False))


def curve_keywords(spec: Spec, kind: str | None) -> dict[str, Any]:
    """How a curve is predicted: as averages are, so against true values, but for the clusters that the user names."""
    how = {**spec.averaging, "kind": kind}
    return {name: value for name, value in how.items() if value is not None}


def held_values(spec: Spec, column: str | None, at: Mapping[str, Any]) -> dict[str, Any]:
    """A value for every other column that predictions use: by default its commonest level, or its median."""
    for name in at:
        choose("column to hold", name, [c for c in spec.data.columns if c != column and c not in spec.responses])
    held = {}
    for values in (spec.data[name] for name in predicting_columns(spec) if name != column):
        if is_discrete(spec, values):
            held[str(values.name)] = pd.Series(spec.row_weights).groupby(values.to_numpy()).sum().idxmax()
        else:
            held[str(values.name)] = float(_quantiles(spec, values, 0.5))
    return {**held, **at}


def conditions(spec: Spec, held: Mapping[str, Any], kind: str | None) -> str:
    """For a title: whose curves these are, and at what values."""
    parts = []
    if "cluster" in spec.units or spec.crossed:
        if kind == "typical":
            parts.append("typical cluster")
        elif kind == "population" or not all(name in held for name in spec.group_columns + spec.crossed):
            parts.append("population average")
    if held:
        parts.append("at " + ", ".join(f"{name} = {text_of(value)}" for name, value in held.items()))
    return textwrap.fill("; ".join(parts), 70, max_lines=3, placeholder=" …")
