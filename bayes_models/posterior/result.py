"""The posterior: draws under the user's names, and what follows from them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_models.graphs.base import graph_of
from bayes_models.graphs.priors import Priors
from bayes_models.posterior.arviz_data import to_arviz
from bayes_models.posterior.draws import Draws
from bayes_models.posterior.predictive import replicated
from bayes_models.posterior.saving import save
from bayes_models.posterior.scoring import Loo, loo
from bayes_models.posterior.sensitivity import prior_sensitivity
from mle_reference.arrays import Array, Seed, generator, quiet, tail_probability, whole_number
from mle_reference.contract.model import Model
from mle_reference.contract.quantity import Outcome, Quantity
from mle_reference.errors import InputError, choose
from mle_reference.files import PathLike
from mle_reference.results import outcomes
from mle_reference.results.effects import Effects
from mle_reference.results.fit import Fit
from mle_reference.results.summary import Section, Summary

_MOST_VALUES = 50_000_000  # held at once for a quantity's quantiles
_MIXED_DRAWS = 1_000  # over which the distribution of a new response is averaged


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Effects):
    """What `sample` returns. In its tables ``estimate`` is the posterior mean and ``se`` the posterior's spread."""

    model: Model
    fit: Fit | None  # the default estimate, where there is one
    priors: Priors
    notes: tuple[str, ...]
    settings: Mapping[str, Any]  # draws, tune, chains, target_accept and seed
    record: Draws  # like ``spec``, for this library's own code

    def __post_init__(self) -> None:
        object.__setattr__(self, "spec", self.model.spec)

    @property
    def draws(self) -> pd.DataFrame:
        """A column for each parameter, indexed by chain and draw."""
        index = pd.MultiIndex.from_product(map(range, self.record.shape), names=["chain", "draw"])
        return pd.DataFrame(self.record.pooled, index, list(self.record.names), copy=True)

    @property
    def divergences(self) -> int:
        return int(self.record.statistics["diverging"].sum())

    @property
    def converged(self) -> bool:
        """No divergences, and for every parameter an R-hat of at most 1.01 and a bulk ESS of at least 400."""
        return not self.record.faults

    @cached_property
    def idata(self) -> Any:
        """The draws as the installed ArviZ takes them, with the log-likelihood by row where that is small enough."""
        return to_arviz(self.model, self.record)

    @quiet
    def table(self, *, level: float = 0.95) -> pd.DataFrame:
        """By parameter: mean, sd, median, the equal-tailed interval, and the chains' diagnostics."""
        tail, values = tail_probability(level), self.record.pooled
        median, lower, upper = np.quantile(values, [0.5, tail, 1 - tail], axis=0)
        sd = values.std(axis=0, ddof=min(1, len(values) - 1))
        columns = {"mean": values.mean(axis=0), "sd": sd, "median": median, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, self.record.diagnostics.index).join(self.record.diagnostics)

    def summary(self) -> Summary:
        """The whole result: text when printed, HTML in a notebook."""
        facts = [("Formula", self.model.spec.formula_text), *self.model.spec.row_facts()]
        shown = self.table().drop(columns=["median", "mcse_mean", "ess_tail"]).rename_axis(None)
        sections = [
            Section(facts=[*facts, *sampler_facts(self)]),
            Section("Posterior, with 95% intervals", table=shown),
            prior_section(self),
            Section("Notes", sentences=self.notes),
        ]
        return Summary(f"{self.model.title}: posterior", sections)

    @quiet
    def random_effects(self, group: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Each cluster's effects in an ordinal mixed model. With three levels, ``group`` names the grouping."""
        return self._interval(self.model.spec.random_effects(group), level)

    @quiet
    def true_values(self, column: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """The true values of a mismeasured covariate, by default the first."""
        columns = [name[5:-1] for name in self.record.latent if name.startswith("true[")]
        if not columns:
            raise InputError("This posterior has no true values: it is of another family, or its notes say why.")
        choose("mismeasured covariate", columns[0] if column is None else column, columns)
        key = f"true[{column or columns[0]}]"
        (index,) = self.record.latent[key].axes.values()
        return self._interval(Quantity(lambda params: params, index, given_latent=lambda _, latent: latent[key]), level)

    def predictive(self, draws: int = 200, *, seed: Seed = None) -> pd.DataFrame:
        """Responses simulated from the posterior on the model's own design, indexed by draw and row.

        Clusters get new effects, so these are what a repeat of the whole study might give.
        """
        rng, params = generator(seed), self.record.params[graph_of(self.model).allowed(self.record.params)]
        if not len(params):
            raise InputError("In every draw the thresholds cross, so nothing can be simulated.")
        chosen = rng.choice(len(params), whole_number("draws", draws), replace=draws > len(params))
        return replicated(self.model, params[chosen], rng)

    def loo(self, unit: str | None = None) -> Loo:
        """Expected log predictive density, leaving out one "row" or, with random effects, one "cluster"."""
        return loo(self.model, self.record, unit)

    def prior_sensitivity(self) -> pd.DataFrame:
        """How much each parameter's posterior moves when the priors are made firmer or weaker."""
        return prior_sensitivity(self.model, self.priors, self.record)

    def save(self, path: PathLike) -> None:
        """Write netCDF for `bm.load`. The file holds the columns of data that the model uses."""
        save(path, self.model, self.fit, self.priors, self.notes, self.settings, self.record)

    def _each_value(self, quantity: Quantity, most: int | None = None) -> Iterator[Array]:
        for params, latent in self.record.each(most):
            yield quantity.at(params, latent)

    def _point(self, quantity: Quantity) -> Array:
        return np.asarray(sum(self._each_value(quantity))) / len(self.record.params)

    def _interval(self, quantity: Quantity, level: float) -> pd.DataFrame:
        tail = tail_probability(level)
        size = len(quantity.index) * (1 if quantity.columns is None else len(quantity.columns))
        if size * len(self.record.params) > _MOST_VALUES:
            raise InputError(
                f"Intervals for {size:,} values from {len(self.record.params):,} draws would hold more than the "
                f"limit of {_MOST_VALUES:,} numbers. Ask for fewer rows at a time."
            )
        values = np.array(list(self._each_value(quantity)))
        sd = values.std(axis=0, ddof=min(1, len(values) - 1))
        return quantity.tabulate(values.mean(axis=0), sd, *np.quantile(values, [tail, 1 - tail], axis=0))

    def _prediction(self, quantity: Quantity, outcome: Outcome, level: float) -> pd.DataFrame:
        mean = self._interval(quantity, level)
        return outcomes.from_draws(quantity, outcome, mean, list(self.record.each(_MIXED_DRAWS)), level)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "idata"}

    def __repr__(self) -> str:
        chains, draws = self.record.shape
        return f"<Posterior {self.model.formula!r}, {chains} chains of {draws:,}; print(post.summary()) shows it>"


def sampler_facts(posterior: Posterior) -> list[tuple[str, str]]:
    """A summary's lines on the sampler and its chains."""
    text = "NUTS, {chains} chains of {draws:,} draws after {tune:,} to tune, seed {seed}".format(**posterior.settings)
    table = posterior.record.diagnostics
    r_hat, ess = table["r_hat"].max(), table["ess_bulk"].min()
    checks = f"{posterior.divergences} divergences, R-hat at most {r_hat:.3f}, bulk ESS at least {ess:,.0f}"
    return [("Sampler", text), ("Chains", f"{'clean' if posterior.converged else 'FAILED'}: {checks}")]


def prior_section(posterior: Posterior) -> Section:
    """A summary's list of the priors."""
    return Section("Priors", facts=[(name, repr(chosen)) for name, chosen in posterior.priors.items()])
