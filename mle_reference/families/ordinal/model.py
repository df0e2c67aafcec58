"""The ordinal mixed model of Hedeker and Gibbons (1994), with nominal effects, scale effects and three levels."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, Seed, floats, quiet
from mle_reference.contract.model import Model, Parameter, Params, Pointwise
from mle_reference.contract.quantity import Quantity
from mle_reference.errors import Doubt, InputError, known_keywords, listing, unknown, warn_of
from mle_reference.families.ordinal import predict
from mle_reference.families.ordinal.grouping import build_levels, check_replication, groupings_of
from mle_reference.families.ordinal.links import link_named
from mle_reference.families.ordinal.structure import Arrays
from mle_reference.formulas.design import Design, build_design
from mle_reference.formulas.parse import parse_formula, parse_terms
from mle_reference.numerics.matrices import independent_columns
from mle_reference.numerics.optimise import Likelihood
from mle_reference.tables.columns import as_frame, column_name, groups_of, numbers, per_cluster
from mle_reference.tables.factors import Reference, ordered_response

if TYPE_CHECKING:
    from mle_reference.families.ordinal.likelihood import Problem
    from mle_reference.families.ordinal.result import OrdinalFit
    from mle_reference.results.fit import Fit

MAX_PARAMETERS = 1_500


class OrdinalMixed(Model):
    """Cumulative-link regression for an ordered response, with or without random effects.

    ``formula`` is as in lme4: ``y ~ x + (1 + x | id)``, ``(1 + x || id)`` or ``(1 | school/class)``.
    ``link`` is "logit", "probit", "cloglog" or "loglog". ``levels`` orders the response, lowest first.
    ``weights`` and ``group_weights`` name columns that count repeats of a row and of an outermost cluster.
    ``nominal`` gives terms with their own coefficient at each threshold, and ``scale`` terms that change the
    latent spread. ``reference`` is "first", "last", or the reference level of each factor by column.
    """

    family = "ordinal"
    title = "Ordinal mixed regression"
    _averaging: ClassVar[Mapping[str, Any]] = {"kind": "population"}

    @known_keywords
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
        self._link = link_named(link)
        parsed = parse_formula(formula, table.columns, random=True)
        self._responses = parsed.plain_responses()
        if len(self._responses) > 1:
            raise InputError(f"An ordinal model has one response, not {listing(self._responses)}.")
        extras = {
            key: parse_terms(text, table.columns)
            for key, text in (("nominal", nominal), ("scale", scale))
            if text not in (None, "", [], ())
        }
        self._groupings = groupings_of(parsed.random, table)
        sides = [parsed.terms, *extras.values(), *(term.terms for term in parsed.random)]
        used = [name for terms in sides for name in terms.columns]
        used += self._groupings[-1].columns if self._groupings else ()
        if self._responses[0] in used:
            raise InputError(f"The response {self._responses[0]!r} cannot also be a covariate or a grouping.")
        options = {
            "link": link,
            "levels": None,
            "weights": column_name("weights", weights),
            "group_weights": column_name("group_weights", group_weights),
            "nominal": list(nominal) if isinstance(nominal, tuple) else nominal,
            "scale": list(scale) if isinstance(scale, tuple) else scale,
            "reference": dict(reference) if isinstance(reference, Mapping) else reference,
        }
        self._bind(
            formula,
            table,
            options,
            required=[*self._responses, *used],
            weights=weights,
            group_weights=group_weights,
            groups=self._groupings[0].columns if self._groupings else (),
        )
        self._response = ordered_response(self.data[self._responses[0]], levels)
        if levels is not None:
            self.options["levels"] = list(self._response.declared)
        self._designs = {
            key: build_design(terms, self.data, absorb_intercept=True, reference=reference)
            for key, terms in {"x": parsed.terms, **extras}.items()
        }
        notes = self._assemble(reference)
        designs = [*self._designs.values(), *(design for own in self._random_designs for design in own)]
        self._covariates = tuple(dict.fromkeys(name for terms in sides for name in terms.covariates))
        self._factors = tuple(dict.fromkeys(name for design in designs for name in design.factor_columns))
        for name in reference if isinstance(reference, Mapping) else ():
            if name not in self._factors:
                raise unknown("factor", name, self._factors)
        self._ratio_name = "odds ratio" if link == "logit" and not self._arrays.scale_names else None
        self._units = ("row", "cluster") if self._groupings else ("row",)
        self._declare(self._list_parameters(), [*self._response.notes, *(n for d in designs for n in d.notes), *notes])
        warn_of(self.notes)

    def _assemble(self, reference: Reference) -> list[str]:
        """Build ``_arrays``, and return the notes on columns that the nominal effects replace."""
        fixed, rows = self._designs["x"], len(self.data)
        nominal, scale = (self._designs.get(key) for key in ("nominal", "scale"))
        levels, self._random_designs = build_levels(self._groupings, self.data, reference)
        weights, cluster_weights = self._frequencies, np.ones(0)
        if levels:
            by_row, by_cluster = self._weight_columns
            weights = np.ones(rows) if by_row is None else numbers(self.data[by_row], "weight")
            cluster_weights = np.ones(len(levels[0].labels))
            if by_cluster is not None:
                cluster_weights = per_cluster(self.data, by_cluster, groups_of(self.data, self._group_columns))
            check_replication(levels, weights, cluster_weights)
        self._proportional, notes = _proportional_columns(fixed, nominal)
        names = tuple(fixed.names[j] for j in self._proportional)
        self._aliased = (*fixed.aliased, *(name for name in fixed.names if name not in names))
        self._arrays = Arrays(
            codes=self._response.codes,
            cuts=self._response.cuts,
            link=self._link.name,
            x=fixed.matrix if names == fixed.names else floats(fixed.matrix[:, self._proportional]),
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
        if (count := len(self._arrays.names)) > MAX_PARAMETERS:
            raise InputError(
                f"The model would have {count:,} parameters; the limit is {MAX_PARAMETERS:,}. "
                "Merge categories of the response, or use fewer nominal effects."
            )
        return notes

    def _list_parameters(self) -> list[Parameter]:
        arrays = self._arrays
        term = {
            (key, design.names[j]): name
            for key, design in self._designs.items()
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

    @known_keywords
    @quiet
    def fit(
        self,
        *,
        method: str = "newton",
        nodes: int | str = "auto",
        adaptive: bool = True,
        cov: str = "observed",
        start: Params | None = None,
        tol: float | None = None,
        maxiter: int = 500,
    ) -> "OrdinalFit":
        """Maximise the marginal likelihood.

        ``nodes`` counts Gauss-Hermite nodes for each random effect: "auto" adds them until the result is settled,
        and 1 is the Laplace approximation. ``cov`` is "observed", "opg" or "robust". MIXOR's estimator is
        ``fit(method="scoring", nodes=10, adaptive=False, cov="opg")``. The search ends when its step is under
        ``tol`` standard errors: 1e-6 for Newton's method and 1e-4 for scoring.
        """
        from mle_reference.families.ordinal.estimate import fit_model
        from mle_reference.families.ordinal.search import Settings

        fit = fit_model(self, Settings.checked(self._arrays, method, nodes, adaptive, cov, tol, maxiter), start)
        warn_of(note for note in fit.notes if note not in self.notes)
        return fit

    @quiet
    def loglike(self, params: Params, *, nodes: int | str = "auto", adaptive: bool = True) -> float:
        """The marginal log-likelihood. It is −inf where thresholds are out of order in any row."""
        from mle_reference.families.ordinal.likelihood import Problem, log_likelihood

        problem = self._problem if adaptive else Problem(self._arrays, adaptive)
        return log_likelihood(problem, self._checked(params), nodes)

    @quiet
    def simulate(self, params: Params, seed: Seed = None) -> pd.DataFrame:
        """The model's table with responses drawn at ``params``, and new effects for every cluster."""
        return predict.simulate(self, self._checked(params), seed)

    def _checked(self, params: Params, fill: Array | None = None) -> Array:
        vector = self._vector(params, fill)
        for level, values in zip(self._arrays.levels, self._arrays.split(vector).levels, strict=True):
            if np.linalg.eigvalsh(level.correlation(values))[0] < -1e-8:
                raise InputError(f"No covariance matrix has these values of {listing(level.cor_names)}.")
        return vector

    @cached_property
    def _problem(self) -> "Problem":
        from mle_reference.families.ordinal.likelihood import Problem

        return Problem(self._arrays, adaptive=True)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_problem"}

    @classmethod
    def _fit_class(cls) -> "type[Fit]":
        from mle_reference.families.ordinal.result import OrdinalFit

        return OrdinalFit

    def _likelihood(self, fit: "Fit") -> Likelihood:
        from mle_reference.families.ordinal.likelihood import Marginal, Problem

        problem = self._problem if fit.options["adaptive"] else Problem(self._arrays, adaptive=False)
        return Marginal(problem, fit.details["nodes"])

    def _predictor(self, new: pd.DataFrame, kind: str = "auto", **others: Any) -> Quantity:
        for name in others:
            raise unknown("keyword of predict", name, ["kind", "interval", "level"])
        return predict.probabilities(self, new, kind)

    def _kept_apart(self, table: pd.DataFrame) -> pd.DataFrame:
        return predict.written_out(self, table)

    def _pointwise(self, unit: str) -> Pointwise:
        from mle_reference.families.ordinal.clusters import pointwise

        return pointwise(self, unit)

    def _random_effects(self, group: str | None = None) -> Quantity:
        """The clusters' effects at one level, the outermost by default."""
        from mle_reference.families.ordinal.clusters import effects_quantity

        return effects_quantity(self, group)

    def _intraclass(self) -> Quantity:
        from mle_reference.families.ordinal.clusters import intraclass

        return intraclass(self._arrays) or super()._intraclass()

    def _check_nested(self, smaller: Self) -> None:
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
