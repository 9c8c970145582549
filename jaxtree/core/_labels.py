"""Arrays of words, such as "call" and "put", held as numbers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree.core._pytree import Array, Frozen, static

_KINDS = {"put": "put", "call": "call", "p": "put", "c": "call"}


class _Column(Protocol):
    def __array__(self) -> Any: ...


# For type checkers: one word must be spelled right, while an array of them is checked when priced.
Many: TypeAlias = _Column | list[Any] | tuple[Any, ...]
Kind: TypeAlias = Literal["call", "put", "c", "p", "Call", "Put", "C", "P"] | float | Many
Exercise: TypeAlias = Literal["european", "american", "e", "a", "European", "American"] | Many


class Labels(Frozen):
    """An array of strings from a fixed list, held as floats so that JAX can trace it."""

    codes: Array
    names: tuple[str, ...] = static()

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        if "source" in self.__dict__:
            return np.asarray(self.__dict__["source"], dtype)
        codes = np.nan_to_num(np.asarray(self.codes), nan=-1).astype(int)
        return np.asarray(np.array([*self.names, "?"])[codes], dtype)

    def __repr__(self) -> str:
        known = isinstance(self.codes, np.ndarray)
        return repr(np.asarray(self)) if known else f"Labels({self.codes!r}, {self.names})"

    def __eq__(self, other: object) -> Any:
        return np.asarray(self) == other

    def __ne__(self, other: object) -> Any:
        return np.asarray(self) != other

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __len__(self) -> int:
        return len(self.codes)


def _spelled_exactly(text: np.ndarray, names: tuple[str, ...]) -> np.ndarray | None:
    """The codes, if all entries are one of two names. It is far quicker than comparing strings."""
    if text.size == 0 or len(names) != 2 or text.itemsize < 4 * max(map(len, names)):
        return None
    word = np.uint32 if text.itemsize % 8 else np.uint64
    letters = np.ascontiguousarray(text).view(word).reshape(text.size, -1)
    spellings = np.array(names, text.dtype).view(word).reshape(2, -1)
    codes = (letters[:, 0] == spellings[1, 0]).view(np.uint8)
    exact = np.array_equal(spellings.take(codes, axis=0), letters)
    return codes.astype(float).reshape(text.shape) if exact else None


def as_labels(value: Any, name: str, spellings: Mapping[str, str]) -> str | Labels:
    """Normalise a string, or encode an array of them. Unknown entries of an array become NaN."""
    names = tuple(dict.fromkeys(spellings.values()))
    if isinstance(value, Labels):
        return value
    if isinstance(value, str) or np.ndim(value) == 0:
        if (known := spellings.get(str(value).strip().lower())) is None:
            raise ValueError(f"{name} is {value!r}: use {' or '.join(map(repr, names))}")
        return known
    text = np.asarray(value)
    if text.dtype.kind != "U":
        text = text.astype(str)
    if (exact := _spelled_exactly(text, names)) is not None:
        return Labels(exact, names)
    codes = np.full(text.shape, np.nan)
    for code, known in enumerate(names):
        codes[text == known] = code
    if (odd := np.isnan(codes)).any():
        tidy = np.char.lower(np.char.strip(text[odd]))
        codes[odd] = np.select(
            [tidy == spelling for spelling in spellings],
            [names.index(known) for known in spellings.values()],
            np.nan,
        )
    labels = Labels(codes, names)
    if np.isnan(codes).any():
        labels.__dict__["source"] = text  # so that the error can quote it
    return labels


def as_kinds(value: Any) -> str | Labels:
    """Words; or else booleans or signs, which may be traced, with True and 1 for a call."""
    is_listed = isinstance(value, list | tuple)
    if is_listed and any(isinstance(part, jax.Array) for part in jax.tree.leaves(value)):
        value = jnp.asarray(value)
    if isinstance(value, str | Labels) or value is None:
        return as_labels(value, "kind", _KINDS)
    xp: Any = jnp if isinstance(value, jax.Array) else np
    if (given := xp.asarray(value)).dtype.kind not in "biuf":
        return as_labels(given, "kind", _KINDS)
    signs = xp.where(given, 1.0, -1.0) if given.dtype == bool else given.astype(float)
    labels = Labels(xp.where(xp.abs(signs) == 1, (signs + 1) / 2, np.nan), ("put", "call"))
    if xp is np and np.isnan(labels.codes).any():
        labels.__dict__["source"] = given.astype(str)
    return as_labels(np.asarray(labels), "kind", _KINDS) if xp is np and not given.ndim else labels


def is_label(value: Any, name: str) -> Array:
    """1.0 where `value` is `name`, the second of two labels; NaN where it is unknown."""
    return float(value == name) if isinstance(value, str) else value.codes
