"""The clusters' effects in order, for every family with random effects."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_models.plots.residuals import effect_quantiles, effects_table
from bayes_models.plots.results import Result
from mle_reference.errors import InputError, choose
from mle_reference.latent.levels import depth_of
from mle_reference.results.figures import ACCENT, BAND, GREY, INK, panels_or, plot
from mle_reference.results.influence import unit_label

_NAMED = 40  # up to this many clusters are labelled
_BARS = 250  # beyond this many, their intervals merge into a band


@plot
def cluster_effects(
    result: Result,
    group: str | None = None,
    *,
    effect: str | None = None,
    level: float = 0.95,
    labels: bool = True,
    ax: Axes | None = None,
) -> Figure:
    """Plot the clusters' effects in rising order, with their intervals.

    Parameters
    ----------
    result : Fit, Posterior or CrossCheck
        Of a model with a random term.
    group : str, optional
        The grouping. The default is the first, which is the outermost if they are nested.
    effect : str, optional
        One of its effects. By default each gets a panel.
    level : float, default 0.95
        The intervals' coverage.
    labels : bool, default True
        Name up to 40 clusters. With False they are numbered in this order.
    ax : Axes, optional
        Where to draw a plot of one panel.

    Returns
    -------
    Figure
    """
    table = effects_table(result, group, level)
    levels = result.model.spec.levels
    name = levels[depth_of(levels, group)].name
    effects = list(table["estimate"].columns)
    if effect is not None:
        choose("random effect", effect, effects)
        effects = [effect]
    if len(effects) > 1 and ax is not None:
        raise InputError(f"One panel shows one effect: with ax=, also give effect={effects[0]!r} or another.")
    figure, axes = panels_or(ax, len(effects), (4.2, 3.4), 2, alone=(6.0, 3.8))
    for panel_ax, shown in zip(axes, effects, strict=True):
        rows = table.xs(shown, axis=1, level=1).sort_values("estimate", kind="stable")
        places, few = np.arange(1, len(rows) + 1), len(rows) <= _NAMED
        colour, width = (ACCENT, 1.2) if few else (BAND, 1.0)
        panel_ax.vlines(places, rows["lower"], rows["upper"], colour, linewidth=width, rasterized=len(rows) > _BARS)
        panel_ax.plot(places, rows["estimate"], "o", color=INK, ms=4 if few else 1.5, rasterized=len(rows) > _BARS)
        panel_ax.axhline(0, color=GREY, linewidth=0.8, linestyle="--")
        if few:
            names = list(map(unit_label, rows.index if labels else places))
            panel_ax.set_xticks(places, names, rotation=90 if sum(map(len, names)) > 35 else 0, size=8)
        order = "in order of effect" if labels else "numbered in order of effect"
        panel_ax.set(xlabel=f"{name}, {order}", ylabel=f"effect, with {level:.0%} interval", title=shown)
    return figure


def report_figures(result: Result, labels: bool) -> Iterator[tuple[str, Figure]]:
    """The report's plots of each grouping's effects, with their captions."""
    for level in result.model.spec.levels:
        yield f"The effect of each {level.name}, in order.", cluster_effects(result, level.name, labels=labels)
        yield f"The effects of {level.name} against normal quantiles.", effect_quantiles(result, level.name)
