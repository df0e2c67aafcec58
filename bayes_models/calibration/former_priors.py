"""The default priors that release 0.1.0 gave to counts. A checkpoint that was begun under them goes on under them."""

from typing import Any

import numpy as np
from scipy.special import logsumexp

from bayes_models.graphs.base import graph_of
from bayes_models.graphs.given import resolve
from bayes_models.graphs.priors import Priors, prior
from bayes_models.graphs.regression.description import Counts
from mle_reference.contract.model import Model


def former_priors(model: Model, given: Any) -> Priors:
    """The priors that the user's ``priors=`` then came to. A slope's was for one standard deviation of its column."""
    graph = graph_of(model)
    defaults, counts = graph.default_priors(), getattr(graph, "described", None)
    if isinstance(counts, Counts):
        predictors = [(side, slope, 0.0, 2.5) for side, slope in ((counts.dispersion, 1.0), (counts.zero, 1.5)) if side]
        for mean, y in zip(counts.means, counts.data["response"].T, strict=True):
            rate = float(np.log(mean.weights @ y) - logsumexp(counts.data[str(mean.offset)], b=mean.weights))
            predictors.append((mean, 2.5, rate, 5.0))
        for each, slope, level, width in predictors:
            if tuple(each.columns[:1]) == ("Intercept",):
                defaults |= each.priors(slope, level, width)
            else:
                scales = (width + abs(level)) / np.sqrt(each.weights @ each.matrix**2 / each.weights.sum())
                defaults |= {name: prior("Normal", 0, scale) for name, scale in zip(each.names, scales, strict=True)}
    return graph.effective_priors(
        resolve(defaults, graph.bounds | graph.optional_priors(), model.spec.parameters, given)
    )
