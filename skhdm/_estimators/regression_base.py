"""What OLS and double selection share: subgroups, and controls of an outcome's own."""

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np

from skhdm._data.columns import Columns
from skhdm._data.partitions import Inputs
from skhdm._data.reading import Splits, name_outcomes
from skhdm._data.sample import Sample
from skhdm._docs import document
from skhdm._estimators.base import FIT_REQUESTS, Regressor
from skhdm._estimators.effects_base import EffectsEstimator, Fitted, Roles
from skhdm._models.by_subgroup import estimate_by_subgroup
from skhdm._models.result import ModelResult
from skhdm._typing import Array, ColumnSpec, Data


class LeastSquaresEstimator(Regressor, EffectsEstimator):
    """An estimator whose effects are coefficients of least squares."""

    __metadata_request__fit: ClassVar = FIT_REQUESTS | {
        "strata": True,
        "subgroups": True,
    }
    _can_permute = True
    _bounds_bias = True
    targets: ColumnSpec
    outcome_controls: Any

    @document
    def fit(
        self: Fitted,
        X: Data,
        y: Data,
        sample_weight: Data = None,
        clusters: Data = None,
        fixed_effects: Data = None,
        strata: Data = None,
        subgroups: Data = None,
    ) -> Fitted:
        """Estimate the effects and their covariance.

        Parameters
        ----------
        {X}
        y : array-like of shape (n_samples,) or (n_samples, n_outcomes)
            The outcome, or several that are tested as one family.
        {sample_weight}
        {clusters}
        {fixed_effects}
        {strata}
        {subgroups}

        Returns
        -------
        self
            The fitted estimator.
        """
        inputs = Inputs(X, y, sample_weight, clusters, fixed_effects, strata)
        return self._fit(inputs, Splits(subgroups))

    def _controls_by_outcome(self, X: Data) -> dict[Any, Array]:
        given = {} if self.outcome_controls is None else self.outcome_controls
        if not isinstance(given, Mapping):
            raise TypeError(
                "outcome_controls must map outcomes to columns, such as "
                f"{{'wage': ['wage_before']}}; got {given!r}."
            )
        return {
            outcome: self._columns.resolve("outcome_controls", spec, X, required=False)
            for outcome, spec in given.items()
        }

    def _roles_beside(self, X: Data, **taken: Array) -> Roles:
        """Return the roles, given those besides targets and the outcomes' own."""
        own = [*self._controls_by_outcome(X).values()]
        if own:  # They may be always included too.
            taken["outcome_controls"] = np.setdiff1d(
                np.concatenate(own), np.concatenate([own[0][:0], *taken.values()])
            )
        return self._resolve_targets(X, self.targets, **taken)

    def _own_columns(self, X: Data, y: Data) -> dict[int, Array]:
        known = Columns(len(names := name_outcomes(y)), names, "outcome")
        return {
            int(known.resolve("outcome_controls", [outcome])[0]): columns
            for outcome, columns in self._controls_by_outcome(X).items()
        }

    def _estimate_subgroups(self, sample: Sample, roles: Roles) -> ModelResult:
        estimate = partial(self._estimate, roles=roles)
        return (
            estimate_by_subgroup(estimate, sample)
            if sample.groups
            else estimate(sample)
        )
