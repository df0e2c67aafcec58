"""Compile a numba kernel, and keep it on disk wherever a folder can be written."""

from collections.abc import Callable
from typing import Any

from numba import njit

from mle_reference.caches import provide_folders, say_uncached

_SCRATCH = provide_folders()
# An option that numba does not document: a kernel that allocates nothing need not count references to its arrays.
UNCOUNTED = {"_nrt": False}


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """``numba.njit`` with a cache and without the GIL. Division by zero gives infinity, as in NumPy."""
    options = {"nogil": True, "error_model": "numpy", **options}

    def compile_lazily(function: Callable[..., Any]) -> Any:
        try:
            compiled = njit(cache=True, **options)(function)
        except RuntimeError:  # numba found no folder to write to
            say_uncached()
            return njit(**options)(function)
        # With NUMBA_DISABLE_JIT the function comes back as it is, without stats.
        if _SCRATCH and hasattr(compiled, "stats") and compiled.stats.cache_path.startswith(_SCRATCH):
            say_uncached()
        return compiled

    return compile_lazily
