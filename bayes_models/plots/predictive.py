"""Predictive checks: the observed response against responses simulated from a prior, a posterior or an estimate."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayes_models.plots.labels import category_axis, require_few_groups, wrapped
from bayes_models.plots.results import Result, fit_of, model_of, posterior_of
from bayes_models.posterior.predictive import replicated, response_name, response_values
from mle_reference.arrays import Array, Seed, generator, whole_number
from mle_reference.contract.model import Model
from mle_reference.contract.spec import Spec
from mle_reference.errors import InputError, choose, flag
from mle_reference.results import figures
from mle_reference.results.figures import ACCENT, BAND, GREY, INK, legend, legend_above, panel, plot
from mle_reference.results.settings import aligned_column, binned
from mle_reference.tables.columns import label, numbers, sorted_levels
from mle_reference.tables.matching import codes_of

Statistic = Callable[[Array], Any]

_STATISTICS: dict[str, tuple[Statistic, str]] = {
    "mean": (np.mean, "mean"),
    "sd": (lambda values: values.std(ddof=1) if len(values) > 1 else np.nan, "standard deviation"),
    "zeros": (lambda values: np.mean(values == 0), "share of zeros"),
    "max": (np.max, "maximum"),
}
_WIDE = 20  # a ratio between the ends of the simulated statistics, beyond which their axis is logarithmic


class _Studies(NamedTuple):
    """The arrays are (1 + draws, rows), with the observed study first."""

    table: pd.DataFrame  # all of them, one below the other
    values: Array
    groups: Array  # numbered from 0, or −1
    names: list[Any]  # of the groups

    def statistics(self, function: Statistic) -> Array:
        """(1 + draws, groups)."""
        studies = zip(self.values, np.where(np.isnan(self.values), -1, self.groups), strict=True)
        return np.array(
            [[_one_number(function, own[groups == k]) for k in range(len(self.names))] for own, groups in studies]
        )


@plot
def predictive_check(
    result: "Model | Result",
    response: str | None = None,
    *,
    by: str | pd.Series | None = None,
    stat: str | Statistic | None = None,
    prior: bool = False,
    priors: Any = None,
    draws: int = 200,
    seed: Seed = 0,
    ax: Axes | None = None,
) -> Figure:
    """Plot the observed response against repeats of the study, in which clusters get new effects.

    Parameters
    ----------
    result : Model, Fit, Posterior or CrossCheck
        The repeats are simulated from the posterior or, for a fit, at the estimate. A model needs ``prior=True``.
    response : str, optional
        Which of several responses; by default the first.
    by : str or Series, optional
        A column of the model, or another of its table, whose groups are checked apart. A number is cut into five.
    stat : {"mean", "sd", "zeros", "max"} or function, optional
        A statistic to check in place of the whole distribution. A function gets an array of one study's responses.
        Ratings with few values count 1, 2 and so on, and their "zeros" are the lowest category.
    prior : bool, default False
        Whether to simulate from the priors: those of a posterior, and otherwise the defaults.
    priors : dict, optional
        Replacements for default priors, to check in place of those.
    draws : int, default 200
        The number of simulated studies.
    seed : int, default 0
        Seeds the simulation.
    ax : Axes, optional
        Where to draw a plot of one panel.

    Returns
    -------
    Figure
    """
    model = model_of(result)
    spec = model.spec
    response = spec.responses[0] if response is None else response
    choose("response", response, spec.responses)
    statistic = None if stat is None else _statistic(spec, response, stat)
    source, tables = _simulated(result, model, flag("prior", prior), priors, whole_number("draws", draws), seed)
    studies = _studies(spec, tables, response, by)
    title = by if isinstance(by, str) else getattr(by, "name", "")
    if statistic is None:
        return _distributions(spec, studies, response, title, source, ax)
    function, name = statistic
    found = studies.statistics(function)
    if not np.isfinite(found[1:]).any():
        raise InputError(f"The {name} is not finite in any simulated study.")
    figure, ax = panel(ax, (max(6.0, 0.22 * len(studies.names)), 3.8))
    if by is None:
        _histogram(ax, found[0, 0], found[1:, 0], name, source)
    else:
        _by_group(ax, found[0], found[1:], name, source)
        category_axis(ax, studies.names, max(56, 2 * len(studies.names)))
        ax.set_xlabel(wrapped(title or "", 40))
    return figure


def _simulated(result: Any, model: Model, prior: bool, priors: Any, draws: int, seed: Seed) -> tuple[str, pd.DataFrame]:
    posterior, rng = posterior_of(result), generator(seed)
    if prior:
        from bayes_models.posterior.graph_draws import prior_parameters, require_densities  # which loads PyMC

        if priors is None and posterior is not None:
            priors = require_densities(posterior.priors)
        return "prior", replicated(model, prior_parameters(model, priors, draws, rng)[:, : len(model.param_names)], rng)
    if result is model or priors is not None:
        raise InputError("To check priors give ``prior=True``. Otherwise pass a fit or a posterior, and no priors.")
    if posterior is not None:
        return "posterior", posterior.predictive(draws, seed=rng)
    return "fit", replicated(model, np.tile(fit_of(result).params, (draws, 1)), rng)


def _studies(spec: Spec, tables: pd.DataFrame, response: str, by: Any) -> _Studies:
    data = spec.unweighted()
    count = 1 + len(tables) // len(data)
    table = data.iloc[np.tile(np.arange(len(data)), count)].reset_index(drop=True)
    for name in spec.responses:
        table[name] = pd.concat([data[name], tables[name]], ignore_index=True)
    values = response_values(spec, table, response)[0].reshape(count, -1)
    if by is None:
        return _Studies(table, values, np.zeros(values.shape, int), [""])
    if isinstance(by, str) and by == response:
        raise InputError(f"``by=`` must be another column than the response {response}.")
    whole = aligned_column(spec, by)
    column = binned(whole)
    names = sorted_levels(column.dropna())
    require_few_groups(len(names))
    codes = codes_of(column, names)
    if isinstance(by, str) and by in spec.responses:  # a reading, or another count, is itself drawn anew
        lowest = [whole[codes == k].min() for k in range(1, len(names))]
        groups = np.where(table[by].isna(), -1, np.searchsorted(lowest, numbers(table[by]), "right"))
        return _Studies(table, values, groups.reshape(count, -1), names)
    # Writing weights out repeats each row in place.
    return _Studies(table, values, np.tile(codes.repeat(np.rint(spec.frequencies).astype(int)), (count, 1)), names)


def _statistic(spec: Spec, response: str, stat: Any) -> tuple[Statistic, str]:
    ratings = spec.ratings()
    rated = ratings is not None and response == ratings.response.name and not ratings.response.measured
    shown = f"the score of {response}" if rated else response_name(spec, response)
    if callable(stat):
        name = getattr(stat, "__name__", "")
        return stat, f"{name if name.isidentifier() else 'statistic'} of {shown}"
    choose("statistic", stat, list(_STATISTICS))
    if ratings is not None and rated and stat == "zeros":
        return lambda values: np.mean(values == 1), f"share with {response} = {label(ratings.response.declared[0])}"
    return _STATISTICS[stat][0], f"{_STATISTICS[stat][1]} of {shown}".replace("zeros of", "zeros in")


def _one_number(function: Statistic, values: Array) -> float:
    if not len(values):
        return np.nan
    found = np.asarray(function(values))
    if found.size != 1 or found.dtype.kind not in "biuf":
        raise InputError("``stat=`` must give one number for an array of responses.")
    return float(found.item())


def _is_wide(values: Array) -> bool:
    """Whether statistics that are never negative span so much that only a logarithmic axis shows them."""
    positive = values[np.isfinite(values) & (values > 0)]
    if (values < 0).any() or np.nanmax(values) <= 1 or len(positive) < 0.8 * np.isfinite(values).sum():
        return False
    return bool(positive.max() > _WIDE * positive.min())


def _histogram(ax: Axes, observed: float, simulated: Array, name: str, source: str) -> None:
    simulated = simulated[np.isfinite(simulated)]
    every = np.append(simulated, observed) if np.isfinite(observed) else simulated
    if _is_wide(every) and observed > 0:
        edges = np.geomspace(every[every > 0].min(), every.max(), 26)
        ax.set_xscale("log")
    elif len(steps := np.diff(np.unique(every))) and np.allclose(steps / steps.min(), np.rint(steps / steps.min())):
        width = steps.min() * np.ceil(np.ptp(every) / steps.min() / 25)  # so that each bar holds as many values
        edges = np.arange(every.min() - steps.min() / 2, every.max() + width, width)
    else:
        edges = np.histogram_bin_edges(every, 25)
    heights = np.histogram(np.maximum(simulated, edges[0]), edges)[0]
    bars = ax.stairs(heights, edges, fill=True, color=BAND)
    line = ax.axvline(observed, color=INK, linewidth=1.8)
    ax.set(xlabel=wrapped(name, 60), ylabel="Simulated studies")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    share = np.mean(simulated >= observed)
    legend_above(ax, [line, bars], ["Observed", f"From the {source}: {share:.0%} are as high or higher"])


def _by_group(ax: Axes, observed: Array, simulated: Array, name: str, source: str) -> None:
    low, first, third, high = pd.DataFrame(simulated).quantile([0.025, 0.25, 0.75, 0.975]).to_numpy()
    places = np.arange(len(observed))
    ax.vlines(places, low, high, ACCENT, linewidth=1.2)
    box = ax.bar(places, third - first, 0.4, first, color=BAND, edgecolor=ACCENT, linewidth=0.8, zorder=2)
    (dots,) = ax.plot(places, observed, "o", color=INK, markersize=5, zorder=3)
    ax.use_sticky_edges = False
    wide = _is_wide(np.concatenate([low, high, observed]))  # of what is shown, or a log axis may have one tick
    if wide and np.nanmin([*low, *observed]) > 0:
        ax.set_yscale("log")
    elif wide:
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(np.quantile(simulated[simulated > 0], 0.1))))
    ax.set_ylabel(wrapped(name, 40))
    legend_above(ax, [dots, box], ["Observed", f"Simulated from the {source}: 50% and 95%"])


def _distributions(spec: Spec, studies: _Studies, response: str, title: Any, source: str, ax: Axes | None) -> Figure:
    bins, labels = _categories(spec, studies, response) or _binned(studies.values)
    weights = np.ones(bins.shape[1]) if spec.survey is None else spec.row_weights
    figure, axes = figures.facets(ax, len(studies.names), (4.0, 3.0), alone=(6.0, 3.8))
    places = np.arange(len(labels))
    slanted = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    for k, (each, name) in enumerate(zip(axes, studies.names, strict=True)):
        own = (bins >= 0) & (studies.groups == k)
        counts = np.array([np.bincount(row[at], weights[at], len(labels)) for row, at in zip(bins, own, strict=True)])
        low, middle, high = np.quantile(counts[1:], [0.025, 0.5, 0.975], axis=0)
        bars = each.bar(places, counts[0], 0.8, color=BAND, edgecolor=GREY, linewidth=0.5)
        spread = each.errorbar(places, middle, [middle - low, high - middle], fmt="o", color=INK, ms=4, capsize=3)
        crowded = len(labels) * max(map(len, labels)) > (60 if len(axes) == 1 else 36)
        each.set_xticks(places, labels, **(slanted if crowded else {}))  # type: ignore[arg-type]
        each.set(xlabel=response_name(spec, response), ylabel="Rows" if spec.survey is None else "Rows, weighted")
        each.yaxis.set_major_locator(MaxNLocator(6, integer=True))
        each.set_title(wrapped(f"{title} = {wrapped(name, 80)}", 36) if len(axes) > 1 else "")
    figures.label_outer_panels(axes)
    texts = ["Observed", f"Simulated from the {source}: median and 95%"]
    if len(axes) == 1:
        legend_above(axes[0], [bars, spread], texts)
    else:
        legend(figure, [bars, spread], texts, loc="outside upper center", ncols=2)
    return figure


def _categories(spec: Spec, studies: _Studies, response: str) -> tuple[Array, list[str]] | None:
    """For a rating with few categories, each response's bar and the bars' labels. Censored rows get their own."""
    ratings = spec.ratings()
    if ratings is None or response != ratings.response.name or ratings.response.many:
        return None
    labels = list(map(label, ratings.response.declared))
    codes = studies.values.astype(int) - 1
    if ratings.censored is not None:
        codes = codes + len(labels) * (numbers(studies.table[spec.responses[1]]) == 1).reshape(codes.shape)
        labels += [f"censored at {name}" for name in labels]
    used, bins = np.unique(codes, return_inverse=True)
    return bins.reshape(codes.shape), [labels[k] for k in used]


def _binned(studies: Array) -> tuple[Array, list[str]]:
    """Bin numbers, with −1 for a missing value, and the bins' labels. The end bins are open."""
    values = studies[0][~np.isnan(studies[0])]
    if values.min() >= 0 and not (studies[~np.isnan(studies)] % 1).any():  # counts
        top = min(max(np.quantile(values, 0.99), 1) + 1, max(np.nanmax(studies), 1))
        edges = np.geomspace(max(1, np.quantile(values, 0.02)), top, 14) if top > 14 else np.arange(1, top + 1)
        edges = np.unique(np.round(edges))
        labels = [f"{a:.0f}" if b - a == 1 else f"{a:.0f}–{b - 1:.0f}" for a, b in pairwise([0, *edges])]
    else:
        locator = MaxNLocator(int(np.clip(np.sqrt(len(values)) + 2, 4, 12)))
        edges = np.asarray(locator.tick_values(*np.quantile(values, [0.01, 0.99])))
        labels = [f"< {edges[0]:g}", *(f"{a:g} to {b:g}" for a, b in pairwise(edges))]
    last = ("≥ " if np.nanmax(studies) != edges[-1] else "") + label(float(f"{edges[-1]:.12g}"))
    return np.where(np.isnan(studies), -1, np.searchsorted(edges, studies, "right")), [*labels, last]
