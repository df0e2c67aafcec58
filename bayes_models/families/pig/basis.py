"""A count model's rows, and the coordinates in which to search it."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pytensor.tensor as pt
from scipy.linalg import block_diag

from bayes_models.families.pig.rows import Rows, Values
from bayes_models.graphs.algebra import Array, Matrix, Tensor, constant
from bayes_models.graphs.latent.groupings import Groupings
from bayes_models.graphs.scaling import whitener

if TYPE_CHECKING:
    from mle_reference.families.pig.arrays import CountArrays

ABSENT = -40.0  # by convention, the log τ or the logit of an inflation that is 0


@dataclass(frozen=True, eq=False)
class Side:
    """The coefficients of log τ, or of the logit of an inflation: a part whose boundary lies at minus infinity."""

    at: slice
    design: Array


class Basis:
    """The *fixed* parameters are all but those of the random effects."""

    def __init__(self, arrays: "CountArrays", names: tuple[str, ...]) -> None:
        self.arrays, self.names, self.at = arrays, names, arrays.at
        self.fixed_names = names[: self.at.effects.start]
        outermost = len(arrays.levels[0].labels) if arrays.levels else 1
        self.groupings = Groupings(arrays.levels, arrays.weights, np.ones(outermost))
        # For each τ that is one number, the typical count M̄ that it disperses.
        means = np.average(arrays.counts, axis=0, weights=arrays.weights)
        self.spreads = np.array(arrays.tau_positions, int)
        self.typical = np.array([*means[: len(means) * arrays.own], means.sum()])[: len(self.spreads)]
        designs, edges = {id(design): design for design in arrays.designs}, dict[int, slice]()
        for key, design in designs.items():
            start = max((span.stop for span in edges.values()), default=0)
            edges[key] = slice(start, start + design.shape[1])
        self._designs, self._columns = list(designs.values()), [edges[id(design)] for design in arrays.designs]

    @cached_property
    def rows(self) -> Rows:
        """The fitted rows."""
        arrays, nothing = self.arrays, np.zeros((len(self.arrays.counts), 0))
        return Rows(
            *(self.groupings.z, self.groupings.cluster, arrays.weights),
            *(arrays.counts, arrays.observed, arrays.offsets, np.hstack(self._designs)),
            *(side.matrix if side else nothing for side in (arrays.dispersion, arrays.zero)),
        )

    @cached_property
    def sides(self) -> list[Side]:
        """Those that the model has."""
        arrays = self.arrays
        pairs = ((self.at.tau, arrays.dispersion), (self.at.zero, None if arrays.hurdle else arrays.zero))
        return [Side(at, side.matrix) for at, side in pairs if side]

    def values(self, fixed: Tensor, factor: Matrix) -> Values:
        """From a vector of the fixed parameters, and T for the centred columns."""
        arrays, at = self.arrays, self.at
        tau = None if arrays.held else fixed[at.tau] if arrays.dispersion else fixed[at.tau.start]
        own, zero = fixed[at.own] if arrays.own else None, fixed[at.zero] if arrays.zero else None
        return Values([fixed[block] for block in arrays.blocks], self._columns, own, tau, zero, factor)

    def start(self) -> Array:
        """The search coordinates of `neutral`, with moderate random effects."""
        x = np.zeros(len(self.fixed_names))
        x[self.spreads] = np.arcsinh(np.sqrt(self.typical * self.neutral[self.spreads]))
        return np.concatenate([x, self.groupings.neutral()])

    def searched(self, x: Tensor, vanished: tuple[Side, ...] = ()) -> tuple[Values, Tensor]:
        """The parameters at search coordinates, and the same as a vector. Some sides may be put about `ABSENT`.

        τM̄ = sinh²x: a square at the boundary, and an exponential for large counts.
        """
        origin, count = self.neutral.copy(), len(self.fixed_names)
        for side in vanished:
            origin[side.at] = ABSENT * self.level(side)
        fixed = constant(origin) + constant(self.axes) @ x[:count]
        if len(self.spreads):
            fixed = pt.set_subtensor(fixed[self.spreads], pt.sinh(x[self.spreads]) ** 2 / constant(self.typical))
        factor, named = self.groupings.searched(x[count:], triangular=False)
        params = pt.concatenate([fixed, *(named[name][None] for name in self.names[count:])])
        return self.values(fixed, factor), params

    def level(self, side: Side) -> Array:
        """The coefficients that bring a side as near as they can to 1 in every row."""
        if (side.design[:, 0] == 1).all():
            return np.eye(side.design.shape[1])[0]
        axes = self.axes[side.at, side.at]
        return axes @ (side.design @ axes).mean(axis=0)

    @cached_property
    def axes(self) -> Array:
        """Moves of order one in the fixed parameters. They make each design's columns orthonormal."""
        arrays, rows = self.arrays, self.rows
        means = [whitener(design, 1.0 * used) for design, used in zip(arrays.designs, self._informing.T, strict=True)]
        sides = [whitener(side, np.ones(len(side))) for side in (rows.dispersion, rows.zero)]
        return block_diag(*means, np.diag(1 / self.typical), *sides)

    @cached_property
    def neutral(self) -> Array:
        """Fixed parameters: least squares on log(y + ½), a logit of 0, and τ = 1, or less beside other factors."""
        arrays, values = self.arrays, np.zeros(len(self.fixed_names))
        targets = (np.log(arrays.counts + 0.5) - arrays.offsets) * self._informing
        for at, design, y, used in zip(arrays.blocks, arrays.designs, targets.T, self._informing.T, strict=True):
            values[at] = self.axes[at, at] @ (y @ (design @ self.axes[at, at])) / used.sum()
        values[self.spreads] = 0.5 if arrays.own or arrays.levels else 1.0
        return values

    @cached_property
    def _informing(self) -> Array:
        """The counts that say something of their mean."""
        return self.arrays.counts > 0 if self.arrays.hurdle else self.arrays.observed
