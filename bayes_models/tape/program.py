"""A graph made ready to run: on the tape or, where the tape lacks an operation, compiled by PyTensor."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.op import Op
from pytensor.graph.replace import graph_replace

from bayes_models.tape.bytecode import Bytecode, assemble
from bayes_models.tape.frame import Frame, new_memory
from bayes_models.tape.kernel import Array
from bayes_models.tape.recorder import Recorder, Traced
from bayes_models.tape.trace import UnsupportedError, trace
from mle_reference.errors import Note

Function = Callable[[Array], tuple[float, Array]]  # a point to the value and gradient there
Shapes = dict[Any, tuple[int, ...]]  # the inputs, in their order in a point

_FEW_INPUTS = 150  # up to which a square factor costs little beside a gradient
_NEARLY_WHITE = 1.3  # a direction whose variance is within this factor of 1 needs no whitening


@dataclass(frozen=True)
class Whitening:
    """The first ``len(shift)`` inputs are ``shift + factor @ y``. The rest are as they stand."""

    shift: Array = field(default_factory=lambda: np.zeros(0))
    factor: Array = field(default_factory=lambda: np.zeros((0, 0)))  # square, or in fewer rows as the kernel takes them

    @classmethod
    def low_rank(cls, shift: Array, factor: Array) -> "Whitening":
        """With a large factor replaced by a diagonal and a few directions, if those whiten about as well.

        The square one would take longer to apply than the model's gradient does.
        """
        if len(shift) < _FEW_INPUTS:
            return cls(shift, factor)
        scales = 1 / np.linalg.norm(np.linalg.inv(factor), axis=0)  # of each input, given the others
        scaled = factor / scales[:, None]
        variances, directions = np.linalg.eigh(scaled @ scaled.T)
        far = np.abs(np.log(variances.clip(1e-300))) >= min(np.log(_NEARLY_WHITE), np.abs(np.log(variances[-1])))
        if far.sum() > len(shift) / 8 or not variances[0] > 0:
            return cls(shift, factor)
        right = directions[:, far].T
        left = scales * right * (np.sqrt(variances[far, None]) - 1)
        return cls(shift, np.vstack([scales, np.stack([left, right], axis=1).reshape(-1, len(shift))]))

    @cached_property
    def square(self) -> Array:
        own = self.factor
        return own if len(own) == len(self.shift) else np.diag(own[0]) + own[1::2].T @ own[2::2]

    def __call__(self, points: Array) -> Array:
        whitened = len(self.shift)
        return np.concatenate([self.shift + points[..., :whitened] @ self.square.T, points[..., whitened:]], axis=-1)


class PythonFunction(Op):
    """A `Function` as an operation of PyTensor, from a vector to its value and its gradient."""

    itypes, otypes = [pt.dvector], [pt.dscalar, pt.dvector]

    def __init__(self, function: Function) -> None:
        self.function = function

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        outputs[0][0], outputs[1][0] = map(np.array, self.function(inputs[0]))

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if not isinstance(cotangents[1].type, DisconnectedType):
            return [grad_not_implemented(self, 0, inputs[0], "It has no second derivative.")]
        return [cotangents[0] * outputs[1]]

    L_op = pullback  # its name before PyTensor 3


class Program(ABC):
    """The sum of some scalar terms with its gradient, and further outputs, as functions of one flat vector."""

    notes: tuple[Note, ...] = ()

    @abstractmethod
    def function(self, whitening: Whitening | None = None) -> Function:
        """A function with memory of its own, for one thread."""

    @abstractmethod
    def outputs(self, points: Array) -> list[Array]:
        """Each output for each row of ``points``, as (rows, ...)."""


def prepare(inputs: Shapes, terms: Sequence[Any], outputs: Sequence[Any] = ()) -> Program:
    """The quickest program that can run this graph."""
    try:
        return Tape(inputs, terms, outputs)
    except UnsupportedError as error:
        return _Compiled(inputs, terms, outputs, str(error))


def shapes_of(*inputs: Any) -> Shapes:
    """For inputs whose types state their shapes."""
    return {variable: variable.type.shape for variable in inputs}


def evaluate(outputs: Sequence[Any], values: Mapping[Any, Array]) -> list[Array]:
    """Each output at many points, given each input's values. All have a first axis of points."""
    shapes = {variable: own.shape[1:] for variable, own in values.items()}
    return prepare(shapes, [], outputs).outputs(np.hstack([own.reshape(len(own), -1) for own in values.values()]))


class Tape(Program):
    """Each term has its own instructions, and all share one workspace, so memory is that of the largest."""

    def __init__(self, inputs: Shapes, terms: Iterable[Any], outputs: Sequence[Any] = ()) -> None:
        self._terms = [_assembled(inputs, [term])[0] for term in terms]
        self._outputs, self._shapes = _assembled(inputs, outputs)

    def function(self, whitening: Whitening | None = None) -> Function:
        if len(self._terms) == 1:
            return self.frame(whitening).differentiate
        whitening = whitening or Whitening()
        memory = new_memory(max(bytecode.size for bytecode in self._terms))
        frames = [Frame(bytecode, whitening.shift, whitening.factor, memory) for bytecode in self._terms]

        def summed(x: Array) -> tuple[float, Array]:
            value, gradient = 0.0, np.zeros(len(x))
            for frame in frames:
                frame.load_constants()
                part, slope = frame.differentiate(x)
                value, gradient = value + part, gradient + slope
            return value, gradient

        return summed

    def frame(self, whitening: Whitening | None = None) -> Frame:
        """The only term, with memory of its own."""
        (bytecode,), whitening = self._terms, whitening or Whitening()
        return Frame(bytecode, whitening.shift, whitening.factor)

    def outputs(self, points: Array) -> list[Array]:
        return _cut(Frame(self._outputs, np.zeros(0), np.zeros(0)).evaluate(points), self._shapes)


class _Compiled(Program):
    def __init__(self, inputs: Shapes, terms: Sequence[Any], outputs: Sequence[Any], operation: str) -> None:
        # Where a Python function does the work, compiling the rest would gain nothing.
        mode = "FAST_COMPILE" if operation == PythonFunction.__name__ else "NUMBA"
        if mode == "NUMBA":
            self.notes = (
                Note(f"The graph uses {operation}, so PyTensor compiled it, which is slower.", "compiled_by_pytensor"),
            )
        x = pt.dvector("x")
        edges = np.cumsum([0, *(int(np.prod(shape)) for shape in inputs.values())]).tolist()
        parts = {
            variable: variable.type.filter_variable(x[start:stop].reshape(shape))
            for (variable, shape), start, stop in zip(inputs.items(), edges, edges[1:], strict=False)
        }
        value, *others = graph_replace([pt.add(0.0, *terms), *outputs], parts, strict=False)
        self._value = pytensor.function([x], [value, pytensor.grad(value, x)], mode=mode)
        self._others = pytensor.function([x], others, mode=mode, on_unused_input="ignore")

    def function(self, whitening: Whitening | None = None) -> Function:
        change, own = whitening or Whitening(), self._value.copy()

        def run(y: Array) -> tuple[float, Array]:
            value, gradient = own(change(y))
            whitened = len(change.shift)
            return float(value), np.concatenate([gradient[:whitened] @ change.square, gradient[whitened:]])

        return run

    def outputs(self, points: Array) -> list[Array]:
        return [np.array(column) for column in zip(*(self._others(point) for point in points), strict=True)]


def _assembled(inputs: Shapes, outputs: Sequence[Any]) -> tuple[Bytecode, list[tuple[int, ...]]]:
    count = sum(int(np.prod(shape)) for shape in inputs.values())
    recorder = Recorder(count)
    places = _cut(np.arange(count)[None], list(inputs.values()))
    known = {variable: Traced(at[0, ...]) for variable, at in zip(inputs, places, strict=True)}
    results = [recorder.addresses(value) for value in trace(recorder, known, outputs)]
    wanted = np.concatenate([np.zeros(0, np.int64), *(np.ravel(at) for at in results)])
    return assemble(recorder, wanted), [at.shape for at in results]


def _cut(table: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    edges = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes)])
    return [table[:, a:b].reshape(len(table), *shape) for a, b, shape in zip(edges, edges[1:], shapes, strict=False)]
