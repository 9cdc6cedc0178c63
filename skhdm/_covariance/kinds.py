"""Choosing the kind of dependence from what the user passed."""

from skhdm._covariance.classical import Homoscedastic
from skhdm._covariance.counts import Size
from skhdm._covariance.dependence import Clustered, Dependence
from skhdm._covariance.two_way import TwoWay
from skhdm._params import check_choice
from skhdm._passes.rows import Rows


def check_cov_type(cov_type: str, is_clustered: bool) -> None:
    """Refuse an unknown covariance, and one that would ignore the clusters."""
    check_choice("cov_type", cov_type, ("robust", "HC3", "nonrobust"))
    if is_clustered and cov_type == "nonrobust":
        raise ValueError(
            "cov_type='nonrobust' would ignore clusters. Use 'robust' or 'HC3'."
        )


def choose_dependence(rows: Rows, cov_type: str = "robust") -> Dependence:
    """Return the dependence that these rows' labels and ``cov_type`` describe."""
    uses_leverage = cov_type == "HC3"
    if cov_type == "nonrobust":
        return Homoscedastic()
    if rows.two_way:
        first, second, cells = Size.of(rows).clusters
        coarser = 1 if cells == first else 0 if cells == second else None
        return TwoWay(uses_leverage, coarser)
    return Clustered(uses_leverage) if rows.n_clusters else Dependence(uses_leverage)
