"""Instrumental variables with many controls or many instruments."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils import Tags

from skhdm._data.predict import linear_values
from skhdm._data.sample import Sample
from skhdm._docs import document
from skhdm._estimators import nuisance
from skhdm._estimators.base import Regressor, require_memory
from skhdm._estimators.effects_base import EffectsEstimator, Roles
from skhdm._models.instruments import InstrumentModel
from skhdm._models.shared import learners
from skhdm._models.shared.effects import Effects, as_mask
from skhdm._models.shared.predictions import Predictor
from skhdm._models.two_stage import (
    TwoStageFit,
    two_stage_least_squares,
)
from skhdm._params import check_flags
from skhdm._typing import Array, ColumnSpec, Data, Matrix, Seed

_SELECTIONS = {
    (True, True): "controls and instruments",
    (True, False): "controls",
    (False, True): "instruments",
}


def _structural_values(slopes: Callable, baseline: Callable, x: Matrix) -> Array:
    return slopes(x) + baseline(x)


@document
class RLassoIV(Regressor, EffectsEstimator):
    """Instrumental variables, selecting among controls, instruments or both.

    All targets are endogenous and enter one equation. Columns of X with no other role
    are controls. With no selection this is two-stage least squares. It is hdm's
    ``rlassoIV``.

    Parameters
    ----------
    targets : column spec
        The endogenous columns.
    instruments : column spec
        The excluded instruments; at least as many as there are targets.
    select_controls : bool, default=True
        False uses every control, by least squares.
    select_instruments : bool, default=True
        False uses every instrument.
    learner : regressor, default=None
        What selects or predicts. None means :class:`RLasso`. Unused, like ``cv``, if
        nothing is selected.
    {always_include}
    {cv}
    {cov_type}
    {weight_type}
    {missing_outcomes}
    {n_jobs}
    {fold_random_state}

    Attributes
    ----------
    {effects}
    first_stage_f_ : ndarray of shape (n_hypotheses,)
        The first-stage F statistic of each hypothesis's target, given the other
        targets. Below 10 there is a warning.
    {selected}
    selected_instruments_ : ndarray of bool of shape (n_hypotheses, n_features)
        The instruments for each hypothesis's target, where a lasso selects them.
    coef_, intercept_ : ndarray and float
        The structural equation, which ``predict`` uses; zero on the instruments. Absent
        where another learner stands for the controls.
    {features_in}

    Examples
    --------
    >>> import numpy as np
    >>> from skhdm import RLassoIV
    >>> rng = np.random.default_rng(0)
    >>> X, confounder = rng.normal(size=(1000, 60)), rng.normal(size=1000)
    >>> X[:, 0] += X[:, 1] + X[:, 30] + confounder
    >>> y = 2 * X[:, 0] + X[:, 30] + confounder
    >>> model = RLassoIV(targets=0, instruments=slice(1, 20)).fit(X, y)
    >>> model.conf_int().round(2)
            lower  upper
    target
    x0       1.97   2.08
    """

    _title = "Instrumental variables"

    def __init__(
        self,
        targets: ColumnSpec,
        instruments: ColumnSpec,
        *,
        select_controls: bool = True,
        select_instruments: bool = True,
        learner: Any = None,
        always_include: ColumnSpec = None,
        cv: Any = None,
        cov_type: str = "robust",
        weight_type: str = "auto",
        missing_outcomes: str = "raise",
        n_jobs: int | None = None,
        verbose: bool = False,
        random_state: Seed = None,
    ) -> None:
        self.targets = targets
        self.instruments = instruments
        self.select_controls = select_controls
        self.select_instruments = select_instruments
        self.learner = learner
        self.always_include = always_include
        self.cv = cv
        self.cov_type = cov_type
        self.weight_type = weight_type
        self.missing_outcomes = missing_outcomes
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = (
            True  # A causal equation need not predict well.
        )
        return tags

    def _roles(self, X: Data) -> Roles:
        require_memory(X, "RLassoIV")
        check_flags(
            select_controls=self.select_controls,
            select_instruments=self.select_instruments,
        )
        nuisance.check_learner("learner", self.learner)
        columns = self._columns
        targets = columns.resolve("targets", self.targets, X)
        instruments = columns.resolve("instruments", self.instruments, X)
        if len(instruments) < len(targets):
            raise ValueError(
                f"{len(targets)} targets need at least as many instruments; got "
                f"{len(instruments)}."
            )
        always = nuisance.always_included(columns, X, self.always_include, self.learner)
        return {
            "targets": targets,
            "instruments": instruments,
            "always_include": always,
        }

    def _estimate(self, sample: Sample, roles: Roles) -> Effects:
        selection = _SELECTIONS.get((self.select_controls, self.select_instruments))
        seed = nuisance.seed_of(self.random_state)
        learner = nuisance.prepare_learner(self.learner, sample, seed)
        folds = (
            nuisance.folds_for(self.cv, [learner], sample, seed) if selection else None
        )
        sample = sample.without_absent_rows()
        model = InstrumentModel(
            targets=roles["targets"],
            instruments=roles["instruments"],
            controls=self._columns.others(*roles.values()),
            select_controls=self.select_controls,
            select_instruments=self.select_instruments,
            predictor=Predictor(
                learner, roles["always_include"], folds, self._workers()
            ),
        )
        fit = two_stage_least_squares(sample, model, self.cov_type)
        self._store_equation(sample, model, fit)
        effects, n_outcomes = fit.effects, len(sample.outcomes)
        self.first_stage_f_ = np.tile(fit.strengths, n_outcomes)
        used = f"{len(model.instruments):,}"
        if (chosen := fit.residuals.chosen) is not None:
            mask = as_mask(chosen * n_outcomes, self.n_features_in_, model.targets[:0])
            self.selected_instruments_ = mask
            used = f"{mask.any(axis=0).sum()} selected of {used}"
        effects.facts["Selection"] = "none (two-stage least squares)"
        if selection:
            by = nuisance.describe_learner(learner, folds)
            effects.facts["Selection"] = f"{selection}, by {by}"
        effects.facts["Instruments"] = used
        effects.report_strength([sample.names[d] for d in model.targets], fit.strengths)
        return effects

    def _store_equation(
        self, sample: Sample, model: InstrumentModel, fit: TwoStageFit
    ) -> None:
        """Add to the targets' part what the controls explain of the rest."""
        slopes, controls_fit = fit.slopes.T, fit.residuals.predictions
        coef = np.zeros((len(slopes), self.n_features_in_))
        coef[:, model.targets] = slopes
        if controls_fit.coef is None or controls_fit.intercept is None:
            rest = sample.held.y - linear_values(coef, 0.0, sample.held.x)
            baseline = learners.fit_outcomes(
                model.predictor.learner,
                sample,
                model.controls,
                model.predictor.always,
                rest,
            )
            targets_part = partial(
                linear_values, coef[0] if len(coef) == 1 else coef, 0.0
            )
            self._store_function(
                partial(_structural_values, targets_part, baseline), sample
            )
            return
        fitted = np.column_stack([controls_fit.coef, controls_fit.intercept])
        of_outcomes, of_targets, _ = np.split(fitted, np.cumsum(slopes.shape))
        rest = of_outcomes - slopes @ of_targets
        self._store_predictors(list(zip(coef + rest[:, :-1], rest[:, -1], strict=True)))
