"""Any count model as a `Problem`: its response, put together from linear predictors, and its boundaries."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from mle_reference.arrays import Array, floats
from mle_reference.contract.estimate import Estimate
from mle_reference.counts import starts
from mle_reference.counts.arrays import ABSENT, CountArrays
from mle_reference.counts.misfit import with_misfit
from mle_reference.counts.plain.problem import PlainProblem
from mle_reference.errors import Note, listing
from mle_reference.latent.quadrature import Integral
from mle_reference.latent.response import Response
from mle_reference.numerics.matrices import standardiser
from mle_reference.numerics.optimise import Search
from mle_reference.regression.boundary import Findings
from mle_reference.regression.problem import CovarianceOf, Edge, Problem, Separated, Start, collapsed_rows
from mle_reference.responses.counts import CountRows
from mle_reference.responses.hurdle import Hurdle
from mle_reference.responses.inflated import Inflated
from mle_reference.responses.poisson import PoissonRows
from mle_reference.responses.predictors import Predictor
from mle_reference.responses.several_counts import SeveralCounts

_FEW_COUNTS = 3_000  # in a table with no more, every start is tried
_NEAR_ZERO = 0.01  # a τ's coordinate, from which its boundary is tried
_VANISHED = -6.0  # likewise a log τ, or an inflation's logit, in every row
_CAUSES = {
    "zero[": "the chance of a zero from that part is on its boundary, 0 or 1, in some rows",
    "log_tau[": "τ is 0, on its boundary, or infinite in some rows",
    "tau": "the counts' tail is too heavy for them to have a mean",
    "": "the mean is 0 in some rows, or the data say nothing of it there",
}


def problem_of(arrays: CountArrays) -> Problem:
    """The fastest for a fit."""
    return PlainProblem(arrays) if arrays.is_plain else CountProblem(arrays)


def predictors_of(arrays: CountArrays) -> list[Predictor]:
    """Those of each log μ, of each own τ, of the shared τ even where it is held at 0, and of any zeros."""
    at, zeros = arrays.at, np.zeros(len(arrays.counts))
    scaled: dict[int, tuple[Array, Array]] = {}

    def standardised(design: Array) -> tuple[Array, Array]:
        if id(design) not in scaled:
            change = standardiser(design) if design.size else np.zeros((0, 0))
            scaled[id(design)] = (floats(change.T @ design.T), change)
        return scaled[id(design)]

    def spread(where: slice, counts: Array) -> Predictor:
        size = where.stop - where.start
        typical = float(arrays.weights @ counts / arrays.weights.sum()) or 1.0
        return Predictor("spread", where, np.ones((size, len(zeros))), np.eye(size), zeros, typical)

    offsets = np.where(arrays.observed, arrays.offsets, -np.inf)
    found = [
        Predictor("identity", block, *standardised(design), offset)
        for block, design, offset in zip(arrays.blocks, arrays.designs, offsets.T, strict=True)
    ]
    found += [spread(slice(k, k + 1), arrays.counts[:, k - at.own.start]) for k in range(at.own.start, at.own.stop)]
    if arrays.dispersion:
        found.append(Predictor("log", at.tau, *standardised(arrays.dispersion.matrix), arrays.dispersion.offset))
    else:
        found.append(spread(at.tau, arrays.counts.sum(axis=1) ** (arrays.distribution.power - 1)))
    if arrays.zero:
        # With the weights, so that a unit of its coordinates means the same for rows and for their repeats.
        change = standardiser(arrays.zero.matrix * np.sqrt(arrays.weights / arrays.weights.mean())[:, None])
        found.append(
            Predictor("identity", at.zero, floats(change.T @ arrays.zero.matrix.T), change, arrays.zero.offset)
        )
    return found


def response_of(arrays: CountArrays, counts: Array, predictors: Sequence[Predictor]) -> Response:
    if len(arrays.responses) > 1:
        return SeveralCounts.of(arrays.distribution, counts, predictors)
    mean, dispersion, *logit = predictors
    y = floats(counts[:, 0])

    def one_count(y: Array) -> Response:
        return PoissonRows.of(y, mean) if arrays.held else CountRows(arrays.distribution, y, mean, dispersion)

    if not logit:
        return one_count(y)
    if arrays.hurdle:
        return Hurdle(one_count(y), y == 0, logit[0], one_count(0 * y))
    return Inflated(one_count(y), y == 0, logit[0])


class CountProblem(Problem):
    """The coordinates are those of the `predictors_of` the arrays, and then the elements of T."""

    unbounded_causes = _CAUSES

    def __init__(self, arrays: CountArrays, collapse: bool = True) -> None:
        tables = list({id(each): each for each in arrays.designs}.values())  # counts may share a design
        for side in filter(None, (arrays.dispersion, arrays.zero)):
            tables += [side.matrix, side.offset[:, None]]
        tables += [arrays.counts, arrays.observed, arrays.offsets]
        collapsed = collapsed_rows(arrays, [column for table in tables for column in table.T] if collapse else None)
        self.arrays = arrays
        self.predictors = [each.take(collapsed.rows) for each in predictors_of(arrays)]
        self.counts = arrays.counts[collapsed.rows]
        self.dispersions = arrays.tau_positions
        self.several_maxima = bool(arrays.own or arrays.dispersion or arrays.zero)
        self.fading = slice(0) if arrays.hurdle else arrays.at.zero
        if not arrays.levels:
            self.least_information = 0.0  # the search is exact, so `unbounded_causes` name all that is truly level
        linear = np.concatenate([np.full(len(each.columns), each.link != "spread") for each in self.predictors])
        super().__init__(arrays, collapsed, response_of(arrays, self.counts, self.predictors), linear, True)

    def integral(self, x: Array, nodes: int, *wanted: str) -> Integral:
        if len(x):
            return super().integral(x, nodes, *wanted)
        # Poisson counts with offsets alone, the null model of a test of τ, have no coordinate to differentiate by.
        values = self.rows.response.at(x).at_shift(np.zeros(len(self.counts)), False)[0][0]
        none = np.zeros((0, 0))
        return Integral(values, none, x, none, none, float(values @ self.rows.repeats))

    @cached_property
    def _plain(self) -> PlainProblem:
        return PlainProblem(self.arrays.plain())

    def starts(self) -> Iterator[Start]:
        starts_of = starts.with_own_factors if self.arrays.own else starts.from_plain
        found = starts_of(self.arrays, self._plain, self)
        return (Start(start.x, floor=np.inf) for start in found) if self.counts.size <= _FEW_COUNTS else found

    def sharpened(self, x: Array, added: Array, variance: float) -> Array:
        """The errors multiplied the mean by exp(v/2), and 1 + τ by exp(v)."""
        mean, dispersion, *_ = self.predictors
        params = self.report(x)
        x = x.copy()
        x[mean.at] += mean.nearest(added - variance / 2)
        if dispersion.link == "spread" and self.arrays.distribution.power == 2:
            tau = params[dispersion.at]
            least = tau / 10 + 0.01 / (1 + dispersion.typical)
            params[dispersion.at] = np.maximum((1 + tau) * np.exp(-variance) - 1, least)
            x[dispersion.at] = dispersion.coordinates(params)
        return x

    def separation(self) -> Separated | None:
        """Zeros whose means can vanish do so in any count model, and the coefficients' coordinates are the same."""
        separated = self._plain.separation()
        vanishing = self._plain.vanishing
        return replace(separated, directions=vanishing.directions) if separated and vanishing else None

    def edges(self, search: Search) -> Iterator[Edge]:
        """Each τ, and an inflation."""
        arrays = self.arrays
        for predictor in self.predictors[len(arrays.responses) : -1 if arrays.hurdle else None]:
            size = len(predictor.columns)
            if predictor.link == "spread":
                if size and abs(search.x[predictor.at.start]) < _NEAR_ZERO:
                    yield Edge(predictor.at, np.zeros(1))
            elif predictor.linear(search.x).max() < _VANISHED:
                has_intercept = self.names[predictor.at.start].endswith("[Intercept]")
                yield Edge(
                    predictor.at,
                    predictor.nearest(ABSENT),
                    np.append(ABSENT, np.zeros(size - 1)) if has_intercept else None,
                )

    def edge_notes(self, edges: Sequence[Edge]) -> list[Note]:
        return _boundary_notes(self.arrays, self.names, [edge.at for edge in edges])

    def check(self, search: Search, findings: Findings) -> None:
        """Without random effects, a fit that cannot begin is still given, as one that did not converge."""
        if self.levels:
            super().check(search, findings)

    def reviewed(self, found: Estimate, x: Array, covariance_of: CovarianceOf) -> Estimate:
        return with_misfit(self.arrays, found, covariance_of)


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
                "these are that model's estimates. The zero[...] coefficients have no estimate; those shown put the "
                f"logit at {ABSENT:g}.",
                "boundary",
                parameters=names[at.zero],
            )
        )
    return notes
