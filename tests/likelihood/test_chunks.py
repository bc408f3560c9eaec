"""The chunks hold the design's rows, sorted by cell."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import glmmcov as gc
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.rows import chunks


@pytest.mark.parametrize(
    "fixed", ["0", "1", "x", "0 + x + z", "f * x + poly(z, 2)", "0 + f:x:z + many", "x + I(2 * x)"]
)
@pytest.mark.parametrize(
    ("n", "most", "threads"), [(200, 500, 2), (200, 50, 1), (201, 50, 3), (211, 14, 2), (90, 1, 1)]
)
@pytest.mark.filterwarnings("ignore::glmmcov.DataWarning")
def test_chunks_equal_the_plainly_sorted_matrix(monkeypatch, fixed, n, most, threads):
    monkeypatch.setattr(chunks, "CHUNK_ROWS", most)
    rng = np.random.default_rng(n)
    data = pd.DataFrame(rng.uniform(1, 2, (n, 5)), columns=["y", "x", "z", "w", "o"])
    data = data.assign(g=rng.integers(7, size=n), f=rng.choice(list("abc"), n), many=[f"m{k % 40}" for k in range(n)])
    model = gc.GLMM(f"y ~ {fixed} + (1 | g)", data, "gaussian", weights="w", offset="o")
    design, order = model._design, np.argsort(data["g"].to_numpy(), kind="stable")
    parts, beta = Problem(design, threads).rows.chunks, rng.standard_normal(model.X.shape[1])
    assert max(len(part.y) for part in parts) <= most
    for name, column in {"y": "y", "weights": "w", "offset": "o"}.items():
        assert_array_equal(np.concatenate([getattr(part, name) for part in parts]), data[column].to_numpy()[order])
    found = np.concatenate([part.fixed_predictor(design.basis.from_user(beta)) for part in parts])
    assert_allclose(found, (model.X @ beta + data["o"].to_numpy())[order], atol=1e-9)
