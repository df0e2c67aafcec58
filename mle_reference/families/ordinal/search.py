"""The search for the maximum: a start, the climb, and the choice of nodes."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, InputError, choose, counted
from mle_reference.families.ordinal import layout
from mle_reference.families.ordinal.block import Block
from mle_reference.families.ordinal.likelihood import Marginal, Problem
from mle_reference.families.ordinal.quadrature import integrate
from mle_reference.families.ordinal.structure import Arrays
from mle_reference.numerics.covariance import COVARIANCES
from mle_reference.numerics.optimise import Evaluation, Search, check_limits, judge, maximise

FLAT = 1e-3  # less information than this is a standard error of over 30 latent units
_FEW_NODES = 7  # under this many adaptive nodes, a Hessian that holds them still is too rough to report


@dataclass(frozen=True)
class Settings:
    """The keywords of `OrdinalMixed.fit`."""

    method: str
    nodes: int | str
    adaptive: bool
    cov: str
    tol: float
    maxiter: int

    @classmethod
    def checked(cls, arrays: Arrays, method: str, nodes: Any, adaptive: bool, cov: str, tol: Any, maxiter: int) -> Self:
        choose("method", method, ["newton", "scoring"])
        choose("covariance", cov, list(COVARIANCES))
        if not isinstance(adaptive, bool | np.bool_):
            raise InputError(f"adaptive must be True or False, not {adaptive!r}.")
        layout.check_nodes(nodes, arrays.dimension, adaptive)
        tol = (1e-4 if method == "scoring" else 1e-6) if tol is None else tol
        check_limits(tol, maxiter)
        if method == "scoring" and arrays.levels and arrays.cluster_weights.sum() <= len(arrays.names):
            raise InputError(
                f"Scoring needs more clusters than parameters, but there are {arrays.cluster_weights.sum():g} and "
                f"{len(arrays.names)}, so the outer product of scores is singular. Use method='newton'."
            )
        return cls(method, nodes if isinstance(nodes, str) else int(nodes), bool(adaptive), cov, tol, int(maxiter))


@dataclass(frozen=True)
class Summit:
    """Where the climb ended. ``settled`` is False if more nodes would still move the estimates noticeably."""

    search: Search
    objective: Marginal
    notes: tuple[str, ...] = ()
    settled: bool = True


def runs_away(problem: Problem, x: Array) -> bool:
    """Whether the effects are so large that, if the search has not settled, they are on their way to infinity."""
    return bool(np.abs(problem.factor(x)).max(initial=0) > 8 * np.sqrt(problem.link.variance))


def pilot(problem: Problem) -> Search:
    """Fit the thresholds and coefficients alone. That problem is concave, and is separated if the full one is."""
    rows, count = problem.rows, len(problem.rows.codes)
    each, none = np.arange(count + 1), np.zeros((0, count))
    rows = rows._replace(scale=none, z=none, elements=rows.elements[:, :0], own=0)
    rows = rows._replace(weights=np.ones(count), groups=each, clusters=each, repeats=problem.frequencies)

    def evaluate(x: Array) -> Evaluation:
        found = integrate(rows, x, 1, False, "hessian")
        return problem.walled(x, Evaluation(found.value, found.gradient, found.hessian))

    share = problem.frequencies / problem.frequencies.sum()
    x = np.zeros(problem.location_count)
    x[: rows.cuts] = problem.link.quantile(np.cumsum(np.bincount(rows.codes, share))[:-1])
    # Begin with as much of the offset undone as the columns can undo.
    shifts = rows.nominal @ (share * rows.offset)
    x[: problem.cut_count] += np.repeat(shifts, rows.cuts)
    x[problem.cut_count :] = -rows.x @ (share * rows.offset)
    return maximise(evaluate, x, tol=1e-4)


def default_start(problem: Problem, location: Array) -> Array:
    """Variances by moments from the pilot's residuals, and its values stretched to the larger latent spread."""
    rows, error = problem.rows, problem.link.variance
    x = np.zeros(len(problem.arrays.names))
    x[: len(location)] = location
    if not problem.arrays.levels:
        return x
    # A group's score u for an effect has variance A + σ²A², where A is its information. Some clusters are enough.
    block = Block(rows, x, 0, int(np.searchsorted(rows.groups[rows.clusters[:-1]], 50_000)))
    cells, loads = block.cells(np.zeros((block.r, len(block.groups))), block.link)[0], rows.z[:, : len(block.group)]
    score = block.by_group(block.bounds[4] * (cells[1] + cells[2]) * loads)
    information = -block.by_group(block.bounds[4] * (cells[3] + cells[4]) * loads * loads)
    shares = np.empty(block.r)
    for a in range(block.r):
        u, info = (values[a] if a < block.own else block.by_cluster(values[a]) for values in (score, information))
        repeats = block.repeats[block.cluster] if a < block.own else block.repeats
        shares[a] = repeats @ (u * u - info) / (repeats @ (info * info)) / error
    shares = np.clip(np.nan_to_num(shares), 0.02, 0.7)
    stretch = 1 / np.sqrt(max(1 - shares.sum(), 0.3))
    return problem.with_factor(x * (1.0 if rows.offset.any() else stretch), np.diag(np.sqrt(shares * error) * stretch))


def climb(problem: Problem, settings: Settings, x: Array, *, ridge: bool = False) -> Summit:
    """Maximise from x. On a ``ridge`` that rises for ever, stop while its curvature is still above rounding."""
    tol = max(settings.tol, 1e-4) if ridge else settings.tol
    climber = _Climber(problem, x, settings.maxiter)
    notes: list[str] = []
    automatic, settled = isinstance(settings.nodes, str), True
    if automatic:
        nodes, notes, settled = climber.add_nodes(tol if ridge else max(tol, 0.03))
    else:
        nodes = int(settings.nodes) if problem.arrays.levels else 1
    rough = bool(problem.adaptive and problem.arrays.levels)
    final = Marginal(problem, nodes, "exact" if rough and nodes < _FEW_NODES and not automatic else "louis")
    if settings.method == "scoring":
        climber.go(Marginal(problem, nodes, "scoring"), tol, 200)
        if judge(climber.go(final, tol, 0)).converged or not climber.left:
            return Summit(climber.search, final, tuple(notes), settled)
        notes.append("Scoring stalled, as it does near a boundary or with few clusters; Newton's method finished.")
    climber.go(
        Marginal(problem, nodes), tol, 5 if not settled else 12 if final.curvature == "exact" else 40 if rough else None
    )
    if rough and settled and not judge(climber.search).converged and not runs_away(problem, climber.search.x):
        final = replace(final, curvature="exact")
    if climber.objective != final:
        climber.go(final, tol, 25)
    return Summit(climber.search, final, tuple(notes), settled)


def _in_errors(gradient: Array, at: Evaluation) -> float:
    """The Newton step for a gradient, in standard errors. Directions without information do not count."""
    if not at.usable:
        return np.inf
    values, vectors = np.linalg.eigh(at.hessian)
    return float(np.linalg.norm(gradient @ vectors / np.sqrt(np.maximum(np.abs(values), FLAT))))


class _Climber:
    """A search in stages, which share one allowance of iterations."""

    def __init__(self, problem: Problem, x: Array, maxiter: int) -> None:
        self.problem, self.maxiter = problem, maxiter
        self.objective: Marginal | None = None
        self.search = Search(x, Evaluation(-np.inf, x, x), 0, "")

    @property
    def left(self) -> int:
        return self.maxiter - self.search.iterations

    def go(self, objective: Marginal, tol: float, most: int | None) -> Search:
        before, steps = self.search, self.left if most is None else min(most, self.left)
        first = before.at if objective == self.objective else None
        found = maximise(objective.evaluate, before.x, tol=tol, maxiter=steps, first=first)
        message = found.message
        if found.iterations == steps:
            message = f"it reached maxiter={self.maxiter}" if steps == self.left else "it was making little progress"
        self.objective = objective
        self.search = replace(found, iterations=before.iterations + found.iterations, message=message)
        return self.search

    def add_nodes(self, tol: float) -> tuple[int, list[str], bool]:
        """Climb roughly with more and more nodes, until the next rule agrees with the last and can be taken."""
        problem = self.problem
        (nodes, *finer), lost = problem.ladder, 0
        if not finer:
            doubt = Doubt(f"The largest cluster leaves room for {nodes} nodes only, so their accuracy is unchecked.")
            return nodes, [doubt] if problem.arrays.levels else [], True
        for more in finer:
            coarse = self.go(Marginal(problem, nodes), tol, 12).at
            nodes, fine = more, self.go(Marginal(problem, more), tol, 0).at
            change, moved = abs(fine.value - coarse.value), _in_errors(fine.gradient - coarse.gradient, fine)
            near = _in_errors(fine.gradient, fine) < 0.5 or not self.left
            if not fine.usable or (near and moved < 1e-3 and change < max(1e-3, 1e-7 * abs(fine.value))):
                return nodes, [], True
            # Where the rules differ because the search is adrift, finer ones would only make it slower.
            lost += not near or self.search.iterations > 40
            if lost > 4 or (nodes > 20 and max(moved, change) > 0.02 and runs_away(problem, self.search.x)):
                break
        note = (
            f"The quadrature had not settled at {counted(nodes, 'node')}: the last increase moved the log-likelihood "
            f"by {change:.2g} and the estimates by {moved:.2g} standard errors."
        )
        advice = " The random effects are very large or very many; the posterior (bm.sample) needs no quadrature."
        return (
            nodes,
            [Doubt(note + advice) if max(moved, change) > 0.02 else note],
            bool(moved < 0.2 and change < 0.2 and not runs_away(problem, self.search.x)),
        )
