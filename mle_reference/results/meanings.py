"""What the numbers in a derived table are, in a sentence that goes with the table."""

from collections.abc import Mapping
from typing import Any

from mle_reference.contract.spec import Spec
from mle_reference.errors import Note, listing
from mle_reference.results.means import LINEAR_SCALES, linear_scale_notes, scale_of_means
from mle_reference.results.population import TargetPopulation
from mle_reference.results.settings import chosen_covariates
from mle_reference.tables.columns import label

_CONTRASTS = {
    "odds_ratio": "odds ratio",
    "win_odds": "win odds",
    "nnt": "number needed to treat",
    "mean": "difference",
    "median": "difference",
}
_READINGS = {
    "win_odds": " These are the odds that the first side's response is the higher of two, with ties split.",
    "nnt": " It is how many must get the first setting, not the second, for one more to have that outcome or, if it "
    "is negative, one fewer.",
}
_SCALES = {
    "score": "The score numbers the categories 1, 2 and so on, whatever their labels.",
    "zero": "The zero scale has the chance of an extra zero or, under a hurdle, of any zero.",
}


def of_scale(scale: str | None) -> list[Note]:
    """For the scales whose names do not say what they are."""
    return [Note(_SCALES[scale], "meaning")] if scale in _SCALES else []


def of_ratios(spec: Spec, *, differences: bool = False) -> list[Note]:
    """Ratios of coefficients, or of ``differences`` between means. Both are conditional, unlike a contrast's."""
    what = "exp(−β)" if spec.ratio_sign < 0 else "exp(β)"
    if differences:
        what = "the exponential of a difference between two means"
    if _has_random_effects(spec):
        held = "conditional: at equal values of the other covariates and of the random effects"
    else:
        held = "conditional on the other covariates" + (", and averaged over clusters" if spec.group_columns else "")
    if spec.ratio_name == "odds ratio" and "odds" in spec.options:
        what += f", for {spec.options['odds']} odds and not cumulative ones"
    return [Note(f"Each {spec.ratio_name} is {what}. It is {held}.", "meaning")]


def of_contrast(
    population: TargetPopulation, first: Mapping[str, Any], second: Mapping[str, Any], scale: str
) -> list[Note]:
    """Two averages over some rows, compared."""
    one, other = (listing(f"{name} = {label(value)}" for name, value in side.items()) for side in (first, second))
    spec, what = population.spec, _CONTRASTS.get(scale, scale)
    if scale == "odds_ratio" and spec.ratings() is not None:
        what += " of lying above each category"
    text = (
        f"The marginal {what}, for {one or 'the rows as they are'} against {other or 'the rows as they are'}: "
        f"each side's {_predictions(spec, scale)} are first averaged over {_over(population)}."
        f"{_READINGS.get(scale, '')}"
    )
    return [Note(text, "meaning", columns=[*first, *second]), *population.notes]


def of_effects(
    population: TargetPopulation, columns: Any, at: Mapping[str, Any] | None, scale: str | None
) -> list[Note]:
    """Average marginal effects."""
    spec = population.spec
    setting = f", with {listing(at)} set in every row" if at else ""
    over = population.words if scale in LINEAR_SCALES else _over(population)
    text = (
        f"Changes in the {_predictions(spec, scale)}, averaged over {over}{setting}: the slope for a "
        "number, and the difference from the first level for a factor or a 0/1 column."
    )
    notes = [Note(text, "meaning"), *of_scale(scale), *population.notes]
    if scale in LINEAR_SCALES:
        notes += linear_scale_notes(spec, chosen_covariates(spec, columns))
    return notes


def of_icc(spec: Spec) -> list[Note]:
    """Counts have no latent scale, which other responses' correlations are on."""
    text = "The correlation of two counts with the same covariates in one cluster, averaged over the fitted rows."
    return [Note(text, "meaning")] if spec.ratio_name == "rate ratio" else []


def of_means(spec: Spec, at: Mapping[str, Any] | None, scale: str | None, kind: str) -> list[Note]:
    """What the description of a grid leaves unsaid: the clusters that its means are for, and the exposure."""
    notes = of_scale(scale)
    if scale_of_means(spec, scale) not in (*LINEAR_SCALES, "zero") and _has_random_effects(spec):
        whose = "a typical cluster, whose random effects are 0" if kind == "typical" else "the population of clusters"
        notes.append(Note(f"The means are for {whose}.", "meaning"))
    offsets = [name for design in spec.designs for name in design.source.columns if name not in spec.covariates]
    exposures = [name for name in dict.fromkeys(offsets) if name not in (at or {})]
    if exposures and spec.ratio_name == "rate ratio":
        finding = f"These are for the mean exposure ({listing(exposures)}), and are no rates."
        advice = f"For rates, give ``at={dict.fromkeys(exposures, 1)}``."
        notes.append(Note(finding, "meaning", advice=advice, columns=exposures))
    return notes


def _has_random_effects(spec: Spec) -> bool:
    return any(parameter.kind == "spread" and "|" in parameter.name for parameter in spec.parameters)


def _over(population: TargetPopulation) -> str:
    return f"{population.words} and the random effects" if _has_random_effects(population.spec) else population.words


def _predictions(spec: Spec, scale: str | None) -> str:
    if scale in LINEAR_SCALES:
        return "linear predictor"
    if spec.ratings() is None:
        return "chances of a zero" if scale == "zero" else "predicted means"
    if scale in ("mean", "median"):
        return f"predicted {scale}s"
    return {"score": "mean scores", "above": "chances of lying above each category"}.get(scale or "", "probabilities")
