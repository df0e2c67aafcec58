"""What a fit's default intervals rest on, against the graph's own: errors, degrees of freedom and likelihoods.

Both engines approximate these, each in its own way, so their limits are wider than those of other numbers.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayes_models.checking.adjusted import Adjusted, has_knots
from bayes_models.checking.checked import CheckedFit, t_quantile
from bayes_models.checking.views import LinearView
from bayes_models.graphs.base import IncomparableError
from bayes_models.search.mode import Mode, curvature_root, moved_to
from bayes_models.search.sandwich import IntervalCovariance
from mle_reference.arrays import Array
from mle_reference.families.eiv.inference import LinearInference

PART = "intervals"
MOST_ROWS = 5_000  # for which the likelihood is searched again
MOST_ERROR_GAP = 0.1  # relative
_MOST_EXACT_GAP = 0.02  # likewise, where neither engine approximates
# The limit on the gap in log(1/df + 1/many), and that number: degrees of freedom far beyond it are all but infinite.
FREEDOM_GAPS = {
    "sandwich": (0.25, 1_000),
    "pooled leverages": (0.25, 50),  # of over `_LISTED` units the fit pools those with the least
    "jackknife": (0.4, 1_000),
    "Satterthwaite": (0.4, 150),
    "several latent variables": (0.65, 150),  # correlated effects, or effects beside true values
}
_LISTED = 100
_APART, _AS_HIGH = 0.3, 0.05  # of two modes, in standard errors and in log-likelihood
MOST_DEVIANCE_GAP = 0.2  # of its root, which is 1.96 at the end of a 95% interval and 1.64 at that of a 90% one


class IntervalCheck:
    """``slopes`` are those of the thresholds and coefficients, and of the first of them at the covariates' means."""

    def __init__(self, checked: CheckedFit) -> None:
        view, spec = checked.view, checked.spec
        self.checked, self.view, self.fit, self.record = checked, view, checked.result, checked.record
        self.variances = view.of_kind("spread", "correlation")
        # The parameters that take a degree of freedom each.
        self.counted = len(spec.parameters) - max(view.of_kind("threshold").sum() - 10, 0)
        self.small = self.fit.options["inference"] != "asymptotic"
        self.slopes = checked.jacobian[~self.variances & checked.inside]
        if isinstance(view, LinearView):
            self.slopes = self.slopes[: view.graph.arrays.coefficients]
        elif len(self.slopes):
            self.slopes = np.vstack([self.slopes, checked.mode.axes[0]])
        self.se = np.linalg.norm(self.slopes @ checked.root, axis=1)
        self.errors, self.df = checked.errors(self.slopes), checked.degrees(self.slopes)
        rows = len(spec.data) if spec.sampled else spec.nobs
        self.units = min((self.checked.clusters(level.codes) for level in spec.levels), default=rows)
        trusted = self.fit.options["cov"] in ("observed", "opg") and not self.fit.estimate.by_sandwich
        self.by_likelihood = self.small and trusted and self.variances.any()
        self.weak_slope = any(note.code == "weak_slope" for note in self.fit.notes)
        self._adjusted: Adjusted | None = None

    def compare(self) -> None:
        with self.record.attempt("the degrees of freedom"):
            if self.small and isinstance(self.view, LinearView) and self.fit.options["cov"] == "jackknife":
                self._by_jackknife(*self.view.graph.adjusted_rows(self.checked.mode))
            elif self.small and (spread := self.view.interval_covariance(self.fit, self.checked.mode)) is not None:
                self._by_leverages(spread)
            elif not self.by_likelihood:
                self._fixed(self.view.wald_freedom())
            elif self.large:
                self._fixed(self.units - self.counted)
            elif len(self.adjusted().theta):
                self._by_satterthwaite(self.adjusted())
            else:
                self._fixed(np.inf)
        if isinstance(self.view, LinearView) and self.small:
            self._fieller()

    @property
    def large(self) -> bool:
        """With many clusters, and each standard deviation known to within 15%, nothing is adjusted."""
        values, names = self.fit.params[self.variances], self.fit.params.index[self.variances]
        kinds = [names.str.startswith("cor["), names.str.startswith("sd[")]
        sizes = np.select(kinds, [(1 - values**2) / 2, values / 2], values)
        known = (self.fit.bse[self.variances] < 0.3 * sizes).all()
        return bool(self.units >= max(1000 if self.view.spec.is_normal else 100, 4 * self.counted**2) and known)

    @property
    def has_weak_part(self) -> bool:
        """Whether a weak inflation or a weak slope takes its plain profile interval."""
        return "by its profile" in self.checked.inference.description

    @property
    def is_firm(self) -> bool:
        """Whether the likelihood gives the standard errors, and nothing casts doubt on them."""
        plain = self.fit.options["cov"] in ("observed", "normal") and "instruments" not in self.view.spec.options
        return plain and not (self.fit.status or self.fit.notes or self.checked.inference.notes)

    def adjusted(self) -> Adjusted:
        if len(self.view.spec.data) > MOST_ROWS:
            raise IncomparableError(f"the table has over {MOST_ROWS:,} rows")
        if np.isnan(self.df).any() or self.checked.inference.notes:
            raise IncomparableError("the fit's notes say that its intervals failed")
        if np.sum(self.variances & ~self.checked.inside) > 1:
            raise IncomparableError("with several variances on a boundary the adjusted maximum is ill defined")
        if self.has_weak_part:
            raise IncomparableError("the adjustment holds a weak part of the model near its estimate")
        self._adjusted = self._adjusted or Adjusted(self.view, self.checked.mode)
        return self._adjusted

    def adjusted_mode(self) -> Mode | None:
        """At the parameters that the fit states as its adjusted maximum, if the graph reaches them."""
        mode, stated = self.checked.mode, self.checked.inference.adjusted
        if stated is None or has_knots(self.view):  # the few axes do not reach it
            return None
        start = vars(self._adjusted).get("peak", mode.x) if self._adjusted else mode.x
        moved = moved_to(replace(mode, x=start), stated, np.inf)
        reached = np.abs(mode.params_at(moved.x) - stated) <= 1e-3 * mode.spread
        return moved if reached.all() else None

    def _fixed(self, df: float) -> None:
        unit = np.where(np.isnan(self.df) & self.fit.estimate.by_sandwich, np.inf, 1.0)  # one unit may decide a term
        ours = np.where(np.isfinite(self.se) & (df > 0), df, np.nan)
        self.record.compare(PART, "The df of the intervals", self.df, ours, unit)
        if not (isinstance(self.view, LinearView) and self.small):
            self._errors(self.se, _MOST_EXACT_GAP)
        elif df == np.inf:  # York's covariance is that of the scores, and goes between two inverses of the curvature
            curvature = np.linalg.solve(self.checked.mode.axes, curvature_root(self.checked.mode))
            root = curvature @ curvature.T @ np.linalg.inv(self.checked.root).T
            self._errors(np.linalg.norm(self.slopes @ root, axis=1), _MOST_EXACT_GAP)
        elif self._has_strong_slopes and not self.fit.status:
            # The variance of normal theory gets the divisor n − p.
            rows = len(self.view.spec.data)
            normal = self.fit.options["cov"] == "normal"
            self._errors(self.se * np.sqrt((rows - self.fit.options["ddof"]) / df if normal else 1), MOST_ERROR_GAP)

    @property
    def _has_strong_slopes(self) -> bool:
        """Whether each mismeasured covariate's slope lies six standard errors from 0."""
        strong = (self.fit.bse < np.abs(self.fit.params) / 6).to_numpy()
        return bool(strong[getattr(self.checked.inference, "slopes", [])].all())

    def _by_leverages(self, spread: IntervalCovariance) -> None:
        """A survey keeps its design's degrees of freedom wherever they hold the level."""
        if self.view.spec.survey is not None and getattr(self.checked.inference.freedom, "usual", False):
            self._fixed(spread.units.most_freedom)
            return
        axes, estimate = self.checked.mode.axes, self.fit.estimate
        if estimate.covariance.minor is None:
            contrasts = self.slopes @ np.linalg.solve(axes, spread.units.axes)
        else:  # with many thresholds the axes are fewer than the coordinates
            contrasts = self.slopes @ np.linalg.lstsq(axes, spread.units.axes)[0]
        minor_count = estimate.axes.shape[1] - estimate.covariance.root.shape[1]
        minor = self.slopes[:, axes.shape[1] - minor_count :]
        self._errors(np.linalg.norm(np.hstack([contrasts @ spread.root, minor]), axis=1), MOST_ERROR_GAP)
        ours = np.array([spread.freedom(each / np.linalg.norm(each)) for each in contrasts])
        self._degrees(ours, "pooled leverages" if len(spread.units.scores) > _LISTED else "sandwich")

    def _by_jackknife(self, design: Array, residuals: Array) -> None:
        """A coefficient's variance is Σ (d r)². Satterthwaite's rule is applied under the model, and to those terms."""
        rows, count = design.shape
        basis = np.linalg.qr(design)[0]
        leverage = np.sum(basis**2, axis=1)
        squares = (np.linalg.pinv(design, 1e-15) / np.maximum(1 - leverage, 1e-9)) ** 2
        scatter = squares**2 @ (1 - 2 * leverage) + [np.sum((basis.T * own @ basis) ** 2) for own in squares]
        under_model = 1.15 * (squares @ (1 - leverage)) ** 2 / scatter  # as the jackknife errs on the large side
        observed = 3 * (squares @ residuals**2) ** 2 / (squares**2 @ residuals**4) - 2
        self._errors(self.se, _MOST_EXACT_GAP)
        if self.fit.status:
            raise IncomparableError("on a boundary the line's residuals do not decide them")
        self._degrees(np.fmin(np.fmin(under_model, observed), rows - count), "jackknife")

    def _by_satterthwaite(self, adjusted: Adjusted) -> None:
        """The variance gains what V gains at the adjusted maximum, and each correlation costs a degree of freedom."""
        x, beta, theta = adjusted.mode.x, adjusted.beta, adjusted.theta
        errors = np.linalg.norm(adjusted.mode.axes, axis=1)
        peak = adjusted.peak
        if (stated := self.adjusted_mode()) is not None:
            apart = (np.abs(np.abs(stated.x) - np.abs(peak)) > _APART * errors.clip(max=1))[theta].any()
            if apart and adjusted.height(stated.x) > adjusted.height(peak) - _AS_HIGH:
                raise IncomparableError("the adjusted likelihood is level, and as high where the fit has its maximum")
        by_x = np.vstack([adjusted.mode.surface.jacobian(x)[~self.variances & self.checked.inside], np.eye(1, len(x))])
        gradients = by_x[: len(self.slopes), beta] @ np.linalg.inv(adjusted.change(x))
        at_peak = adjusted.at_peak[0]
        shares = [0.0] * len(adjusted.dispersions)
        for level in self.view.spec.levels:
            for size in map(len, level.blocks):
                correlations = 0 if self.view.spec.is_normal else size - 1
                shares += [correlations / max(self.checked.clusters(level.codes) - 2, 1)] * (size * (size + 1) // 2)
        cost = np.tensordot(shares * adjusted.components(peak), adjusted.slopes, 1)
        before, after, cost = (np.sum(gradients @ m * gradients, axis=1) for m in (adjusted.first, at_peak, cost))
        variance = self.se**2 + after - before + cost.clip(0)
        is_true_mean, residual_df, clusters = self._true_means()
        self._errors(np.sqrt(variance * np.where(is_true_mean, clusters / residual_df, 1)), MOST_ERROR_GAP)
        if self._about_to_leave_zero(adjusted):
            raise IncomparableError("a variance is about to leave 0, where they jump")
        size = 2 * (variance / (after + 2 * cost.clip(0))) ** 2
        df = np.where(is_true_mean, residual_df, size * adjusted.half_df(gradients))
        method = "several latent variables" if any(shares) or self.view.mismeasured else "Satterthwaite"
        if np.abs(self._gaps(df, method)).max() > FREEDOM_GAPS[method][0]:
            # V bends, so that its slopes at the maximum are not those at the estimate. Either will do.
            there = size * Adjusted(self.view, replace(self.checked.mode, x=peak)).half_df(gradients)
            df = np.where(is_true_mean, df, np.clip(self.df, np.minimum(df, there), np.maximum(df, there)))
        self._degrees(df, method)

    def _true_means(self) -> tuple[Array, float, float]:
        """Marks the ``slopes`` that regress the clusters' true values, with that regression's df and its rows."""
        arrays = self.view.spec.arrays
        if not self.view.mismeasured or arrays.sharing.depth is None:
            return np.zeros(len(self.slopes), bool), 1.0, 1.0
        shown = np.flatnonzero(~self.variances & self.checked.inside)
        clusters = self.checked.clusters(arrays.sharing.owner)
        return np.append(np.isin(shown, arrays.at.gamma), False), max(clusters - len(arrays.at.gamma), 1), clusters

    def _about_to_leave_zero(self, adjusted: Adjusted) -> bool:
        """Whether some variance is so near 0, at the adjusted maximum, that the engines may treat it differently."""
        mode, stated = adjusted.mode, self.checked.inference.adjusted
        near = 0.1 * np.linalg.norm(mode.axes, axis=1)
        before, after = ((np.abs(x) < near)[adjusted.theta] for x in (mode.x, adjusted.peak))
        if adjusted.on_edge or (after.any() and (before & ~after).any()) or (after.all() and np.isinf(self.df).all()):
            return True
        if stated is None or has_knots(self.view):
            return False
        ours = mode.params_at(adjusted.peak)
        return bool((self.view.of_kind("spread") & (stated > 0) & (ours < 0.1 * mode.spread)).any())

    def _errors(self, ours: Array, limit: float) -> None:
        unit = np.where(np.isnan(self.df), np.inf, np.fmax(ours, 1e-3 * np.linalg.norm(self.slopes, axis=1)))
        self.record.compare(PART, "The standard error behind an interval", self.errors, ours, unit, limit)

    def _degrees(self, ours: Array, method: str) -> None:
        """A jackknife's depend on its residuals' fourth powers, and so only their mean gap is steady enough."""
        limit, gaps = FREEDOM_GAPS[method][0], self._gaps(ours, method)
        j = int(np.argmax(np.abs(gaps)))
        worst = f"An interval has {self.df[j]:.3g} degrees of freedom, and the check's {ours[j]:.3g}."
        self.record.add(PART, abs(gaps.mean() if method == "jackknife" else gaps[j]), limit, worst)

    def _gaps(self, ours: Array, method: str) -> Array:
        many = FREEDOM_GAPS[method][1]
        return np.where(np.isnan(self.df), 0, np.log((1 / self.df + 1 / many) / (1 / ours + 1 / many)))

    def _fieller(self) -> None:
        """What does not move with the slopes has a t interval. A slope's reaches have that as their harmonic mean."""
        inference = self.checked.inference
        if not isinstance(inference, LinearInference):
            return
        every = inference.axes[: inference.coefficients]
        slopes = inference.axes[inference.slopes]
        apart = every - np.linalg.lstsq(slopes.T, every.T)[0].T @ slopes
        apart = apart[inference.errors(apart) > 1e-6 * inference.errors(every)]
        for loadings, limit in ((apart, _MOST_EXACT_GAP), (slopes, MOST_ERROR_GAP)):
            below, above = inference.reach(loadings, 0.95)
            ours = t_quantile(inference.degrees(loadings), 0.95) * inference.errors(loadings)
            unit = np.where(np.abs(np.log(above / below)) < 0.2, ours, np.inf)
            theirs = np.minimum(2 / (1 / below + 1 / above), ours if loadings is slopes else np.inf)  # or is widened
            self.record.compare(PART, "The reach of an interval", theirs, ours, unit, limit)
        strong = ours < np.abs(self.checked.points[0, inference.slopes]) / 4
        lengths = ((below + above) / (2 * ours))[strong & (not self.fit.status and not self.weak_slope)]
        self.record.compare(PART, "A strong slope's interval, in t intervals,", lengths, lengths.clip(0.5, 2), 1.0)
        if len(slopes) == 1:  # each coefficient moves with the slope, and has an independent error beside that
            t, se = t_quantile(inference.degrees(every), 0.95), inference.errors(every)
            weights = every @ slopes[0] / np.sum(slopes**2)
            moved = np.array(inference.reach_at(slopes.repeat(len(t), 0), t))
            moved = np.where(weights > 0, moved, moved[::-1]) * weights
            ours = np.hypot(moved, t * inference.errors(every - weights[:, None] * slopes))
            unit = np.where(np.isfinite(ours), np.fmax(ours, se), np.inf)
            self.record.compare(PART, "The reach of an interval", inference.reach(every, 0.95), ours, unit)

    def compare_variance(self, what: str, function: Callable[[Array], float], ends: Array, correlation: bool) -> None:
        """The root of the deviance is 1.96 at each of the ``ends``, or more where the likelihood is not trusted."""
        if np.isnan(self.checked.mode.loglike):
            raise IncomparableError("the model has no likelihood")
        if "instruments" in self.view.spec.options:
            raise IncomparableError("with instruments it is only approximate")
        of_weak = self.has_weak_part and what in self.fit.params.index[~self.variances]
        if (self.has_weak_part and self.fit.estimate.by_sandwich) or (of_weak and self.fit.status.get(what)):
            raise IncomparableError("the weak part is on its boundary, or its likelihood is stretched")
        # Beside a weak part each interval holds that of the plain profile, which the weak part's own is.
        plain = self.has_weak_part and len(self.view.spec.data) <= MOST_ROWS
        likelihood = Adjusted(self.view, self.checked.mode, plain=True) if plain else self.adjusted()
        bartlett = 1 + 1.5 / max(self.units - 2, 1) if correlation and not plain else 1.0
        reach = 1.96 * np.sqrt(bartlett)
        # Where the fit cannot evaluate V at an end, it too takes V as linear.
        roots = np.array([np.clip(reach, *likelihood.root_of_deviance(function, end)) for end in ends])
        if of_weak and not what.startswith("zero["):  # likewise for a regression on the true values
            arrays = self.view.spec.arrays
            units = self.view.spec.nobs if arrays.sharing.depth is None else self.checked.clusters(arrays.sharing.owner)
            reach *= np.sqrt(units / max(units - sum(arrays.at.gamma.shape) - 0.5, 0.5))
            # Far out the profile follows a narrow, curved ridge, short of whose top the graph's search may stop.
            far = np.abs(ends - self.fit.params[what]) > 5 * self.fit.bse[what]
            roots = np.where(far, roots.clip(max=reach), roots)
        if isinstance(self.view, LinearView):  # a divisor between n − p and n moves both ends up
            roots = roots.mean(keepdims=True)[: len(ends) - 1]
            roots = np.clip(reach, roots * np.sqrt(min(self.view.wald_freedom() / len(self.view.spec.data), 1)), roots)
        if not (of_weak or (self.by_likelihood and not self.has_weak_part)):
            roots = np.minimum(roots, reach)
        what = f"At an end of the interval of {what}, the root of the deviance"
        unit = 1 + 10 / len(self.view.spec.data)
        if self.fit.estimate.by_sandwich:  # which may also narrow it
            unit *= 2
        self.record.compare(PART, what, roots, np.full(len(roots), reach), unit, MOST_DEVIANCE_GAP)
