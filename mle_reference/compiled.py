"""Compile a numba kernel, and keep it on disk wherever a folder can be written."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

from numba import njit


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """``numba.njit`` with a cache and without the GIL. Division by zero gives infinity, as in NumPy."""
    options = {"nogil": True, "error_model": "numpy", **options}

    def compile_lazily(function: Callable[..., Any]) -> Any:
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:  # numba found no folder to write to
            _say_uncached()
            return njit(**options)(function)

    return compile_lazily


@functools.cache
def _say_uncached() -> None:
    warnings.warn(
        "No cache folder can be written, so the kernels are compiled again in every process. "
        "To keep them, set NUMBA_CACHE_DIR to a folder that you can write to.",
        stacklevel=1,
    )
