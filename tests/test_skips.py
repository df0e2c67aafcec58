"""With the outside data named, no reference case can drop out of a run unseen."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

TESTS = Path(__file__).parent
SKIPPING = """
import pytest
from support import table

def test_file():
    table("tvsfp")

@pytest.mark.parametrize("case", [1])
def test_case(case):
    pytest.skip("this model is refused")

def test_tool():
    pytest.skip("a tool is not installed")
"""


@pytest.mark.slow
@pytest.mark.parametrize(("named", "outcome"), [(True, "2 failed, 1 skipped"), (False, "3 skipped")])
def test_a_skipped_reference_case_fails_where_the_data_are_named(tmp_path, named, outcome):
    (tmp_path / "conftest.py").write_text((TESTS / "conftest.py").read_text())
    (tmp_path / "test_skipping.py").write_text(SKIPPING)
    environment = {
        **os.environ,
        "BAYES_MODELS_REFERENCE_DATA": str(tmp_path) * named,
        "PYTHONPATH": os.pathsep.join(map(str, [TESTS / "helpers", TESTS.parent])),
    }
    ran = subprocess.run([sys.executable, "-m", "pytest", "-q"], cwd=tmp_path, env=environment, capture_output=True)
    assert outcome in ran.stdout.decode()
    assert ran.returncode == named
