"""scikit-learn's own checks of an estimator. docs/other-tools.md lists the same exceptions."""

import numpy as np
import pandas as pd
import pytest
from sklearn.utils.estimator_checks import check_estimator

import glmmcov as gc
from glmmcov.sklearn import GLMMClassifier, GLMMRegressor

UNMET = {
    "check_estimators_nan_inf": "a fit leaves out rows with a missing value",
    "check_sample_weight_equivalence_on_dense_data": "its data have more columns than rows",
    "check_sample_weight_equivalence_on_sparse_data": "its data have more columns than rows",
}
UNMET_BY_REGRESSOR = dict.fromkeys(
    ["check_regressors_no_decision_function", "check_sample_weights_not_overwritten", "check_sample_weights_shape"],
    "its columns reproduce the response exactly, so the likelihood has no maximum",
)


@pytest.mark.filterwarnings("ignore::glmmcov.GlmmcovWarning", "ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(("kind", "unmet"), [(GLMMClassifier, UNMET), (GLMMRegressor, UNMET | UNMET_BY_REGRESSOR)])
def test_the_estimators_pass(kind, unmet):
    results = check_estimator(kind("."), expected_failed_checks=unmet)
    assert sum(result["status"] == "passed" for result in results) > 45


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.normal(size=(200, 2)), rng.integers(10, size=200)])
    return X, X[:, 0] + rng.normal(size=10)[X[:, 2].astype(int)] + rng.normal(size=200)


@pytest.mark.parametrize("container", [np.array, np.ndarray.tolist, pd.DataFrame])
@pytest.mark.parametrize("kind", [GLMMClassifier, GLMMRegressor])
def test_columns_without_names_must_be_as_many_as_in_the_fit(data, kind, container):
    X, y = data
    model = kind("x0 + (1 | x2)").fit(container(X), y > 0)
    np.testing.assert_array_equal(model.predict(container(X)), model.predict(X))
    with pytest.raises(gc.DataError, match=r"X has 4 features, but .* is expecting 3"):
        model.predict(container(np.column_stack([np.arange(200), X])))


def test_named_columns_go_by_name_and_an_array_in_their_place_by_position(data):
    X, y = data
    frame = pd.DataFrame(X, columns=["a", "unused", "g"])
    model = GLMMRegressor("a + (1 | g)").fit(frame, y)
    expected = model.predict(frame)
    np.testing.assert_array_equal(model.predict(frame[["g", "a"]]), expected)
    with pytest.warns(gc.DataWarning, match="'a', 'unused', 'g', in that order"):
        np.testing.assert_array_equal(model.predict(X), expected)
    assert not hasattr(model.set_params(formula="x0").fit(X, y), "feature_names_in_")
