"""Names for the arrays that pass between modules, and two guards for code that computes with them."""

import functools
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from threadpoolctl import ThreadpoolController

from mle_reference.errors import InputError

Array = NDArray[Any]
Seed = int | np.random.SeedSequence | np.random.Generator | None

_P = ParamSpec("_P")
_T = TypeVar("_T")


def floats(values: ArrayLike) -> Array:
    """A writable, C-ordered float array. numba would compile once more for any other kind."""
    array = np.asarray(values, np.float64, "C")
    return array if array.flags.writeable else array.copy()


def integers(values: ArrayLike) -> Array:
    """A writable, C-ordered int64 array."""
    array = np.asarray(values, np.int64, "C")
    return array if array.flags.writeable else array.copy()


class _SerialBlas:
    """Hold BLAS to one thread. Beside a kernel's own threads, its threads only spin, and they change sums.

    The limit belongs to the process, so the first caller in sets it and the last one out restores it.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._libraries: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._libraries = self._libraries or ThreadpoolController().select(user_api="blas")
                self._limit = self._libraries.limit(limits=1)
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


_serial_blas = _SerialBlas()


def quiet(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Run with NumPy's floating-point events ignored and BLAS on one thread, whatever the user has set.

    Underflow in a far tail is part of the arithmetic, and results are checked for being finite where it matters.
    """

    @functools.wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        with np.errstate(all="ignore"), _serial_blas:
            return function(*args, **kwargs)

    return wrapper


def generator(seed: Seed, purpose: str = "") -> np.random.Generator:
    """The random generator for a user's ``seed=``.

    A ``purpose`` gives a whole-numbered seed a stream of its own. The data may have been drawn with that same seed,
    and numbers that must be independent of them would otherwise repeat them.
    """
    try:
        if purpose and isinstance(seed, int | np.integer):
            seed = np.random.SeedSequence(int(seed), spawn_key=tuple(purpose.encode()))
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
