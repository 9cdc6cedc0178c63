"""
hdm's wage gap in the CPS
=========================

This is the gender analysis of hdm's vignette, on the US Current Population Survey of
2012 as prepared after Mulligan and Rubinstein (2008).
"""

# %%
import matplotlib.pyplot as plt
from sklearn.pipeline import make_pipeline

from skhdm import (
    DoubleSelection,
    EffectsDisplay,
    Formula,
    RomanoWolf,
    make_term_selector,
)
from skhdm.datasets import fetch_cps2012

X, y = fetch_cps2012(return_X_y=True)
traits = (
    "(widowed + divorced + separated + nevermarried + hsd08 + hsd911 + hsg + cg + ad"
    " + mw + so + we + exp1 + exp2 + exp3)"
)
pipeline = make_pipeline(
    Formula(f"female + female:{traits} + {traits}**2"),
    DoubleSelection(make_term_selector("female")),
).fit(X, y)
print(RomanoWolf.from_estimator(pipeline, random_state=0).summary())

# %%
# hdm gives -0.153 or -0.170 for ``female``, depending on the order of the columns,
# because its solver stops early. The converged answer is -0.170. But the summary's last
# lines say that it is not to be trusted, so we plot the guarded estimates.
pipeline.set_params(doubleselection__guard=True).fit(X, y)
EffectsDisplay.from_estimator(pipeline, random_state=0)
plt.show()
