"""The rigorous lasso as a regressor."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skhdm._cautions import caution
from skhdm._data.convert import is_dask
from skhdm._data.partitions import Inputs
from skhdm._data.predict import per_outcome
from skhdm._data.sample import Sample
from skhdm._docs import document
from skhdm._effects.hypotheses import as_mask
from skhdm._estimators.base import Regressor, read_sample
from skhdm._estimators.sup_score import sup_score_test
from skhdm._inference.facts import Facts, Remark
from skhdm._lasso.fit import r_squared
from skhdm._lasso.iteration import Lasso, Problem
from skhdm._lasso.penalty import LassoSettings
from skhdm._lasso.rigorous import RigorousLassos
from skhdm._lasso.working_set import NO_COLUMN
from skhdm._params import (
    check_between,
    check_choice,
    check_count,
    check_draws,
    check_flags,
    check_penalty_level,
    draw_seed,
)
from skhdm._passes.table import GramTable
from skhdm._report.header import describe_data
from skhdm._report.lasso import coefficient_table, describe_lasso, describe_residuals
from skhdm._report.summarise import as_notes
from skhdm._report.summary import Summary
from skhdm._report.text import format_pvalue
from skhdm._typing import ColumnSpec, Data, Seed
from skhdm._workers import Workers
from skhdm.exceptions import InputWarning


@document
class RLasso(Regressor):
    """Lasso and post-lasso with a penalty that theory sets, so nothing is tuned.

    The penalty is just large enough to keep pure noise out, and its loadings adapt
    to heteroscedasticity and clusters. This is hdm's ``rlasso``. The coefficients
    are for prediction; to test some, use :class:`DoubleSelection`.

    {penalty_for_inference}

    Parameters
    ----------
    post : bool, default=True
        Refit the selected columns by least squares.
    penalty : {"heteroscedastic", "homoscedastic"}, default="heteroscedastic"
        What the loadings assume of the errors. With clusters they are clustered.
    x_dependent : bool, default=False
        Simulate the penalty level from the correlation of the columns, which lowers
        it where they are correlated.
    c : float, default=None
        Slack in the penalty level. None means 1.1, or 0.5 with ``post=False``
        unless the lasso then runs away.
    c0 : float, default=None
        The first round's ``c``, as in Stata. None means hdm's: half of ``c`` for a
        post-lasso. Where that makes the lasso run away into noise, as it can with many
        more columns than rows, the lasso starts again with the whole penalty.
    gamma : float, default=None
        The chance allowed for noise to exceed the penalty. None means 0.1 over the
        logarithm of the number of rows, or of clusters.
    lambda0 : float, default=None
        A penalty level to use in place of the one from ``c`` and ``gamma``.
    {always_include}
    fit_intercept : bool, default=True
        Whether there is an unpenalised intercept.
    max_iter : int, default=15
        Most rounds of updating the loadings. If supports cycle, the result is that
        of this round.
    tol : float, default=1e-5
        With ``post=False``, stop when ``sigma_`` changes by less than this share.
    n_resamples : int, default=5000
        Number of draws for ``x_dependent``.
    {weight_type}
    {random_state}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        With several outcomes, this and the next six gain a first axis for them.
    intercept_ : float
        Zero with ``fit_intercept=False``.
    support_ : ndarray of bool of shape (n_features,)
        The selected and the always-included columns.
    lambda0_ : float
        The penalty level.
    loadings_ : ndarray of shape (n_features,)
        Each column's penalty is ``lambda0_`` times its loading.
    sigma_ : float
        Standard deviation of the residuals.
    n_iter_ : int
        Rounds used.
    {features_in}

    Examples
    --------
    >>> from skhdm import RLasso
    >>> from skhdm.datasets import make_toeplitz_regression
    >>> X, y = make_toeplitz_regression(500, random_state=0)
    >>> lasso = RLasso().fit(X, y)
    >>> lasso.coef_[:3].round(1)
    array([9.1, 4.1, 3. ])
    """

    def __init__(
        self,
        *,
        post: bool = True,
        penalty: str = "heteroscedastic",
        x_dependent: bool = False,
        c: float | None = None,
        c0: float | None = None,
        gamma: float | None = None,
        lambda0: float | None = None,
        always_include: ColumnSpec = None,
        fit_intercept: bool = True,
        max_iter: int = 15,
        tol: float = 1e-5,
        n_resamples: int = 5000,
        weight_type: str = "auto",
        random_state: Seed = None,
    ) -> None:
        self.post = post
        self.penalty = penalty
        self.x_dependent = x_dependent
        self.c = c
        self.c0 = c0
        self.gamma = gamma
        self.lambda0 = lambda0
        self.always_include = always_include
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.n_resamples = n_resamples
        self.weight_type = weight_type
        self.random_state = random_state

    def _settings(self, is_clustered: bool) -> LassoSettings:
        """Check the parameters, and fill in their defaults."""
        check_flags(
            post=self.post,
            x_dependent=self.x_dependent,
            fit_intercept=self.fit_intercept,
        )
        check_choice("penalty", self.penalty, ("heteroscedastic", "homoscedastic"))
        check_penalty_level(self.c, self.gamma, self.lambda0)
        if self.c0 is not None:
            check_between("c0", self.c0, high=np.inf)
        check_count("max_iter", self.max_iter)
        check_draws(self.n_resamples)
        if self.tol != 0:
            check_between("tol", self.tol, high=np.inf)
        if is_clustered and self.penalty == "homoscedastic":
            caution(
                InputWarning,
                "With clusters the loadings are clustered, and with cov_type='HAC' "
                "they allow for time, whatever penalty says.",
            )
        return LassoSettings(
            post=self.post,
            homoscedastic=self.penalty == "homoscedastic" and not is_clustered,
            x_dependent=self.x_dependent,
            c=self.c,
            c0=self.c0,
            gamma=self.gamma,
            lambda0=self.lambda0,
            fit_intercept=self.fit_intercept,
            max_iter=self.max_iter,
            tol=self.tol,
            n_resamples=self.n_resamples,
            seed=draw_seed(self.random_state),
        )

    @document
    def fit(
        self,
        X: Data,
        y: Data,
        sample_weight: Data = None,
        clusters: Data = None,
        fixed_effects: Data = None,
    ) -> Self:
        """Select columns and estimate their coefficients.

        Parameters
        ----------
        {X}
        y : array-like of shape (n_samples,) or (n_samples, n_outcomes)
            Each outcome gets its own lasso.
        {sample_weight}
        {clusters}
        {fixed_effects}

        Returns
        -------
        self
            The fitted estimator.
        """
        with self._fitting(X) as X:
            columns, settings = self._columns, self._settings(clusters is not None)
            always = columns.resolve(
                "always_include", self.always_include, X, required=False
            )
            sample = read_sample(
                Inputs(X, y, sample_weight, clusters, fixed_effects),
                self.weight_type,
                columns,
            )
            table = GramTable(sample.rows, always, centred=self.fit_intercept)
            lassos = RigorousLassos(
                table, np.arange(columns.count), settings, Workers()
            )
            results = lassos.run(Problem.each(sample.outcomes))
            self._store(lassos, results)
            self._describe(sample, table, results)
        return self

    def _store(self, lassos: RigorousLassos, results: list[Lasso]) -> None:
        table, n_features = lassos.table, self.n_features_in_
        fits = [lasso.fit for lasso in results]
        self._store_predictor(
            [table.in_raw_units(fit.response, fit.support, fit.coef) for fit in fits],
            len(fits),
        )
        # As in hdm, a post-lasso reports the loadings of its own final residuals.
        sources = [
            lasso.pilot if self.post and len(lasso.fit.support) else lasso.penalised_by
            for lasso in results
        ]
        units = table.scale[[fit.response for fit in fits]]
        loadings = (
            np.array(lassos.penalty.loadings(sources)) * table.scale * units[:, None]
        )
        loadings[:, table.absorbed] = 0
        supports = as_mask([fit.support for fit in fits], n_features, table.absorbed)
        self.support_ = per_outcome(list(supports))
        self.loadings_ = per_outcome(list(loadings[:, :n_features]))
        levels = lassos.penalty.levels(sources, [NO_COLUMN] * len(fits))
        shares = [lasso.schedule.later for lasso in results]
        self.lambda0_ = per_outcome(np.multiply(levels, shares).tolist())
        self.sigma_ = per_outcome((units * [fit.sigma for fit in fits]).tolist())
        self.n_iter_ = per_outcome([lasso.n_iter for lasso in results])

    def _describe(self, sample: Sample, table: GramTable, results: list[Lasso]) -> None:
        """Keep what the summary needs, since the rows are not kept."""
        rows = sample.rows
        self._outcome_names = sample.outcome_names
        self._fit_inputs = {
            "sample_weight": rows.weight_type is not None,
            "clusters": rows.n_clusters is not None,
            "fixed_effects": rows.fixed_effects is not None,
        }
        self._has_fixed_effects = rows.fixed_effects is not None
        title = "Rigorous post-lasso" if self.post else "Rigorous lasso"
        self._facts = Facts.of(title, sample)
        self._loadings = "clustered" if rows.n_clusters else self.penalty
        self._loadings += ", X-dependent" * self.x_dependent
        self._r_squared = r_squared(table, [lasso.fit for lasso in results])

    def _summary(self, notes: Sequence[str]) -> Summary:
        lines = describe_data(self._facts)
        if self._facts.sample is not None:  # An earlier release stored all its lines.
            lines |= describe_lasso(self, self._loadings, *self._r_squared)
        table = coefficient_table(self, self._columns.names, self._outcome_names)
        remarks = [*map(Remark.of, notes), *as_notes(self._cautions)]
        return Summary(self._facts.model, lines, table, remarks)

    @document
    def summary(
        self,
        X: Data = None,
        y: Data = None,
        *,
        sample_weight: Data = None,
        clusters: Data = None,
        n_resamples: int = 10_000,
        random_state: Seed = None,
        fixed_effects: Data = None,
    ) -> Summary:
        """Return the selected coefficients and measures of fit.

        Parameters
        ----------
        X, y : array-like, default=None
            The data of ``fit``, which the estimator does not keep. They add the
            residuals' quantiles and :func:`sup_score_test`.
        {sample_weight}
        {clusters}
        n_resamples : int, default=10_000
            Number of bootstrap draws.
        {random_state}
        {fixed_effects}

        Returns
        -------
        Summary
            Its table has the column ``coef``, or one for each outcome.
        """
        check_is_fitted(self)
        if X is None and y is None:
            note = "For residual quantiles and the sup-score test, call summary(X, y)."
            return self._summary([note])
        if X is None or y is None:
            raise ValueError("Pass both X and y to summary, or neither.")
        given: dict[str, Any] = {
            "sample_weight": sample_weight,
            "clusters": clusters,
            "fixed_effects": fixed_effects,
        }
        for name, was_used in self._fit_inputs.items():
            if was_used and given[name] is None:
                raise ValueError(f"The fit used {name}, so pass {name} to summary too.")
        predicted = self._predict(X)
        test = sup_score_test(
            X,
            y,
            n_resamples=n_resamples,
            weight_type=self.weight_type,
            random_state=random_state,
            **given,
        )
        notes = ["Residual quantiles are not computed on Dask or with fixed effects."]
        if not (is_dask(X) or self._has_fixed_effects):
            notes = describe_residuals(y, predicted, sample_weight, self._outcome_names)
        notes.append(
            f"Sup-score test that all coefficients are zero: {test.statistic:.2f}, "
            f"p-value {format_pvalue(test.pvalue)}."
        )
        return self._summary(notes)
