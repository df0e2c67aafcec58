"""Teach numba the types and operations of `simd`, by its interface for extensions. Nothing is compiled on import."""

import operator
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH = 4  # numbers in the vector registers of most processors. Where they are narrower, LLVM uses two.

_F = TypeVar("_F", bound=Callable[..., Any])
Emit = Callable[..., Any]  # takes LLVM's builder and a value for each argument, and gives the result's

_INDEX = ir.IntType(64)
_VECTOR, _BITS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(_INDEX, WIDTH)
_FRACTION_BITS = _BITS(52)


class VectorType(types.Type):
    """Numbers, or the ``truths`` that comparing them gives."""

    def __init__(self, truths: bool = False) -> None:
        self.truths = truths
        super().__init__("Truths" if truths else "Vector")


class ViewType(types.Type):
    """An address and the length of each axis."""

    def __init__(self, dtype: Any, ndim: int, of_vectors: bool) -> None:
        self.number, self.ndim, self.of_vectors = dtype, ndim, of_vectors
        super().__init__(f"{'Vector' if of_vectors else 'Plain'}View({dtype}, {ndim})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.IntType(1), WIDTH) if kind.truths else _VECTOR)


@register_model(ViewType)
class _ViewModel(models.StructModel):
    def __init__(self, manager: Any, kind: ViewType) -> None:
        lengths = [(f"length{axis}", types.int64) for axis in range(kind.ndim)]
        super().__init__(manager, kind, [("address", types.CPointer(kind.number)), *lengths])


def _define(function: Any, result: Callable[..., Any], lower: Callable[..., Any], *patterns: Sequence[Any]) -> None:
    """``result`` gives the type of a call from those of its arguments, or None if the call is not ours."""
    typers = (lambda a: result(a), lambda a, b: result(a, b), lambda a, b, c: result(a, b, c))  # numba reads these
    type_callable(function)(lambda context: typers[len(patterns[0]) - 1])
    for pattern in patterns:
        lower_builtin(function, *pattern)(lower)


def view(*, of_vectors: bool) -> Callable[[_F], _F]:
    """Declare a function that makes a view of an array."""

    def result(array: Any) -> ViewType | None:
        usable = isinstance(array, types.Array) and array.layout == "C"
        usable = usable and (array.dtype == types.float64 or not of_vectors)
        return ViewType(array.dtype, array.ndim, of_vectors) if usable else None

    def lower(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        fields = context.data_model_manager[signature.args[0]]
        address, shape = (fields.get(builder, values[0], name) for name in ("data", "shape"))
        return cgutils.make_anonymous_struct(builder, [address, *cgutils.unpack_tuple(builder, shape)])

    def declare(function: _F) -> _F:
        _define(function, result, lower, [types.Array])
        return function

    return declare


def _picked(kind: Any, index: Any) -> Any:
    if not isinstance(kind, ViewType):
        return None
    if left := kind.ndim - (len(index) if isinstance(index, types.BaseTuple) else 1):
        return ViewType(kind.number, left, kind.of_vectors)
    return VectorType() if kind.of_vectors else kind.number


def _locate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> list[Any]:
    """The address of what an index picks, and the lengths of the axes that are left."""
    (kind, index, *_), (whole, picks, *_) = signature.args, values
    picks, index = (
        (cgutils.unpack_tuple(builder, picks), index) if isinstance(index, types.BaseTuple) else ([picks], [index])
    )
    offset, *places = (context.cast(builder, pick, own, types.int64) for pick, own in zip(picks, index, strict=True))
    lengths = [builder.extract_value(whole, 1 + axis) for axis in range(1, kind.ndim)]
    for k, length in enumerate(lengths):
        offset = builder.mul(offset, length)
        offset = builder.add(offset, places[k]) if k < len(places) else offset
    address = builder.gep(builder.extract_value(whole, 0), [offset], inbounds=True)
    left = lengths[len(places) :]
    return [builder.bitcast(address, _VECTOR.as_pointer()) if kind.of_vectors and not left else address, *left]


def _get(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
    address, *lengths = _locate(context, builder, signature, values)
    return cgutils.make_anonymous_struct(builder, [address, *lengths]) if lengths else builder.load(address, align=8)


def _set(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
    kind = signature.args[0]
    given = (builder, values[2], signature.args[2])
    value = _spread(context, *given) if kind.of_vectors else context.cast(*given, kind.number)
    builder.store(value, _locate(context, builder, signature, values)[0], align=8)
    return context.get_dummy_value()


def _length(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
    length = builder.extract_value(values[0], 1)
    kind = signature.args[0]
    return builder.sub(length, _INDEX(WIDTH - 1)) if kind.of_vectors and kind.ndim == 1 else length


_define(operator.getitem, _picked, _get, [ViewType, types.Any])
_define(operator.setitem, lambda *kinds: _picked(*kinds[:2]) and types.none, _set, [ViewType, types.Any, types.Any])
_define(len, lambda kind: types.int64 if isinstance(kind, ViewType) else None, _length, [ViewType])


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """Vectors as they are, or a number in every lane."""
    if isinstance(kind, VectorType):
        return value
    blank = _VECTOR(ir.Undefined)
    first = builder.insert_element(blank, context.cast(builder, value, kind, types.float64), _INDEX(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(ir.IntType(32), WIDTH)(None))


def elementwise(emit: Emit, count: int = 0, gives: Any = None, *, from_numbers: bool = False) -> Callable[[_F], _F]:
    """Declare a function of ``count`` vectors, some of which may be given as numbers. It gives vectors by default."""
    kind = {None: VectorType(), float: types.float64, bool: types.boolean}.get(gives, gives)

    def result(*kinds: Any) -> Any:
        return kind if from_numbers or any(isinstance(own, VectorType) for own in kinds) else None

    def lower(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        return emit(builder, *(_spread(context, builder, *pair) for pair in zip(values, signature.args, strict=True)))

    def declare(function: _F) -> _F:
        patterns = product((VectorType, types.Number), repeat=count or function.__code__.co_argcount)
        _define(function, result, lower, *(own for own in patterns if from_numbers or VectorType in own))
        return function

    return declare


def intrinsic(name: str) -> Emit:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    full = f"llvm.{name}.v{WIDTH}f64"
    return lambda builder, value: builder.call(cgutils.get_or_insert_function(builder.module, kind, full), [value])


def reduction(combine: Emit) -> Emit:
    """Combine the halves, and their halves, down to one number."""

    def emit(builder: Any, value: Any) -> Any:
        while (half := value.type.count // 2) > 1:
            picks = (ir.VectorType(ir.IntType(32), half)(list(range(first, first + half))) for first in (0, half))
            value = combine(builder, *(builder.shuffle_vector(value, value, own) for own in picks))
        return combine(builder, *(builder.extract_element(value, _INDEX(k)) for k in range(2)))

    return emit


def horner(function: _F) -> _F:
    """Declare a polynomial, from a tuple of coefficients and vectors. Its odd and even terms make two chains."""

    def lower(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        times, plus, x = _arithmetic("fmul"), _arithmetic("fadd"), values[1]
        terms = [_spread(context, builder, term, types.float64) for term in cgutils.unpack_tuple(builder, values[0])]
        square = times(builder, x, x)
        for k in range(2, len(terms)):
            terms[k] = plus(builder, times(builder, terms[k - 2], square), terms[k])
        return plus(builder, times(builder, terms[-2], x), terms[-1])

    _define(function, lambda coefficients, x: x, lower, [types.UniTuple, VectorType])
    return function


def larger(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", first, second), first, second)


def truths_are(sign: str, bits: int) -> Emit:
    """Compare the truths, as the bits of one number, with these."""
    mask = ir.IntType(WIDTH)
    return lambda builder, truths: builder.icmp_unsigned(sign, builder.bitcast(truths, mask), mask(bits))


def low_bits_to_exponent(builder: Any, value: Any) -> Any:
    return builder.bitcast(builder.shl(builder.bitcast(value, _BITS), _FRACTION_BITS), _VECTOR)


def exponent_to_low_bits(builder: Any, value: Any) -> Any:
    low = builder.lshr(builder.bitcast(value, _BITS), _FRACTION_BITS)
    return builder.bitcast(builder.or_(low, builder.bitcast(_VECTOR(2.0**52), _BITS)), _VECTOR)


def _arithmetic(instruction: str) -> Emit:
    """A product may join the sum that takes it, with one rounding."""
    return lambda builder, first, second: getattr(builder, instruction)(first, second, flags=("contract",))


def _comparison(sign: str) -> Emit:
    return lambda builder, first, second: builder.fcmp_ordered(sign, first, second)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    elementwise(_arithmetic(_instruction), 2)(getattr(operator, _name))
    elementwise(_arithmetic(_instruction), 2)(getattr(operator, f"i{_name}"))
elementwise(_comparison("<"), 2, VectorType(truths=True))(operator.lt)
elementwise(_comparison(">"), 2, VectorType(truths=True))(operator.gt)
elementwise(ir.IRBuilder.fneg, 1)(operator.neg)
elementwise(intrinsic("fabs"), 1)(abs)
