"""What intervals and tests rest on: a covariance, and degrees of freedom for each combination of the estimates.

A combination is given by its *loadings*: its gradient times `Inference.axes`, which is how far it moves with a step
along each axis. The axes come from the search's well-scaled coordinates, so loadings keep their digits where a
gradient on the user's scale would not, as with a covariate far from its origin.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from mle_reference.arrays import Array, tail_probability
from mle_reference.errors import Note

SMALL_SAMPLE, ASYMPTOTIC = "small-sample", "asymptotic"
_LEAST_CHI_SQUARE_DF = 4  # with fewer, the upper end of a mean count would run to dozens of digits


class Freedom(Protocol):
    """The degrees of freedom of an estimated covariance. NaN means that there are none, and so no interval or test."""

    def of(self, loadings: Array) -> Array:
        """(combinations,) from their (combinations, axes) loadings."""

    def joint(self, loadings: Array) -> tuple[float, float]:
        """For k independent restrictions with the Wald statistic W: c and ν such that c W / k is F(k, ν)."""


class Profiles(Protocol):
    """Intervals that follow the likelihood. None means that the symmetric one serves."""

    def interval(self, j: int, level: float) -> Array | None:
        """Both ends for parameter j."""

    def pvalue(self, j: int) -> float | None:
        """The p-value for 0 that agrees with `interval`."""

    def share(self, function: Callable[[Array], float], level: float) -> Array | None:
        """Both ends for a share of the variance, as a function of the parameters."""


@dataclass(frozen=True)
class FixedFreedom:
    """The same degrees of freedom for every combination."""

    df: float

    def of(self, loadings: Array) -> Array:
        return np.full(len(loadings), self.df if self.df > 0 else np.nan)

    def joint(self, loadings: Array) -> tuple[float, float]:
        return 1.0, self.df if self.df > 0 else np.nan


@dataclass(frozen=True, eq=False)
class Inference:
    """Symmetric t intervals and F tests or, without ``freedom``, their large-sample limits z and chi-square.

    A subclass gives some parameters an interval that follows the likelihood, or makes `reach` asymmetric.
    """

    axes: Array  # (parameters, axes), each of about one standard error, which span all that was estimated
    description: str  # for the summary's line on intervals and tests
    freedom: Freedom | None = None
    root: Array | None = None  # the covariance is (axes @ root)(axes @ root)'; None stands for the identity
    notes: Sequence[Note] = ()  # why an interval is NaN or in doubt. A search that fails later adds to them
    as_published: bool = False  # tables then keep the papers' layout, which has no column of degrees of freedom
    profiles: Profiles | None = None
    adjusted: Array | None = None  # the parameters at the adjusted maximum, where intervals use one
    # For `upper_excess`, by grouping: orthonormal steps that move its effects' covariance alone, and that one's df.
    by_grouping: Sequence[tuple[Array, float]] = ()

    @property
    def shows_df(self) -> bool:
        return self.freedom is not None and not self.as_published

    @property
    def is_simple(self) -> bool:
        """Whether only the lengths of combinations matter, as in a large sample."""
        return type(self) is Inference and self.root is None and isinstance(self.freedom, FixedFreedom | None)

    def loadings(self, changes: Iterable[Array], size: int) -> Array:
        """(size, axes) from the change along each axis in turn. Where only their lengths matter, those are kept."""
        if self.is_simple:
            return np.sqrt(sum((np.ravel(change) ** 2 for change in changes), np.zeros(size)))[:, None]
        return np.reshape([np.ravel(change) for change in changes], (self.axes.shape[1], size)).T

    def rooted(self, loadings: Array) -> Array:
        """Rows whose inner products are the combinations' covariances."""
        return loadings if self.root is None else loadings @ self.root

    def errors(self, loadings: Array) -> Array:
        """The standard errors that intervals and tests use."""
        return np.linalg.norm(self.rooted(loadings), axis=1)

    def degrees(self, loadings: Array) -> Array:
        """Each combination's degrees of freedom, which are infinite for z."""
        return np.full(len(loadings), np.inf) if self.freedom is None else self.freedom.of(loadings)

    def reach(self, loadings: Array, level: float) -> tuple[Array, Array]:
        """How far each interval reaches below its estimate, and above."""
        return self.reach_at(loadings, critical(self.degrees(loadings), level))

    def reach_at(self, loadings: Array, t: Array) -> tuple[Array, Array]:
        """`reach`, for each combination's critical value."""
        errors = self.errors(loadings)
        half = np.where(errors == 0, 0.0, t * errors)
        return half, half

    def upper_excess(self, loadings: Array, tail: Array | float, averaged: Array | bool = True) -> Array:
        """How much further a population's mean count reaches upwards. It is combined with `reach` by `np.hypot`.

        The log of that mean holds half the variance of each grouping over which it is ``averaged``, which marks
        (groupings, combinations). A variance's interval is a chi-square's, and reaches much further up than t does.
        That reach takes the place of t's, as in Zou's MOVER.
        """
        squares = np.zeros((len(self.by_grouping), len(loadings)))
        for k, (steps, df) in enumerate(self.by_grouping):
            by_t = -special.stdtrit(df, tail) * (1 + 2 / df)
            df = max(df, _LEAST_CHI_SQUARE_DF)
            by_chi_square = np.sqrt(df / 2 + 1) * ((df + 2) / special.chdtri(df, 1 - tail) - 1)
            squares[k] = np.sum((loadings @ steps) ** 2, axis=1) * np.maximum(by_chi_square**2 - by_t**2, 0)
        return np.sqrt(np.sum(squares * averaged, axis=0)) if len(squares) else np.zeros(len(loadings))

    def pvalues(self, loadings: Array, gaps: Array) -> Array:
        """Two-sided p-values for the ``gaps`` between the combinations and their null values. They invert `reach`."""
        return two_sided(self.degrees(loadings), self.t_values(loadings, gaps))

    def t_values(self, loadings: Array, gaps: Array) -> Array:
        """The critical values at which the intervals just reach across the ``gaps``, but for their sign."""
        return gaps / self.errors(loadings)

    def own_interval(self, j: int, level: float) -> Array | None:
        """Both ends for parameter j, if it has a better interval than `reach` gives."""
        return None if self.profiles is None else self.profiles.interval(j, level)

    def own_pvalue(self, j: int) -> float | None:
        """The p-value for 0 that agrees with `own_interval`, where there is one."""
        return None if self.profiles is None else self.profiles.pvalue(j)


def critical(df: Array | float, level: float) -> Array:
    """How many standard errors a t interval reaches to each side."""
    return -special.stdtrit(df, tail_probability(level))


def two_sided(df: Array | float, ratios: Array) -> Array:
    """The p-values of estimates over their standard errors."""
    return 2 * special.stdtr(df, -np.abs(ratios))


def f_tail(statistic: float, restrictions: float, df: float) -> float:
    """The chance that F exceeds ``statistic``, also with infinite ``df`` in its denominator."""
    if df == np.inf:
        return float(special.chdtrc(restrictions, restrictions * statistic))
    return float(special.fdtrc(restrictions, df, statistic))
