"""The likelihood of every variant: each argument of a row comes from a linear predictor in standardised columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from scipy.linalg import block_diag

from mle_reference.arrays import Array, floats
from mle_reference.families.pig.arrays import CountArrays
from mle_reference.families.pig.rows import Jet, row_jet
from mle_reference.latent.folding import kinds_of, members
from mle_reference.numerics.matrices import standardiser
from mle_reference.numerics.optimise import Evaluation
from mle_reference.numerics.threads import map_chunks

_SLAB = 400_000  # second derivatives held at once


@dataclass(frozen=True, eq=False)
class Predictor:
    """t = ``design @ x[at] + offset``, and the link from t to one argument of `row_jet`.

    "identity" serves log μ and the logit. "log" is for log τ, so the argument √τ is e^(t/2). "spread" is for one τ with
    τM̄ = sinh²t, where M̄ is a typical count: a square at the boundary, and of order one for units or millions.
    """

    link: Literal["identity", "log", "spread"]
    at: slice
    design: Array
    to_user: Array  # from standardised coefficients to the user's
    offset: Array  # −inf for a missing count's mean
    typical: float = 1.0

    def take(self, rows: Array | slice) -> Self:
        return replace(self, design=self.design[rows], offset=self.offset[rows])

    def linear(self, x: Array) -> Array:
        return self.design @ x[self.at] + self.offset

    def argument(self, x: Array) -> tuple[Array, Array, Array]:
        """The argument, and its two derivatives in t."""
        t = self.linear(x)
        if self.link == "identity":
            return t, np.ones(1), np.zeros(1)
        if self.link == "log":
            root = np.exp(t / 2)
            return root, root / 2, root / 4
        root = np.sinh(t) / np.sqrt(self.typical)
        return root, np.cosh(t) / np.sqrt(self.typical), root

    def report(self, x: Array) -> Array:
        own = x[..., self.at]
        return np.sinh(own) ** 2 / self.typical if self.link == "spread" else own @ self.to_user.T

    def change(self, x: Array) -> Array:
        """The Jacobian of `report`."""
        return np.diag(np.sinh(2 * x[self.at]) / self.typical) if self.link == "spread" else self.to_user

    def coordinates(self, params: Array) -> Array:
        if self.link == "spread":
            return np.arcsinh(np.sqrt(np.maximum(params[self.at], 0) * self.typical))
        return np.linalg.solve(self.to_user, params[self.at])

    def constant(self, value: float) -> Array:
        """The coordinates that bring t as near as they can to one value in every row."""
        return value * np.linalg.lstsq(self.design, np.ones(len(self.design)))[0]


class Predictors(tuple[Predictor, ...]):
    """One for each argument of `row_jet`. A τ that is held at 0 has a predictor without columns."""

    @classmethod
    def of(cls, arrays: CountArrays) -> Self:
        at, zeros = arrays.at, np.zeros(len(arrays.counts))
        scaled: dict[int, tuple[Array, Array]] = {}

        def standardised(design: Array) -> tuple[Array, Array]:
            if id(design) not in scaled:
                change = standardiser(design) if design.size else np.zeros((0, 0))
                scaled[id(design)] = (design @ change, change)
            return scaled[id(design)]

        def spread(where: slice, counts: Array) -> Predictor:
            size, typical = where.stop - where.start, float(np.average(counts, weights=arrays.weights))
            return Predictor("spread", where, np.ones((len(zeros), size)), np.eye(size), zeros, typical)

        offsets = np.where(arrays.observed, arrays.offsets, -np.inf)
        found = [
            Predictor("identity", block, *standardised(design), offset)
            for block, design, offset in zip(arrays.blocks, arrays.designs, offsets.T, strict=True)
        ]
        found += [spread(slice(k, k + 1), arrays.counts[:, k - at.own.start]) for k in range(at.own.start, at.own.stop)]
        if arrays.dispersion:
            found.append(Predictor("log", at.tau, *standardised(arrays.dispersion.matrix), zeros))
        else:
            found.append(spread(at.tau, arrays.counts.sum(axis=1)))
        if arrays.zero:
            found.append(Predictor("identity", at.zero, *standardised(arrays.zero.matrix), zeros))
        return cls(found)

    def take(self, rows: Array | slice) -> Self:
        return type(self)(predictor.take(rows) for predictor in self)

    @property
    def linear(self) -> Array:
        """Marks the coordinates of coefficients, as against those of a τ."""
        return np.concatenate([np.full(each.design.shape[1], each.link != "spread") for each in self])

    def report(self, x: Array) -> Array:
        return np.concatenate([predictor.report(x) for predictor in self], axis=-1)

    def change(self, x: Array) -> Array:
        return block_diag(*(predictor.change(x) for predictor in self))

    def coordinates(self, params: Array) -> Array:
        return np.concatenate([predictor.coordinates(params) for predictor in self])


def row_columns(arrays: CountArrays) -> list[Array]:
    """All that tells one row's probability from another's, for folding equal rows."""
    sides = [side.matrix for side in (arrays.dispersion, arrays.zero) if side]
    designs = {id(design): design for design in arrays.designs}.values()
    return [
        column for table in (*designs, *sides, arrays.counts, arrays.observed, arrays.offsets) for column in table.T
    ]


class VariantLikelihood:
    """A `Likelihood` for independent rows, with equal rows counted once."""

    lower = None

    def __init__(self, arrays: CountArrays) -> None:
        self.arrays, self.kinds = arrays, kinds_of(row_columns(arrays), len(arrays.counts))
        first = members(self.kinds)
        self.counts, self.weights = floats(arrays.counts[first]), np.bincount(self.kinds, arrays.weights)
        self.predictors = Predictors.of(arrays).take(first)

    def report(self, x: Array) -> Array:
        return self.predictors.report(x)

    def change(self, x: Array) -> Array:
        return self.predictors.change(x)

    def coordinates(self, params: Array) -> Array:
        return self.predictors.coordinates(params)

    def evaluate(self, x: Array) -> Evaluation:
        def chunk(start: int, stop: int) -> tuple[float, Array, Array]:
            value, gradient, hessian = 0.0, np.zeros(len(x)), np.zeros((len(x), len(x)))
            with np.errstate(all="ignore"):  # a thread does not inherit the caller's setting
                for rows in self._slabs(start, stop):
                    predictors, w = self.predictors.take(rows), self.weights[rows]
                    jet = self._jet(predictors, rows, x)
                    value += float(w @ jet.value)
                    for k, one in enumerate(predictors):
                        gradient[one.at] += (w * jet.first[k]) @ one.design
                        for m, other in enumerate(predictors[: k + 1]):
                            hessian[one.at, other.at] += one.design.T * (w * jet.second[k, m]) @ other.design
            return value, gradient, hessian

        cost = len(self.predictors) * (6 if self.arrays.own else 0.5)
        parts = map_chunks(chunk, len(self.counts), cost)
        value, gradient, lower = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
        return Evaluation(float(value), gradient, np.tril(lower) + np.tril(lower, -1).T)

    def scores(self, x: Array, rows: slice) -> Array:
        """(rows, coordinates) for some of the model's rows, before their weights."""
        kinds, parts = self.kinds[rows], []
        for slab in self._slabs(0, len(kinds)):
            predictors = self.predictors.take(kinds[slab])
            first = self._jet(predictors, kinds[slab], x).first
            parts.append(np.hstack([each.design * first[k][:, None] for k, each in enumerate(predictors)]))
        return np.vstack(parts)

    def information(self, x: Array, rows: Array) -> Array:
        """(rows, linear, linear): each row's about the `linear` coordinates, before its weight."""
        kinds, parts = self.kinds[rows], []
        for slab in self._slabs(0, len(kinds)):
            predictors = self.predictors.take(kinds[slab])
            second = self._jet(predictors, kinds[slab], x).second
            designs = {k: each.design for k, each in enumerate(predictors) if each.link != "spread"}
            parts.append(
                np.block(
                    [
                        [
                            a[:, :, None] * (-second[max(k, m), min(k, m), :, None] * b)[:, None]
                            for m, b in designs.items()
                        ]
                        for k, a in designs.items()
                    ]
                )
            )
        return np.concatenate(parts)

    @property
    def linear(self) -> Array:
        return self.predictors.linear

    def _slabs(self, start: int, stop: int) -> Sequence[slice]:
        size = _SLAB // len(self.predictors) ** 2
        return [slice(low, min(low + size, stop)) for low in range(start, stop, size)]

    def _jet(self, predictors: Predictors, rows: Array | slice, x: Array) -> Jet:
        """The derivatives by each linear predictor."""
        links = [predictor.argument(x) for predictor in predictors]
        jet = row_jet(self.arrays, self.counts[rows], np.array([argument for argument, _, _ in links]))
        for k, (_, slope, bend) in enumerate(links):
            if predictors[k].link != "identity":
                jet.through(k, slope, bend)
        return jet
