"""Marginal means with their intervals, for every family."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_models.plots.labels import beside, look_of, name_places, wrapped
from bayes_models.plots.results import Result, source_of
from mle_reference.errors import InputError, known_keywords
from mle_reference.results.figures import explain, label_outer_panels, legend_beside, panels_or, plot
from mle_reference.results.grid import shown_names
from mle_reference.results.means import scale_of_means
from mle_reference.results.noted import notes_of
from mle_reference.results.settings import column_names

_MOST_LINES = 12
_AXIS = {
    "latent": "latent mean of {}",
    "score": "mean score of {}",
    "probability": "probability",
    "above": "probability",
    "response": "mean of {}",
    "link": "linear predictor of {}",
}


@known_keywords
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
    source = source_of(result)
    spec = source.spec
    factors, lines = (column_names("covariate", names, shown_names(spec)) for names in (factor, by))
    table = source.means(factors, lines, at, scale, weights, kind, level=level)
    scale, keys = scale_of_means(spec, scale), table.index.to_frame(index=False)

    def distinct(columns: slice) -> list[tuple[Any, ...]]:
        return list(dict.fromkeys(keys.iloc[:, columns].itertuples(index=False, name=None))) or [()]

    shown = len(lines) + len(factors)
    groups, places, outcomes = (
        distinct(slice(len(lines))),
        distinct(slice(len(lines), shown)),
        distinct(slice(shown, None)),
    )
    if len(groups) > _MOST_LINES:
        raise InputError(
            f"``by=`` makes {len(groups)} lines; the limit is {_MOST_LINES}. Choose some levels with ``at=``."
        )
    # A nested factor has only some of its levels in each group.
    found = dict(
        zip(keys.itertuples(index=False, name=None), table[["estimate", "lower", "upper"]].to_numpy(), strict=True)
    )
    cells = np.array(
        [
            found.get((*group, *place, *outcome), [np.nan] * 3)
            for group, place, outcome in product(groups, places, outcomes)
        ]
    )
    cells = cells.reshape(len(groups), len(places), len(outcomes), 3)
    # The values of a number stand at their own distances, and levels at equal ones.
    values = pd.Series([place[0] for place in places])
    numeric = len(factors) == 1 and factors[0] not in spec.factors and values.dtype.kind in "if" and len(values) > 2
    x = values.to_numpy(float) if numeric else np.arange(len(places))
    unit = np.diff(np.sort(x)).min() if numeric else 1.0
    figure, axes = panels_or(ax, len(outcomes), (3.4, 2.9), 4 if len(outcomes) in (4, 7, 8) else 3)
    for j, (panel, outcome) in enumerate(zip(axes, outcomes, strict=True)):
        handles = []
        for k in range(len(groups)):
            estimate, lower, upper = cells[k, :, j].T
            where, look = x + unit * beside(k, len(groups), 0.3), look_of(k)
            panel.vlines(where, lower, upper, color=look["color"], linewidth=1.2)
            handles += panel.plot(where, estimate, linewidth=1.0, ms=5, **look)
        if not numeric:
            name_places(panel, places, 52 if len(axes) == 1 else 36)
        response = outcome[0] if outcome and spec.ratings() is None else spec.responses[0]
        panel.set_xlabel(wrapped(factors, 50))
        panel.set_ylabel(wrapped(_AXIS[scale].format(response), 32) + f"\nwith {level:.0%} interval")
        if outcome and spec.ratings() is not None:
            panel.set_title(wrapped(outcome, 36))
            panel.sharey(axes[0])
    axes[0].autoscale(axis="y")
    if spec.ratings() is not None:
        label_outer_panels(axes)
    if lines:
        legend_beside(axes, handles, [wrapped(group) for group in groups], wrapped(lines))
    explain(figure, notes_of(table))
    return figure
