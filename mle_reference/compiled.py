"""Compile a numba kernel, and keep it on disk wherever a folder can be written."""

import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
from llvmlite.binding import Linkage
from numba import njit
from numba.core import serialize
from numba.core.caching import FunctionCache, NullCache
from numba.core.ccallback import CFunc
from numba.core.compiler import Compiler

from mle_reference.caches import KernelFiles, provide_folders, say_uncached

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

    def decorator(function: Function) -> Any:
        compiled = njit(**{"nogil": True, "error_model": "numpy", **options})(function)
        compiled._cache = _cache_of(function, counted=options.get("_nrt", True))
        return compiled

    return decorator


def bare(*, rolled: bool = False, **options: Any) -> Callable[[Function], Any]:
    """A `kernel` that allocates nothing, and so compiles, loads and runs sooner.

    LLVM neither unrolls nor vectorises the loops of a ``rolled`` one, which suits those that are short or use lanes.
    """
    return kernel(no_cfunc_wrapper=True, pipeline_class=_Rolled if rolled else _Lean, **UNCOUNTED, **options)


def part(**options: Any) -> Callable[[Function], Any]:
    """``numba.njit`` for what allocates nothing and only kernels call. It is cached within them."""
    wrapperless = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return njit(error_model="numpy", pipeline_class=_Part, **wrapperless, **UNCOUNTED, **options)


def c_function(function: Function, signature: Any) -> Any:
    """Compile now, or load, a function that allocates nothing. Other compiled code can call its ``address``."""
    options = {"error_model": "numpy", **UNCOUNTED}
    compiled: Any = CFunc(function, (signature.args, signature.return_type), {}, options, _Lean)
    compiled._cache = _cache_of(function)
    compiled.compile()
    return compiled


def is_cached(function: Function) -> bool:
    """Whether machine code from today's source is kept for the function."""
    cache = _cache_of(function)
    return isinstance(cache, _Cache) and cache.files.exist()


class _Cache(FunctionCache):
    """numba's cache, in `KernelFiles`. Its own index misses a change in a called kernel, and raises if damaged.

    It knows numba's cache by names that are not documented. A test says when they change.
    """

    def __init__(self, function: Function, counted: bool) -> None:
        super().__init__(function)
        source, compiler = Path(function.__code__.co_filename), f"{numba.__version__} {llvmlite.__version__}"
        self.files, self.counted = KernelFiles(Path(self.cache_path), source, function.__name__, compiler), counted

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (content := self.files.read(repr(self._index_key(signature, context.codegen())))) is None:
            return None
        # Setting up numba's runtime is a fifth of a short command's time, and only counted references need it.
        if self.counted:
            context.refresh()
        return self._impl.rebuild(context, pickle.loads(content))

    def save_overload(self, signature: Any, result: Any) -> None:
        if self._impl.check_cachable(result):
            key, content = repr(self._index_key(signature, result.codegen)), serialize.dumps(self._impl.reduce(result))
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
