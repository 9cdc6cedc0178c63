"""What the double selections of generalised linear models share."""

from typing import ClassVar

from skhdm._data.sample import Sample
from skhdm._effects.effects import Effects
from skhdm._estimators import nuisance
from skhdm._estimators.base import require_memory
from skhdm._estimators.effects_base import EffectsEstimator, Roles
from skhdm._glm.families import Family
from skhdm._models.glm import GlmSelection
from skhdm._params import check_flags
from skhdm._typing import Array, ColumnSpec, Data


class GlmDoubleSelection(EffectsEstimator):
    """Double selection in the model of ``_family``."""

    _family: ClassVar[Family]
    _absorbs_fixed_effects = False
    always_include: ColumnSpec
    guard: bool
    targets: ColumnSpec

    def _roles(self, X: Data) -> Roles:
        require_memory(X, type(self).__name__)
        check_flags(guard=self.guard)
        always = nuisance.always_included(self._columns, X, self.always_include)
        return self._resolve_targets(X, self.targets, always_include=always)

    def _select(
        self, sample: Sample, roles: Roles
    ) -> tuple[Effects, list[tuple[Array, float]]]:
        """Return the effects, and each outcome's predictor of the index."""
        targets, always = roles["targets"], roles["always_include"]
        options = self.guard, self.cov_type, self._workers()
        return GlmSelection(self._family, targets, always, *options).fit(
            sample.without_absent_rows()
        )
