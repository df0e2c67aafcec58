"""The clusters' effects in order, for every family with random effects."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_models.plots.results import Result, source_of, spec_of
from mle_reference.errors import InputError, choose, known_keywords
from mle_reference.latent.levels import depth_of
from mle_reference.results.figures import ACCENT, BAND, GREY, INK, panel, panels, plot
from mle_reference.tables.columns import label

_NAMED = 40  # up to this many clusters are labelled
_BARS = 250  # beyond this many, their intervals merge into a band


@known_keywords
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
    source, spec = source_of(result), spec_of(result)
    spec.random_effects(group)  # refuses a model that has none
    table = source.random_effects(group, level=level)
    levels = spec.levels
    name = levels[depth_of(levels, group)].name
    effects = list(table["estimate"].columns)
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
            names = names if labels else list(map(str, places))
            panel_ax.set_xticks(places, names, rotation=90 if sum(map(len, names)) > 35 else 0, size=8)
        order = "in order of effect" if labels else "numbered in order of effect"
        panel_ax.set(xlabel=f"{name}, {order}", ylabel=f"effect, with {level:.0%} interval", title=shown)
    return figure
