import os

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

import penreg

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture
def two_threads():
    with threadpool_limits(2):
        yield


@pytest.fixture
def gnp():
    return penreg.datasets.load("gnp")


@pytest.fixture
def longley():
    return penreg.datasets.load("longley").set_index("YEAR", drop=False)


@pytest.fixture
def mcycle():
    return penreg.datasets.load("mcycle")


@pytest.fixture
def ozone():
    return penreg.datasets.load("ozone")
