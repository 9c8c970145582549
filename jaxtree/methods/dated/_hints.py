"""What a contract asks of the mesh: where nodes should be, and how many. None of it is a rule."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp

from jaxtree.contracts import _features as has
from jaxtree.core._pytree import Array
from jaxtree.methods.dated._nodes import Anchors
from jaxtree.methods.dated._segment import Segment


class Hints:
    """Those that depend on a contract's numbers are methods, so only what is asked is traced."""

    bulk = 1  # its memory on a GPU, against that of two rows
    narrowing = 1  # of its tiles, if it has many rows
    capacities: tuple[int, ...] = (1, 4, 16)  # the `need` that each size of lattice holds
    usual_steps = 192.0  # the most that it gets unless it is a hard one
    has_quick_step = False  # whether it pays to ask `may_choose` of each segment
    has_anchors = anchors_move = False  # the second, within a segment
    shares_nodes = False  # whether anchors that are close get one between them
    crowds = False  # whether it has one `kink`, around which nodes may crowd

    def __init__(self, contract: Any):
        self.contract, self.book = contract, contract.book

    @property
    def may_stand_still(self) -> bool:
        """Whether nodes may be tied to levels of spot. Else they follow the forward."""
        return self.has_anchors or has.LOCAL_VOL in self.book.features

    @property
    def stops_at_events(self) -> bool:
        """Whether each event needs a segment of its own, in which its rules do not apply."""
        return self.may_stand_still

    def may_choose(self, segment: Segment) -> Array:
        """Whether anyone may act between the segment's dates."""
        return jnp.array(True)

    def has_boundary(self) -> Array:
        """Whether someone is likely to."""
        return self.book.american > 0

    def forgone(self, interest: Array, income: Array) -> Array:
        """How much of its size waiting can cost, given the integrals of the rate and the yield."""
        return self.book.american * jnp.maximum(jnp.abs(interest), jnp.abs(income))

    def need(self) -> Array:
        """The multiple of `usual_steps` that every segment needs, for its terms."""
        return jnp.ones_like(self.book.spot)

    def size_at(self, spots: Array) -> Array | None:
        """Of its payoff at some spots, if that may grow faster than spot does."""
        return None

    def anchors(self, segment: Segment) -> Anchors:
        """The spots at which a value is held fixed, so that they need a node."""
        return Anchors(jnp.zeros(0), jnp.zeros(0))

    def kink(self, segment: Segment) -> Array:
        """Its spot at the segment's end, less any escrow."""
        raise NotImplementedError
