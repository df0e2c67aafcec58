"""Random effects for the sampler, as deviations from a Gaussian that follows the parameters.

That is only a change of variables, so the posterior is exact. It is then close to a standard normal.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_models import algebra as la
from bayes_models.algebra import Array, Matrix, Tensor, constant
from bayes_models.graphs.declare import mark_coupling
from bayes_models.graphs.latent.groupings import Copies, Groupings
from bayes_models.graphs.latent.quadrature import Conditional, Part, quadratic_expansion
from bayes_models.graphs.latent.stages import stages_of
from bayes_models.graphs.latent.variables import level_factors
from bayes_models.graphs.names import unused, variable_name
from bayes_models.tape import evaluate


@dataclass(frozen=True)
class ClusterExpansion:
    """Each cluster's log-likelihood of its effects b, as h'b − ½ b'Ab with h linear in the fixed parameters."""

    curvature: Array  # A, (columns, columns, clusters)
    pull: Array  # h at ``centre``, (columns, clusters)
    change: Array  # (columns, clusters, fixed parameters)
    centre: Array
    effects: Array  # (columns, clusters), about which it was expanded

    @classmethod
    def of(cls, parts: Callable[[Tensor], Sequence[Part]], fixed: Array, axes: Array, effects: Array) -> Self | None:
        """Expand at an estimate and its (centred columns, clusters) effects. None if that gives no numbers.

        ``parts`` is the response at a vector of the fixed parameters, and ``axes`` are moves in those of order one.
        """
        free = la.placeholder(len(fixed))
        curvature, pull = quadratic_expansion(parts(free), list(map(constant, effects)), effects.shape[1])
        slope = pt.stack([h - la.inner(row, list(effects)) for h, row in zip(pull, curvature, strict=True)])
        steps = 1e-6 * axes
        points = fixed + np.vstack([np.zeros(len(fixed)), steps.T])
        slopes, curvatures = evaluate([slope, pt.stack([pt.stack(row) for row in curvature])], {free: points})
        if not (np.isfinite(slopes).all() and np.isfinite(curvatures).all()):
            return None
        change = np.moveaxis(slopes[1:] - slopes[0], 0, -1) @ np.linalg.inv(steps)
        return cls(curvatures[0], slopes[0] + (curvatures[0] * effects).sum(axis=1), change, fixed, effects)


class MovedExpansion(NamedTuple):
    """An expansion, how far the fixed parameters have moved from its centre, and T in its units."""

    expansion: ClusterExpansion
    moved: Tensor
    factor: Matrix

    def conditional(self, copies: Copies) -> Conditional:
        """The Gaussian that it implies for at most two nested groupings."""
        own, at = self.expansion, copies.innermost
        pull = [pt.dot(constant(dh[at]), self.moved) + h[at] for dh, h in zip(own.change, own.pull, strict=True)]
        curvature = [[constant(entry[at]) for entry in row] for row in own.curvature]
        return Conditional(curvature, pull, self.factor, copies.nesting)


def sampled_effects(
    groupings: Groupings, copies: Copies, factor: Matrix, near: MovedExpansion | Conditional | None
) -> tuple[dict[str, str], list[Tensor]]:
    """Declare the effects with their own density, about ``near`` if that is known.

    Gives `Sampled.standardised`, and each column's effects by innermost cluster.
    """
    names = {}

    def declare(depth: int) -> Tensor:
        level = groupings.levels[depth]
        shape = (len(level.names), len(copies.origins[depth]))
        variable = pm.Flat(variable_name(f"deviation[{level.name}]"), shape=shape)
        names[variable.name] = variable_name(f"standard[{level.name}]")
        return variable

    if isinstance(near, MovedExpansion) and groupings.joint:
        theta, volume = _in_stages(groupings, copies, near, declare)
    else:
        variables = map(declare, range(len(groupings.levels)))
        theta = [own[j] for own, span in zip(variables, groupings.spans, strict=True) for j in range(len(span))]
        gaussian = near.conditional(copies) if isinstance(near, MovedExpansion) else near
        volume = constant(0.0)
        if gaussian is not None:
            theta, volume = _nested(gaussian, theta)
    count = sum(len(span) * len(origin) for span, origin in zip(groupings.spans, copies.origins, strict=True))
    pm.Potential(unused("change of variables"), volume)
    squares = la.total([pt.dot(column, column) for column in theta])
    pm.Potential(unused("effects"), -(squares + constant(count * np.log(2 * np.pi))) / 2)
    for level, span, root in zip(groupings.levels, groupings.spans, level_factors(groupings, factor), strict=True):
        standard = pm.Deterministic(variable_name(f"standard[{level.name}]"), pt.stack([theta[j] for j in span]))
        pm.Deterministic(variable_name(f"effect[{level.name}]"), pt.dot(root, standard).T[: len(level.labels)])
    return names, groupings.innermost([la.inner(row, theta) for row in factor], copies.nesting)


def _nested(gaussian: Conditional, standard: list[Tensor]) -> tuple[list[Tensor], Tensor]:
    """θ for each column, and the log of the change's volume."""
    outer, inner = gaussian.place(standard)
    roots = [root for root in (gaussian.outer_root, gaussian.inner_root) if root]
    return outer + inner, -la.total([la.log_diagonal(root).sum() for root in roots])


def _in_stages(
    groupings: Groupings, copies: Copies, near: MovedExpansion, declare: Callable[[int], Tensor]
) -> tuple[list[Tensor], Tensor]:
    """As `_nested`, for any groupings."""
    own, at = near.expansion, copies.innermost
    pulls = np.concatenate([own.pull[:, at, None], own.change[:, at]], axis=-1)
    theta, effects, volumes = dict[int, Tensor](), list[Tensor](), []
    for stage in stages_of(groupings, copies, own.curvature[..., at], pulls, own.effects[:, at]):
        span, variable = groupings.spans[stage.depth], declare(stage.depth)
        factor = [[near.factor[i][j] for j in span] for i in span]
        placed, volume = stage.place(
            mark_coupling(variable) if len(stage.excess) else variable, factor, near.moved, effects
        )
        theta |= dict(zip(span, placed, strict=True))
        effects += [la.inner(row, placed) for row in factor]
        volumes.append(volume)
    return [theta[j] for j in range(groupings.dimension)], la.total(volumes)
