"""What fitted estimators of effects, adjusters and Estimates all offer."""

from typing import Any

import numpy as np
import pandas as pd

from skhdm._covariance.storage import WholeCovariance
from skhdm._docs import document
from skhdm._inference.record import Inference
from skhdm._inference.simultaneous import joint_critical_values
from skhdm._inference.sources import Source
from skhdm._params import check_between, check_count, check_flags, draw_seed
from skhdm._report.summary import Summary
from skhdm._report.tables import (
    by_hypothesis,
    count_clusters,
    count_rows,
    effects_table,
)
from skhdm._typing import Array, Seed


class Tabulated:
    """The plug-in protocol of maketables, which sets results side by side."""

    def _source(self) -> Source:
        """Return the hypotheses; raise NotFittedError if there are none yet."""
        raise NotImplementedError

    def _starred_pvalues(self) -> Array:
        return self._source().tested().pvalues

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        record = self._source().tested()
        columns = {"b": record.estimates, "se": record.std_errors, "t": record.tvalues}
        bounds = record.interval(record.critical_value(0.05))
        columns |= {
            "p": self._starred_pvalues(),
            "ci95l": bounds["lower"],
            "ci95u": bounds["upper"],
        }
        return by_hypothesis(record, columns).rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self) -> str:
        facts = self._source().facts
        return facts.get("Outcome") or facts.get("Outcomes", "")

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._source().set_names) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self.__maketables_stat__("se_type")}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [
            key
            for key in ("N", "n_clusters", "adjustment")
            if self.__maketables_stat__(key)
        ]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"n_clusters": "Clusters", "adjustment": "Stars from"}

    def __maketables_stat__(self, key: str) -> Any:
        source = self._source()
        if key == "se_type":
            return source.facts.get("Covariance")
        counts = source.inference.counts
        if counts is None or key not in ("N", "n_clusters"):
            return None
        record = source.tested()
        assert record.counts is not None
        values = record.counts.rows if key == "N" else record.counts.clusters
        if values.size == len(values) and len(np.unique(values)) == 1:
            return int(values.flat[0])
        if key == "N":
            return count_rows(record)
        return count_clusters(record, source.cluster_names) if values.size else None


class _FormedOnRequest:
    """The whole covariance, for a result that holds only its factor."""

    def __get__(self, results: Tabulated | None, owner: type) -> Array:
        if results is None:
            raise AttributeError("covariance_ belongs to a fitted estimator.")
        matrix = results._source().inference.covariance.matrix
        matrix.flags.writeable = False  # No change in it would reach the factor.
        return matrix


class Results(Tabulated):
    """Effects with their tests and intervals."""

    covariance_ = _FormedOnRequest()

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
            vars(self)["covariance_"] = record.covariance.matrix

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
        check_count("n_resamples", n_resamples)
        critical = record.critical_value(1 - level)
        if joint:
            seed = draw_seed(random_state)
            (critical,) = joint_critical_values(record, [1 - level], n_resamples, seed)
        return by_hypothesis(record, record.interval(critical))

    def summary(self, level: float = 0.95) -> Summary:
        """Return the effects with their unadjusted tests and pointwise intervals.

        Parameters
        ----------
        level : float, default=0.95
            The coverage of each interval.

        Returns
        -------
        Summary
            Print it, show it in a notebook, or call ``to_frame()``.
        """
        source, intervals = self._source(), self.conf_int(level)
        table = effects_table(
            source.inference, **{k: v.array for k, v in intervals.items()}
        )
        facts = {
            label: fact for label, fact in source.facts.items() if label != "Model"
        }
        note = f"Unadjusted p-values and pointwise {100 * level:g}% intervals."
        return Summary(source.facts["Model"], facts, table, [note, *source.cautions])
