import os

import hypothesis
import pytest
from real_data import rdataset

import glmmcov as gc

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config):
    """Give each of several processes one thread. Pools of their own would only fight for the same cores."""
    if config.getoption("numprocesses", None):
        for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
            os.environ.setdefault(variable, "1")


@pytest.fixture
def general_search(monkeypatch):
    """Small models take the search that large ones do, for the tests that are about it."""
    monkeypatch.setattr("glmmcov.engines.laplace.fit_small", lambda *_: None)


@pytest.fixture(scope="session")
def sleep_fit():
    return gc.lmer("Reaction ~ Days + (Days | Subject)", rdataset("lme4/sleepstudy"))


@pytest.fixture(scope="session")
def cbpp_fit():
    data = rdataset("lme4/cbpp").astype({"period": "category"})
    return gc.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", data, "binomial")


@pytest.fixture(scope="session")
def book():
    return gc.datasets.make_credit(30_000, industries=4, quarters=30, seed=3)


@pytest.fixture(scope="session")
def book_fit(book):
    loans, truth = book
    return gc.glmer(truth.formula, loans, "binomial")
