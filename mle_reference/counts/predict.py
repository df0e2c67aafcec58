"""Predictions for new rows: one column for each count."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import special

from mle_reference.arrays import Array, floats, quiet, whole_number
from mle_reference.contract.quantity import AtScore, Latent, Outcome, Quantity, Scale
from mle_reference.contract.rowwise import Linear
from mle_reference.counts.arrays import CountArrays, Side
from mle_reference.counts.coding import CountCoding
from mle_reference.counts.columns import read_counts
from mle_reference.counts.law import Law
from mle_reference.errors import InputError, choose, listing
from mle_reference.regression.predict import EFFECTS
from mle_reference.regression.spec import ShiftOf
from mle_reference.responses.kernels.own_factors import factor_given_counts
from mle_reference.responses.several_counts import own_integrals
from mle_reference.tables.columns import take

_LONGEST_LOGIT_MOVE = 2.0
_SCALES: dict[str, Scale] = {
    "mean": "log",
    "link": "identity",
    "variance": "log",
    "probability": "logit",
    "exceedance": "logit",
    "conditional": "log",
    "zero": "logit",
    "dispersion": "log",
    "correlation": "logit",
}


def prediction(
    coding: CountCoding, new: pd.DataFrame, shift_of: ShiftOf, kind: str, count: int | None, effects: str
) -> Quantity:
    """See `CountFit.predict`."""
    if isinstance(kind, str) and kind in EFFECTS and effects == "auto":
        kind, effects = "mean", kind  # as for ratings
    choose("kind of prediction", kind, list(_SCALES))
    choose("way to treat the effects", effects, EFFECTS)
    _check_kind(coding.arrays, kind, count)
    at = 0 if count is None else whole_number("count", count, 0)
    arrays = coding.new(new)
    shift = shift_of(effects)
    columns = pd.Index(coding.arrays.responses, name="response")
    if kind == "conditional":
        if arrays.zero or arrays.levels or shift.by_draw:
            raise InputError(
                "``kind='conditional'`` is not available with ``inflation=``, ``hurdle=``, random effects or a "
                "mismeasured covariate."
            )
        return _conditional(arrays, _known_counts(arrays, new), new.index, columns)
    if kind == "correlation":
        columns = pd.Index([", ".join(pair) for pair in combinations(arrays.responses, 2)], name="pair")

    def response(log_means: Array, variance: Array, dispersion: Array, own: Array, logit: Array) -> Array:
        if kind == "link":
            return log_means
        if kind == "probability" and len(starts := 1 + np.flatnonzero(np.diff(own, axis=0).any(axis=1))):
            runs = zip(*(np.split(each, starts) for each in (log_means, variance, dispersion, own, logit)), strict=True)
            return np.concatenate([response(*run) for run in runs])  # its integral takes one draw's own τ
        law = Law(
            arrays.distribution,
            np.exp(log_means),
            np.exp(dispersion) if arrays.dispersion else dispersion,
            own if arrays.own else None,
            np.sqrt(variance) if variance.any() else None,
            logit if arrays.zero else None,
            arrays.hurdle,
        )
        return _value(law, kind, at)

    @quiet
    def variance(params: Array, latent: Latent) -> Array:
        return Law.of(arrays, params, *shift.moments(params, latent)).variance()

    @quiet
    def count_cdf(params: Array, latent: Latent) -> Callable[[Array], Array]:
        mean, sd = shift.moments(params, latent)
        return Law.of(
            arrays, params, mean, sd if latent or sd is None else np.hypot(sd, shift.conditional_sd(params))
        ).cdf

    quantity = shift.quantity(response, _predictors(arrays), columns, _SCALES[kind])
    outcome = Outcome(variance, count_cdf, partial(_plausible, coding.arrays))
    return replace(quantity, outcome=outcome) if kind == "mean" else quantity


def _plausible(arrays: CountArrays, errors: Array) -> Array:
    """A faint inflation's logit has a huge standard error, and half of its normal errors would make every count 0."""
    if arrays.zero is None:
        return errors
    moves = np.sqrt(np.average((errors[:, arrays.at.zero] @ arrays.zero.matrix.T) ** 2, 1, arrays.weights))
    shortened = errors.copy()
    shortened[:, arrays.at.zero] /= np.maximum(moves / _LONGEST_LOGIT_MOVE, 1)[:, None]
    return shortened


def _predictors(arrays: CountArrays) -> list[Linear]:
    """log μ, τ or the predictor of its logarithm, the counts' own τ, and the zeros' logit."""
    at, distinct = arrays.at, {id(x): x for x in arrays.designs}
    owners = np.repeat(list(distinct), [x.shape[1] for x in distinct.values()])
    uses = np.array([owners == id(x) for x in arrays.designs])  # (counts, columns)

    def coefficients(params: Array) -> Array:
        by_count = np.zeros(uses.shape)
        by_count[uses] = params[: at.own.start]
        return by_count.T

    def side(own: Side | None, where: slice) -> Linear:
        if own is None:
            return Linear.common(lambda params: np.max(params[where], initial=0.0))
        return Linear.of(own.matrix, lambda params: params[where], own.offset)

    log_means = Linear.of(np.hstack(list(distinct.values())), coefficients, arrays.offsets)
    own = Linear.common(lambda params: np.maximum(params[at.own], 0))
    return [log_means, side(arrays.dispersion, at.tau), own, side(arrays.zero, at.zero)]


def _check_kind(arrays: CountArrays, kind: str, count: int | None) -> None:
    if (count is None) == (kind in ("probability", "exceedance")):
        raise InputError("count= goes with ``kind='probability'`` or 'exceedance', and each of those needs it.")
    if kind == "zero" and arrays.zero is None:
        raise InputError(
            "``kind='zero'`` needs ``inflation=`` or ``hurdle=``. For P(Y = 0), use ``kind='probability'``, count=0."
        )
    if kind == "correlation" and len(arrays.responses) == 1:
        raise InputError("A correlation needs two or more counts.")


def _value(law: Law, kind: str, count: int) -> Array:
    if kind == "probability":
        return np.exp(law.log_mass(count))
    if kind == "exceedance":
        return np.exp(law.log_tails(count)[1])
    if kind == "zero" and law.logit is not None:
        return special.expit(law.logit)
    if kind == "dispersion":
        own = 0.0 if law.own is None else law.own
        return law.tau + own + law.tau * own + 0 * law.means
    return {"mean": law.mean, "variance": law.variance, "correlation": law.correlations}[kind]()


def _conditional(arrays: CountArrays, known: Array, index: pd.Index, columns: pd.Index) -> Quantity:
    """μ E[v | y], where ``known`` has NaN for a count that is not given. The counts fix v only roughly."""
    counts, rows = floats(np.nan_to_num(known)), np.zeros(len(known))
    quadratic = arrays.distribution.quadratic or arrays.distribution
    gamma = arrays.distribution.factor.gamma

    def variances(law: Law) -> Array:
        return law.distribution.factor_variance(law.means, law.tau)[:, 0]

    def given(params: Array) -> tuple[Law, Array]:
        law = Law.of(arrays, params)
        return law, floats(np.where(np.isnan(known), 0, law.means))

    @quiet
    def function(params: Array) -> Array:
        law, used = given(params)
        totals, sums = used.sum(axis=1), counts.sum(axis=1)
        if law.own is None:
            factor = (sums - quadratic.scores(sums, totals, variances(law))[0]) / totals
        else:
            factor = own_integrals(gamma, counts, used, law.own[0], law.tau[:, 0])[1]
            factor = np.where(np.isfinite(totals), factor, np.nan)
        return law.means * np.where(totals == 0, 1, factor)[:, None]

    @quiet
    def spread(params: Array, probabilities: Array | float) -> tuple[Array, Array]:
        """μ times a quantile of v, and its variance."""
        law, used = given(params)
        if law.own is None:
            factor = quadratic.factor_given_counts(counts, used, variances(law), probabilities + rows)
        else:
            factor = factor_given_counts(
                counts, used, floats(law.own[0]), np.sqrt(law.tau[:, 0]), gamma, probabilities + rows
            )
        return law.means * factor[:, :1], law.means**2 * factor[:, 1:]

    def along(params: Array) -> AtScore:
        return lambda score: spread(params, special.ndtr(score))[0]

    return Quantity(
        function, index, columns, scale="log", along_latent=along, latent_variance=lambda params: spread(params, 0.5)[1]
    )


def _known_counts(arrays: CountArrays, new: pd.DataFrame) -> Array:
    given = take(new, [name for name in arrays.responses if name in new.columns])
    if not len(given.columns):
        raise InputError(f"``kind='conditional'`` needs at least one of the counts {listing(arrays.responses)}.")
    absent = np.full(len(new), np.nan)
    return np.column_stack([read_counts(given[name]) if name in given else absent for name in arrays.responses])
