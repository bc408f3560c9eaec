"""Mixed models as scikit-learn estimators, for its pipelines, cross-validation and calibration."""

import re
from collections.abc import Hashable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse, special
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import assert_all_finite
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_consistent_length, check_is_fitted, column_or_1d

from glmmcov._memory import require_memory
from glmmcov.design import build_design
from glmmcov.design.columns.frames import Table
from glmmcov.engines.registry import EngineLike, resolve_engine
from glmmcov.errors import DataError, DataWarning, FormulaError, listing, require_choice, warn
from glmmcov.families import resolve_family
from glmmcov.results.fit import fit_design

__all__ = ["GLMMClassifier", "GLMMRegressor"]


class _CellError(DataError, TypeError):
    """A cell of an array is no number and no label, for which scikit-learn expects a TypeError."""


class _MixedModel(BaseEstimator):
    def __init__(
        self,
        formula: str,
        family: Any = "gaussian",
        *,
        link: Any = None,
        effects: str = "conditional",
        engine: EngineLike = "auto",
        options: Mapping[str, Any] | None = None,
        variables: Mapping[str, Any] | None = None,
    ) -> None:
        self.formula, self.family, self.link, self.effects = formula, family, link, effects
        self.engine, self.options, self.variables = engine, options, variables

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : DataFrame or array
            With the formula's columns, the groups among them. An array's columns are called x0, x1 and so on.
        y : array
            The response, matched to the rows by position.
        sample_weight : array, optional
            The model's `weights=`.

        Returns
        -------
        self

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> model = gc.sklearn.GLMMClassifier("leverage + (1 | quarter)").fit(loans, loans["default"])
        >>> list(model.fit_.fixef.index)
        ['Intercept', 'leverage']
        """
        require_choice("effects", self.effects, ("conditional", "zero", "marginal"))
        if not isinstance(self.formula, str) or "~" in self.formula.lstrip("~ "):
            raise FormulaError(
                "Give only the formula's right side, as in 'x + (1 | g)'. The response is fit(X, y)'s y."
            )
        frame = self._frame_to_fit(X)
        y = column_or_1d(y, warn=True)
        weights = None if sample_weight is None else np.asarray(sample_weight)
        check_consistent_length(frame, y, weights)
        if len(frame) == 1:
            raise DataError("X has only 1 sample, which is too few to fit a model to.")
        response = "y"
        while response in frame:
            response += "_"
        data = Table(frame.assign(**{response: self._response(y, weights)}), snapshot=True)
        formula = f"{response} ~ {self.formula.lstrip('~ ')}"
        family = resolve_family(self.family, self.link)
        design = build_design(formula, data, family, weights, None, self.variables or {})
        self.fit_ = fit_design(design, resolve_engine(self.engine, dict(self.options or {}), design))
        self._learn_columns(frame, _has_names(X))
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _frame_to_fit(self, X: Any) -> pd.DataFrame:
        frame = _frame(X)
        if not _has_names(X) and re.search(r"\bx\d+\b", self.formula):  # a DataFrame's columns may be mere numbers
            return frame.set_axis(_names_by_position(frame.shape[1]), axis=1)
        return frame

    def _learn_columns(self, frame: pd.DataFrame, has_names: bool) -> None:
        self._columns = list(frame.columns)
        self.n_features_in_ = len(self._columns)
        if has_names:
            self.feature_names_in_ = np.array(self._columns, dtype=object)
        elif hasattr(self, "feature_names_in_"):  # from an earlier fit
            del self.feature_names_in_

    def _frame_to_predict(self, X: Any) -> pd.DataFrame:
        """Return X under the names that the formula knows. Columns with no names can only go by their position."""
        frame = _frame(X)
        if _has_names(X):
            return frame
        name = type(self).__name__
        if frame.shape[1] != self.n_features_in_:
            raise DataError(
                f"X has {frame.shape[1]} features, but {name} is expecting {self.n_features_in_} features as input."
            )
        if hasattr(self, "feature_names_in_"):
            warn(
                f"X does not have valid feature names, but {name} was fitted with feature names. Its columns are "
                f"taken for {listing(self._columns)}, in that order.",
                DataWarning,
            )
        return frame.set_axis(self._columns, axis=1)

    def _response(self, y: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        return y

    def _mean(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "fit_")
        mean = self.fit_.predict(self._frame_to_predict(X), self.effects, new_levels="population").to_numpy()
        if np.isnan(mean).any():
            raise DataError(f"{np.isnan(mean).sum():,} rows lack a value that the formula needs. Impute those first.")
        return mean


class GLMMRegressor(RegressorMixin, _MixedModel):
    """A mixed model that predicts the mean response. A group that the fit has not seen gets no effect of its own.

    Parameters
    ----------
    formula : str
        The right side of a formula, such as "x + (1 | g)".
    family : str or Family, default "gaussian"
    link : str, optional
    effects : {"conditional", "zero", "marginal"}
        As for `Fit.predict`.
    engine : str or Engine
    options : dict, optional
        For the engine, such as `{"reml": False}`.
    variables : dict, optional
        Your own functions and constants that the formula names. It cannot see the caller's, since scikit-learn calls.

    Attributes
    ----------
    fit_ : Fit
        The fitted model, with its summary, tests and intervals.
    n_features_in_ : int
    feature_names_in_ : ndarray
        The columns of X, if it had names.
    """

    def predict(self, X: Any) -> np.ndarray:
        """Predict the mean response.

        Parameters
        ----------
        X : DataFrame or array

        Returns
        -------
        ndarray

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> model = gc.sklearn.GLMMRegressor("log_sales + (1 | quarter)", "gamma", link="log")
        >>> model.fit(loans, loans["exposure"]).predict(loans.head()).shape
        (5,)
        """
        return self._mean(X)


class GLMMClassifier(ClassifierMixin, _MixedModel):
    """A binomial mixed model for two classes. A group that the fit has not seen gets no effect of its own.

    Parameters
    ----------
    formula, link, effects, engine, options, variables
        As for `GLMMRegressor`.

    Attributes
    ----------
    classes_ : ndarray
        The two labels, sorted. The model is of the second one's probability.
    fit_, n_features_in_, feature_names_in_
        As in `GLMMRegressor`.
    """

    def __init__(
        self,
        formula: str,
        *,
        link: Any = None,
        effects: str = "conditional",
        engine: EngineLike = "auto",
        options: Mapping[str, Any] | None = None,
        variables: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(formula, "binomial", link=link, effects=effects, engine=engine, options=options)
        self.variables = variables

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _response(self, y: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        assert_all_finite(y, input_name="y")
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) != 2:
            raise DataError(f"Only binary classification is supported, and y has {len(self.classes_)} classes.")
        if weights is not None and weights.shape == y.shape and len(np.unique(codes[weights != 0])) == 1:
            raise DataError("Only one class has any rows whose weight is not zero.")
        return codes

    def predict_proba(self, X: Any) -> np.ndarray:
        """Predict the probability of each class.

        Parameters
        ----------
        X : DataFrame or array

        Returns
        -------
        ndarray
            With a column for each of `classes_`.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> model = gc.sklearn.GLMMClassifier("leverage + (1 | quarter)").fit(loans, loans["default"])
        >>> model.predict_proba(loans.head()).shape
        (5, 2)
        """
        probability = self._mean(X)
        return np.column_stack([1 - probability, probability])

    def decision_function(self, X: Any) -> np.ndarray:
        """Predict the log odds of the second class, whatever the link.

        Parameters
        ----------
        X : DataFrame or array

        Returns
        -------
        ndarray
            Positive where that class is the likelier.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> model = gc.sklearn.GLMMClassifier("leverage + (1 | quarter)").fit(loans, loans["default"])
        >>> bool((model.decision_function(loans) < 0).all())
        True
        """
        return special.logit(np.clip(self._mean(X), np.finfo(float).tiny, 1 - np.finfo(float).epsneg))

    def predict(self, X: Any) -> np.ndarray:
        """Predict the likelier class.

        Parameters
        ----------
        X : DataFrame or array

        Returns
        -------
        ndarray

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> model = gc.sklearn.GLMMClassifier("leverage + (1 | quarter)").fit(loans, loans["default"])
        >>> model.predict(loans.head(3)).tolist()
        [0, 0, 0]
        """
        is_second = self._mean(X) > 0.5
        return self.classes_[is_second.astype(int)]


def _is_table(X: Any) -> bool:
    return hasattr(X, "columns") or (isinstance(X, Mapping) and not sparse.issparse(X))  # one sparse format is a dict


def _has_names(X: Any) -> bool:
    """Return whether X is a table whose columns have names, and not only numbers."""
    if not isinstance(X, pd.DataFrame):
        return _is_table(X)
    return any(isinstance(name, str) for name in X.columns)


def _names_by_position(count: int) -> list[str]:
    return [f"x{position}" for position in range(count)]


def _frame(X: Any) -> pd.DataFrame:
    """Return any table, or array, as a DataFrame whose rows go by position."""
    if _is_table(X):
        table = Table(X)
        return pd.DataFrame({name: table.column(name) for name in table.columns})
    if sparse.issparse(X):
        require_memory(8.0 * X.shape[0] * X.shape[-1], "X as a dense array", "Pass only the formula's columns.")
        X = X.toarray()
    # In a list of rows, NumPy would turn the numbers into text if any column held labels.
    array = np.asarray(X, dtype=object if isinstance(X, list | tuple) else None)
    if array.ndim != 2:
        raise DataError(f"X must be a table or a 2D array, but its shape is {array.shape}. Reshape your data.")
    try:
        check_array(array, dtype=None, ensure_all_finite=False)  # refuses what is empty or complex, in its own words
    except ValueError as error:
        raise DataError(str(error).splitlines()[0]) from error
    if array.dtype == object:
        for kind in set(map(type, array.flat)):
            if not issubclass(kind, Hashable):
                raise _CellError(f"Each cell of the X argument must be a string or a number, not a {kind.__name__}.")
    return pd.DataFrame(array, columns=_names_by_position(array.shape[1])).infer_objects()
