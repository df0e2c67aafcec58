"""The model's numbers: as the user gave them, and sorted and standardised for the search."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from mle_reference.arrays import Array, floats, integers
from mle_reference.numerics.links import Link, link_named
from mle_reference.numerics.matrices import standardiser
from mle_reference.numerics.replication import Replicates
from mle_reference.numerics.sandwich import Strata

MAX_PARAMETERS = 2_000


@dataclass(frozen=True, eq=False)
class GeeCovariates:
    """What the marginal model needs of any rows, fitted or new."""

    design: Array  # (rows, coefficients), with no intercept: x
    nominal: Array  # (rows, columns): w
    offset: Array


@dataclass(frozen=True, eq=False)
class GeeArrays(GeeCovariates):
    """All that either engine reads, in the order of the model's data.

    P(Y ≤ k) = F(γ_k − x'β − w'α_k − offset). The parameters are γ, then β, then each nominal column's α.
    """

    link: str
    categories: int
    response: Array  # (rows,), 0 to K − 1
    nominal_names: tuple[str, ...]
    scale_weights: Array  # (rows,); in a survey, the sampling weights over their mean
    cluster: Array  # (rows,), 0 to clusters − 1
    cluster_weights: Array  # (clusters,)
    time: Array  # (rows,), the rank among all times
    time_count: int
    timed: bool  # whether the user gave times, or they are mere positions
    # An estimated structure's name, or the form of ``fixed``: "fixed" for the whole matrix, "fixed times" for
    # correlations between times that multiply the mean diagonal block, "fixed block" for one block for all pairs.
    structure: str
    fixed: Array | None
    strata: Strata | None
    unit: Array | None = None  # (clusters,): each one's independent unit, where that is an outer group
    replicates: Replicates | None = None  # a survey's, which take the place of its strata in the covariance
    sampled: bool = False  # whether ``cluster_weights`` are sampling weights, and not repeats

    @property
    def width(self) -> int:
        return self.design.shape[1] + (self.categories - 1) * (1 + self.nominal.shape[1])

    @property
    def correlation_name(self) -> str:
        """The ``structure`` as users know it, for whom a matrix in any form is "fixed"."""
        return self.structure.split()[0]


@dataclass(frozen=True)
class Panel:
    """The rows in the order of cluster and time. The user's parameters are ``change @ x + origin``."""

    link: Link
    cuts: int  # K − 1
    order: Array  # each row's place in the model's data
    codes: Array
    design: Array  # centred, with orthogonal columns
    nominal: Array  # likewise, and orthogonal to the design
    offset: Array
    scale: Array  # the scale weights
    times: Array
    time_count: int
    timed: bool
    starts: Array  # (clusters + 1,): each one's first row
    weights: Array  # (clusters,)
    kept_clusters: Array  # each cluster's number in the model's arrays
    change: Array
    origin: Array

    @classmethod
    def of(cls, arrays: GeeArrays) -> Self:
        order = np.argsort(arrays.cluster * arrays.time_count + arrays.time, kind="stable")
        m = arrays.categories - 1
        r = arrays.nominal.shape[1]
        typical_offset = np.median(arrays.offset)
        columns = np.hstack([arrays.nominal, arrays.design])[order]
        centre = columns.mean(axis=0)
        columns -= centre
        standardising = standardiser(columns) if columns.size else np.eye(0)
        return cls(
            link=link_named(arrays.link),
            cuts=m,
            order=order,
            codes=integers(arrays.response[order]),
            design=floats(columns @ standardising[:, r:]),
            nominal=floats(columns @ standardising[:, :r]),
            offset=arrays.offset[order] - typical_offset,
            scale=floats(arrays.scale_weights[order]),
            times=integers(arrays.time[order]),
            time_count=arrays.time_count,
            timed=arrays.timed,
            starts=integers(np.append(0, np.cumsum(np.bincount(arrays.cluster)))),
            weights=floats(arrays.cluster_weights),
            kept_clusters=np.arange(len(arrays.cluster_weights)),
            change=_change(m, r, centre, standardising),
            origin=np.append(np.full(m, typical_offset), np.zeros(arrays.width - m)),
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

    @cached_property
    def lags(self) -> Array:
        """The times since each row's forerunner in its cluster, or 0 for the first."""
        return np.where(np.diff(self.cluster, prepend=-1) == 0, np.diff(self.times, prepend=0), 0)

    def report(self, x: Array) -> Array:
        return self.change @ x + self.origin

    def coordinates(self, params: Array) -> Array:
        return np.linalg.solve(self.change, params - self.origin)

    def predictor(self, x: Array) -> Array:
        return np.einsum("ij,j->i", self.design, x[self.cuts : self.cuts + self.design.shape[1]]) + self.offset

    def thresholds(self, x: Array) -> Array:
        """(rows, K − 1) with nominal effects, and otherwise (1, K − 1)."""
        if not self.nominal.size:
            return x[None, : self.cuts]
        effects = x[self.cuts + self.design.shape[1] :].reshape(-1, self.cuts)
        return x[: self.cuts] - np.einsum("ij,jk->ik", self.nominal, effects)

    def bounds(self, x: Array) -> Array:
        """(rows, K − 1): each threshold less the row's predictor."""
        return self.thresholds(x) - self.predictor(x)[:, None]

    def bound_slopes(self, rows: Array, cuts: Array) -> Array:
        """The derivatives in x of one bound of each of some rows."""
        own = np.eye(self.cuts)[cuts]
        nominal = self.nominal[rows, :, None] * own[:, None]
        return np.hstack([own, -self.design[rows], -nominal.reshape(len(rows), self.nominal.shape[1] * self.cuts)])

    def gap_slopes(self, rows: Array, cuts: Array) -> Array:
        """Those of the gap between that bound and the next."""
        return self.bound_slopes(rows, cuts + 1) - self.bound_slopes(rows, cuts)

    def without(self, dropped: Array) -> Self:
        """The panel less some rows, in the same coordinates."""
        sizes = np.add.reduceat(integers(~dropped), self.starts[:-1])
        by_row = ("order", "codes", "design", "nominal", "offset", "scale", "times")
        rows = {name: getattr(self, name)[~dropped] for name in by_row}
        rows["kept_clusters"] = self.kept_clusters[sizes > 0]
        return replace(self, starts=np.append(0, np.cumsum(sizes[sizes > 0])), weights=self.weights[sizes > 0], **rows)


def _change(m: int, r: int, centre: Array, standardising: Array) -> Array:
    """The Jacobian of the user's parameters. ``standardising`` acts on the r nominal columns and then the design."""
    q = len(standardising) - r
    change = np.eye(m + q + r * m)
    slopes, nominal = slice(m, m + q), slice(m + q, None)
    change[slopes, slopes] = standardising[r:, r:]
    change[nominal, nominal] = np.kron(standardising[:r, :r], np.eye(m))
    change[nominal, slopes] = np.repeat(standardising[:r, r:], m, axis=0)
    change[:m] += centre[r:] @ change[slopes] + np.kron(centre[:r], np.eye(m)) @ change[nominal]
    return change
