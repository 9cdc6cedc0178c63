"""New names for hypotheses, wherever a summary shows the old ones."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from skhdm._inference.record import Inference
from skhdm._inference.sources import Source
from skhdm._report.tables import name_some
from skhdm._typing import Array


def map_names(source: Source, new: Mapping[str, str]) -> tuple[list[str], Array | None]:
    """Return the names and outcomes, given new ones for either or for targets alone."""
    record = source.inference
    if record.outcomes is None:
        source.family(list(new) or None)  # An unknown name is an error.
        return [new.get(name, name) for name in record.names], None
    parts = {*record.outcomes, *record.terms}
    source.family([old for old in new if old not in parts] or None)

    def renamed(name: str, outcome: str, term: str) -> str:
        if name in new or name == term:
            return new.get(name, name)
        return f"{new.get(outcome, outcome)}: {new.get(term, term)}"

    names = list(map(renamed, record.names, record.outcomes, record.terms))
    return names, np.array([new.get(y, y) for y in record.outcomes], dtype=object)


def with_new_names(source: Source, renamed: Inference) -> Source:
    """Return the source with the new names in its warnings and its facts."""
    old = source.inference
    new = dict(zip(old.terms, renamed.terms, strict=True))
    new = {a: b for a, b in new.items() if len(new) == len(set(renamed.terms))}
    new |= dict(zip(old.names, renamed.names, strict=True))

    def replaced(text: str, opening: str, closing: str) -> str:
        enclosed = {
            f"{opening}{a}{closing}": f"{opening}{b}{closing}" for a, b in new.items()
        }
        found = sorted((key for key in enclosed if key in text), key=len, reverse=True)
        pattern = "|".join(map(re.escape, found)) or "(?!)"
        return re.sub(pattern, lambda match: enclosed[match[0]], text)

    facts = dict(source.facts)
    if "First-stage F" in facts:
        facts["First-stage F"] = replaced(facts["First-stage F"], "(", ")")
    if renamed.outcomes is not None and np.any(old.outcomes != renamed.outcomes):
        key = "Outcome" if "Outcome" in facts else "Outcomes"
        facts[key] = name_some(list(dict.fromkeys(renamed.outcomes)))
    cautions = [replaced(text, "'", "'") for text in source.cautions]
    return replace(source, facts=facts, cautions=cautions)
