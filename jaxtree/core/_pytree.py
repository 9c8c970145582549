"""The frozen-pytree base that contracts, markets and trees share."""

from __future__ import annotations

import contextlib
import dataclasses
import datetime
import json
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree.core import _alignment as alignment

Array: TypeAlias = Any  # a NumPy or JAX array, or a tracer of one
Numbers: TypeAlias = Any  # a scalar, a list, an array or a pandas column

WHOLE = -1  # the `axes` of an array that all contracts share

MOST_ENTRIES = 10_000  # in one contract's schedule, in a curve, or along a grid


def static(*, default: Any = dataclasses.MISSING, kw_only: bool = False) -> Any:
    """A field that is fixed at compile time."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


def numbers(
    *,
    default: Any = dataclasses.MISSING,
    axes: int = 0,
    pad: float = np.nan,
    bounds: tuple[float, float] | None = None,
) -> Any:
    """A numeric field whose last `axes` axes belong to one contract, as a schedule's dates do.

    `pad` stands in for None, and fills out schedules of unequal length. A fit keeps the
    field within `bounds` unless told otherwise.
    """
    return dataclasses.field(default=default, metadata={"axes": axes, "pad": pad, "bounds": bounds})


def part(*, default: Any = dataclasses.MISSING, kw_only: bool = False) -> Any:
    """A field that holds a pytree of its own."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"part": True})


def label(*, default: Any = dataclasses.MISSING, shown: str | None = None) -> Any:
    """A choice that is held as a number but has no derivative. Messages call it `shown`."""
    return dataclasses.field(default=default, metadata={"label": True, "shown": shown})


def _let_be_exported(cls: type) -> None:
    """So that `jax.export` can serialise a function that takes it. Its statics go as JSON."""

    def refuse(value: Any) -> Any:
        raise ValueError(
            f"a {cls.__name__} that holds {value!r} cannot be serialised as an argument: "
            "make it inside the exported function"
        )

    def as_tuples(parts: Any) -> Any:
        return tuple(map(as_tuples, parts)) if isinstance(parts, list) else parts

    package = "jaxtree" if cls.__module__.startswith("jaxtree.") else cls.__module__
    with contextlib.suppress(ValueError):  # a user's class may be defined twice, as in a notebook
        jax.export.register_pytree_node_serialization(
            cls,
            serialized_name=f"{package}.{cls.__qualname__}",
            serialize_auxdata=lambda statics: json.dumps(statics, default=refuse).encode(),
            deserialize_auxdata=lambda text: as_tuples(json.loads(text)),
        )


@dataclass_transform(
    frozen_default=True,
    eq_default=False,
    field_specifiers=(dataclasses.field, static, numbers, part, label),
)
class Frozen:
    """Subclasses are frozen dataclasses and pytrees. Strings and functions in them are static."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        about = [(field.name, field.metadata) for field in dataclasses.fields(cls)]

        def flatten(node: Frozen) -> tuple[list[Any], Any]:
            names, children, statics, values = [], [], [], node.__dict__
            for name, metadata in about:
                if _is_static(value := values[name], metadata):
                    statics.append((name, value))
                else:
                    names.append(name)
                    children.append(value)
            return children, (tuple(names), tuple(statics))

        def with_keys(node: Frozen) -> tuple[list[Any], Any]:
            children, structure = flatten(node)
            keys = map(jax.tree_util.GetAttrKey, structure[0])
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: Any, children: Any) -> Frozen:
            # JAX rebuilds nodes around placeholders, which __post_init__ would refuse.
            node = object.__new__(cls)
            node.__dict__.update(zip(structure[0], children, strict=True))
            node.__dict__.update(structure[1])
            return node

        jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)
        _let_be_exported(cls)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value, axes = getattr(self, field.name), field.metadata.get("axes", 0)
            if hasattr(value, "shape") and axes != WHOLE:
                for axis in alignment.axes_of(value, field.name, axes):
                    self.__dict__.setdefault(alignment.KEY, []).append(axis)
            if "axes" in field.metadata and not (value is None or isinstance(value, Frozen)):
                value = as_numbers(value, field.name, axes, field.metadata["pad"])
                self.__dict__[field.name] = value
                if axes and (count := max(np.shape(value)[-1:], default=0)) > MOST_ENTRIES:
                    raise ValueError(
                        f"{type(self).__name__}'s {field.name} has {count:,} entries, "
                        f"past the limit of {MOST_ENTRIES:,}"
                    )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != alignment.KEY}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A field that is newer than the pickle takes its default."""
        fields = (f for f in dataclasses.fields(self) if f.default is not dataclasses.MISSING)
        self.__dict__.update({field.name: field.default for field in fields}, **state)

    def _with(self, **changes: Any) -> Self:
        """A copy with some fields changed, taken as they are."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__, **changes)
        if axes := twin.__dict__.get(alignment.KEY):
            twin.__dict__[alignment.KEY] = [axis for axis in axes if axis.field not in changes]
        return twin


def _is_static(value: Any, metadata: Mapping[str, Any]) -> bool:
    if "static" in metadata or isinstance(value, str):
        return True
    # A pytree of parameters may well be callable too.
    is_function = callable(value) and not isinstance(value, Frozen | jax.tree_util.Partial)
    return is_function and "tree" not in metadata


class Leaf(NamedTuple):
    """What the field that holds a leaf says of it."""

    path: tuple[str, ...]  # of field names, from the root
    axes: int  # how many trailing axes are not batch axes
    shown: str
    is_label: bool
    bounds: tuple[float, float] | None

    @property
    def name(self) -> str:
        return self.path[-1]


def described(node: Frozen, within: tuple[str, ...] = ()) -> list[Leaf]:
    """One entry for each of `jax.tree.leaves(node)`."""
    found = []
    for field in dataclasses.fields(node):
        value, about, path = getattr(node, field.name), field.metadata, (*within, field.name)
        if _is_static(value, about):
            continue
        if isinstance(value, Frozen):
            found += described(value, path)
            continue
        if "part" in about and isinstance(value, tuple):
            found += [leaf for each in value for leaf in described(each, path)]
            continue
        axes, shown = about.get("axes", 0), about.get("shown") or field.name
        for keys, leaf in jax.tree.leaves_with_path(value):
            own = np.ndim(leaf) if axes == WHOLE else axes
            named = (*path, *(str(key.key) for key in keys if hasattr(key, "key")))  # in a dict
            found.append(Leaf(named, own, shown, "label" in about, about.get("bounds")))
    return found


def _holds_dates(array: np.ndarray) -> bool:
    """Dates with a time zone come as objects, which pandas would turn into counts of ticks."""
    if array.dtype != object:
        return array.dtype.kind in "mM"
    dated = datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
    kinds = set(map(type, array.flat))
    return any(issubclass(kind, dated) or kind.__name__ == "Period" for kind in kinds)


def as_numbers(value: Numbers, name: str, axes: int = 0, pad: float = np.nan) -> Array:
    """Make one floating-point pytree leaf of anything number-like."""
    if type(value) in (float, int) and axes == 0:
        return float(value)
    if isinstance(value, list | tuple):
        if axes == 1 and any(np.ndim(row) == 1 for row in value):
            longest = max(np.size(row) for row in value)
            value = [[*np.atleast_1d(row), *[pad] * (longest - np.size(row))] for row in value]
        value = jax.tree.map(lambda x: pad if x is None else x, value, is_leaf=lambda x: x is None)
        if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(value)):
            value = jnp.asarray(value)
    if isinstance(value, jax.Array):
        array: Array = value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)
    else:
        try:
            if _holds_dates(plain := np.asarray(value)) or plain.dtype.kind == "c":
                raise TypeError("dates, durations and complex numbers are not taken")
            array = np.asarray(value, dtype=float)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must be numbers (times are in years): {error}. "
                "For dates, use jt.years_to(dates, quote_date)"
            ) from None
    if axes == 1 and array.ndim == 0:
        return array[None]
    return float(array) if isinstance(array, np.ndarray) and array.ndim == 0 else array


def known(value: Any) -> np.ndarray | None:
    """Its numbers, unless they are traced, or held by other processes."""
    if isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer):
        value = jax.device_get(value) if value.is_fully_addressable else None
    return np.asarray(value) if isinstance(value, float | np.ndarray) else None
