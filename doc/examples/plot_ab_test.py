"""
An A/B readout
==============

Two new pages are tried against the old one on 200,000 simulated users. Page B brings 3%
more sessions, and page C raises the clicks per session by 8% on phones alone. Neither
changes the chance of a purchase in a session.
"""

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import skhdm

rng, n = np.random.default_rng(0), 200_000
keenness = rng.gamma(2, 2, n)
users = pd.DataFrame({"page": rng.choice(["A", "B", "C"], n, p=[0.45, 0.45, 0.1])})
users["device"] = rng.choice(["phone", "desktop"], n)
users["sessions_before"] = rng.poisson(keenness)
users["sessions"] = rng.poisson(keenness * np.where(users["page"] == "B", 1.03, 1))
is_helped = (users["page"] == "C") & (users["device"] == "phone")
users["clicks"] = rng.binomial(users["sessions"], np.where(is_helped, 0.27, 0.25))
users["revenue"] = rng.binomial(users["sessions"], 0.02) * rng.lognormal(3, 0.5, n)

# %%
# Sessions from before the test are a control, which narrows the intervals as CUPED
# does. Every arm, metric and device is in one family.
test = skhdm.TreatmentEffect("page", control="A", guard=True, cov_type="floored")
X, metrics = (
    users[["page", "sessions_before"]],
    users[["sessions", "clicks", "revenue"]],
)
test.fit(X, metrics, subgroups=users["device"])
lift = test.lift(ratios={"click rate": ("clicks", "sessions")})
skhdm.EffectsDisplay.from_estimator(lift, by="outcome", random_state=0)
plt.show()

# %%
# These lifts stand after the adjustment.
summary = skhdm.RomanoWolf.from_estimator(lift, random_state=0).summary()
table = summary.to_frame(split=True).query("rejected")
print(table[["effect", "std_error", "pvalue_adjusted"]].round(3))

# %%
# The arms' means put them in context.
print(skhdm.Estimates.from_estimator(test.means(), "everyone").conf_int().round(2))
