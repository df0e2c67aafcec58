"""Plots for every family: intervals, priors, posteriors and chains."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import special, stats

from bayes_models.plots.labels import wrapped
from bayes_models.plots.results import Result, fit_of, needed_posterior, posterior_of
from mle_reference.arrays import Array, Seed, generator
from mle_reference.errors import InputError, flag
from mle_reference.results.figures import ACCENT, BAND, COLOURS, GREY, INK, LINES, legend_above, panel, panels, plot
from mle_reference.results.ratings import shown_parameters
from mle_reference.results.settings import column_names

Names = str | Sequence[str] | None
_MOST_PANELS = 36
_PRIOR_DRAWS = 20_000
_RANK_BINS = 20


@plot
def intervals(
    result: Result, names: Names = None, *, level: float = 0.95, standardise: bool | None = None, ax: Axes | None = None
) -> Figure:
    """Plot the fit's and the posterior's intervals side by side. A fit alone gives its own.

    Parameters
    ----------
    result : Fit, Posterior or CrossCheck
    names : str or list of str, optional
        The parameters; by default all, but of many thresholds only a few.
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
    chosen = _chosen(result, result.model.param_names, names, 150)
    series = {}
    if fit is not None:
        own = fit.conf_int(level=level).assign(point=fit.params).mask(fit.bse == np.inf)
        series["Estimate, confidence interval"] = own.loc[chosen, ["point", "lower", "upper"]].to_numpy()
    if posterior is not None:
        table = posterior.table(level=level).loc[chosen, ["median", "lower", "upper"]]
        series["Posterior median and interval"] = table.to_numpy()
    first, last = next(iter(series.values())), list(series.values())[-1]
    usable = np.isfinite(first).all(axis=1)
    centre = np.where(usable, first[:, 0], last[:, 0])
    width = last[:, 2] - last[:, 1]
    if standardise is None:
        standardise = len(series) > 1 and bool(np.nanmin(width) < 0.02 * (np.nanmax(last) - np.nanmin(last)))
    standardise = flag("standardise", standardise)
    unit = width / (2 * 1.96)  # where the fit has no standard error
    if fit is not None:
        unit = np.where(usable, fit.bse[chosen], unit)
    figure, ax = panel(ax, (6.6, 1.3 + 0.36 * len(chosen)))
    handles = []
    for i, values in enumerate(series.values()):
        values = (values - centre[:, None]) / unit[:, None] if standardise else values
        y = np.arange(len(chosen)) + 0.3 * (i - (len(series) - 1) / 2)
        is_posterior = posterior is not None and i == len(series) - 1
        colour, fill, marker, line = (ACCENT, ACCENT, "s", 2.6) if is_posterior else (INK, "white", "o", 1.1)
        ax.hlines(y, values[:, 1], values[:, 2], colour, linewidth=line)
        ax.plot(values[:, 0], y, marker, color=colour, markerfacecolor=fill, markersize=5)
        handles += ax.plot([], [], f"-{marker}", color=colour, markerfacecolor=fill, linewidth=line)
    if standardise or np.nanmin(last) < 0 < np.nanmax(last):
        ax.axvline(0, color=GREY, linewidth=0.6, zorder=0)
    marks = {} if fit is None else fit.status
    ax.set_yticks(range(len(chosen)), [f"{name} ({marks[name]})" if name in marks else name for name in chosen])
    ax.set_ylim(len(chosen) - 0.5, -0.5)
    ax.set_xlabel(f"{'Standard errors from the estimate' if standardise else 'Value'}, with {100 * level:g}% intervals")
    legend_above(ax, handles, list(series))
    return figure


@plot
def posteriors(result: Result, names: Names = None) -> Figure:
    """Plot each posterior, with the estimate's normal approximation and the mode under flat priors on top.

    Parameters
    ----------
    result : Posterior or CrossCheck
    names : str or list of str, optional
        The parameters; by default all, but of many thresholds only a few.

    Returns
    -------
    Figure
    """
    draws, fit, modes = _chosen_draws(result, names), fit_of(result), _modes(result)
    figure, axes = panels(draws.shape[1])
    shown: dict[str, Any] = {}
    for ax, name in zip(axes, draws.columns, strict=True):
        low, high = np.quantile(draws[name], [0.002, 0.998])
        se = np.nan if fit is None else fit.bse.get(name, np.nan)
        histogram: Any = ax.hist(draws[name], 40, range=(low, high), density=True, color=BAND, histtype="stepfilled")
        _, _, (shown["Posterior"],) = histogram
        if 0 < se < np.inf:
            grid = np.linspace(min(low, fit.params[name] - 3 * se), max(high, fit.params[name] + 3 * se), 300)
            (shown["Normal approximation"],) = ax.plot(grid, stats.norm.pdf(grid, fit.params[name], se), color=INK)
        if name in modes and not np.isinf(se):
            shown["Mode under flat priors"] = ax.axvline(modes[name], color=ACCENT, linestyle="--", linewidth=1.2)
        _density_axes(ax, name)
    figure.legend(list(shown.values()), list(shown), loc="outside upper center", ncols=min(3, len(axes)))
    return figure


@plot
def traces(result: Result, names: Names = None) -> Figure:
    """Plot each parameter's draws, chain after chain, with divergences marked. All stretches should look alike.

    Parameters
    ----------
    result : Posterior or CrossCheck
    names : str or list of str, optional
        The parameters; by default all, but of many thresholds only a few.

    Returns
    -------
    Figure
    """
    draws = _chosen_draws(result, names)
    record = needed_posterior(result).record
    chains, length = record.shape
    diverged = np.flatnonzero(record.statistics["diverging"])
    figure, axes = panels(draws.shape[1], size=(3.2, 1.7))
    for ax, name in zip(axes, draws.columns, strict=True):
        for chain, values in enumerate(draws[name].to_numpy().reshape(chains, length)):
            ax.plot(chain * length + np.arange(length), values, color=GREY if chain % 2 else INK, linewidth=0.3)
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
        The parameters; by default all, but of many thresholds only a few.

    Returns
    -------
    Figure
    """
    draws = _chosen_draws(result, names)
    chains, length = needed_posterior(result).record.shape
    figure, axes = panels(draws.shape[1], size=(3.0, 1.0 + 0.25 * chains))
    for ax, name in zip(axes, draws.columns, strict=True):
        places = ((draws[name].rank() - 0.5) / len(draws)).to_numpy().reshape(chains, length)
        for chain, own in enumerate(places, 1):
            counts, edges = np.histogram(own, _RANK_BINS, (0, 1))
            heights = 0.6 * counts * _RANK_BINS / length
            ax.stairs(chain - 0.3 + heights, edges, baseline=chain - 0.3, fill=True, color=BAND)
            ax.axhline(chain + 0.3, color=INK, linewidth=0.6, linestyle=LINES[1])
        ax.set_yticks(range(1, chains + 1))
        ax.set_title(name)
    figure.supxlabel("Rank among all draws, as a share; the dashes mark an even spread", fontsize="medium")
    figure.supylabel("Chain", fontsize="medium")
    return figure


@plot
def prior_posterior(result: Result, names: Names = None, *, seed: Seed = 0) -> Figure:
    """Plot each parameter's prior against its posterior. Where the two are alike, the data have said little.

    Parameters
    ----------
    result : Posterior or CrossCheck
    names : str or list of str, optional
        The parameters; by default all, but of many thresholds only a few.
    seed : int, default 0
        Seeds the draws of the priors, which allow for their centres, ranges and order.

    Returns
    -------
    Figure
    """
    from bayes_models.posterior.graph_draws import prior_parameters, require_densities  # which loads PyMC

    posterior, after = needed_posterior(result), _chosen_draws(result, names)
    priors = require_densities(posterior.priors)
    drawn = prior_parameters(posterior.model, priors, _PRIOR_DRAWS, generator(seed), exact=False)
    before = pd.DataFrame(drawn, columns=list(posterior.record.names))
    figure, axes = panels(after.shape[1])
    for ax, name in zip(axes, after.columns, strict=True):
        # The prior's middle 90% is shown as far as that leaves the posterior a sixth of the axis.
        low, high = after[name].quantile([0.002, 0.998])
        first, last = before[name].quantile([0.05, 0.95])
        ends = np.clip(first, low - 2.5 * (high - low), low), np.clip(last, high, high + 2.5 * (high - low))
        least = min(before[name].min(), after[name].min())
        most = max(before[name].max(), after[name].max())
        grid = np.linspace(max(ends[0] - 0.1 * (high - low), least), min(ends[1] + 0.1 * (high - low), most), 300)
        area = ax.fill_between(grid, _density(after[name].to_numpy(), grid, least, most), color=BAND, edgecolor=ACCENT)
        (line,) = ax.plot(grid, _density(before[name].to_numpy(), grid, least, most), color=INK, linestyle=LINES[1])
        ax.set_ylim(bottom=0)
        _density_axes(ax, wrapped(name, 34))
    figure.legend([line, area], ["Prior", "Posterior"], loc="outside upper center", ncols=2)
    return figure


def _density(draws: Array, grid: Array, least: float, most: float) -> Array:
    """By a normal kernel, each of which is cut off at the ends of the range."""
    width = 0.8 * stats.iqr(draws) * len(draws) ** -0.2
    points = np.quantile(draws, (np.arange(2_000) + 0.5) / 2_000)
    inside = special.ndtr((most - grid) / width) - special.ndtr((least - grid) / width)
    return stats.norm.pdf(grid[:, None], points, width).mean(axis=1) / inside


def report_figures(result: Result) -> Iterator[tuple[str, Figure]]:
    """The report's plots for every family, with their captions."""
    posterior, names = posterior_of(result), shown_parameters(result.model.spec)
    # Where there are too many for one page, the coefficients and spreads matter more than the thresholds.
    names = names[-_MOST_PANELS:]
    part = "" if len(names) == len(result.model.param_names) else f" Only {len(names)} parameters are shown."
    yield f"The intervals of each parameter.{part}", intervals(result, names)
    if posterior is not None:
        caption = f"Each posterior against the normal curve that its standard error implies.{part}"
        yield caption, posteriors(result, names)
        yield f"The chains, one after another.{part}", traces(result, names)
        yield f"The chains' ranks.{part}", ranks(result, names)


def _modes(result: Result) -> Any:
    """The graph's own mode in a cross-check, and otherwise the estimate, which equals it."""
    if isinstance(table := getattr(result, "table", None), pd.DataFrame):
        return table["mode"]
    fit = fit_of(result)
    return {} if fit is None else fit.params


def _chosen(result: Result, known: Sequence[str], names: Names, most: int = _MOST_PANELS) -> list[str]:
    spec = result.model.spec
    chosen = shown_parameters(spec, known) if names is None else list(column_names("parameter", names, known))
    if not 0 < len(chosen) <= most:
        raise InputError(
            f"This plot shows 1 to {most} parameters, not {len(chosen):,}. Choose them with ``names= "
            "<calibrate(names=)>``."
        )
    return chosen


def _chosen_draws(result: Result, names: Names) -> pd.DataFrame:
    posterior = needed_posterior(result)
    return posterior.draws[_chosen(result, posterior.record.names, names)]


def _density_axes(ax: Axes, title: str) -> None:
    ax.set(title=title, yticks=[])
    ax.spines["left"].set_visible(False)
    ax.xaxis.set_major_locator(MaxNLocator(4))
