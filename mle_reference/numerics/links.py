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

    def cells(self, bounds: Array) -> Array:
        """(..., K) probabilities from (..., K − 1) rising bounds, by the tail that does not cancel."""
        zero, one = np.zeros_like(bounds[..., :1]), np.ones_like(bounds[..., :1])
        below = np.concatenate([zero, self.cdf(bounds), one], axis=-1)
        above = np.concatenate([one, self.sf(bounds), zero], axis=-1)
        return np.where(below[..., :-1] > 0.5, -np.diff(above), np.diff(below)) + 0.0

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


def link_named(name: str) -> Link:
    """The link of that name."""
    choose("link", name, list(LINKS))
    return LINKS[name]
