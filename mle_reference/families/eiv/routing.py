"""Which spec serves a model: one of the closed forms or, where none does, the regression core's."""

from typing import TYPE_CHECKING, Any

from mle_reference.errors import InputError, flag, listing
from mle_reference.families.eiv.linear import LinearSpec
from mle_reference.families.eiv.lines.spec import LineSpec
from mle_reference.families.eiv.response import response_of
from mle_reference.families.eiv.spec import EivSpec
from mle_reference.formulas.parse import parse_formula
from mle_reference.measurement import roles, statement
from mle_reference.tables.columns import as_frame
from mle_reference.tables.factors import Reference
from mle_reference.tables.sampling import Sampling

if TYPE_CHECKING:
    from mle_reference.regression.spec import RegressionSpec

# In the order in which a model records them.
_FOR_ALL = ("error_var", "reliability", "error_sd", "replicates", "replicate_shift", "validation")
_FOR_CLOSED_FORMS = ("error_cov", "variance_ratio", "instruments", "error_cor", "proportional")


def spec_of(
    formula: str, data: Any, *, scatter: bool | None, censored: str | None, reference: Reference, **keywords: Any
) -> "LinearSpec | RegressionSpec":
    """From the arguments of `ErrorsInVariables`."""
    table = as_frame(data)
    errors = {key: keywords.pop(key) for key in _FOR_ALL}
    closed = {key: keywords.pop(key) for key in _FOR_CLOSED_FORMS}
    closed["proportional"] = flag("proportional", closed["proportional"])
    scatter = scatter is None or flag("scatter", scatter)
    has_error = any(statement.is_given(errors[way]) for way in statement.BY_COLUMN)
    stated = statement.checked(errors) if has_error or flag("replicate_shift", errors["replicate_shift"]) else {}
    parsed = parse_formula(formula, dict.fromkeys([*table.columns, *stated.get("replicates", {})]), random=True)
    mismeasured = set(statement.columns_with_error(stated)) - {parsed.response_columns[0]}

    needs = {
        "a random term": parsed.random,
        **{f"``{key}=``": True for key in Sampling.of(**keywords).options},
        "``censored=``": censored is not None,
        "``validation=``": "validation" in stated,
    }
    core_only = [what for what, is_used in needs.items() if is_used]
    closed_only = [f"``{key}=``" for key, value in closed.items() if statement.is_given(value)]
    closed_only += [] if scatter else ["``scatter=``"]
    if core_only and closed_only:
        raise InputError(
            f"{listing(closed_only)} belongs to the estimators for independent, uncensored rows, so it cannot be used "
            f"with {core_only[0]}. State the error by ``error_var=``, ``error_sd=``, ``reliability=``, "
            "``replicates=`` or ``validation=``."
        )
    if closed_only or (not core_only and roles.is_plain(parsed.terms, mismeasured)):
        # The true values are a normal population, unless they are fixed numbers or there are none.
        structural = scatter and not closed["proportional"] and (mismeasured or closed_only)
        spec_class = EivSpec if structural else LineSpec
        return spec_class(formula, table, reference=reference, scatter=scatter, **errors, **closed)

    response_of(parsed, formula).require_untransformed(stated.get("error_sd", ()))
    from mle_reference.families.eiv.mixed.measured import normal_spec  # with numba, which the closed forms do without

    return normal_spec(formula, table, parsed, stated, {**keywords, "censored": censored, "reference": reference})
