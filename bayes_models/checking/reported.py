"""What a fit reports beside its estimates, against the graph's own: standard errors, predictions, latent variables."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayes_models.checking.claim import Claim
from bayes_models.checking.part import Part, gaps_between
from bayes_models.graphs.base import Graph, IncomparableError, LatentMeans, Prediction
from bayes_models.search.mode import Mode, moved_to, on_saddle
from bayes_models.search.surface import FixedPoint, derive
from mle_reference.arrays import Array
from mle_reference.errors import InputError, muted
from mle_reference.results.fit import Fit

MOST_ERROR_GAP = 0.01  # relative, and between two correlations
MOST_DERIVED_GAP = 0.02  # in standard errors; the estimates themselves may each be 0.01 apart
NAMES = ("standard errors", "predictions", "random effects")


class Reported(NamedTuple):
    """The three parts by name, and the graph's standard errors."""

    parts: dict[str, Part]
    errors: Array

    @staticmethod
    def not_compared(reason: str, fit: Fit) -> "Reported":
        """None of the three."""
        return Reported(dict.fromkeys(NAMES, Part.not_compared(reason)), np.full(len(fit.params), np.nan))


def compare_reported(graph: Graph, fit: Fit, mode: Mode, claim: Claim, rng: np.random.Generator) -> Reported:
    """``claim`` has the standard errors under check."""
    inside = ~fit.estimate.marked("boundary")
    if not np.isfinite(fit.estimate.errors[inside]).all():
        return Reported.not_compared("the fit's covariance is singular", fit)
    mode = moved_to(mode, fit.estimate.values)
    if not inside.all() and on_saddle(mode):
        return Reported.not_compared("the fit is on a boundary, and the graph's mode a negligible step inside it", fit)
    try:
        root = graph.covariance(mode)
    except IncomparableError as error:
        return Reported.not_compared(str(error), fit)
    carried = mode.surface.jacobian(mode.x) @ root
    errors = np.where(inside, np.linalg.norm(carried, axis=1), np.nan)
    try:
        derived = _derived(graph, fit, mode, root, rng)
    except IncomparableError as error:
        derived = [Part.not_compared(str(error))] * 2
    return Reported(dict(zip(NAMES, [_errors(fit, mode, carried, claim), *derived], strict=True)), errors)


def _errors(fit: Fit, mode: Mode, root: Array, claim: Claim) -> Part:
    inside = np.flatnonzero(~fit.estimate.marked("boundary"))
    if not len(inside):
        return Part.not_compared("every parameter is on a boundary")
    names, root, theirs = fit.params.index[inside], root[inside], claim.values[inside]
    # A singular sandwich may have a standard error of 0, of which only rounding is left.
    ours, least = np.linalg.norm(root, axis=1), 1e-3 * mode.spread[inside]
    unit = np.maximum(ours, least)
    gaps = np.maximum(gaps_between(theirs, ours, unit) - claim.slack[inside] / unit, 0)
    j, whose = int(gaps.argmax()), "given" if claim.outside else "fit's"
    own, sound = fit.estimate.errors[inside], ours > least
    correlation = fit.estimate.covariance.matrix[np.ix_(inside, inside)] / np.outer(own, own)
    graphs = root @ root.T / np.outer(ours, ours)
    between = np.where(np.outer(sound, sound), gaps_between(correlation, graphs, 1.0), 0)
    if gaps[j] >= between.max():
        worst = f"The {whose} standard error of {names[j]} is {theirs[j]:.5g}, and the graph's {ours[j]:.5g}."
        return Part(gaps[j], MOST_ERROR_GAP, worst)
    i, j = map(int, np.unravel_index(between.argmax(), between.shape))
    worst = (
        f"The estimates of {names[i]} and {names[j]} have a correlation of {correlation[i, j]:.3f} in the fit, "
        f"and of {graphs[i, j]:.3f} in the graph."
    )
    return Part(between[i, j], MOST_ERROR_GAP, worst)


def _derived(graph: Graph, fit: Fit, mode: Mode, root: Array, rng: np.random.Generator) -> list[Part]:
    """The predictions, and the latent variables."""
    x, fixed_points = pt.tensor("x", shape=mode.x.shape, dtype="float64"), list[FixedPoint]()
    items, tensors = graph.derived(x, mode, fixed_points, rng), []
    for item in items:
        tensors += [item.values if isinstance(item, Prediction) else item.mean, item.variance, item.floor]
    found = derive(x, fixed_points, tensors, mode.x, root)
    predictions, latent = [], []
    with muted():  # the user did not ask for these rows
        for k, item in enumerate(items):
            (values, changes), (variance, _), (floor, _) = found[3 * k : 3 * k + 3]
            if isinstance(item, Prediction):
                se = np.sqrt((changes**2).sum(axis=0) + variance)
                predictions.append(_prediction(fit, item, values, se, floor))
            else:
                latent.append(_latent(fit, item, values, np.sqrt(np.maximum(variance, 0)), floor))
    return [_worst(predictions, "the model predicts nothing"), _worst(latent, "the fit reports none")]


def _prediction(fit: Fit, item: Prediction, values: Array, se: Array, floor: Array) -> Part:
    table = fit.predict(fit.model.data.iloc[item.rows].copy(), interval=True, **item.keywords)
    theirs, their_se = (table[name].to_numpy().reshape(len(table), -1) for name in ("estimate", "se"))
    if item.columns is not None:
        theirs, their_se = theirs[:, list(item.columns)], their_se[:, list(item.columns)]
    if _holds_correlations(fit):
        their_se = se
    keywords = ", ".join(f"{key}={value!r}" for key, value in item.keywords.items())
    labels = [f"predict({keywords}) for row {row}" for row in np.flatnonzero(fit.spec.selection.kept)[item.rows]]
    return _between(labels, (theirs, their_se), (values, se), floor)


def _holds_correlations(fit: Fit) -> bool:
    """Under a singular covariance of three effects the fit takes all their correlations as known, and no graph does."""
    kinds = np.array([parameter.kind for parameter in fit.spec.parameters])
    held = fit.estimate.values[(kinds == "correlation") & fit.estimate.marked("boundary")]
    return bool(((held != 0) & (np.abs(held) < 1 - 1e-9)).any())


def _latent(fit: Fit, item: LatentMeans, mean: Array, sd: Array, floor: Array) -> Part:
    if item.kind == "effect":
        table = fit.random_effects(item.name).iloc[item.at]  # type: ignore[attr-defined]
        columns, what = ("estimate", "se"), f"an effect of {item.name}"
    else:
        try:
            table = fit.true_values().iloc[item.at]  # type: ignore[attr-defined]
        except InputError:
            return Part.not_compared("the fit has no true values")
        columns, what = (item.name, f"se[{item.name}]"), f"a true {item.name}"
    theirs = table[columns[0]].to_numpy(), table[columns[1]].to_numpy()
    return _between([what] * len(table), theirs, (mean, sd), floor)


def _between(labels: list[str], theirs: tuple[Array, Array], ours: tuple[Array, Array], floor: Array) -> Part:
    """Values and their standard errors, with a first axis of ``labels``."""
    values, se = np.broadcast_arrays(*ours)
    unit = np.maximum(np.maximum(se, floor), 1e-9 * np.abs(values))
    gaps = np.array([gaps_between(theirs[0], values, unit), gaps_between(theirs[1], se, unit)])
    kind, *at = map(int, np.unravel_index(gaps.argmax(), gaps.shape))
    subject = ("The value", "The standard error")[kind]
    one, other = theirs[kind][tuple(at)], (values, se)[kind][tuple(at)]
    worst = f"{subject} of {labels[at[0]]} is {one:.5g} in the fit, and {other:.5g} in the graph."
    return Part(gaps.max(), MOST_DERIVED_GAP, worst)


def _worst(parts: list[Part], reason: str) -> Part:
    compared = [part for part in parts if not part.skipped]
    if compared:
        return max(compared, key=lambda part: part.gap)
    return parts[0] if parts else Part.not_compared(reason)
