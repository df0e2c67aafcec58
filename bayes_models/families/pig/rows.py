"""The rows of a count model, and their log-probabilities at given parameters."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt

from bayes_models.families.pig import distribution
from bayes_models.families.pig.distribution import SMALL, logp_large, logp_poisson, logp_small
from bayes_models.graphs.algebra import Array, Matrix, Tensor, constant, spread_like
from bayes_models.graphs.latent.groupings import Clustered

_FEW = 200  # rows that are not worth splitting by the size of their counts


@dataclass(frozen=True)
class Rows(Clustered):
    """The first three are (rows, responses), with 0 where a count is missing. A side that is absent has no columns."""

    counts: Array
    seen: Array
    offsets: Array
    x: Array  # the distinct designs of the means, side by side
    dispersion: Array
    zero: Array

    def each_alone(self) -> "Rows":
        """Every row as a cluster of its own, with a weight of 1 and one effect."""
        count = len(self.cluster)
        return replace(self, z=np.ones((count, 1)), cluster=np.arange(count), weights=np.ones(count))


@dataclass(frozen=True)
class Values:
    """The parameters. A part that the model lacks is None."""

    coefficients: Sequence[Tensor]  # for each response
    columns: Sequence[slice]  # where its design stands in `Rows.x`
    own: Tensor  # (responses,)
    tau: Tensor  # τ, or the coefficients of log τ; None where it is held at 0
    zero: Tensor
    factor: Matrix  # T, with effects = Tθ

    def log_mean(self, rows: Rows, j: int) -> Tensor:
        """log μ of one response, before any random effect."""
        linear = constant(rows.x[:, self.columns[j]]) @ self.coefficients[j]
        return linear + constant(rows.offsets[:, j]) if rows.offsets[:, j].any() else linear

    def taus(self, dispersion: Tensor) -> Tensor:
        """The shared factor's variance: a scalar, or one for each row of the design of log τ."""
        if self.tau is None:
            return constant(0.0)
        return pt.exp(pt.dot(dispersion, self.tau)) if self.tau.ndim else self.tau


@dataclass(frozen=True)
class Cells:
    """One count in some rows, as a `quadrature.Part`. ``tau`` is None for a Poisson count."""

    rows: Rows
    counts: Array
    log_mean: Tensor
    tau: Tensor

    def logp(self, shift: Tensor = None) -> Tensor:
        """Each row's log-probability, with ``shift`` added to log μ."""
        counts, eta = self._at(shift)
        if self.tau is None:
            return logp_poisson(counts, eta)
        row = counts[..., None], pt.exp(eta)[..., None], eta[..., None], spread_like(self.tau, eta)
        return logp_of(*row, int(self.counts.max()))

    def slope_and_curvature(self, shift: Tensor) -> tuple[Tensor, Tensor]:
        """The log-probability's first derivative in log μ, and minus its second."""
        counts, eta = self._at(shift)
        mean = pt.exp(eta)
        if self.tau is None:
            return counts - mean, mean
        return distribution.slope_and_curvature(counts, mean, spread_like(self.tau, eta), int(self.counts.max()))

    def _at(self, shift: Tensor) -> tuple[Tensor, Tensor]:
        """The counts and log μ, with any further axes of ``shift``."""
        eta = self.log_mean if shift is None else spread_like(self.log_mean, shift) + shift
        return constant(self.counts.reshape(-1, *[1] * (eta.ndim - 1))), eta


def logp_of(counts: Tensor, means: Tensor, log_means: Tensor, tau: Tensor, most: int) -> Tensor:
    """For one of the groups of `by_size`, whose largest total is ``most``."""
    return (
        logp_small(counts, means, log_means, tau, most) if most <= SMALL else logp_large(counts, means, log_means, tau)
    )


def sizes(totals: Array) -> Array:
    """A number for each row, the same for totals that need a like number of terms."""
    return np.searchsorted([0, 3, 8, SMALL] if len(totals) > _FEW else [SMALL], totals)


def by_size(totals: Array) -> Iterator[Array]:
    """A mask of the rows for each of the `sizes`."""
    kinds = sizes(totals)
    return (kinds == kind for kind in np.unique(kinds))


def cells_of(values: Values, rows: Rows) -> list[Cells]:
    """Counts that are independent given a shift: one count, or several with factors of their own."""
    cells = []
    for j, seen in enumerate(rows.seen.T):
        having, poisson = rows.take(seen), values.own is None and values.tau is None
        for part in [having] if poisson else map(having.take, by_size(having.counts[:, j])):
            tau = None if poisson else values.taus(part.dispersion) if values.own is None else values.own[j]
            cells.append(Cells(part, part.counts[:, j], values.log_mean(part, j), tau))
    return cells


def shared_logp(values: Values, rows: Rows, hurdle: bool) -> Tensor:
    """Of rows of one group of `by_size`, whose counts have only the shared factor."""
    eta = pt.stack([values.log_mean(rows, j) for j in range(len(values.coefficients))], axis=1)
    means, tau = pt.exp(eta) if rows.seen.all() else pt.exp(eta) * rows.seen, values.taus(rows.dispersion)
    if values.tau is None and rows.seen.all():
        logp = logp_poisson(constant(rows.counts), eta).sum(axis=1)
    else:
        logp = logp_of(constant(rows.counts), means, eta, tau, int(rows.counts.sum(axis=1).max()))
    if values.zero is None:
        return logp
    at_zero, logit = distribution.log_zero(means[:, 0], tau), pt.dot(rows.zero, values.zero)
    return distribution.with_zeros(rows.counts[:, 0] == 0, logp, at_zero, logit, hurdle)
