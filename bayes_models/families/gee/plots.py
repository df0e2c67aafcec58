"""Plots for ordinal GEE: the working correlation, local odds ratios, and the structures' standard errors."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_models.plots.labels import wrapped
from bayes_models.plots.ratings import diagnostic_figures, probability_figures
from bayes_models.plots.results import Result, fit_of
from mle_reference.families.gee.comparison import StructureComparison
from mle_reference.results.figures import COLOURS, GREY, INK, MARKERS, legend, panel, plot
from mle_reference.tables.columns import label

_WRITTEN = 12  # a matrix up to this order shows its numbers
_MOST_TICKS = 20
_MOST_RULED = 40  # times, up to which white lines part them


@plot
def working_correlation(result: Result, *, ax: Axes | None = None) -> Figure:
    """Plot the working correlation before any repair. Darker is stronger, and negative cells carry a minus.

    Parameters
    ----------
    result : Fit or CrossCheck
        Of `OrdinalGEE`.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
    """
    fit = fit_of(result, "gee")
    matrix = fit.working_correlation()
    values = matrix.to_numpy()
    order = len(matrix)
    m = fit.spec.arrays.categories - 1
    figure, ax = panel(ax, (5.6, 4.6) if order <= _WRITTEN else (6.8, 5.8))
    image = ax.imshow(values, cmap="RdBu", vmin=-1, vmax=1, interpolation="nearest")
    figure.colorbar(image, ax=ax, label="correlation of the categories' indicators", shrink=0.85)
    if order <= _WRITTEN:
        for (i, j), value in np.ndenumerate(values):
            text = f"{round(value, 2) + 0.0:.2f}".replace("-", "−")
            colour = "w" if abs(value) > 0.6 else INK
            ax.text(j, i, text, ha="center", va="center", size=8 if order < 10 else 6.5, c=colour)
        ticks = np.arange(order, dtype=float)
        names = [f"{label(t)}: {label(k)}" for t, k in matrix.index]
        title = ": ".join(map(str, matrix.index.names))
    else:
        down, across = np.nonzero(values < -0.1)
        ax.scatter(across, down, marker="_", s=min(20, 40_000 / order**2), c=INK, linewidths=0.6)
        firsts = np.arange(0, order, m * math.ceil(order / m / _MOST_TICKS))
        ticks = firsts + (m - 1) / 2
        names = [label(matrix.index[i][0]) for i in firsts]
        title = str(matrix.index.names[0])
    if order <= _MOST_RULED * m:
        for edge in np.arange(m, order, m) - 0.5:
            ax.axhline(edge, color="white", linewidth=1.5)
            ax.axvline(edge, color="white", linewidth=1.5)
    ax.set_xticks(ticks, names, rotation=90 if max(map(len, names)) > 4 else 0)
    ax.set_yticks(ticks, names)
    ax.set(xlabel=title, ylabel=title, title=f"Working correlation, {fit.spec.arrays.correlation_name}")
    ax.spines[:].set_visible(False)
    return figure


@plot
def local_odds_ratios(result: Result, *, ax: Axes | None = None) -> Figure:
    """Plot the fitted local odds ratios: by pair of times if they differ by time, and otherwise by categories.

    Darker is further from 1. In a table too large to show its numbers, a ratio under 1 carries a minus.

    Parameters
    ----------
    result : Fit or CrossCheck
        Of `OrdinalGEE` with a "uniform", "category-exchangeable" or "time-exchangeable" correlation.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure

    Examples
    --------
    >>> import bayes_models as bm
    >>> import mle_reference as mle
    >>> model = mle.OrdinalGEE("rating ~ warm", mle.datasets.load("wine"), groups="judge", correlation="uniform")
    >>> bm.plots.local_odds_ratios(model.fit()).axes[0].get_title()
    'Local odds ratios, uniform'
    """
    fit = fit_of(result, "gee")
    ratios = fit.local_odds_ratios()
    structure = fit.spec.arrays.structure
    m = fit.spec.arrays.categories - 1
    if structure == "category-exchangeable":
        values = ratios.to_numpy()[::m, ::m]
        places = ratios.index.unique(0)
        across = down = str(places.name)
    else:
        values = ratios.to_numpy()[:m, m : 2 * m]
        places = ratios.index.unique(1)
        across, down = f"{places.name} in one row of a cluster", f"{places.name} in another"
    logs, order = np.log(values), len(values)
    reach = max(float(np.nanmax(np.abs(logs))), np.log(2))
    figure, ax = panel(ax, (5.8, 4.6) if order <= 8 else (7.0, 5.8))
    image = ax.imshow(logs, cmap="RdBu", vmin=-reach, vmax=reach, interpolation="nearest")
    bar = figure.colorbar(image, ax=ax, label="odds ratio", shrink=0.85)
    marks = np.linspace(-reach, reach, 5)
    bar.set_ticks(marks.tolist(), labels=[_three_digits(mark) for mark in np.exp(marks)])
    if order <= _WRITTEN:
        for i, j in np.argwhere(np.isfinite(values)):
            colour = "w" if abs(logs[i, j]) > 0.6 * reach else INK
            ax.text(j, i, _three_digits(values[i, j]), ha="center", va="center", size=9 if order < 8 else 7, c=colour)
    else:
        rows, columns = np.nonzero(logs < 0)
        ax.scatter(columns, rows, marker="_", s=min(20, 40_000 / order**2), c="0.5", linewidths=0.8)
    ticks = np.arange(0, order, math.ceil(order / _MOST_TICKS))
    names = [wrapped(places[i], 24, 2) for i in ticks]
    ax.set_xticks(ticks, names, rotation=90 if sum(map(len, names)) > 44 else 0)
    ax.set_yticks(ticks, names)
    ax.set(xlabel=wrapped(across, 40), ylabel=wrapped(down, 40), title=f"Local odds ratios, {structure}")
    ax.spines[:].set_visible(False)
    return figure


@plot
def structure_errors(result: "Result | StructureComparison", *, ax: Axes | None = None) -> Figure:
    """Plot robust (filled) and model-based (open) standard errors under each working correlation.

    Errors are relative to the first structure's model-based ones, so that parameters in different units share an axis.
    Unbounded estimates are left out.

    Parameters
    ----------
    result : StructureComparison, Fit or CrossCheck
        What ``model.compare_structures()`` gives, or one result of `OrdinalGEE`.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
    """
    if isinstance(result, StructureComparison):
        fits = dict(result.fits)
    else:
        fit = fit_of(result, "gee")
        fits = {fit.spec.arrays.correlation_name: fit}
    errors = {name: fit.standard_errors() for name, fit in fits.items()}
    unit = next(iter(errors.values()))["model"].dropna()
    figure, ax = panel(ax, (7.0, min(1.5 + len(unit) * (0.16 + 0.09 * len(fits)), 40)))
    handles = []
    for i, table in enumerate(errors.values()):
        at = np.arange(len(unit)) + (i - (len(fits) - 1) / 2) * 0.75 / len(fits)
        robust, model = (table.loc[unit.index, kind] / unit for kind in ("robust", "model"))
        look: Any = {"marker": MARKERS[i % len(MARKERS)], "color": COLOURS[i % len(COLOURS)], "ls": "", "ms": 5}
        ax.hlines(at, model, robust, color=look["color"], linewidth=0.7)
        ax.plot(model, at, markerfacecolor="white", **look)
        handles += ax.plot(robust, at, **look)
    for row in range(0, len(unit), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0, linewidth=0)
    ax.axvline(1, color=GREY, linewidth=0.8, zorder=1)
    ax.set_yticks(range(len(unit)), list(unit.index))
    ax.set_ylim(max(len(unit), 1) - 0.5, -0.5)
    ax.set_xlim(left=0)
    ax.set_xlabel(f"standard error, relative to model-based {next(iter(fits))}\nfilled: robust; open: model-based")
    legend(ax, handles, list(fits), loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, columnspacing=0.8)
    return figure


def report_figures(result: Result, labels: bool = False) -> Iterator[tuple[str, Figure]]:
    """The captions and plots of this family for the HTML report."""
    yield from probability_figures(result)
    fit = fit_of(result, "gee")
    if "odds_strength" in fit.details:
        yield "The local odds ratios of two rows of a cluster.", local_odds_ratios(fit)
    elif fit.spec.survey is None:
        yield "The working correlation, before any repair.", working_correlation(fit)
    design = "" if fit.spec.survey is None else " The robust ones are design-based; the others ignore the design."
    yield f"Robust and model-based standard errors.{design}", structure_errors(fit)
    yield from diagnostic_figures(result, labels)


def _three_digits(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"
