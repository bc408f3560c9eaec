"""Progress shows only where someone watches or asks for it, and never costs a fit."""

import contextlib
import io
import subprocess
import sys

import joblib
import numpy as np
import pytest

import glmmcov as gc
from glmmcov import _progress
from glmmcov.engines.registry import ENGINES

LOANS, _ = gc.datasets.make_credit(1500, industries=2, quarters=12, link="probit")
MODEL = gc.GLMM("default ~ leverage + (1 | quarter)", LOANS, "binomial", link="probit")
pytestmark = pytest.mark.filterwarnings("ignore::glmmcov.GlmmcovWarning")


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


class FullDisk(Terminal):
    def write(self, text):
        raise OSError(28, "No space left on device")


class Wrapping(gc.engines.Engine):
    """A user's engine, which knows nothing of progress."""

    name = "wrapping"

    def fit(self, design):
        return gc.engines.Laplace().fit(design)


def closed():
    stream = Terminal()
    stream.close()
    return stream


@pytest.fixture(autouse=True)
def no_delay(monkeypatch):
    monkeypatch.setattr(_progress, "DELAY", 0.0)


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit()


def fitting(engine):
    options = {"tolerance": 0.5} if engine in ("qmc", "mcem") else {}
    return lambda fit, **progress: MODEL.fit(engine, **options, **progress)


WORK = {name: fitting(name) for name in ENGINES} | {
    "a user's engine": fitting(Wrapping()),
    "refit": lambda fit, **progress: fit.refit(**progress),
    "bootstrap": lambda fit, **progress: fit.bootstrap(2, lambda refit: refit.refit().fixef, seed=0, **progress),
    "confint": lambda fit, **progress: fit.confint("leverage", method="profile", **progress),
    "study": lambda fit, **progress: fit.study(["laplace"], 2, seed=0, **progress),
    "test_D": lambda fit, **progress: fit.test_D("zero", method="lrt", replications=2, seed=0, **progress),
    "backtest": lambda fit, **progress: fit.backtest("2012Q4", draws=100, **progress),
    "compare": lambda fit, **progress: MODEL.compare(["laplace"], **progress),
}


@pytest.mark.parametrize("name", WORK)
def test_progress_shows_where_it_is_watched_or_asked_for(name, fit, monkeypatch):
    for stream, options, is_shown in [
        (io.StringIO(), {}, False),
        (io.StringIO(), {"progress": True}, True),
        (Terminal(), {}, True),
        (Terminal(), {"progress": False}, False),
    ]:
        monkeypatch.setattr(sys, "stderr", stream)
        WORK[name](fit, **options)
        assert bool(stream.getvalue()) == is_shown, options
        assert stream.getvalue().isascii()
    with pytest.raises(gc.ModelError, match="progress="):
        WORK[name](fit, progress="no")


def test_a_notebook_shows_one_line_and_wipes_it(fit, monkeypatch):
    monkeypatch.setattr(sys, "stderr", Notebook())
    WORK["bootstrap"](fit)
    drawn = sys.stderr.getvalue().strip("\r").split("\r")
    assert {line.partition(":")[0] for line in drawn if line.strip()} == {"bootstrap"}
    assert drawn[-1].isspace()


@pytest.mark.parametrize("stream", [None, closed(), FullDisk(), io.BytesIO()], ids=["none", "closed", "full", "bytes"])
@pytest.mark.parametrize("progress", [None, True])
def test_a_broken_stream_costs_nothing(fit, stream, progress, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream)
    assert MODEL.fit(progress=progress).loglik == fit.loglik
    assert len(fit.bootstrap(2, seed=0, progress=progress).samples) == 2


def test_a_bar_leaves_the_host_its_threads_and_its_way_of_starting_processes():
    code = """
import multiprocessing, threading
from glmmcov._progress import collected
collected(range(3), 3, "work", True)
print(threading.active_count(), multiprocessing.get_start_method(allow_none=True))
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.split() == ["1", "None"]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["sequential", "threading", "multiprocessing", "dask"])
def test_every_backend_of_joblib_gives_the_same_results(fit, backend, monkeypatch):
    monkeypatch.setattr("glmmcov.inference.parallel._TASKS_IN_ROUND", 1)

    def results(n_jobs):
        refits = fit.bootstrap(5, lambda refit: refit.fixef, seed=1, n_jobs=n_jobs).samples
        return np.append(refits, fit.confint("fixed", method="profile", n_jobs=n_jobs))

    with contextlib.ExitStack() as stack:
        if backend == "dask":
            distributed = pytest.importorskip("dask.distributed")
            stack.enter_context(distributed.Client(processes=False, threads_per_worker=2, dashboard_address=None))
        stack.enter_context(joblib.parallel_config(backend))
        found = results(2)
    np.testing.assert_allclose(found, results(None), rtol=1e-9)
