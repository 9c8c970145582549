"""The dated lattice's inner loop: a tile of contracts through one segment.

Arrays are [row, node, contract], and values are discounted to the segment's start. Each contract
has its own count of steps, which need not be whole: step k takes the values clip(count - k, 0, 1)
of the way to where a whole step would. So a price is continuous in the count, and a contract that
has finished stands still while the rest of its tile goes on.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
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
from jaxtree.methods.dated._time_change import TimeChange, change_of
from jaxtree.runtime._loops import Looping, branches_are_cheap, form, interleaved, stored

_LEAST_WEIGHT = 1e-6
_RUN = 16  # steps between two looks at whether a reversible loop is done
_UNROLLED = 8  # steps to a pass of an accelerator's loop
_TWELFTHS = (1, 2, 3, 5, 8, 12)  # of the most steps: the runs that an accelerator chooses from


def run_lengths(most: int) -> list[int]:
    return sorted({_UNROLLED * math.ceil(most * share / 12 / _UNROLLED) for share in _TWELFTHS})


def repeat_pairs(
    step: Callable[[Array, Any], Array],
    levels: Callable[[Array], Array],
    values: Array,
    count: Array,
    most: int,
) -> Array:
    """Apply a three-point `step` at least `count` times; any beyond that must change nothing.

    `values` is [..., node, row]. `step(values, level)` gets them between two spare nodes, with one
    row of `levels(numbers)`.
    """
    spare = [(0, 0)] * (values.ndim - 2) + [(1, 1), (0, 0)]

    def pair(index: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Two buffers, each written in place from the other, so that no level is copied."""
        one, other, rows = state
        other = lax.dynamic_update_slice_in_dim(other, step(one, rows[0]), 1, -2)
        one = lax.dynamic_update_slice_in_dim(one, step(other, rows[1]), 1, -2)
        # The rows come a turn ahead: XLA does not vectorise a step that looks up its own.
        return one, other, levels(2 * index + jnp.arange(2))

    def plain(values: Array, level: Any) -> tuple[Array, None]:
        return step(jnp.pad(values, spare), level), None

    def several(values: Array, first: Array, length: int) -> Array:
        if length <= _RUN:
            return lax.scan(plain, values, levels(first + jnp.arange(_RUN)))[0]
        part = _RUN if length <= 32 * _RUN else 16 * _RUN

        @jax.checkpoint
        def one_part(values: Array, start: Array) -> tuple[Array, None]:
            return lax.cond(
                start < count, lambda x: several(x, start, part), lambda x: x, values
            ), None

        return lax.scan(one_part, values, first + jnp.arange(0, length, part))[0]

    def fixed(length: int, values: Array) -> Array:
        def run(unroll: int, values: Array, rows: Array) -> Array:
            return lax.scan(plain, values, rows, unroll=unroll)[0]

        # On a CPU, XLA would fuse the unrolled steps into one expression of 3**8 terms.
        ways = {"cpu": functools.partial(run, 1), "default": functools.partial(run, _UNROLLED)}
        return lax.platform_dependent(values, levels(jnp.arange(length)), **ways)

    if form() is Looping.FIXED_REVERSIBLE:
        return fixed(most, values)
    if form() is Looping.FIXED:  # one wait, for the shortest run that is enough
        lengths = run_lengths(most)
        runs = [functools.partial(fixed, length) for length in lengths]
        return lax.switch(jnp.sum(count > jnp.array(lengths[:-1])), runs, values)
    if form() is Looping.REVERSIBLE:
        return several(values, 0, most)

    padded = jnp.pad(values, spare)
    state = padded, jnp.zeros_like(padded), levels(jnp.arange(2))
    return lax.fori_loop(1, (count.astype(int) + 3) // 2, pair, state)[0][..., 1:-1, :]


def _is_uneven(contract: DatedContract) -> bool:
    """Whether nodes may stand still while the drift changes from step to step, as at weekends.

    Otherwise their segments are cut wherever a rate changes.
    """
    change = change_of(contract.book)
    return (
        contract.hints.may_stand_still and change is not None and change.clock.exchange is not None
    )


def _levels(
    contract: DatedContract, segment: Segment, strip: Strip, numbers: Array
) -> tuple[Array, Level]:
    """The weights and the levels of some steps, counted from the segment's end."""
    book, count, span = contract.book, strip.steps, segment.end - segment.start
    edges = (numbers[0] + jnp.arange(len(numbers) + 1)).astype(count.dtype)[:, None]
    done = smaller(edges, count)
    elapsed, weight = 1 - done / count, jnp.diff(done, axis=0)
    per_weight = 1 / larger(weight, _LEAST_WEIGHT)
    is_flat = contract.hints.may_stand_still and not _is_uneven(contract)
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
    if contract.hints.may_stand_still:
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
    credit_spreads = jax.vmap(lambda one: one.credit_spreads(), out_axes=1)(contract)
    step_length = jax.vmap(type(contract).years_in)(contract, segment) / strip.steps
    lost = None if credit_spreads is None else jnp.expm1(-credit_spreads * step_length)[:, None]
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

    if not (contract.hints.has_quick_step and branches_are_cheap()):
        return run(contract.book.may_be_american)
    # A tile with no early exercise takes a far quicker step.
    chooses = live & contract.may_choose(segment)
    return lax.cond(jnp.any(chooses), lambda: run(True), lambda: run(False))
