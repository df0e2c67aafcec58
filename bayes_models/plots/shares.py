"""The observed shares of ratings: as diverging bars, and beside those that a model expects."""

from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_models.plots.labels import category_axis, require_few_groups, wrapped
from bayes_models.plots.results import Result, central_fit, model_of
from mle_reference.contract.model import Model
from mle_reference.results.figures import ACCENT, BAND, INK, facets, label_outer_panels, legend_beside, panels_or, plot
from mle_reference.results.ratings import RatingFit, observed_shares, ratings_of
from mle_reference.results.settings import aligned_column, as_list, binned

_SIDES = mpl.colors.LinearSegmentedColormap.from_list("sides", ["#4d4d4d", "#e9edf1", ACCENT])


@plot
def rating_bars(result: "Model | Result", by: Any = None, *, ax: Axes | None = None) -> Figure:
    """Plot the observed ratings as stacked bars that diverge from the middle of the scale.

    More than 21 categories are merged into six ranges of like size.

    Parameters
    ----------
    result : Model, Fit, Posterior or CrossCheck
        Of ratings. Only its data are used.
    by : str, Series or a list of them, optional
        Columns of the model, or other columns of its table. Each combination of their values gets a bar.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure

    Examples
    --------
    >>> import bayes_models as bm
    >>> import mle_reference as mle
    >>> model = mle.OrdinalMixed("rating ~ warm + contact", mle.datasets.load("wine"))
    >>> len(bm.plots.rating_bars(model, ["warm", "contact"]).axes[0].get_yticks())
    4
    """
    spec = model_of(result).spec
    columns = [binned(aligned_column(spec, each)) for each in as_list(by)]
    columns = columns or [pd.Series("all", spec.data.index, name="")]
    shares, sizes = observed_shares(spec, columns, ratings_of(spec).response.shown(spec.row_weights, 6))
    require_few_groups(len(shares))
    count, values = shares.shape[1], shares.to_numpy()
    # The middle of the scale is the centre of its middle category, or the line between the middle two.
    middle = values[:, : count // 2].sum(axis=1) + count % 2 * values[:, count // 2] / 2
    starts = np.cumsum(values, axis=1) - values - middle[:, None]
    # Either end may be the good one, so no colour judges. The low side is hatched, so that they differ in print too.
    fills = _SIDES(np.linspace(0, 1, count))
    names = [wrapped(key, 30) for key in shares.index]
    height = max(1.1 + len(shares) * (0.3 + 0.14 * max(name.count("\n") + 1 for name in names)), 0.9 + 0.3 * count)
    figure, (panel,) = panels_or(ax, 1, (8.4, height))
    handles, span = [], np.ptp([starts.min(), (starts + values).max()])
    for k, fill in enumerate(fills):
        hatch = "//" if 2 * k + 1 < count else None
        bars = panel.barh(
            range(len(shares)), values[:, k], 0.7, starts[:, k], color=fill, hatch=hatch, edgecolor="white"
        )
        handles.append(bars[0])
        for row in np.flatnonzero(values[:, k] > 0.075 * span):
            dark = np.mean(fill[:3]) < 0.5
            box = {"facecolor": fill, "linewidth": 0, "pad": 1}
            where = starts[row, k] + values[row, k] / 2, float(row)
            colour = "white" if dark else INK
            panel.text(*where, f"{values[row, k]:.0%}", ha="center", va="center", size=8, color=colour, bbox=box)
    panel.axvline(0, color=INK, linewidth=0.8, zorder=0)
    panel.set_yticks(range(len(shares)), [f"{name}\nn = {n:,.0f}" for name, n in zip(names, sizes, strict=True)])
    panel.set_ylim(len(shares) - 0.5, -0.5)
    panel.set_xlim(starts.min() - 0.02, (starts + values).max() + 0.02)
    panel.xaxis.set_major_formatter(mpl.ticker.FuncFormatter(lambda value, _: f"{abs(value):.0%}"))
    panel.set_xlabel("share below and above the middle of the scale")
    panel.set_ylabel(wrapped(tuple(column.name for column in columns), 40))
    legend_beside([panel], handles, [wrapped(name) for name in shares.columns], wrapped(spec.responses[0]))
    return figure


@plot
def category_shares(result: Result, by: Any = None) -> Figure:
    """Plot each category's observed share against the expected one, within groups of rows.

    The band reaches two standard errors from what the model expects, so in a good fit nearly all dots lie in it.

    Parameters
    ----------
    result : Fit, Posterior or CrossCheck
        Of ratings. A posterior is taken at its median.
    by : str or Series, optional
        As in ``fit.category_shares``; by default the first covariate.

    Returns
    -------
    Figure
    """
    fit = central_fit(result)
    ratings_of(fit.spec)
    assert isinstance(fit, RatingFit)
    table = fit.category_shares(next(iter(fit.spec.covariates), None) if by is None else by)
    groups, categories = table.index.unique(0), table.index.unique(1)
    require_few_groups(len(groups))
    figure, axes = facets(None, len(categories), (2.7, 2.7))
    top = 1.05 * max(table["observed"].max(), (table["expected"] + 2 * table["se"]).max())
    for panel, category in zip(axes, categories, strict=True):
        rows, places = table.xs(category, level=1), np.arange(len(groups))
        low, high = (np.clip(rows["expected"] + side * 2 * rows["se"], 0, 1) for side in (-1, 1))
        panel.bar(places, high - low, 0.6, low, color=BAND)
        expected = panel.hlines(rows["expected"], places - 0.3, places + 0.3, color=ACCENT)
        (observed,) = panel.plot(places, rows["observed"], "o", color=INK, ms=4, clip_on=False)
        category_axis(panel, groups, 28)
        panel.set(title=wrapped(category, 28), xlabel=wrapped(groups.name, 30), ylabel="share", ylim=(0, min(top, 1)))
    label_outer_panels(axes)
    legend_beside(axes, [observed, expected], ["observed", "expected"], wrapped(fit.spec.responses[0]))
    return figure
