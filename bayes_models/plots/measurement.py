"""Plots for a mismeasured covariate, in any family that takes one."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_models.plots.results import Result, fit_of, needed_fit, posterior_of, source_of
from mle_reference.arrays import Array
from mle_reference.errors import InputError, choose
from mle_reference.results.figures import ACCENT, BAND, GREY, INK, legend, panel, plot

MOST_BARS = 150
_MOST_POINTS = 3_000
_DOTS = {40: (22, INK, 1.0), 400: (10, GREY, 0.8), np.inf: (4, GREY, 0.45)}  # by the most rows that they suit
_WORDS = {"error_var": "error variance", "reliability": "reliability", "variance_ratio": "variance ratio"}


@plot
def true_values(result: Result, column: str | None = None, *, level: float = 0.95, ax: Axes | None = None) -> Figure:
    """Plot each row's predicted true value against its reading, with intervals where there are few enough rows.

    Parameters
    ----------
    result : Fit, Posterior or CrossCheck
        Of a model with a mismeasured covariate.
    column : str, optional
        That covariate; by default the first.
    level : float, default 0.95
        The intervals' coverage.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
    """
    source, j, name = chosen(result, column)
    measured = source.spec.x[:, j]
    estimate, lower, upper = predicted_true(source, name, level)
    figure, ax = panel(ax)
    scatter(ax, measured, estimate)
    handles: list[Any] = []
    labels = []
    if len(measured) <= MOST_BARS:
        handles.append(ax.vlines(measured, lower, upper, color=ACCENT, linewidth=1, zorder=1))
        labels.append(f"{level:.0%} interval")
    ends = [measured.min(), measured.max()]
    handles += ax.plot(ends, ends, "--", color=INK, linewidth=1)
    legend(ax, handles, [*labels, "True equals measured"], loc="upper left")
    ax.set(xlabel=f"Measured {name}", ylabel=f"Predicted true {name}")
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
    """Plot a coefficient over a range of assumed error.

    Parameters
    ----------
    result : Fit, Posterior or CrossCheck
        Of a model with a mismeasured covariate.
    column : str, optional
        That covariate; by default the first.
    coefficient : str, optional
        By default the covariate's own slope.
    level : float, default 0.95
        The band's coverage.
    ax : Axes, optional
        Where to draw.
    **values
        ``error_var=``, ``reliability=`` or ``variance_ratio=`` gives the range, as in the fit's ``sensitivity``.

    Returns
    -------
    Figure
    """
    source, j, name = chosen(result, column)
    fit, spec = needed_fit(source), source.spec
    coefficient = spec.param_names[spec.slopes_at[j]] if coefficient is None else coefficient
    coefficients = [each.name for each in spec.parameters if each.kind in ("intercept", "coefficient")]
    choose("coefficient", coefficient, coefficients)
    for keyword in values:
        choose("keyword", keyword, list(_WORDS))
    table = fit.sensitivity(name, **values).sort_index()
    way = table.index.name.partition("[")[0]
    estimate = table[coefficient]
    half = fit.estimate.critical(level) * table[f"se[{coefficient}]"]

    figure, ax = panel(ax)
    band = ax.fill_between(table.index, estimate - half, estimate + half, color=BAND, linewidth=0)
    (line,) = ax.plot(table.index, estimate, color=ACCENT, linewidth=2)
    if not (table[coefficient].abs() > 10 * half).all():  # or zero would flatten all the rest
        ax.axhline(0, color=GREY, linewidth=0.8)
    naive = ax.axhline(fit.naive()["estimate"][coefficient], color=INK, linestyle="--", linewidth=1)
    own = ax.plot(spec.assumed_errors(fit.estimate)[way][j], fit.params[coefficient], "o", color=INK, zorder=3)
    handles = [(band, line), naive, *own]
    uncorrected = "Naive" if spec.variant == "mismeasured" else "Least squares"
    labels = [f"Estimate, with {level:.0%} confidence band", uncorrected, "This fit"]
    if (weak := table["status"] == "weak").any():
        handles += ax.plot(table.index[weak], estimate[weak], "s", color=ACCENT, markerfacecolor="white", markersize=5)
        labels.append("Weakly determined")
    if (beyond := table["status"] == "infeasible").any():
        handles += ax.plot(table.index[beyond], np.zeros(beyond.sum()), "x", color=INK)
        labels.append("Too large for the data")
    if posterior_of(source) and f"{way}[{name}]" in source.priors:
        draws = source.draws.iloc[:: max(1, len(source.record.params) // 400)]
        handles += ax.plot(draws[f"{way}[{name}]"], draws[coefficient], ".", color=GREY, markersize=2.5, zorder=1.5)
        labels.append("Posterior draws")
    legend(ax, handles, labels, loc="best")
    ax.set(xlabel=f"Assumed {_WORDS[way]} of {name}", ylabel=f"Coefficient of {coefficient}")
    return figure


def report_figures(result: Result) -> Iterator[tuple[str, Figure]]:
    """The plots of the first three mismeasured covariates, with their captions."""
    for name in mismeasured_columns(result)[:3]:
        if fit_of(result) is not None:
            yield f"How the slope depends on the assumed error of {name}.", error_sensitivity(result, name)
    for name in mismeasured_columns(result)[:3]:  # last, since a fit on a boundary may have none
        yield f"The true values of {name}, predicted from each whole row.", true_values(result, name)


def chosen(result: Result, column: str | None) -> tuple[Any, int, str]:
    """The fit or posterior to draw, and the mismeasured covariate's position and name."""
    source = source_of(result)
    if not (columns := mismeasured_columns(source)):
        raise InputError("This plot needs a model with a mismeasured covariate, and no covariate has a stated error.")
    name = columns[0] if column is None else column
    choose("mismeasured covariate", name, columns)
    return source, columns.index(name), name


def mismeasured_columns(result: Result) -> tuple[str, ...]:
    """The covariates that have a stated error, in a model of any family."""
    return getattr(getattr(result.model.spec, "measured", None), "columns", ())


def has_true_values(source: Result, name: str) -> bool:
    """Whether it is a posterior that drew them."""
    posterior = posterior_of(source)
    return posterior is not None and f"true[{name}]" in posterior.record.latent


def predicted_true(source: Any, name: str, level: float) -> Array:
    """(3, rows): the predicted true values and their intervals."""
    if has_true_values(source, name):
        return source.true_values(name, level=level)[["estimate", "lower", "upper"]].to_numpy().T
    fit = needed_fit(source)
    values = fit.true_values(propagate=fit.nobs <= MOST_BARS)
    return values[name].to_numpy() + np.outer([0, -1, 1], fit.estimate.critical(level) * values[f"se[{name}]"])


def scatter(ax: Axes, x: Array, y: Array) -> None:
    """The rows as dots, or a random few thousand of them."""
    shown = np.random.default_rng(0).permutation(len(x))[:_MOST_POINTS]
    size, colour, alpha = next(look for most, look in _DOTS.items() if len(x) <= most)
    ax.scatter(x[shown], y[shown], s=size, color=colour, alpha=alpha, linewidths=0)
    if len(shown) < len(x):
        ax.set_title(f"A random {len(shown):,} of {len(x):,} rows", loc="right", color=GREY)
