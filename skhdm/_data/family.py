"""Who the hypotheses of a family are."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any

import numpy as np

from skhdm._data.columns import Columns
from skhdm._data.subgroups import Group
from skhdm._typing import Array

LEVELS = ("fit", "outcome", "target", "subgroup")


def _as_array(names: Iterable[str]) -> Array:
    return np.array(list(names), dtype=object)


def _within(whole: str, part: str) -> str:
    return f"{whole}: {part}"


def _n_shared(first: list[str], second: list[str]) -> int:
    """Count the parts that two names start with, but leave each at least one."""
    return sum(takewhile(bool, map(str.__eq__, first[:-1], second[:-1])))


def _without(names: Array, wholes: Array | None) -> Array:
    """Undo :func:`_within`, for the names that start so."""
    if wholes is None:
        return names
    return _as_array(map(str.removeprefix, names, wholes + ": "))


@dataclass(frozen=True)
class Family:
    """Each field has an entry for each hypothesis, or is None where it is not known.

    Attributes
    ----------
    names : ndarray
        As tables show them: "wage: trained: sex = f", without what all of them share.
    terms : ndarray
        The names without their outcomes. They name the rows of a wide table.
    outcomes, targets, subgroups : ndarray or None
    variables : ndarray or None
        The variable of which each subgroup is a level.
    aliases : ndarray or None
        The names by position, where a pipeline has given better ones. Both are known.
    fits : ndarray or None
        In a stack, the name of each one's fit, with which its own name starts.
    """

    names: Array
    terms: Array
    outcomes: Array | None = None
    targets: Array | None = None
    subgroups: Array | None = None
    variables: Array | None = None
    aliases: Array | None = None
    fits: Array | None = None

    @classmethod
    def crossing(
        cls,
        outcomes: Sequence[str],
        targets: Sequence[str],
        groups: Sequence[Group] = (),
        names_outcomes: bool = True,
    ) -> "Family":
        """Return each outcome's hypotheses in turn: by target, and then by subgroup."""
        terms = list(targets)
        if groups:
            terms = [
                _within(target, group.name) if len(targets) > 1 else group.name
                for target in targets
                for group in groups
            ]
        names = terms
        if names_outcomes:
            names = [_within(outcome, term) for outcome in outcomes for term in terms]

        def in_turn(values: Iterable[str], n_in_a_row: int = 1) -> Array | None:
            once = _as_array(values).repeat(n_in_a_row)
            return np.tile(once, len(names) // len(once)) if len(once) else None

        return cls(
            _as_array(names),
            np.tile(_as_array(terms), len(outcomes)),
            outcomes=in_turn(outcomes, len(terms)),
            targets=in_turn(targets, len(groups) or 1),
            subgroups=in_turn(group.name for group in groups),
            variables=in_turn(group.variable for group in groups),
        )

    @classmethod
    def named(
        cls,
        names: Iterable[str],
        outcomes: Array | None = None,
        fits: Array | None = None,
    ) -> "Family":
        """Take names that the user wrote, which may start with a fit and an outcome."""
        terms = names = _as_array(names)
        if outcomes is not None:
            terms = _without(_without(names, fits), outcomes)
        elif all(": " in name for name in names):
            terms = _as_array(name.partition(": ")[2] for name in names)
        return cls(names, terms, outcomes, fits=fits)

    @classmethod
    def stacked(cls, by_fit: Mapping[str, "Family"]) -> "Family":
        """Return the families in turn. What only some know is empty in the others."""
        families = [
            replace(one, targets=one.terms if one.targets is None else one.targets)
            for one in by_fit.values()
        ]

        def joined(field: str) -> Any:
            own = [getattr(one, field) for one in families]
            if field != "outcomes" and all(values is None for values in own):
                return None
            return np.concatenate(
                [
                    _as_array([""] * len(one.names)) if values is None else values
                    for one, values in zip(families, own, strict=True)
                ]
            )

        fits = _as_array(by_fit).repeat([len(one.names) for one in families])
        parts = map(joined, ("terms", "outcomes", "targets", "subgroups", "variables"))
        return cls(_as_array(map(_within, fits, joined("names"))), *parts, fits=fits)  # type: ignore[misc]

    @property
    def headings(self) -> Array | None:
        """Each one's column in a wide table: its outcome, or its fit, or both."""
        if self.fits is None:
            return self.outcomes
        return _as_array(
            fit
            if (heading := name.removesuffix(_within("", term))) == name
            else heading
            for name, term, fit in zip(self.names, self.terms, self.fits, strict=True)
        )

    def in_subgroups(self, like: "Family") -> "Family":
        """Return named hypotheses as those of another family's subgroups."""
        ends = (_within("", name) for name in np.asarray(like.subgroups))
        targets = _as_array(map(str.removesuffix, self.terms, ends))
        return replace(
            self, targets=targets, subgroups=like.subgroups, variables=like.variables
        )

    def take(self, positions: Array) -> "Family":
        """Return some hypotheses."""
        known = {k: v for k, v in vars(self).items() if v is not None}
        return Family(**{name: values[positions] for name, values in known.items()})

    def as_columns(self) -> Columns:
        """Return the hypotheses as something that a column spec can pick from."""
        terms, count = (self.terms, self.outcomes), len(self.names)
        return Columns(count, list(self.names), "hypothesis", terms, self.aliases)

    @property
    def levels(self) -> dict[str, Array]:
        """The parts of each hypothesis, as far as they are known."""
        targets = self.terms if self.targets is None else self.targets
        parts = self.fits, self.outcomes, targets, self.subgroups
        return {k: v for k, v in zip(LEVELS, parts, strict=True) if v is not None}

    def spelled_out(self, spec: Any) -> Any:
        """Put its hypotheses in the place of a fit, outcome, target or subgroup."""
        items = [spec] if isinstance(spec, str) else spec
        if not isinstance(items, list | tuple) or not all(
            isinstance(i, str) for i in items
        ):
            return spec
        known = {*self.names, *(() if self.aliases is None else self.aliases)}

        def hypotheses_of(item: str) -> Iterable[str]:
            matches = (part == item for part in self.levels.values())
            marks = None if item in known else next(filter(np.any, matches), None)
            return [item] if marks is None else self.names[marks]

        names = [name for item in items for name in hypotheses_of(item)]
        return names if len(set(items)) < len(items) else list(dict.fromkeys(names))

    def name_difference(self, first: int, second: int) -> str:
        """Name one hypothesis less another, and say once what they share."""
        a, b = (self.names[k].split(": ") for k in (first, second))
        n_before = _n_shared(a, b)
        before, a, b = a[:n_before], a[n_before:], b[n_before:]
        n_after = _n_shared(a[::-1], b[::-1])
        after, a, b = (
            a[len(a) - n_after :],
            a[: len(a) - n_after],
            b[: len(b) - n_after],
        )
        return ": ".join([*before, f"{': '.join(a)} - {': '.join(b)}", *after])

    def by_name(self, values: Mapping) -> dict[str, Any]:
        """Return a user's mapping with text as its keys, and no aliases among them."""
        names = {}
        if self.aliases is not None:
            names = dict(zip(self.aliases, self.names, strict=True))
            names |= {name: name for name in self.names}
        return {names.get(str(key), str(key)): value for key, value in values.items()}

    @property
    def parts(self) -> set[str]:
        """Everything that the names are made of."""
        columns = self.terms, self.outcomes, self.targets, self.subgroups, self.fits
        return set().union(*(values for values in columns if values is not None))

    def renamed(self, new: Mapping[str, str]) -> "Family":
        """Return the family, given new names for hypotheses or for their parts."""

        def each(values: Array | None) -> Any:
            return None if values is None else _as_array(map(new.get, values, values))

        def rebuilt(old: Array, first: Array | None, second: Array | None) -> Array:
            if first is None or second is None:
                return each(old)
            is_made_of_both = old == _as_array(map(_within, first, second))
            has_no_own_name = [name not in new for name in old]
            of_parts = _as_array(map(_within, each(first), each(second)))
            return np.where(is_made_of_both & has_no_own_name, of_parts, each(old))

        terms = rebuilt(self.terms, self.targets, self.subgroups)
        new = dict(zip(self.terms, terms, strict=True)) | dict(new)
        in_fit = _without(self.names, self.fits)
        names = rebuilt(in_fit, self.outcomes, self.terms)
        if self.fits is not None:
            new = dict(zip(in_fit, names, strict=True)) | new
            names = rebuilt(self.names, self.fits, in_fit)
        return replace(
            self.named(names, each(self.outcomes), each(self.fits)),
            targets=each(self.targets),
            subgroups=each(self.subgroups),
            variables=self.variables,
            aliases=self.aliases,
        )

    def mapped(self, function: Callable[[str], Any]) -> "Family":
        """Return the family with a function of each name.

        Fits and outcomes take it too, if the new names all start with what it makes
        of them.
        """
        names = _as_array(str(function(name)) for name in self.names)

        def follow(parts: Any, before: Array, after: Array) -> Any:
            with suppress(Exception):  # The function need know only whole names.
                changed = _as_array(str(function(part)) for part in parts)
                is_named = _without(before, parts) != before
                if (
                    is_named.any()
                    and (_without(after, changed) != after)[is_named].all()
                ):
                    return changed
            return parts

        fits = follow(self.fits, self.names, names)
        outcomes = follow(
            self.outcomes, _without(self.names, self.fits), _without(names, fits)
        )
        terms = self.named(names, outcomes, fits).terms
        return replace(self, names=names, terms=terms, outcomes=outcomes, fits=fits)

    def changes_to(self, renamed: "Family") -> dict[str, str]:
        """Return the new name of every hypothesis and part that has just one."""
        changes: dict[str, str] = {}
        for column in "targets", "subgroups", "outcomes", "fits", "terms", "names":
            if (old := getattr(self, column)) is not None:
                pairs = set(zip(old, getattr(renamed, column), strict=True))
                changes |= dict(pairs) if len(pairs) == len(set(old)) else {}
        return changes
