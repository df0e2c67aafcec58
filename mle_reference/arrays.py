"""Names for the arrays that pass between modules, and two guards for code that computes with them."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mle_reference.errors import InputError

Array = NDArray[Any]
Seed = int | np.random.SeedSequence | np.random.Generator | None

_P = ParamSpec("_P")
_T = TypeVar("_T")


def floats(values: ArrayLike) -> Array:
    """A writable, C-ordered float array. numba would compile once more for any other kind."""
    return np.require(values, np.float64, ("C", "W", "E"))


def integers(values: ArrayLike) -> Array:
    """A writable, C-ordered int64 array."""
    return np.require(values, np.int64, ("C", "W", "E"))


def quiet(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Run with NumPy's floating-point events ignored, whatever the user has set.

    Underflow in a far tail is part of the arithmetic, and results are checked for being finite where it matters.
    """

    @functools.wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return wrapper


def generator(seed: Seed) -> np.random.Generator:
    """The random generator for a user's ``seed=``."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number of 0 or more, not {seed!r}.") from None


def whole_number(name: str, value: object, least: int = 1) -> int:
    """Check an option that counts something."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number of {least} or more, not {value!r}.")
    return int(value)


def tail_probability(level: float) -> float:
    """The probability in each tail of an interval at ``level``."""
    if not isinstance(level, float) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return (1 - level) / 2
