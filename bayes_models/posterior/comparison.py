"""Models ranked by leave-one-out cross-validation."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayes_models.posterior.predictive import response_values
from bayes_models.posterior.result import Posterior
from bayes_models.posterior.scoring import HIGH_PARETO_K, error_of_sum
from mle_reference.arrays import quiet
from mle_reference.contract.model import Model
from mle_reference.errors import Doubt, InputError, Note, marked_text, muted
from mle_reference.progress import watched
from mle_reference.results.noted import caveats_of, warned


@quiet
@watched("Comparing the posteriors")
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
        The best model first, with each difference from it and its standard error. Each warning names its model.
    """
    given = list(posteriors.values()) if isinstance(posteriors, Mapping) else []
    if len(given) < 2 or not all(hasattr(posterior, "loo") for posterior in given):
        raise InputError("compare needs a dict of two or more posteriors by name, such as {'small': a, 'large': b}.")
    require_same_responses([posterior.model for posterior in given])
    scores, notes = {}, doubts_by_name(posteriors)
    for name, posterior in posteriors.items():
        try:
            with muted():
                scores[name] = posterior.loo(unit)
        except InputError as refusal:
            raise InputError(f"{name}: {marked_text(refusal)}") from None
        notes += [note.headed(str(name)) for note in scores[name].notes if isinstance(note, Doubt)]
    best = max(scores.values(), key=lambda score: score.elpd)
    rows = {}
    for name, score in sorted(scores.items(), key=lambda item: -item[1].elpd):
        if not score.pointwise["weight"].equals(best.pointwise["weight"]):
            raise InputError(f"The models have different {best.unit}s or weights, so their scores cannot be compared.")
        differences = score.pointwise["elpd"].to_numpy() - best.pointwise["elpd"].to_numpy()
        error = error_of_sum(differences, score.pointwise["weight"].to_numpy())
        high = int((score.pointwise["pareto_k"] > HIGH_PARETO_K).sum())
        rows[name] = (score.elpd, score.se, score.p_loo, score.elpd - best.elpd, error, high, score.unit)
    columns = ["elpd", "se", "p_loo", "difference", "difference_se", "high_k", "left_out"]
    return warned(pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="model"), columns), notes)


def require_same_responses(models: Sequence[Model]) -> None:
    """Refuse models whose densities are of different data."""
    first, *others = models
    responses = sorted(first.spec.responses)
    for model in others:
        same = sorted(model.spec.responses) == responses and model.data[responses].equals(first.data[responses])
        if same and model.family == first.family:  # whose columns may still be transformed, or out of other trials
            ours, theirs = (response_values(each.spec, each.data, first.spec.responses[0]) for each in (first, model))
            same = model.spec.ratings() is not None or all(
                np.array_equal(*pair, equal_nan=True) for pair in zip(ours, theirs, strict=True)
            )
        if not same:
            raise InputError("The models use different responses or rows, so they cannot be compared.")
        if not np.array_equal(model.spec.row_weights, first.spec.row_weights):
            raise InputError("The models have different weights, so they cannot be compared.")


def doubts_by_name(posteriors: Mapping[str, Posterior]) -> list[Note]:
    """What is in doubt about each posterior itself, headed by its name."""
    return [note.headed(str(name)) for name, each in posteriors.items() for note in caveats_of(each).notes]
