"""Plots for ordinal mixed models: curves of exceedance and of survival, and those of the report."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from bayes_models.plots import measurement, ratings
from bayes_models.plots.clusters import cluster_effects
from bayes_models.plots.labels import category_axis, series_style, wrapped
from bayes_models.plots.ratings import conditions, curve_keywords, curve_legend, held_values, settings_by
from bayes_models.plots.residuals import effect_quantiles
from bayes_models.plots.results import Result, source_of
from mle_reference.arrays import Array
from mle_reference.errors import InputError, flag
from mle_reference.families.ordinal.categories import kaplan_meier
from mle_reference.results.effects import interval
from mle_reference.results.figures import WIDE, panel, plot
from mle_reference.results.ratings import ratings_of
from mle_reference.results.scales import merged, rescaled
from mle_reference.tables.factors import Ordered

_MOST_CURVES = 12
_SHARES = np.arange(1, 200) / 200  # of the rows, at which a curve over many values is worked out
_SKEWED = 4  # times as far above the median as below it


@plot
def survival_curves(
    result: Result,
    by: str | None = None,
    *,
    observed: bool = True,
    at: Mapping[str, Any] | None = None,
    kind: str = "auto",
    level: float = 0.95,
    ax: Axes | None = None,
) -> Figure:
    """Plot the chance of lying above each category, which for grouped times is that of no event by then.

    Parameters
    ----------
    result : Fit, Posterior or CrossCheck
        Of an `OrdinalMixed` model.
    by : str, optional
        A covariate whose levels each get a curve. A number gets its quartiles, or the values listed in ``at``.
    observed : bool, default True
        Whether to add the Kaplan-Meier estimates as hollow markers. They are over all the rows at or nearest a curve's
        value, while the curve holds the other covariates fixed.
    at : dict, optional
        Values for other columns. By default numbers are held at their median and factors at their commonest level.
    kind : str, default "auto"
        As in ``predict``. The curves are the population's; "typical", or a cluster in ``at``, changes that.
    level : float, default 0.95
        The coverage of the bands, at each time.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
    """
    return _chances_above(result, by, observed, at, kind, level, ax, ("survival", "Kaplan-Meier"))


@plot
def exceedance(
    result: Result,
    by: str | None = None,
    *,
    observed: bool = True,
    at: Mapping[str, Any] | None = None,
    kind: str = "auto",
    level: float = 0.95,
    ax: Axes | None = None,
) -> Figure:
    """Plot the chance of exceeding each value of the response. A skewed, positive one gets a logarithmic axis.

    Parameters
    ----------
    result : Fit, Posterior or CrossCheck
        Of an `OrdinalMixed` model.
    by : str, optional
        A covariate whose levels each get a curve. A number gets its quartiles, or the values listed in ``at``.
    observed : bool, default True
        Whether to add the observed shares as hollow markers. They are over all the rows at or nearest a curve's value,
        while the curve holds the other covariates fixed.
    at, kind, level, ax
        As in `survival_curves`.

    Returns
    -------
    Figure
    """
    return _chances_above(result, by, observed, at, kind, level, ax, ("chance of a higher value", "observed"))


def _chances_above(
    result: Result,
    by: str | None,
    observed: bool,
    at: Mapping[str, Any] | None,
    kind: str,
    level: float,
    ax: Axes | None,
    words: tuple[str, str],
) -> Figure:
    """``words`` name the curves' height and the markers."""
    source, at = source_of(result, "ordinal"), dict(at or {})
    spec, response = source.spec, source.spec.response
    observed = flag("observed", observed)
    settings, curve_of_row = settings_by(spec, None, by, at.pop(by, None) if by else None)
    if len(settings) > _MOST_CURVES:
        raise InputError(f"That is {len(settings)} curves; the limit is {_MOST_CURVES}. List some values in ``at=``.")
    held = held_values(spec, by, at)
    rows = pd.DataFrame(settings, range(len(settings))).assign(**held)
    ranges = response.ranges(response.cuts_at(_SHARES, spec.row_weights) if response.count > len(_SHARES) else None)
    predicted = merged(spec.predictor(rows, **curve_keywords(spec, kind)), ranges)
    table = interval(source, rescaled(spec, predicted, "above"), level)
    cuts = ranges.starts[1:] - 1
    figure, ax = panel(ax, WIDE)
    edges, marked = _value_axis(ax, response, cuts)
    handles = []
    for number in range(len(settings)):
        look = series_style(number)
        # A curve starts at 1, drops at each value, and runs on a little past the last.
        estimate, lower, upper = (np.r_[1, table[part].iloc[number]] for part in ("estimate", "lower", "upper"))
        ax.stairs(upper, edges, baseline=lower, fill=True, color=look["color"], alpha=0.13, linewidth=0)
        dots = [] if response.many else list(marked + 1)
        handles += ax.step(edges, np.r_[estimate, estimate[-1]], where="post", markevery=dots, ms=4, **look)
        if observed:
            seen = kaplan_meier(spec.categories, spec.row_weights * (curve_of_row == number))[cuts[marked]]
            places = edges[marked + 1] + 0.15 * np.diff(edges)[marked]
            ax.plot(places, seen, mfc="white", ms=6, clip_on=False, **series_style(number, line=False))
    names = [wrapped(setting[by]) if by else "fitted" for setting in settings]
    curve_legend([ax], handles, names, by or "", words[1] if observed else None)
    ax.set(xlim=edges[[0, -1]], ylim=(0, 1.02), title=conditions(spec, held, kind))
    ax.set(xlabel=wrapped(response.name, 40), ylabel=f"{words[0]}, with {level:.0%} interval")
    return figure


def _value_axis(ax: Axes, response: Ordered, cuts: Array) -> tuple[Array, Array]:
    """The edges of the steps, and which of the ``cuts`` get markers. Many numbers stand at their values."""
    values = response.values[cuts]
    marked = np.unique(np.linspace(0, len(cuts) - 1, 21).round().astype(int))
    if not (response.many and (np.diff(values) > 0).all() and len(values) > 1):
        category_axis(ax, ["", *response.brief(cuts)], 56)
        return np.r_[np.arange(len(cuts) + 1), len(cuts) + 0.35], marked
    lowest, middle, highest = values[0], np.median(values), values[-1]
    if lowest > 0 and highest - middle > _SKEWED * (middle - lowest) and response.measured:
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if highest < 1_000 * lowest else (1,)))
        margin = (highest / lowest) ** 0.02
        return np.r_[lowest / margin, values, highest * margin], marked
    margin = 0.02 * (highest - lowest)
    return np.r_[lowest - margin, values, highest + margin], marked


def report_figures(result: Result, labels: bool = False) -> Iterator[tuple[str, Figure]]:
    """The captions and plots of this family for the HTML report."""
    spec = source_of(result).spec
    if (censored := ratings_of(spec).censored) is not None and censored.any():
        for by in [name for name in spec.covariates if spec.data[name].nunique() <= 6][:3] or [None]:
            yield f"Survival curves{f' by {by}' if by else ''}.", survival_curves(result, by)
    elif spec.response.many:
        few = [name for name in spec.covariates if name not in spec.factors or spec.data[name].nunique() <= 6]
        for by in few[:3] or [None]:
            yield f"Curves of exceedance{f' by {by}' if by else ''}.", exceedance(result, by)
    else:
        yield from ratings.probability_figures(result)
    for level in spec.levels:
        yield f"The effect of each {level.name}, in order.", cluster_effects(result, level.name, labels=labels)
    yield from ratings.diagnostic_figures(result, labels)
    for level in spec.levels:
        yield f"The effects of {level.name} against normal quantiles.", effect_quantiles(result, level.name)
    yield from measurement.report_figures(result)
