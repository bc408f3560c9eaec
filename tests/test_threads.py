"""Work that is shared among threads."""

import threading
import time

import numpy as np
import pytest

from glmmcov._threads import on_threads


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
