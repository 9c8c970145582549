"""A contract of the user's own: what it pays, as rules for one contract at one spot."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from jaxtree.contracts._checks import Check
from jaxtree.contracts._option import Contract, Option
from jaxtree.contracts._rules import Date, Rules
from jaxtree.core._numerics import between_states
from jaxtree.core._pytree import Array, Numbers, numbers

_EVERY_PRODUCTS = {"expiry": dataclasses.MISSING, "dates": (), "state": 0}


class Product(Contract):
    """Subclass it to price a contract of your own, whose value depends on spot and a few states.

    Annotate its terms as fields. They broadcast and are differentiable, as an option's do, and a
    term that changes from date to date is given as a `ByDate`. A field that holds a string is
    fixed, and may be tested by a Python `if`. Then write the rules with `jax.numpy`, for one
    contract at one spot. Amounts are in the money of their own time: do not discount them.

    Args:
        expiry: In years.
        dates: The years at which `on_date` applies, rising, and none after expiry. For a book, an
            array or a list of lists. Those in the past only count towards each date's `index`.
        state: Which state it is in today; or its amount, if it has a `grid`.

    >>> import jaxtree as jt
    >>> import jax.numpy as jnp
    >>> class Chooser(jt.Product):
    ...     strike: float
    ...
    ...     def at_expiry(self, spot):  # one state is a call, and the other a put
    ...         return jnp.maximum(jnp.array([spot - self.strike, self.strike - spot]), 0)
    ...
    ...     def on_date(self, date, spot, held):
    ...         return jnp.maximum(held[0], held[1])
    >>> chooser = Chooser(strike=50, expiry=0.5, dates=[0.25])
    >>> print(f"{jt.price(chooser, jt.Market(50, 0.08), jt.Auto(0.25)):.3f}")
    6.107
    """

    if TYPE_CHECKING:
        expiry: Numbers = dataclasses.field(kw_only=True)
        dates: Numbers = dataclasses.field(default=(), kw_only=True)
        state: Numbers = dataclasses.field(default=0, kw_only=True)

    def __init_subclass__(cls) -> None:
        hints = dict(inspect.get_annotations(cls))
        for name, hint in hints.items():
            if "ClassVar" not in str(hint) and "KW_ONLY" not in str(hint):
                setattr(cls, name, _as_field(name, vars(cls).get(name, dataclasses.MISSING), hint))
        for name, default in _EVERY_PRODUCTS.items():
            if not (name in hints or name in cls.__dataclass_fields__ or hasattr(cls, name)):
                hints[name], field = Any, dataclasses.field(default=default, kw_only=True)
                setattr(cls, name, _as_field(name, field, Any))
        cls.__annotations__ = hints
        super().__init_subclass__()

    def at_expiry(self, spot: Array) -> Array:
        """What is left after any rule on that date: a value for each state, or one number."""
        raise NotImplementedError(f"{type(self).__name__} needs the method at_expiry(self, spot)")

    def on_date(self, date: Date, spot: Array, held: Array) -> Array:
        """The values just before one of the `dates`, from those `held` just after it.

        The `date` has its `time`, and its `index` from 0. On an ex-date, spot has yet to drop.
        """
        return held

    def at_any_time(self, time: Array, spot: Array, held: Array) -> Array:
        """The same between dates, as for American exercise or a barrier that is always watched."""
        return held

    def flow(self, time: Array, spot: Array, held: Array) -> Array:
        """Cash a year in each state: a running coupon, or a rate of leaving times its gain."""
        return 0.0

    def levels(self) -> Array:
        """The spots at which `at_any_time` jumps.

        The engine finds those where it compares two numbers, as with `>=`. Give it for the steps
        of `jnp.floor`, or of a table that is looked up.
        """
        return np.zeros(0)

    def grid(self) -> Array:
        """For a state that is an amount, such as a sum so far: some levels of it, rising.

        There is then a value for each of them, which `held_at` reads between, and `state` is
        today's amount.
        """
        raise NotImplementedError(f"{type(self).__name__} needs the method grid(self)")

    def held_at(self, held: Array, amounts: Array) -> Array:
        """The values at any amounts, from those `held` at the points of the `grid`."""
        return between_states(jnp.asarray(self.grid(), held.dtype), held, amounts)

    def _own_checks(self) -> Iterable[Check]:
        """What must hold of one contract's terms."""
        return ()

    def _as_option(self, shares: int = 0) -> Option:
        used = [
            name
            for name in ("on_date", "at_any_time", "flow", "levels", "grid")
            if getattr(type(self), name) is not getattr(Product, name)
        ]
        return Option("call", 0.0, self.expiry, payoff=Rules.of(self, used, shares))


def _as_field(name: str, given: Any, hint: Any) -> Any:
    """A field of numbers, unless it is annotated as text."""
    is_field = isinstance(given, dataclasses.Field)
    default = given.default if is_field else given
    if isinstance(default, list):
        default = tuple(default)
    if hint in (str, "str") or isinstance(default, str):
        return given if is_field else dataclasses.field(default=default)
    field = numbers(
        default=default, axes=int(name == "dates"), pad=np.inf if name == "dates" else np.nan
    )
    if is_field:
        field.kw_only, field.default_factory = given.kw_only, given.default_factory
    return field
