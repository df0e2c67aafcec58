"""The likelihood with mismeasured covariates, around the naive model's.

The coordinates are the naive response's, then the `TruthCoordinates`, then the elements of T.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from mle_reference.arrays import Array, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.quantity import Latent
from mle_reference.errors import Doubt, Note, listing
from mle_reference.latent import rules
from mle_reference.latent.block import ClusteredRows
from mle_reference.latent.effects import Conditional, shifts
from mle_reference.latent.levels import laplace_only
from mle_reference.latent.problem import FLAT, Marginal
from mle_reference.latent.search import MarginalSearch, Settings, climb, search_marginal
from mle_reference.latent.units import cluster_units
from mle_reference.measurement.arrays import MismeasuredArrays
from mle_reference.measurement.coordinates import TruthCoordinates
from mle_reference.measurement.shared import root_of
from mle_reference.measurement.truth import GivenReadings, Scaling
from mle_reference.numerics.optimise import Evaluation, Search, jacobian, maximise
from mle_reference.numerics.rescaled import Differentiable
from mle_reference.numerics.sandwich import Units
from mle_reference.regression.boundary import Findings
from mle_reference.regression.degenerate import Diagnosis
from mle_reference.regression.estimate import Request, highest_maximum
from mle_reference.regression.mismeasured.start import RegressionCalibration
from mle_reference.regression.problem import CovarianceOf, Edge, Problem, Separated, Start
from mle_reference.responses.blur import blurred
from mle_reference.responses.mismeasured import Mismeasured

_ROW_NODE_COUNTS = (5, 7, 11, 15, 21, 31, 45, 65, 101, 151)  # for a row's integral, where there are no effects
_FIRST_STEPS = 30  # with the coarsest rule, by which an unbounded slope has shown itself
_FIXED_NODES = 11  # for a row's integral within Laplace's approximation, and for each posterior draw's likelihood
_FEW_NODES = 5  # for each draw's likelihood with three or more effects, whose grid grows as the power of that number
_FIRST_CORRECTING = 8  # nodes, tried first to correct Laplace's approximation, as each costs an integral for every row
_MODE_NODES = 5  # for a row's integral during the search for the clusters' modes
_ROUGH = 0.1  # standard errors from the maximum, within which the quadrature's error can mislead a line search
_LAPLACE_TOL = 1e-4  # likewise within Laplace's approximation, where the rows have a finer rule
_MANY_ROWS = 2_000  # make the likelihood so nearly quadratic that Newton's last step needs no evaluation after it
_SHORT = 1e-3  # the longest such step, in the coordinates, as a flat direction is far from quadratic
_LEAST = 1e-9  # information, under which a direction is taken as flat
_UNBOUNDED = 60.0  # the errors' variance in the predictor, over the response's own, at which a slope is unbounded
_WEAK = 4.0  # standard errors from zero, under which a slope's denominator makes its Wald interval mislead


class MismeasuredProblem(Problem):
    """No rows of the ``naive`` problem may be collapsed, as their errors can differ.

    ``fitted`` has the readings in the model's order, and ``readings`` in that of the likelihood's rows.
    """

    def __init__(self, naive: Problem, arrays: MismeasuredArrays, names: Sequence[str]) -> None:
        self.naive, self.arrays = naive, arrays
        self.scaling = Scaling(arrays)
        own = naive.fixed_count
        origin = np.zeros(len(naive.names))
        self.truths = TruthCoordinates(self.scaling, naive.jacobian(origin)[arrays.slopes, :own] / naive.unit(origin))
        self.fitted = self.scaling.fitted_readings()
        self._order = naive.collapsed.rows if naive.levels else slice(None)
        self.readings = self.fitted.take(self._order)
        depth = arrays.sharing.depth
        joint = laplace_only(naive.levels)
        blur = None if depth is not None else naive.closed_blur or blurred
        response = Mismeasured(naive.rows.response, self.readings, self.truths, blur, _FIXED_NODES, _FIXED_NODES)
        self.gaussian = naive.gaussian
        self.holds_nodes = not joint
        self.added_effects = (0, 0) if depth is None else (depth, len(arrays.columns))
        linear = np.pad(naive.linear, (0, self.truths.stop - own))
        super().__init__(naive.sample, naive.collapsed, response, linear, adaptive=True)
        self.names, self.linear = tuple(names), naive.linear
        self.unbounded_causes, self.dispersions = naive.unbounded_causes, naive.dispersions
        self.stretched, self.largest_spread = naive.stretched, naive.largest_spread
        self.several_maxima, self.fading = naive.several_maxima, naive.fading
        self.least_information = naive.least_information or FLAT
        if blur is blurred and not joint:
            self.node_counts = rules.node_counts(self.dimension + 1) if self.levels else list(_ROW_NODE_COUNTS)
        elif blur is blurred and self.node_counts[0] > _FIRST_CORRECTING:
            self.node_counts = [_FIRST_CORRECTING, *self.node_counts]

    @property
    def response(self) -> Mismeasured:
        assert isinstance(self.rows.response, Mismeasured)
        return self.rows.response

    def rows_for(self, nodes: int) -> ClusteredRows:
        return replace(self.rows, response=replace(self.response, nodes=nodes, mode_nodes=min(nodes, _MODE_NODES)))

    def _restated(self, **changes: Any) -> Self:
        """A copy with other error variances, by some fields of its `TruthCoordinates`."""
        other = self.fresh()
        other.rows = replace(self.rows, response=replace(self.response, coordinates=replace(self.truths, **changes)))
        if other.laplace:
            other.laplace.rows = other.rows
        return other

    def report(self, x: Array) -> Array:
        own, params = self.truths.start, self.naive.report(self._naive(x))
        return np.concatenate([params[..., :own], self.truths.report(x), params[..., own:]], axis=-1)

    def jacobian(self, x: Array) -> Array:
        change = np.zeros((len(x), len(x)))
        at = self.arrays.naive_at
        middle = slice(self.truths.start, self.truths.stop)
        change[at[:, None], at] = self.naive.jacobian(self._naive(x))
        change[middle, middle] = self.truths.jacobian
        return change

    def coordinates(self, params: Array) -> Array:
        middle = self.truths.of_truth(self.scaling.truth(params, {}))
        return np.insert(self.naive.coordinates(params[self.arrays.naive_at]), self.truths.start, middle)

    def _naive(self, x: Array) -> Array:
        return x[..., self.arrays.naive_at]

    # The naive problem answers for the response, whose coordinates stand first here too.

    def unit(self, x: Array) -> float:
        return self.naive.unit(self._naive(x))

    def at_mean_spread(self, likelihood: Marginal) -> Differentiable:
        return self.naive.at_mean_spread(likelihood)

    def penalised(self, x: Array, at: Evaluation) -> Evaluation:
        return self.naive.penalised(x, at)

    def safe_step(self, x: Array) -> float:
        return self.naive.safe_step(x)

    def admissible(self, x: Array, findings: Findings) -> Array:
        return self.naive.admissible(x, findings)

    def is_outside(self, x: Array) -> bool:
        return self.naive.is_outside(self._naive(x))

    def separation(self) -> Separated | None:
        return self.naive.separation()

    def edges(self, search: Search) -> Iterator[Edge]:
        return self.naive.edges(search)

    def edge_notes(self, edges: Sequence[Edge]) -> list[Note]:
        return self.naive.edge_notes(edges)

    def find_runaways(self, search: MarginalSearch, findings: Findings) -> None:
        """A variance or a scale that is unbounded in the naive model is so here too."""
        naive = self._naive_maximum.findings
        findings.least = max(findings.least, naive.least)
        findings.notes += [note for note in naive.notes if note.code == "extreme_scale"]
        if set(naive.status) == set(self.naive.names) and not naive.valid:
            findings.mark(self.names, "unbounded")
            findings.valid = False
            findings.notes += [note for note in naive.notes if note.code == "unbounded"]

    # The search.

    @cached_property
    def _naive_maximum(self) -> Diagnosis:
        best = highest_maximum(self.naive.fresh(), Request())
        self.naive.check(best.search, best.findings)
        return best

    @cached_property
    def calibration(self) -> RegressionCalibration:
        x = self._naive_maximum.search.x
        weights = self.arrays.sharing.weights[self._order]
        return RegressionCalibration(self.naive, x, self.truths, self.readings, weights)

    def starts(self) -> Iterator[Start]:
        yield Start(self.calibration.start())

    def search_from(self, settings: Settings, x: Array, ridge: bool) -> MarginalSearch:
        """The coarsest rule goes first, so that no finer one is spent on an unbounded slope."""
        coarsest = Marginal(self, 1 if self.laplace else self.node_counts[0])
        first = climb(coarsest, x, _ROUGH, min(settings.maxiter, _FIRST_STEPS))
        if self._has_unbounded_slope(first.x):
            return MarginalSearch.of(_solved_score(coarsest, first, settings), coarsest)
        tol = max(settings.tol, _LAPLACE_TOL if self.laplace else _ROUGH)
        search = search_marginal(
            self, replace(settings, tol=tol), first.x, ridge=ridge, begun=MarginalSearch.of(first, coarsest)
        )
        if self.laplace:
            return search
        solved = _solved_score(search.objective, search, settings)
        return replace(search, x=solved.x, at=solved.at, iterations=solved.iterations, message=solved.message)

    def runs_away(self, x: Array) -> bool:
        return super().runs_away(x) or self._has_unbounded_slope(x)

    def _has_unbounded_slope(self, x: Array) -> bool:
        if self.naive.noise == np.inf:
            return False
        return GivenReadings(self.readings, self.truths.truth(x)).variance.mean() > _UNBOUNDED * self.naive.noise

    def check(self, search: Search, findings: Findings) -> None:
        super().check(search, findings)
        if self._has_unbounded_slope(search.x) and "unbounded" not in findings.status.values():
            raise self.calibration.contradiction("would explain more than all the randomness of the response")

    def reviewed(self, found: Estimate, x: Array, covariance_of: CovarianceOf) -> Estimate:
        """Doubt the slopes whose denominator, the true values' variance given the others, may be near zero."""
        arrays = self.arrays
        unit = self.scaling.unit
        truth = self.truths.truth(x)
        precision = np.linalg.inv(truth.cov)
        axes = found.axes[arrays.at.true_cov] / np.outer(unit, unit)[..., None]
        weights = precision / np.diag(precision)
        errors = np.linalg.norm(np.einsum("aj,bj,abs->js", weights, weights, axes), axis=1)
        # The error of a variance that is all true is no weakness, so count only what the correction multiplies it by.
        error_var = GivenReadings(self.readings, truth).errors
        error_share = (error_var / (1 / np.diag(precision)[:, None] + error_var)).mean(axis=1)
        weak = np.array(arrays.columns)[errors * np.diag(precision) * error_share > 1 / _WEAK]
        if not (len(weak) and found.converged):
            return found
        doubt = Doubt(
            f"The slope of {listing(weak)} is weakly determined: little of its variation is true. So its small-sample "
            "interval follows the likelihood, and may be unbounded.",
            "weak_slope",
            parameters=weak,
        )
        return replace(found, notes=(*found.notes, doubt))

    # A reliability refers to the whole variance of x, so each unit has a share in the error variance too.

    def units(self, x: Array, nodes: int) -> Units:
        sample = self.sample
        linear = np.pad(self.linear, (0, len(x) - len(self.linear)))
        weights = sample.cluster_weights if self.levels else sample.weights
        units = cluster_units(self, x, nodes, linear, weights)
        if not self.scaling.odds.any():
            return self._weighted(units)
        shares = self._variance_shares(self.truths.truth(x).gamma)

        def gradient(added: Array) -> Array:
            return self._restated(added=added).integral(x, nodes).gradient

        by_variance = jacobian(gradient, np.zeros(len(shares)), 1e-4)
        return self._weighted(replace(units, scores=units.scores + (by_variance @ shares).T))

    def reweighted(self, weights: Array) -> Self:
        added = self._variance_shares(np.zeros(self.arrays.at.gamma.T.shape)) @ weights
        return super().reweighted(weights)._restated(added=added * self.rows.repeats.sum() / weights.sum())

    def _variance_shares(self, gamma: Array) -> Array:
        """(k, outermost clusters or else rows): what a unit of each one's weight adds to the error variances."""
        scaling = self.scaling
        weights = self.arrays.sharing.weights[self._order]
        squares = ((scaling.explained + gamma[:, 1:]) @ self.readings.rows.basis[1:]) ** 2
        share = weights / weights.sum()
        shares = scaling.odds[:, None] * (squares - (squares @ share)[:, None]) * share
        return np.add.reduceat(shares, self.rows.starts[:-1], axis=1) / self.rows.repeats

    # The true values given all the data.

    @quiet
    def true_values(self, params: Array, nodes: int) -> tuple[Array, Array]:
        """(rows, k) means and variances."""
        moments = self._own_moments if self.arrays.sharing.depth is None else self._shared_moments
        departures, variances = moments(params, nodes)
        return self.arrays.x + departures.T * self.scaling.unit, variances.T * self.scaling.unit**2

    def _own_moments(self, params: Array, nodes: int) -> Array:
        """The response bears on a row's true values through the mean derivatives of its ℓ by the predictor and by v."""
        x, found = self.coordinates(params), np.full((2, *self.arrays.x.T.shape), np.nan)
        if self.laplace:  # about the effects' mode
            conditional, unit = Conditional(self), self.unit(x)
            z, clusters = [level.z for level in self.levels], [level.codes for level in self.levels]
            shift = np.asarray(shifts(conditional.means(params), z, clusters))[self._order] / unit
            spread = conditional.shift_variances(params, z, clusters)[self._order] / unit**2
            derivatives = self.response.at(x[: self.fixed_count]).along(shift)[1]
            slope, second = self.response.direction @ derivatives[:2]
            second = second + second**2 * spread
        else:
            integral = self.fresh().integral(x, nodes, "hessian", "slopes")
            if integral.slopes is None or not np.isfinite(integral.value):
                return found
            slope = self.response.direction @ integral.slopes
            second = 2 * integral.slopes[-2] - slope**2
        found[..., self._order] = GivenReadings(self.readings, self.truths.truth(x)).true_values(slope, second)
        return found

    def _shared_moments(self, params: Array, nodes: int) -> Array:
        conditional, depth = Conditional(self, nodes), self.added_effects[0]
        z = [np.zeros_like(level.z) for level in self.levels]
        clusters = [level.codes for level in self.levels]
        variances = []
        for loads in root_of(GivenReadings(self.fitted, self.scaling.truth(params, {}))):
            own = np.hstack([z[depth], np.broadcast_to(loads.T, self.arrays.x.shape)])
            variances.append(conditional.shift_variances(params, [*z[:depth], own, *z[depth + 1 :]], clusters))
        return np.array([self.shared_departures(params, conditional), variances])

    def shared_departures(self, params: Array, conditional: Conditional) -> Array:
        """(k, rows): the means of the clusters' true values less their readings, in standard units."""
        depth, count = self.added_effects
        given = GivenReadings(self.fitted, self.scaling.truth(params, {}))
        effects = conditional.means(params, added=True)[depth][self.arrays.sharing.owner, -count:]
        return given.true_values()[0] + (root_of(given) * effects.T).sum(axis=1)

    def _scored(self, latent: Latent) -> Mismeasured:
        return replace(self.response, coordinates=replace(self.truths, drawn=latent))

    def cluster_log_likelihoods(self) -> Callable[[Array, Latent], Array]:
        nodes = _FIXED_NODES if self.dimension < 3 else _FEW_NODES
        nodes = self.node_counts[0] if self.laplace else nodes

        def function(params: Array, latent: Latent) -> Array:
            return self._restated(drawn=latent).integral(self.coordinates(params), nodes).values

        return function


def _solved_score(objective: Marginal, search: Search, settings: Settings) -> Search:
    """Plain Newton steps on the score, whose last digits the nodes' own movement hides from the value."""
    step, distance = _newton_step(search.at)
    rows = objective.problem.rows
    for _ in range(min(30, settings.maxiter - search.iterations)):
        if not settings.tol < distance < 2 * _ROUGH:
            break
        # A step of d standard errors misses the maximum by about d² over the root of the number of independent units.
        is_last = distance**2 < settings.tol * np.sqrt(len(rows.repeats)) and np.abs(step).max() < _SHORT
        if is_last and len(rows.weights) > _MANY_ROWS:
            at = replace(search.at, value=search.at.value + distance**2 / 2, gradient=0 * step)
            return Search(search.x + step, at, search.iterations + 1, search.message)
        there = objective.evaluate(search.x + step)
        following, left = _newton_step(there)
        if not left < distance:
            # The likelihood is far from quadratic here, as it is near a boundary.
            found = maximise(objective.evaluate, search.x, tol=1e-4, maxiter=25, first=search.at)
            return replace(found, iterations=search.iterations + found.iterations)
        search = Search(search.x + step, there, search.iterations + 1, search.message)
        step, distance = following, left
    return search


def _newton_step(at: Evaluation) -> tuple[Array, float]:
    """The step, and its length in standard errors."""
    if not at.usable:
        return at.gradient, np.inf
    values, vectors = np.linalg.eigh(at.hessian)
    axes = vectors / np.sqrt(np.maximum(np.abs(values), _LEAST))
    return axes @ (at.gradient @ axes), float(np.linalg.norm(at.gradient @ axes))
