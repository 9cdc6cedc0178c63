"""Store what pyfixest gives: ``python -m tests.reference.make_pyfixest``."""

import itertools
import json

import pyfixest

from tests.helpers import REFERENCE, draw_inputs, named, panel

X, y, labels = panel()
table = (
    named(X)
    .join(labels)
    .assign(y=y, w=draw_inputs("sampling", len(y))["sample_weight"])
)
cases = []
for sets, clusters, is_weighted in itertools.product(
    [[], ["worker"], ["worker", "firm"], ["firm", "year"], ["worker", "firm", "year"]],
    [[], ["worker"], ["region"], ["firm"], ["worker", "year"], ["firm", "year"]],
    [False, True],
):
    fit = pyfixest.feols(
        f"y ~ {' + '.join(named(X))}" + f" | {' + '.join(sets)}" * bool(sets),
        table,
        vcov={"CRV1": "+".join(clusters)} if clusters else "hetero",
        weights="w" if is_weighted else None,
        fixef_rm="none",
        demeaner=pyfixest.MapDemeaner(fixef_tol=1e-13),
    )
    results = {"coef": fit.coef(), "se": fit.se(), "pvalue": fit.pvalue()}
    cases.append(
        {"sets": sets, "clusters": clusters, "is_weighted": is_weighted}
        | {key: values[["c0", "c4"]].tolist() for key, values in results.items()}
    )
lines = ",\n".join(map(json.dumps, cases))
(REFERENCE / "pyfixest.json").write_text(
    f'{{"version": "{pyfixest.__version__}", "cases": [\n{lines}\n]}}\n'
)
