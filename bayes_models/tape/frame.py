"""Bytecode with its memory, as the kernel takes it."""

import ctypes
import functools
from typing import Any

import numpy as np

from bayes_models.tape import kernel
from bayes_models.tape.bytecode import Bytecode
from bayes_models.tape.kernel import Array


def new_memory(size: int) -> Array:
    """Room for the values and for their adjoints, each starting on a line of the cache."""
    size += -size % kernel.LINE
    room = np.zeros(2 * size + kernel.LINE)
    start = -room.ctypes.data // room.itemsize % kernel.LINE
    return room[start : start + 2 * size].reshape(2, size)


class Frame:
    """For one thread. ``record`` is a `kernel.FRAME`, and this object keeps alive the arrays that it points to."""

    def __init__(self, bytecode: Bytecode, shift: Array, factor: Array, memory: Array | None = None) -> None:
        self.bytecode = bytecode
        self.memory = new_memory(bytecode.size) if memory is None else memory
        self._arrays = {
            "code": np.ascontiguousarray(bytecode.code, np.int64),
            "index": np.ascontiguousarray(bytecode.index, np.uint32),
            "wanted": np.ascontiguousarray(bytecode.wanted, np.int64),
            "shift": np.ascontiguousarray(shift, np.float64),
            "factor": np.ascontiguousarray(factor, np.float64),
            "v": self.memory[0],
            "g": self.memory[1],
        }
        self._fields = {name: array.ctypes.data for name, array in self._arrays.items()}
        self._fields |= {"count": len(bytecode.code), "at": bytecode.at, "whitened": len(shift)}
        self._fields["rank"] = len(factor) // 2 if len(factor) < len(shift) else 0
        self.record = self._record(outputs=0, rows=1)
        self._address = self.record.ctypes.data
        self.load_constants()

    def load_constants(self) -> None:
        """Again, where another frame has used the same memory."""
        self.memory[0, : self.bytecode.at] = self.bytecode.constants

    def differentiate(self, x: Array) -> tuple[float, Array]:
        """The first wanted value, and its gradient."""
        size = self.bytecode.inputs
        both = np.empty(2 * size + 1)
        both[:size], start = x, both.ctypes.data
        _call()(size, start, start + 8 * size, start + 16 * size, self._address)
        return float(both[-1]), both[size:-1]

    def evaluate(self, points: Array) -> Array:
        """(points, wanted values)."""
        size = self.bytecode.inputs
        out = np.empty((len(points), len(self.bytecode.wanted)))
        points = np.ascontiguousarray(points, np.float64).reshape(len(points), size)
        if out.size:
            record = self._record(outputs=out.shape[1], rows=len(out))
            _call()(size, points.ctypes.data, out.ctypes.data, None, record.ctypes.data)
        return out

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """A copy, here or in another process, must take the addresses of its own arrays."""
        return Frame, (self.bytecode, self._arrays["shift"], self._arrays["factor"], self.memory)

    def _record(self, **run: int) -> Array:
        return np.array([(self._fields | run)[name] for name in kernel.FRAME], np.int64)


@functools.cache
def _call() -> Any:
    """The kernel, for Python. It runs without the GIL."""
    return ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, *[ctypes.c_void_p] * 4)(kernel.entry().address)
