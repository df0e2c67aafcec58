"""A reported parameter, and the values that a user gives for some."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.errors import InputError, listing, unknown

Params: TypeAlias = Mapping[str, float] | pd.Series | Sequence[float] | Array
Kind = Literal["threshold", "intercept", "coefficient", "spread", "correlation", "other"]


@dataclass(frozen=True)
class Parameter:
    """A reported parameter. A spread (a standard deviation, a variance, τ) is at least 0."""

    name: str
    kind: Kind
    term: str | None = None  # the formula term that it belongs to, for tests of whole terms

    @property
    def bounds(self) -> tuple[float, float]:
        return {"spread": (0.0, np.inf), "correlation": (-1.0, 1.0)}.get(self.kind, (-np.inf, np.inf))


def as_vector(parameters: Sequence[Parameter], params: Params, fill: Array | None = None) -> Array:
    """Values by name or in order, each checked against its range. ``fill`` supplies those that are not named."""
    names = [parameter.name for parameter in parameters]
    listed = _in_order(names, dict(params), fill) if isinstance(params, Mapping | pd.Series) else params
    try:
        values = np.array(listed, dtype=float)
    except (TypeError, ValueError):
        raise InputError("Parameter values must be numbers, by name or in the order of param_names.") from None
    if values.shape != (len(names),):
        raise InputError(f"The model has {len(names)} parameters, {listing(names)}, but got {values.size} values.")
    for parameter, value in zip(parameters, values, strict=True):
        low, high = parameter.bounds
        if not (np.isfinite(value) and low <= value <= high):
            raise InputError(f"{parameter.name} must be a finite number from {low:g} to {high:g}, not {value:g}.")
    return values


def _in_order(names: Sequence[str], given: Mapping[Any, Any], fill: Array | None) -> list[Any]:
    known = set(names)
    if strange := [name for name in given if name not in known]:
        raise unknown("parameter", strange[0], names)
    if fill is not None:
        return [given.get(name, fill[j]) for j, name in enumerate(names)]
    if absent := [name for name in names if name not in given]:
        raise InputError(f"There is no value for {listing(absent, 12)}.")
    return [given[name] for name in names]
