"""A prior for one parameter: from text or a PyMC distribution, printable, and able to draw."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from graphlib import TopologicalSorter
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.replace import graph_replace

from bayes_models.algebra import Array, Tensor, total
from bayes_models.graphs import dirichlet
from bayes_models.graphs.names import variable_name
from bayes_models.stack import PLAIN
from mle_reference.errors import InputError

Bounds = tuple[float, float]
# Parameters that must rise: their names, or for each name the centre at which they must.
Ordered = Sequence[str] | Mapping[str, Mapping[str, float]]

# The distributions that text may name, with their arguments in order.
ARGUMENTS = {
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
    parents: Mapping[str, "Prior"] = field(default_factory=dict)  # the hyperpriors among the arguments of ``given``
    origin: Tensor = None  # for a hyperprior, the user's variable that it stands for
    stated: bool = False  # whether the user chose it, where otherwise it is a default

    @property
    def flat(self) -> bool:
        """Whether it is improper."""
        return self.family in ("Flat", "HalfFlat")

    @property
    def joint(self) -> bool:
        """Whether it is the Dirichlet prior of all the thresholds. Its values and draws are then those, in order."""
        return self.family == "Dirichlet"

    @property
    def known(self) -> bool:
        """Whether it has a density. A saved PyMC distribution that text cannot name has only its description."""
        return self.given is not None or self.family in ARGUMENTS or self.joint

    def distribution(self, parents: Mapping[str, Any] | None = None) -> Tensor:
        """Make a new scalar PyMC distribution, which ignores the parameter's range and the centre.

        Parameters
        ----------
        parents : dict, optional
            Values of its hyperparameters. By default they are variables of the model in context.

        Returns
        -------
        TensorVariable
        """
        if self.given is not None:
            values = self.parents_in_model() if parents is None else parents
            swaps = {p.origin: pt.as_tensor(values[name]).astype(p.origin.dtype) for name, p in self.parents.items()}
            swaps = {old: new for old, new in swaps.items() if old is not new}
            return change_dist_size(graph_replace(self.given, swaps) if swaps else self.given, ())
        if self.joint:
            raise InputError("The Dirichlet prior is of all the thresholds together, so it has no scalar distribution.")
        if self.family not in ARGUMENTS:
            raise InputError(f"The prior {self} was saved by its name alone. Sample again with it to use its density.")
        return getattr(pm, self.family).dist(**{name: np.float64(value) for name, value in self.arguments.items()})

    def parents_in_model(self) -> dict[str, Tensor]:
        """Find the hyperparameters in the model in context, to which each is added at its first use.

        Returns
        -------
        dict
            PyMC variables by name.
        """
        found = {}
        for name, parent in self.parents.items():
            model, label = pm.modelcontext(None), variable_name(name)
            if parent.origin in model.root.basic_RVs:
                found[name] = parent.origin
                continue
            if label not in model:
                variable = model.register_rv(parent.distribution(), label)
                variable.tag.stands_for, variable.tag.typical = parent.origin, parent.typical
                variable.tag.prior = True
            found[name] = model[label]
            if parent.origin is not getattr(found[name].tag, "stands_for", None):
                raise InputError(f"The hyperprior {name} has the name of another variable. Rename it.")
        return found

    @cached_property
    def typical(self) -> float:
        """About its median."""
        parents = {name: parent.typical for name, parent in self.parents.items()}
        return float(np.median(self.draw(101, np.random.default_rng(0), parents)))

    def logp(self, value: Tensor, parents: Mapping[str, Any] | None = None) -> Tensor:
        """Give the log-density of `distribution`.

        Parameters
        ----------
        value : tensor or array
            Where to evaluate it.
        parents : dict, optional
            Values of its hyperparameters.

        Returns
        -------
        TensorVariable
        """
        if self.joint:
            return dirichlet.logp(pt.as_tensor(value), **self.arguments)
        return pm.logp(self.distribution(parents), value)

    def draw(self, count: int, rng: np.random.Generator, parents: Mapping[str, Any] | None = None) -> Array:
        """Draw from `distribution`.

        Parameters
        ----------
        count : int
            The number of draws.
        rng : Generator
            The source of randomness.
        parents : dict, optional
            Values of its hyperparameters.

        Returns
        -------
        ndarray
        """
        if self.flat:
            raise InputError("A flat prior has no draws. Give a proper one, such as 'Normal(0, 10)'.")
        if self.joint:
            return dirichlet.draw((count,), rng, **self.arguments)
        if self.parents and parents is None:
            raise InputError(
                f"The prior {self} has a hyperprior. For its draws use pm.sample_prior_predictive on bm.build(model)."
            )
        sized = change_dist_size(self.distribution(parents), (count,))
        return np.asarray(pm.draw(sized, random_seed=int(rng.integers(2**31)), mode=PLAIN), float)

    def __repr__(self) -> str:
        usual = tuple(self.arguments) == ARGUMENTS.get(self.family)
        values = ", ".join(f"{v:.4g}" if usual else f"{name}={v:.4g}" for name, v in self.arguments.items())
        text = f"{self.family}({values})" if self.family in ARGUMENTS else self.family
        if self.joint:
            text = f"Dirichlet({self.arguments['alpha']:.4g}) for the categories' shares"
        if self.per:
            text += " × the latent spread"
        return f"{text} {self.where}".strip()


Priors = Mapping[str, Prior]
FLAT = Prior("Flat", {})


def prior(family: str, *values: float, centre: Mapping[str, float] | None = None, where: str = "") -> Prior:
    """``prior("Normal", 0, 2.5)``. A centre of all zeros is dropped, and its ``where`` with it."""
    weights = {name: float(weight) for name, weight in (centre or {}).items() if weight}
    arguments = dict(zip(ARGUMENTS[family], map(float, values), strict=True))
    return Prior(family, arguments, weights, where if weights or centre is None else "")


def prior_record(chosen: Prior) -> dict[str, Any]:
    """A prior as plain JSON values. Of a PyMC distribution that text cannot name, only the description is kept."""
    return {name: getattr(chosen, name) for name in ("family", "arguments", "centre", "where", "per", "stated")}


def prior_from(record: Mapping[str, Any]) -> Prior:
    """The inverse of `prior_record`."""
    parts = record["arguments"], record["centre"], record.get("per", {})
    arguments, centre, per = ({str(k): float(v) for k, v in part.items()} for part in parts)
    return Prior(
        str(record["family"]), arguments, centre, str(record["where"]), per=per, stated=bool(record.get("stated"))
    )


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
    joint = {name: priors[name] for name in names if priors[name].joint}
    kept, batch = np.empty((0, len(names))), 2 * count + 20
    for _ in range(12):
        values = {name: _within(priors[name], bounds[name], batch, rng) for name in names if name not in joint}
        if joint:
            rising = dirichlet.draw((batch, len(joint)), rng, **next(iter(joint.values())).arguments)
            values.update(zip(joint, rising.T, strict=True))
        if exchangeable:
            values.update(zip(centres, np.sort([values[name] for name in centres], axis=0), strict=True))
        for name in centres_last(priors, names):
            values[name] = values[name] - centring(priors[name].centre, values)
        table = np.column_stack([values[name] for name in names])
        rising = np.reshape([values[name] + centring(centre, values) for name, centre in centres.items()], (-1, batch))
        table = table[(np.diff(rising, axis=0) > 0).all(axis=0)]
        kept = np.vstack([kept, table if allowed is None else table[allowed(table)]])
        if len(kept) >= count:
            return kept[:count]
        batch = min(4 * batch, max(batch, 200_000))
    raise InputError("The priors almost never meet the model's constraints, such as rising thresholds. Narrow them.")


def centring(centre: Mapping[str, float], values: Mapping[str, Any]) -> Any:
    """What a prior's ``centre`` adds to its parameter: Σ weight · other parameter, of numbers or of tensors."""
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
