"""What only a real process shows: its imports, its streams and its signals."""

import os
import signal
import subprocess
import sys
import time

import pytest

COMMAND = [sys.executable, "-m", "bayes_models"]
CORN = ["eiv", "corn.csv", "corn_yield ~ nitrogen", "--error-var", "nitrogen=10"]

pytestmark = pytest.mark.usefixtures("cli")


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], {"numpy", "pandas", "rich"}),
        (["check", "ordinal", "--help"], {"numpy", "pandas", "rich"}),
        (["fit", *CORN], {"pymc", "pytensor", "arviz", "matplotlib", "numba"}),
    ],
)
def test_nothing_heavy_is_loaded_without_need(arguments, unwanted):
    """Behaviour: help loads no numerical library, and a fit no PyMC."""
    script = "import sys; from bayes_models.cli import main; status = main(); print(status, *sys.modules)"
    ran = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True, check=True)
    status, *modules = ran.stdout.splitlines()[-1].split()
    assert (status, unwanted & set(modules)) == ("0", set())


def test_accents_on_standard_input_under_an_ascii_locale():
    """Behaviour: the formula still names the column, and printing it does not fail."""
    environment = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    ran = subprocess.run(
        [*COMMAND, "fit", "eiv", "-", "é ~ x", "--variance-ratio", "1"],
        input="é,x\n1,1\n2,3\n4,4\n5,7\n7,8\n".encode(),
        capture_output=True,
        env=environment,
    )
    assert ran.returncode == 0, ran.stderr
    assert b"\\xe9 ~ x" in ran.stdout


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
@pytest.mark.parametrize("workers", ["1", pytest.param("2", marks=pytest.mark.slow)])
def test_ctrl_c_leaves_no_traceback_and_no_half_file(cli, tmp_path, workers):
    """Behaviour: sent to the whole group, as a terminal does. What was finished is kept, and resumes."""
    arguments = ["bootstrap", *CORN, "--checkpoint", "run.jsonl", "--export", "table.md", "--no-progress"]
    process = subprocess.Popen(
        [*COMMAND, *arguments, "--runs", "1000000", "--workers", workers],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job inherits it ignored
    )
    try:
        path = tmp_path / "run.jsonl"
        while process.poll() is None and not (path.exists() and path.read_text().count("\n") > 10):
            time.sleep(0.05)
        os.killpg(process.pid, signal.SIGINT)
        assert process.communicate(timeout=120) == ("", "Interrupted.\n")
    finally:
        process.kill()
    assert process.returncode == 130
    assert {file.suffix for file in tmp_path.iterdir()} == {".csv", ".jsonl"}
    assert cli(*arguments, "--runs", "20", "--workers", "1").status == 0


@pytest.mark.slow
@pytest.mark.sampling
def test_the_first_check_shows_each_stage_and_the_second_loads_the_tape(tmp_path):
    """Behaviour: with an empty cache the kernel is compiled, and after that it is only loaded."""
    script = (
        "import sys; from bayes_models.cli import main; from bayes_models.tape import kernel;"
        "status = main(); print(status, kernel.entry().cache_hits)"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_NUM_THREADS": "2"}
    for loaded in ("0", "1"):
        command = [sys.executable, "-c", script, "check", *CORN, "--draws", "0"]
        ran = subprocess.run(command, capture_output=True, text=True, env=environment, check=True)
        assert ran.stdout.splitlines()[-1].split() == ["0", loaded]
        assert ran.stderr.index("Fitting") < ran.stderr.index("Loading PyMC") < ran.stderr.index("Searching")
