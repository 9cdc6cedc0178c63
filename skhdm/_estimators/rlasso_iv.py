"""Instrumental variables with many controls or many instruments."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.utils import Tags

from skhdm._cautions import warn
from skhdm._data.convert import require_memory
from skhdm._data.sample import Sample
from skhdm._data.unit_labels import UnitLabels
from skhdm._docs import document
from skhdm._estimators import nuisance
from skhdm._estimators.base import Regressor
from skhdm._estimators.effects_base import EffectsEstimator, Roles
from skhdm._estimators.rlasso import RLasso
from skhdm._inference.confidence_set import confidence_set
from skhdm._messages import listing
from skhdm._models.finishing import Finished
from skhdm._models.iv.model import instrumental_variables
from skhdm._models.iv.residuals import InstrumentModel
from skhdm._models.result import ModelResult
from skhdm._params import check_between, check_count, check_flags
from skhdm._typing import Array, ColumnSpec, Data, Seed
from skhdm.exceptions import IdentificationWarning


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
    {keep_scores}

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
    _stand_ins: ClassVar = {"learner": RLasso}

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
        keep_scores: bool = False,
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
        self.keep_scores = keep_scores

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
        always = roles["always_include"]
        if self.select_controls or self.select_instruments:
            repeats = nuisance.plan_repeats(self, [self.learner], sample, always)
        else:
            repeats = [
                [nuisance.prepare_learner(None, sample, always, self._workers())]
            ]
        model = InstrumentModel(
            targets=roles["targets"],
            instruments=roles["instruments"],
            controls=self._columns.others(*roles.values()),
            select_controls=self.select_controls,
            select_instruments=self.select_instruments,
            learner=repeats[0][0],
        )
        return instrumental_variables(sample, model, repeats, self.guard)

    def _finish(
        self,
        sample: Sample,
        targets: Array,
        result: ModelResult,
        labels: UnitLabels | None,
    ) -> Finished:
        """Several targets are estimated together, so each warning concerns them all."""
        finished = super()._finish(sample, targets, result, labels)
        names = tuple(sample.names[target] for target in targets) * (len(targets) > 1)
        return finished._replace(
            cautions=[replace(one, reaches=names) for one in finished.cautions]
        )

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
                IdentificationWarning,
                f"The confidence set for {listing(self.target_names_[counts == 0])} is "
                "empty: no one effect agrees with all the instruments. Some may be "
                "invalid, or they move rows whose effects differ.",
            )
        index = pd.Index(self.target_names_.repeat(counts), name="target")
        return pd.DataFrame(np.vstack(pieces), index, ["lower", "upper"])
