"""Compile a numba kernel, and keep it on disk wherever a folder can be written."""

import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba import njit
from numba.core import serialize
from numba.core.caching import FunctionCache, NullCache
from numba.core.ccallback import CFunc

from mle_reference.caches import KernelFiles, provide_folders, say_uncached

_SCRATCH = provide_folders()
# An option that numba does not document: a kernel that allocates nothing need not count references to its arrays.
UNCOUNTED = {"_nrt": False}

Function = Callable[..., Any]


def kernel(**options: Any) -> Callable[[Function], Any]:
    """``numba.njit`` with a cache and without the GIL. Division by zero gives infinity, as in NumPy."""

    def decorator(function: Function) -> Any:
        compiled = njit(**{"nogil": True, "error_model": "numpy", **options})(function)
        compiled._cache = _cache_of(function, counted=options.get("_nrt", True))
        return compiled

    return decorator


def bare(**options: Any) -> Callable[[Function], Any]:
    """A `kernel` that allocates nothing, and so compiles, loads and runs sooner."""
    return kernel(no_cfunc_wrapper=True, **UNCOUNTED, **options)


def part(**options: Any) -> Callable[[Function], Any]:
    """``numba.njit`` for what allocates nothing and only kernels call. It is cached within them."""
    return njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, **UNCOUNTED, **options)


def c_function(function: Function, signature: Any) -> Any:
    """Compile now, or load, a function that allocates nothing. Other compiled code can call its ``address``."""
    options = {"error_model": "numpy", **UNCOUNTED}
    compiled: Any = CFunc(function, (signature.args, signature.return_type), {}, options)
    compiled._cache = _cache_of(function)
    compiled.compile()
    return compiled


class _Cache(FunctionCache):
    """numba's cache, in `KernelFiles`. Its own index misses a change in a called kernel, and raises if damaged.

    It knows numba's cache by names that are not documented. A test says when they change.
    """

    def __init__(self, function: Function, counted: bool) -> None:
        super().__init__(function)
        source = Path(function.__code__.co_filename)
        compiler = f"{numba.__version__} {llvmlite.__version__}"
        self.files = KernelFiles(Path(self.cache_path), source, function.__name__, compiler)
        self.counted = counted

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (content := self.files.read(repr(self._index_key(signature, context.codegen())))) is None:
            return None
        # Setting up numba's runtime is a fifth of a short command's time, and only counted references need it.
        if self.counted:
            context.refresh()
        return self._impl.rebuild(context, pickle.loads(content))

    def save_overload(self, signature: Any, result: Any) -> None:
        if self._impl.check_cachable(result):
            key = repr(self._index_key(signature, result.codegen))
            content = serialize.dumps(self._impl.reduce(result))
            try:
                self.files.write(key, content)
            except OSError:
                say_uncached()


def _cache_of(function: Function, counted: bool = True) -> Any:
    try:
        cache = _Cache(function, counted)
    except RuntimeError:  # numba found no folder to write to
        say_uncached()
        return NullCache()
    if _SCRATCH and cache.cache_path.startswith(_SCRATCH):
        say_uncached()
    return cache
