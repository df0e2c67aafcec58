"""Checks of a fit against larger models, and MIXOR's way of printing it."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from mle_reference.arrays import Array, floats
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.spec import Boundary
from mle_reference.errors import Doubt, InputError, listing, warn_of
from mle_reference.families.ordinal.arrays import MAX_PARAMETERS, RatingArrays
from mle_reference.families.ordinal.problem import RatingProblem
from mle_reference.latent.levels import factors_by_level, parameter_names
from mle_reference.latent.rules import rule_of
from mle_reference.latent.search import Settings
from mle_reference.numerics.inference import ASYMPTOTIC
from mle_reference.numerics.matrices import in_span, offset_gap
from mle_reference.numerics.sandwich import CORRECTED
from mle_reference.regression.estimate import MAXITER, Request, estimate
from mle_reference.results import delta
from mle_reference.results.design_effects import rao_scott
from mle_reference.results.hypotheses import Test, boundary_test
from mle_reference.results.small_sample_lr import for_few_rows
from mle_reference.tables.factors import Ranges


def proportional_odds(arrays: RatingArrays, found: Estimate, term_of: Sequence[str]) -> pd.DataFrame:
    """See `OrdinalFit.test_proportional_odds`. ``term_of`` names the term of each column of x."""

    def test(terms: Sequence[str], df: int) -> Test | None:
        freed = [j for j, term in enumerate(term_of) if term in terms]
        larger = replace(
            arrays,
            x=floats(np.delete(arrays.x, freed, axis=1)),
            x_names=tuple(name for j, name in enumerate(arrays.x_names) if j not in freed),
            nominal=np.hstack([arrays.nominal, arrays.x[:, freed]]),
            nominal_names=(*arrays.nominal_names, *(arrays.x_names[j] for j in freed)),
        )
        return _ratio(arrays, found, larger, df) if len(larger.names) <= MAX_PARAMETERS else None

    return nominal_tests(arrays, found, term_of, test)


def nominal_tests(
    arrays: RatingArrays, found: Estimate, term_of: Sequence[str], test_of: Callable[[Sequence[str], int], Test | None]
) -> pd.DataFrame:
    """The table of such tests. ``test_of`` makes some terms nominal, which adds so many degrees of freedom."""
    if len(arrays.cuts) < 2 or not term_of:
        raise InputError(
            "A test of proportional odds needs three or more categories, and a term that is not nominal or mismeasured."
        )
    if not found.at_supremum:
        raise InputError("The fit is not a valid maximum, so there is no test of proportional odds. See its notes.")
    terms = {term: [term] for term in term_of}
    rows = []
    if len(terms) > 1:
        terms["all terms"] = list(terms)
    for freed in terms.values():
        df = sum(term in freed for term in term_of) * (len(arrays.free_cuts) - 1)
        test = test_of(freed, df)
        rows.append((np.nan, df, np.nan) if test is None else (test.statistic, df, test.pvalue))
    table = pd.DataFrame(rows, pd.Index(list(terms), name="term"), ["statistic", "df", "p"])
    if table["p"].isna().any():
        note = Doubt(
            f"There is no test of proportional odds for {listing(table.index[table['p'].isna()])}: with nominal "
            "effects the thresholds cross, or the model has no valid maximum.",
            "no_test",
            advice="Merge sparse categories.",
        )
        warn_of([note])
    return table


def merged(arrays: RatingArrays, found: Estimate, ranges: Ranges) -> tuple[RatingArrays, Estimate]:
    """The model of some ranges of the categories, and its estimate by the same method."""
    fewer = replace(arrays, codes=ranges.codes, cuts=tuple(ranges.labels[:-1]))
    settings = Settings(**found.options)
    refitted = estimate(RatingProblem(fewer, settings.adaptive), Request(settings))
    return fewer, replace(refitted, inference=found.inference)


def _ratio(arrays: RatingArrays, found: Estimate, larger: RatingArrays, df: int) -> Test | None:
    """The likelihood-ratio test, with both models integrated by one rule. None if either has no maximum."""
    cov = CORRECTED if found.by_sandwich else "observed"
    small_sample = found.inference != ASYMPTOTIC
    rule = rule_of(found.options, found.details)
    settings = Settings(**{**found.options, **rule, "method": "newton", "cov": cov, "maxiter": MAXITER})
    other = estimate(RatingProblem(larger, settings.adaptive), Request(settings))
    if other.at_supremum and other.details.get("unsettled"):
        found = estimate(
            RatingProblem(arrays, settings.adaptive), Request(replace(settings, nodes=other.details["nodes"]))
        )
    if not (other.at_supremum and found.at_supremum):
        return None
    test = boundary_test("Likelihood ratio", max(2 * (other.llf - found.llf), 0.0), df, Boundary(0))
    if other.covariance.leverages is None:
        return for_few_rows(test, larger.frequencies.sum(), len(larger.names)) if small_sample else test
    return rao_scott(test, other, [name for name in larger.names if name not in arrays.names], Boundary(0))


def check_nested(small: RatingArrays, large: RatingArrays, same_rows: bool) -> None:
    """Refuse two models of which the first is no special case of the second."""
    if (small.link, small.odds, small.cuts) != (large.link, large.odds, large.cuts):
        raise InputError("The models are not nested: their links, odds or order of categories differ. Compare AIC.")
    if len(small.free_cuts) > len(large.free_cuts):
        raise InputError(f"The models are not nested: only the larger one has {large.structure} thresholds.")
    extra = [name for name in small.names if name not in large.names]
    if same_rows:
        # A column may be there under another name, as a slope is within a factor or a spline.
        columns = np.column_stack([np.ones(len(large.x)), large.nominal, large.x])
        *inside, offset = in_span(columns, np.column_stack([small.x, offset_gap(large.offset, small.offset)]))
        extra = [name for name in extra if name not in small.x_names or not inside[small.x_names.index(name)]]
        if not offset and not np.array_equal(np.sort(small.offset), np.sort(large.offset)):  # as in shuffled rows
            raise InputError("The models are not nested: the larger one's terms cannot give the smaller one's offset.")
    extra = [name for name in extra if name not in large.nominal_names]
    if extra:
        raise InputError(f"The models are not nested: only the smaller one has {listing(extra)}.")


def mixor_table(arrays: RatingArrays, found: Estimate, bounds: Array) -> pd.DataFrame:
    """The estimates with the first threshold fixed at 0 and with T in place of the covariance, by the delta method."""
    names, cuts = found.names, len(arrays.free_cuts)
    fixed = len(names) - len(parameter_names(arrays.levels))
    cells = [
        (depth, i, j)
        for depth, level in enumerate(arrays.levels)
        for i, j in sorted([(i, i) for i in range(len(level.names))] + [(j, i) for i, j in level.pairs])
    ]

    def convert(params: Array) -> Array:
        factors = factors_by_level(arrays.levels, params)
        elements = [factors[depth][i, j] for depth, i, j in cells]
        return np.concatenate([-params[:1], params[cuts:fixed], elements, params[1:cuts] - params[0]])

    labels = ["Intercept", *names[cuts:fixed]]
    for depth, i, j in cells:
        level = arrays.levels[depth]
        labels.append(f"chol[{','.join(level.names[k] for k in dict.fromkeys((i, j)))}|{level.name}]")
    estimates = convert(found.values)
    se = delta.linearise(found, found.wald_inference(), bounds, convert).se
    se = np.where(se > 0, se, np.nan)
    # What cannot be negative is tested on one side.
    gap_tails = 1 if arrays.distribution.ordered else 2
    tails = np.array([2] * (1 + fixed - cuts) + [1 if i == j else 2 for _, i, j in cells] + [gap_tails] * (cuts - 1))
    z = estimates / se
    columns = {"estimate": estimates, "se": se, "z": z, "p": tails * special.ndtr(-np.abs(z)), "tails": tails}
    return pd.DataFrame(columns, pd.Index([*labels, *names[1:cuts]], name="parameter"))
