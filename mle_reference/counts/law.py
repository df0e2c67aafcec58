"""Each count's whole distribution in each row, under any variant: its moments, probabilities and draws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from mle_reference.arrays import Array, quiet
from mle_reference.counts.arrays import CountArrays
from mle_reference.counts.mixing import averaged_tails
from mle_reference.errors import InputError
from mle_reference.latent.levels import Level, draw_shifts, factors_by_level
from mle_reference.responses.counts import CountDistribution, MixingDistribution, log_complement
from mle_reference.responses.several_counts import own_integrals

_STEP = 0.04  # of the trapezoid rule over a second factor, before its sinh
_STEEP = 0.15  # the widest spread of a large count's logarithm, for an effect whose own is at least a half
_NEAR, _FAR = 4.7, 9.0  # how far `averaged_tails` reaches, for about five digits and for ten
_BLOCK = 2_000  # cells integrated at once
_NORMAL = np.linspace(-12, 8, 61)  # the trapezoid rule for a hurdle's moments, which lean to small means


@dataclass(frozen=True, eq=False)
class Law:
    """Every array has an entry for each row and count, or broadcasts to that. A mean is multiplied by the shared
    factor, and perhaps by the count's own, and by e to a normal effect. A hurdle truncates given that effect."""

    distribution: CountDistribution
    means: Array  # μ
    tau: Array
    own: Array | None = None  # the variances of the own factors
    sd: Array | None = None  # of the normal effects that are averaged over
    logit: Array | None = None  # of the zeros
    hurdle: bool = False

    @classmethod
    def of(cls, arrays: CountArrays, params: Array, shift: Array | float = 0.0, sd: Array | None = None) -> Self:
        """``shift`` is what known random effects add to each row's log μ, and ``sd`` the spread of the unknown."""
        return cls(
            arrays.distribution,
            np.exp(arrays.log_means(params) + np.reshape(shift, (-1, 1))),
            arrays.taus(params)[:, None],
            np.maximum(params[arrays.at.own], 0)[None] if arrays.own else None,
            None if sd is None else sd[:, None],
            arrays.zero.at(params[arrays.at.zero])[:, None] if arrays.zero else None,
            arrays.hurdle,
        )

    @classmethod
    def fitted(cls, arrays: CountArrays, params: Array) -> Self:
        """For the model's own rows, averaged over any random effects."""
        return cls.of(arrays, params, sd=unknown_spread(arrays.levels, [level.z for level in arrays.levels], params))

    def take(self, rows: Array | slice, counts: list[int] | slice = slice(None)) -> Self:
        """Some rows and counts. The shared factor and the effects still belong to a row."""
        own = None if self.own is None else self.own[:, counts]
        sd, logit = (None if column is None else column[rows] for column in (self.sd, self.logit))
        return replace(self, means=self.means[rows][:, counts], tau=self.tau[rows], own=own, sd=sd, logit=logit)

    def pooled(self, weights: Array, most: int) -> tuple[Self, Array]:
        """For one count: about ``most`` kinds of row, each the average of rows of nearly one law, and their weights."""
        parts = {"means": self.means, "tau": self.tau, "sd": self.sd, "logit": self.logit}
        columns = {name: part[:, 0] for name, part in parts.items() if part is not None}
        logged = {name: np.log(np.maximum(columns[name], 1e-300)) for name in ("means", "tau")}
        varying = [column for column in (columns | logged).values() if np.ptp(column)]
        steps = max(most ** (1 / max(len(varying), 1)), 30)
        kinds = np.zeros(len(weights), np.int64)
        for column in varying:
            levels, which = np.unique(column, return_inverse=True)
            if len(levels) > steps:  # groups that are narrow both in rank and in value
                ranks = np.arange(len(levels)) / len(levels) + (levels - levels[0]) / np.ptp(levels)
                which = (ranks * steps / 2).astype(np.int64)[which]
            kinds = np.unique(kinds * (which.max() + 1) + which, return_inverse=True)[1]
        w = np.bincount(kinds, weights)
        averages: dict[str, Any] = {name: (np.bincount(kinds, weights * v) / w)[:, None] for name, v in columns.items()}
        return replace(self, **averages), w

    def mean(self) -> Array:
        return self.means * self.moment(1)

    def variance(self) -> Array:
        mean, own = self.mean(), 0.0 if self.own is None else self.own
        return mean * (1 + (self.shared_spread() * (1 + own) + own) * mean)

    def shared_spread(self) -> Array:
        """The squared coefficient of variation of all that multiplies μ, but for a count's own factor."""
        log_first = 2 * np.log(self.moment(1))
        of_factor = self.distribution.factor_variance(self.means, self.tau) * self.moment(self.distribution.power)
        return np.expm1(np.log(self.moment(2)) - log_first) + of_factor / np.exp(log_first)

    def correlations(self) -> Array:
        """(rows, pairs), for the pairs in the order of `itertools.combinations`."""
        loadings = np.sqrt(self.shared_spread() / self.variance()) * self.mean()
        one, other = np.triu_indices(self.means.shape[1], 1)
        return loadings[:, one] * loadings[:, other]

    @quiet
    def log_mass(self, counts: Array | float) -> Array:
        """log P(Y = count)."""
        if self.own is not None and self.sd is None:
            return self._own_mass(counts, self.own)
        (mass,) = self._mixed(lambda k, *cell: (self.distribution.log_mass(k, *cell) - self._log_kept(*cell),), counts)
        if self.logit is None:
            return mass
        nu = special.log_expit(self.logit)
        mass = mass + special.log_expit(-self.logit)
        return np.where(np.equal(counts, 0), nu if self.hurdle else np.logaddexp(nu, mass), mass)

    @quiet
    def log_tails(self, counts: Array | float) -> tuple[Array, Array]:
        """log P(Y ≤ count) and log P(Y > count), for counts of 0 or more."""

        def tails(k: Array, means: Array, taus: Array) -> tuple[Array, Array]:
            below, above = self.distribution.log_tails(k, means, taus)
            return below, above - self._log_kept(means, taus)

        # A large count's tails are so steep in the effect that `_mixed` would need hundreds of nodes.
        cells, width, normal = self._cells(counts)
        steep = normal & (width < _STEEP * np.minimum(2 * cells[3], 1))
        steep &= np.abs(np.log(cells[0] / cells[1])) < 5 * cells[3]
        below, above = self._mixed(tails, counts, ~steep)
        if steep.any():
            exact = self.distribution.log_tails
            found = averaged_tails(lambda *cell: np.exp(exact(*cell)[0]), cells[:, steep], width[steep], _FAR)
            below[steep], above[steep] = np.log(found)
        if self.logit is None:
            return below, above
        above = np.minimum(above + special.log_expit(-self.logit), 0)
        if self.hurdle:
            return log_complement(above), above
        return np.logaddexp(special.log_expit(self.logit), special.log_expit(-self.logit) + below), above

    @quiet
    def cdf(self, counts: Array | float) -> Array:
        """P(Y ≤ count), for searches and plots that need it many times, and not far into a tail."""
        quick = self.distribution.quick_cdf
        k = np.maximum(counts, 0)
        wanted = np.greater_equal(counts, 0)
        if self.hurdle and self.sd is not None:
            return np.where(wanted, np.exp(self.log_tails(k)[0]), 0.0)
        cells, width, normal = self._cells(k)
        below = np.exp(self._mixed(lambda *cell: (np.log(quick(*cell)),), k, wanted & ~normal)[0])
        normal &= wanted
        if normal.any():
            below[normal] = averaged_tails(quick, cells[:, normal], width[normal], _NEAR)[0].clip(0, 1)
        scale = 1.0 if self.logit is None else special.expit(-self.logit) / np.exp(self._log_kept(self.means, self.tau))
        return np.where(wanted, 1 + (below - 1) * scale, 0.0)

    @quiet
    def rough_zero_chance(self) -> Array:
        """P(Y = 0) before any inflation or hurdle, to about three decimals, on one short grid for all rows."""
        parts: list[tuple[Any, Any]] = [(1.0, 0.0)]
        if self.own is not None and self.tau.any():
            shared = np.maximum(self.tau, 1e-12)
            scale = np.minimum(np.sqrt(shared), 1)
            low, high = np.arcsinh(np.array(self.distribution.factor.reach(shared)) / scale)
            t = np.linspace(low, high, 25)
            density = self.distribution.factor.log_density(scale * np.sinh(t), shared) + np.log(np.cosh(t))
            parts = list(zip(special.softmax(density, axis=0), scale * np.sinh(t), strict=True))
        tau = self.tau if self.own is None else self.own
        u = np.linspace(-5, 5, 21)

        def given(shift: Array | float) -> Array:
            return np.asarray(
                sum(c * np.exp(self.distribution.log_zero(self.means * np.exp(w + shift), tau)) for c, w in parts)
            )

        if self.sd is None:
            return given(0.0)
        return np.asarray(sum(c * given(z * self.sd) for c, z in zip(special.softmax(-u * u / 2), u, strict=True)))

    @quiet
    def draw(self, rng: np.random.Generator) -> Array:
        """New counts, as floats. Each row draws its own normal effect, so it has no cluster."""
        means, tau = self.means, self.tau[:, 0]
        if self.sd is not None:
            means = means * np.exp(self.sd * rng.standard_normal(self.sd.shape))
        if self.own is not None:
            means = means * self.distribution.factor.draw(np.broadcast_to(self.own, means.shape), rng)
        counts = (self.distribution.draw_positive if self.hurdle else self.distribution.draw)(means, tau, rng)
        if self.logit is None:
            return counts
        return np.where(rng.uniform(size=counts.shape) < special.expit(self.logit), 0.0, counts)

    def _log_kept(self, means: Array, taus: Array) -> Array | float:
        """The log of what a hurdle divides each positive count's probability by."""
        return log_complement(self.distribution.log_zero(means, taus)) if self.hurdle else 0.0

    def moment(self, power: int) -> Array | float:
        """What the zeros and the normal effect multiply a factorial moment by."""
        if power not in self._moments:
            self._moments[power] = self._moment(power)
        return self._moments[power]

    @cached_property
    def _moments(self) -> dict[int, Array | float]:
        return {}

    @quiet
    def _moment(self, power: int) -> Array | float:
        variance = 0.0 if self.sd is None else self.sd**2
        factor = np.exp(power**2 * variance / 2) * (1.0 if self.logit is None else special.expit(-self.logit))
        if not self.hurdle or self.sd is None:
            return factor / np.exp(self._log_kept(self.means, self.tau))
        # The power of e^w moves the normal density of w, over which the truncation is then averaged.
        shifts = power * variance + _NORMAL[:, None, None] * self.sd
        weights = special.softmax(-(_NORMAL**2) / 2)
        parts = (
            w / np.exp(self._log_kept(self.means * np.exp(shift), self.tau))
            for w, shift in zip(weights, shifts, strict=True)
        )
        return factor * sum(parts)

    def _own_mass(self, counts: Array | float, own: Array) -> Array:
        k = np.broadcast_to(counts, self.means.shape)
        columns = [
            own_integrals(self.distribution.factor.gamma, k[:, [j]], self.means[:, [j]], own[0, [j]], self.tau[:, 0])[0]
            for j in range(k.shape[1])
        ]
        return np.where(np.isnan(self.means), np.nan, np.column_stack(columns))

    def _cells(self, counts: Array | float) -> tuple[Array, Array, Array]:
        """What `averaged_tails` takes, and marks for the cells that have a normal effect and one factor alone."""
        own, sd = (0.0 if each is None else each for each in (self.own, self.sd))
        cells = np.array(np.broadcast_arrays(counts, self.means, np.maximum(self.tau, own), sd), float)
        width = np.sqrt(self.distribution.factor_variance(cells[0] + 1, cells[2]) + 1 / (cells[0] + 1))
        usable = np.isfinite(cells).all(axis=0) & (cells[1] > 0)
        return cells, width, usable & (cells[3] > 1e-15) & (np.minimum(self.tau, own) == 0)

    def _mixed(
        self, function: Callable[..., tuple[Array, ...]], counts: Array | float, wanted: Array | bool = True
    ) -> tuple[Array, ...]:
        """Average log-probabilities, a function of the count, μ and τ, over any second factor and normal effect.

        Only the ``wanted`` cells are averaged.
        """
        if self.own is None and self.sd is None:
            return function(counts, self.means, self.tau)
        # Two factors are alike, and the integrand is smoother with the wider one inside.
        own = 0.0 if self.own is None else self.own
        variance = 0.0 if self.sd is None else self.sd**2
        tau = np.maximum(self.tau, own)
        results = [np.array(each) for each in function(counts, self.means, tau)]
        cells = np.stack(np.broadcast_arrays(counts, self.means, tau, np.minimum(self.tau, own), variance), axis=-1)
        mixed = wanted & (cells[..., 3] + cells[..., 4] > 1e-30) & (self.means > 0) & np.isfinite(self.means)
        if not mixed.any():
            return tuple(results)
        distinct, which = np.unique(cells[mixed], axis=0, return_inverse=True)
        averages = np.empty((len(results), len(distinct)))
        for start in range(0, len(distinct), _BLOCK):
            k, mu, inner, outer, normal = distinct[start : start + _BLOCK].T[..., None]
            w, log_weights = _nodes(self.distribution, k, mu, inner, outer, normal)
            logs = np.array(function(k, mu * np.exp(w), inner)) + log_weights
            averages[:, start : start + _BLOCK] = np.minimum(special.logsumexp(logs, axis=-1), 0)
        for result, average in zip(results, averages, strict=True):
            result[mixed] = average[which.ravel()]
        return tuple(results)


def unknown_spread(levels: Sequence[Level], z: Sequence[Array], params: Array) -> Array | None:
    """The standard deviation of z'b in each row, summed over the levels."""
    if not levels:
        return None
    loadings = [columns @ factor for columns, factor in zip(z, factors_by_level(levels, params), strict=True)]
    return np.linalg.norm(np.hstack(loadings), axis=1)


def _nodes(
    distribution: CountDistribution, counts: Array, means: Array, tau: Array, second: Array, normal: Array
) -> tuple[Array, Array]:
    """(cells, nodes) values of w, and their log weights. w is the log of a ``second`` factor plus a ``normal`` effect,
    which have these variances.

    A probability changes fastest where μe^w is the count. Nodes crowd there, and thin out by a sinh.
    """
    lowest, highest = distribution.factor.reach(second) + np.multiply.outer([-9, 9], np.sqrt(normal))
    centre = np.clip(np.log((counts + 0.5) / means), lowest, highest)
    inner = distribution.factor_variance(counts + 1, tau) + 1 / (counts + 1)
    width = 0.6 * np.minimum(np.sqrt(np.minimum(inner, second + normal)), 0.5) / _STEP
    low = np.arcsinh((lowest - centre) / width)
    high = np.arcsinh((highest - centre) / width)
    t = low + (high - low) * np.linspace(0, 1, int(np.ceil((high - low).max() / _STEP)) + 1)
    w = centre + width * np.sinh(t)
    return w, special.log_softmax(_log_density(distribution.factor, w, second, normal) + np.log(np.cosh(t)), axis=-1)


def _log_density(factor: MixingDistribution, w: Array, second: Array, normal: Array) -> Array:
    """Of that w, but for a constant. Where it has both parts, the narrower one is integrated out."""
    if not second.any():
        return -w * w / (2 * normal)
    if not normal.any():
        return factor.log_density(w, second)
    second = np.maximum(second, 1e-12)
    normal = np.maximum(normal, 1e-12)
    density = np.full(w.shape, -np.inf)
    for z in _NORMAL:
        u = np.where(second < np.minimum(normal, 0.25), z * np.sqrt(second), w + z * np.sqrt(normal))
        density = np.logaddexp(density, factor.log_density(u, second) - (w - u) ** 2 / (2 * normal))
    return density


def draw_counts(
    arrays: CountArrays,
    params: Array,
    rows: Array,
    levels: Sequence[Level],
    rng: np.random.Generator,
    shift: Array | float = 0.0,
) -> Array:
    """(rows, responses) new counts for some fitted rows, with a ``shift`` and new effects for their ``levels``."""
    law = Law.of(arrays, params, shift).take(rows)
    law = replace(law, means=law.means * np.exp(np.reshape(draw_shifts(levels, params, rng), (-1, 1))))
    if not (np.isfinite(law.means).all() and np.isfinite(law.tau).all()):
        raise InputError("These parameters give a mean or a τ beyond 1e308, so no count can be drawn.")
    return law.draw(rng)
