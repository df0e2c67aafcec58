"""The degrees of freedom of a corrected sandwich, from the leverages of its units.

A sandwich variance is a sum of squares, one for each unit. Where a few units decide a combination, it is as noisy as
a variance from few observations. Bell and McCaffrey (2002) match its first two moments to a chi-square's, and
Pustejovsky and Tipton (2018) those of a matrix to a Wishart's, which makes a joint test Hotelling's.

All is in coordinates where the information is the identity, and Q_i is unit i's share of it. The working model gives
that unit's score the variance Q_i. Where the sandwich shows more, the excess is put down to dependence within the
units, which loads the large ones most, as in Imbens and Kolesár (2016).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, special

from mle_reference.arrays import Array
from mle_reference.numerics.inference import critical

_ALONE = 1e-4  # a leverage this near 1 means that one unit alone determines a direction
_BOUND = 0.75  # Fay and Graubard's (2001), for a leverage over 1, which only a likelihood that is not concave has
_UNSEEN = 0.05  # a combination that owes more of its variance to such directions has no interval
_HOLDS = 0.935  # the least coverage at which a survey's usual 95% interval is kept
_MANY = 100  # units, from which not all are listed
_CELLS = 1_000_000  # in the arrays for a batch of combinations


def spectrum(shares: Array) -> tuple[Array, Array]:
    """The leverages of (units, size, size) shares of the information, from 0 to exactly 1, and their directions."""
    values, vectors = np.linalg.eigh(shares)
    return np.where(np.abs(values - 1) < _ALONE, 1.0, np.where(values > 1, _BOUND, values.clip(0))), vectors


def inflation(leverages: Array, power: float) -> Array:
    """(1 − leverage)^−power. A unit's residual is 0 in a direction that it alone determines, and stays so."""
    return np.where(leverages < 1, np.where(leverages < 1, 1 - leverages, 1.0) ** -power, 0.0)


@dataclass(frozen=True, eq=False)
class Leverages:
    """All that intervals and tests need of a Kauermann-Carroll sandwich. It is an `inference.Freedom`.

    Where units are many, those with the most leverage are listed, and one last entry stands for the others.
    """

    axes: Array  # (parameters, size): a root of the inverse information times ``dispersion``, on the user's scale
    root: Array  # (size, rank): a root of the corrected sandwich along those axes
    shares: Array  # (units, size, size): Q_i
    repeats: Array  # (units,)
    weights: Array  # (units,): sampling weights, which multiply the variance of a score
    stratum: Array  # (units,)
    sampled: Array  # (units,): n_h of the unit's stratum, or infinity where scores are not centred
    unsampled: Array  # (units,): 1 − n_h/N_h
    most: float  # the units, less 1 or less the strata
    dispersion: float  # the mean weight, which ``weights`` were divided by
    usual: bool = False  # whether a survey keeps its usual intervals: ``root`` is then Binder's, with t on ``most``
    major: "Leverages | None" = None  # the same without any further axes, which cost a single combination no freedom

    @classmethod
    def even(cls, axes: Array, root: Array, freedom: float) -> "Leverages":
        """Where the units are hidden, as behind replicate weights, and only their degrees of freedom are known."""
        one, share = np.ones(1), np.eye(len(root))[None] / (freedom + 1)
        return cls(axes, root, share, one * (freedom + 1), one, -one, one * np.inf, one, freedom, 1.0, usual=True)

    def with_axes(self, further: Array) -> "Leverages":
        """With more axes, along which the sandwich is the model's own covariance and each unit has its mean share."""
        size, unit = len(self.root), np.eye(further.shape[1])
        shares = np.pad(self.shares, ((0, 0), (0, len(unit)), (0, len(unit))))
        shares[:, size:, size:] = self.shares.trace(axis1=1, axis2=2)[:, None, None] / size * unit
        axes, root = np.hstack([self.axes, further]), linalg.block_diag(self.root, unit)
        return replace(self, axes=axes, root=root, shares=shares, major=self)

    def of(self, loadings: Array) -> Array:
        """Each combination's degrees of freedom, or NaN where the units cannot show its variance."""
        if self.major is not None:
            return self.major.of(loadings[:, : len(self.major.root)])
        degrees = np.full(len(loadings), self.most if self.most > 0 else np.nan)
        lengths = np.linalg.norm(loadings, axis=1)
        moving = np.flatnonzero(np.isfinite(lengths) & (lengths > 0))
        step = max(_CELLS // (self.shares[..., 0].size + self.shares[0].size + 1), 1)
        for start in range(0, len(moving), step):
            rows = moving[start : start + step]
            contrasts = (loadings[rows] / lengths[rows, None])[:, None]
            if not self.usual:
                degrees[rows] = np.minimum(degrees[rows], np.maximum(self._wishart(contrasts)[0], 1.0))
            degrees[rows[self._unseen(contrasts)]] = np.nan
        return degrees

    def joint(self, loadings: Array) -> tuple[float, float]:
        """Hotelling's scale and denominator degrees of freedom. With those of a survey it is Korn and Graubard's."""
        count = len(loadings)
        if count == 1:
            return 1.0, float(self.of(loadings)[0])
        contrasts = np.linalg.qr(loadings.T)[0].T[None]
        degrees = float(np.minimum(self.most, self._wishart(contrasts)[0][0]))
        if self._unseen(contrasts)[0] or not degrees - count + 1 > 0:
            return np.nan, np.nan
        return (degrees - count + 1) / degrees, degrees - count + 1

    def too_many_for_hotelling(self, loadings: Array) -> bool:
        """Whether some restrictions would use up over half the degrees of freedom of Hotelling's test.

        That test then has next to no power, and the one by their `design_effect` serves.
        """
        return len(loadings) > 1 and not self.joint(loadings)[1] >= len(loadings)

    def design_effect(self, loadings: Array, restrictions: float) -> tuple[float, float, float]:
        """Rao and Scott's (1984) mean of the sandwich's variances over the model's, for some combinations.

        A model-based chi-square over that mean and its ``restrictions`` is referred to F, with the two degrees of
        freedom that follow. The more the design effects differ, the fewer those are.
        """
        contrasts = np.linalg.qr(loadings.T)[0].T
        rooted = contrasts @ self.root
        effects = self.dispersion * np.linalg.eigvalsh(rooted @ rooted.T)
        numerator = max(restrictions * effects.mean() ** 2 / np.mean(effects**2), 1.0)
        degrees = np.nan if self._unseen(contrasts[None])[0] else np.min(self.of(self._principal(contrasts)))
        # Thomas and Rao's (1987) product of the two rejected up to 9% of true nulls with few clusters, and the
        # least of the combinations' own degrees of freedom under 1%. This lies between.
        denominator = np.sqrt(numerator) * degrees
        return float(effects.mean()), float(numerator), float(denominator)

    def stretch(self, j: int, level: float) -> float:
        """Parameter j's interval over the one that the likelihood alone would give, where both are symmetric."""
        loadings = self.axes[[j]]
        if not loadings.any():
            return 1.0
        effect = np.linalg.norm(loadings @ self.root) / np.linalg.norm(loadings) * np.sqrt(self.dispersion)
        return float(effect * critical(self.of(loadings)[0], level) / critical(np.inf, level))

    def usual_holds(self) -> bool:
        """Whether the uncorrected variance with t on ``most`` would hold its level, under the working model."""
        contrasts = self._principal(np.eye(len(self.root)))[:, None]
        seen = contrasts[~self._unseen(contrasts)]
        for some in np.array_split(seen, len(seen) // 20 + 1) if len(seen) else ():
            degrees, bias = self._wishart(some, corrected=False)
            if (2 * special.stdtr(degrees, special.stdtrit(self.most, 0.975) * np.sqrt(bias)) - 1 < _HOLDS).any():
                return False
        return True

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        return spectrum(self.shares)

    def _principal(self, contrasts: Array) -> Array:
        """Orthonormal contrasts, turned to the principal axes of the squared leverages.

        Those depend on no origin or reference level, and one of them is the direction that the fewest units decide.
        """
        moved = contrasts @ self.shares
        squares = np.tensordot(self.repeats * self.weights * self.unsampled, moved @ moved.swapaxes(1, 2), 1)
        return np.linalg.eigh(squares)[1].T @ contrasts

    def _unseen(self, contrasts: Array) -> Array:
        return np.sum((contrasts @ self._undetermined.T) ** 2, axis=(1, 2)) > _UNSEEN

    @cached_property
    def _undetermined(self) -> Array:
        """The directions that one unit alone determines. Among many units, those show as a sandwich of 0."""
        (leverages, directions), size = self._spectrum, len(self.root)
        if self.most < max(_MANY, 2 * size):
            return directions.transpose(0, 2, 1)[leverages == 1]
        variances, directions = np.linalg.eigh(self.root @ self.root.T)
        return directions.T[variances <= 1e-9 * variances[-1]]

    @cached_property
    def _centring(self) -> tuple[Array, Array, Array]:
        """The variance is t'Kt in the units' terms t. This gives K, its diagonal and its elements' squares.

        Each is summed over a unit's repeats.
        """
        repeats, sampled = self.repeats, self.sampled
        factors = self.unsampled / (1 - 1 / np.maximum(sampled, 2))
        pairs = (self.stratum == self.stratum[:, None]) * np.outer(repeats, repeats)
        matrix = np.diag(factors * repeats) - pairs * factors / sampled
        squares = np.diag(factors**2 * repeats * (1 - 2 / sampled)) + pairs * (factors / sampled) ** 2
        return matrix, factors * repeats * (1 - 1 / sampled), squares

    def _wishart(self, contrasts: Array, *, corrected: bool = True) -> tuple[Array, Array]:
        """For (sets, k, size) orthonormal contrasts: the variance's degrees of freedom, and its mean over the truth.

        With A_i the correction, the terms c'A_i û_i and d'A_j û_j have the covariance
        δ_ij c'A_i Q_i A_i d − (Q_i A_i c)'(Q_j A_j d): an ``own`` part, less the products of the ``fitted`` parts.
        """
        (leverages, directions), (centring, diagonal, squares) = self._spectrum, self._centring
        sets, count, size = contrasts.shape
        along = (contrasts.reshape(-1, size) @ np.hstack(list(directions))).reshape(sets, count, -1, size)
        working = np.einsum("nsua,nsua,ua->nu", along, along, leverages)
        loads = self.weights * self._dependence(contrasts, working) if corrected else self.weights[None]
        along *= np.sqrt(loads)[:, None, :, None] * inflation(leverages, 0.5 if corrected else 0.0)
        weighted = along * leverages
        own = np.einsum("nsua,ntua->nstu", weighted, along)
        by_unit = weighted.reshape(sets * count, -1, size).transpose(1, 0, 2) @ directions.transpose(0, 2, 1)
        fitted, centred = (
            each.reshape(-1, sets, count, size).transpose(1, 2, 0, 3)
            for each in (by_unit, centring @ by_unit.reshape(len(by_unit), -1))
        )
        mean = own @ diagonal - np.einsum("nsua,ntua->nst", fitted, centred)
        pulled = np.einsum("nsua,ntua->nstu", centred, centred) / self.repeats
        total = np.einsum("nssu->nu", own)
        variance = np.einsum("nu,nu->n", total, total @ squares - 2 * np.einsum("nssu->nu", pulled))
        variance += np.einsum("nstu,nstu->n", own, own @ squares - 2 * pulled)
        for s in range(count):
            crossed = fitted[:, s, None].swapaxes(2, 3) @ centred
            variance += np.einsum("ntab,ntab->n", crossed, crossed + crossed.swapaxes(2, 3))
        trace = np.einsum("nss->n", mean)
        truth = (working * loads) @ (self.repeats * self.unsampled)
        with np.errstate(divide="ignore", invalid="ignore"):  # no variance at all leaves NaN
            return (trace**2 + np.einsum("nst,nst->n", mean, mean)) / variance, trace / truth

    def _dependence(self, contrasts: Array, working: Array) -> Array:
        """(sets, units) design effects 1 + ρ × size, where ρ explains the sandwich's excess over ``working``."""
        sizes = self._spectrum[0].sum(axis=1) / self.weights
        expected = working * self.weights * self.repeats * self.unsampled
        excess = np.sum((contrasts @ self.root) ** 2, axis=(1, 2)) - expected.sum(axis=1)
        return 1 + np.outer(excess.clip(0) / np.maximum(expected @ sizes, 1e-300), sizes)
