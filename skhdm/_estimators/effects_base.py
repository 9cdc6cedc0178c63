"""The inference interface of every estimator of effects."""

from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skhdm._covariance.sandwich import check_cov_type
from skhdm._data.partitions import Inputs
from skhdm._data.sample import Sample, name_outcomes
from skhdm._docs import document
from skhdm._effects.effects import Effects
from skhdm._estimators.base import SupervisedEstimator, refuse_fixed_effects
from skhdm._estimators.by_pattern import estimate_by_pattern
from skhdm._inference.record import Inference, check_family_size
from skhdm._inference.sources import Source
from skhdm._messages import caution, describe_failures
from skhdm._params import (
    check_choice,
)
from skhdm._progress import verbosity
from skhdm._report.cautions import describe_thin_support
from skhdm._report.results import Results
from skhdm._report.tables import describe_rows
from skhdm._typing import Array, Data
from skhdm._workers import Workers

Roles = dict[str, Array]

_NO_VARIANCE = "its scores cancel within every cluster or leave no residual"
_COVARIANCES = {
    ("robust", False): "heteroscedasticity-robust",
    ("robust", True): "cluster-robust (CR1)",
    ("HC3", False): "heteroscedasticity-robust (HC3)",
    ("HC3", True): "cluster jackknife (CR3)",
    ("nonrobust", False): "classical (nonrobust)",
}


class EffectsEstimator(Results, SupervisedEstimator):
    """An estimator that ends in an Inference record.

    A subclass names its columns' roles in ``_roles`` and computes in ``_estimate``.
    """

    _title: ClassVar[str]
    _absorbs_fixed_effects: ClassVar = True
    _set_names: tuple[str, ...] = ()
    missing_outcomes = "raise"
    cov_type: str
    weight_type: str

    def _roles(self, X: Data) -> Roles:
        """Check the parameters and return columns by role; the first are tested."""
        raise NotImplementedError

    def _estimate(self, sample: Sample, roles: Roles) -> Effects:
        """Return the effects, and store what ``predict`` needs."""
        raise NotImplementedError

    def _encode(self, y: Data) -> Data:
        """Return y as numbers."""
        return y

    @document
    def fit(
        self,
        X: Data,
        y: Data,
        sample_weight: Data = None,
        clusters: Data = None,
        fixed_effects: Data = None,
    ) -> Self:
        """Estimate the effects and their covariance.

        Parameters
        ----------
        {X}
        y : array-like of shape (n_samples,) or (n_samples, n_outcomes)
            The outcome. A regressor takes several, and tests them as one family.
        {sample_weight}
        {clusters}
        {fixed_effects}

        Returns
        -------
        self
            The fitted estimator.
        """
        with self._fitting(X) as X, verbosity(bool(getattr(self, "verbose", False))):
            check_cov_type(self.cov_type, clusters is not None)
            check_choice("missing_outcomes", self.missing_outcomes, ("raise", "drop"))
            if not self._absorbs_fixed_effects:
                refuse_fixed_effects(self, fixed_effects)
            roles = self._roles(X)
            self._columns.check_disjoint(**roles)
            targets = next(iter(roles.values()))
            check_family_size(len(targets) * len(name_outcomes(y)))
            inputs = Inputs(X, self._encode(y), sample_weight, clusters, fixed_effects)
            drops_missing = self.missing_outcomes == "drop"
            sample = Sample.read(inputs, self.weight_type, self._columns, drops_missing)
            if sample.by_pattern:
                effects = estimate_by_pattern(self, sample, roles)
            else:
                effects = self._estimate(sample, roles)
            self._store(sample, targets, effects)
        return self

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
        n_jobs: Any = self.n_jobs
        if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
            raise ValueError(
                f"n_jobs must be None or a non-zero integer; got {n_jobs!r}."
            )
        return Workers(self.n_jobs)

    def _store(self, sample: Sample, targets: Array, effects: Effects) -> None:
        rows, outcomes = sample.rows, sample.outcome_names
        names = sample.name_hypotheses(targets)
        has_variance = effects.covariance.diagonal() > 0
        failures = [
            cause or (None if is_positive else _NO_VARIANCE)
            for cause, is_positive in zip(effects.failures, has_variance, strict=True)
        ]
        failed = np.array([cause is not None for cause in failures])
        effects.estimates[failed] = np.nan
        effects.covariance[failed] = effects.covariance[:, failed] = np.nan
        df = effects.df
        if isinstance(df, np.ndarray) and np.ptp(df) == 0:
            df = float(df[0])
        self._inference = record = Inference(
            names, effects.estimates, effects.covariance, df
        )
        self._publish(record)
        self.target_indices_ = np.tile(targets, len(outcomes))
        self._set_names = tuple(sample.set_names)
        if effects.selected is not None:
            self.selected_ = effects.selected

        covariance = _COVARIANCES[self.cov_type, bool(rows.n_clusters)]
        if rows.two_way:
            covariance = f"two-way {covariance}"
        self._has_fixed_effects = rows.fixed_effects is not None
        self._facts = {
            "Outcome" if len(outcomes) == 1 else "Outcomes": ", ".join(outcomes),
            **describe_rows(sample),
            **effects.facts,
            "Covariance": f"{covariance}, {record.reference} reference",
        }
        cautions = describe_failures(names, failures) + effects.cautions
        if self.cov_type != "nonrobust":
            cautions += describe_thin_support(
                names, ~failed, effects, rows, self.cov_type
            )
        for message in cautions:
            caution(message)

    def _source(self) -> Source:
        """Return what adjusters and displays read."""
        check_is_fitted(self)
        return Source(
            fitted=self,
            inference=self._inference,
            columns=self._columns,
            indices=self.target_indices_,
            default_family=np.arange(len(self.effects_)),
            facts={"Model": self._title, **self._facts},
            cautions=list(self._cautions),
            set_names=self._set_names,
        )
