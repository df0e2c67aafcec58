"""The intraclass correlation: on the latent scale where the response has one, and otherwise on its own."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bayes_models.checking.averages import ChangedRows, GraphPredictions, effects_variance
from bayes_models.checking.checked import CheckedFit, CheckedResult
from bayes_models.checking.intervals import IntervalCheck
from bayes_models.checking.views import View
from bayes_models.graphs.base import IncomparableError
from mle_reference.arrays import Array

_MOST_ROWS = 1_000  # distinct ones, for each of which the effects are integrated twice over
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(13)


def compare_icc(checked: CheckedResult, intervals: IntervalCheck | None = None) -> None:
    view = checked.view
    with checked.record.attempt("icc()"):
        table = checked.result.icc()
        latent = view.latent_variance is not None or view.spec.is_normal
        intraclass = partial(_of_latent, view) if latent else _of_counts(view)
        values = intraclass(checked.points[:, : len(view.graph.names)])
        if not isinstance(checked, CheckedFit) or intervals is None or checked.inference.profiles is None:
            checked.compare("intervals", "icc()", table, values, floor=1e-4)
            return
        checked.compare_estimates("intervals", "icc()", table.filter(["estimate", "se"]), values, 1e-4)
        ends = table[["lower", "upper"]].to_numpy()
        if not latent:
            _compare_reach(checked, ends, intraclass, intervals)
        elif len(table) == 1 and not view.spec.is_normal:
            # It rises with one standard deviation, and takes the ends of that.
            ours = intraclass(np.clip(checked.result.conf_int().to_numpy().T, -1e100, 1e100))
            checked.record.compare("intervals", "An end of icc()", ends, ours, np.fmax(np.ptp(ours) / 4, 1e-4))
        elif intervals.by_likelihood and intervals.large:
            checked.compare("intervals", "icc()", table, values)
        else:
            inner = ends[0, (ends[0] > 1e-4) & (ends[0] < 1)][-1:]
            intervals.compare_variance("icc()", lambda params: intraclass(params)[0], inner, False)


def _of_latent(view: View, params: Array) -> Array:
    """(..., groupings): the share of the latent variance that two rows of one cluster have in common."""
    levels = {k: level for k, level in enumerate(view.spec.levels) if "Intercept" in level.names}
    variances = {k: params[..., view.graph.names.index(f"sd[Intercept|{own.name}]")] ** 2 for k, own in levels.items()}
    shared = [sum(variances.get(other, 0) for other in (k, *level.within)) for k, level in levels.items()]
    own: Any = params[..., view.graph.names.index("residual_var")] if view.spec.is_normal else view.latent_variance
    return np.stack([each / (sum(variances.values()) + own) for each in shared], axis=-1)


def _of_counts(view: View) -> Callable[[Array], Array]:
    """From (points, parameters) to (points, groupings × counts): the rows' mean share of variance between clusters."""
    spec, names = view.spec, view.graph.names
    kinds = spec.data.groupby(sorted(spec.design_columns) or np.zeros(len(spec.data)), observed=True).ngroup()
    first = np.unique(kinds, return_index=True)[1]
    weights = np.bincount(kinds, spec.row_weights)
    if len(first) > _MOST_ROWS:
        raise IncomparableError(f"the table has over {_MOST_ROWS:,} distinct rows")
    rows = {"all": ChangedRows.as_true(spec.data.iloc[first])}
    predictions = GraphPredictions(view, rows, ["variance", "dispersion"])

    def at(params: Array) -> Array:
        def moment(power: int, shifts: Array) -> Array:
            """(shifts, rows, counts): E[y] or E[y²] given z'b."""
            given = predictions.at(names, np.tile(params, (len(shifts), 1)), (), shifts)["all"]
            mean = given["response"]
            variance = mean + given["dispersion"] * mean**2 if mean.shape[-1] > 1 else given["variance"]
            return mean if power == 1 else variance + mean**2

        def mean_given(shifts: Array, rest: Array) -> Array:
            return np.array([_averaged(lambda b, own=own: moment(1, own + b), rest, 1) for own in shifts])

        named = dict(zip(names, params, strict=True))
        variances = np.array([effects_variance(level, named, level.z[first]) for level in spec.levels])
        whole = variances.sum(axis=0)
        mean, square = (_averaged(partial(moment, power), whole, power) for power in (1, 2))
        found = []
        for k, level in enumerate(spec.levels):
            shared = variances[[k, *level.within]].sum(axis=0)
            rest = np.maximum(whole - shared, 0)
            between = _averaged(lambda b, rest=rest: mean_given(b, rest) ** 2, shared, 2) - mean**2
            found.append(np.average(np.nan_to_num(between / (square - mean**2)), axis=0, weights=weights))
        return np.concatenate(found)

    return lambda points: np.array([at(params) for params in points])


def _averaged(function: Callable[..., Array], variance: Array, power: int) -> Array:
    """Over a normal b for each row. The function grows as e^(power·b), so the nodes are put where its mass lies."""
    if not variance.any():
        return function(variance[None])[0]
    nodes = power * variance + np.outer(_NODES, np.sqrt(variance))
    chances = (_WEIGHTS / _WEIGHTS.sum())[:, None] * np.exp(power * (power * variance / 2 - nodes))
    return np.sum(chances[..., None] * function(nodes), axis=0)


def _compare_reach(
    checked: CheckedFit, ends: Array, intraclass: Callable[[Array], Array], intervals: IntervalCheck
) -> None:
    """With one standard deviation and no τ, the interval holds the values at the ends of that one's."""
    spreads = intervals.variances
    if spreads.sum() == 1 and (limits := checked.result.conf_int().to_numpy()[spreads]).max() < 3:
        ours = intraclass(np.where(spreads, limits.T, checked.points[0])).T
        inside = np.column_stack([np.fmax(ends[:, 0], ours[:, 0]), np.fmin(ends[:, 1], ours[:, 1])])
        checked.record.compare("intervals", "An end of icc()", inside, ours, np.fmax(np.ptp(ours) / 4, 1e-4))
