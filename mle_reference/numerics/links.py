"""The four links as vectorised functions, with the upper tail in its own right."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from mle_reference.arrays import Array
from mle_reference.errors import choose

_Function = Callable[[Array], Array]


@dataclass(frozen=True)
class Link:
    """The latent error's distribution F. ``code`` selects it in the kernels."""

    name: str
    code: int
    variance: float
    cdf: _Function
    sf: _Function
    pdf: _Function
    quantile: _Function
    concave: bool = True  # whether the logarithm of a category's probability is

    def cells(self, bounds: Array) -> Array:
        """(..., K) probabilities from (..., K − 1) rising bounds, by the tail that does not cancel."""
        zero, one = np.zeros_like(bounds[..., :1]), np.ones_like(bounds[..., :1])
        below = np.concatenate([zero, self.cdf(bounds), one], axis=-1)
        above = np.concatenate([one, self.sf(bounds), zero], axis=-1)
        return np.where(below[..., :-1] > 0.5, -np.diff(above), np.diff(below)) + 0.0

    def averaged(self, bounds: Array, sd: Array) -> Array:
        """`cells` for (rows, K − 1) bounds, with a normal effect of each row's ``sd`` in the latent error."""
        widest = float(np.max(sd, initial=0, where=np.isfinite(sd)))
        if self.name == "probit" or widest == 0:
            return self.cells(bounds / np.sqrt(1 + sd * sd)[:, None])
        nodes, weights = normal_grid(widest / (0.8 if self.name == "logit" else 0.4))
        total, batch = np.zeros((len(bounds), bounds.shape[1] + 1)), max(1, 50_000 // bounds.size)
        for at in (slice(start, start + batch) for start in range(0, len(nodes), batch)):
            total += np.einsum("q,qik->ik", weights[at], self.cells(bounds - nodes[at, None, None] * sd[:, None]))
        return total

    def __reduce__(self) -> tuple[Callable[[str], "Link"], tuple[str]]:
        return link_named, (self.name,)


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
}


def normal_grid(sharpness: float) -> tuple[Array, Array]:
    """Nodes and weights for the mean of a function of a standard normal, which changes over 1 / ``sharpness``.

    The trapezoid rule gains digits geometrically once its step resolves both the density and the function.
    """
    step = max(1 / np.hypot(1.25, sharpness), 0.005)
    nodes = step * np.arange(-(half := int(6.5 / step) + 1), half + 1)
    weights = np.exp(-nodes * nodes / 2)
    return nodes, weights / weights.sum()


def link_named(name: str) -> Link:
    """The link of that name."""
    choose("link", name, list(LINKS))
    return LINKS[name]
