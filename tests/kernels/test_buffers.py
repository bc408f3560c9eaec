"""A fit's arrays reuse each other's pages. No array can tell, and nothing is kept afterwards."""

import numpy as np
import psutil
import pytest
from numpy._core.multiarray import get_handler_name

import glmmcov as gc
from glmmcov import _kernels
from glmmcov._kernels import reusing_buffers
from glmmcov._threads import on_threads, own_threads

pytestmark = pytest.mark.skipif(not (_kernels._pools and _kernels.compiled()), reason="the allocator is not built")
MB = 2**20


def test_a_freed_arrays_pages_serve_arrays_of_other_sizes():
    import resource

    def faults():
        return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt

    with reusing_buffers():
        whole = np.ones(3 * MB, np.int8)
        start = whole.ctypes.data
        del whole
        before = faults()
        for _ in range(50):
            parts = [np.ones(MB, np.int8) for _ in range(3)]
            assert min(part.ctypes.data for part in parts) == start
            del parts
        assert faults() - before < 3000  # of the 38,400 pages that were written


def churn(seed):
    """Makes, resizes and frees arrays at random, and returns those that are left with the value that each holds."""
    rng, held = np.random.default_rng(seed), []
    for value in range(1, 250):
        size = int(2 ** rng.uniform(10, 21))
        array = np.zeros(size, np.uint8)
        assert not array.any()
        array[:] = value
        if value % 5 == 0:
            array.resize(int(2 ** rng.uniform(10, 21)), refcheck=False)
            assert (array[:size] == value).all()
            array[:] = value
        held.append((array, value))
        if len(held) > 12:
            array, value = held.pop(rng.integers(len(held)))
            assert (array == value).all()
    return held


def test_arrays_never_overlap_on_any_thread_and_outlive_their_pool():
    with own_threads(3) as threads:
        found = list(on_threads(churn, range(6), threads))
    with reusing_buffers():
        churn(6)
    for held in found:
        for array, value in held:
            assert get_handler_name(array) == "glmmcov"
            array.resize(len(array) + 1, refcheck=False)
            assert (array[:-1] == value).all()


def test_an_array_that_is_kept_holds_only_its_own_pages():
    before = psutil.Process().memory_info().vms
    kept = []
    for _ in range(20):
        with reusing_buffers():
            arrays = [np.empty(5 * MB, np.int8) for _ in range(10)]
            kept.append(np.ones(MB // 4, np.int8))
            del arrays[:5]
        del arrays
    assert psutil.Process().memory_info().vms - before < 20 * MB


def test_the_host_has_its_own_allocator_back_even_after_an_error():
    loans, truth = gc.datasets.make_credit(2000, industries=2, quarters=10)
    usual = get_handler_name()
    gc.glmer("default ~ leverage + (1 | quarter)", loans, "binomial").summary()
    with pytest.raises(gc.FormulaError):
        gc.glmer(truth.formula + " + absent", loans, "binomial")
    assert get_handler_name() == usual
    with reusing_buffers():
        with reusing_buffers():
            pass
        assert get_handler_name() == "glmmcov"
        with pytest.raises(MemoryError):
            np.zeros(2**60, np.int8)
    with pytest.raises(TypeError):
        _kernels._pools.close_pool(object())
