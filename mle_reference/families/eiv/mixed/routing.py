"""Which models need the regression core, since no closed form serves them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from mle_reference.errors import InputError, listing
from mle_reference.families.eiv.response import Response
from mle_reference.formulas.parse import parse_formula
from mle_reference.measurement import roles, statement
from mle_reference.tables.columns import as_frame
from mle_reference.tables.sampling import Sampling

if TYPE_CHECKING:
    from mle_reference.regression.spec import RegressionSpec


def core_spec(
    formula: str,
    data: Any,
    errors: Mapping[str, Any],
    closed_only: Mapping[str, Any],
    sampling: Mapping[str, Any],
    **others: Any,
) -> "RegressionSpec | None":
    """The spec of a model that no closed form serves, and otherwise None.

    ``errors`` has `statement.KEYWORDS`, and ``closed_only`` marks those of the closed forms that were given.
    """
    table = as_frame(data)
    given = any(_states(errors[way]) for way in statement.BY_COLUMN)
    stated = statement.checked(errors) if given else {}
    parsed = parse_formula(formula, dict.fromkeys([*table.columns, *stated.get("replicates", {})]), random=True)
    causes = ["a random term"] * bool(parsed.random) + [f"``{key}=``" for key in Sampling.of(**sampling).options]
    causes += ["``censored=``"] * (others["censored"] is not None) + ["``validation=``"] * ("validation" in stated)
    refused = [f"``{key}=``" for key, value in closed_only.items() if _states(value)]
    if not causes and (
        refused or roles.is_plain(parsed.terms, statement.mismeasured(stated, parsed.response_columns[0]))
    ):
        return None
    if refused:
        raise InputError(
            f"{listing(refused)} belongs to the estimators for independent, uncensored rows, so it cannot be used "
            f"with {causes[0]}. State the error by ``error_var=``, ``error_sd=``, ``reliability=``, ``replicates=`` "
            "or ``validation=``."
        )
    if not given and _states(errors["replicate_shift"]):
        statement.checked(errors)  # which refuses that
    if (count := len(parsed.responses)) > 1:
        raise InputError(f"An errors-in-variables model has one response, but {formula!r} has {count}.")
    response = Response(parsed.responses[0])
    if response.transformed and {response.label, *response.columns} & set(stated.get("error_sd", ())):
        raise InputError(
            f"The response {response.label} is transformed, so the error stated for {response.column} does not hold "
            "on its scale. Add the transform to the table as a column, and state the error of that."
        )
    from mle_reference.families.eiv.mixed.measured import normal_spec  # with numba, which the closed forms do without

    return normal_spec(formula, table, parsed, stated, {**sampling, **others})


def _states(value: Any) -> bool:
    return not (value is None or value is False or (isinstance(value, Mapping) and not value))
