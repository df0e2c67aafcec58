"""A response as an observed PyMC variable: one weighted log-density for each row, and draws for any rows."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_models.algebra import Tensor
from bayes_models.responses.base import Distribution

if TYPE_CHECKING:
    from mle_reference.contract.spec import Spec


class Unseen(NamedTuple):
    """The random effects of clusters that the model has not seen, for which it has no variable. Both are (rows, j)."""

    loadings: Tensor  # z'T: how far each standard normal moves the row's predictor
    clusters: Tensor  # the number of its new cluster, under the number of rows; negative where the cluster is known

    def draw(self) -> Tensor:
        """z'b for each row. The rows of a new cluster share their effects."""
        noise = pm.Normal.dist(0, 1, size=self.clusters.shape)
        own = noise[pt.maximum(self.clusters, 0), pt.arange(self.clusters.shape[1])]
        return (self.loadings * own * (self.clusters >= 0)).sum(axis=-1)

    def beside(self, other: "Unseen | None") -> "Unseen":
        """Together with further ones."""
        return Unseen(*(pt.concatenate(pair, axis=1) for pair in zip(self, other, strict=True))) if other else self


def categories_of(spec: "Spec") -> tuple[str, Sequence[object]] | None:
    """The axis along which a rating's mean has each category's probability."""
    return None if (ratings := spec.ratings()) is None else ("category", ratings.response.levels)


def observe_response(name: str, distribution: Distribution, observed: Tensor, **keywords: Any) -> Tensor:
    """`observe` for a `Response`. One count alone may be ``observed`` as a column, along an axis of length 1."""
    response, eta, given = distribution
    column = observed.ndim > 1 and not response.multivariate
    shape = pt.zeros_like(observed, "float64")  # which gives the variable its axes

    def logp(value: Tensor, _: Tensor, eta: Tensor, *others: Tensor) -> Tensor:
        return response.logp(value[..., 0] if column else value, eta, dict(zip(given, others, strict=True)))

    def draw(shift: Tensor, _: Tensor, eta: Tensor, *others: Tensor) -> Tensor:
        drawn = response.draw(eta + shift, dict(zip(given, others, strict=True)))
        return drawn[:, None] if column else drawn

    parameters = [shape, eta, *given.values()]
    return observe(name, parameters, logp, draw, observed=observed, class_name=response.name, **keywords)


def observe(
    name: str,
    parameters: Sequence[Tensor],
    logp: Callable[..., Tensor],
    draw: Callable[..., Tensor],
    *,
    observed: Tensor,
    weights: Tensor | None,
    unseen: Unseen | None = None,
    **keywords: Any,
) -> Tensor:
    """Declare a response of whole numbers. Each of ``parameters`` is a scalar, or has a first axis of rows.

    ``logp(value, *parameters)`` gives one number for each row, which counts ``weights`` times; with None for
    weights the response is only drawn. ``draw(shift, *parameters)`` gets what new clusters add to each row's
    predictor. A row of a new cluster has no density, so it gets NaN.
    """
    count = len(parameters)
    inputs = [*parameters, pt.zeros(observed.shape[:1]) if weights is None else weights, *(unseen or ())]

    def weighted(value: Tensor, *given: Tensor) -> Tensor:
        if weights is None:
            return given[count]
        density = logp(value, *given[:count])
        if unseen:
            density = density + pt.switch((given[-1] >= 0).any(axis=-1), np.nan, 0.0)
        return pt.switch(given[count] > 0, given[count] * density, 0.0)

    def drawn(*given: Tensor) -> Tensor:
        shift = Unseen(*given[count + 1 : count + 3]).draw() if unseen else pt.zeros_like(given[count], "float64")
        return draw(shift, *given[:count])

    axes = [f"(a{i})" if each.ndim > 1 else "()" for i, each in enumerate(inputs)]
    return pm.CustomDist(
        name,
        *inputs,
        logp=weighted,
        dist=drawn,
        support_point=lambda variable, *_: pt.zeros_like(variable),
        signature=f"{','.join(axes)}->{axes[0] if observed.ndim > 1 else '()'}",
        observed=observed,
        **keywords,
    )
