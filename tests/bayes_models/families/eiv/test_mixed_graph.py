"""The normal response on the PyMC side."""

import pytest
from normal_tables import clinics

import bayes_models as bm
import mle_reference as mle
from bayes_models.responses.normal import Normal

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
