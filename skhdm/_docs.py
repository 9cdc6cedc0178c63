"""Docstring entries that several public names share."""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

Documented = TypeVar("Documented")

_ENTRIES = {
    "X": """
X : array-like, sparse matrix or DataFrame of shape (n_samples, n_features)
    Numbers, with no missing values.""",
    "sample_weight": """
sample_weight : array-like of shape (n_samples,), default=None
    Frequency or sampling weights, as ``weight_type`` says.""",
    "clusters": """
clusters : array-like of shape (n_samples,) or (n_samples, 2), default=None
    A label for each row, or two. Rows that share one may be dependent.""",
    "fixed_effects": """
fixed_effects : array-like of shape (n_samples,) or (n_samples, n_sets), default=None
    Labels whose levels are absorbed, as if their dummies were always included.
    ``predict`` leaves them out. The logistic models and :class:`TreatmentEffect`
    refuse them.""",
    "subgroups": """
subgroups : array-like of shape (n_samples,) or (n_samples, n_variables), default=None
    Labels, for :class:`OLS`, :class:`DoubleSelection` and :class:`TreatmentEffect`.
    After the effect on everyone there is one for each level of each column, in sorted
    or categorical order.""",
    "strata": """
strata : array-like of shape (n_samples,), default=None
    The strata of a survey. The clusters, or else the rows, are then the units that were
    drawn within them. For a subpopulation, give the other rows the weight zero.""",
    "learner_scores": """
learner_scores_ : DataFrame
    Under cross-fitting, a row for each nuisance model. ``loss`` is its out-of-fold mean
    squared error, or a classifier's log loss. ``calibration_slope`` is that of the
    response on its prediction, which is above one for a learner that underfits.
predictions_ : DataFrame
    Under cross-fitting with ``keep_scores=True``, each row's out-of-fold prediction
    from each of those models, and with ``n_repeats`` from each repeat.""",
    "keep_scores": """
keep_scores : bool, default=False
    Keep ``scores_``, which :meth:`Estimates.stack` needs to join this fit with others.
    Without it the fitted estimator, and so a pickle of it, holds no rows.""",
    "outcome_controls": """
outcome_controls : dict, default=None
    Maps outcomes to columns of X that only they use, such as their own baselines.""",
    "moderators": """
moderators : array-like of shape (n_samples,) or (n_samples, n_moderators), default=None
    Numbers, for :class:`TreatmentEffect`, which join the controls. The hypotheses are
    then the intercept and the slopes of the effect's best linear predictor.""",
    "missing_outcomes": """
missing_outcomes : {"raise", "drop"}, default="raise"
    ``"drop"`` estimates each outcome on the rows where it is not NaN, and the summary
    counts them.""",
    "weight_type": """
weight_type : {"auto", "frequency", "sampling"}, default="auto"
    Frequency weights stand for repeated rows. Sampling weights, as in surveys,
    count only relative to each other. ``"auto"`` reads whole numbers as
    frequencies, with a warning, and anything else as sampling weights. With strata or
    ``cov_type="HAC"`` it always means sampling weights.""",
    "random_state": """
random_state : int, Generator or RandomState, default=None
    Pass an int for the same result in every call.""",
    "fold_random_state": """
random_state : int, Generator or RandomState, default=None
    Seeds the folds, the bootstrap, and any learner that has no seed of its own.""",
    "n_resamples": """
n_resamples : int, default=10_000
    Number of normal draws. A fit with ``resampling`` has its own draws instead.""",
    "resampling": """
resampling : {None, "bootstrap", "permutation"}, default=None
    The reference distribution of the p-values and intervals, and of every adjuster,
    display and combination. None is the normal or t. ``"permutation"`` gives an exact
    test of an experiment, and ``"bootstrap"`` suits arms that differ in spread.
n_resamples : int, default=10_000
    Number of draws for ``resampling``.""",
    "bootstrap": """
resampling : {None, "bootstrap"}, default=None
    The reference distribution of the p-values and intervals, and of every adjuster,
    display and combination. None is the normal or t. ``"bootstrap"`` suits arms that
    differ in spread.
n_resamples : int, default=10_000
    Number of draws for ``resampling``.""",
    "penalty_for_inference": """
The penalty is set for inference, and not for the best predictions. Among highly
correlated columns it can predict far worse than a cross-validated one: on modeldata's
``meats``, :class:`RLasso` predicts water with an R² of 0.25 out of fold, and
``LassoCV`` with 0.87.""",
    "targets": """
targets : column spec, default=None
    The columns whose coefficients are tested, in the order of the results: names,
    positions, a slice, a boolean mask, or a callable such as
    :func:`make_term_selector`. None tests every column that
    has no other role.""",
    "always_include": """
always_include : column spec, default=None
    Controls that are never penalised.""",
    "guard": """
guard : bool, default=False
    Add the controls that the selection missed, by forward selection. On real tables
    with interactions or powers, intervals do not cover without it. With twenty
    rows or more to a column, it takes every control. False gives hdm's numbers,
    and a check warns if the guard would move them far. It can miss, or be skipped.""",
    "pool_glm_controls": """
pool_controls : bool, default=False
    Estimate all targets in one regression, on every control that any of them selects.
    With every column a target, that is the plain regression.""",
    "cov_type": """
cov_type : {"robust", "HC3", "floored", "nonrobust"}, default="robust"
    ``"robust"`` allows heteroscedasticity, and is CR1 with clusters. ``"HC3"``
    also corrects for leverage, and is the jackknife CR3 with clusters. Prefer
    ``"floored"``, the larger of that and a pooled error, which keeps its level with
    small arms and rare outcomes. ``"nonrobust"`` is the classical variance.""",
    "linear_cov_type": """
cov_type : {"robust", "HC3", "floored", "nonrobust", "HAC"}, default="robust"
    ``"robust"`` allows heteroscedasticity, and is CR1 with clusters. ``"HC3"``
    also corrects for leverage, and is the jackknife CR3 with clusters. Prefer
    ``"floored"``, the larger of that and a pooled error, which keeps its level with
    small arms and rare outcomes. ``"nonrobust"`` is the classical variance. ``"HAC"``
    allows dependence over time: the rows are periods, or else the sorted clusters.""",
    "max_lag": """
max_lag : int, default=None
    For ``cov_type="HAC"``, the most periods apart at which scores count as dependent.
    None is about 1.3 times the root of the number of periods.""",
    "cv": """
cv : int, splitter or iterable of (train, test), default=None
    Folds for cross-fitting. An int shuffles the rows and keeps clusters whole;
    under ``cov_type="HAC"`` it cuts time into stretches. None means no cross-fitting
    for the rigorous lasso, and 5 folds otherwise.""",
    "n_repeats": """
n_repeats : int, default=1
    Cross-fit on so many partitions, and take the median estimate. Its variance
    includes their spread. More than one turns cross-fitting on. ``cv`` must shuffle,
    or give the folds of so many partitions in turn, as ``RepeatedKFold`` does.""",
    "n_jobs": """
n_jobs : int, default=None
    Number of joblib workers for targets, folds and partitions; -1 uses every core.
    Whether they are used follows from the problem's size, and changes no result.
verbose : bool, default=False
    Show one progress bar, which names the stage that is running.""",
    "effects": """
target_names_, target_indices_ : ndarray of shape (n_hypotheses,)
    Label and column of each hypothesis. With several outcomes, every target is
    tested for the first outcome, then for the second, and so on.
effects_, std_errors_, tvalues_, pvalues_ : ndarray of shape (n_hypotheses,)
    The p-values are unadjusted. A target that cannot be estimated is NaN, and a
    warning gives the cause.
covariance_ : ndarray of shape (n_hypotheses, n_hypotheses)
    Its diagonal is ``std_errors_ ** 2``. With more hypotheses than rows or clusters it
    is formed on request, for up to 20,000.
scores_ : DataFrame of shape (n_units, n_hypotheses)
    With ``keep_scores=True``, each row's or cluster's influence on each effect, under
    its label. For independent units and one partition, ``scores_.T @ scores_`` is the
    covariance before any floor. Two-way clusters have a row for each pair.""",
    "selected": """
selected_ : ndarray of bool of shape (n_hypotheses, n_features)
    The controls used for each hypothesis, where a lasso selects them.""",
    "features_in": """
n_features_in_ : int
    Number of columns in ``fit``.
feature_names_in_ : ndarray of shape (n_features,)
    Their names, if all are strings.""",
    "null": """
null : float, array-like or mapping, default=0.0
    The effects' values under the null: one for all, one for each hypothesis of the
    family, or a Series or dict by name.""",
    "fitted": """
fitted : estimator, Estimates or result
    A fitted estimator of effects, a fitted Pipeline or search that holds one,
    :class:`Estimates`, or a result of statsmodels, pyfixest, linearmodels or DoubleML.
    A result keeps its own covariance and reference distribution, and its slopes are
    the family. Where only p-values are needed, a :class:`FeatureTest` serves too.
    A dict or a list of fits is one family, as in :meth:`Estimates.stack`.""",
    "adjuster_estimator": """
estimator : estimator, default=None
    The estimator of effects or :class:`FeatureTest` that ``fit`` clones and fits. None
    means :class:`DoubleSelection`. For one that is already fitted, use
    :meth:`from_estimator`.""",
    "adjuster_parameters": """
alpha : float, default=0.05
    A hypothesis is rejected when its adjusted p-value is at most this.
hypotheses : names, positions, mask or callable, default=None
    Narrows the family to some of the estimator's ``target_names_``. The name of a fit,
    an outcome, a target or a subgroup picks all its hypotheses.
n_resamples : int, default=10_000
    Number of normal draws, which only Romano-Wolf makes. A fit with ``resampling``
    has its own draws instead.
random_state : int, Generator or RandomState, default=None
    Pass an int for the same draws in every call.
alternative : {"two-sided", "greater", "less"}, default="two-sided"
    ``"greater"`` rejects where an effect exceeds its null value.
{null}
verbose : bool, default=False
    Show one progress bar for the fit and the draws, as a verbose estimator does.
untested : {"keep", "drop"}, default="keep"
    What ``transform`` does with columns whose p-value is NaN. Controls always pass.
min_features : int, default=0
    ``transform`` keeps the strongest so many of the tested, rejected or not.""",
    "adjuster_attributes": """
estimator_ : estimator
    The fitted estimator.
target_names_ : ndarray of shape (n_hypotheses,)
    The family.
pvalues_, raw_pvalues_ : ndarray of shape (n_hypotheses,)
    Adjusted and unadjusted p-values.
rejected_ : ndarray of bool of shape (n_hypotheses,)
    ``pvalues_ <= alpha``.""",
    "fetch_parameters": """
data_home : str or path, default=None
    The folder that caches the file. None means the environment variable
    ``SKHDM_DATA``, or else ``~/skhdm_data``.
download_if_missing : bool, default=True
    False raises FileNotFoundError where the file is not cached.
return_X_y : bool, default=False
    Return only ``(data, target)``.
timeout : float, default=60.0
    Seconds after which a download is given up.""",
    "control_mean": """
control_mean : bool, default=False
    In a wide table, add each outcome's plain mean in the control arm: the rows in which
    every 0/1 target, or instrument, is zero, as are its category's other levels.""",
    "exponentiate": """
exponentiate : bool, default=False
    Show the odds ratios of a logit, or the rate ratios of a Poisson regression, with
    their intervals. For a linear model it is an error.""",
    "positions": """
kind : {"bars", "band"}, default="bars"
    ``"band"`` joins the estimates in a line, with ribbons for the intervals.
reference : float, default=None
    A position at which the effect is zero by definition, and is drawn so.""",
    "orientation": """
orientation : {"horizontal", "vertical"}, default="horizontal"
    ``"vertical"`` runs the hypotheses along x, as event studies do. Names that are
    rising numbers are then placed to scale.""",
    "ax": """
ax : matplotlib Axes, default=None
    Where to draw. None makes a figure that is tall enough for the names.""",
    "display_attributes": """
ax_ : matplotlib Axes
    The axes drawn on.
figure_ : matplotlib Figure
    Their figure.""",
}


def _expand(text: str) -> str:
    return re.sub(
        r"^( *)\{(\w+)\}$",
        lambda match: textwrap.indent(_expand(_ENTRIES[match[2]].lstrip()), match[1]),
        text,
        flags=re.MULTILINE,
    )


def document(item: Documented) -> Documented:
    """Replace each docstring line of the form ``{name}`` with the shared entry."""
    if item.__doc__:
        item.__doc__ = _expand(item.__doc__)
    return item


def with_keywords_of(
    init: Callable, like: Callable | None = None
) -> Callable[[Documented], Documented]:
    """Show a constructor's keywords in place of ``**params``, in help and tooltips.

    The method still takes any, so that a subclass keeps its own. With ``like``, it gets
    that one's docstring.
    """

    def spell_out(method: Any) -> Any:
        signature, of_init = inspect.signature(method), inspect.signature(init)
        *positional, _ = signature.parameters.values()
        keywords = [p for p in of_init.parameters.values() if p.kind is p.KEYWORD_ONLY]
        method.__signature__ = signature.replace(parameters=[*positional, *keywords])
        method.__doc__ = (like or method).__doc__
        return method

    return spell_out
