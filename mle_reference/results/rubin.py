"""Rubin's rules as an `Inference`, so that a pooled result's intervals and tests are worked out as a fit's are.

A combination's loadings are those of each imputed table's own fit, side by side, and then its deviation in each table
from its mean. The first give the variance within the imputations, and the last that between them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from mle_reference.arrays import Array
from mle_reference.numerics.inference import Inference, critical
from mle_reference.results.delta import Linearised


def deviations(values: Array) -> Array:
    """(combinations, tables) from each table's values. Their squares add up to (1 + 1/m) B."""
    count, changes = len(values), values - values[0]
    return (changes - changes.mean(axis=0)).T * np.sqrt((1 + 1 / count) / (count - 1))


@dataclass(frozen=True, eq=False)
class Imputations:
    """The `Freedom` of pooled estimates."""

    each: Sequence[Inference]
    stated: float | None  # the degrees of freedom of complete data, in place of the fits' own

    def split(self, loadings: Array) -> tuple[list[tuple[Inference, Array]], Array]:
        """Each fit's inference with its own loadings, and the deviations."""
        *own, between = np.split(loadings, np.cumsum([each.axes.shape[1] for each in self.each]), axis=1)
        return [(each, part * np.sqrt(len(own))) for each, part in zip(self.each, own, strict=True)], between

    def within(self, loadings: Array) -> Array:
        """Rows whose inner products are the mean of the fits' own covariances."""
        return np.hstack([each.rooted(own) for each, own in self.split(loadings)[0]]) / np.sqrt(len(self.each))

    def variances(self, loadings: Array) -> tuple[Array, Array]:
        """Within the imputations, and what they add."""
        own, between = self.split(loadings)
        return np.mean([each.errors(part) ** 2 for each, part in own], axis=0), np.sum(between**2, axis=1)

    def increase(self, loadings: Array) -> float:
        """The mean relative increase in variance of some combinations."""
        within = self.within(loadings)
        lengths = np.linalg.norm(within, axis=1, keepdims=True)
        lengths[lengths == 0] = 1
        whitened, _, rank, _ = np.linalg.lstsq(within / lengths, self.split(loadings)[1] / lengths, rcond=1e-11)
        return float(np.sum(whitened**2) / max(rank, 1))

    def of(self, loadings: Array) -> Array:
        """Barnard and Rubin's (1999): 1/ν is the sum of 1/ν for the imputations and 1/ν for the observed data."""
        within, added = self.variances(loadings)
        complete = self.stated or np.min([each.degrees(own) for each, own in self.split(loadings)[0]], axis=0)
        share = np.where(added > 0, added / (within + added), 0.0)
        return 1 / (share**2 / (len(self.each) - 1) + 1 / (_observed_data_df(complete) * (1 - share)))

    def joint(self, loadings: Array) -> tuple[float, float]:
        """The test D₁ of Li, Raghunathan and Rubin (1991), with Reiter's (2007) df where complete data have few."""
        count = len(loadings)
        if count == 1:
            return 1.0, float(self.of(loadings)[0])
        own = [(1.0, np.inf) if e.freedom is None else e.freedom.joint(part) for e, part in self.split(loadings)[0]]
        factor, complete = (1.0, self.stated) if self.stated else np.min(own, axis=0)
        t = count * (len(self.each) - 1)
        increase = np.float64(self.increase(loadings))
        if t > 4:
            large_sample = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
        else:
            large_sample = t * (1 + 1 / count) * (1 + 1 / increase) ** 2 / 2
        observed = _observed_data_df(complete)
        a = increase * t / max(t - 2, 1)
        c1, c2 = observed - 2 * (1 + a), observed - 4 * (1 + a)
        if t <= 4 or not 0 < c2 < np.inf:  # where Reiter's series fails, as Barnard and Rubin join the two
            return float(factor), float(1 / (1 / large_sample + (1 + increase) / observed))
        series = c1 / ((1 + a) ** 2 * c2) + 8 * c1 / ((1 + a) * c2**2) + 4 / ((1 + a) * c2)
        series += 4 / (c1 * c2) + 16 * c1 / c2**3 + 8 / c2**2
        return float(factor), float(4 + 1 / (1 / c2 + a**2 * series / (t - 4)))


def _observed_data_df(complete: Array | float) -> Array:
    return np.asarray(complete * (1 - 2 / (complete + 3)))


@dataclass(frozen=True, eq=False)
class Rubin(Inference):
    """Its ``axes`` are laid out as the loadings are."""

    freedom: Imputations = field(kw_only=True)

    @classmethod
    def of(cls, each: Sequence[Inference], values: Array, df: float | None, variances: Sequence[int]) -> Self:
        """From the fits' (tables, parameters) ``values``. The ``variances`` keep intervals by the likelihood."""
        axes = np.hstack([*(own.axes / np.sqrt(len(each)) for own in each), deviations(values)])
        plain = cls(axes, "by Rubin's rules, with t on Barnard and Rubin's df", freedom=Imputations(each, df))
        return replace(plain, profiles=_MeanProfiles(plain, values, variances))

    def errors(self, loadings: Array) -> Array:
        return np.sqrt(np.add(*self.freedom.variances(loadings)))

    def upper_excess(self, loadings: Array, tail: Array | float, averaged: Array | bool = True) -> Array:
        own = self.freedom.split(loadings)[0]
        return np.sqrt(np.mean([each.upper_excess(part, tail, averaged) ** 2 for each, part in own], axis=0))

    def rooted(self, loadings: Array) -> Array:
        """For a joint test. A few tables cannot show how B is shaped, so it is taken to be shaped as the rest is."""
        return self.freedom.within(loadings) * np.sqrt(1 + self.freedom.increase(loadings))

    def missing_information(self, loadings: Array) -> Array:
        within, added = self.freedom.variances(loadings)
        return (added + within * 2 / (self.degrees(loadings) + 3)) / (within + added)

    @property
    def is_simple(self) -> bool:
        return any(each.is_simple for each in self.freedom.each)

    def pooled(self, spreads: Sequence[Linearised], values: Array, units: Array) -> Linearised:
        """From some functions in each table. The (tables, functions) ``values`` change by ``units`` times theirs."""
        count, parts = len(spreads), []
        for spread, unit, each in zip(spreads, units, self.freedom.each, strict=True):
            own = np.zeros((len(unit), each.axes.shape[1]))
            own[:, : spread.loadings.shape[1]] = spread.loadings  # where only their lengths were kept, they are fewer
            parts.append(own * unit[:, None] / np.sqrt(count))
        between = deviations(values)
        within = np.mean([(spread.se * unit) ** 2 for spread, unit in zip(spreads, units, strict=True)], axis=0)
        added = np.mean([spread.added * unit**2 for spread, unit in zip(spreads, units, strict=True)], axis=0)
        se = np.sqrt(within + np.sum(between**2, axis=1))
        return Linearised(self, np.hstack([*parts, between]), se, added, spreads[0].averaged)


@dataclass(frozen=True, eq=False)
class _MeanProfiles:
    """The mean of the fits' likelihood intervals, with each side widened by what the imputations add."""

    rubin: Rubin
    values: Array
    variances: Sequence[int]

    def interval(self, j: int, level: float) -> Array | None:
        if j not in self.variances:
            return None
        own = [each.own_interval(j, level) for each in self.rubin.freedom.each]
        return self._widened(own, self.values[:, j], level, self.rubin.degrees(self.rubin.axes[[j]])[0])

    def pvalue(self, j: int) -> float | None:
        own = [each.own_pvalue(j) for each in self.rubin.freedom.each] if j in self.variances else [None]
        return None if None in own else np.nan

    def share(self, function: Callable[[Array], float], level: float) -> Array | None:
        own = [each.profiles.share(function, level) if each.profiles else None for each in self.rubin.freedom.each]
        ends = self._widened(own, np.array(list(map(function, self.values))), level, np.nan)
        return None if ends is None else ends.clip(0, 1)

    def _widened(self, own: Sequence[Array | None], values: Array, level: float, df: float) -> Array | None:
        if any(ends is None for ends in own):
            return None
        added = critical(len(own) - 1 if np.isnan(df) else df, level) * np.linalg.norm(deviations(values))
        return values.mean() + np.hypot(np.mean(np.array(own), axis=0) - values.mean(), added) * [-1, 1]
