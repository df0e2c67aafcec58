"""Design matrices against patsy's and R's, their slopes against numerical derivatives, and their identities."""

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mle_reference import InputError
from mle_reference.formulas.design import build_design
from mle_reference.formulas.parse import parse_formula


def simulated(seed, rows=300, margin=0.0):
    rng = np.random.default_rng(seed)
    table = {"y": 0, "x": rng.uniform(1 + margin, 3 - margin, rows), "z": rng.normal(size=rows)}
    table |= {"k": rng.choice([1, 2, 10], rows), "g": rng.choice(list("abc"), rows), "h": rng.choice(["u", "v"], rows)}
    return pd.DataFrame(table).assign(c=pd.Categorical(rng.choice([7, 3], rows), [7, 3]))


TABLE, NEW = simulated(0), simulated(1, 20, margin=0.2)


def design(terms, table=TABLE, **how):
    return build_design(parse_formula(f"y ~ {terms}", table.columns).terms, table, **how)


# For each column, spellings that patsy reads too and codes alike.
ALIKE = {
    "x": ["x", "np.log(x)", "I(x ** 2)", "center(x)", "standardize(x)", "bs(x, df=4)", "I(1 * (x > 2))"],
    "z": ["z", "np.exp(z)", "cr(z, df=3, constraints='center')"],
    "k": ["C(k)", "C(k, Sum)", "C(k, Poly)", "C(k, Helmert)", "C(k, Diff)", "C(k, levels=[10, 1, 2])"],
    "g": ["g", "C(g, Treatment('b'))", "C(g, Sum)"],
    "h": ["h"],
    "c": ["c", "C(c)"],
}


@st.composite
def formulas(draw, *, hierarchical=False):
    spellings = [draw(st.sampled_from(choices)) for choices in ALIKE.values()]
    some = st.lists(st.sampled_from(spellings), min_size=1, max_size=3, unique=True)
    if hierarchical:
        return " * ".join(draw(some))
    terms = [
        draw(st.sampled_from([":", " * ", " / "])).join(parts) for parts in draw(st.lists(some, min_size=1, max_size=3))
    ]
    return draw(st.sampled_from(["", "0 + "])) + " + ".join(terms)


def both(terms, seed):
    """Our matrix and patsy's: 300 fitted rows, then new ones whose factors come in other dtypes."""
    table = simulated(seed)
    ours, theirs = design(terms, table), patsy.dmatrix(terms, table)
    new = ours.new(NEW.astype({"c": int, "k": str, "g": "category"}))[0]
    return np.vstack([ours.matrix, new]), np.vstack([theirs, patsy.dmatrix(theirs.design_info, NEW)])


@pytest.mark.filterwarnings("ignore:The fitted rows say nothing")
@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(formulas(), st.integers(0, 20))
def test_columns_span_what_patsys_span(terms, seed):
    """Outside: one linear map, found on the fitted rows, takes patsy's columns to ours in the new rows too."""
    ours, theirs = both(terms, seed)
    assert ours.shape[1] == np.linalg.matrix_rank(theirs[:300]) == np.linalg.matrix_rank(ours[:300])
    known = 320 if np.linalg.matrix_rank(theirs) == ours.shape[1] else 300  # an empty cell predicts nothing
    assert_allclose(theirs[:known] @ np.linalg.lstsq(theirs[:300], ours[:300])[0], ours[:known], atol=1e-6)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(formulas(hierarchical=True))
def test_columns_are_patsys(terms):
    """Outside: the same columns, in whatever order."""
    ours, theirs = both(terms, 0)
    distance = np.abs(ours[:, :, None] - theirs[:, None, :]).max(axis=0)
    assert distance.min(axis=1).max() < 1e-9
    assert sorted(distance.argmin(axis=1)) == list(range(theirs.shape[1]))


def test_natural_splines_are_rs():
    """Outside: predict(splines::ns(x, df = 3), c(0, 6, 20)) in R."""
    built = design("0 + splines::ns(x, df = 3)", pd.DataFrame({"y": 0, "x": [1, 2, 4, 5, 7, 8, 11, 15]}))
    expected = [
        [0.09413641, -0.23106210, 0.13692569],
        [0.12201401, 0.57307600, -0.33236679],
        [-1.03390597, 0.49231465, 1.54159132],
    ]
    assert_allclose(built.new(pd.DataFrame({"x": [0, 6, 20]}))[0], expected, atol=1e-8)


x, z, k, g = (TABLE[name].to_numpy() for name in "xzkg")


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("I((x > 2) + (z > 0))", 1 * (x > 2) + (z > 0)),
        ("I((x > 2) - (z > 0))", 1 * (x > 2) - (z > 0)),
        ("I(-(x > 2) + exp(z > 0))", -1 * (x > 2) + np.exp(1.0 * (z > 0))),
        ("I(x > 2 & k == 1)", (x > 2) & (k == 1)),
        ("I(x > 2 || z > 0 && !k == 1)", (x > 2) | ((z > 0) & (k != 1))),
        ("I((x > 2) == TRUE)", x > 2),
        ("I(1.5 < x <= 2)", (x > 1.5) & (x <= 2)),
        ("I(g %in% c('a', \"c\"))", g != "b"),
        ("I(!k %in% 1:2)", k == 10),
        ("I(k == '2')", k == 2),
        ("I(c == 3L)", TABLE["c"] == 3),
        ("log(x, 2)", np.log2(x)),
        ("log(x, base = 10)", np.log10(x)),
        ("I(-x^2 + 2^-x)", -(x**2) + 2**-x),
        ("I(2 * k %% 3 + k %/% 2)", 2 * (k % 3) + k // 2),
        ("ifelse(g == 'a', x, 0)", x * (g == "a")),
        ("pmin(x, 2, pmax(z, 1))", np.minimum(np.minimum(x, 2), np.maximum(z, 1))),
        ("as.numeric(as.character(c))", TABLE["c"].astype(float)),
        ("as.numeric(factor(g, levels = c('c', 'b', 'a')))", 1 + (g == "b") + 2 * (g == "a")),
    ],
)
def test_an_expression_has_rs_value(written, expected):
    built = design(f"0 + {written}")
    assert_allclose(built.matrix[:, 0], np.asarray(expected, float))
    assert_allclose(built.new(TABLE.tail(2))[0], built.matrix[-2:])


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        ("as.factor(k)", "C(k)"),
        ("relevel(factor(g), ref = 'b')", "C(g, Treatment('b'))"),
        ("factor(k, c(10, 1, 2), labels = c('p', 'q', 'r'))", "C(k, reference=10)"),
        ("ordered(k)", "C(k, contr.poly)"),
        ("poly(x, 2, raw = TRUE)", "x + I(x^2)"),
        ("ifelse(x > 2, 'old', 'new')", "C(x > 2)"),
    ],
)
def test_rs_spelling_gives_the_same_columns(written, plain):
    assert_allclose(design(written).matrix, design(plain).matrix)


def test_a_trend_ignores_the_reference_level():
    assert_allclose(design("C(k, Poly)", reference="last").matrix, design("C(k, Poly)").matrix)


@pytest.mark.parametrize("level", ["Don't know", 'a "b"', "a\\b", "{x}", "`", "a, b)", "a\nb", "_v78_", "~ | +", "é"])
def test_a_level_may_hold_any_character(level):
    table, quoted = TABLE.replace({"g": {"b": level}}), repr(level)
    for terms in (f"C(g, Treatment({quoted}))", f"C(g, reference={quoted})"):
        assert_allclose(design(terms, table).matrix, design("C(g, reference='b')").matrix)
    assert_allclose(design(f"I(g == {quoted})", table).matrix[:, 1], g == "b")
    assert f"g[{level}]" in design("0 + g", table).names


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x > 2", r"inside I\(\)"),
        ("I(k = 1)", "write =="),
        ("I(x - mean(x))", r"center\(x\)"),
        ("cut(x, 3)", "pandas.cut"),
        ("I(g > 'a')", "ordered Categorical"),
        ("I(k == c(1, 2))", "%in%"),
        ("I(x == 'a')", "compared with text"),
        ("I(log(z) > 0)", "not finite"),
        ("C(g, Treatment('d'))", "no reference level of g"),
        ("C(g, levels=['a', 'b'])", "leaves out"),
        ("relevel(factor(c), 3, 4)", "too many or too few"),
        ("poly(x, 10^9)", "limit"),
        ("I(" + "x + " * 500 + "x)", "deep"),
    ],
)
def test_a_refusal_says_what_to_write(terms, message):
    with pytest.raises(InputError, match=message):
        design(terms)


def test_likely_slips_are_noted():
    assert "Write I(x^2)" in design("x + x^2").notes[0]
    assert "never is" in design("I(g %in% c('a', 'B'))").notes[0]
    assert "alphabetical" in design("ordered(g)").notes[0]
    assert "R would take their positions" in design("as.numeric(c)").notes[0]


@pytest.mark.parametrize(
    "terms",
    [
        "x * g + I(x^3):z + x:log(x) + offset(log(x) * z)",
        "I(x^x / (1 + x)) + log(x, 3) + sqrt(x) + tanh(x) + tan(x / 3) + expm1(x) + I(2^x)",
        "abs(x - 2) + pmax(x, 1.5):z + ifelse(z > 0, x^2, sin(x)) + clip(x, 1.7, 2.4)",
        "poly(log(x), 4) * h",
        "poly(x, 3, raw=TRUE) + scale(x):z",
        "bs(x, df=6) + bs(x, df=4, degree=1, include_intercept=True):z",
        "bs(x, df=4, lower_bound=1.5, upper_bound=2.5, extrapolation='clip')",
        "cr(x, df=4, constraints='center', lower_bound=1.5, upper_bound=2.5) + cr(x, df=4, cyclic=True):z",
        "ns(x, 3, Boundary.knots=c(1.5, 2.5))",
    ],
)
def test_slopes_are_numerical_derivatives(terms):
    built = design(terms)
    up, down = (np.column_stack(built.new(NEW.assign(x=NEW["x"] + step))) for step in (1e-6, -1e-6))
    assert_allclose(np.column_stack(built.slope(NEW, "x")), (up - down) / 2e-6, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("terms", ["poly(x, 3)", "bs(x, df=5)", "cr(x, df=4)", "ns(x, 3)", "scale(x)"])
def test_slopes_ignore_origin_and_units(terms):
    moved = TABLE.assign(x=1.7e9 + 1000 * x)
    assert_allclose(1000 * design(terms, moved).slope(moved, "x")[0], design(terms).slope(TABLE, "x")[0], atol=1e-7)


def test_poles_and_steps():
    assert np.isinf(design("sqrt(x)").slope(pd.DataFrame({"x": [0]}), "x")[0][0, 1])
    built = design("x + I(x > 2):g + C(round(x)) + ifelse(z > 0, x, 0) + C(k) + offset(x %% 1)")
    assert built.steps("x") == ("C(round(x))", "I(x > 2):g", "offset(x % 1)")
    assert (built.steps("z"), built.steps("k")) == (("ifelse(z > 0, x, 0)",), ())


def test_rows_from_factors_values():
    """Identity: the factors' values give back the rows, and only an empty cell has a gap."""
    table = TABLE[(g != "c") | (x > 2)]
    built = design("C(g, Treatment('b')) * I(x > 2) + poly(z, 2) + c", table)
    assert built.factor_levels == {"g": ["b", "a", "c"], "c": [7, 3]}
    assert [f.levels for f in built.term_factors["C(g, Treatment('b')):I(x > 2)"]] == [("a", "b", "c"), (False, True)]
    matrix, gap = built.rows_at(built.factor_values(table))
    assert_allclose(matrix, built.matrix)
    assert not gap.any()
    cells = {"C(g, Treatment('b'))": "c", "I(x > 2)": [False, True], "poly(z, 2)": [[0, 0]], "c": 3}
    assert built.rows_at(cells)[1].any(axis=1).tolist() == [True, False]
