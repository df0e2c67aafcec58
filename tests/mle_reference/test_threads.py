"""Behaviour: work that holds our warnings back does so in its own thread alone, and only while it runs."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files
from pathlib import Path

import pytest

import mle_reference as mle
from mle_reference.errors import Doubt, warn_of
from mle_reference.resampling.workers import replicate


def assert_warns():
    with pytest.raises(mle.FitWarning):  # the suite's filter makes it an error, unless another stands before it
        warn_of([Doubt("Planted.", "planted")])


def test_replicates_that_overlap_leave_the_warnings_on():
    """The first to start ends first, which made the second put the first one's filters back."""
    inside, release = [threading.Event() for _ in range(2)], [threading.Event() for _ in range(2)]

    def run(k):
        def task(_):
            inside[k].set()
            release[k].wait(30)
            warn_of([Doubt("Held back.", "planted")])
            return {"status": "ok"}

        return replicate(task, 0, k)

    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        runs = []
        for k in range(2):
            runs.append(pool.submit(run, k))
            inside[k].wait(30)
        assert_warns()
        for k in range(2):
            release[k].set()
            assert runs[k].result() == (k, {"status": "ok"})
    assert warnings.filters == before
    assert_warns()


def test_no_filter_of_ours_covers_fit_warnings():
    for package in ("mle_reference", "bayes_models"):
        for path in Path(str(files(package))).rglob("*.py"):
            for line in path.read_text(encoding="utf-8").splitlines():
                if '("ignore"' in line:
                    assert not any(wide in line for wide in ('("ignore")', "FitWarning", "UserWarning")), path
