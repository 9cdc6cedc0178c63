"""
Many instruments and many controls
==================================

Simulated demand depends on price and advertising, and firms set both knowing more than
we do. Among 50 cost shifters a few move them; among 100 controls a few matter.
"""

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skhdm import DoubleSelection, EffectsDisplay, RLassoIV

rng = np.random.default_rng(0)
n = 1500
controls = pd.DataFrame(rng.normal(size=(n, 100))).add_prefix("control_")
costs = pd.DataFrame(rng.normal(size=(n, 50))).add_prefix("cost_")
unseen = rng.normal(size=n)
choices = pd.DataFrame(
    {
        "price": costs["cost_0"]
        + 0.5 * costs["cost_1"]
        + controls["control_0"]
        + unseen,
        "advertising": costs["cost_2"] - controls["control_1"] + unseen,
    }
) + rng.normal(0, 0.5, (n, 2))
demand = choices @ [-1.0, 0.3] + controls["control_0"] + 2 * unseen + rng.normal(size=n)

# %%
# The true effects are -1 and 0.3. No choice of controls can recover them.
X = pd.concat([choices, controls], axis=1)
print(DoubleSelection(list(choices)).fit(X, demand).conf_int().round(2))

# %%
# Instruments can. The summary says how strong the selected ones are.
X = pd.concat([choices, costs, controls], axis=1)
model = RLassoIV(list(choices), list(costs)).fit(X, demand)
print(model.summary())
EffectsDisplay.from_estimator(model, random_state=0)
plt.show()

# %%
# With weak instruments such intervals are too short, and selection may find none. For
# one target, ``conf_set`` holds nonetheless. Here price has only its weaker cost
# shifter, in 200 rows.
few = X.drop(columns=["advertising", *costs.columns.drop("cost_1")])[:200]
weak = RLassoIV("price", "cost_1", select_instruments=False).fit(few, demand[:200])
print(weak.conf_int().round(2), weak.conf_set().round(2), sep="\n")
