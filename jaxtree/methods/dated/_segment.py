"""A stretch of a life between two dates, and what the steps through it have in common."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxtree.contracts._book import Book
from jaxtree.core._pytree import Array
from jaxtree.methods._elementary import larger


class Segment(NamedTuple):
    start: Array
    end: Array
    interest: Array  # the integral of the rate
    growth: Array  # the integral of rate less yield
    escrow: Array  # at the end, before any drop
    drop: Array  # the cash dividend at the end,
    fraction: Array | None  # and the proportional one
    centre: Array  # the log forward at the start
    total_vol: Array  # the deviation of log spot at the end, stretched by the dividends paid so far
    crowding: Array  # of the nodes around the kink, from 0 to 1
    is_event: Array | None = None  # for a contract that `stops_at_events`, on a clock with some

    def fallen(self, spots: Array, floor: Array) -> Array:
        """What the dividends at the end leave of these spots."""
        if self.fraction is not None:
            spots = spots - self.fraction * (spots - self.escrow)
        return larger(spots - self.drop, floor)

    def before_falling_to(self, spot: Array) -> Array:
        fraction = 0.0 if self.fraction is None else self.fraction
        return (spot + self.drop - fraction * self.escrow) / (1 - fraction)

    @property
    def drift(self) -> Array:
        """How many deviations the segment's drift, kept up from today, would carry spot."""
        pace = jnp.abs(self.growth) / (self.end - self.start)
        return lax.stop_gradient(pace * self.end / self.total_vol + self.total_vol / 2)


def unless_event(segment: Segment, usual: Array, in_event: Array) -> Array:
    """Spot jumps in an event, so within one nobody can act and no barrier is watched."""
    return usual if segment.is_event is None else jnp.where(segment.is_event, in_event, usual)


def least_total_vol(like: Array) -> float:
    """Nodes closer than this would lose their differences to rounding."""
    return 2e-5 if like.dtype == jnp.float64 else 1e-3


def risky_spot(book: Book, spot: Array) -> Array:
    """Spot less any escrow, kept above 0 so that it has a logarithm."""
    return larger(1e-12 * book.strike + 1e-15, spot - book.escrow(jnp.zeros_like(spot)))


class Level(NamedTuple):
    """[step, contract]: where a whole step arrives. Amounts are discounted as values are."""

    cash: Array  # one unit of it
    interest: Array  # and how much more that is than a step later
    share: Array  # a node's spot less escrow is this times its `Rolling.table`
    income: Array  # and this much of it is the yield of the step
    elapsed: Array  # the share of the segment that lies before
    surplus: Array | None  # the step's drift, beyond the segment's average that is in the odds


class Rolling(NamedTuple):
    """What stays the same all through a tile's segments."""

    segment: Segment
    steps: Array
    escrow: Array
    haste: Array  # the model's steps, for each that a diffusion would take
    drift: Array  # of spot against its node, in a step
    first: Array  # [node, contract]: the first nodes' spots less escrow
    shift: Array | None  # and by what share of themselves they move with the anchors

    def table(self, elapsed: Array) -> Array:
        return self.first if self.shift is None else self.first * (1 + elapsed * self.shift)


def nudge(like: Array) -> float:
    """Relative: more than the rounding in a node's spot, and far less than a cell."""
    return 1e-9 if like.dtype == jnp.float64 else 4e-6
