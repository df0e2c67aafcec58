"""The count model with its factors integrated out: the likelihood, and the predictions that follow."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_models.families.pig.distribution import SMALL, logp_large, logp_small
from bayes_models.graphs.algebra import Array, Tensor, constant
from bayes_models.graphs.base import Prediction
from bayes_models.graphs.scaling import whitener
from bayes_models.search.surface import Term

if TYPE_CHECKING:
    from mle_reference.families.pig.arrays import CountArrays

_CHUNK = 20_000  # rows in one piece of the log-likelihood


class Likelihood:
    """The closed form of the integral over v, and coordinates in which to search it."""

    def __init__(self, arrays: "CountArrays") -> None:
        self.arrays = arrays
        self.typical = float(np.average(arrays.counts.sum(axis=1), weights=arrays.weights))  # M̄, a row's total

    def start(self) -> Array:
        """The search coordinates of `neutral`."""
        return np.append(np.zeros(len(self.neutral) - 1), np.arcsinh(np.sqrt(self.typical)))

    def searched(self, x: Tensor) -> tuple[list[Tensor], Tensor]:
        """The coefficients and τ. τM̄ = sinh²x: a square at the boundary, and an exponential for large counts."""
        coefficients = [
            constant(self.neutral[at]) + constant(axes) @ x[at]
            for axes, at in zip(self._axes, self.arrays.blocks, strict=True)
        ]
        return coefficients, pt.sinh(x[-1]) ** 2 / constant(self.typical)

    def terms(self, coefficients: Sequence[Tensor], tau: Tensor) -> list[Term]:
        """The log-likelihood of each distinct row."""
        terms = []
        for rows, weights, most in self._groups():
            eta, seen = self.log_means(coefficients, rows), self.arrays.observed[rows]
            row = constant(self.arrays.counts[rows]), pt.exp(eta) if seen.all() else pt.exp(eta) * seen, eta, tau
            terms.append(Term(logp_small(*row, most) if most <= SMALL else logp_large(*row), weights))
        return terms

    def log_means(self, coefficients: Sequence[Tensor], rows: Array) -> Tensor:
        """(rows, responses), with 0 where the count is missing."""
        arrays, seen = self.arrays, self.arrays.observed[rows]
        columns = [
            constant(design[rows] * seen[:, [j]]) @ beta
            for j, (design, beta) in enumerate(zip(arrays.designs, coefficients, strict=True))
        ]
        eta = pt.stack(columns, axis=1)
        return eta + constant(arrays.offsets[rows] * seen) if arrays.offsets.any() else eta

    def predictions(self, coefficients: Sequence[Tensor], tau: Tensor, rows: Array) -> list[Prediction]:
        """Each count's mean and variance, and its chances of being 1 and of being above 0."""
        columns = [
            constant(design[rows]) @ beta for design, beta in zip(self.arrays.designs, coefficients, strict=True)
        ]
        eta = pt.stack(columns, axis=1) + constant(self.arrays.offsets[rows])
        mean, alone = pt.exp(eta), eta[..., None]
        log_zero, log_one = (logp_small(constant([[[y]]]), pt.exp(alone), alone, tau, y) for y in (0, 1))
        return [
            Prediction({}, rows, mean),
            Prediction({"kind": "variance"}, rows, mean + tau * mean**2),
            Prediction({"kind": "probability", "count": 1}, rows, pt.exp(log_one), floor=1e-5),
            Prediction({"kind": "exceedance", "count": 0}, rows, -pt.expm1(log_zero), floor=1e-5),
        ]

    def _groups(self) -> Iterator[tuple[Array, Array, int]]:
        """Distinct rows with their weights and largest total, in groups that need a like number of terms."""
        arrays = self.arrays
        designs: Mapping[int, Array] = {id(design): design for design in arrays.designs}
        table = pd.DataFrame(np.hstack([arrays.counts, arrays.observed, arrays.offsets, *designs.values()]))
        codes = table.groupby(list(table.columns), sort=False).ngroup().to_numpy()
        first, weights = np.unique(codes, return_index=True)[1], np.bincount(codes, arrays.weights)
        totals = arrays.counts[first].sum(axis=1)
        kinds = np.searchsorted([0, 3, 8, SMALL] if len(first) > 200 else [SMALL], totals)
        for kind in np.unique(kinds):
            members = np.flatnonzero(kinds == kind)
            for part in np.array_split(members, -(-len(members) // _CHUNK)):
                yield first[part], weights[part], int(totals[part].max())

    @cached_property
    def _axes(self) -> list[Array]:
        """For each response, the change of coefficients that makes its design's columns orthonormal."""
        pairs = zip(self.arrays.designs, self.arrays.observed.T, strict=True)
        return [whitener(design, seen.astype(float)) for design, seen in pairs]

    @cached_property
    def neutral(self) -> Array:
        """Least squares on log(y + ½), and τ = 1."""
        arrays = self.arrays
        targets = (np.log(arrays.counts + 0.5) - arrays.offsets) * arrays.observed
        parts = zip(self._axes, arrays.designs, targets.T, arrays.observed.sum(axis=0), strict=True)
        return np.concatenate([*(axes @ (y @ (design @ axes)) / n for axes, design, y, n in parts), [1.0]])
