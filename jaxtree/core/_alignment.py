"""pandas and xarray label their axes, but we pair numbers by position. The two must agree."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

KEY = "_axes"  # under which a pytree node keeps the axes of its labelled inputs


class Axis(NamedTuple):
    field: str
    place: int  # counted from the last batch axis, which is -1. A schedule's own axis is 0
    name: Any
    labels: Any  # a pandas index, or None


def axes_of(value: Any, field: str, own: int = 0) -> list[Axis]:
    """Those of more than one entry, as the others are broadcast."""
    library = type(value).__module__.partition(".")[0]
    if library == "xarray":
        found = [(name, value.indexes.get(name)) for name in value.dims]
    elif library == "pandas" and hasattr(value, "axes"):
        found = [(None, index) for index in value.axes]
    else:
        return []
    places = range(own - len(found), own)
    return [
        Axis(field, p, *axis)
        for p, axis, n in zip(places, found, value.shape, strict=True)
        if n > 1
    ]


def _batch_axes(node: Any) -> Iterator[Axis]:
    if isinstance(node, list | tuple):  # of markets, or of trees
        yield from (axis for part in node for axis in _batch_axes(part))
    if not hasattr(node, "_with"):
        return
    own = [axis for axis in vars(node).get(KEY, ()) if axis.place == 0]
    for axis in own[1:]:
        _compare(own[0], axis)
    yield from (axis for axis in vars(node).get(KEY, ()) if axis.place < 0)
    for part in vars(node).values():
        if isinstance(part, tuple) or hasattr(part, "_with"):
            yield from _batch_axes(part)


def _compare(one: Axis, other: Axis) -> None:
    both = f"{one.field} and {other.field}"
    if None not in (one.name, other.name) and one.name != other.name:
        raise ValueError(
            f"{both} have different dimensions, {one.name!r} and {other.name!r}, which would be "
            "paired by position: broadcast them first, as xarray.broadcast does"
        )
    if one.labels is None or other.labels is None or len(one.labels) != len(other.labels):
        return
    if not one.labels.equals(other.labels):
        raise ValueError(
            f"{both} have different labels, but would be paired by position: align them first, or "
            "pass .to_numpy() if their order is right"
        )


def require_aligned(*nodes: Any, others: Mapping[str, Any] | None = None) -> None:
    """Of some pytree nodes, and `others` by name."""
    found = [axis for node in nodes for axis in _batch_axes(node)]
    found += [axis for name, value in (others or {}).items() for axis in axes_of(value, name)]
    for number, axis in enumerate(found):
        for earlier in found[:number]:
            if earlier.place == axis.place:
                _compare(earlier, axis)
