"""Four numbers at a time in a numba kernel, where loops are too short or too nested for the compiler to vectorise.

Each function is written for NumPy, which says what it means, and `lowering` teaches it to numba as an operation on one
of LLVM's vectors. Vectors take +, −, ×, /, abs, < and >, with each other and with numbers.

In a kernel, a view takes only whole numbers as indices, checks none of them and counts none from the end. That makes
it quicker than an array, to compile and to run.
"""

from typing import Any

import numpy as np

from mle_reference.arrays import Array
from mle_reference.numerics import lowering
from mle_reference.numerics.lowering import WIDTH

Vector = Any
View = Any


def padded(count: int) -> int:
    """The least multiple of `WIDTH` that holds so many numbers."""
    return count + -count % WIDTH


@lowering.view(of_vectors=True)
def vectors(array: Array) -> View:
    """A view of a C-ordered array, in which the last index picks `WIDTH` numbers from there on."""
    return np.lib.stride_tricks.sliding_window_view(array, WIDTH, -1, writeable=True)


@lowering.view(of_vectors=False)
def scalars(array: Array) -> View:
    """A view of a C-ordered array's single numbers."""
    return array


@lowering.elementwise(lambda builder, value: value, from_numbers=True)
def filled(value: float) -> Vector:
    return np.full(WIDTH, value)


@lowering.elementwise(lambda builder, *values: builder.select(*values))
def where(condition: Vector, chosen: Vector, other: Vector) -> Vector:
    return np.where(condition, chosen, other)


@lowering.elementwise(lowering.truths_are("!=", 0), gives=bool)
def anywhere(condition: Vector) -> bool:
    return condition.any()


@lowering.elementwise(lowering.truths_are("==", 2**WIDTH - 1), gives=bool)
def everywhere(condition: Vector) -> bool:
    return condition.all()


@lowering.elementwise(lowering.intrinsic("sqrt"))
def sqrt(values: Vector) -> Vector:
    return np.sqrt(values)


@lowering.elementwise(lowering.reduction(lambda builder, a, b: builder.fadd(a, b)), gives=float)
def total(values: Vector) -> float:
    return values.sum()


@lowering.elementwise(lowering.reduction(lowering.larger), gives=float)
def largest(values: Vector) -> float:
    return values.max()


@lowering.horner
def polynomial(coefficients: tuple[float, ...], x: Vector) -> Vector:
    """The coefficient of the highest power comes first."""
    return np.polyval(coefficients, x)


@lowering.elementwise(lowering.low_bits_to_exponent)
def two_to_the(coded: Vector) -> Vector:
    """2ᵏ, from the exact sum of `BIAS` and a whole k between −1,022 and 1,023."""
    return np.exp2(coded - BIAS)


@lowering.elementwise(lowering.exponent_to_low_bits)
def exponent(values: Vector) -> Vector:
    """`BIAS` + k, for the k that puts each positive value between 2ᵏ and 2ᵏ⁺¹."""
    return BIAS + (np.frexp(values)[1] - 1)


BIAS = 2.0**52 + 1_023  # a sum with it is rounded to a whole number, whose low bits are a float's biased exponent
