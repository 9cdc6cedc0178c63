"""Targets whose effect a near copy hides."""

import numpy as np

from skhdm._cautions import NAMES, Caution
from skhdm._data.sample import Sample
from skhdm._passes.table import GramTable
from skhdm._typing import Array
from skhdm.exceptions import IdentificationWarning

# An exact copy makes the target NaN, which has a warning of its own.
_NEAR, _EXACT = 0.99, 1 - 1e-10
# Classical t-statistics of the target: alone, and beside its copy.
_CLEARLY_RELATED, _HIDDEN = 5, 3
_CELLS_IN_CACHE = 2**17


def _most_alike(table: GramTable, targets: Array) -> Array:
    strengths = np.abs(table.known_gram[targets, : table.rows.n_features])
    strengths[np.arange(len(targets)), targets] = 0
    return strengths.argmax(axis=1)


def describe_near_copies(
    sample: Sample, table: GramTable, targets: Array
) -> list[Caution]:
    """Name the targets that explain an outcome, but not beside one other column.

    This costs no pass, so it looks only where the table holds all its products.
    """
    n_features = sample.rows.n_features
    if not table.is_complete:
        return []
    bands = np.array_split(targets, 1 + len(targets) * n_features // _CELLS_IN_CACHE)
    closest = np.concatenate([_most_alike(table, band) for band in bands])
    largest = np.abs(table.known_gram[targets, closest])
    is_near = (largest > _NEAR) & (largest < _EXACT) & (closest != targets)
    if not is_near.any():
        return []

    targets, copies = targets[is_near], closest[is_near]
    r = table.known_gram[targets, copies][:, None]
    of_target, of_copy = (table.known_gram[c, n_features:] for c in (targets, copies))
    gain = (of_target - r * of_copy) ** 2 / (1 - r**2)
    n = table.rows.n_effective
    is_related = n * of_target**2 > _CLEARLY_RELATED**2 * (1 - of_target**2)
    is_hidden = n * gain < _HIDDEN**2 * (1 - of_copy**2 - gain)
    hidden = np.flatnonzero((is_related & is_hidden).any(axis=1))
    caution = Caution(
        IdentificationWarning,
        f"A near copy may hide the effect of {NAMES}.",
        "Drop the copy, or test both as one, with FeatureTest or a Wald test.",
        [sample.names[target] for target in targets[hidden]],
        [f"(like '{sample.names[copy]}')" for copy in copies[hidden]],
    )
    return [caution] if len(hidden) else []
