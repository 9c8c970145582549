"""A `Product` as the engine sees it, with its rules tried out once so that a mistake is named."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.contracts._book import Book
from jaxtree.contracts._checks import Check, every, positive
from jaxtree.contracts._features import Feature, from_today
from jaxtree.contracts._option import Payoff
from jaxtree.core._functions import Digest
from jaxtree.core._numerics import between_states, namespace
from jaxtree.core._pytree import Array, Frozen, Numbers, as_numbers, described, numbers, static
from jaxtree.core._switches import TracedRule

PRODUCT = Feature("a Product")
MOST_STATES, MOST_DATES, MOST_LEVELS = 256, 2048, 32
_TRIED = np.exp(np.linspace(-1.5, 1.5, 7))  # times spot: where a rule is looked at for a NaN


class Date(NamedTuple):
    """One of a product's dates."""

    time: Array
    index: Array  # type: ignore[assignment]


class ByDate(Frozen):
    """A term with one value for each of a product's dates, or of a barrier's times.

    A rule sees the value of its own date. Between dates it sees the next one's, and after the last
    that one's still. For a book, `values` is an array or a list of lists.

    >>> import jaxtree as jt
    >>> barrier = jt.Barrier(lower=jt.ByDate([80, 85, 90]), times=[0.25, 0.5, 0.75])
    >>> call = jt.Option("call", 100, 1, barrier=barrier)
    >>> print(f"{jt.price(call, jt.Market(spot=100, rate=0.05), jt.Auto(vol=0.2)):.1f}")
    10.3
    """

    values: Numbers = numbers(axes=1)


def _is_by_date(part: Any) -> bool:
    return isinstance(part, ByDate)


def _padded(values: Array, fill: float) -> Array:
    """To 4, 16, 32, 64... entries, so that few lengths are compiled."""
    length = np.shape(values)[-1]
    spare = (4 if length <= 4 else max(1 << (length - 1).bit_length(), 16)) - length
    widths = [(0, 0)] * (np.ndim(values) - 1) + [(0, spare)]
    return namespace(values).pad(values, widths, constant_values=fill)


class Rules(Payoff):
    """Its methods serve one contract, and take times from today."""

    product: Any  # which is never aged, so that its rules see times as the user gave them
    dates: Array = numbers(axes=1)  # from today; 0 for those that are met today, in order
    state: Array
    elapsed: Array = 0.0
    used: tuple[str, ...] = static(default=())  # the optional methods that do something
    shape: tuple[int, ...] = static(default=())  # of the user's values
    levels_move: tuple[bool, ...] = static(default=())  # for each level of spot in `at_any_time`
    digest: bytes = static(default=b"")
    shares: int = static(default=0)  # if its rules see a vector of spots

    def __post_init__(self) -> None:
        """The product has checked its numbers."""

    @classmethod
    def of(cls, product: Any, used: Sequence[str], shares: int = 0) -> Self:
        name, dates = type(product).__name__, as_numbers(product.dates, "dates", 1, np.inf)
        if (count := np.shape(dates)[-1]) > MOST_DATES:
            raise ValueError(f"{name} has {count:,} dates, past the limit of {MOST_DATES:,}")
        if "on_date" in used and not count:
            raise ValueError(f"{name} has the method on_date, but no dates: give dates=[...]")
        changes = {}
        for field in dataclasses.fields(product):
            if _is_by_date(term := vars(product)[field.name]):
                if (given := np.shape(term.values)[-1]) != count or not count:
                    raise ValueError(
                        f"{name}'s {field.name} has {given} values for {count} dates: give one each"
                    )
                changes[field.name] = term._with(values=_padded(term.values, np.nan))
            elif field.name == "dates":
                changes["dates"] = _padded(dates, np.inf)
        dates, state = from_today(_padded(dates, np.inf)), as_numbers(product.state, "state")
        rules = cls(product._with(**changes), dates, state, used=tuple(used))
        found = rules._with(shares=shares)._tried()
        if shares and found.shape != rules._shape_on_one_share(found.shape):
            raise ValueError(
                f"{name}.at_expiry gives a value for each share: wrap it, as in jt.WorstOf"
            )
        return found

    def _shape_on_one_share(self, otherwise: tuple[int, ...]) -> tuple[int, ...]:
        try:
            return self._with(used=())._tried().shape
        except ValueError:  # as it should, if it tells the shares apart
            return otherwise

    @property
    def _features(self) -> set[Feature]:
        return {PRODUCT}

    @property
    def states(self) -> int:
        return self.shape[0] if self.shape else 1

    @property
    def acts(self) -> bool:
        """Whether it has a rule between dates."""
        return "at_any_time" in self.used

    @property
    def flows(self) -> bool:
        return "flow" in self.used

    def _terms(self, index: Array) -> Any:
        """The product, with that date's value of each `ByDate`."""
        index = jnp.minimum(index, jnp.sum(self.dates < jnp.inf, dtype=jnp.int32) - 1)
        return jax.tree.map(
            lambda x: x.values[index] if _is_by_date(x) else x, self.product, is_leaf=_is_by_date
        )

    def given(self, index: Array) -> Array:
        """A date, as the user gave it."""
        return jnp.take(jnp.ravel(jnp.asarray(self.product.dates)), index, mode="clip")

    def next_index(self, time: Array) -> Array:
        return jnp.sum(self.dates < time, dtype=jnp.int32)

    def _called(self, method: str, index: Array, *arguments: Array) -> Array:
        """With any value for all states, and a lone one, as a row."""
        name, given = f"{type(self.product).__name__}.{method}", list(arguments)
        if len(given) == 3:
            given[2] = given[2].reshape(self.shape)
        found = jnp.asarray(getattr(self._terms(index), method)(*given))
        if len(given) < 3:
            return found.astype(self.dates.dtype)
        if found.shape not in ((), self.shape):
            raise ValueError(
                f"{name} gave shape {found.shape}, and at_expiry {self.shape}: give a value for "
                "each state, or one for all"
            )
        return jnp.broadcast_to(found.astype(self.dates.dtype), (self.states,))

    def at_expiry(self, spot: Array) -> Array:
        return jnp.ravel(self._called("at_expiry", len(self.dates), spot))

    def on_date(self, index: Array, time: Array, spot: Array, held: Array) -> Array:
        given = self.given(index)  # exactly, so that a rule can compare it with a term
        date = Date(jnp.where(given < jnp.inf, given, time + self.elapsed), index)
        return self._called("on_date", index, date, spot, held)

    def at_any_time(self, index: Array, time: Array, spot: Array, held: Array) -> Array:
        return self._called("at_any_time", index, time + self.elapsed, spot, held)

    def flow(self, index: Array, time: Array, spot: Array, held: Array) -> Array:
        return self._called("flow", index, time + self.elapsed, spot, held)

    def levels(self, index: Array) -> Array:
        return jnp.ravel(self._called("levels", index))

    def grid(self) -> Array:
        return jnp.ravel(self._called("grid", 0))

    @property
    def is_todays(self) -> Array:
        """For each state: whether it is today's, or on a grid the nearest to that."""
        number = (
            jnp.argmin(jnp.abs(self.grid() - self.state)) if "grid" in self.used else self.state
        )
        return jnp.arange(self.states) == number

    def todays(self, values: Array) -> Array:
        if "grid" in self.used:
            return between_states(self.grid(), values, self.state)
        return jnp.sum(jnp.where(self.is_todays, values, 0.0))

    def all_dates(self, index: Array) -> Array:
        """With the times at which a rule between dates starts or stops."""
        zero = jnp.zeros((), self.dates.dtype)
        examples = zero, zero + jnp.zeros(self.shares or ()), zero + jnp.zeros(self.states)
        used = (getattr(self, x) for x in ("at_any_time", "flow") if x in self.used)
        times = (TracedRule(functools.partial(x, index), *examples).times(zero) for x in used)
        return jnp.concatenate([self.dates, *times])

    def now(self, time: Array, spot: Array, held: Array) -> Array:
        """The price, from the values held once today's dates have gone by."""
        held = self.at_any_time(jnp.sum(self.dates <= 0, dtype=jnp.int32), time, spot, held)

        def met(held: Array, number: Array) -> tuple[Array, None]:
            before = self.on_date(number, self.given(number) - self.elapsed, spot, held)
            return jnp.where(self.dates[number] == 0, before, held), None

        if "on_date" in self.used:
            held = lax.scan(met, held, jnp.arange(len(self.dates), dtype=jnp.int32), reverse=True)[
                0
            ]
        return self.todays(held)

    def _tried(self) -> Self:
        """With what tracing its rules shows. Compiled code is found again by the `digest`."""
        name, dtype = type(self.product).__name__, jnp.result_type(float)
        (leaves, structure), used = jax.tree.flatten(self), self.used
        shapes = (
            np.shape(x)[np.ndim(x) - y.axes :] for x, y in zip(leaves, described(self), strict=True)
        )
        numbers, one = [jax.ShapeDtypeStruct(x, dtype) for x in shapes], np.ones((), dtype)
        spot = np.ones(self.shares or (), dtype)
        found: dict[str, Any] = {"shape": (), "levels_move": ()}

        def every_rule(numbers: list[Array], index: Array, time: Array, spot: Array) -> Any:
            rules = jax.tree.unflatten(structure, numbers)
            values = _named(name, "at_expiry", lambda: rules._called("at_expiry", index, spot))
            if values.ndim > 1 or not 0 < values.size <= MOST_STATES:
                raise ValueError(
                    f"{name}.at_expiry gave shape {values.shape}: give one number, or a row of up "
                    f"to {MOST_STATES} states"
                )
            found["shape"], rules = values.shape, rules._with(shape=values.shape)
            results, inputs = {"": values}, (time, spot, values.ravel() + 1)
            for method in used:
                given = {"levels": (index,), "grid": ()}.get(method, (index, *inputs))
                results[method] = _named(name, method, getattr(rules, method), *given)
            if "grid" in used and not 4 <= results["grid"].size == values.size:
                raise ValueError(
                    f"{name}.grid needs 4 points or more, and at_expiry a value for each"
                )
            found["used"] = used
            if "at_any_time" in used:
                reading = TracedRule(lambda *x: rules.at_any_time(index, *x), *inputs)
                if reading.rounds_spot and "levels" not in used:
                    raise ValueError(
                        f"{name}.at_any_time rounds spot, so its steps cannot be given nodes: list "
                        "them in levels(), or compare spot with each"
                    )
                found["levels_move"] = reading.levels_move
                found["used"] = tuple(x for x in used if x != "at_any_time" or not reading.is_idle)
            return results

        def trace() -> Any:  # anew, as JAX remembers a trace by the function's identity
            return jax.make_jaxpr(lambda *x: every_rule(*x))(numbers, np.int32(0), one, spot)

        traced = trace()
        if any(isinstance(constant, jax.core.Tracer) for constant in traced.consts):
            raise ValueError(f"{name}'s rules read a traced number from outside: make it a field")
        if (count := len(found["levels_move"])) > MOST_LEVELS:
            words = f"compares spot with {count} levels, past the limit of {MOST_LEVELS}"
            raise ValueError(f"{name}.at_any_time {words}")
        return self._with(**found, digest=Digest.of(traced, trace))

    def _checks(self, book: Book) -> Iterator[Check]:
        yield positive("spot", book.spot)
        dates, counts = self.dates, self.dates < jnp.inf
        for field, term in vars(self.product).items():
            if _is_by_date(term):
                rule = "it needs a number for each date"
                yield every(~(jnp.isnan(term.values) & counts), field, term.values, rule)
            elif isinstance(term, jax.Array) and field != "dates":
                yield every(~jnp.isnan(term), field, term, "it must be a number")
        rises = (jnp.diff(dates, prepend=-jnp.inf) > 0) | (dates == jnp.inf)
        is_today = (dates == 0) & (self.elapsed > 0)
        yield every(rises | is_today, "dates", dates, "they must be numbers, each after the last")
        is_in_life = ~counts | (dates <= book.expiry + book.instant)
        yield every(is_in_life, "dates", dates, "none may come after expiry")
        yield from self.product._own_checks()
        if "grid" in self.used:
            grid = self.grid()
            yield every(jnp.diff(grid) > 0, "a point of the grid", grid[1:], "they must rise")
            is_inside = (self.state >= grid[0]) & (self.state <= grid[-1])
            yield Check(is_inside, "state", self.state, "it must lie within the grid")
        else:
            is_state = (self.state == jnp.round(self.state)) & (self.state >= 0)
            rule = f"it must be a whole number, from 0 to {self.states - 1}"
            yield Check(is_state & (self.state < self.states), "state", self.state, rule)
        spots = book.tree.spots_seen(book.spot * _TRIED.astype(dates.dtype))
        name = type(self.product).__name__
        held = jax.vmap(self.at_expiry)(spots)
        results = {"at_expiry": held}
        for method in sorted(set(self.used) - {"levels", "grid"}):
            index, rule_of = self.next_index(book.expiry / 2), getattr(self, method)
            results[method] = jax.vmap(rule_of, (None, None, 0, 0))(
                index, book.expiry / 2, spots, held
            )
        for method, values in results.items():
            rule = f"{name}.{method} gives a NaN or an infinity there"
            ok, first = jnp.isfinite(values).all(axis=1), spots.reshape(len(spots), -1)[:, 0]
            yield every(ok, "a spot that it may reach", first, rule)

    def _aged(self, book: Book, time: Array) -> Self:
        dates = jnp.where(self.dates > 0, self.dates - time, self.dates)
        return self._with(dates=dates, elapsed=self.elapsed + time)

    def _after_move(self, book: Book, spot: Array, years: Array) -> Self:
        """The dates that have gone by saw the new spot, as one that is today does."""
        left = self.dates - np.asarray(years)[..., None]
        dates = np.where(self.dates < 0, self.dates, np.where(left < 1e-9, 0.0, left))
        return self._with(dates=dates, elapsed=self.elapsed + years)


def _named(name: str, method: str, function: Callable[..., Array], *arguments: Array) -> Array:
    """With JAX's errors put as mistakes in the user's own method."""
    try:
        return function(*arguments)
    except jax.errors.TracerBoolConversionError as error:
        words = (
            "tests a number by `if`, `and`, `or`, `max` or `min`: use jnp.where, &, |, jnp.maximum"
        )
        raise ValueError(f"{name}.{method} {words} or jnp.minimum") from error
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        words = "needs a plain number where it has a traced one: use jax.numpy, not math or NumPy"
        raise ValueError(f"{name}.{method} {words}, and make any size a ClassVar") from error
    except (TypeError, IndexError, ValueError) as error:
        if str(error).startswith(f"{name}."):
            raise
        raise ValueError(f"{name}.{method} failed: {str(error).splitlines()[0]}") from error
