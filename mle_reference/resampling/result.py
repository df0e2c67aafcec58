"""The bootstrap distribution and its intervals (Efron and Tibshirani 1993; Davison and Hinkley 1997)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mle_reference.arrays import Array, tail_probability
from mle_reference.contract.model import Model
from mle_reference.errors import InputError, Note, choose
from mle_reference.resampling.runner import ReplicateRun
from mle_reference.resampling.schemes import METHODS
from mle_reference.results.fit import Fit
from mle_reference.results.noted import Caveats, caveats_of, doubts_among, noted
from mle_reference.results.summary import Section, Summary

INTERVALS = ("percentile", "bias-corrected", "studentized", "basic", "normal")
# Notes that are no warnings, and still bear on the intervals.
_BEARING_ON_INTERVALS = ("bootstrap_unreliable", "few_clusters", "replicates_unbounded", "replicates_failed")


class SimulationResult:
    """What every result of many replicates shows of them."""

    notes: Any  # a field or a property
    _run: ReplicateRun

    @property
    def status(self) -> pd.Series:
        """How each replicate ended."""
        return self._run.status

    @property
    def counts(self) -> dict[str, int]:
        """How many replicates ended in each way."""
        return self._run.counts

    @property
    def seed(self) -> int:
        """The seed that repeats the run, also where none was given."""
        return self._run.seed

    def _account(self) -> dict[str, Any]:
        return {"replicates": len(self._run.records), "counts": self.counts, "seed": self.seed}

    def _caveats(self) -> Caveats:
        return Caveats(doubts_among(self.notes))


def formula_fact(model: Model) -> tuple[str, str]:
    """The summary's line that names the model."""
    return "Formula", model.spec.formula_text


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(SimulationResult):
    """What `bootstrap` gives.

    Attributes
    ----------
    fit : Fit
        The fit that was bootstrapped.
    method : str
        How the tables were drawn.
    params : Series
        The original estimates, or the statistic's.
    notes : tuple of Note
        What you must know about the run, such as how many replicates failed.
    """

    fit: Fit
    method: str
    params: pd.Series
    notes: tuple[Note, ...]
    _run: ReplicateRun
    _of_parameters: bool

    @property
    def draws(self) -> pd.DataFrame:
        """A row for every replicate: NaN where it has no estimate, and infinite where that is unbounded."""
        return pd.DataFrame(self._run.values("estimate", len(self.params)), self.status.index, self.params.index)

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of the finite draws."""
        return self._finite().std().rename("se")

    @noted
    def cov_params(self) -> pd.DataFrame:
        """Give the covariance of the finite draws.

        Returns
        -------
        DataFrame
            By parameter both ways.
        """
        return self._finite().cov()

    @noted
    def conf_int(self, *, level: float = 0.95, method: str = "percentile") -> pd.DataFrame:
        """Give bootstrap intervals.

        Parameters
        ----------
        level : float, default 0.95
            The intervals' coverage.
        method : {"percentile", "bias-corrected", "studentized", "basic", "normal"}, default "percentile"

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``, by parameter.
        """
        choose("bootstrap interval", method, INTERVALS)
        tail = tail_probability(level)
        if method == "studentized" and not self._of_parameters:
            raise InputError("A studentized interval needs standard errors, which statistic= does not give.")
        if method == "studentized" and self.fit.spec.survey is not None and self.method != "parametric":
            raise InputError("A survey's replicates have no standard errors of their own. Use ``method='percentile'``.")
        draws, errors = self.draws.to_numpy().T, self._run.values("se", len(self.params)).T
        spread, tails = self.bse.to_numpy(), np.array([tail, 1 - tail])
        limits = np.empty((len(draws), 2))
        for j, (values, estimate) in enumerate(zip(draws, self.params, strict=True)):
            if method == "percentile":
                limits[j] = _quantiles(values, tails)
            elif method == "basic":
                limits[j] = 2 * estimate - _quantiles(values, tails)[::-1]
            elif method == "normal":
                limits[j] = estimate + special.ndtri(tails) * spread[j]
            elif method == "studentized":
                pivots = (values - estimate) / errors[j]
                limits[j] = estimate - _quantiles(pivots, tails)[::-1] * self.fit.bse[self.params.index[j]]
            else:
                below = ((values < estimate).sum() + (values == estimate).sum() / 2) / (~np.isnan(values)).sum()
                limits[j] = _quantiles(values, special.ndtr(2 * special.ndtri(below) + special.ndtri(tails)))
            if self._of_parameters:
                limits[j] = np.clip(limits[j], *self.fit.spec.parameters[j - len(draws)].bounds)
        return pd.DataFrame(limits, self.params.index.rename("parameter"), ["lower", "upper"])

    @noted
    def table(self, *, level: float = 0.95, method: str = "percentile") -> pd.DataFrame:
        """Give the table of results.

        Parameters
        ----------
        level, method
            As in `conf_int`.

        Returns
        -------
        DataFrame
            The estimate, its bootstrap bias, standard error and interval, and how many replicates gave a value.
        """
        table = pd.DataFrame({"estimate": self.params, "bias": self._finite().mean() - self.params, "se": self.bse})
        if self._of_parameters:
            table["wald_se"] = self.fit.bse
        table[["lower", "upper"]] = self.conf_int(level=level, method=method).to_numpy()
        return table.assign(used=self.draws.count()).rename_axis("parameter")

    def summary(self, *, level: float = 0.95, method: str = "percentile") -> Summary:
        """Give the table with the run's facts and notes.

        Parameters
        ----------
        level, method
            As in `conf_int`.

        Returns
        -------
        Summary
            Text, which shows as HTML in a notebook.
        """
        table = self.table(level=level, method=method).rename_axis(None)
        facts = [formula_fact(self.fit.model), ("Method", METHODS[self.method]), *self._run.facts()]
        notes = list(self.notes)
        if len(self.status) * tail_probability(level) < 10:
            finding = "Fewer than ten replicates lie beyond each end of an interval, so the ends are rough."
            notes.append(Note(finding, "few_replicates"))
        estimates = Section(f"Estimates, with {100 * level:g}% {method} intervals", table=table)
        sections = [Section(facts=facts), estimates, Section("Notes", sentences=notes)]
        return Summary(f"Bootstrap: {self.fit.model.title}", sections)

    def to_dict(self, *, level: float = 0.95, method: str = "percentile") -> dict[str, Any]:
        """Give the result as plain values, as for JSON.

        Parameters
        ----------
        level, method
            As in `conf_int`.

        Returns
        -------
        dict
        """
        table = self.table(level=level, method=method).to_dict("index")
        settings = {"method": self.method, "interval": method, "level": level}
        return {**settings, **self._account(), "table": table, "notes": list(self.notes)}

    def _caveats(self) -> Caveats:
        own = [note for note in self.notes if note.severity != "info" or note.code in _BEARING_ON_INTERVALS]
        return Caveats((*caveats_of(self.fit).notes, *own), self.fit.status if self._of_parameters else {})

    def _finite(self) -> pd.DataFrame:
        return self.draws.replace([np.inf, -np.inf], np.nan)

    def __repr__(self) -> str:
        return f"<Bootstrap, {self.method}, {len(self.status):,} replicates; print(result.summary()) shows it>"


def _quantiles(values: Array, probabilities: Array) -> Array:
    """The (B + 1)p-th smallest of B values, rounded outwards. Interpolation would make nonsense of infinite ones."""
    ordered = np.sort(values[~np.isnan(values)])
    if not len(ordered) or np.isnan(probabilities).any():
        return np.full(2, np.nan)
    low, high = (len(ordered) + 1) * probabilities
    ranks = np.array([np.floor(low + 1e-9), np.ceil(high - 1e-9)], int)  # a whole rank survives its rounding error
    return ordered[ranks.clip(1, len(ordered)) - 1]
