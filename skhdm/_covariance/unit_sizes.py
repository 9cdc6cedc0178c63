"""How the variance of a unit's error grows with its size: its rows, or its weight.

σ² is taken to be linear in the size m. It is constant if a cluster's rows are
independent, or a weight is a precision, and proportional if the rows are as one, or the
weight is a sampling weight. The share θ of the second kind is estimated.
"""

from typing import NamedTuple

import numpy as np

from skhdm._typing import Array

# θ is moved to the safe side by up to so many standard errors. That is reached as the
# units that carry an estimate grow beyond the others, which then say little about them.
_MOST_ERRORS, _ERRORS_PER_GAP = 1.5, 3


class SizeSums(NamedTuple):
    """Sums over units, under the weights u of the pooled variance.

    Attributes
    ----------
    plain, squared : ndarray of shape (5, n_targets)
        Those of u mᵏ and of u² mᵏ, for k from 0 to 4.
    by_size, fourths : ndarray of shape (K,)
        Those of u m e² and of u e⁴.
    """

    plain: Array
    squared: Array
    by_size: Array
    fourths: Array

    @classmethod
    def of(cls, sizes: Array, u: Array, squares: Array, weighted: Array) -> "SizeSums":
        """Take each unit's e², and the same times u."""
        powers = np.vander(sizes, 5, increasing=True).T
        fourths = np.einsum("gk,gk->k", weighted, squares)
        return cls(powers @ u, powers @ np.square(u), sizes @ weighted, fourths)

    def growth(
        self, target_of: Array, variances: Array, carrying: Array, between: Array
    ) -> Array:
        """Return the factor on σ² at the mean size of the units that carry each effect.

        ``between`` is the share of the target that is constant within units. The rest
        of it does not add up within one, and needs no allowance.
        """
        total = self.plain[0, target_of]
        _, mean, square, *_ = self.plain[:, target_of] / total
        _, _, m2, m3, m4 = self.squared[:, target_of] / total**2
        spread = np.maximum(square - mean**2, 1e-12 * mean**2)

        # The slope of e² on m, and its standard error if σ² were proportional to m.
        share = np.clip((self.by_size / total / variances - mean) * mean / spread, 0, 1)
        noise = np.maximum(self.fourths / total / variances**2 - 1, 0)
        leverage = np.maximum(m4 - 2 * mean * m3 + mean**2 * m2, 0)
        relative = mean / carrying
        gap = 1 - np.minimum(relative, 1 / relative)
        n_errors = np.minimum(_ERRORS_PER_GAP * gap**2, _MOST_ERRORS) * between
        margin = n_errors * np.sqrt(noise * leverage) / spread

        # The largest θ within that margin, which itself grows with θ.
        room = np.maximum(1 - margin * (1 - relative), 1e-12)
        safe = np.where(
            relative < 1, (share + margin * relative) / room, share - margin
        )
        return 1 + np.clip(safe, 0, 1) * (1 / relative - 1)
