"""The method that weighs hidden confounding."""

from typing import Any, ClassVar

import numpy as np

from skhdm._docs import document
from skhdm._estimators.base import Estimator
from skhdm._inference.sensitivity import Shares
from skhdm._inference.sources import read_source
from skhdm._report.results import Results
from skhdm._report.sensitivity import summarise_sensitivity
from skhdm._report.summary import Summary
from skhdm._typing import Array, Seed


class Sensitivity(Results, Estimator):
    """An estimator of effects that may keep ``_leeway``, as ``Effects`` has it."""

    _bounds_bias: ClassVar = False

    def _known_leeway(self) -> Array:
        if not self._bounds_bias or getattr(self, "instrument", None) is not None:
            raise ValueError(
                "sensitivity is for OLS, DoubleSelection, PartiallingOut and "
                "TreatmentEffect without an instrument. Fit a linear model of the "
                "outcome, or with an instrument the effect of the instrument itself."
            )
        leeway = self._since_release("_leeway", "sensitivity")
        return (
            np.full((len(self._source().indices), 2), np.nan)
            if leeway is None
            else leeway
        )

    def _shares_like(self, like: Any) -> Shares:
        own, other = self._source(), read_source(like)
        if type(other.fitted) is not type(self):
            raise TypeError(
                f"like must be a fitted {type(self).__name__}; got a "
                f"{type(other.fitted).__name__}."
            )
        leeway, records = other.fitted._known_leeway(), (own.inference, other.inference)
        are_named = own.columns.labels is not None and other.columns.labels is not None
        names = [list(r.names) if are_named else len(r.names) for r in records]
        samples = [source.facts.sample for source in (own, other)]
        sizes = [one and (one.size.n, one.size.rows) for one in samples]
        spreads = [record.outcome_spreads for record in records]
        is_alike = names[0] == names[1] and sizes[0] == sizes[1]
        if is_alike and spreads[0] is not None and spreads[1] is not None:
            is_alike = np.allclose(
                spreads[0], spreads[1], rtol=1e-6, atol=0, equal_nan=True
            )
        if not is_alike or own.facts.outcomes != other.facts.outcomes:
            raise ValueError(
                "like must have the same rows, weights, outcomes and targets."
            )
        widths = [(s.columns.count, len(s.facts.set_names)) for s in (own, other)]
        has_others = are_named and not set(other.columns.names) <= set(
            own.columns.names
        )
        if has_others or not np.any(np.diff(widths, axis=0) < 0):
            raise ValueError(
                "like must lack some of this fit's controls or fixed effects, and have "
                "no others. Call sensitivity on the fit that has them all."
            )
        return Shares.gained(self._known_leeway(), leeway)

    @document
    def sensitivity(
        self,
        outcome_share: float = 0.03,
        target_share: float = 0.03,
        like: Any = None,
        level: float = 0.95,
        joint: bool = True,
        *,
        n_resamples: int = 10_000,
        random_state: Seed = None,
    ) -> Summary:
        """Return how far a confounder that was not measured could move each effect.

        It is for :class:`OLS`, :class:`DoubleSelection`, :class:`PartiallingOut` and
        :class:`TreatmentEffect` without an instrument, and needs no rows.

        Parameters
        ----------
        outcome_share : float, default=0.03
            The share that the confounder explains of the outcome's residual variance.
        target_share : float, default=0.03
            That of the target's. For :class:`TreatmentEffect` it is the confounder's
            share in the mean square of the true inverse-probability weights.
        like : estimator, default=None
            The same model, fitted without some controls. The shares are then those of
            a confounder that is as strong as these, for each hypothesis.
        level : float, default=0.95
            The coverage of the intervals, before they are widened.
        joint : bool, default=True
            Cover all the effects at once.
        {n_resamples}
        {random_state}

        Returns
        -------
        Summary
            ``bias_bound`` is the largest bias, and ``lower`` and ``upper`` allow for
            it. A confounder whose two shares both equal the ``robustness_value`` could
            bring the estimate to zero.

        Examples
        --------
        >>> from skhdm import OLS
        >>> from skhdm.datasets import make_toeplitz_regression
        >>> X, y = make_toeplitz_regression(500, random_state=0)
        >>> table = OLS([0, 1]).fit(X, y).sensitivity(0.1, 0.1).to_frame()
        >>> table[["effect", "bias_bound", "robustness_value"]].round(1)
                effect  bias_bound  robustness_value
        target
        x0         9.0         0.4               0.8
        x1         4.0         0.6               0.5
        """
        source, leeway = self._source(), self._known_leeway()
        for name, share in (
            ("outcome_share", outcome_share),
            ("target_share", target_share),
        ):
            if not (isinstance(share, int | float | np.number) and 0 <= share <= 1):
                raise ValueError(f"{name} must be from 0 to 1; got {share!r}.")
        shares = Shares(np.array(outcome_share), np.array(target_share))
        moves = np.zeros(len(leeway))
        if like is not None:
            shares = self._shares_like(like)
            moves = source.inference.estimates - read_source(like).inference.estimates
        intervals = self.conf_int(
            level, joint=joint, n_resamples=n_resamples, random_state=random_state
        )
        kind = f"{'joint' if joint else 'pointwise'} {100 * level:g}%"
        return summarise_sensitivity(source, leeway, shares, moves, intervals, kind)
