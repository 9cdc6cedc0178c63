"""
hdm's own examples
==================

These are the gender and growth analyses of hdm's vignette.
"""

# %%
# The wage gap
# ------------
# The data are the US Current Population Survey of 2012, as prepared after Mulligan and
# Rubinstein (2008).
import matplotlib.pyplot as plt
from sklearn.pipeline import make_pipeline

from skhdm import (
    OLS,
    DoubleSelection,
    EffectsDisplay,
    Formula,
    PartiallingOut,
    RomanoWolf,
    make_term_selector,
)
from skhdm.datasets import fetch_cps2012, fetch_growth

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

# %%
# Growth
# ------
# Do poorer countries grow faster, other things equal? Barro and Lee (1994) have 90
# observations and 60 controls, too many for least squares to be precise.
X, y = fetch_growth(return_X_y=True)
models = {
    "Least squares": OLS("gdpsh465", cov_type="nonrobust"),
    "Partialling out, as in hdm": PartiallingOut("gdpsh465", cov_type="nonrobust"),
    "Double selection, as in hdm": DoubleSelection("gdpsh465"),
    "With the guard and the floor": DoubleSelection(
        "gdpsh465", guard=True, cov_type="floored"
    ),
}
figure, ax = plt.subplots(figsize=(7, 2.6), layout="constrained")
for name, model in models.items():
    row = model.fit(X, y).summary().to_frame().iloc[0]
    print(f"{name:<28} {row['effect']:.4f} ({row['std_error']:.4f})")
    ax.errorbar(
        row["effect"], name, xerr=row["upper"] - row["effect"], fmt="o", color="k"
    )
ax.axvline(0, color="grey")
ax.set(xlabel="Effect of initial log GDP on growth, 95% interval", ylim=(3.5, -0.5))
plt.show()
