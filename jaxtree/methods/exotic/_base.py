"""What these methods share: they value one contract as a function of its spot."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxtree.contracts._book import Book
from jaxtree.contracts._checks import Check
from jaxtree.core._pytree import Array
from jaxtree.methods._method import Method, error_by_steps, flat_theta, with_least_vol
from jaxtree.runtime._derivatives import taylor_terms

WIDEST = 2.5  # the most vol * sqrt(expiry) that the grids are tested for
_LEAST_VOL = 1e-3  # in float32, below which their nodes would be lost in rounding


class Value(NamedTuple):
    price: Array
    ended: Array = False  # whether it is exercised today


# From spot, and from what a lookback with no extreme takes for it.
Valuer = Callable[[Array, Array], Value]


@dataclasses.dataclass(frozen=True)
class Exotic(Method):
    scale: float = 1.0  # of the steps, as the user asked

    def sized(self, usual: int) -> int:
        """A count of nodes or of dates, which grows as the root of the steps."""
        return max(math.ceil(usual * min(self.scale, 16) ** 0.5), usual // 2)

    def valuer(self, book: Book) -> Valuer:
        """For one contract. The work is done here, on grids that do not move with `book.spot`."""
        raise NotImplementedError

    def needs_grid(self, book: Book) -> bool:
        return True

    def checks(self, book: Book) -> list[Check]:
        vol, total_vol = book.tree.vol, book.tree.vol * jnp.sqrt(book.expiry)
        rule = f"this kind of contract is priced up to {WIDEST:g}"
        found = [Check(total_vol <= WIDEST, "vol * sqrt(expiry)", total_vol, rule)]
        if vol.dtype == jnp.float32:
            rule = f"float32 cannot hold this contract's grid under {_LEAST_VOL:g}: use float64"
            found.append(Check(vol >= _LEAST_VOL, "vol", vol, rule))
        return found if self.needs_grid(book) else []

    def _ready(self, book: Book) -> Book:
        return with_least_vol(book)._with(spot=lax.stop_gradient(book.spot))

    def price(self, book: Book) -> Array:
        return jax.vmap(lambda one: self.valuer(self._ready(one))(one.spot, one.spot).price)(book)

    def error(self, book: Book, price: Array) -> Array:
        """Cost can grow as the square of the scale here, so the finer grid is not twice as fine."""
        others = (dataclasses.replace(self, scale=self.scale * x).price(book) for x in (1.7, 0.5))
        return error_by_steps(price, *others)

    def with_spot_greeks(self, book: Book) -> Array:
        def one(book: Book) -> Array:
            spot, value = book.spot, self.valuer(self._ready(book))

            def slopes(moves: Array) -> Array:
                return taylor_terms(lambda x: value(x, jnp.where(moves, x, spot)).price, spot)

            # As time passes the path so far stays as it is, so the equation holds it still.
            terms, still = jax.vmap(slopes)(jnp.array([True, False]))
            ended = value(spot, spot).ended | (book.expiry == 0)
            return jnp.append(terms, flat_theta(book, still, ended))

        return jax.vmap(one, out_axes=1)(book)


@dataclasses.dataclass(frozen=True)
class European(Exotic):
    """For the contracts of its kind that are not exercised early."""

    takes_all = False

    def takes_every(self, book: Book) -> bool:
        return not book.may_be_american

    def share(self, book: Book) -> Array:
        return book.american == 0


def or_exercised(held: Array, pays: Array, allowed: Any) -> Value:
    now = allowed & (pays > 0) & (pays >= held)
    return Value(jnp.where(now, pays, held), now)
