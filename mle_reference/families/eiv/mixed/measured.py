"""The regression core's wrapper of mismeasured covariates around a normal response."""

from collections.abc import Mapping
from typing import Any, Self

from scipy import special

from mle_reference.arrays import quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.parameters import Params
from mle_reference.contract.spec import Boundary
from mle_reference.errors import InputError, Note
from mle_reference.families.eiv.agreement import Line
from mle_reference.families.eiv.excess import CONTRADICTED
from mle_reference.families.eiv.linear import LinearSpec
from mle_reference.families.eiv.mixed.problem import RESIDUAL
from mle_reference.families.eiv.mixed.spec import NormalSpec
from mle_reference.formulas.parse import Formula, parse_formula
from mle_reference.latent.search import Settings
from mle_reference.measurement import statement
from mle_reference.regression.mismeasured.spec import MismeasuredSpec
from mle_reference.regression.spec import RegressionSpec
from mle_reference.tables.columns import as_frame

_NO_ERROR = Note("No covariate has a stated error, so nothing is corrected.", "no_error_stated")


def normal_spec(
    formula: str, table: Any, parsed: Formula, stated: dict[str, Any], keywords: dict[str, Any]
) -> RegressionSpec:
    """The normal response, wrapped if any covariate has a ``stated`` error."""
    response = parsed.response_columns[0]
    error_sd = stated.get("error_sd", {})
    if set(stated) <= {"error_sd"} and set(error_sd) <= {response}:
        spec = NormalSpec(formula, table, response_sd=error_sd.get(response), **keywords)
        spec.notes += (_NO_ERROR,)
        return spec
    variances = stated.get("error_var", {})
    exact = [name for name, value in variances.items() if not value and name in parsed.terms.covariates]
    try:
        return MismeasuredNormalSpec(NormalSpec, formula, table, **keywords, **stated)
    except InputError:
        if not exact:
            raise
    # A covariate without error may have any role, such as a random slope, and then has no true values to model.
    rest = stated | {"error_var": {name: value for name, value in variances.items() if name not in exact}}
    return normal_spec(formula, table, parsed, {way: value for way, value in rest.items() if value}, keywords)


class MismeasuredNormalSpec(MismeasuredSpec, Line):
    """The response's own ``error_sd`` goes to the naive model, as it is no error in a covariate."""

    is_normal = True

    def __init__(self, naive_class: type[RegressionSpec], formula: Any, data: Any, **keywords: Any) -> None:
        table, error_sd = as_frame(data), dict(keywords.get("error_sd") or {})
        columns = dict.fromkeys([*table.columns, *(keywords.get("replicates") or {})])
        response = parse_formula(formula, columns, random=True).response_columns[0]
        response_sd = error_sd.pop(response, None)
        super().__init__(naive_class, formula, table, **keywords | {"error_sd": error_sd}, response_sd=response_sd)
        if response_sd is not None:
            self.options["error_sd"] = {**error_sd, response: response_sd}
        if set(self.measured.ways.values()) == {"error_var"} and not self.arrays.error_var.any():
            self.notes = tuple(note for note in self.notes if note.code not in ("clustered_reading", "shared_reading"))

    @quiet
    def estimate(self, settings: Settings, start: Params | None = None) -> Estimate:
        found = super().estimate(settings, start)
        if found.status.get(RESIDUAL) == "boundary":
            self._require_compatible(found)
        return found

    def _require_compatible(self, found: Estimate) -> None:
        """Refuse stated errors that need more scatter than the response has, by a likelihood ratio against none."""
        options, naive = self.options, self.naive
        assert isinstance(naive, NormalSpec)
        if self.unmodelled or naive.response_sd or {"replicates", "validation"} & set(options):
            return
        others = {key: value for key, value in options.items() if key not in statement.KEYWORDS}
        table = self.source[self.selection.kept]
        exact = type(self)(NormalSpec, self.formula, table, **others, error_var=dict.fromkeys(self.arrays.columns, 0))
        if 2 * (exact.estimate(exact.settings()).llf - found.llf) > special.ndtri(CONTRADICTED) ** 2:
            calibration = self._problem.calibration
            scatter = naive.problem().spread.report(calibration.x)[0]
            raise calibration.contradiction("would explain more than all the scatter of the response", scatter)

    # A smaller model may have a closed form, as it does without the random term that is tested.

    def check_nested(self, smaller: Self) -> None:
        super().check_nested(self._in_core(smaller))

    def boundary(self, smaller: Self) -> Boundary:
        return super().boundary(self._in_core(smaller))

    def common_rule(self, found: Estimate, smaller: Self, other: Estimate) -> Mapping[str, Any] | None:
        if other.options.get("ddof"):
            return {"ddof": 0}
        return None if self._problem.gaussian else super().common_rule(found, smaller, other)

    def _in_core(self, spec: Self) -> Self:
        if not isinstance(spec, LinearSpec):
            return spec
        if not spec.mismeasured or set(spec.options) - {*statement.KEYWORDS, "reference"}:
            raise InputError(statement.STATED_DIFFERENTLY)
        return type(self)(NormalSpec, spec.formula, spec.source, **spec.options)
