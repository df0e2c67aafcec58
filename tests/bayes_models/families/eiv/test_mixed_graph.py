"""The normal response on the PyMC side."""

import pytest
from normal_tables import clinics

import bayes_models as bm
import mle_reference as mle
from bayes_models.responses.normal import Normal
from mle_reference.regression.mismeasured import weak

pytestmark = [pytest.mark.sampling, pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")]
KNOWN = {"error_var": {"x": 0.25}}
# Each has its formula, its keywords and the response's unit.
MODELS = {
    "censored": ("limited ~ x * arm", {"censored": "side", "error_sd": {"x": "x_sd", "limited": "y_sd"}}, 1e-3),
    "censored in clinics": ("limited ~ x + arm + (1 | g)", {"censored": "side", **KNOWN}, 1e3),
    "a random slope": ("y ~ week + (week | g)", {}, 1e3),
    "a cluster's reading": ("y ~ b + (1 | g)", {"error_var": {"b": 0.05}}, 1e-3),
    "a survey": ("y ~ x", {"groups": "g", "strata": "stratum", "sampling_weights": "weight", **KNOWN}, 1),
}


def checked(name, draws=0):
    formula, keywords, unit = MODELS[name]
    model = mle.ErrorsInVariables(formula, clinics(unit=unit), **keywords)
    return bm.crosscheck(model, draws=draws, chains=1, seed=1, progress=False)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "censored")) for name in MODELS]
)
def test_every_part_agrees(name):
    """Identity. So few draws are enough to check the sampled density."""
    parts = checked(name, draws=20).parts
    assert set(parts.index[parts["result"] != "agree"]) <= (set() if "|" in MODELS[name][0] else {"random effects"})


def test_an_error_planted_in_the_variance_is_caught(monkeypatch):
    right = Normal.widened
    monkeypatch.setattr(Normal, "widened", lambda self, given, variance: right(self, given, 1.05 * variance))
    assert checked("censored").verdict == "disagree"


@pytest.mark.slow
def test_the_report_has_the_line_and_the_clusters(tmp_path):
    checked("censored in clinics").report(tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text()
    assert "corrected for its error and naive" in text and "The effect of each g" in text


@pytest.mark.slow
def test_a_covariate_may_be_named_after_its_first_replicate():
    """Identity: effects and means are at the mean reading, in both engines, whatever its name."""
    models = [mle.ErrorsInVariables(f"y ~ {x} * arm", clinics(), replicates={x: ["x", "again"]}) for x in ("x", "r")]
    first, other = (model.fit().means("arm")["estimate"].to_numpy() for model in models)
    assert first == pytest.approx(other, rel=1e-8)
    assert bm.crosscheck(models[0], draws=0, seed=1, progress=False).verdict == "agree"


@pytest.mark.slow
def test_a_weak_slope_in_few_clusters(monkeypatch):
    """Identity, and its interval is compared: one without Bartlett's factor is caught."""
    model = mle.ErrorsInVariables("y ~ b + (1 | g)", clinics(15, clusters=8), error_var={"b": 0.25})
    assert "weak_slope" in [note.code for note in model.fit().notes]
    assert bm.crosscheck(model, draws=0, seed=1, progress=False).verdict == "agree"
    monkeypatch.setattr(weak, "units_of", lambda spec, levels: 1e6)
    assert "disagree" in (bm.crosscheck(model, draws=0, seed=seed, progress=False).verdict for seed in range(12))
