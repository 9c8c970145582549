"""A user's own format of symbols, as a pattern of fields. It is never a regular expression."""

from __future__ import annotations

import functools
import re

from jaxtree.core._notes import Flag

MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC".split()  # noqa: SIM905
FUTURES_MONTHS = "FGHJKMNQUVXZ"
_FIELDS = {
    "root": r"(?P<root>.{1,24}?)",
    "yyyy": r"(?P<year>\d{4})",
    "yy": r"(?P<year>\d\d)",
    "mm": r"(?P<month>\d\d)",
    "m": r"(?P<month>1[0-2]|[1-9OND])",
    "mon": rf"(?P<month>{'|'.join(MONTHS)})",
    "code": rf"(?P<code>[{FUTURES_MONTHS}])",
    "letter": r"(?P<letter>[A-X])",
    "dd": r"(?P<day>\d\d)",
    "d": r"(?P<day>\d\d?)",
    "kind": r"(?P<kind>CALL|PUT|CE|PE|C|P)",
    "strike": r"(?P<strike>\d{1,12}(?:[.,]\d{1,8})?)",
    "any": r".{0,24}?",
}
_LONGEST, _MOST_ANY = 200, 2
_EXAMPLE = "as in {root}-{yy}{mm}{dd}-{strike/1000}-{kind}"


@functools.cache
def compiled(pattern: str) -> tuple[re.Pattern[str], float]:
    """For symbols in capitals; and what their strikes are to be divided by."""
    if len(pattern) > _LONGEST or pattern.count("{any}") > _MOST_ANY:
        limits = f"{_LONGEST} characters, and {{any}} {_MOST_ANY} times"
        raise ValueError(f"{Flag('symbol_format')} is past the limit of {limits}")
    form, scale = "", 1.0
    for number, part in enumerate(re.split(r"\{([^{}]*)\}", pattern.strip())):
        if number % 2 == 0:
            form += " +".join(map(re.escape, re.split(" +", part.upper())))
        elif scaled := re.fullmatch(r"strike/([1-9]\d{0,8})", part):
            form, scale = form + _FIELDS["strike"], float(scaled[1])
        elif part in _FIELDS:
            form += _FIELDS[part]
        else:
            fields = ", ".join(f"{{{name}}}" for name in _FIELDS)
            raise ValueError(
                f"{Flag('symbol_format')} has {{{part}}}: choose from {fields}, {_EXAMPLE}"
            )
    groups = re.findall(r"\?P<(\w+)>", form)
    if len(set(groups)) < len(groups) or not groups:
        raise ValueError(f"{Flag('symbol_format')} needs each of its fields once, {_EXAMPLE}")
    if "year" in groups and not {"month", "code", "letter"} & set(groups):
        raise ValueError(f"{Flag('symbol_format')} has a year but no month: give both, {_EXAMPLE}")
    return re.compile(f"^{form}$"), scale
