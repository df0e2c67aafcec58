"""Plots for ordinal responses: category probabilities against a covariate, and the clusters' effects in order."""

import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_models.plots.style import (
    ACCENT,
    BAND,
    COLOURS,
    GREY,
    INK,
    LINES,
    MARKERS,
    fit_of,
    legend,
    panel,
    panels,
    plot,
)
from mle_reference.errors import InputError, choose
from mle_reference.formulas.parse import parse_formula
from mle_reference.tables.columns import is_text, label, numbers, sorted_levels

_NAMED = 40  # up to this many clusters are labelled
_BARS = 250  # beyond this many, their intervals merge into a band


@plot
def category_probabilities(
    result: Any,
    column: str | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    kind: str | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Figure:
    """Each category's probability against a covariate, by default the first, with intervals.

    Other numbers are held at their median and factors at their commonest level, unless ``at`` gives a value. For a
    mixed model the curves are the population's; ``kind="typical"``, or a cluster in ``at``, changes that.
    """
    fit_of(result, "ordinal", "gee")
    source, model = _source(result), result.model
    if not model.spec.covariates:
        raise InputError("The model has no covariate to plot the probabilities against.")
    column = model.spec.covariates[0] if column is None else column
    choose("covariate", column, model.spec.covariates)
    grid = sorted_levels(model.data[column])
    discrete = column in model.spec.factors or is_text(model.data[column]) or len(grid) <= 2
    if not discrete:
        grid = np.linspace(float(grid[0]), float(grid[-1]), 60).tolist()
    held = _held(model, column, at or {})
    how = {} if kind is None else {"kind": kind}
    table = source.predict(pd.DataFrame({**held, column: grid}), interval=True, level=level, **how)
    categories = table["estimate"].columns
    figure, ax = panel(ax, (6.8, 4.0))
    handles = []
    for k, category in enumerate(categories):
        estimate, lower, upper = (table[part][category].to_numpy() for part in ("estimate", "lower", "upper"))
        look: Any = {"color": COLOURS[k % len(COLOURS)], "marker": MARKERS[(k + k // len(LINES)) % len(MARKERS)]}
        if discrete:
            places = np.arange(len(grid)) + 0.6 * ((k + 0.5) / len(categories) - 0.5)
            ax.vlines(places, lower, upper, color=look["color"], linewidth=1.2)
            handles += ax.plot(places, estimate, linestyle="", clip_on=False, **look)
        else:
            ax.fill_between(grid, lower, upper, color=look["color"], alpha=0.14, linewidth=0)
            handles += ax.plot(grid, estimate, linestyle=LINES[k % len(LINES)], markevery=(2 + k, 14), ms=4, **look)
    if discrete:
        names = [label(value) for value in grid]
        ax.set_xticks(range(len(grid)), names, rotation=90 if sum(map(len, names)) > 60 else 0)
        ax.set_xlim(-0.5, len(grid) - 0.5)
    ax.set_ylim(0, min(1.01, ax.get_ylim()[1]))
    ax.set(xlabel=column, ylabel=f"probability, with {level:.0%} interval", title=_conditions(model, held, kind))
    names = [label(category) for category in categories]
    where = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "ncols": 1 + len(names) // 16, "handlelength": 3}
    legend(ax, handles[::-1], names[::-1], title=model.spec.responses[0], **where)
    return figure


@plot
def cluster_effects(
    result: Any, group: str | None = None, *, effect: str | None = None, level: float = 0.95, ax: Axes | None = None
) -> Figure:
    """The clusters' effects in rising order with their intervals: a panel for each effect, or for ``effect`` alone.

    With three levels, ``group`` names the grouping; the default is the outer one.
    """
    fit_of(result, "ordinal")
    table, arrays = _source(result).random_effects(group, level=level), result.model.spec.arrays
    name, effects = arrays.levels[arrays.depth_of(group)].name, list(table["estimate"].columns)
    if effect is not None:
        choose("random effect", effect, effects)
        effects = [effect]
    if len(effects) == 1:
        figure, ax = panel(ax)
        axes = [ax]
    elif ax is None:
        figure, axes = panels(len(effects), 2, (4.2, 3.4))
    else:
        raise InputError(f"One panel shows one effect: with ax=, also give effect={effects[0]!r} or another.")
    for panel_ax, shown in zip(axes, effects, strict=True):
        rows = table.xs(shown, axis=1, level=1).sort_values("estimate", kind="stable")
        places, few = np.arange(1, len(rows) + 1), len(rows) <= _NAMED
        colour, width = (ACCENT, 1.2) if few else (BAND, 1.0)
        panel_ax.vlines(places, rows["lower"], rows["upper"], colour, linewidth=width, rasterized=len(rows) > _BARS)
        panel_ax.plot(places, rows["estimate"], "o", color=INK, ms=4 if few else 1.5, rasterized=len(rows) > _BARS)
        panel_ax.axhline(0, color=GREY, linewidth=0.8, linestyle="--")
        if few:
            names = ["/".join(map(label, key)) if isinstance(key, tuple) else label(key) for key in rows.index]
            panel_ax.set_xticks(places, names, rotation=90 if sum(map(len, names)) > 35 else 0, size=8)
        panel_ax.set(xlabel=f"{name}, in order of effect", ylabel=f"effect, with {level:.0%} interval", title=shown)
    return figure


def probability_figures(result: Any) -> Iterator[tuple[str, Figure]]:
    """The report's plots of probabilities, for the first few covariates."""
    for column in result.model.spec.covariates[:3]:
        yield f"Category probabilities against {column}.", category_probabilities(result, column)


def report_figures(result: Any) -> Iterator[tuple[str, Figure]]:
    """The captions and plots of this family for the HTML report."""
    yield from probability_figures(result)
    for level in result.model.spec.arrays.levels:
        yield f"The effect of each {level.name}, in order.", cluster_effects(result, level.name)


def _source(result: Any) -> Any:
    """What predicts: a fit or a posterior itself, and for a cross-check its posterior if it drew one."""
    return result if hasattr(result, "predict") else getattr(result, "posterior", None) or result.fit


def _held(model: Any, column: str, at: Mapping[str, Any]) -> dict[str, Any]:
    """A value for every other column that predictions use."""
    for name in at:
        choose("column to hold", name, [c for c in model.data.columns if c != column and c not in model.spec.responses])
    held, fixed = {}, parse_formula(model.formula, model.data.columns, random=True).terms.columns
    for name in dict.fromkeys([*fixed, *model.spec.covariates]):
        values = model.data[name]
        if name in model.spec.factors or is_text(values) or values.nunique() <= 2:
            held[name] = pd.Series(model.spec.frequencies).groupby(values.to_numpy()).sum().idxmax()
        else:
            held[name] = np.quantile(numbers(values), 0.5, weights=model.spec.frequencies, method="inverted_cdf")
    held.pop(column, None)
    return {**held, **at}


def _conditions(model: Any, held: Mapping[str, Any], kind: str | None) -> str:
    values = [f"{name} = {f'{v:.6g}' if isinstance(v, float) else label(v)}" for name, v in held.items()]
    parts = [f"at {', '.join(values)}"] if values else []
    if model.family == "ordinal" and model.spec.arrays.levels:
        known = kind != "population" and all(name in held for name in model.spec.group_columns)
        parts += ["typical cluster"] if kind == "typical" else [] if known else ["population average"]
    return textwrap.fill("; ".join(parts[::-1]), 70, max_lines=3, placeholder=" …")
