"""From a protocol's figures, such as the control arm's shares and an intraclass correlation, to parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import optimize, special

from mle_reference.arrays import Array
from mle_reference.contract.parameters import Params
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.spec import Spec
from mle_reference.errors import InputError, listing, muted, unknown
from mle_reference.results.settings import finite_numbers
from mle_reference.results.terms import term_names
from mle_reference.tables.columns import sorted_levels

Correlations = float | Mapping[str, float]

_TOLERANCE = 1e-4  # how closely the model must give each stated figure, on the scale of its link
_LINKS: dict[str, Callable[[Array], Array]] = {"log": np.log, "logit": special.logit, "identity": np.array}

_MEANINGS = {
    "tau": "τ is the overdispersion, as in the variance μ + τμ². For Poisson counts give ``tau=0``.",
    "residual_var": "That is the response's variance within a cluster and an arm; with 1, effects are standardised.",
}


def by_parameter(spec: Spec, params: Params | None) -> dict[str, float]:
    """Values by parameter. A term that has one coefficient stands for it, so "arm" may mean ``y[arm[T.new]]``."""
    if params is None:
        return {}
    if not isinstance(params, Mapping | pd.Series):
        return dict(zip(spec.param_names, spec.vector(params), strict=True))
    terms, found = term_names(spec), {}
    for name, value in params.items():
        names = [name] if name in spec.param_names else [spec.param_names[j] for j in terms.get(name, ())]
        if not names:
            raise unknown("parameter", name, spec.param_names)
        if len(names) > 1:
            raise InputError(f"The term {name} has several coefficients. Name each: {listing(names, 12, quote=True)}.")
        found[names[0]] = value
    spec.vector(found, np.zeros(len(spec.parameters)))  # which checks the values
    return found


def columns_of_coefficients(spec: Spec, positions: Sequence[int] | Array) -> list[str]:
    """The table's columns that some coefficients multiply."""
    found: list[str] = []
    for predictor in spec.linear_predictors():
        for block in predictor.blocks:
            columns = np.arange(len(block.at)) if block.columns is None else block.columns
            found += [name for j in columns[np.isin(block.at, positions)] for name in block.design.uses[j]]
    return list(dict.fromkeys(found))


@dataclass(frozen=True)
class ControlArm:
    """Its stated shares or mean, which the thresholds or the intercept must give."""

    spec: Spec
    predicted: Quantity
    stated: Array

    @classmethod
    def of(cls, spec: Spec, effects: Sequence[str], stated: Array) -> Self:
        """All rows, with the factors and indicators of the ``effects`` at their reference."""
        rows = spec.averaged_rows().copy()
        levels = {name: own for design in spec.designs for name, own in design.factor_levels.items()}
        for name in columns_of_coefficients(spec, [spec.param_names.index(each) for each in effects]):
            if name in levels or rows[name].nunique() == 2:
                rows[name] = (levels.get(name) or sorted_levels(rows[name]))[0]
        arm = cls(spec, spec.predictor(rows, **spec.averaging), stated)
        if not np.isfinite(arm.linked(stated)).all():
            raise InputError(f"This model's response cannot have the ``mean=`` {stated[0]:g}.")
        if not arm.baseline:
            raise InputError("The model needs an intercept to meet the control arm's ``mean=``.")
        return arm

    @property
    def baseline(self) -> list[int]:
        return [j for j, each in enumerate(self.spec.parameters) if each.kind in ("threshold", "intercept")]

    def at(self, params: Array) -> Array:
        """The arm's shares or mean at these parameters."""
        return np.atleast_1d(np.average(self.predicted.function(params), axis=0, weights=self.spec.row_weights))

    def linked(self, means: Array) -> Array:
        if self.spec.ratings() is not None:
            return special.logit(np.cumsum(means)[:-1].clip(1e-15, 1 - 1e-15))
        return _LINKS[self.predicted.scale](means)

    def start(self, params: Array) -> Array:
        """Values of the `baseline` that undo the covariates' mean effect, which may be large."""
        own = self.linked(self.stated)
        block = self.spec.linear_predictors()[0].blocks[0]
        if len(own) != len(self.baseline):  # structured thresholds, or several counts
            own = np.linspace(own[0], own[-1], len(self.baseline))
        means = block.design.matrix.mean(axis=0)[slice(None) if block.columns is None else block.columns]
        shift = means @ params[block.at] + block.design.offset.mean()
        return own + shift if self.spec.ratings() else own - shift


def assume(
    spec: Spec, stated: Mapping[str, float], rest: Array, icc: Correlations | None, arm: ControlArm | None = None
) -> tuple[Array, dict[str, Any]]:
    """All the parameters, and any keywords of ``simulate`` that ``icc`` sets. ``rest`` is NaN where it has no value."""
    names, dependence = spec.param_names, {}
    if icc is not None and spec.group_columns and (keywords := spec.simulation_keywords()):
        dependence = dict.fromkeys(keywords, icc)  # a marginal model has no random intercept to carry it
    correlations = {} if dependence else _by_grouping(spec, icc)
    baseline = arm.baseline if arm else []
    spreads = [names.index(f"sd[Intercept|{name}]") for name in correlations]
    if twice := [names[j] for j in (*baseline, *spreads) if names[j] in stated]:
        raise InputError(f"{listing(twice)} follows from the shares, the mean or the icc, so it cannot be given too.")
    rest = np.where(np.isin(np.arange(len(names)), [*baseline, *spreads]), 0.0, rest)
    if lacking := [name for name, value in zip(names, rest, strict=True) if np.isnan(value) and name not in stated]:
        other = ", or ``icc=``" if any(name.startswith("sd[Intercept|") for name in lacking) else ""
        meanings = "".join(f" {_MEANINGS[name]}" for name in lacking if name in _MEANINGS)
        raise InputError(
            f"There is no value for {listing(lacking, 12, quote=True)}. Give ``params=``{other}.{meanings}"
        )
    values = spec.vector(stated, rest)
    if not (baseline or spreads):
        return values, dependence
    intraclass = spec.intraclass() if spreads else None
    iccs = np.array(list(correlations.values()), float)

    def filled(x: Array) -> Array:
        """x is the baseline, and then the variances of the random intercepts."""
        params = values.copy()
        params[baseline] = x[: len(baseline)]
        params[spreads] = np.where(iccs > 0, np.sqrt(np.abs(x[len(baseline) :])), 0.0)
        return params

    def residuals(x: Array) -> Array:
        found = [arm.linked(arm.at(filled(x))) - arm.linked(arm.stated)] if arm else []
        if intraclass is not None:
            found.append(intraclass.labelled(intraclass.function(filled(x)))[list(correlations)].to_numpy() - iccs)
        return np.concatenate(found)

    with muted():
        found = optimize.least_squares(residuals, np.concatenate([arm.start(values) if arm else [], iccs]), xtol=1e-12)
    if np.abs(found.fun).max() <= _TOLERANCE:
        return filled(found.x), dependence
    if arm and len(found.fun) > len(found.x):
        nearest = listing((f"{share:.5f}" for share in arm.at(filled(found.x))), 20)
        raise InputError(f"Thresholds with this structure cannot give those shares. The nearest are {nearest}.")
    raise InputError(
        "No parameters give these figures. The icc of an inner grouping includes that of the grouping around it, "
        "those of crossed groupings add up to less than 1, and a count's is less than 1 / (1 + tau)."
    )


def _by_grouping(spec: Spec, icc: Correlations | None) -> dict[str, float]:
    if icc is None:
        return {}
    groupings = [level.name for level in spec.levels if "Intercept" in level.names]
    if not groupings:
        raise InputError("``icc=`` needs a random intercept in the formula, such as (1 | cluster).")
    if not isinstance(icc, Mapping) and len(groupings) > 1:
        raise InputError(f"Give ``icc=`` by name, with a value for each of {listing(groupings, quote=True)}.")
    given = dict(icc) if isinstance(icc, Mapping) else {groupings[0]: icc}
    for name, value in given.items():
        if name not in groupings:
            raise unknown("grouping", name, groupings)
        if np.ndim(value) or not 0 <= finite_numbers("icc", value)[0] < 1:
            raise InputError(f"An intraclass correlation lies from 0 to under 1, not {value!r}.")
    return given
