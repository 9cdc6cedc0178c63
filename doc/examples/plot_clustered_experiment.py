"""
A clustered experiment with several outcomes
============================================

Sixty simulated schools get tutoring, a cash grant or nothing. We test two arms and
their interactions with gender on three outcomes: twelve hypotheses, as one family.
In truth, tutoring raises maths and reading, and nothing else has any effect.
"""

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skhdm import DoubleSelection, EffectsDisplay, RomanoWolf

rng = np.random.default_rng(0)
n = 2400
school = np.arange(n) % 60
X = pd.DataFrame(rng.normal(size=(n, 80))).add_prefix("baseline_")
X["girl"] = rng.random(n) < 0.5
for code, arm in enumerate(["tutoring", "grant"]):
    X[arm] = school % 3 == code
    X[f"{arm}:girl"] = X[arm] & X["girl"]

shared = 0.3 * rng.normal(size=(60, 1))[school] + 0.6 * rng.normal(size=(n, 1))
noise = shared + 0.2 * rng.normal(size=(60, 3))[school] + 0.6 * rng.normal(size=(n, 3))
signal = np.outer(X["tutoring"], [0.6, 0.5, 0]) + X[["baseline_0"]].to_numpy()
outcomes = pd.DataFrame(signal + noise, columns=["maths", "reading", "attendance"])

# %%
# Schools were randomised, so they are the clusters. With a few dozen of them, the
# floored jackknife is the covariance to use. An interaction means little without
# its main effects, so ``girl`` is always included and one regression holds all targets.
targets = ["tutoring", "grant", "tutoring:girl", "grant:girl"]
model = DoubleSelection(
    targets, always_include="girl", pool_controls=True, guard=True, cov_type="floored"
)
model.fit(X, outcomes, clusters=school)
print(RomanoWolf.from_estimator(model, random_state=0).summary())
EffectsDisplay.from_estimator(model, random_state=0)

# %%
# Without the clusters, the arms' standard errors are far too small.
clustered = model.summary().to_frame()["std_error"]
ignored = model.fit(X, outcomes).summary().to_frame()["std_error"]
print(pd.DataFrame({"clustered": clustered, "clusters ignored": ignored}).round(3))
plt.show()
