"""What cannot be combined with a mismeasured covariate, and groupings that its model does not suit."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from mle_reference.arrays import Array
from mle_reference.contract.spec import Block
from mle_reference.errors import Doubt, InputError, Note, listing
from mle_reference.formulas.parse import RandomTerm, parse_terms
from mle_reference.latent.search import Settings
from mle_reference.regression.mismeasured.problem import MismeasuredProblem

MAX_EFFECTS = 3
_APART: tuple[str, ...] = ("weights", "group_weights", "nominal", "scale", "censored", "own_dispersion", "groups")
_APART += ("sampling_weights", "strata", "population")
_CLUSTERED = 0.1  # the share of a reading's variance between clusters, above which that is a doubt


def refuse_options(keywords: Mapping[str, Any]) -> None:
    """``keywords`` are those of the naive model."""
    if used := [f"``{name}=``" for name in _APART if keywords.get(name) not in (None, False, "", [], ())]:
        raise InputError(
            f"A mismeasured covariate cannot be combined with {listing(used)}. Leave that out, or fit without "
            "``error_var=``, ``error_sd=``, ``reliability=`` and ``replicates=``."
        )


def require_one_grouping(random: Sequence[RandomTerm], columns: Sequence[str]) -> None:
    if len(groupings := dict.fromkeys(frozenset(term.groups) for term in random)) > 1:
        raise InputError(
            f"A mismeasured covariate takes one grouping at most, and the formula has {len(groupings)}. Keep the one "
            "that matters most, or enter a grouping with few clusters as a fixed factor."
        )
    for name in (name for term in random for name in (*term.terms.columns, *term.groups) if name in columns):
        raise InputError(
            f"The mismeasured {name} cannot have a random slope, or be a grouping. Keep it as a fixed term."
        )


def exact_columns(sides: Mapping[str, Any], columns: Sequence[str], mismeasured: Sequence[str]) -> list[str]:
    """The columns of the other linear predictors, by their keywords. A mismeasured covariate is for the mean alone."""
    found: list[str] = []
    for keyword, text in sides.items():
        if isinstance(text, str | list | tuple) and len(text):  # the naive model refuses anything else
            found += parse_terms(text, columns, offsets=True).columns
        for name in (name for name in found if name in mismeasured):
            raise InputError(f"The mismeasured {name} may explain the mean, but cannot be a term of ``{keyword}=``.")
    return found


def require_every_column(location: Block) -> None:
    """The true values' regression takes the mean's whole design."""
    if len(location.at) < len(location.design.names):
        raise InputError(
            "Some of the mean's columns are empty or aliased among the positive counts, which cannot be combined with "
            "a mismeasured covariate. Merge levels, or drop the term."
        )


def check_clusters(problem: MismeasuredProblem) -> list[Note]:
    """Refuse a reading that belongs to a cluster, and doubt one that differs much between clusters."""
    arrays, notes = problem.arrays, list[Note]()
    if problem.dimension > MAX_EFFECTS:
        raise InputError(
            f"With a mismeasured covariate a row may have {MAX_EFFECTS} random effects, and this model has "
            f"{problem.dimension}. Keep the slopes that matter."
        )
    for level in arrays.levels:
        starts, sizes = problem.collapsed.groups[:-1], np.diff(problem.collapsed.groups)
        if sizes.max() == 1:
            continue
        for name, x, residuals in zip(
            arrays.columns, arrays.x[problem.collapsed.rows].T, problem.readings.residuals, strict=True
        ):
            if (x == np.repeat(x[starts], sizes)).all():
                raise InputError(
                    f"{name} is constant within each {level.name}, so it has one true value and one error for each "
                    f"{level.name}, and this model gives each row its own. Fit one row for each {level.name}, or give "
                    f"each row its own reading."
                )
            if (share := _between_clusters(residuals, starts, sizes)) > _CLUSTERED:
                notes.append(
                    Doubt(
                        f"{share:.0%} of the variation of {name} lies between clusters of {level.name}, and the model "
                        "takes its true values as independent given the exact covariates. Its slope may then be "
                        "undercorrected.",
                        "clustered_reading",
                        advice=f"Add each {level.name}'s mean reading as an exact covariate.",
                        columns=[name, level.name],
                    )
                )
    return notes


def check_settings(settings: Settings) -> None:
    if settings.method != "newton" or not settings.adaptive or settings.nodes in (1, 2):
        raise InputError(
            "A mismeasured covariate needs Newton's method and adaptive quadrature with 3 or more nodes. Leave out "
            "``method=``, ``adaptive=`` and ``nodes=``."
        )


def _between_clusters(values: Array, starts: Array, sizes: Array) -> float:
    """The intraclass correlation of some residuals by the analysis of variance, or 0 unless p < 0.001."""
    n, count, means = len(values), len(sizes), np.add.reduceat(values, starts) / sizes
    between, within = sizes @ means**2 / (count - 1), np.sum((values - np.repeat(means, sizes)) ** 2) / (n - count)
    if not special.fdtrc(count - 1, n - count, between / within) < 0.001:
        return 0.0
    return float((between - within) / (between + ((n - sizes @ sizes / n) / (count - 1) - 1) * within))
