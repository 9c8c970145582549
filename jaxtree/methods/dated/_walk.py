"""The one walk back from expiry, which joins any contract to any model.

Life is cut into segments at every date that matters, and each segment has its own nodes. Each turn
of one loop

1. finds the segment with its dividends and rates (`_timeline`), and its nodes (`_layout`),
2. has the contract apply the date's rules to the later segment's values (`_contract`),
3. has the model step them back to the segment's start (`_model`), with the contract's rule at each
   step (`_steps`).

The first two are written for one contract. The third is the inner loop, on a whole tile.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxtree.contracts import _features as has
from jaxtree.core._pytree import Array
from jaxtree.methods.dated import _resolution as resolution
from jaxtree.methods.dated._contract import Date, DatedContract
from jaxtree.methods.dated._layout import Strip, half_width, lay_out
from jaxtree.methods.dated._model import DatedModel
from jaxtree.methods.dated._nodes import Nodes
from jaxtree.methods.dated._segment import Segment
from jaxtree.methods.dated._steps import roll
from jaxtree.methods.dated._time_change import change_of
from jaxtree.methods.dated._timeline import Timeline, most_segments
from jaxtree.runtime._loops import over_tile, repeat_while, stored
from jaxtree.trees._base import MAX_STEPS

_FEWEST = 16  # steps, whatever the user asks


def walk(
    contracts: DatedContract, model: DatedModel, scale: float, capacity: int
) -> tuple[Nodes, Array]:
    """Today's nodes, and the values [contract, row, node] on them.

    A contract takes `scale` times its usual steps, and up to `capacity` times that if it needs to.
    """
    usual = contracts.usual_steps * scale
    finest = min(max(usual * capacity, _FEWEST), MAX_STEPS)
    half = half_width(finest, has.LOCAL_VOL in contracts.book.features)
    most = 16 * math.ceil(1.2 * finest / 16) * model.haste

    def steps(need: Array) -> Array:
        return jnp.clip(usual * need, _FEWEST, finest)

    def for_all_segments(contract: DatedContract) -> tuple[Timeline, Array, Array]:
        step = contract.book.expiry / steps(resolution.need(contract))
        return Timeline.of(contract), step, resolution.need_throughout(contract)

    @jax.jit
    @over_tile
    def strip_until(contract: DatedContract, common: Any, end: Array) -> tuple[Segment, Strip]:
        timeline, step, need = common
        segment = stored(timeline.segment(contract, end, step))
        fineness = steps(jnp.maximum(need, resolution.need_until(contract, end)))
        return segment, lay_out(contract, model, segment, fineness, half, most)

    def on_date(contract: DatedContract, date: Date) -> Array:
        found = model.by_layer(lambda own: contract.on_date(date._replace(values=own)), 0)(
            date.values
        )
        if date.segment.is_event is None or not contract.book.tree.cuts_events:
            return found
        now, change = date.segment.end, change_of(contract.book)
        goes_on = date.segment.is_event & change.is_event(now, now + 8 * contract.book.instant)  # type: ignore[union-attr]
        return jnp.where(goes_on, contract.held(date)(date.nodes.spots()), found)

    def one_segment(state: tuple[Array, Array, Nodes, Array]) -> Any:
        is_expiry, end, later, values = state
        live = end > 0  # a contract that has reached today waits for the rest of its tile
        segment, strip = strip_until(contracts, common, jnp.where(live, end, expiry))
        # The segment from today has the most steps, so the whole tile takes it together.
        live &= (segment.start > 0) | is_expiry | ~jnp.any(live & (segment.start > 0))
        date = Date(segment, strip.last, later, values, is_expiry)
        values = over_tile(on_date, (0, Date(0, 0, 0, 0, None)))(contracts, date)  # type: ignore[arg-type]
        values = roll(contracts, model, segment, strip, stored(values), live, most)
        moved = (segment.start, strip.first, values)
        return False, *jax.tree.map(functools.partial(_where, live), moved, state[1:])

    common, expiry = jax.vmap(for_all_segments)(contracts), contracts.book.expiry
    shapes = strip_until.eval_shape(contracts, common, expiry)[1].first  # type: ignore[attr-defined]
    nodes = jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype), shapes)
    layers = (model.layers,) * bool(model.layers)
    state = True, expiry, nodes, jnp.zeros((len(expiry), *layers, contracts.rows, 2 * half + 1))
    bound = most_segments(jax.tree.map(lambda x: x[0], contracts))
    *_, nodes, values = repeat_while(lambda x: jnp.any(x[1] > 0), one_segment, state, bound)
    return nodes, jax.vmap(model.read_off)(contracts.book, values)


def _where(chosen: Array, new: Array, old: Array) -> Array:
    return jnp.where(chosen.reshape(-1, *[1] * (new.ndim - 1)), new, old)
