"""The dated lattice's inner loop: a tile of contracts through one segment.

Arrays are [row, node, contract], and values are discounted to the segment's start. Each contract
has its own count of steps, which need not be whole: step k takes the values clip(count - k, 0, 1)
of the way to where a whole step would. So a price is continuous in the count, and a contract that
has finished stands still while the rest of its tile goes on.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxtree.contracts._market import accrued
from jaxtree.core._pytree import Array
from jaxtree.methods._elementary import larger, smaller
from jaxtree.methods.dated._contract import DatedContract
from jaxtree.methods.dated._layout import Strip, nodes_shift
from jaxtree.methods.dated._model import DatedModel
from jaxtree.methods.dated._segment import Level, Rolling, Segment
from jaxtree.methods.dated._stencil import repeat_pairs
from jaxtree.methods.dated._time_change import TimeChange, change_of
from jaxtree.runtime._loops import branches_are_cheap, interleaved, stored

_LEAST_WEIGHT = 1e-6


def _is_uneven(contract: DatedContract) -> bool:
    """Whether nodes may stand still while the drift changes from step to step, as at weekends.

    Otherwise their segments are cut wherever a rate changes.
    """
    change = change_of(contract.book)
    return contract.may_stand_still and change is not None and change.clock.exchange is not None


def _levels(
    contract: DatedContract, segment: Segment, strip: Strip, numbers: Array
) -> tuple[Array, Level]:
    """The weights and the levels of some steps, counted from the segment's end."""
    book, count, span = contract.book, strip.steps, segment.end - segment.start
    edges = (numbers[0] + jnp.arange(len(numbers) + 1)).astype(count.dtype)[:, None]
    done = smaller(edges, count)
    elapsed, weight = 1 - done / count, jnp.diff(done, axis=0)
    per_weight = 1 / larger(weight, _LEAST_WEIGHT)
    is_flat = contract.may_stand_still and not _is_uneven(contract)
    change = None if is_flat else change_of(book)
    rate, carry, start, times = book.rate, book.carry, segment.start, segment.start + span * elapsed
    if change:  # to calendar time, once for both
        back, rate, carry = jax.vmap(TimeChange.back, (0, -1), -1), rate.level, carry.level
        start, times = back(change, start), stored(back(change, times))

    def discount(level: Any, total: Array) -> Array:
        if is_flat or (isinstance(level, jax.Array) and not change):
            return jnp.exp(-total * elapsed)
        totals = jax.vmap(accrued, (0, 1), 1)(level, times)
        return jnp.exp(jax.vmap(accrued)(level, start) - totals)

    def whole_step(values: Array) -> tuple[Array, Array]:
        """Where a whole step would take a quantity, and by how much."""
        gain = jnp.diff(values, axis=0) * per_weight
        return values[:-1] + gain, gain

    cash, share = (
        discount(rate, segment.interest),
        discount(carry, segment.interest - segment.growth),
    )
    surplus = None
    if _is_uneven(contract):
        surplus = whole_step(jnp.log(cash / share))[1] - segment.growth / count
    (cash, interest), (share, income) = whole_step(cash), whole_step(share)
    if contract.may_stand_still:
        lag = jnp.where(strip.follows > 0, 1.0, cash / share)
        share, income = share * lag, income * lag
    return weight, Level(cash, interest, share, income, whole_step(elapsed)[0], surplus)


def _widths(spots: Array) -> Array:
    """Between each node's two neighbours, as a share of its spot."""
    return jnp.pad(larger((spots[2:] - spots[:-2]) / spots[1:-1], 1e-6), ((1, 1), (0, 0)), "edge")


def _shifts(strip: Strip) -> tuple[Array, Array]:
    """[node, contract]: the share of itself by which each node moves, and the odds' `tilt`.

    The odds suit a node that moves at a constant rate. One that moves in a straight line is slower
    late in the segment than early, so tilt * (elapsed - 1/2) is added to its odds of a move up, and
    taken from those of a move down.
    """
    first = strip.first.risky.T
    shift = (1 - strip.follows) * (strip.last.risky.T / first - 1)
    tilt = shift**2 / (1 + shift) / (strip.steps * _widths(first))
    return shift, smaller(tilt, larger(smaller(*strip.odds).T, 0.0))


def roll(
    contract: DatedContract,
    model: DatedModel,
    segment: Segment,
    strip: Strip,
    values: Array,
    live: Array,
    most: int,
) -> Array:
    """Take values [contract, ..., node] from the end of each contract's segment to its start."""
    values = jnp.moveaxis(values, 0, -1) * stored(jnp.exp(-segment.interest))
    weights = strip.weights and stored(model.for_tile(strip.weights))
    count = jnp.ceil(jnp.max(jnp.where(live, lax.stop_gradient(strip.steps), 0.0)))
    shift, tilt = _shifts(strip) if nodes_shift(contract) else (None, None)
    drift, first = (1 - strip.follows) * jnp.expm1(segment.growth / strip.steps), strip.first.risky
    spreads = jax.vmap(lambda one: one.spreads(), out_axes=1)(contract)
    step_length = jax.vmap(type(contract).years_in)(contract, segment) / strip.steps
    lost = None if spreads is None else jnp.expm1(-spreads * step_length)[:, None]
    down, up = (odds.T for odds in strip.odds)
    lean = (
        (1 - strip.follows) * (down + up > 0) / _widths(first.T) if _is_uneven(contract) else None
    )
    down, up, tilt, lean, lost, *by_node = stored(
        (down, up, tilt, lean, lost, drift, first.T, shift)
    )
    rolling = Rolling(segment, strip.steps, strip.first.escrow, strip.haste, *by_node)

    def run(chooses: bool) -> Array:
        rule = contract.step_rule(rolling, chooses)
        apply = model.by_layer(rule.apply, (0, 0, None))

        def levels(numbers: Array) -> Array:
            weight, level = _levels(contract, segment, strip, numbers)
            lateness = [] if tilt is None else [level.elapsed + 0.5 / strip.steps - 0.5]
            surplus = [] if lean is None else [level.surplus]
            return interleaved([weight, *lateness, *surplus, *rule.shared(level)])

        def step(later: Array, level: Array) -> Array:
            here, shared = later[..., 1:-1, :], level[1:]
            diffusion = down * (later[..., :-2, :] - here) + up * (later[..., 2:, :] - here)
            diffusion, rest = model.step(weights, later, diffusion)
            if tilt is not None:
                diffusion += shared[0] * tilt * (later[..., 2:, :] - later[..., :-2, :])
                shared = shared[1:]
            held = here + diffusion if rest is None else here + (diffusion + rest)
            if lean is not None:
                held += shared[0] * lean * (later[..., 2:, :] - later[..., :-2, :])
                shared = shared[1:]
            held = held if lost is None else held + lost * held
            return here + level[0] * (apply(held, diffusion, shared) - here)

        return jnp.moveaxis(repeat_pairs(step, levels, values, count, most), -1, 0)

    if not (contract.has_quick_step and branches_are_cheap()):
        return run(contract.book.may_be_american)
    # A tile with no early exercise takes a far quicker step.
    chooses = live & jax.vmap(type(contract).may_choose)(contract, segment)
    return lax.cond(jnp.any(chooses), lambda: run(True), lambda: run(False))
