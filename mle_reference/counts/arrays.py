"""The model as plain arrays: all that the likelihood and the graph read."""

from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from mle_reference.arrays import Array
from mle_reference.latent.levels import Level, parameter_names
from mle_reference.responses.counts import CountDistribution
from mle_reference.responses.inverse_gaussian import INVERSE_GAUSSIAN

MAX_VARIANT_RESPONSES = 30  # a variant holds the second derivatives of all pairs of counts
ABSENT = -40.0  # the value shown for a log τ, or for the logit of an inflation, that is 0 on its boundary


class Side(NamedTuple):
    """The design of log τ or of the zeros' logit."""

    matrix: Array  # (rows, columns)
    offset: Array
    columns: tuple[str, ...]

    def at(self, coefficients: Array) -> Array:
        return self.matrix @ coefficients + self.offset

    def take(self, rows: Array) -> "Side":
        return Side(self.matrix[rows], self.offset[rows], self.columns)


class Positions(NamedTuple):
    """Where the parameters stand that follow the coefficients. A part that the model lacks has an empty slice."""

    own: slice  # each count's own τ
    tau: slice  # τ, or the coefficients of log τ
    zero: slice
    effects: slice  # standard deviations and correlations


@dataclass(frozen=True, eq=False)
class CountArrays:
    """The parameters are each response's coefficients in turn, and then those of `Positions`."""

    responses: tuple[str, ...]
    counts: Array  # (rows, responses), 0 where missing
    observed: Array  # (rows, responses), boolean
    designs: tuple[Array, ...]  # (rows, columns) for each response; those that share covariates share the array
    columns: tuple[tuple[str, ...], ...]  # the designs' column names; Intercept, where there is one, is first
    offsets: Array  # (rows, responses)
    weights: Array  # (rows,)

    # The variants. With all at their defaults the model is *plain*.
    own: bool = False  # each count has a factor of its own too
    held: bool = False  # the shared factor's τ is 0
    dispersion: Side | None = None
    zero: Side | None = None
    hurdle: bool = False  # whether ``zero`` is a hurdle's, and not an inflation's
    levels: tuple[Level, ...] = ()
    distribution: CountDistribution = INVERSE_GAUSSIAN

    # What the standard errors allow for.
    cluster_weights: Array = field(default_factory=lambda: np.ones(0))  # one for each cluster of the first level
    sampled: bool = False  # whether the outermost clusters, or else the rows, have sampling weights and not repeats
    clusters: Array | None = None  # each row's, under ``groups=``

    @property
    def is_plain(self) -> bool:
        varied = self.own or self.held or self.dispersion or self.zero or self.levels
        return not varied and (self.distribution.key, self.distribution.power) == (INVERSE_GAUSSIAN.key, 2)

    @property
    def names(self) -> list[str]:
        tau = [f"log_tau[{name}]" for name in self.dispersion.columns] if self.dispersion else ["tau"]
        means = zip(self.responses, self.columns, strict=True)
        return [
            *(f"{response}[{name}]" for response, columns in means for name in columns),
            *(f"tau[{response}]" for response in self.responses if self.own),
            *([] if self.held else tau),
            *(f"zero[{name}]" for name in (self.zero.columns if self.zero else ())),
            *parameter_names(self.levels),
        ]

    @property
    def blocks(self) -> list[slice]:
        """Where each response's coefficients stand among the parameters."""
        return [slice(*ends) for ends in pairwise(accumulate(map(len, self.columns), initial=0))]

    @property
    def at(self) -> Positions:
        tau_size = len(self.dispersion.columns) if self.dispersion else 1
        sizes = [
            len(self.responses) if self.own else 0,
            0 if self.held else tau_size,
            len(self.zero.columns) if self.zero else 0,
            len(parameter_names(self.levels)),
        ]
        return Positions(*(slice(*ends) for ends in pairwise(accumulate(sizes, initial=self.blocks[-1].stop))))

    @property
    def tau_positions(self) -> range:
        """Where the variances of the factors stand: the counts' own, and the shared one unless it has terms."""
        at = self.at
        return range(at.own.start, at.own.stop if self.dispersion else at.tau.stop)

    def log_means(self, params: Array) -> Array:
        """(rows, responses), for missing counts too. They are log μ: before any zeros or random effects."""
        return self.offsets + np.column_stack([x @ params[at] for x, at in zip(self.designs, self.blocks, strict=True)])

    def taus(self, params: Array) -> Array:
        """(rows,) values of the shared τ."""
        if self.dispersion:
            return np.exp(self.dispersion.at(params[self.at.tau]))
        return np.full(len(self.offsets), 0.0 if self.held else max(params[self.at.tau.start], 0.0))

    def plain(self) -> "CountArrays":
        """The same counts and means, with one τ and nothing else."""
        return CountArrays(
            self.responses, self.counts, self.observed, self.designs, self.columns, self.offsets, self.weights
        )

    def only(self, j: int) -> "CountArrays":
        """The plain model of one response, in the rows that have it."""
        seen = self.observed[:, j]
        counts, observed, offsets = (array[seen, j][:, None] for array in (self.counts, self.observed, self.offsets))
        design = self.designs[j][seen]
        return CountArrays(
            (self.responses[j],), counts, observed, (design,), (self.columns[j],), offsets, self.weights[seen]
        )
