"""Data as researchers have it."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from gee_cases import LINKS, STRUCTURES, awkward, awkward_model, clustered, respiratory, same
from hypothesis import given, settings
from hypothesis import strategies as st
from support import table

import mle_reference as mle
from mle_reference.families.gee.arrays import Panel
from mle_reference.families.gee.equations import independence


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.filterwarnings("ignore:.*that it was estimated")
def test_units_order_and_labels_change_nothing(structure):
    """Identity."""
    data = awkward()
    fit = awkward_model(data, correlation=structure).fit()
    other = data.assign(x=1e6 * data["x"], z=data["z"] + 2020, g="id" + (987_654_321 - data["g"]).astype(str))
    other["t"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data["t"] ** 2, "D")
    moved = awkward_model(other.iloc[::-1].set_axis([7] * len(data)), correlation=structure).fit()
    np.testing.assert_allclose(moved.table().iloc[3:, :2] * np.array([[1e6], [1]]), fit.table().iloc[3:, :2], rtol=1e-5)
    np.testing.assert_allclose(moved.predict().iloc[::-1], fit.predict(), atol=1e-6)
    assert moved.qic == pytest.approx(fit.qic)


def test_nested_labels_are_kept_apart():
    """Identity."""
    data = table("respiratory").assign(site=lambda d: d["patient"] // 10, number=lambda d: d["patient"] % 10)
    same(respiratory(data, groups=["site", "number"], errors_by="number").fit(), respiratory().fit())
    with pytest.warns(mle.FitWarning, match=r"write C\(site\)"):
        respiratory(data, "status ~ site / treated", groups=["site", "number"]).fit()


def test_one_mask_for_missing_values():
    """Identity, with the counts in the summary."""
    data = awkward().reset_index(drop=True).astype(float)
    for row, name in enumerate(["y", "x", "o", "s", "w", "g", "t"]):
        data.loc[row, name] = np.nan
    data.loc[data["g"] == 30, "y"] = np.nan
    fit = awkward_model(data, correlation="ar1").fit()
    same(fit, awkward_model(data.dropna(), correlation="ar1").fit(), 0)
    assert "Dropped rows" in fit.summary() and "Dropped clusters" in fit.summary()


def test_words_and_empty_levels():
    """Identity: labels change no number, and an empty level keeps its label."""
    data = table("respiratory").assign(status=lambda d: d["status"].map({1: "None", 2: "fair", 3: "good"}))
    with pytest.raises(mle.InputError, match="levels="):
        respiratory(data)
    fit = respiratory(data, levels=["None", "poor", "fair", "good"]).fit()
    same(fit, respiratory().fit(), 0)
    assert fit.params.index[0] == "threshold[None|fair]" and "'poor'" in fit.notes[0]
    assert (fit.predict()["poor"] == 0).all() and fit.classification().loc["poor"].sum() == 0


def test_stray_codes_and_aliased_columns():
    """Behaviour."""
    data = table("respiratory").assign(again=lambda d: 2 * d["treated"], one=1)
    with pytest.warns(mle.FitWarning, match="Set aside again and one"):
        fit = respiratory(data, "status ~ 0 + treated + visit + again + one").fit()
    same(fit, respiratory().fit())
    with pytest.raises(mle.InputError, match="not estimable"):
        fit.wald_test("again")
    data.loc[[3, 90, 200], "status"] = 99
    with pytest.warns(mle.FitWarning, match="stray code 99"):
        respiratory(data).fit()


def test_position_stands_in_for_time():
    """Identity, with the note."""
    fit = respiratory(time=None, correlation="ar1").fit()
    same(fit, respiratory(correlation="ar1").fit(), 0)
    assert "position" in fit.notes[0]
    data = table("respiratory").assign(week=lambda d: "week " + (4 * d["visit"]).astype(str))
    with pytest.warns(mle.FitWarning, match="in the order week 12, week 16, week 4"):
        respiratory(data, time="week", correlation="ar1").fit()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": None}, "groups= must name"),
        ({"groups": "patiant"}, "Did you mean 'patient'"),
        ({"groups": "one"}, "one cluster"),
        ({"groups": "status"}, "cannot also be a group"),
        ({"correlation": "exchangable"}, "Did you mean 'exchangeable'"),
        ({"link": "logt"}, "Did you mean 'logit'"),
        ({"reference": {"treatd": "last"}}, "no factor 'treatd'"),
        ({"time": "one", "correlation": "ar1"}, "repeats within a cluster, in rows 0, 1"),
        ({"group_weights": "visit"}, "same in all rows"),
        ({"scale_weights": "treated"}, "not above zero in rows 4"),
        ({"correlation": 1.5 * np.eye(4) - 0.5}, "not positive definite"),
        ({"correlation": 0.9 * np.eye(2)}, "not positive definite"),
        ({"correlation": np.eye(5)}, "8 rows"),
        ({"correlation": [[1, 0.2], [0.3, 1]]}, "symmetric"),
        ({"formula": "status ~ treated + (1 | patient)"}, "no random term"),
    ],
)
def test_bad_models_are_refused(options, message):
    """Behaviour."""
    with pytest.raises(mle.InputError, match=message):
        respiratory(table("respiratory").assign(one=1), **options)


@pytest.mark.parametrize(
    "options",
    [{"cov": "robost"}, {"dispersion": 0}, {"dispersion": "person"}, {"update_every": -1}, {"start": [1, 0, 0, 0]}],
)
def test_bad_options_are_refused(options):
    """Behaviour."""
    with pytest.raises(mle.InputError):
        respiratory().fit(**options)


@pytest.mark.parametrize("link", LINKS)
def test_far_starts_and_strict_numpy(link):
    """Identity."""
    model = respiratory(link=link)
    with np.errstate(all="raise"):
        for start in ([-1, 1, 0, 0], {"treated": 50, "visit": -300}):
            same(model.fit(start=start), model.fit())


@pytest.mark.parametrize("structure", STRUCTURES)
def test_separation_leaves_the_rest_usable(structure):
    """Identity: the other estimates are those without the level's three rows, but for p in the divisor."""
    data = table("respiratory").assign(site="a")
    data.loc[data.index[data["status"] == 1][[0, 20, 40]], "site"] = "b"
    with pytest.warns(mle.FitWarning, match=r"site\[T.b\] is unbounded.*site = b"):
        fit = respiratory(data, "status ~ treated + visit + site", correlation=structure).fit()
    assert fit.status == {"site[T.b]": "unbounded"} and fit.details["supremum"] and not fit.converged
    rest = respiratory(data[data["site"] == "a"], correlation=structure).fit()
    np.testing.assert_allclose(fit.table().iloc[:4, :2], rest.table().iloc[:, :2], atol=2e-3)


def test_complete_separation():
    """Behaviour."""
    data = clustered(1, [4] * 20).assign(y=lambda d: np.searchsorted([-0.5, 0.5], d["x"]))
    with pytest.warns(mle.FitWarning, match="Separation"):
        fit = mle.OrdinalGEE("y ~ x", data, groups="g").fit()
    assert len(fit.status) == 3 and "unbounded" in fit.analysis()


@pytest.mark.parametrize("link", LINKS)
def test_predictors_of_forty(link):
    """Behaviour: finite for every category, and rows that the offset explains change the fit but little."""
    data = table("respiratory").assign(o=0.0)
    for sign in (-40, 40):
        panel = Panel.of(respiratory(data, "status ~ offset(o)", link=link).spec.arrays)
        at = independence(panel, np.array([-1.0, 1.0]) + sign, expected=False)
        assert np.isfinite(at.value) and np.isfinite(at.total).all()
    data.loc[[data["status"].idxmin(), data["status"].idxmax()], "o"] = [-40, 40]
    formula = "status ~ treated + visit + offset(o)"
    without = respiratory(data[data["o"] == 0], formula, link=link, correlation="independent").fit()
    same(respiratory(data, formula, link=link, correlation="independent").fit(), without)
    fit = respiratory(data, formula, link=link).fit()
    assert fit.converged and (np.abs(fit.params - without.params) < without.bse).all()


def test_eight_categories_with_a_single_row():
    """Behaviour."""
    data = clustered(2, [5] * 60)
    data["y"] = 2 * data["y"] + (data.index % 2)
    data.loc[data.index[data["y"] == 3][1:], "y"] = 2
    fit = mle.OrdinalGEE("y ~ x + z", data, groups="g", correlation="exchangeable").fit()
    assert fit.converged and (np.diff(fit.params.iloc[:7]) > 0).all()


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("identical", [False, True])
def test_unequal_clusters_and_identical_responses(structure, identical):
    """Behaviour: it converges, or says that it did not and offers independence. A repair is disclosed."""
    data = clustered(4, np.linspace(2, 60, 20).astype(int), slope=0.5)
    if identical:
        data["y"] = data["g"] % 3
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mle.FitWarning)
        fit = mle.OrdinalGEE("y ~ x + z", data, groups="g", correlation=structure).fit(maxiter=60)
    said = " ".join(fit.notes)
    assert fit.converged or (structure == "unstructured" and "correlation='independent'" in said)
    assert ("repaired in" in said) == bool(fit.details["repaired_clusters"])


def test_single_rows_have_no_correlation():
    """Identity."""
    data = clustered(1, [1] * 80)
    fit = mle.OrdinalGEE("y ~ x", data, groups="g", correlation="exchangeable").fit()
    same(fit, mle.OrdinalGEE("y ~ x", data, groups="g", correlation="independent").fit(), 0)
    assert "No cluster has two rows" in fit.notes[0]


def test_few_clusters():
    """Behaviour."""
    few = clustered(1, [15] * 10)
    assert not mle.OrdinalGEE("y ~ x", few, groups="g").fit().notes
    assert mle.OrdinalGEE("y ~ x", few, groups="g").fit(cov="robust").notes[-1].code == "few_clusters"
    with pytest.warns(mle.FitWarning, match="With 10 clusters.*exchangeable"):
        mle.OrdinalGEE("y ~ x", few, groups="g", correlation="exchangeable").fit()
    model = mle.OrdinalGEE("y ~ x + z", clustered(1, [30] * 4), groups="g")
    with pytest.warns(mle.FitWarning, match="singular, with rank 3: 4 clusters cannot support 5"):
        model.fit()
    assert "singular" in model.fit(cov="model").notes[-1]
    data = clustered(1, [15] * 12).assign(z=lambda d: (d["g"] == 0) * 1)
    with pytest.warns(mle.FitWarning) as caught:
        fit = mle.OrdinalGEE("y ~ x + z", data, groups="g").fit(cov="mancl-derouen")
    assert "alone determines" in str(caught[-1].message) and np.isfinite(fit.bse).all()


@pytest.mark.parametrize("structure", ["exchangeable", "ar1"])
@pytest.mark.filterwarnings("ignore:.*that it was estimated")
def test_huge_clusters_take_linear_memory(structure):
    """Behaviour: one cluster's matrix would take 1.8 GB."""
    data = clustered(5, [5_000] * 8, rho=0.1)
    model = mle.OrdinalGEE("y ~ x", data, groups="g", correlation=structure)
    respiratory().fit(cov="mancl-derouen")
    tracemalloc.start()
    try:
        fit = model.fit(cov="mancl-derouen")
        with pytest.raises(mle.InputError, match=r"15,000 rows.*exchangeable"):
            mle.OrdinalGEE("y ~ x", data, groups="g", correlation="unstructured")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert fit.converged and peak < 50e6
    assert abs(fit.params["x"] - 1.5) < 4 * fit.bse["x"]


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    st.lists(
        st.tuples(*[st.integers(0, 3)] * 2, st.sampled_from([-2.0, 0.0, 0.5, 1.0, 30.0])), min_size=1, max_size=14
    ),
    st.sampled_from(STRUCTURES),
    st.sampled_from(list(LINKS)),
    st.sampled_from(["robust", "model", "mancl-derouen", "kauermann-carroll"]),
)
def test_any_small_table_fits_or_is_refused(rows, structure, link, cov):
    """Behaviour."""
    data = pd.DataFrame(rows, columns=["y", "g", "x"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mle.FitWarning)
        try:
            fit = mle.OrdinalGEE("y ~ x", data, groups="g", correlation=structure, link=link).fit(cov=cov)
        except mle.InputError:
            return
        assert fit.analysis() and (fit.converged or fit.notes)
        np.testing.assert_allclose(fit.predict().sum(axis=1), 1)


def test_a_numpy_dispersion_is_a_number():
    """Behaviour: a dispersion taken from an array is accepted, and kept as a plain value for saving."""
    fit = mle.OrdinalGEE("rating ~ warm", mle.datasets.load("wine"), groups="judge").fit(
        cov="model", dispersion=np.int64(2)
    )
    assert type(fit.options["dispersion"]) is float
    assert fit.dispersion == 2


@pytest.mark.parametrize("structure", ["independent", "exchangeable"])
@pytest.mark.parametrize(("terms", "origin"), [("u + I(u^2) + I(u^3)", 2019), ("u", 1.7e9)])
@pytest.mark.filterwarnings("ignore:.*that it was estimated")
def test_the_errors_of_predictions_ignore_the_origin(structure, terms, origin):
    """An identity: the centred model is the same model."""
    data = clustered(4, [9] * 40)
    errors = []
    for shift in (0, origin):
        model = mle.OrdinalGEE(f"y ~ {terms}", data.assign(u=data["t"] - 4 + shift), groups="g", correlation=structure)
        errors.append(model.fit().predict({"u": np.array([-4, 0, 3]) + shift}, interval=True)["se"])
    np.testing.assert_allclose(*errors, rtol=1e-4)


def test_separation_leaves_open_only_its_own_direction():
    """With everyone lowest at the reference visit, the thresholds and the other visits fall or rise together."""
    data = table("respiratory")
    data.loc[data["visit"] == 1, "status"] = data["status"].min()
    with pytest.warns(mle.FitWarning, match="Separation"):
        fit = respiratory(data, "status ~ treated + C(visit)").fit()
    (direction,) = fit.estimate.covariance.open.T
    np.testing.assert_allclose(direction / direction[0], fit.params.index != "treated", atol=1e-9)
