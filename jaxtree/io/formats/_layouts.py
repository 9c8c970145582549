"""Tables that are not one contract a row: a call beside a put, and sections by expiry."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxtree.io import _definitions as names
from jaxtree.io.formats._cells import is_blank
from jaxtree.io.formats._titles import DATE

_SIDES = (
    r"(?i)^\W*(?P<side>call|put|c|p)s?[ _.-]+(?P<rest>.+?)[\]\s]*$",
    r"(?i)^(?P<rest>.+?)[ _.-]+\(?(?P<side>call|put)s?\)?$",
    r"^(?P<side>[Cc]all|[Pp]ut|c|p)s?(?P<rest>[A-Z].+)$",
    r"(?i)^(?P<side>call|put)s?(?P<rest>(bid|ask|last|price).*)$",
)
Sides = dict[str, dict[Any, str]]


def side_of(heading: Any) -> tuple[str, str] | None:
    """The kind that a heading such as "Call Bid" is about, and the rest of it."""
    for form in _SIDES:
        if (found := re.match(form, str(heading))) and "kind" not in names.match([heading]):
            return "call" if found["side"][0] in "cC" else "put", found["rest"]
    return None


def sides_of(header: list[Any], titles: list[list[str]], chosen: Mapping[str, Any]) -> Sides | None:
    """Where a row holds a call beside a put: each side's columns, and their plain names."""
    banner = [names.squeezed(cell) for row in [*titles[-1:], header] for cell in row]
    order = [word[:-1] for word in banner if word in ("calls", "puts")]
    first, second = ("put", "call") if order[:1] == ["put"] else ("call", "put")
    if order == [first, first] and not {"calls", "puts"} & set(map(names.squeezed, header)):
        second = f"{first}.1"  # as for a later expiry
    sides: Sides = {first: {}, second: {}} if "." in second else {"call": {}, "put": {}}
    present = set(header)
    for column in header:
        if names.squeezed(column) in ("calls", "puts"):
            sides[names.squeezed(column)[:-1]][column] = "option_symbol"
        elif f"{column}.1" in present:
            sides[first][column] = sides[second][f"{column}.1"] = column
        elif (found := side_of(column)) and found[0] in sides:
            sides[found[0]][column] = found[1]
    picked = {chosen[name] for name in chosen.keys() & set(names.QUOTES)}
    quoted = (
        names.match(side.values()).keys() & set(names.QUOTES) or picked & set(side.values())
        for side in sides.values()
    )
    # A bond's calls and puts have prices too.
    return (
        sides
        if all(quoted) and not chosen.get("kind") and not {"kind", "conversionratio"} & set(banner)
        else None
    )


def parted(frame: pd.DataFrame, sides: Sides) -> pd.DataFrame:
    """Each row as a call and then a put."""
    common = [c for c in frame.columns if not any(c in own for own in sides.values())]
    frame = frame.reset_index(drop=True)
    halves = [
        frame[[*(c for c in common if c not in own.values()), *own]]
        .rename(columns=own)
        .assign(kind=kind.partition(".")[0])
        for kind, own in sides.items()
    ]
    both = pd.concat(halves).sort_index(kind="stable").reset_index(drop=True)
    volumes = [c for c in both if names.squeezed(c) == "vol" and "volume" not in both]
    return both.rename(columns=dict.fromkeys(volumes[:1], "volume"))


def remarks(frame: pd.DataFrame, two_sided: bool) -> np.ndarray:
    """Which rows are a line of text, such as a section's heading or a footer."""
    found, marked = names.match(frame.columns), np.ones(len(frame), bool)
    for name in found.keys() & {"strike", "kind", "quantity"}:
        marked &= is_blank(frame[found[name]]) | (frame.columns[0] == found[name])
    if marked.any():
        filled = sum((~is_blank(column)).astype(int) for _, column in frame[marked].items())
        most = frame.shape[1] // 2 - 1 if two_sided and "strike" in found else 1
        first = frame.iloc[marked, 0].astype(str)
        is_text = first.str.contains(r"[A-Za-z]{3}|\d[-/]\d+[-/]\d") | is_blank(first)
        marked[marked] = (filled <= most) & is_text.to_numpy(bool) & (frame.shape[1] > 2)
    return marked


def _lines(frame: pd.DataFrame, marked: np.ndarray, above: str) -> pd.Series:
    """The line `above` the header, and then each row's text if it is a heading."""
    lines = np.full(len(frame), "", object)
    lines[marked] = [" ".join(map(str, row)) for row in frame[marked].to_numpy()]
    lines[np.flatnonzero(~marked).max(initial=0) :] = ""  # those after the last are footers
    return pd.Series([above, *lines], dtype=object)


def _expiries(lines: pd.Series) -> dict[str, np.ndarray]:
    dates = lines.str.extract(f"({DATE.pattern})\\s*(?:\\((\\d+)\\))?", flags=re.IGNORECASE)
    heads = dates[0].notna()
    if not (heads[1:].any() or pd.notna(dates[1][0]) or "expir" in lines[0].lower()):
        return {}
    filled = dates.fillna("").where(heads).ffill()[1:].fillna("")
    return {"expiry": filled[0].to_numpy(object), "days": filled[1].to_numpy(object)}


def _kinds(lines: pd.Series) -> np.ndarray:
    call, put = (lines.str.contains(rf"(?i)\b{kind}s?\b") for kind in ("call", "put"))
    said = pd.Series(np.where(call, "call", "put"), dtype="string").where(call != put)
    return said.ffill()[1:].fillna("").to_numpy(object)


def with_sections(
    frame: pd.DataFrame, marked: np.ndarray, titles: list[list[str]], sides: Sides | None
) -> pd.DataFrame:
    """Add the expiry, the days to it and the kind that headings give. `sides` gains its own."""
    known, above = names.match(frame.columns), ["", *(" ".join(row) for row in titles)]
    dated = next((x for x in above[:-4:-1] if DATE.search(x) and "expir" in x.lower()), above[-1])
    found = _expiries(_lines(frame, marked, dated))
    if not sides and "strike" in known and "quantity" not in known:
        found["kind"] = _kinds(_lines(frame, marked, above[-1]))
    found = {name: x for name, x in found.items() if name not in known and any(x)}
    # Two blocks may stand under different dates.
    own = [_expiries(_lines(frame[list(side)], marked, "")) for side in (sides or {}).values()]
    if sides and "expiry" in found and all(own):
        for (kind, side), dates in zip(sides.items(), own, strict=True):
            side[f"expiry of {kind}"], found[f"expiry of {kind}"] = "expiry", dates["expiry"]
        found = {name: x for name, x in found.items() if name not in ("expiry", "days")}
    return frame.assign(**found) if found else frame
