"""Points with errors about a line: each one's misfit, its density, and its true values given the line."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pytensor.tensor as pt

from bayes_models.algebra import Array, Tensor, constant, inner

if TYPE_CHECKING:
    from mle_reference.families.eiv.lines.arrays import LineArrays


@dataclass(frozen=True)
class Points:
    """The errors are (d, e) = root·ε, with ε standard normal and the root triangular. The built graph has tensors."""

    y: Array  # less any offset
    design: Array
    root: Array  # (rows, (k + 1)²), row by row
    log_root: Array  # ½ log|2π Σ| of the errors, without the readings that are exact

    @classmethod
    def of(cls, y: Array, design: Array, errors: Array) -> Self:
        """``errors`` has the response first, as `LineArrays` has."""
        cov = np.roll(errors, -1, axis=(1, 2))
        sd = np.sqrt(cov.diagonal(0, 1, 2))
        unit = np.where(sd > 0, sd, 1.0)
        correlations = cov / (unit[:, None] * unit[..., None]) + (sd == 0)[:, None] * np.eye(len(sd.T))
        lower = np.linalg.cholesky(correlations + 1e-14 * np.eye(len(sd.T)))
        logs = (sd > 0) * np.log(np.sqrt(2 * np.pi) * unit * lower.diagonal(0, 1, 2))
        return cls(y, design, (sd[..., None] * lower).reshape(len(y), -1), logs.sum(axis=1))

    def take(self, rows: Array) -> Self:
        """Some of the rows."""
        return replace(self, **{key: part[rows] for key, part in vars(self).items()})

    def columns(self, offset: Array) -> dict[str, Array]:
        """For a `data.Table`."""
        errors = {"error root": self.root, "error size": self.log_root}
        return {"response": self.y + offset, "offset": offset, "x": self.design, **errors}

    @classmethod
    def among(cls, data: Mapping[str, Tensor]) -> Self:
        """From the variables of those `columns`."""
        return cls(data["response"] - data["offset"], data["x"], data["error root"], data["error size"])


class Line:
    """Some points at given parameters: the coefficients, and then any cv or further variance."""

    def __init__(self, arrays: "LineArrays", points: Points, params: Tensor) -> None:
        self.arrays, self.points = arrays, points
        self.spread = params[-1]  # the cv or the further variance, if there is one
        size = len(arrays.slopes) + 1
        self.mean = pt.dot(points.design, params[: arrays.coefficients])
        self.misfit = pt.as_tensor(points.y) - self.mean
        unit = self.spread if arrays.kind == "proportional" else constant(1.0)
        self._root = [
            [unit * points.root[:, i * size + j] if j <= i else 0.0 for j in range(size)] for i in range(size)
        ]
        # The misfit is e − β'd, or Σ loadings·ε.
        weights = [*(-params[j] for j in arrays.slopes.tolist()), constant(1.0)]
        self._loadings = [inner(weights, [row[j] for row in self._root]) for j in range(size)]
        self.variance = inner(self._loadings, self._loadings) + (self.spread if arrays.kind == "scattered" else 0.0)

    def normaliser(self) -> Tensor:
        """What each row's log-density has beside −½ misfit²/variance, negated.

        York's is a constant, as the true values are profiled out. For cv it makes the mode √(S / (n − coefficients)).
        """
        arrays, constants = self.arrays, pt.as_tensor(self.points.log_root)
        if arrays.kind == "proportional":
            return constants + constant(1 - arrays.coefficients / len(arrays.y)) * pt.log(self.spread)
        return constants if arrays.kind == "york" else pt.log(constant(2 * np.pi) * self.variance) / 2

    def log_density(self) -> Tensor:
        """Of each row."""
        return -(self.misfit**2) / (2 * self.variance) - self.normaliser()

    def true(self, noise: list[Tensor], has_response: Tensor = 1.0) -> list[Tensor]:
        """The true values given the line, from independent standard normals. With none, the adjusted points."""
        loadings = [each * has_response for each in self._loadings[:-1]]
        sd = pt.sqrt(self.variance)
        along = self.misfit / self.variance - inner(loadings, noise) / (sd * (sd + self._loadings[-1]))
        epsilon = [each * along + (noise[j] if noise else 0.0) for j, each in enumerate(loadings)]
        readings = [pt.as_tensor(self.points.design[:, j]) for j in self.arrays.slopes.tolist()]
        return [x - inner(row, epsilon) for x, row in zip(readings, self._root, strict=False)]

    def variances(self) -> list[tuple[Tensor, Tensor]]:
        """For each covariate, the variance of its error given the line, and beforehand."""
        before = [inner(row, row) for row in self._root[:-1]]
        known = [inner(row, self._loadings) ** 2 / self.variance for row in self._root[:-1]]
        return [(whole - part, whole) for whole, part in zip(before, known, strict=True)]
