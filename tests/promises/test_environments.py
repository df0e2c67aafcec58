"""Behaviour under settings of the user's machine, each in a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

SAVED = Path(__file__).parent / "saved"


def run(code, folder, **settings):
    command = [sys.executable, "-c", f"import bayes_models as bm, mle_reference as mle\n{code}"]
    ran = subprocess.run(command, cwd=folder, env=os.environ | settings, capture_output=True, encoding="latin-1")
    assert ran.returncode == 0, ran.stderr
    return ran.stdout


def test_a_windows_console_prints_every_note(tmp_path):
    code = "print('τ = −1 ≤ 2, é', '\\u4e2d')"
    assert run(code, tmp_path, PYTHONIOENCODING="cp1252").strip() == "tau = -1 <= 2, é \\u4e2d"
    assert run("import sys; print(sys.stdout.errors)", tmp_path, PYTHONIOENCODING="utf-8").strip() == "strict"


@pytest.mark.slow
@pytest.mark.sampling
def test_single_precision_in_pytensor_changes_no_draw(tmp_path):
    """Identity; and the user's setting is left as it was."""
    code = """
import pytensor
model = mle.OrdinalMixed("rating ~ warm + (1 | judge)", mle.datasets.load("wine"))
check = bm.crosscheck(model, draws=100, chains=2, seed=1, progress=False)
print(check.verdict, check.posterior.draws.sum().tolist(), len(check.posterior.idata), pytensor.config.floatX)
"""
    single, double = (run(code, tmp_path, PYTENSOR_FLAGS=f"floatX=float{bits}") for bits in (32, 64))
    assert single == double.replace("float64", "float32")


@pytest.mark.slow
@pytest.mark.sampling
@pytest.mark.skipif(os.name != "posix", reason="limits the size of files")
def test_a_full_disk_loses_neither_the_draws_nor_the_old_file(tmp_path):
    code = f"""
import resource
post = bm.load({str(SAVED / "eiv-v1.nc")!r})
resource.setrlimit(resource.RLIMIT_FSIZE, (9000, resource.RLIM_INFINITY))
try:
    post.save("post.nc")
except mle.InputError as error:
    print(error, len(post.draws) > 0)
"""
    (tmp_path / "post.nc").write_text("old")
    assert run(code, tmp_path).strip() == "Cannot write 'post.nc': File too large. True"
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("post.nc", "old")]
