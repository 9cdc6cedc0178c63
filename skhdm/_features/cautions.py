"""What a test of features warns of, besides those that it cannot test."""

from collections.abc import Mapping, Sequence

import numpy as np

from skhdm._cautions import NAMES, Caution
from skhdm._diagnostics.thin_support import FEW_CLUSTERS
from skhdm._effects.failures import Failure
from skhdm._features.encoding import CONSTANT
from skhdm._features.rows import OrderedRows
from skhdm._features.table import EncodedTable
from skhdm._typing import Array
from skhdm.exceptions import IdentificationWarning, InputWarning, StandardErrorWarning

_TOGETHER = "Test them as one, in feature_groups."


def describe_lost_controls(
    encoded: EncodedTable,
    usable: Mapping[str, Array],
    hypotheses: Mapping[str, Array],
    names: Sequence[str],
) -> list[Caution]:
    """Name the columns that could not be encoded, and are no NaN of their own."""
    named = {int(v[0]) for k, v in hypotheses.items() if k not in usable}
    by_failure: dict[Failure, list[str]] = {}
    for position, (*_, failure) in encoded.features.items():
        if failure not in (None, CONSTANT) and position not in named:
            by_failure.setdefault(failure, []).append(names[position])
    return [
        Caution(InputWarning, f"No test uses {NAMES}: {one.cause}.", one.advice, own)
        for one, own in by_failure.items()
    ]


def describe_few_clusters(rows: OrderedRows) -> list[Caution]:
    if rows.starts is None or rows.n_units >= FEW_CLUSTERS:
        return []
    finding = (
        f"There are only {rows.n_units} clusters. Tests then have little power, and "
        "their small p-values are rough."
    )
    return [Caution(StandardErrorWarning, finding)]


def describe_copies(copies: Mapping[int, int], names: Sequence[str]) -> list[Caution]:
    """Name the features that have a near copy with which they could not merge."""
    finding = f"A near copy among the controls may hide {NAMES}."
    hidden = [names[position] for position in copies]
    likes = [f"(like '{names[copy]}')" for copy in copies.values()]
    return [Caution(IdentificationWarning, finding, _TOGETHER, hidden, likes)] * bool(
        copies
    )


def describe_shared_gaps(
    encoded: EncodedTable, hypotheses: Mapping[str, Array], names: Sequence[str]
) -> list[Caution]:
    """Name the features whose telling gaps a control of theirs has too."""
    by_key: dict[bytes, list[int]] = {}
    for position, feature in encoded.features.items():
        if feature.gaps_key is not None:
            by_key.setdefault(feature.gaps_key, []).append(position)
    owners = np.full(len(names), -1)
    for place, members in enumerate(hypotheses.values()):
        owners[members] = place
    finding = (
        f"{NAMES} are missing in the same rows, where the outcome differs. Each test "
        "has the others as controls, so none counts those gaps."
    )
    return [
        Caution(IdentificationWarning, finding, _TOGETHER, [names[j] for j in own])
        for own in by_key.values()
        if np.ptp(owners[own])
    ]
