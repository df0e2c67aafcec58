"""A fit's predictions of every kind for some of its own rows, and its latent variables given the data."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayes_models.algebra import Array, placeholder
from bayes_models.checking.averages import MOST_ROWS, STEPS, on_scale, with_unused_categories
from bayes_models.checking.checked import CheckedFit, column, t_quantile
from bayes_models.checking.intervals import IntervalCheck
from bayes_models.checking.record import call_text, offered
from bayes_models.graphs.base import LatentMeans, Prediction
from bayes_models.search.surface import FixedPoint, FixedPointSolver
from bayes_models.tape import prepare, shapes_of
from mle_reference.errors import InputError

PART = "predictions"
_SCORES = np.linspace(-1.96, 1.96, 17)  # of a known cluster's z'b, across its own interval
_STEP = 1e-3  # in that score
_FAR_GAP = 0.06  # at the adjusted maximum the fit keeps the nodes that were enough at the estimate


class Evaluated(NamedTuple):
    """One of the graph's `derived` items, at some moves of its coordinates and then at some scores."""

    values: Array
    variance: Array
    floor: Array


def compare_predictions(checked: CheckedFit, intervals: IntervalCheck, rng: np.random.Generator) -> None:
    view, x = checked.view, placeholder(len(checked.mode.x))
    fixed_points = list[FixedPoint]()
    items = view.graph.derived(x, checked.mode, fixed_points, rng)
    predictions = [item for item in items if isinstance(item, Prediction)]
    solver = FixedPointSolver(x, fixed_points)
    score = next((item.score for item in predictions if item.score is not None), placeholder())
    outputs = []
    for item in items:
        outputs += [item.values if isinstance(item, Prediction) else item.mean, item.variance, item.floor]
    program = prepare(solver.inputs | shapes_of(score), [], list(map(pt.as_tensor, outputs)))

    def evaluated(at: Array, moves: Array, scores: Array) -> list[Evaluated]:
        points = solver.around(at, np.pad(moves, ((0, len(scores)), (0, 0))))
        found = program.outputs(np.column_stack([points, np.pad(scores, (len(moves), 0))]))
        return [Evaluated(found[k], found[k + 1][0], found[k + 2][0]) for k in range(0, len(found), 3)]

    near = evaluated(checked.mode.x, checked.moves, np.array([-_STEP, _STEP]))
    far: Sequence[Evaluated | None] = [None] * len(items)
    if view.spec.levels and intervals.small:  # the intervals take the effects' spread at the adjusted maximum
        mode = checked.mode if checked.inference.adjusted is None else intervals.adjusted_mode()
        if mode is not None:
            far = evaluated(mode.x, checked.moves[:0], _SCORES)

    predict = partial(checked.result.predict, view.spec.data.head(1), **view.spec.averaging)
    kinds = offered(lambda kind: predict(kind=kind))
    scales = offered(lambda scale: predict(scale=scale))
    for item, own, across in zip(items, near, far, strict=True):
        if isinstance(item, LatentMeans):
            _latent(checked, item, own, across)
        elif item.keywords.get("kind") in (None, *kinds):
            # Each scale is asked of the population, and one of known clusters too.
            asked = scales
            if item.keywords != view.spec.averaging:
                asked = ["score"] if "score" in scales and item.score is not None else []
            for scale in (None, *asked):
                _prediction(checked, item, scale, own, across, intervals.small)
    # The last is that of known clusters, and of readings, where the model has those.
    _defaults(checked, [each for each in predictions if each.keywords.get("kind") in (None, "typical", "group")][-1])
    compared = {"auto", *kinds[:1], *(item.keywords.get("kind") for item in predictions)}
    if not view.spec.levels and view.effects_keyword == "kind":
        return  # without random effects, all kinds are one
    for kind in (each for each in kinds if each not in compared):
        with checked.record.attempt(kind):
            predict(kind=kind)
            checked.record.leave_out(f"predict(kind={kind!r})", "the graph does not predict it")


def _prediction(
    checked: CheckedFit, item: Prediction, scale: str | None, near: Evaluated, far: Evaluated | None, small: bool
) -> None:
    keywords: dict[str, Any] = {**item.keywords, **({"scale": scale} if scale else {})}
    if (scale == "probability" or keywords.get("kind") == "link") and item.score is None:
        keywords["level"] = 0.9
    view = checked.view
    ratings = view.predicted_columns is not None
    level = keywords.get("level", 0.95)

    def scaled(values: Array) -> Array:
        return on_scale({"response": with_unused_categories(values, view)}, scale, view.spec) if ratings else values

    with checked.record.attempt(what := call_text("predict", **keywords)):
        table = checked.result.predict(view.spec.data.iloc[item.rows].copy(), interval=True, **keywords)
        if ratings and not scale:
            labelled = list(table["estimate"].columns) == list(view.spec.ratings().response.declared)
            checked.record.require(PART, labelled, f"{what} mislabels the categories.")
        elif item.columns is not None and not ratings:
            table = table.loc[:, table.columns.get_level_values(1).isin(table["estimate"].columns[list(item.columns)])]
        values, (below, above) = np.split(scaled(near.values), [-2])
        if scale in STEPS:
            checked.compare_steps(PART, what, table, values)
            return
        of_effects = np.ravel(above - below) / (2 * _STEP)  # the standard deviation that they add
        conditional = keywords.get("kind") == "conditional"
        # Its variance is a difference of moments, which rounding spoils where huge counts all but fix the factor.
        floor = np.fmax(near.floor, 1e-3 * np.abs(values[0])) if conditional else near.floor
        unit = checked.compare_estimates(PART, what, table, values, floor, of_effects**2 + np.ravel(near.variance))
        if unit is None or conditional:  # whose exact quantiles are not found again
            return
        slopes, centre = checked.slopes(values), values[0].ravel()
        t = t_quantile(checked.degrees(slopes), level)
        reach = checked.reach(slopes, level)
        excess = np.where(of_effects == 0, checked.upper_excess(slopes, level), 0.0)
        if item.score is None or not small:
            reach = np.hypot(reach[0], t * of_effects), np.hypot(reach[1], t * of_effects)
            checked.compare_ends(PART, what, table, centre, reach, unit, excess=excess)
        elif far is not None:
            across = scaled(far.values).reshape(len(_SCORES), -1)
            rounded = (np.minimum(np.abs(across), np.abs(1 - across)) < 1e-6 * near.floor).any(axis=0)
            unit = np.where(rounded, np.inf, unit)
            checked.compare_ends(PART, what, table, centre, reach, unit, (across, t / _SCORES[-1]), _FAR_GAP, excess)


def _defaults(checked: CheckedFit, item: Prediction) -> None:
    """Without keywords a row has its own cluster's effects, and the fitted rows are readings."""
    fit, data, record = checked.result, checked.spec.data, checked.record
    rows = data.iloc[item.rows].copy()
    stated = {key: value for key, value in item.keywords.items() if key == "x"}
    ours = np.ravel(fit.predict(rows, **item.keywords))
    unit = 1e-2 * np.ptp(ours) + 1e-5 * np.abs(ours)
    record.compare(PART, "A default prediction", fit.predict(rows, **stated), ours, unit)
    if len(data) <= 10 * MOST_ROWS:
        record.compare(PART, "The prediction of a fitted row", fit.predict().iloc[item.rows], ours, unit)
    if checked.spec.ratings() is None:
        with record.attempt("predict(interval='prediction')"):
            _new_response(checked, partial(fit.predict, rows, **{**checked.spec.averaging, **stated}))


def _new_response(checked: CheckedFit, predict: Any) -> None:
    """Its interval is at least as wide as it would be if the parameters were known."""
    table = predict(interval="prediction")
    record = checked.record
    what = "the interval of a new response"
    se, lower, upper = (column(table, name) for name in ("se", "lower", "upper"))
    record.compare(PART, f"The centre of {what}", column(table, "estimate"), predict(), se)
    if "variance" not in offered(lambda kind: predict(kind=kind)):
        record.compare("intervals", f"The length of {what}", np.fmin(upper - lower, 3.92 * se), 3.92 * se, 10 * se)
        return
    sd = np.hypot(np.sqrt(np.ravel(predict(kind="variance"))), column(predict(interval=True), "se"))
    record.compare(PART, "The standard deviation of a new count", se, sd, sd)
    j = int(np.argmax(upper))
    if np.isfinite(upper[j]):
        beyond = np.ravel(predict(kind="exceedance", count=int(upper[j])))[j]
        record.compare(PART, f"The chance of a count above {what}", max(beyond, 0.025), 0.025, 0.5)


def _latent(checked: CheckedFit, item: LatentMeans, near: Evaluated, far: Evaluated | None) -> None:
    fit, record, part = checked.result, checked.record, "random effects"
    if item.kind == "effect":
        table = fit.random_effects(item.name).iloc[item.at]
        names, what = ("estimate", "se"), f"an effect of {item.name}"
    else:
        try:
            table = fit.true_values().iloc[item.at]
        except InputError:
            return
        names, what = (item.name, f"se[{item.name}]"), f"a true {item.name}"
    mean, sd = np.broadcast_arrays(near.values[0], np.sqrt(np.maximum(near.variance, 0)))
    unit = np.maximum(np.maximum(sd, near.floor), 1e-9 * np.abs(mean))
    record.compare(part, f"The value of {what}", table[names[0]], mean, unit)
    record.compare(part, f"The standard error of {what}", table[names[1]], sd, unit)
    if item.kind != "effect":
        return
    if checked.inference.adjusted is None:
        half = np.ravel(sd) * t_quantile(fit.df_inference or np.inf, 0.95)
    elif far is not None and checked.inside.all():
        slopes = checked.slopes(near.values[:-2])
        t = t_quantile(checked.degrees(slopes), 0.95)
        half = np.hypot(checked.reach(slopes, 0.95)[0], t * np.sqrt(np.ravel(far.variance).clip(0)))
    else:
        return
    checked.compare_ends(part, what, table, mean.ravel(), (half, half), np.ravel(unit), limit=_FAR_GAP)
