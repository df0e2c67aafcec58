"""Marginal means with their intervals, for every family."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_models.plots.labels import category_axis, dodge, series_style, wrapped
from bayes_models.plots.results import Result, source_of
from bayes_models.posterior.predictive import response_name
from mle_reference.arrays import Array
from mle_reference.errors import InputError
from mle_reference.results.figures import explain, facets, label_outer_panels, legend_beside, plot
from mle_reference.results.grid import shown_names
from mle_reference.results.means import scale_of_means
from mle_reference.results.noted import notes_of
from mle_reference.results.settings import column_names

Keys = list[tuple[Any, ...]]

_MOST_LINES, _MOST_BARS = 12, 10
_AXIS = {
    "latent": "latent mean of {}",
    "score": "mean score of {}",
    "mean": "mean of {}",
    "median": "median of {}",
    "probability": "probability",
    "above": "probability",
    "response": "mean of {}",
    "link": "linear predictor of {}",
}


@plot
def means(
    result: Result,
    factor: str,
    by: str | Sequence[str] | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    scale: str | None = None,
    weights: str = "equal",
    kind: str = "population",
    level: float = 0.95,
    ax: Axes | None = None,
) -> Figure:
    """Plot a factor's marginal means, with a line for each level of ``by`` to show an interaction.

    Parameters
    ----------
    result : Fit, Posterior or CrossCheck
    factor : str
        The column along the x axis. A number needs its values in ``at``.
    by : str or list of str, optional
        The columns whose levels each get a line.
    at, scale, weights, kind, level
        As in ``result.means``. Each category or count gets a panel of its own.
    ax : Axes, optional
        Where to draw a plot of one panel.

    Returns
    -------
    Figure

    Examples
    --------
    >>> import bayes_models as bm
    >>> import mle_reference as mle
    >>> fit = mle.OrdinalMixed("rating ~ warm * contact", mle.datasets.load("wine")).fit()
    >>> bm.plots.means(fit, "warm", by="contact", scale="score").axes[0].get_xlabel()
    'warm'
    """
    shown = MeansFigure(source_of(result), factor, by, scale, level, ax, False, at=at, weights=weights, kind=kind)
    explain(shown.figure, shown.notes)
    return shown.figure


class MeansFigure:
    """A table of means, drawn. Many values of a number, or any that are ``curved``, get a line in a band."""

    dodge_width = 0.4  # the width over which the lines' points stand apart, in gaps between places

    def __init__(
        self, source: Any, factor: Any, by: Any, scale: Any, level: float, ax: Axes | None, curved: bool, **grid: Any
    ) -> None:
        """``grid`` has the further keywords of ``source.means``."""
        spec = source.spec
        factors, lines = (column_names("covariate", names, shown_names(spec)) for names in (factor, by))
        table = source.means(factors, lines, scale=scale, level=level, **grid)
        self.notes, scale = notes_of(table), scale_of_means(spec, scale)
        groups, self.places, outcomes, cells = _cells(table, len(lines), len(factors))
        if len(groups) > _MOST_LINES:
            raise InputError(
                f"``by=`` makes {len(groups)} lines; the limit is {_MOST_LINES}. Choose some levels with ``at=``."
            )
        # The values of a number stand at their own distances, and levels at equal ones.
        values = pd.Series([place[0] for place in self.places])
        number = len(factors) == 1 and factors[0] not in spec.factors and values.dtype.kind in "if"
        self.numeric = number and len(values) > (1 if curved else 2)
        self.x = values.to_numpy(float) if self.numeric else np.arange(len(values))
        banded = self.numeric and (curved or len(values) > _MOST_BARS)
        self.figure, self.axes = facets(ax, len(outcomes), (3.4, 2.9))
        for j, (panel, outcome) in enumerate(zip(self.axes, outcomes, strict=True)):
            handles = [self._series(panel, cells[k, :, j], k, len(groups), banded) for k in range(len(groups))]
            if not self.numeric:
                category_axis(panel, self.places, 52 if len(self.axes) == 1 else 36)
            response = outcome[0] if outcome and spec.ratings() is None else response_name(spec, spec.responses[0])
            text = "probability: {}" if scale == "response" and hasattr(spec, "successes") else _AXIS[scale]
            panel.set_xlabel(wrapped(tuple(spec.variable_labels.get(name, name) for name in factors), 50))
            panel.set_ylabel(wrapped(text.format(response), 32) + f"\nwith {level:.0%} interval")
            if outcome and spec.ratings() is not None:
                panel.set_title(wrapped(outcome, 36))
                panel.sharey(self.axes[0])
        self.axes[0].autoscale(axis="y")
        if spec.ratings() is not None:
            label_outer_panels(self.axes)
        if lines:
            title = wrapped(tuple(spec.variable_labels.get(name, name) for name in lines))
            legend_beside(self.axes, handles, [wrapped(group) for group in groups], title)

    def _series(self, ax: Axes, cells: Array, k: int, count: int, banded: bool) -> Any:
        order, look = np.argsort(self.x), series_style(k)
        x, (estimate, lower, upper) = self.x[order], cells[order].T
        if banded:
            ax.fill_between(x, lower, upper, color=look["color"], alpha=0.16, linewidth=0, zorder=2)
            return ax.plot(x, estimate, linewidth=1.8, zorder=3, color=look["color"], linestyle=look["linestyle"])[0]
        x = x + (np.diff(x).min() if self.numeric else 1.0) * dodge(k, count, self.dodge_width)
        ax.vlines(x, lower, upper, color=look["color"], linewidth=1.2, zorder=3)
        return ax.plot(x, estimate, linewidth=1.0, ms=5, zorder=3, **look)[0]


def _cells(table: pd.DataFrame, lines: int, factors: int) -> tuple[Keys, Keys, Keys, Array]:
    """The table's groups, places and outcomes, and each one's estimate and interval along a fourth axis."""
    keys = table.index.to_frame(index=False)
    groups, places, outcomes = (
        list(dict.fromkeys(keys.iloc[:, columns].itertuples(index=False, name=None))) or [()]
        for columns in (slice(lines), slice(lines, lines + factors), slice(lines + factors, None))
    )
    values = table[["estimate", "lower", "upper"]].to_numpy()
    found = dict(zip(keys.itertuples(index=False, name=None), values, strict=True))
    # A nested factor has only some of its levels in each group.
    cells = [found.get(sum(key, ()), [np.nan] * 3) for key in product(groups, places, outcomes)]
    return groups, places, outcomes, np.reshape(cells, (len(groups), len(places), len(outcomes), 3))
