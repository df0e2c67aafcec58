"""Random effects given the data: a Gaussian approximation, which centres both the quadrature and the sampler."""

from dataclasses import dataclass
from itertools import product as grid

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayes_models.families.ordinal.rows import Cells, spread_like
from bayes_models.graphs import algebra as la
from bayes_models.graphs.algebra import Array, Matrix, Tensor, constant
from bayes_models.search.mode import FixedPoint

# The most that a Newton step may move a cluster's linear predictor. Limits stand in for a line search.
_STEP_LIMITS = (4.0, 3.0, 2.0, 2.0, 1.5, 1.0, 1.0, 1.0, 1.0)


@dataclass(frozen=True)
class Nesting:
    """Innermost clusters within outer ones. With two levels there are no outer columns, and each is its own parent."""

    parent: Array  # (clusters,)
    outer_columns: int
    weights: Array  # (outer clusters,)

    def up(self, values: Tensor, *nodes: int) -> Tensor:
        """Add over the clusters of each outer cluster."""
        return by_cluster(values, self.parent, len(self.weights), *nodes) if self.outer_columns else values


def by_cluster(values: Tensor, codes: Array, *shape: int) -> Tensor:
    """Add along the first axis, by code. With a symbolic shape, PyTensor would analyse the whole graph each time."""
    return pt.inc_subtensor(constant(np.zeros(shape))[codes], values)


def moments(cells: list[Cells], effects: list[Tensor], count: int) -> tuple[Matrix, list[Tensor]]:
    """A and h by cluster, such that near ``effects`` the log-likelihood of b is about h'b − ½ b'Ab."""
    curvatures, pulls = [], []
    for part in cells:
        shift = part.shift(effects)
        slope, curvature = part.slope_and_curvature(shift)
        curvatures.append(curvature)
        pulls.append(slope + curvature * shift)
    z, codes, weights = (np.concatenate([getattr(c.rows, key) for c in cells]) for key in ("z", "cluster", "weights"))
    curvature, pull, size = pt.concatenate(curvatures), pt.concatenate(pulls), z.shape[1]
    lower = [[by_cluster(curvature * (weights * a * b), codes, count) for b in z.T[: i + 1]] for i, a in enumerate(z.T)]
    square = [[lower[max(i, j)][min(i, j)] for j in range(size)] for i in range(size)]
    return square, [by_cluster(pull * (weights * column), codes, count) for column in z.T]


class Conditional:
    """The Gaussian for θ that `moments` and a standard normal prior imply, outer effects first and inner given them."""

    def __init__(self, curvature: Matrix, pull: list[Tensor], factor: Matrix, nesting: Nesting) -> None:
        self.nesting, outer = nesting, nesting.outer_columns
        across = la.transpose(factor)
        m, g = la.product(across, la.product(curvature, factor)), [la.inner(row, pull) for row in across]
        self.inner_root = la.cholesky(_plus_identity([row[outer:] for row in m[outer:]]))
        self.inner_pull = la.solve_lower(self.inner_root, g[outer:])
        self.coupling = [la.solve_lower(self.inner_root, row[outer:]) for row in m[:outer]]
        # The inner effects are integrated out of the outer ones' precision by its Schur complement.
        rest = [
            [nesting.up(m[i][j] - la.inner(one, other)) for j, other in enumerate(self.coupling)]
            for i, one in enumerate(self.coupling)
        ]
        self.outer_root = la.cholesky(_plus_identity(rest))
        left = [nesting.up(g[i] - la.inner(one, self.inner_pull)) for i, one in enumerate(self.coupling)]
        self.outer_pull = la.solve_lower(self.outer_root, left)

    def freeze(self) -> None:
        """Let no gradient through. Where the nodes of an accurate quadrature lie does not change its value."""
        for name in ("inner_root", "coupling", "outer_root"):
            setattr(self, name, [[_frozen(entry) for entry in row] for row in getattr(self, name)])
        self.inner_pull, self.outer_pull = list(map(_frozen, self.inner_pull)), list(map(_frozen, self.outer_pull))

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
    cells: list[Cells], factor: Matrix, nesting: Nesting, fixed_points: list[FixedPoint] | None
) -> list[Tensor]:
    """The effects at which each cluster's posterior peaks, by Newton steps of limited length.

    A PyMC model must hold a fixed number of steps. The mode search can iterate one, which it adds to ``fixed_points``.
    """
    count, size = len(nesting.parent), len(factor)
    z, codes = (np.concatenate([getattr(part.rows, key) for part in cells]) for key in ("z", "cluster"))
    reach = np.sqrt([np.bincount(codes, column**2, count) / np.bincount(codes, minlength=count) for column in z.T])

    def step(effects: list[Tensor], limit: Tensor) -> tuple[list[Tensor], Tensor]:
        near = Conditional(*moments(cells, effects, count), factor, nesting)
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
    variable, iterations = pt.tensor("modes", shape=(size, count), dtype="float64"), pt.dscalar("iterations")
    update, length = step([variable[j] for j in range(size)], 3 / pt.sqrt(1 + iterations))
    fixed_points.append(FixedPoint(variable, iterations, pt.stack(update), length.max()))
    return [variable[j] for j in range(size)]


def integrate(
    cells: list[Cells],
    factor: Matrix,
    nesting: Nesting,
    nodes: int,
    adaptive: bool,
    fixed_points: list[FixedPoint] | None,
) -> Tensor:
    """The marginal log-likelihood by Gauss-Hermite quadrature. Axes are (cluster, outer node, inner node)."""
    count, split = len(nesting.parent), nesting.outer_columns
    outer_points, outer_weights = _rule(nodes, split, adaptive)
    inner_points, inner_weights = _rule(nodes, len(factor) - split, adaptive)
    standard = [constant(p[None, :, None]) for p in outer_points] + [constant(p[None, None]) for p in inner_points]
    if adaptive:
        modes = conditional_modes(cells, factor, nesting, fixed_points)
        near = Conditional(*moments(cells, modes, count), factor, nesting)
        near.freeze()
        outer, inner = near.place(standard)
        stretch = [-la.log_diagonal(root) for root in (near.outer_root, near.inner_root)]
    else:
        outer = [x + np.zeros((len(nesting.weights), 1, 1)) for x in standard[:split]]
        inner, stretch = [y + np.zeros((count, 1, 1)) for y in standard[split:]], [0.0, 0.0]
    effects = effects_of(factor, outer, inner, nesting)
    shape = (count, len(outer_weights), len(inner_weights))
    terms = [
        by_cluster(part.logp(part.shift(effects)) * part.rows.weights[:, None, None], part.rows.cluster, *shape)
        for part in cells
    ]
    within = la.log_sum_exp(la.total(terms) + (inner_weights - 0.5 * la.inner(inner, inner)), axis=2)
    if not split:
        return pt.dot(within[:, 0] + stretch[1], nesting.weights)
    within = nesting.up(within + spread_like(pt.as_tensor(stretch[1]), within), len(outer_weights))
    whole = la.log_sum_exp(within + outer_weights - 0.5 * la.inner(outer, outer)[:, :, 0], axis=1)
    return pt.dot(whole + stretch[0], nesting.weights)


def _rule(nodes: int, dimensions: int, rounded: bool) -> tuple[Array, Array]:
    """(dimensions, points) nodes, and log-weights for an integrand that includes exp(−θ'θ/2)."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    picks = np.array(list(grid(range(nodes), repeat=dimensions)), int).reshape(nodes**dimensions, dimensions)
    if rounded:  # the grid's far corners add nothing once the nodes are centred
        picks = picks[(points[picks] ** 2).sum(axis=1) <= max(40, 1.01 * points[0] ** 2)]
    return points[picks].T, (np.log(weights / weights.sum()) + points**2 / 2)[picks].sum(axis=1)


def _plus_identity(matrix: Matrix) -> Matrix:
    return [[entry + 1 if i == j else entry for j, entry in enumerate(row)] for i, row in enumerate(matrix)]


def _frozen(entry: Tensor) -> Tensor:
    return entry if la.is_zero(entry) else disconnected_grad(entry)
