"""Integer codes against NumPy's own `unique`."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from glmmcov.design.matrices.codes import compress


@pytest.mark.parametrize("bound", [200, 10**6, 2**62])
@pytest.mark.parametrize("distinct", [0, 1, 127, 128, 129])
@pytest.mark.parametrize("repeats", [1, 3])
@pytest.mark.parametrize("arrange", [np.sort, np.random.default_rng(0).permutation])
def test_keys_get_their_ranks_however_sparse_they_are(bound, distinct, repeats, arrange):
    keys = arrange(np.repeat(bound - 1 - np.arange(distinct) * (bound // 200), repeats))
    (codes, used), expected = compress(keys, bound), np.unique(keys, return_inverse=True)
    assert_array_equal(used, expected[0])
    assert_array_equal(codes, expected[1])
