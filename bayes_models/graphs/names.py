"""Names and labels as PyMC and netCDF take them."""

from collections.abc import Collection

import numpy as np
import pandas as pd
import pymc as pm

from bayes_models.algebra import Array


def variable_name(name: str) -> str:
    """A parameter's name in PyMC and netCDF, which reserve the slash, "chain" and "draw"."""
    return f"{name}_" if name.rstrip("_") in ("chain", "draw") else name.replace("/", "∕")


def free_name(label: str, taken: Collection[str]) -> str:
    """A name for a variable or a dimension, which gives way to those that are ``taken``."""
    name = variable_name(label)
    while name in taken:
        name += "_"
    return name


def unused(label: str, reserved: Collection[str] = ()) -> str:
    """`free_name` among the variables of the model in context."""
    return free_name(label, {*reserved, *pm.modelcontext(None).named_vars})


def coordinate(index: pd.Index) -> Array:
    """Labels as numbers, dates or text. Those of nested clusters are joined by slashes."""
    if isinstance(index, pd.MultiIndex):
        return np.array(["/".join(map(_text, key)) for key in index])
    values = pd.Series(np.asarray(index))
    plain = isinstance(values.dtype, np.dtype) and values.dtype != object
    return values.to_numpy() if plain else np.array([_text(value) for value in values])


def _text(value: object) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)
