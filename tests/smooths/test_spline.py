"""The columns of a smooth, against SciPy's interpolating splines."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import CubicSpline

import glmmcov as gc
from glmmcov.design.smooths.knots import DistinctValues
from glmmcov.design.smooths.spline import Pieces, Spline


@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("n_knots", [4, 9, 70])
def test_the_columns_are_splines_whose_roughness_is_a_sum_of_squares(cyclic, centred, n_knots):
    x = 1e6 + np.random.default_rng(n_knots).lognormal(size=400)
    pieces = Pieces(DistinctValues.of(x).knots(n_knots), cyclic)
    spline = Spline.of(pieces, pieces.moments(x, np.ones(len(x))), centred)
    at_knots = spline(pieces.knots)
    assert np.linalg.matrix_rank(at_knots) == spline.n_columns == n_knots - cyclic - centred
    reference = CubicSpline(pieces.knots, at_knots, bc_type="periodic" if cyclic else "natural")
    assert_allclose(spline(x), reference(x), atol=1e-8)
    if centred:
        assert_allclose(spline(x).mean(axis=0), 0, atol=1e-10)

    # The second derivative is linear between knots, so two Gauss points integrate its square exactly.
    half = np.diff(pieces.knots) / 2
    nodes = (pieces.knots[:-1] + half + np.outer([-1, 1], half) / np.sqrt(3)).ravel()
    second = reference(nodes, 2)
    roughness = (second.T * np.tile(half, 2)) @ second * pieces.span**3
    assert_allclose(roughness, np.diag(np.arange(spline.n_columns) >= spline.n_unpenalised), atol=1e-5)

    ends = pieces.knots[[0, -1]]
    beyond = np.array([-3.0, 5.0])
    expected = reference(ends + beyond) if cyclic else reference(ends) + beyond[:, None] * reference(ends, 1)
    assert_allclose(spline(ends + beyond), expected, atol=1e-7)


def test_the_knots_of_many_values_do_not_depend_on_the_partitions():
    x = np.random.default_rng(0).gamma(2, size=130_000)
    whole = DistinctValues.of(x)
    parts = [DistinctValues.of(part) for part in np.split(x, [100, 70_000])]
    assert_array_equal((parts[2] + parts[0] + parts[1]).values, whole.values)
    assert len(whole) < len(x) / 2
    ranks = np.searchsorted(np.sort(x), whole.knots(5)) / len(x)
    assert_allclose(ranks, np.linspace(0, 1, 5), atol=0.01)


def test_bs_continues_its_polynomials_as_in_r():
    rows = pd.DataFrame({"x": np.linspace(0, 10, 40)})
    rows["y"] = rows.x**3 - 4 * rows.x + np.resize([1e-7, -1e-7], 40)
    fit = gc.glmer("y ~ splines::bs(x, df=5)", rows, "gaussian")
    new = pd.DataFrame({"x": [-2.0, 5.0, 13.0]})
    with pytest.warns(gc.DataWarning, match="beyond the range 0 to 10"):
        assert_allclose(fit.predict(new), new.x**3 - 4 * new.x, atol=1e-4)
    strict = gc.glmer("y ~ bs(x, df=5, extrapolation='raise')", rows, "gaussian")
    with pytest.raises(gc.DataError, match="extend beyond"):
        strict.predict(new)
