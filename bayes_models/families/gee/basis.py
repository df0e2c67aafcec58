"""The search's coordinates x: thresholds at the covariates' means, then the effects of orthonormal columns."""

from typing import TYPE_CHECKING

import numpy as np
import pytensor.tensor as pt

from bayes_models.algebra import Array, Tensor, constant
from bayes_models.graphs.scaling import whitener
from bayes_models.responses import links

if TYPE_CHECKING:
    from mle_reference.families.gee.arrays import GeeArrays


class Basis:
    """A row's bounds are γ_k − x'β − w'α_k − offset. The parameters are γ, β, then each nominal column's α."""

    def __init__(self, arrays: "GeeArrays", names: tuple[str, ...]) -> None:
        self.arrays, self.names = arrays, names
        self.m = m = arrays.categories - 1
        self.common = slice(m, m + arrays.design.shape[1])  # the places of β
        self.at_cut = [slice(self.common.stop + k, None, m) for k in range(m)]  # and of each threshold's α
        weights = arrays.cluster_weights[arrays.cluster] if arrays.strata is None else arrays.scale_weights
        self.shares = weights / weights.sum()
        typical_offset = float(np.median(arrays.offset))

        # The nominal columns come first, so that the others may borrow from them and keep one effect.
        columns = np.hstack([arrays.nominal, arrays.design])
        means = self.shares @ columns
        whitening = whitener(columns - means, weights)
        self.nominal, self.design = np.hsplit((columns - means) @ whitening, [arrays.nominal.shape[1]])
        self.offset = arrays.offset - typical_offset
        self.to_user = np.eye(len(names))
        places = np.arange(len(names))
        self._origin = np.where(places < m, typical_offset, 0.0)
        self.centres: dict[str, dict[str, float]] = {}  # the weights that take each threshold to the means
        for k, own in enumerate(self.at_cut):
            at = np.append(places[own], places[self.common])
            self.to_user[np.ix_(at, at)] = whitening
            self.to_user[k, at] = means @ whitening
            self.centres[names[k]] = {names[j]: -mean for j, mean in zip(at, means, strict=True)}

    def params(self, x: Tensor) -> Tensor:
        """The user's parameters at search coordinates."""
        return pt.dot(constant(self.to_user), x) + constant(self._origin)

    def coordinates(self, params: Tensor) -> Tensor:
        """The inverse of `params`."""
        return pt.dot(constant(np.linalg.inv(self.to_user)), params - constant(self._origin))

    def neutral(self) -> Array:
        """The marginal thresholds, and no effects."""
        below = np.cumsum(np.bincount(self.arrays.response, self.shares))[:-1]
        return np.append(links.quantile(self.arrays.link, below), np.zeros(len(self.names) - self.m))

    def gaps(self, x: Array) -> Array:
        """Between each row's neighbouring thresholds. Without nominal effects one row stands for all."""
        return np.diff(self._thresholds(x))

    def bounds(self, x: Array) -> Array:
        """(rows, K − 1)."""
        return self._thresholds(x) - (self.design @ x[self.common] + self.offset)[:, None]

    def traced_bounds(self, x: Tensor, rows: Array) -> Tensor:
        """`bounds` in PyTensor, for some rows."""
        location = constant(self.offset[rows])
        if self.design.size:
            location = location + pt.dot(constant(self.design[rows]), x[self.common])
        bounds = x[: self.m] - location[:, None]
        if self.nominal.size:
            bounds = bounds - pt.stack([pt.dot(constant(self.nominal[rows]), x[own]) for own in self.at_cut], axis=1)
        return bounds

    def by_coordinates(self, by_bound: Array, rows: Array | slice = slice(None)) -> Array:
        """The chain rule: derivatives in x, from (rows, any number, K − 1) derivatives in each row's bounds."""
        common = by_bound.sum(axis=2, keepdims=True) * self.design[rows, None]
        nominal = (by_bound * column[:, None, None] for column in self.nominal[rows].T)
        return np.concatenate([by_bound, -common, *(-part for part in nominal)], axis=2)

    def rising(self, params: Array) -> Array:
        """Which of (draws, parameters) have thresholds that rise in every row."""
        settings = np.unique(self.arrays.nominal, axis=0)
        steps = np.diff(params[:, self.common.stop :].reshape(len(params), -1, self.m))
        pairs = zip(np.diff(params[:, : self.m]), steps, strict=True)
        return np.array([(gaps > settings @ closing).all() for gaps, closing in pairs], bool)

    def _thresholds(self, x: Array) -> Array:
        if not self.nominal.size:
            return x[None, : self.m]
        return x[: self.m] - self.nominal @ x[self.common.stop :].reshape(-1, self.m)
