"""Choosing the kind of dependence from what the user passed."""

from dataclasses import replace

from skhdm._cautions import caution
from skhdm._data.partitions import Inputs
from skhdm._data.sample import Sample
from skhdm._data.units import Units
from skhdm._dependence.base import Clustered, Dependence
from skhdm._dependence.classical import Homoscedastic
from skhdm._dependence.serial import Serial, default_max_lag
from skhdm._dependence.strata import Stratified
from skhdm._dependence.two_way import TwoWay
from skhdm._messages import TooFewRows, counted, listing
from skhdm._params import check_choice, check_count
from skhdm._passes.rows import Rows
from skhdm.exceptions import InputWarning


def check_cov_type(cov_type: str, max_lag: int | None, inputs: Inputs) -> None:
    """Refuse an unknown covariance, and one that would ignore what was passed."""
    check_choice("cov_type", cov_type, ("robust", "HC3", "floored", "nonrobust", "HAC"))
    for role, refused in ("clusters", ["nonrobust"]), ("strata", ["nonrobust", "HAC"]):
        if getattr(inputs, role) is not None and cov_type in refused:
            raise ValueError(
                f"cov_type={cov_type!r} would ignore {role}. Use 'robust', 'HC3' or "
                "'floored'."
            )
    if max_lag is not None:
        check_count("max_lag", max_lag, 0)
        if cov_type != "HAC":
            raise ValueError(f"max_lag needs cov_type='HAC'; got {cov_type!r}.")


def choose_dependence(
    sample: Sample, cov_type: str = "robust", max_lag: int | None = None
) -> Dependence:
    """Return the dependence that the sample's labels and ``cov_type`` describe."""
    if cov_type == "floored":
        return replace(choose_dependence(sample, "HC3"), is_floored=True)
    rows, uses_leverage = sample.rows, cov_type == "HC3"
    if cov_type == "nonrobust":
        return Homoscedastic()
    if cov_type == "HAC":
        return _serial(rows, max_lag)
    if sample.units.strata is not None:
        return _stratified(sample.units, uses_leverage)
    if rows.two_way:
        first, second, cells = rows.size.clusters
        coarser = 1 if cells == first else 0 if cells == second else None
        return TwoWay(uses_leverage, coarser)
    return Clustered(uses_leverage) if rows.n_clusters else Dependence(uses_leverage)


def _serial(rows: Rows, max_lag: int | None) -> Serial:
    n_periods = rows.n_clusters or rows.n_rows
    max_lag = default_max_lag(n_periods) if max_lag is None else int(max_lag)
    if max_lag >= n_periods:
        raise ValueError(
            f"max_lag={max_lag} is as long as the sample, which has "
            f"{counted(n_periods, 'period')}. Shorten it, or leave it None."
        )
    return Serial(max_lag=max_lag, is_panel=bool(rows.n_clusters))


def _stratified(units: Units, uses_leverage: bool) -> Stratified:
    sizes = units.stratum_sizes
    assert sizes is not None and units.stratum_labels is not None
    if (sizes == 1).all():
        raise TooFewRows(
            "Every stratum has only one unit, which leaves no degrees of freedom. Are "
            "strata and clusters the same labels, or swapped?"
        )
    if len(lonely := units.stratum_labels[sizes == 1]):
        caution(
            InputWarning,
            f"These strata have only one unit: {listing(lonely)}. Each is centred at "
            "the grand mean, which widens the errors.",
            "Merge it with a similar stratum; and for a subpopulation, give the other "
            "rows the weight zero rather than dropping them.",
        )
    return Stratified(uses_leverage, sizes=sizes, strata=units.strata)
