"""The errors-in-variables posterior, with the true values integrated out, in the coordinates that sample best."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_models.algebra import Tensor, constant, total
from bayes_models.families.eiv import density
from bayes_models.families.eiv.coordinates import SampledError
from bayes_models.families.eiv.parameters import EivParameters
from bayes_models.graphs.declare import as_prior, declare_all
from bayes_models.graphs.names import unused, variable_name
from bayes_models.graphs.population import ANY_CORRELATION, on_correlation
from bayes_models.graphs.priors import Bounds, Prior, Priors
from bayes_models.stack import distribution_name

if TYPE_CHECKING:
    from mle_reference.results.fit import Fit

_REAL_FAMILIES = {"normal", "cauchy", "studentt", "t", "laplace", "logistic", "flat"}
_POSITIVE_FAMILIES = {"lognormal", "gamma", "inversegamma", "invgamma", "weibull", "exponential"}


def for_sampling(parameters: EivParameters, priors: Priors, fit: "Fit | None") -> pm.Model | None:
    """In the coordinates of `Coordinates`, or None if they would not respect a prior's edge or its hyperprior."""
    errors = None if any(chosen.parents for chosen in priors.values()) else _sampled_errors(parameters, priors)
    if errors is None:
        return None
    if len(parameters.variances) == len(errors) == 1 and (errors[0].low, errors[0].high) == (0, np.inf):
        slope = parameters.names[parameters.arrays.at.beta[0]]
        if errors[0].name in parameters.names and _well_known(fit, [slope, "residual_var"]):
            return _with_split_variance(parameters, priors, [parameters.variances[0], errors[0].name])
    with pm.Model(model=None) as model:
        x = pm.Flat(unused("coordinates", parameters.names), shape=parameters.coordinates.cuts[-1] + len(errors))
        values, log_jacobian = parameters.coordinates.for_sampling(x, errors)
        terms = [log_jacobian]
        for name, chosen in priors.items():
            pm.Deterministic(variable_name(name), values[name])
            if name in parameters.pairs and on_correlation(chosen):
                terms.append(-pt.log(parameters.sd_product(name, values)))
            elif not chosen.flat:
                shift = [constant(weight) * values[other] for other, weight in chosen.centre.items()]
                terms.append(chosen.logp(total([values[name], *shift])))
        _declare_density(parameters, values, terms)
    return model


def _with_split_variance(parameters: EivParameters, priors: Priors, parts: list[str]) -> pm.Model:
    """For a slope that instruments fix well, which would be a curved ridge in `Coordinates`.

    The true and the error variance are sampled as their sum, which the data fix, and the logit of its split.
    """
    start = parameters.first_guess()
    with pm.Model(model=None) as model:
        values = declare_all(priors, {n: b for n, b in parameters.bounds.items() if n not in parts})
        x = pm.Flat(unused("coordinates"), shape=2)
        terms = [2 * x[0] - pt.softplus(x[1]) - pt.softplus(-x[1])]
        for name, logit in zip(parts, (x[1], -x[1]), strict=True):
            part = constant(start[parts[0]]) * pt.exp(x[0]) * pt.sigmoid(logit)
            values[name] = pm.Deterministic(variable_name(name), part)
            terms.append(priors[name].logp(part))
        _declare_density(parameters, values, terms)
    return model


def _declare_density(parameters: EivParameters, values: Mapping[str, Tensor], log_priors: list[Tensor]) -> None:
    as_prior(pm.Potential(unused("prior"), total(log_priors)))
    log_likelihood = density.log_likelihood(parameters.arrays, parameters.sufficient, parameters.structure(values))[0]
    pm.Potential(unused("likelihood"), log_likelihood)


def _sampled_errors(parameters: EivParameters, priors: Priors) -> dict[int, SampledError] | None:
    """The errors that the data's covariances leave open, or None if another prior stops short of its range."""
    arrays = parameters.arrays
    instrumented = [f"error_var[{arrays.columns[j]}]" for j in arrays.stated_by("instruments")]
    errors = {}
    bounds = parameters.bounds | parameters.optional()
    for name, chosen in priors.items():
        support = (-np.inf, np.inf) if chosen.where == ANY_CORRELATION.where else _support(chosen)
        if support is None:
            return None
        low, high = max(support[0], bounds[name][0]), min(support[1], bounds[name][1])
        if name not in parameters.names or name in instrumented:
            column = name.partition("[")[2][:-1]
            errors[arrays.columns.index(column)] = SampledError(name, low, high)
        elif (low, high) != bounds[name]:
            return None
    return errors


def _well_known(fit: "Fit | None", names: list[str]) -> bool:
    """Whether each lies five standard errors from zero."""
    return fit is not None and fit.converged and bool(((fit.params / fit.bse)[names].abs() > 5).all())


def _support(chosen: Prior) -> Bounds | None:
    """Where a prior has density, if its family says so."""
    family = (chosen.family if chosen.given is None else distribution_name(chosen.given)).casefold()
    if chosen.given is None and family in ("uniform", "truncatednormal"):
        return chosen.arguments.get("lower", -np.inf), chosen.arguments.get("upper", np.inf)
    if family in _POSITIVE_FAMILIES or family.startswith("half"):
        return 0.0, np.inf
    if family == "beta":
        return 0.0, 1.0
    return (-np.inf, np.inf) if family in _REAL_FAMILIES else None
