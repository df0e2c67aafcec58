"""Cheap checks that the model suits the counts, each of which names its remedy."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mle_reference.arrays import Array, floats
from mle_reference.contract.estimate import Estimate
from mle_reference.counts.arrays import CountArrays
from mle_reference.counts.law import Law
from mle_reference.errors import Doubt, Note, listing
from mle_reference.latent.levels import has_outermost
from mle_reference.numerics.sandwich import CORRECTED, POWERS
from mle_reference.regression.problem import CovarianceOf

# The statistics are skewed in small samples, so these lie far beyond a normal's quantiles.
_SPLIT_Z, _ZEROS_Z, _POISSON_Z = 5.0, 4.0, 5.0
_SUSPECT_Z = 1.0  # for the sandwich: a false alarm widens intervals a little, and a lesser flaw hardly narrows them
# In a vast table any flaw is significant, so it must also be large enough to matter.
_SPLIT_RATIO, _ZEROS_SHARE, _POISSON_RATIO = 1.15, 0.02, 1.5


class _Split(NamedTuple):
    ratio: float = 1.0  # the variance with which a row's total is split, over that which the model allows
    z: float = 0.0


def with_misfit(arrays: CountArrays, found: Estimate, covariance_of: CovarianceOf) -> Estimate:
    """An estimate with the notes of these checks, and with intervals by the sandwich where counts may vary apart."""
    cov, covariance = found.options["cov"], found.covariance
    if arrays.levels and not arrays.sampled:  # a repeated cluster repeats its rows
        arrays = replace(arrays, weights=arrays.weights * arrays.cluster_weights[arrays.levels[0].codes])
    means = np.exp(arrays.log_means(found.values)) * arrays.observed
    split = _split_dispersion(arrays, means)
    observed = covariance if cov == "observed" else covariance_of("observed")[0]
    notes = _misfit_notes(arrays, found.values, means, split, observed.root)
    if cov not in POWERS:
        notes = notes or _poisson_notes(arrays, means)
        if _has_units(arrays) and split.z > _SUSPECT_Z:
            # The coefficients are consistent all the same, so only their intervals need the sandwich.
            sandwich, doubts = covariance_of(CORRECTED)
            covariance = replace(covariance, leverages=sandwich.leverages)
            notes = [*(note for note in doubts if note.code == "one_unit_decides"), *notes]
    return replace(found, covariance=covariance, notes=(*found.notes, *notes))


def _has_units(arrays: CountArrays) -> bool:
    """Whether any rows or clusters are independent, as a sandwich needs. Crossed groupings leave none."""
    return not arrays.levels or has_outermost(arrays.levels)


def _misfit_notes(arrays: CountArrays, params: Array, means: Array, split: _Split, axes: Array) -> list[Note]:
    """``axes`` is a root of the model's own covariance of ``params``."""
    if arrays.zero:
        return []
    taus = arrays.taus(params)
    if len(arrays.responses) > 1 and not arrays.own:
        if opposed := _negative_dependence(arrays, means, taus):
            return opposed
        if unshared := _unshared_factor(arrays, split):
            return unshared
    groupings = [level.codes for level in arrays.levels] if arrays.clusters is None else [arrays.clusters]
    if arrays.sampled:  # unequal weights have a design effect of their own
        groupings.append(np.arange(len(means)))
    chances = Law.fitted(arrays, params).rough_zero_chance()
    for j in range(len(arrays.responses)):
        taken_up = partial(_variance_taken_up, arrays, j, means, taus, axes)
        if note := _excess_zeros(arrays, j, chances[:, j], taken_up, groupings):
            return [note]
    return []


def _poisson_notes(arrays: CountArrays, means: Array) -> list[Note]:
    """For Poisson counts with the model's own standard errors: Σ ((y − μ)² − y)/μ has mean 0 and variance 2n."""
    if not arrays.held or arrays.own or arrays.zero or arrays.levels:
        return []
    for name, counts, own in zip(arrays.responses, arrays.counts.T, means.T, strict=True):
        used = own > 0.01  # one count at a tiny mean would decide the sum
        w, y, mu = arrays.weights[used], counts[used], own[used]
        excess = w @ (((y - mu) ** 2 - y) / mu)
        if excess > max(_POISSON_Z * np.sqrt(2 * w.sum()), (_POISSON_RATIO - 1) * w.sum()):
            note = Doubt(
                f"{name} has {1 + excess / w.sum():,.1f} times the variance of Poisson counts, so these standard "
                "errors are too small.",
                "overdispersion",
                advice="Leave out ``tau=0``, or use ``cov='kauermann-carroll'``.",
                columns=name,
            )
            return [note]
    return []


def _negative_dependence(arrays: CountArrays, means: Array, taus: Array) -> list[Note]:
    """A note on the pair of counts whose Pearson residuals are most clearly opposed, if any is."""
    seen, w = (means > 1e-10).astype(float), arrays.weights
    residuals = np.where(seen, (arrays.counts - means) / np.sqrt(means * (1 + taus[:, None] * means)), 0)
    squares = (residuals**2).T * w @ seen
    correlation = np.nan_to_num(residuals.T * w @ residuals / np.sqrt(squares * squares.T))
    z = correlation * np.sqrt(seen.T * w @ seen)
    one, other = sorted(np.unravel_index(np.argmin(z), z.shape))
    on_boundary = not (taus.any() or arrays.held or arrays.levels)
    if z[one, other] > (-1e-3 if on_boundary else -2.58):
        return []
    note = Note(
        f"{arrays.responses[one]} and {arrays.responses[other]} are negatively correlated given the covariates (r = "
        f"{correlation[one, other]:.2f}), and this model cannot give negative dependence.",
        "negative_dependence",
        advice="Fit them one at a time.",
        columns=[arrays.responses[one], arrays.responses[other]],
    )
    return [note.as_doubt(not on_boundary)]


def _split_dispersion(arrays: CountArrays, means: Array) -> _Split:
    """Test how a row's total is split among the counts.

    With one factor, the total s is split as a multinomial with the shares π = μ/M, whatever the factor's law.
    Then Σ y(y − 1)/π − s(s − 1) has mean 0 and variance 2(J − 1)s(s − 1) (Potthoff and Whittinghill 1966).
    """
    if len(arrays.responses) < 2 or arrays.own:
        return _Split()
    w = arrays.weights
    y, mu = floats(arrays.counts.T), floats(means.T)  # (counts, rows)
    totals = y.sum(axis=0)
    expected = totals * mu / mu.sum(axis=0)
    # The same statistic over s, in a form that does not cancel.
    excess = w @ (np.where(expected > 0, ((y - expected) ** 2 - y) / expected, 0).sum(axis=0) + (totals > 0))
    freedom = w @ ((np.sum(mu > 1e-10, axis=0) - 1).clip(0) * (1 - 1 / np.maximum(totals, 1)))
    return _Split(1 + excess / freedom, excess / np.sqrt(2 * freedom)) if freedom > 0 else _Split()


def _unshared_factor(arrays: CountArrays, split: _Split) -> list[Note]:
    ratio, z = split
    if not (z > _SPLIT_Z and ratio > _SPLIT_RATIO):
        return []
    relief = " The default intervals and tests of the coefficients use the sandwich, and hold."
    return [
        Doubt(
            f"{listing(arrays.responses)} do not share one factor: a row's total is split among them with "
            f"{ratio:,.1f} times the variance that this model allows (z = {z:,.1f}), so its standard errors are too "
            f"small.{relief if _has_units(arrays) else ''}",
            "no_shared_factor",
            advice="Use ``own_dispersion=True``, or fit them one at a time.",
            columns=arrays.responses,
        )
    ]


def _variance_taken_up(arrays: CountArrays, j: int, means: Array, taus: Array, axes: Array) -> float:
    """The variance of the expected number of zeros of count j, by the delta method; 0 where that is not worked out."""
    if arrays.own or arrays.levels:
        return 0.0
    distribution = arrays.distribution
    slopes = np.zeros(arrays.at.effects.stop)
    chances = arrays.weights * np.exp(distribution.log_zero(means[:, j], taus))
    by_mean, by_tau = chances * distribution.scores(0 * taus, np.maximum(means[:, j], 1e-50), taus)
    slopes[arrays.blocks[j]] = by_mean @ arrays.designs[j]
    slopes[arrays.at.tau] = (by_tau * taus) @ arrays.dispersion.matrix if arrays.dispersion else by_tau.sum()
    return float(np.sum((slopes @ axes) ** 2))


def _excess_zeros(
    arrays: CountArrays, j: int, chance: Array, taken_up: Callable[[], float], groupings: list[Array]
) -> Doubt | None:
    """A count's zeros against their expected number, less the variance that fitting has ``taken_up`` (Moore 1977).

    To take up none only makes the check more cautious.
    """
    w = arrays.weights * arrays.observed[:, j]
    is_zero = arrays.counts[:, j] == 0
    excess, variance = w @ (is_zero - chance), w @ (chance * (1 - chance))
    if excess < max(5, _ZEROS_SHARE * min(w @ chance, w @ (1 - chance))):
        return None
    residuals = is_zero - chance - excess / w.sum()
    design_effects = [np.sum(np.bincount(codes, w * residuals) ** 2) / (w @ residuals**2) for codes in groupings]
    z = excess / np.sqrt(max(variance - taken_up(), 0.05 * variance) * max([1.0, *design_effects]))
    if not z > _ZEROS_Z:
        return None
    remedy = "``inflation='1'`` or ``hurdle='1'``, with covariates in place of the 1 if they may matter"
    remedy = f"Fit it alone, with {remedy}" if len(arrays.responses) > 1 else f"Use {remedy}"
    return Doubt(
        f"{arrays.responses[j]} has far too many zeros for this model: {w @ is_zero:,.0f}, where {w @ chance:,.0f} "
        f"are expected (z = {z:,.1f}).",
        "excess_zeros",
        advice=f"{remedy}; or leave out ``tau=0``." if arrays.held else f"{remedy}.",
        columns=arrays.responses[j],
    )
