"""Plots that ask whether the model fits: residuals, the clusters' effects, and influence."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from bayes_models.plots.labels import MOST_CATEGORIES, category_axis, wrapped
from bayes_models.plots.results import Result, central_fit, needed_fit, source_of
from mle_reference.arrays import Array, Seed, generator
from mle_reference.errors import InputError
from mle_reference.results.figures import ACCENT, BAND, GREY, INK, WIDE, panels_or, plot
from mle_reference.results.fit import Fit
from mle_reference.results.influence import deletion_units
from mle_reference.results.ratings import repeated_rows
from mle_reference.results.settings import aligned_column, as_list, column_names
from mle_reference.tables.columns import is_text, numbers, sorted_levels
from mle_reference.tables.matching import codes_of

_MOST_POINTS = 5_000
_REPORT_ROWS = 100_000  # the report refits at most this many rows in all, for influence


@plot
def quantile_residuals(
    result: Result, responses: str | Sequence[str] | None = None, *, against: Any = None, seed: Seed = 0
) -> Figure:
    """Plot the randomised quantile residuals of ratings or counts against normal quantiles, the fit and covariates.

    The line through a cloud joins the mean residuals of slices, with two standard errors to each side. In a survey,
    those means and the quantiles are weighted.

    Parameters
    ----------
    result : Fit, Posterior or CrossCheck
        A posterior is taken at its median.
    responses : str or list of str, optional
        The counts to show; by default all.
    against : str, Series or a list of them, optional
        Columns of the model, or other columns of its table, each of which gets a panel.
    seed : int, default 0
        Randomises the residuals.

    Returns
    -------
    Figure
    """
    fit = central_fit(result)
    spec = fit.spec
    if not hasattr(fit, "quantile_residuals"):
        raise InputError(f"{spec.title} has no quantile residuals. See true_value_residuals.")
    names = spec.outcomes if responses is None else column_names("response", responses, spec.outcomes)
    rows = repeated_rows(spec)
    scale = None if spec.ratings() is None else "score"
    columns = [aligned_column(spec, each).iloc[rows] for each in as_list(against)]
    residuals = pd.DataFrame(fit.quantile_residuals(seed)).to_numpy()
    fitted = pd.DataFrame(fit.predict(scale=scale, **spec.averaging)).to_numpy()[rows]
    weights = (spec.row_weights / spec.frequencies)[rows]
    each = 2 + len(columns)
    figure, axes = panels_or(None, each * len(names), (3.8, 2.9), columns=each if each < 4 or len(names) > 1 else 2)
    for name, start in zip(names, range(0, len(axes), each), strict=True):
        j = spec.responses.index(name)
        seen = ~np.isnan(residuals[:, j])
        normal, mean, *others = axes[start : start + each]
        _normal_plot(normal, residuals[seen, j], weights[seen])
        normal.set_ylabel(wrapped(f"Residual of {name}", 32))
        heading = f"Fitted mean {'score' if scale else f'of {name}'}"
        heading = "Fitted probability" if spec.family == "binomial" else heading
        means = pd.Series(fitted[seen, j], name=heading)
        _residuals_against(mean, means, residuals[seen, j], weights[seen], levels=False)
        if scale is None and not spec.is_normal and 30 < means.max() / means.min() < 1e9:
            mean.set_xscale("log")
        for panel, column in zip(others, columns, strict=True):
            both = seen & column.notna().to_numpy()
            discrete = is_text(column) or column.nunique() <= 8
            _residuals_against(panel, column[both], residuals[both, j], weights[both], levels=discrete)
    return figure


@plot
def effect_quantiles(result: Result, group: str | None = None, *, ax: Axes | None = None) -> Figure:
    """Plot the clusters' effects against normal quantiles, a panel for each effect.

    A small cluster's effect is shrunk more, so each is divided by the spread that the model expects of it
    (Lange and Ryan 1989). Clusters with few ratings have few possible values, which shows as steps.

    Parameters
    ----------
    result : Fit, Posterior or CrossCheck
        Of a model with random effects.
    group : str, optional
        The grouping; by default the first.
    ax : Axes, optional
        Where to draw a plot of one panel.

    Returns
    -------
    Figure
    """
    table = effects_table(result, group)
    effects, variances = table["estimate"], table["se"] ** 2
    total = (effects**2 + variances).mean()  # the effects' variance, by the law of total variance
    varying = [name for name in effects.columns if total[name] > 1e-12]
    if not varying:
        raise InputError("The clusters' effects have a spread of 0, so they have no distribution to look at.")
    figure, axes = panels_or(ax, len(varying), (3.8, 3.2), alone=WIDE)
    for panel, name in zip(axes, varying, strict=True):
        expected = np.sqrt(np.maximum(total[name] - variances[name], 0.01 * total[name]))
        _normal_plot(panel, (effects[name] / expected).to_numpy(), np.ones(len(effects)))
        panel.set(ylabel="Standardised effect", title=wrapped(f"{name}, by {group or table.index.names[-1]}", 40))
    return figure


def effects_table(result: Result, group: str | None, level: float = 0.95) -> pd.DataFrame:
    source = source_of(result)
    source.spec.random_effects(group)  # refuses a model that has none
    return source.random_effects(group, level=level)


@plot
def influence(
    result: Result, group: str | None = None, *, only: Any = None, labels: bool = True, ax: Axes | None = None
) -> Figure:
    """Plot how far each estimate moves without each cluster, and name the cluster that moves it most.

    Parameters
    ----------
    result : Fit or CrossCheck
    group, only
        As in ``fit.influence``, which fits once for each cluster.
    labels : bool, default True
        With False the clusters are numbered, from the one that moves any estimate most.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
    """
    fit = needed_fit(result)
    moves = (fit.influence(group, only=only) / fit.bse).loc[:, np.isfinite(fit.bse)].dropna(axis=1, how="all")
    if moves.empty:
        raise InputError("No leave-one-cluster-out fit has finite estimates, so there is no influence to show.")
    moves = moves.loc[:, moves.columns.isin(moves.abs().max().nlargest(30).index)]
    names = moves.index if labels else np.argsort(np.argsort(-moves.abs().max(axis=1).to_numpy())) + 1
    figure, (panel,) = panels_or(ax, 1, (6.4, 1.2 + 0.36 * moves.shape[1]))
    panel.axvline(0, color=GREY, linewidth=0.8)
    for place, (_, column) in enumerate(moves.items()):
        panel.plot(column, np.full(len(column), place), "|", color=INK, alpha=0.6, ms=7)
        most = int(np.nanargmax(column.abs().to_numpy()))
        side = 1 if column.iloc[most] > 0 else -1
        where: Any = {"xytext": (5 * side, 0), "textcoords": "offset points", "ha": "left" if side > 0 else "right"}
        text = wrapped(names[most], 16, 1) if labels else f"no. {names[most]}"
        panel.annotate(text, (column.iloc[most], place), va="center", color=ACCENT, size=8, **where)
    panel.set_yticks(range(moves.shape[1]), [wrapped(name, 32, 2) for name in moves.columns])
    panel.set_ylim(moves.shape[1] - 0.5, -0.5)
    panel.margins(x=0.18)
    unit = f"{group or moves.index.names[-1] or 'row'}{'' if labels else ' (numbered by influence)'}"
    panel.set_xlabel(wrapped(f"Change without one {unit}, in standard errors", 60))
    return figure


def influence_figures(fit: Fit, labels: bool) -> Iterator[tuple[str, Figure]]:
    """The report's plot of influence. In a large table of ratings it tries the least expected clusters alone."""
    codes, names = deletion_units(fit.spec, None)
    most = max(3, _REPORT_ROWS // len(codes) // max(1, len(fit.spec.parameters) // 5))
    if len(names) <= most:
        yield "How far each estimate moves when one cluster is left out.", influence(fit, labels=labels)
        return
    units = codes[repeated_rows(fit.spec)]
    squares = np.bincount(units, fit.quantile_residuals(0) ** 2 - 1) / np.sqrt(np.bincount(units))  # type: ignore[attr-defined]
    chosen = names[np.argsort(-squares)[: min(most, 20)]]
    caption = f"How far each estimate moves without each of the {len(chosen)} units whose residuals are largest."
    yield f"{caption} fit.influence() tries all {len(names):,}.", influence(fit, only=list(chosen), labels=labels)


def _dots(count: int) -> dict[str, Any]:
    return {"s": 14 if count < 300 else 4, "color": INK, "lw": 0, "rasterized": count > 999, "zorder": 3}


def _thinned(values: Array) -> Array:
    """Ranks that thin a large sample evenly, but keep all its extremes."""
    count = len(values)
    ranks = np.r_[:100, np.linspace(0, count - 1, _MOST_POINTS), count - 100 : count]
    return np.unique(ranks.clip(0, count - 1).astype(int))


def _normal_plot(ax: Axes, values: Array, weights: Array) -> None:
    """With unequal weights, the ranks are those in a sample of Kish's effective size."""
    order, kept = np.argsort(values), _thinned(values)
    count = weights.sum() ** 2 / (weights @ weights)
    below = np.cumsum(weights[order]) - (weights[order] + weights[order[0]]) / 2
    ranks = (count - 1) * below[kept] / max(below[-1], 1e-300)
    normal = special.ndtri((ranks + 0.625) / (count + 0.25))
    low, high = (special.ndtri(special.betaincinv(ranks + 1, count - ranks, p)) for p in (0.025, 0.975))
    ax.fill_between(normal, low, high, color=BAND, lw=0)
    ax.plot(normal, normal, color=ACCENT, lw=1)
    ax.scatter(normal, values[order[kept]], **_dots(len(values)))
    ax.set_xlabel("Normal quantile, with its 95% band")


def _residuals_against(ax: Axes, column: pd.Series, residuals: Array, weights: Array, *, levels: bool) -> None:
    """The residuals against a column, under the means of its levels or slices."""
    if levels:
        values = sorted_levels(column)
        if len(values) > MOST_CATEGORIES:
            raise InputError(f"{column.name} has {len(values):,} levels, too many to plot the residuals against.")
        slices = codes_of(column, values)
        x = slices.astype(float)
        shown = slices + generator(0, "jitter").uniform(-0.22, 0.22, len(slices))
        category_axis(ax, values, 36)
    else:
        x = shown = numbers(column)
        count = int(np.clip(len(x) // 25, 3, 10))
        slices = np.unique(np.searchsorted(np.quantile(x, np.arange(1, count) / count), x), return_inverse=True)[1]
    kept = np.argsort(residuals)[_thinned(residuals)]
    sizes = np.bincount(slices, weights)
    ax.axhspan(-1.96, 1.96, color=BAND, alpha=0.5, lw=0)
    ax.axhline(0, color=GREY, lw=0.8)
    ax.scatter(shown[kept], residuals[kept], alpha=0.35, **_dots(len(x)))
    centres = np.bincount(slices, weights * x) / sizes
    means = np.bincount(slices, weights * residuals) / sizes
    errors = np.sqrt(np.bincount(slices, weights**2)) / sizes
    ax.errorbar(centres, means, 2 * errors, color=ACCENT, fmt="o" if levels else "o-", ms=4, lw=1.4, zorder=4)
    ax.set_xlabel(wrapped(column.name, 40))
