"""Simulated responses for draws of the parameters."""

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.model import Model
from mle_reference.errors import InputError

_MOST_ROWS = 50_000_000


def replicated(model: Model, params: Array, rng: np.random.Generator) -> pd.DataFrame:
    """The response columns of one simulated table for each row of ``params``."""
    if len(params) * model.nobs > _MOST_ROWS:
        raise InputError(
            f"{len(params):,} draws of {model.nobs:,} rows are over the limit of {_MOST_ROWS:,}. Ask for fewer draws."
        )
    tables = {i: model.spec.simulate(row, seed=rng)[list(model.spec.responses)] for i, row in enumerate(params)}
    return pd.concat(tables, names=["draw"])
