"""What the dated lattice asks of a model. It knows none by name, and they know no contract.

This base is the model of a diffusion, whose step is the trinomial one. Another model adds to that
step, or takes its place. It may keep several layers of values, one for each level of a second
factor, and a contract's rules then apply to each layer alike.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.core._pytree import Array
from jaxtree.trees._trinomial import matching_odds


class Stretch(NamedTuple):
    """One contract's segment, as its model sees it."""

    years: Array
    spots: Array  # of the nodes, less any escrow, with one more on each side
    growth: Array  # of log spot against its node
    steps: Array  # that the trinomial step would take
    most: int  # that may be taken

    def derivatives(self) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """Spot times the slope, and half its square times the bend, as weights on the values below
        and above less that here. At the band's ends they are 0."""
        ratios, numbers = self.spots[1:] / self.spots[:-1], jnp.arange(len(self.spots) - 2)
        rise, fall = jnp.maximum(ratios[1:] - 1, 1e-9), jnp.minimum(1 / ratios[:-1] - 1, -1e-9)
        inside = (numbers >= 2) & (numbers < len(numbers) - 1)
        pairs = (matching_odds(rise, fall, *moments) for moments in ((1.0, 0.0), (0.0, 1.0)))
        slope, bend = ((down * inside, up * inside) for down, up in pairs)
        return slope, bend

    def usual(self, by_node: Array) -> Array:
        """The largest, but for a few between anchors."""
        return jnp.minimum(by_node.max(), 2.5 * lax.top_k(by_node, 5)[0][-1])

    def if_enough(self, steps: Array, weights: Array) -> Array:
        """A step that is too long is unstable."""
        return weights * jnp.where(steps <= self.most, 1.0, jnp.nan)


@dataclasses.dataclass(frozen=True)
class DatedModel:
    features: ClassVar[frozenset[has.Feature]] = frozenset()  # its own
    layers: ClassVar[int] = 0  # 0 for no such axis
    haste: ClassVar[int] = 1  # the most steps that it takes for each trinomial one
    bulk: ClassVar[int] = 1  # its memory, against a diffusion's
    failure: ClassVar[str] = ""  # what it means if those are not enough

    lanes: int = 32  # contracts to a tile

    def prepared(self, book: Book, stretch: Stretch) -> tuple[Array, Any]:
        """For one contract: its count of steps, and the `weights` of one."""
        return stretch.steps, None

    def for_tile(self, weights: Any) -> Any:
        """From [contract, ...] to the order in which a step reads them."""
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), weights)

    def step(self, weights: Any, later: Array, trinomial: Array) -> tuple[Array, Array | None]:
        """What spot's diffusion adds to the values in one step, and what all else does.

        It works on a tile. `later` is [layer, row, node, contract], with a spare node on each
        side, and `trinomial` is what the usual step would add.
        """
        return trinomial, None

    def read_off(self, book: Book, values: Array) -> Array:
        """One contract's values [row, node] in today's layer."""
        return values

    def by_layer(self, function: Callable[..., Array], in_axes: Any) -> Callable[..., Array]:
        return jax.vmap(function, in_axes) if self.layers else function
