"""Simulated responses for draws of the parameters, and the way between a response's columns and its numbers."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.model import Model
from mle_reference.contract.spec import Spec
from mle_reference.errors import InputError, Note
from mle_reference.tables.columns import numbers
from mle_reference.tables.matching import codes_of

_MOST_ROWS = 50_000_000


def replicated(model: Model, params: Array, rng: np.random.Generator) -> pd.DataFrame:
    """The response columns of one simulated table for each row of ``params``."""
    require_few(len(params), model.nobs)
    tables = {i: model.spec.simulate(row, seed=rng)[list(model.spec.responses)] for i, row in enumerate(params)}
    return pd.concat(tables, names=["draw"])


def require_few(draws: int, rows: int) -> None:
    if draws * rows > _MOST_ROWS:
        raise InputError(f"{draws:,} draws of {rows:,} rows are over the limit of {_MOST_ROWS:,}. Ask for fewer draws.")


def require_no_term(notes: Iterable[Note]) -> None:
    """Refuse to predict from the parameters alone where a posterior's notes tell of a user's term."""
    if any(note.code == "added_term" for note in notes):
        raise InputError(
            "This needs the term that you added to the predictor, which only your graph knows. ``predict()`` "
            "without arguments gives the fitted rows, if the draws hold mu. For others use bm.set_data and "
            "pm.sample_posterior_predictive, and for scores pm.compute_log_likelihood."
        )


def response_values(spec: Spec, table: pd.DataFrame, name: str) -> tuple[Array, Array | float]:
    """One of the responses as numbers, and the trials that they are out of.

    A rating with few values is its score, a binomial response its successes, and a transformed one is as modelled.
    """
    ratings = spec.ratings()
    successes = getattr(spec, "successes", None)
    own = getattr(spec, "response", None)
    if ratings is not None and name == ratings.response.name:
        codes = codes_of(table[name], ratings.response.declared)
        return ratings.response.values[codes] if ratings.response.measured else 1.0 + codes, 1.0
    if successes is not None and name in successes.random_columns:
        return successes.read(table)
    if own is not None and getattr(own, "column", None) == name:
        return own.values(table), 1.0
    return numbers(table[name]), 1.0


def response_name(spec: Spec, response: str) -> str:
    """What `response_values` gives."""
    if hasattr(spec, "successes") and response in spec.successes.random_columns:
        return spec.successes.describe()
    own = getattr(spec, "response", None)
    if own is not None and getattr(own, "column", None) == response:
        return own.label
    return spec.variable_labels.get(response, response)


def with_response(spec: Spec, table: pd.DataFrame, drawn: Array) -> pd.DataFrame:
    """The response columns of a table's rows, under the user's labels, from (rows, responses) of a graph's draws."""
    own: Any = spec
    table, names = table.copy(), list(spec.outcomes)
    like = spec.data[names[0]].iloc[np.zeros(len(table), int)].set_axis(table.index)
    if (ratings := spec.ratings()) is not None:
        table[names[0]] = ratings.response.decode(drawn[:, 0], like)
    elif hasattr(own, "successes"):
        trials, table[names[0]] = own.successes.read_new(table)[1], like
        own.successes.write(table, drawn[:, 0], trials)
        names = list(own.successes.random_columns)
    elif hasattr(own, "response"):
        own.response.write(table, drawn[:, 0])
    else:
        table[names] = drawn
    return table[names]
