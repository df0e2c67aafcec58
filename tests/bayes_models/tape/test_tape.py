"""Identities: the tape's values and gradients equal those of PyTensor's own evaluation and differentiation."""

import gc
import pickle

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.gradient import disconnected_grad
from scipy import special

from bayes_models.algebra import log_sum_exp
from bayes_models.responses import links
from bayes_models.stack import PLAIN
from bayes_models.tape import Tape, Whitening, prepare

pytestmark = pytest.mark.sampling

RNG = np.random.default_rng(0)
TALL, WIDE, PICKS = RNG.normal(size=(20, 6)), RNG.normal(size=(2, 6)), RNG.integers(0, 6, 15)
FUNCTIONS = "exp log softplus erfc sqrt expm1 log1p erf erfcx gammaln psi sigmoid tanh cosh sinh arctanh arctan sin cos"
GRAPHS = {
    **{name: getattr(pt, name) for name in [*FUNCTIONS.split(), "abs", "sqr", "reciprocal", "cumsum", "neg"]},
    "far erfcx": lambda x: pt.erfcx(60 * x),
    "log1mexp": lambda x: pt.log1mexp(-x),
    "arithmetic": lambda x: (x[0] - x) / (2 + x[::-1]) * x[1] + 1 / x - x / x[2] + x[3] * x[4],
    "powers": lambda x: x**2 + x**-1.5 + x ** x[0] + pt.constant(np.float64(2)) ** x,
    "extremes": lambda x: pt.maximum(x, 0.5) * pt.minimum(x[::-1], x) + pt.clip(x, 0.3, 0.6) + x.max() + x.min(),
    "products": lambda x: (TALL @ x).sum() * (WIDE @ x)[0] + x @ x + (x.reshape((2, 3)) @ x.reshape((3, 2))).sum() * x,
    "batched product": lambda x: (x.reshape((2, 1, 3)) @ x.reshape((2, 3, 1))).ravel(),
    "sums": lambda x: pt.outer(x, x).sum(axis=0) * (x[:, None] * TALL.T).sum(axis=1) + x.prod(),
    "long running sums": lambda x: pt.cumsum(pt.outer(x[:2], pt.tile(x, 55)), axis=1)[:, 2::109].ravel() / 300,
    "indexing": lambda x: pt.concatenate([x[PICKS], pt.stack([x[0], 2.0]), x[:0], pt.diag(pt.diag(x))]),
    "updates": lambda x: pt.zeros(6)[PICKS].inc(x[PICKS] ** 2)[1:3].set(x[:2])[0].inc(x[5]),
    "stopped gradient": lambda x: x * disconnected_grad(pt.exp(x)) + log_sum_exp(pt.outer(x, x), 1),
    "mixed switch": lambda x: pt.switch((x > 0.4) & ~(x >= 0.8) | pt.eq(x, 9), pt.exp(x), x[0] * pt.log(x)),
    "nested switch": lambda x: pt.switch(x > 0, pt.switch(x > 2, pt.sin(x), pt.cos(x)), pt.switch(x < 1, x**3, -x)),
    "fixed switch": lambda x: pt.switch(PICKS[:6] > 2, pt.exp(x), 3.0),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_values_and_gradients_equal_pytensors(name):
    x = pt.dvector("x")
    output = GRAPHS[name](x)
    value = (output * pt.arange(1, output.size + 1)).sum()
    tape = Tape({x: (6,)}, [value], [output])
    function, expected = tape.function(), pytensor.function([x], [value, pytensor.grad(value, x), output], mode=PLAIN)
    for point in np.random.default_rng(1).uniform(0.1, 0.9, (3, 6)):
        for ours, theirs in zip([*function(point), tape.outputs(point[None])[0][0]], expected(point), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11)


def test_a_skipped_branch_wakes_when_an_element_takes_it():
    x = pt.dvector("x")
    function = Tape({x: (3,)}, [links.log_cdf("probit", x).sum()]).function()

    for point in ([0.0, 1, 2], [-50.0, 1, -40], [-60.0, -70, -80], [0.0, 1, 2]):
        value, gradient = function(np.array(point))
        logs = special.log_ndtr(point)
        assert value == pytest.approx(logs.sum(), rel=1e-13)
        np.testing.assert_allclose(gradient, np.exp(-np.square(point) / 2 - logs) / np.sqrt(2 * np.pi), rtol=1e-9)


def test_terms_add_up_under_a_whitening():
    x = pt.dvector("x")
    change = Whitening(np.array([0.1, 0.2]), np.array([[2.0, 0.5], [-1.0, 3.0]]))
    y = np.array([0.3, -0.2, 0.7])
    value, gradient = Tape({x: (3,)}, [pt.exp(x).sum(), (x * [1.0, 2.0, 3.0]).sum()]).function(change)(y)
    slope = np.exp(change(y)) + np.array([1, 2, 3])
    assert value == pytest.approx(np.exp(change(y)).sum() + change(y) @ [1, 2, 3])
    np.testing.assert_allclose(gradient, [*(slope[:2] @ change.factor), slope[2]])


@pytest.mark.slow
def test_an_unknown_operation_is_compiled_and_says_so():
    x = pt.dvector("x")
    program = prepare({x: (2,)}, [pt.arcsinh(x).sum()], [2 * x])
    assert "ArcSinh" in program.notes[0]
    np.testing.assert_allclose(program.function()(np.array([0.0, 1.0]))[1], [1, np.sqrt(0.5)])
    np.testing.assert_allclose(program.outputs(np.ones((3, 2)))[0], 2)


@pytest.mark.parametrize(
    ("function", "expected", "points"),
    [
        (pt.exp, np.exp, np.r_[np.linspace(-745, 709.7, 5001), -800, 800, -np.inf, np.inf, np.nan]),
        (pt.log, np.log, np.r_[np.geomspace(5e-324, 1e308, 5001), np.linspace(0.5, 2, 999), 0, -1, np.inf, np.nan]),
        (pt.erfc, special.erfc, np.r_[np.linspace(-6, 6, 5001), -40, 40, np.inf, -np.inf, np.nan]),
        (pt.softplus, lambda x: np.logaddexp(0, x), np.r_[np.linspace(-700, 800, 5001), np.inf, -np.inf]),
    ],
)
def test_the_vectorised_functions_equal_the_c_librarys(function, expected, points):
    x = pt.dvector("x")
    with np.errstate(all="ignore"):
        ours = Tape({x: points.shape}, [], [function(x)]).outputs(points[None])[0][0]
        np.testing.assert_allclose(ours, expected(points), rtol=2e-14, atol=1e-322)


def test_a_copy_has_memory_of_its_own():
    """The kernel is given addresses, which must not outlive their arrays."""
    x, point = pt.dvector("x"), np.linspace(0.1, 0.9, 20)
    function = Tape({x: (20,)}, [pt.exp(x * point).sum()]).function()
    copy = pickle.loads(pickle.dumps(function))
    function.__self__.memory[:] = np.nan
    del function
    gc.collect()
    np.testing.assert_allclose(copy(point)[1], point * np.exp(point**2))
