"""A prior for one parameter: from text or a PyMC distribution, printable, and able to draw."""

import ast
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from graphlib import TopologicalSorter
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pytensor.compile.mode import Mode

from bayes_models.graphs.algebra import Array, Tensor, constant, total
from bayes_models.tape import fold
from mle_reference.errors import InputError, listing, unknown

Bounds = tuple[float, float]
# Parameters that must rise: their names, or for each name the centre at which they must.
Ordered = Sequence[str] | Mapping[str, Mapping[str, float]]

# The distributions that text may name, with their arguments in order.
_ARGUMENTS = {
    **dict.fromkeys(["Normal", "LogNormal"], ("mu", "sigma")),
    **dict.fromkeys(["Cauchy", "Gamma", "InverseGamma", "Beta", "Weibull"], ("alpha", "beta")),
    "StudentT": ("nu", "mu", "sigma"),
    "TruncatedNormal": ("mu", "sigma", "lower", "upper"),
    "Laplace": ("mu", "b"),
    "Logistic": ("mu", "s"),
    "HalfNormal": ("sigma",),
    "HalfStudentT": ("nu", "sigma"),
    "HalfCauchy": ("beta",),
    "Exponential": ("lam",),
    "Uniform": ("lower", "upper"),
    "Flat": (),
}
PLAIN = Mode(linker="py", optimizer=None)  # evaluates at once, with no compiler


@dataclass(frozen=True, eq=False)
class Prior:
    """A distribution for one parameter, cut off at the parameter's range. `prior` makes one.

    With ``centre`` it is the prior of the parameter plus Σ weight · other parameter: an intercept at the covariates'
    means has ``{slope's name: mean}``. ``where`` says so in words, such as "at the covariates' means".
    With ``per`` that sum is divided by exp(Σ weight · scale effect), an ordinal model's latent spread.
    """

    family: str
    arguments: Mapping[str, float]
    centre: Mapping[str, float] = field(default_factory=dict)
    where: str = ""
    given: Tensor | None = None  # a user's own PyMC distribution, which then stands for family and arguments
    per: Mapping[str, float] = field(default_factory=dict)

    @property
    def flat(self) -> bool:
        return self.family in ("Flat", "HalfFlat")

    def distribution(self) -> Tensor:
        """A new scalar PyMC distribution."""
        if self.given is not None:
            return change_dist_size(self.given, ())
        if self.family not in _ARGUMENTS:
            raise InputError(f"The prior {self} was saved by its name alone. Sample again with it to use its density.")
        return getattr(pm, self.family).dist(**{name: np.float64(value) for name, value in self.arguments.items()})

    def logp(self, value: Tensor) -> Tensor:
        return pm.logp(self.distribution(), value)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draws that ignore the parameter's range and the centre."""
        if self.flat:
            raise InputError("A flat prior has no draws. Give a proper one, such as 'Normal(0, 10)'.")
        sized = change_dist_size(self.distribution(), (count,))
        return np.asarray(pm.draw(sized, random_seed=int(rng.integers(2**31)), mode=PLAIN), float)

    def __repr__(self) -> str:
        usual = tuple(self.arguments) == _ARGUMENTS.get(self.family)
        values = ", ".join(f"{v:.4g}" if usual else f"{name}={v:.4g}" for name, v in self.arguments.items())
        text = f"{self.family}({values})" if self.family in _ARGUMENTS else self.family
        return f"{text}{' × the latent spread' * bool(self.per)} {self.where}".strip()


Priors = Mapping[str, Prior]
FLAT = Prior("Flat", {})


def prior(family: str, *values: float, centre: Mapping[str, float] | None = None, where: str = "") -> Prior:
    """``prior("Normal", 0, 2.5)``. A centre of all zeros is dropped, and its ``where`` with it."""
    weights = {name: float(weight) for name, weight in (centre or {}).items() if weight}
    arguments = dict(zip(_ARGUMENTS[family], map(float, values), strict=True))
    return Prior(family, arguments, weights, where if weights or centre is None else "")


def prior_record(chosen: Prior) -> dict[str, Any]:
    """A prior as plain JSON values. Of a PyMC distribution that text cannot name, only the description is kept."""
    return {name: value for name, value in vars(chosen).items() if name != "given"}


def prior_from(record: Mapping[str, Any]) -> Prior:
    """The inverse of `prior_record`."""
    parts = record["arguments"], record["centre"], record.get("per", {})
    arguments, centre, per = ({str(k): float(v) for k, v in part.items()} for part in parts)
    return Prior(str(record["family"]), arguments, centre, str(record["where"]), per=per)


def resolve(defaults: Priors, bounds: Mapping[str, Bounds], given: Any) -> dict[str, Prior]:
    """The defaults with the user's priors in their place. ``bounds`` has every name that may take one."""
    if isinstance(given, str) and given in ("flat", "default"):
        return dict.fromkeys(defaults, FLAT) if given == "flat" else dict(defaults)
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"priors= must be a dict by parameter name, such as {{'x': 'Normal(0, 1)'}}, not {given!r}.")
    priors, given = dict(defaults), given or {}
    # A name without its brackets, such as "threshold", stands for all of that kind. A full name wins over it.
    for key in sorted(given, key=bounds.__contains__):
        names = [key] if key in bounds else [name for name in defaults if name.startswith(f"{key}[")]
        if not names:
            raise unknown("parameter", key, bounds)
        chosen = given[key] if isinstance(given[key], Prior) else _checked(key, given[key], bounds[names[0]])
        priors.update(dict.fromkeys(names, chosen))
    return priors


def draw_jointly(
    priors: Priors,
    bounds: Mapping[str, Bounds],
    count: int,
    rng: np.random.Generator,
    *,
    ordered: Ordered = (),
    allowed: Callable[[Array], Array] | None = None,
) -> Array:
    """(count, len(bounds)) draws from the product of the priors, within the constraints, by rejection."""
    names = list(bounds)
    centres = centres_of(ordered, priors)
    alike = len({repr(priors[name]) for name in centres}) == 1
    exchangeable = alike and all(priors[name].centre == centre for name, centre in centres.items())
    kept, batch = np.empty((0, len(names))), 2 * count + 20
    for _ in range(12):
        values = {name: _within(priors[name], bounds[name], batch, rng) for name in names}
        if exchangeable:
            values.update(zip(centres, np.sort([values[name] for name in centres], axis=0), strict=True))
        for name in centres_last(priors, names):
            values[name] = values[name] - shift_of(priors[name].centre, values)
        table = np.column_stack([values[name] for name in names])
        rising = np.reshape([values[name] + shift_of(centre, values) for name, centre in centres.items()], (-1, batch))
        table = table[(np.diff(rising, axis=0) > 0).all(axis=0)]
        kept = np.vstack([kept, table if allowed is None else table[allowed(table)]])
        if len(kept) >= count:
            return kept[:count]
        batch = min(4 * batch, max(batch, 200_000))
    raise InputError("The priors almost never meet the model's constraints, such as rising thresholds. Narrow them.")


def shift_of(centre: Mapping[str, float], values: Mapping[str, Any]) -> Any:
    """Σ weight · parameter, of numbers or of tensors."""
    return total([np.float64(weight) * values[name] for name, weight in centre.items()])


def centres_of(ordered: Ordered, priors: Priors) -> Mapping[str, Mapping[str, float]]:
    """Where rising parameters are compared. Bare names share the centre that their priors have."""
    if isinstance(ordered, Mapping):
        return ordered
    return dict.fromkeys(ordered, next((priors[name].centre for name in ordered if priors[name].centre), {}))


def centres_last(priors: Priors, names: Sequence[str]) -> list[str]:
    """The names, each after those that its centre refers to."""
    return list(TopologicalSorter({name: list(priors[name].centre) for name in names}).static_order())


def _within(chosen: Prior, bounds: Bounds, count: int, rng: np.random.Generator) -> Array:
    kept = np.empty(0)
    while len(kept) < count:
        values = chosen.draw(2 * count, rng)
        kept = np.concatenate([kept, values[(values >= bounds[0]) & (values <= bounds[1])]])
    return kept[:count]


def _checked(name: str, given: Any, bounds: Bounds) -> Prior:
    try:
        chosen = _parsed(name, given) if isinstance(given, str) else _adopted(name, given)
        if chosen.flat:
            return FLAT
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


def _parsed(name: str, text: str) -> Prior:
    call: Any = ast.parse(text.strip().removeprefix("pm."), mode="eval").body
    call = call if isinstance(call, ast.Call) else ast.Call(call, [], [])
    spelt = ast.unparse(call.func).removesuffix(".dist")
    family = {known.casefold(): known for known in _ARGUMENTS}.get(spelt.casefold().replace("_", ""))
    if family is None:
        raise unknown("distribution", spelt, _ARGUMENTS)
    wanted = _ARGUMENTS[family]
    arguments = {key: float(ast.literal_eval(value)) for key, value in zip(wanted, call.args, strict=False)}
    arguments |= {str(word.arg): float(ast.literal_eval(word.value)) for word in call.keywords}
    if len(call.args) > len(wanted) or (not call.keywords and len(arguments) < len(wanted)):
        raise InputError(f"The prior for {name} needs the form {family}({', '.join(wanted)}), not {text!r}.")
    if strange := [key for key in arguments if key not in (*wanted, "mu", "sigma")]:
        raise InputError(f"{family} takes {listing(wanted)}, not {listing(strange)}, in the prior for {name}.")
    return Prior(family, arguments)


def _adopted(name: str, given: Any) -> Prior:
    op: Any = getattr(getattr(given, "owner", None), "op", None)
    if not hasattr(op, "ndim_supp") or given.ndim or not given.dtype.startswith("float"):
        raise InputError(
            f"The prior for {name} must be text such as 'Normal(0, 1)', or a continuous scalar PyMC distribution "
            f"such as pm.Normal.dist(0, 1), not {given!r}."
        )
    if getattr(op, "name", "") in ("flat", "half_flat"):
        return FLAT
    arguments = op.dist_params(given.owner) if hasattr(op, "dist_params") else []
    values = [] if any(argument.ndim for argument in arguments) else [float(fold(argument)) for argument in arguments]
    # PyTensor stores some distributions by other arguments than PyMC takes, so a name is kept only if it is the same.
    probes = constant(Prior("", {}, given=given).draw(5, np.random.default_rng(0)))
    family = type(op).__name__.removesuffix("RV").removeprefix("PyMC")
    for candidate in (values, values[1:], [*values[:-1], *(1 / value for value in values[-1:] if value)]):
        if len(candidate) == len(_ARGUMENTS.get(family, ())) > 0:
            named = prior(family, *candidate)
            if np.allclose(fold(named.logp(probes)), fold(pm.logp(given, probes)), rtol=0, atol=1e-6):
                return named
    return Prior(f"PyMC's {family}({', '.join(f'{value:.4g}' for value in values)})", {}, given=given)
