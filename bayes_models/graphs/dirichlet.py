"""Many thresholds, through the shares of the categories that they cut from a logistic distribution.

Independent priors on thresholds act as an extra row in every category, spread far and wide. With about one real row to
a category, that stretches the latent scale and inflates every coefficient. A Dirichlet prior on the shares has the
weight of about three rows in all, however many the categories are.
"""

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy import special

from bayes_models.algebra import Array, Tensor

FEW_THRESHOLDS = 20


def concentration(categories: int) -> float:
    return 3 / categories


def log_shares(z: Tensor) -> Tensor:
    """Of the categories between some standardised thresholds, along the last axis."""
    below, above = -pt.softplus(-z), -pt.softplus(z)
    middle = below[..., 1:] + above[..., :-1] + pt.log(-pt.expm1(z[..., :-1] - z[..., 1:]))
    return pt.concatenate([below[..., :1], middle, above[..., -1:]], axis=-1)


def logp(thresholds: Tensor, alpha: float, mu: float, s: float) -> Tensor:
    """A term for each threshold. They add up to the joint log-density."""
    z = (thresholds - np.float64(mu)) / np.float64(s)
    count = pt.cast(thresholds.shape[-1], "float64")
    shares, alpha = log_shares(z), np.float64(alpha)
    common = (alpha - 1) * shares[..., -1:] + pt.gammaln((count + 1) * alpha) - (count + 1) * special.gammaln(alpha)
    return (alpha - 1) * shares[..., :-1] - pt.softplus(z) - pt.softplus(-z) - np.log(s) + common / count


def draw(shape: tuple[int, ...], rng: np.random.Generator, alpha: float, mu: float, s: float) -> Array:
    """Thresholds that rise along the last axis. Most shares are too small for a float, so they keep a least gap."""
    size = (*shape[:-1], shape[-1] + 1)
    logs = np.log(rng.gamma(alpha + 1, size=size)) - rng.exponential(size=size) / alpha
    below, above = (np.logaddexp.accumulate(each, axis=-1)[..., :-1] for each in (logs, logs[..., ::-1]))
    return mu + s * ((below - above[..., ::-1]).clip(-30, 30) + 1e-9 * np.arange(shape[-1]))


class Shares(Transform):
    """Rising thresholds from the logarithms of their categories' shares, over that of the last.

    Those are nearly independent in a posterior, which the logarithms of the gaps are not: the gaps' sum is known well.
    """

    name = "shares"
    ndim_supp = 1

    def __init__(self, typical: Array) -> None:
        lower, self.centre, upper = np.quantile(typical, [0.25, 0.5, 0.75])
        self.scale = np.float64(max((upper - lower) / np.log(9), np.ptp(typical) / 40))

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        shares = log_shares((value - self.centre) / self.scale)
        return shares[..., :-1] - shares[..., -1:]

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        below, above = self._log_sums(value)
        return self.centre + self.scale * (below - above)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        below, above = self._log_sums(value)
        whole = pt.log(1 + pt.exp(value).sum(axis=-1))
        return (value - below - above + whole[..., None] + np.log(self.scale)).sum(axis=-1) - whole

    @staticmethod
    def _log_sums(value: Tensor) -> tuple[Tensor, Tensor]:
        """Of the weights below each threshold, and of those above it."""
        weights = pt.concatenate([pt.exp(value), pt.ones_like(value[..., :1])], axis=-1)
        return pt.log(pt.cumsum(weights[..., :-1], axis=-1)), pt.log(pt.cumsum(weights[..., :0:-1], axis=-1)[..., ::-1])
