"""A survey's design: sampling units within strata, counted over every row of the table, used or not."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.errors import InputError, Note, counted, listing
from mle_reference.numerics.replication import Replicates
from mle_reference.numerics.sandwich import CORRECTED, PLAIN, Strata
from mle_reference.tables.columns import groups_of, is_missing, label, numbers
from mle_reference.tables.replicate_weights import read_replicates
from mle_reference.tables.sampling import Sampling

_LONELY = {
    "adjust": "Each such unit is centred at the grand mean, which errs on the wide side.",
    "average": "Each such stratum is given the other strata's average share of the variance.",
}


@dataclass(frozen=True, eq=False)
class Survey:
    """The first stage of sampling. A unit whose rows a model drops still belongs to it."""

    sampling: Sampling
    weights: Array  # (fitted rows,): the product of each one's sampling weights, over the mean of those
    unit: Array  # (rows of the table,), or −1 where the unit's or the stratum's label is missing
    stratum: Array  # (units,)
    strata: Strata  # of the units that have fitted rows
    replicates: Replicates | None  # with these, the units and the one stratum serve no standard error
    notes: tuple[Note, ...]

    @property
    def unit_name(self) -> str:
        """What messages call the units of its sandwich."""
        return "replicate" if self.replicates else "sampling unit"

    def require_design_based(self, cov: str) -> None:
        if cov not in (CORRECTED, PLAIN):
            raise InputError(f"``cov={cov!r}`` would ignore the survey's design. Leave it out.")

    def facts(self) -> list[tuple[str, str]]:
        """The summary's lines on the design."""
        sampling, strata = self.sampling, self.strata
        design = counted(len(self.stratum), "sampling unit")
        if sampling.strata:
            count = len(strata.sampled)
            design += f" in {count:,} {'stratum' if count == 1 else 'strata'} ({sampling.strata})"
        if sampling.population:
            design += f", from a population of {np.sum(strata.sampled / strata.fraction):,.0f} ({sampling.population})"
        if self.replicates:
            scales = self.replicates.scales
            design = f"{len(scales):,} replicate weights, with the scale {scales.mean():.4g}"
        weights = " × ".join(name or "equal" for name in sampling.sampling_weights or [None])
        return [("Survey design", design), ("Sampling weights", weights)]


def survey_of(sampling: Sampling, table: pd.DataFrame, kept: Array, groups: Sequence[str], fitted: Array) -> Survey:
    """The design of a table whose rows ``kept`` marks for fitting.

    ``groups`` label the units within strata; without them each row is a unit. ``fitted`` is the model's own number for
    the unit of each kept row.
    """
    outer = [] if sampling.strata is None else [sampling.strata]
    labelled = np.ones(len(table), bool)
    for name in (*outer, *groups):
        labelled &= ~is_missing(table[name])
    rows = table if labelled.all() else table[labelled]
    units = np.arange(len(rows))
    if groups:
        units = fitted if kept.all() else groups_of(rows, list(dict.fromkeys([*outer, *groups]))).codes
    stratum = np.zeros(units.max() + 1, np.int64)
    names = np.array(["the sample"])
    if outer:
        found = groups_of(rows, outer)
        stratum[units] = found.codes
        names = np.array([f"{sampling.strata} = {label(value)}" for value in found.labels])
    sampled = np.bincount(stratum)
    fraction = np.zeros(len(sampled))
    if sampling.population is not None:
        fraction = sampled / _population(rows[sampling.population], stratum[units], sampled, names)
    if (fraction == 1).all():
        raise InputError(
            f"According to {sampling.population!r} every unit was sampled, so there is no sampling error. Leave "
            "``population=`` out to generalise beyond these units."
        )
    unit = np.full(len(table), -1)
    unit[labelled] = units
    of_fitted = np.empty(fitted.max() + 1, np.int64)
    of_fitted[fitted] = stratum[unit[kept]]
    strata = Strata(of_fitted, sampled, fraction, sampling.lonely == "average")
    notes = _lonely_notes(strata, names, sampling)
    replicates = None
    weights = np.ones(len(fitted))
    for name in filter(None, sampling.sampling_weights):
        weights = weights * numbers(table[name], "weight")[kept]
    if sampling.replicate_weights:
        replicates, doubts = read_replicates(sampling, table[kept], fitted, weights)
        notes += doubts
    elif (unit[~kept] >= 0).any():
        finding = "The rows in use are taken as a subpopulation, so the design keeps all its {}."
        notes.append(Note(finding.format(counted(len(stratum), "sampling unit")), "subpopulation"))
    weights = weights / weights.max()  # so that their sum cannot overflow
    return Survey(sampling, weights / weights.mean(), unit, stratum, strata, replicates, tuple(notes))


def _lonely_notes(strata: Strata, names: Array, sampling: Sampling) -> list[Note]:
    """Refuse a stratum with one unit, unless the user has said how to treat it."""
    if not strata.lonely.any():
        return []
    finding = f"There is only one sampling unit in {listing(names[strata.lonely])}, which cannot show how units vary."
    has_others = not strata.lonely[strata.of_cluster].all()
    if sampling.lonely in _LONELY and has_others:
        return [Note(f"{finding} {_LONELY[sampling.lonely]}", "lonely_unit", columns=str(sampling.strata))]
    remedy = "Merge it with a similar stratum" if sampling.strata else "Check ``groups=``"
    if has_others:
        remedy += ", or give ``lonely='adjust'`` or ``lonely='average'``"
    raise InputError(f"{finding} {remedy}. For a subpopulation, keep all rows and give the others a weight of 0.")


def _population(column: pd.Series, stratum: Array, sampled: Array, names: Array) -> Array:
    """N_h, from a column that repeats it in each row of the stratum."""
    by_stratum = pd.Series(numbers(column, "population")).groupby(stratum)
    sizes = by_stratum.min().to_numpy()
    subject = f"The population {column.name!r}"
    if np.isnan(sizes).any():
        raise InputError(f"{subject} is missing throughout {listing(names[np.isnan(sizes)])}.")
    if (varying := by_stratum.max().to_numpy() > sizes).any():
        raise InputError(
            f"{subject} must be one number for each stratum, its count of sampling units in the population, "
            f"but it varies in {listing(names[varying])}."
        )
    if (short := np.flatnonzero(sizes < sampled)).size:
        first = short[0]
        raise InputError(
            f"{subject} is {sizes[first]:g} in {names[first]}, which has {counted(sampled[first], 'sampling unit')}. "
            "It must count the units in the population: for a sampling fraction f, give the sampled units over f."
        )
    return sizes
