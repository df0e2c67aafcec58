"""The default intervals and tests of a likelihood with variances: standard deviations, correlations and τ.

With few clusters the variances are estimated too low, and are uncertain. So a coefficient's standard error is taken at
the maximum of the adjusted likelihood, and gets Satterthwaite's degrees of freedom. A variance's own interval follows
that likelihood. The estimates themselves stay the maximum of the plain one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.spec import Spec
from mle_reference.errors import Doubt, Note, listing, warn_of
from mle_reference.latent.levels import Level
from mle_reference.latent.problem import Marginal
from mle_reference.numerics.adjusted import Adjusted, Satterthwaite, Stretch, Variances
from mle_reference.numerics.contour import Contours, Function, chi_square_distance, principal_axes
from mle_reference.numerics.inference import FixedFreedom, Inference, critical
from mle_reference.numerics.matrices import in_axes, in_span

Describe = Callable[[], tuple[Marginal, Variances]]

# A sample is large where the adjustment would move a variance by under a third of its standard error, and the
# likelihood's shape is that of a chi-square. Then nothing is evaluated.
_MANY_UNITS = 100
_MANY_NORMAL_UNITS = 1_000  # as REML is exact and cheap, it serves until it would change an interval by 0.2%
_UNITS_PER_SQUARED_PARAMETER = 4
_COUNTED_THRESHOLDS = 10  # more only refine the ranks of the responses, and cost no degrees of freedom
_WELL_KNOWN = 0.3  # the standard error of a log variance, and of twice a correlation's Fisher transform
_MISLEADING = 0.4  # an error of the linear V, in log-likelihood


def small_sample(spec: Spec, found: Estimate, describe: Describe) -> Inference:
    """See `Spec.inference`."""
    sandwich = found.sandwich_inference()
    own = [j for j, each in enumerate(spec.parameters) if each.kind in ("spread", "correlation")]
    plain = sandwich or found.wald_inference()
    if not own or not found.at_supremum or (sandwich is None and found.options["cov"] not in ("observed", "opg")):
        return plain
    units = units_of(spec, spec.levels)
    if _is_large(spec, found, units, own):
        df = units - counted_parameters(spec)
        plain = sandwich or Inference(found.axes, f"by t on {df:,g} df, as the sample is large", FixedFreedom(df))
        return replace(plain, profiles=ChiSquareShape(spec, found, plain, units, own))
    profiles = AdjustedProfiles(spec, found, describe, units, own, sandwich)
    if sandwich is not None:
        return replace(sandwich, profiles=profiles, notes=profiles.notes)
    try:
        return profiles.satterthwaite()
    except np.linalg.LinAlgError:
        note = Doubt(
            "The data say too little about the variances: their adjusted likelihood has no maximum. So there "
            "are no small-sample intervals or tests.",
            "no_adjustment",
            advice="Simplify the model, or see ``mle.bootstrap``.",
        )
        return Inference(found.axes, "none", FixedFreedom(np.nan), notes=(note,))


def units_of(spec: Spec, levels: Sequence[Level]) -> float:
    """The fewest clusters of any grouping, or the rows where there is none."""
    if not levels:
        return float(len(spec.data) if spec.sampled else spec.nobs)
    column = spec.weight_columns[1]
    repeats = np.ones(len(spec.data)) if column is None or spec.sampled else spec.data[column].to_numpy(float)
    return min(float(np.sum(repeats / np.bincount(level.codes)[level.codes]).round()) for level in levels)


def counted_parameters(spec: Spec) -> int:
    """How many degrees of freedom the parameters take."""
    return len(spec.parameters) - uncounted_thresholds(sum(each.kind == "threshold" for each in spec.parameters))


def uncounted_thresholds(count: int) -> int:
    return max(count - _COUNTED_THRESHOLDS, 0)


def _is_variance(spec: Spec, j: int) -> bool:
    """Whether a spread is a variance, such as τ, and no standard deviation."""
    return not spec.param_names[j].startswith("sd[")


def _is_large(spec: Spec, found: Estimate, units: float, own: Sequence[int]) -> bool:
    many = _MANY_NORMAL_UNITS if spec.is_normal else _MANY_UNITS
    if units < max(many, _UNITS_PER_SQUARED_PARAMETER * counted_parameters(spec) ** 2):
        return False
    for j in own:
        value, error = found.values[j], found.errors[j]
        if spec.parameters[j].kind == "correlation":
            size = (1 - value**2) / 2
        else:
            size = value if _is_variance(spec, j) else value / 2
        if not error < _WELL_KNOWN * size:
            return False
    return True


@dataclass(frozen=True, eq=False)
class ChiSquareShape:
    """`Profiles` for a large sample, from the standard errors alone. A correlation takes Fisher's transform."""

    spec: Spec
    found: Estimate
    plain: Inference
    units: float
    own: Sequence[int]

    def interval(self, j: int, level: float) -> Array | None:
        if j not in self.own:
            return None
        value = self.found.values[j]
        half = self.plain.reach(self.plain.axes[[j]], level)[0] * [-1, 1]
        if self.spec.parameters[j].kind == "correlation":
            return np.tanh(np.arctanh(value) + half / (1 - value**2))
        power = 1 if _is_variance(self.spec, j) else 2
        error = self.plain.errors(self.plain.axes[[j]])
        distances = chi_square_distance(power * value ** (power - 1) * error, half / error, self.units)
        return (value**power + distances).clip(0) ** (1 / power)

    def pvalue(self, j: int) -> float | None:
        return np.nan if j in self.own else None

    def share(self, function: Callable[[Array], float], level: float) -> Array | None:
        return None


def _with_own_variance(root: Array, changes: Array, span: Array, growth: float, df: float) -> tuple[Array, Array]:
    """Multiply the covariance within an orthonormal ``span`` by ``growth``, and let it rest on a variance with ``df``.

    Gives the new ``root`` and `Satterthwaite.changes`.
    """
    within = span @ span.T
    return root + (np.sqrt(growth) - 1) * within, np.concatenate([changes, [np.sqrt(2 / df) * growth * within]])


class _Peak(NamedTuple):
    adjusted: Adjusted
    contours: Contours  # about the adjusted maximum
    plain: Contours  # those of the likelihood itself
    jacobian: Array  # of the parameters by the likelihood's coordinates, at the estimate
    root: Array  # of V at the estimate


@dataclass(frozen=True, eq=False)
class AdjustedProfiles:
    """`Profiles` from the adjusted likelihood, which is searched when it is first needed."""

    spec: Spec
    found: Estimate
    describe: Describe
    units: float
    own: Sequence[int]
    sandwich: Inference | None  # where the errors do not trust the likelihood, it is stretched to their width
    _intervals: dict[tuple[int, float], Array] = field(default_factory=dict)

    def satterthwaite(self) -> Inference:
        """The symmetric intervals and tests, with these profiles."""
        adjusted, contours, _, jacobian, at_estimate = self._peak
        axes = self.found.axes
        variances, size = adjusted.variances, axes.shape[1]
        description = "variances by the adjusted profile likelihood"
        if not len(variances.at):
            return Inference(axes, f"by z; {description}", notes=self.notes, profiles=self)
        # The estimates' own covariance is the identity along its axes, and gains what V gains.
        given = self.describe()[0].free
        free = slice(None) if given is None else given
        root_at_estimate, to_axes = (in_axes(axes[free], jacobian[free] @ own) for own in (at_estimate, adjusted.axes))
        covariance = adjusted.covariance(contours.peak)
        cost = self._lost_to_correlations(adjusted, contours.peak)
        # The estimates' covariance has such a cost too, and both grow with the variances as V does.
        shares, directions = linalg.eigh(cost, covariance)
        growing = to_axes @ covariance @ directions * np.sqrt(1 + 2 * shares.clip(0)) @ directions.T
        slopes = growing @ adjusted.slopes @ growing.T
        gain = to_axes @ (covariance + cost) @ to_axes.T - root_at_estimate @ root_at_estimate.T
        shares, directions = np.linalg.eigh(np.eye(size) + gain)
        root = directions * np.sqrt(shares.clip(1e-6)) @ directions.T
        # Independent errors of the components, from the adjusted likelihood's curvature.
        errors = principal_axes(contours.at_peak.hessian, variances.at, 1e-3)[0][variances.at]
        errors = (variances.components(contours.peak)[1] @ errors) * adjusted.counted[:, None]
        changes = np.tensordot(np.linalg.qr(errors.T, mode="r"), slopes, 1)
        unknown = slopes[~adjusted.counted & (variances.rows == variances.columns)].sum(axis=0)
        for direction, df in self._own_directions():
            # A variance's standard error is proportional to it, so it shares that variance's bias and its df.
            root, changes = _with_own_variance(root, changes, direction[:, None], (1 + 2 / df) ** 2, df)
        if regression := self.spec.cluster_regression():  # its residual variance is divided by G − p, and not by G
            at, df = regression
            root, changes = _with_own_variance(root, changes, np.linalg.qr(axes[at.ravel()].T)[0], 1 + len(at) / df, df)
        freedom = Satterthwaite(root @ root.T, changes, unknown)
        description = f"by t on Satterthwaite's df; {description}"
        params = adjusted.likelihood.report(contours.peak)
        by_grouping = [self._steps_of(level) for level in self.spec.levels] if self.spec.log_link else []
        return Inference(
            axes, description, freedom, root, self.notes, profiles=self, adjusted=params, by_grouping=by_grouping
        )

    def _steps_of(self, level: Level) -> tuple[Array, float]:
        """Its entry in `Inference.by_grouping`."""
        axes = self.found.axes
        lengths = np.linalg.norm(axes, axis=1)
        others = (lengths > 0) & ~np.isin(self.found.names, [*level.sd_names, *level.cor_names])
        return linalg.null_space(axes[others] / lengths[others, None]), max(units_of(self.spec, [level]) - 2, 1)

    def _own_directions(self) -> list[tuple[Array, float]]:
        """For each standard deviation, the unit vector along the axes that moves no other parameter, and its df.

        Only what depends on the variances themselves has a loading there, as an average over the population does.
        """
        axes = self.found.axes
        lengths = np.linalg.norm(self.found.axes, axis=1)
        sds = [j for j in self.own if self._is_squared(j) and lengths[j] > 0]
        others = [j for j in np.flatnonzero(lengths > 0) if j not in sds]
        basis = linalg.null_space(axes[others] / lengths[others, None])
        if not sds or basis.shape[1] != len(sds):
            return []
        nearest = linalg.polar(axes[sds] / lengths[sds, None] @ basis)[0] @ basis.T  # orthogonal, and blind to order
        return [(direction, self._variance_df(j)) for j, direction in zip(sds, nearest, strict=True)]

    def _lost_to_correlations(self, adjusted: Adjusted, x: Array) -> Array:
        """What V gains if each correlation takes a degree of freedom from an effect's variance, as a covariate does.

        One effect of a cluster adjusts for another by an estimated regression, which V takes as known (Kenward and
        Roger 1997). For a normal response in a balanced design there is no such loss, and t is exact without it.
        """
        variances = adjusted.variances
        shares: list[float] = []
        for level in reversed(self.spec.levels):
            df = max(units_of(self.spec, [level]) - 2, 1)
            pairs = [] if self.spec.is_normal else level.pairs
            shares += [sum(k in pair for pair in pairs) / df for k in range(len(level.names))]
        by_row = np.array([0.0] * (len(set(variances.rows)) - len(shares)) + shares)
        gain = np.einsum("k,kab->ab", by_row[variances.rows] * variances.components(x)[0], adjusted.slopes)
        sizes, directions = np.linalg.eigh(gain)
        return directions * sizes.clip(0) @ directions.T

    def interval(self, j: int, level: float) -> Array | None:
        if j not in self.own:
            return None
        if (j, level) not in self._intervals:
            self._intervals[j, level] = self._interval(j, level)
        return self._intervals[j, level]

    def pvalue(self, j: int) -> float | None:
        return np.nan if j in self.own else None

    def share(self, function: Callable[[Array], float], level: float) -> Array | None:
        def at_points(points: Array) -> Array:
            return np.array([function(params) for params in self._peak.adjusted.likelihood.report(points)])

        if self._saturated:
            return np.array([0.0, 1.0])
        spreads = [j for j in self.own if self.spec.parameters[j].kind == "spread"]
        return self._ends(at_points, (0.0, 1.0), max(self._reach(j, level) for j in spreads), "a correlation")

    def _interval(self, j: int, level: float) -> Array:
        parameter, reach = self.spec.parameters[j], self._reach(j, level)
        if self._is_open(j) or self.found.status.get(parameter.name) == "unbounded":
            return np.array(parameter.bounds)
        if any(self.interval(k, level)[0] == 0 for k in self._standard_deviations(j)):  # type: ignore[index]
            return np.array(parameter.bounds)
        units = self._variance_df(j) if parameter.kind == "spread" else None
        gaps = [0.0]  # between the likelihoods with V itself and with the linear V, at each evaluation
        ends = self._ends(self._parameter(j), parameter.bounds, reach, parameter.name, units, gaps)
        if parameter.kind == "spread" and np.isfinite(ends[1]) and not gaps[-1] < _MISLEADING:
            # The search followed a linear V that is far off there, and so may have stopped short of the end.
            ends[1] = np.fmax(ends[1], self._peak.plain.ends(self._parameter(j), parameter.bounds, reach, units)[1])
        ends = np.sqrt(ends) if self._is_squared(j) else ends
        # The adjusted maximum lies above the estimate, and with many coefficients the whole interval may.
        return np.array([np.minimum(ends[0], self.found.values[j]), np.maximum(ends[1], self.found.values[j])])

    def _ends(
        self,
        function: Function,
        bounds: tuple[float, float],
        reach: float,
        name: str,
        units: float | None = None,
        gaps: list[float] | None = None,
    ) -> Array:
        try:
            evaluate = partial(self._peak.adjusted.evaluate, gaps=gaps)
            ends = replace(self._peak.contours, evaluate=evaluate).ends(function, bounds, reach, units)
        except np.linalg.LinAlgError:
            ends = np.full(2, np.nan)
        if np.isnan(ends).any() and np.isfinite(reach):
            text = f"The search for the interval of {name} failed at an end, shown as NaN."
            self.notes.append(
                Doubt(text, "profile_failed", advice="Try ``conf_int(method='profile')``.", parameters=name)
            )
            warn_of(self.notes[-1:])
        return ends

    def _variance_df(self, j: int) -> float:
        """About how many independent values inform a variance."""
        levels = [level for level in self.spec.levels if self.found.names[j] in level.sd_names]
        return max(units_of(self.spec, levels) - 2, 1)

    def _is_squared(self, j: int) -> bool:
        return self.spec.parameters[j].kind == "spread" and not _is_variance(self.spec, j)

    def _parameter(self, j: int) -> Function:
        """A standard deviation's square, which is smooth at 0, or any other parameter itself."""
        report = self._peak.adjusted.likelihood.report
        power = 2 if self._is_squared(j) else 1
        return lambda points: report(points)[:, j] ** power

    def _reach(self, j: int, level: float) -> float:
        stretch, df = self._stretch(j)
        return float(stretch * critical(df, level))

    def _stretch(self, j: int) -> tuple[float, float]:
        """What the root of the deviance is divided by, and the degrees of freedom of the t that it then follows."""
        if self.sandwich is None:
            # Bartlett's factor for a normal correlation, whose likelihood two estimated variances make too narrow.
            bartlett = 1 + 1.5 / max(self.units - 2, 1) if self.spec.parameters[j].kind == "correlation" else 1.0
            return np.sqrt(bartlett), np.inf
        loadings = self.sandwich.axes[[j]]
        if not loadings.any():  # on a boundary it takes the design effect of the estimates together
            loadings = np.eye(loadings.shape[1])
        effect = np.sum(self.sandwich.errors(loadings) ** 2) / np.sum(loadings**2)
        return float(np.sqrt(max(effect, 1.0))), float(np.min(self.sandwich.degrees(loadings)))

    def _standard_deviations(self, j: int) -> list[int]:
        """The two that a correlation joins."""
        names = self.found.names
        for level in self.spec.levels:
            if names[j] in level.cor_names:
                return [names.index(level.sd_names[k]) for k in level.pairs[level.cor_names.index(names[j])]]
        return []

    def _is_open(self, j: int) -> bool:
        return any(self.found.names[k] in self._saturated for k in (j, *self._standard_deviations(j)))

    @cached_property
    def _saturated(self) -> list[str]:
        """The standard deviations with no degrees of freedom, as the fixed terms can give each cluster any effect."""
        few = [level for level in self.spec.levels if len(level.labels) <= counted_parameters(self.spec)]
        if not few or self.units > counted_parameters(self.spec):
            return []
        blocks = self.spec.linear_predictors()[0].blocks
        fixed = np.column_stack([np.ones(len(self.spec.data)), *(block.design.matrix for block in blocks)])
        return [
            name
            for level in few
            for name, z in zip(level.sd_names, level.z.T, strict=True)
            if all(in_span(fixed, np.eye(len(level.labels))[level.codes] * z[:, None]))
        ]

    @cached_property
    def notes(self) -> list[Note]:
        note = Doubt(
            f"The fixed terms leave no degrees of freedom for {listing(self._saturated)}, so there is no interval or "
            "test for what differs between those clusters.",
            "no_degrees_of_freedom",
            advice="It takes more clusters than coefficients that compare them.",
            parameters=self._saturated,
        )
        return [note] if self._saturated else []

    @cached_property
    def _peak(self) -> _Peak:
        marginal, variances = self.describe()
        likelihood = marginal.problem.at_mean_spread(marginal)
        x = likelihood.coordinates(self.found.values)
        if not (at := likelihood.evaluate(x)).usable:
            raise np.linalg.LinAlgError
        # T has the last level's effects first, after the lone variances.
        effects = [name not in self._saturated for level in reversed(self.spec.levels) for name in level.sd_names]
        known = np.array([True] * (len(set(variances.rows)) - len(effects)) + effects, bool)
        stretch = Stretch.at(x, at.hessian, variances.latent)
        counted = known[variances.rows] & known[variances.columns]
        adjusted = Adjusted.about(likelihood, variances, stretch, x, at, counted)
        at_estimate = adjusted.axes
        adjusted, near, top = adjusted.find_peak(x, at)
        for _ in range(2 if self.spec.is_normal else 0):  # exact degrees of freedom need the very peak
            exact = replace(marginal, curvature="exact") if marginal.problem.gaussian else marginal
            adjusted, near, top = replace(adjusted, likelihood=exact).find_peak(near, exact.evaluate(near))
            adjusted = replace(adjusted, likelihood=likelihood)
        contours = Contours.about(adjusted.evaluate, near, top, variances.at)
        plain = Contours.about(likelihood.evaluate, x, at, variances.at)
        return _Peak(adjusted, contours, plain, likelihood.jacobian(x), at_estimate)
