"""The compiled vectors against the NumPy code that says what they mean."""

import json
import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from mle_reference.numerics import simd
from mle_reference.numerics.simd import BIAS, WIDTH, scalars, vectors


def every_operation(values, out, numbers):
    given, found, single = vectors(values), vectors(out), scalars(numbers)
    for q in range(len(given[1, 0])):
        a, b = given[0, 1, q], given[1][0][q]
        found[0, q] = simd.where(a > b, 2 * a - b / 3, -abs(b) + 1) + simd.filled(q)
        found[1, q] = simd.sqrt(abs(a)) * simd.polynomial((1.0, -2.0, 0.5, 3.0, 0.25), b)
        found[2, q] = simd.two_to_the(simd.exponent(abs(a)) + 3) + (simd.exponent(abs(b)) - BIAS)
        found[3, q] = 7
        single[0, q], single[1, q] = simd.total(a), simd.largest(b)
        single[2, q], single[3, q] = simd.anywhere(a < -1), simd.everywhere(b + 1 > 0)
    return len(given), len(given[0]), len(single[0])


def test_each_operation_is_numpys():
    """Identity, at every alignment."""
    values, results = np.random.default_rng(0).normal(size=(2, 3, 41)), []
    for function in (every_operation, numba.njit(every_operation)):
        out, numbers = np.zeros((4, 41)), np.zeros((4, 42 - WIDTH))
        assert function(values, out, numbers) == (2, 3, 42 - WIDTH)
        results.append(np.hstack([out, numbers]))
    np.testing.assert_allclose(results[1], results[0], rtol=1e-13, atol=1e-14)
    assert set(numbers[2]) == set(numbers[3]) == {0, 1}


def test_an_array_with_gaps_has_no_view():
    """Behaviour: a view takes its strides from the shape, so it would read the wrong numbers."""
    with pytest.raises(numba.TypingError):
        numba.njit(lambda values: scalars(values)[1])(np.arange(8.0)[::2])


PASSES = """
import json, numpy as np, pandas as pd, mle_reference as mle
from mle_reference.numerics import scratch
rng, found = np.random.default_rng(0), []
data = pd.DataFrame({"y": np.arange(11) % 3, "x": rng.normal(size=11), "g": np.arange(11) // 5, "c": np.arange(11) % 2})
for random, link, scale in [("", "loglog", None), ("+ (x | g)", "probit", "x"), ("+ (1 | g/c)", "logit", None)]:
    model = mle.OrdinalMixed(f"y ~ x {random}", data, link=link, scale=scale)
    for nodes in (1, 3, 5):
        scratch._free[:] = [np.full(scratch._SIZE, np.nan)]
        at = model.spec.problem().integral(np.linspace(-0.4, 0.9, len(model.param_names)), nodes, "hessian")
        found += [at.value, *at.gradient, *at.hessian.ravel()]
model = mle.OrdinalMixed("y ~ x + (1 | g)", data, error_var={"x": 0.1})
found += [model.loglike([-0.5, 0.5, 0.8, 0.0, 0.7, 0.6], nodes=nodes) for nodes in (3, 5)]
print(json.dumps(found))
"""


def test_the_kernels_stay_within_their_arrays():
    """Identity: run by NumPy, which checks every index, they give the same. Their working memory starts as NaN."""
    compiled, checked = (
        json.loads(subprocess.check_output([sys.executable, "-c", PASSES], env=os.environ | {"NUMBA_DISABLE_JIT": off}))
        for off in "01"
    )
    np.testing.assert_allclose(compiled, checked, rtol=1e-7, atol=1e-7, equal_nan=False)
