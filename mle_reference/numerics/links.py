"""The links as vectorised functions, with the upper tail in its own right."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from mle_reference.arrays import Array, quiet
from mle_reference.errors import InputError, choose

_Function = Callable[[Array], Array]

_SMOOTH_OVER = {"logit": 0.8, "cauchit": 0.25}  # the step that resolves F, which for the others is 0.4


@dataclass(frozen=True)
class Link:
    """The latent error's distribution F. ``code`` selects it in the kernels."""

    name: str
    code: int
    variance: float  # for the Cauchy, which has none, that of the normal with the same quartiles
    cdf: _Function
    sf: _Function
    pdf: _Function
    quantile: _Function
    concave: bool = True  # whether the logarithm of a category's probability is

    @property
    def symmetric(self) -> bool:
        return not self.name.endswith("loglog")

    def cells(self, bounds: Array) -> Array:
        """(..., K) probabilities from (..., K − 1) rising bounds."""
        return _between(bounds > 0, self._outer_tails(bounds, bounds > 0))

    @quiet
    def averaged(self, bounds: Array, sd: Array) -> Array:
        """`cells` for (rows, K − 1) bounds, with a normal effect of each row's ``sd`` in the latent error."""
        widest = float(np.max(sd, initial=0, where=np.isfinite(sd)))
        if self.name == "probit" or widest == 0:
            return self.cells(bounds / np.sqrt(1 + sd * sd)[:, None])
        nodes, weights = self.grid(widest)
        bounds = bounds.T.copy()
        tails = np.zeros(bounds.size)
        batch = max(1, 50_000 // bounds.size)
        upper, odds = bounds > 0, np.exp(np.abs(bounds))
        for at in (slice(start, start + batch) for start in range(0, len(nodes), batch)):
            shifts = nodes[at, None, None] * sd
            if self.name == "logit" and widest < 100:  # one exponential then serves all of a row's bounds
                each = 1 / (1 + odds * np.exp(shifts))
            else:
                each = self._outer_tails(bounds - shifts, upper)
            tails += weights[at] @ each.reshape(len(each), -1)
        return _between(upper.T, tails.reshape(bounds.shape).T)

    def grid(self, sd: float) -> tuple[Array, Array]:
        """A `normal_grid` that resolves F under an effect with this standard deviation."""
        return normal_grid(sd / _SMOOTH_OVER.get(self.name, 0.4))

    def _outer_tails(self, bounds: Array, upper: Array) -> Array:
        """The chance of lying above the ``upper`` bounds, and below the others."""
        if self.symmetric:
            return self.cdf(bounds * np.where(upper, -1.0, 1.0))
        return np.where(upper, self.sf(bounds), self.cdf(bounds))

    def error_variance(self) -> float:
        """For a result that is a share of the latent variance."""
        if self.name == "cauchit":
            raise InputError("The cauchit's latent error has no variance, so there is no intraclass correlation.")
        return self.variance

    def __reduce__(self) -> tuple[Callable[[str], "Link"], tuple[str]]:
        return link_named, (self.name,)


def _between(upper: Array, tails: Array) -> Array:
    """The categories' probabilities from the bounds' outer tails, in which the small ones do not cancel."""
    zero = np.zeros((*tails.shape[:-1], 1))
    # The distribution function, less 1 at the upper bounds.
    below = np.concatenate([zero, np.where(upper, -tails, tails), zero], axis=-1)
    return np.diff(below) + np.diff(np.concatenate([zero, upper, zero + 1], axis=-1))


LINKS = {
    "logit": Link(
        "logit",
        0,
        np.pi**2 / 3,
        special.expit,
        lambda x: special.expit(-x),
        lambda x: special.expit(x) * special.expit(-x),
        special.logit,
    ),
    "probit": Link(
        "probit",
        1,
        1.0,
        special.ndtr,
        lambda x: special.ndtr(-x),
        lambda x: np.exp(-x * x / 2) / np.sqrt(2 * np.pi),
        special.ndtri,
    ),
    "cloglog": Link(
        "cloglog",
        2,
        np.pi**2 / 6,
        lambda x: -np.expm1(-np.exp(x)),
        lambda x: np.exp(-np.exp(x)),
        lambda x: np.exp(x - np.exp(x)),
        lambda p: np.log(-np.log1p(-p)),
    ),
    "loglog": Link(
        "loglog",
        3,
        np.pi**2 / 6,
        lambda x: np.exp(-np.exp(-x)),
        lambda x: -np.expm1(-np.exp(-x)),
        lambda x: np.exp(-x - np.exp(-x)),
        lambda p: -np.log(-np.log(p)),
    ),
    "cauchit": Link(
        "cauchit",
        4,
        special.ndtri(0.75) ** -2,
        lambda x: np.arctan2(1, -x) / np.pi,
        lambda x: np.arctan2(1, x) / np.pi,
        lambda x: 1 / (np.pi * (1 + x * x)),
        lambda p: -1 / np.tan(np.pi * p),
        concave=False,
    ),
}


def normal_grid(sharpness: float) -> tuple[Array, Array]:
    """Nodes and weights for the mean of a function of a standard normal, which changes over 1 / ``sharpness``.

    The trapezoid rule gains digits geometrically once its step resolves both the density and the function.
    """
    step = max(1 / np.hypot(1.25, sharpness), 0.005)
    half = int(6.5 / step) + 1
    nodes = step * np.arange(-half, half + 1)
    weights = np.exp(-nodes * nodes / 2)
    return nodes, weights / weights.sum()


def link_named(name: str) -> Link:
    """The link of that name."""
    choose("link", name, list(LINKS))
    return LINKS[name]
