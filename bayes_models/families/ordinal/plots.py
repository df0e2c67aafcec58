"""Plots for ordinal mixed models: survival curves, and those of the report."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_models.plots import measurement
from bayes_models.plots.clusters import cluster_effects
from bayes_models.plots.labels import look_of, name_places, wrapped
from bayes_models.plots.ratings import (
    conditions,
    curve_keywords,
    diagnostic_figures,
    held_values,
    probability_figures,
    settings_by,
)
from bayes_models.plots.residuals import effect_quantiles
from bayes_models.plots.results import Result, source_of, spec_of
from mle_reference.errors import InputError, flag, known_keywords
from mle_reference.families.ordinal.categories import kaplan_meier
from mle_reference.results.figures import GREY, legend_beside, panel, plot
from mle_reference.results.ratings import ratings_of

_MOST_CURVES = 12


@known_keywords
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
    source, spec, at = source_of(result, "ordinal"), spec_of(result), dict(at or {})
    observed = flag("observed", observed)
    settings, curve_of_row = settings_by(spec, None, by, at.pop(by, None) if by else None)
    if len(settings) > _MOST_CURVES:
        raise InputError(f"That is {len(settings)} curves; the limit is {_MOST_CURVES}. List some values in ``at=``.")
    held = held_values(result.model, by, at)
    rows = pd.DataFrame(settings, range(len(settings))).assign(**held)
    table = source.predict(rows, scale="above", interval=True, level=level, **curve_keywords(source.spec, kind))
    (figure, ax), times = panel(ax, (6.8, 4.0)), spec.response.declared[:-1]
    places, handles = np.arange(len(times) + 1), []
    for number in range(len(settings)):
        look = look_of(number)
        # A curve starts at 1, drops at each time, and runs on a little past the last.
        estimate, lower, upper = (np.r_[1, table[part].iloc[number]] for part in ("estimate", "lower", "upper"))
        edges = np.r_[places, len(times) + 0.35]
        ax.stairs(upper, edges, baseline=lower, fill=True, color=look["color"], alpha=0.13, linewidth=0)
        marked = list(places[1:]) if len(times) <= 30 else []
        handles += ax.step(edges, np.r_[estimate, estimate[-1]], where="post", markevery=marked, ms=4, **look)
        if observed:
            seen = kaplan_meier(spec.categories, spec.frequencies * (curve_of_row == number))
            ax.plot(places[1:] + 0.15, seen, mfc="white", ms=6, clip_on=False, **look_of(number, line=False))
    names = [wrapped(setting[by]) if by else "fitted" for setting in settings]
    if observed:
        handles, names = [*handles, *ax.plot([], [], "o", mfc="white", color=GREY)], [*names, "Kaplan-Meier"]
    legend_beside([ax], handles, names, wrapped(by or ""))
    name_places(ax, ["", *times], 56)
    ax.set(xlim=(0, len(times) + 0.35), ylim=(0, 1.02), title=conditions(result.model, held, kind))
    ax.set(xlabel=wrapped(spec.response.name, 40), ylabel=f"survival, with {level:.0%} interval")
    return figure


def report_figures(result: Result, labels: bool = False) -> Iterator[tuple[str, Figure]]:
    """The captions and plots of this family for the HTML report."""
    spec = spec_of(result)
    if (censored := ratings_of(spec).censored) is not None and censored.any():
        for by in [name for name in spec.covariates if spec.data[name].nunique() <= 6][:3] or [None]:
            yield f"Survival curves{f' by {by}' if by else ''}.", survival_curves(result, by)
    else:
        yield from probability_figures(result)
    for level in spec.arrays.levels:
        yield f"The effect of each {level.name}, in order.", cluster_effects(result, level.name, labels=labels)
    yield from diagnostic_figures(result, labels)
    for level in spec.arrays.levels:
        yield f"The effects of {level.name} against normal quantiles.", effect_quantiles(result, level.name)
    yield from measurement.report_figures(result)
