"""Compile kernels of a sweep without a model, so that another process can do it. They serve every response."""

from numba import float64, int64, types

from mle_reference.compiled import is_cached
from mle_reference.latent import nodes

_I1, _I2, _F1, _F2, _F3 = int64[::1], int64[:, ::1], float64[::1], float64[:, ::1], float64[:, :, ::1]

# In the order in which a fit needs them. `weigh` is left to the fit, which would otherwise stand idle.
SIGNATURES = {
    "place": (int64, int64, _I1, _F2, _F2, _F3, _F2, _F3, _F2),
    "accumulate": (int64, int64, _I1, _I1, _F1, _F1, _F2, _I2, _F3, _F3),
    "complete": (int64, _I2, _F2, _F2, _F3, _F3),
    "summarise": (float64, _F2, _F3, _F3, _F3, _F3),
    "average": (_I1, float64, _F2, _F3, _F2, types.boolean),
}


def compile_sweep() -> None:
    for name, signature in SIGNATURES.items():
        getattr(nodes, name).compile(signature)


def is_compiled() -> bool:
    """Whether the kernels will, as far as can be told, be loaded and not compiled."""
    return not hasattr(nodes.average, "py_func") or is_cached(nodes.average.py_func)
