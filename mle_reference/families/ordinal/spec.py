"""The ordinal mixed model of Hedeker and Gibbons (1994), with nominal effects, scale effects and three levels."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, Seed, floats, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.spec import Block, LinearPredictor, Parameter, Params, Pointwise, Spec
from mle_reference.errors import Doubt, InputError, listing, unknown
from mle_reference.families.ordinal import predict
from mle_reference.families.ordinal.grouping import build_levels, check_replication, groupings_of
from mle_reference.families.ordinal.structure import Arrays
from mle_reference.formulas.design import Design, build_design
from mle_reference.formulas.parse import parse_formula, parse_terms
from mle_reference.numerics.links import link_named
from mle_reference.numerics.matrices import independent_columns
from mle_reference.numerics.optimise import Likelihood
from mle_reference.tables.columns import as_frame, column_name, groups_of, numbers, per_cluster
from mle_reference.tables.factors import Reference, ordered_response

if TYPE_CHECKING:
    from mle_reference.families.ordinal.likelihood import Problem

MAX_PARAMETERS = 1_500


class OrdinalSpec(Spec):
    """What stands behind `OrdinalMixed`, whose arguments it takes."""

    family = "ordinal"
    title = "Ordinal mixed regression"
    averaging: ClassVar[Mapping[str, Any]] = {"kind": "population"}

    @quiet
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        link: str = "logit",
        levels: Sequence[Any] | None = None,
        weights: str | None = None,
        group_weights: str | None = None,
        nominal: str | Sequence[str] | None = None,
        scale: str | Sequence[str] | None = None,
        reference: Reference = None,
    ) -> None:
        table = as_frame(data)
        self.link = link_named(link)
        parsed = parse_formula(formula, table.columns, random=True)
        self.responses = parsed.plain_responses()
        if len(self.responses) > 1:
            raise InputError(f"An ordinal model has one response, not {listing(self.responses)}.")
        extras = {
            key: parse_terms(text, table.columns)
            for key, text in (("nominal", nominal), ("scale", scale))
            if text not in (None, "", [], ())
        }
        self.groupings = groupings_of(parsed.random, table)
        sides = [parsed.terms, *extras.values(), *(term.terms for term in parsed.random)]
        used = [name for terms in sides for name in terms.columns]
        used += self.groupings[-1].columns if self.groupings else ()
        if self.responses[0] in used:
            raise InputError(f"The response {self.responses[0]!r} cannot also be a covariate or a grouping.")
        options = {
            "link": link,
            "levels": None,
            "weights": column_name("weights", weights),
            "group_weights": column_name("group_weights", group_weights),
            "nominal": list(nominal) if isinstance(nominal, tuple) else nominal,
            "scale": list(scale) if isinstance(scale, tuple) else scale,
            "reference": dict(reference) if isinstance(reference, Mapping) else reference,
        }
        self.bind(
            formula,
            table,
            options,
            required=[*self.responses, *used],
            weights=weights,
            group_weights=group_weights,
            groups=self.groupings[0].columns if self.groupings else (),
        )
        self.response = ordered_response(self.data[self.responses[0]], levels)
        if levels is not None:
            self.options["levels"] = list(self.response.declared)
        self.fixed_designs = {
            key: build_design(terms, self.data, absorb_intercept=True, reference=reference)
            for key, terms in {"x": parsed.terms, **extras}.items()
        }
        notes = self._assemble(reference)
        designs = [*self.fixed_designs.values(), *(design for own in self.random_designs for design in own)]
        self.covariates = tuple(dict.fromkeys(name for terms in sides for name in terms.covariates))
        self.factors = tuple(dict.fromkeys(name for design in designs for name in design.factor_columns))
        for name in reference if isinstance(reference, Mapping) else ():
            if name not in self.factors:
                raise unknown("factor", name, self.factors)
        self.ratio_name = "odds ratio" if link == "logit" and not self.arrays.scale_names else None
        self.units = ("row", "cluster") if self.groupings else ("row",)
        self.declare(self._list_parameters(), [*self.response.notes, *(n for d in designs for n in d.notes), *notes])
        self.designs = tuple(design for design in designs if isinstance(design, Design))

    def _assemble(self, reference: Reference) -> list[str]:
        """Build ``arrays``, and return the notes on columns that the nominal effects replace."""
        fixed, rows = self.fixed_designs["x"], len(self.data)
        nominal, scale = (self.fixed_designs.get(key) for key in ("nominal", "scale"))
        levels, self.random_designs = build_levels(self.groupings, self.data, reference)
        weights, cluster_weights = self.frequencies, np.ones(0)
        if levels:
            by_row, by_cluster = self.weight_columns
            weights = np.ones(rows) if by_row is None else numbers(self.data[by_row], "weight")
            cluster_weights = np.ones(len(levels[0].labels))
            if by_cluster is not None:
                cluster_weights = per_cluster(self.data, by_cluster, groups_of(self.data, self.group_columns))
            check_replication(levels, weights, cluster_weights)
        self.proportional, notes = _proportional_columns(fixed, nominal)
        names = tuple(fixed.names[j] for j in self.proportional)
        self.aliased = (*fixed.aliased, *(name for name in fixed.names if name not in names))
        self.arrays = Arrays(
            codes=self.response.codes,
            cuts=self.response.cuts,
            link=self.link.name,
            x=fixed.matrix if names == fixed.names else floats(fixed.matrix[:, self.proportional]),
            x_names=names,
            offset=fixed.offset,
            nominal=np.zeros((rows, 0)) if nominal is None else nominal.matrix,
            nominal_names=() if nominal is None else nominal.names,
            scale=np.zeros((rows, 0)) if scale is None else scale.matrix,
            scale_names=() if scale is None else scale.names,
            weights=weights,
            cluster_weights=cluster_weights,
            levels=levels,
        )
        if (count := len(self.arrays.names)) > MAX_PARAMETERS:
            raise InputError(
                f"The model would have {count:,} parameters; the limit is {MAX_PARAMETERS:,}. "
                "Merge categories of the response, or use fewer nominal effects."
            )
        return notes

    def _list_parameters(self) -> list[Parameter]:
        arrays = self.arrays
        term = {
            (key, design.names[j]): name
            for key, design in self.fixed_designs.items()
            for name, members in design.terms.items()
            for j in members
        }
        kinds: list[Any] = [("threshold", None)] * len(arrays.cuts)
        kinds += [("coefficient", term["x", name]) for name in arrays.x_names]
        kinds += [("coefficient", term["nominal", name]) for name in arrays.nominal_names for _ in arrays.cuts]
        kinds += [("other", f"scale[{term['scale', name]}]") for name in arrays.scale_names]
        for level in arrays.levels:
            kinds += [("spread", None)] * len(level.names) + [("correlation", None)] * len(level.pairs)
        return [Parameter(name, *kind) for name, kind in zip(arrays.names, kinds, strict=True)]

    @quiet
    def loglike(self, params: Params, *, nodes: int | str = "auto", adaptive: bool = True) -> float:
        from mle_reference.families.ordinal.likelihood import Problem, log_likelihood

        problem = self.problem if adaptive else Problem(self.arrays, adaptive)
        return log_likelihood(problem, self.checked(params), nodes)

    @quiet
    def simulate(self, params: Params, seed: Seed = None) -> pd.DataFrame:
        return predict.simulate(self, self.checked(params), seed)

    def checked(self, params: Params, fill: Array | None = None) -> Array:
        vector = self.vector(params, fill)
        for level, values in zip(self.arrays.levels, self.arrays.split(vector).levels, strict=True):
            if np.linalg.eigvalsh(level.correlation(values))[0] < -1e-8:
                raise InputError(f"No covariance matrix has these values of {listing(level.cor_names)}.")
        return vector

    @cached_property
    def problem(self) -> "Problem":
        from mle_reference.families.ordinal.likelihood import Problem

        return Problem(self.arrays, adaptive=True)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "problem"}

    def likelihood(self, found: Estimate) -> Likelihood:
        from mle_reference.families.ordinal.likelihood import Marginal, Problem

        problem = self.problem if found.options["adaptive"] else Problem(self.arrays, adaptive=False)
        return Marginal(problem, found.details["nodes"])

    def predictor(self, new: pd.DataFrame, kind: str = "auto", **others: Any) -> Quantity:
        for name in others:
            raise unknown("keyword of predict", name, ["kind", "interval", "level"])
        return predict.probabilities(self, new, kind)

    def slopes(self, rows: pd.DataFrame, column: str) -> Callable[[Array], Array]:
        return predict.slopes(self, rows, column)

    def linear_predictors(self) -> list[LinearPredictor]:
        """The location, which nominal effects make different at each threshold, and the logarithm of the scale."""
        designs, cuts = self.fixed_designs, self.arrays.cuts
        at = self.arrays.split(np.arange(len(self.param_names)))
        common = Block(designs["x"], at.coefficients, self.proportional)
        found = [LinearPredictor((common,))]
        if "nominal" in designs:
            found = [LinearPredictor((common, Block(designs["nominal"], at.nominal[:, k]))) for k in range(len(cuts))]
        if "scale" in designs:
            found.append(LinearPredictor((Block(designs["scale"], at.scale),), term_name="scale[{}]"))
        return found

    def kept_apart(self, table: pd.DataFrame) -> pd.DataFrame:
        return predict.written_out(self, table)

    def pointwise(self, unit: str) -> Pointwise:
        from mle_reference.families.ordinal.clusters import pointwise

        return pointwise(self, unit)

    def random_effects(self, group: str | None = None) -> Quantity:
        """The clusters' effects at one level, the outermost by default."""
        from mle_reference.families.ordinal.clusters import effects_quantity

        return effects_quantity(self, group)

    def intraclass(self) -> Quantity:
        from mle_reference.families.ordinal.clusters import intraclass

        return intraclass(self.arrays) or super().intraclass()

    def check_nested(self, smaller: Self) -> None:
        from mle_reference.families.ordinal.diagnostics import check_nested

        check_nested(smaller, self)


def _proportional_columns(fixed: Design, nominal: Design | None) -> tuple[Array, list[str]]:
    """The fixed columns that the nominal ones do not span, since those hold a common effect already."""
    if nominal is None:
        return np.arange(len(fixed.names)), []
    ahead = 1 + len(nominal.names)
    kept, _ = independent_columns(np.column_stack([np.ones(len(fixed.matrix)), nominal.matrix, fixed.matrix]), True)
    kept = kept[kept >= ahead] - ahead
    lost = [name for j, name in enumerate(fixed.names) if j not in kept and name not in nominal.names]
    return kept, [Doubt(f"Set aside {listing(lost, 12)}: aliased with the nominal effects.")] if lost else []
