"""What a fit reports beside its estimates, against the graph's own: standard errors, and all that rests on them."""

from dataclasses import replace

import numpy as np

from bayes_models.checking import parameters, printed
from bayes_models.checking.checked import CheckedFit
from bayes_models.checking.effects import Averages
from bayes_models.checking.estimates import Claim
from bayes_models.checking.intervals import IntervalCheck
from bayes_models.checking.intraclass import compare_icc
from bayes_models.checking.items import compare_items
from bayes_models.checking.predictions import compare_predictions
from bayes_models.checking.record import Record, gaps_between
from bayes_models.checking.views import View
from bayes_models.graphs.base import IncomparableError
from bayes_models.search.mode import Mode, moved_to, on_saddle
from mle_reference.arrays import Array
from mle_reference.results.fit import Fit

PART = "standard errors"
MOST_ERROR_GAP = 0.01  # relative, and between two correlations
_VAGUE = 10.0  # a standard error, in search coordinates of order one, over which no prediction is near linear
_OUTLYING = 1e4  # a gap between a covariate's values, over all its other gaps together
_FEW_ROWS = 30  # among which a unit that decides a parameter spoils the linearity of all


def compare_reported(
    view: View, averages: Averages, fit: Fit, mode: Mode, claim: Claim, record: Record, rng: np.random.Generator
) -> Array:
    """It gives the graph's standard errors, or raises `IncomparableError`. ``claim`` has those under check."""
    inside = ~fit.estimate.marked("boundary")
    many = fit.estimate.covariance.minor is not None  # thresholds
    singular = many and any(note.code == "singular_sandwich" for note in fit.notes)
    if singular or not np.isfinite(fit.estimate.errors[inside]).all():
        raise IncomparableError("the fit's covariance is singular")
    if fit.options["cov"] == "jackknife" and _instruments_say_nothing(fit):
        raise IncomparableError("the instruments are so weak that a slope without one row may be infinite")
    mode = moved_to(mode, fit.estimate.values)
    if not inside.all() and on_saddle(mode):
        raise IncomparableError("the fit is on a boundary, and the graph's mode a negligible step inside it")
    root, jacobian = view.graph.covariance(mode), mode.surface.jacobian(mode.x)
    carried = jacobian @ root
    _compare_errors(fit, mode, carried, claim, record)

    errors = np.where(inside, np.linalg.norm(carried, axis=1), np.nan)
    if cause := _far_from_linear(fit, mode):
        record.leave_out("all that is derived from the estimates and their standard errors", cause)
        for part in ("intervals", "tests", "predictions", "effects", "means", "random effects"):
            record.skip(part, cause)
        return errors
    if many:
        mode = _along_the_fit(fit, mode, jacobian, carried, record)
    checked = CheckedFit(fit, view, record, mode, mode.axes if many else root)
    intervals = IntervalCheck(checked)
    intervals.compare()
    parameters.compare_table(checked, intervals, rng)
    parameters.compare_ratios(checked)
    compare_icc(checked, intervals)
    compare_items(checked)
    parameters.compare_criteria(checked, root)
    printed.compare_summary(fit, record, "intervals")
    printed.compare_covariances(checked)
    printed.compare_two_methods(checked)
    with record.attempt("the predictions of the fitted rows"):
        compare_predictions(checked, intervals, rng)
    parameters.compare_terms(checked, *averages.main_effect(averages.compare(checked)))
    return errors


def _along_the_fit(fit: Fit, mode: Mode, jacobian: Array, carried: Array, record: Record) -> Mode:
    """For many thresholds: the mode with the fit's own few axes, in place of one for each threshold.

    Those must give the graph's standard errors, whose root is ``carried``, for all that a prediction rests on: each
    parameter, each gap between thresholds, and smooth sums over the thresholds.
    """
    ratings = fit.spec.ratings()
    axes = fit.estimate.axes
    inside = ~fit.estimate.marked("boundary")
    assert ratings is not None
    thresholds = ratings.thresholds(mode.params)
    steps = ratings.response.steps
    bells = np.exp(-((thresholds - np.quantile(thresholds, [0.02, 0.3, 0.7, 0.98])[:, None]) ** 2) / 4)
    sums = np.vstack([bells, bells * (1 if steps is None else steps)])

    def errors(root: Array) -> Array:
        own = root[: len(thresholds)]
        return np.linalg.norm(np.vstack([root[inside], np.diff(own, axis=0), sums @ own]), axis=1)

    ours = errors(carried)
    record.compare(PART, "A standard error along the fit's few axes", errors(axes), ours, ours)
    spread = mode.spread[inside, None]
    return replace(mode, axes=np.linalg.lstsq(jacobian[inside] / spread, axes[inside] / spread, 1e-13)[0])


def _instruments_say_nothing(fit: Fit) -> bool:
    """Whether some slope's interval is the whole line, and its standard error many times its estimate."""
    slopes = [name for name in fit.spec.options.get("instruments", ()) if name in fit.params]
    vague = [name for name in slopes if fit.bse[name] > 10 * abs(fit.params[name])]
    return bool(vague) and bool(np.isinf(fit.conf_int(names=vague)).all(axis=1).any())


def _far_from_linear(fit: Fit, mode: Mode) -> str:
    """Why differences along the graph's axes cannot stand for the delta method, if they cannot."""
    errors = zip(fit.spec.parameters, np.linalg.norm(mode.axes, axis=1), strict=False)
    if any(each.kind in ("intercept", "coefficient") and error > _VAGUE for each, error in errors):
        return "the data hardly determine some coefficient"
    if fit.spec.nobs < _FEW_ROWS and any(note.code == "one_unit_decides" for note in fit.notes):
        return "one unit alone determines some parameter"
    for name in fit.spec.covariates:
        if name not in fit.spec.factors and name in fit.spec.data and fit.spec.data[name].dtype.kind in "iuf":
            gaps = np.sort(np.diff(np.unique(fit.spec.data[name])))
            if len(gaps) > 1 and gaps[-1] > _OUTLYING * gaps[:-1].sum():
                return f"some values of {name} lie so far out that the others are as one"
    return ""


def _compare_errors(fit: Fit, mode: Mode, root: Array, claim: Claim, record: Record) -> None:
    """The standard errors and the estimates' correlations, of which the larger gap is recorded."""
    inside = np.flatnonzero(~fit.estimate.marked("boundary"))
    if not len(inside):
        return record.skip(PART, "every parameter is on a boundary")
    names, root, theirs = fit.params.index[inside], root[inside], claim.values[inside]
    # A singular sandwich may have a standard error of 0, of which only rounding is left.
    ours = np.linalg.norm(root, axis=1)
    least = 1e-3 * mode.spread[inside]
    unit = np.maximum(ours, least)
    gaps = np.maximum(gaps_between(theirs, ours, unit) - claim.slack[inside] / unit, 0)
    j, whose = int(gaps.argmax()), "given" if claim.outside else "fit's"
    own, sound = fit.estimate.errors[inside], ours > least
    correlation = fit.cov_params().to_numpy()[np.ix_(inside, inside)] / np.outer(own, own)
    graphs = root @ root.T / np.outer(ours, ours)
    between = np.where(np.outer(sound, sound), gaps_between(correlation, graphs, 1.0), 0)
    if gaps[j] >= between.max():
        worst = f"The {whose} standard error of {names[j]} is {theirs[j]:.5g}, and the graph's {ours[j]:.5g}."
        return record.add(PART, gaps[j], MOST_ERROR_GAP, worst)
    i, j = map(int, np.unravel_index(between.argmax(), between.shape))
    worst = (
        f"The estimates of {names[i]} and {names[j]} have a correlation of {correlation[i, j]:.3f} in the fit, "
        f"and of {graphs[i, j]:.3f} in the graph."
    )
    return record.add(PART, between[i, j], MOST_ERROR_GAP, worst)
