"""The plots of `calibrate` and `sbc`."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from mle_reference.results.figures import ACCENT, BAND, COLOURS, GREY, INK, MARKERS, panels, plot


@plot
def coverage_plot(table: pd.DataFrame, level: float, counts: dict[str, int]) -> Figure:
    """See `Calibration.plot`. Bias and width are in units that make the parameters comparable."""
    methods, names = (list(table.index.unique(key)) for key in ("interval", "parameter"))
    height = 1.3 + len(names) * (0.14 + 0.13 * len(methods))
    figure, (coverage, bias, width) = panels(3, size=(3.1, height))
    first = table.loc[methods[0]]
    units = {"coverage": 0.01, "bias": first["sd"], "width": first["width"]}
    for k, method in enumerate(methods):
        rows = table.loc[method]
        at = np.arange(len(names)) + 0.22 * (k - (len(methods) - 1) / 2)
        look: Any = {
            "fmt": MARKERS[k],
            "color": COLOURS[k],
            "mfc": "white" if k % 2 else COLOURS[k],
            "ms": 4.5,
            "lw": 1,
        }
        for ax, (name, unit) in zip((coverage, bias, width), units.items(), strict=True):
            ax.errorbar(rows[name] / unit, at, xerr=2 * rows[f"{name}_mcse"] / unit, label=method, **look)
    labels = ("Coverage (%)", "Bias, in standard deviations", f"Width, over that of {methods[0]}")
    for ax, mark, text in zip((coverage, bias, width), (100 * level, 0, 1), labels, strict=True):
        ax.axvline(mark, color=GREY, linewidth=0.8, linestyle="--", zorder=0)
        ax.set_yticks(range(len(names)), names if ax is coverage else [])
        ax.set(xlabel=text, ylim=(len(names) - 0.5, -0.5))
    coverage.set_xlim(right=min(coverage.get_xlim()[1], 100.5))
    figure.legend(*coverage.get_legend_handles_labels(), loc="outside lower center", ncols=len(methods))
    endings = ", ".join(f"{count:,} {ending}" for ending, count in counts.items())
    figure.suptitle(f"{sum(counts.values()):,} replicates ({endings}); bars are two Monte Carlo errors", size="medium")
    return figure


@plot
def rank_plot(ranks: pd.DataFrame, pvalues: pd.Series, bins: int, levels: int) -> Figure:
    """See `RankCheck.plot`."""
    figure, axes = panels(ranks.shape[1], size=(3.0, 2.0))
    edges = np.linspace(0, levels, bins + 1)
    for ax, name in zip(axes, ranks.columns, strict=True):
        values = ranks[name].dropna()
        ax.axhspan(*stats.binom.ppf([0.005, 0.995], len(values), 1 / bins), color=BAND, linewidth=0)
        ax.axhline(len(values) / bins, color=ACCENT, linewidth=0.8, linestyle="--")
        ax.stairs(np.histogram(values + 0.5, edges)[0], edges, color=INK, linewidth=1.4, baseline=None)
        shown = "p < 0.001" if pvalues[name] < 0.001 else f"p = {pvalues[name]:.3f}"
        ax.set(title=f"{name}   ({shown})", xlim=(0, levels), ylim=(0, None))
    figure.supxlabel("Rank of the true value among the draws; the band holds 99% of uniform counts", size="medium")
    figure.supylabel("Replicates", size="medium")
    return figure
