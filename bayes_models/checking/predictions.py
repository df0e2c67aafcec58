"""A fit's predictions of every kind for some of its own rows, and its latent variables given the data."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_models.checking.averages import MOST_ROWS, on_scale, widened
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


def compare_predictions(view: View, side: FitSide, freedom: Freedom, rng: np.random.Generator) -> None:
    fit, size, fixed_points = side.result, len(side.mode.x), list[FixedPoint]()
    x = pt.tensor("x", shape=(size,), dtype="float64")
    items = view.graph.derived(x, side.mode, fixed_points, rng)
    tensors = [
        each
        for item in items
        for each in (item.values if isinstance(item, Prediction) else item.mean, item.variance, item.floor)
    ]
    settle = Settler(x, fixed_points)
    scores = [item.score for item in items if isinstance(item, Prediction) and item.score is not None]
    program = prepare(
        {**settle.inputs, next(iter(scores), pt.dscalar()): ()}, [], [pt.as_tensor(each) for each in tensors]
    )

    def evaluated(at: Array, moves: Array, scores: Sequence[float] | Array) -> list[tuple[Array, ...]]:
        """After each move from ``at``, and then at each normal score of what the data leave open of z'b."""
        points = settle.around(at, np.pad(moves, ((0, len(scores)), (0, 0))))
        found = program.outputs(np.column_stack([points, np.pad(scores, (len(moves), 0))]))
        return [tuple(found[k : k + 3]) for k in range(0, len(found), 3)]

    near, far = evaluated(side.mode.x, side.moves, [-_STEP, _STEP]), [None] * len(items)
    if view.spec.levels and freedom.small:  # the effects' spread is that at the adjusted maximum
        mode = side.mode if side.inference.adjusted is None else freedom.adjusted_mode()
        far = far if mode is None else evaluated(mode.x, side.moves[:0], _SCORES)
    rows = fit.model.data.head(1)
    choices = {
        word: offered(lambda value, word=word: fit.predict(rows, **{**fit.spec.averaging, word: value}))
        for word in ("kind", "scale")
    }
    for item, (values, variance, floor), across in zip(items, near, far, strict=True):
        if isinstance(item, LatentMeans):
            _latent(side, item, values[:-2], variance[0], floor[0], None if across is None else across[1][0])
        elif item.keywords.get("kind") in (None, *choices["kind"]):
            scales = choices["scale"] if "kind" not in item.keywords or view.effects_keyword == "kind" else []
            for scale in (None, *(each for each in scales if item.keywords.get("kind") != "typical")):
                _prediction(
                    view, side, item, scale, (values, variance[0], floor[0]), across and across[0], freedom.small
                )
    predictions = [item for item in items if isinstance(item, Prediction)]
    _defaults(view, side, predictions)
    compared = {"auto", *choices["kind"][:1], *(item.keywords.get("kind") for item in predictions)}
    for kind in (
        kind
        for kind in choices["kind"]
        if kind not in compared and (view.spec.levels or view.effects_keyword != "kind")
    ):
        with side.record.attempt(kind):
            fit.predict(rows, **{**fit.spec.averaging, "kind": kind})
            side.record.left_out.append(f"predict(kind={kind!r}) (the graph does not predict it)")


def _prediction(
    view: View,
    side: FitSide,
    item: Prediction,
    scale: str | None,
    near: Sequence[Array],
    across: Array | None,
    small: bool,
) -> None:
    keywords, (values, variance, floor) = {**item.keywords, **({"scale": scale} if scale else {})}, near
    known, level = item.score is not None, 0.95
    if scale == "probability" and not known:
        keywords["level"] = level = 0.9
    ratings = view.predicted_columns is not None and item.columns == view.predicted_columns

    def scaled(values: Array) -> Array:
        return on_scale({"response": widened(values, view)}, scale, view.spec) if ratings else values

    with side.record.attempt(what := call_text("predict", **keywords)):
        table = side.result.predict(view.spec.data.iloc[item.rows].copy(), interval=True, **keywords)
        if ratings and not scale:
            declared = list(view.spec.ratings().response.declared)
            side.record.require(PART, list(table["estimate"].columns) == declared, f"{what} mislabels the categories.")
        elif item.columns is not None and not ratings:
            table = table.loc[:, table.columns.get_level_values(1).isin(table["estimate"].columns[list(item.columns)])]
        values, doubt = scaled(values)[:-2], np.ravel(np.subtract(*scaled(values)[-2:]) / (2 * _STEP))
        if (unit := side.compare_estimates(PART, what, table, values, floor, doubt**2 + np.ravel(variance))) is None:
            return
        slopes, centre = side.slopes(values), values[0].ravel()
        t, reach = t_quantile(side.inference.degrees(slopes @ side.to_fit), level), side.reach(slopes, level)
        if keywords.get("kind") == "conditional":  # the exact quantiles of a row's own factor are not found again
            return
        if not (known and small):
            side.compare_ends(
                PART, what, table, centre, (np.hypot(reach[0], t * doubt), np.hypot(reach[1], t * doubt)), unit
            )
        elif across is not None:
            latent = scaled(across).reshape(len(across), -1), t / _SCORES[-1]
            side.compare_ends(
                PART,
                what,
                table,
                centre,
                reach,
                np.where(
                    (np.minimum(np.abs(latent[0]), np.abs(1 - latent[0])) < 1e-6 * floor).any(axis=0), np.inf, unit
                ),
                latent,
                _FAR_GAP,
            )


def _defaults(view: View, side: FitSide, predictions: Sequence[Prediction]) -> None:
    """Without keywords a row has its own cluster's effects, and the fitted rows are readings. And a new response."""
    fit, data, record, first = side.result, view.spec.data, side.record, predictions[0]
    stated: dict[str, Any] = {"x": "measured"} if "x" in first.keywords else {}
    rows, own = data.iloc[first.rows].copy(), {view.effects_keyword: "group"} if view.spec.levels else {}
    table = fit.predict(rows, interval=True, **stated, **own)
    unit, ours = np.fmax(column(table, "se"), 1e-9 * np.abs(column(table, "estimate"))), column(table, "estimate")
    record.compare(PART, "A default prediction", fit.predict(rows, **stated), ours, unit)
    if len(data) <= 10 * MOST_ROWS:
        record.compare(PART, "The prediction of a fitted row", fit.predict().iloc[first.rows], ours, unit)
    if any(item.keywords.get("kind") == "variance" for item in predictions):
        with record.attempt("predict(interval='prediction')"):
            _new_count(side, lambda **keywords: fit.predict(rows.head(3), **stated, **keywords))


def _new_count(side: FitSide, predict: Callable[..., pd.DataFrame]) -> None:
    """Its variance is that of the count and of its mean."""
    theirs, mean = predict(interval="prediction"), predict(interval=True)
    sd = np.sqrt(np.ravel(predict(kind="variance")) + column(mean, "se") ** 2)
    side.record.compare(PART, "The standard deviation of a new count", column(theirs, "se"), sd, sd)


def _latent(side: FitSide, item: LatentMeans, means: Array, variance: Array, floor: Array, wider: Array | None) -> None:
    """``wider`` is the variance at the adjusted maximum."""
    fit, record, part = side.result, side.record, "random effects"
    if item.kind == "effect":
        table, names, what = (
            fit.random_effects(item.name).iloc[item.at],
            ("estimate", "se"),
            f"an effect of {item.name}",
        )
    else:
        try:
            table, names, what = fit.true_values().iloc[item.at], (item.name, f"se[{item.name}]"), f"a true {item.name}"
        except InputError:
            return
    mean, sd = np.broadcast_arrays(means[0], np.sqrt(np.maximum(variance, 0)))
    unit = np.maximum(np.maximum(sd, floor), 1e-9 * np.abs(mean))
    record.compare(part, f"The value of {what}", table[names[0]], mean, unit)
    record.compare(part, f"The standard error of {what}", table[names[1]], sd, unit)
    if item.kind == "effect" and side.inference.adjusted is not None and wider is not None and side.inside.all():
        slopes = side.slopes(means)
        t = t_quantile(side.inference.degrees(slopes @ side.to_fit), 0.95)
        half = np.hypot(side.reach(slopes, 0.95)[0], t * np.sqrt(np.ravel(wider).clip(0)))
        side.compare_ends(part, what, table, mean.ravel(), (half, half), np.ravel(unit), limit=_FAR_GAP)
