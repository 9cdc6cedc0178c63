"""
Treatment effects with non-compliance
=====================================

Some simulated workers are offered a savings plan, more often the better paid. Only they
can join, and the thrifty ones do. Joining raises savings by 1 on average and changes
neither debt nor spending.
"""

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skhdm import EffectsDisplay, RomanoWolf, TreatmentEffect

rng = np.random.default_rng(0)
n = 5000
X = pd.DataFrame(rng.normal(size=(n, 60))).add_prefix("control_")
pay, thrift = X["control_0"], rng.normal(size=n)
X["offered"] = 0.7 * pay + rng.logistic(size=n) > 0
X["joined"] = X["offered"] & (thrift > -0.3)
outcomes = pd.DataFrame(
    {
        "savings": X["joined"] * (1 + X["control_1"]) + pay + thrift,
        "debt": 0.5 * pay - thrift,
        "spending": pay - 0.5 * thrift,
    }
) + rng.normal(size=(n, 3))

# %%
# Taking joining to be as good as random, given the controls, credits it with thrift.
average = TreatmentEffect("joined").fit(X.drop(columns="offered"), outcomes)
print(average.conf_int().round(2))

# %%
# With the offer as an instrument, we get the effect on those who join when offered.
# That nobody joins without an offer is found from the data.
local = TreatmentEffect("joined", instrument="offered").fit(X, outcomes)
print(RomanoWolf.from_estimator(local, random_state=0).summary())
EffectsDisplay.from_estimator(local, random_state=0)
plt.show()

# %%
# The estimate needs overlap: every kind of worker could have had the offer or not. Here
# both arms cover the same range of chances, and few are near 0 or 1.
chances = local.predict_propensity(X)
_, ax = plt.subplots(figsize=(6.4, 3.4), layout="constrained")
for label, rows in ("Offered", X["offered"]), ("Not offered", ~X["offered"]):
    ax.hist(chances[rows], np.linspace(0, 1, 41), alpha=0.6, label=label)
ax.set(xlabel="Estimated chance of an offer", ylabel="Workers", xlim=(0, 1))
ax.legend(frameon=False)
plt.show()
