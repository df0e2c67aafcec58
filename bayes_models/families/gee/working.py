"""What the quasi-posterior holds fixed: D'V⁻¹ at one point, with this side's own working blocks and repair.

All of it is plain NumPy on explicit matrices, or Woodbury's identity for a large exchangeable cluster.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_models.algebra import Array
from bayes_models.families.gee.basis import Basis
from bayes_models.families.gee.matrices import Dense, LowRank
from bayes_models.families.gee.odds import LOCAL_ODDS, OddsRatios, fit_odds_ratios
from mle_reference.errors import InputError

_REPAIR_UNDER = 0.01  # an eigenvalue under this calls for the repair
_REPAIR_TO = 0.3  # which lifts a cluster's least eigenvalue to this
_ROUNDING = 1e-10  # a raked matrix is positive definite if it is so with this on its diagonal
_DENSE_ORDER = 160  # up to this, an exchangeable matrix is simply formed
_MAX_ORDER = 2_000
_MAX_CELLS = 50_000_000
_BATCH_CELLS = 2_000_000
_LARGEST_LOG = 300.0  # 1/√π beyond e to this only multiplies a residual that has underflowed


# The block between two rows (or the table of them by times) and the mean diagonal block; or odds ratios.
Blocks = tuple[Array, Array] | OddsRatios


class IndefiniteError(ArithmeticError):
    """A working correlation that needs the repair."""


@dataclass(frozen=True)
class Margins:
    """The marginal model at one point."""

    log_below: Array  # (rows, K − 1): log F at each bound
    log_above: Array
    log_density: Array
    log_cell: Array  # (rows, K)

    @classmethod
    def at(cls, link: str, bounds: Array) -> "Margins":
        if link == "logit":
            below, above = special.log_expit(bounds), special.log_expit(-bounds)
            density = below + above
        elif link == "probit":
            below, above = special.log_ndtr(bounds), special.log_ndtr(-bounds)
            density = -(bounds**2 + np.log(2 * np.pi)) / 2
        elif link == "cauchit":
            below, above = (np.log(np.arctan2(1, side * bounds) / np.pi) for side in (-1, 1))
            density = -np.log(np.pi * (1 + bounds**2))
        else:
            t = np.minimum(bounds if link == "cloglog" else -bounds, 700)
            steep = -np.exp(t)
            gentle = np.where(t < -30, t, np.log(-np.expm1(-np.exp(t))))
            below, above = (gentle, steep) if link == "cloglog" else (steep, gentle)
            density = t + steep
        inner = np.where(
            bounds[:, :-1] > 0,
            above[:, :-1] + np.log(-np.expm1(np.diff(above))),
            below[:, 1:] + np.log(-np.expm1(-np.diff(below))),
        )
        return cls(below, above, density, np.hstack([below[:, :1], inner, above[:, -1:]]))

    @property
    def log_rest(self) -> Array:
        """log(1 − π) for the first K − 1 categories."""
        return np.logaddexp(np.pad(self.log_below[:, :-1], ((0, 0), (1, 0)), constant_values=-np.inf), self.log_above)


class Clusters:
    """A model's rows in their clusters. All derivatives are in the coordinates of ``basis``.

    A gain is D'V⁻¹ by rows, (rows, K − 1, p), as it multiplies 1[y ≤ k] − F_k, which is y − π in other coordinates.
    """

    def __init__(self, basis: Basis) -> None:
        arrays = basis.arrays
        self.arrays, self.basis = arrays, basis
        self.m = basis.m
        self.p = len(basis.names)
        self.weights = arrays.cluster_weights[arrays.cluster]
        self._seen = arrays.response[:, None] == np.arange(self.m)
        order = np.lexsort((arrays.time, arrays.cluster))
        sizes = np.bincount(arrays.cluster)
        firsts = np.cumsum(sizes) - sizes
        # Row numbers, (clusters of one size, that size).
        self._members = [order[firsts[sizes == n, None] + np.arange(n)] for n in np.unique(sizes)]
        self._alike = arrays.structure in ("exchangeable", "fixed block")
        too_long = arrays.structure == "ar1" and sizes.max() * self.m > _MAX_ORDER
        if too_long or len(arrays.response) * self.m * self.p > _MAX_CELLS:
            raise InputError(
                f"The quasi-posterior takes up to {_MAX_CELLS:,} rows times thresholds times parameters, and under "
                f"'ar1' clusters of up to {_MAX_ORDER // self.m:,} rows. Use ``model.fit()``, which has neither limit."
            )
        pairs = any((np.diff(arrays.time[rows]) == 1).any() for rows in self._members)
        self.independent = arrays.structure == "independent" or sizes.max() == 1
        self.independent |= arrays.structure == "ar1" and not pairs
        self.odds = fit_odds_ratios(arrays) if arrays.structure in LOCAL_ODDS and not self.independent else None

    def margins(self, x: Array) -> Margins:
        return Margins.at(self.arrays.link, self.basis.bounds(x))

    def independent_gain(self, at: Margins) -> tuple[Array, Array]:
        """The gain under independence, and H. Both follow from each category's score."""
        scores = self._slopes(at, at.log_cell)
        whitened = scores * np.exp(at.log_cell / 2)[..., None]
        scale = self.arrays.scale_weights[:, None, None]
        return -np.diff(scores, axis=1) * scale, self._summed(whitened * scale, whitened)

    def blocks(self, at: Margins) -> Blocks:
        """The estimate of the association, at these margins."""
        if self.odds is not None:
            return self.odds
        arrays, m = self.arrays, self.m
        within = np.average(self._multinomial(at), axis=0, weights=self.weights)
        if arrays.fixed is not None:
            return np.kron(arrays.fixed, within) if arrays.structure == "fixed times" else arrays.fixed, within
        half = (at.log_rest - at.log_cell[:, :m]) / 2
        r = np.where(self._seen, np.exp(half), -np.exp(-half)) * np.sqrt(arrays.scale_weights * self.weights)[:, None]
        sums, counts = self._products_by_times(r) if arrays.structure == "unstructured" else self._pooled_products(r)
        divisor = np.where(counts >= 2 * self.p, counts - self.p, np.where(counts > 0, counts, 1))
        return sums / np.kron(divisor, np.ones((m, m))), within

    def _products_by_times(self, r: Array) -> tuple[Array, Array]:
        """The sums of products of the residuals ``r`` for each pair of times, and the clusters behind each."""
        times, m = self.arrays.time_count, self.m
        sums, counts = np.zeros((times * m, times * m)), np.zeros((times, times))
        for rows in self._batches(lambda n: times * m):
            places = np.arange(len(rows))[:, None], self.arrays.time[rows]
            wide, present = np.zeros((len(rows), times, m)), np.zeros((len(rows), times))
            wide[places], present[places] = r[rows], 1
            sums += wide.reshape(len(rows), -1).T @ wide.reshape(len(rows), -1)
            counts += present.T * self.weights[rows[:, 0]] @ present
        return sums, counts

    def _pooled_products(self, r: Array) -> tuple[Array, Array]:
        """The same over all pairs of a cluster's rows or, under AR(1), over those at neighbouring times."""
        sums, counts = np.zeros((self.m, self.m)), np.zeros((1, 1))
        for rows in self._batches(lambda n: self.m):
            if self.arrays.structure == "ar1":
                neighbours = np.diff(self.arrays.time[rows]) == 1
                earlier = r[rows[:, :-1]] * neighbours[..., None]
                pairs = neighbours.sum(axis=1)
            else:
                earlier = np.cumsum(r[rows[:, :-1]], axis=1)
                pairs = math.comb(rows.shape[1], 2)
            product = np.einsum("ijk,ijh->kh", r[rows[:, 1:]], earlier)
            sums += (product + product.T) / 2
            counts += np.sum(self.weights[rows[:, 0]] * pairs)
        return sums, counts

    def correlated_gain(self, at: Margins, blocks: Blocks, repairable: Array) -> tuple[Array, Array, Array]:
        """The gain and H under the working correlation, and which clusters were repaired.

        Those marked in ``repairable`` may be. Under odds ratios so may any whose matrix is not positive definite.
        """
        log_spread = (at.log_cell[:, : self.m] + at.log_rest - np.log(self.arrays.scale_weights)[:, None]) / 2
        slopes, own = self._slopes(at, log_spread), self._multinomial(at)
        if not (np.isfinite(slopes).all() and np.isfinite(own).all()):
            raise IndefiniteError
        solved, repaired = np.empty_like(slopes), np.zeros_like(repairable)
        for rows in self._batches(lambda n: (n * self.m) ** 2):
            matrices = self._matrices(rows, at, own, blocks)
            which = self.arrays.cluster[rows[:, 0]]
            least = matrices.least_eigenvalues(_REPAIR_TO if repairable[which].any() or self.odds else _REPAIR_UNDER)
            if not self.odds and (least[~repairable[which]] < _REPAIR_UNDER).any():
                raise IndefiniteError
            ridge = np.where(repairable[which] | (least < -_ROUNDING), (_REPAIR_TO - least) / (1 - _REPAIR_TO), 0.0)
            repaired[which] = ridge > 0
            if self.odds:
                ridge += _ROUNDING
            solved[rows] = matrices.solve(ridge, slopes[rows]) * (1 + ridge)[:, None, None, None]
        gain = solved * np.exp(np.minimum(-log_spread, _LARGEST_LOG))[..., None]
        return -np.diff(gain, axis=1, append=0), self._summed(slopes, solved), repaired

    def scores(self, at: Margins, gain: Array) -> Array:
        """u_i, (clusters, p)."""
        below = self.arrays.response[:, None] <= np.arange(self.m)
        by_row = np.einsum("jkp,jk->pj", gain, np.where(below, np.exp(at.log_above), -np.exp(at.log_below)))
        return np.column_stack([np.bincount(self.arrays.cluster, values) for values in by_row])

    def _batches(self, cells: Callable[[int], int]) -> Iterator[Array]:
        """Clusters of one size n, so few at a time that memory holds ``cells(n)`` numbers for each."""
        for rows in self._members:
            step = max(1, _BATCH_CELLS // cells(rows.shape[1]))
            yield from (rows[start : start + step] for start in range(0, len(rows), step))

    def _slopes(self, at: Margins, log_divisor: Array) -> Array:
        """∂π/∂x over a divisor, for as many categories as the divisor has columns."""
        count, m = log_divisor.shape[1], self.m
        padded = np.pad(at.log_density, ((0, 0), (1, 1)), constant_values=-np.inf)
        upper, lower = (np.exp(np.minimum(padded[:, k : k + count] - log_divisor, _LARGEST_LOG)) for k in (1, 0))
        by_bound = upper[..., None] * np.eye(count, m) - lower[..., None] * np.eye(count, m, -1)
        return self.basis.by_coordinates(by_bound)

    def _multinomial(self, at: Margins) -> Array:
        """The multinomial's correlations, (rows, K − 1, K − 1)."""
        logit = at.log_cell[:, : self.m] - at.log_rest
        return np.where(np.eye(self.m, dtype=bool), 1.0, -np.exp((logit[:, :, None] + logit[:, None]) / 2))

    def _summed(self, left: Array, right: Array) -> Array:
        return (left * self.weights[:, None, None]).reshape(-1, self.p).T @ right.reshape(-1, self.p)

    def _matrices(self, rows: Array, at: Margins, own: Array, blocks: Blocks) -> Dense | LowRank:
        """R_i for clusters of one size."""
        (count, n), m = rows.shape, self.m
        if isinstance(blocks, OddsRatios):
            pairs = blocks.correlations(np.exp(at.log_cell[rows]), self.arrays.time[rows])
        elif not all(np.isfinite(part).all() for part in blocks):
            raise IndefiniteError
        elif self._alike and n * m > _DENSE_ORDER:
            return LowRank(own[rows], blocks[0])
        else:
            pairs = self._by_times(self.arrays.time[rows], *blocks)
        pairs[:, np.arange(n), np.arange(n)] = own[rows]
        if not np.isfinite(pairs).all():
            raise IndefiniteError
        return Dense(pairs.transpose(0, 1, 3, 2, 4).reshape(count, n * m, n * m))

    def _by_times(self, times: Array, between: Array, within: Array) -> Array:
        """(clusters, rows, rows, K − 1, K − 1): the block between any two rows."""
        (count, n), m = times.shape, self.m
        if self._alike:
            return np.tile(between, (count, n, n, 1, 1))
        if self.arrays.structure == "ar1":
            lags = np.abs(times[:, :, None] - times[:, None])
            by_lag = [within, between]
            decay = np.linalg.lstsq(within, between)[0]
            while len(by_lag) <= lags.max():
                by_lag.append(by_lag[-1] @ decay)
            return np.array(by_lag)[lags]
        table = between.reshape(self.arrays.time_count, m, -1, m).transpose(0, 2, 1, 3)
        return table[times[:, :, None], times[:, None]]
