"""Walk a PyTensor graph: compute what is constant, and record the rest.

Only this module runs PyTensor's thunks, and only this and `stack.distribution_name` read the names of its classes.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.subtensor import indices_from_subtensor

from bayes_models.tape import kernel as k
from bayes_models.tape import special as f
from bayes_models.tape.kernel import Array
from bayes_models.tape.recorder import Recorder, Traced, Value

_RUN = 8  # of a long cumulative sum


class UnsupportedError(NotImplementedError):
    """The graph has an operation that the tape does not know."""


_NAMED = "Exp Log Softplus Erfc Sqrt Expm1 Log1p Erf Erfcx GammaLn Abs Sigmoid Tanh Cosh Sinh ArcTanh ArcTan Sin Cos"
_FUNCTIONS = {name: getattr(f, name.upper()) for name in _NAMED.split()} | {"Psi": f.DIGAMMA, "Floor": f.FLOOR}
_ARITHMETIC = {"Add": k.ADD, "Sub": k.SUB, "Mul": k.MUL, "TrueDiv": k.DIV}
_ARITHMETIC |= {"AND": k.MUL, "LT": k.LESS, "LE": k.LESS_EQUAL, "EQ": k.EQUAL}
# These only move their first input's elements about, so they can be run on addresses.
_MOVES = {"DimShuffle", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Reshape", "Split", "ExtractDiag"}
_MOVES |= {"Repeat", "Shape", "Shape_i"}
_SAME = {"SpecifyShape", "ScalarFromTensor", "TensorFromScalar", "ViewOp", "DeepCopyOp", "Assert", "CheckAndRaise"}
_SAME |= {"TransformedValue", "ValuedRV", "Identity", "TypeCastingOp"}
_ZERO, _ONE = np.zeros(()), np.ones(())


def fold(variable: Any, known: dict[Any, Array] | None = None) -> Array:
    """The value of a graph whose inputs, if it has any, are ``known``."""
    return trace(Recorder(0), known or {}, [variable])[0]


@np.errstate(all="ignore")
def trace(recorder: Recorder, inputs: dict[Any, Value], outputs: Sequence[Any]) -> list[Value]:
    """The outputs' values, given those of the inputs."""
    known = dict(inputs)

    def value_of(variable: Any) -> Value:
        if variable in known:
            return known[variable]
        if not isinstance(variable, Constant) and not hasattr(variable, "get_value"):
            raise UnsupportedError(f"the free input {variable}")
        return _as_value(variable.data if isinstance(variable, Constant) else variable.get_value(borrow=True))

    for node in toposort(outputs, blockers=list(inputs)):
        values = [value_of(variable) for variable in node.inputs]
        if isinstance(node.op, OpFromGraph):
            results = trace(recorder, dict(zip(node.op.inner_inputs, values, strict=True)), node.op.inner_outputs)
        elif type(node.op).__name__ == "CheckParameterValue":
            # PyMC turns a failed check of a distribution's parameters into a log-density of −inf.
            results = [reduce(lambda v, holds: _switch(recorder, holds, v, np.array(-np.inf)), values[1:], values[0])]
        elif any(isinstance(value, Traced) for value in values):
            result = _record(recorder, node, values)
            results = result if isinstance(result, list) else [result]
        else:
            results = _perform(node, values)
        # An empty array has no element that could depend on the inputs.
        results = [np.zeros(r.shape) if isinstance(r, Traced) and not r.at.size else r for r in results]
        known.update(zip(node.outputs, results, strict=True))
    return [value_of(variable) for variable in outputs]


def _as_value(data: Any) -> Value:
    return np.asarray(data) if isinstance(data, np.generic | int | float) else data


def _perform(node: Any, values: Sequence[Value]) -> list[Value]:
    storage: dict[Any, list[Any]] = {variable: [None] for variable in node.outputs}
    for variable, value in zip(node.inputs, values, strict=True):
        storage[variable] = [value[()] if type(variable.type).__name__ == "ScalarType" else value]
    node.op.make_thunk(node, storage, {variable: [False] for variable in storage}, [], impl="py")()
    return [_as_value(storage[variable][0]) for variable in node.outputs]


def _moved(value: Value, move: Callable[[Array], Array]) -> Value:
    return Traced(np.asarray(move(value.at))) if isinstance(value, Traced) else move(value)


def _record(recorder: Recorder, node: Any, values: list[Value]) -> Value:
    op, first = node.op, values[0]
    name = type(op).__name__
    if name == "Elemwise" or hasattr(op, "output_types_preference"):
        shape = np.broadcast_shapes(*(value.shape for value in values))
        return _elementwise(recorder, getattr(op, "scalar_op", op), node, values) if all(shape) else np.zeros(shape)
    if name in _SAME:
        return first
    if name in ("DisconnectedGrad", "ZeroGrad"):
        return recorder.frozen(first)
    if name == "MakeVector":
        return Traced(np.array([recorder.addresses(value) for value in values]))
    if name == "Join":
        axis, parts = (op.axis, values) if hasattr(op, "axis") else (int(first), values[1:])
        return Traced(np.concatenate([recorder.addresses(part) for part in parts], axis))
    if name == "Dot" or type(getattr(op, "core_op", None)).__name__ == "Dot":
        return _dot(recorder, *values)
    if hasattr(op, "scalar_op") and hasattr(op, "axis"):
        return _reduce(recorder, type(op.scalar_op).__name__, first, op.axis)
    if name == "CumOp" and op.mode == "add":
        along = Traced(first.at.ravel() if op.axis is None else np.moveaxis(first.at, op.axis, -1))
        return Traced(np.moveaxis(_running_sums(recorder, along).at, -1, op.axis or 0))
    fixed = not any(isinstance(value, Traced) for value in values[2 if "IncSubtensor" in name else 1 :])
    if fixed and name in _MOVES:
        results = _perform(node, [first.at, *values[1:]])
        return results if name.startswith("Shape") else [Traced(result.astype(np.int64)) for result in results]
    if fixed and name == "Alloc":
        return Traced(np.broadcast_to(first.at, tuple(map(int, values[1:]))))
    if fixed and "IncSubtensor" in name:
        indices = [value[()] if isinstance(value, np.ndarray) else value for value in values[2:]]
        return _update(recorder, op, first, values[1], indices)
    raise UnsupportedError(name)


def _elementwise(recorder: Recorder, op: Any, node: Any, values: list[Value]) -> Value:
    name, x, y = type(op).__name__, values[0], values[-1]
    apply, function = recorder.binary, recorder.unary
    if name in _FUNCTIONS:
        return function(_FUNCTIONS[name], x)
    if name in _ARITHMETIC:
        return reduce(lambda a, b: apply(_ARITHMETIC[name], a, b), values)
    if name == "Switch":
        return _switch(recorder, x if node.inputs[0].dtype == "bool" else _nonzero(recorder, x), values[1], y)
    if name == "Pow" and not isinstance(y, Traced) and (y == y.flat[0]).all():
        x = Traced(np.broadcast_to(x.at, np.broadcast_shapes(x.shape, y.shape)))
        return apply(k.MUL, x, x) if y.flat[0] == 2 else function(f.POWER, x, float(y.flat[0]))
    if name == "Cast" and (node.outputs[0].dtype.startswith("float") or not node.inputs[0].dtype.startswith("float")):
        return _nonzero(recorder, x) if node.outputs[0].dtype == "bool" else x
    composed: dict[str, Callable[[], Value]] = {
        "Identity": lambda: x,
        "Neg": lambda: apply(k.MUL, x, -_ONE),
        "Sqr": lambda: apply(k.MUL, x, x),
        "Reciprocal": lambda: apply(k.DIV, _ONE, x),
        "Pow": lambda: function(f.EXP, apply(k.MUL, y, function(f.LOG, x))),
        "Second": lambda: _moved(y, lambda v: np.broadcast_to(v, np.broadcast_shapes(x.shape, y.shape))),
        "GT": lambda: apply(k.LESS, y, x),
        "GE": lambda: apply(k.LESS_EQUAL, y, x),
        "NEQ": lambda: apply(k.SUB, _ONE, apply(k.EQUAL, x, y)),
        "OR": lambda: _nonzero(recorder, apply(k.ADD, x, y)),
        "Invert": lambda: apply(k.EQUAL, x, _ZERO),
        "IsNan": lambda: apply(k.SUB, _ONE, apply(k.EQUAL, x, x)),
        "IsInf": lambda: apply(k.EQUAL, function(f.ABS, x), np.array(np.inf)),
        "Sign": lambda: apply(k.SUB, apply(k.LESS, _ZERO, x), apply(k.LESS, x, _ZERO)),
        "Maximum": lambda: _extreme(recorder, x, y, larger=True),
        "Minimum": lambda: _extreme(recorder, x, y, larger=False),
        "Clip": lambda: _extreme(recorder, _extreme(recorder, x, values[1], larger=True), y, larger=False),
        "Log1mexp": lambda: function(f.LOG, apply(k.MUL, function(f.EXPM1, x), -_ONE)),
    }
    if (name := name.removeprefix("Scalar")) not in composed:
        raise UnsupportedError(name)
    return composed[name]()


def _switch(recorder: Recorder, condition: Value, yes: Value, no: Value) -> Value:
    if not any(isinstance(value, Traced) for value in (condition, yes, no)):
        return np.where(condition, yes, no)
    return recorder.switch(condition, yes, no)


def _nonzero(recorder: Recorder, x: Value) -> Value:
    return recorder.binary(k.SUB, _ONE, recorder.binary(k.EQUAL, x, _ZERO)) if isinstance(x, Traced) else x != 0


def _extreme(recorder: Recorder, x: Value, y: Value, *, larger: bool) -> Value:
    """A tie goes to x, as in PyTensor's gradient, and so does a NaN."""
    x, y = (x, y) if isinstance(x, Traced) else (y, x)
    return recorder.switch(recorder.binary(k.LESS, *((x, y) if larger else (y, x))), y, x)


def _running_sums(recorder: Recorder, values: Traced) -> Traced:
    """Along the last axis, by a triangular matrix. A long axis is summed within runs, and then across them."""
    *lead, count = values.shape
    if count <= 4 * _RUN:
        return _dot(recorder, values, np.triu(np.ones((count, count))))
    zero = recorder.addresses(np.zeros(1))[0]
    padded = np.concatenate([values.at, np.full((*lead, -count % _RUN), zero)], axis=-1)
    within = _dot(recorder, np.tril(np.ones((_RUN, _RUN))), Traced(padded.reshape(-1, _RUN).T)).at.T
    within = within.reshape(*lead, -1, _RUN)
    across = _running_sums(recorder, Traced(within[..., :-1, -1])).at
    before = np.concatenate([np.full((*lead, 1), zero), across], axis=-1)
    return Traced(recorder.binary(k.ADD, Traced(within), Traced(before[..., None])).at.reshape(*lead, -1)[..., :count])


def _dot(recorder: Recorder, left: Value, right: Value) -> Value:
    columns = right.shape[-1:] if len(right.shape) > 1 else ()
    shape = (*np.broadcast_shapes(left.shape[:-2], right.shape[:-2]), *left.shape[-2:-1], *columns)
    depth = left.shape[-1]
    if not depth or not all(shape):
        return np.zeros(shape)
    if np.prod(right.shape[:-2]) > 1:
        left = _moved(left, lambda v: np.atleast_2d(v)[..., None])
        terms = recorder.binary(k.MUL, left, _moved(right, lambda v: v[..., None, :, :]))
        return Traced(_reduce(recorder, "Add", terms, (terms.at.ndim - 2,)).at.reshape(shape))
    left = _moved(left, lambda v: v.reshape(-1, depth))
    return Traced(recorder.matmul(left, _moved(right, lambda v: v.reshape(depth, -1))).at.reshape(shape))


def _reduce(recorder: Recorder, kind: str, value: Traced, axes: Sequence[int] | None) -> Traced:
    gone = list(range(value.at.ndim)) if axes is None else sorted(axis % value.at.ndim for axis in axes)
    kept = [axis for axis in range(value.at.ndim) if axis not in gone]
    shape = [value.shape[axis] for axis in kept]
    rows = Traced(value.at.transpose(kept + gone).reshape(int(np.prod(shape)), -1))
    depth, kind = rows.shape[1], kind.removeprefix("Scalar")
    if depth == 1:
        result = rows
    elif kind == "Add" and kept and gone[-1] < kept[0]:
        result = recorder.matmul(np.ones((1, depth)), Traced(rows.at.T))
    elif kind == "Add":
        result = recorder.matmul(rows, np.ones((depth, 1)))
    elif kind in ("Maximum", "OR"):
        result = recorder.row_max(rows)
    elif kind in ("Minimum", "AND"):
        result = recorder.binary(k.MUL, recorder.row_max(recorder.binary(k.MUL, rows, -_ONE)), -_ONE)
    elif kind == "Mul":
        result = reduce(lambda a, b: recorder.binary(k.MUL, a, b), map(Traced, rows.at.T))
    else:
        raise UnsupportedError(f"a reduction by {kind}")
    return Traced(result.at.reshape(shape))


def _update(recorder: Recorder, op: Any, whole: Value, part: Value, indices: list[Any]) -> Traced:
    """``whole[indices] = part``, or ``+=``."""
    where = tuple(indices_from_subtensor(indices, op.idx_list) if hasattr(op, "idx_list") else indices)
    if op.set_instead_of_inc:
        at = recorder.addresses(whole).copy()
        at[where] = recorder.addresses(part)
        return Traced(at)
    positions = np.asarray(np.arange(int(np.prod(whole.shape))).reshape(whole.shape)[where])
    return recorder.binary(k.ADD, recorder.scatter(part, positions, whole.shape), whole) if positions.size else whole
