"""The likelihood with mismeasured covariates, around the naive model's.

The coordinates are the naive response's, then the `TruthCoordinates`, then the elements of T.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from mle_reference.arrays import Array, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.quantity import Latent
from mle_reference.errors import Doubt, Note, listing
from mle_reference.latent import rules
from mle_reference.latent.block import ClusteredRows
from mle_reference.latent.problem import Marginal
from mle_reference.latent.quadrature import integrate
from mle_reference.latent.search import Optimum, Settings
from mle_reference.latent.units import cluster_units
from mle_reference.measurement.arrays import MismeasuredArrays
from mle_reference.measurement.coordinates import TruthCoordinates
from mle_reference.measurement.truth import Given, Scaling
from mle_reference.numerics.optimise import Evaluation, Search, jacobian, maximise
from mle_reference.numerics.sandwich import Units
from mle_reference.regression.boundary import Findings
from mle_reference.regression.degenerate import Maximum
from mle_reference.regression.estimate import Request, highest
from mle_reference.regression.mismeasured.start import Calibration
from mle_reference.regression.problem import CovarianceOf, Edge, Problem, Separated, Start
from mle_reference.responses.blur import blurred
from mle_reference.responses.mismeasured import Mismeasured

_ROW_NODE_COUNTS = (5, 7, 11, 15, 21, 31, 45, 65, 101, 151)  # for a row's integral, where there are no effects
_FIRST_STEPS = 30  # with the coarsest rule, by which an endless slope has shown itself
_SCORING_NODES = 11  # for the likelihood of each posterior draw
_ROUGH = 0.1  # standard errors from the maximum, within which the rule's own error can mislead a line search
_LEAST = 1e-9  # information, under which a direction is taken as level
_RUNAWAY = 60.0  # the errors' variance in the predictor, over the response's own, at which a slope is endless
_WEAK = 4.0  # standard errors from zero, under which a slope's denominator makes its Wald interval mislead


class MismeasuredProblem(Problem):
    """No rows of the ``naive`` problem may be collapsed, as their errors can differ."""

    holds_nodes = True

    def __init__(self, naive: Problem, arrays: MismeasuredArrays, names: Sequence[str]) -> None:
        self.naive, self.arrays, self.scaling, own = naive, arrays, Scaling(arrays), naive.fixed_count
        slopes = naive.jacobian(np.ones(len(naive.names)))[arrays.coefficients[arrays.slopes], :own]
        self.truths = TruthCoordinates(self.scaling, slopes)
        self.readings = self.scaling.fitted_readings().take(naive.collapsed.rows if arrays.levels else slice(None))
        self.response = Mismeasured(naive.rows.response, self.readings, self.truths, naive.closed_blur or blurred)
        super().__init__(
            naive.sample, naive.collapsed, self.response, np.pad(naive.linear, (0, self.truths.stop - own)), True
        )
        self.names, self.linear = tuple(names), naive.linear
        self.unbounded_causes, self.dispersions = naive.unbounded_causes, naive.dispersions
        self.stretched, self.largest_spread = naive.stretched, naive.largest_spread
        self.several_maxima, self.fading = naive.several_maxima, naive.fading
        if not naive.closed_blur:
            self.node_counts = rules.node_counts(self.dimension + 1) if self.levels else list(_ROW_NODE_COUNTS)

    def rows_for(self, nodes: int) -> ClusteredRows:
        return replace(self.rows, response=replace(self.response, nodes=nodes))

    def report(self, x: Array) -> Array:
        own, params = self.truths.start, self.naive.report(self._naive(x))
        return np.concatenate([params[..., :own], self.truths.report(x), params[..., own:]], axis=-1)

    def jacobian(self, x: Array) -> Array:
        own, change = self.truths.start, self.naive.jacobian(self._naive(x))
        return block_diag(change[:own, :own], self.truths.jacobian, change[own:, own:])

    def coordinates(self, params: Array) -> Array:
        middle = self.truths.of_truth(self.scaling.truth(params, {}))
        return np.insert(self.naive.coordinates(params[self.arrays.naive_at]), self.truths.start, middle)

    def _naive(self, x: Array) -> Array:
        return x[..., self.arrays.naive_at]

    @cached_property
    def _naive_maximum(self) -> Maximum:
        top = highest(self.naive.fresh(), Request())
        self.naive.check(top.optimum.search, top.findings)
        return top

    @cached_property
    def calibration(self) -> Calibration:
        return Calibration(self.naive, self._naive_maximum.optimum.search.x, self.truths, self.readings)

    def starts(self) -> Iterator[Start]:
        yield Start(self.calibration.start())

    def find_optimum(self, settings: Settings, x: Array, ridge: bool) -> Optimum:
        """The coarsest rule goes first, so that no finer one is spent on a slope that has no end."""
        coarsest = Marginal(self, self.node_counts[0])
        first = maximise(coarsest.evaluate, x, tol=_ROUGH, maxiter=min(settings.maxiter, _FIRST_STEPS))
        if self._endless_slope(first.x):
            return Optimum(_solved_score(coarsest, first, settings), coarsest)
        rest = replace(settings, tol=max(settings.tol, _ROUGH), maxiter=settings.maxiter - first.iterations)
        optimum = super().find_optimum(rest, first.x, ridge)
        search = replace(optimum.search, iterations=first.iterations + optimum.search.iterations)
        if search.iterations >= settings.maxiter:
            search = replace(search, message=f"it reached maxiter={settings.maxiter}")
        return replace(optimum, search=_solved_score(optimum.objective, search, settings))

    def runs_away(self, x: Array) -> bool:
        return super().runs_away(x) or self._endless_slope(x)

    def _endless_slope(self, x: Array) -> bool:
        noise = self.naive.noise
        return noise < np.inf and Given(self.readings, self.truths.truth(x)).variance.mean() > _RUNAWAY * noise

    def separation(self) -> Separated | None:
        return self.naive.separation()

    def edges(self, search: Search) -> Iterator[Edge]:
        return self.naive.edges(search)

    def edge_notes(self, edges: Sequence[Edge]) -> list[Note]:
        return self.naive.edge_notes(edges)

    def find_runaways(self, optimum: Optimum, findings: Findings) -> None:
        """A variance that is unbounded in the naive model is so here too."""
        naive = self._naive_maximum.findings
        if set(naive.status) == set(self.naive.names) and not naive.valid:
            findings.mark(self.names, "unbounded")
            findings.valid = False
            findings.notes += [note for note in naive.notes if note.code == "unbounded"]

    def check(self, search: Search, findings: Findings) -> None:
        super().check(search, findings)
        if self._endless_slope(search.x) and "unbounded" not in findings.status.values():
            raise self.calibration.contradiction("would explain more than all the randomness of the response")

    def reviewed(self, found: Estimate, x: Array, covariance_of: CovarianceOf) -> Estimate:
        """Doubt the slopes whose denominator, the true values' variance given the others, may be near zero."""
        arrays, truth, unit = self.arrays, self.truths.truth(x), self.scaling.unit
        precision, axes = np.linalg.inv(truth.cov), found.axes[arrays.at.true_cov] / np.outer(unit, unit)[..., None]
        weights = precision / np.diag(precision)
        errors = np.linalg.norm(np.einsum("aj,bj,abs->js", weights, weights, axes), axis=1)
        # The error of a variance that is all true is no weakness, so count only what the correction multiplies it by.
        blur = Given(self.readings, truth).errors
        typical = (blur / (1 / np.diag(precision)[:, None] + blur)).mean(axis=1)
        weak = np.array(arrays.columns)[errors * np.diag(precision) * typical > 1 / _WEAK]
        if not (len(weak) and found.converged):
            return found
        doubt = Doubt(
            f"The slope of {listing(weak)} is weakly determined: little of its variation is true. So its small-sample "
            "interval follows the likelihood, and may be unbounded.",
            "weak_slope",
            parameters=weak,
        )
        return replace(found, notes=(*found.notes, doubt))

    def units(self, x: Array, nodes: int) -> Units:
        """A reliability refers to the whole variance of x, so each unit has a share in the error variance too."""
        units = cluster_units(self, x, nodes, np.pad(self.linear, (0, len(x) - len(self.linear))))
        scaling, truth = self.scaling, self.truths.truth(x)
        if not scaling.odds.any():
            return units
        squares = ((scaling.explained + truth.gamma[:, 1:]) @ self.readings.basis[1:]) ** 2
        shares = scaling.odds[:, None] * (squares - squares.mean(axis=1, keepdims=True)) / squares.shape[1]
        shares = np.add.reduceat(shares, self.collapsed.groups[:-1], axis=1)

        def gradient(added: Array) -> Array:
            rows = replace(self.response, coordinates=replace(self.truths, added=added), nodes=nodes)
            return integrate(replace(self.rows, response=rows), x, nodes, True, "still").gradient

        by_variance = jacobian(gradient, np.zeros(len(shares)), 1e-4)
        return replace(units, scores=units.scores + (by_variance @ shares).T)

    @quiet
    def true_values(self, params: Array, nodes: int) -> tuple[Array, Array]:
        """(rows, k) means and variances of the true values, given the readings and the responses."""
        x, unit, found = self.coordinates(params), self.scaling.unit, np.full((2, *self.arrays.x.shape), np.nan)
        integral = self.fresh().integral(x, nodes, "hessian", "slopes")
        if integral.slopes is not None and np.isfinite(integral.value):
            slope = self.response.direction @ integral.slopes
            moments = Given(self.readings, self.truths.truth(x)).true_values(slope, 2 * integral.slopes[-2] - slope**2)
            found[:, self.collapsed.rows] = np.array(moments).mT
        return self.arrays.x + found[0] * unit, found[1] * unit**2

    def _scored(self, latent: Latent) -> Mismeasured:
        return replace(self.response, coordinates=replace(self.truths, drawn=latent), nodes=_SCORING_NODES)

    def cluster_log_likelihoods(self) -> Callable[[Array, Latent], Array]:
        def function(params: Array, latent: Latent) -> Array:
            rows = replace(self.rows, response=self._scored(latent))
            return integrate(rows, self.coordinates(params), _SCORING_NODES, True, "still").values

        return function


def _solved_score(objective: Marginal, search: Search, settings: Settings) -> Search:
    """Plain Newton steps on the score, whose last digits the nodes' own movement hides from the value."""
    step, distance = _newton_step(search.at)
    for _ in range(min(30, settings.maxiter - search.iterations)):
        if not settings.tol < distance < 2 * _ROUGH:
            break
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
