"""Pickles name a class by its module. Ours give `jaxtree`, so that files can move freely.

Releases up to 0.1.0 gave the private module instead. Those that are gone live on here, as names.
"""

from __future__ import annotations

import importlib
import sys
import types
from typing import Any, TypeVar, get_type_hints

Class = TypeVar("Class", bound=type)

_FORMER_MODULES = (
    *("_calibrate", "_contracts", "_greeks", "_implied_vol", "_lattice", "_market", "_roots"),
    *("io._fitting", "io._risk"),
)


def public(cls: Class) -> Class:
    """Make `jaxtree` the class's module."""
    if cls.__module__ != "jaxtree":
        # Type hints are looked up in a class's module, so they are resolved before it changes.
        hints = get_type_hints(cls)
        cls.__annotations__ = {name: hints[name] for name in cls.__annotations__}
        cls.__module__ = "jaxtree"
    return cls


def _from_package(name: str) -> Any:
    if name.startswith("_"):  # as tools ask of every module, such as for its `__file__`
        raise AttributeError(name)
    return getattr(importlib.import_module("jaxtree"), name)


def keep_former_names() -> None:
    for name in _FORMER_MODULES:
        module = sys.modules[f"jaxtree.{name}"] = types.ModuleType(f"jaxtree.{name}")
        vars(module)["__getattr__"] = _from_package
    vars(sys.modules["jaxtree._pytree"])["Labels"] = _from_package("Labels")
    vars(sys.modules["jaxtree.trees._auto"])["LocalVol"] = _from_package("LocalVol")
