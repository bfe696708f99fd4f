"""Fixtures for the whole suite, and what happens to ttpy's tests where it is missing."""

import importlib.util
import os

import pytest

import coordflow as cf

MISSING = "ttpy is not installed: `make ttpy` builds and installs it"


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if item.get_closest_marker("ttpy") is None or importlib.util.find_spec("tt") is not None:
        return
    if os.environ.get("COORDFLOW_REQUIRE_TTPY") == "1":
        pytest.fail(f"{MISSING} (COORDFLOW_REQUIRE_TTPY=1 forbids skipping)", pytrace=False)
    # Raised from one place, so that the summary folds all these skips into one line.
    pytest.skip(MISSING)


@pytest.fixture(params=["numpy", pytest.param("ttpy", marks=pytest.mark.ttpy)])
def backend(request):
    """Run the test once on each back end, and give it the back end's name."""
    with cf.backend(request.param):
        yield request.param
