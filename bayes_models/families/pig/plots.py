"""Plots for counts: the data, rootograms, joint counts and quantile residuals."""

from collections.abc import Iterator, Sequence
from itertools import combinations, pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from bayes_models.plots.residuals import quantile_residuals
from bayes_models.plots.results import fit_of, posterior_of
from bayes_models.plots.style import ACCENT, BAND, GREY, INK, legend, panel, panels_or, plot
from mle_reference.arrays import Array, Seed, generator, whole_number
from mle_reference.errors import InputError, choose
from mle_reference.families.pig import diagnostics, probability
from mle_reference.tables.columns import is_text, label, numbers, sorted_levels

Names = str | Sequence[str] | None

_MOST_PANELS = 24
_MOST_POINTS = 5_000
_MOST_MEANS = 200  # distinct means at which a marginal distribution is computed
_MOST_DRAWS = 200


@plot
def count_histograms(result: Any, responses: Names = None, *, ax: Axes | None = None) -> Figure:
    """A histogram of each count, from a model, a fit or a posterior."""
    model = _model(result)
    chosen = _chosen(model, responses)
    figure, axes = _axes(len(chosen), ax)
    for j, each in zip(chosen, axes, strict=True):
        one = model.spec.arrays.only(j)
        counts = one.counts[:, 0]
        width = np.ceil((np.ptp(counts) + 1) / 30)
        edges = np.arange(counts.min(), counts.max() + width + 1, width) - 0.5
        heights = np.histogram(counts, edges, weights=one.weights)[0]
        each.bar(edges[:-1], heights, width, align="edge", color=BAND, edgecolor=INK, lw=0.6)
        if heights.max() > 200 * heights[heights > 0].min():
            each.set_yscale("log")  # or the tail, which is the point of this model, would not show
        else:
            each.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        mean = np.average(counts, weights=one.weights)
        variance = np.average((counts - mean) ** 2, weights=one.weights)
        each.set(xlabel=model.spec.responses[j], ylabel="Rows", title=f"mean {mean:,.3g}, variance {variance:,.3g}")
        each.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return figure


@plot
def count_scatter(result: Any, covariates: Names = None, responses: Names = None, *, ax: Axes | None = None) -> Figure:
    """Each count against each covariate, and against each other count. Equal rows make a larger point."""
    model = _model(result)
    counts = [model.spec.responses[j] for j in _chosen(model, responses)]
    names = model.spec.covariates if covariates is None else [covariates] if isinstance(covariates, str) else covariates
    for name in names:
        choose("column of the model", name, list(model.data.columns))
    pairs = [(x, y) for x in names for y in counts] + list(combinations(counts, 2)) * (covariates is None)
    if not pairs:
        raise InputError("A scatterplot needs a covariate or a second count. count_histograms shows one count.")
    figure, axes = _axes(len(pairs), ax, columns=4 if len(counts) == 2 else 3, size=(2.6, 2.2))
    for (x, y), each in zip(pairs, axes, strict=True):
        column, heights = model.data[x], numbers(model.data[y])
        if is_text(column) or x in model.spec.factors:
            levels = sorted_levels(column)
            across = column.astype(object).map({level: i for i, level in enumerate(levels)}).to_numpy(float)
            each.set_xticks(range(len(levels)), list(map(label, levels)), rotation=90 * (len(levels) > 4))
            each.set_xlim(-0.5, len(levels) - 0.5)
        else:
            across = numbers(column)
        seen = np.flatnonzero(~np.isnan(across + heights))
        points, which = np.unique(across[seen] + 1j * heights[seen], return_inverse=True)
        size = np.sqrt(np.bincount(which, model.spec.frequencies[seen]))
        area = (16 if len(points) < 300 else 5) * size / max(1, size.max(initial=0) / 12)
        each.scatter(points.real, points.imag, np.maximum(area, 2), INK, alpha=0.5, lw=0, rasterized=len(points) > 999)
        each.set(xlabel=x, ylabel=y)
        each.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    return figure


@plot
def rootogram(result: Any, responses: Names = None, *, ax: Axes | None = None, seed: Seed = 0) -> Figure:
    """Observed frequencies hung from the expected ones, as square roots: where the model fits, the bars end at 0.

    The band about 0 holds 95% of the bars' ends under the model. A posterior's includes the parameters' spread.
    """
    model, rng = _model(result), generator(seed)
    chosen, draws = _chosen(model, responses), _parameter_draws(result, 40)
    figure, axes = _axes(len(chosen), ax, size=(4.2, 3.2))
    for j, each in zip(chosen, axes, strict=True):
        one, block = model.spec.arrays.only(j), model.spec.arrays.blocks[j]
        edges = _edges(one.counts[:, 0], 20)
        at, observed = np.arange(len(edges)), np.bincount(_bins(one.counts[:, 0], edges), one.weights)
        moments = [_bin_moments(one.log_means(p[block])[:, 0], one.weights, p[-1], edges) for p in draws]
        means, variances = np.array(moments).transpose(1, 0, 2)
        expected = np.sqrt(means.mean(axis=0))
        low, high = _frequency_limits(means, variances, rng)
        band = each.bar(at, np.sqrt(high) - np.sqrt(low), 1, bottom=expected - np.sqrt(high), color=BAND, lw=0)
        bars = each.bar(at, -np.sqrt(observed), 0.7, bottom=expected, fill=False, edgecolor=INK, lw=0.8)
        (line,) = each.plot(at, expected, "o-", color=ACCENT, ms=3.5)
        each.axhline(0, color=GREY, lw=0.8)
        each.set(xlabel=model.spec.responses[j], ylabel="√ rows")
        low, high = each.dataLim.intervaly
        each.set_ylim(low - 0.05 * (high - low), high + 0.2 * (high - low))
        _label_bins(each.xaxis, edges)
        if each is axes[0]:
            labels = ["expected", "observed", "95% of ends"]
            legend(each, [line, bars, band], labels, loc="upper center", ncols=3, columnspacing=1, handlelength=1.2)
    return figure


@plot
def joint_counts(
    result: Any, responses: Names = None, *, bins: int = 6, ax: Axes | None = None, seed: Seed = 0
) -> Figure:
    """Observed over expected rows for each combination of two counts. A darker cell is a worse fit.

    The expected numbers come from two million simulated rows.
    """
    model, rng = _model(result), generator(seed)
    arrays, pair = model.spec.arrays, _chosen(model, responses)[: 2 if responses is None else None]
    seen = arrays.observed[:, pair].all(axis=1)
    if len(pair) != 2 or not seen.any():
        raise InputError("This plot needs two counts, and rows that have both. For one count, use rootogram.")
    counts, weights = arrays.counts[seen][:, pair], arrays.weights[seen]
    across, up = (_edges(column, whole_number("bins", bins, 2)) for column in counts.T)

    def tally(values: Array, w: Array) -> Array:
        cells = _bins(values[..., 1], up) * len(across) + _bins(values[..., 0], across)
        sums = np.bincount(cells.ravel(), np.broadcast_to(w, cells.shape).ravel(), len(up) * len(across))
        return sums.reshape(len(up), len(across))

    draws = _parameter_draws(result, min(_MOST_DRAWS, 1 + 2_000_000 // len(counts)))
    repeats = 1 + 2_000_000 // (len(counts) * len(draws))
    observed, expected = tally(counts, weights), np.zeros((len(up), len(across)))
    for params in draws:
        means = np.broadcast_to(np.exp(arrays.log_means(params))[seen][:, pair], (repeats, *counts.shape))
        expected += tally(probability.draw(means, params[-1], rng), weights) / (repeats * len(draws))
    misfit = np.abs(np.sqrt(observed) + np.sqrt(observed + 1) - np.sqrt(4 * expected + 1))
    figure, axes = panel(ax, (5.8, 4.6))
    image = axes.imshow(misfit, cmap="Blues", vmin=0, vmax=4, origin="lower", aspect="auto")
    for (row, column), value in np.ndenumerate(observed):
        text = f"{value:,.0f}\n({expected[row, column]:,.{int(expected[row, column] < 100)}f})"
        axes.text(column, row, text, ha="center", va="center", size=8, color="w" if misfit[row, column] > 2.4 else INK)
    figure.colorbar(image, ax=axes, label="|Freeman-Tukey residual|", extend="max")
    axes.set(
        xlabel=model.spec.responses[pair[0]], ylabel=model.spec.responses[pair[1]], title="Observed (expected) rows"
    )
    _label_bins(axes.xaxis, across)
    _label_bins(axes.yaxis, up)
    return figure


def report_figures(result: Any) -> Iterator[tuple[str, Figure]]:
    """The captions and plots for the HTML report, of the first six counts."""
    model = _model(result)
    names, arrays = model.spec.responses[:6], model.spec.arrays
    yield "The observed counts.", count_histograms(result, names)
    yield "Observed frequencies hung from the expected. In a good fit they end in the band.", rootogram(result, names)
    if len(names) > 1 and arrays.observed[:, :2].all(axis=1).any():
        yield "Observed and expected rows for each combination of two counts.", joint_counts(result)
    if diagnostics.has_whole_weights(arrays):
        yield "Randomised quantile residuals, which are normal in a good fit.", quantile_residuals(result, names)


def _model(result: Any) -> Any:
    if getattr(result, "family", None) == "pig":
        return result
    fit_of(result, "pig")  # refuses anything else
    return result.model


def _chosen(model: Any, responses: Names) -> list[int]:
    names = model.spec.responses if responses is None else [responses] if isinstance(responses, str) else responses
    for name in names:
        choose("response", name, model.spec.responses)
    return [model.spec.responses.index(name) for name in names]


def _axes(
    count: int, ax: Axes | None, columns: int = 3, size: tuple[float, float] = (3.6, 2.8)
) -> tuple[Figure, list[Axes]]:
    return panels_or(ax, count, size, columns, alone=None)


def _parameter_draws(result: Any, most: int) -> Array:
    """(draws, parameters): evenly spaced draws of a posterior, or a fit's estimate alone."""
    if (posterior := posterior_of(result)) is None:
        return fit_of(result).estimate.values[None]
    draws = posterior.record.params
    return draws[:: -(-len(draws) // most)]


def _edges(counts: Array, most: int) -> Array:
    """The lowest count of each bin: single counts while few enough, then ever wider. The last bin is open."""
    low, top = counts.min(), counts.max()
    if top < most:
        return np.arange(top + 1)
    if top < 4 * low:
        edges = np.linspace(low, top, most + 1)[:-1]
    else:
        top = max(np.quantile(counts, 1 - min(0.05, 0.5 / most**2 + 1 / len(counts))), low + most - 1)
        edges = np.maximum(np.geomspace(low + 1, top + 1, most) - 1, low + np.arange(most))
    unit = 10 ** np.floor(np.log10(np.maximum(np.gradient(edges) / 3, 1)))
    return np.unique(np.append(0, (np.round(edges / unit) * unit)[1:].clip(0, counts.max())))


def _bins(counts: Array, edges: Array) -> Array:
    return np.searchsorted(edges, counts, side="right") - 1


def _label_bins(axis: Any, edges: Array) -> None:
    names = [f"{a:,.0f}" if b == a + 1 else f"{a:,.0f}–{b - 1:,.0f}" for a, b in pairwise(edges)]
    if max(map(len, names), default=0) > 9:
        names = [f"from {edge:,.0f}" for edge in edges]
    else:
        names.append(f"{edges[-1]:,.0f}+")
    axis.set_ticks(range(len(names))[:: -(-len(names) // 20)])
    axis.set_major_formatter(FuncFormatter(lambda at, _: names[round(at)] if 0 <= round(at) < len(names) else ""))
    if axis.axis_name == "x" and sum(map(len, names)) + len(names) > 36:
        axis.set_tick_params(rotation=90, labelsize=8)


def _bin_moments(eta: Array, weights: Array, tau: float, edges: Array) -> tuple[Array, Array]:
    """The mean and variance of the number of rows in each bin."""
    levels, which = np.unique(eta, return_inverse=True)
    if len(levels) > _MOST_MEANS:
        # Rows of nearly equal means are pooled, in groups that are narrow both in rank and in value.
        ranks = np.arange(len(levels)) / len(levels) + (levels - levels[0]) / np.ptp(levels)
        which = np.unique((ranks * _MOST_MEANS / 2).astype(int), return_inverse=True)[1][which]
    w = np.bincount(which, weights)
    means = np.exp(np.bincount(which, weights * eta) / w)[:, None]
    below = np.exp(probability.log_tails(edges[1:] - 1, means, tau)[0])
    chances = np.maximum(np.diff(below, prepend=0, append=1), 0)
    return w @ chances, w @ (chances * (1 - chances))


def _frequency_limits(means: Array, variances: Array, rng: np.random.Generator) -> Array:
    """The central 95% of each bin's frequency, taken as binomial with the right two moments, over the draws."""
    trials = np.ceil(means / np.maximum(1 - variances / np.maximum(means, 1e-300), 1e-6)).clip(1, 1e15)
    frequencies = rng.binomial(trials.astype(np.int64), means / trials, (4_000 // len(means), *means.shape))
    return np.quantile(frequencies, [0.025, 0.975], axis=(0, 1))
