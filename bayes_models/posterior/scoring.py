"""Leave-one-out cross-validation by Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry 2017)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from bayes_models.posterior.draws import Draws
from bayes_models.stack import smoothed_weights
from mle_reference.arrays import Array, quiet
from mle_reference.contract.spec import Pointwise, Spec
from mle_reference.errors import Doubt, InputError, Note, choose, counted, listing, warn_of

HIGH_PARETO_K = 0.7  # beyond which the importance weights are unreliable

_MOST_VALUES, _FEWEST_DRAWS = 50_000_000, 400
_WIDENED = Note(
    "The posterior is widened, so p_loo includes the sandwich's extra spread, as the design-based AIC does. Compare it "
    "only with other widened posteriors. Its standard error takes the rows as independent.",
    "loo_widened",
)


@dataclass(frozen=True, eq=False, repr=False)
class Loo:
    """``elpd`` is the expected log predictive density for a new ``unit``, summed; higher is better."""

    elpd: float
    se: float
    p_loo: float  # the effective number of parameters
    unit: str  # what is left out: "row" or "cluster"
    pointwise: pd.DataFrame  # elpd, pareto_k and weight for each unit
    notes: tuple[Note, ...]

    def __repr__(self) -> str:
        scores = f"elpd {self.elpd:.2f} (se {self.se:.2f}), p_loo {self.p_loo:.2f}"
        return " ".join([f"Leaving out one {self.unit} at a time: {scores}.", *self.notes])


def log_likelihoods(draws: Draws, scorer: Pointwise, most: int | None = None) -> Array:
    """(draws, units)."""
    return np.array([scorer.function(params, latent) for params, latent in draws.each(most)])


@quiet
def loo(spec: Spec, draws: Draws, unit: str | None, widened: bool) -> Loo:
    """See `Posterior.loo`."""
    unit = _checked_unit(spec, unit)
    scorer = spec.pointwise(unit)
    mixed = "cluster" in spec.units
    if mixed and unit == "row" and not draws.latent:
        raise InputError("This posterior has no draws of the effects, so only unit='cluster' can be left out.")
    most, notes = _MOST_VALUES // len(scorer.weights), []
    if most < _FEWEST_DRAWS:
        raise InputError(f"loo takes at most {_MOST_VALUES // _FEWEST_DRAWS:,} {unit}s. With more, compare by AIC.")
    if most < len(draws.params):
        notes.append(Note(f"To save memory it used {most:,} evenly spaced draws.", "thinned"))
    if mixed or spec.crossed:
        new = "a new row of a cluster that was seen" if unit == "row" else "a whole new cluster"
        new = new if mixed else f"a new row whose {listing(spec.crossed)} were seen"
        notes.append(Note(f"That scores the prediction of {new}.", "loo_unit"))
    notes += [_WIDENED] if widened else spec.unmodelled
    values = log_likelihoods(draws, scorer, most)
    values = values[np.isfinite(values).all(axis=1)].T
    log_weights, k = smoothed_weights(-values)
    each = special.logsumexp(log_weights + values, axis=1)
    weights = scorer.weights
    fitted = special.logsumexp(values, axis=1) - np.log(values.shape[1])
    if (doubtful := k > HIGH_PARETO_K).any():
        finding = (
            f"The Pareto k is over {HIGH_PARETO_K} for {counted(doubtful.sum(), unit)} "
            f"({listing(scorer.index[doubtful])}): they sway the fit so much that their scores, and so the total, "
            "are too optimistic."
        )
        notes.append(Doubt(finding, "pareto_k"))
    warn_of(notes)
    table = pd.DataFrame({"elpd": each, "pareto_k": k, "weight": weights}, scorer.index)
    p_loo = float(weights @ (fitted - each))
    return Loo(float(weights @ each), error_of_sum(each, weights), p_loo, unit, table, tuple(notes))


def _checked_unit(spec: Spec, unit: str | None) -> str:
    if not spec.units:
        return "row"  # `pointwise` says why there are no scores
    if unit == "cluster" and spec.crossed:
        raise InputError(
            f"With {listing(spec.crossed)} crossed, no cluster's rows are independent of the others', so none can be "
            "left out and scored. Use unit='row'."
        )
    unit = spec.units[0] if unit is None else unit
    choose("unit to leave out", unit, spec.units)
    return unit


def error_of_sum(values: Array, weights: Array) -> float:
    """The standard error of a weighted sum over units."""
    return float(np.sqrt(weights @ (values - weights @ values / weights.sum()) ** 2))
