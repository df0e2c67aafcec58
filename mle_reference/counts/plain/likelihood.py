"""The plain model's log-likelihood with its analytic score and Hessian, in search coordinates.

The coefficients are those of standardised designs. τ is searched as log(1 + τM̄), the log of a typical row's
variance ratio: it is 0 on the boundary and of order one whether the counts are units or millions.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mle_reference.arrays import Array, floats
from mle_reference.counts.arrays import CountArrays
from mle_reference.numerics.matrices import block_diagonal, standardiser
from mle_reference.numerics.optimise import Evaluation
from mle_reference.numerics.threads import map_chunks
from mle_reference.responses.inverse_gaussian import row_terms
from mle_reference.responses.kernels.inverse_gaussian import split_constants

_STIFF = 1e3  # curvature for each row, above which a direction is rescaled


@dataclass(frozen=True, eq=False)
class CountLikelihood:
    """A `Likelihood`. With coordinates x, the standardised coefficients are ``basis @ x[:-1]``."""

    counts: Array
    designs: tuple[Array, ...]  # standardised
    offsets: Array  # −inf where a count is left out, which makes its mean 0
    weights: Array
    blocks: list[slice]
    to_user: Array  # from standardised coefficients to the user's
    basis: Array
    typical: float  # M̄, the mean total
    constant: float

    @classmethod
    def of(cls, arrays: CountArrays) -> Self:
        scaled: dict[int, tuple[Array, Array]] = {}
        for design in arrays.designs:
            if id(design) not in scaled:
                change = standardiser(design) if design.size else np.zeros((0, 0))
                scaled[id(design)] = (design @ change, change)
        designs, changes = zip(*(scaled[id(design)] for design in arrays.designs), strict=True)
        counts = floats(arrays.counts)
        weights = arrays.weights
        to_user = block_diagonal(*changes)
        offsets = np.where(arrays.observed, arrays.offsets, -np.inf)
        typical = float((weights @ counts).sum() / weights.sum())
        constant = float(weights @ split_constants(counts)) if len(designs) > 1 else 0.0
        return cls(counts, designs, offsets, weights, arrays.blocks, to_user, np.eye(len(to_user)), typical, constant)

    @property
    def lower(self) -> Array:
        return np.append(np.full(self.basis.shape[1], -np.inf), 0.0)

    def tau(self, x: Array) -> float:
        return float(np.expm1(x[-1]) / self.typical)

    def report(self, x: Array) -> Array:
        return np.append(self.to_user @ (self.basis @ x[:-1]), self.tau(x))

    def coordinates(self, params: Array) -> Array:
        return self.point(np.linalg.solve(self.to_user, params[:-1]), params[-1])

    def point(self, standardised: Array, tau: float) -> Array:
        """The coordinates of standardised coefficients and τ. The columns of ``basis`` are orthogonal."""
        return np.append(standardised @ self.basis / np.sum(self.basis**2, axis=0), np.log1p(tau * self.typical))

    def jacobian(self, x: Array) -> Array:
        """The derivatives of `report`."""
        return self._chain(x, self.to_user @ self.basis)

    def log_means(self, x: Array, rows: Array | slice = slice(None)) -> Array:
        coefficients, eta = self.basis @ x[:-1], self.offsets[rows].copy()
        for j, (design, at) in enumerate(zip(self.designs, self.blocks, strict=True)):
            eta[:, j] += design[rows] @ coefficients[at]
        return eta

    def evaluate(self, x: Array) -> Evaluation:
        def chunk(start: int, stop: int) -> tuple[float, Array, Array]:
            rows, size = slice(start, stop), len(self.basis) + 1
            w = self.weights[rows]
            with np.errstate(all="ignore"):  # a thread does not inherit the caller's setting
                (value, d_t, d_tt, d_at, between, _), (shares, scores, within) = self._terms(x, rows)
                gradient, hessian = np.empty(size), np.empty((size, size))
                if len(self.designs) > 1:
                    shared = np.hstack([own[rows] * shares[j, :, None] for j, own in enumerate(self.designs)])
                    hessian[:-1, :-1] = shared.T * (w * between) @ shared
                for j, at in enumerate(self.blocks):
                    design = self.designs[j][rows]
                    gradient[at] = (w * scores[j]) @ design
                    hessian[at, at] = design.T * (w * within[j]) @ design
                    hessian[at, -1] = hessian[-1, at] = (w * d_at * shares[j]) @ design
                gradient[-1], hessian[-1, -1] = np.sum(w * d_t), np.sum(w * d_tt)
                return float(np.sum(w * value)), gradient, hessian

        chunks = map_chunks(chunk, len(self.counts), cost=len(self.designs) / 2)
        value, gradient, hessian = (sum(parts) for parts in zip(*chunks, strict=True))
        chain = self._chain(x, self.basis)
        gradient, hessian = gradient @ chain, chain.T @ hessian @ chain
        hessian[-1, -1] += gradient[-1]  # τ is exponential in its coordinate
        return Evaluation(value + self.constant, gradient, (hessian + hessian.T) / 2)

    def by_row(self, x: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The rows' scores and their information about the coefficients, as `Units` takes them, before the weights."""
        (_, d_t, _, _, between, _), (shares, slopes, within) = self._terms(x, slice(None))
        columns = np.vstack([design.T for design in self.designs])  # the rows come last, where NumPy is quickest
        owners = np.repeat(range(len(self.designs)), [design.shape[1] for design in self.designs])

        def information(rows: Array) -> Array:
            own = columns.take(rows, axis=1)
            shared = own * shares.take(rows, axis=1)[owners]
            found = shared[:, None] * (shared * -between[rows])
            for at, curvature in zip(self.blocks, within, strict=True):
                np.multiply(own[at, None], own[at] * -curvature[rows], out=found[at, at])
            found = found.transpose(2, 0, 1)
            return found if np.array_equal(self.basis, np.eye(len(self.basis))) else self.basis.T @ found @ self.basis

        return np.vstack([columns * slopes[owners], d_t]).T @ self._chain(x, self.basis), information

    def conditioned(self, x: Array, at: Evaluation) -> tuple[Self, Array, Evaluation]:
        """The same likelihood, point and evaluation, in coordinates where no direction is far stiffer than the rest.

        Counts of 10⁸ fix the ratios of a row's means 10⁸ times more sharply than their common level, which would
        pass for a singular information.
        """
        if not at.usable:
            return self, x, at
        lengths = np.linalg.norm(self.basis, axis=0)
        values, vectors = np.linalg.eigh(at.hessian[:-1, :-1] / np.outer(lengths, lengths))
        stiffness = np.maximum(np.abs(values) / (_STIFF * self.weights.sum()), 1)
        if (stiffness == 1).all() and (np.abs(lengths - 1) < 1e-5).all():
            return self, x, at
        other = replace(self, basis=self.basis / lengths @ vectors / np.sqrt(stiffness))
        moved = np.append(other.point(self.basis @ x[:-1], 0.0)[:-1], x[-1])
        return other, moved, other.evaluate(moved)

    def _terms(self, x: Array, rows: slice) -> tuple[Array, Array]:
        eta = self.log_means(x, rows)
        return row_terms(self.counts[rows], np.exp(eta), self.tau(x), eta)

    def _chain(self, x: Array, of_coefficients: Array) -> Array:
        """The derivatives of some coefficients and of τ by the coordinates."""
        return block_diagonal(of_coefficients, np.exp(x[None, -1:]) / self.typical)
