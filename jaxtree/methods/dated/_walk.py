"""The one walk back from expiry, which joins any contract to any model.

Life is cut into segments at every date that matters (`_timeline`), each with its dividends and its
interest. The walk takes them in turn. In each, a model's mesh lays out its nodes, has the contract
apply the date's rules, and steps the values back to the segment's start.
"""

from __future__ import annotations

from typing import Any, Protocol

import jax
import jax.numpy as jnp

from jaxtree.core._pytree import Array
from jaxtree.methods.dated._contract import DatedContract
from jaxtree.methods.dated._segment import Segment
from jaxtree.methods.dated._timeline import Timeline, most_segments
from jaxtree.runtime._loops import over_tile, repeat_while, stored


class Mesh(Protocol):
    """A model's nodes and steps, for a tile of contracts. Its values may have any axes."""

    def usual_step(self, contract: DatedContract) -> Array:
        """The years in one near expiry, for one contract."""

    def blank(self, segments: Segment) -> Any:
        """Any values of the right shape, from the shapes of the segments."""

    def step_back(self, segments: Segment, later: Any, is_expiry: Array, live: Array) -> Any:
        """From just after each segment's end to its start. Those not `live` stay as they are."""


def walk(contracts: DatedContract, mesh: Mesh) -> Any:
    """Today's values."""

    @jax.jit
    @over_tile
    def until(contract: DatedContract, timeline: Timeline, step: Array, end: Array) -> Segment:
        return stored(timeline.segment(contract, end, step))

    def one_segment(state: tuple[Array, Array, Any]) -> Any:
        is_expiry, end, values = state
        live = end > 0  # a contract that has reached today waits for the rest of its tile
        segments = until(*common, jnp.where(live, end, expiry))
        # The segment from today has the most steps, so the whole tile takes it together.
        live &= (segments.start > 0) | is_expiry | ~jnp.any(live & (segments.start > 0))
        values = mesh.step_back(segments, values, is_expiry, live)
        return False, jnp.where(live, segments.start, end), values

    common = contracts, jax.vmap(Timeline.of)(contracts), jax.vmap(mesh.usual_step)(contracts)
    expiry, bound = contracts.book.expiry, most_segments(jax.tree.map(lambda x: x[0], contracts))
    state = True, expiry, mesh.blank(until.eval_shape(*common, expiry))  # type: ignore[attr-defined]
    return repeat_while(lambda state: jnp.any(state[1] > 0), one_segment, state, bound)[2]
