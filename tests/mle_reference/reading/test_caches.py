import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import mle_reference as mle


@pytest.fixture
def homeless(tmp_path):
    """Run a copy of the packages with a plain file in the place of every folder that a cache could go to."""
    for package in ("mle_reference", "bayes_models"):
        source = Path(mle.__file__).parent.parent / package
        shutil.copytree(source, tmp_path / package, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in {path.parent for path in tmp_path.rglob("*.py")}:
        (folder / "__pycache__").touch()
    (tmp_path / "file").touch()
    mle.datasets.load("hiv_aids").to_csv(tmp_path / "counts.csv", index=False)
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("XDG_", "NUMBA_CACHE", "PYTENSOR", "MPLCONFIG"))}

    def run(*arguments, **more):
        environment = {**kept, "HOME": str(tmp_path / "file" / "home"), "PYTHONPATH": str(tmp_path), **more}
        ran = subprocess.run(
            [sys.executable, *arguments], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert ran.returncode == 0, ran.stderr
        return ran

    return run


@pytest.mark.slow
def test_fit_runs_and_its_advice_works(homeless, tmp_path):
    """Behaviour: it is said once, and not at all when the advice is followed."""
    command = ("-m", "bayes_models", "fit", "pig", "counts.csv", "hiv ~ insured")
    assert homeless(*command).stderr.count("NUMBA_CACHE_DIR") == 1
    assert homeless(*command, NUMBA_CACHE_DIR=str(tmp_path / "kept")).stderr == ""
    assert any((tmp_path / "kept").rglob("*.nbi"))


@pytest.mark.slow
@pytest.mark.sampling
def test_check_runs(homeless):
    """Behaviour: PyTensor, ArviZ and matplotlib get folders too, and say nothing of their own."""
    command = ("check", "pig", "counts.csv", "hiv ~ insured", "--draws", "0", "--report", "page.html", "--no-progress")
    ran = homeless("-m", "bayes_models", *command)
    assert "agree" in ran.stdout
    assert ran.stderr.count("NUMBA_CACHE_DIR") == len(ran.stderr.splitlines()) == 1
