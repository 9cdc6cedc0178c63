"""An experiment's arms: their labels, their means and their lifts."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from skhdm._cautions import warn, warn_of
from skhdm._data.arm_labels import ArmLabels
from skhdm._data.columns import Columns
from skhdm._data.convert import as_pandas, holds_numbers, is_frame, require_memory
from skhdm._data.predict import apply_to_rows
from skhdm._data.sample import Sample
from skhdm._data.unit_labels import UnitLabels
from skhdm._estimators.base import Regressor
from skhdm._estimators.effects_base import EffectsEstimator, Roles
from skhdm._messages import listing
from skhdm._models.result import ModelResult
from skhdm._models.treatment.means import (
    MOST_EFFECTS,
    ArmMeans,
    control_shares,
    join_with_control,
)
from skhdm._models.treatment.subgroup_controls import lacks_moderators
from skhdm._report.estimates import Estimates
from skhdm._typing import Array, Data, Matrix
from skhdm.exceptions import InputWarning


def why_no_means(sample: Sample, roles: Roles) -> str:
    """Say what the arms' means would need, if this fit lacks it."""
    if "instrument" in roles:
        return (
            "a fit without an instrument. For those of the offer, fit it as treatment"
        )
    if sample.held.moderators is not None:
        return "a fit without moderators"
    count = (
        len(sample.outcome_names) * len(roles["treatment"]) * (len(sample.groups) or 1)
    )
    return f"a fit of at most {MOST_EFFECTS:,} effects" * (count > MOST_EFFECTS)


class ArmsEstimator(Regressor, EffectsEstimator):
    """An estimator of a treatment, which with ``control`` is one column of labels."""

    control: Any
    _arm_labels: ArmLabels | None = None
    _lacks_moderators = False

    def _estimate_all(self, sample: Sample, roles: Roles) -> ModelResult:
        self._without_means = why_no_means(sample, roles)
        return super()._estimate_all(sample, roles)

    def _coded(self, X: Data, roles: Roles) -> tuple[Data, Columns, Roles]:
        columns, (position, *others) = self._columns, roles["treatment"]
        self._arm_labels, name = None, columns.names[position]
        if self.control is not None:
            if others:
                raise ValueError(
                    "With control, treatment must be one column of labels."
                )
            self._arm_labels = arms = ArmLabels.of(X, position, name, self.control)
            roles = roles | {"treatment": arms.dummies(columns.count)}
            X, columns = arms.code(X), arms.coded_columns(columns)
        elif is_frame(X) and not holds_numbers(
            labels := as_pandas(X).iloc[:, position]
        ):
            raise ValueError(
                f"The treatment '{name}' holds text or categories. Name its control "
                "arm with control, which is one of "
                f"{listing(labels.dropna().unique())}."
            )

        return X, columns, roles

    def _apply(
        self, function: Callable[[Matrix], Array], X: Data, tail: tuple[int, ...] = ()
    ) -> Data:
        if self._lacks_moderators:
            warn(
                InputWarning,
                "Predictions give each row the means of the moderators that X lacks.",
            )
        if (arms := self._arm_labels) is None:
            return super()._apply(function, X, tail)
        require_memory(X, "A column of the arms' labels")
        coded, columns = (
            arms.code(self._check_new_rows(X)),
            arms.coded_columns(self._columns),
        )
        return apply_to_rows(function, coded, columns.names, tail)

    def _store(
        self,
        sample: Sample,
        targets: Array,
        result: ModelResult,
        labels: UnitLabels | None,
    ) -> None:
        super()._store(sample, targets, result, labels)
        names = [sample.names[target] for target in targets]
        if arms := self._arm_labels:
            self.target_indices_[:] = arms.position
            if hasattr(self, "selected_"):
                self.selected_ = self.selected_[:, : self._columns.count]
        self._lacks_moderators = bool(
            lacks_moderators(sample, np.arange(sample.rows.n_features)).any()
        )
        self._means = None
        if result.of_control is not None:
            patterns = np.zeros(len(sample.outcome_names), dtype=np.intp)
            for number, pattern in enumerate(sample.patterns):
                patterns[pattern.places] = number
            self._means = ArmMeans(
                self._inference,
                join_with_control(
                    self._inference, result.effects, result.of_control, labels
                ),
                sample.outcome_names,
                arms.names
                if arms
                else ["control" + " arm" * ("control" in names), *names],
                sample.groups,
                control_shares(sample, targets),
                patterns,
            )

    def _arm_means(self, method: str) -> ArmMeans:
        if (means := self._since_release("_means", method)) is None:
            raise ValueError(
                f"{method} needs {self._without_means or 'an effect that is not NaN'}."
            )
        return means

    def means(self) -> Estimates:
        """Return each outcome's mean in each arm, adjusted for the controls.

        Each is the mean that everyone, or a subgroup, would have in that arm. With
        ``estimand="att"`` it is that of the treated. So two means differ by the effect.

        Returns
        -------
        Estimates
            By outcome, then arm, then subgroup. The control arm comes first.
        """
        record = self._arm_means("means").means()
        return Estimates._of(
            record, self._facts.of_functions("means of the arms"), self._cautions
        )

    def lift(self, ratios: Mapping[str, tuple[Any, Any]] | None = None) -> Estimates:
        """Return each effect in percent of the control arm's mean.

        Tests and intervals are those of the means' log ratio. For a 0/1 outcome that is
        the risk ratio, which is ``1 + lift / 100``. Columns from before the experiment
        among the controls lower the errors, as CUPED does.

        Parameters
        ----------
        ratios : dict, default=None
            Further metrics that are one outcome's mean over another's, such as
            ``{"ctr": ("clicks", "sessions")}``. A row may have a zero in either.

        Returns
        -------
        Estimates
            For every outcome, and then every ratio. A lift is NaN, with a warning, if
            the control mean is within two errors of zero or the means differ in sign.

        Examples
        --------
        >>> import numpy as np
        >>> import pandas as pd
        >>> from skhdm import TreatmentEffect
        >>> rng = np.random.default_rng(0)
        >>> users = pd.DataFrame({"variant": rng.choice(["A", "B", "C"], 30_000)})
        >>> clicks = rng.poisson(np.where(users["variant"] == "B", 2.2, 2.0))
        >>> test = TreatmentEffect("variant", control="A", cov_type="floored")
        >>> test.fit(users, clicks).lift().conf_int().round()
                     lower  upper
        target
        variant = B    8.0   12.0
        variant = C   -1.0    3.0
        """
        record, cautions = self._arm_means("lift").lifts(ratios)
        warn_of(cautions)
        facts = self._facts.of_functions("lifts in percent, tested as log ratios")
        metrics = tuple(map(str, ratios or {}))  # They are built from the outcomes.
        of_fit = [replace(one, reaches=metrics) for one in self._cautions]
        return Estimates._of(record, facts, [*of_fit, *cautions])
