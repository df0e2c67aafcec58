"""The graphs' own sandwich: corrected for leverage, with degrees of freedom for any combination of the estimates.

All is along axes on which the information is the identity, and Q_i is independent unit i's share of it. The fit pulls
that unit's score towards zero by I − Q_i. Kauermann and Carroll (2001) multiply the score by the inverse root of that,
and Mancl and DeRouen (2001) by its inverse. The degrees of freedom are Bell and McCaffrey's (2002).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg

from bayes_models.algebra import Array
from bayes_models.search.mode import Mode, central_steps, curvature_root, inverse_root, root_of
from bayes_models.search.replicates import Replicated

if TYPE_CHECKING:
    from mle_reference.numerics.sandwich import Strata

CORRECTED = "kauermann-carroll"
POWERS = {"robust": 0.0, CORRECTED: 0.5, "mancl-derouen": 1.0}
_CELLS = 10_000_000  # in the shares of the units that are examined. Those with the least scores share the rest evenly.
_DENSE = 600  # units, up to which the degrees of freedom allow for what centring within strata takes
_STEP = 0.02  # of the second differences, in standard errors


@dataclass(frozen=True, eq=False)
class Units:
    """Only the first axes, which move nothing but thresholds and coefficients, have leverages of their own.

    Along the others, a unit has the mean of those.
    """

    axes: Array  # (search coordinates, axes)
    scores: Array  # (units, axes)
    examined: Array  # the positions of some units
    shares: Array  # (examined, first axes, first axes)
    repeats: Array  # (units,): how many equal ones each stands for
    weights: Array  # (units,): the sampling weights that its score and its share hold
    strata: "Strata | None" = None  # of a survey
    replicated: Replicated | None = None  # where a survey's replicate weights stand in for its units

    @property
    def most_freedom(self) -> float:
        """The units, less 1 or less the strata that hold any."""
        if self.replicated:
            return self.replicated.freedom
        return self.repeats.sum() - (1 if self.strata is None else len(np.unique(self.strata.of_cluster)))

    @property
    def source(self) -> str:
        """What their corrected sandwich is called."""
        if self.replicated:
            return "covariance of the survey's replicates"
        return "Kauermann-Carroll sandwich" if self.strata is None else "design's corrected sandwich"

    def root(self, kind: str) -> Array:
        """(axes, axes): a root of one of the sandwiches in `POWERS`."""
        return root_of(self.meat(kind))

    def meat(self, kind: str) -> Array:
        """The covariance of the scores' total: Σ u_i u_i', or in a survey the design's."""
        if self.replicated:
            return self.replicated.root @ self.replicated.root.T
        scores = self.corrected(POWERS[kind])
        if self.strata is None:
            return scores.T * self.repeats @ scores
        # Binder's factors allow for the mean leverage already.
        return _within_strata(scores * (1 - 1 / len(scores)) ** POWERS[kind], self.strata)

    def corrected(self, power: float) -> Array:
        """The scores times (I − Q_i)^−power."""
        if not power:
            return self.scores
        leverages, directions = self._spectrum
        first = self.shares.shape[1]
        scores = self.scores * _inflation(self._mean_leverages, power)[:, None]
        along = np.einsum("uab,ua->ub", directions, self.scores[self.examined, :first]) * _inflation(leverages, power)
        scores[self.examined, :first] = np.einsum("uab,ub->ua", directions, along)
        return scores

    def freedom(self, contrast: Array, variance: float) -> float:
        """Of the corrected ``variance`` of a contrast of length 1: Satterthwaite's, were the scores normal.

        What that variance has over the model's is put down to dependence within units, which grows with their size.
        """
        leverages, directions = self._spectrum
        first = self.shares.shape[1]
        means = self._mean_leverages
        # Each unit's term has a variance of its ``own``, less the square of what the fit takes from it.
        taken = np.outer(means * _inflation(means, 0.5), contrast)
        along = np.einsum("uab,a->ub", directions, contrast[:first]) * _inflation(leverages, 0.5)
        taken[self.examined, :first] = np.einsum("uab,ub->ua", directions, along * leverages)
        own = means * _inflation(means, 1.0)
        own[self.examined] *= contrast[first:] @ contrast[first:]
        own[self.examined] += np.sum(along**2 * leverages, axis=1)
        lost = np.sum(taken**2, axis=1)
        sizes = means / self.weights
        unsampled = 1 if self.strata is None else _unsampled(self.strata)[self.strata.of_cluster]
        expected = self.repeats * self.weights * (own - lost) * unsampled  # each unit's part of the model's variance
        loads = self.weights * (1 + sizes * max(variance - expected.sum(), 0) / (expected @ sizes))
        if self.strata is not None and len(own) <= _DENSE:
            covariance = np.sqrt(np.outer(loads, loads)) * (np.diag(own) - taken @ taken.T)  # of the units' terms
            stratum = self.strata.of_cluster
            sampled = np.where(self.strata.sampled > 1, self.strata.sampled, np.inf)[stratum]
            centring = np.eye(len(stratum)) - (stratum == stratum[:, None]) / sampled
            form = centring * unsampled / (1 - 1 / sampled) @ covariance
            return float(np.fmin(form.trace() ** 2 / np.sum(form * form.T), self.most_freedom))
        pairs = taken.T * (self.repeats * loads) @ taken
        squares = self.repeats @ (loads**2 * own * (own - 2 * lost)) + np.sum(pairs**2)
        return float(np.fmin((self.repeats @ (loads * (own - lost))) ** 2 / squares, self.most_freedom))

    def concentration(self) -> Array:
        """Σ Q_i², which is largest in the directions that the fewest units decide."""
        leverages, directions = self._spectrum
        first = self.shares.shape[1]
        counts = self.repeats * self.weights**2
        total = counts @ self._mean_leverages**2 * np.eye(self.scores.shape[1])
        each = directions * leverages[:, None] * np.sqrt(counts[self.examined])[:, None, None]
        total[:first, :first] = np.tensordot(each, each, ([0, 2], [0, 2]))
        return total

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """A leverage over 1, which only a likelihood that is not concave has, is Fay and Graubard's (2001) bound."""
        values, directions = np.linalg.eigh(self.shares)
        return np.select([np.abs(values - 1) < 1e-4, values > 1], [1.0, 0.75], np.maximum(values, 0)), directions

    @cached_property
    def _mean_leverages(self) -> Array:
        means, others = np.zeros(len(self.scores)), self.weights.copy()
        if self.shares.size:
            means[self.examined] = np.clip(self.shares.diagonal(0, 1, 2).mean(axis=1), 0, 1)
            others[self.examined] = 0
        return means + others * max(1 - self.repeats @ means, 0) / (self.repeats @ others or 1.0)


def _within_strata(scores: Array, strata: "Strata") -> Array:
    """Σ_h (1 − n_h/N_h) n_h/(n_h − 1) Σ_i (u_hi − ū_h)(u_hi − ū_h)', after Binder (1983)."""
    # Each sampled unit is written out, with a score of 0 where the model has none of its rows.
    absent = strata.sampled - np.bincount(strata.of_cluster, minlength=len(strata.sampled))
    stratum = np.append(strata.of_cluster, np.repeat(np.arange(len(absent)), absent))
    scores = np.pad(scores, ((0, absent.sum()), (0, 0)))
    sampled = strata.sampled[stratum]
    means = np.column_stack([np.bincount(stratum, column) for column in scores.T])[stratum] / sampled[:, None]
    deviations = scores - means * (sampled > 1)[:, None]  # a stratum's only unit is taken about the grand mean, 0
    factors = _unsampled(strata)[stratum] * sampled / np.maximum(sampled - 1, 1)
    return deviations.T * factors @ deviations


def _unsampled(strata: "Strata") -> Array:
    """Each stratum's 1 − n_h/N_h. Where one with a single unit is taken to be like the others, they carry its part."""
    lonely = (strata.sampled == 1) & (strata.fraction < 1) & strata.averaged
    used = np.unique(strata.of_cluster)
    return (1 - strata.fraction) * ~lonely * len(used) / (len(used) - lonely[used].sum())


def _inflation(leverages: Array, power: float) -> Array:
    """(1 − leverage)^−power, or 0 since a unit has no score in a direction that it alone determines."""
    return np.where(leverages < 1, 1 - leverages, np.inf) ** -power


def examined(scores: Array, first: int) -> Array:
    """The units, in order, whose shares of the information on the ``first`` axes are worth finding."""
    return np.sort(np.argsort(-np.sum(scores**2, axis=1))[: _CELLS // max(first, 1) ** 2])


def units_at(mode: Mode, sampled: bool = False) -> Units:
    """The entries of the objective's terms, for the plain sandwich. Their weights are repeats, unless ``sampled``.

    On a boundary the objective is even in one coordinate. No unit has a score in it, so the others' covariance is
    the one that holds it fixed.
    """
    axes = curvature_root(mode)
    x = mode.x + axes @ (mode.surface(mode.x)[1] @ axes)  # one more Newton step, for that score to vanish
    scores, weights = map(np.concatenate, zip(*mode.surface.scores(x, axes), strict=True))
    ones = np.ones(len(weights))
    repeats, weights = (ones, weights) if sampled else (weights, ones)
    return Units(axes, scores * weights[:, None], np.arange(0), np.zeros((0, 0, 0)), repeats, weights)


def with_shares(units: Units, mode: Mode, linear: Array, logged: Array) -> Units:
    """With each unit's observed information on the ``linear`` coordinates, those of thresholds and coefficients.

    ``logged`` marks those among them that are the logarithm of a gap between thresholds. The information is that
    about the gap itself, in which a rating's log-likelihood is concave.
    """
    others = units.axes[~linear]
    inside = linalg.null_space(others / np.linalg.norm(others, axis=1, keepdims=True).clip(1e-300), 1e-7)
    turn = np.hstack([inside, linalg.null_space(inside.T)])
    first = inside.shape[1]
    axes, scores = units.axes @ turn, units.scores @ turn
    which, steps = examined(scores, first), _STEP * axes[:, :first].T
    pairs = list(combinations(range(first), 2))
    moves = central_steps(np.vstack([steps, *(steps[a] + steps[b] for a, b in pairs)]).T)
    moves[:, logged] = np.log1p(np.maximum(moves[:, logged], -0.9))
    values = mode.surface.values(mode.x, moves, which)
    bends = (2 * values[0] - np.add(*np.split(values[1:], 2))) * units.weights[which] / _STEP**2
    shares = bends[:first].T[:, None] * np.eye(first)
    for (a, b), bend in zip(pairs, bends[first:], strict=True):
        shares[:, a, b] = shares[:, b, a] = (bend - bends[a] - bends[b]) / 2
    return replace(units, axes=axes, scores=scores, examined=which, shares=shares)


def covariance_root(units: Units, kind: str) -> Array:
    """A root of the "opg" covariance or of a sandwich, in the search's coordinates. A survey's is uncorrected."""
    if kind == "opg":
        return units.axes @ inverse_root(units.scores.T * units.repeats @ units.scores, 1e-8)
    return units.axes @ units.root(kind if units.strata is None else "robust")


@dataclass(frozen=True, eq=False)
class IntervalCovariance:
    """The covariance and degrees of freedom of the default intervals, by the graph, to which a posterior is widened."""

    mode: Mode
    units: Units
    root: Array  # (axes, any): of the covariance that those intervals use
    source: str  # what that covariance is called
    own_root: Array | None = None  # of the posterior's own large-sample covariance, unless that is the identity
    empirical: bool = False  # whether the scores' own kurtosis may lower the degrees of freedom

    def freedom(self, contrast: Array) -> float:
        """The degrees of freedom of a contrast of length 1 along the units' axes."""
        units = self.units
        if units.replicated:
            return max(units.most_freedom, 1)
        found = units.freedom(contrast, float(np.sum((contrast @ self.root) ** 2)))
        if self.empirical:
            squares = (units.corrected(1.0) @ contrast) ** 2
            found = np.fmin(found, 3 * squares.sum() ** 2 / (squares @ squares) - 2)
        return float(np.fmax(found, 1))
