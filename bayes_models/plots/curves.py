"""The mean response along a covariate, with its band, over the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayes_models.plots.labels import beside, look_of, wrapped
from bayes_models.plots.marginal import MeansFigure
from bayes_models.plots.ratings import settings_by
from bayes_models.plots.results import Result, source_of
from bayes_models.posterior.predictive import response_values
from mle_reference.arrays import Array
from mle_reference.contract.spec import Spec
from mle_reference.errors import Note, choose, flag, known_keywords, listing
from mle_reference.results.figures import explain, plot
from mle_reference.results.settings import predicting_columns, stated_values
from mle_reference.tables.columns import is_text, numbers, sorted_levels
from mle_reference.tables.matching import codes_of

_POINTS = 50  # along the line
_MOST_SHOWN = 3_000  # rows of the data; more are drawn at random
_TALLEST = 0.99  # the quantile of the data at which the axis may end, if the rest would squeeze the line


@known_keywords
@plot
def effects(
    result: Result,
    column: str,
    by: str | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    scale: str | None = None,
    kind: str = "population",
    observed: bool = True,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Figure:
    """Plot the mean response against a covariate, as a line with its band over the data.

    The line is that of ``result.means``: other factors are averaged over by their frequencies, and other numbers are
    held at their means. A factor gets a point with a bar for each level.

    Parameters
    ----------
    result : Fit, Posterior or CrossCheck
    column : str
        The covariate along the x axis.
    by : str, optional
        A covariate whose levels each get a line. A number gets its quartiles, or the values listed in ``at``.
    at : dict, optional
        Values for other columns, or those of ``column`` that the line goes through.
    scale : str, optional
        A scale of ``result.means``. The default is the response's own, and for ratings the mean score or, if they
        are numbers with many values, the mean.
    kind : {"population", "typical"}, default "population"
        Whether random effects are averaged over, or are zero.
    observed : bool, default True
        Whether to show the data, which only the default scale can.
    level : float, default 0.95
        The band's coverage, at each value.
    ax : Axes, optional
        Where to draw a plot of one panel.

    Returns
    -------
    Figure

    Examples
    --------
    >>> import bayes_models as bm
    >>> import mle_reference as mle
    >>> fit = mle.NegativeBinomial("aids ~ insured + condom_use", mle.datasets.load("hiv_aids")).fit()
    >>> bm.plots.effects(fit, "insured").axes[0].get_xlabel()
    'insured'
    """
    source = source_of(result)
    spec, rows = source.spec, _rows(source.spec)
    choose("covariate", column, spec.covariates)
    held, ratings = stated_values(spec, at), spec.ratings()
    own = "response" if ratings is None else "mean" if ratings.response.measured else "score"
    settings, line_of_row = settings_by(spec, column, by, held.get(by) if by else None, rows)
    held |= {by: [setting[by] for setting in settings]} if by else {}
    levels = sorted_levels(rows[column])
    curved = not (column in spec.factors or is_text(rows[column]) or len(levels) <= 2)
    if curved:
        held.setdefault(column, np.linspace(float(levels[0]), float(levels[-1]), _POINTS).tolist())
    exposures = {
        name: float(np.mean(held[name]) if name in held else np.average(numbers(rows[name]), weights=spec.row_weights))
        for name in predicting_columns(spec)
        if name not in spec.covariates
    }
    held = {name: [value] for name, value in exposures.items()} | held
    shown = MeansFigure(source, column, by, held, scale or own, "proportional", kind, level, ax, curved)
    notes = list(shown.notes)
    if shown.numeric and not (numbers(rows[column]) % 1).any():
        for panel in shown.axes:
            panel.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    if flag("observed", observed) and scale in (None, own):
        places = numbers(rows[column]) if shown.numeric else codes_of(rows[column], [p[0] for p in shown.places])
        inside = (line_of_row >= 0) & (shown.x.min() <= places) & (places <= shown.x.max())
        if not shown.numeric:
            places = places + np.array([beside(k, len(settings), shown.dodge) for k in line_of_row])
        room = np.diff(np.array(levels, float)).min() if shown.numeric else 1 / len(settings)
        jitter = 0.15 * room * (not shown.numeric or len(levels) <= 20)
        for j, (panel, name) in enumerate(zip(shown.axes, spec.outcomes, strict=True)):
            heights = _heights(spec, rows, j, name, exposures)
            notes += _scatter(panel, spec, places, np.where(inside, heights, np.nan), line_of_row, jitter)
        if spec.ratings() is not None:
            declared = spec.ratings().response.declared
            if len(declared) <= 12:
                shown.axes[0].set_yticks(range(1, len(declared) + 1), [wrapped(each, 14) for each in declared])
        elif exposures:
            text = listing(f"{name} = {value:.4g}" for name, value in exposures.items())
            moved = ", and the data are moved to that" if _moves(spec) else ""
            notes.append(Note(f"The line is for {text}{moved}.", "meaning"))
        if column in getattr(getattr(spec, "measured", None), "columns", ()):
            notes.append(Note(f"The line is against the true {column}, and the data against its readings.", "meaning"))
    explain(shown.figure, notes)
    return shown.figure


def _rows(spec: Spec) -> pd.DataFrame:
    """The fitted rows, with a covariate that was read several times at its mean reading."""
    measured = getattr(spec, "measured", None)
    return spec.data if measured is None else measured.new_readings(spec.data, prefer_column=False)[0]


def _moves(spec: Spec) -> bool:
    """Whether an observed response can be moved to another offset, as a count and a measurement can."""
    return spec.ratings() is None and not hasattr(spec, "successes")


def _heights(spec: Spec, rows: pd.DataFrame, j: int, name: str, exposures: Mapping[str, float]) -> Array:
    """The observed values of one response, on the scale of its mean."""
    values, trials = response_values(spec, spec.data, name)
    if not (exposures and _moves(spec)):
        return values / trials
    design = spec.linear_predictors()[j].blocks[0].design
    moved = design.new(rows.assign(**exposures))[1] - design.offset
    return values * np.exp(moved) if spec.ratio_name == "rate ratio" else values + moved


def _scatter(ax: Axes, spec: Spec, x: Array, y: Array, lines: Array, jitter: float) -> list[Note]:
    """The rows as pale markers, whose area is their weight. A few that are far above the rest stand at the edge."""
    rng, notes, (_, top) = np.random.default_rng(0), list[Note](), ax.get_ylim()
    rows = np.flatnonzero(np.isfinite(y))
    if not len(rows):
        return notes
    if len(rows) > _MOST_SHOWN:
        notes.append(Note(f"A random {_MOST_SHOWN:,} of the {len(rows):,} rows are shown.", "thinned"))
        rows = rng.choice(rows, _MOST_SHOWN, replace=False)
    x = x[rows] + rng.uniform(-jitter, jitter, len(rows))
    y = y[rows]
    lines = lines[rows]
    weights = spec.row_weights[rows]
    if spec.ratings() is not None or np.isin(y, (0, 1)).all():
        y = y + rng.uniform(-1, 1, len(y)) * (0.03 if spec.ratings() is None else 0.15)
    top = max(top, np.quantile(y, _TALLEST))
    beyond = (y > top) & (y.max() - top > (top - y.min()) / 2)
    alpha = float(np.clip(6 / np.sqrt(len(y)), 0.12, 0.55))
    sizes = np.clip(14 * weights / weights.mean(), 3, 120)
    for k in np.unique(lines):
        look, own = look_of(k), (lines == k) & ~beyond
        ax.scatter(
            x[own], y[own], sizes[own], look["color"], marker=look["marker"], alpha=alpha, linewidths=0, zorder=1
        )
        far = (lines == k) & beyond
        ax.scatter(x[far], np.full(far.sum(), top), 36, look["color"], marker="2", linewidths=0.8, zorder=1)
    if beyond.any():
        notes.append(Note(f"The {beyond.sum()} marks at the top stand for values of up to {y.max():.3g}.", "meaning"))
    ax.autoscale()
    return notes
