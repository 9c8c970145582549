"""The dated lattice's mesh: each segment has its own nodes in spot, and explicit steps.

A turn of the walk lays out the nodes (`_layout`), has the contract apply the date's rules to the
later segment's values (`_contract`), and takes the model's steps (`_model`) with the contract's
rule at each (`_steps`). The first two are written for one contract, and the last for a whole tile.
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
from jaxtree.methods.dated._contract import DatedContract, SegmentEnd
from jaxtree.methods.dated._layout import Strip, half_width, lay_out
from jaxtree.methods.dated._model import DatedModel
from jaxtree.methods.dated._nodes import Nodes
from jaxtree.methods.dated._segment import Segment
from jaxtree.methods.dated._steps import roll
from jaxtree.methods.dated._time_change import change_of
from jaxtree.runtime._loops import over_tile, stored
from jaxtree.trees._base import MAX_STEPS

_FEWEST = 16  # steps, whatever the user asks


class SpotMesh:
    """Its values are some nodes, and [contract, layer, row, node] on them.

    A contract takes `scale` times its usual steps, and up to `capacity` times that if it needs to.
    """

    def __init__(self, contracts: DatedContract, model: DatedModel, scale: float, capacity: int):
        self.contracts, self.model = contracts, model
        self.usual = contracts.hints.usual_steps * scale
        self.finest = min(max(self.usual * capacity, _FEWEST), MAX_STEPS)
        self.half = half_width(self.finest, has.LOCAL_VOL in contracts.book.features)
        self.most = 16 * math.ceil(1.2 * self.finest / 16) * model.haste
        self.needs = jax.vmap(resolution.need_throughout)(contracts)
        self._strips: Any = jax.jit(over_tile(self._strip))

    def _steps(self, need: Array) -> Array:
        return jnp.clip(self.usual * need, _FEWEST, self.finest)

    def _strip(self, contract: DatedContract, need: Array, segment: Segment) -> Strip:
        fineness = self._steps(jnp.maximum(need, resolution.need_until(contract, segment.end)))
        return lay_out(contract, self.model, segment, fineness, self.half, self.most)

    def _on_date(self, contract: DatedContract, date: SegmentEnd) -> Array:
        rules = self.model.by_layer(lambda own: contract.on_date(date._replace(values=own)), 0)
        if date.segment.is_event is None or not contract.book.tree.cuts_events:
            return rules(date.values)
        now, change = date.segment.end, change_of(contract.book)
        goes_on = date.segment.is_event & change.is_event(now, now + 8 * contract.book.instant)  # type: ignore[union-attr]
        return jnp.where(goes_on, contract.held(date)(date.nodes.spots()), rules(date.values))

    def usual_step(self, contract: DatedContract) -> Array:
        return contract.book.expiry / self._steps(resolution.need(contract))

    def blank(self, segments: Segment) -> tuple[Nodes, Array]:
        shapes = self._strips.eval_shape(self.contracts, self.needs, segments).first
        layers = (self.model.layers,) * bool(self.model.layers)
        values = jnp.zeros((len(self.needs), *layers, self.contracts.rows, 2 * self.half + 1))
        return jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype), shapes), values

    def step_back(self, segments: Segment, later: Any, is_expiry: Array, live: Array) -> Any:
        strip = self._strips(self.contracts, self.needs, segments)
        date = SegmentEnd(segments, strip.last, later[0], later[1], is_expiry)
        axes = SegmentEnd._make([0, 0, 0, 0, None])
        values = stored(over_tile(self._on_date, (0, axes))(self.contracts, date))
        values = roll(self.contracts, self.model, segments, strip, values, live, self.most)
        return jax.tree.map(functools.partial(_where, live), (strip.first, values), later)


def _where(chosen: Array, new: Array, old: Array) -> Array:
    return jnp.where(chosen.reshape(-1, *[1] * (new.ndim - 1)), new, old)
