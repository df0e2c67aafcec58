"""Plots for counts: the data, rootograms, joint counts and quantile residuals."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations, pairwise
from typing import Any, TypeAlias, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from bayes_models.plots import clusters, measurement
from bayes_models.plots.residuals import quantile_residuals
from bayes_models.plots.results import Result, fit_of, parameters_of, posterior_of
from mle_reference.arrays import Array, Seed, generator, whole_number
from mle_reference.contract.model import Model
from mle_reference.counts.law import Law
from mle_reference.counts.spec import CountSpec, fitted_law
from mle_reference.errors import InputError
from mle_reference.regression.spec import RegressionSpec
from mle_reference.results.figures import ACCENT, BAND, GREY, INK, legend, panel, panels_or, plot
from mle_reference.results.settings import column_names
from mle_reference.tables.columns import is_text, label, numbers, sorted_levels
from mle_reference.tables.expand import MAX_ROWS

Names = str | Sequence[str] | None
Source: TypeAlias = "Model | Result"

_MOST_MEANS = 200  # about how many kinds of row have their distribution computed
_MOST_DRAWS = 200
_SIMULATED_ROWS = 2_000_000


@plot
def count_histograms(result: Source, responses: Names = None, *, ax: Axes | None = None) -> Figure:
    """A histogram of each count, from a model, a fit or a posterior.

    Parameters
    ----------
    result : Model, Fit, Posterior or CrossCheck
        Of counts.
    responses : str or list of str, optional
        The counts to show; by default all.
    ax : Axes, optional
        Where to draw a plot of one panel.

    Returns
    -------
    Figure
    """
    spec = _spec(result)
    chosen = _chosen(spec, responses)
    figure, axes = panels_or(ax, len(chosen), (3.6, 2.8))
    for j, each in zip(chosen, axes, strict=True):
        one = spec.arrays.only(j)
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
        each.set(xlabel=spec.responses[j], ylabel="Rows", title=f"mean {mean:,.3g}, variance {variance:,.3g}")
        each.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return figure


@plot
def count_scatter(
    result: Source, covariates: Names = None, responses: Names = None, *, ax: Axes | None = None
) -> Figure:
    """Each count against each covariate, and against each other count. Equal rows make a larger point.

    Parameters
    ----------
    result : Model, Fit, Posterior or CrossCheck
        Of counts.
    covariates : str or list of str, optional
        Columns of the model; by default all its covariates.
    responses : str or list of str, optional
        The counts to show; by default all.
    ax : Axes, optional
        Where to draw a plot of one panel.

    Returns
    -------
    Figure
    """
    spec = _spec(result)
    counts = [spec.responses[j] for j in _chosen(spec, responses)]
    columns = list(spec.data.columns)
    names = spec.covariates if covariates is None else column_names("column of the model", covariates, columns)
    pairs = [(x, y) for x in names for y in counts]
    if covariates is None:
        pairs += combinations(counts, 2)
    if not pairs:
        raise InputError("A scatterplot needs a covariate or a second count. count_histograms shows one count.")
    figure, axes = panels_or(ax, len(pairs), (2.6, 2.2), columns=4 if len(counts) == 2 else 3)
    for (x, y), each in zip(pairs, axes, strict=True):
        column, heights = spec.data[x], numbers(spec.data[y])
        if is_text(column) or x in spec.factors:
            levels = sorted_levels(column)
            across = column.astype(object).map({level: i for i, level in enumerate(levels)}).to_numpy(float)
            each.set_xticks(range(len(levels)), list(map(label, levels)), rotation=90 if len(levels) > 4 else 0)
            each.set_xlim(-0.5, len(levels) - 0.5)
        else:
            across = numbers(column)
        seen = np.flatnonzero(~np.isnan(across + heights))
        points, which = np.unique(across[seen] + 1j * heights[seen], return_inverse=True)
        size = np.sqrt(np.bincount(which, spec.frequencies[seen]))
        area = (16 if len(points) < 300 else 5) * size / max(1, size.max(initial=0) / 12)
        each.scatter(points.real, points.imag, np.maximum(area, 2), INK, alpha=0.5, lw=0, rasterized=len(points) > 999)
        each.set(xlabel=x, ylabel=y)
        each.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    return figure


@plot
def rootogram(result: Result, responses: Names = None, *, ax: Axes | None = None, seed: Seed = 0) -> Figure:
    """Observed frequencies hung from the expected ones, as square roots: where the model fits, the bars end at 0.

    The band about 0 holds 95% of the bars' ends under the model. A posterior's includes the parameters' spread.
    The expected frequencies include any extra zeros, and are averaged over any random effects. The band takes the
    rows to be independent, so it is too narrow for clusters.

    Parameters
    ----------
    result : Fit, Posterior or CrossCheck
        Of counts.
    responses : str or list of str, optional
        The counts to show; by default all.
    ax : Axes, optional
        Where to draw a plot of one panel.
    seed : int, default 0
        For the band, which is simulated.

    Returns
    -------
    Figure
    """
    spec, rng = _spec(result), generator(seed)
    arrays = spec.arrays
    chosen = _chosen(spec, responses)
    draws = _parameter_draws(result, 40)
    laws = [fitted_law(cast(RegressionSpec, result.model.spec), params) for params in draws]
    figure, axes = panels_or(ax, len(chosen), (4.2, 3.2))
    for j, each in zip(chosen, axes, strict=True):
        one, seen = arrays.only(j), arrays.observed[:, j]
        edges = _edges(one.counts[:, 0], 20)
        at = np.arange(len(edges))
        observed = np.bincount(_bins(one.counts[:, 0], edges), one.weights)
        moments = [_bin_moments(law.take(seen, [j]), one.weights, edges) for law in laws]
        means, variances = np.array(moments).transpose(1, 0, 2)
        expected = np.sqrt(means.mean(axis=0))
        low, high = _frequency_limits(means, variances, rng)
        band = each.bar(at, np.sqrt(high) - np.sqrt(low), 1, bottom=expected - np.sqrt(high), color=BAND, lw=0)
        bars = each.bar(at, -np.sqrt(observed), 0.7, bottom=expected, fill=False, edgecolor=INK, lw=0.8)
        (line,) = each.plot(at, expected, "o-", color=ACCENT, ms=3.5)
        each.axhline(0, color=GREY, lw=0.8)
        each.set(xlabel=spec.responses[j], ylabel="√ rows")
        low, high = each.dataLim.intervaly
        each.set_ylim(low - 0.05 * (high - low), high + 0.2 * (high - low))
        _label_bins(each.xaxis, edges)
        if each is axes[0]:
            labels = ["expected", "observed", "95% of ends"]
            legend(each, [line, bars, band], labels, loc="upper center", ncols=3, columnspacing=1, handlelength=1.2)
    return figure


@plot
def joint_counts(
    result: Result, responses: Names = None, *, bins: int = 6, ax: Axes | None = None, seed: Seed = 0
) -> Figure:
    """Observed over expected rows for each combination of two counts. A darker cell is a worse fit.

    The expected numbers come from two million simulated rows.

    Parameters
    ----------
    result : Fit, Posterior or CrossCheck
        Of counts.
    responses : list of str, optional
        The two counts; by default the first two.
    bins : int, default 6
        The most bins for each count.
    ax : Axes, optional
        Where to draw a plot of one panel.
    seed : int, default 0
        For the simulated rows.

    Returns
    -------
    Figure
    """
    spec, rng = _spec(result), generator(seed)
    arrays = spec.arrays
    pair = _chosen(spec, spec.responses[:2] if responses is None else responses)
    seen = arrays.observed[:, pair].all(axis=1)
    if len(pair) != 2 or not seen.any():
        raise InputError("This plot needs two counts, and rows that have both. For one count, use rootogram.")
    counts, weights = arrays.counts[seen][:, pair], arrays.weights[seen]
    across, up = (_edges(column, whole_number("bins", bins, 2)) for column in counts.T)

    def tally(values: Array, w: Array) -> Array:
        cells = _bins(values[..., 1], up) * len(across) + _bins(values[..., 0], across)
        sums = np.bincount(cells.ravel(), np.broadcast_to(w, cells.shape).ravel(), len(up) * len(across))
        return sums.reshape(len(up), len(across))

    draws = _parameter_draws(result, min(_MOST_DRAWS, 1 + _SIMULATED_ROWS // len(counts)))
    repeats = 1 + _SIMULATED_ROWS // (len(counts) * len(draws))
    observed, expected = tally(counts, weights), np.zeros((len(up), len(across)))
    for params in draws:
        law = Law.fitted(arrays, params).take(np.tile(np.flatnonzero(seen), repeats), pair)
        expected += tally(law.draw(rng).reshape(repeats, *counts.shape), weights) / (repeats * len(draws))
    misfit = np.abs(np.sqrt(observed) + np.sqrt(observed + 1) - np.sqrt(4 * expected + 1))
    figure, axes = panel(ax, (5.8, 4.6))
    image = axes.imshow(misfit, cmap="Blues", vmin=0, vmax=4, origin="lower", aspect="auto")
    for (row, column), value in np.ndenumerate(observed):
        text = f"{value:,.0f}\n({expected[row, column]:,.{int(expected[row, column] < 100)}f})"
        axes.text(column, row, text, ha="center", va="center", size=8, color="w" if misfit[row, column] > 2.4 else INK)
    figure.colorbar(image, ax=axes, label="|Freeman-Tukey residual|", extend="max")
    axes.set(xlabel=spec.responses[pair[0]], ylabel=spec.responses[pair[1]], title="Observed (expected) rows")
    _label_bins(axes.xaxis, across)
    _label_bins(axes.yaxis, up)
    return figure


def report_figures(result: Result, labels: bool = False) -> Iterator[tuple[str, Figure]]:
    """The captions and plots for the HTML report, of the first six counts."""
    spec = _spec(result)
    names, arrays = spec.responses[:6], spec.arrays
    yield "The observed counts.", count_histograms(result, names)
    yield "Observed frequencies hung from the expected. In a good fit they end in the band.", rootogram(result, names)
    if len(names) > 1 and arrays.observed[:, :2].all(axis=1).any():
        yield "Observed and expected rows for each combination of two counts.", joint_counts(result)
    if spec.frequencies.sum() <= MAX_ROWS:
        yield "Randomised quantile residuals, which are normal in a good fit.", quantile_residuals(result, names)
    yield from clusters.report_figures(result, labels)
    yield from measurement.report_figures(result)


def _spec(result: Source) -> CountSpec:
    """The counts and their covariates, as they were read."""
    spec = getattr(result if isinstance(result, Model) else getattr(result, "model", None), "spec", None)
    if not (isinstance(spec, RegressionSpec) and isinstance(spec.naive, CountSpec)):
        raise InputError(f"This plot needs a model, a fit or a posterior of counts, not {result!r}.")
    return spec.naive


def _chosen(spec: CountSpec, responses: Names) -> list[int]:
    names = spec.responses if responses is None else column_names("response", responses, spec.responses)
    return [spec.responses.index(name) for name in names]


def _parameter_draws(result: Result, most: int) -> Array:
    """(draws, parameters): evenly spaced draws of a posterior, or a fit's estimate alone."""
    if (posterior := posterior_of(result)) is None:
        return fit_of(result).estimate.values[None]
    draws = parameters_of(posterior)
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


def _bin_moments(law: Law, weights: Array, edges: Array) -> tuple[Array, Array]:
    """The mean and variance of the number of rows in each bin, for the law of one count."""
    pooled, w = law.pooled(weights, _MOST_MEANS)
    below = replace(pooled, means=np.repeat(pooled.means, len(edges) - 1, axis=1)).cdf(edges[1:] - 1)
    chances = np.maximum(np.diff(below, prepend=0, append=1), 0)
    return w @ chances, w @ (chances * (1 - chances))


def _frequency_limits(means: Array, variances: Array, rng: np.random.Generator) -> Array:
    """The central 95% of each bin's frequency, taken as binomial with the right two moments, over the draws."""
    trials = np.ceil(means / np.maximum(1 - variances / np.maximum(means, 1e-300), 1e-6)).clip(1, 1e15)
    frequencies = rng.binomial(trials.astype(np.int64), means / trials, (4_000 // len(means), *means.shape))
    return np.quantile(frequencies, [0.025, 0.975], axis=(0, 1))
