import os

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
pytest_plugins = ["ordinal_fixtures", "pig_fixtures"]


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        for item in items:
            if item.get_closest_marker("slow"):
                item.add_marker(pytest.mark.skip(reason="slow: give --slow to run it"))
