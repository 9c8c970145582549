"""An autocallable note, written on `Product`'s public rules alone."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import ClassVar

import jax.numpy as jnp

from jaxtree.contracts._checks import Check, not_negative, positive
from jaxtree.contracts._product import Product
from jaxtree.contracts._rules import Date
from jaxtree.core._pytree import Array, Numbers

_FACE = 100.0


class Autocallable(Product):
    """A note of face 100 that pays coupons while spot holds up, and ends early if spot is high.

    Its levels are spots. `trigger`, `coupon` and `coupon_barrier` may each be a `ByDate`.

    Args:
        initial: The spot at which it was struck.
        expiry: In years.
        dates: Of the observations, in years. The last is usually the expiry.
        trigger: On a date, a spot at or above it repays 100 and ends the note.
        coupon: Paid on each date on which spot is at or above the `coupon_barrier`.
        protection: At expiry it repays 100 at or above this, and else 100 * spot / `initial`.
        memory: Whether a coupon brings with it those that were missed since the last.
        watched: `"expiry"`; or `"always"`, if a touch of `protection` at any time knocks it in.
        knocked_in: Whether that has happened. It then repays 100 * spot / `initial`, up to 100.
        missed: The sum of the coupons that it has missed, and with `memory` still owes.

    >>> import jaxtree as jt
    >>> note = jt.Autocallable(100, 1, [0.5, 1], trigger=105, coupon=7.14, coupon_barrier=70,
    ...                        protection=60)
    >>> print(f"{jt.price(note, jt.Market(92.9, 0.058, 0.006), jt.Auto(vol=0.53)):.2f}")
    89.92
    """

    initial: Numbers
    expiry: Numbers
    dates: Numbers
    trigger: Numbers
    coupon: Numbers
    coupon_barrier: Numbers
    protection: Numbers
    memory: Numbers = False
    _: dataclasses.KW_ONLY
    watched: str = "expiry"
    knocked_in: Numbers = False
    missed: Numbers = 0

    # What a term is a share of, where a table gives it with a percent sign.
    _shares_of: ClassVar[dict[str, str | float]] = {
        **dict.fromkeys(("trigger", "coupon_barrier", "protection"), "initial"),
        **dict.fromkeys(("coupon", "missed"), _FACE),
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.watched not in ("expiry", "always"):
            raise ValueError(f"watched is {self.watched!r}: use 'expiry' or 'always'")

    def _own_checks(self) -> Iterable[Check]:
        return positive("initial", self.initial), not_negative("protection", self.protection)

    # Its value is a straight line in the coupons that it owes, so two states serve for any number:
    # one owes what it does today, and the other a face more. If it is always watched, two more
    # are the same once it has knocked in.

    def at_expiry(self, spot: Array) -> Array:
        shares = _FACE * spot / self.initial
        at_risk = jnp.minimum(shares, _FACE)
        if self.watched == "always":
            return jnp.repeat(jnp.array([jnp.where(self.knocked_in, at_risk, _FACE), at_risk]), 2)
        repaid = jnp.where(spot >= self.protection, _FACE, shares)
        return jnp.full(2, jnp.where(self.knocked_in, at_risk, repaid))

    def on_date(self, date: Date, spot: Array, held: Array) -> Array:
        first, second = held.reshape(-1, 2).T[..., None]
        remembers, today = self.memory != 0, self.missed

        def owing(amount: Array) -> Array:
            return first + (second - first) * (amount - today) / _FACE

        due = self.coupon + remembers * (today + jnp.array([0, _FACE]))
        paid = jnp.where(spot >= self.coupon_barrier, due, 0.0)
        left = jnp.where(spot >= self.trigger, _FACE, owing(remembers * (due - paid)))
        return jnp.ravel(paid + left)

    def at_any_time(self, time: Array, spot: Array, held: Array) -> Array:
        if self.watched == "expiry":
            return held
        return jnp.where(spot <= self.protection, jnp.tile(held[2:], 2), held)
