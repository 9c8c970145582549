"""Pickles name a class by its module. Ours give `jaxtree`, so that files can move freely.

Releases up to 0.1.0 gave the private module instead. Those that are gone live on here, as names.
"""

from __future__ import annotations

import sys
import types
from typing import Any, Self, TypeVar, get_type_hints

Class = TypeVar("Class", bound=type)

_FORMER_MODULES = (
    *("_calibrate", "_contracts", "_greeks", "_implied_vol", "_lattice", "_market", "_roots"),
    *("io._fitting", "io._risk", "desk._fitting", "desk._risk"),
)
_NOW_IN_CORE = ("_alignment", "_functions", "_labels", "_pytree")


def public(cls: Class) -> Class:
    """Make `jaxtree` the class's module."""
    if cls.__module__ != "jaxtree":
        # Type hints are looked up in a class's module, so they are resolved before it changes.
        hints = get_type_hints(cls)
        cls.__annotations__ = {name: hints[name] for name in cls.__annotations__}
        cls.__module__ = "jaxtree"
    return cls


class FormerTuple:
    """The base of a dataclass that earlier releases pickled as a tuple of its first fields."""

    def __new__(cls, *fields: Any, **_: Any) -> Self:
        made = super().__new__(cls)
        vars(made).update(zip(cls.__dataclass_fields__, fields, strict=False))  # type: ignore[attr-defined]
        return made


def keep_former_names(package: types.ModuleType) -> None:
    def find(name: str) -> Any:
        if name.startswith("_"):  # as tools ask of every module, such as for its `__file__`
            raise AttributeError(name)
        return getattr(package, name)

    for name in (*_FORMER_MODULES, *_NOW_IN_CORE):
        module = sys.modules[f"jaxtree.{name}"] = types.ModuleType(f"jaxtree.{name}")
        moved = vars(sys.modules[f"jaxtree.core.{name}"]) if name in _NOW_IN_CORE else {}
        vars(module).update({n: x for n, x in moved.items() if n[:2] != "__"}, __getattr__=find)
    vars(sys.modules["jaxtree.trees._auto"])["LocalVol"] = package.LocalVol
