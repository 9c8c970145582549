"""Turn the engine's notes on bad contracts into words."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree.contracts._book import Book
from jaxtree.contracts._checks import Check
from jaxtree.contracts._option import Contract
from jaxtree.core._notes import Note, in_a_command, problem
from jaxtree.core._numerics import bisect
from jaxtree.core._promotion import usual_promotion
from jaxtree.core._pytree import Array
from jaxtree.methods import _routing as routing
from jaxtree.methods.named._plain import grid_of
from jaxtree.runtime._evaluate import any_nan, run
from jaxtree.runtime._plan import Bound, Plan, Route, take_apart
from jaxtree.trees._base import MAX_STEPS

Checks = Callable[[Book], list[Check]]

_BROKEN = (
    "the lattice gave no finite value: a payoff returned NaN, or the numbers are too large "
    "for this precision or this tree"
)
_NEEDS_FALLBACK = "it is too hard a contract for the usual methods: leave out fallback=False"


def wants_errors(errors: str) -> bool:
    if errors not in ("raise", "nan"):
        raise ValueError(f"errors is {errors!r}: use 'raise' or 'nan'")
    return errors == "raise"


def _no_checks(book: Book) -> list[Check]:
    return []


def _least_steps(book: Book) -> Array:
    """The fewest steps, above the tree's own, at which it is sound; 0 if none are."""

    def one(book: Book) -> Array:
        def sound(steps: Array) -> Array:
            counts = [steps, 2 * jnp.floor(steps / 4)] if book.tree.extrapolate else [steps]
            return jnp.all(jnp.array([grid_of(book, n).is_sound() for n in counts]))

        low, high = (jnp.full_like(book.spot, x) for x in (book.tree.level_count, MAX_STEPS))
        least = bisect(lambda steps: sound(jnp.floor(steps)), low, high, 19)[1]
        return jnp.where(sound(high), jnp.floor(least), 0.0)

    return jax.vmap(one)(book)[:, None]


def _unsound(book: Book, vol: float, steps: float) -> str:
    cure = f"use at least {steps:.0f} steps, or" if steps else "no number of steps cures it; use"
    return (
        f"vol is {vol:g}: with it {type(book.tree).__name__} at {book.tree.steps} steps has an "
        f"arbitrage (a probability outside 0 to 1, or no valid move); {cure} Auto"
    )


@usual_promotion
def reasons(
    book: Book, notes: np.ndarray, bad: np.ndarray, checks: Checks = routing.checks
) -> list[tuple[str, Note]]:
    """For each contract marked `bad`, in flat order, the field at fault and the whole reason."""
    shaped, leaves = take_apart(book)
    leaves = jax.device_get(leaves)
    rules: list[tuple[str, str]] = []

    def collect(one: Array) -> None:
        rules.extend(
            (check.field, check.rule)
            for check in checks(shaped.layout.batch(shaped.layout.split(one)))
        )

    jax.eval_shape(collect, jax.ShapeDtypeStruct((shaped.layout.columns,), jnp.result_type(float)))
    unclaimed = _BROKEN if book.tree.falls_back else _NEEDS_FALLBACK
    broken = "".join(method.failure for method in routing.methods(book)[-1:]) or _BROKEN
    rules = [("", broken), *rules, ("", unclaimed)]
    codes, values = notes[bad][:, 0].astype(int), notes[bad][:, 1]
    steps = np.zeros(len(codes))
    if any(rules[code][0] == routing.UNSOUND for code in set(codes)):
        plan = Plan(Bound(routing.one_route, (_no_checks,)), (Route(_least_steps, 32),), 1)
        steps = run(plan, shaped, leaves, bad)[0][bad][:, 0]

    def words(code: int, value: float, steps: float) -> tuple[str, Note]:
        field, rule = rules[code]
        if field == routing.UNSOUND:
            return "vol", problem("unsound tree", "{rule}", rule=_unsound(book, value, steps))
        template = "{field} is {value:g}: {rule}" if field else "{rule}"
        return field, problem(
            f"bad {field or 'price'}", template, field=field, value=value, rule=rule
        )

    return [words(*found) for found in zip(codes, values, steps, strict=True)]


def raise_for_bad(
    option: Contract, book: Book, values: Array, notes: Array, checks: Checks = routing.checks
) -> None:
    """Raise a ValueError about the first bad contract, if there is one."""
    if not any_nan(values):
        return
    values, notes = jax.device_get((values, notes))
    bad = np.isnan(values).any(axis=-1)
    index = np.unravel_index(np.argmax(bad), bad.shape)
    first = np.zeros_like(bad)
    first[index] = True
    ((field, found),) = reasons(book, notes, first, checks)
    reason = str(found)
    if field in ("kind", "exercise", "knock"):
        labels = np.asarray(getattr(vars(option)["barrier"] if field == "knock" else option, field))
        reason = (
            f"{field} is {str(np.broadcast_to(labels, bad.shape)[index])!r}: {found.fields['rule']}"
        )
    if index:
        where = int(index[0]) if len(index) == 1 else tuple(map(int, index))
        others = f", the first of {bad.sum():,} bad contracts" if bad.sum() > 1 else ""
        reason = f"at index {where}{others}, {reason}"
    aside = "" if in_a_command.get() else " (errors='nan' gives NaN for bad contracts instead.)"
    raise ValueError(f"{reason}.{aside}")
