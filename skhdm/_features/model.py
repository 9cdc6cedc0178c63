"""From a raw table to the tests of its features."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skhdm._cautions import Caution
from skhdm._effects.failures import Failure, describe_failures
from skhdm._features.cautions import (
    describe_copies,
    describe_few_clusters,
    describe_lost_controls,
    describe_shared_gaps,
)
from skhdm._features.controls import select_controls
from skhdm._features.encoding import CONSTANT, Encoded, encode, encode_with
from skhdm._features.merging import Merged, copies_of_controls, merge_near_copies
from skhdm._features.outcome import Outcome
from skhdm._features.raw import RawTable
from skhdm._features.rows import OrderedRows
from skhdm._features.scores import MOST_SCORES, SPANNED
from skhdm._features.table import EncodedTable
from skhdm._features.testing import Test, Tested, given_all_others, given_own_controls
from skhdm._inference.features import FeatureFacts, FeatureTests, name_together
from skhdm._inference.record import Inference
from skhdm._messages import listing
from skhdm._typing import Array
from skhdm._workers import Workers

_MOST_LEVELS = 1000
_COARSE = Failure("a much finer feature all but determines it", SPANNED.advice)


class FeatureResult(NamedTuple):
    """All that a feature test reports."""

    tests: FeatureTests
    record: Inference
    cautions: list[Caution]


@dataclass(frozen=True)
class FeatureModel:
    """Roles, as positions of raw columns, and choices."""

    singles: Array
    groups: Mapping[str, Array]
    always: Array
    is_conditional: bool
    merge_above: float | None
    encoder: Any
    workers: Workers

    def fit(self, raw: RawTable, outcome: Outcome, rows: OrderedRows) -> FeatureResult:
        """Encode the features, merge near copies, and test each."""
        used = np.arange(len(raw.names))
        if not self.is_conditional:
            used = np.concatenate([self.singles, self.always, *self.groups.values()])
        most_levels = min(_MOST_LEVELS, MOST_SCORES // outcome.columns.shape[1])

        def by_rule(position: int) -> Encoded | Failure:
            return encode(raw.names[position], raw.column(position), rows, most_levels)

        def by_encoder(position: int) -> Encoded | Failure:
            name, column = raw.names[position], raw.as_given(position)
            most_columns = int(min(most_levels, rows.sample.rows.n / 2))
            return encode_with(self.encoder, name, column, most_columns)

        # So that the order of the columns settles no tie.
        by_name = sorted(used.tolist(), key=raw.names.__getitem__)
        tabulate = partial(
            EncodedTable.of, positions=by_name, outcome=outcome.columns, rows=rows
        )
        encoded = tabulate(by_rule if self.encoder is None else by_encoder)
        merged, copies = Merged(list(self.singles[:, None]), set()), {}
        if self.is_conditional and self.merge_above is not None:
            plain = encoded if self.encoder is None else tabulate(by_rule)
            merged = merge_near_copies(plain, self.singles, self.merge_above)
            copies = copies_of_controls(plain, self.singles, self.merge_above)
        hypotheses = self._named(merged.groups, raw.names)
        result = self._test(
            encoded, hypotheses, merged.coarse, raw.names, outcome.n_classes
        )
        hiding = describe_copies(copies, raw.names)
        if self.is_conditional:
            hiding += describe_shared_gaps(encoded, hypotheses, raw.names)
        return result._replace(cautions=[*result.cautions, *hiding])

    def _named(self, singles: list[Array], names: Sequence[str]) -> dict[str, Array]:
        """Return all hypotheses by name. A group stands where its first column does."""
        named = {name_together(members, names): members for members in singles}
        if taken := named.keys() & self.groups.keys():
            raise ValueError(
                f"feature_groups has the name {listing(taken)}, and so has a feature "
                "outside that group. Name the group otherwise."
            )
        if not self.groups:
            return named
        every = named | dict(self.groups)
        return dict(sorted(every.items(), key=lambda item: item[1].min()))

    def _test(
        self,
        encoded: EncodedTable,
        hypotheses: dict[str, Array],
        coarse: set[int],
        names: Sequence[str],
        n_classes: int | None,
    ) -> FeatureResult:
        usable = {k: v for k, v in hypotheses.items() if len(encoded.columns(v))}
        testable = {k: v for k, v in usable.items() if not coarse.issuperset(v)}
        tested, n_selected = self._test_usable(encoded, list(testable.values()))
        found = dict(zip(testable, tested.tests, strict=True))
        found |= dict.fromkeys(usable.keys() - testable.keys(), _COARSE)
        results = [
            found.get(name) or encoded.features[members[0]].failure or CONSTANT
            for name, members in hypotheses.items()
        ]
        failures = [one if isinstance(one, Failure) else None for one in results]
        unknown = Test(np.nan, np.nan, np.nan, np.nan)
        statistics, df, pvalues, partial_r2 = np.transpose(
            [unknown if isinstance(one, Failure) else one for one in results]
        )

        facts = FeatureFacts(
            self.is_conditional,
            n_classes,
            encoded.n_columns,
            n_selected,
            always=[names[position] for position in self.always],
            merged=[
                k for k, v in hypotheses.items() if len(v) > 1 and k not in self.groups
            ],
        )
        tests = FeatureTests(
            list(hypotheses.values()), statistics, df, partial_r2, facts
        )
        cautions = [
            *encoded.cautions,
            *describe_failures(hypotheses, failures),
            *describe_lost_controls(encoded, usable, hypotheses, names),
            *describe_few_clusters(encoded.design.rows),
        ]
        record = tests.normal_scores(hypotheses, pvalues, tested.correlation)
        return FeatureResult(tests, record, cautions)

    def _test_usable(
        self, encoded: EncodedTable, tested: list[Array]
    ) -> tuple[Tested, list[int] | None]:
        """Return the tests, and how many controls each had selected, if any did."""
        if not tested:
            return Tested([], None), None
        if self.is_conditional and encoded.has_room_for_all:
            return given_all_others(encoded, tested), None
        always = encoded.columns(self.always)
        controls, n_selected = [always] * len(tested), None
        if self.is_conditional:
            selected = select_controls(encoded, tested, self.always, self.workers)
            controls = [np.append(always, own) for own in selected]
            n_selected = list(map(len, selected))
        return given_own_controls(encoded, tested, controls, self.workers), n_selected
