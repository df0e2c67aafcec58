"""The plain model as a `Problem`. Its search begins at the Poisson fits, and goes on to any higher peak in τ."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.counts.arrays import CountArrays
from mle_reference.counts.misfit import with_misfit
from mle_reference.counts.plain.independent import OneCount
from mle_reference.counts.plain.likelihood import CountLikelihood
from mle_reference.counts.plain.optimisers import METHODS, STALLED, newton
from mle_reference.counts.plain.scan import other_peaks, rows_disagree
from mle_reference.counts.plain.separation import find_vanishing
from mle_reference.errors import Doubt, Note, counted
from mle_reference.latent.problem import Marginal
from mle_reference.latent.quadrature import Integral
from mle_reference.latent.search import MarginalSearch, Settings
from mle_reference.numerics.optimise import Convergence, Evaluation, Search, free_of_bounds, judge
from mle_reference.numerics.sandwich import Units
from mle_reference.regression.boundary import Findings, judge_estimated
from mle_reference.regression.estimate import MAXITER, Request, highest_maximum
from mle_reference.regression.problem import CovarianceOf, Edge, Problem, Separated, Start

_VAST = 1e6  # a τ that the data can seldom tell from infinity


@dataclass(frozen=True, eq=False)
class _Attempt:
    """One search from one start, in the coordinates of its own likelihood."""

    likelihood: CountLikelihood
    search: Search
    notes: tuple[Note, ...] = ()

    @classmethod
    def conditioned(cls, likelihood: CountLikelihood, search: Search) -> "_Attempt":
        likelihood, x, at = likelihood.conditioned(search.x, search.at)
        return cls(likelihood, replace(search, x=x, at=at))

    @property
    def value(self) -> float:
        return self.search.at.value if self.search.at.usable else -np.inf

    @cached_property
    def convergence(self) -> Convergence:
        return judge(self.search, free_of_bounds(self.search.x, self.search.at.gradient, self.likelihood.lower))


class PlainProblem(Problem):
    """Its fused likelihood takes the place of a response's rows, and there is nothing to integrate.

    Under separation the first coordinates move the counts whose means vanish. The likelihood leaves those counts out,
    and the search is over the other coordinates.
    """

    least_information = 0.0
    levels, laplace, adaptive, dimension = (), None, True, 0

    def __init__(self, arrays: CountArrays) -> None:
        self.sample = self.arrays = arrays
        self.names, self.full = tuple(arrays.names), CountLikelihood.of(arrays)
        self.fixed_count = len(self.names)
        self.linear = np.arange(len(self.names)) < len(self.names) - 1
        self.vanishing = find_vanishing(self.full)
        self.finite = self.full if self.vanishing is None else self.vanishing.remaining
        self.likelihood = self._with_open(self.finite)

    @cached_property
    def poisson(self) -> Array:
        """The standardised coefficients of each count's Poisson regression."""
        return np.concatenate([single.poisson() for single in self._singles()])

    @cached_property
    def at_poisson(self) -> Search:
        x = self.finite.point(self.poisson, 0.0)
        return Search(x, self.finite.evaluate(x), 0, "the Poisson fits were reached")

    def fresh(self) -> "PlainProblem":
        return self

    def integral(self, x: Array, nodes: int, *wanted: str) -> Integral:
        at, none = self.likelihood.evaluate(x), np.zeros(0)
        return Integral(none, none, at.gradient, at.hessian, none, at.value)

    def report(self, x: Array) -> Array:
        return self.likelihood.report(x)

    def jacobian(self, x: Array) -> Array:
        return self.likelihood.jacobian(x)

    def coordinates(self, params: Array) -> Array:
        return self.likelihood.coordinates(params)

    def starts(self) -> Iterator[Start]:
        """The Poisson coefficients with τ from the moments of the rows' totals, and then two rougher guesses."""
        likelihood, finite = self.likelihood, self.finite
        totals = finite.counts.sum(axis=1)
        means = np.exp(finite.log_means(self.at_poisson.x)).sum(axis=1)
        tau = finite.weights @ ((totals - means) ** 2 - totals) / (finite.weights @ means**2)
        yield Start(likelihood.point(self.poisson, max(float(np.nan_to_num(tau)), 0.1 / finite.typical)))
        rough = np.concatenate([single.least_squares() for single in self._singles()])
        for coefficients, tau in ((rough, 0.5), (self.poisson, 5.0)):
            yield Start(likelihood.point(coefficients, tau * (1 + 1 / finite.typical)))

    def search_from(self, settings: Settings, x: Array, ridge: bool) -> MarginalSearch:
        best = self._search(settings, x[len(x) - len(self.at_poisson.x) :])
        regular = best.convergence.converged and not best.convergence.flat and not self.is_far(best.search.x)
        if regular and rows_disagree(best.likelihood, best.search.x):
            note = Note(
                "The first search did not end at the highest point. Newton-Raphson from another τ found this one.",
                "searched_again",
            )
            for coefficients, tau in other_peaks(best.likelihood, best.search):
                other = self._search(replace(settings, method="newton"), self.finite.point(coefficients, tau))
                if other.convergence.converged and other.value > best.value + 1e-6 + 1e-11 * abs(other.value):
                    best = replace(other, notes=(note,))
        problem, search = copy.copy(self), best.search
        problem.likelihood = self._with_open(best.likelihood)
        if self.vanishing is not None:
            moves = self.vanishing.stopping_point(self.full, best.likelihood.basis @ search.x[:-1])
            at = search.at
            at = Evaluation(at.value, *(np.pad(each, (len(moves), 0)) for each in (at.gradient, at.hessian)))
            search = replace(search, x=np.append(moves, search.x), at=at)
        return MarginalSearch.of(search, Marginal(problem, 1), best.notes)

    def is_far(self, x: Array) -> bool:
        """As τ and the means grow together the likelihood levels off, and that plateau is never the maximum."""
        return self.finite.tau(x) > _VAST

    def separation(self) -> Separated | None:
        if (vanishing := self.vanishing) is None:
            return None
        rows = float(self.arrays.weights @ vanishing.cells.any(axis=1))
        return Separated(np.eye(vanishing.directions.shape[1]), rows, vanishing.cells)

    def edges(self, search: Search) -> Iterator[Edge]:
        if search.x[-1] == 0 and search.at.gradient[-1] <= 0:
            yield Edge(slice(len(search.x) - 1, len(search.x)), np.zeros(1))

    def edge_notes(self, edges: Sequence[Edge]) -> list[Note]:
        note = Note(
            "tau is 0, on its boundary: the counts vary no more than Poisson counts do, so these are the Poisson "
            "estimates. tau has no standard error;",
            "boundary",
            advice="its likelihood interval gives its upper limit.",
            parameters="tau",
        )
        return [note] if edges else []

    def find_runaways(self, search: MarginalSearch, findings: Findings) -> None:
        if not self.is_far(search.x):
            return
        verdict = judge_estimated(search, findings)
        if verdict.flat and verdict.converged:
            findings.finite = False
            findings.notes.append(
                Doubt(
                    "tau has no usable estimate: the likelihood stays level as tau and the means grow together, so the "
                    "counts' tail is too heavy for them to have a mean.",
                    "no_usable_estimate",
                    advice="Look for a wrong count or a missing offset.",
                    parameters="tau",
                )
            )

    def check(self, search: Search, findings: Findings) -> None:
        """A fit that cannot begin is still given, as one that did not converge."""

    def reviewed(self, found: Estimate, x: Array, covariance_of: CovarianceOf) -> Estimate:
        found = replace(found, details={**found.details, "poisson_llf": self.at_poisson.at.value})
        return found if self.is_far(x) else with_misfit(self.arrays, found, covariance_of)

    def units(self, x: Array, nodes: int) -> Units:
        scores, information = self.likelihood.by_row(x)
        return self._weighted(Units(scores, information, self.arrays.weights, linear=self.linear))

    def _with_open(self, likelihood: CountLikelihood) -> CountLikelihood:
        if self.vanishing is None:
            return likelihood
        return replace(likelihood, basis=np.hstack([self.vanishing.directions, likelihood.basis]))

    def _singles(self) -> Iterator[OneCount]:
        return (OneCount.of(self.finite, j) for j in range(len(self.finite.designs)))

    def _search(self, settings: Settings, x: Array) -> _Attempt:
        name, optimiser = METHODS[settings.method]
        tol, maxiter = settings.tol, settings.maxiter
        if settings.method != "newton":
            x = np.append(x[:-1], max(x[-1], 1e-3))  # neither can leave τ = 0
        likelihood, x, at = self.finite.conditioned(x, self.finite.evaluate(x))
        if not at.usable:
            return _Attempt(likelihood, Search(x, at, 0, "the likelihood is zero at the start"))
        end = _Attempt.conditioned(likelihood, optimiser(likelihood, x, at, tol, maxiter))
        search, poisson = end.search, self.at_poisson.at
        if search.iterations >= maxiter:
            return end
        if poisson.gradient[-1] <= 0 and poisson.value >= end.value - 1e-9 - 1e-12 * abs(poisson.value):
            start = _Attempt.conditioned(self.finite, self.at_poisson)
            polished = newton(start.likelihood, start.search.x, start.search.at, tol, MAXITER)
            return _Attempt(start.likelihood, replace(polished, iterations=search.iterations))
        if end.convergence.converged:
            return end
        more = newton(end.likelihood, search.x, search.at, tol, maxiter - search.iterations)
        note = Note(
            f"{name} became too slow after {counted(search.iterations, 'iteration')}, as it does for large counts or "
            "a small τ, so Newton-Raphson finished the search.",
            "searched_again",
        )
        end = _Attempt.conditioned(end.likelihood, replace(more, iterations=search.iterations + more.iterations))
        return replace(end, notes=(note,) if search.message == STALLED else ())

    def maximum(self) -> tuple[Array, float]:
        """The parameters and the log-likelihood or, where there is no clear maximum, the first start and −inf."""
        best = highest_maximum(self, Request())
        if best.clear:
            return best.problem.report(best.search.x), best.value
        return self.report(next(self.starts()).x), -np.inf
