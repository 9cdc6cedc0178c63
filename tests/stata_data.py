"""The data of pdslasso's certification script, from a folder that the user names."""

import itertools
import os
from pathlib import Path

import pandas as pd
import pytest

_TRAITS = "prison police unemp income pover afdc15 gunlaw beer"


def _folder():
    folder = os.environ.get("SKHDM_STATA_DATA")
    if not folder:
        pytest.skip(
            "needs the Data folder of statalasso/pdslasso; see SKHDM_STATA_DATA"
        )
    return Path(folder)


def settlers():
    """Acemoglu, Johnson and Robinson's 64 former colonies, and 24 controls' names."""
    first, second = (pd.read_stata(_folder() / f"maketable{k}.dta") for k in (6, 8))
    table = first.merge(second, on="shortnam", suffixes=("", "_again"))
    climate = [f"temp{k}" for k in range(1, 6)] + [f"humid{k}" for k in range(1, 5)]
    land = "steplow deslow stepmid desmid drystep drywint landlock"
    resources = "goldm iron silv zinc oilres"
    controls = [
        "lat_abst",
        "edes1975",
        "avelf",
        *climate,
        *f"{land} {resources}".split(),
    ]
    return table.query("baseco == 1"), controls


def abortion(crime):
    """Donohue and Levitt's panel in differences: X, y and the states.

    X has the abortion rate, the script's controls, and dummies named by year.
    """
    panel = pd.read_csv(_folder() / "levitt_ex.dat", sep="\t")
    panel = panel.query("statenum != 9 and 85 <= year <= 97")
    # Stata reads, and rescales, in single precision.
    measured = list(panel.filter(regex="^(xx|efa|lpc)"))
    units = {"xxincome": 100, "xxpover": 100, "xxafdc15": 10_000, "xxbeer": 100}
    for name in measured:
        stored = panel[name].astype("float32").astype(float) / units.get(name, 1)
        panel = panel.assign(**{name: stored.astype("float32").astype(float)})
    state, trend = panel["statenum"], (panel["year"] - 85) / 12
    traits = panel[[f"xx{name}" for name in _TRAITS.split()]]
    changes, both = traits.groupby(state).diff(), traits.join(panel[f"efa{crime}"])
    with_squares = pd.concat(
        [
            traits.groupby(state).shift().add_prefix("lagged "),
            traits.groupby(state).transform("mean").add_prefix("mean "),
            both.groupby(state).transform("first").add_prefix("first "),
            both.groupby(state)
            .diff()
            .groupby(state)
            .transform("first")
            .add_prefix("first change "),
        ],
        axis=1,
    )
    pairs = itertools.combinations_with_replacement(changes, 2)
    products = pd.DataFrame({f"{a}:{b}": changes[a] * changes[b] for a, b in pairs})
    base = pd.concat(
        [changes, products, with_squares, (with_squares**2).add_suffix("²")], axis=1
    )
    X = pd.concat(
        [
            panel[f"efa{crime}"].groupby(state).diff().rename("abortion"),
            *(base.mul(trend**k, axis=0).add_suffix(f" t{k}") for k in range(3)),
            pd.get_dummies(panel["year"]).iloc[:, 2:].add_prefix("year "),
        ],
        axis=1,
    )
    kept = panel["year"] > 85
    return X[kept], panel[f"lpc_{crime}"].groupby(state).diff()[kept], state[kept]
