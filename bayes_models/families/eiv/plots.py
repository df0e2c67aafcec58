"""Plots for errors in variables: the line, its residuals, and the comparison of two methods."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from bayes_models.plots import clusters, measurement
from bayes_models.plots.measurement import MOST_BARS, chosen, error_sensitivity, scatter, true_values
from bayes_models.plots.residuals import quantile_residuals
from bayes_models.plots.results import Result, fit_of, posterior_of, source_of
from mle_reference.arrays import Array, tail_probability
from mle_reference.contract.quantity import Quantity
from mle_reference.errors import InputError, choose
from mle_reference.families.eiv import agreement
from mle_reference.families.eiv.agreement import Line
from mle_reference.families.eiv.diagnostics import least_squares
from mle_reference.families.eiv.linear import LinearSpec
from mle_reference.numerics.inference import critical
from mle_reference.regression.mismeasured.spec import MismeasuredSpec
from mle_reference.regression.spec import RegressionSpec
from mle_reference.results.effects import interval, point
from mle_reference.results.figures import ACCENT, BAND, GREY, INK, legend, panel, plot


@plot
def corrected_line(result: Result, column: str | None = None, *, level: float = 0.95, ax: Axes | None = None) -> Figure:
    """Plot the corrected and the least squares lines with their bands, over the readings.

    Other covariates are held at their means, and the points are adjusted to those means. Up to 150 points show the
    errors of ``error_sd``, or those of York's line, as bars of one standard deviation to each side. A censored row is
    a triangle that points to where its response lies. With random effects or censoring, the naive fit stands for
    least squares.

    Parameters
    ----------
    result : Fit, Posterior or CrossCheck
        Of `ErrorsInVariables`.
    column : str, optional
        The mismeasured covariate, by default the first. With error in the response alone, any column of the design.
    level : float, default 0.95
        The bands' coverage.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
    """
    source = source_of(result, "eiv")
    spec = source.spec
    design, candidates = spec.design.matrix, _line_columns(spec)
    if not candidates:
        raise InputError("The model has no covariate to plot the line against.")
    name = candidates[0] if column is None else column
    choose("mismeasured covariate" if spec.mismeasured else "covariate", name, candidates)
    x, step = _along(spec, name)
    centre = design.mean(axis=0)
    grid = np.linspace(x.min(), x.max(), 60)
    rows = centre + np.outer(grid - x.mean(), step)

    line = interval(source, Quantity(lambda params: rows @ params[: len(centre)], pd.RangeIndex(len(grid))), level)
    coefficients = point(source, Quantity(lambda params: params[: len(centre)], pd.RangeIndex(len(centre))))

    figure, ax = panel(ax)
    band = _band(ax, grid, line)
    y = spec.y - (design - centre - np.outer(x - x.mean(), step)) @ coefficients
    marks = _points(ax, spec, x, y) | _error_bars(ax, spec, name, x, y)
    others = {}
    if naive := _naive_line(source, rows, level):
        label, curves = naive
        (others[label],) = ax.plot(grid, curves[0], "--", color=INK, linewidth=1.3)
        others[f"its {level:.0%} band"] = ax.plot(grid, curves[1:].T, ":", color=INK, linewidth=0.9)[0]
    (corrected,) = ax.plot(grid, line["estimate"], color=ACCENT, linewidth=2)
    shown = {f"{'Corrected' if naive else 'Fitted'}, {_with_band(source, level)}": (band, corrected), **others, **marks}
    where = "upper left" if line["estimate"].iloc[-1] > line["estimate"].iloc[0] else "upper right"
    legend(ax, list(shown.values()), list(shown), loc=where)
    adjusted = len(centre) > 1 + spec.design.has_intercept or spec.design.offset.any()
    ax.set(xlabel=name, ylabel=spec.response.label + (", adjusted for the other terms" if adjusted else ""))
    return figure


@plot
def method_comparison(result: Result, *, level: float = 0.95, ax: Axes | None = None) -> Figure:
    """Plot one method against the other, with the fitted line, its band and the line of identity.

    Parameters
    ----------
    result : Fit, Posterior or CrossCheck
        Of `ErrorsInVariables` with a formula such as ``"new ~ old"``.
    level : float, default 0.95
        The band's coverage.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
    """
    source, name, x, y = _two_methods(result)
    grid = np.linspace(x.min(), x.max(), 60)
    line = source.bias(grid.tolist(), level=level).add(grid, axis=0)
    figure, ax = panel(ax, (4.8, 4.6))
    band = _band(ax, grid, line)
    marks = _points(ax, source.spec, x, y)
    bars = _error_bars(ax, source.spec, name, x, y)
    ends = [min(x.min(), y.min()), max(x.max(), y.max())]
    (identity,) = ax.plot(ends, ends, "--", color=INK, linewidth=1)
    (fitted,) = ax.plot(grid, line["estimate"], color=ACCENT, linewidth=1.6)
    shown = {f"Fitted line, {_with_band(source, level)}": (band, fitted), "Identity": identity, **bars, **marks}
    legend(ax, list(shown.values()), list(shown), loc="upper left")
    ax.set(xlabel=name, ylabel=source.spec.response.label)
    ax.set_aspect("equal", adjustable="datalim")
    return figure


@plot
def method_differences(
    result: Result, *, relative: bool | None = None, level: float = 0.95, ax: Axes | None = None
) -> Figure:
    """Plot two methods' differences against their means, with the limits of agreement (Bland and Altman 1986).

    Parameters
    ----------
    result : Fit, Posterior or CrossCheck
        Of `ErrorsInVariables` with a formula such as ``"new ~ old"``.
    relative : bool, optional
        Whether each difference is a percentage of its mean. That is the default for ``proportional=True``.
    level : float, default 0.95
        The share of normal differences that the limits hold.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
    """
    source, name, x, _ = _two_methods(result)
    means, differences, relative = agreement.differences_of(source.spec, relative)
    tail_probability(level)  # which checks it
    grid = np.unique(np.quantile(x, np.linspace(0, 1, 200)))
    bias = source.bias(grid.tolist())["estimate"].to_numpy()
    centre, lower, upper = agreement.limits(source.spec, differences, float(level))["estimate"]

    figure, ax = panel(ax)
    scatter(ax, means, differences)
    ax.axhline(0, color=GREY, linewidth=0.8)
    mean = ax.axhline(centre, color=INK, linewidth=1)
    limits = [ax.axhline(limit, color=INK, linestyle="--", linewidth=1) for limit in (lower, upper)]
    (line,) = ax.plot(grid + bias / 2, bias * (100 / (grid + bias / 2) if relative else 1), color=ACCENT, linewidth=2)
    labels = [f"Mean, {centre:.3g}", f"{level:.0%} limits, {lower:.3g} to {upper:.3g}", "Fitted bias"]
    legend(ax, [mean, limits[0], line], labels, loc="lower left", bbox_to_anchor=(0, 1), ncols=3)
    response = source.spec.response.label
    unit = ", % of the mean" if relative else ""
    ax.set(xlabel=f"Mean of {response} and {name}", ylabel=f"{response} − {name}{unit}")
    if relative and means.max() > 30 * means.min():
        ax.set_xscale("log")
    return figure


@plot
def true_value_residuals(result: Result, column: str | None = None, *, ax: Axes | None = None) -> Figure:
    """Plot the residuals against the predicted true values, of which the model says they are independent.

    Against the readings they would show a trend even where the model is right.

    Parameters
    ----------
    result : Fit, Posterior or CrossCheck
        Of `ErrorsInVariables`.
    column : str, optional
        The mismeasured covariate; by default the first.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
    """
    source, _, name = chosen(source_of(result, "eiv"), column)
    if isinstance(source.spec, RegressionSpec):
        raise InputError("This plot is for a closed-form line. Check this model with ``bm.plots.quantile_residuals``.")
    spec = source.spec
    uniform = getattr(source.spec.arrays, "uniform", False)

    def residuals(params: Array, drawn: Any = None) -> Array:
        v, variance = spec.structure(params, drawn=drawn).residuals()
        return v if uniform else v / np.sqrt(variance)

    values = point(source, Quantity(residuals, spec.data.index, given_latent=residuals))
    figure, ax = panel(ax)
    ax.axhline(0, color=INK, linewidth=1)
    limits = [ax.axhline(side * 2 * values.std(ddof=1), color=GREY, linestyle="--", linewidth=1) for side in (-1, 1)]
    scatter(ax, measurement.predicted_true(source, name, 0.95)[0], values)
    legend(ax, limits[:1], ["Two standard deviations"], loc="lower left", bbox_to_anchor=(0, 1))
    ax.set(xlabel=f"Predicted true {name}", ylabel="Residual" if uniform else "Standardised residual")
    return figure


def report_figures(result: Result, labels: bool = False) -> Iterator[tuple[str, Figure]]:
    """The plots of the first three mismeasured covariates, with their captions."""
    source, fit = source_of(result, "eiv"), fit_of(result, "eiv")
    if isinstance(source.spec, RegressionSpec):
        yield from _figures_of_core(source, labels)
        return
    spec: LinearSpec = source.spec
    proper = fit is not None and fit.spec.structure(fit.estimate.values, fit.options["ddof"]).proper
    if "variance_ratio" in spec.options and spec.compares_two_methods:
        yield "One method against the other.", method_comparison(source)
        yield "The differences between the methods, and their limits of agreement.", method_differences(source)
    for name in _line_columns(spec)[:3]:
        yield f"The slope of {name}, corrected for its error and by least squares.", corrected_line(source, name)
        if spec.measured.columns and (measurement.has_true_values(source, name) or proper):
            yield f"The true values of {name}, predicted from each whole row.", true_values(source, name)
            yield "Residuals, which should show no trend and an even spread.", true_value_residuals(source, name)
        if spec.measured.columns and fit is not None:
            yield f"How the slope depends on the assumed error of {name}.", error_sensitivity(source, name)


def _figures_of_core(source: Any, labels: bool) -> Iterator[tuple[str, Figure]]:
    yield "Quantile residuals, which are normal in a good fit.", quantile_residuals(source)
    yield from clusters.report_figures(source, labels)
    for name in measurement.mismeasured_columns(source)[:3]:
        yield f"The slope of {name}, corrected for its error and naive.", corrected_line(source, name)
    yield from measurement.report_figures(source)


def _line_columns(spec: Line) -> tuple[str, ...]:
    return spec.mismeasured or tuple(spec.design.names[spec.design.has_intercept :])


def _along(spec: Line, name: str) -> tuple[Array, Array]:
    """A covariate's values, and how far a unit of it moves the mean of each column of the design."""
    step = np.zeros(len(spec.design.names))
    if not isinstance(spec, MismeasuredSpec):
        position = spec.design.names.index(name)
        step[position] = 1
        return spec.design.matrix[:, position], step
    arrays, j = spec.arrays, spec.arrays.columns.index(name)
    step[arrays.slopes[arrays.owners == j]] = arrays.multipliers[:, arrays.owners == j].mean(axis=0)
    return arrays.x[:, j], step


def _naive_line(source: Any, rows: Array, level: float) -> tuple[str, Array] | None:
    """Its name, and its (3, rows) values and limits. A model of the core that states no error has none."""
    spec = source.spec
    if not isinstance(spec, RegressionSpec):
        name = "Least squares"
        slopes, root = least_squares(spec.design, spec.y)
        reach = critical(len(spec.y) - len(slopes), level) * np.linalg.norm(rows @ root, axis=1)
    elif spec is spec.naive:
        return None
    else:
        naive = measurement.needed_fit(source)._naive_fit()
        count = rows.shape[1]
        name, slopes = "Naive", naive.estimate.values[:count]
        reach = naive.inference.reach(rows @ naive.inference.axes[:count], level)[0]
    return name, rows @ slopes + np.outer([0, -1, 1], reach)


def _points(ax: Axes, spec: Line, x: Array, y: Array) -> dict[str, Any]:
    """Draw the rows, and give the legend's entries for censored ones."""
    sides = spec.naive.arrays.sides if isinstance(spec, RegressionSpec) else 0 * y  # type: ignore[attr-defined]
    scatter(ax, x[sides == 0], y[sides == 0])
    return {
        label: ax.scatter(
            x[sides == side], y[sides == side], s=14, c="none", marker=marker, edgecolors=GREY, linewidths=0.7
        )
        for side, marker, label in ((-1, "v", "Lies below"), (1, "^", "Lies above"))
        if (sides == side).any()
    }


def _two_methods(result: Result) -> tuple[Any, str, Array, Array]:
    source = source_of(result, "eiv")
    source.spec.require_two_methods("This plot")
    return source, source.spec.measured.columns[0], source.spec.x[:, 0], source.spec.y


def _with_band(source: Result, level: float) -> str:
    return f"with {level:.0%} {'posterior' if posterior_of(source) else 'confidence'} band"


def _band(ax: Axes, grid: Array, line: pd.DataFrame) -> PolyCollection:
    """An infinite end is drawn far off the plot, and has no say in its limits."""
    ends = line[["lower", "upper"]].to_numpy().T
    ax.update_datalim(np.column_stack([grid, line["estimate"]]))
    limits = ax.dataLim.frozen()
    far = 1e3 * np.ptp(line["estimate"].to_numpy())
    drawn = np.where(np.isinf(ends), line["estimate"].to_numpy() + np.sign(ends) * far, ends)
    band = ax.fill_between(grid, *drawn, color=BAND, linewidth=0)
    if np.isinf(ends).any():
        ax.dataLim.set(limits)
    return band


def _error_bars(ax: Axes, spec: Line, name: str, x: Array, y: Array) -> dict[str, Any]:
    """Draw the stated errors, and give their entry in the legend."""
    if len(x) > MOST_BARS or not ("error_sd" in spec.options or "scatter" in spec.options):
        return {}
    sd = {}
    if measured := getattr(spec, "measured", None):
        stated = (spec.arrays if isinstance(spec, MismeasuredSpec) else measured).errors.stated
        variances = np.diag(measured.known) + (0 * x[:, None] if stated is None else stated)
        sd = dict(zip(measured.labels, np.sqrt(variances).T, strict=True))
    across = sd.get(name, 0 * x)
    up = np.sqrt(spec.naive.arrays.known) if hasattr(spec, "naive") else sd[spec.measured.response]
    ax.hlines(y, x - across, x + across, color=GREY, linewidth=0.9)
    return {"Stated errors, ±1 sd": ax.vlines(x, y - up, y + up, color=GREY, linewidth=0.9)}
