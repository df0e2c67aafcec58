"""Compile the kernels of a `Sweep` without a model, so that another process can do it. They serve every response."""

from typing import Any

import numpy as np

from mle_reference.arrays import Array
from mle_reference.compiled import is_cached
from mle_reference.latent import nodes
from mle_reference.latent.block import Rows
from mle_reference.latent.centring import Centring
from mle_reference.latent.sweep import Sweep


class _Certain:
    """As much of a `Response` and its `Cells` as a sweep asks for. The probability is always 1."""

    direction, terms = np.ones(1), ()

    def take(self, rows: slice) -> "_Certain":
        return self

    def at(self, x: Array) -> "_Certain":
        return self

    def at_nodes(self, start: int, shift: Array, firsts: Array, seconds: Array) -> None:
        firsts[:] = seconds[:] = 0.0


def compile_sweep() -> None:
    """Sweep one cluster of one row."""
    response: Any = _Certain()
    one, edges = np.ones(1), np.arange(2)
    block = Rows(response, one, one[None], edges, edges, one, np.zeros((2, 1), np.int64), 1).block(one, 0, 1)
    Sweep(block, Centring(block), 3, curvature=True, moments=False)


def is_compiled() -> bool:
    """Whether the kernels will, as far as can be told, be loaded and not compiled."""
    return is_cached(getattr(nodes.average, "py_func", nodes.average))
