"""Behaviour: input that would mislead is refused, sound input draws no alarm, and a fit outlives edits."""

import numpy as np
import pandas as pd
import pytest

import mle_reference as mle
from mle_reference.errors import muted, reopening
from mle_reference.tables.factors import stray_levels


@pytest.fixture(scope="module")
def exposed():
    rng = np.random.default_rng(1)
    true = rng.random(300) < 0.3
    first, second = (true ^ (rng.random((2, 300)) < 0.1)).astype(int)
    return pd.DataFrame({"a": first, "b": second, "sd": 0.3, "y": rng.poisson(np.exp(true)).clip(0, 3)})


@pytest.mark.parametrize("family", [mle.OrdinalMixed, mle.PoissonInverseGaussian, mle.ErrorsInVariables])
@pytest.mark.parametrize(
    "error",
    [
        {"error_var": {"a": 0.05}},
        {"reliability": {"a": 0.8}},
        {"error_sd": {"a": "sd"}},
        {"replicates": {"a": ["a", "b"]}},
    ],
)
def test_a_misclassified_covariate_is_refused(exposed, family, error):
    with pytest.raises(mle.InputError, match=r"two values, 0 and 1.*misclassification"):
        family("y ~ a", exposed, **error)


def test_two_values_without_error_are_not(exposed):
    with muted():  # a count's scatter is uneven
        fit = mle.ErrorsInVariables("y ~ a", exposed, error_var={"a": 0.0}).fit()
    assert fit.params["a"] == pytest.approx(np.polyfit(exposed["a"], exposed["y"], 1)[0])


def test_a_saved_fit_of_a_model_that_is_now_refused_opens_with_the_reason(exposed, tmp_path):
    with reopening(), muted():
        fit = mle.ErrorsInVariables("y ~ a", exposed, error_var={"a": 0.05}).fit()
    fit.save(tmp_path / "fit.json")
    with pytest.warns(mle.FitWarning, match="misclassification"):
        opened = mle.load(tmp_path / "fit.json")
    assert opened.params.equals(fit.params)
    assert [note.severity for note in opened.notes if note.code == "misclassified"] == ["error"]


@pytest.mark.parametrize(
    ("values", "stray"),
    [
        ([1, 2, 4, 8, 12], []),
        ([1, 2, 4, 8], []),
        ([0, 1, 3, 6, 9], []),
        ([1, 2, 3, 4, 12, 26, 52], []),
        ([1, 3, 7, 14, 30, 90, 180, 365], []),
        ([1, 2, 4, 8, 12, 99], [99]),
        ([1, 2, 3, 4, 8], [8]),
        ([1, 2, 3, 4, 5, 7, 9], [7, 9]),
        ([1, 2, 3, 95, 96], [95, 96]),
        ([-9, 1, 2, 3], [-9]),
    ],
)
def test_a_schedule_of_visits_has_no_stray_code(values, stray):
    assert stray_levels(values, np.ones(len(values))) == stray


def test_week_8_after_weekly_visits_is_a_time():
    data = pd.DataFrame({"week": [1, 2, 3, 4, 8] * 8, "lost": [0] * 35 + [1] * 5})
    assert not mle.OrdinalMixed("week ~ 1", data, link="cloglog", censored="lost").notes


def test_surv_points_to_censored(exposed):
    with pytest.raises(mle.InputError, match="censored= a column that is 1 where there was no event"):
        mle.OrdinalMixed("Surv(y, b) ~ a", exposed, link="cloglog")


@pytest.mark.parametrize(
    "make",
    [
        lambda d: mle.OrdinalMixed("rating ~ warm + (1 | judge)", d),
        lambda d: mle.OrdinalGEE("rating ~ warm", d.assign(id=range(len(d))), groups="id", correlation="independent"),
        lambda d: mle.PoissonInverseGaussian(["rating ~ warm"], d, tau=0),
        lambda d: mle.ErrorsInVariables("rating ~ judge + warm", d, reliability={"judge": 0.9}),
    ],
)
@pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")
def test_editing_what_a_model_shows_leaves_its_fit_alone(make):
    model = make(mle.datasets.load("wine").astype({"rating": int}))
    fit, options = model.fit(), model.options
    before = fit.predict(), fit.marginal_effects("warm")
    data = model.data
    data["warm"].array[:5] = 1
    data.loc[5:9, "warm"] = 0
    data["judge"] = 0
    model.options.clear()
    assert fit.predict().equals(before[0]) and fit.marginal_effects("warm").equals(before[1])
    assert model.options == options != {}
