"""The posterior of one replicate. PyMC is loaded only here, so that a study of Wald intervals does without it."""

from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.model import Model
from mle_reference.errors import InputError, listing


def resolved_priors(model: Model, given: Any) -> Any:
    """The priors in force for this model's data, checked once before any replicate meets them."""
    from bayes_models.graphs.base import graph_of

    priors = dict(graph_of(model).priors(given))
    if flat := [name for name, prior in priors.items() if prior.flat]:
        raise InputError(f"Sampling needs proper priors, but that of {listing(flat)} is flat. Give a wide one.")
    return priors


def prior_record(priors: Any) -> dict[str, str]:
    """The priors in words."""
    return {name: repr(prior) for name, prior in priors.items()}


def prior_draw(model: Model, priors: Any, rng: np.random.Generator) -> Array:
    """(1, parameters) from the prior."""
    from bayes_models.building import prior_draws

    return prior_draws(model, 1, priors=priors, seed=rng).to_numpy()


def posterior_draws(
    model: Model, draws: int, priors: Any, rng: np.random.Generator, widen: bool = True
) -> tuple[pd.DataFrame, bool]:
    """Four chains, and whether they mixed well enough for a study that averages over replicates."""
    from bayes_models.sampling.run import sample

    # A failed replicate is counted, not mended: running again only the awkward ones would study another sampler.
    posterior = sample(
        model, draws, priors=priors, seed=rng, progress=False, target_accept=0.9, retry=False, widen=widen
    )
    table = posterior.table()
    mixed = posterior.divergences == 0 and (table["r_hat"] <= 1.05).all() and (table["ess_bulk"] >= 100).all()
    return posterior.draws, bool(mixed)
