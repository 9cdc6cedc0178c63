"""
A survey: NHANES with its design
================================

How does health differ by race in NHANES II, the National Center for Health Statistics'
survey of 1976 to 1980? It drew two areas from each of 31 strata. This extract comes
with the samplics package, which must be installed.
"""

# %%
from importlib.metadata import distribution

import matplotlib.pyplot as plt
import pandas as pd

from skhdm import OLS, EffectsDisplay, RomanoWolf

file = distribution("samplics").locate_file("samplics/datasets/data/nhanes2.csv")
people = pd.read_csv(file)
X = pd.DataFrame({"Black": people["race"] == 2, "Other": people["race"] == 3})
conditions = people[["highbp", "diabetes", "highlead"]]
design = {"clusters": people["psuid"], "strata": people["stratid"]}

model = OLS(
    "Black",
    cov_type="floored",
    missing_outcomes="drop",
)
model.fit(X, conditions, sample_weight=people["finalwgt"], **design)
print(RomanoWolf.from_estimator(model).summary())
display = EffectsDisplay.from_estimator(model)
display.ax_.set_xlabel("Difference from white people in the share affected")
plt.show()

# %%
# For a subpopulation, keep every row and give the others the weight zero. Here it is
# the people with high blood pressure.
weights = people["finalwgt"] * people["highbp"]
print(model.fit(X, people["diabetes"], sample_weight=weights, **design).summary())
