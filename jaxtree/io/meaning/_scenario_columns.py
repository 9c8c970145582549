"""Which of a scenario table's columns is whose: exact names first, and loose ones only if sure."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from jaxtree.io import _definitions as names
from jaxtree.io.formats._cells import name_of

DAYS = ("days", "dayspassed", "daysthatpass", "horizon", "horizondays", "elapseddays")
VOLS = ("{}vol", "{}volchange", "{}volshock", "{}dvol", "{}iv", "vol{}", "dvol{}", "volchange{}")
_RETURNS = ("{}return", "{}returns", "{}ret", "return{}")
_RESERVED = {*DAYS, *(form.format("") for form in VOLS)}
_BRACKETS = re.compile(r"(?<=.)[(\[].*?[)\]]")
_GAP = "[ _.:/-]"
_LONGEST_TICKER = 5


def _letters(text: str) -> str:
    """In any script."""
    return re.sub(r"[\W_]", "", text.casefold()) or text


def _unbracketed(text: str) -> str:
    return _letters(_BRACKETS.sub("", text))


def _same(text: str) -> str:
    return text


# How a name and a heading are spelled to be compared. Only one of them may lose its brackets.
_LOOSE = [
    (str.casefold, str.casefold),
    (_letters, _letters),
    (_letters, _unbracketed),
    (_unbracketed, _letters),
]


def could_be_a_ticker(heading: str) -> bool:
    """As VIV and DVOL, which are shares and not the vol of V or of all."""
    if heading in _RESERVED or heading in ("VOL", "IV"):
        return False
    one_case = heading.isupper() or heading.islower()
    return heading.isalpha() and heading.isascii() and one_case and len(heading) <= _LONGEST_TICKER


def _subjects(heading: str, form: str) -> Iterator[str]:
    """What stands for {} if the heading has this form, which a unit may follow."""
    if form == "{}":
        yield heading
        return
    word = f"{_GAP}*".join(form.format(""))
    unit = r"(?:\s*[(\[][^()\[\]]*[)\]])?"
    after, before = rf"(.*?){_GAP}?[(\[]?{word}{unit}\W*", rf"\W*{word}{_GAP}?(.*)"
    if found := re.fullmatch(after if form.startswith("{}") else before, heading, re.IGNORECASE):
        yield found[1]


class Headings:
    """Each is given out once."""

    def __init__(self, header: Iterable[Any], held: Sequence[str]):
        self.free = {heading: name_of(heading) for heading in header}
        self.held = [name for name in held if name]
        self.doubtful: dict[Any, str] = {}  # unused headings, and whose each might have been

    def _claim(
        self, found: dict[str, Any], form: str, ours: Callable[[str], str], theirs: Callable
    ) -> None:
        owners: dict[str, list[str]] = {}
        for name in self.held:
            owners.setdefault(ours(name), []).append(name)
        taken: dict[str, Any] = {}
        for heading, text in self.free.items():
            is_reserved = form == "{}" and names.squeezed(text) in _RESERVED
            for subject in _subjects(text, form) if theirs is _same or not is_reserved else ():
                rivals = owners.get(theirs(subject), [])
                if not (lacking := [name for name in rivals if name not in found]):
                    continue
                if form != "{}" and could_be_a_ticker(text):
                    self.doubtful[heading] = lacking[0]
                elif subject in rivals and subject not in lacking:
                    continue  # a second column of that one's
                elif len(rivals) > 1:
                    raise ValueError(
                        f"the scenarios' '{heading}' may be for {' or '.join(rivals[:3])}: "
                        "spell the name as the book does"
                    )
                elif taken.setdefault(lacking[0], heading) != heading:
                    raise ValueError(
                        f"the scenarios' '{taken[lacking[0]]}' and '{heading}' both look like "
                        f"{lacking[0]}'s: spell one as the book does, or remove the other"
                    )
        for name, heading in taken.items():
            found[name] = heading
            del self.free[heading]

    def returns(self) -> dict[str, Any]:
        """For each underlying that has one, its heading."""
        found: dict[str, Any] = {}
        # A share called "days" may leave that heading to the days, by having "days_return".
        if reserved := _RESERVED.intersection(self.held):
            others = Headings(self.free, sorted(reserved))
            others._claim(found, _RETURNS[0], _same, _same)
            self.free = others.free
        for spellings in [(_same, _same), *_LOOSE]:
            for form in ("{}", *_RETURNS):
                self._claim(found, form, *spellings)
        for spellings in [(_same, _same), *_LOOSE]:
            self._claim(found, "{}spot", *spellings)
        return found

    def vols(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for spellings in [(_same, _same), *_LOOSE]:
            for form in VOLS:
                self._claim(found, form, *spellings)
        return found

    def called(self, words: Iterable[str]) -> Any:
        """The first heading that is one of these words and nothing else, or None."""
        for word in (form.format("") for form in words):
            for heading, text in self.free.items():
                if word in (_letters(text), _unbracketed(text)) and word == names.squeezed(text):
                    if word in _RESERVED - set(DAYS) and could_be_a_ticker(text):
                        self.doubtful[heading] = ""
                        continue
                    del self.free[heading]
                    return heading
        return None

    def nameless_returns(self) -> Any:
        return self.called([*_RETURNS, "{}spot"])
