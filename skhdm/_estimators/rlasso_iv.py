"""Instrumental variables with many controls or many instruments."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Tags

from skhdm._data.predict import LinearFit, linear_values
from skhdm._data.sample import Sample
from skhdm._docs import document
from skhdm._effects.effects import Effects
from skhdm._effects.failures import EXACT_FIT
from skhdm._effects.first_stage import Strength, report_strength
from skhdm._effects.hypotheses import as_mask
from skhdm._effects.identification import find_spanned
from skhdm._estimators import nuisance
from skhdm._estimators.base import Regressor, per_outcome, require_memory
from skhdm._estimators.effects_base import EffectsEstimator, Roles
from skhdm._guard.instruments import check_instruments, with_guarded_controls
from skhdm._inference.confidence_set import confidence_set
from skhdm._messages import listing, warn
from skhdm._models.iv.residuals import InstrumentModel
from skhdm._models.iv.two_stages import (
    TwoStageFit,
    two_stage_least_squares,
)
from skhdm._models.result import ModelResult
from skhdm._nuisance import learners
from skhdm._nuisance.predictions import Predictor, mean_fit
from skhdm._nuisance.repeats import Repeat, median_effects, median_of, run_repeats
from skhdm._params import check_between, check_count, check_flags
from skhdm._passes.table import GramTable
from skhdm._typing import Array, ColumnSpec, Data, Matrix, Seed
from skhdm._workers import Workers

_SELECTIONS = {
    (True, True): "controls and instruments",
    (True, False): "controls",
    (False, True): "instruments",
}


def _structural_values(slopes: Callable, baseline: Callable, x: Matrix) -> Array:
    return slopes(x) + baseline(x)


def _fit_repeat(
    sample: Sample,
    table: GramTable,
    model: InstrumentModel,
    repeat: Repeat,
    workers: Workers,
) -> TwoStageFit:
    predictor = Predictor(repeat.learners[0], table.absorbed, repeat.folds, workers)
    # Each repeat learns its own products, and leaves the others' table alone.
    table, model = copy.copy(table), replace(model, predictor=predictor)
    return two_stage_least_squares(sample, table, model)


def _structural_equation(
    sample: Sample,
    model: InstrumentModel,
    fits: Sequence[TwoStageFit],
    effects: Effects,
) -> list[LinearFit] | Callable:
    """Add to the targets' part what the controls explain of the rest."""
    slopes = fits[0].slopes.T  # Finite, even where an effect is NaN.
    estimates = effects.estimates.reshape(slopes.shape)
    slopes = np.where(np.isnan(estimates), slopes, estimates)
    coef = np.zeros((len(slopes), sample.rows.n_features))
    coef[:, model.targets] = slopes

    if fits[0].predictions.coef is None:
        rest = sample.held.y - linear_values(coef, 0.0, sample.held.x)
        learner, always = model.predictor.learner, model.predictor.always
        baseline = learners.fit_outcomes(learner, sample, model.controls, always, rest)
        targets_part = partial(linear_values, per_outcome(coef), 0.0)
        return partial(_structural_values, targets_part, baseline)

    fitted = np.column_stack(mean_fit([fit.predictions for fit in fits]))
    of_outcomes, of_targets, _ = np.split(fitted, np.cumsum(slopes.shape))
    rest = of_outcomes - slopes @ of_targets
    return list(map(LinearFit, coef + rest[:, :-1], rest[:, -1]))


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
        What selects or predicts. None means :class:`RLasso`. Unused, like ``cv`` and
        ``n_repeats``, if nothing is selected.
    {always_include}
    {cv}
    {n_repeats}
    {linear_cov_type}
    {weight_type}
    {missing_outcomes}
    {n_jobs}
    {fold_random_state}
    {bootstrap}
    {guard}
    {max_lag}

    Attributes
    ----------
    {effects}
    first_stage_f_ : ndarray of shape (n_hypotheses,)
        The first-stage F statistic of each hypothesis's target, given the other
        targets. Below 10 there is a warning; see :meth:`conf_set`.
    {selected}
    selected_instruments_ : ndarray of bool of shape (n_hypotheses, n_features)
        The instruments for each hypothesis's target, where a lasso selects them.
    coef_, intercept_ : ndarray and float
        The structural equation, which ``predict`` uses; zero on the instruments. Absent
        where another learner stands for the controls.
    {learner_scores}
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
        n_repeats: int = 1,
        cov_type: str = "robust",
        weight_type: str = "auto",
        missing_outcomes: str = "raise",
        n_jobs: int | None = None,
        verbose: bool = False,
        random_state: Seed = None,
        resampling: str | None = None,
        n_resamples: int = 10_000,
        guard: bool = False,
        max_lag: int | None = None,
    ) -> None:
        self.targets = targets
        self.instruments = instruments
        self.select_controls = select_controls
        self.select_instruments = select_instruments
        self.learner = learner
        self.always_include = always_include
        self.cv = cv
        self.n_repeats = n_repeats
        self.cov_type = cov_type
        self.weight_type = weight_type
        self.missing_outcomes = missing_outcomes
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state
        self.resampling = resampling
        self.n_resamples = n_resamples
        self.guard = guard
        self.max_lag = max_lag

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        # A causal equation need not predict well.
        tags.regressor_tags.poor_score = True
        return tags

    def _roles(self, X: Data) -> Roles:
        require_memory(X, "RLassoIV")
        check_flags(
            select_controls=self.select_controls,
            select_instruments=self.select_instruments,
        )
        check_count("n_repeats", self.n_repeats)
        nuisance.check_learner("learner", self.learner)
        nuisance.check_guard(self.guard, learner=self.learner)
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

    def _estimate(self, sample: Sample, roles: Roles) -> ModelResult:
        selection = _SELECTIONS.get((self.select_controls, self.select_instruments))
        repeats = nuisance.plan_repeats(
            self, [self.learner], sample, is_used=bool(selection)
        )
        sample, workers = sample.without_absent_rows(), self._workers()
        folds, (learner,) = repeats[0]
        table = GramTable(sample.rows, roles["always_include"])
        controls, given = self._columns.others(*roles.values()), roles["instruments"]
        is_spanned = find_spanned(table, controls, given, self.select_controls)
        model = InstrumentModel(
            targets=roles["targets"],
            instruments=given[~is_spanned],
            controls=controls,
            select_controls=self.select_controls,
            select_instruments=self.select_instruments,
            predictor=Predictor(learner, table.absorbed, folds, workers),
        )
        report, varies = "not needed, as every control is used", table.varies
        if self.guard and self.select_controls:
            model, report = with_guarded_controls(sample, table, model)
            table = GramTable(sample.rows, model.predictor.always)

        step = partial(_fit_repeat, sample, table, model)
        n_problems = len(sample.outcomes) + len(model.targets) + len(model.instruments)
        fits = run_repeats(step, repeats, sample, n_problems, workers)
        names = sample.name_hypotheses(model.targets)
        effects = median_effects([fit.effects for fit in fits], names)
        is_spanned_by_guard = (varies > table.varies)[sample.outcomes]
        for place in np.flatnonzero(is_spanned_by_guard.repeat(len(model.targets))):
            effects.failures[place] = EXACT_FIT
        fitted = ModelResult(
            effects, _structural_equation(sample, model, fits, effects)
        )

        effects.facts["Selection"] = "none (two-stage least squares)"
        if selection:
            by = nuisance.describe_learner(learner, repeats)
            effects.facts["Selection"] = f"{selection}, by {by}"
        self._report_instruments(sample, model, fits, fitted)
        if self.guard:
            self._report_guard(model, fitted, report)
        elif effects.selected is not None:
            check_instruments(sample, table, model, fits[0].chosen, effects)
        if is_spanned.any():
            spanned = listing(sample.names[z] for z in given[is_spanned])
            effects.facts["Instruments"] += f"; not {spanned}, which the controls span"
        return fitted

    def _report_guard(
        self, model: InstrumentModel, fitted: ModelResult, report: str
    ) -> None:
        """Count the guard's controls as selected, and charge for them."""
        effects, always = fitted.effects, model.predictor.always
        effects.facts["Guard"] = report
        if not self.select_controls:
            return
        shape = len(effects.estimates), self.n_features_in_
        if effects.selected is None:
            effects.selected = np.tile(np.isin(range(shape[1]), always), (shape[0], 1))
        if self.select_instruments and not model.select_instruments:
            chosen = np.isin(range(shape[1]), model.instruments)
            fitted.by_hypothesis["selected_instruments_"] = np.tile(
                chosen, (shape[0], 1)
            )
        n_coefficients = 1 + len(model.targets) + effects.selected.sum(axis=1)
        effects.use_residual_df(np.maximum(effects.counts.n - n_coefficients, 1))

    def _report_instruments(
        self,
        sample: Sample,
        model: InstrumentModel,
        fits: Sequence[TwoStageFit],
        fitted: ModelResult,
    ) -> None:
        """Add which instruments were used, their strength, and their moments."""
        effects, n_outcomes = fitted.effects, len(sample.outcomes)
        used = f"{len(model.instruments):,}"
        if masks := [
            as_mask(fit.chosen * n_outcomes, self.n_features_in_, model.targets[:0])
            for fit in fits
            if fit.chosen is not None
        ]:
            chosen = np.logical_or.reduce(masks)
            fitted.by_hypothesis["selected_instruments_"] = chosen
            used = f"{chosen.any(axis=0).sum()} selected of {used}"
        effects.facts["Instruments"] = used

        fitted.by_outcome["_instrument_moments"] = [
            [one for one in by_repeat if one]
            for by_repeat in zip(*(fit.moments for fit in fits), strict=True)
        ]
        advice = "With one target, conf_set would hold nonetheless."
        if test := fits[0].test:
            effects.facts["conf_set"] = f"inverts the {test} test"
            advice = "Report conf_set(), which holds nonetheless."

        f, is_overstated = zip(*(fit.strength for fit in fits), strict=True)
        strength = Strength(median_of(f), np.any(is_overstated, axis=0))
        fitted.by_hypothesis["first_stage_f_"] = np.tile(strength.f, n_outcomes)
        targets = [sample.names[d] for d in model.targets]
        report_strength(effects, targets, strength, advice)

    def conf_set(self, level: float = 0.95) -> pd.DataFrame:
        """Return a confidence set that holds however weak the instruments are.

        It is the effects that leave an error uncorrelated with all the instruments,
        selected or not: by the Anderson-Rubin test for up to 30, and the sup-score test
        for more. It follows ``cov_type`` and the clusters, and needs a fit with one
        target.

        Parameters
        ----------
        level : float, default=0.95
            The chance that the set holds the effect, for each outcome alone.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``, with a row for each piece. Weak instruments give
            infinite ends, often as two pieces. Instruments that contradict each other
            give no row, and a warning.

        Examples
        --------
        >>> import numpy as np
        >>> from skhdm import RLassoIV
        >>> rng = np.random.default_rng(0)
        >>> X, confounder = rng.normal(size=(500, 20)), rng.normal(size=500)
        >>> X[:, 0] += 0.4 * X[:, 1] + confounder
        >>> y = 2 * X[:, 0] + confounder + rng.normal(size=500)
        >>> model = RLassoIV(0, 1, select_instruments=False).fit(X, y)
        >>> model.conf_set().round(2)
                lower  upper
        target
        x0       0.66   2.15
        """
        by_outcome = self._since_release("_instrument_moments", "conf_set")
        check_between("level", level)
        if len(by_outcome) < len(self.effects_):
            raise ValueError(
                "conf_set is for one target, and this fit has "
                f"{len(self.effects_) // len(by_outcome)}."
            )
        pieces = [
            confidence_set(moments, level) if moments else np.full((1, 2), np.nan)
            for moments in by_outcome
        ]
        counts = np.array([len(own) for own in pieces])
        if not counts.all():
            warn(
                f"The confidence set for {listing(self.target_names_[counts == 0])} is "
                "empty: no one effect agrees with all the instruments. Some may be "
                "invalid, or they move rows whose effects differ."
            )
        index = pd.Index(self.target_names_.repeat(counts), name="target")
        return pd.DataFrame(np.vstack(pieces), index, ["lower", "upper"])
