"""R's model.matrix as a transformer."""

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn import get_config
from sklearn.base import TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skhdm._data.columns import Columns
from skhdm._data.convert import as_matrix, as_pandas, is_dask, is_frame
from skhdm._estimators.base import Estimator
from skhdm._formula.coding import FormulaCoding
from skhdm._messages import listing
from skhdm._params import check_flags
from skhdm._typing import Array, Data, Matrix


class Formula(TransformerMixin, Estimator):
    """Build a design matrix from a formula, as R's ``model.matrix`` does.

    Text and category columns become dummies, less a reference level. The result has
    no intercept and no constant columns, and new data get the coding of ``fit``.
    Missing values and unseen categories are errors. There is a warning for text that
    is mostly numbers, and for levels that differ only in how they were typed. It needs
    the ``formula`` extra.

    A formula can hold Python code, which is run, so use only formulas you trust.

    Parameters
    ----------
    formula : str
        The right-hand side, in the syntax of formulaic: ``a * b`` is
        ``a + b + a:b``, ``C(a)`` makes a category, ``I(a ** 2)`` or ``I(a ^ 2)``
        computes, ``.`` is every column, and backticks quote a name. The columns of an
        array are ``x0``, ``x1`` and so on.
    sparse : bool, default=False
        Return a DataFrame of sparse columns, which rules out polars output.

    Attributes
    ----------
    constant_columns_ : list of str
        The columns that were left out because they did not vary in ``fit``.
    n_features_in_ : int
        Number of columns in ``fit``.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if all are strings.

    Examples
    --------
    >>> import pandas as pd
    >>> from skhdm import Formula
    >>> people = pd.DataFrame({"female": [0, 1, 1, 0], "region": list("NSNS")})
    >>> Formula("female * region").fit_transform(people)
       female  region[T.S]  female:region[T.S]
    0     0.0          0.0                 0.0
    1     1.0          1.0                 1.0
    2     1.0          0.0                 0.0
    3     0.0          1.0                 0.0
    """

    def __init__(self, formula: str, *, sparse: bool = False) -> None:
        self.formula = formula
        self.sparse = sparse

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = []  # The result is a DataFrame.
        return tags

    def fit(self, X: Data, y: Data = None) -> Self:
        """Learn the categories' levels, and which columns are constant.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            The variables.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted transformer.
        """
        self.fit_transform(X)
        return self

    def fit_transform(self, X: Data, y: Data = None) -> pd.DataFrame:
        """Fit, and return the design matrix.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            The variables.
        y : None
            Ignored.

        Returns
        -------
        DataFrame
            Float64 columns, with the index of X.
        """
        with self._fitting(X) as X:
            check_flags(sparse=self.sparse)
            frame = self._as_frame(X)
            self._design = FormulaCoding(self.formula, frame, self.sparse)
            values = self._design.build(frame)
            names = np.array(self._design.column_names, dtype=object)
            spread = values.max(axis=0) - values.min(axis=0)
            varies = np.ravel(spread.toarray() if self.sparse else spread) > 0
            if not varies.any():
                raise ValueError(
                    f"The formula's columns are constant in {len(frame)} sample(s)."
                )
            self._kept, self._names = np.flatnonzero(varies), names[varies]
            self.constant_columns_ = [n for n in names[~varies] if n != "Intercept"]
            return self._as_result(values, frame.index)

    def transform(self, X: Data) -> pd.DataFrame:
        """Return the design matrix, with the columns of ``fit``.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            The variables. A DataFrame needs only those that the formula uses.

        Returns
        -------
        DataFrame
            Float64 columns, with the index of X.
        """
        check_is_fitted(self)
        frame = self._by_name(X)
        if frame is None:
            frame = self._as_frame(self._check_new_rows(X))
        return self._as_result(self._design.build(frame), frame.index)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return the names of the design's columns.

        Parameters
        ----------
        input_features : array-like of str, default=None
            Only checked against the columns of ``fit``.

        Returns
        -------
        ndarray of str objects
            The names.
        """
        check_is_fitted(self)
        if input_features is not None:
            fitted = getattr(self, "feature_names_in_", input_features)
            if list(input_features) != list(fitted):
                raise ValueError("input_features is not equal to feature_names_in_")
            if len(input_features) != self.n_features_in_:
                raise ValueError(
                    "input_features should have length equal to number of features "
                    f"({self.n_features_in_}), got {len(input_features)}"
                )
        return self._names.copy()

    def _by_name(self, X: Data) -> pd.DataFrame | None:
        """Return X as it is, if it has names and ``fit`` had variables to spare."""
        used = self._design.variables
        is_part = self._columns.labels is not None and len(used) < self._columns.count
        if not (is_part and is_frame(X)) or is_dask(X):
            return None
        columns = Columns.of(X)
        if columns.labels is None:
            return None
        if missing := [name for name in used if name not in columns.names]:
            raise ValueError(f"X lacks {listing(missing)}, which the formula uses.")
        return as_pandas(X).set_axis(columns.names, axis=1)

    def _as_frame(self, X: Data) -> pd.DataFrame:
        if is_dask(X) or sparse.issparse(X):
            raise TypeError(
                "Formula takes a table in memory, not sparse or Dask input."
            )
        if is_frame(X):
            frame = as_pandas(X)
        else:
            has_text = X.dtype.kind in "OUS" and any(isinstance(v, str) for v in X.flat)
            frame = pd.DataFrame(X if has_text else as_matrix(X)).infer_objects()
        return frame.set_axis(self._columns.names, axis=1)

    def _output_library(self) -> str:
        # scikit-learn has no public way to read what set_output chose.
        chosen = getattr(self, "_sklearn_output_config", {})
        return chosen.get("transform", get_config()["transform_output"])

    def _as_result(self, values: Matrix, index: pd.Index) -> pd.DataFrame:
        values, names = values[:, self._kept], list(self._names)
        if not sparse.issparse(values):
            return pd.DataFrame(values, index=index, columns=names, copy=False)
        if self._output_library() == "polars":
            raise ValueError(
                "sparse=True cannot give polars output, as polars has no sparse "
                "columns. Use sparse=False, or set_output(transform='pandas')."
            )
        # DataFrame.sparse.from_spmatrix would fill with NaN in pandas 3.
        by_column = sparse.csc_matrix(values)
        columns = {
            name: pd.arrays.SparseArray.from_spmatrix(by_column[:, [place]])
            for place, name in enumerate(names)
        }
        return pd.DataFrame(columns, index=index)
