"""The quasi-posterior for the sampler: the built graph without its rows."""

from collections.abc import Mapping

import pymc as pm
import pytensor.tensor as pt

from bayes_models.families.gee.integrated import QuasiLikelihood
from bayes_models.graphs.base import Sampled
from bayes_models.graphs.declare import Numbers, declare_all
from bayes_models.graphs.names import unused
from bayes_models.graphs.priors import Bounds, Priors


def for_sampling(quasi: QuasiLikelihood, priors: Priors, bounds: Mapping[str, Bounds], start: Numbers) -> Sampled:
    """The search for its mode begins at ``start``."""
    with pm.Model(model=None) as model:
        params = pt.stack(list(declare_all(priors, bounds, ordered=quasi.basis.centres).values()))
        pm.Potential(unused("quasi-likelihood"), quasi.log_density(quasi.basis.coordinates(params)))
    return Sampled(model, start, notes=quasi.notes)
