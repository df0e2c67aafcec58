"""Compile a numba kernel, and keep it on disk wherever a folder can be written."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from numba import cfunc, njit

from mle_reference.caches import provide_folders, say_uncached

_SCRATCH = provide_folders()
# An option that numba does not document: a kernel that allocates nothing need not count references to its arrays.
UNCOUNTED = {"_nrt": False}

Function = Callable[..., Any]


def kernel(**options: Any) -> Callable[[Function], Any]:
    """``numba.njit`` with a cache and without the GIL. Division by zero gives infinity, as in NumPy."""
    decorator = partial(njit, **{"nogil": True, "error_model": "numpy", **options})
    if UNCOUNTED.items() <= options.items():
        return lambda function: _loading_quickly(_cached(decorator, function))
    return partial(_cached, decorator)


def part(**options: Any) -> Callable[[Function], Any]:
    """``numba.njit`` for what allocates nothing and only kernels call. It is cached within them."""
    return njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, **UNCOUNTED, **options)


def c_function(function: Function, signature: Any) -> Any:
    """Compile now, or load, a function that allocates nothing. Other compiled code can call its ``address``."""
    return _cached(partial(cfunc, signature, error_model="numpy", **UNCOUNTED), function)


def is_cached(function: Function) -> bool:
    """Whether numba's folder has an index for the function that is no older than its source."""
    source = Path(function.__code__.co_filename)
    try:
        folder = Path(njit(cache=True)(function).stats.cache_path)
        indexes = folder.glob(f"{source.stem}.{function.__name__}-*.nbi")
        return any(index.stat().st_mtime >= source.stat().st_mtime for index in indexes)
    except (RuntimeError, AttributeError, OSError):
        return False


def _loading_quickly(compiled: Any) -> Any:
    """Load from the cache without first setting up numba's compiler and runtime, a fifth of a short command's time.

    A kernel that counts no references needs neither, and numba still sets them up if it has to compile. These names
    are not documented, so without them the kernel loads in the usual way.
    """
    cache: Any = getattr(compiled, "_cache", None)
    if hasattr(cache, "_load_overload") and hasattr(cache, "_guard_against_spurious_io_errors"):

        def load(signature: Any, context: Any) -> Any:
            with cache._guard_against_spurious_io_errors():
                return cache._load_overload(signature, context)

        cache.load_overload = load
    return compiled


def _cached(decorator: Callable[..., Any], function: Function) -> Any:
    try:
        compiled = decorator(cache=True)(function)
    except RuntimeError:  # numba found no folder to write to
        say_uncached()
        return decorator()(function)
    # With NUMBA_DISABLE_JIT the function comes back as it is, without stats.
    if _SCRATCH and hasattr(compiled, "stats") and compiled.stats.cache_path.startswith(_SCRATCH):
        say_uncached()
    return compiled
