"""A table's numbers from a quantity's values at some points: by the delta method, or over a posterior's draws.

A fit's covariance for intervals and its degrees of freedom are taken here as the fit states them. `intervals.py` holds
those to the graph's own.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special, stats

from bayes_models.checking.record import LARGE_DF, MOST_GAP, Record, gaps_between
from bayes_models.checking.views import View
from bayes_models.search.mode import Mode, central_steps
from mle_reference.arrays import Array
from mle_reference.numerics.inference import Inference
from mle_reference.results.fit import Fit

POSTERIOR = "posterior summaries"  # the part that holds all of a posterior's tables
STEP = 0.005  # of the central differences, in standard errors
_LARGEST_LOG = 700  # whose exponential is finite
# An interval may be symmetric on any of these scales: the link, its inverse and its derivative.
_LINKS: Sequence[tuple[Callable[[Any], Any], ...]] = (
    (np.asarray, np.asarray, np.ones_like),
    (np.log, np.exp, np.reciprocal),
    (lambda x: -np.log(-x), lambda y: -np.exp(-y), lambda x: -1 / x),  # for a ratio that is negative
    (special.logit, special.expit, lambda p: 1 / (p * (1 - p))),
)


def t_quantile(df: Any, level: float) -> Array:
    return special.stdtrit(df, (1 + level) / 2)


def column(table: pd.DataFrame, name: str) -> Array:
    return table[name].to_numpy(float).ravel()


def logged(table: pd.DataFrame) -> pd.DataFrame:
    """A table of ratios on the log scale."""
    ends = {name: np.log(table[name]) for name in ("estimate", "lower", "upper")}
    return table.assign(**ends, se=table["se"] / table["estimate"])


class CheckedResult(ABC):
    """A result under check, and the (points, names) parameters at which the check evaluates each of its quantities."""

    span: float  # about how many standard errors lie between a quantity's least and greatest value at the points

    def __init__(self, result: Any, view: View, record: Record, names: Sequence[str], points: Array) -> None:
        self.result, self.view, self.spec, self.record = result, view, view.spec, record
        self.names, self.points = names, points

    @abstractmethod
    def compare(
        self,
        part: str,
        what: str,
        table: pd.DataFrame,
        values: Array,
        level: float = 0.95,
        floor: Any = 0.0,
        null: float = 0.0,
    ) -> None:
        """``values`` is (points, ...) in the table's order. A gap counts in standard errors, or in ``floor``.

        Any p-value, or probability of a sign, is about the ``null`` value, which is 1 for a ratio.
        """

    def compare_differences(
        self, what: str, table: pd.DataFrame, values: Array, totals: Array | None, level: float, floor: Any
    ) -> None:
        """The same for effects. Those on a mean count come with the ``totals`` of their two sides."""
        self.compare("effects", what, table, values, level, floor)

    def _where_estimable(self, table: pd.DataFrame, unit: Array) -> Array:
        """The unit, made infinite for what needs an empty cell."""
        estimates = column(table, "estimate")
        return (
            np.where(np.isnan(estimates), np.inf, unit) if self.spec.aliased and len(estimates) == len(unit) else unit
        )


class CheckedFit(CheckedResult):
    """The points are the mode, and a step each way along each of its axes. ``root`` is the graph's covariance's."""

    span = 2 * STEP

    def __init__(self, fit: Fit, view: View, record: Record, mode: Mode, root: Array) -> None:
        self.mode, self.inference = mode, fit.inference
        self.moves = STEP * central_steps(mode.axes)
        super().__init__(fit, view, record, fit.model.param_names, mode.surface.report(mode.x + self.moves)[0])
        self.root = np.eye(root.shape[1]) if root is mode.axes else np.linalg.solve(mode.axes, root)
        self.inside = ~fit.estimate.marked("boundary")
        self.jacobian = mode.surface.jacobian(mode.x) @ mode.axes
        unit = mode.spread[self.inside, None]
        ours, theirs = self.jacobian[self.inside] / unit, self.inference.axes[self.inside] / unit
        self.to_fit = np.linalg.lstsq(ours, theirs, 1e-13)[0]  # from slopes along the mode's axes to the fit's
        # Under a singular covariance of three effects the fit takes all their correlations as known, and no graph does.
        held = fit.estimate.values[view.of_kind("correlation") & ~self.inside]
        self.holds_correlations = bool(((held != 0) & (np.abs(held) < 1 - 1e-9)).any())

    def slopes(self, values: Array) -> Array:
        """(quantities, axes)."""
        above, below = np.split(values.reshape(len(values), -1)[1:], 2)
        return (above - below).T / (2 * STEP)

    def errors(self, slopes: Array) -> Array:
        """The standard errors that the fit's intervals use."""
        return self.inference.errors(slopes @ self.to_fit)

    def degrees(self, slopes: Array) -> Array:
        """Their degrees of freedom."""
        return self.inference.degrees(slopes @ self.to_fit)

    def has_own_interval(self, at: Iterable[int]) -> Array:
        """Which of some parameters have an interval that follows the likelihood, as a variance or a weak slope does."""
        return np.array([self.inference.own_interval(j, 0.95) is not None for j in at], bool)

    def reach(self, slopes: Array, level: float) -> tuple[Array, Array]:
        """t times the standard error. Fieller's asymmetric intervals are the fit's, which `intervals.py` bounds."""
        t = t_quantile(self.degrees(slopes), level)
        if type(self.inference) is not Inference:
            return self.inference.reach_at(slopes @ self.to_fit, t)
        half = t * self.errors(slopes)
        return half, half

    def upper_excess(self, slopes: Array, level: float) -> Array:
        """What a mean count's upper reach gains, in squares, as each grouping's variance goes to its upper end."""
        squares = np.zeros(len(slopes))
        if not self.spec.log_link or self.inference.adjusted is None:
            return squares
        loadings = self.jacobian @ self.root / self.mode.spread[:, None]
        for grouping in self.spec.levels:
            held = self.inside & ~np.isin(self.names, [*grouping.sd_names, *grouping.cor_names])
            error = np.linalg.norm(slopes @ self.root @ linalg.null_space(loadings[held]), axis=1)
            clusters = self.clusters(grouping.codes)
            df, rows = max(clusters - 2, 1), max(clusters, 6)  # in the chi-square, fewer count as six
            by_chi_square = np.sqrt(rows / 2) * (rows / stats.chi2.ppf((1 - level) / 2, rows - 2) - 1)
            by_t = (1 + 2 / df) * stats.t.isf((1 - level) / 2, df)
            squares += error**2 * max(by_chi_square**2 - by_t**2, 0)
        return np.sqrt(squares)

    def clusters(self, codes: Array) -> float:
        """How many there are, with their repeats."""
        column, spec = self.spec.weight_columns[1], self.spec
        return codes.max() + 1 if column is None or spec.sampled else spec.data[column].groupby(codes).first().sum()

    def pvalues(self, slopes: Array, gaps: Array) -> Array:
        symmetric = type(self.inference) is Inference
        t = gaps / self.errors(slopes) if symmetric else self.inference.t_values(slopes @ self.to_fit, gaps)
        return 2 * stats.t.sf(np.abs(t), self.degrees(slopes))

    def compare(
        self,
        part: str,
        what: str,
        table: pd.DataFrame,
        values: Array,
        level: float = 0.95,
        floor: Any = 0.0,
        null: float = 0.0,
    ) -> None:
        if (unit := self.compare_estimates(part, what, table, values, floor)) is None:
            return
        centre, slopes = values[0].ravel(), self.slopes(values)
        excess = 0.0 if null else self.upper_excess(slopes, level)
        self.compare_ends(part, what, table, centre, self.reach(slopes, level), unit, excess=excess)
        self._compare_pvalues(what, table, slopes, centre * np.log(centre) if null else centre, np.isfinite(unit))

    def _compare_pvalues(self, what: str, table: pd.DataFrame, slopes: Array, gaps: Array, sound: Array) -> None:
        if "p" in table:
            ours = self.pvalues(slopes, gaps)
            self.record.compare_p("tests", f"The p-value of {what}", column(table, "p")[sound], ours[sound])

    def compare_differences(
        self, what: str, table: pd.DataFrame, values: Array, totals: Array | None, level: float, floor: Any
    ) -> None:
        """In a small sample the ends are the extremes of share × total, on the ellipse of share and log total."""
        if totals is None or self.inference.is_simple:
            super().compare_differences(what, table, values, totals, level, floor)
            return
        if (unit := self.compare_estimates("effects", what, table.drop(columns="df"), values, floor)) is None:
            return
        totals, sound = totals.reshape(len(values), -1), np.isfinite(unit)
        shares = values.reshape(totals.shape) / totals
        ours = np.reshape([self._product(shares[:, j], totals[:, j])(level) for j in np.flatnonzero(sound)], (-1, 2))
        slopes = self.slopes(shares)
        theirs = table[["lower", "upper"]].to_numpy()[sound]
        units = np.fmax(unit[sound, None], np.abs(ours - column(table, "estimate")[sound, None]) / 2)
        self.record.compare("effects", f"An end of the interval of {what}", theirs, ours, units)
        df = self.degrees(slopes)
        unit = np.where(sound & (df < LARGE_DF), df, np.inf)
        self.record.compare("effects", f"The df of {what}", column(table, "df"), df, unit)
        self._compare_pvalues(what, table, slopes, shares[0], sound)

    def as_shares(self, table: pd.DataFrame, shares: Array, totals: Array) -> pd.DataFrame:
        """A table of differences with each end replaced by the share's own, at the level that gives that end."""
        ends = table[["lower", "upper"]].to_numpy(copy=True)
        for (j, k), end in np.ndenumerate(ends.copy()):
            product, sign = self._product(shares[:, j], totals[:, j]), 2 * k - 1
            low, high = -25.0, 0.0  # bounds on the log of the tail probability, for bisection
            for _ in range(18):
                tail = (low + high) / 2
                low, high = (tail, high) if sign * (product(1 - np.exp(tail))[k] - end) > 0 else (low, tail)
            ends[j, k] = shares[0, j] + sign * self.reach(self.slopes(shares[:, j]), 1 - np.exp(tail))[0][0]
        return table.assign(lower=ends[:, 0], upper=ends[:, 1])

    def _product(self, share: Array, total: Array) -> Callable[[float], Array]:
        """From a level to the ends of share × total."""
        slopes = self.slopes(np.column_stack([share, np.log(total)]))
        df, angles = self.degrees(slopes), np.linspace(0, 2 * np.pi, 400)
        rooted = np.pad(self.inference.rooted(slopes @ self.to_fit), ((0, 0), (0, 2)))  # a fit may have under two axes
        ellipse = np.linalg.qr(rooted.T).R.T @ [np.cos(angles), np.sin(angles)]

        def ends(level: float) -> Array:
            moves = ellipse * t_quantile(df, level)[:, None]
            moves[1, moves[1] > 0] *= np.hypot(1, np.nan_to_num(self.upper_excess(slopes[1:], level) / moves[1].max()))
            products = (share[0] + moves[0]) * total[0] * np.exp(moves[1])
            return np.array([products.min(), products.max()])

        return ends

    def compare_steps(self, part: str, what: str, table: pd.DataFrame, values: Array) -> None:
        """A step function, such as a median, has no slope, and may fall either way where a small move changes it."""
        unit = np.where(np.ptp(values, axis=0) == 0, 1e-6 * (1 + np.abs(values[0])), np.inf)
        self.record.compare(part, f"The value of {what}", column(table, "estimate"), values[0], unit)

    def compare_estimates(
        self, part: str, what: str, table: pd.DataFrame, values: Array, floor: Any = 0.0, added: Any = 0.0
    ) -> Array | None:
        """With their standard errors, to whose squares a latent variable has ``added``, and degrees of freedom.

        It gives the unit of each, which is infinite for one whose interval is lost in rounding.
        """
        record, estimates = self.record, column(table, "estimate")
        centre, slopes = values[0].ravel(), self.slopes(values)
        se = np.sqrt(np.sum((slopes @ self.root) ** 2, axis=1) + np.ravel(added))
        least = np.fmax(np.broadcast_to(floor, values.shape[1:]).ravel(), 1e-9 * np.abs(centre) + 1e-300)
        least = self._where_estimable(table, least)
        record.compare(part, f"The value of {what}", estimates, centre, np.fmax(se, least))
        if self.holds_correlations or len(estimates) != len(centre):
            return None
        # Where rounding or a sharp bend shows in the second differences, the first ones give no standard error.
        bends = np.add(*np.split(values.reshape(len(values), -1)[1:], 2)) - 2 * centre
        least = np.where(np.linalg.norm(bends, axis=0) / (2 * STEP) <= MOST_GAP / 2 * np.fmax(se, least), least, np.inf)
        record.compare(part, f"The standard error of {what}", column(table, "se"), se, np.fmax(se, least))
        if "df" in table:
            df, shown = self.degrees(slopes), column(table, "df")
            unit = np.where((np.linalg.norm(slopes, axis=1) > least) & (np.minimum(df, shown) < LARGE_DF), df, np.inf)
            record.compare(part, f"The df of {what}", shown, df, unit)
        return np.where(se > least, se, np.inf)

    def compare_ends(
        self,
        part: str,
        what: str,
        table: pd.DataFrame,
        centre: Array,
        reach: tuple[Array, Array],
        unit: Array,
        latent: tuple[Array, Array] | None = None,
        limit: float = MOST_GAP,
        excess: Array | float = 0.0,
    ) -> None:
        """``latent`` has (scores, values) across a latent number's own interval, and a factor that widens that.

        The `upper_excess` counts on the log scale alone.
        """
        theirs = np.array([column(table, "lower"), column(table, "upper")])
        candidates = []
        centre = np.where(np.isfinite(unit), column(table, "estimate"), centre)  # whose own gap is judged apart
        for link, inverse, slope in _LINKS:
            below = reach[0] * slope(centre)
            above = np.hypot(reach[1], excess if link is np.log else 0.0) * slope(centre)
            if latent is not None:
                across, wider = link(latent[0]), latent[1]
                middle = across[len(across) // 2]
                below = np.hypot(below, wider * (middle - across.min(axis=0)))
                above = np.hypot(above, wider * (across.max(axis=0) - middle))
            ours = np.array([inverse(link(centre) - below), inverse(link(centre) + above)])
            # An end may be a hundredth of its reach away, on either scale.
            reaches = np.fmax(np.abs(ours - centre), np.abs(np.array([below, above]) / slope(ours)))
            units = np.where(reaches < 1e300, np.fmax(unit, reaches / 2), unit)
            units = np.where(np.isinf(theirs) & (np.abs(ours) > _LARGEST_LOG), np.inf, units)
            lost = np.isnan(ours) & np.isnan(theirs) & np.isnan(reach[0])
            gaps = np.where(np.isinf(units) | lost, 0, gaps_between(theirs, ours, units))
            candidates.append((gaps.max(initial=0), ours, units))
        _, ours, units = min(candidates, key=lambda each: each[0])
        self.record.compare(part, f"An end of the interval of {what}", theirs, ours, units, limit)


class CheckedPosterior(CheckedResult):
    """The points are an odd number of draws, which are all that the posterior has."""

    span = 4.0

    def compare(
        self,
        part: str,
        what: str,
        table: pd.DataFrame,
        values: Array,
        level: float = 0.95,
        floor: Any = 0.0,
        null: float = 0.0,
    ) -> None:
        low, high = np.quantile(values, [0.025, 0.975], axis=0)
        sd = np.clip(values, 3 * low - 2 * high, 3 * high - 2 * low).std(axis=0, ddof=1)  # far draws are drawn in
        lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
        unit = self._where_estimable(table, np.fmax(np.fmax(sd, floor), 1e-9 * np.abs(high) + 1e-300).ravel())
        unit = np.where(np.isfinite(sd).ravel(), unit, np.inf)
        for name, ours in {"estimate": self._median(values), "se": sd, "lower": lower, "upper": upper}.items():
            self.record.compare(POSTERIOR, f"The posterior's {name} of {what}", column(table, name), ours, unit)
        if "p_positive" in table:
            signs = [(sign * (values - null) > 0).mean(axis=0).ravel() for sign in (1, -1)]
            unit = np.tile(np.where(np.isfinite(unit) & (sd.ravel() >= unit), 0.1, np.inf), 2)
            theirs = table[["p_positive", "p_negative"]].T
            self.record.compare(POSTERIOR, f"A probability in {what}", theirs, signs, unit)

    def _median(self, values: Array) -> Array:
        """The probabilities of all categories are taken at the one quantile at which they keep their total."""
        medians, ratings = np.median(values, axis=0), self.spec.ratings()
        if ratings is not None and values.ndim > 1 and values.shape[-1] == len(ratings.response.declared):
            for at in np.ndindex(values.shape[1:-1]):
                own = values[(slice(None), *at)]
                totals = own.sum(axis=1)
                if np.ptp(totals) < 1e-6 * np.ptp(own, axis=0).max():
                    share = np.interp(totals.mean(), np.sort(own, axis=0).sum(axis=1), np.linspace(0, 1, len(own)))
                    medians[at] = np.quantile(own, share, axis=0)
        return medians
