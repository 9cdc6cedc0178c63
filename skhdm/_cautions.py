"""What a fit warns of: records, until a warning or a summary needs their text."""

import inspect
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import NamedTuple

from skhdm._messages import listing
from skhdm._progress import clear_bar
from skhdm.exceptions import NotEstimatedWarning, SkhdmWarning

# A name, or the pieces of one that is made of several, as in "wage without age".
Name = str | tuple[str, ...]
NAMES = "{names}"

_COLLECTED: ContextVar[list["Caution"]] = ContextVar("cautions")
_WARNS: ContextVar[bool] = ContextVar("warns", default=True)


@dataclass(frozen=True)
class Caution:
    """One finding about a result.

    Attributes
    ----------
    finding : str
        What a reader of the results should know. ``{names}`` stands for the hypotheses.
    advice : str
        What the analyst can do about it. A table for a paper leaves this out.
    hypotheses : sequence of Name
        Those that it is about, or else their targets or outcomes.
    figures : sequence of str
        What follows each name, if anything does.
    continues : bool
        Whether it shares the warning of a caution of its kind that comes just before.
    lead : str
        What the warning starts with, if this caution is its first.
    scope : tuple of str
        The fit of a stack and the subgroup that it holds for, if not for all.
    reaches : tuple of str
        Further hypotheses, targets or outcomes that it concerns without naming them.
    """

    kind: type[SkhdmWarning]
    finding: str
    advice: str = ""
    hypotheses: Collection[Name] = ()
    figures: Sequence[str] = ()
    most_named: int = 12
    continues: bool = False
    lead: str = ""
    scope: tuple[str, ...] = ()
    reaches: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "hypotheses", tuple(self.hypotheses))

    def text(self, with_advice: bool = True) -> str:
        """Write it out."""
        finding = self.finding
        if self.hypotheses:
            names = map("".join, self.hypotheses)
            listed = listing(names, self.most_named, self.figures)
            finding = finding.replace(NAMES, listed, 1)
        return f"{finding} {self.advice}" if with_advice and self.advice else finding

    def renamed(self, new: Mapping[str, str]) -> "Caution":
        """Return the caution about the same hypotheses, under their new names."""

        def rename(name: Name) -> Name:
            if isinstance(name, str):
                return new.get(name, name)
            return tuple(new.get(piece, piece) for piece in name)

        names = list(map(rename, self.hypotheses))
        scope, reaches = tuple(rename(self.scope)), tuple(rename(self.reaches))
        return replace(self, hypotheses=names, scope=scope, reaches=reaches)

    @property
    def subjects(self) -> list[str]:
        """Its names. One of several pieces starts with its variable."""
        return [name if isinstance(name, str) else name[0] for name in self.hypotheses]

    def within(self, part: str, lead: str) -> "Caution":
        """Return it as a caution about one fit or subgroup among several."""
        return replace(self, lead=lead + self.lead, scope=(part, *self.scope))


class Paragraph(NamedTuple):
    """The cautions that make one warning."""

    cautions: list[Caution]

    def text(self, with_advice: bool = True) -> str:
        """Write them out."""
        sentences = (one.text(with_advice) for one in self.cautions)
        return self.cautions[0].lead + " ".join(sentences)


def paragraphs(cautions: Iterable[Caution]) -> list[Paragraph]:
    """Group the cautions by warning."""
    found: list[Paragraph] = []
    for one in cautions:
        if one.continues and found and _is_like(one, found[-1].cautions[0]):
            found[-1].cautions.append(one)
        else:
            found.append(Paragraph([one]))
    return found


def _is_like(one: Caution, other: Caution) -> bool:
    return one.kind is other.kind and one.lead == other.lead


def with_commas(names: Sequence[str]) -> list[str]:
    """Return the pieces of a name that lists these."""
    return [piece for name in names for piece in (", ", name)][1:]


def not_estimated(names: Collection[str], cause: str, advice: str = "") -> Caution:
    """Return the caution about hypotheses that are NaN for one cause."""
    return Caution(
        NotEstimatedWarning,
        f"{NAMES}: {cause}.",
        advice,
        names,
        most_named=40,
        continues=True,
        lead="NaN, and left out of the family: ",
    )


def warn(kind: type[SkhdmWarning], message: str) -> None:
    """Warn, pointing at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("skhdm."):
        frame, level = frame.f_back, level + 1
    clear_bar()
    warnings.warn(message, kind, stacklevel=level)


def warn_of(cautions: Iterable[Caution]) -> None:
    """Give the cautions as warnings."""
    for paragraph in paragraphs(cautions):
        warn(paragraph.cautions[0].kind, paragraph.text())


@contextmanager
def collect_cautions(warns: bool = True) -> Iterator[list[Caution]]:
    """Yield the list that :func:`report` fills, for a fit's summary."""
    of_list, of_warns = _COLLECTED.set([]), _WARNS.set(warns)
    try:
        yield _COLLECTED.get()
    finally:
        _COLLECTED.reset(of_list)
        _WARNS.reset(of_warns)


def report(cautions: Iterable[Caution]) -> None:
    """Warn of each caution once in a fit, and keep it for the summary."""
    collected = _COLLECTED.get([])
    n_known = len(collected)
    for one in cautions:
        if one not in collected:
            collected.append(one)
    if _WARNS.get():
        warn_of(collected[n_known:])


def caution(
    kind: type[SkhdmWarning],
    finding: str,
    advice: str = "",
    hypotheses: Sequence[Name] = (),
) -> None:
    """Report one caution."""
    report([Caution(kind, finding, advice, hypotheses)])
