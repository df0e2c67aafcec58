"""The integral of a density, from its draws, by bridge sampling (Meng and Wong 1996; Gronau and others 2017).

Half of each chain fits a normal proposal g. With q the density, the integral is then E_g[q·h] / E_q[g·h], for the
bridge h that makes the error least. The error is Frühwirth-Schnatter's (2004).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from bayes_models.stack import chain_diagnostics
from mle_reference.arrays import Array
from mle_reference.errors import InputError


class Integral(NamedTuple):
    log: float
    mcse: float  # of the logarithm


class _Proposal:
    """Normal. The first ``correlated`` coordinates have a full covariance, and the others are independent."""

    def __init__(self, points: Array, correlated: int) -> None:
        self.correlated, self.origin = correlated, points.mean(axis=0)
        self.root = np.asarray(np.linalg.qr((points - self.origin)[:, :correlated], mode="r"))
        whitened = self._whitened(points)
        low, self.centre, high = np.quantile(whitened, special.ndtr([-1.5, 0, 1.5]), axis=0)
        self.scale = (high - low) / 3  # by quantiles, as a prior may have no variance

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        points = self.centre + self.scale * rng.standard_normal((count, len(self.scale)))
        points[:, : self.correlated] = points[:, : self.correlated] @ self.root
        return self.origin + points

    def logp(self, points: Array) -> Array:
        standard = (self._whitened(points) - self.centre) / self.scale
        volume = np.log(np.sqrt(2 * np.pi) * self.scale).sum() + np.log(np.abs(self.root.diagonal())).sum()
        return -(standard**2).sum(axis=1) / 2 - volume

    def _whitened(self, points: Array) -> Array:
        moved = points - self.origin
        moved[:, : self.correlated] = linalg.solve_triangular(self.root, moved[:, : self.correlated].T, trans="T").T
        return moved


def integral(logp: Callable[[Array], Array], draws: Array, correlated: int, rng: np.random.Generator) -> Integral:
    """``draws`` are (chains, draws, coordinates). Any at which ``logp`` is −inf drop out."""
    first, second = (half.reshape(-1, draws.shape[2]) for half in np.array_split(draws, 2, axis=1))
    if len(second) < max(100, 5 * correlated):
        raise InputError(f"Bridge sampling needs at least {max(200, 10 * correlated):,} draws here. Sample more.")
    proposal = _Proposal(first, correlated)
    own, proposed = (
        np.nan_to_num(logp(points) - proposal.logp(points), nan=-np.inf, neginf=-np.inf)
        for points in (second, proposal.draw(len(second), rng))
    )
    inside = np.isfinite(own)
    if inside.sum() < 50 or not np.isfinite(proposed).any():
        raise InputError("Too few draws meet the model's constraints for bridge sampling. Sample more.")

    def terms(log: float) -> tuple[Array, Array]:
        """g·h at the density's draws, and q·h at the proposal's, which have one mean at the solution."""
        return special.expit(log - own[inside]), special.expit(proposed - log)

    def gap(log: float) -> float:
        one, other = terms(log)
        return float(one.mean() - other.mean())

    both = np.append(own[inside], proposed[np.isfinite(proposed)])
    log = optimize.brentq(gap, both.min() - 40, both.max() + 40, xtol=1e-8)
    at_own, at_proposed = terms(log)
    departures = np.zeros(len(own))
    departures[inside] = (at_own / at_own.mean() - 1) / inside.mean()
    of_chains = chain_diagnostics(departures.reshape(len(draws), -1))[0]
    return Integral(log, float(np.hypot(of_chains, at_proposed.std() / at_proposed.mean() / np.sqrt(len(proposed)))))
