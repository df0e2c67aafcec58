"""Plots for ordinal GEE: the working correlation, and the structures' standard errors."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_models.plots.ratings import diagnostic_figures, probability_figures
from bayes_models.plots.results import Result, fit_of
from bayes_models.plots.style import COLOURS, GREY, INK, MARKERS, legend, panel, plot
from mle_reference.families.gee.comparison import Comparison
from mle_reference.tables.columns import label

_WRITTEN = 12  # a matrix up to this order shows its numbers


@plot
def working_correlation(result: Result, *, ax: Axes | None = None) -> Figure:
    """The working correlation of a GEE fit, before any repair. Darker is stronger, and negative cells carry a minus."""
    fit = fit_of(result, "gee")
    matrix = fit.working_correlation()
    values, order, m = matrix.to_numpy(), len(matrix), fit.spec.arrays.categories - 1
    figure, ax = panel(ax, (5.6, 4.6) if order <= _WRITTEN else (6.8, 5.8))
    image = ax.imshow(values, cmap="RdBu", vmin=-1, vmax=1, interpolation="nearest")
    figure.colorbar(image, ax=ax, label="correlation of the categories' indicators", shrink=0.85)
    if order <= _WRITTEN:
        for (i, j), value in np.ndenumerate(values):
            text = f"{round(value, 2) + 0.0:.2f}".replace("-", "−")
            ax.text(
                j, i, text, ha="center", va="center", size=8 if order < 10 else 6.5, c="w" if abs(value) > 0.6 else INK
            )
        ticks, names = np.arange(order, dtype=float), [f"{label(t)}: {label(k)}" for t, k in matrix.index]
        title = ": ".join(map(str, matrix.index.names))
    else:
        down, across = np.nonzero(values < -0.1)
        ax.scatter(across, down, marker="_", s=min(20, 40_000 / order**2), c=INK, linewidths=0.6)
        firsts = np.arange(0, order, m * -(-order // m // 20))
        ticks, names = firsts + (m - 1) / 2, [label(matrix.index[i][0]) for i in firsts]
        title = str(matrix.index.names[0])
    for edge in np.arange(m, order, m)[: 40 if order <= 40 * m else 0] - 0.5:
        ax.axhline(edge, color="white", linewidth=1.5)
        ax.axvline(edge, color="white", linewidth=1.5)
    ax.set_xticks(ticks, names, rotation=90 if max(map(len, names)) > 4 else 0)
    ax.set_yticks(ticks, names)
    ax.set(xlabel=title, ylabel=title, title=f"Working correlation, {fit.spec.arrays.structure.split()[0]}")
    ax.spines[:].set_visible(False)
    return figure


@plot
def structure_errors(result: "Result | Comparison", *, ax: Axes | None = None) -> Figure:
    """Robust (filled) and model-based (open) standard errors under each working correlation.

    It takes what ``model.compare_structures()`` gives, or one fit. Errors are relative to the first structure's
    model-based ones, so that parameters in different units share an axis. Unbounded estimates are left out.
    """
    if isinstance(result, Comparison):
        fits = dict(result.fits)
    else:
        fit = fit_of(result, "gee")
        fits = {fit.spec.arrays.structure.split()[0]: fit}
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


def report_figures(result: Result) -> Iterator[tuple[str, Figure]]:
    """The captions and plots of this family for the HTML report."""
    yield from probability_figures(result)
    yield "The working correlation, before any repair.", working_correlation(result)
    yield "Robust and model-based standard errors.", structure_errors(result)
    yield from diagnostic_figures(result)
