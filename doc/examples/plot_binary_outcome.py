"""
A binary outcome
================

Which of twelve simulated programmes change the odds of finding a job, with 188
controls? In truth the first three do.
"""

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.model_selection import cross_val_score

from skhdm import EffectsDisplay, LogisticDoubleSelection, RLassoClassifier, RomanoWolf

rng = np.random.default_rng(0)
controls = pd.DataFrame(rng.normal(size=(4000, 188))).add_prefix("control_")
joined = controls.iloc[:, :12] + rng.logistic(size=(4000, 12)) > 0.5
joined.columns = [f"programme_{number}" for number in range(1, 13)]
log_odds = joined.iloc[:, :3] @ [0.8, 0.5, -0.5] + 0.3 * controls.iloc[:, :8].sum(
    axis=1
)
X = pd.concat([joined, controls], axis=1)
y = np.where(log_odds + rng.logistic(size=4000) > 0, "work", "no work")

# %%
# To predict, use the logistic lasso alone.
accuracy = cross_val_score(RLassoClassifier(), X, y).mean()
print(f"Cross-validated accuracy: {accuracy:.2f}")

# %%
# To test, use double selection. These are ratios of the later label's odds.
# An adjustment makes false rejections rare, not impossible.
model = LogisticDoubleSelection(list(joined), guard=True, cov_type="floored").fit(X, y)
print(RomanoWolf.from_estimator(model, random_state=0).summary(exponentiate=True))
EffectsDisplay.from_estimator(model, exponentiate=True, random_state=0)
plt.show()
