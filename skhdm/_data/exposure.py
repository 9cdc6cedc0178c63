"""An exposure: the column that a count's mean is proportional to."""

import numpy as np

from skhdm._data.sample import Sample
from skhdm._data.shared_variables import column_of
from skhdm._messages import counted
from skhdm._typing import Array, Matrix


def read_exposure(
    column: int, name: str, x: Matrix, rows: Array | slice = slice(None)
) -> Array:
    """Return the exposures of some rows, which must be positive."""
    values = column_of(x, column)[rows]
    if n_bad := int(np.count_nonzero(values <= 0)):
        raise ValueError(
            f"The exposure '{name}' is zero or negative in {counted(n_bad, 'row')}. "
            "Pass it as it is, not as its logarithm, and drop rows that have none."
        )
    return values


def as_rates(sample: Sample, column: int) -> Sample:
    """Return the outcomes per unit of exposure, weighted by it.

    Their Poisson likelihood is that of the counts with the offset log(exposure). The
    column becomes zeros, so that it is no control.
    """
    exposures = read_exposure(column, sample.names[column], sample.held.x)
    rates = sample.held.y / exposures[:, None]
    return sample.barring([column]).with_precision(exposures, rates)
