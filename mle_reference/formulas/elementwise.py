"""Numbers that carry their derivative, and the functions that act on each row by itself."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import counted


@dataclass(frozen=True)
class Number:
    """A numeric value: a scalar, (rows,), or (columns, rows) for a basis. A comparison's is 0 or 1."""

    value: Array
    slope: Array | None = None  # in the one column being differentiated; None where it does not enter
    logical: bool = False
    fields: tuple[str, ...] = ()  # the names of a basis's columns
    spans_intercept: bool = False


def truth(values: Array) -> Number:
    """True and false as 1 and 0."""
    return Number(np.asarray(values, float), logical=True)


def choose_by(condition: Array, yes: Number, no: Number) -> Number:
    """Each row's value and slope from the branch that it takes, whatever the other holds."""
    slope = None
    if yes.slope is not None or no.slope is not None:
        slope = np.where(condition, 0 if yes.slope is None else yes.slope, 0 if no.slope is None else no.slope)
    return Number(np.where(condition, yes.value, no.value), slope, yes.logical and no.logical)


def _rule(function: Callable[..., Array], *partials: Callable[..., Array | float]) -> Callable[..., Number]:
    """A function of Numbers, by the chain rule from its derivative in each argument."""

    def apply(*arguments: Number) -> Number:
        if len(arguments) != len(partials):
            raise TypeError(f"it takes {counted(len(partials), 'argument')}, not {len(arguments)}")
        values = [argument.value for argument in arguments]
        parts = [d(*values) * x.slope for d, x in zip(partials, arguments, strict=True) if x.slope is not None]
        return Number(function(*values), reduce(np.add, parts) if parts else None)

    return apply


def _flat(*_: Array) -> float:
    return 0.0


add = _rule(np.add, lambda a, b: 1.0, lambda a, b: 1.0)
subtract = _rule(np.subtract, lambda a, b: 1.0, lambda a, b: -1.0)
negative = _rule(np.negative, lambda x: -1.0)
multiply = _rule(np.multiply, lambda a, b: b, lambda a, b: a)
divide = _rule(np.divide, lambda a, b: 1 / b, lambda a, b: -a / b / b)
floor_divide = _rule(np.floor_divide, _flat, _flat)
remainder = _rule(np.mod, lambda a, b: 1.0, lambda a, b: -(a // b))
power = _rule(
    lambda a, b: a**b,
    lambda a, b: np.where(b == 0, 0, b * a ** (b - 1)),
    lambda a, b: np.where(a == 0, 0, a**b * np.log(a)),
)
# At a kink the slope is the mean of those on its two sides.
_larger = _rule(np.maximum, lambda a, b: np.heaviside(a - b, 0.5), lambda a, b: np.heaviside(b - a, 0.5))
_smaller = _rule(np.minimum, lambda a, b: np.heaviside(b - a, 0.5), lambda a, b: np.heaviside(a - b, 0.5))
_natural_log = _rule(np.log, lambda x: 1 / x)


def _log(x: Number, base: Number | None = None) -> Number:
    return _natural_log(x) if base is None else divide(_natural_log(x), _natural_log(base))


def _round(x: Number, decimals: Number | None = None, *, digits: Number | None = None) -> Number:
    places = decimals or digits
    return Number(np.round(x.value, int(places.value) if places else 0))


def _clip(x: Number, a_min: Number | None = None, a_max: Number | None = None, **bounds: Number | None) -> Number:
    low, high = bounds.pop("min", a_min), bounds.pop("max", a_max)
    if bounds:
        raise TypeError("write clip(x, low, high)")
    raised = _larger(x, low) if low else x
    return _smaller(raised, high) if high else raised


ELEMENTWISE: dict[str, Callable[..., Number]] = {
    "log": _log,
    "log2": _rule(np.log2, lambda x: 1 / (x * np.log(2))),
    "log10": _rule(np.log10, lambda x: 1 / (x * np.log(10))),
    "log1p": _rule(np.log1p, lambda x: 1 / (1 + x)),
    "exp": _rule(np.exp, np.exp),
    "expm1": _rule(np.expm1, np.exp),
    "sqrt": _rule(np.sqrt, lambda x: 0.5 / np.sqrt(x)),
    "square": _rule(np.square, lambda x: 2 * x),
    "power": power,
    "abs": _rule(np.abs, np.sign),
    "sin": _rule(np.sin, np.cos),
    "cos": _rule(np.cos, lambda x: -np.sin(x)),
    "tan": _rule(np.tan, lambda x: np.cos(x) ** -2),
    "tanh": _rule(np.tanh, lambda x: np.cosh(x) ** -2),
    "minimum": _smaller,
    "maximum": _larger,
    "pmin": lambda *arguments: reduce(_smaller, arguments),
    "pmax": lambda *arguments: reduce(_larger, arguments),
    "clip": _clip,
    "sign": _rule(np.sign, _flat),
    "floor": _rule(np.floor, _flat),
    "ceil": _rule(np.ceil, _flat),
    "ceiling": _rule(np.ceil, _flat),
    "trunc": _rule(np.trunc, _flat),
    "round": _round,
}
STEPS = ("sign", "floor", "ceil", "ceiling", "trunc", "round")
