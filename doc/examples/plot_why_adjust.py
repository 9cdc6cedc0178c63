"""
Why naive selection and unadjusted p-values mislead
===================================================

Two small simulations show the two mistakes that skhdm is there to prevent.
"""

# %%
# Selecting once biases the estimate
# ----------------------------------
# The true effect of column 0 is zero. Column 1 drives it strongly and the outcome
# mildly, so a lasso of the outcome often drops column 1, and the target takes the
# credit. Double selection also asks what predicts the target, and keeps column 1.
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from skhdm import OLS, DoubleSelection, RLasso, RomanoWolf
from skhdm.datasets import make_toeplitz_regression

rng = np.random.default_rng(0)
tvalues = {"Lasso, then least squares": [], "Double selection": []}
for _ in range(400):
    X = rng.normal(size=(200, 50))
    X[:, 0] = X[:, 1] + 0.6 * X[:, 0]
    y = 0.4 * X[:, 1] + rng.normal(size=200)
    kept = RLasso(always_include=0).fit(X, y).support_
    tvalues["Lasso, then least squares"] += [*OLS(0).fit(X[:, kept], y).tvalues_]
    tvalues["Double selection"] += [*DoubleSelection(0).fit(X, y).tvalues_]

figure, axes = plt.subplots(1, 2, figsize=(8, 3), sharey=True, layout="constrained")
grid = np.linspace(-4, 8, 200)
for ax, (name, values) in zip(axes, tvalues.items(), strict=True):
    ax.hist(values, bins=grid[::6], density=True, color="#7fb2d9")
    ax.plot(grid, stats.norm.pdf(grid), color="black", label="what the test assumes")
    share = np.mean(np.abs(values) > 1.96)
    ax.set(title=f"{name}\n{share:.0%} false rejections at 5%", xlabel="t-statistic")
axes[0].legend(frameon=False)
plt.show()

# %%
# Many tests make false discoveries certain
# -----------------------------------------
# Now 48 of 60 coefficients are zero. Each test alone is sound, yet nearly every study
# "finds" some of them. Romano-Wolf keeps the chance of any false rejection near 10%.
n_false = {"Unadjusted": [], "Romano-Wolf": []}
for _ in range(150):
    X, y, coef = make_toeplitz_regression(return_coef=True, random_state=rng)
    adjuster = RomanoWolf(
        DoubleSelection(cov_type="floored"), alpha=0.1, random_state=rng
    )
    adjuster.fit(X, y)
    n_false["Unadjusted"].append(np.sum(adjuster.raw_pvalues_[coef == 0] <= 0.1))
    n_false["Romano-Wolf"].append(np.sum(adjuster.rejected_[coef == 0]))

figure, axes = plt.subplots(1, 2, figsize=(8, 3), sharey=True, layout="constrained")
for ax, (name, counts) in zip(axes, n_false.items(), strict=True):
    ax.hist(counts, bins=np.arange(14) - 0.5, color="#7fb2d9", rwidth=0.85)
    share = np.mean(np.array(counts) > 0)
    ax.set(title=f"{name}\n{share:.0%} of studies have any", xlabel="False rejections")
axes[0].set_ylabel("Studies")
plt.show()
