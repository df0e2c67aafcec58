"""Random effects given the data: a Gaussian approximation, which centres both the quadrature and the sampler."""

from collections.abc import Callable, Sequence
from itertools import product as grid
from typing import Protocol

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayes_models import algebra as la
from bayes_models.algebra import Array, Matrix, Tensor, constant, spread_like
from bayes_models.graphs.latent.groupings import Nesting, by_cluster
from bayes_models.rows import Rows
from bayes_models.search.surface import FixedPoint, Iterated

# The most that a Newton step may move a cluster's linear predictor. Limits stand in for a line search.
_STEP_LIMITS = (4.0, 3.0, 2.0, 2.0, 1.5, 1.0, 1.0, 1.0, 1.0)


class Part(Protocol):
    """All that is asked of a response: some of its rows at given parameters, as functions of a shift z'b."""

    @property
    def rows(self) -> Rows:
        """The rows."""

    def logp(self, shift: Tensor) -> Tensor:
        """Each row's log-probability. ``shift`` may have further axes, for the nodes, or be None."""

    def slope_and_curvature(self, shift: Tensor) -> tuple[Tensor, Tensor]:
        """Its first derivative, and minus its second."""


Parts = Callable[[Rows], Sequence[Part]]  # a response at given parameters, for any of its rows


def shift_of(rows: Rows, effects: Sequence[Tensor]) -> Tensor:
    """z'b for each row, given each column's effect by cluster, with any further axes. None if there are none."""
    terms = []
    for column, effect in zip(rows.columns, effects, strict=True):
        term = la.take(effect, rows.cluster)
        is_one = isinstance(column, np.ndarray) and (column == 1).all()
        terms.append(term if is_one else spread_like(la.as_float(column), term) * term)
    return la.total(terms) if terms else None


def columns_of(parts: Sequence[Part]) -> list[Tensor]:
    """`Rows.columns` for the rows of several parts."""
    columns = zip(*(part.rows.columns for part in parts), strict=True)
    return [(np if isinstance(own[0], np.ndarray) else pt).concatenate(own) for own in columns]


def quadratic_expansion(parts: Sequence[Part], effects: list[Tensor], count: int) -> tuple[Matrix, list[Tensor]]:
    """A and h by cluster, such that near ``effects`` the log-likelihood of b is about h'b − ½ b'Ab.

    A row that is not concave there, such as an inflated zero, adds its slope and no curvature. So A is positive
    semidefinite, Newton's steps go uphill, and the nodes are never wider than the prior.
    """
    curvatures, pulls = [], []
    for part in parts:
        shift = shift_of(part.rows, effects)
        slope, curvature = part.slope_and_curvature(shift)
        curvature = pt.maximum(curvature, 0)
        curvatures.append(curvature)
        pulls.append(slope + curvature * shift)
    codes, weights = (np.concatenate([getattr(part.rows, key) for part in parts]) for key in ("cluster", "weights"))
    curvature, pull = pt.concatenate(curvatures), pt.concatenate(pulls)
    z, size = columns_of(parts), len(effects)
    lower = [[by_cluster(curvature * (weights * a * b), codes, count) for b in z[: i + 1]] for i, a in enumerate(z)]
    square = [[lower[max(i, j)][min(i, j)] for j in range(size)] for i in range(size)]
    return square, [by_cluster(pull * (weights * column), codes, count) for column in z]


class Conditional:
    """The Gaussian for θ that a `quadratic_expansion` and its prior imply: the outer effects, then the inner."""

    def __init__(self, curvature: Matrix, pull: list[Tensor], factor: Matrix, nesting: Nesting) -> None:
        self.nesting, outer = nesting, nesting.outer_columns
        across = la.transpose(factor)
        m = la.product(across, la.product(curvature, factor))
        g = [la.inner(row, pull) for row in across]
        self.inner_root = la.cholesky(plus_identity([row[outer:] for row in m[outer:]]))
        self.inner_pull = la.solve_lower(self.inner_root, g[outer:])
        self.coupling = [la.solve_lower(self.inner_root, row[outer:]) for row in m[:outer]]
        # The inner effects are integrated out of the outer ones' precision by its Schur complement.
        rest = [
            [nesting.by_outer(m[i][j] - la.inner(one, other)) for j, other in enumerate(self.coupling)]
            for i, one in enumerate(self.coupling)
        ]
        self.outer_root = la.cholesky(plus_identity(rest))
        left = [nesting.by_outer(g[i] - la.inner(one, self.inner_pull)) for i, one in enumerate(self.coupling)]
        self.outer_pull = la.solve_lower(self.outer_root, left)

    def freeze(self) -> None:
        """Let no gradient through. Where the nodes of an accurate quadrature lie does not change its value."""
        for name in ("inner_root", "coupling", "outer_root"):
            setattr(self, name, [[_frozen(entry) for entry in row] for row in getattr(self, name)])
        self.inner_pull = list(map(_frozen, self.inner_pull))
        self.outer_pull = list(map(_frozen, self.outer_pull))

    def place(self, standard: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        """θ by outer cluster and θ by inner cluster, for standard normal values of each column."""
        split, like = self.nesting.outer_columns, standard[-1]

        def fitted(matrix: Matrix) -> Matrix:
            return [[e if la.is_zero(e) else spread_like(e, like) for e in row] for row in matrix]

        outer_pull, inner_pull = fitted([self.outer_pull, self.inner_pull])
        outer = la.solve_upper(fitted(self.outer_root), [p + x for p, x in zip(outer_pull, standard, strict=False)])
        given = [theta[self.nesting.parent] for theta in outer]
        moved = [pull + y for pull, y in zip(inner_pull, standard[split:], strict=True)]
        for weights, theta in zip(fitted(self.coupling), given, strict=True):
            moved = [value - weight * theta for value, weight in zip(moved, weights, strict=True)]
        return outer, la.solve_upper(fitted(self.inner_root), moved)


def effects_of(factor: Matrix, outer: list[Tensor], inner: list[Tensor], nesting: Nesting) -> list[Tensor]:
    """b = Tθ for every column, by innermost cluster."""
    theta = [*(value[nesting.parent] for value in outer), *inner]
    return [la.inner(row, theta) for row in factor]


def conditional_modes(
    parts: Sequence[Part], factor: Matrix, nesting: Nesting, fixed_points: list[FixedPoint] | None
) -> list[Tensor]:
    """The effects at which each cluster's posterior has its mode, by Newton steps of limited length.

    A PyMC model must hold a fixed number of steps. The mode search can iterate one, which it adds to ``fixed_points``.
    """
    count, size = len(nesting.parent), len(factor)
    z, codes = (np.concatenate([getattr(part.rows, key) for part in parts]) for key in ("z", "cluster"))
    reach = np.sqrt([np.bincount(codes, column**2, count) / np.bincount(codes, minlength=count) for column in z.T])
    reach /= [[1.0 if j in parts[0].rows.loads else parts[0].rows.unit] for j in range(size)]

    def step(effects: list[Tensor], limit: Tensor) -> tuple[list[Tensor], Tensor]:
        near = Conditional(*quadratic_expansion(parts, effects, count), factor, nesting)
        target = effects_of(factor, *near.place([constant(np.zeros(1))] * size), nesting)
        moves = [new - old for new, old in zip(target, effects, strict=True)]
        length = la.total([pt.abs(move) * scale for move, scale in zip(moves, reach, strict=True)])
        share = limit / pt.maximum(length, limit)
        return [old + share * move for old, move in zip(effects, moves, strict=True)], length

    if fixed_points is None:
        effects = [constant(np.zeros(count))] * size
        for limit in _STEP_LIMITS:
            effects, _ = step(effects, limit)
        return effects
    variable = la.placeholder(size, count)
    iterations = la.placeholder()
    update, length = step([variable[j] for j in range(size)], 3 / pt.sqrt(1 + iterations))
    fixed_points.append(Iterated(variable, iterations, pt.stack(update), length.max()))
    return [variable[j] for j in range(size)]


class Quadrature:
    """Gauss-Hermite quadrature over the effects. Its axes are (cluster, outer node, inner node)."""

    def __init__(
        self,
        parts: Sequence[Part],
        factor: Matrix,
        nesting: Nesting,
        nodes: int,
        adaptive: bool,
        fixed_points: list[FixedPoint] | None,
    ) -> None:
        count, split = len(nesting.parent), nesting.outer_columns
        outer_points, outer_weights = gauss_hermite(nodes, split, adaptive)
        inner_points, inner_weights = gauss_hermite(nodes, len(factor) - split, adaptive)
        standard = [constant(p[None, :, None]) for p in outer_points] + [constant(p[None, None]) for p in inner_points]
        if adaptive:
            modes = conditional_modes(parts, factor, nesting, fixed_points)
            near = Conditional(*quadratic_expansion(parts, modes, count), factor, nesting)
            near.freeze()
            outer, inner = near.place(standard)
            outer_volume = -la.log_diagonal(near.outer_root)
            inner_volume = -la.log_diagonal(near.inner_root)
        else:
            outer = [x + np.zeros((len(nesting.weights), 1, 1)) for x in standard[:split]]
            inner = [y + np.zeros((count, 1, 1)) for y in standard[split:]]
            outer_volume = inner_volume = 0.0
        self.nesting = nesting
        self.effects = effects_of(factor, outer, inner, nesting)  # each column's b at the nodes
        shape, terms = (count, len(outer_weights), len(inner_weights)), []
        for part in parts:
            weighted = part.logp(shift_of(part.rows, self.effects)) * part.rows.weights[:, None, None]
            terms.append(by_cluster(weighted, part.rows.cluster, *shape))
        self._inner = la.total(terms) + (inner_weights - 0.5 * la.inner(inner, inner))
        within = la.log_sum_exp(self._inner, axis=2)
        # The log-likelihoods are those of the outermost clusters.
        if split:
            within = nesting.by_outer(within + spread_like(pt.as_tensor(inner_volume), within), len(outer_weights))
            self._outer = within + outer_weights - 0.5 * la.inner(outer, outer)[:, :, 0]
            self.log_likelihoods = la.log_sum_exp(self._outer, axis=1) + outer_volume
        else:
            self.log_likelihoods = within[:, 0] + inner_volume

    def mean_and_variance(self, values: Tensor, clusters: Array) -> tuple[Tensor, Tensor]:
        """Given the data, of a quantity at the nodes whose first axis runs over these innermost ``clusters``."""
        chances = la.softmax(self._inner, 2)
        if self.nesting.outer_columns:
            chances = chances * la.softmax(self._outer, 1)[self.nesting.parent][:, :, None]
        mean = (chances[clusters] * values).sum(axis=(1, 2))
        return mean, (chances[clusters] * (values - mean[:, None, None]) ** 2).sum(axis=(1, 2))


def gauss_hermite(nodes: int, dimensions: int, pruned: bool) -> tuple[Array, Array]:
    """(dimensions, points) nodes, and log-weights for an integrand that includes exp(−θ'θ/2)."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    picks = np.array(list(grid(range(nodes), repeat=dimensions)), int).reshape(nodes**dimensions, dimensions)
    if pruned:  # the grid's far corners add nothing once the nodes are centred
        picks = picks[(points[picks] ** 2).sum(axis=1) <= max(40, 1.01 * points[0] ** 2)]
    return points[picks].T, (np.log(weights / weights.sum()) + points**2 / 2)[picks].sum(axis=1)


def plus_identity(matrix: Matrix) -> Matrix:
    """I + the matrix."""
    return [[entry + 1 if i == j else entry for j, entry in enumerate(row)] for i, row in enumerate(matrix)]


def _frozen(entry: Tensor) -> Tensor:
    return entry if la.is_zero(entry) else disconnected_grad(entry)
