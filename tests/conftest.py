import gc
import os

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ["BAYES_MODELS_PROGRESS"] = "0"  # what is printed must not depend on the machine's speed
gc.set_threshold(50_000, 20, 50)  # PyTensor's graphs are many small objects, and each full collection visits them all
pytest_plugins = ["ordinal_fixtures", "pig_fixtures"]

DATA, SLOW = "BAYES_MODELS_REFERENCE_DATA", "slow: give --slow to run it"


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        for item in items:
            if item.get_closest_marker("slow"):
                item.add_marker(pytest.mark.skip(reason=SLOW))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """Where the outside data are there, a reference case that is skipped has failed."""
    report = yield
    if report.skipped and not hasattr(report, "wasxfail") and os.environ.get(DATA):
        reason = report.longrepr[-1]
        of_a_case = "case" in getattr(getattr(item, "callspec", None), "params", ())
        if DATA in reason or (of_a_case and SLOW not in reason):
            report.outcome, report.longrepr = "failed", f"{DATA} is set, so this test must run. {reason}"
    return report
