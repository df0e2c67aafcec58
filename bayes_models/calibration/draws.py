"""The posterior of one replicate. PyMC is loaded late, so that a study of Wald intervals does without it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mle_reference.contract.model import Model
from mle_reference.errors import Doubt, InputError, listing, warn_of
from mle_reference.files import PathLike
from mle_reference.resampling.checkpoint import run_of

_FORMER = Doubt(
    "This checkpoint was begun under the wider default priors of an earlier release, so it goes on under those.",
    "former_priors",
    advice="To study today's, give another checkpoint.",
)


class FormerPriors(NamedTuple):
    """A user's ``priors=``, to be filled in with the defaults of release 0.1.0."""

    given: Any


def priors_of_run(model: Model, given: Any, checkpoint: PathLike | None, keys: Callable[[Any], list[str]]) -> Any:
    """``given``, unless the checkpoint was begun under former defaults. ``keys`` are a run's possible fingerprints."""
    if (run := run_of(checkpoint)) is None or run in keys(given) or run not in keys(FormerPriors(given)):
        return given
    warn_of([_FORMER])
    return FormerPriors(given)


def resolved_priors(model: Model, given: Any) -> Any:
    """The priors in force for this model's data, checked once before any replicate meets them."""
    from bayes_models.calibration.former_priors import former_priors
    from bayes_models.graphs.base import graph_of

    priors = dict(
        former_priors(model, given.given) if isinstance(given, FormerPriors) else graph_of(model).priors(given)
    )
    if flat := [name for name, prior in priors.items() if prior.flat]:
        raise InputError(f"Sampling needs proper priors, but that of {listing(flat)} is flat. Give a wide one.")
    return priors


def priors_in_words(priors: Any) -> dict[str, str]:
    return {name: repr(prior) for name, prior in priors.items()}


def posterior_draws(
    model: Model, draws: int, priors: Any, rng: np.random.Generator, widen: bool = True
) -> tuple[pd.DataFrame, bool]:
    """Four chains, and whether they mixed well enough for a study that averages over replicates."""
    from bayes_models.sampling.run import sample

    priors = resolved_priors(model, priors) if isinstance(priors, FormerPriors) else priors
    # A failed replicate is counted, not mended: running again only the awkward ones would study another sampler.
    posterior = sample(
        model, draws, priors=priors, seed=rng, progress=False, target_accept=0.9, retry=False, widen=widen
    )
    table = posterior.table()
    mixed = posterior.divergences == 0 and (table["r_hat"] <= 1.05).all() and (table["ess_bulk"] >= 100).all()
    return posterior.draws, bool(mixed)
