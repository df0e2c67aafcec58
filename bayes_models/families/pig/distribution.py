"""The Poisson-inverse-Gaussian distribution for a user's own PyMC models."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import rv_size_is_none

from bayes_models.algebra import Tensor
from bayes_models.responses.inverse_gaussian import InverseGaussian, joint_logp, single_logp


def _factors(mu: Tensor, tau: Tensor, size: Tensor) -> Tensor:
    return InverseGaussian().draw_factor(tau, pt.broadcast_shape(mu, tau) if rv_size_is_none(size) else size)


def _single_draws(mu: Tensor, tau: Tensor, size: Tensor) -> Tensor:
    return pm.Poisson.dist(mu * _factors(mu, tau, size))


def _joint_draws(mu: Tensor, tau: Tensor, size: Tensor) -> Tensor:
    return pm.Poisson.dist(mu * _factors(mu[..., 0], tau, size)[..., None])


def _support_point(rv: Tensor, size: Tensor, mu: Tensor, tau: Tensor) -> Tensor:
    return pt.broadcast_to(pt.floor(mu), rv.shape).astype(rv.dtype)


def _arguments(mu: Any, tau: Any, joint: bool) -> tuple[list[Tensor], dict[str, Any]]:
    parameters = [pt.as_tensor(value, dtype="float64").astype("float64") for value in (mu, tau)]
    if joint and not parameters[0].ndim:
        raise ValueError("With ``joint=True``, mu needs a last axis with a mean for each count.")
    return parameters, {
        "dist": _joint_draws if joint else _single_draws,
        "logp": joint_logp if joint else single_logp,
        "support_point": _support_point,
        "signature": "(k),()->(k)" if joint else "(),()->()",
        "dtype": "int64",
        "class_name": "PoissonInverseGaussian",
    }


class PoissonInverseGaussian:
    """Counts with mean ``mu`` and variance ``mu + tau * mu**2``, for your own PyMC models. ``tau = 0`` is the Poisson.

    Parameters
    ----------
    name : str
        The variable's name in the model in context.
    mu : array or tensor
        The means.
    tau : float or tensor
        The variance of the inverse Gaussian factor.
    joint : bool
        By default each element is independent of the others, as in `pm.Poisson`. With True the counts along the last
        axis of ``mu`` share one factor, so that their covariances are ``tau * mu_j * mu_l``.
    **keywords
        PyMC's, such as ``observed``, ``shape`` and ``dims``.

    Examples
    --------
    >>> import bayes_models as bm, pymc as pm
    >>> with pm.Model():
    ...     bm.PoissonInverseGaussian("y", pm.Exponential("mean", 1), 0.5, observed=[0, 3, 1])
    y
    """

    def __new__(cls, name: str, mu: Any, tau: Any, *, joint: bool = False, **keywords: Any) -> Tensor:
        parameters, methods = _arguments(mu, tau, joint)
        return pm.CustomDist(name, *parameters, **methods, **keywords)

    @staticmethod
    def dist(mu: Any, tau: Any, *, joint: bool = False, **keywords: Any) -> Tensor:
        """The distribution outside a model, for `pm.logp`, `pm.draw` or `pm.Mixture`.

        Parameters
        ----------
        mu, tau, joint, **keywords
            As for the class.

        Returns
        -------
        TensorVariable
        """
        parameters, methods = _arguments(mu, tau, joint)
        return pm.CustomDist.dist(*parameters, **methods, **keywords)
