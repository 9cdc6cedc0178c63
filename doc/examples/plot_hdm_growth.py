"""
hdm's growth regression
=======================

Do poorer countries grow faster, other things equal? Barro and Lee (1994) have 90
observations and 60 controls, too many for least squares to be precise.
"""

# %%
import matplotlib.pyplot as plt

from skhdm import OLS, DoubleSelection, PartiallingOut
from skhdm.datasets import fetch_growth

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
