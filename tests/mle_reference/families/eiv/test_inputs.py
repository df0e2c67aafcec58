"""Hard and wrong input: each is fitted rightly or refused with its cause."""

import warnings

import numpy as np
import pandas as pd
import pytest
from eiv_cases import corn, model_of, simulated
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mle_reference as mle

KNOWN = {"error_var": {"x": 0.49}}


@pytest.mark.parametrize(
    ("formula", "stated", "message"),
    [
        ("y ~ x", {}, "error_var=.*error_cov=.*reliability=.*error_sd=.*replicates=.*variance_ratio=.*instruments="),
        ("y ~ x", {"error_var": 0.5}, "which column"),
        ("y ~ x", {"error_var": {"X": 0.5}}, "Did you mean 'x'"),
        ("y ~ x", {"error_var": {"x": -1}}, "0 or more"),
        ("y ~ x", {"error_var": {"x": "x_se"}}, "must be a number"),
        ("y ~ x", {"error_var": {"y": 0.1}}, "Only the error of the response"),
        ("y ~ x", {"reliability": {"x": 80}}, "at most 1"),
        ("y ~ x", {"reliability": {"x": 0.8, "y": 0.9}}, "is the response"),
        ("y ~ x", {"error_sd": {"x": 0.7}}, "give its square"),
        ("y ~ x", {"error_sd": {"x": "x_sd"}}, "Did you mean 'x_se'"),
        ("y ~ x", {"replicates": {"x": ["x1"]}}, "2 or more"),
        ("y ~ x + x1", {"replicates": {"x": ["x1", "x2"]}}, "one role"),
        ("y ~ x", KNOWN | {"reliability": {"x": 0.8}}, "stated twice"),
        ("y ~ x", KNOWN | {"variance_ratio": 1}, "does not identify"),
        ("y ~ x + w", {"variance_ratio": 1}, "could mean x and w"),
        ("y ~ x", {"variance_ratio": 1, "error_sd": {"y": "y_se"}}, "one for each row"),
        ("y ~ x + w", {"instruments": {"x": "w"}}, "not identified"),
        ("y ~ x + t", {"instruments": {"x": "z1", "t": "z1"}}, "not identified"),
        ("y ~ x + I(x**2)", KNOWN, "not linear in the mismeasured x"),
        ("y ~ log(x)", KNOWN, "not linear in the mismeasured x"),
        ("y ~ x * group", {"variance_ratio": {"x": 1}}, "only as it stands"),
        ("y ~ x + offset(x)", KNOWN, "offset"),
        ("y ~ x + group", {"reliability": {"group": 0.9}}, "misclassified"),
        ("y + y2 ~ x", KNOWN, "one response"),
        ("y ~ x + t", {"error_cov": np.eye(2)}, "labelled"),
        ("y ~ x + t", {"error_cov": {"x": {"x": 0.1, "t": 0.2}, "t": {"t": 0.1}}}, "correlations beyond 1"),
        ("y ~ x + t", {"error_cov": {"x": {"x": 1, "t": 0.2}, "t": {"t": 1, "x": 0.1}}}, "symmetric"),
        ("y ~ x", {"error_var": {"x": 0.49, "y": 5}}, "only a lower bound"),
        ("y2 ~ x + t", {"error_var": {"x": 2, "t": 2}}, "shrunk alike"),
        ("y ~ x", {"error_sd": {"x": "wide"}}, "times those stated"),
        ("y ~ r", {"replicates": {"r": ["w", "minus_w"]}}, "replicates of r imply"),
    ],
)
def test_refusals(formula, stated, message):
    """Behaviour."""
    table = simulated().assign(minus_w=lambda t: 0.3 * t.z3 - t.w, wide=lambda t: 5 * t.x_se)
    with pytest.raises(mle.InputError, match=message):
        mle.ErrorsInVariables(formula, table, **stated).fit()


def test_feasible_bounds():
    """Identity: the lowest reliability is the squared correlation, and the largest variance m_xx(1 − r²)."""
    noise = np.random.default_rng(0).normal(size=(400, 2))
    x, other = np.linalg.qr(noise - noise.mean(axis=0))[0].T
    table = pd.DataFrame({"x": x, "y": 0.8 * x + 0.6 * other})
    with pytest.raises(mle.InputError, match=r"lowest feasible reliability of x is 0\.64\b"):
        mle.ErrorsInVariables("y ~ x", table, reliability={"x": 0.5}).fit()
    assert mle.ErrorsInVariables("y ~ x", table, reliability={"x": 0.641}).fit().converged
    data = mle.datasets.load("corn")
    most = data.nitrogen.var() * (1 - data.nitrogen.corr(data.corn_yield) ** 2)
    with pytest.raises(mle.InputError, match=f"largest feasible error variance of nitrogen is {most:.4g}"):
        corn(error_var={"nitrogen": 2000}).fit()


def test_the_responses_own_error_changes_no_estimate():
    """Identity."""
    bounded = corn(error_cov={"nitrogen": {"nitrogen": 57}, "corn_yield": {"corn_yield": 20}}).fit()
    assert_allclose(bounded.table(), corn().fit().table())


def test_row_errors_of_zero_and_below():
    """Behaviour."""
    table = simulated()
    table.loc[7, "x_se"] = 0
    values = model_of("error_sd", table).fit().true_values()
    assert values.loc[7].tolist() == [table.xh[7], 0]
    table.loc[9, "x_se"] = -1
    with pytest.raises(mle.InputError, match="negative in row 9"):
        model_of("error_sd", table)


def test_no_scatter_beyond_the_errors_is_a_boundary():
    """Behaviour: the other standard errors are finite, and the profile interval reaches 0."""
    table = simulated().assign(y_se=2.0)
    with pytest.warns(mle.FitWarning, match="may be overstated"):
        fit = model_of("error_sd", table).fit()
    assert fit.converged
    assert fit.status == {"residual_var": "boundary"}
    assert fit.params["residual_var"] == 0
    assert np.isfinite(fit.bse.drop("residual_var")).all()
    low, high = fit.conf_int(method="profile", names="residual_var").iloc[0]
    assert low == 0 < high < 1


def test_instruments_that_imply_a_negative_variance():
    """Behaviour: the slope stays the instrumental one, and the note says what is lost."""
    table = simulated().assign(y=lambda t: t.y + 2 * (t.x - t.u))
    with pytest.warns(mle.FitWarning, match="negative variance"):
        fit = mle.ErrorsInVariables("y ~ x", table, instruments={"x": "z1"}).fit()
    assert fit.params["x"] == pytest.approx(table.y.cov(table.z1) / table.x.cov(table.z1))
    assert fit.analysis().true_values is None
    assert "First-stage" in repr(fit.analysis())
    with pytest.raises(mle.InputError, match="negative variance"):
        fit.true_values()


@pytest.mark.parametrize(
    ("way", "holes"), [("error_sd", ["x_se"]), ("instrument", ["z1"]), ("replicates", ["x1", "x2"])]
)
def test_one_row_mask(way, holes):
    """Identity: holes drop their rows from every array, and outputs keep the input's index."""
    table = simulated().set_axis(["p", "q", "r"] * 100)
    holed = table.copy()
    holed.iloc[:5, holed.columns.get_indexer(holes)] = np.nan
    holed.iloc[5, holed.columns.get_loc("w")] = np.nan
    fit = model_of(way, holed).fit()
    assert_allclose(fit.params, model_of(way, table.iloc[6:]).fit().params)
    assert fit.true_values().index.equals(table.index[6:])
    assert "Dropped 6 of 300" in fit.summary()


def test_a_replicate_may_lend_its_name():
    """Identity."""
    table = simulated()
    lent = mle.ErrorsInVariables("y ~ x1 + w", table, replicates={"x1": ["x1", "x2"]})
    assert_allclose(lent.fit().params, model_of("replicates", table).fit().params)
    assert lent.data.x1.equals(table.x1)
    shadowed = mle.ErrorsInVariables("y ~ x + w", table, replicates={"x": ["x1", "x2"]})
    assert any("own column x is not used" in note for note in shadowed.notes)


def test_aliased_columns_and_reference_levels():
    """Identity."""
    table = simulated().assign(twice=lambda t: 2 * t.w, one=1.0)
    with pytest.warns(mle.FitWarning, match="Set aside twice and one"):
        fit = mle.ErrorsInVariables("y ~ x + w + twice + one + group", table, **KNOWN).fit()
    assert_allclose(fit.params, model_of("error_var").fit().params)
    for other in ("y ~ x + w + group", "y ~ 0 + group + x + w"):
        again = mle.ErrorsInVariables(other, table, reference={"group": "b"}, **KNOWN).fit()
        assert again.llf == pytest.approx(fit.llf)
        assert again.bse["x"] == pytest.approx(fit.bse["x"])
    with pytest.raises(mle.InputError, match="one is constant"):
        mle.ErrorsInVariables("y ~ one", table, error_var={"one": 1})


def test_limits():
    """Behaviour."""
    names = [f"x{j}" for j in range(21)]
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 22)), columns=["y", *names])
    with pytest.raises(mle.InputError, match="limit is 20"):
        mle.ErrorsInVariables(f"y ~ {' + '.join(names)}", table, reliability=dict.fromkeys(names, 0.9))
    with pytest.raises(mle.InputError, match="limit is 1,200"):
        mle.ErrorsInVariables(
            f"y ~ {' + '.join(names[1:])} + C(id)",
            table.assign(id=np.arange(300) // 5),
            reliability=dict.fromkeys(names[1:], 0.9),
        )


@settings(max_examples=80, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(*[st.sampled_from([0, 1, 2, 3, -1, 0.5, 7.25, None])] * 4), min_size=1, max_size=12),
    st.sampled_from(["y ~ x", "y ~ x + w", "y ~ 0 + x"]),
    st.sampled_from(
        [
            {"error_var": {"x": 0.3}},
            {"reliability": {"x": 0.8}},
            {"error_sd": {"x": "sd"}},
            {"error_sd": {"x": "sd", "y": "sd"}},
            {"replicates": {"x": ["x", "z"]}},
            {"variance_ratio": {"x": 1}},
            {"instruments": {"x": "z"}},
        ]
    ),
)
def test_any_small_table_fits_or_is_refused(rows, formula, stated):
    """Behaviour."""
    table = pd.DataFrame(rows, columns=["y", "x", "w", "z"], dtype=float).assign(sd=lambda t: t.z.abs() / 4)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mle.FitWarning)
        try:
            fit = mle.ErrorsInVariables(formula, table, **stated).fit()
        except mle.InputError:
            return
        assert np.isfinite(fit.params).all()
        assert fit.summary()
        assert repr(fit.analysis())
        fit.conf_int(method="fieller")


def test_one_useless_reading_is_no_cause_for_refusal():
    """Identity: a row with a vast error leaves the boundary fit of the others nearly as it was."""
    rng = np.random.default_rng(0)
    u = rng.normal(size=40)
    data = pd.DataFrame({"x": u + 0.2 * rng.normal(size=40), "y": u, "sx": 0.3, "sy": 0.1})
    data.loc[0, "sx"] = 50
    whole, rest = (
        mle.ErrorsInVariables("y ~ x", rows, error_sd={"x": "sx", "y": "sy"}).fit() for rows in (data, data[1:])
    )
    assert whole.converged
    assert whole.status == {"residual_var": "boundary"}
    assert abs(whole.params["x"] - rest.params["x"]) < 0.1 * rest.bse["x"]
