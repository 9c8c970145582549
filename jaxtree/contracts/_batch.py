"""What lets a book of contracts, or of markets, be handled as an array of them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree.core._labels import Labels
from jaxtree.core._pytree import Array, Frozen, described


class Batch(Frozen):
    def _own_shapes(self) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
        """Of each leaf: its batch axes, and those that belong to one contract."""
        shapes = map(np.shape, jax.tree.leaves(self))
        pairs = zip(shapes, described(self), strict=True)
        return [(s[: len(s) - leaf.axes], s[len(s) - leaf.axes :]) for s, leaf in pairs]

    @property
    def shape(self) -> tuple[int, ...]:
        """What the fields broadcast to. A schedule's axis of dates does not count."""
        return np.broadcast_shapes(*(batch for batch, _ in self._own_shapes()))

    def __getitem__(self, index: Any) -> Self:
        """Those that the index picks, as in NumPy."""
        shape, (leaves, structure) = self.shape, jax.tree.flatten(self)
        is_traced = any(isinstance(part, jax.core.Tracer) for part in jax.tree.leaves(index))
        chosen = (jnp if is_traced else np).arange(math.prod(shape)).reshape(shape)[index]

        def picked(leaf: Array, batch: tuple[int, ...], own: tuple[int, ...]) -> Array:
            xp: Any = jnp if is_traced or isinstance(leaf, jax.Array) else np
            return xp.broadcast_to(leaf, shape + own).reshape(-1, *own)[chosen] if batch else leaf

        pairs = zip(leaves, self._own_shapes(), strict=True)
        found = jax.tree.unflatten(structure, [picked(leaf, *shapes) for leaf, shapes in pairs])
        return jax.tree.map(_plain, found, is_leaf=lambda part: isinstance(part, Labels))

    def __iter__(self) -> Iterator[Self]:
        if not self.shape:
            raise TypeError(f"this {type(self).__name__} is one, not a batch to iterate over")
        return (self[number] for number in range(self.shape[0]))


def _plain(part: Any) -> Any:
    """One number as a float, and one label as its word."""
    if isinstance(part, Labels) and isinstance(part.codes, np.generic) and np.isfinite(part.codes):
        return part.names[int(part.codes)]
    return float(part) if isinstance(part, np.generic) else part
