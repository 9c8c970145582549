"""What the lines above a header, or below the last row, say about every row."""

from __future__ import annotations

import contextlib
import itertools
import math
import re
from collections.abc import Iterator

from jaxtree.io import _definitions as names
from jaxtree.io.formats._cells import Conventions
from jaxtree.io.formats._patterns import MONTHS

_MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]*\.?"
DATE = re.compile(
    rf"{_MONTH}[ -]\d{{1,2}},?[ -]\d{{4}}|\d{{1,2}}[ -]{_MONTH}[ -]\d{{2,4}}"
    r"|\d{4}[-/]\d\d?[-/]\d\d?|\d{1,2}[/.]\d{1,2}[/.]\d{2,4}",
    re.IGNORECASE,
)
_UNTIL = re.compile(rf"\s*(?:[-\u2013]|to|through|thru|until)\s*(?:{DATE.pattern})", re.IGNORECASE)
_CLOCK = re.compile(
    r"(?<![\d:])\d\d?:\d\d(:\d\d)?( ?[AaPp]\.?[Mm]\.?)?( ?([ECP][SD]?T|UTC|GMT|Z|[+-]\d\d:\d\d))?"
)
_IN_PROSE = re.compile(
    r"(?i)\b(last|spot|underlying|close|index|change)(?: price| value)?[:=\s]+"
    r"\$?([+-]?\d[\d.,]*\d|\d)(?![/-]?\d)"
)
_SPOT = ("last", "lastprice", "close", "index", "underlying", "price", "indexvalue")
_NO_PRICE = re.compile(r"(?i)acc|numb|\bid\b|\bno\b|count|page|total|value|cash|row|year|day|size")


def _number(text: str, conventions: Conventions) -> float:
    with contextlib.suppress(ValueError):
        return conventions.number(text, "the title's number")
    return Conventions(".").number(text, "")


def _pairs(titles: list[list[str]]) -> Iterator[tuple[str, str]]:
    """Labels and their values: within a cell, side by side, or one above the other."""
    for row, below in itertools.zip_longest(titles, titles[1:], fillvalue=[""]):
        for label, _, value in (cell.partition(":") for cell in row):
            yield label, value
        yield from itertools.pairwise(filter(None, row))
        if len(row) > 2 and not re.search(r"\d", "".join(row).replace("52", "")):
            yield from zip(row, below, strict=False)
        yield from _IN_PROSE.findall(" ".join(row))


def stated(
    titles: list[list[str]], conventions: Conventions, strikes: tuple[float, float]
) -> dict[str, float]:
    """Any spot, previous spot, rate and yield. `strikes` are the lowest and the highest."""
    found: dict[str, float] = {}
    for label, text in _pairs(titles):
        word, value = names.squeezed(label), _number(text, conventions)
        name = "change" if word in ("change", "netchng") else "spot" if word in _SPOT else None
        name = name or next(iter(names.match([label]) if len(word) > 1 else ()), None)
        if name in ("rate", "dividend_yield") and "%" in label and "%" not in text:
            value /= 100
        if name in ("spot", "change", "rate", "dividend_yield") and not math.isnan(value):
            found.setdefault(name, value)
    # A name and its last price, and perhaps its change.
    for label, *cells in (list(filter(None, row)) for row in titles if any(row)):
        values = [*(_number(cell, conventions) for cell in cells), math.nan, math.nan]
        near = strikes[0] / 2 < values[0] < strikes[1] * 2
        if near and "spot" not in found and not _NO_PRICE.search(label):
            found |= {"spot": values[0], "change": values[1]}
    change = found.pop("change", math.nan)
    if abs(change) < found.get("spot", 0) / 2:
        found["previous_spot"] = found["spot"] - change
    return found


def stamp(lines: list[list[str]]) -> str:
    """The first date that is no expiry and starts no period, with any time of day on its line."""
    for line in (" ".join(row) for row in lines):
        for found in DATE.finditer(line):
            heads_section = re.match(r"\s*\(\d+\)", line[found.end() :])
            starts_period = _UNTIL.match(line, found.end())
            if "expir" not in line[: found.start()].lower() and not (
                heads_section or starts_period
            ):
                clock = _CLOCK.search(line[: found.start()] + " " + line[found.end() :])
                return f"{found[0]} {clock[0].replace('.', '')}" if clock else found[0]
    return ""


def name(titles: list[list[str]]) -> str:
    """The ticker that the titles are about, if they start with one or say so."""
    text = " ".join(titles[0]) if titles else ""
    found = re.search(r"(?i:quotes? for|index:|symbol:|ticker:) *([$^.]?[A-Z][A-Z0-9.]*)\b", text)
    found = found or re.match(r"([$^._]?[A-Z][A-Z0-9.]{0,8})(?: \(| [+-]?\d|$)", text)
    return found[1] if found else ""
