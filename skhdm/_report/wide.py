"""Tables with a column for each outcome, and the columns that maketables reads."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skhdm._covariance.storage import FactoredCovariance
from skhdm._inference.facts import Facts
from skhdm._inference.record import Inference
from skhdm._report.header import describe_covariance, name_some
from skhdm._report.statistics import LABELS, statistics_of

_MOST_FOR_FURTHER_DRAWS = 200
_NAMES_IN_MAKETABLES = {"effect": "b", "std_error": "se", "t": "t", "pvalue": "p"}


@dataclass(frozen=True)
class OutcomeColumn:
    """One column of a table, with the plug-in protocol of maketables.

    ``table`` is a summary's, by target. ``record`` and ``facts`` say what it rests on.
    """

    outcome: str
    table: pd.DataFrame
    record: Inference
    facts: Facts
    stars: str | None
    shows_control: bool = False

    @property
    def control_means(self) -> dict[tuple[str, str], float]:
        """Those to show: one, or one for each subgroup."""
        means, groups = self.record.control_means, self.record.family.subgroups
        if means is None or not self.shows_control:
            return {}
        labels = [""] * len(means) if groups is None else groups
        pairs = zip(labels, means.tolist(), strict=True)
        return {("Control mean", group): m for group, m in pairs if not np.isnan(m)}

    @property
    def footer(self) -> dict[tuple[str, str], float]:
        """The numbers under the estimates."""
        return {**self.control_means, **self.sizes}

    @property
    def sizes(self) -> dict[tuple[str, str], int]:
        """Its rows and clusters. With subgroups, they are everyone's."""
        if (counts := self.record.counts) is None:
            return {}
        clusters = counts.clusters.max(axis=0)[:2].tolist()
        ways = self.facts.cluster_names if any(clusters[1:]) else [""]
        by_way = {("Clusters", way): n for way, n in zip(ways, clusters, strict=False)}
        sizes = {("Rows", ""): int(counts.rows.max())} | by_way
        return {
            key: count
            for key, count in sizes.items()
            if count or self.record.family.fits is None
        }

    @property
    def statistics(self) -> dict[str, Any]:
        """What goes under the estimates."""
        return statistics_of(self.record, self.facts, self.stars)

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = self.table
        shown = table[list(_NAMES_IN_MAKETABLES)].rename(columns=_NAMES_IN_MAKETABLES)
        shown["p"] = table.get("pvalue_adjusted", table["pvalue"])
        if "ci95l" in table:
            shown = shown.join(table[["ci95l", "ci95u"]])
        return shown.rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self) -> str:
        return self.outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self.facts.set_names) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self.__maketables_stat__("se_type")}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return list(self.statistics)

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return LABELS

    def __maketables_stat__(self, key: str) -> Any:
        if key == "se_type":
            return describe_covariance(self.facts)
        return self.statistics.get(key)


@dataclass(frozen=True)
class Layout:
    """What a summary must know to split its table by outcome.

    ``intervals`` has the pointwise 95% intervals, on the table's scale. Only
    maketables shows them, so a huge family makes no draws for them.
    """

    record: Inference
    facts: Facts
    intervals: pd.DataFrame
    stars: str | None
    ratio: str | None

    @classmethod
    def of(
        cls, record: Inference, facts: Facts, stars: str | None, ratio: str | None
    ) -> "Layout":
        """Keep no draws or covariance, since a summary may be stored."""
        bounds = np.full((len(record.names), 2), np.nan)
        if record.resampler is None or len(bounds) <= _MOST_FOR_FURTHER_DRAWS:
            bounds.T[:] = [*record.interval(record.critical_value(0.05)).values()]
        with np.errstate(over="ignore"):
            intervals = np.exp(bounds) if ratio else bounds
        nothing = FactoredCovariance(np.empty((len(record.names), 0)))
        record = replace(
            record,
            covariance=nothing,
            one_way=(),
            resampler=None,
            floor=None,
            scores=None,
            resampled_parts=(),
        )
        table = pd.DataFrame(intervals, columns=["ci95l", "ci95u"])
        return cls(record, facts, table, stars, ratio)

    def whole(self, table: pd.DataFrame) -> OutcomeColumn:
        """Return all the hypotheses as one column."""
        outcome = name_some(self.facts.outcomes)
        table = table.assign(**self.intervals.set_axis(table.index))
        return OutcomeColumn(outcome, table, self.record, self.facts, self.stars)

    def split(self, table: pd.DataFrame) -> list[OutcomeColumn]:
        """Return a column for each fit and outcome, with rows named by the target."""
        whole, record = self.whole(table), self.record
        fits = record.family.fits
        if (outcomes := record.family.headings) is None:
            return [whole]
        by_term = whole.table.set_axis(
            pd.Index(list(record.family.terms), name="target")
        )
        places = pd.Series(outcomes).groupby(outcomes).indices
        return [
            replace(
                whole,
                outcome=y,
                table=by_term.iloc[places[y]],
                record=record.take(places[y]),
                facts=self.facts
                if fits is None
                else self.facts.fits[fits[places[y][0]]],
            )
            for y in dict.fromkeys(outcomes)
        ]


def wide_frame(columns: list[OutcomeColumn]) -> pd.DataFrame:
    """Return each target's statistics, and then the sizes, for each outcome."""
    targets = dict.fromkeys(name for one in columns for name in one.table.index)
    statistics = columns[0].table.columns.drop(["ci95l", "ci95u"])
    sizes = sorted(
        dict.fromkeys(key for one in columns for key in one.footer),
        key=lambda key: key[0] != "Control mean",
    )
    index = [(name, key) for name in targets for key in statistics]
    values = [
        [
            *one.table.reindex(targets)[statistics].to_numpy(float).ravel(),
            *(one.footer.get(key, np.nan) for key in sizes),
        ]
        for one in columns
    ]
    return pd.DataFrame(
        np.transpose(values),
        pd.MultiIndex.from_tuples([*index, *sizes], names=["target", "statistic"]),
        pd.Index(
            [one.outcome for one in columns],
            name="outcome" if columns[0].record.family.fits is None else "fit",
        ),
    )
