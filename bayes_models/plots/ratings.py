"""Category probabilities against a covariate, for every family with an ordinal response."""

import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_models.plots.results import Result, source_of
from bayes_models.plots.style import (
    COLOURS,
    LINES,
    MARKERS,
    legend,
    panel,
    plot,
)
from mle_reference.contract.model import Model
from mle_reference.errors import InputError, choose
from mle_reference.formulas.parse import parse_formula
from mle_reference.tables.columns import is_text, label, numbers, sorted_levels


@plot
def category_probabilities(
    result: Result,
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
    source, model = source_of(result, "ordinal", "gee"), result.model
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


def probability_figures(result: Result) -> Iterator[tuple[str, Figure]]:
    """The report's plots of probabilities, for the first few covariates."""
    for column in result.model.spec.covariates[:3]:
        yield f"Category probabilities against {column}.", category_probabilities(result, column)


def _held(model: Model, column: str, at: Mapping[str, Any]) -> dict[str, Any]:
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


def _conditions(model: Model, held: Mapping[str, Any], kind: str | None) -> str:
    values = [f"{name} = {f'{v:.6g}' if isinstance(v, float) else label(v)}" for name, v in held.items()]
    parts = [f"at {', '.join(values)}"] if values else []
    if "cluster" in model.spec.units:
        known = kind != "population" and all(name in held for name in model.spec.group_columns)
        parts += ["typical cluster"] if kind == "typical" else [] if known else ["population average"]
    return textwrap.fill("; ".join(parts[::-1]), 70, max_lines=3, placeholder=" …")
