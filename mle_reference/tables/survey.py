"""A survey's design: sampling units within strata, counted over every row of the table, used or not."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.errors import InputError, counted, listing
from mle_reference.tables.columns import groups_of, is_missing, label, numbers


@dataclass(frozen=True, eq=False)
class Survey:
    """The first stage of sampling. A unit whose rows a model drops still belongs to it."""

    weights: str | None  # the column of sampling weights
    unit: Array  # (rows of the table,), or −1 where the unit's or the stratum's label is missing
    stratum: Array  # (units,)
    sampled: Array  # (strata,): n_h, the units in the sample
    fraction: Array  # (strata,): n_h/N_h, or 0 where the population is not given


def survey_of(
    table: pd.DataFrame, groups: Sequence[str], weights: str | None, strata: str | None, population: str | None
) -> Survey:
    """The design in these columns. ``groups`` label the units within strata; without them each row is a unit."""
    outer = [] if strata is None else [strata]
    labelled = np.ones(len(table), bool)
    for name in (*outer, *groups):
        labelled &= ~is_missing(table[name])
    rows = table[labelled]
    units = groups_of(rows, [*outer, *groups]).codes if groups else np.arange(len(rows))
    stratum, names = np.zeros(units.max() + 1, np.int64), np.array(["the sample"])
    if strata is not None:
        found = groups_of(rows, outer)
        stratum[units] = found.codes
        names = np.array([f"{strata} = {label(value)}" for value in found.labels])
    sampled = np.bincount(stratum)
    fraction = np.zeros(len(sampled))
    if population is not None:
        fraction = sampled / _population(rows[population], stratum[units], sampled, names)
    # A stratum that was taken whole adds no variance, so its one unit needs no partner.
    lonely = (sampled == 1) & (fraction < 1)
    if lonely.any():
        remedy = "Merge it with a similar stratum" if strata else "Check ``groups=``"
        raise InputError(
            f"There is only one sampling unit in {listing(names[lonely])}, which cannot show how units vary. {remedy}. "
            "For a subpopulation, keep all rows and give the others a weight of 0."
        )
    if (fraction == 1).all():
        raise InputError(
            f"By the population {population!r} every unit was sampled, so there is no sampling error. Leave "
            "``population=`` out to generalise beyond these units."
        )
    unit = np.full(len(table), -1)
    unit[labelled] = units
    return Survey(weights, unit, stratum, sampled, fraction)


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
