"""Models ranked by leave-one-out cross-validation."""

from collections.abc import Mapping

import pandas as pd

from bayes_models.posterior.result import Posterior
from bayes_models.posterior.scoring import error_of_sum
from mle_reference.arrays import quiet
from mle_reference.errors import InputError


@quiet
def compare(posteriors: Mapping[str, Posterior], unit: str | None = None) -> pd.DataFrame:
    """Rank models of the same responses by `Posterior.loo`.

    Parameters
    ----------
    posteriors : dict
        Two or more posteriors, by name.
    unit : {"row", "cluster"}, optional
        What is left out.

    Returns
    -------
    DataFrame
        The best model first, with each difference from it and its standard error.
    """
    if (
        not isinstance(posteriors, Mapping)
        or len(posteriors) < 2
        or not all(hasattr(p, "loo") for p in posteriors.values())
    ):
        raise InputError("compare needs a dict of two or more posteriors by name, such as {'small': a, 'large': b}.")
    first, *others = (posterior.model for posterior in posteriors.values())
    for model in others:
        responses = sorted(first.spec.responses)
        if sorted(model.spec.responses) != responses or not model.data[responses].equals(first.data[responses]):
            raise InputError("The models use different responses or rows, so their scores cannot be compared.")
    scores = {name: posterior.loo(unit) for name, posterior in posteriors.items()}
    best = max(scores.values(), key=lambda score: score.elpd)
    rows = {}
    for name, score in sorted(scores.items(), key=lambda item: -item[1].elpd):
        if not score.pointwise["weight"].equals(best.pointwise["weight"]):
            raise InputError(f"The models have different {best.unit}s or weights, so their scores cannot be compared.")
        error = error_of_sum(
            score.pointwise["elpd"].to_numpy() - best.pointwise["elpd"].to_numpy(), score.pointwise["weight"].to_numpy()
        )
        high = int((score.pointwise["pareto_k"] > 0.7).sum())
        rows[name] = (score.elpd, score.se, score.p_loo, score.elpd - best.elpd, error, high, score.unit)
    columns = ["elpd", "se", "p_loo", "difference", "difference_se", "high_k", "left_out"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="model"), columns)
