"""Which of a list's names is an underlying's: in dividends, events, curves, models and flags."""

from __future__ import annotations

import collections
import functools
from collections.abc import Iterable

from jaxtree.io.columns._exchanges import family, is_index

_FEW_STRAYS = 3  # a list with more names that nobody holds may be a whole market's


def _is_a_slip(one: str, other: str) -> bool:
    """Whether one letter is added, lost or changed, or two neighbours are swapped."""
    start = next((n for n, (a, b) in enumerate(zip(one, other, strict=False)) if a != b), None)
    if start is None:
        return abs(len(one) - len(other)) == 1
    one, other = one[start:], other[start:]
    is_swap = one[:2] == other[1::-1] and one[2:] == other[2:]
    return is_swap or one[1:] in (other, other[1:]) or one == other[1:]


class Names:
    """The `listed` names, for a book whose underlyings are those `held`.

    A name matches itself. It also matches other spellings of it, as `brk.b` does `BRK/B` and `SPXW`
    does `SPX`, unless the book holds two shares that are spelled so alike.
    """

    def __init__(self, listed: Iterable[str], held: Iterable[str]):
        self.listed = collections.defaultdict(list)
        for name in dict.fromkeys(filter(None, listed)):
            self.listed[family(name)].append(name)
        self.held = collections.Counter(map(family, filter(None, set(held))))

    def of(self, name: str) -> list[str]:
        """Its spellings in the list, with its own first."""
        alike = self.listed.get(family(name), [])
        if self.held[family(name)] > 1 and not is_index(name):
            return [name] * (name in alike)
        if is_index(name) and len(set(map(str.upper, alike))) > 1:  # each root has its own
            return [other for other in alike if other.upper() == name.upper()]
        return sorted(alike, key=lambda other: other != name)

    def one_of(self, name: str) -> str | None:
        """Its own spelling, or else the only other."""
        found = self.of(name)
        return found[0] if len(found) == 1 or name in found else None

    @functools.cached_property
    def strays(self) -> list[str]:
        """The listed names that no underlying has."""
        return [x for own, names in self.listed.items() if own not in self.held for x in names]

    def near_miss(self, name: str) -> str | None:
        """For an underlying that is not listed, a stray that may be meant for it."""
        is_for_this_book = len(self.strays) <= max(_FEW_STRAYS, len(self.listed) // 2)
        if self.of(name) or not is_for_this_book or len(own := family(name)) < 3:
            return None
        return next((x for x in self.strays if _is_a_slip(own, family(x))), None)
