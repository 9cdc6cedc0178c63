"""What the double selections of generalised linear models share."""

from dataclasses import replace
from typing import ClassVar

from skhdm._data.convert import require_memory
from skhdm._data.sample import Sample
from skhdm._estimators import nuisance
from skhdm._estimators.effects_base import EffectsEstimator, Roles
from skhdm._glm.likelihoods import Likelihood
from skhdm._inference.facts import Facts
from skhdm._models.glm import GlmSelection
from skhdm._models.result import ModelResult
from skhdm._params import check_flags
from skhdm._typing import ColumnSpec, Data


class GlmDoubleSelection(EffectsEstimator):
    """Double selection in the model of ``_likelihood``."""

    _likelihood: ClassVar[Likelihood]
    _ratio: ClassVar[str]
    always_include: ColumnSpec

    guard: bool
    pool_controls: bool
    targets: ColumnSpec

    def _roles(self, X: Data) -> Roles:
        require_memory(X, type(self).__name__)
        check_flags(guard=self.guard, pool_controls=self.pool_controls)
        return self._resolve_targets(X, self.targets, **self._other_roles(X))

    def _other_roles(self, X: Data) -> Roles:
        """Return the columns that are no targets."""
        always = nuisance.always_included(self._columns, X, self.always_include)
        return {"always_include": always}

    def _estimate(self, sample: Sample, roles: Roles) -> ModelResult:
        targets, always = roles["targets"], roles["always_include"]
        model = GlmSelection(
            self._likelihood,
            targets,
            always,
            self.guard,
            self._workers(),
            self.pool_controls,
        )
        return model.fit(sample.without_absent_rows())

    def _describe(self, sample: Sample, result: ModelResult) -> Facts:
        facts = super()._describe(sample, result)
        return replace(facts, scale=self._scale, ratio=self._ratio)

    @property
    def _scale(self) -> str:
        """What the effects are effects on."""
        raise NotImplementedError
