"""What a family's graph provides. The mode search, the sampler and the cross-check need nothing else.

Graphs are evaluated by `bayes_models.tape`, which knows elementwise arithmetic and the usual special functions,
sums, maxima, dot products, cumulative sums, and any indexing, joining or reshaping by constant positions.
``disconnected_grad`` is honoured. A branch of ``pt.switch`` that no element takes costs nothing there, but keep
both branches finite, since PyTensor's own gradient of a user's `build` multiplies the unused one by zero.
Data enter as plain constants: nothing is compiled, so there is no cache key to keep them out of.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import pandas as pd
import pymc as pm

from bayes_models.graphs.algebra import Array, Tensor
from bayes_models.graphs.priors import Bounds, Prior, Priors, draw_jointly, resolve, shift_of
from bayes_models.search.mode import Mode, Objective, climb
from mle_reference.errors import InputError

if TYPE_CHECKING:
    from mle_reference.contract.model import Model
    from mle_reference.results.fit import Fit

ArraysT = TypeVar("ArraysT")


@dataclass(frozen=True)
class Latent:
    """Draws of a latent variable, (draws, ...), with the labels of each further axis by its name."""

    values: Array
    axes: Mapping[str, pd.Index] = field(default_factory=dict)


class Graph(ABC, Generic[ArraysT]):
    """One model on the Bayesian side. A family's subclass is called ``<Family>Graph``."""

    # Free variables of `for_sampling` that are close to independent standard normals. The rest are whitened.
    standardised: tuple[str, ...] = ()
    # Variables of `for_sampling`, beside the parameters, whose draws `latent_draws` needs.
    recorded: tuple[str, ...] = ()
    # Sentences that every posterior of this graph carries. `for_sampling` may add to them.
    notes: tuple[str, ...] = ()

    def __init__(self, model: "Model", options: Mapping[str, Any]) -> None:
        """``options`` are ``fit.options`` of the fit under check, or empty for the default estimator."""
        self.model, self.options = model, options
        self.arrays: ArraysT = model.spec.arrays  # type: ignore[attr-defined]
        self.names: tuple[str, ...] = model.param_names
        self.bounds: dict[str, Bounds] = {parameter.name: parameter.bounds for parameter in model.spec.parameters}

    @abstractmethod
    def default_priors(self) -> dict[str, Prior]:
        """A proper, weak prior for each parameter, scaled to the data so that units and origins change nothing."""

    def priors(self, given: Any) -> Priors:
        """The priors in force, given the user's ``priors=``."""
        return self.settled(resolve(self.default_priors(), self.bounds | self.optional_priors(), given))

    def optional_priors(self) -> dict[str, Bounds]:
        """Quantities that are fixed unless the user gives them a prior. They are then sampled and reported."""
        return {}

    def settled(self, priors: Priors) -> Priors:
        """The priors as they will be used, where replacing one changes what another applies to."""
        return priors

    @abstractmethod
    def build(self, priors: Priors, integrated: bool) -> pm.Model:
        """The model, with a scalar variable called ``variable_name(name)`` for each parameter.

        `declare.declare_all` makes those. The priors may all be flat. The integrated form takes its likelihood
        from the same function as `objective`. Set no ``initval``: PyMC's model transformations refuse it.
        """

    @abstractmethod
    def start(self) -> Array:
        """A neutral point for `objective`. It owes nothing to the estimate."""

    @abstractmethod
    def objective(self, x: Tensor) -> Objective:
        """The integrated model in unconstrained coordinates of order one.

        A boundary should be an ordinary point of them: a variance is x², so that zero is a smooth maximum.
        """

    def find_mode(self) -> Mode:
        """The mode under flat priors."""
        return climb(self.objective, self.start())

    def for_sampling(self, priors: Priors, fit: "Fit | None") -> pm.Model:
        """The same posterior as `build`, in the form that samples best. ``fit`` may change only the speed.

        The sampler finds this model's mode from the starts that `declare.set_start` recorded, and whitens there.
        """
        return self.build(priors, True)

    def latent_draws(self, params: Array, sampled: Mapping[str, Array], rng: np.random.Generator) -> dict[str, Latent]:
        """One draw of the latent variables for each row of (draws, parameters).

        ``sampled`` holds the draws of `recorded` and of the optional quantities that have a prior.
        """
        return {}

    def latent_size(self) -> int:
        """How many numbers `latent_draws` gives for each draw, so that too many are refused beforehand."""
        return 0

    def prior_draws(self, priors: Priors, count: int, rng: np.random.Generator) -> Array:
        """(count, parameters) draws from the joint prior that `build` declares."""
        ordered = [parameter.name for parameter in self.model.spec.parameters if parameter.kind == "threshold"]
        return draw_jointly(priors, self.bounds, count, rng, ordered=ordered, allowed=self.allowed)

    def prior_arguments(self, priors: Priors, draws: Mapping[str, Array]) -> dict[str, Array]:
        """For each prior, the draws of the quantity that it is the prior of."""
        return {name: draws[name] + shift_of(chosen.centre, draws) for name, chosen in priors.items()}

    def allowed(self, params: Array) -> Array:
        """Which rows of (draws, parameters) meet the joint constraints, beyond bounds and the thresholds' order."""
        return np.ones(len(params), bool)

    def notes_on(self, params: Array) -> tuple[str, ...]:
        """What the user must know about these (draws, parameters) from the posterior."""
        return ()

    def remarks(self, fit: "Fit") -> tuple[str, ...]:
        """Notes for the cross-check on how this fit and this graph were made comparable."""
        return ()

    def approximation(self, fit: "Fit") -> str | None:
        """A sentence that names an approximation in ``fit`` which this graph does not share, to explain a gap."""
        return None


def graph_of(model: "Model", options: Mapping[str, Any] | None = None) -> Graph:
    """The graph of a model. ``options`` are those of the fit that it is to be compared with."""
    if not hasattr(model, "fit") or not hasattr(model, "formula"):
        hint = " Pass fit.model." if hasattr(model, "model") else ""
        raise InputError(f"This needs a model, such as mle.OrdinalMixed(...), not a {type(model).__name__}.{hint}")
    module = import_module(f"bayes_models.families.{model.family}.graph")
    return getattr(module, f"{model.family.capitalize()}Graph")(model, options or {})
