"""A messy table, and the test of a feature written out from its formulas."""

import numpy as np
import pandas as pd
from scipy import linalg, stats


def customers(n=500, seed=0):
    """Only age, in a U, and plan matter."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "age": rng.uniform(20, 80, n),
            "plan": rng.choice(np.array(["basic", "plus", None]), n),
            "town": pd.Categorical(rng.choice(list("ABCDEF"), n), list("FEDCBAZ")),
            "income": np.where(rng.random(n) < 0.1, np.nan, rng.lognormal(size=n)),
            "visits": pd.array(rng.poisson(1, n), "Int64"),
            "is new": rng.random(n) < 0.3,
            "joined": pd.Timestamp("2020")
            + pd.to_timedelta(rng.integers(0, 999, n), "D"),
        }
    )
    signal = ((X["age"] - 50) / 20) ** 2 + 1.5 * X["plan"].isna()
    return X, (signal + rng.normal(size=n)).rename("spend")


def by_name(model, attribute="pvalues_"):
    return pd.Series(getattr(model, attribute), list(model.target_names_)).sort_index()


def _tail(excess, gram):
    off = gram - np.diag(gram.diagonal())
    return excess, 2 * np.sum(off**2), 8 * np.trace(off @ off @ off)


def _pearson(excess, variance, third):
    return stats.pearson3.sf(excess / variance**0.5, max(third / variance**1.5, 0))


def _if_shared(v, e, basis, w, units):
    """Return the p-value under random effects of the clusters."""
    root, dummies = np.sqrt(w), pd.get_dummies(units).to_numpy(float)
    whole = np.column_stack([basis, v])
    residuals = e - whole @ (whole.T @ e)
    sizes, m = w @ dummies, e.shape[1]
    means, u = (root[:, None] * dummies / sizes).T, np.minimum(sizes, sizes.mean())
    left = means - means @ whole @ whole.T
    own = np.sum(residuals**2) / (len(w) - whole.shape[1]) / m
    of_own = u @ (w**2 @ dummies / sizes**2 * np.diag(left @ (root[:, None] * dummies)))
    of_shared = u @ np.sum((left @ (root[:, None] * dummies)) ** 2, axis=1)
    excess = u @ np.sum((means @ residuals) ** 2, axis=1) / m - own * of_own
    shared = max(excess / (of_shared - of_own), 0)
    pairs = (own - shared) * np.eye(len(w)) + shared * dummies @ dummies.T
    c = (root[:, None] * v).T @ pairs @ (root[:, None] * v)
    q = np.sum((v.T @ e) ** 2)
    return _pearson(
        q - m * c.trace(), 2 * m * np.sum(c**2), 8 * m * np.trace(c @ c @ c)
    )


def written_out(own, controls, y, weights=None, clusters=None):
    """Return the p-value and the partial R², from matrices of rows by rows."""
    n = len(y)
    w = np.ones(n) if weights is None else weights / weights.mean()
    units = np.arange(n) if clusters is None else clusters
    root = np.sqrt(w)[:, None]
    basis = linalg.orth(root * np.column_stack([np.ones(n), controls]))
    hat = basis @ basis.T
    v, e = (linalg.orth((np.eye(n) - hat) @ (root * c), 1e-8) for c in (own, y))
    q, m = np.sum((v.T @ e) ** 2), e.shape[1]

    scores, ratios, sizes = [], [], []
    for unit in np.unique(units):
        rows = units == unit
        mass = np.sum(v[rows] ** 2)
        h = np.trace(v[rows].T @ hat[np.ix_(rows, rows)] @ v[rows]) / mass
        kept = 1 - h - h * np.sum((v[rows].T @ v[rows]) ** 2) / mass
        scores.append((v[rows].T @ e[rows]).ravel() / np.sqrt(kept))
        ratios.append(np.sum(scores[-1] ** 2) / np.sum((root * v)[rows] ** 2))
        sizes.append(w[rows].sum())
    gram = np.array(scores) @ np.array(scores).T
    excess, pooled = q - gram.trace(), np.average(ratios, weights=sizes) / m
    _, variance, third = _tail(excess, pooled * (root * v) @ (root * v).T)
    pvalues = _pearson(*_tail(excess, gram)), _pearson(excess, m * variance, m * third)
    if clusters is not None:
        pvalues += (_if_shared(v, e, basis, w, units),)
    return max(pvalues), q / m
