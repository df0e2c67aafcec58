"""The count model with its factors and random effects integrated out: the likelihood, and its mode."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pytensor.tensor as pt

from bayes_models.families.pig import shared
from bayes_models.families.pig.basis import Basis, Side
from bayes_models.families.pig.rows import Rows, Values, by_size, cells_of, shared_logp
from bayes_models.graphs.algebra import Array, Tensor, constant, total
from bayes_models.graphs.latent.groupings import by_cluster
from bayes_models.graphs.latent.integrated import MOST_CELLS, Marginal, refined
from bayes_models.search.mode import Mode, climb
from bayes_models.search.surface import FixedPoint, Objective, Term
from mle_reference.errors import InputError

_CHUNK, _CHUNK_OF_CELLS = 20_000, 100_000  # in one piece of the log-likelihood: rows, and counts by nodes
_SAME = 1e-6  # in log-likelihood


class Likelihood:
    """``groups`` numbers each row's cluster, where standard errors are robust by cluster."""

    def __init__(self, basis: Basis, groups: Array | None = None, nodes: int | str = "auto") -> None:
        self.basis, self.groups, arrays = basis, groups, basis.arrays
        self.shares = arrays.own and not arrays.held  # whether the shared factor needs quadrature
        self.marginal = Marginal(basis.groupings, basis.rows, nodes)
        self.ladder = shared.LADDER if self.shares else self.marginal.ladder
        self.vanished: tuple[Side, ...] = ()  # the sides that `find_mode` has put on their boundary

    def objective(self, x: Tensor, nodes: int, vanished: tuple[Side, ...]) -> Objective:
        """The coordinates of a side that has vanished change nothing, so a penalty keeps them at 0."""
        values, params = self.basis.searched(x, vanished)
        fixed_points: list[FixedPoint] = []
        penalty = -total([(x[side.at] ** 2).sum() for side in vanished]) / 2 if vanished else None
        return Objective(params, self.terms(values, nodes, fixed_points), penalty, fixed_points)

    def find_mode(self) -> Mode:
        """An inflation may have two maxima, so it has two starts. Each side is then tried on its boundary."""
        basis, start = self.basis, self.basis.start()
        mode = self._search(start, ())
        if basis.arrays.zero and not basis.arrays.hurdle:
            side = basis.sides[-1]
            start[side.at] = np.linalg.solve(basis.axes[side.at, side.at], -3 * basis.level(side))
            other = self._search(start, ())
            mode = other if other.loglike > mode.loglike + _SAME else mode
        self.vanished = ()
        for side in basis.sides:
            if (side.design @ mode.params[side.at]).max() < -6:
                start = mode.x.copy()
                start[side.at] = 0
                other = self._search(start, (*self.vanished, side))
                if other.loglike > mode.loglike - _SAME - 1e-12 * abs(mode.loglike):
                    mode, self.vanished = other, (*self.vanished, side)
        return mode

    def closed(self, values: Values) -> Tensor:
        """The whole log-likelihood as one expression, which a PyMC model can hold."""
        return total([term.total for term in self.terms(values, self.closed_nodes, None)])

    @property
    def closed_nodes(self) -> int:
        """For each effect, in `closed`."""
        return self.ladder[2 if self.basis.groupings.dimension < 3 else 1]

    def cells(self, nodes: int) -> int:
        """Counts by quadrature points."""
        return int(self._distinct.seen.sum()) * nodes if self.shares else self.marginal.cells(nodes)

    def terms(self, values: Values, nodes: int, fixed_points: list[FixedPoint] | None) -> list[Term]:
        """The log-likelihood of each independent unit: a distinct row, or a cluster."""
        if values.factor:
            return self.marginal.terms(partial(cells_of, values), values.factor, nodes, True, fixed_points)
        if self.shares and self.cells(nodes) > MOST_CELLS:
            raise InputError(
                f"The integrated graph would hold {self.cells(1):,} counts by {nodes} quadrature points; the limit is "
                f"{MOST_CELLS:,} in all. Check a sample of the rows."
            )
        terms = []
        for piece in self._pieces(_CHUNK_OF_CELLS // nodes // len(values.coefficients) if self.shares else _CHUNK):
            parts = list(self.logps(values, piece, nodes, fixed_points))
            if self.groups is None:
                terms += [Term(logp, rows.weights) for rows, logp in parts]
                continue
            first, count = piece.cluster[0], piece.cluster[-1] - piece.cluster[0] + 1
            sums = [by_cluster(logp * constant(rows.weights), rows.cluster - first, count) for rows, logp in parts]
            terms.append(Term(total(sums), np.ones(count)))
        return terms

    def _search(self, start: Array, vanished: tuple[Side, ...]) -> Mode:
        objective = partial(self.objective, vanished=vanished)
        if self.shares:
            return refined(objective, start, self.ladder, self.cells)
        if self.basis.groupings.levels:
            return self.marginal.find_mode(objective, start)
        return climb(partial(objective, nodes=0), start)

    def logps(
        self, values: Values, rows: Rows, nodes: int, fixed_points: list[FixedPoint] | None
    ) -> Iterator[tuple[Rows, Tensor]]:
        """Some of the rows at a time, with the log-probability of each."""
        if self.shares:
            yield rows, shared.integrated(values, rows, nodes, fixed_points)
        elif values.own is not None:
            cells = cells_of(values, rows.each_alone())
            logps, at = pt.concatenate([c.logp() for c in cells]), np.concatenate([c.rows.cluster for c in cells])
            yield rows, by_cluster(logps, at, len(rows.cluster))
        else:
            for part in map(rows.take, by_size(rows.counts.sum(axis=1))):
                yield part, shared_logp(values, part, self.basis.arrays.hurdle)

    def _pieces(self, size: int) -> Iterator[Rows]:
        """About ``size`` distinct rows at a time. No cluster is split."""
        rows = self._distinct
        position = np.arange(len(rows.cluster)) if self.groups is None else np.searchsorted(rows.cluster, rows.cluster)
        return map(rows.take, np.split(np.arange(len(position)), 1 + np.flatnonzero(np.diff(position // max(size, 1)))))

    @cached_property
    def _distinct(self) -> Rows:
        rows = self.basis.rows
        return (rows if self.groups is None else replace(rows, cluster=self.groups)).collapsed()
