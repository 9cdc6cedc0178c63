"""A large experiment's readout."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from benchmarks.common import Tables, digits
from benchmarks.speed import workloads
from benchmarks.speed.measure import in_new_process, timed
from skhdm import RomanoWolf, TreatmentEffect


def _read_out(n: int) -> Callable:
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(n, 20)), copy=False).add_prefix("before")
    y = X.add_prefix("after_") + rng.normal(5, size=X.shape)
    X["variant"] = pd.Categorical.from_codes(rng.integers(0, 3, n), list("ABC"))
    segments = rng.integers(0, 10, n)

    def read_out() -> None:
        test = TreatmentEffect("variant", control="A", guard=True, cov_type="floored")
        lift = test.fit(X, y, subgroups=segments).lift({"ratio": tuple(y)[:2]})
        RomanoWolf.from_estimator(lift).summary()

    return read_out


def _time_readout(n: int) -> tuple[float, float]:
    seconds, _, peak = timed(_read_out(n))
    return seconds, peak


def run(rounds: int = 3) -> Tables:
    """Time an A/B test of three arms, 20 metrics, 20 controls and ten segments."""
    rows = []
    for n in 200_000, 1_000_000:
        size = workloads.sized(n, 2000)
        runs = [in_new_process(_time_readout, size) for _ in range(rounds)]
        seconds, peak = np.median(runs, axis=0)
        rows.append([f"{n:,}", digits(seconds), f"{peak / 1000:.2f}"])
    yield "speed_readout", pd.DataFrame(rows, columns=["Users", "Seconds", "Peak GB"])
