"""Type aliases."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# A NumPy array of any real type, or a float64 CSR array.
Matrix: TypeAlias = Any
# An array, a sparse matrix, or a pandas, polars or Dask object, as users pass it.
Data: TypeAlias = Any
# Whatever ColumnTransformer accepts as columns.
ColumnSpec: TypeAlias = Any
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
