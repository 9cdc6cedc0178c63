"""The data sets of R's hdm, by Chernozhukov, Hansen and Spindler (MIT licence)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from skhdm._docs import document
from skhdm._messages import import_extra
from skhdm._params import check_between, check_choice
from skhdm.datasets._download import Folder, cached_file


def _read(
    name: str, data_home: Folder, download_if_missing: bool, timeout: float
) -> Any:
    check_between("timeout", timeout, high=np.inf)
    rdata = import_extra("rdata", "datasets")
    path = cached_file(name, data_home, download_if_missing, timeout)
    return rdata.read_rda(path, default_encoding="utf-8")[name]


def _tidy(frame: pd.DataFrame) -> pd.DataFrame:
    """Give R's table plain labels and NumPy's types; none has missing values."""
    frame = frame.reset_index(drop=True).rename(columns=str)
    plain = {
        name: getattr(kind, "numpy_dtype", kind) for name, kind in frame.dtypes.items()
    }
    return frame.astype(plain)


def _numbered(prefix: str, values: Any) -> pd.DataFrame:
    return pd.DataFrame(np.asarray(values)).add_prefix(prefix)


def _bundle(
    frame: pd.DataFrame,
    target: str,
    return_X_y: bool,
    left_out: Sequence[str] = (),
    **further: Any,
) -> Any:
    data = frame.drop(columns=[target, *left_out])
    if return_X_y:
        return data, frame[target]
    return Bunch(frame=frame, data=data, target=frame[target], **further)


@document
def fetch_cps2012(
    *,
    data_home: Folder = None,
    download_if_missing: bool = True,
    return_X_y: bool = False,
    timeout: float = 60.0,
) -> Any:
    """Load log wages from the US Current Population Survey of 2012.

    The sample follows Mulligan and Rubinstein (2008). ``weight`` is the survey
    weight, and ``exp1`` to ``exp4`` are scaled powers of experience.

    Parameters
    ----------
    {fetch_parameters}

    Returns
    -------
    Bunch or tuple
        ``frame`` is the whole table, ``target`` its column ``lnw``, and ``data``
        the other columns.

    Examples
    --------
    >>> from skhdm.datasets import fetch_cps2012
    >>> fetch_cps2012().frame.shape
    (29217, 23)
    """
    frame = _tidy(_read("cps2012", data_home, download_if_missing, timeout))
    return _bundle(frame, "lnw", return_X_y)


@document
def fetch_growth(
    *,
    data_home: Folder = None,
    download_if_missing: bool = True,
    return_X_y: bool = False,
    timeout: float = 60.0,
) -> Any:
    """Load the growth rates of 90 countries, from Barro and Lee (1994).

    The usual target is ``gdpsh465``, the initial level of GDP per head in logs.

    Parameters
    ----------
    {fetch_parameters}

    Returns
    -------
    Bunch or tuple
        ``frame`` is the whole table, ``target`` its column ``Outcome``, and ``data``
        the others but the constant ``intercept``.

    Examples
    --------
    >>> from skhdm.datasets import fetch_growth
    >>> fetch_growth().frame.shape
    (90, 63)
    """
    frame = _tidy(_read("GrowthData", data_home, download_if_missing, timeout))
    return _bundle(frame, "Outcome", return_X_y, ["intercept"])


@document
def fetch_pension(
    *,
    data_home: Folder = None,
    download_if_missing: bool = True,
    return_X_y: bool = False,
    timeout: float = 60.0,
) -> Any:
    """Load the 401(k) data of Chernozhukov and Hansen (2004).

    ``tw`` is total wealth, ``p401`` participation and ``e401`` eligibility. Several
    other columns measure wealth too, so choose the controls yourself.

    Parameters
    ----------
    {fetch_parameters}

    Returns
    -------
    Bunch or tuple
        ``frame`` is the whole table, ``target`` its column ``tw``, and ``data``
        the other columns.

    Examples
    --------
    >>> from skhdm.datasets import fetch_pension
    >>> fetch_pension().frame.shape
    (9915, 44)
    """
    frame = _tidy(_read("pension", data_home, download_if_missing, timeout))
    return _bundle(frame, "tw", return_X_y)


@document
def fetch_ajr(
    *,
    data_home: Folder = None,
    download_if_missing: bool = True,
    return_X_y: bool = False,
    timeout: float = 60.0,
) -> Any:
    """Load the data on institutions of Acemoglu, Johnson and Robinson (2001).

    ``Exprop``, protection against expropriation, is instrumented by ``logMort``,
    the log of settlers' mortality.

    Parameters
    ----------
    {fetch_parameters}

    Returns
    -------
    Bunch or tuple
        ``frame`` is the whole table, ``target`` its column ``GDP``, and ``data``
        the other columns.

    Examples
    --------
    >>> from skhdm.datasets import fetch_ajr
    >>> fetch_ajr().frame.shape
    (64, 11)
    """
    frame = _tidy(_read("AJR", data_home, download_if_missing, timeout))
    return _bundle(frame, "GDP", return_X_y)


@document
def fetch_eminent_domain(
    outcome: str = "logGDP",
    *,
    data_home: Folder = None,
    download_if_missing: bool = True,
    return_X_y: bool = False,
    timeout: float = 60.0,
) -> Any:
    """Load the takings-law data of Belloni, Chen, Chernozhukov and Hansen (2012).

    ``d`` counts court decisions for the plaintiff. The columns ``z0``, ``z1`` and so
    on describe the judges and are instruments; ``x0``, ``x1`` and so on are controls.

    Parameters
    ----------
    outcome : {"logGDP", "logFHFA", "logNM", "logCS"}, default="logGDP"
        GDP, or one of three house-price indices. Each has its own rows.
    {fetch_parameters}

    Returns
    -------
    Bunch or tuple
        ``frame`` is the whole table, ``target`` its column ``y``, and ``data``
        the other columns.

    Examples
    --------
    >>> from skhdm.datasets import fetch_eminent_domain
    >>> fetch_eminent_domain().frame.shape
    (312, 222)
    """
    check_choice("outcome", outcome, ("logGDP", "logFHFA", "logNM", "logCS"))
    parts = _read("EminentDomain", data_home, download_if_missing, timeout)[outcome]
    first = pd.DataFrame({name: parts[name].ravel() for name in "yd"})
    frame = pd.concat([first, *(_numbered(name, parts[name]) for name in "xz")], axis=1)
    return _bundle(frame, "y", return_X_y)


@document
def fetch_blp(
    *,
    data_home: Folder = None,
    download_if_missing: bool = True,
    return_X_y: bool = False,
    timeout: float = 60.0,
) -> Any:
    """Load the car market data of Berry, Levinsohn and Pakes (1995).

    ``y`` is a model's log market share less that of the outside good, and ``price``
    is endogenous.

    Parameters
    ----------
    {fetch_parameters}

    Returns
    -------
    Bunch or tuple
        ``frame`` is the whole table, ``target`` its column ``y``, and ``data``
        the other columns. ``instruments`` holds the study's 10 instruments, and
        ``augmented_instruments`` hdm's 48.

    Examples
    --------
    >>> from skhdm.datasets import fetch_blp
    >>> fetch_blp().frame.shape
    (2217, 15)
    """
    parts = _read("BLP", data_home, download_if_missing, timeout)
    return _bundle(
        _tidy(parts["BLP"]),
        "y",
        return_X_y,
        instruments=_tidy(parts["Z"].to_pandas().rename_axis(columns=None)),
        augmented_instruments=_numbered("z", parts["augZ"]),
    )
