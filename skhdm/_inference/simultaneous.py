"""Joint critical values and the Romano-Wolf step-down."""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np
from scipy import special

from skhdm._cautions import Caution
from skhdm._covariance import gaussian
from skhdm._covariance.storage import OnlyVariances
from skhdm._inference.classical import ROMANO_WOLF, adjust_pvalues
from skhdm._inference.record import Inference
from skhdm._messages import counted
from skhdm._passes.summing import add_all
from skhdm._progress import progress_of_draws
from skhdm._resampling.step_down import bands, count_exceeding, step_down
from skhdm._typing import Array
from skhdm.exceptions import StandardErrorWarning

_DRAWS_AT_ONCE = 1024


def _family(inference: Inference) -> Array:
    """Return the estimated hypotheses, from the least significant to the most."""
    strength = inference.evidence
    order = np.argsort(strength, kind="stable")
    if inference.family.fits is not None:  # Their references differ.
        order = np.lexsort((strength, -inference.pvalues))
    return order[: np.count_nonzero(~np.isnan(strength))]


def _null_draws(
    inference: Inference, family: Array, n_draws: int, seed: int
) -> Iterator[Iterator[Array]]:
    """Yield batches of bootstrap statistics, each in bands of (hypotheses, draws).

    Given the data, the Gaussian multiplier bootstrap is exactly this normal. Sorting
    by significance and, for two sides, removing signs makes a seed's draws the same for
    any order and any sign of the columns.
    """
    is_two_sided = inference.n_tails == 2
    signs = np.where(is_two_sided & (inference.tvalues[family] < 0), -1.0, 1.0)
    root = inference.covariance.correlation_root(family, signs)
    draw = gaussian.absolute_draws if is_two_sided else np.matmul

    def in_bands(normals: Array) -> Iterator[Array]:
        for band in bands(len(root), normals.shape[1]):
            yield draw(root[band], normals)
            advance(len(root[band]) * normals.shape[1])

    with progress_of_draws(n_draws * len(root), inference.verbose) as advance:
        for normals in gaussian.standard_normals(root.shape[1], n_draws, seed):
            for start in range(0, normals.shape[1], _DRAWS_AT_ONCE):
                yield in_bands(normals[:, start : start + _DRAWS_AT_ONCE])


def adjust(inference: Inference, method: str, n_draws: int, seed: int) -> Array:
    """Return the adjusted p-values of any method."""
    raw = inference.pvalues
    if method != ROMANO_WOLF:
        return adjust_pvalues(raw, method)
    inference.require_covariance("Romano-Wolf")
    adjusted, family = adjust_pvalues(raw, "holm"), _family(inference)
    if len(family) > 1 and inference.resampler is not None:
        stepped = np.maximum(inference.resampled_tests().romano_wolf(), raw)
        # A permutation's Holm is exact on its own, so the better of both would not be.
        return (
            stepped if inference.resampler.imposes_null else np.fmin(stepped, adjusted)
        )
    if len(family) > 1 and not isinstance(inference.covariance, OnlyVariances):
        # Under a t reference, the normal statistic with the same p-value stands in.
        statistics = -special.ndtri(raw[family] / inference.n_tails)
        batches = _null_draws(inference, family, n_draws, seed)
        n_exceeding = add_all(count_exceeding(statistics, batch) for batch in batches)
        simulated = step_down(n_exceeding, n_draws)
        # The exact value lies in this range, so only simulation noise is cut off.
        adjusted[family] = np.clip(simulated, raw[family], adjusted[family])
    return adjusted


def describe_too_few_draws(
    inference: Inference, method: str, alpha: float
) -> list[Caution]:
    """Return the warning that no result could be rejected, for lack of draws."""
    resampler, count = inference.resampler, len(_family(inference))
    if resampler is None or not count:
        return []
    least = resampler.least_pvalue(inference.n_tails)
    if resampler.is_enumerated and method != ROMANO_WOLF:
        least = adjust_pvalues(np.full(count, least), method)[0]
    if least <= alpha:
        return []
    n_draws = resampler.plan.n_draws
    cause = f"{counted(n_draws, 'draw')} are too few"
    advice = "Raise the fit's n_resamples."
    if resampler.is_enumerated:
        cause = f"there are only {counted(n_draws, 'assignment')} to draw"
        advice = "RomanoWolf needs the fewest." * (method != ROMANO_WOLF and count > 1)
    finding = (
        f"This family cannot reject at alpha = {alpha:g}: no p-value can be below "
        f"{least:.2g}, since {cause}."
    )
    return [Caution(StandardErrorWarning, finding, advice)]


def joint_critical_values(
    inference: Inference, alphas: Sequence[float], n_draws: int, seed: int
) -> list[float | Array]:
    """Return the bounds that all true t-statistics keep with chance 1 - alpha."""
    if inference.resampler is not None:
        return inference.resampled_critical_values(alphas, is_joint=True)
    inference = inference.against(inference.null, "two-sided")
    family, levels = _family(inference), np.array(alphas, dtype=float)
    if inference.unknown_correlation:
        levels /= max(len(family), 1)  # Bonferroni's bounds hold under any.
    elif len(family) > 1:
        batches = _null_draws(inference, family, n_draws, seed)
        maxima = np.concatenate(
            [
                reduce(np.maximum, (band.max(axis=0) for band in batch))
                for batch in batches
            ]
        )
        quantiles = np.quantile(maxima.astype(float), 1 - levels)
        levels = np.clip(2 * special.ndtr(-quantiles), levels / len(family), levels)
    return [inference.critical_value(level) for level in levels]
