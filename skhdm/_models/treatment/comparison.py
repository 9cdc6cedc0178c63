"""The doubly robust score of one arm against the control arm."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from skhdm._typing import Array


class Comparison(NamedTuple):
    """One arm against the control arm. Arrays have an entry for each row.

    Attributes
    ----------
    arm : int
        Zero stands for the control arm's mean, in place of a difference.
    counted : ndarray
        One for the rows whose effect is wanted: all, or those of the arm.
    signed_weights : ndarray
        The inverse-probability weights: negative in arm 0, and zero in other arms.
    weight_gaps : ndarray
        A row's weight if it were in the arm, less that if it were in arm 0.
    """

    arm: int
    counted: Array
    signed_weights: Array
    weight_gaps: Array

    @classmethod
    def of(
        cls, arm: int, arms: Array, chances: Array, on_treated: bool
    ) -> "Comparison":
        """Take the clipped chances, of shape (n_rows, n_arms)."""
        own, control = chances[:, arm], chances[:, 0]
        weights, gaps = (
            (arms == arm) / own - (arms == 0) / control,
            1 / own + 1 / control,
        )
        if on_treated:
            return cls(arm, 1.0 * (arms == arm), weights * own, gaps * own)
        return cls(arm, np.ones(len(arms)), weights, gaps)

    def of_control(self) -> "Comparison":
        """Return the mean that the counted rows would have in the control arm."""
        return self._replace(arm=0, signed_weights=np.maximum(-self.signed_weights, 0))

    def take(self, rows: Array | slice) -> "Comparison":
        """Return it in some rows."""
        arm, counted, signed_weights, weight_gaps = self
        return Comparison(arm, counted[rows], signed_weights[rows], weight_gaps[rows])

    def doubly_robust(
        self, by_arm: Sequence[Array] | Mapping[int, Array], residuals: Array
    ) -> Array:
        """Return the score of the arm's effect on each column that the arms predict."""
        contrast = by_arm[self.arm] - by_arm[0] if self.arm else by_arm[0]
        scores = residuals * self.signed_weights[:, None]
        scores += contrast * self.counted[:, None]
        return scores
