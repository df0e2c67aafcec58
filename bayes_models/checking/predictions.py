"""A fit's predictions of every kind for some of its own rows, and its latent variables given the data."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayes_models.checking.averages import MOST_ROWS, STEPS, on_scale, widened
from bayes_models.checking.freedom import Freedom
from bayes_models.checking.part import call_text, offered
from bayes_models.checking.summaries import FitSide, column, t_quantile
from bayes_models.checking.views import View
from bayes_models.graphs.base import LatentMeans, Prediction
from bayes_models.search.surface import FixedPoint, Settler
from bayes_models.tape import prepare
from mle_reference.arrays import Array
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


def compare_predictions(view: View, side: FitSide, freedom: Freedom, rng: np.random.Generator) -> None:
    x = pt.tensor("x", shape=side.mode.x.shape, dtype="float64")
    fixed_points = list[FixedPoint]()
    items = view.graph.derived(x, side.mode, fixed_points, rng)
    predictions = [item for item in items if isinstance(item, Prediction)]
    settle = Settler(x, fixed_points)
    score = next((item.score for item in predictions if item.score is not None), pt.dscalar())
    outputs = [
        (item.values if isinstance(item, Prediction) else item.mean, item.variance, item.floor) for item in items
    ]
    program = prepare({**settle.inputs, score: ()}, [], [pt.as_tensor(each) for own in outputs for each in own])

    def evaluated(at: Array, moves: Array, scores: Array) -> list[Evaluated]:
        points = settle.around(at, np.pad(moves, ((0, len(scores)), (0, 0))))
        found = program.outputs(np.column_stack([points, np.pad(scores, (len(moves), 0))]))
        return [Evaluated(found[k], found[k + 1][0], found[k + 2][0]) for k in range(0, len(found), 3)]

    near = evaluated(side.mode.x, side.moves, np.array([-_STEP, _STEP]))
    far: Sequence[Evaluated | None] = [None] * len(items)
    if view.spec.levels and freedom.small:  # the intervals take the effects' spread at the adjusted maximum
        mode = side.mode if side.inference.adjusted is None else freedom.adjusted_mode()
        far = far if mode is None else evaluated(mode.x, side.moves[:0], _SCORES)

    predict = partial(side.result.predict, view.spec.data.head(1), **view.spec.averaging)
    kinds = offered(lambda kind: predict(kind=kind))
    scales = offered(lambda scale: predict(scale=scale))
    for item, own, across in zip(items, near, far, strict=True):
        if isinstance(item, LatentMeans):
            _latent(side, item, own, across)
        elif item.keywords.get("kind") in (None, *kinds):
            # Each scale is asked of the population, and one of known clusters too.
            asked = (
                scales
                if item.keywords == view.spec.averaging
                else ["score"] * ("score" in scales and item.score is not None)
            )
            for scale in (None, *asked):
                _prediction(view, side, item, scale, own, across if freedom.small else None, freedom.small)
    # The last is that of known clusters, and of readings, where the model has those.
    _defaults(view, side, [each for each in predictions if each.keywords.get("kind") in (None, "typical", "group")][-1])
    compared = {"auto", *kinds[:1], *(item.keywords.get("kind") for item in predictions)}
    for kind in (
        each for each in kinds if each not in compared and (view.spec.levels or view.effects_keyword != "kind")
    ):
        with side.record.attempt(kind):
            predict(kind=kind)
            side.record.left_out.append(f"predict(kind={kind!r}) (the graph does not predict it)")


def _prediction(
    view: View, side: FitSide, item: Prediction, scale: str | None, near: Evaluated, far: Evaluated | None, small: bool
) -> None:
    keywords: dict[str, Any] = {**item.keywords, **({"scale": scale} if scale else {})}
    if scale == "probability" or keywords.get("kind") == "link":
        keywords |= {"level": 0.9} if item.score is None else {}
    ratings = view.predicted_columns is not None
    level = keywords.get("level", 0.95)

    def scaled(values: Array) -> Array:
        return on_scale({"response": widened(values, view)}, scale, view.spec) if ratings else values

    with side.record.attempt(what := call_text("predict", **keywords)):
        table = side.result.predict(view.spec.data.iloc[item.rows].copy(), interval=True, **keywords)
        if ratings and not scale:
            labelled = list(table["estimate"].columns) == list(view.spec.ratings().response.declared)
            side.record.require(PART, labelled, f"{what} mislabels the categories.")
        elif item.columns is not None and not ratings:
            table = table.loc[:, table.columns.get_level_values(1).isin(table["estimate"].columns[list(item.columns)])]
        values, (below, above) = np.split(scaled(near.values), [-2])
        if scale in STEPS:
            side.compare_steps(PART, what, table, values)
            return
        doubt = np.ravel(above - below) / (2 * _STEP)
        conditional = keywords.get("kind") == "conditional"
        # Its variance is a difference of moments, which rounding spoils where huge counts all but fix the factor.
        floor = np.fmax(near.floor, 1e-3 * np.abs(values[0])) if conditional else near.floor
        unit = side.compare_estimates(PART, what, table, values, floor, doubt**2 + np.ravel(near.variance))
        if unit is None or conditional:  # whose exact quantiles are not found again
            return
        slopes, centre = side.slopes(values), values[0].ravel()
        t = t_quantile(side.inference.degrees(slopes @ side.to_fit), level)
        reach = side.reach(slopes, level)
        if item.score is None or not small:
            side.compare_ends(
                PART, what, table, centre, (np.hypot(reach[0], t * doubt), np.hypot(reach[1], t * doubt)), unit
            )
        elif far is not None:
            across = scaled(far.values).reshape(len(_SCORES), -1)
            rounded = (np.minimum(np.abs(across), np.abs(1 - across)) < 1e-6 * near.floor).any(axis=0)
            side.compare_ends(
                PART, what, table, centre, reach, np.where(rounded, np.inf, unit), (across, t / _SCORES[-1]), _FAR_GAP
            )


def _defaults(view: View, side: FitSide, item: Prediction) -> None:
    """Without keywords a row has its own cluster's effects, and the fitted rows are readings."""
    fit, data, record = side.result, view.spec.data, side.record
    rows = data.iloc[item.rows].copy()
    stated = {key: value for key, value in item.keywords.items() if key == "x"}
    ours = np.ravel(fit.predict(rows, **item.keywords))
    unit = 1e-3 * np.ptp(ours) + 1e-6 * np.abs(ours)
    record.compare(PART, "A default prediction", fit.predict(rows, **stated), ours, 10 * unit)
    if len(data) <= 10 * MOST_ROWS:
        record.compare(PART, "The prediction of a fitted row", fit.predict().iloc[item.rows], ours, 10 * unit)
    if view.spec.ratings() is None:
        with record.attempt("predict(interval='prediction')"):
            _new_response(side, partial(fit.predict, rows, **{**view.spec.averaging, **stated}))


def _new_response(side: FitSide, predict: Any) -> None:
    """Its interval is at least as wide as it would be if the parameters were known."""
    table = predict(interval="prediction")
    record = side.record
    what = "the interval of a new response"
    se, lower, upper = (column(table, name) for name in ("se", "lower", "upper"))
    record.compare(PART, f"The centre of {what}", column(table, "estimate"), predict(), se)
    if "variance" not in offered(lambda kind: predict(kind=kind)):
        record.compare("intervals", f"The length of {what}", np.fmin(upper - lower, 3.92 * se), 3.92 * se, 10 * se)
        return
    sd = np.hypot(np.sqrt(np.ravel(predict(kind="variance"))), column(predict(interval=True), "se"))
    record.compare(PART, "The standard deviation of a new count", se, sd, sd)
    if np.isfinite(upper[j := int(np.argmax(upper))]):
        beyond = np.ravel(predict(kind="exceedance", count=int(upper[j])))[j]
        record.compare(PART, f"The chance of a count above {what}", max(beyond, 0.025), 0.025, 0.5)


def _latent(side: FitSide, item: LatentMeans, near: Evaluated, far: Evaluated | None) -> None:
    fit, record, part = side.result, side.record, "random effects"
    if item.kind == "effect":
        table = fit.random_effects(item.name).iloc[item.at]
        names = ("estimate", "se")
        what = f"an effect of {item.name}"
    else:
        try:
            table = fit.true_values().iloc[item.at]
            names = (item.name, f"se[{item.name}]")
            what = f"a true {item.name}"
        except InputError:
            return
    mean, sd = np.broadcast_arrays(near.values[0], np.sqrt(np.maximum(near.variance, 0)))
    unit = np.maximum(np.maximum(sd, near.floor), 1e-9 * np.abs(mean))
    record.compare(part, f"The value of {what}", table[names[0]], mean, unit)
    record.compare(part, f"The standard error of {what}", table[names[1]], sd, unit)
    if item.kind != "effect":
        return
    if side.inference.adjusted is None:
        half = np.ravel(sd) * t_quantile(fit.df_inference or np.inf, 0.95)
    elif far is not None and side.inside.all():
        slopes = side.slopes(near.values[:-2])
        t = t_quantile(side.inference.degrees(slopes @ side.to_fit), 0.95)
        half = np.hypot(side.reach(slopes, 0.95)[0], t * np.sqrt(np.ravel(far.variance).clip(0)))
    else:
        return
    side.compare_ends(part, what, table, mean.ravel(), (half, half), np.ravel(unit), limit=_FAR_GAP)
