"""Work that is shared among threads."""

import threading
import time
import warnings
from pathlib import Path

import joblib
import numpy as np
import pytest
from simulated import simulate
from threadpoolctl import ThreadpoolController

import glmmcov as gc
from glmmcov import _threads
from glmmcov._threads import on_threads, own_threads


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("count", [0, 1, 3, 60])
def test_each_item_is_done_once_and_comes_back_in_order(threads, count):
    pauses, seen = np.random.default_rng(count).exponential(5e-4, count), []

    def square(k):
        time.sleep(pauses[k])
        seen.append((k, threading.get_ident()))
        return k * k

    assert list(on_threads(square, range(count), threads)) == [k * k for k in range(count)]
    assert sorted(k for k, _ in seen) == list(range(count))
    assert len({thread for _, thread in seen}) <= threads


@pytest.mark.parametrize("threads", [2, 5])
@pytest.mark.parametrize("error", [ArithmeticError, KeyboardInterrupt])
@pytest.mark.parametrize("in_caller", [True, False])
def test_a_failure_on_any_thread_stops_them_all(threads, error, in_caller):
    caller, together, seen = threading.get_ident(), threading.Barrier(threads), []

    def work(k):
        seen.append(k)
        if k < threads:  # so that every thread holds an item
            together.wait(60)
        if (threading.get_ident() == caller) == in_caller:
            raise error
        time.sleep(0.01)

    with pytest.raises(error):
        list(on_threads(work, range(5000), threads))
    assert len(seen) < 5000


@pytest.mark.parametrize(("asked", "allowed"), [("1", 1), ("3", 3), (" 5,2", 5), ("0", None), ("many", None)])
def test_the_environment_holds_with_no_blas_in_sight(asked, allowed, monkeypatch):
    monkeypatch.setattr(_threads, "_blas", lambda: ThreadpoolController().select(user_api="none"))
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(7), raising=False)
    monkeypatch.delenv("VECLIB_MAXIMUM_THREADS", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", asked)
    with own_threads() as threads:
        assert threads == (allowed or 7)


def test_refits_on_threads_silence_only_themselves():
    data = simulate(n=120).assign(s=lambda d: d["y"] == 1)
    fit, before, heard = gc.glmer("y ~ x + (1 | g)", data, "binomial", weights="w"), list(warnings.filters), []

    def elsewhere():
        try:
            gc.glmer("y ~ s", data, "binomial", weights="w")
        except gc.SeparationWarning as warning:  # the tests' filters make it an error
            heard.append(warning)

    def statistic(refit):
        other = threading.Thread(target=elsewhere)
        other.start()
        other.join()
        return refit.fixef

    with joblib.parallel_config(backend="threading"):
        fit.bootstrap(6, statistic, seed=1, n_jobs=3, progress=False)
    assert len(heard) == 7
    assert [entry for entry in warnings.filters if entry not in before and "glmmcov" in entry[2].__module__] == []


def test_no_module_touches_the_warning_filters():
    words = ("catch_warnings", "simplefilter", "filterwarnings", "resetwarnings")
    modules = Path(gc.__file__).parent.rglob("*.py")
    assert [path.name for path in modules if any(word in path.read_text(encoding="utf-8") for word in words)] == []
