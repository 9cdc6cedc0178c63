"""What every part of the program shares: its data, and which release it is for."""

import numpy as np
import pandas as pd
from sklearn.base import is_classifier


def is_since(release, first):
    return [*map(int, release.split("."))] >= [*map(int, first.split("."))]


def study(n=600):
    """Return columns, two outcomes, weights and clusters; z is an instrument for d."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(n, 10))).add_prefix("c")
    X["z"] = 1.0 * (0.5 * X["c4"] + rng.logistic(size=n) > 0)
    X["d"] = 1.0 * (3 * X["z"] - 1.5 + 0.5 * X["c3"] + rng.logistic(size=n) > 0)
    X["k"] = 1.0 * rng.integers(0, 3, n)
    signal = X["d"] - X["c3"] + 1.5 * X["c5"]
    y = pd.DataFrame({name: signal + rng.logistic(size=n) for name in ("y", "w")})
    given = {"sample_weight": rng.uniform(0.5, 2, n), "clusters": np.arange(n) % 60}
    return X, y, given


def panel_labels():
    rows = np.arange(600)
    return pd.DataFrame({"firm": rows % 60, "year": rows // 20})


def with_gaps(y):
    return y.mask(np.random.default_rng(1).random(y.shape) < 0.1)


def outcome_for(model, y):
    if type(model).__name__ == "PoissonDoubleSelection":
        return np.maximum(y, 0)
    return y > 0 if is_classifier(model) else y
