"""Evaluate a PyTensor graph and its gradient without compiling it.

Compiling a model costs 10 to 50 seconds, which is far more than sampling it. So a graph is traced into a flat list
of array instructions, and one numba kernel, compiled once and cached on disk, runs any such list forwards and then
backwards for the gradient. The tape knows arithmetic only, and nothing of any model.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bayes_models.tape.program import Program, PythonFunction, Tape, Whitening, prepare
    from bayes_models.tape.trace import UnsupportedError, fold

__all__ = ["Program", "PythonFunction", "Tape", "UnsupportedError", "Whitening", "fold", "prepare"]


def __getattr__(name: str) -> Any:
    """Each name is imported at its first use, so that the kernel can be compiled without loading PyTensor."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{'trace' if name in ('UnsupportedError', 'fold') else 'program'}"), name)
