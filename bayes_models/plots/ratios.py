"""Ratios with their intervals on a logarithmic axis, for one result or several, under labels for a reader."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, MaxNLocator, NullLocator

from bayes_models.plots.labels import dodge, series_style, wrapped
from bayes_models.plots.results import Result, posterior_of, source_of
from mle_reference.errors import InputError, Note, listing
from mle_reference.results.figures import GREY, INK, explain, legend, panel, plot
from mle_reference.results.labels import check_labels, parameter_labels
from mle_reference.results.noted import caveats_of
from mle_reference.results.settings import column_names

_MOST_ROWS, _MOST_RESULTS = 80, 8
_TICKS = ((1, 1.1, 1.2, 1.3, 1.5, 2, 3, 4, 5, 6, 7, 8, 9), (1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,))


@plot
def forest(
    result: "Result | Mapping[str, Result] | Sequence[Result]",
    names: str | Sequence[str] | None = None,
    *,
    labels: Mapping[str, str] | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Figure:
    """Plot odds, rate or hazard ratios on a logarithmic axis. A model without ratios gets its coefficients.

    Parameters
    ----------
    result : Fit, Posterior or CrossCheck, or a dict of them by name
        Several stand side by side, on the rows that they share.
    names : str or list of str, optional
        The terms or coefficients to show, in order; by default all.
    labels : dict, optional
        Your own words for a column, a parameter, or a level as in ``"arm[drug]"``. By default a row reads
        "arm: drug vs placebo", with the variable labels of the data's file.
    level : float, default 0.95
        The intervals' coverage.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure

    Examples
    --------
    >>> import bayes_models as bm
    >>> import mle_reference as mle
    >>> fit = mle.OrdinalMixed("rating ~ warm + contact", mle.datasets.load("wine")).fit()
    >>> figure = bm.plots.forest(fit, labels={"warm": "Crushed warm"})
    >>> [text.get_text() for text in figure.axes[0].get_yticklabels()]
    ['Crushed warm', 'contact']
    """
    several = isinstance(result, Mapping | list | tuple)
    sources = {name: source_of(each) for name, each in _named(result).items()}
    kinds = list(dict.fromkeys(source.spec.ratio_name for source in sources.values()))
    if None in kinds and len(kinds) > 1:
        raise InputError("Some of these results have ratios and others have none, so they cannot share an axis.")
    words = check_labels(labels, [source.spec for source in sources.values()])
    logarithmic = None not in kinds
    tables = {name: _table(source, words, level) for name, source in sources.items()}
    rows = _rows(pd.concat(tables.values()), names)
    figure, ax = panel(ax, (7.6, (1.4 if several else 1.1) + len(rows) * (0.14 + 0.2 * len(tables))))
    ends = pd.concat(table.reindex(rows) for table in tables.values())[["estimate", "lower", "upper"]].to_numpy(float)
    low, high = _axis(ax, ends, logarithmic)
    handles = []
    for k, table in enumerate(tables.values()):
        look = series_style(k, line=False)
        for row in table.loc[table.index.isin(rows)].itertuples():
            _draw_row(ax, row, rows.index(row.Index) + dodge(k, len(tables), 0.75), low, high, look)
        handles += ax.plot([], [], color=look["color"], marker=look["marker"])
    ax.axvline(1 if logarithmic else 0, color=GREY, linewidth=0.7, zorder=0)
    ax.set_yticks(range(len(rows)), [wrapped(row, 36, 2) for row in rows], color=INK)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    what = " or ".join(kinds) if logarithmic else "coefficient"
    ax.set(xlim=(low, high), ylim=(len(rows) - 0.5, -0.5), xlabel=f"{what}, with {100 * level:g}% interval")
    if several:
        where = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": min(len(tables), 3), "borderaxespad": 0.2}
        legend(ax, handles, [wrapped(name, 30) for name in tables], **where)
    doubts = [note.headed(name) for name, each in sources.items() for note in caveats_of(each).notes if several]
    explain(figure, [*_interactions(list(sources.values())), *doubts])
    return figure


def _named(result: Any) -> dict[str, Any]:
    if not isinstance(result, Mapping):
        listed = result if isinstance(result, list | tuple) else [result]
        result = {f"model {k}": each for k, each in enumerate(listed, 1)}
    named = {str(name): each for name, each in result.items()}
    if not 0 < len(named) <= _MOST_RESULTS:
        raise InputError(f"A forest plot shows 1 to {_MOST_RESULTS} results, not {len(named)}.")
    return named


def _table(source: Any, words: Mapping[str, str], level: float) -> pd.DataFrame:
    """Each coefficient's name, term, estimate and interval, by its label."""
    spec = source.spec
    own = [parameter for parameter in spec.parameters if parameter.kind == "coefficient"]
    if not own:
        raise InputError(f"{spec.formula_text!r} has no coefficient to show.")
    if spec.ratio_name:
        table = source.ratios(level=level)
    elif posterior_of(source):
        table = source.table(level=level).rename(columns={"median": "estimate"})
    else:
        table = source.conf_int(level=level).assign(estimate=source.params)
    names = [parameter.name for parameter in own]
    text = parameter_labels(spec, words)
    table = pd.DataFrame(table).loc[names, ["estimate", "lower", "upper"]]
    table["unbounded"] = [caveats_of(source).status.get(name) == "unbounded" for name in names]
    table.loc[table["unbounded"], "estimate"] = np.nan
    shown = pd.Series([str(text[name]) for name in names])
    shown = shown.mask(shown.duplicated(keep=False), shown + " (" + pd.Series(names) + ")")
    return table.assign(name=names, term=[parameter.term for parameter in own]).set_axis(shown)


def _rows(table: pd.DataFrame, names: str | Sequence[str] | None) -> list[str]:
    rows = list(table.index) if names is None else []
    for name in column_names("term or coefficient", names, list(dict.fromkeys([*table["term"], *table["name"]]))):
        rows += list(table.index[(table["term"] == name) | (table["name"] == name)])
    rows = list(dict.fromkeys(rows))
    if not 0 < len(rows) <= _MOST_ROWS:
        raise InputError(f"A forest plot shows 1 to {_MOST_ROWS} coefficients, not {len(rows):,}. Name some terms.")
    return rows


def _axis(ax: Axes, ends: np.ndarray, logarithmic: bool) -> tuple[float, float]:
    """Limits that hold no effect and every finite end. A logarithmic axis gets round ticks."""
    values = np.log10(ends) if logarithmic else ends
    values = np.append(values[np.isfinite(values)], 0)
    if logarithmic:
        values = np.clip(values, -12, 12)
    low, high = np.array([values.min(), values.max()]) + (np.ptp(values) or 1) * np.array([-0.05, 0.05])
    if not logarithmic:
        return low, high
    ax.set_xscale("log")
    decades = np.arange(np.floor(low), np.ceil(high) + 1)
    choices = [np.outer(10**decades, steps).ravel() for steps in _TICKS]
    choices += [10 ** decades[decades % every == 0] for every in (2, 4)]
    choices = [ticks[(10**low <= ticks) & (ticks <= 10**high)] for ticks in choices]
    ticks = next(ticks for ticks in choices if len(ticks) <= 7)
    if high - low < 0.25:
        ticks = np.array(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(10**low, 10**high))
    ax.xaxis.set_major_locator(FixedLocator(list(ticks)))
    ax.xaxis.set_minor_locator(NullLocator())
    return 10**low, 10**high


def _draw_row(ax: Axes, row: Any, y: float, low: float, high: float, look: Mapping[str, Any]) -> None:
    """An estimate and its interval, with their text on the right. An arrow marks an end beyond the axis."""
    edge = ax.get_yaxis_transform()
    ax.annotate(_text(row), (1, y), (8, 0), xycoords=edge, textcoords="offset points", va="center", size=8.5)
    if not np.isnan([row.lower, row.upper]).any():
        ax.hlines(y, *np.clip([row.lower, row.upper], low, high), color=look["color"], linewidth=1.4)
    if low <= row.estimate <= high:
        ax.plot(row.estimate, y, markersize=5, **look)
    for past, end, arrow in ((row.lower < low, low, "<"), (row.upper > high, high, ">")):
        if past:
            ax.plot(end, y, arrow, color=look["color"], markersize=5, clip_on=False)


def _text(row: Any) -> str:
    """Such as "2.31 (1.12 to 4.75)", with as many digits as tell the ends apart."""
    if row.unbounded:
        return "unbounded"
    values = [row.estimate, row.lower, row.upper]
    digits = next((n for n in range(3, 8) if len({f"{value:.{n}g}" for value in values}) == 3), 3)
    texts = [f"{v:,.0f}" if 10**digits <= abs(v) < 1e7 else f"{v:#.{digits}g}".rstrip(".") for v in values]
    return "{} ({} to {})".format(*texts).replace("inf", "∞")


def _interactions(sources: Sequence[Any]) -> list[Note]:
    """Beside an interaction, a main effect is easily taken for an average one."""
    designs = [design for source in sources for design in source.spec.designs]
    terms = [factors for design in designs for factors in design.term_factors.values() if len(factors) > 1]
    names = listing(dict.fromkeys(factor.name for factors in terms for factor in factors))
    text = f"Where {names} interact, the effect of each is at the others' reference levels, or at 0."
    return [Note(text, "meaning")] if terms else []
