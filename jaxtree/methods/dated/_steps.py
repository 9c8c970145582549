"""The dated lattice's inner loop: a tile of contracts through one segment.

Arrays are [layer, node, contract], and values are discounted to the segment's start. Each contract
has its own count of steps, which need not be whole: step k takes the values clip(count - k, 0, 1)
of the way to where a whole step would. So a price is continuous in the count, and a contract that
has finished stands still while the rest of its tile goes on.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxtree._pytree import Array
from jaxtree.contracts._book import Book
from jaxtree.contracts._market import accrued, pace_range
from jaxtree.methods import _rules as rules
from jaxtree.methods._elementary import larger, smaller
from jaxtree.methods._exercise import corrected, exercised_step, layer_scale
from jaxtree.methods.dated._nodes import DEVIATIONS, Strip
from jaxtree.methods.dated._timeline import Segment, always_watched, has_one_kink, may_stand_still
from jaxtree.runtime._derivatives import taylor_terms
from jaxtree.runtime._loops import branches_are_cheap, interleaved, repeat_pairs, stored
from jaxtree.trees._trinomial import return_moments

_LEAST_WEIGHT = 1e-6


def _nudge(like: Array) -> float:
    """Relative: more than the rounding in a node's spot, and far less than a cell."""
    return 1e-9 if like.dtype == jnp.float64 else 4e-6


def best_payoff(book: Book, spots: Array) -> Array:
    """What exercise pays. At a jump it is the better side, which spot touches at once."""
    nudge = _nudge(spots)
    return jnp.maximum(book.pays(spots * (1 - nudge)), book.pays(spots * (1 + nudge)))


def _allowed(book: Book) -> Array:
    """[layer, 1, contract]: who may exercise. A knock-in may not until it knocks."""
    american = lax.stop_gradient(book.american)
    return jnp.stack([american * ~book.knocks_in, american])[: rules.layers(book), None]


def _levels(book: Book, segment: Segment, strip: Strip, forgoes: Array, numbers: Array) -> Array:
    """[step, field, contract]: what a level's nodes share, for steps counted from the end.

    The fields are the step's weight; what a call or put pays, and half of what waiting costs it,
    each as a constant and a multiple of the first nodes' spots; and for other contracts the
    discount and the share of the segment that is left.
    """
    count, length = strip.steps, segment.end - segment.start
    edges = (numbers[0] + jnp.arange(len(numbers) + 1)).astype(count.dtype)[:, None]
    done = smaller(edges, count)
    ahead = 1 - done / count

    def discount(level: Any, total: Array) -> Array:
        if isinstance(level, jax.Array) or may_stand_still(book):  # it is flat within the segment
            return jnp.exp(-total * ahead)
        totals = jax.vmap(accrued, (0, 1), 1)(level, segment.start + length * ahead)
        return jnp.exp(jax.vmap(accrued)(level, segment.start) - totals)

    def whole_step(values: Array) -> tuple[Array, Array]:
        """Where a whole step would take a quantity, and by how much."""
        change = jnp.diff(values, axis=0) * per_weight
        return values[:-1] + change, change

    weight = jnp.diff(done, axis=0)
    per_weight = 1 / larger(weight, _LEAST_WEIGHT)
    cash, interest = whole_step(discount(book.rate, segment.interest))
    share, income = whole_step(discount(book.carry, segment.interest - segment.growth))
    if may_stand_still(book):
        lag = jnp.where(strip.follows > 0, 1.0, cash / share)
        share, income = share * lag, income * lag
    fields = [weight, book.sign * (strip.first.escrow - book.strike * cash), book.sign * share]
    fields += [-forgoes * book.strike * interest, forgoes * income]
    return interleaved(fields if has_one_kink(book) else [*fields, cash, whole_step(ahead)[0]])


def _waiting_cost(book: Book, segment: Segment, steps: Array, risky: Array, spots: Array) -> Array:
    """What one contract loses by holding its payoff for a whole step, where that is smooth."""
    variance = book.tree.variance_between(segment.start, segment.end, jnp.log(risky))
    mean, square = return_moments(segment.growth / steps, variance / steps)
    terms = lax.stop_gradient(taylor_terms(book.pays, spots))
    pays, slope, bend = jnp.where(jnp.isfinite(terms), terms, 0.0)
    gain = slope * (risky * mean + (spots - risky) * jnp.expm1(segment.interest / steps))
    gain += bend * risky**2 * square / 2
    return -jnp.expm1(-segment.interest / steps) * (pays + gain) - gain


def _stepper(book: Book, segment: Segment, strip: Strip, early: bool) -> Callable[..., Array]:
    """The function from the next level's values, between two spare nodes, to this level's."""
    first, last = strip.first, strip.last
    down, up, table = stored((strip.odds[0].T, strip.odds[1].T, first.risky.T))
    shift = (1 - strip.follows) * ((last.risky / first.risky).T - 1)
    drift = stored((1 - strip.follows) * jnp.expm1(segment.growth / strip.steps))
    if (barrier := book.barrier) is not None:  # widened, so that its own node surely touches it
        lower, upper = barrier.lower * (1 + _nudge(table)), barrier.upper * (1 - _nudge(table))

    def whole_step(later: Array, level: Array) -> Array:
        paid, paid_per_spot, cost, cost_per_spot, *others = level
        here, risky = later[:, 1:-1], table
        convexity = down * (later[:, :-2] - here) + up * (later[:, 2:] - here)
        values = here + convexity
        if book.escrowed and first.levels.size:
            risky = table * (1 + others[1] * shift)
        pays = paid + paid_per_spot * risky
        if early and book.payoff is None:
            cost = cost + cost_per_spot * risky
            cost = cost if rules.layers(book) == 1 else cost * _allowed(book)
            if may_stand_still(book):  # the drift is then in the odds, and is no convexity
                convexity -= drift * paid_per_spot * risky
            values = exercised_step(values, pays, cost, convexity)
        if has_one_kink(book):
            return values
        cash, risky = others[0], book.sign * paid_per_spot * risky  # discounted, as `spots` are
        spots = risky + first.escrow
        if early and book.payoff is not None:
            places = (risky / cash, spots / cash)
            pays = cash * jax.vmap(best_payoff, (0, 1), 1)(book, places[1])
            cost = jax.vmap(_waiting_cost, (0, 0, 0, 1, 1), 1)(book, segment, strip.steps, *places)
            chosen, _ = corrected(values, pays, cash * cost)
            values = jnp.where(_allowed(book) > 0, chosen, values)
        if barrier is None or not always_watched(book):
            return values
        rebate = cash * barrier.rebate
        if early:  # an American may exercise an instant before it is knocked out
            rebate = jnp.where(
                book.american > 0,
                larger(larger(pays, 0.0) if book.payoff is None else pays, rebate),
                rebate,
            )
        hit = (spots < cash * lower) | (spots > cash * upper)
        return rules.after_hit(book, values, hit, rebate)

    def step(later: Array, level: Array) -> Array:
        here = later[:, 1:-1]
        return here + level[0] * (whole_step(later, level[1:]) - here)

    return step


def may_pay_early(book: Book, segment: Segment) -> Array:
    """Whether waiting has a cost at any spot within reach."""
    book, segment = lax.stop_gradient((book, segment))
    rate, carry = pace_range(book.rate), pace_range(book.carry)
    reach = segment.spread * (DEVIATIONS + segment.spread / 2) + larger(segment.growth, 0.0)
    top = jnp.exp(segment.centre + reach)
    for_calls = larger(carry[1], 0.0) * top > rate[0] * book.strike
    return jnp.where(book.call > 0, for_calls, (rate[1] > 0) | (carry[0] < 0))


def roll(
    book: Book, segment: Segment, strip: Strip, values: Array, live: Array, most: int
) -> Array:
    """Take values [contract, layer, node] from the end of each contract's segment to its start."""
    values = jnp.moveaxis(values * stored(jnp.exp(-segment.interest))[:, None, None], 0, -1)
    count = jnp.ceil(jnp.max(jnp.where(live, lax.stop_gradient(strip.steps), 0.0)))
    if not may_stand_still(book):
        book = book._with(american=book.american * jax.vmap(may_pay_early)(book, segment))
    pace = -book.sign * segment.growth / (segment.end - segment.start)
    scale = layer_scale(pace * segment.end / segment.spread - segment.spread / 2)
    forgoes = stored(lax.stop_gradient(book.sign * book.american * scale / 2))
    levels = functools.partial(_levels, book, segment, strip, forgoes)

    def run(early: bool) -> Array:
        return repeat_pairs(_stepper(book, segment, strip, early), levels, values, count, most)

    if not (branches_are_cheap() and book.may_be_american):
        return jnp.moveaxis(run(book.may_be_american), -1, 0)
    # A tile with no early exercise takes a far quicker step.
    return jnp.moveaxis(
        lax.cond(jnp.any(live & (book.american > 0)), lambda: run(True), lambda: run(False)), -1, 0
    )
