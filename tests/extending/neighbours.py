from dataclasses import dataclass

import numpy as np

from skhdm import DoubleSelection
from skhdm._dependence.base import Dependence


@dataclass(frozen=True)
class Neighbours(Dependence):
    """Each row may depend on the next, with Bartlett's weight of one half."""

    needs_units = True
    window = 2
    label = "robust to dependent neighbours"

    def independent_parts(self, scores):
        in_order = np.zeros((scores.units.max() + 3, scores.values.shape[1]))
        in_order[scores.units + 1] = scores.values
        return (in_order[1:] + in_order[:-1]) / np.sqrt(2)


class SelectionAmongNeighbours(DoubleSelection):
    def _dependence(self, sample):
        return Neighbours()
