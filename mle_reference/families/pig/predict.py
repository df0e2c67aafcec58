"""Predictions for new rows: one column for each count."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import special

from mle_reference.arrays import Array, floats, quiet, whole_number
from mle_reference.contract.quantity import AtScore, Latent, Outcome, Quantity, Scale
from mle_reference.errors import InputError, choose, listing
from mle_reference.families.pig.arrays import CountArrays
from mle_reference.families.pig.coding import Coding
from mle_reference.families.pig.counts import read_counts
from mle_reference.families.pig.law import Law, unknown_spread
from mle_reference.families.pig.mixed import MixedCounts
from mle_reference.families.pig.own import factor_given_counts
from mle_reference.families.pig.probability import log_zero, row_terms
from mle_reference.families.pig.rows import own_integrals
from mle_reference.latent.effects import Conditional, shifts
from mle_reference.latent.grouping import find_clusters
from mle_reference.latent.levels import Level, factors_by_level
from mle_reference.tables.columns import take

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
_EFFECTS = ("auto", "group", "typical", "population")


def predictor(
    coding: Coding, covariates: Sequence[str], new: pd.DataFrame, kind: str, count: int | None, effects: str
) -> Quantity:
    """See `CountFit.predict`."""
    if isinstance(kind, str) and kind in _EFFECTS and effects == "auto":
        kind, effects = "mean", kind  # as for ratings
    choose("kind of prediction", kind, list(_SCALES))
    choose("way to treat the effects", effects, _EFFECTS)
    _check_kind(coding.arrays, kind, count)
    at = 0 if count is None else whole_number("count", count, 0)
    arrays = coding.new(new)
    known = _known_counts(arrays, new) if kind == "conditional" else np.zeros(0)
    levels = () if effects == "typical" else arrays.levels
    z, clusters = coding.z(new) if levels else [], [np.full(len(new), -1) for _ in levels]
    if effects != "population":
        clusters = [find_clusters(coding.groupings, level, new, covariates, effects == "group") for level in levels]
    unknown = [columns * (codes < 0)[:, None] for columns, codes in zip(z, clusters, strict=True)]
    effects_of = _Effects(coding.arrays, levels, z, clusters)

    @quiet
    def law_at(params: Array, shift: Array | float) -> Law:
        return Law.of(arrays, params, shift, unknown_spread(levels, unknown, params))

    @quiet
    def given(params: Array, shift: Array | float) -> Array:
        if kind == "link":
            return arrays.log_means(params) + np.reshape(shift, (-1, 1))
        law = law_at(params, shift)
        return _given_counts(law, known) if kind == "conditional" else _value(law, kind, at)

    def value(params: Array, latent: Latent) -> Array:
        return given(params, effects_of.shift(params, latent))

    def along_effects(params: Array) -> AtScore:
        """The data fix the clusters' effects only roughly."""
        shift, sd = effects_of.shift(params, {}), effects_of.doubt(params)
        return lambda score: given(params, shift + score * sd)

    def along_factor(params: Array) -> AtScore:
        """So they do the row's own factor, whose quantiles these are, also at a score for each row."""
        law = law_at(params, 0.0)
        return lambda score: law.means * _factor(law, known, special.ndtr(score))[:, :1]

    def factor_variance(params: Array) -> Array:
        law = law_at(params, 0.0)
        return law.means**2 * _factor(law, known, 0.5)[:, 1:]

    def count_cdf(params: Array, latent: Latent) -> Callable[[Array], Array]:
        law = law_at(params, effects_of.shift(params, latent))
        if effects_of.any_known and not latent and law.sd is not None:
            law = replace(law, sd=np.hypot(law.sd, effects_of.doubt(params)[:, None]))
        return law.cdf

    columns = pd.Index(arrays.responses, name="response")
    if kind == "correlation":
        columns = pd.Index([", ".join(pair) for pair in combinations(arrays.responses, 2)], name="pair")
    quantity = Quantity(lambda params: value(params, {}), new.index, columns, scale=_SCALES[kind])
    if kind == "mean":
        outcome = Outcome(lambda params, latent: law_at(params, effects_of.shift(params, latent)).variance(), count_cdf)
        quantity = replace(quantity, outcome=outcome)
    if kind == "conditional":
        return replace(quantity, along_latent=along_factor, latent_variance=factor_variance)
    return replace(quantity, given_latent=value).with_latent(along_effects) if effects_of.any_known else quantity


class _Effects:
    """What the effects of known clusters add to some rows' log μ. An unknown cluster is −1."""

    def __init__(self, fitted: CountArrays, levels: Sequence[Level], z: list[Array], clusters: list[Array]) -> None:
        self.levels, self.z, self.clusters = levels, z, clusters
        self.any_known = any((codes >= 0).any() for codes in clusters)
        if self.any_known:
            self.conditional = Conditional(MixedCounts(fitted))

    def shift(self, params: Array, latent: Latent) -> Array | float:
        """At a posterior's draw of the effects, or else at their means given the data."""
        if not self.any_known:
            return 0.0
        effects = [latent[f"effect[{each.name}]"] for each in self.levels] if latent else self.conditional.means(params)
        return shifts(effects, self.z, self.clusters)

    def doubt(self, params: Array) -> Array:
        """The standard deviation of `shift` given the data."""
        return np.sqrt(self.conditional.shift_variances(params, self.z, self.clusters))


def slopes(coding: Coding, rows: pd.DataFrame, column: str) -> Callable[[Array], Array]:
    """The exact derivative in one covariate of each row's population mean."""
    arrays, moved = coding.new(rows), coding.slopes(rows, column)
    z, moved_z = coding.z(rows), coding.z(rows, column)

    @quiet
    def function(params: Array) -> Array:
        law = Law.of(arrays, params, sd=unknown_spread(arrays.levels, z, params))
        by_mean = rate = moved.log_means(params)  # the derivative of the mean's logarithm
        for factor, columns, move in zip(factors_by_level(arrays.levels, params), z, moved_z, strict=True):
            rate = rate + np.sum((columns @ factor) * (move @ factor), axis=1, keepdims=True)
        if moved.zero and law.logit is not None:
            rate = rate - special.expit(law.logit) * (moved.zero.matrix @ params[arrays.at.zero])[:, None]
        if arrays.hurdle:
            hazard = -log_zero(law.means, law.tau)
            change = law.means * by_mean
            if moved.dispersion:
                change -= law.tau * hazard**2 / 2 * (moved.dispersion.matrix @ params[arrays.at.tau])[:, None]
            rate = rate - change / (1 + law.tau * hazard) / np.expm1(hazard)
        return law.mean() * rate

    return function


def _check_kind(arrays: CountArrays, kind: str, count: int | None) -> None:
    if (count is None) == (kind in ("probability", "exceedance")):
        raise InputError("count= goes with ``kind='probability'`` or 'exceedance', and each of those needs it.")
    if kind == "zero" and arrays.zero is None:
        raise InputError(
            "``kind='zero'`` needs ``inflation=`` or ``hurdle=``. For P(Y = 0), use ``kind='probability'``, count=0."
        )
    if kind == "correlation" and len(arrays.responses) == 1:
        raise InputError("A correlation needs two or more counts.")
    if kind == "conditional" and (arrays.zero or arrays.levels):
        raise InputError("``kind='conditional'`` is not available with ``inflation=``, ``hurdle=`` or random effects.")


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


def _given_counts(law: Law, known: Array) -> Array:
    """μ E[v | y], where ``known`` has NaN for a count that is not given."""
    counts, used = np.nan_to_num(known), np.where(np.isnan(known), 0, law.means)
    totals = used.sum(axis=1)
    if law.own is None:
        factor = row_terms(counts, used, law.tau[:, 0])[0][5] / totals
    else:
        factor = own_integrals(counts, used, law.own[0], law.tau[:, 0])[1] + 0 * totals  # NaN where a mean is
    return law.means * np.where(totals == 0, 1, factor)[:, None]


def _factor(law: Law, known: Array, probabilities: Array | float) -> Array:
    """(rows, 2): a quantile of v given the counts that are ``known``, and its variance."""
    counts, used = floats(np.nan_to_num(known)), floats(np.where(np.isnan(known), 0, law.means))
    own, rows = np.zeros(known.shape[1]) if law.own is None else floats(law.own[0]), np.zeros(len(known))
    return factor_given_counts(counts, used, own, np.sqrt(law.tau[:, 0]) + rows, probabilities + rows)


def _known_counts(arrays: CountArrays, new: pd.DataFrame) -> Array:
    given = take(new, [name for name in arrays.responses if name in new.columns])
    if not len(given.columns):
        raise InputError(f"``kind='conditional'`` needs at least one of the counts {listing(arrays.responses)}.")
    absent = np.full(len(new), np.nan)
    return np.column_stack([read_counts(given[name]) if name in given else absent for name in arrays.responses])
