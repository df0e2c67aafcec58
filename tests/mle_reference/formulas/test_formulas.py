"""The formula syntax that the reference lists, as identities with columns that are computed beforehand."""

import numpy as np
import pytest

import mle_reference as mle

WINE = mle.datasets.load("wine").assign(x=np.random.default_rng(0).uniform(1, 3, 72))
WINE = WINE.assign(
    x2=WINE["x"] ** 2, lx=np.log(WINE["x"]), high=1 * (WINE["x"] > 2), name=WINE["judge"].map("j{}".format)
)
WINE[["class", "serum.crea", "Pre-THKS"]] = WINE[["warm", "x", "contact"]]


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        ("x + I(x^2)", "x + x2"),
        ("x + I(x**2)", "poly(x, 2)"),
        ("(warm + contact + x)^2 - warm:x", "warm * contact + contact * x"),
        ("warm / x", "warm + warm:x"),
        ("log(serum.crea) + class + `Pre-THKS`", "lx + warm + contact"),
        ("I(x > 2) + center(x)", "high + scale(x)"),
        ("C(judge, contr.sum)", "name"),
        ('C(name, reference="j4")', "C(judge)"),
        ("bs(x, df=3)", "poly(x, 3)"),
        ("cr(x, df=4, constraints='center')", "cr(serum.crea, df=4, constraints='center')"),
    ],
)
def test_two_spellings_give_one_model(written, plain):
    one, other = (mle.OrdinalMixed(f"rating ~ {terms}", WINE).fit() for terms in (written, plain))
    assert one.llf == pytest.approx(other.llf, abs=1e-8)
    np.testing.assert_allclose(one.predict(WINE.head(3)), other.predict().head(3), atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("rating ~ warm | judge", "needs its brackets"),
        ("rating ~ wram", "Did you mean 'warm'"),
        ("rating ~ Pre-THKS", "backticks"),
        ("rating ~ eval(x)", "no formula function"),
        ("rating ~ I(9^9^9^9)", "not allowed"),
        ("rating ~ (warm", "brackets"),
    ],
)
def test_a_bad_formula_is_named(formula, message):
    with pytest.raises(mle.InputError, match=message):
        mle.OrdinalMixed(formula, WINE)
