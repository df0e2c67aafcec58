"""The search for a variant's maximum, and what kind of maximum it is: ordinary, on a boundary or at infinity."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, Note, listing
from mle_reference.families.pig.arrays import ABSENT, CountArrays
from mle_reference.families.pig.predictors import Predictors, VariantLikelihood
from mle_reference.families.pig.search import MAXITER, TOL, Problem
from mle_reference.latent.boundary import Findings, judge_estimated
from mle_reference.numerics.optimise import Evaluation, Search, maximise

Evaluate = Callable[[Array], Evaluation]

_FEW_COUNTS = 3_000  # in a table with no more, every start is tried
_LEVEL = 1e-5  # information, in standardised coordinates, under which the likelihood has levelled off
_SAME = 1e-7  # in log-likelihood


@dataclass(frozen=True, eq=False)
class Top:
    """The end of a search, with the directions that are not estimated there."""

    search: Search
    findings: Findings
    level: Array  # (coordinates, directions) along which the likelihood has levelled off

    @property
    def value(self) -> float:
        return self.search.at.value if self.search.at.usable else -np.inf

    @property
    def reached(self) -> bool:
        return judge_estimated(self.search, self.findings).converged

    def or_better(self, other: "Top") -> "Top":
        """A maximum beats a search that failed no higher, and otherwise the higher end wins."""
        margin = -1e-6 if other.reached and not self.reached else 1e-6 + 1e-11 * abs(other.value)
        return other if other.value > self.value + margin else self


def plain_maximum(arrays: CountArrays) -> tuple[Array, float]:
    """The parameters and log-likelihood of the plain model of the same counts."""
    problem = Problem(arrays.plain())
    summit = problem.maximum()
    if not summit.regular:
        return problem.parameters(problem.likelihood, problem.default_start()), -np.inf
    return problem.parameters(summit.likelihood, summit.search.x), summit.value


def starts(likelihood: VariantLikelihood) -> Iterator[tuple[Array, float]]:
    """Points to climb from, the best first, each with the maximum of the nested model that it comes from."""
    arrays, at = likelihood.arrays, likelihood.arrays.at
    params = np.zeros(at.zero.stop)
    if arrays.own:
        singles = [plain_maximum(arrays.only(j)) for j in range(len(arrays.responses))]
        apart = np.concatenate([*(own[:-1] for own, _ in singles), [own[-1] for own, _ in singles]])
        params[: at.own.stop] = apart
        params[at.tau] = np.median(apart[at.own]) / 4
        params[at.own] = (apart[at.own] - params[at.tau].sum()).clip(apart[at.own] / 4) / (1 + params[at.tau].sum())
        yield likelihood.coordinates(params), -np.inf
        params[: at.own.stop], params[at.tau] = apart, 0.0
        yield likelihood.coordinates(params), sum(value for _, value in singles)
        if not arrays.held:
            shared, value = plain_maximum(arrays)
            params[: at.own.start], params[at.own], params[at.tau] = shared[:-1], 0.0, shared[-1]
            yield likelihood.coordinates(params), value
        return
    if arrays.zero:
        # The zeros nearly left out of the counts, and given to the logit.
        is_zero = arrays.counts[:, 0] == 0
        thinned, _ = plain_maximum(replace(arrays, weights=arrays.weights * np.where(is_zero, 0.2, 1.0)))
        x = start_from(likelihood.predictors, arrays, thinned)
        x[at.zero] = _logistic(likelihood, 1.0 if arrays.hurdle else 0.5)
        yield x, -np.inf
    plain, value = plain_maximum(arrays)
    x = start_from(likelihood.predictors, arrays, plain)
    if arrays.zero:
        x[at.zero] = _logistic(likelihood, 1.0) if arrays.hurdle else likelihood.predictors[-1].constant(-3.0)
    yield x, -np.inf if arrays.hurdle or arrays.held else value


def start_from(predictors: Predictors, arrays: CountArrays, plain: Array) -> Array:
    """Coordinates with the plain model's coefficients and τ, a little off its boundary, and with a logit of 0."""
    at, params = arrays.at, np.zeros(arrays.at.zero.stop)
    tau = max(plain[-1], 0.05 / np.average(arrays.counts.sum(axis=1), weights=arrays.weights))
    params[: at.own.start], params[at.tau] = plain[:-1], tau
    x = predictors.coordinates(params)
    if arrays.dispersion:
        x[at.tau] = predictors[len(arrays.responses)].constant(np.log(tau))
    return x


def _logistic(likelihood: VariantLikelihood, share: float) -> Array:
    """The regression of a ``share`` of each zero on the logit's columns, with a slight ridge to keep it finite."""
    design, w = likelihood.predictors[-1].design, likelihood.weights
    target = share * (likelihood.counts[:, 0] == 0)

    def evaluate(b: Array) -> Evaluation:
        logit = design @ b
        nu = special.expit(logit)
        value = w @ (target * logit + special.log_expit(-logit)) - b @ b / 20
        hessian = -design.T * (w * nu * (1 - nu)) @ design - np.eye(len(b)) / 10
        return Evaluation(float(value), (w * (target - nu)) @ design - b / 10, hessian)

    return maximise(evaluate, np.zeros(design.shape[1]), tol=0.1).x


def maximum(
    likelihood: VariantLikelihood,
    names: Sequence[str],
    start: Array | None = None,
    tol: float = TOL,
    maxiter: int = MAXITER,
) -> Top:
    """The highest of several climbs. It is never below the maximum of a nested model."""

    def climb(x: Array) -> Top:
        findings, level = Findings(), np.zeros((len(x), 0))
        search = maximise(likelihood.evaluate, x, tol=tol, maxiter=maxiter)
        if search.at.usable and search.iterations < maxiter:
            search = settle(likelihood.evaluate, likelihood.predictors, likelihood.arrays, search, names, findings)
            level = find_unbounded(search, likelihood.change(search.x), names, findings)
        return Top(search, findings, level)

    best = None if start is None else climb(start)
    if best is not None and not best.reached and best.search.iterations >= maxiter and maxiter < MAXITER:
        return best  # the user's own limit stopped it
    thorough = likelihood.counts.size <= _FEW_COUNTS
    for number, (x, nested) in enumerate(starts(likelihood)):
        if best is None:
            best = climb(x)
        elif thorough or not number or not best.reached or best.findings.status or best.value < nested:
            best = best.or_better(climb(x))
    assert best is not None
    return best


def climb_holding(evaluate: Evaluate, x: Array, free: Array, tol: float = TOL) -> Search:
    """Maximise over the coordinates that ``free`` marks."""

    def point(part: Array) -> Array:
        whole = x.copy()
        whole[free] = part
        return whole

    def restricted(part: Array) -> Evaluation:
        at = evaluate(point(part))
        return Evaluation(at.value, at.gradient[free], at.hessian[np.ix_(free, free)])

    search = maximise(restricted, x[free], tol=tol)
    return replace(search, x=point(search.x), at=evaluate(point(search.x)))


def settle(
    evaluate: Evaluate,
    predictors: Predictors,
    arrays: CountArrays,
    search: Search,
    names: Sequence[str],
    findings: Findings,
) -> Search:
    """Put each τ, and an inflation, exactly on its boundary if that costs no likelihood."""
    vanished = []
    for predictor in predictors[len(arrays.responses) :]:
        x = search.x.copy()
        if not predictor.design.size or (arrays.hurdle and predictor is predictors[-1]):
            continue
        if predictor.link == "spread":
            near, x[predictor.at] = abs(x[predictor.at.start]) < 0.01, 0.0
        else:
            near, x[predictor.at] = predictor.linear(x).max() < -6, predictor.constant(ABSENT)
        if near and (at := evaluate(x)).value > search.at.value - _SAME - 1e-13 * abs(at.value):
            search = replace(search, x=x, at=at)
            findings.held += list(np.eye(len(x))[predictor.at])
            findings.mark(list(names[predictor.at]), "boundary")
            vanished.append(predictor.at)
    findings.notes += _boundary_notes(arrays, names, vanished)
    return search


def _boundary_notes(arrays: CountArrays, names: Sequence[str], vanished: list[slice]) -> list[Note]:
    at, notes = arrays.at, []
    limit = "its likelihood interval gives its upper limit"
    if own := [names[where.start] for where in vanished if at.own.start <= where.start < at.own.stop]:
        notes.append(
            Note(
                f"{listing(own)} {'is' if len(own) == 1 else 'are'} 0, on the boundary: no factor is needed there but "
                "the shared one. Such a τ has no standard error;",
                "boundary",
                advice=f"{limit}.",
                parameters=own,
            )
        )
    if at.tau in vanished and arrays.dispersion:
        notes.append(
            Note(
                "τ is 0 in every row, on its boundary: the rest of the model explains all the overdispersion. The "
                f"coefficients of log_tau have no estimate; those shown put log τ at {ABSENT:g}.",
                "boundary",
                advice="Use ``tau=0`` instead.",
                parameters=names[at.tau],
            )
        )
    elif at.tau in vanished:
        cause = (
            "the counts share no factor, so these are the separate fits"
            if arrays.own
            else "the rest of the model explains all the overdispersion, so these are the estimates for tau=0"
        )
        notes.append(
            Note(
                f"tau is 0, on its boundary: {cause}. tau has no standard error;",
                "boundary",
                advice=f"{limit}.",
                parameters="tau",
            )
        )
    if at.zero in vanished:
        notes.append(
            Note(
                "The inflation is 0, on its boundary: there are no more zeros than the model gives without it, so "
                "these are that model's estimates. The coefficients of zero have no estimate; those shown put the "
                f"logit at {ABSENT:g}.",
                "boundary",
                parameters=names[at.zero],
            )
        )
    return notes


def find_unbounded(
    search: Search, change: Array, names: Sequence[str], findings: Findings, among: int | None = None
) -> Array:
    """Hold, name and return the directions along which the search ran on until the likelihood was level.

    Only the first ``among`` coordinates are looked at.
    """
    size = len(search.x)
    span = Findings([*findings.held, *np.eye(size)[size if among is None else among :]]).span(size)
    values, vectors = np.linalg.eigh(-span.T @ search.at.hessian @ span)
    least = max(_LEVEL, 1e-14 * values.max(initial=0))
    level = span @ vectors[:, (np.abs(values) < least) & (np.abs(search.at.gradient @ span @ vectors) < least)]
    moved = np.linalg.norm(change @ level, axis=1) > 1e-3 * np.linalg.norm(change, axis=1)
    if not (unbounded := [name for name, moves in zip(names, moved, strict=True) if moves]):
        return level[:, :0]
    findings.held += list(level.T)
    findings.mark(unbounded, "unbounded")
    causes = {
        "zero[": "the chance of a zero from that part is on its boundary, 0 or 1, in some rows",
        "log_tau[": "τ is 0, on its boundary, or infinite in some rows",
        "tau": "the counts' tail is too heavy for them to have a mean",
        "": "the mean is 0 in some rows, or the data say nothing of it there",
    }
    cause = next(text for start, text in causes.items() if any(name.startswith(start) for name in unbounded))
    findings.notes.append(
        Doubt(
            f"{listing(unbounded, 12)} {'is' if len(unbounded) == 1 else 'are'} unbounded: {cause}. No finite "
            "estimate exists, and a value shown is only where the search stopped; the other estimates and standard "
            "errors hold.",
            "unbounded",
            advice="Merge levels, drop the term, or use the posterior (``bm.sample``), whose priors keep it finite.",
            parameters=unbounded,
        )
    )
    return level
