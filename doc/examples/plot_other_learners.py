"""
Other learners
==============

A lasso removes only the confounding that is linear in its columns. Here a control
enters through its absolute value. Boosted trees find that, and cross-fitting keeps
their overfitting out of the estimate.
"""

# %%
import matplotlib.pyplot as plt
import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import ElasticNetCV

from skhdm import DoubleSelection, PartiallingOut

rng = np.random.default_rng(0)
X = rng.normal(size=(3000, 10))
X[:, 0] += np.abs(X[:, 1])
y = 0.5 * X[:, 0] + np.abs(X[:, 1]) + X[:, 2] + rng.normal(size=3000)

trees = HistGradientBoostingRegressor(max_depth=3)
models = {
    "Rigorous lasso": DoubleSelection(0),
    "Elastic net": DoubleSelection(0, selector=ElasticNetCV()),
    "Boosted trees": PartiallingOut(0, learner=trees, cv=5, random_state=0),
}
figure, ax = plt.subplots(figsize=(6, 2.4), layout="constrained")
for name, model in models.items():
    model.fit(X, y)
    ax.errorbar(
        model.effects_, [name], xerr=1.96 * model.std_errors_, fmt="o", color="k"
    )
ax.axvline(0.5, linestyle="--", color="grey")
ax.set(xlabel="Estimate with 95% interval (dashed: the truth)", ylim=(2.5, -0.5))
plt.show()

# %%
print(models["Boosted trees"].summary())
