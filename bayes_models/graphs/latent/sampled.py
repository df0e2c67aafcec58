"""Random effects for the sampler, as deviations from a Gaussian that follows the parameters.

That is only a change of variables, so the posterior is exact. It is then close to a standard normal.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_models.graphs import algebra as la
from bayes_models.graphs.algebra import Array, Matrix, Tensor, constant
from bayes_models.graphs.latent.groupings import Copies, Groupings, Nesting
from bayes_models.graphs.latent.quadrature import Conditional, Part, effects_of, moments, shift_of
from bayes_models.graphs.latent.variables import level_factors, origins_of
from bayes_models.graphs.names import unused, variable_name
from bayes_models.tape import Tape


@dataclass(frozen=True)
class Expansion:
    """Each cluster's log-likelihood of its effects b, as h'b − ½ b'Ab with h linear in the fixed parameters."""

    curvature: Array  # A, (columns, columns, clusters)
    pull: Array  # h at ``centre``, (columns, clusters)
    change: Array  # (columns, clusters, fixed parameters)
    centre: Array

    @staticmethod
    def of(parts: Callable[[Tensor], Sequence[Part]], fixed: Array, axes: Array, effects: Array) -> "Expansion | None":
        """Expand at an estimate and its (centred columns, clusters) effects. None if that gives no numbers.

        ``parts`` is the response at a vector of the fixed parameters, and ``axes`` are moves in those of order one.
        """
        size = len(fixed)
        free = pt.tensor("fixed", shape=(size,), dtype="float64")
        curvature, pull = moments(parts(free), list(map(constant, effects)), effects.shape[1])
        slope = pt.stack([h - la.inner(row, list(effects)) for h, row in zip(pull, curvature, strict=True)])
        tape = Tape({free: (size,)}, [], [slope, pt.stack([pt.stack(row) for row in curvature])])
        steps = 1e-6 * axes
        slopes, curvatures = tape.outputs(fixed + np.vstack([np.zeros(size), steps.T]))
        if not (np.isfinite(slopes).all() and np.isfinite(curvatures).all()):
            return None
        change = np.moveaxis(slopes[1:] - slopes[0], 0, -1) @ np.linalg.inv(steps)
        return Expansion(curvatures[0], slopes[0] + (curvatures[0] * effects).sum(axis=1), change, fixed)

    def given(self, fixed: Tensor, factor: Matrix, copies: Copies) -> Conditional:
        """The Gaussian for θ at these parameters."""
        at, moved = copies.origins[1], fixed - self.centre
        pull = [pt.dot(constant(change[at]), moved) + h[at] for change, h in zip(self.change, self.pull, strict=True)]
        return Conditional(
            [[constant(entry[at]) for entry in row] for row in self.curvature], pull, factor, copies.nesting
        )


def sampled_effects(
    groupings: Groupings, copies: Copies, parts: Sequence[Part], factor: Matrix, near: Conditional | None
) -> dict[str, str]:
    """Declare the effects, about ``near`` if that is known, and the likelihood. Gives `Sampled.standardised`."""
    theta, names = [], {}
    for level, origin in zip(groupings.levels, origins_of(groupings, copies), strict=True):
        variable = pm.Flat(variable_name(f"deviation[{level.name}]"), shape=(len(level.names), len(origin)))
        theta += [variable[j] for j in range(len(level.names))]
        names[variable.name] = variable_name(f"standard[{level.name}]")
    if near is not None:
        outer, inner = near.place(theta)
        roots = [root for root in (near.outer_root, near.inner_root) if root]
        pm.Potential(unused("change of variables"), -la.total([la.log_diagonal(root).sum() for root in roots]))
        theta = outer + inner
    pm.Potential(unused("likelihood"), log_density(parts, copies.nesting, factor, theta))
    for level, span, root in zip(groupings.levels, groupings.spans, level_factors(groupings, factor), strict=True):
        standard = pm.Deterministic(variable_name(f"standard[{level.name}]"), pt.stack([theta[j] for j in span]))
        pm.Deterministic(variable_name(f"effect[{level.name}]"), pt.dot(root, standard).T[: len(level.labels)])
    return names


def log_density(parts: Sequence[Part], nesting: Nesting, factor: Matrix, theta: list[Tensor]) -> Tensor:
    """The log-likelihood given θ, and θ's own log-density."""
    split = nesting.outer_columns
    effects = effects_of(factor, theta[:split], theta[split:], nesting)
    terms = [pt.dot(part.logp(shift_of(part.rows, effects)), part.rows.weights) for part in parts]
    count = sum(len(nesting.weights if j < split else nesting.parent) for j in range(len(theta)))
    return la.total(terms) - 0.5 * la.total([pt.dot(t, t) for t in theta]) - np.float64(count * np.log(2 * np.pi) / 2)
