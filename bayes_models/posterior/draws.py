"""The plain record of a posterior's draws, which all that is computed from them reads."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_models.posterior.chains import diagnose, faults
from mle_reference.arrays import Array


@dataclass(frozen=True)
class Latent:
    """Draws of a latent variable, (chains, draws, ...), with the labels of each further axis by its name."""

    values: Array
    axes: Mapping[str, pd.Index]


@dataclass(frozen=True, eq=False)
class Draws:
    """Every array begins with the axes (chains, draws). Many latent variables are kept in fewer, `spaced` draws."""

    names: tuple[str, ...]  # the model's parameters, and then whatever else was given a prior
    count: int  # how many of them are the model's parameters
    values: Array  # (chains, draws, names)
    latent: Mapping[str, Latent]
    statistics: Mapping[str, Array]  # the sampler's, under ArviZ's names
    parts: tuple["Draws", ...] = ()  # those of each imputed table, where they were joined

    @property
    def shape(self) -> tuple[int, int]:
        """The number of chains, and of draws in each."""
        return self.values.shape[0], self.values.shape[1]

    @property
    def pooled(self) -> Array:
        """(all draws, names)."""
        return self.values.reshape(-1, len(self.names))

    @property
    def params(self) -> Array:
        """(all draws, the model's parameters)."""
        return self.pooled[:, : self.count]

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """Monte Carlo errors, effective sample sizes and R-hat, by name. Imputed tables' chains are judged apart."""
        if self.parts:
            each = pd.concat([part.diagnostics for part in self.parts]).groupby(level=0, sort=False)
            rules = {"mcse_mean": lambda own: np.linalg.norm(own) / len(own), "ess_bulk": "sum", "ess_tail": "sum"}
            return each.agg(rules | {"r_hat": "max"})
        return diagnose(self.names, list(np.moveaxis(self.values, -1, 0)))

    @property
    def faults(self) -> list[str]:
        """A phrase for each check of the chains that failed."""
        if self.parts:
            return [f"{fault} in table {k}" for k, part in enumerate(self.parts, 1) for fault in part.faults]
        return faults(self.diagnostics, self.statistics["diverging"])

    @property
    def with_latent(self) -> "Draws":
        """Those of the draws in which the latent variables were kept."""
        kept = min((each.values.shape[1] for each in self.latent.values()), default=self.shape[1])
        if kept == self.shape[1]:
            return self
        at = spaced(self.shape[1], kept)
        return replace(self, values=self.values[:, at], statistics={k: v[:, at] for k, v in self.statistics.items()})

    def named(self) -> dict[str, Array]:
        """Each parameter and latent variable in the draws `with_latent`, with the chains pooled."""
        pooled = self.with_latent.pooled
        latent = {name: v.values.reshape(len(pooled), *v.values.shape[2:]) for name, v in self.latent.items()}
        return dict(zip(self.names, pooled.T, strict=True)) | latent

    def each(self, most: int | None = None) -> Iterator[tuple[Array, dict[str, Array]]]:
        """The parameters, and all else by name, of each of those draws or of ``most`` evenly spaced ones."""
        params = self.with_latent.params
        others = {name: draws for name, draws in self.named().items() if name not in self.names[: self.count]}
        for i in spaced(len(params), most or len(params)):
            yield params[i].copy(), {name: draws[i] for name, draws in others.items()}


def spaced(count: int, most: int) -> Array:
    """At most so many evenly spaced positions among ``count``."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
