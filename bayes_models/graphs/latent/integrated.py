"""A likelihood with its random effects integrated out, and the clusters' effects given the data."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayes_models.algebra import Array, Matrix, Tensor, constant, total
from bayes_models.graphs.base import PREDICTED_ROWS, LatentMeans, some
from bayes_models.graphs.latent.correction import as_searched, correction_nodes
from bayes_models.graphs.latent.groupings import Groupings, Nesting, by_cluster, within
from bayes_models.graphs.latent.laplace import Laplace
from bayes_models.graphs.latent.quadrature import Parts, Quadrature, shift_of
from bayes_models.rows import Rows
from bayes_models.search.mode import SAME_LOGLIKE, Mode, curvature_root, search_mode
from bayes_models.search.surface import FixedPoint, Objective, Surface, Term
from bayes_models.stack import untraced
from mle_reference.errors import InputError, Note

# Nodes for each effect, by the number of effects. The search takes each in turn until its answer converges.
_NODE_COUNTS = {
    1: (7, 15, 31, 61, 121, 181),
    2: (7, 13, 21, 35, 55, 85, 131),
    3: (5, 9, 13, 19, 27),
    4: (3, 5, 7, 9, 11),
}
_PIECE = 600_000  # rows by nodes, in one term of the objective
_MOST_CELLS = 40_000_000  # and in all
_PIECE_OF_ROWS = 20_000  # in one term of a model without effects
_CHECKED_CLUSTERS, _CHECKED_CELLS = 40, 50_000  # whose effects the cross-check compares
_EFFECT_FLOOR = 0.05  # the least unit of their gaps, as a step of η

WithNodes = Callable[[Tensor, int], Objective]  # an objective at some coordinates, by so many nodes


class RowRule(NamedTuple):
    """The quadrature of a latent variable that each row has of its own."""

    node_counts: tuple[int, ...]  # in a model without effects
    most_fixed: int  # see `Marginal.fixed_nodes`
    cost: Callable[[int], int]  # of a row with so many nodes, in log-probabilities of a rating


class KnownClusters(NamedTuple):
    """Some of the model's rows, whose clusters' effects are known given the data."""

    at: Array
    moments: Callable[[Rows], tuple[Tensor, Tensor]]  # the mean and the variance of z'b, for any rows of those clusters


def _with_nodes(objective: WithNodes, nodes: int) -> Callable[[Tensor], Objective]:
    return lambda x: objective(x, nodes)


def _mode_with(objective: WithNodes, nodes: int, start: Array | Mode) -> Mode:
    return replace(search_mode(_with_nodes(objective, nodes), start), nodes=nodes)


def _refined(objective: WithNodes, start: Array, node_counts: Sequence[int], cells: Callable[[int], int]) -> Mode:
    """Add nodes until the mode, the log-likelihood and the standard errors converge.

    ``cells`` gives the size of a graph with so many.
    """
    mode = _mode_with(objective, node_counts[0], start)
    for nodes in node_counts[1:]:
        if cells(nodes) > _MOST_CELLS:
            break
        coarse, mode = mode, _mode_with(objective, nodes, mode)
        still = np.abs(mode.params - coarse.params) <= 0.01 * mode.spread
        # The error falls so fast with the nodes that the finer answer is then ten or more times closer.
        level = abs(mode.loglike - coarse.loglike) < max(SAME_LOGLIKE, 1e-6 * abs(mode.loglike))
        if still.all() and level and _errors_agree(coarse, mode, 0.007):
            return replace(mode, coarse=coarse.surface)
    note = Note("The graph's quadrature reached its limit of nodes before its answer settled.", "quadrature_unsettled")
    return replace(mode, notes=(*mode.notes, note))


@untraced()
def _errors_agree(coarse: Mode, fine: Mode, share: float) -> bool:
    """The parameters' standard errors. On a boundary, where one is 0, its spread is the measure."""
    if not (coarse.converged and fine.converged):
        return True
    before, after = (
        np.linalg.norm(mode.surface.jacobian(mode.x) @ curvature_root(mode), axis=1) for mode in (coarse, fine)
    )
    return not (np.abs(before - after) > share * np.maximum(after, fine.spread)).any()


@untraced()
def _corrected(objective: WithNodes, start: Array, node_counts: Sequence[int], noticeable: float) -> Mode:
    """The mode of Laplace's approximation, corrected with the first of these numbers of nodes that is enough."""
    mode = _mode_with(objective, node_counts[0], start)
    for nodes in node_counts[1:]:
        there = replace(mode, surface=Surface(_with_nodes(objective, nodes), len(start)))
        newton_step = mode.axes @ (there.surface(mode.x)[1] @ mode.axes)
        move = np.abs(newton_step / np.linalg.norm(mode.axes, axis=1)).max()
        easy = mode.nodes == node_counts[0] and move < noticeable / 2
        if easy or not mode.converged or (move < noticeable and _errors_agree(mode, there, 0.02)):
            break
        mode = _mode_with(objective, nodes, mode)
    return mode


def laplace_note(nodes: int) -> Note:
    """For a cross-check of groupings that are beyond quadrature."""
    how = f" corrected with the fit's {nodes} nodes," if nodes > 1 else ""
    return Note(
        f"Both engines used Laplace's approximation,{how} each by its own code. The posterior needs none.", "laplace"
    )


class Marginal:
    """A model's ``rows`` with their effects integrated out. It may have no effects.

    Where they are beyond quadrature, ``nodes`` correct Laplace's approximation, and no other count is tried.
    """

    def __init__(
        self,
        groupings: Groupings,
        rows: Rows,
        nodes: int | str = "auto",
        apart: bool = False,
        groups: Array | None = None,
        row_rule: RowRule | None = None,
    ) -> None:
        """``row_rule`` takes as many nodes as the effects do, if there are any.

        For a sandwich, ``apart`` keeps equal units apart, as their weights are sampling weights, and ``groups`` numbers
        each row's independent unit, which holds its outermost cluster.
        """
        self.groupings, self.rows, self.apart, self.groups, self.row_rule = groupings, rows, apart, groups, row_rule
        self.node_counts = _NODE_COUNTS.get(groupings.dimension, (3, 5, 7))
        if row_rule and not groupings.levels:
            self.node_counts = row_rule.node_counts
        if groupings.joint:
            self._correcting = correction_nodes(groupings) if isinstance(nodes, str) else ((nodes,), 0.0)
            self.node_counts = self._correcting[0][:1] * 3

    @property
    def fixed_nodes(self) -> int:
        """The nodes in an expression that a PyMC model holds, which cannot add more."""
        nodes = self.node_counts[2 if self.groupings.dimension < 3 else 1]
        return min(nodes, self.row_rule.most_fixed) if self.row_rule else nodes

    @cached_property
    def collapsed(self) -> Rows:
        """Equal rows of a cluster count once."""
        return self.rows.collapsed()

    @cached_property
    def distinct(self) -> tuple[Rows, Nesting]:
        """Equal clusters too count once."""
        nesting = self.groupings.nesting
        if self.groups is not None and not self.groupings.dimension:
            return replace(self.rows, cluster=self.groups).collapsed(), nesting
        if self.apart and not self.groupings.dimension:
            return self.rows, nesting
        if self.apart or self.groups is not None or nesting.outer_columns or not self.groupings.dimension:
            return self.collapsed, nesting
        rows, weights = self.collapsed.distinct_clusters(nesting.weights)
        return rows, Nesting(np.arange(len(weights)), 0, weights)

    def require_exact(self) -> None:
        """For a sampler that must integrate the effects out: refuse where that is only an approximation."""
        if self.groupings.joint:
            raise InputError(
                "With fractional or huge group_weights the effects cannot be sampled, and over more than two "
                "groupings they cannot be integrated out exactly. Give smaller whole weights, or cross-check with "
                "``draws=0``."
            )

    def points(self, nodes: int) -> int:
        """How often the quadrature evaluates one row's response."""
        each = self.row_rule.cost(nodes) if self.row_rule else 1
        if self.groupings.joint:
            return each * sum(nodes ** len(span) for span in self.groupings.spans)
        return each * nodes**self.groupings.dimension

    def cells(self, nodes: int) -> int:
        """Rows by quadrature points."""
        return len(self.distinct[0].cluster) * self.points(nodes)

    def terms(
        self,
        parts: Parts,
        factor: Matrix,
        nodes: int,
        adaptive: bool = True,
        fixed_points: list[FixedPoint] | None = None,
    ) -> list[Term]:
        """The log-likelihood of each independent unit. With ``fixed_points`` it comes in pieces, to save memory."""
        if self.groupings.joint:
            root = as_searched(self.groupings, factor) if fixed_points is None and nodes > 1 else factor
            laplace = Laplace(self.groupings, parts, self.collapsed, root, nodes)
            if fixed_points is None:
                return [Term.whole(laplace.expression())]
            return [self._by_unit([(term, self._outer_units)]) for term in laplace.terms(fixed_points)]
        rows, nesting = self.distinct
        points = self.points(nodes)
        if not self.groupings.dimension:
            return self._without_effects(parts, int(np.clip(_PIECE // points, 1, _PIECE_OF_ROWS)))
        if self.cells(nodes) > _MOST_CELLS:
            raise InputError(
                f"The integrated graph would hold {len(rows.cluster):,} distinct rows by {points:,} quadrature points; "
                f"the limit is {_MOST_CELLS:,} in all. Check a sample of the clusters, or use fewer random effects."
            )
        units = np.arange(len(nesting.weights)) if self.groups is None else self._outer_units
        terms = []
        sizes = np.bincount(units[nesting.parent[rows.cluster]]) * (points + 10)
        pieces = (np.cumsum(sizes) // (_MOST_CELLS if fixed_points is None else _PIECE))[units]
        for number in np.unique(pieces):
            piece, own, _ = within(rows, nesting, pieces == number)
            rule = Quadrature(parts(piece), factor, own, nodes, adaptive, fixed_points)
            terms.append(self._by_unit([(Term(rule.log_likelihoods, own.weights), units[pieces == number])]))
        return terms

    def _without_effects(self, parts: Parts, size: int) -> list[Term]:
        """`terms` for about ``size`` distinct rows at a time. No group is split."""
        rows, terms = self.distinct[0], []
        position = np.arange(len(rows.cluster)) if self.groups is None else np.searchsorted(rows.cluster, rows.cluster)
        for piece in np.split(np.arange(len(position)), 1 + np.flatnonzero(np.diff(position // size))):
            each = [(Term(part.logp(None), part.rows.weights), part.rows.cluster) for part in parts(rows.take(piece))]
            terms += [term for term, _ in each] if self.groups is None else [self._by_unit(each)]
        return terms

    def _by_unit(self, parts: Sequence[tuple[Term, Array]]) -> Term:
        """Add the entries of some terms within the ``groups``, given each entry's. They hold a run of whole groups."""
        if self.groups is None:
            return parts[0][0]
        first, last = min(units.min() for _, units in parts), max(units.max() for _, units in parts)
        weights = self._unit_weights[first : last + 1]
        sums = [by_cluster(term.values * constant(term.weights), units - first, len(weights)) for term, units in parts]
        return Term(total(sums) / constant(weights), weights)

    @cached_property
    def _outer_units(self) -> Array:
        """The one of the ``groups`` that each outermost cluster lies in."""
        nesting = self.groupings.nesting
        units = np.arange(len(nesting.weights))
        if self.groups is not None:
            units[nesting.parent[self.rows.cluster]] = self.groups
        return units

    @cached_property
    def _unit_weights(self) -> Array:
        """For each of the ``groups``, Σw²/Σw of its members' sampling weights, by which its score varies more."""
        assert self.groups is not None
        units, weights = self.groups, self.rows.weights
        if self.groupings.dimension:
            units, weights = self._outer_units, self.groupings.nesting.weights
        return np.bincount(units, weights**2 if self.apart else weights) / np.bincount(units, weights)

    def find_mode(self, objective: WithNodes, start: Array) -> Mode:
        """With as many nodes as it takes."""
        if self.groupings.joint:
            return _corrected(objective, start, *self._correcting)
        if self.points(self.node_counts[1]) > 1:
            return _refined(objective, start, self.node_counts, self.cells)
        return _mode_with(objective, self.node_counts[0], start)

    def given_data(
        self, parts: Parts, factor: Matrix, mode: Mode, fixed_points: list[FixedPoint], rng: np.random.Generator
    ) -> tuple[list[LatentMeans], KnownClusters]:
        """The effects of some clusters, and some of their rows."""
        groupings, nesting = self.groupings, self.groupings.nesting
        if groupings.joint:
            return self._at_joint_mode(Laplace(groupings, parts, self.collapsed, factor, 1), fixed_points, rng)
        # One cluster's spread needs more nodes than the sum of all log-likelihoods does.
        nodes = next((n for n in self.node_counts[2:] if n > mode.nodes), self.node_counts[-1])
        order = rng.permutation(len(nesting.weights))[:_CHECKED_CLUSTERS]
        cells = np.bincount(nesting.parent[self.collapsed.cluster])[order] * self.points(nodes)
        if cells[0] > _MOST_CELLS // 10:
            nodes = mode.nodes or self.node_counts[1]
        affordable = max(1, (cells.cumsum() <= _CHECKED_CELLS).sum())
        chosen = np.isin(np.arange(len(nesting.weights)), order[:affordable])
        rows, own, clusters = within(self.collapsed, nesting, chosen)
        rule = Quadrature(parts(rows), factor, own, nodes, True, fixed_points)

        effects, found = groupings.moved(rule.effects, -1), []
        for level, span in zip(groupings.levels, self._reported_spans, strict=True):
            at = clusters if level is groupings.levels[-1] else nesting.parent[clusters]
            moments = [rule.mean_and_variance(effects[j], np.arange(len(at))) for j in span]
            mean, variance = (pt.stack(each, axis=1) for each in zip(*moments, strict=True))
            found.append(LatentMeans("effect", level.name, at, mean, variance, _EFFECT_FLOOR / groupings.sizes[span]))

        def of_rows(few: Rows) -> tuple[Tensor, Tensor]:
            few = replace(few, cluster=np.searchsorted(clusters, few.cluster))
            return rule.mean_and_variance(shift_of(few, rule.effects), few.cluster)

        inside = np.flatnonzero(np.isin(self.rows.cluster, clusters))
        return found, KnownClusters(inside[some(len(inside), PREDICTED_ROWS, rng)], of_rows)

    @property
    def _reported_spans(self) -> list[list[int]]:
        return [[j for j in span if j not in self.groupings.added] for span in self.groupings.spans]

    def _at_joint_mode(
        self, laplace: Laplace, fixed_points: list[FixedPoint], rng: np.random.Generator
    ) -> tuple[list[LatentMeans], KnownClusters]:
        """`given_data` by Laplace's approximation. An effect is the z'b of a row that has its column alone."""
        groupings = self.groupings
        rows = some(len(self.rows.cluster), PREDICTED_ROWS, rng)
        found = []
        plain = np.array(groupings.moved(list(np.eye(groupings.dimension)), -1))
        for level, span, members in zip(groupings.levels, self._reported_spans, groupings.nesting.members, strict=True):
            at = some(len(level.labels), _CHECKED_CLUSTERS, rng)
            clusters = np.unique(members, return_index=True)[1][at].repeat(len(span))
            alone = Rows(np.tile(plain[span], (len(at), 1)), clusters, np.ones(len(clusters)), {})
            mean, variance = (each.reshape((len(at), len(span))) for each in laplace.given_data(alone, fixed_points))
            found.append(LatentMeans("effect", level.name, at, mean, variance, _EFFECT_FLOOR / groupings.sizes[span]))
        return found, KnownClusters(rows, lambda few: laplace.given_data(few, fixed_points))
