"""The search for the maximum: from the Poisson fits, and on to any higher summit at another τ."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import Note, counted
from mle_reference.families.pig.arrays import CountArrays
from mle_reference.families.pig.climbs import METHODS, STALLED, newton
from mle_reference.families.pig.independent import OneCount
from mle_reference.families.pig.likelihood import CountLikelihood
from mle_reference.families.pig.scan import other_peaks, rows_disagree
from mle_reference.families.pig.separation import find_vanishing
from mle_reference.numerics.optimise import Convergence, Search, free_of_bounds, judge

TOL, MAXITER = 1e-6, 500
VAST = 1e6  # a τ that the data can seldom tell from infinity


@dataclass(frozen=True, eq=False)
class Summit:
    """The end of a search, in the coordinates of its own likelihood."""

    likelihood: CountLikelihood
    search: Search
    notes: tuple[Note, ...] = ()

    @property
    def value(self) -> float:
        return self.search.at.value if self.search.at.usable else -np.inf

    @cached_property
    def convergence(self) -> Convergence:
        return judge(self.search, free_of_bounds(self.search.x, self.search.at.gradient, self.likelihood.lower))

    @property
    def regular(self) -> bool:
        """As τ and the means grow together the likelihood levels off, and that plateau is never the maximum."""
        return self.convergence.converged and not self.convergence.flat and self.likelihood.tau(self.search.x) < VAST

    def or_better(self, other: "Summit", note: Note) -> "Summit":
        """The other end, with the note, if it is a maximum and this one is lower or is none."""
        rounding = 1e-6 + 1e-11 * abs(other.value)
        needed = self.value + rounding if self.convergence.converged else self.value - rounding
        if other.convergence.converged and other.value > needed:
            return replace(other, notes=(note, *other.notes))
        return self


class Problem:
    """A set of arrays made ready to search: standardised, checked for separation, and fitted as Poisson."""

    def __init__(self, arrays: CountArrays) -> None:
        self.arrays = arrays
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
            note = Note(
                "The search from ``start=`` did not end at a clear maximum, so it began again from the Poisson fits.",
                "start_replaced",
            )
            best = best.or_better(again, note)
        note = Note(
            "The first search did not end at the highest point. Newton-Raphson from another τ found this one.",
            "searched_again",
        )
        if not best.regular:
            rough = np.concatenate([single.least_squares() for single in self._singles()])
            for coefficients, tau in ((rough, 0.5), (self.poisson, 5.0)):
                x = self.likelihood.point(coefficients, tau * (1 + 1 / self.likelihood.typical))
                best = best.or_better(self._climb("newton", x, tol, maxiter), note)
        if best.regular and rows_disagree(best.likelihood, best.search.x):
            for coefficients, tau in other_peaks(best.likelihood, best.search):
                best = best.or_better(
                    self._climb("newton", self.likelihood.point(coefficients, tau), tol, maxiter), note
                )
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
            note = Note(
                f"{name} became too slow after {counted(search.iterations, 'iteration')}, as it does for large counts "
                "or a small τ, so Newton-Raphson finished the search.",
                "searched_again",
            )
            summit = _settled(summit.likelihood, replace(more, iterations=search.iterations + more.iterations))
            summit = replace(summit, notes=(note,) if search.message == STALLED else ())
        return summit

    def _poisson_is_higher(self, summit: Summit) -> bool:
        at = self.boundary.at
        return bool(at.gradient[-1] <= 0 and at.value >= summit.value - 1e-9 - 1e-12 * abs(at.value))


def _settled(likelihood: CountLikelihood, search: Search) -> Summit:
    likelihood, x, at = likelihood.conditioned(search.x, search.at)
    return Summit(likelihood, replace(search, x=x, at=at))


def greatest_loglike(arrays: CountArrays) -> float:
    """The maximum, or NaN if the search fails."""
    summit = Problem(arrays).maximum()
    return summit.value if summit.convergence.converged else np.nan
