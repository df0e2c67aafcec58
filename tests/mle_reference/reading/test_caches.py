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
    assert any((tmp_path / "kept").rglob("*.nbc"))


@pytest.mark.slow
@pytest.mark.sampling
def test_check_runs(homeless):
    """Behaviour: PyTensor, ArviZ and matplotlib get folders too, and say nothing of their own."""
    command = ("check", "pig", "counts.csv", "hiv ~ insured", "--draws", "0", "--report", "page.html", "--no-progress")
    ran = homeless("-m", "bayes_models", *command)
    assert "agree" in ran.stdout
    assert ran.stderr.count("NUMBA_CACHE_DIR") == len(ran.stderr.splitlines()) == 1


INNER = "from mle_reference.compiled import part\n\n@part()\ndef inner(x):\n    return x + {}\n"
OUTER = """from mle_reference.compiled import kernel
from mle_reference.middle import inner

@kernel()
def outer(x):
    return inner(x)
"""


@pytest.mark.slow
def test_a_kernel_is_rebuilt_when_what_it_calls_changes_or_its_file_is_damaged(tmp_path):
    """Behaviour, in new processes: each prints the kernel's value, and whether it came from the cache."""
    package = tmp_path / "mle_reference"
    package.mkdir()
    for name in ("caches.py", "compiled.py"):
        shutil.copy(Path(mle.__file__).with_name(name), package)
    for name, text in {"__init__": "", "outer": OUTER, "middle": "from mle_reference.inner import inner"}.items():
        (package / f"{name}.py").write_text(text)

    def run(added, first=""):
        (package / "inner.py").write_text(INNER.format(added))
        code = f"from mle_reference.outer import outer; {first}print(outer(0), len(outer.stats.cache_hits))"
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "kept")}
        command = [sys.executable, "-B", "-c", code]
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True).stdout.strip()

    assert [run(1), run(1), run(2)] == ["1 0", "1 1", "2 0"]
    (kept,) = (tmp_path / "kept").rglob("*.nbc")
    kept.write_bytes(kept.read_bytes()[:-40] + bytes(40))
    assert [run(2), run(2)] == ["2 0", "2 1"]
    if os.name == "posix":  # an upgrade while the disk is full
        full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000)); "
        assert [run(3, full), run(3)] == ["3 0", "3 0"]
