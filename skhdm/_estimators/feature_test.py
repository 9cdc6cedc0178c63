"""One test for each feature of a raw table."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skhdm._cautions import report
from skhdm._composite import seeded
from skhdm._data.columns import Columns
from skhdm._data.convert import require_memory
from skhdm._data.partitions import Inputs
from skhdm._data.sample import Sample
from skhdm._docs import document
from skhdm._estimators.base import SupervisedEstimator, read_sample
from skhdm._estimators.nuisance import check_learner
from skhdm._features import outcome
from skhdm._features.model import FeatureModel
from skhdm._features.raw import RawTable
from skhdm._features.rows import OrderedRows
from skhdm._inference.facts import Facts
from skhdm._inference.sources import Source
from skhdm._params import check_between, check_choice, check_flags, draw_seed
from skhdm._progress import verbosity
from skhdm._report.features import summarise_features
from skhdm._report.summary import Summary
from skhdm._typing import Array, ColumnSpec, Data, Seed
from skhdm._workers import Workers


@document
class FeatureTest(SupervisedEstimator):
    """Test, for each feature of a raw table, whether it adds to predicting the outcome.

    A feature is tested as a whole: all the levels of a category, and a number with its
    curves and its gaps. The controls are all other features or, with fewer than two
    rows to an encoded column, a guarded selection of them. Put it in an adjuster, such
    as :class:`Holm`, to allow for the many tests or to select features.

    The model is additive, so a feature that matters only in an interaction is missed.

    Parameters
    ----------
    features : column spec, default=None
        The columns to test, besides those in ``feature_groups``. None tests every
        column that has no other role. The rest are controls.
    feature_groups : dict, default=None
        From a name to a column spec. Each group is one hypothesis.
    merge_above : float or None, default=0.95
        Test as one the features whose multiple correlation exceeds this, since each
        would hide the other. None merges nothing, and nor does ``conditional=False``.
    encoder : transformer, default=None
        Cloned for each column, and fitted without y. None makes dummies of text and
        categories, and adds to a number curves in its rank, so that a U shape counts.
        Gaps then get a level or an indicator, and dates count as numbers.
    conditional : bool, default=True
        False asks whether each feature is related to the outcome at all, given only
        ``always_include`` and any fixed effects.
    outcome : {"auto", "numeric", "classes"}, default="auto"
        ``"auto"`` reads as classes text, categories, and up to ten distinct whole
        numbers.
    always_include : column spec, default=None
        Controls of every test, which are not tested themselves.
    {weight_type}
    {n_jobs}
    random_state : int, Generator or RandomState, default=None
        Seeds an encoder that has no seed of its own. The test makes no draws.

    Attributes
    ----------
    target_names_ : ndarray of shape (n_hypotheses,)
        A column's name, a group's, or ``"a + b"`` for near copies.
    feature_groups_ : dict
        From each of those to the names of its columns.
    statistics_, pvalues_ : ndarray of shape (n_hypotheses,)
        The p-values are unadjusted. A feature that cannot be tested, such as an ID or
        a constant, is NaN, and a warning gives the cause.
    partial_r2_ : ndarray of shape (n_hypotheses,)
        The share that the feature explains of what its controls leave. For classes it
        is the mean over their contrasts.
    {features_in}

    See Also
    --------
    DoubleSelection : Estimates the effects of single columns.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from skhdm import FeatureTest, Holm
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame({
    ...     "age": rng.uniform(20, 80, 500),
    ...     "plan": rng.choice(["basic", "plus", None], 500),
    ...     "town": rng.choice(list("ABCDEF"), 500),
    ... })
    >>> risk = ((X["age"] - 50) / 15) ** 2 + 2 * X["plan"].isna() - 2
    >>> y = np.where(risk + rng.logistic(size=500) > 0, "left", "stayed")
    >>> list(Holm(FeatureTest(), alpha=0.01).fit_transform(X, y))
    ['age', 'plan']
    """

    def __init__(
        self,
        features: ColumnSpec = None,
        *,
        feature_groups: Mapping[str, ColumnSpec] | None = None,
        merge_above: float | None = 0.95,
        encoder: Any = None,
        conditional: bool = True,
        outcome: str = "auto",
        always_include: ColumnSpec = None,
        weight_type: str = "auto",
        n_jobs: int | None = None,
        verbose: bool = False,
        random_state: Seed = None,
    ) -> None:
        self.features = features
        self.feature_groups = feature_groups
        self.merge_above = merge_above
        self.encoder = encoder
        self.conditional = conditional
        self.outcome = outcome
        self.always_include = always_include
        self.weight_type = weight_type
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
        return tags

    @document
    def fit(
        self,
        X: Data,
        y: Data,
        sample_weight: Data = None,
        clusters: Data = None,
        fixed_effects: Data = None,
    ) -> Self:
        """Test the features.

        Parameters
        ----------
        X : DataFrame, array-like or sparse matrix of shape (n_samples, n_features)
            Numbers, text, categories, booleans or dates, with gaps or without.
        y : array-like of shape (n_samples,)
            A number, or labels of two or more classes.
        {sample_weight}
        clusters : array-like of shape (n_samples,), default=None
            A label for each row. Rows that share one may be dependent.
        fixed_effects : array-like, default=None
            Columns of labels whose levels are absorbed, as if always included.

        Returns
        -------
        self
            The fitted estimator.
        """
        require_memory(X, "FeatureTest")
        with self._fitting(X) as X, verbosity(bool(self.verbose)):
            model, names = self._model(X), self._columns.names
            values, are_labels = outcome.as_numbers(outcome.as_series(y), self.outcome)
            y = values if isinstance(y, pd.Series | pd.DataFrame) else values.to_numpy()
            sample = self._read(Inputs(X, y, sample_weight, clusters, fixed_effects))
            rows = OrderedRows.of(sample)
            encoded = outcome.encode_outcome(rows, are_labels, self.outcome)

            tests, record, cautions = model.fit(
                RawTable(X, names, rows.order), encoded, rows
            )
            self._tests, self._inference = tests, record
            facts = Facts.of("Feature test", sample)
            self._facts = replace(facts, outcomes=[str(values.name)])
            self.target_names_ = record.names.copy()
            self.feature_groups_ = {
                name: [names[position] for position in members]
                for name, members in zip(record.names, tests.members, strict=True)
            }
            self.statistics_, self.pvalues_ = tests.statistics.copy(), record.pvalues
            self.partial_r2_ = tests.partial_r2.copy()
            report(cautions)
        return self

    def _thread_policy(self) -> AbstractContextManager:
        return nullcontext()  # Its passes are large products, which BLAS shares out.

    def _groups(self, X: Data) -> dict[str, Array]:
        groups = {} if self.feature_groups is None else self.feature_groups
        if not isinstance(groups, Mapping):
            raise TypeError(
                f"feature_groups must be a dict from a name to columns; got {groups!r}."
            )
        return {
            str(name): self._columns.resolve(f"feature_groups[{name!r}]", spec, X)
            for name, spec in groups.items()
        }

    def _model(self, X: Data) -> FeatureModel:
        """Check the parameters, and find the columns that they name."""
        check_flags(conditional=self.conditional)
        check_choice("outcome", self.outcome, outcome.KINDS)
        check_learner("encoder", self.encoder, "fit_transform")
        if self.merge_above not in (None, 1):
            check_between("merge_above", self.merge_above)

        columns, groups = self._columns, self._groups(X)
        always = columns.resolve(
            "always_include", self.always_include, X, required=False
        )
        roles = {f"feature_groups[{name!r}]": own for name, own in groups.items()}
        singles = columns.others(always, *groups.values())
        if self.features is not None:
            singles = columns.resolve("features", self.features, X, required=not groups)
            singles = singles[
                np.isin(singles, columns.others(always[:0], *roles.values()))
            ]
        columns.check_disjoint(features=singles, always_include=always, **roles)
        if not (len(singles) or groups):
            raise ValueError(
                f"No column is left to test: all {columns.count} feature(s) are in "
                "always_include."
            )
        seed = None if self.random_state is None else draw_seed(self.random_state)
        return FeatureModel(
            singles,
            groups,
            always,
            self.conditional,
            None if self.merge_above == 1 else self.merge_above,
            None if self.encoder is None else seeded(self.encoder, seed),
            Workers.checked(self.n_jobs),
        )

    def _read(self, inputs: Inputs) -> Sample:
        """Read all but the columns of X, whose index the others must match."""
        X = inputs.X
        is_indexed = isinstance(X, pd.DataFrame)
        no_columns = X.iloc[:, :0] if is_indexed else np.empty((X.shape[0], 0))
        inputs = inputs._replace(X=no_columns)
        sample = read_sample(inputs, self.weight_type, Columns(0), is_test=True)
        if sample.rows.two_way:
            raise ValueError(
                "FeatureTest takes one column of clusters. Pass the coarser one, and "
                "the other as fixed_effects."
            )
        return sample

    def _source(self) -> Source:
        """Return what adjusters and displays read."""
        check_is_fitted(self)
        return Source(
            fitted=self,
            inference=self._inference,
            columns=self._columns,
            indices=np.array([members[0] for members in self._tests.members]),
            default_family=np.arange(len(self._tests.members)),
            facts=self._facts,
            cautions=self._cautions,
            features=self._tests,
        )

    def summary(self) -> Summary:
        """Return the features with their unadjusted tests, the strongest first.

        Returns
        -------
        Summary
            Its table has ``partial_r2``, ``df``, ``statistic`` and ``pvalue``.
        """
        return summarise_features(self._source())
