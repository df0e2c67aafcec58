"""Quadrature's correction of Laplace's approximation, for one grouping with the others held at the joint mode.

A cluster's integral is Laplace's value times the mean of exp(R) over its Gaussian, where R is what the rows'
log-probabilities have beyond their second-order expansion. Averaged over that cluster's effects, the rows' slopes then
pull on the other groupings' effects by some ρ, and a step λ of all the effects gains λ'ρ − λ'Hλ/2, which is greatest
at λ = H⁻¹ρ. The correction is the log of those means plus that greatest gain G. The quadratic fails where huge effects
fit the rows almost perfectly, so within each independent cluster G is capped smoothly, as c tanh(G/c), with c a quarter
of minus the rows' log-probability. That equals aG + bc, where a and b are its two derivatives.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayes_models import algebra as la
from bayes_models.algebra import Array, Matrix, Tensor, constant, slices
from bayes_models.graphs.latent.groupings import Groupings, by_cluster
from bayes_models.graphs.latent.quadrature import Part, columns_of, gauss_hermite, plus_identity
from bayes_models.graphs.scaling import whitener

# The correction is an approximation, which depends a little on its nodes. So both engines take these, by the most
# effects in one grouping, and stop at the first from which the next would move no estimate noticeably.
_NODE_COUNTS = {1: (12, 20, 32, 48, 72), 2: (6, 8, 12, 20, 32, 48, 72), 3: (4, 6, 8, 12, 20), 4: (3, 4, 6, 8)}


class Step(NamedTuple):
    """One grouping's λ, and the weights of its gain and of the rows' log-probability in the capped gain.

    Each has an entry for every effect; the weights are those of the effect's independent cluster.
    """

    move: Tensor
    of_gain: Tensor
    of_logp: Tensor


def capped(gains: Array, logps: Array) -> tuple[Array, Array]:
    """The weights of a `Step`, from each independent cluster's G and log-probability."""
    ratio = np.minimum(gains / np.maximum(-logps / 4, 1e-200), 300)
    by_gain = np.cosh(ratio) ** -2
    return by_gain, (ratio * by_gain - np.tanh(ratio)) / 4


def correction_nodes(groupings: Groupings) -> tuple[tuple[int, ...], float]:
    """The numbers of nodes for each effect that the correction may take, and a noticeable move in standard errors."""
    width = max(map(len, groupings.spans))
    fewest = (2, 3, 4) if width < 8 else (2, 3)
    return _NODE_COUNTS.get(width, fewest), 0.05 if width == 1 else 0.12


def at_shift(parts: Sequence[Part], shift: Tensor) -> list[Tensor]:
    """Each row's weighted log-probability, its slope in z'b, and minus its second derivative, at any nodes."""
    each = []
    for part, span in zip(parts, slices(len(part.rows.weights) for part in parts), strict=True):
        own, weights = shift[span], constant(part.rows.weights)
        each.append([x * la.spread_like(weights, own) for x in (part.logp(own), *part.slope_and_curvature(own))])
    return [pt.concatenate(list(column)) for column in zip(*each, strict=True)]


def loads_of(z: Iterable[Tensor], factor: Matrix) -> list[Tensor]:
    """T'z for each row, from the columns of z."""
    columns = list(map(la.as_float, z))
    return [la.inner(columns, column) for column in la.transpose(factor)]


def correction(
    parts: Sequence[Part], factor: Matrix, span: range, places: Array, nodes: int, theta: Tensor, step: Step
) -> tuple[Tensor, Array]:
    """For each cluster that has rows in ``parts``: its correction but for the prior's −λ'λ/2, and its first effect.

    ``span`` has the grouping's columns of z, and ``places`` is as in `Laplace`.
    """
    index = places[:, np.concatenate([part.rows.cluster for part in parts])]
    loads = loads_of(columns_of(parts), factor)
    firsts, codes = np.unique(index[span[0]], return_inverse=True)
    shift, count = la.inner(loads, [theta[at] for at in index]), len(firsts)
    logp, slope, curvature = at_shift(parts, shift)

    own = [[by_cluster(curvature * loads[a] * loads[b], codes, count) for b in span if b <= a] for a in span]
    root = [[entry[codes] for entry in row[: i + 1]] for i, row in enumerate(la.cholesky(plus_identity(own)))]
    points, log_weights = gauss_hermite(nodes, len(span), pruned=False)
    whitened = la.solve_lower(root, [loads[a] for a in span])
    moves = la.inner([load[:, None] for load in whitened], [constant(axis[None]) for axis in points])
    there = at_shift(parts, shift[:, None] + moves)[0]
    remainder = there - logp[:, None] - moves * (slope[:, None] - 0.5 * curvature[:, None] * moves)
    logs = by_cluster(remainder, codes, count, len(log_weights)) + (log_weights - (points**2).sum(axis=0) / 2)
    gaps = la.log_sum_exp(logs, axis=1)

    chances = pt.exp(logs - gaps[:, None])[codes]
    # At a node of no chance, a slope may have overflowed.
    slopes = at_shift(parts, shift[:, None] + pt.switch(chances > 0, moves, constant(0.0)))[1]
    excess = (chances * slopes).sum(axis=1) - slope
    stepped = [load * step.move[at] for load, at in zip(loads, index, strict=True)]
    others = la.total([move for column, move in enumerate(stepped) if column not in span])
    gain = by_cluster(others * excess - 0.5 * curvature * la.total(stepped) ** 2, codes, count)
    return gaps + step.of_gain[firsts] * gain + step.of_logp[firsts] * by_cluster(logp, codes, count), firsts


def as_searched(groupings: Groupings, factor: Matrix) -> Matrix:
    """The root of T T' that the search uses, triangular for whitened columns. The nodes lie along its axes."""
    roots = []
    for block in groupings.blocks:
        root = [[factor[i][j] for j in block.columns] for i in block.columns]
        if len(root) > 1:
            change = whitener(groupings.z[:, list(block.columns)], groupings.frequencies)
            white = la.product([list(row) for row in np.linalg.inv(change)], root)
            square = la.product(white, la.transpose(white))
            for i, row in enumerate(square):
                row[i] += np.float64(1e-13) * (1 + row[i])  # it may be singular
            root = la.product([list(row) for row in change], la.cholesky(square))
        roots.append(root)
    return groupings.joined(roots)
