"""The inference interface of every estimator of effects."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skhdm._cautions import report
from skhdm._covariance.kinds import check_cov_type, choose_dependence
from skhdm._covariance.storage import check_family_size
from skhdm._data.checks import warn_of_frequencies
from skhdm._data.columns import Columns
from skhdm._data.partitions import Inputs
from skhdm._data.reading import NO_SPLITS, Splits, name_outcomes, read_inputs
from skhdm._data.sample import Sample
from skhdm._data.unit_labels import UnitLabels
from skhdm._dependence.base import Dependence
from skhdm._docs import document
from skhdm._effects.control_arm import describe_outcomes, marks_of_arms, possible_arms
from skhdm._effects.learner_scores import tabulate_predictions, tabulate_scores
from skhdm._estimators.base import (
    FIT_REQUESTS,
    SupervisedEstimator,
    refuse_fixed_effects,
)
from skhdm._estimators.sensitivity import Sensitivity
from skhdm._inference.facts import Facts, Method
from skhdm._inference.sources import Source
from skhdm._models.by_pattern import estimate_by_pattern, in_parts
from skhdm._models.finishing import Finished, finish
from skhdm._models.result import ModelResult
from skhdm._params import check_choice, check_flags
from skhdm._progress import verbosity
from skhdm._resampling.choice import (
    advise_on_tail,
    check_resampling,
    plan_draws,
    with_resampling,
)
from skhdm._typing import Array, Data
from skhdm._workers import Workers

Roles = dict[str, Array]
# Completion in notebooks reads Self as the class that defines the method.
Fitted = TypeVar("Fitted", bound="EffectsEstimator")


def _check_size(sample: Sample, n_targets: int) -> None:
    """Refuse, before any fit, a family that would not fit in memory."""
    rows, per_outcome = sample.rows, n_targets * (len(sample.groups) or 1)
    rank = rows.dependence.rank_bound(rows.n_clusters or rows.n_rows, per_outcome)
    for_selected = rows.n_features / 8  # selected_ has a byte for each column.
    check_family_size(per_outcome * len(sample.outcome_names), max(rank, for_selected))


class EffectsEstimator(Sensitivity, SupervisedEstimator):
    """An estimator that ends in an Inference record.

    A subclass names its columns' roles in ``_roles`` and computes in ``_estimate``.
    """

    __metadata_request__fit: ClassVar = FIT_REQUESTS | {"strata": True}
    _title: ClassVar[str]
    _absorbs_fixed_effects: ClassVar = True
    _can_permute: ClassVar = False
    missing_outcomes = "raise"
    resampling: str | None = None
    n_resamples = 10_000
    keep_scores = False
    cov_type: str
    weight_type: str

    def _roles(self, X: Data) -> Roles:
        """Check the parameters and return columns by role; the first are tested."""
        raise NotImplementedError

    def _estimate(self, sample: Sample, roles: Roles) -> ModelResult:
        """Return the effects and the predictor. It changes no attribute."""
        raise NotImplementedError

    def _coded(self, X: Data, roles: Roles) -> tuple[Data, Columns, Roles]:
        """Return X in numbers, with its columns and their roles."""
        return X, self._columns, roles

    def _own_columns(self, X: Data, y: Data) -> dict[int, Array]:
        """Return, by the places of some outcomes, the columns that no other may use."""
        return {}

    def _estimate_described(self, sample: Sample, roles: Roles) -> ModelResult:
        """Estimate on some outcomes' rows, and note what tables say of those."""
        result, targets = (
            self._estimate_subgroups(sample, roles),
            next(iter(roles.values())),
        )
        arms = roles.get("instrument", roles.get("instruments", targets))
        marks = marks_of_arms(sample, arms)
        described = describe_outcomes(sample, marks, len(targets))
        others = possible_arms(sample, marks)
        methods = [
            replace(one, possible_arms=others) for one in result.methods or [Method()]
        ]
        return replace(
            result, methods=methods, by_hypothesis=result.by_hypothesis | described
        )

    def _estimate_subgroups(self, sample: Sample, roles: Roles) -> ModelResult:
        """Estimate on everyone and on any subgroups."""
        return self._estimate(sample, roles)

    def _encode(self, y: Data, X: Data = None) -> Data:
        """Return y as numbers, with no index that would disagree with that of X."""
        return y

    @document
    def fit(
        self: Fitted,
        X: Data,
        y: Data,
        sample_weight: Data = None,
        clusters: Data = None,
        fixed_effects: Data = None,
        strata: Data = None,
    ) -> Fitted:
        """Estimate the effects and their covariance.

        Parameters
        ----------
        {X}
        y : array-like of shape (n_samples,) or (n_samples, n_outcomes)
            The outcome. A regressor takes several, and tests them as one family.
        {sample_weight}
        {clusters}
        {fixed_effects}
        {strata}

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit(Inputs(X, y, sample_weight, clusters, fixed_effects, strata))

    def _fit(self, inputs: Inputs, splits: Splits = NO_SPLITS) -> Self:
        is_verbose = bool(getattr(self, "verbose", False))
        with self._fitting(inputs.X) as X, verbosity(is_verbose):
            is_timed = self._check_cov_type(inputs)
            check_choice("missing_outcomes", self.missing_outcomes, ("raise", "drop"))
            if not self._absorbs_fixed_effects:
                refuse_fixed_effects(self, inputs.fixed_effects)
            check_resampling(self, X)
            check_flags(keep_scores=self.keep_scores)

            roles = self._roles(X)
            self._columns.check_disjoint(**roles)
            X, columns, roles = self._coded(X, roles)
            targets = next(iter(roles.values()))
            check_family_size(len(targets) * len(name_outcomes(inputs.y)), rank=1)

            inputs = inputs._replace(X=X, y=self._encode(inputs.y, X))
            drops_missing = self.missing_outcomes == "drop"
            sample = read_inputs(
                inputs,
                self.weight_type,
                columns,
                drops_missing,
                splits,
                is_timed,
                self._own_columns(X, inputs.y),
            )
            warn_of_frequencies(sample.rows, least_mean=1)
            dependence = self._dependence(sample)
            dependence = with_resampling(dependence, self.resampling, sample)
            sample = sample.assuming(replace(dependence, keeps_scores=self.keep_scores))
            _check_size(sample, len(targets))
            labels = UnitLabels.of(inputs, sample) if self.keep_scores else None
            self._store(sample, targets, self._estimate_all(sample, roles), labels)
        return self

    def _check_cov_type(self, inputs: Inputs) -> bool:
        """Tell whether the units are periods."""
        check_cov_type(self.cov_type, getattr(self, "max_lag", None), inputs)
        if self.cov_type == "HAC" and not hasattr(self, "max_lag"):
            raise ValueError(
                "cov_type='HAC' is for OLS, DoubleSelection, PartiallingOut and "
                f"RLassoIV. In {type(self).__name__}, pass long stretches of time as "
                "clusters."
            )
        return self.cov_type == "HAC"

    def _resolve_targets(self, X: Data, spec: Any, **taken: Array) -> Roles:
        """Return the roles with the targets first; None takes every free column."""
        columns = self._columns
        if spec is not None:
            return {"targets": columns.resolve("targets", spec, X), **taken}
        targets = columns.others(np.arange(0), *taken.values())
        if not len(targets):
            raise ValueError(
                f"No column is left to test: all {columns.count} feature(s) are in "
                f"{' or '.join(taken)}."
            )
        return {"targets": targets, **taken}

    def _workers(self) -> Workers:
        return Workers.checked(self.n_jobs)

    def _dependence(self, sample: Sample) -> Dependence:
        """Return which rows may be dependent."""
        return choose_dependence(sample, self.cov_type, getattr(self, "max_lag", None))

    def _estimate_all(self, sample: Sample, roles: Roles) -> ModelResult:
        """Estimate on the whole sample, or on each outcome's own rows."""
        patterns = in_parts(sample)
        if not patterns:
            return self._estimate_described(sample, roles)
        estimator = copy.copy(self)
        if isinstance(folds := getattr(self, "cv", None), Iterator):
            estimator.set_params(cv=list(folds))  # Every pattern reads them.
        return estimate_by_pattern(
            partial(estimator._estimate_described, roles=roles),
            replace(sample, patterns=patterns),
        )

    def _describe(self, sample: Sample, result: ModelResult) -> Facts:
        """Return what the estimator knows of the fit, besides its methods."""
        return Facts.of(self._title, sample, result.effects.counts)

    def _finish(
        self,
        sample: Sample,
        targets: Array,
        result: ModelResult,
        labels: UnitLabels | None,
    ) -> Finished:
        return finish(
            self._describe(sample, result),
            sample,
            sample.family(targets, by_subgroup=True),
            result,
            plan_draws(self) if self.resampling else None,
            advise_on_tail(self, sample.rows.dependence),
            labels,
        )

    def _store(
        self,
        sample: Sample,
        targets: Array,
        result: ModelResult,
        labels: UnitLabels | None,
    ) -> None:
        effects, n_outcomes = result.effects, len(sample.outcome_names)
        record, self._facts, cautions = self._finish(sample, targets, result, labels)
        self._inference = record.drawn()
        self._publish(self._inference)
        by_subgroup = targets.repeat(len(sample.groups) or 1)
        self.target_indices_ = np.tile(by_subgroup, n_outcomes)
        if effects.learner_scores:
            self.learner_scores_ = tabulate_scores(effects.learner_scores)
        if effects.learner_scores and labels:
            self.predictions_ = tabulate_predictions(
                effects.learner_scores, labels.rows
            )
        if effects.selected is not None:
            self.selected_ = effects.selected
        public = {
            k: v for k, v in result.by_hypothesis.items() if not k.startswith("_")
        }
        for name, value in (public | result.by_outcome).items():
            setattr(self, name, value.copy())
        self._leeway = effects.leeway if self._bounds_bias else None
        self._store_predictor(result.predictor, n_outcomes)
        self._has_fixed_effects = sample.rows.fixed_effects is not None
        report(cautions)

    def _source(self) -> Source:
        """Return what adjusters and displays read."""
        check_is_fitted(self)
        return Source(
            fitted=self,
            inference=self._inference,
            columns=self._columns,
            indices=self.target_indices_,
            default_family=np.arange(len(self.effects_)),
            facts=self._facts,
            cautions=self._cautions,
        )
