"""
A pipeline with a grid search
=============================

An adjuster is also a feature selector: it drops the tested columns that no rejection
supports. Here it decides which gender interactions a wage predictor keeps, and a grid
search chooses how strict it is.
"""

# %%
# Search on one half
# ------------------
# The search looks at the outcome, so p-values from the same rows would no longer mean
# what they say. We keep half the rows for the tests.
import matplotlib.pyplot as plt
import pandas as pd
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.pipeline import make_pipeline

from skhdm import DoubleSelection, Holm, RLasso, make_term_selector
from skhdm.datasets import make_wage_gap

X, y = make_wage_gap(40_000, random_state=0)
X_search, X_test, y_search, y_test = train_test_split(
    X, y, test_size=0.5, random_state=0
)

interactions = make_term_selector("female")(X)[1:]
effects = DoubleSelection(interactions, selector=RLasso())
pipeline = make_pipeline(Holm(effects), LinearRegression())
grid = {
    "holm__alpha": [1e-20, 1e-6, 0.001, 0.05, 0.5],
    "holm__estimator__selector__c": [0.8, 1.1],
}
search = GridSearchCV(pipeline, grid, cv=3).fit(X_search, y_search)
print(search.best_params_)
print(f"R² on the other half: {search.score(X_test, y_test):.3f}")

scores = pd.DataFrame(search.cv_results_).pivot_table(
    "mean_test_score", "param_holm__alpha", "param_holm__estimator__selector__c"
)
ax = scores.rename_axis(columns="c").plot(
    logx=True, style=["o-", "s--"], figsize=(6, 3)
)
ax.set(xlabel="alpha", ylabel="Cross-validated R²")
plt.tight_layout()
plt.show()

# %%
# Test on the other half
# ----------------------
# The level of a test is a promise to the reader, so it is fixed and not tuned.
tests = Holm(search.best_estimator_[0].estimator, alpha=0.05).fit(X_test, y_test)
print(tests.summary().to_frame().query("rejected").round(4).to_string())
