"""The forms of the ordinal model that keep the random effects: the plain one, and the one that samples fast."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_models.families.ordinal.basis import Basis
from bayes_models.families.ordinal.integrated import Conditional, Nesting, effects_of, moments
from bayes_models.families.ordinal.rows import Rows, Values, cells_of, predictor
from bayes_models.graphs import algebra as la
from bayes_models.graphs import links
from bayes_models.graphs.algebra import Array, Matrix, Tensor, constant
from bayes_models.graphs.declare import unused, variable_name
from bayes_models.tape import Tape

_MOST_ROWS = 2_000_000


class Copies(NamedTuple):
    rows: Rows
    nesting: Nesting
    origin: Array  # the innermost cluster that each is a copy of


def written_out(rows: Rows, nesting: Nesting) -> Copies | None:
    """Each weighted cluster as that many clusters, the first copies keeping their numbers. None if that cannot be."""
    weights = nesting.weights
    if (weights == 1).all():
        return Copies(rows, nesting, np.arange(len(nesting.parent)))
    if (weights % 1).any() or weights[nesting.parent[rows.cluster]].sum() > _MOST_ROWS:
        return None

    def copies(counts: Array) -> tuple[Array, Array, Array]:
        """Each copy's original and its number among that one's copies, and where an original's extra copies begin."""
        extra = counts.astype(np.int64) - 1
        begins, source = np.cumsum(extra) - extra, np.repeat(np.arange(len(extra)), extra)
        numbers = np.concatenate([np.zeros_like(extra), np.arange(len(source)) - begins[source] + 1])
        return np.concatenate([np.arange(len(extra)), source]), numbers, len(extra) + begins - 1

    outer, _, outer_begins = copies(weights)
    inner, inner_numbers, inner_begins = copies(weights[nesting.parent])
    source, numbers, _ = copies(weights[nesting.parent[rows.cluster]])
    rows, parent = rows.take(source), nesting.parent[inner]
    cluster = np.where(numbers > 0, inner_begins[rows.cluster] + numbers, rows.cluster)
    parent = np.where(inner_numbers > 0, outer_begins[parent] + inner_numbers, parent)
    return Copies(replace(rows, cluster=cluster), Nesting(parent, nesting.outer_columns, np.ones(len(outer))), inner)


def standard_variables(levels: Any, nesting: Nesting, declare: Any) -> list[Tensor]:
    """A (columns, clusters) variable for each level, as one vector for each column."""
    counts = [len(nesting.weights), len(nesting.parent)][-len(levels) :]
    columns = []
    for level, count in zip(levels, counts, strict=False):
        variable = declare(variable_name(f"standard[{level.name}]"), shape=(len(level.names), count))
        columns += [variable[j] for j in range(len(level.names))]
    return columns


def name_effects(basis: Basis, levels: Any, factor: Matrix, theta: list[Tensor]) -> None:
    """Declare each level's effects on the user's scale, as (clusters, columns)."""
    effects: dict[str, dict[str, Tensor]] = {level.name: {} for level in levels}
    for block in basis.blocks:
        own = block.moved([[factor[i][j] for j in block.columns] for i in block.columns], -1)
        for term, row in zip(block.terms, own, strict=True):
            effects[block.level][term] = la.inner(row, [theta[j] for j in block.columns])
    for level in levels:
        table = pt.stack([effects[level.name][term][: len(level.labels)] for term in level.names], axis=1)
        pm.Deterministic(variable_name(f"effect[{level.name}]"), table)


def observe(name: str, link: str, rows: Rows, values: Values, effects: list[Tensor]) -> None:
    """The response as an observed variable, coded from 0, so that PyMC can score it and draw from it."""
    shift = la.total([constant(z) * effect[rows.cluster] for z, effect in zip(rows.z.T, effects, strict=True)])
    bounds = values.thresholds - (predictor(rows, values) + shift)[:, None]
    if rows.nominal.size:
        bounds = bounds - rows.nominal @ values.nominal
    if rows.scale.size:
        bounds = bounds * pt.exp(-(rows.scale @ values.scale))[:, None]

    def logp(code: Tensor, bounds: Tensor) -> Tensor:
        cut = pt.arange(bounds.shape[-1])
        high, low = ((bounds * pt.eq(cut, pt.shape_padright(code) - back)).sum(axis=-1) for back in (0, 1))
        lowest, highest = pt.eq(code, 0), pt.eq(code, bounds.shape[-1])
        middle = links.log_between(link, high, pt.switch(lowest | highest, 1.0, pt.maximum(high - low, 0)))
        cell = pt.switch(lowest, links.log_cdf(link, high), pt.switch(highest, links.log_sf(link, low), middle))
        return cell if (rows.weights == 1).all() else rows.weights * cell

    def random(bounds: Array, rng: np.random.Generator, size: Any = None) -> Array:
        error = links.quantile(link, rng.random(bounds.shape[:-1] if size is None else size))
        return (error[..., None] > bounds).sum(axis=-1)

    name = unused(variable_name(name))
    pm.CustomDist(name, bounds, logp=logp, random=random, signature="(k)->()", dtype="int64", observed=rows.codes)


@dataclass(frozen=True)
class Expansion:
    """Each cluster's log-likelihood of its effects b, as h'b − ½ b'Ab with h linear in the fixed parameters."""

    curvature: Array  # A, (columns, columns, clusters)
    pull: Array  # h at ``centre``, (columns, clusters)
    change: Array  # (columns, clusters, fixed parameters)
    centre: Array

    @staticmethod
    def of(basis: Basis, rows: Rows, params: Array, effects: Array) -> "Expansion | None":
        """Expand at the estimate and its (columns, clusters) predicted effects. None if that gives no numbers."""
        size, effects = basis.edges[-1], effects.copy()
        for block in basis.blocks:
            effects[block.columns[0]] += block.means @ effects[list(block.columns)]
        free = pt.tensor("fixed", shape=(size,), dtype="float64")
        cells = cells_of(basis.link, rows, basis.values(free, None), basis.cuts)
        curvature, pull = moments(cells, list(map(constant, effects)), effects.shape[1])
        slope = pt.stack([h - la.inner(row, list(effects)) for h, row in zip(pull, curvature, strict=True)])
        tape = Tape({free: (size,)}, [], [slope, pt.stack([pt.stack(row) for row in curvature])])
        steps = 1e-6 * basis.axes()
        slopes, curvatures = tape.outputs(params[:size] + np.vstack([np.zeros(size), steps.T]))
        if not (np.isfinite(slopes).all() and np.isfinite(curvatures).all()):
            return None
        change = np.moveaxis(slopes[1:] - slopes[0], 0, -1) @ np.linalg.inv(steps)
        return Expansion(curvatures[0], slopes[0] + (curvatures[0] * effects).sum(axis=1), change, params[:size])

    def given(self, fixed: Tensor, factor: Matrix, copies: Copies) -> Conditional:
        """The Gaussian for θ at these parameters."""
        at, moved = copies.origin, fixed - self.centre
        pull = [pt.dot(constant(change[at]), moved) + h[at] for change, h in zip(self.change, self.pull, strict=True)]
        return Conditional(
            [[constant(entry[at]) for entry in row] for row in self.curvature], pull, factor, copies.nesting
        )


def log_density(basis: Basis, rows: Rows, nesting: Nesting, values: Values, theta: list[Tensor]) -> Tensor:
    """The log-likelihood given θ, and θ's own log-density."""
    split = nesting.outer_columns
    effects = effects_of(values.factor, theta[:split], theta[split:], nesting)
    cells = cells_of(basis.link, rows, values, basis.cuts)
    terms = [pt.dot(part.logp(part.shift(effects)), part.rows.weights) for part in cells]
    count = sum(len(nesting.weights if j < split else nesting.parent) for j in range(len(theta)))
    return la.total(terms) - 0.5 * la.total([pt.dot(t, t) for t in theta]) - np.float64(count * np.log(2 * np.pi) / 2)
