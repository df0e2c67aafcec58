"""What cannot be combined with a mismeasured covariate."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from mle_reference.errors import InputError
from mle_reference.formulas.parse import Formula, parse_formula, parse_terms
from mle_reference.latent.search import Settings
from mle_reference.measurement import roles
from mle_reference.regression.mismeasured.problem import MismeasuredProblem

MAX_EFFECTS = 4
_PREDICTORS = ("nominal", "scale", "dispersion", "inflation", "hurdle")  # keywords that give terms


def parsed_formula(formula: Any, columns: Sequence[str], mismeasured: Collection[str]) -> Formula:
    """It must have one response, and be linear in the ``mismeasured`` covariates, which only its fixed terms use."""
    text = formula[0] if isinstance(formula, list | tuple) and len(formula) == 1 else formula
    parsed = None if isinstance(text, list | tuple) else parse_formula(text, columns, random=True, pair=True)
    if parsed is None or len(parsed.responses) > 1:
        raise InputError("A mismeasured covariate is for one response. Fit each response alone.")
    for name in parsed.response_columns:
        if name in mismeasured:
            raise InputError(
                f"{name} is the response, whose randomness the model holds already. State no error for it."
            )
    for name in (name for term in parsed.random for name in (*term.terms.columns, *term.groups)):
        if name in mismeasured:
            raise InputError(
                f"The mismeasured {name} cannot have a random slope, or be a grouping. Keep it as a fixed term."
            )
    roles.require_linear(parsed.terms, mismeasured)
    return parsed


def exact_columns(keywords: Mapping[str, Any], columns: Sequence[str], mismeasured: Collection[str]) -> list[str]:
    """The columns of the other linear predictors. A mismeasured covariate is for the location alone."""
    found: list[str] = []
    for keyword in _PREDICTORS:
        if isinstance(text := keywords.get(keyword), str | list | tuple) and text:  # the naive model refuses the rest
            found += parse_terms(text, columns, offsets=True).columns
        if used := [name for name in found if name in mismeasured]:
            raise InputError(f"The mismeasured {used[0]} may explain the mean, but cannot be a term of ``{keyword}=``.")
    return found


def check_size(problem: MismeasuredProblem) -> None:
    if problem.dimension > MAX_EFFECTS and not problem.laplace:
        raise InputError(
            f"With a mismeasured covariate a row may have {MAX_EFFECTS} random effects, among which a cluster's true "
            f"values count, and this model has {problem.dimension}. Keep the slopes that matter."
        )


def check_settings(problem: MismeasuredProblem, settings: Settings) -> None:
    if settings.method != "newton" or not settings.adaptive or (settings.nodes in (1, 2) and not problem.laplace):
        raise InputError(
            "A mismeasured covariate needs Newton's method and adaptive quadrature with 3 or more nodes. Leave out "
            "``method=``, ``adaptive=`` and ``nodes=``."
        )
