"""Tables that lay out common designs, with no response yet.

Each has a row for every planned measurement, and ``dropped`` marks those that dropout will take. They are ordinary
tables, so covariates can be added to them.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, whole_number
from mle_reference.errors import InputError, flag, known_keywords
from mle_reference.tables.expand import MAX_ROWS

__all__ = ["cluster_randomised", "parallel", "people_by_items", "stepped_wedge"]

DROPPED = "dropped"

Arms = int | Sequence[str]
Dropout = float | Sequence[float]


@known_keywords
def parallel(people: int, *, arms: Arms = 2, visits: int = 1, dropout: Dropout = 0.0) -> pd.DataFrame:
    """Lay out a trial in which each person is randomised to one arm.

    Parameters
    ----------
    people : int
        How many are randomised, in all arms together.
    arms : int or list of str, default 2
        Their number, or their names with the control first. Two unnamed arms are 0 and 1. A repeated name gets more
        people, so ``["usual", "new", "new"]`` allocates one to two.
    visits : int, default 1
        How often each person is measured.
    dropout : float or list of float, default 0
        The share who miss the last visit, or one share for each arm. They leave evenly after the first visit, and do
        not return.

    Returns
    -------
    DataFrame
        ``person``, ``arm``, ``dropped`` and, with several visits, ``visit`` from 0.

    Examples
    --------
    >>> import mle_reference as mle
    >>> mle.layouts.parallel(100, visits=3, dropout=0.2).groupby("visit")["dropped"].sum().tolist()
    [0, 10, 20]
    """
    _checked_rows(people=people, visits=visits)
    table = pd.DataFrame({"person": np.arange(1, people + 1), "arm": _allocated(people, arms)})
    return _with_visits(table, visits, dropout)


@known_keywords
def cluster_randomised(
    clusters: int, size: int | Sequence[int], *, arms: Arms = 2, visits: int = 1, dropout: Dropout = 0.0
) -> pd.DataFrame:
    """Lay out a trial in which whole clusters are randomised.

    Parameters
    ----------
    clusters : int
        Their number, in all arms together.
    size : int or list of int
        The people in a cluster. Several sizes are taken in turn within each arm.
    arms, visits, dropout
        As in `parallel`. It is people who drop out, and no clusters.

    Returns
    -------
    DataFrame
        ``cluster``, and the columns of `parallel`.
    """
    arm = _allocated(whole_number("clusters", clusters), arms)
    sizes = _sizes(size, arm.groupby(arm, observed=True).cumcount().to_numpy())
    _checked_rows(people=int(sizes.sum()), visits=visits)
    cluster = np.repeat(np.arange(clusters), sizes)
    people = {"cluster": cluster + 1, "person": np.arange(1, len(cluster) + 1), "arm": arm.array[cluster]}
    return _with_visits(pd.DataFrame(people), visits, dropout)


@known_keywords
def stepped_wedge(
    clusters: int, size: int | Sequence[int], *, steps: int, cohort: bool = False, dropout: float = 0.0
) -> pd.DataFrame:
    """Lay out a trial in which all clusters begin as controls, and cross over to the treatment in turn.

    Parameters
    ----------
    clusters : int
        Their number. They are spread evenly over the steps.
    size : int or list of int
        The people who are measured in a cluster in each period. Several sizes are taken in turn.
    steps : int
        How many times some clusters cross over. There is one more period than steps.
    cohort : bool, default False
        Whether the same people are measured in every period.
    dropout : float, default 0
        The share of people who are not measured or, in a cohort, who miss the last period.

    Returns
    -------
    DataFrame
        ``cluster``, ``person``, the factor ``period``, ``arm`` as 0 or 1, and ``dropped``.
    """
    if whole_number("clusters", clusters) < whole_number("steps", steps, 2):
        raise InputError(f"{steps} steps need at least {steps} clusters, not {clusters}.")
    sizes = _sizes(size, np.arange(clusters) // steps)
    periods = steps + 1
    _checked_rows(people=int(sizes.sum()), periods=periods)
    visits = periods if flag("cohort", cohort) else 1
    cluster = np.repeat(np.arange(clusters), sizes * periods // visits)
    people = pd.DataFrame({"cluster": cluster + 1, "person": np.arange(1, len(cluster) + 1), "arm": 0})
    table = _with_visits(people, visits, dropout)
    period = table["visit"] if cohort else table.groupby("cluster").cumcount() // sizes[cluster]
    table = table.assign(period=pd.Categorical(period), arm=(period > (table["cluster"] - 1) % steps).astype(int))
    return table[["cluster", "person", "period", "arm", DROPPED]]


@known_keywords
def people_by_items(
    people: int, items: int, *, arms: Arms = 2, between: str | None = None, dropout: float = 0.0
) -> pd.DataFrame:
    """Lay out an experiment in which every person responds once to every item.

    Parameters
    ----------
    people, items : int
        Their numbers.
    arms : int or list of str, default 2
        The conditions, as in `parallel`.
    between : {"people", "items"}, optional
        Who keeps one condition throughout. By default the conditions are counterbalanced over both.
    dropout : float, default 0
        The share of responses that are lost.

    Returns
    -------
    DataFrame
        ``person``, ``item``, ``arm`` and ``dropped``.
    """
    if between not in (None, "people", "items"):
        raise InputError(f"``between=`` must be 'people' or 'items', not {between!r}.")
    person, item = np.divmod(np.arange(_checked_rows(people=people, items=items)), items)
    turn = {"people": person, "items": item, None: person + item}[between]
    table = pd.DataFrame({"person": person + 1, "item": item + 1, "arm": _allocated(turn.max() + 1, arms).array[turn]})
    # In the table's own order, every tenth response could be the same item's.
    shuffled = _with_visits(table.sample(frac=1, random_state=0), 1, dropout)
    return shuffled.sort_values(["person", "item"], ignore_index=True)


def _checked_rows(**counts: int) -> int:
    rows = np.prod([float(whole_number(name, count)) for name, count in counts.items()])
    if rows > MAX_ROWS:
        raise InputError(f"That would be {rows:,.0f} rows; the limit is {MAX_ROWS:,}.")
    return int(rows)


def _sizes(size: int | Sequence[int], turns: Array) -> Array:
    """Each cluster's, where several sizes are taken in turn."""
    return np.take([whole_number("size", each) for each in np.ravel(size).tolist() or [size]], turns, mode="wrap")


def _allocated(count: int, arms: Arms) -> pd.Series:
    """The arms in turn."""
    names = list(arms if isinstance(arms, list | tuple) else range(whole_number("arms", arms, 2)))
    if len(set(names)) < 2 or count < len(names):
        raise InputError(f"A study needs two arms or more and someone in each, not {arms!r} for {count}.")
    arm = pd.Series(pd.Categorical(names, list(dict.fromkeys(names)))[np.arange(count) % len(names)])
    return arm.astype(int) if names == [0, 1] else arm


def _with_visits(people: pd.DataFrame, visits: int, dropout: Dropout) -> pd.DataFrame:
    """A row for each visit. Those who leave are spread evenly over each arm, and so over its clusters."""
    codes, arms = pd.factorize(people["arm"], sort=True)
    shares = np.ravel(dropout)
    if shares.dtype.kind not in "iuf" or len(shares) not in (1, len(arms)) or not ((shares >= 0) & (shares < 1)).all():
        raise InputError(f"``dropout=`` must be a share from 0 to under 1, or one for each arm, not {dropout!r}.")
    share = np.broadcast_to(shares, len(arms))[codes]
    place = pd.Series(codes).groupby(codes).cumcount().to_numpy()
    # A person leaves where the rounded count of leavers in the arm steps up.
    before, after = (np.floor(share * (place + step) + 0.5).astype(int) for step in (0, 1))
    first_missed = np.where(after > before, visits - 1 - before % max(visits - 1, 1), visits)
    person, visit = np.divmod(np.arange(len(people) * visits), visits)
    table = people.iloc[person].reset_index(drop=True)
    if visits > 1:
        table["visit"] = visit
    table[DROPPED] = visit >= first_missed[person]
    return table
