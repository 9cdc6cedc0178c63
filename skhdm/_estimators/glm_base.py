"""What the double selections of generalised linear models share."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd

from skhdm._cautions import warn_of
from skhdm._data.convert import require_memory
from skhdm._data.predict import read_new_rows
from skhdm._data.sample import Sample
from skhdm._data.shared_variables import find_dummies
from skhdm._data.unit_labels import UnitLabels
from skhdm._docs import document
from skhdm._estimators import nuisance
from skhdm._estimators.effects_base import EffectsEstimator, Roles
from skhdm._glm.likelihoods import Likelihood
from skhdm._inference.facts import Facts
from skhdm._messages import counted
from skhdm._models.glm import GlmSelection
from skhdm._models.marginal import Margins, digest, why_no_margins
from skhdm._models.result import ModelResult
from skhdm._params import check_flags
from skhdm._report.estimates import Estimates
from skhdm._typing import Array, ColumnSpec, Data, Matrix
from skhdm.exceptions import StandardErrorWarning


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

    def _estimate_all(self, sample: Sample, roles: Roles) -> ModelResult:
        x, names, targets = sample.held.x, sample.names, roles["targets"]
        self._dummies: dict[int, list[int]] | None = find_dummies(x, names, targets)
        self._without_margins = why_no_margins(sample, targets, self._dummies)
        if self._without_margins:
            self._dummies = None
        return super()._estimate_all(sample, roles)

    def _estimate(self, sample: Sample, roles: Roles) -> ModelResult:
        targets, always = roles["targets"], roles["always_include"]
        model = GlmSelection(
            self._likelihood,
            targets,
            always,
            self.guard,
            self._workers(),
            self.pool_controls,
            self._dummies,
        )
        return model.fit(sample.without_absent_rows())

    def _store(
        self,
        sample: Sample,
        targets: Array,
        result: ModelResult,
        labels: UnitLabels | None,
    ) -> None:
        super()._store(sample, targets, result, labels)
        self._margins = None
        if result.marginal is not None and self._dummies is not None:
            of_margins = ModelResult(
                result.marginal, result.predictor, by_hypothesis=result.by_hypothesis
            )
            record, _, cautions = self._finish(sample, targets, of_margins, labels)
            x, weights = sample.held.x, sample.held.weights
            self._margins = Margins(
                replace(
                    record, outcome_spreads=result.by_hypothesis["_outcome_spreads"]
                ),
                [
                    one
                    for one in cautions
                    if one not in self._cautions or one.kind is StandardErrorWarning
                ],
                (digest(x),) if weights is None else (digest(x), digest(x, weights)),
                self._dummies,
                result.pooled,
            )

    @document
    def marginal_effects(self, X: Data, sample_weight: Data = None) -> Estimates:
        """Return the targets' average effects on the mean, as Stata's margins does.

        Each is the mean derivative, or for a 0/1 target the mean difference, in one
        regression on all the targets and every selected control. A level that
        :class:`Formula` coded is compared with its reference. The rows count as fixed.

        Parameters
        ----------
        X : array-like, sparse matrix or DataFrame of shape (n_samples, n_features)
            The rows to average over. Those of ``fit`` have their weights, gaps, scores
            and bootstrap. Others need a fit of one outcome, without ``resampling``.
        sample_weight : array-like of shape (n_samples,), default=None
            The weights of other rows. A weighted fit requires them.

        Returns
        -------
        Estimates
            In the outcome's own units. A target whose variable is in other columns too,
            as in a square or an interaction, is an error.

        Examples
        --------
        >>> import numpy as np
        >>> from skhdm import LogisticDoubleSelection
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(2000, 20))
        >>> y = X[:, 0] - X[:, 5] + rng.logistic(size=2000) > 0
        >>> model = LogisticDoubleSelection([0, 1], guard=True).fit(X, y)
        >>> model.marginal_effects(X).effects_.round(2)
        array([0.19, 0.  ])
        """
        margins: Margins | None = self._since_release("_margins", "marginal_effects")
        if margins is None:
            raise ValueError(self._without_margins)
        require_memory(X, "marginal_effects")
        names, targets = self._columns.names, pd.unique(self.target_indices_)
        x, weights = read_new_rows(self._check_new_rows(X), sample_weight, names)
        if not x.shape[0]:
            raise ValueError("X has no rows to average over.")
        used = np.union1d(targets, np.flatnonzero(self.selected_.any(axis=0)))
        is_estimated = ~np.isnan(margins.record.estimates).reshape(
            -1, len(targets)
        ).all(0)
        cautions = margins.check_targets(x, names, targets[is_estimated].tolist(), used)
        cautions += margins.cautions

        if margins.are_of(x, weights) or not is_estimated.any():
            record, rows = margins.record.drawn(), "the rows of the fit"
        elif weights is None and len(margins.digests) > 1:
            raise ValueError(
                "The fit was weighted, and these are not its rows. Pass their "
                "sample_weight too."
            )
        else:
            weights = np.ones(x.shape[0]) if weights is None else weights
            shares = weights / weights.sum() * self._exposures(x)
            record = margins.in_other_rows(self._likelihood, x, shares, targets)
            rows = counted(x.shape[0], "given row")
        warn_of(cautions)
        derived = f"marginal effects on the {self._mean}, averaged over {rows}"
        of_fit = [c for c in self._cautions if c.kind is not StandardErrorWarning]
        return Estimates._of(
            record, self._facts.of_functions(derived), of_fit + cautions
        )

    def _exposures(self, x: Matrix) -> Array:
        """Return what each row's mean is proportional to."""
        return np.ones(x.shape[0])

    def _describe(self, sample: Sample, result: ModelResult) -> Facts:
        facts = super()._describe(sample, result)
        return replace(facts, scale=self._scale, ratio=self._ratio)

    @property
    def _mean(self) -> str:
        """What marginal effects are effects on."""
        return "mean"

    @property
    def _scale(self) -> str:
        """What the effects are effects on."""
        raise NotImplementedError
