"""Random effects in the built graph: ``standard[g]``, which is θ, and ``effect[g]``, which is b = Tθ."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayes_models import algebra as la
from bayes_models.algebra import Array, Matrix, Tensor, constant
from bayes_models.graphs.data import Axes, Scope, Table
from bayes_models.graphs.declare import Numbers, set_source
from bayes_models.graphs.latent.groupings import Copies, Groupings
from bayes_models.graphs.names import variable_name
from bayes_models.graphs.observed import Unseen
from bayes_models.tape import fold

if TYPE_CHECKING:
    from mle_reference.latent.levels import Level


def effect_axes(groupings: Groupings) -> dict[str, Axes]:
    """For `Graph.latent_axes`."""
    return {
        f"effect[{level.name}]": {level.name: level.labels, f"term[{level.name}]": pd.Index(level.names)}
        for level in groupings.levels
    }


def with_clusters(table: Table, levels: Sequence["Level"], z: Sequence[Array], clusters: Sequence[Array]) -> Table:
    """A table with each level's columns and clusters. A new cluster has a negative number."""
    columns, axes = dict(table.columns), dict(table.axes)
    for level, matrix, codes in zip(levels, z, clusters, strict=True):
        columns |= {f"z[{level.name}]": matrix, f"cluster[{level.name}]": codes}
        axes[f"z[{level.name}]"] = (f"term[{level.name}]", level.names)
    return Table(table.labels, columns, axes)


def random_effects(
    scope: Scope, groupings: Groupings, copies: Copies, factor: Matrix, data: Mapping[str, Tensor]
) -> tuple[Tensor, Unseen]:
    """Declare each level's effects. Gives each row's z'b for its known clusters, and what its new ones need."""
    shifts, loadings, new = [], [], []
    roots = level_factors(groupings, factor)
    for depth, (level, origin) in enumerate(zip(groupings.levels, copies.origins, strict=True)):
        terms = scope.axis(f"term[{level.name}]", level.names)
        clusters = scope.axis(level.name, level.labels)
        repeated = len(origin) > len(level.labels)
        columns = scope.axis(f"copy[{level.name}]", range(len(origin))) if repeated else clusters
        standard = pm.Normal(variable_name(f"standard[{level.name}]"), dims=(terms, columns))
        set_source(standard, partial(_standardised, groupings, depth, origin))
        effects = pt.dot(roots[depth], standard).T
        pm.Deterministic(variable_name(f"effect[{level.name}]"), effects[: len(level.labels)], dims=(clusters, terms))
        z, codes = data[f"z[{level.name}]"], data[f"cluster[{level.name}]"]
        shifts.append((z * effects[pt.maximum(codes, 0)]).sum(axis=1) * (codes >= 0))
        loadings.append(pt.dot(z, roots[depth]))
        new += [-1 - codes] * len(level.names)
    return la.total(shifts), Unseen(pt.concatenate(loadings, axis=1), pt.stack(new, axis=1))


def level_factors(groupings: Groupings, factor: Matrix) -> list[Tensor]:
    """Each level's T for the user's own columns, as one tensor."""
    columns = [groupings.moved(column, -1) for column in la.transpose(factor)]
    return [
        pt.stack([pt.stack([constant(0.0) + columns[j][i] for j in span]) for i in span]) for span in groupings.spans
    ]


def some_effects(
    groupings: Groupings, copies: Copies, factor: Matrix, rng: np.random.Generator
) -> tuple[Numbers, list[Tensor], float]:
    """For `Graph.joint`: random effects by name, the same as `quadrature.shift_of` takes them, and θ's log-density."""
    named, theta = {}, []
    for level, root, origin in zip(groupings.levels, level_factors(groupings, factor), copies.origins, strict=True):
        standard = rng.standard_normal((len(level.names), len(level.labels)))
        named[f"effect[{level.name}]"] = (fold(root) @ standard).T
        theta += list(standard[:, origin])
    effects = [la.inner(row, list(map(constant, theta))) for row in factor]
    density = -sum(column @ column + len(column) * np.log(2 * np.pi) for column in theta) / 2
    return named, groupings.innermost(effects, copies.nesting), density


def _standardised(groupings: Groupings, depth: int, origin: Array, values: Numbers) -> Array:
    """θ from the effects. A posterior keeps one copy of a weighted cluster, whose draws then stand for all copies."""
    level, span = groupings.levels[depth], groupings.spans[depth]
    effects, theta = values[f"effect[{level.name}]"], dict[int, Array]()
    for block in (block for block in groupings.blocks if block.level == level.name):
        own = block.moved([[effects[..., span.index(j)]] for j in block.columns], 1)
        centred = block.reported(block.moved(block.factor(values), 1), np.sqrt)
        lower = [[np.asarray(entry)[..., None] for entry in row] for row in block.factor(centred)]
        theta |= dict(zip(block.columns, la.solve_lower(lower, [row[0] for row in own]), strict=True))
    return np.stack([theta[j][..., origin] for j in span], axis=-2)
