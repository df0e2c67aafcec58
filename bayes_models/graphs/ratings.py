"""An ordinal response in a PyMC model, and its categories' probabilities."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import pymc as pm
import pytensor.tensor as pt

from bayes_models.graphs import links
from bayes_models.graphs.algebra import Array, Tensor
from bayes_models.graphs.base import Prediction
from bayes_models.graphs.observed import Unseen, observe

if TYPE_CHECKING:
    from mle_reference.tables.factors import Ordered

_ERRORS: dict[str, Callable[[Tensor], Tensor]] = {
    "logit": lambda size: pm.Logistic.dist(0, 1, size=size),
    "probit": lambda size: pm.Normal.dist(0, 1, size=size),
    "cloglog": lambda size: -pm.Gumbel.dist(0, 1, size=size),
    "loglog": lambda size: pm.Gumbel.dist(0, 1, size=size),
}


def rating(
    name: str,
    link: str,
    bounds: Tensor,
    *,
    observed: Tensor,
    dims: str,
    weights: Tensor | None,
    unseen: Unseen | None = None,
    ceiling: Tensor | None = None,
) -> Tensor:
    """A response coded from 0, with P(Y ≤ k) = F(bounds[:, k]). See `observed.observe` for the keywords.

    A row's ``ceiling`` is a code that stands for all higher ones too, as the upper limit of `pm.Censored` does.
    `pm.OrderedLogistic` and its kin compute every category, and lose the far tails.
    """

    def logp(code: Tensor, bounds: Tensor, ceiling: Tensor | None = None) -> Tensor:
        return log_probability(link, code, bounds, ceiling)

    def draw(shift: Tensor, bounds: Tensor, ceiling: Tensor | None = None) -> Tensor:
        latent = shift + _ERRORS[link](shift.shape)
        codes = (latent[:, None] > bounds).sum(axis=-1)
        return codes if ceiling is None else pt.minimum(codes, ceiling)

    keywords = {"dims": dims, "class_name": "Rating"}
    given = [bounds] if ceiling is None else [bounds, ceiling]
    return observe(name, given, logp, draw, observed=observed, weights=weights, unseen=unseen, **keywords)


def log_probability(link: str, code: Tensor, bounds: Tensor, ceiling: Tensor | None = None) -> Tensor:
    """Of each row's own category."""
    cut = pt.arange(bounds.shape[-1])
    high = (bounds * pt.eq(cut, code[..., None])).sum(axis=-1)
    low = (bounds * pt.eq(cut, code[..., None] - 1)).sum(axis=-1)
    lowest, highest = pt.eq(code, 0), pt.eq(code, bounds.shape[-1] if ceiling is None else ceiling)
    middle = links.log_between(link, high, pt.switch(lowest | highest, 1.0, pt.maximum(high - low, 0)))
    return pt.switch(lowest, links.log_cdf(link, high), pt.switch(highest, links.log_sf(link, low), middle))


def probabilities(link: str, bounds: Tensor) -> Tensor:
    """Of every category, along the last axis."""
    below = links.cdf(link, bounds)
    return pt.concatenate([below[..., :1], below[..., 1:] - below[..., :-1], links.sf(link, bounds[..., -1:])], axis=-1)


def predicted(
    response: "Ordered", keywords: Mapping[str, Any], rows: Array, values: Tensor, variance: Tensor = 0.0
) -> Prediction:
    """The probabilities of the categories that occur, for the cross-check."""
    columns = [response.declared.index(level) for level in response.levels]
    return Prediction(keywords, rows, values, columns, variance, floor=1e-5)
