"""From a model's arrays to its fit: the root, its covariance, the criteria and the notes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mle_reference.arrays import Array, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.errors import Doubt, InputError, Note, counted
from mle_reference.families.gee.arrays import GeeArrays, Panel
from mle_reference.families.gee.correlation import Blocks, Moments
from mle_reference.families.gee.equations import independence, standardised
from mle_reference.families.gee.local_odds import LocalOdds
from mle_reference.families.gee.sandwich import bread_root, replicates_of, structure_notes, units_of
from mle_reference.families.gee.search import (
    CROSSING,
    REPAIR_TO,
    Estimator,
    FisherScoring,
    GeeSolution,
    independent_fit,
    neutral,
    separation_of,
)
from mle_reference.families.gee.structures import LOCAL_ODDS
from mle_reference.numerics.covariance import Covariance
from mle_reference.numerics.optimise import Search, judge
from mle_reference.numerics.sandwich import PLAIN, Sandwich
from mle_reference.numerics.separation import separation_note

_START_STEPS = 200  # for the independent fit where it is only the start
_NO_REPAIR = "Local odds ratios, such as ``correlation='uniform'``, seldom need a repair."
_CROSSED = Doubt(
    "The nominal effects would make thresholds cross, which means negative probabilities. They were held where they "
    "meet, so the equations have no root and there are no standard errors.",
    "thresholds_cross",
    advice="Do not report this fit. Merge sparse categories, or give the term a common effect.",
    severity="error",
)

# Names the factor levels behind some unbounded parameters, given the rows that are predicted perfectly.
SeparatingLevels = Callable[[list[str], Array], list[str]]


def starting_values(arrays: GeeArrays) -> Array:
    """The default start, on the user's scale."""
    panel = Panel.of(arrays)
    return panel.report(neutral(panel))


@quiet
def estimate(
    arrays: GeeArrays,
    names: tuple[str, ...],
    start: Array | None,
    options: dict[str, Any],
    separating_levels: SeparatingLevels = lambda names, rows: [],
) -> Estimate:
    """See `OrdinalGEE.fit`. It leaves the warnings to its caller."""
    whole = Panel.of(arrays)
    first = None if start is None else whole.coordinates(start)
    steps = options["maxiter"] if arrays.structure == "independent" else _START_STEPS
    search, notes = independent_fit(whole, first, min(options["tol"], 1e-6), steps)

    separation, touched, perfect = separation_of(whole, search)
    panel = whole
    span = np.eye(whole.width)  # the directions in which the estimate is finite
    unbounded: list[str] = []
    if separation is not None:
        span = separation.finite
        unbounded = [name for name, hit in zip(names, separation.touches(whole.change), strict=True) if hit]
        levels = separating_levels(unbounded, whole.order[perfect])
        notes.append(separation_note(unbounded, int(touched.sum()), levels))
    if perfect.any() and not perfect.all():
        panel = whole.without(perfect)
        if arrays.structure != "independent":
            finding = "Rows that are predicted perfectly have no variance, so the working correlation omits them."
            notes.append(Note(finding, "perfect_rows"))

    structure = arrays.structure if span.size else "independent"
    by_odds_ratios = structure in LOCAL_ODDS and panel.sizes.max() > 1
    estimator = LocalOdds(panel, structure) if by_odds_ratios else Moments(panel, structure, arrays.fixed)
    solution, remarks = _solve(estimator, span, search, options)
    notes += [*estimator.notes(), *remarks]
    covariance, df, criteria = _covariance(estimator, solution, span, arrays, options, notes)
    if separation is not None:
        covariance = covariance.leaving_open(whole.change @ separation.directions)

    return Estimate(
        names,
        whole.report(solution.x),
        covariance,
        llf=np.nan,
        converged=solution.failure is None and separation is None,
        notes=tuple(notes),
        options=options,
        status=dict.fromkeys(unbounded, "unbounded"),
        details={
            "iterations": solution.iterations,
            "score_criterion": solution.distance,
            "solved": solution.failure is None,
            "supremum": separation is not None and solution.failure is None,
            "repair": solution.repair,
            "repaired_clusters": round(float(panel.weights @ (solution.ridge > 0))),
            "largest_ridge": float(solution.ridge.max()),
            "between": solution.blocks.between.tolist(),
            "within": solution.blocks.within.tolist(),
            **criteria,
            **estimator.details(),
        },
        df_inference=df,
    )


def _covariance(
    estimator: Estimator,
    solution: GeeSolution,
    span: Array,
    arrays: GeeArrays,
    options: dict[str, Any],
    notes: list[Note],
) -> tuple[Covariance, float | None, dict[str, Any]]:
    """The covariance that was asked for, its degrees of freedom and the criteria. It adds to ``notes``."""
    panel = estimator.panel
    kind = options["cov"]
    survey = arrays.strata is not None
    at_independence = solution.equations if estimator.empty and solution.equations else independence(panel, solution.x)
    # Binder's sandwich has the observed information for its bread.
    equations = independence(panel, solution.x, expected=False) if survey else solution.equations or at_independence
    bread = bread_root(equations.information, span)
    units = units_of(equations, arrays)
    unit = "sampling unit" if survey else "cluster"
    if arrays.replicates is not None:
        units, failed = replicates_of(equations, arrays.replicates, solution.x, bread)
        unit = "replicate"
        notes += failed
    sandwich = Sandwich(units, bread)
    dispersion = _pearson(panel, solution.x) if options["dispersion"] == "pearson" else float(options["dispersion"])
    usable = solution.equations is not None and bread.shape == span.shape
    inner = {"model": dispersion * bread @ bread.T, PLAIN: sandwich.plain()}
    if not usable:
        inner = {name: np.full_like(matrix, np.nan) for name, matrix in inner.items()}
        if solution.failure is None:
            finding = "The information is singular, so there are no standard errors."
            notes.append(Doubt(finding, "not_identified", advice="Simplify the model."))
    outer = {name: Covariance.carried(matrix, panel.change) for name, matrix in inner.items()}
    corrected = kind not in inner
    chosen = sandwich.covariance(kind, panel.change) if corrected and usable else outer.get(kind, outer[PLAIN])
    if usable and kind != "model":
        notes += sandwich.notes(kind, unit)
        if not estimator.empty:
            notes += structure_notes(arrays.structure, panel)
    elif usable:  # the sandwich still stands beside these errors, in `standard_errors` and the criteria
        notes += [Note(note.finding, note.code) for note in sandwich.notes(kind)]
    criteria = {
        "dispersion": dispersion,
        "quasi_likelihood": at_independence.value,
        "cic": float(np.sum(at_independence.information * inner[PLAIN])),
        "robust_rank": sandwich.rank if usable else 0,
        "rank": span.shape[1],
        "model_se": np.sqrt(np.diag(outer["model"].matrix)).tolist(),
        "robust_se": np.sqrt(np.diag(outer[PLAIN].matrix)).tolist(),
    }
    return chosen, sandwich.freedom if survey or corrected else None, criteria


def _solve(
    estimator: Estimator, span: Array, search: Search, options: dict[str, Any]
) -> tuple[GeeSolution, list[Note]]:
    """The root, from the independent fit's ``search``, and what must be said of it."""
    panel, x = estimator.panel, search.x
    no_ridge = np.zeros(len(panel.weights))
    if (np.diff(panel.thresholds(x)) < 0).any():
        unknown = np.full((panel.cuts, panel.cuts), np.nan)
        return GeeSolution(x, None, Blocks(unknown, unknown), no_ridge, search.iterations, np.inf, CROSSING), [_CROSSED]
    if estimator.empty or not search.at.usable:  # the independent fit is all that there is
        judged = judge(search, within=max(options["tol"], 1e-3))
        at = independence(panel, x)
        equations = at if at.usable else None
        blocks = estimator.blocks(standardised(panel, x))
        failure = None if judged.converged else search.message
        return GeeSolution(x, equations, blocks, no_ridge, search.iterations, judged.distance, failure), [*judged.notes]
    solution = FisherScoring(estimator, span, options["tol"], options["maxiter"], options["update_every"]).solve(x)
    notes = []
    if solution.ridge.any():
        reason = (
            f"without that {solution.repair}" if solution.repair else "the search found it not positive definite there"
        )
        notes.append(
            Note(
                f"The working correlation was repaired in {panel.weights @ (solution.ridge > 0):,.0f} of "
                f"{counted(panel.weights.sum(), 'cluster')}, because {reason}. Each such matrix R became "
                f"(R + cI)/(1 + c), with the c (at most {solution.ridge.max():.3g}) that lifts its smallest "
                f"eigenvalue to {REPAIR_TO}. Estimates and sandwich standard errors stay valid; model-based ones are "
                "approximate.",
                "correlation_repaired",
                advice="" if isinstance(estimator, LocalOdds) else _NO_REPAIR,
            )
        )
    if solution.failure == CROSSING:
        return replace(solution, equations=None), [*notes, _CROSSED]
    if solution.failure is not None:
        notes.append(
            Doubt(
                f"The fit did not converge: after {counted(solution.iterations, 'iteration')} {solution.failure}.",
                "not_converged",
                advice="Do not report it. Raise ``maxiter``, or use ``correlation='independent'``, which needs no "
                "correlation.",
                severity="error",
            )
        )
    return solution, notes


def _pearson(panel: Panel, x: Array) -> float:
    """Pearson's chi-square over its degrees of freedom. A row's Σ (y − π)²/π is (1 − π)/π of its own category."""
    df = panel.row_weights.sum() * panel.cuts - panel.width
    if df <= 0:
        raise InputError("There are too few rows to estimate the dispersion. Use ``dispersion=1``.")
    own = panel.link.cells(np.clip(panel.bounds(x), -700, 700))[np.arange(len(panel.codes)), panel.codes]
    return float((panel.row_weights * panel.scale) @ (1 / own - 1) / df)
