"""The default intervals and tests of a regression with errors in its variables.

They use t, from a variance that allows for the coefficients that were estimated. A slope is a ratio, so its interval is
Fieller's, which for a line through fixed points is Creasy's, or else it follows the likelihood. With a strong slope
that is all but symmetric. With a weak one it is lopsided or unbounded, and so is the interval of any combination of the
coefficients, in the part that moves with the slope.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mle_reference.arrays import Array
from mle_reference.families.eiv.freedom import among_coefficients
from mle_reference.numerics.inference import FixedFreedom, Freedom, Inference

_GRID, _ROUNDS = np.arange(33) / 32, 3  # of the search for the t at which an interval reaches a null value
_BATCH = 5_000


class Asymmetry(NamedTuple):
    """How each slope's interval departs from a symmetric one. Each is (slopes,), for a step of one standard error."""

    along: Array  # the change in the logarithm of its denominator that goes with a step of the slope
    across: Array  # and the standard error of that logarithm, given the slope
    angle: Array  # the standard error of the line's angle, or 0 where the slope is no tangent
    signed: Array  # whether the denominator is known to be positive, so that the line cannot turn through the vertical
    wider: Array  # a factor on the standard error itself
    shift: Array  # of the interval's centre from the estimate

    def reach(self, t: Array) -> Array:
        """(2, *t.shape, slopes): how many standard errors each interval reaches below its estimate, and above."""
        t = t[..., None] * self.wider
        t = 2 * t / (1 + np.sqrt(1 - (2 * t * self.angle) ** 2))  # Creasy's; the next lines solve Fieller's quadratic
        root, lean = np.sqrt(1 - (t * self.across) ** 2), t * self.along
        shares = np.array([root - lean, root + lean])
        reach = np.where((shares > 0) & (self.signed | (root > np.abs(lean))), t / shares, np.inf)
        return np.array([reach[0] - self.shift, reach[1] + self.shift])


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearInference(Inference):
    """The first ``coefficients`` of the parameters are the line's. ``root`` is not used."""

    coefficients: int
    slopes: Array  # the positions of those of the mismeasured covariates
    asymmetry: Asymmetry
    profiled: Mapping[int, Callable[[Array], Array]] = field(default_factory=dict)  # by slope, `SlopeProfile.reach`
    variances: Mapping[int, Callable[[float], Array]] = field(default_factory=dict)  # from a level to the two ends

    def reach_at(self, loadings: Array, t: Array) -> tuple[Array, Array]:
        below, above = self._widths(self._on_slopes(loadings), t[:, None])[..., 0] * self.errors(loadings)
        return below, above

    def t_values(self, loadings: Array, gaps: Array) -> Array:
        ratios = gaps / self.errors(loadings)
        on_slopes = self._on_slopes(loadings)
        moved = np.flatnonzero(on_slopes.any(axis=1) & np.isfinite(ratios) & (ratios != 0))
        for rows in np.array_split(moved, 1 + len(moved) // _BATCH):
            ratios[rows] = self._reaching(on_slopes[rows], ratios[rows])
        return ratios

    def own_interval(self, j: int, level: float) -> Array | None:
        return self.variances[j](level) if j in self.variances else None

    def _on_slopes(self, loadings: Array) -> Array:
        """(combinations, slopes): each one's regression on the slopes, with all in their standard errors.

        It is 0 for what has other parameters in it, such as a prediction from readings, which is no ratio.
        """
        weights = loadings @ self._regression / self.errors(loadings)[:, None]
        inside = among_coefficients(loadings, self.axes[: self.coefficients].T)
        return np.where(inside[:, None] & (np.abs(weights) > 1e-6), weights, 0.0)

    @cached_property
    def _directions(self) -> Array:
        return self.axes[self.slopes] / self.errors(self.axes[self.slopes])[:, None]

    @cached_property
    def _regression(self) -> Array:
        return np.linalg.pinv(self._directions)

    def _widths(self, on_slopes: Array, t: Array) -> Array:
        """(2, *t.shape) reaches in standard errors, for (combinations, values) of t."""
        reaches, weights = self.asymmetry.reach(t), on_slopes[:, None]
        for k, reach in self.profiled.items():
            reaches[..., k] = reach(t) / np.linalg.norm(self.axes[self.slopes[k]])
        reaches = np.where(weights == 0, 0.0, np.where(weights > 0, reaches, reaches[::-1]).clip(0))
        correlation = self._directions @ self._directions.T
        moved, share = (np.sum(each @ correlation * each, axis=-1) for each in (reaches * weights, weights))
        return np.where(np.isinf(reaches).any(axis=-1), np.inf, np.sqrt(t**2 * np.maximum(1 - share, 0) + moved))

    def _reaching(self, on_slopes: Array, ratios: Array) -> Array:
        """The least t at which each interval holds the value ``ratios`` standard errors under its estimate."""
        rows, size = np.arange(len(ratios)), np.abs(ratios)[:, None]
        # t = size · share/(1 − share). Each round refines a grid of shares, and the last cell is interpolated.
        low, width = np.zeros_like(size), 1.0
        for _ in range(_ROUNDS):
            shares = low + width * _GRID
            t = size * shares / (1 - shares)
            widths = self._widths(on_slopes, t)[np.where(ratios < 0, 1, 0), rows]
            last = np.argmin(widths < size, axis=1) - 1
            low, width = shares[rows, last, None], width * _GRID[1]
        start, end = t[rows, last], t[rows, last + 1]
        short, long = widths[rows, last], widths[rows, last + 1]
        return start + np.where(np.isfinite(long), (end - start) * (size[:, 0] - short) / (long - short), 0)


def angles(errors: Array, slopes: Array, standard_errors: Array, cov: str) -> Asymmetry:
    """For a line whose (1 + k, 1 + k) errors, the response's first, are known up to a factor.

    The jackknife's own refits show how the line would swing about, so its interval is symmetric in the angle.
    """
    shared = errors @ np.append(1, -slopes)
    variance, own = shared @ np.append(1, -slopes), np.diag(errors)[1:]
    zeros = np.zeros(len(slopes))
    along = shared[1:] * standard_errors / variance
    angle = np.sqrt(np.maximum(own * variance - shared[1:] ** 2, 0)) * standard_errors / variance
    angle = zeros if cov == "jackknife" else angle
    return Asymmetry(along, across=zeros, angle=angle, signed=zeros.astype(bool), wider=zeros + 1, shift=zeros)


def described(freedom: Freedom | None, mismeasured: tuple[str, ...], profiled: bool = False) -> str:
    """The summary's line."""
    if isinstance(freedom, FixedFreedom):
        by = f"t on {freedom.df:,g} df"
    else:
        by = "z" if freedom is None else "t on Satterthwaite's df"
    slopes = ", with the profile likelihood for weak slopes" if profiled else ", with Fieller's method for slopes"
    return f"small-sample, by {by}{slopes if mismeasured else ''}"
