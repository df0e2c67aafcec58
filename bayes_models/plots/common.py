"""Plots for every family: intervals, posteriors, chains and predictive checks."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import stats

from bayes_models.plots.results import Result, draws_of, fit_of, posterior_of
from bayes_models.posterior.predictive import replicated
from mle_reference.arrays import Array, Seed, generator, whole_number
from mle_reference.errors import InputError, choose, flag
from mle_reference.results.figures import ACCENT, BAND, COLOURS, GREY, INK, LINES, legend, panel, panels, plot
from mle_reference.tables.columns import label, numbers
from mle_reference.tables.factors import codes_of

Names = str | Sequence[str] | None
_MOST_PANELS = 36


@plot
def intervals(
    result: Result, names: Names = None, *, level: float = 0.95, standardise: bool | None = None, ax: Axes | None = None
) -> Figure:
    """Plot the fit's and the posterior's intervals side by side. A fit alone gives its own.

    Parameters
    ----------
    result : Fit, Posterior or CrossCheck
    names : str or list of str, optional
        The parameters; by default all.
    level : float, default 0.95
        The intervals' coverage.
    standardise : bool, optional
        Whether each is drawn in standard errors from its estimate. That is the default where their widths differ
        too much for one axis.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
    """
    fit, posterior = fit_of(result), posterior_of(result)
    chosen = _chosen(result.model.param_names, names, 150)
    series = {}
    if fit is not None:
        own = fit.conf_int(level=level).assign(point=fit.params).mask(fit.bse == np.inf)
        series["Estimate, confidence interval"] = own.loc[chosen, ["point", "lower", "upper"]].to_numpy()
    if posterior is not None:
        table = posterior.table(level=level).loc[chosen, ["median", "lower", "upper"]]
        series["Posterior median and interval"] = table.to_numpy()
    first, last = next(iter(series.values())), list(series.values())[-1]
    usable = np.isfinite(first).all(axis=1)
    centre, width = np.where(usable, first[:, 0], last[:, 0]), last[:, 2] - last[:, 1]
    if standardise is None:
        standardise = len(series) > 1 and bool(np.nanmin(width) < 0.02 * (np.nanmax(last) - np.nanmin(last)))
    standardise = flag("standardise", standardise)
    unit = np.where(usable, fit.bse[chosen], width / 3.92) if fit is not None else width / 3.92
    figure, ax = panel(ax, (6.6, 1.3 + 0.36 * len(chosen)))
    handles = []
    for i, values in enumerate(series.values()):
        values = (values - centre[:, None]) / unit[:, None] if standardise else values
        y, own = np.arange(len(chosen)) + 0.3 * (i - (len(series) - 1) / 2), i == len(series) - 1
        colour, fill, line = (ACCENT, ACCENT, 2.6) if own and posterior is not None else (INK, "white", 1.1)
        ax.hlines(y, values[:, 1], values[:, 2], colour, linewidth=line)
        ax.plot(values[:, 0], y, "s" if fill == ACCENT else "o", color=colour, markerfacecolor=fill, markersize=5)
        handles += ax.plot([], [], "-s" if fill == ACCENT else "-o", color=colour, markerfacecolor=fill, linewidth=line)
    if standardise or np.nanmin(last) < 0 < np.nanmax(last):
        ax.axvline(0, color=GREY, linewidth=0.6, zorder=0)
    marks = {} if fit is None else fit.status
    ax.set_yticks(range(len(chosen)), [f"{name} ({marks[name]})" if name in marks else name for name in chosen])
    ax.set_ylim(len(chosen) - 0.5, -0.5)
    ax.set_xlabel(f"{'Standard errors from the estimate' if standardise else 'Value'}, with {100 * level:g}% intervals")
    legend(ax, handles, list(series), loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0.2)
    return figure


@plot
def posteriors(result: Result, names: Names = None) -> Figure:
    """Plot each posterior, with the estimate's normal approximation and the mode under flat priors on top.

    Parameters
    ----------
    result : Posterior or CrossCheck
    names : str or list of str, optional
        The parameters; by default all.

    Returns
    -------
    Figure
    """
    posterior, fit = draws_of(result), fit_of(result)
    chosen, draws = _chosen(posterior.record.names, names), posterior.draws
    modes = _modes(result)
    figure, axes = panels(len(chosen))
    shown: dict[str, Any] = {}
    for ax, name in zip(axes, chosen, strict=True):
        low, high = np.quantile(draws[name], [0.002, 0.998])
        se = np.nan if fit is None else fit.bse.get(name, np.nan)
        shown["Posterior"] = ax.hist(
            draws[name], 40, range=(low, high), density=True, color=BAND, histtype="stepfilled"
        )[2][0]  # type: ignore[index]
        if 0 < se < np.inf:
            grid = np.linspace(min(low, fit.params[name] - 3 * se), max(high, fit.params[name] + 3 * se), 300)
            (shown["Normal approximation"],) = ax.plot(grid, stats.norm.pdf(grid, fit.params[name], se), color=INK)
        if name in modes and not np.isinf(se):
            shown["Mode under flat priors"] = ax.axvline(modes[name], color=ACCENT, linestyle="--", linewidth=1.2)
        _bare(ax, name)
    figure.legend(list(shown.values()), list(shown), loc="outside upper center", ncols=min(3, len(axes)))
    return figure


@plot
def traces(result: Result, names: Names = None) -> Figure:
    """Plot each parameter's draws, chain after chain, with divergences marked. All stretches should look alike.

    Parameters
    ----------
    result : Posterior or CrossCheck
    names : str or list of str, optional
        The parameters; by default all.

    Returns
    -------
    Figure
    """
    posterior = draws_of(result)
    chosen, draws = _chosen(posterior.record.names, names), posterior.draws
    chains, length = posterior.record.shape
    diverged = np.flatnonzero(posterior.record.statistics["diverging"])
    figure, axes = panels(len(chosen), size=(3.2, 1.7))
    for ax, name in zip(axes, chosen, strict=True):
        for chain, values in enumerate(draws[name].to_numpy().reshape(chains, length)):
            ax.plot(chain * length + np.arange(length), values, color=(INK, GREY)[chain % 2], linewidth=0.3)
        ax.plot(diverged, draws[name].iloc[diverged], "x", color=COLOURS[2], markersize=7, markeredgewidth=1.6)
        ax.set_xticks((np.arange(chains) + 0.5) * length, [str(chain + 1) for chain in range(chains)])
        ax.set_title(name)
    figure.supxlabel("Chain" + (" (a cross marks a divergence)" if len(diverged) else ""), fontsize="medium")
    return figure


@plot
def ranks(result: Result, names: Names = None) -> Figure:
    """Plot each chain's share of the pooled ranks. Chains that sample one distribution give level rows of bars.

    Parameters
    ----------
    result : Posterior or CrossCheck
    names : str or list of str, optional
        The parameters; by default all.

    Returns
    -------
    Figure
    """
    posterior = draws_of(result)
    chosen, draws, bins = _chosen(posterior.record.names, names), posterior.draws, 20
    chains, length = posterior.record.shape
    figure, axes = panels(len(chosen), size=(3.0, 1.0 + 0.25 * chains))
    for ax, name in zip(axes, chosen, strict=True):
        places = ((draws[name].rank() - 0.5) / len(draws)).to_numpy().reshape(chains, length)
        for chain, own in enumerate(places, 1):
            counts, edges = np.histogram(own, bins, (0, 1))
            ax.stairs(chain - 0.3 + 0.6 * counts * bins / length, edges, baseline=chain - 0.3, fill=True, color=BAND)
            ax.axhline(chain + 0.3, color=INK, linewidth=0.6, linestyle=LINES[1])
        ax.set_yticks(range(1, chains + 1))
        ax.set_title(name)
    figure.supxlabel("Rank among all draws, as a share; the dashes mark an even spread", fontsize="medium")
    figure.supylabel("Chain", fontsize="medium")
    return figure


@plot
def predictive_check(
    result: Result, response: str | None = None, *, draws: int = 200, seed: Seed = 0, ax: Axes | None = None
) -> Figure:
    """Plot the observed response against responses simulated from the posterior or, for a fit, at the estimate.

    Parameters
    ----------
    result : Fit, Posterior or CrossCheck
    response : str, optional
        Which of several responses; by default the first.
    draws : int, default 200
        The number of simulated studies.
    seed : int, default 0
        Seeds the simulation.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
    """
    fit, posterior, model = fit_of(result), posterior_of(result), result.model
    response = model.spec.responses[0] if response is None else response
    choose("response", response, model.spec.responses)
    if posterior is not None:
        tables = posterior.predictive(draws, seed=seed)
    else:
        tables = replicated(model, np.tile(fit.params, (whole_number("draws", draws), 1)), generator(seed))
    data, source = model.spec.unweighted(), "posterior" if posterior is not None else "fit"
    observed, copies, ratings = data[response], tables[response], model.spec.ratings()
    figure, ax = panel(ax)
    if ratings is not None and response == ratings.response.name:
        levels = ratings.response.levels
        seen, simulated, labels = codes_of(observed, levels), codes_of(copies, levels), list(map(label, levels))
        if ratings.censored is not None:  # those rows get bars of their own
            marks = model.spec.responses[1]
            seen, simulated = (
                seen + len(levels) * (numbers(data[marks]) == 1),
                simulated + len(levels) * (numbers(tables[marks]) == 1),
            )
            labels += [f"censored at {name}" for name in labels]
            used, codes = np.unique(np.concatenate([seen, simulated]), return_inverse=True)
            seen, simulated, labels = codes[: len(seen)], codes[len(seen) :], [labels[k] for k in used]
        places = np.arange(len(labels))
    else:
        seen, simulated, places, labels = _binned(numbers(observed), numbers(copies))
    weights = np.ones(len(seen)) if model.spec.survey is None else model.spec.row_weights
    studies = (seen, *simulated.reshape(draws, -1))
    counts = np.array([np.bincount(row[row >= 0], weights[row >= 0], len(places)) for row in studies])
    low, middle, high = np.quantile(counts[1:], [0.025, 0.5, 0.975], axis=0)
    bars = ax.bar(places, counts[0], 0.8, color=BAND, edgecolor=GREY, linewidth=0.5)
    spread = ax.errorbar(places, middle, [middle - low, high - middle], fmt="o", color=INK, markersize=4, capsize=3)
    slanted: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(places, labels, **(slanted if sum(map(len, labels)) > 50 else {}))
    ax.set(xlabel=response, ylabel="Rows" if model.spec.survey is None else "Rows, weighted")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    texts = ["Observed", f"Simulated from the {source}: median and 95%"]
    legend(ax, [bars, spread], texts, loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0.2)
    return figure


def report_figures(result: Result) -> Iterator[tuple[str, Figure]]:
    """The report's plots for every family, with their captions."""
    posterior, names = posterior_of(result), list(result.model.param_names)
    # Where there are too many for one page, the coefficients and spreads matter more than the thresholds.
    names = names if len(names) <= _MOST_PANELS else names[-_MOST_PANELS:]
    part = "" if len(names) == len(result.model.param_names) else f" The last {len(names)} parameters are shown."
    yield f"The intervals of each parameter.{part}", intervals(result, names)
    if posterior is not None:
        yield (
            f"Each posterior against the normal curve that its standard error implies.{part}",
            posteriors(result, names),
        )
        yield f"The chains, one after another.{part}", traces(result, names)
        yield f"The chains' ranks.{part}", ranks(result, names)


def _binned(observed: Array, simulated: Array) -> tuple[Array, Array, Array, list[str]]:
    """Bin numbers for both, with −1 for a missing value, and the bins' places and labels. The end bins are open."""
    values = observed[~np.isnan(observed)]
    if counts := bool(
        (values % 1 == 0).all() and values.min() >= 0 and not (simulated[~np.isnan(simulated)] % 1).any()
    ):
        top = max(np.quantile(values, 0.99), 1) + 1
        edges = np.unique(
            np.round(np.geomspace(max(1, np.quantile(values, 0.02)), top, 14) if top > 14 else np.arange(1, top + 1))
        )
    else:
        edges = np.asarray(
            MaxNLocator(int(np.clip(np.sqrt(len(values)) + 2, 4, 12))).tick_values(*np.quantile(values, [0.01, 0.99]))
        )
    if counts:
        labels = [
            f"{a:.0f}" if b - a == 1 else f"{a:.0f}–{b - 1:.0f}" for a, b in zip([0, *edges], edges, strict=False)
        ]
    else:
        labels = [f"< {edges[0]:g}", *(f"{a:g} to {b:g}" for a, b in pairwise(edges))]
    seen, drawn = (np.where(np.isnan(v), -1, np.searchsorted(edges, v, "right")) for v in (observed, simulated))
    return seen, drawn, np.arange(len(edges) + 1), [*labels, f"≥ {label(float(f'{edges[-1]:.12g}'))}"]


def _modes(result: Result) -> Any:
    """The graph's own mode in a cross-check, and otherwise the estimate, which equals it."""
    if isinstance(table := getattr(result, "table", None), pd.DataFrame):
        return table["mode"]
    fit = fit_of(result)
    return {} if fit is None else fit.params


def _chosen(known: Sequence[str], names: Names, most: int = _MOST_PANELS) -> list[str]:
    chosen = list(known if names is None else [names] if isinstance(names, str) else names)
    for name in chosen:
        choose("parameter", name, known)
    if not 0 < len(chosen) <= most:
        raise InputError(
            f"This plot shows 1 to {most} parameters, not {len(chosen):,}. Choose them with ``names= "
            "<calibrate(names=)>``."
        )
    return chosen


def _bare(ax: Axes, title: str) -> None:
    ax.set(title=title, yticks=[])
    ax.spines["left"].set_visible(False)
    ax.xaxis.set_major_locator(MaxNLocator(4))
