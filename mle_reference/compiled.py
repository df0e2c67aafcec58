"""Compile a numba kernel, and keep it on disk wherever a folder can be written."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from llvmlite.binding import Linkage
from numba import cfunc, njit
from numba.core.compiler import Compiler

from mle_reference.caches import provide_folders, say_uncached

_SCRATCH = provide_folders()
# An option that numba does not document: a kernel that allocates nothing need not count references to its arrays.
UNCOUNTED = {"_nrt": False}

Function = Callable[..., Any]


class _Lean(Compiler):
    """numba's compiler, less the work that does no good to code without array expressions: a third of its time.

    It knows those steps by names that are not documented. A test says when they change.
    """

    def define_pipelines(self) -> list[Any]:
        (pipeline,), state = super().define_pipelines(), self.state
        pipeline.passes = [step for step in pipeline.passes if step[0].__name__ != "NopythonRewrites"]
        pipeline.finalize()
        if state.library is None:
            state.library = state.targetctx.codegen().create_library(state.func_id.func_qualname)
            state.library.enable_object_caching()
        self.spare(state.library)
        return [pipeline]

    def spare(self, library: Any) -> None:
        def optimise() -> None:
            # Its copies of parts get names of their own, or this process would run those that were never optimised.
            for function in library._final_module.functions:
                if not function.is_declaration and function.linkage == Linkage.linkonce_odr:
                    function.name += f".in.{library.name}"
            type(library)._optimize_final_module(library)

        library._optimize_functions = lambda module: None  # the whole module's passes repeat these
        library._optimize_final_module = optimise


class _Part(_Lean):
    def spare(self, library: Any) -> None:
        library._optimize_final_module = lambda: None  # it is optimised within each kernel that calls it


class _Rolled(_Lean):
    def spare(self, library: Any) -> None:
        def add(module: Any, add: Any = library.add_ir_module) -> None:
            for function in module.functions:
                if function.blocks:
                    function.attributes.add("optsize")
            add(module)

        super().spare(library)
        library.add_ir_module = add


def kernel(**options: Any) -> Callable[[Function], Any]:
    """``numba.njit`` with a cache and without the GIL. Division by zero gives infinity, as in NumPy."""
    return partial(_cached, partial(njit, **{"nogil": True, "error_model": "numpy", **options}))


def bare(*, rolled: bool = False, **options: Any) -> Callable[[Function], Any]:
    """A `kernel` that allocates nothing, and so compiles, loads and runs sooner.

    LLVM neither unrolls nor vectorises the loops of a ``rolled`` one, which suits those that are short or use lanes.
    """
    decorator = kernel(no_cfunc_wrapper=True, pipeline_class=_Rolled if rolled else _Lean, **UNCOUNTED, **options)
    return lambda function: _loading_quickly(decorator(function))


def part(**options: Any) -> Callable[[Function], Any]:
    """``numba.njit`` for what allocates nothing and only kernels call. It is cached within them."""
    wrapperless = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return njit(error_model="numpy", pipeline_class=_Part, **wrapperless, **UNCOUNTED, **options)


def c_function(function: Function, signature: Any) -> Any:
    """Compile now, or load, a function that allocates nothing. Other compiled code can call its ``address``."""
    return _cached(partial(cfunc, signature, error_model="numpy", pipeline_class=_Lean, **UNCOUNTED), function)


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
