"""The user's ``priors=``: text and PyMC distributions to `Prior`, with any hyperpriors that they share."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import walk
from pytensor.tensor.random.type import RandomType

from bayes_models.algebra import Tensor, constant
from bayes_models.graphs.names import free_name
from bayes_models.graphs.priors import ARGUMENTS, FLAT, Bounds, Prior, Priors, prior
from bayes_models.stack import distribution_name
from bayes_models.tape import fold
from mle_reference.errors import InputError, listing, unknown

if TYPE_CHECKING:
    from mle_reference.contract.parameters import Parameter


def resolve(
    defaults: Priors, bounds: Mapping[str, Bounds], parameters: Sequence["Parameter"], given: Any
) -> dict[str, Prior]:
    """The defaults with the user's priors in their place, and then any hyperpriors of those.

    ``bounds`` has every name that may take a prior.
    """
    if isinstance(given, str) and given in ("flat", "default"):
        return dict.fromkeys(defaults, FLAT) if given == "flat" else dict(defaults)
    if given is not None and not isinstance(given, Mapping):
        raise InputError(
            f"``priors=`` must be a dict by parameter name, such as {{'x': 'Normal(0, 1)'}}, not {given!r}."
        )
    priors, hyperpriors = dict(defaults), dict[str, Prior]()
    # A posterior's own priors list its hyperpriors, which come back with the priors that use them.
    given = {key: value for key, value in (given or {}).items() if not isinstance(value, Prior) or value.origin is None}
    meanings = _shorthands(parameters) | {name: [name] for name in bounds}
    for key in given:
        if key not in meanings:
            raise unknown("parameter or term", key, meanings)
    for key in sorted(given, key=lambda key: (key in bounds, -len(meanings[key]))):  # the narrowest name wins
        names = meanings[key]
        if not isinstance(chosen := given[key], Prior):
            chosen = replace(_checked(key, chosen, bounds[names[0]], hyperpriors), stated=True)
        priors.update(dict.fromkeys(names, chosen))
        _collect(chosen, hyperpriors)
    if clashes := [name for name in hyperpriors if name in bounds]:
        raise InputError(f"The hyperprior {clashes[0]} has the name of a parameter. Rename it.")
    return priors | hyperpriors


def _shorthands(parameters: Sequence["Parameter"]) -> dict[str, list[str]]:
    """The parameters that each name stands for. A term's name wins over a prefix such as "sd" or "threshold"."""
    prefixes, terms = dict[str, list[str]](), dict[str, list[str]]()
    for each in parameters:
        prefix, bracket, _ = each.name.partition("[")
        kind = {"coefficient": "coefficients", "intercept": "Intercept"}.get(each.kind)
        for key in filter(None, {prefix if bracket else None, kind}):
            prefixes.setdefault(key, []).append(each.name)
        if each.term is not None:
            # A count's coefficient is named after its response, and so then is that response's share of the term.
            within = bracket and each.kind == "coefficient" and not each.term.startswith(prefix)
            for key in [each.term, *([f"{prefix}[{each.term}]"] if within else [])]:
                terms.setdefault(key, []).append(each.name)
    return terms | {key: names for key, names in prefixes.items() if key not in terms}


def _collect(chosen: Prior, hyperpriors: dict[str, Prior]) -> None:
    for name, parent in chosen.parents.items():
        _collect(parent, hyperpriors)
        hyperpriors[name] = parent


def _checked(name: str, given: Any, bounds: Bounds, hyperpriors: dict[str, Prior]) -> Prior:
    try:
        chosen = _from_text(name, given) if isinstance(given, str) else _from_pymc(name, given, hyperpriors)
        if chosen.flat:
            return FLAT
        if chosen.parents:
            return chosen
        with np.errstate(all="ignore"):
            values = chosen.draw(1_000, np.random.default_rng(0))
    except InputError:
        raise
    except (ValueError, TypeError, SyntaxError, ArithmeticError) as error:
        reason = str(error).splitlines()[0].rstrip(".")
        raise InputError(f"Cannot use the prior {given!r} for {name}: {reason}. Write, say, 'Normal(0, 1)'.") from None
    if not np.isfinite(values).any() or np.ptp(values[np.isfinite(values)]) == 0:
        raise InputError(f"The prior {chosen} for {name} has no spread, or its arguments are invalid.")
    if np.mean((values >= bounds[0]) & (values <= bounds[1])) < 0.01:
        raise InputError(f"The prior {chosen} lies outside the range of {name}, {bounds[0]:g} to {bounds[1]:g}.")
    return chosen


def _from_text(name: str, text: str) -> Prior:
    call: Any = ast.parse(text.strip().removeprefix("pm."), mode="eval").body
    call = call if isinstance(call, ast.Call) else ast.Call(call, [], [])
    spelt = ast.unparse(call.func).removesuffix(".dist")
    family = {known.casefold(): known for known in ARGUMENTS}.get(spelt.casefold().replace("_", ""))
    if family is None:
        raise unknown("distribution", spelt, ARGUMENTS)
    wanted = ARGUMENTS[family]
    arguments = {key: float(ast.literal_eval(value)) for key, value in zip(wanted, call.args, strict=False)}
    arguments |= {str(word.arg): float(ast.literal_eval(word.value)) for word in call.keywords}
    if len(call.args) > len(wanted) or (not call.keywords and len(arguments) < len(wanted)):
        raise InputError(f"The prior for {name} needs the form {family}({', '.join(wanted)}), not {text!r}.")
    if strange := [key for key in arguments if key not in (*wanted, "mu", "sigma")]:
        raise InputError(f"{family} takes {listing(wanted)}, not {listing(strange)}, in the prior for {name}.")
    return Prior(family, arguments)


def _from_pymc(name: str, given: Any, hyperpriors: dict[str, Prior]) -> Prior:
    if not is_random(given) or given.ndim or not given.dtype.startswith("float"):
        raise InputError(
            f"The prior for {name} must be text such as 'Normal(0, 1)', or a continuous scalar PyMC distribution "
            f"such as pm.Normal.dist(0, 1), not {given!r}."
        )
    op = given.owner.op
    if getattr(op, "name", "") in ("flat", "half_flat"):
        return FLAT
    family = distribution_name(given)
    if parents := dict(_hyperprior(name, variable, hyperpriors) for variable in _random_inputs(given)):
        return Prior(f"PyMC's {family}, given {listing(parents)}", {}, given=given, parents=parents)
    arguments = op.dist_params(given.owner) if hasattr(op, "dist_params") else []
    values = [] if any(argument.ndim for argument in arguments) else [float(fold(argument)) for argument in arguments]
    # PyTensor stores some distributions by other arguments than PyMC takes, so a name is kept only if it is the same.
    probes = constant(Prior("", {}, given=given).draw(5, np.random.default_rng(0)))
    with_rate = [*values[:-1], *(1 / scale for scale in values[-1:] if scale)]
    for candidate in (values, values[1:], with_rate):
        if len(candidate) == len(ARGUMENTS.get(family, ())) > 0:
            named = prior(family, *candidate)
            if np.allclose(fold(named.logp(probes)), fold(pm.logp(given, probes)), rtol=0, atol=1e-6):
                return named
    return Prior(f"PyMC's {family}({', '.join(f'{value:.4g}' for value in values)})", {}, given=given)


def is_random(variable: Any) -> bool:
    """Whether it is a PyMC distribution."""
    return hasattr(getattr(getattr(variable, "owner", None), "op", None), "ndim_supp")


def _random_inputs(given: Tensor) -> list[Tensor]:
    """The nearest random variables on which a distribution's arguments depend."""

    def inputs_of(variable: Tensor) -> list[Tensor]:
        if variable.owner is None or (is_random(variable) and variable is not given):
            return []
        return [each for each in variable.owner.inputs if not isinstance(each.type, RandomType)]

    return [variable for variable in walk(inputs_of(given), inputs_of) if is_random(variable)]


def _hyperprior(user: str, variable: Tensor, hyperpriors: dict[str, Prior]) -> tuple[str, Prior]:
    """A random argument of the prior for ``user``, by its own name or else one after its first user."""
    for name, known in hyperpriors.items():
        if known.origin is variable:
            return name, known
    if variable.ndim or not variable.dtype.startswith("float"):
        raise InputError(f"The prior for {user} depends on {variable}, but a hyperprior must be a continuous scalar.")
    name = free_name(variable.name or f"hyperprior[{user}]", hyperpriors)
    found = replace(_from_pymc(name, variable, hyperpriors), origin=variable)
    if found.flat:
        raise InputError(f"The hyperprior {name} is flat. Give it a proper distribution.")
    hyperpriors[name] = found
    return name, found
