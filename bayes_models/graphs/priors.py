"""A prior for one parameter: from text or a PyMC distribution, printable, and able to draw."""

import ast
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pytensor.compile.mode import Mode

from bayes_models.graphs.algebra import Array, Tensor
from mle_reference.errors import InputError, listing, unknown

Bounds = tuple[float, float]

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
    """

    family: str
    arguments: Mapping[str, float]
    centre: Mapping[str, float] = field(default_factory=dict)
    where: str = ""
    given: Tensor | None = None  # a user's own PyMC distribution, which then stands for family and arguments

    @property
    def flat(self) -> bool:
        return self.family in ("Flat", "HalfFlat")

    def distribution(self) -> Tensor:
        """A new scalar PyMC distribution."""
        if self.given is not None:
            return change_dist_size(self.given, ())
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
        return f"{self.family if self.given is not None else f'{self.family}({values})'} {self.where}".strip()


Priors = Mapping[str, Prior]
FLAT = Prior("Flat", {})


def prior(family: str, *values: float, centre: Mapping[str, float] | None = None, where: str = "") -> Prior:
    """``prior("Normal", 0, 2.5)``. A centre of all zeros is dropped, and its ``where`` with it."""
    weights = {name: float(weight) for name, weight in (centre or {}).items() if weight}
    arguments = dict(zip(_ARGUMENTS[family], map(float, values), strict=True))
    return Prior(family, arguments, weights, where if weights or centre is None else "")


def resolve(defaults: Priors, bounds: Mapping[str, Bounds], given: Any) -> dict[str, Prior]:
    """The defaults with the user's priors in their place. ``bounds`` has every name that may take one."""
    if isinstance(given, str) and given in ("flat", "default"):
        return dict.fromkeys(defaults, FLAT) if given == "flat" else dict(defaults)
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"priors= must be a dict by parameter name, such as {{'x': 'Normal(0, 1)'}}, not {given!r}.")
    priors = dict(defaults)
    # A name without its brackets, such as "threshold", stands for all of that kind. A full name wins over it.
    for key in sorted(given or {}, key=bounds.__contains__):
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
    ordered: Sequence[str] = (),
    allowed: Callable[[Array], Array] | None = None,
) -> Array:
    """(count, len(bounds)) draws from the product of the priors, within the constraints, by rejection."""
    names = list(bounds)
    rising = [names.index(name) for name in ordered]
    exchangeable = len({(repr(priors[name]), tuple(priors[name].centre.items())) for name in ordered}) == 1
    kept, batch = np.empty((0, len(names))), 2 * count + 20
    for _ in range(12):
        values = {name: _within(priors[name], bounds[name], batch, rng) for name in names}
        for name in sorted(names, key=lambda name: bool(priors[name].centre)):
            values[name] = values[name] - sum(weight * values[other] for other, weight in priors[name].centre.items())
        table = np.column_stack([values[name] for name in names])
        if exchangeable:
            table[:, rising] = np.sort(table[:, rising], axis=1)
        table = table[(np.diff(table[:, rising], axis=1) > 0).all(axis=1)]
        kept = np.vstack([kept, table if allowed is None else table[allowed(table)]])
        if len(kept) >= count:
            return kept[:count]
        batch = min(4 * batch, max(batch, 200_000))
    raise InputError("The priors almost never meet the model's constraints, such as rising thresholds. Narrow them.")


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
    op = getattr(getattr(given, "owner", None), "op", None)
    if not hasattr(op, "ndim_supp") or given.ndim or not given.dtype.startswith("float"):
        raise InputError(
            f"The prior for {name} must be text such as 'Normal(0, 1)', or a continuous scalar PyMC distribution "
            f"such as pm.Normal.dist(0, 1), not {given!r}."
        )
    if getattr(op, "name", "") in ("flat", "half_flat"):
        return FLAT
    return Prior(pm.printing.str_for_dist(given).split("~")[-1].strip(), {}, given=given)
