"""Releases up to 0.3.0 stored their facts and warnings as text. This reads it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skhdm._cautions import Caution
from skhdm._dependence.base import Clustered, Dependence
from skhdm._dependence.classical import Homoscedastic
from skhdm._dependence.counts import Counts, Size
from skhdm._inference.classical import LABELS
from skhdm._inference.facts import Adjustment, Facts, Remark
from skhdm._typing import Array

_ABOUT_THE_PROGRAM = re.compile(
    r"\w=\S|\w\(\)|\bsee \w+_\b|conf_set|n_resamples|Tune it"
)
_PROGRAM_IN_FACTS = re.compile(r"; left out of predict|; for survey weights, set \S+")
_IN_CELLS = "Outcome", "Outcomes", "Rows", "Clusters", "First-stage F", "Weak-IV set"


def _for_readers(text: str) -> str:
    """Leave out the sentences and clauses that tell how to call the package."""
    # Users' names are quoted, and may hold anything.
    masked = re.sub(r"(?<!\w)'.*?'(?!\w)", lambda name: "'" * len(name[0]), text)
    kept = []
    for clause in re.finditer(r".+?(?:[.;] |$)", masked):
        if not _ABOUT_THE_PROGRAM.search(clause[0]):
            kept.append(text[clause.start() : clause.end()])
        elif kept and kept[-1].endswith("; "):
            kept[-1] = kept[-1][:-2] + re.sub(r"^.*?([.;]? ?)$", r"\1", clause[0])
    return "".join(kept).strip()


def read_note(text: str) -> Remark:
    """Return a line under a summary's table."""
    printed = _for_readers(text)
    return Remark(text, printed, "" if text.startswith("Unadjusted p") else printed)


def read_lines(lines: Mapping[str, str]) -> dict[str, Remark]:
    """Return a summary's header."""
    remarks = {}
    for label, text in lines.items():
        printed = "" if label == "conf_set" else _PROGRAM_IN_FACTS.sub("", text)
        remarks[label] = Remark(text, printed, "" if label in _IN_CELLS else printed)
    return remarks


def _replaced(text: str, new: Mapping[str, str], enclosure: str) -> str:
    """Rename what stands in quotes or parentheses, as ``enclosure`` shows."""
    enclosed = {enclosure % a: enclosure % b for a, b in new.items() if a in text}
    pattern = "|".join(map(re.escape, sorted(enclosed, key=len, reverse=True)))
    return re.sub(pattern or "(?!)", lambda match: enclosed[match[0]], text)


class RecordedCaution(Caution):
    """A warning whose ``finding`` is its whole text."""

    def text(self, with_advice: bool = True) -> str:
        """Write it out."""
        return self.finding if with_advice else _for_readers(self.finding)

    def renamed(self, new: Mapping[str, str]) -> Caution:
        """Replace the names that it quotes."""
        return replace(self, finding=_replaced(self.finding, new, "'%s'"))


class RecordedFacts(Facts):
    """A header whose lines are all ``quoted``."""

    @classmethod
    def read(cls, model: str, lines: Mapping[str, str], **known: Any) -> Facts:
        """Take the lines, and any fields that were stored beside them."""
        outcomes = lines["Outcomes"].split(", ") if "Outcomes" in lines else []
        outcomes += [lines["Outcome"]] if "Outcome" in lines else []
        quoted = read_lines({k: v for k, v in lines.items() if k != "Model"})
        scale = lines.get("Scale")
        return cls(model, outcomes=outcomes, scale=scale, quoted=quoted, **known)

    def renamed(self, new: Mapping[str, str]) -> Facts:
        """Replace the names of outcomes, and those beside a first-stage F."""
        facts, lines = super().renamed(new), {k: v.text for k, v in self.quoted.items()}
        if "First-stage F" in lines:
            lines["First-stage F"] = _replaced(lines["First-stage F"], new, "(%s)")
        if facts.outcomes != self.outcomes:
            lines = {k: v for k, v in lines.items() if k not in ("Outcome", "Outcomes")}
        return replace(facts, quoted=read_lines(lines))


def read_adjustment(title: str, verdict: str) -> Adjustment:
    """Read "Romano-Wolf p-values, 10,000 draws" and "2 of 5 at alpha = 0.05"."""
    label, _, draws = title.partition(" p-values")
    method = next(method for method, own in LABELS.items() if own == label)
    n_draws = int(re.sub(r"\D", "", draws) or 0)
    return Adjustment(method, n_draws, float(verdict.rpartition("= ")[2]))


def _number(text: str) -> int:
    return int(text.replace(",", ""))


def read_counts(names: Array, lines: Mapping[str, str]) -> tuple[dict, Sequence[str]]:
    """Return the fields that a record lacked up to 0.2.0, and the names of two ways."""
    if "Rows" not in lines:
        return {}, ()
    total, _, by_outcome = lines["Rows"].partition("; with the outcome: ")
    rows_of = dict(re.findall(r"(.+?) (\d+(?:,\d{3})*)(?:, |$)", by_outcome))
    outcomes = [
        next((y for y in rows_of if len(rows_of) == 1 or name.startswith(f"{y}: ")), "")
        for name in names
    ]

    text = lines.get("Clusters", "none")
    clusters: Sequence[str] = () if text == "none" else (text,)
    ways: Sequence[str] = ()
    if both := re.fullmatch(r"(.*) \((.*?)\) and (.*) \((.*?)\)", text, re.DOTALL):
        clusters, ways = both.group(2, 4), both.group(1, 3)
    counts = tuple(map(_number, clusters))
    n_rows = (_number(rows_of.get(outcome, total)) for outcome in outcomes)

    label, kind = lines.get("Covariance", ""), Clustered if counts else Dependence
    dependence = kind(bool(re.search("HC3|CR3", label)))
    return {
        "counts": Counts.of([Size(n, n, counts) for n in n_rows]),
        "dependence": Homoscedastic() if "nonrobust" in label else dependence,
        "outcomes": np.array(outcomes, dtype=object) if all(outcomes) else None,
    }, ways
