"""What fitted estimators of effects, adjusters and Estimates all offer."""

from typing import Any

import numpy as np
import pandas as pd

from skhdm._cautions import collect_cautions
from skhdm._covariance.storage import WholeCovariance
from skhdm._docs import document
from skhdm._inference.record import Inference
from skhdm._inference.simultaneous import joint_critical_values
from skhdm._inference.sources import Source
from skhdm._params import check_between, check_draws, check_flags, draw_seed
from skhdm._report.summarise import by_hypothesis, summarise_effects
from skhdm._report.summary import Summary
from skhdm._report.wide import OutcomeColumn
from skhdm._typing import Array, Seed

_MOST_FORMED_UNASKED = 1000


def _of_its_column(name: str) -> property:
    return property(
        lambda self: getattr(self._as_one_column(), f"__maketables_{name}__")
    )


class Tabulated:
    """The plug-in protocol of maketables, which sets results side by side."""

    def _source(self) -> Source:
        """Return the hypotheses; raise NotFittedError if there are none yet."""
        raise NotImplementedError

    def summary(self) -> Summary:
        """Return the effects with their tests."""
        raise NotImplementedError

    def __dir__(self) -> list[str]:
        """Leave out what is costly, as scikit-learn's HTML reads all that is listed."""
        names = {name for name in object.__dir__(self) if "__maketables_" not in name}
        if len(vars(self).get("effects_", ())) > _MOST_FORMED_UNASKED:
            names -= {"covariance_"} - vars(self).keys()
        held = vars(self).get("_inference") or getattr(
            vars(self).get("_held"), "inference", None
        )
        listed = [name for name in names - {"scores_"} if hasattr(self, name)]
        return listed + ["scores_"] * bool(held and held.scores)

    def _as_one_column(self) -> OutcomeColumn:
        summary = self.summary()
        if summary._layout is None:
            raise TypeError("Whole features have no effects. Use summary().to_latex().")
        return summary._layout.whole(summary.to_frame())

    __maketables_coef_table__ = _of_its_column("coef_table")
    __maketables_depvar__ = _of_its_column("depvar")
    __maketables_fixef_string__ = _of_its_column("fixef_string")
    __maketables_vcov_info__ = _of_its_column("vcov_info")
    __maketables_default_stat_keys__ = _of_its_column("default_stat_keys")
    __maketables_stat_labels__ = _of_its_column("stat_labels")

    def __maketables_stat__(self, key: str) -> Any:
        return self._as_one_column().__maketables_stat__(key)


class Results(Tabulated):
    """Effects with their tests and intervals."""

    target_names_: Array
    effects_: Array
    std_errors_: Array
    tvalues_: Array
    pvalues_: Array

    @property
    def covariance_(self) -> Array:
        """The covariance of the effects, formed on request if a factor is held."""
        if "covariance_" in vars(self):
            return vars(self)["covariance_"]
        matrix = self._source().inference.covariance.matrix
        matrix.flags.writeable = False  # No change in it would reach the factor.
        return matrix

    @covariance_.setter
    def covariance_(self, matrix: Array) -> None:
        vars(self)["covariance_"] = matrix

    @covariance_.deleter
    def covariance_(self) -> None:
        del vars(self)["covariance_"]

    @property
    def scores_(self) -> pd.DataFrame:
        """Each unit's influence on each effect, under ``keep_scores=True``."""
        record = self._source().inference
        if record.scores is None:
            raise AttributeError("scores_ needs a fit with keep_scores=True.")
        with collect_cautions(warns=False):
            table = record.scores.side_by_side().to_frame(record.names)
        return table * np.where(np.isnan(record.estimates), np.nan, 1)

    def _publish(self, record: Inference) -> None:
        """Set the attributes that users read."""
        vars(self).update(
            target_names_=record.names.copy(),
            effects_=record.estimates.copy(),
            std_errors_=record.std_errors,
            tvalues_=record.tvalues,
            pvalues_=record.pvalues,
        )
        if isinstance(record.covariance, WholeCovariance):
            vars(self)["covariance_"] = record.covariance.matrix.copy()

    @document
    def conf_int(
        self,
        level: float = 0.95,
        *,
        joint: bool = False,
        n_resamples: int = 10_000,
        random_state: Seed = None,
    ) -> pd.DataFrame:
        """Return confidence intervals for the effects.

        Parameters
        ----------
        level : float, default=0.95
            The coverage.
        joint : bool, default=False
            Cover all the effects at once with this chance, rather than each alone.
        {n_resamples}
        {random_state}

        Returns
        -------
        DataFrame
            Columns ``lower`` and ``upper``, and a row for each hypothesis.
        """
        record = self._source().inference
        check_between("level", level)
        check_flags(joint=joint)
        check_draws(n_resamples)
        critical = record.critical_value(1 - level)
        if joint:
            seed = draw_seed(random_state)
            (critical,) = joint_critical_values(record, [1 - level], n_resamples, seed)
        return by_hypothesis(record, record.interval(critical))

    @document
    def summary(self, level: float = 0.95, *, exponentiate: bool = False) -> Summary:
        """Return the effects with their unadjusted tests and pointwise intervals.

        Parameters
        ----------
        level : float, default=0.95
            The coverage of each interval.
        {exponentiate}

        Returns
        -------
        Summary
            Print it, show it in a notebook, or call ``to_frame()``.
        """
        source = self._source()
        check_between("level", level)
        return summarise_effects(source, level, exponentiate)
