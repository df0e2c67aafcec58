"""The shape of the package: no circles, the same files in each family, and a light command line."""

import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.resources import files

import pytest

from mle_reference.families import FAMILIES


def test_there_is_no_import_circle_counting_imports_for_types_and_in_functions():
    graph = pytest.importorskip("grimp").build_graph("bayes_models", cache_dir=None)
    TopologicalSorter({module: graph.find_modules_directly_imported_by(module) for module in graph.modules}).prepare()


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_has_the_same_files(family):
    present = {path.name for path in files(f"bayes_models.families.{family}").iterdir()}
    assert {f"{name}.py" for name in ("graph", "plots", "options")} <= present


def test_the_options_and_the_plots_of_a_fit_do_not_load_pymc():
    modules = ["cli.app", "plots.common", *(f"families.{family}.plots" for family in FAMILIES)]
    code = "".join(f"import bayes_models.{name}; " for name in modules) + "import sys; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"pymc", "pytensor", "arviz", "nutpie"} & set(loaded)
