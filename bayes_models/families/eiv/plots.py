"""Plots for errors in variables. ``column`` names a mismeasured covariate, by default the first."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from bayes_models.plots.results import Result, fit_of, posterior_of, source_of
from bayes_models.plots.style import ACCENT, BAND, GREY, INK, legend, panel, plot
from mle_reference.arrays import Array, tail_probability
from mle_reference.contract.quantity import Quantity
from mle_reference.errors import InputError, choose
from mle_reference.families.eiv.diagnostics import error_table, least_squares
from mle_reference.results.effects import interval, point

_MOST_POINTS = 3_000
_MOST_BARS = 150


@plot
def corrected_line(result: Result, column: str | None = None, *, level: float = 0.95, ax: Axes | None = None) -> Figure:
    """The corrected and the least squares lines with their bands, over the readings.

    Other covariates are held at their means, and the points are adjusted to those means.
    """
    source, j, name = _chosen(result, column)
    model, arrays = source.model, source.model.spec.arrays
    design, position = model.spec.design.matrix, arrays.at.beta[j]
    grid, centre = np.linspace(arrays.x[:, j].min(), arrays.x[:, j].max(), 60), design.mean(axis=0)
    rows = np.tile(centre, (len(grid), 1))
    rows[:, position] = grid
    line = interval(source, Quantity(lambda params: rows @ params[: len(centre)], pd.RangeIndex(len(grid))), level)
    others = point(source, Quantity(lambda params: params[: len(centre)], pd.RangeIndex(len(centre))))
    others[position] = 0
    slopes, root = least_squares(model.spec.design, arrays.y)
    critical = -special.stdtrit(len(design) - len(centre), tail_probability(level))
    half = critical * np.linalg.norm(rows @ root, axis=1)

    figure, ax = panel(ax)
    band = ax.fill_between(grid, line["lower"], line["upper"], color=BAND, linewidth=0)
    _scatter(ax, arrays.x[:, j], arrays.y - (design - centre) @ others)
    (naive,) = ax.plot(grid, rows @ slopes, "--", color=INK, linewidth=1.3)
    edges = ax.plot(grid, np.column_stack([rows @ slopes - half, rows @ slopes + half]), ":", color=INK, linewidth=0.9)
    (corrected,) = ax.plot(grid, line["estimate"], color=ACCENT, linewidth=2)
    kind = "posterior" if _is_posterior(source) else "Wald"
    labels = [f"Corrected, with {level:.0%} {kind} band", "Least squares", f"its {level:.0%} band"]
    where = "upper left" if line["estimate"].iloc[-1] > line["estimate"].iloc[0] else "upper right"
    legend(ax, [(band, corrected), naive, edges[0]], labels, loc=where)
    adjusted = len(centre) > 1 + model.spec.design.has_intercept or model.spec.design.offset.any()
    ax.set(xlabel=name, ylabel=arrays.response + ", adjusted for the other terms" * bool(adjusted))
    return figure


@plot
def true_values(result: Result, column: str | None = None, *, level: float = 0.95, ax: Axes | None = None) -> Figure:
    """Each row's predicted true value against its reading, with intervals where there are few enough rows."""
    source, j, name = _chosen(result, column)
    measured, (estimate, lower, upper) = source.model.spec.arrays.x[:, j], _true(source, name, level)
    figure, ax = panel(ax)
    _scatter(ax, measured, estimate)
    handles: list[Any] = []
    labels = []
    if len(measured) <= _MOST_BARS:
        handles.append(ax.vlines(measured, lower, upper, color=ACCENT, linewidth=1, zorder=1))
        labels.append(f"{level:.0%} interval")
    ends = [measured.min(), measured.max()]
    handles += ax.plot(ends, ends, "--", color=INK, linewidth=1)
    legend(ax, handles, [*labels, "True equals measured"], loc="upper left")
    ax.set(xlabel=f"Measured {name}", ylabel=f"Predicted true {name}")
    return figure


@plot
def true_value_residuals(result: Result, column: str | None = None, *, ax: Axes | None = None) -> Figure:
    """Residuals against the predicted true values, of which the model says they are independent.

    Against the readings they would show a trend even where the model is right.
    """
    source, _, name = _chosen(result, column)
    model, uniform = source.model, source.model.spec.arrays.uniform

    def residuals(params: Array, drawn: Any = None) -> Array:
        v, variance = model.spec.structure(params, drawn=drawn).residuals()
        return v if uniform else v / np.sqrt(variance)

    values = point(source, Quantity(residuals, model.data.index, given_latent=residuals))
    figure, ax = panel(ax)
    ax.axhline(0, color=INK, linewidth=1)
    limits = [ax.axhline(side * 2 * values.std(ddof=1), color=GREY, linestyle="--", linewidth=1) for side in (-1, 1)]
    _scatter(ax, _true(source, name, 0.95)[0], values)
    legend(ax, limits[:1], ["Two standard deviations"], loc="lower left", bbox_to_anchor=(0, 1))
    ax.set(xlabel=f"Predicted true {name}", ylabel="Residual" if uniform else "Standardised residual")
    return figure


@plot
def error_sensitivity(
    result: Result,
    column: str | None = None,
    *,
    coefficient: str | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
    **values: Any,
) -> Figure:
    """A coefficient, by default the covariate's slope, over a range of assumed error.

    ``error_var=``, ``reliability=`` or ``variance_ratio=`` gives the range, as in the fit's ``sensitivity``.
    """
    source, _, name = _chosen(result, column)
    fit, coefficient = _fit(source), name if coefficient is None else coefficient
    choose("coefficient", coefficient, fit.spec.design.names)
    for keyword in values:
        choose("keyword", keyword, ["error_var", "reliability", "variance_ratio"])
    table = fit.sensitivity(name, **values).sort_index()
    way, _, varied = table.index.name[:-1].partition("[")
    estimate, half = table[coefficient], fit.estimate.critical(level) * table[f"se[{coefficient}]"]
    own = error_table(fit.spec.structure(fit.estimate.values, fit.options["ddof"])).loc[varied]
    own["variance_ratio"] = fit.params["residual_var"] / own["error_var"]

    figure, ax = panel(ax)
    band = ax.fill_between(table.index, estimate - half, estimate + half, color=BAND, linewidth=0)
    (line,) = ax.plot(table.index, estimate, color=ACCENT, linewidth=2)
    ax.axhline(0, color=GREY, linewidth=0.8)
    naive = ax.axhline(fit.naive()["estimate"][coefficient], color=INK, linestyle="--", linewidth=1)
    handles = [(band, line), naive, *ax.plot(own[way], fit.params[coefficient], "o", color=INK, zorder=3)]
    labels = [f"Estimate, with {level:.0%} Wald band", "Least squares", "This fit"]
    if (weak := table["status"] == "weak").any():
        handles += ax.plot(table.index[weak], estimate[weak], "s", color=ACCENT, markerfacecolor="white", markersize=5)
        labels.append("Weakly determined")
    if (beyond := table["status"] == "infeasible").any():
        handles += ax.plot(table.index[beyond], np.zeros(beyond.sum()), "x", color=INK)
        labels.append("Too large for the data")
    if _is_posterior(source) and f"{way}[{varied}]" in source.priors:
        draws = source.draws.iloc[:: max(1, len(source.record.params) // 400)]
        handles += ax.plot(draws[f"{way}[{varied}]"], draws[coefficient], ".", color=GREY, markersize=2.5, zorder=1.5)
        labels.append("Posterior draws")
    legend(ax, handles, labels, loc="best")
    words = {"error_var": "error variance", "reliability": "reliability", "variance_ratio": "variance ratio"}
    ax.set(xlabel=f"Assumed {words[way]} of {varied}", ylabel=f"Coefficient of {coefficient}")
    return figure


def report_figures(result: Result) -> Iterator[tuple[str, Figure]]:
    """The plots of the first three mismeasured covariates, with their captions."""
    source, fit = _chosen(result, None)[0], fit_of(result, "eiv")
    proper = fit is not None and fit.spec.structure(fit.estimate.values, fit.options["ddof"]).proper
    for name in source.model.spec.arrays.columns[:3]:
        yield f"The slope of {name}, corrected for its error and by least squares.", corrected_line(source, name)
        if _has_true_values(source, name) or proper:
            yield f"The true values of {name}, predicted from each whole row.", true_values(source, name)
            yield "Residuals, which should show no trend and an even spread.", true_value_residuals(source, name)
        if fit is not None:
            yield f"How the slope depends on the assumed error of {name}.", error_sensitivity(source, name)


def _chosen(result: Result, column: str | None) -> tuple[Any, int, str]:
    """The fit or posterior to draw, and the covariate's position and name."""
    source = source_of(result, "eiv")
    columns = source.model.spec.arrays.columns
    name = columns[0] if column is None else column
    choose("mismeasured covariate", name, columns)
    return source, columns.index(name), name


def _is_posterior(source: Result) -> bool:
    return posterior_of(source) is not None


def _has_true_values(source: Result, name: str) -> bool:
    posterior = posterior_of(source)
    return posterior is not None and f"true[{name}]" in posterior.record.latent


def _fit(source: Result) -> Any:
    """The reference fit. A posterior lacks one only where fitting is refused."""
    fit = fit_of(source)
    if fit is None:
        raise InputError("This plot needs the reference fit, and there is none: model.fit() says why.")
    return fit


def _true(source: Any, name: str, level: float) -> Array:
    """(3, rows): the predicted true values and their intervals."""
    if _has_true_values(source, name):
        return source.true_values(name, level=level)[["estimate", "lower", "upper"]].to_numpy().T
    fit = _fit(source)
    values = fit.true_values(propagate=fit.nobs <= _MOST_BARS)
    return values[name].to_numpy() + np.outer([0, -1, 1], fit.estimate.critical(level) * values[f"se[{name}]"])


def _scatter(ax: Axes, x: Array, y: Array) -> None:
    shown = np.random.default_rng(0).permutation(len(x))[:_MOST_POINTS]
    size, alpha = (22, 1.0) if len(x) <= 40 else (10, 0.8) if len(x) <= 400 else (4, 0.45)
    ax.scatter(x[shown], y[shown], s=size, color=INK if len(x) <= 40 else GREY, alpha=alpha, linewidths=0)
    if len(shown) < len(x):
        ax.set_title(f"A random {len(shown):,} of {len(x):,} rows", loc="right", color=GREY)
