"""The model's numbers: as the user gave them, and sorted and standardised for the search."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from mle_reference.arrays import Array, floats, integers
from mle_reference.numerics.links import Link, link_named
from mle_reference.numerics.matrices import standardiser


@dataclass(frozen=True, eq=False)
class GeeArrays:
    """All that either engine reads, in the order of the model's data."""

    link: str
    categories: int
    response: Array  # (rows,), 0 to K − 1
    design: Array  # (rows, coefficients), with no intercept
    offset: Array
    scale_weights: Array  # (rows,)
    cluster: Array  # (rows,), 0 to clusters − 1
    cluster_weights: Array  # (clusters,)
    time: Array  # (rows,), the rank among all times
    time_count: int
    # An estimated structure's name, or the form of ``fixed``: "fixed" for the whole matrix, "fixed times" for
    # correlations between times that multiply the mean diagonal block, "fixed block" for one block for all pairs.
    structure: str
    fixed: Array | None


@dataclass(frozen=True)
class Panel:
    """The rows in the order of cluster and time. The user's parameters are ``change @ x + origin``."""

    link: Link
    cuts: int
    order: Array  # each row's place in the model's data
    codes: Array
    design: Array  # centred, with orthogonal columns
    offset: Array
    scale: Array
    times: Array
    time_count: int
    starts: Array  # (clusters + 1,)
    weights: Array  # (clusters,)
    change: Array
    origin: Array

    @classmethod
    def of(cls, arrays: GeeArrays) -> Self:
        order = np.argsort(arrays.cluster * arrays.time_count + arrays.time, kind="stable")
        m, q = arrays.categories - 1, arrays.design.shape[1]
        design, middle, change = arrays.design[order], np.median(arrays.offset), np.eye(m + q)
        if q:
            centre = design.mean(axis=0)
            design -= centre
            change[m:, m:] = standardiser(design)
            change[:m, m:] = centre @ change[m:, m:]
        return cls(
            link=link_named(arrays.link),
            cuts=m,
            order=order,
            codes=integers(arrays.response[order]),
            design=floats(design @ change[m:, m:]),
            offset=arrays.offset[order] - middle,
            scale=floats(arrays.scale_weights[order]),
            times=integers(arrays.time[order]),
            time_count=arrays.time_count,
            starts=integers(np.append(0, np.cumsum(np.bincount(arrays.cluster)))),
            weights=floats(arrays.cluster_weights),
            change=change,
            origin=np.append(np.full(m, middle), np.zeros(q)),
        )

    @property
    def width(self) -> int:
        return len(self.origin)

    @cached_property
    def sizes(self) -> Array:
        return np.diff(self.starts)

    @cached_property
    def row_weights(self) -> Array:
        return np.repeat(self.weights, self.sizes)

    @cached_property
    def cluster(self) -> Array:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def report(self, x: Array) -> Array:
        return self.change @ x + self.origin

    def coordinates(self, params: Array) -> Array:
        return np.linalg.solve(self.change, params - self.origin)

    def predictor(self, x: Array) -> Array:
        return np.einsum("ij,j->i", self.design, x[self.cuts :]) + self.offset

    def bounds(self, x: Array) -> Array:
        """(rows, K − 1): each threshold less the row's predictor."""
        return x[: self.cuts] - self.predictor(x)[:, None]

    def without(self, dropped: Array) -> Self:
        """The panel less some rows, in the same coordinates."""
        sizes = np.add.reduceat(integers(~dropped), self.starts[:-1])
        rows = {
            name: getattr(self, name)[~dropped] for name in ("order", "codes", "design", "offset", "scale", "times")
        }
        return replace(self, starts=np.append(0, np.cumsum(sizes[sizes > 0])), weights=self.weights[sizes > 0], **rows)
