"""The maximum-likelihood fit: from the Poisson fits to the maximum, its covariance and its notes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.spec import Params
from mle_reference.errors import Doubt, counted
from mle_reference.families.pig.arrays import CountArrays
from mle_reference.families.pig.independent import OneCount
from mle_reference.families.pig.likelihood import CountLikelihood
from mle_reference.families.pig.searches import METHODS, STALLED, newton
from mle_reference.families.pig.separation import Vanishing, find_vanishing
from mle_reference.numerics.covariance import covariance
from mle_reference.numerics.optimise import Convergence, Search, free_of_bounds, judge
from mle_reference.tables.columns import label

if TYPE_CHECKING:
    from mle_reference.families.pig.spec import CountSpec

TOL, MAXITER = 1e-6, 500
_VAST = 1e6  # a τ that the data can seldom tell from infinity


@dataclass(frozen=True, eq=False)
class Summit:
    """The end of a search, in the coordinates of its own likelihood."""

    likelihood: CountLikelihood
    search: Search
    notes: tuple[str, ...] = ()

    @property
    def value(self) -> float:
        return self.search.at.value if self.search.at.usable else -np.inf

    @cached_property
    def convergence(self) -> Convergence:
        return judge(self.search, free_of_bounds(self.search.x, self.search.at.gradient, self.likelihood.lower))

    @property
    def regular(self) -> bool:
        """As τ and the means grow together the likelihood levels off, and that plateau is never the maximum."""
        return self.convergence.converged and not self.convergence.flat and self.likelihood.tau(self.search.x) < _VAST

    def or_better(self, other: "Summit", note: str) -> "Summit":
        """The other end, with the note, if it is a maximum and this one is lower or is none."""
        margin = (1e-6 + 1e-11 * abs(other.value)) * (1 if self.convergence.converged else -1)
        better = other.convergence.converged and other.value > self.value + margin
        return replace(other, notes=(note, *other.notes)) if better else self


class Problem:
    """A set of arrays made ready to search: standardised, checked for separation, and fitted as Poisson."""

    def __init__(self, arrays: CountArrays) -> None:
        self.full = CountLikelihood.of(arrays)
        self.vanishing = find_vanishing(self.full)
        self.likelihood = self.full if self.vanishing is None else self.vanishing.remaining
        self.poisson = np.concatenate([single.poisson() for single in self._singles()])
        x = self.likelihood.point(self.poisson, 0.0)
        self.boundary = Search(x, self.likelihood.evaluate(x), 0, "the Poisson fits were reached")

    def default_start(self) -> Array:
        """The Poisson coefficients, with τ from the moments of the rows' totals."""
        likelihood, x = self.likelihood, self.boundary.x
        totals, means = likelihood.counts.sum(axis=1), np.exp(likelihood.log_means(x)).sum(axis=1)
        tau = likelihood.weights @ ((totals - means) ** 2 - totals) / (likelihood.weights @ means**2)
        return likelihood.point(self.poisson, max(float(np.nan_to_num(tau)), 0.1 / likelihood.typical))

    def maximum(
        self, method: str = "newton", start: Array | None = None, tol: float = TOL, maxiter: int = MAXITER
    ) -> Summit:
        """The highest point found from ``start``, or from the default start."""
        best = self._climb(method, self.default_start() if start is None else start, tol, maxiter)
        if not best.convergence.converged and best.search.iterations >= maxiter and maxiter < MAXITER:
            return best  # the user's own limit stopped it
        if start is not None and not best.regular:
            again = self._climb(method, self.default_start(), tol, maxiter)
            note = "The search from start= did not end at a clear maximum, so it began again from the Poisson fits."
            best = best.or_better(again, note)
        if not best.regular or best.search.x[-1] == 0:
            # With unequal means, τ = 0 can be a local maximum below another one at a large τ.
            rough = np.concatenate([single.least_squares() for single in self._singles()])
            note = "The first search did not end at the highest point. Newton-Raphson from a larger τ found this one."
            for coefficients, tau in ((rough, 0.5), (self.poisson, 5.0)):
                x = self.likelihood.point(coefficients, tau * (1 + 1 / self.likelihood.typical))
                best = best.or_better(self._climb("newton", x, tol, maxiter), note)
        return best

    def parameters(self, likelihood: CountLikelihood, x: Array) -> Array:
        """A point on the user's scale, with a stopping value for whatever is unbounded."""
        if self.vanishing is None:
            return likelihood.report(x)
        return replace(self.vanishing, remaining=likelihood).stopping_value(self.full, x)

    def _singles(self) -> Iterator[OneCount]:
        return (OneCount.of(self.likelihood, j) for j in range(len(self.likelihood.designs)))

    def _climb(self, method: str, x: Array, tol: float, maxiter: int) -> Summit:
        name, climb = METHODS[method]
        if method != "newton":
            x = np.append(x[:-1], max(x[-1], 1e-3))  # neither can leave τ = 0
        likelihood, x, at = self.likelihood.conditioned(x, self.likelihood.evaluate(x))
        if not at.usable:
            return Summit(likelihood, Search(x, at, 0, "the likelihood is zero at the start"))
        summit = _settled(likelihood, climb(likelihood, x, at, tol, maxiter))
        search = summit.search
        if search.iterations < maxiter and self._poisson_is_higher(summit):
            start = _settled(self.likelihood, self.boundary)
            polished = newton(start.likelihood, start.search.x, start.search.at, tol, MAXITER)
            return Summit(start.likelihood, replace(polished, iterations=search.iterations))
        if search.iterations < maxiter and not summit.convergence.converged:
            more = newton(summit.likelihood, search.x, search.at, tol, maxiter - search.iterations)
            note = (
                f"{name} became too slow after {counted(search.iterations, 'iteration')}, as it does for large counts "
                "or a small τ, so Newton-Raphson finished the search."
            )
            summit = _settled(summit.likelihood, replace(more, iterations=search.iterations + more.iterations))
            summit = replace(summit, notes=(note,) * (search.message == STALLED))
        return summit

    def _poisson_is_higher(self, summit: Summit) -> bool:
        at = self.boundary.at
        return bool(at.gradient[-1] <= 0 and at.value >= summit.value - 1e-9 - 1e-12 * abs(at.value))


def _settled(likelihood: CountLikelihood, search: Search) -> Summit:
    likelihood, x, at = likelihood.conditioned(search.x, search.at)
    return Summit(likelihood, replace(search, x=x, at=at))


def estimate(spec: "CountSpec", method: str, cov: str, start: Params | None, tol: float, maxiter: int) -> Estimate:
    """See `PoissonInverseGaussian.fit`."""
    problem = Problem(spec.arrays)
    first = None
    if start is not None:
        given = spec.vector(start, fill=problem.likelihood.report(problem.default_start()))
        first = problem.likelihood.coordinates(given)
    summit = problem.maximum(method, first, tol, maxiter)
    likelihood, search, convergence = summit.likelihood, summit.search, summit.convergence
    x, names = search.x, spec.param_names
    on_boundary = bool(x[-1] == 0 and convergence.converged)
    free = np.append(np.ones(len(x) - 1, bool), not on_boundary)
    outer = None if cov == "observed" else likelihood.outer(x)
    matrix, doubts = covariance(cov, search.at.hessian, outer, likelihood.change(x), names, free)
    notes = [*spec.notes, *summit.notes, *convergence.notes, *doubts]
    status, params = {}, problem.parameters(likelihood, x)
    if problem.vanishing is not None:
        matrix = matrix.leaving_open(
            np.pad(problem.likelihood.to_user @ problem.vanishing.directions, ((0, 1), (0, 0)))
        )
        status = dict.fromkeys(np.array(names[:-1])[problem.vanishing.unbounded].tolist(), "unbounded")
        notes.append(_separation_note(spec, problem.vanishing, list(status)))
    if on_boundary:
        status["tau"] = "boundary"
        notes.append(
            "tau is 0, on its boundary: the counts vary no more than Poisson counts do, so these are the Poisson "
            "estimates. tau has no standard error; conf_int(method='profile') gives its upper limit."
        )
    plateau = convergence.converged and convergence.flat > 0 and params[-1] > _VAST
    if plateau:
        notes.append(
            Doubt(
                "tau has no usable estimate: the likelihood stays level as tau and the means grow together, so the "
                "counts' tail is too heavy for them to have a mean. Look for a wrong count or a missing offset."
            )
        )
    if convergence.converged:
        notes += _negative_dependence(spec.arrays, likelihood, x)
    details = {
        "iterations": search.iterations,
        "distance": convergence.distance,
        "poisson_llf": problem.boundary.at.value,
    }
    finite = problem.vanishing is None and not plateau
    if convergence.converged and not finite:
        details["supremum"] = True
    options = {"method": method, "cov": cov, "tol": tol, "maxiter": maxiter}
    converged = convergence.converged and finite
    return Estimate(names, params, matrix, summit.value, converged, tuple(notes), options, status, details)


def _separation_note(spec: "CountSpec", vanishing: Vanishing, names: list[str]) -> Doubt:
    from mle_reference.numerics.separation import separation_note

    levels = []
    for j, response in enumerate(spec.responses):
        seen = spec.arrays.observed[:, j]
        if not vanishing.cells[:, j].any():
            continue
        for name in spec.designs[j].source.covariates:
            column = spec.data[name][seen]
            if name in spec.factors or column.nunique() == 2:
                vanished = column.to_frame("level").assign(gone=vanishing.cells[seen, j])
                whole = vanished.groupby("level", observed=True)["gone"].all()
                levels += [f"{response} is always 0 where {name} is {label(value)}" for value in whole.index[whole]]
    return separation_note(names, int(vanishing.cells.any(axis=1).sum()), levels)


def _negative_dependence(arrays: CountArrays, likelihood: CountLikelihood, x: Array) -> list[str]:
    """A note on the pair of counts whose Pearson residuals are most clearly opposed, if any is."""
    if len(arrays.responses) < 2:
        return []
    means = np.exp(likelihood.log_means(x))
    residuals = np.where(means > 0, (arrays.counts - means) / np.sqrt(means * (1 + likelihood.tau(x) * means)), 0)
    w, seen = arrays.weights, (means > 0).astype(float)
    squares = (residuals**2).T * w @ seen
    correlation = np.nan_to_num(residuals.T * w @ residuals / np.sqrt(squares * squares.T))
    z = correlation * np.sqrt(seen.T * w @ seen)
    one, other = sorted(np.unravel_index(np.argmin(z), z.shape))
    on_boundary = x[-1] == 0
    if z[one, other] > (-1e-3 if on_boundary else -2.58):
        return []
    note = (
        f"{arrays.responses[one]} and {arrays.responses[other]} are negatively correlated given the covariates "
        f"(r = {correlation[one, other]:.2f}), and this model cannot give negative dependence. "
        "Fit them one at a time, or use cov='robust'."
    )
    return [note if on_boundary else Doubt(note)]
