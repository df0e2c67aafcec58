"""The count model for the sampler: integrated, with equal rows counted once."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm

from bayes_models.families.pig.integrated import Likelihood
from bayes_models.families.pig.priors import declare_parameters
from bayes_models.graphs.algebra import total
from bayes_models.graphs.base import Sampled
from bayes_models.graphs.priors import Bounds, Priors

if TYPE_CHECKING:
    from mle_reference.results.fit import Fit


def for_sampling(likelihood: Likelihood, priors: Priors, bounds: Mapping[str, Bounds], fit: "Fit | None") -> Sampled:
    """The search for its mode starts at the estimate, with τ off its boundary."""
    start = likelihood.neutral
    if fit is not None and fit.converged:
        start = np.append(fit.estimate.values[:-1], max(fit.estimate.values[-1], 0.1 / likelihood.typical))
    with pm.Model(model=None) as model:
        terms = likelihood.terms(*declare_parameters(likelihood.arrays, priors, bounds))
        pm.Potential("counts", total([term.total for term in terms]))
    return Sampled(model, dict(zip(bounds, start, strict=True)))
