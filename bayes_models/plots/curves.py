"""The mean response along a covariate, with its band, over the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayes_models.plots.labels import dodge, series_style, wrapped
from bayes_models.plots.marginal import MeansFigure
from bayes_models.plots.measurement import mismeasured_columns
from bayes_models.plots.ratings import is_discrete, settings_by
from bayes_models.plots.results import Result, source_of
from bayes_models.posterior.predictive import response_values
from mle_reference.arrays import Array
from mle_reference.contract.spec import Spec
from mle_reference.errors import Note, choose, flag, listing
from mle_reference.results.figures import explain, plot
from mle_reference.results.settings import predicting_columns, stated_values
from mle_reference.tables.columns import numbers, sorted_levels
from mle_reference.tables.matching import codes_of

_POINTS = 50  # along the line
_MOST_SHOWN = 3_000  # rows of the data; more are drawn at random
_MOST_JITTERED = 20  # values of a number
_TALLEST = 0.99  # the quantile of the data at which the axis may end, if the rest would squeeze the line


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
    own = "response"
    if ratings is not None:
        own = "mean" if ratings.response.measured else "score"
    settings, line_of_row = settings_by(spec, column, by, held.get(by) if by else None, rows)
    if by:
        held[by] = [setting[by] for setting in settings]
    levels = sorted_levels(rows[column])
    curved = not is_discrete(spec, rows[column])
    if curved:
        held.setdefault(column, np.linspace(float(levels[0]), float(levels[-1]), _POINTS).tolist())
    exposures = {
        name: float(np.mean(held[name]) if name in held else np.average(numbers(rows[name]), weights=spec.row_weights))
        for name in predicting_columns(spec)
        if name not in spec.covariates
    }
    held = {name: [value] for name, value in exposures.items()} | held
    shown = MeansFigure(source, column, by, scale or own, level, ax, curved, at=held, weights="proportional", kind=kind)
    notes = list(shown.notes)
    if shown.numeric and not (numbers(rows[column]) % 1).any():
        for panel in shown.axes:
            panel.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    if flag("observed", observed) and scale in (None, own):
        places, jitter = _data_places(shown, rows[column], line_of_row, len(settings))
        for j, (panel, name) in enumerate(zip(shown.axes, spec.outcomes, strict=True)):
            heights = _heights(spec, rows, j, name, exposures)
            notes += _scatter(panel, spec, places, np.where(np.isnan(places), np.nan, heights), line_of_row, jitter)
        if ratings is not None:
            declared = ratings.response.declared
            if len(declared) <= 12:
                shown.axes[0].set_yticks(range(1, len(declared) + 1), [wrapped(each, 14) for each in declared])
        elif exposures:
            text = listing(f"{name} = {value:.4g}" for name, value in exposures.items())
            moved = ", and the data are moved to that" if _can_move_offset(spec) else ""
            notes.append(Note(f"The line is for {text}{moved}.", "meaning"))
        if column in mismeasured_columns(source):
            notes.append(Note(f"The line is against the true {column}, and the data against its readings.", "meaning"))
    explain(shown.figure, notes)
    return shown.figure


def _rows(spec: Spec) -> pd.DataFrame:
    """The fitted rows, with a covariate that was read several times at its mean reading."""
    measured = getattr(spec, "measured", None)
    return spec.data if measured is None else measured.new_readings(spec.data, prefer_column=False)[0]


def _data_places(shown: MeansFigure, column: pd.Series, line_of_row: Array, lines: int) -> tuple[Array, float]:
    """Each row's place along the x axis, or NaN if it is beyond the lines, and how far it may be jittered."""
    places = numbers(column) if shown.numeric else codes_of(column, [place[0] for place in shown.places])
    inside = (line_of_row >= 0) & (shown.x.min() <= places) & (places <= shown.x.max())
    places = np.where(inside, places, np.nan)
    if not shown.numeric:
        return places + np.array([dodge(k, lines, shown.dodge_width) for k in line_of_row]), 0.15 / lines
    values = np.unique(numbers(column))
    return places, 0.15 * np.diff(values).min() if len(values) <= _MOST_JITTERED else 0.0


def _can_move_offset(spec: Spec) -> bool:
    """Whether an observed response can be moved to another offset, as a count and a measurement can."""
    return spec.ratings() is None and not hasattr(spec, "successes")


def _heights(spec: Spec, rows: pd.DataFrame, j: int, name: str, exposures: Mapping[str, float]) -> Array:
    """The observed values of one response, on the scale of its mean."""
    values, trials = response_values(spec, spec.data, name)
    if not (exposures and _can_move_offset(spec)):
        return values / trials
    design = spec.linear_predictors()[j].blocks[0].design
    moved = design.new(rows.assign(**exposures))[1] - design.offset
    return values * np.exp(moved) if spec.ratio_name == "rate ratio" else values + moved


def _scatter(ax: Axes, spec: Spec, x: Array, y: Array, lines: Array, jitter: float) -> list[Note]:
    """The rows as pale markers, whose area is their weight. A few that are far above the rest stand at the edge."""
    rng, notes = np.random.default_rng(0), list[Note]()
    rows = np.flatnonzero(np.isfinite(y))
    if not len(rows):
        return notes
    if len(rows) > _MOST_SHOWN:
        notes.append(Note(f"A random {_MOST_SHOWN:,} of the {len(rows):,} rows are shown.", "thinned"))
        rows = rng.choice(rows, _MOST_SHOWN, replace=False)
    x = x[rows] + rng.uniform(-jitter, jitter, len(rows))
    y, lines, weights = y[rows], lines[rows], spec.row_weights[rows]
    if spec.ratings() is not None or np.isin(y, (0, 1)).all():
        y = y + rng.uniform(-1, 1, len(y)) * (0.03 if spec.ratings() is None else 0.15)
    top = max(ax.get_ylim()[1], np.quantile(y, _TALLEST))
    beyond = (y > top) & (y.max() - top > (top - y.min()) / 2)
    alpha = float(np.clip(6 / np.sqrt(len(y)), 0.12, 0.55))
    sizes = np.clip(14 * weights / weights.mean(), 3, 120)
    for k in np.unique(lines):
        look, own = series_style(k), (lines == k) & ~beyond
        ax.scatter(x[own], y[own], sizes[own], look["color"], marker=look["marker"], alpha=alpha, lw=0, zorder=1)
        far = (lines == k) & beyond
        ax.scatter(x[far], np.full(far.sum(), top), 36, look["color"], marker="2", linewidths=0.8, zorder=1)
    if beyond.any():
        notes.append(Note(f"The {beyond.sum()} marks at the top stand for values of up to {y.max():.3g}.", "meaning"))
    ax.autoscale()
    return notes
