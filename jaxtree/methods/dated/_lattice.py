"""`Auto`'s general lattice: any payoff, dates, barriers, dividends, curves and local vol.

Life is cut into segments at every date that matters, and each segment has its own trinomial
lattice. At a date, the later lattice is read as a function of spot, the contract's rules are
applied to that function, and the result is sampled onto the earlier lattice. The price is
extrapolated from two meshes, the second with half the spacing and a quarter of the time step.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxtree._pytree import Array, Function
from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._option import CashOrNothing
from jaxtree.methods import _rules as rules
from jaxtree.methods._exercise import corrected
from jaxtree.methods._formulas import black, larger, root
from jaxtree.methods._method import Method
from jaxtree.methods.dated import _sampling as sampling
from jaxtree.methods.dated._anchors import always_watched, anchor_levels, corridor
from jaxtree.methods.dated._nodes import Nodes, Size, Strip, strip
from jaxtree.methods.dated._timeline import Segment, drift_ratio, nth, risky_spot, timeline
from jaxtree.runtime._derivatives import taylor_terms
from jaxtree.trees._trinomial import return_moments

TILE_AXIS = "tile"
SPLITS = (1.0, 2.0)
_RUN = 16  # steps between two looks at whether a tile is done
_BREAKS = 5  # kinks or jumps of a payoff function that are looked for in each cell
REFINEMENTS = (1, 2, 4)  # of the spacing, for contracts that need more than the default


def extrapolated(results: Array) -> Array:
    """From one result for each of SPLITS."""
    return results[1] + (results[1] - results[0]) / 3


def refinement(book: Book) -> tuple[Array, Array]:
    """Which of REFINEMENTS one contract needs, and how many segments it has."""
    segments = timeline(book)
    live = segments.end > 0
    whole = nth(segments, 0)
    needs = [whole.spread / 0.75]
    # Between two dates, values must diffuse over a few nodes.
    dated = (
        segments.watched if book.barrier is not None and book.barrier.times is not None else False
    )
    dates = jnp.sum(live & (dated | segments.may_exercise & (book.american == 0)))
    needs.append(jnp.sqrt(dates / 16))
    ratio = jnp.max(jnp.where(live, drift_ratio(segments), 0.0))
    levels = anchor_levels(book, whole)
    needs.append(jnp.where(jnp.any((levels > 0) & (levels < jnp.inf)), ratio / 1.5, 0.0))
    if book.barrier is not None:
        # A knock-in goes on beyond its barriers, so the cell between them must be a whole one.
        width = corridor(book.barrier, whole)
        needs += [jnp.minimum(2 / width, 2.0), jnp.where(book.knocks_in, 0.3 / width, 0.0)]
    interest = jnp.sum(
        jnp.maximum(jnp.abs(segments.interest), jnp.abs(segments.interest - segments.growth))
    )
    needs.append(
        jnp.where(
            book.american > 0, jnp.sqrt(interest * (1 + jnp.minimum(ratio, 8.0) / 2) / 0.25), 0.0
        )
    )
    choice = segments.may_exercise | dated | (book.has_barrier() & (segments.drop > 0))
    # A choice or a knock just before expiry meets a payoff that is barely smoothed.
    if len(live) > 1:
        awkward = book.has_barrier() | (book.payoff is not None)
        needs.append(jnp.where(_ends_soon(segments) & choice[1] & awkward, 2.0, 0.0))
    # A barrier puts jumps into a digital's or an American's values, and often close to a kink.
    jumpy = (book.payoff is not None) | ((book.american > 0) & jnp.any(segments.drop > 0))
    needs.append(jnp.where(book.has_barrier() & jumpy, 1.1 + whole.spread * 2, 0.0))
    need = jnp.max(jnp.stack(needs))
    return sum(need > limit for limit in REFINEMENTS[:-1]), jnp.sum(live)


def _ends_soon(segments: Segment) -> Array:
    """Whether the last segment is too short to smooth the payoff over a node."""
    return (segments.end[1] > 0) & (segments.variance[1] > 0.92 * segments.variance[0])


def _without_short_end(book: Book, segments: Segment) -> tuple[Segment, sampling.Function]:
    """The segments to roll through, and the values that follow the last of them.

    A call's or put's short last segment is left to Black-Scholes: a dividend a few days before
    expiry is common, and whether to exercise before it depends on fine detail.
    """
    if len(segments.end) == 1 or book.payoff is not None or book.tree.log_spot_knots() is not None:
        return segments, lambda spots: rules.at_expiry(book, spots)
    last = nth(segments, 0)
    skip = _ends_soon(segments) & ~book.has_barrier() & (last.drop == 0)
    skip &= (book.american == 0) | (book.call > 0)
    variance = book.tree.variance_between(last.start, last.end, last.centre)

    def after(spots: Array) -> Array:
        asset, discount = spots * jnp.exp(last.growth - last.interest), jnp.exp(-last.interest)
        held = black(book.sign, asset, book.strike * discount, root(variance))
        held = jnp.maximum(held, book.american * book.pays(spots))
        return jnp.where(skip, held, rules.at_expiry(book, spots))

    rest = jax.tree.map(lambda x: jnp.roll(x, -1), segments._replace(end=segments.end.at[0].set(0)))
    rest = rest._replace(start=rest.start.at[-1].set(0))
    return jax.tree.map(lambda a, b: jnp.where(skip, a, b), rest, segments), after


def _best_payoff(book: Book, spots: Array) -> Array:
    """What exercise pays. At a jump it is the better side, which spot touches at once."""
    if book.payoff is None:
        return book.pays(spots)
    nudge = 1e-8 if spots.dtype == jnp.float64 else 2e-6
    return jnp.maximum(book.pays(spots * (1 - nudge)), book.pays(spots * (1 + nudge)))


def _with_barrier(book: Book, values: Array, spots: Array, watched: Array) -> Array:
    """As `rules.knocked`, but an American may exercise an instant before it is knocked out."""
    if book.barrier is None:
        return values
    rebate = book.barrier.rebate
    rebate = jnp.where(book.american > 0, jnp.maximum(rebate, book.pays(spots)), rebate)
    return rules.knocked(book, values, spots, watched, rebate)


def values_before(
    book: Book,
    segment: Segment,
    nodes: Nodes,
    after: sampling.Function,
    breaks: list[Array],
    smooth: bool = False,
) -> Array:
    """Values on the nodes at a segment's end, from the values just `after` that date."""

    def undropped(spots: Array) -> Array:
        if book.dividends is None:
            return after(spots)
        return rules.before_drop(book, after, spots, segment.drop, nodes.risky[0])

    def on_the_date(held: Array, spots: Array) -> Array:
        chosen = jnp.maximum(held, book.pays(spots))
        values = rules.exercised(book, held, chosen, segment.may_exercise)
        return _with_barrier(book, values, spots, segment.watched)

    if (barrier := book.barrier) is not None:
        breaks = [*breaks, barrier.lower, barrier.upper]
        if always_watched(book) and book.dividends is not None:
            breaks.append(barrier.lower + segment.drop)
    stacked = jnp.stack(jnp.broadcast_arrays(*breaks)) if breaks else jnp.zeros(0)
    values, correction = sampling.sample(on_the_date, undropped, nodes, stacked, smooth)
    if not always_watched(book):
        return values + correction
    # The density is odd about a barrier, so what spills across it comes back with its sign turned.
    spots, place = nodes.spots(), jnp.arange(len(nodes.risky))
    shared = jnp.where(book.knocks_in, correction[-1], 0.0)
    own = spill = correction[0] - shared
    for level, pinned in zip(nodes.levels, nodes.pinned, strict=True):
        mirrored = spill[jnp.clip(2 * pinned - place, 0, len(place) - 1)]
        own -= jnp.where((level == barrier.lower) | (level == barrier.upper), mirrored, 0.0)  # type: ignore[union-attr]
    return values + correction.at[0].set(shared + jnp.where(book.beyond_barrier(spots), 0.0, own))


def last_values(book: Book, segment: Segment, nodes: Nodes, after: sampling.Function) -> Array:
    """Values on the nodes at the end of the last segment."""
    shifts = [0.0] if book.dividends is None else [0.0, segment.drop]
    breaks = [book.strike + shift for shift in shifts]
    if isinstance(book.payoff, Function):
        fixed, spots = lax.stop_gradient((book, nodes.spots()))
        for shift, at_strike in zip(shifts, list(breaks), strict=True):
            parts = jnp.linspace(spots[2:-2], spots[3:-1], _BREAKS + 1) - lax.stop_gradient(shift)
            low, high = parts[:-1].ravel(), parts[1:].ravel()
            found = (
                sampling.find_breaks(lambda s: fixed.pays(jnp.abs(s)), low, high, jnp.abs) + shift
            )
            # A break at the strike is known already, and moves with the strike.
            found = jnp.where(jnp.abs(found - at_strike) < (high - low) * 1e-4, 0.0, found)
            breaks += list(found.reshape(_BREAKS, -1))
    return values_before(book, segment, nodes, after, breaks)


def _when_needed(needed: Array, change: Callable[[Any], Any], state: Any) -> Any:
    """Skip `change` unless a contract of the tile needs it. It must be harmless to the others."""
    return lax.cond(lax.pmax(needed.astype(jnp.int32), TILE_AXIS) > 0, change, lambda x: x, state)


def repeat(change: Callable[[Any, Array], Any], state: Any, count: Array, most: int) -> Any:
    """Apply `change(state, numbers)` to runs of numbers that cover those below `count`.

    A `while_loop` has no reverse mode. Nested scans do, skip what is not needed in a few jumps,
    and store only a few states at each depth.
    """

    def run(state: Any, first: Array, length: int) -> Any:
        if length <= _RUN:
            return change(state, first + jnp.arange(_RUN))
        part = _RUN if length <= 32 * _RUN else 16 * _RUN

        @jax.checkpoint
        def one_part(state: Any, start: Array) -> tuple[Any, None]:
            return _when_needed(start < count, lambda s: run(s, start, part), state), None

        return lax.scan(one_part, state, first + jnp.arange(0, length, part))[0]

    return run(state, 0, most)


def _roll(book: Book, segment: Segment, lattice: Strip, values: Array, size: Size) -> Array:
    """Take values from a segment's end to its start."""
    first, last, steps, (down, up) = lattice
    count = jnp.maximum(steps, 1)
    interest = -jnp.expm1(-segment.interest / count)
    income = -jnp.expm1((segment.growth - segment.interest) / count)
    variance = book.tree.variance_between(segment.start, segment.end, jnp.log(last.risky))
    moments = return_moments(segment.growth / count, variance / count)
    # Where nodes move at different paces, both barriers follow an escrow; it is then very slight.
    pace = jnp.log(first.risky[1:] / last.risky[1:]) / count
    uneven = book.escrowed and len(last.levels) > 0
    pace = jnp.pad(pace, (1, 0), mode="edge") if uneven else pace[len(pace) // 2]

    def waiting_cost(spots: Array, risky: Array, pays: Array) -> Array:
        """What holding the payoff for one step loses, where it is smooth."""
        if book.payoff is None:
            return jnp.where(pays > 0, book.sign * (risky * income - book.strike * interest), 0.0)
        terms = lax.stop_gradient(taylor_terms(book.pays, spots))
        _, slope, bend = jnp.where(jnp.isfinite(terms), terms, 0.0)
        mean, square = (risky**n * moment for n, moment in enumerate(moments, 1))
        gain = slope * (mean + (spots - risky) * jnp.expm1(segment.interest / count))
        gain += bend * square / 2
        return interest * (pays + gain) - gain

    # Values are copied between two spare nodes, so that a step is slices and vector arithmetic.
    def step(state: tuple[Array, Array], level: tuple[Array, ...]) -> tuple[Any, None]:
        (around, later), (growth, escrow, live) = state, level
        around = lax.dynamic_update_slice(around, later, (0, 1))
        spots, later = last.spots(last.risky * growth, escrow), around[:, 1:-1]
        gain = down * (around[:, :-2] - later) + up * (around[:, 2:] - later)
        held = later + (gain - interest * (later + gain))
        pays = _best_payoff(book, spots)
        chosen, _ = corrected(held, pays, waiting_cost(spots, last.risky * growth, pays))
        values = rules.exercised(book, held, chosen, book.american > 0)
        if always_watched(book):
            values = _with_barrier(book, values, spots, True)
        return (around, jnp.where(live, values, later)), None

    def several(state: Any, numbers: Array) -> Any:
        back = jnp.minimum(numbers + 1, count)
        escrow = last.escrow * jnp.exp(-back * segment.interest / count)
        return lax.scan(step, state, (jnp.exp(back[:, None] * pace), escrow, numbers < steps))[0]

    most = size.steps * int(SPLITS[-1]) ** 2
    return repeat(several, (jnp.pad(values, ((0, 0), (1, 1))), values), steps, most)[1]


def _first_values(book: Book, size: Size, split: Array) -> tuple[Nodes, Array]:
    """Today's nodes and the values on them."""
    segments, after = _without_short_end(book, timeline(book))
    whole = nth(segments, 0)
    levels = anchor_levels(book, whole)
    lattices = jax.vmap(lambda segment: strip(book, segment, levels, size, split))(segments)
    latest = jax.tree.map(lambda x: x[0], lattices)

    @jax.checkpoint
    def one_segment(state: Any, inputs: tuple[Segment, Strip, Array]) -> tuple[Any, None]:
        segment, lattice, is_latest = inputs
        live = segment.end > 0

        def cross(values: Array) -> Array:
            after = sampling.interpolant(state[0], values)
            # The strike is a break of what exercise pays, which matters for a digital.
            breaks = [] if book.payoff is None else [book.strike]
            return values_before(book, segment, lattice.last, after, breaks, len(levels) == 0)

        def advance(state: Any) -> Any:
            values = state[1]
            if len(segments.end) > 1:
                values = _when_needed(~is_latest, cross, values)
            earlier = lattice.first, _roll(book, segment, lattice, values, size)
            return jax.tree.map(lambda new, old: jnp.where(live, new, old), earlier, state)

        return _when_needed(live, advance, state), None

    state = latest.last, last_values(book, whole, latest.last, after)
    return lax.scan(one_segment, state, (segments, lattices, jnp.arange(len(segments.end)) == 0))[0]


def _near_spot(book: Book, size: Size) -> Callable[[Array], Array]:
    """One contract's price as a function of spot, near today's."""
    pinched = False
    if book.barrier is not None and always_watched(book):
        # Spot leaves so narrow a corridor for sure, and for an American's purposes at once.
        narrow = jnp.where((book.american > 0) | (book.bermudan is not None), 0.07, 0.3)
        pinched = corridor(book.barrier, nth(timeline(book), 0)) < narrow
    book = book.after_knock_in(also=pinched)
    meshes = lax.map(lambda split: _first_values(book, size, split), jnp.array(SPLITS))
    nodes, values = jax.tree.map(lambda x: x[-1], meshes)
    # An American is exercised if the fine mesh exercises it at the nodes on both sides of spot.
    excess = values[0] - book.pays(nodes.spots())
    excess = jnp.interp(risky_spot(book, book.spot), nodes.risky, excess)
    at_once = (book.american > 0) & (excess < 64 * jnp.finfo(excess.dtype).eps * book.spot)

    def value(spot: Array) -> Array:
        spots = (risky_spot(book, spot) + nodes.escrow)[None]
        held = extrapolated(
            jax.vmap(lambda *mesh: sampling.interpolant(*mesh)(spots)[0, 0])(*meshes)
        )
        pays = book.pays(spot)
        if not isinstance(book.payoff, Function):  # extrapolation can overshoot a worthless price
            owes = isinstance(book.payoff, CashOrNothing) and book.payoff.cash < 0
            owes |= False if book.barrier is None else book.barrier.rebate < 0
            held = jnp.where(owes, held, larger(0.0, held))
        exercise = book.exercisable_now() & ((pays > held) | (at_once & (pays != 0)))
        return jnp.where(exercise & ~jnp.isnan(held), pays, held)

    return value


@dataclasses.dataclass(frozen=True)
class MeshLattice(Method):
    size: Size
    tier: int  # its place in REFINEMENTS

    supports = has.ONE_FACTOR
    ragged = True
    reversible = True

    @property
    def takes_all(self) -> bool:
        return self.tier == len(REFINEMENTS) - 1

    def share(self, book: Book) -> Array:
        return self.takes_all or refinement(book)[0] <= self.tier

    def cost(self, book: Book) -> Array:
        return jnp.sum(timeline(book).end > 0)

    @property
    def tile(self) -> int:
        return 16

    @property
    def footprint(self) -> int:
        return 1024 * self.size.half

    def price(self, book: Book) -> Array:
        return jax.vmap(lambda one: _near_spot(one, self.size)(one.spot), axis_name=TILE_AXIS)(book)

    def with_spot_greeks(self, book: Book) -> Array:
        def one_contract(one: Book) -> Array:
            return taylor_terms(_near_spot(one, self.size), one.spot)

        return jax.vmap(one_contract, out_axes=1, axis_name=TILE_AXIS)(book)
