"""JSON and JSON Lines as a table: each record with what the objects around it say."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from jaxtree.io import _definitions as names
from jaxtree.io.formats import _limits as limits

_START = re.compile(r'\s*(\{\s*["}]|\[\s*[{\["\]])')
_TERMS = {"strike", "symbol", "quantity", "kind", "time"}  # a record has one of them at least
# Their "price" is no quote.
_APART = re.compile(r"(?i)underlying|^(last|latest)_?trade$|^(day|prev_?day)$")
Record = dict[str, Any]


def is_json(path: Path, encoding: str) -> bool:
    with path.open(encoding=encoding, errors="replace") as file:
        return bool(_START.match(file.read(4096).lstrip("\ufeff")))


def _whole(pairs: list[tuple[str, Any]]) -> Record:
    """An object, with any repeated keys numbered as headings are."""
    if len(found := dict(pairs)) == len(pairs):
        return found
    if len(pairs) - len(found) >= limits.MOST_REPEATS:
        raise ValueError(f"an object repeats its keys past the limit of {limits.MOST_REPEATS}")
    keys, values = zip(*pairs, strict=True)
    return dict(zip(names.numbered(keys), values, strict=True))


def _parsed(path: Path, encoding: str) -> list[Any]:
    """Each of the values that follow one another in the file."""
    text, found, place = path.read_text(encoding).lstrip("\ufeff"), [], 0
    decoder, gap = json.JSONDecoder(object_pairs_hook=_whole), re.compile(r"\s*")
    try:
        while (place := gap.match(text, place).end()) < len(text):  # type: ignore[union-attr]
            value, place = decoder.raw_decode(text, place)
            found.append(value)
    except RecursionError:
        raise limits.too_deep(path) from None
    except json.JSONDecodeError as error:
        raise ValueError(f"{path} starts as JSON, but cannot be read: {error}") from None
    limits.refuse_depth(path, found)
    return found


def _is_cell(value: Any) -> bool:
    """A list of numbers or dates is one cell, as a schedule is."""
    parts = value if isinstance(value, list) else [value]
    return not any(isinstance(part, dict | list) for part in parts)


def _as_records(node: Record) -> Any:
    """An object of whole columns, as pandas writes them, as a list of records; else itself."""
    if isinstance(node.get("columns"), list) and isinstance(node.get("data"), list):
        return pd.DataFrame(node["data"], None, node["columns"], object).to_dict("records")
    kinds = {type(value) for value in node.values()}
    if len(node) < 2 or kinds not in ({list}, {dict}) or not _TERMS & names.match(node).keys():
        return node
    columns = [x if isinstance(x, list) else list(x.values()) for x in node.values()]
    places = {len(x) if isinstance(x, list) else tuple(x) for x in node.values()}
    is_table = len(places) == 1 and all(_is_cell(cell) for column in columns for cell in column)
    return pd.DataFrame(node, dtype=object).to_dict("records") if is_table else node


def _said_by(key: str) -> Record:
    """What a key such as "puts", "2026-05-15:60" or "95.0" says of all that is under it."""
    if found := re.fullmatch(r"(\d{4}-\d\d-\d\d)(?::(\d+))?", key):
        return {"expiry": found[1]} | ({"days": found[2]} if found[2] else {})
    if found := re.fullmatch(r"(call|put)(?:s|[A-Z_]\w*)?|(C|P)E", key):
        return {"kind": "call" if (found[1] or found[2]) in ("call", "C") else "put"}
    return {"strike": key} if re.fullmatch(r"\d+\.\d+", key) else {}


def _holds_records(key: str, value: Any, known: names.Known) -> bool:
    if isinstance(value, list):
        return not _is_cell(value)
    if not isinstance(value, dict):
        return False
    is_record = key.isdigit() and _TERMS & names.match(value, known).keys()
    within = (_holds_records(*pair, known) for pair in value.items())
    return bool(_said_by(key) or is_record or any(within) or _as_records(value) is not value)


def _flat(node: Record) -> Record:
    """An inner object's fields keep their names, unless those are taken or would mislead."""
    cells = {key: value for key, value in node.items() if _is_cell(value)}
    for key, value in node.items():
        for name, cell in _flat(value).items() if isinstance(value, dict) else ():
            is_apart = name in cells or bool(_APART.search(key))
            cells[f"{key}_{name}" if is_apart else name] = cell
    return cells


def _within(outer: Record, inner: Record, known: names.Known) -> Record:
    """What a record says outranks what is said around it."""
    said, around = names.match(inner, known), names.match(outer, known)
    taken = {around[name] for name in said.keys() & around.keys() - {"underlying", "symbol"}}
    kept = {
        f"underlying_{key}" if key in inner else key: cell
        for key, cell in outer.items()
        if key not in taken and inner.get(key, not cell) != cell
    }
    return kept | inner


def _records(node: Any, outer: Record, known: names.Known) -> Iterator[Record]:
    node = _as_records(node) if isinstance(node, dict) else node
    if isinstance(node, list):
        if node and all(isinstance(row, list) and _is_cell(row) for row in node):  # with a header
            node = [dict(zip(map(str, node[0]), row, strict=False)) for row in node[1:]]
        for part in node:
            yield from _records(part, outer, known)
    elif isinstance(node, dict):
        below = {key: x for key, x in node.items() if _holds_records(key, x, known)}
        own = _flat({key: x for key, x in node.items() if key not in below and x not in ([], {})})
        own = _within(outer, own, known) if outer else own
        if not below:
            yield own
        for key, part in below.items():
            yield from _records(part, _within(own, _said_by(key), known), known)


def _cell(value: Any) -> Any:
    if isinstance(value, list):
        return ";".join(map(str, value))
    return "" if value is None else str(value).strip()


def frame_of(path: Path, encoding: str, known: names.Known) -> pd.DataFrame:
    records = [found for value in _parsed(path, encoding) for found in _records(value, {}, known)]
    headings = list(dict.fromkeys(key for record in records for key in record))
    if not headings:
        raise ValueError(f"{path} is JSON, but holds no records")
    limits.refuse_header(path, headings)
    limits.refuse_count(path, len(records) * len(headings), "cells", limits.MOST_CELLS)
    cells = [[_cell(record.get(heading)) for heading in headings] for record in records]
    return pd.DataFrame(cells, columns=headings, dtype=object)
