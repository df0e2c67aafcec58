"""Checkpoints of format version 1, written by release 1f88cc3, resume. Their fingerprints cover a model's options."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import case_model

import bayes_models as bm
import mle_reference as mle

pytestmark = pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")

SAVED = Path(__file__).parent / "saved"
CASES = {"ordinal": "wine-logit", "gee": "respiratory-robust", "pig": "hiv-aids", "eiv": "corn-adjusted"}
RUN = {"workers": 1, "progress": False}


def released_fit(family):
    """With the covariance that was the release's default, as the changelog says to give it."""
    return case_model(CASES[family]).fit(**({"cov": "robust"} if family == "gee" else {}))


@pytest.fixture
def copy(tmp_path):
    """A saved checkpoint's copy, and its records."""

    def make(name):
        path = Path(shutil.copy(SAVED / f"{name}-v1.jsonl", tmp_path))
        return path, [json.loads(line)[1] for line in path.read_text().splitlines()[1:]]

    return make


@pytest.mark.parametrize("family", CASES)
def test_a_bootstrap_resumes_and_would_have_drawn_the_same(family, copy):
    """Identity: the kept replicates come back exactly, and a fresh run with that seed repeats them."""
    (path, records), fit = copy(f"bootstrap-{family}"), released_fit(family)
    resumed = mle.bootstrap(fit, 4, checkpoint=path, **RUN)
    np.testing.assert_array_equal(
        resumed.draws[:3], [record.get("estimate", fit.params * np.nan) for record in records]
    )
    fresh = mle.bootstrap(fit, 4, seed=resumed.seed, **RUN)
    gaps = (fresh.draws - resumed.draws)[resumed.status != "failed"]
    assert len(gaps) > 2 and (gaps.abs() < 1e-3 * fit.bse).all(axis=None)


@pytest.mark.parametrize("family", CASES)
def test_a_study_of_coverage_resumes(family, copy):
    """Behaviour: only the new replicate is added to the file."""
    (path, _), fit = copy(f"calibrate-{family}"), released_fit(family)
    before = path.read_text()
    assert len(bm.calibrate(fit, 4, intervals="wald", checkpoint=path, **RUN).status) == 4
    assert path.read_text().startswith(before) and path.read_text().count("\n") == 5


def test_a_likelihood_ratio_test_resumes(copy):
    """Behaviour: the kept statistics are used."""
    path, records = copy("ratio-ordinal")
    fit, null = (case_model(name).fit() for name in ("wine-logit", "wine-no-groups"))
    test = mle.bootstrap(fit, 4, null=null, checkpoint=path, **RUN)
    assert list(test.draws[:3]) == [record["statistic"] for record in records]


@pytest.mark.sampling
@pytest.mark.parametrize("family", ["ordinal", "pig", "eiv"])
def test_a_rank_calibration_resumes(family, copy):
    """Behaviour: a finished run is read, and nothing is sampled again."""
    path, records = copy(f"sbc-{family}")
    before = path.read_text()
    check = bm.sbc(case_model(CASES[family]), 2, draws=100, checkpoint=path, **RUN)
    assert list(check.status) == [record["status"] for record in records] and path.read_text() == before
