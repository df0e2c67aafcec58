"""A count model beside its rivals: other distributions, with and without extra zeros, under the same terms."""

from collections.abc import Container, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.counts.arrays import MAX_VARIANT_RESPONSES, CountArrays
from mle_reference.counts.spec import CountSpec, count_arrays
from mle_reference.errors import Doubt, InputError, listing, marked_text, muted, warn_of
from mle_reference.families import model_class
from mle_reference.formulas.parse import parse_formula
from mle_reference.regression.estimate import MAXITER
from mle_reference.regression.result import RegressionFit
from mle_reference.results.fit import fit_alike, likelihood_doubts
from mle_reference.results.noted import NotedFrame, caveats_of

# The distributions beside the Poisson, each as a family and its keywords.
RIVALS: tuple[tuple[str, dict[str, Any]], ...] = (("negbin", {}), ("negbin", {"variance": "linear"}), ("pig", {}))
_VARIED = ("variance", "tau", "own_dispersion", "dispersion", "inflation", "hurdle")


class Comparison(NotedFrame):
    """A table of models, the best first. ``fits`` has each one's fit, under the label of its row."""

    _metadata = ["fits"]  # noqa: RUF012
    fits: Mapping[str, Any]

    def __repr__(self) -> str:
        with pd.option_context("display.max_colwidth", None):  # long names differ only at their ends
            return super().__repr__()


def compare(fit: RegressionFit) -> Comparison:
    """See `CountFit.compare`."""
    spec, arrays = fit.spec, count_arrays(fit.spec)
    fits: dict[str, tuple[RegressionFit, ...]] = {name_of(spec.family, spec.options, arrays): (fit,)}
    doubts = [] if spec.survey else list(likelihood_doubts(fit))  # a survey's AIC allows for its design
    for family, keywords in _rivals(spec.family, spec.options, len(arrays.responses)):
        if (name := name_of(family, keywords, arrays)) not in fits:
            try:
                fits[name] = _fitted(fit, family, keywords)
            except InputError as error:
                doubts.append(Doubt(f"The {name} is left out. {marked_text(error)}", "rival_refused"))
    table = pd.DataFrame([_criteria(each, fit.nobs) for each in fits.values()], pd.Index(list(fits), name="model"))
    if (failed := table["llf"].isna()).any():
        text = f"The {listing(table.index[failed])} fit did not converge, and is left blank."
        doubts.append(Doubt(text, "rival_not_converged"))
    warn_of(doubts)
    table["delta_aic"] = table["aic"] - table["aic"].min()
    # Models that tie, as those do whose τ is 0, stay in the order in which they were fitted.
    table = caveats_of(fit).on(table.sort_values("delta_aic", key=lambda gaps: gaps.round(5), kind="stable"))
    ranked = Comparison(table)
    ranked.attrs = {"notes": tuple(dict.fromkeys([*table.attrs.get("notes", ()), *doubts]))}
    ranked.fits = {name: fits[name] if len(fits[name]) > 1 else fits[name][0] for name in table.index}
    return ranked


def name_of(family: str, keywords: Container[str], arrays: CountArrays) -> str:
    """What a model with these keywords is called. The ``arrays`` give its counts and its random effects."""
    held, own = "tau" in keywords, "own_dispersion" in keywords
    spec_class: type[CountSpec] = model_class(family).spec_class  # type: ignore[attr-defined]
    name = "Poisson" if held and not own else spec_class.distribution.name
    if held and len(arrays.responses) > 1 and not arrays.levels:
        name = f"independent {name}"
    if "hurdle" in keywords:
        name = f"hurdle {name}"
    elif "inflation" in keywords:
        name = f"zero-inflated {name}"
    parts = {
        "linear variance": "variance" in keywords and not held,
        "own dispersion alone" if held else "own dispersion": own and (arrays.levels or not held),
        "modelled dispersion": "dispersion" in keywords,
        "random effects": arrays.levels,
    }
    added = [part for part, present in parts.items() if present]
    return f"{name} with {listing(added)}" if added else name


def _rivals(family: str, options: Mapping[str, Any], width: int) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each distribution without any model of the zeros or of τ, and with the fit's own. ``width`` counts the counts."""
    terms = options.get("inflation") or options.get("hurdle")
    dispersion = options.get("dispersion")
    modelled = {"dispersion": dispersion} if dispersion else {}
    variants: list[dict[str, Any]] = [{}, modelled]
    if width == 1:
        variants.append({"inflation": terms or "1", **modelled})
        if terms:
            variants.append({"hurdle": terms, **modelled})
    else:
        variants += [{"own_dispersion": True, "tau": 0}, {"own_dispersion": True, **modelled}]
    own = {"variance": "linear"} if "variance" in options else {}
    for variant in variants:
        if "own_dispersion" not in variant:
            yield "pig", {name: value for name, value in variant.items() if name != "dispersion"} | {"tau": 0}
        for rival, keywords in (*RIVALS, (family, own)):
            possible = width <= MAX_VARIANT_RESPONSES or "tau" in variant
            if possible and (width == 1 or "variance" not in keywords):
                yield rival, {**keywords, **variant}


def _fitted(fit: RegressionFit, family: str, keywords: dict[str, Any]) -> tuple[RegressionFit, ...]:
    """A rival's fit to the same rows. Of too many counts for one model, the independent ones are fitted one by one."""
    spec, naive = fit.spec, fit.spec.naive
    assert isinstance(naive, CountSpec)
    options = {name: value for name, value in fit.model.options.items() if name not in _VARIED} | keywords
    if isinstance(reference := options["reference"], Mapping):  # a factor may have gone with the zeros' terms
        prefixes = {"log_tau": {"dispersion"}, "zero": {"inflation", "hurdle"}}
        sides = [side for prefix, side in naive.coding.sides.items() if prefixes[prefix] & set(keywords)]
        designs = [*naive.coding.means, *sides, *(design for own in naive.coding.random for design in own)]
        factors = {name for design in designs for name in getattr(design, "factor_columns", ())}
        options["reference"] = {name: level for name, level in reference.items() if name in factors}
    formulas, table = [spec.formula], spec.with_whole_design(spec.data)
    if len(naive.responses) > MAX_VARIANT_RESPONSES:
        if options.pop("own_dispersion", False):
            del options["tau"]
        formulas = [
            f"`{name}` ~{text.partition('~')[2]}"
            for text in ([spec.formula] if isinstance(spec.formula, str) else spec.formula)
            for name in parse_formula(text, table.columns).plain_responses()
        ]
    with muted():  # each fit keeps its notes
        models: list[Any] = [model_class(family)(formula, table, **options) for formula in formulas]
        return tuple(fit_alike(fit, model, method="newton", maxiter=MAXITER) for model in models)  # type: ignore[misc]


def _criteria(fits: tuple[RegressionFit, ...], rows: float) -> dict[str, float]:
    llf = sum(fit.llf if fit.estimate.at_supremum else np.nan for fit in fits)
    size = sum(len(fit.estimate.values) for fit in fits)
    aic = sum(fit.aic if fit.estimate.at_supremum else np.nan for fit in fits)
    bic = np.nan if fits[0].spec.survey else np.log(rows) * size - 2 * llf
    return {"llf": llf, "parameters": size, "aic": aic, "bic": bic}
