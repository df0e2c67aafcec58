"""Record array arithmetic as instructions.

A traced array is the array of its elements' addresses, so slicing, joining and broadcasting are done once, here, by
NumPy, and cost nothing later. Constants take negative addresses until the program is assembled.
"""

from bisect import bisect_right
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_models.tape import kernel as k
from bayes_models.tape import special as f
from bayes_models.tape.kernel import Array

_COMPARISONS = (k.LESS, k.LESS_EQUAL, k.EQUAL)


@dataclass(frozen=True)
class Traced:
    """An array that depends on the inputs."""

    at: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.at.shape


Value = Any  # a Traced, or a constant NumPy array


@dataclass(frozen=True)
class Operand:
    """Consecutive values, or with step 0 a single one, and the instructions that write them."""

    address: int = -1
    step: int = 0
    sources: tuple[int, ...] = ()


@dataclass(frozen=True)
class Instruction:
    """``a``, ``b`` and ``c`` are as in the kernel. Instruction 0 stands for the inputs."""

    op: int
    out: int
    size: int
    a: Operand
    b: Operand
    c: Operand
    wanted: int  # bits 1 and 2 say whether a and b need an adjoint


class Recorder:
    def __init__(self, inputs: int) -> None:
        self.instructions = [Instruction(k.COPY, 0, inputs, Operand(), Operand(), Operand(), 1)]
        self.starts, self.used = [0], inputs
        self.constants: list[Array] = [np.ones(1)]  # in falling order of address
        self.held = 1
        self.tables: list[Array] = []  # positions for GATHER and SCATTER, by the instruction's ``b.address``
        self._seen: dict[Any, Any] = {}

    def addresses(self, value: Value) -> Array:
        """Where a value's elements are. A constant is stored first."""
        if isinstance(value, Traced):
            return value.at
        flat = np.ravel(value).astype(float)
        key = ("constant", flat.tobytes())
        if key not in self._seen:
            padding = -(self.held + len(flat)) % k.LINE if len(flat) >= k.LINE else 0
            self.constants.append(np.append(flat, np.zeros(padding)))
            self.held += len(flat) + padding
            self._seen[key] = -self.held
        return (self._seen[key] + np.arange(len(flat))).reshape(np.shape(value))

    def sources(self, at: Array) -> tuple[int, ...]:
        """The instructions that write these addresses."""
        if not at.size or (last := int(at.max())) < 0:
            return ()
        owner = bisect_right(self.starts, last) - 1
        if at.min() >= self.starts[owner]:
            return (owner,)
        return tuple(np.flatnonzero(np.bincount(np.searchsorted(self.starts, at[at >= 0], "right") - 1)).tolist())

    def operand(self, value: Value, shape: tuple[int, ...] | None = None, *, scalar: bool = False) -> Operand:
        """A value broadcast to ``shape`` and laid out in a row. With ``scalar`` one value may stand for all."""
        shape = value.shape if shape is None else shape
        if not isinstance(value, Traced):
            value = value.flat[0] if scalar and (value == value.flat[0]).all() else np.broadcast_to(value, shape)
            return Operand(int(self.addresses(value).flat[0]), int(np.size(value) > 1 or not scalar))
        first = int(value.at.flat[0])
        if scalar and (value.at == first).all():
            return Operand(first, 0, self.sources(np.array([first])))
        at = (value.at if value.shape == shape else np.broadcast_to(value.at, shape)).ravel()
        if at.size == 1 or (at[-1] - first == at.size - 1 and (np.diff(at) == 1).all()):
            return Operand(first, 1, self.sources(at))
        key = ("gather", at.tobytes())
        if key not in self._seen:
            self.tables.append(at)
            gathered = self._emit(k.GATHER, shape, Operand(-1, 0, self.sources(at)), Operand(len(self.tables) - 1))
            self._seen[key] = self.operand(gathered)
        return self._seen[key]

    def unary(self, op: int, value: Value, power: float = 1.0) -> Traced:
        exponent = self.operand(np.array(power), scalar=True)
        return self._emit(op, value.shape, self.operand(value), exponent, Operand(0, 1))

    def binary(self, op: int, left: Value, right: Value) -> Value:
        shape = np.broadcast_shapes(left.shape, right.shape)
        if op in (k.ADD, k.MUL) and (not isinstance(left, Traced) or left.at.size == 1) and isinstance(right, Traced):
            left, right = right, left
        neutral = {k.ADD: 0, k.SUB: 0, k.MUL: 1, k.DIV: 1}.get(op)
        if neutral is not None and not isinstance(right, Traced) and (right == neutral).all():
            return Traced(np.broadcast_to(self.addresses(left), shape))
        a, b = self.operand(left, shape, scalar=True), self.operand(right, shape, scalar=True)
        if op in (k.ADD, k.MUL) and b.step > a.step:
            a, b = b, a
        if not a.step and not b.step:
            return Traced(np.broadcast_to(self._emit(op, (), a, b).at, shape))
        return self._emit(op, shape, a, b)

    def switch(self, condition: Value, yes: Value, no: Value) -> Traced:
        """``condition`` holds only 0 and 1."""
        shape = np.broadcast_shapes(condition.shape, yes.shape, no.shape)
        if not isinstance(condition, Traced):
            return Traced(np.where(condition, self.addresses(yes), self.addresses(no)))
        branches = [self.operand(branch, shape, scalar=True) for branch in (yes, no)]
        return self._emit(k.SWITCH, shape, branches[0], branches[1], self.operand(condition, shape))

    def matmul(self, left: Value, right: Value) -> Traced:
        """Of two matrices. The longer side of the result goes in the inner loop."""
        (rows, depth), columns = left.shape, right.shape[1]
        if rows > max(columns, depth) and not isinstance(left, Traced):
            return Traced(self.matmul(Traced(right.at.T), left.T).at.T)
        a, b = self.operand(left), self.operand(right)
        a, b = Operand(a.address, rows, a.sources), Operand(b.address, depth, b.sources)
        return self._emit(k.MATMUL, (rows, columns), a, b, Operand(-1, columns))

    def row_max(self, matrix: Traced) -> Traced:
        return self._emit(k.ROW_MAX, matrix.shape[:1], self.operand(matrix), Operand(-1, matrix.shape[1]))

    def scatter(self, value: Value, positions: Array, shape: tuple[int, ...]) -> Traced:
        """An array of ``shape`` that holds the sum of the values sent to each flat position."""
        self.tables.append(positions.ravel())
        table = Operand(len(self.tables) - 1, positions.size)
        return self._emit(k.SCATTER, shape, self.operand(value, positions.shape), table)

    def frozen(self, value: Value) -> Traced:
        """The same values, through which no gradient passes."""
        return self._emit(k.COPY, value.shape, self.operand(value))

    def _emit(self, op: int, shape: tuple[int, ...], a: Operand, b: Operand | None = None, c: Any = None) -> Traced:
        size, b, c = int(np.prod(shape)), b or Operand(), c or Operand()
        key = (op, size, a, b, c)
        if key not in self._seen:
            live = [any(self.instructions[source].wanted for source in side.sources) for side in (a, b)]
            wanted = 0 if op in (*_COMPARISONS, k.COPY, f.FLOOR) else live[0] + 2 * live[1]
            if size >= k.LINE:
                self.used += -self.used % k.LINE
            self._seen[key] = self.used
            self.instructions.append(Instruction(op, self.used, size, a, b, c, wanted))
            self.starts.append(self.used)
            self.used += size * (2 if op >= f.EXP else 1)
        return Traced((self._seen[key] + np.arange(size)).reshape(shape))
