"""From the naive fit to the corrected one: the search, the kind of maximum, its covariance and the notes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mle_reference.arrays import Array, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.errors import Doubt, InputError, Note, counted, listing
from mle_reference.latent import accuracy, boundary
from mle_reference.latent.boundary import Findings, judge_estimated
from mle_reference.latent.search import FLAT, STILL_ERRORS, Settings, Summit, error_change
from mle_reference.latent.units import cluster_units
from mle_reference.mismeasured.problem import Objective, Problem
from mle_reference.mismeasured.start import Calibration
from mle_reference.mismeasured.truth import Given
from mle_reference.numerics.optimise import Evaluation, Search, maximise
from mle_reference.numerics.sandwich import sandwich_covariance

_RUNAWAY = 60.0  # the errors' variance in the predictor, over the response's own, at which a slope is endless
_WEAK = 4.0  # standard errors from zero, under which a slope's denominator makes its Wald interval mislead


@quiet
def estimate(
    problem: Problem,
    names: tuple[str, ...],
    naive: Estimate,
    settings: Settings,
    start: Callable[[Array], Array] | None,
) -> Estimate:
    """``start`` completes the user's start from a default. The result has no ``options``."""
    calibration, findings = Calibration(problem, naive.values), Findings()
    x = calibration.start()
    separated = _separation(problem, naive, calibration.params, findings)
    climber = _Climber(problem, settings, findings.span(len(x)))
    if start is not None:
        given, default = problem.coordinates(start(problem.report(x))), x
        if (x := max(given, x, key=lambda at: problem.integral(at, climber.ladder[0]).value)) is default:
            findings.notes.append(
                Note("The default start fitted better than the given one, and was used.", "start_replaced")
            )
    search, objective, settled = climber.climb(x)
    if not search.at.usable:
        raise InputError(
            "The likelihood is zero at the starting values. Check the units of any offset, or give ``start=``."
        )
    if climber.runs_away(search.x) and not separated:
        raise calibration.contradiction("would explain more than all the randomness of the response")
    search = boundary.settle_on_boundary(Summit(search, objective), findings)  # type: ignore[arg-type]
    search = _own_boundaries(objective, search, names, findings)
    change = problem.jacobian(search.x)
    lost, flat = boundary.find_flat(search, change, list(names), findings)
    verdict, span = judge_estimated(search, findings), findings.span(len(x))
    linear = np.arange(len(x)) < problem.parts[1].stop
    linear[problem.parts[0]] = problem.part.centred  # thresholds, and not τ
    units = partial(cluster_units, problem, search.x, objective.nodes, linear)
    unit = "cluster" if problem.levels else "row"
    spread, doubts = sandwich_covariance(settings.cov, search.at.hessian, units, change, names, span, unit)
    spread = spread.leaving_open(change @ flat, lost).leaving_open(change @ np.reshape(separated, (-1, len(x))).T)
    reached = bool(verdict.converged and findings.valid and settled)
    details: dict[str, Any] = {"nodes": objective.nodes, "iterations": search.iterations, "distance": verdict.distance}
    notes = (*findings.notes, *climber.notes, *verdict.notes, *(doubts if verdict.converged else ()))
    if findings.valid and not isinstance(settings.nodes, str) and objective.nodes > 1:
        rule = partial(Objective, problem)
        notes += tuple(accuracy.finer_rule_notes(rule, problem.ladder, objective.nodes, search, span, change, names))
    details |= {"supremum": True} if separated and reached else {}
    values, converged = problem.report(search.x), reached and not separated
    found = Estimate(names, values, spread, search.at.value, converged, notes, {}, findings.status, details)
    return replace(found, notes=(*notes, *_weakness(problem, found, search.x))) if converged else found


class _Climber:
    """Newton's method within ``span``, with more nodes until they change nothing."""

    def __init__(self, problem: Problem, settings: Settings, span: Array) -> None:
        self.problem, self.settings, self.span, self.iterations = problem, settings, span, 0
        self.ladder = problem.ladder if isinstance(settings.nodes, str) or problem.ladder == [1] else [settings.nodes]
        self.notes: list[Note] = []

    def climb(self, x: Array) -> tuple[Search, Objective, bool]:
        """The search, its objective, and whether the nodes were enough."""
        nodes, *finer = self.ladder
        objective, change, moved, stretch = Objective(self.problem, nodes), 0.0, 0.0, 0.0
        search = self._rough(objective, x, None)
        for nodes in finer:
            if not search.at.usable or self.runs_away(search.x):
                break
            objective, coarse = Objective(self.problem, nodes), search.at
            fine = objective.evaluate(search.x)
            change, moved = abs(fine.value - coarse.value), self._step(fine, fine.gradient - coarse.gradient)[1]
            stretch = error_change(*(self.span.T @ at.hessian @ self.span for at in (coarse, fine)))
            search = self._rough(objective, search.x, fine)
            # The finer rule, which is kept, errs far less than the two differ.
            if moved < 5e-3 and stretch < 2 * STILL_ERRORS and change < max(5e-3, 1e-6 * abs(fine.value)):
                change = moved = 0.0
                break
        if change or moved:
            note = Note(
                f"The quadrature had not settled at {counted(objective.nodes, 'node')}: the last increase moved the "
                f"log-likelihood by {change:.2g}, the estimates by {moved:.2g} standard errors, and those errors by up "
                f"to {stretch:.1%}.",
                "quadrature_unsettled",
            )
            self.notes.append(note.as_doubt(max(change, moved, stretch) > 0.02))
        return self._polished(objective, search), objective, max(change, moved) < 0.2

    def runs_away(self, x: Array) -> bool:
        if np.isinf(self.problem.part.noise):
            return False
        return bool(
            Given(self.problem.readings, self.problem.truth(x)).variance.mean() > _RUNAWAY * self.problem.part.noise
        )

    def _rough(self, objective: Objective, x: Array, first: Evaluation | None) -> Search:
        """Climb with step control, to within a tenth of a standard error."""
        span, seen = self.span, {}

        def within(move: Array) -> Evaluation:
            at = first if first is not None and not move.any() else objective.evaluate(x + span @ move)
            seen[move.tobytes()] = at
            return Evaluation(at.value, at.gradient @ span, span.T @ at.hessian @ span)

        move, at = np.zeros(span.shape[1]), None
        while True:  # in stages, since an endless slope would use up all the iterations
            steps = min(10, self.settings.maxiter - self.iterations)
            found = maximise(within, move, tol=0.1, maxiter=steps, first=at)
            move, at, self.iterations = found.x, found.at, self.iterations + found.iterations
            if found.iterations < 10 or self.runs_away(x + span @ move):
                message = f"it reached maxiter={self.settings.maxiter}" if found.iterations == steps else found.message
                return Search(x + span @ move, seen[move.tobytes()], self.iterations, message)

    def _polished(self, objective: Objective, search: Search) -> Search:
        """Plain Newton steps on the score, whose last digits the nodes' own movement hides from the value."""
        step, distance = self._step(search.at, search.at.gradient)
        for _ in range(min(30, self.settings.maxiter - self.iterations)):
            if not self.settings.tol < distance < 0.2:
                break
            there = objective.evaluate(search.x + step)
            following, left = self._step(there, there.gradient)
            if not left < distance:
                # The likelihood is far from quadratic here, as it is near a boundary.
                found = maximise(objective.evaluate, search.x, tol=1e-4, maxiter=25, first=search.at)
                return replace(found, iterations=search.iterations + found.iterations)
            search = Search(search.x + step, there, search.iterations + 1, search.message)
            step, distance = following, left
        return search

    def _step(self, at: Evaluation, gradient: Array) -> tuple[Array, float]:
        """The Newton step for a gradient, and its length in standard errors."""
        if not at.usable:
            return gradient, np.inf
        values, vectors = np.linalg.eigh(self.span.T @ at.hessian @ self.span)
        axes = self.span @ vectors / np.sqrt(np.maximum(np.abs(values), FLAT))
        return axes @ (gradient @ axes), float(np.linalg.norm(gradient @ axes))


def _separation(problem: Problem, naive: Estimate, params: Array, findings: Findings) -> list[Array]:
    """Hold the directions in which the naive fit has no finite maximum, as this one then has none either."""
    fixed = set(np.array(naive.names)[: problem.parts[1].stop])
    if not (unbounded := [name for name in naive.names if naive.status.get(name) == "unbounded" and name in fixed]):
        return []
    findings.mark(unbounded, "unbounded")
    findings.notes += [note for note in naive.notes if note.code == "separation"]
    arrays, origin, directions = problem.arrays, problem.coordinates(params), []
    for direction in naive.open_directions.T:
        moved = params.copy()
        moved[arrays.naive_at[: len(fixed)]] += direction[: len(fixed)]
        if (size := np.linalg.norm(change := problem.coordinates(moved) - origin)) > 0:
            directions.append(change / size)
    findings.held += directions
    return directions


def _own_boundaries(objective: Objective, search: Search, names: tuple[str, ...], findings: Findings) -> Search:
    """Set the response's coordinates that have all but vanished to zero, if that costs no likelihood."""
    problem = objective.problem
    for j, note in problem.part.boundaries(search.x[problem.parts[0]]).items():
        x = np.where(np.arange(len(search.x)) == j, 0.0, search.x)
        if (at := objective.evaluate(x)).value > search.at.value - 1e-6:
            search = replace(search, x=x, at=at)
            findings.held.append(np.eye(len(x))[j])
            findings.mark([names[problem.arrays.own[j]]], "boundary")
            findings.notes.append(note)
    return search


def _weakness(problem: Problem, found: Estimate, x: Array) -> list[Note]:
    """A note for the slopes whose denominator, the true values' variance given the others, may be near zero."""
    arrays, precision = problem.arrays, np.linalg.inv(problem.truth(x).cov)
    weights, unit = precision / np.diag(precision), problem.scaling.unit
    axes = found.axes[arrays.at.true_cov] / np.outer(unit, unit)[..., None]
    errors = np.linalg.norm(np.einsum("aj,bj,abs->js", weights, weights, axes), axis=1)
    # The error of a variance that is all true is no weakness, so count only what the correction multiplies it by.
    blur = Given(problem.readings, problem.truth(x)).errors
    typical = (blur / (1 / np.diag(precision)[:, None] + blur)).mean(axis=1)
    if not (weak := errors * np.diag(precision) * typical > 1 / _WEAK).any():
        return []
    return [
        Doubt(
            f"The slope of {listing(np.array(arrays.columns)[weak])} is weakly determined: little of its variation is "
            "true. So its small-sample interval follows the likelihood, and may be unbounded.",
            "weak_slope",
            parameters=np.array(arrays.columns)[weak],
        )
    ]
