"""The verb `price`, and what the other verbs share with it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxtree.contracts._book import Book
from jaxtree.contracts._market import Markets
from jaxtree.contracts._option import Contract
from jaxtree.core._alignment import require_aligned
from jaxtree.core._promotion import usual_promotion
from jaxtree.core._pytree import Array
from jaxtree.methods import _routing as routing
from jaxtree.runtime import _meshes as meshes
from jaxtree.runtime._chain_rule import differentiable
from jaxtree.runtime._devices import is_traced
from jaxtree.runtime._evaluate import columns, run, run_if_lone, sound
from jaxtree.runtime._plan import Bound, Plan, Shaped, take_apart
from jaxtree.trees._base import Tree
from jaxtree.verbs._errors import Checks, raise_for_bad, reasons, wants_errors


def unchecked_book(option: Contract, market: Markets, tree: Tree) -> Book:
    """For a caller that goes on to make a plan, which refuses what no method supports."""
    if not isinstance(tree, Tree):
        raise TypeError(f"tree must be a tree, such as jt.Auto(vol=0.2), not {tree!r}")
    require_aligned(option, market, tree)
    return tree.book_of(option, market)


@usual_promotion
def book_of(option: Contract, market: Markets, tree: Tree) -> Book:
    book = unchecked_book(option, market, tree)
    routing.refuse_unsupported(book)
    return book


def _price(choice: routing.Choice, book: Book) -> Array:
    return (choice.weight(book) * choice.method.price(book))[:, None]


def _plan_for(structure: Any) -> Plan:
    return routing.plan(structure, 1, _price)


def price_plan(book: Book) -> Plan:
    return _plan_for(jax.tree.structure(book))


def _traced(plan: Plan, shaped: Shaped, leaves: Sequence[Array]) -> list[jax.Array]:
    return columns(differentiable(plan, shaped, *leaves)[0], leaves)


def results(
    plan_for: Callable[[Any], Plan],
    option: Contract,
    book: Book,
    errors: str,
    checks: Checks = routing.checks,
) -> list[jax.Array]:
    """Each output of the plan for the book's structure, with bad contracts as `errors` says."""
    raises = wants_errors(errors)
    shaped, leaves = take_apart(book)
    plan = plan_for(shaped.layout.structure)

    def concrete(leaves: Sequence[Array]) -> list[jax.Array]:
        values, notes = run(plan, shaped, leaves)
        values = sound(values, notes)
        if raises:
            raise_for_bad(option, book, values, notes, checks)
        return columns(values, leaves)

    def traced() -> Any:
        return Bound(_traced, (routing.for_tracing(plan, book), shaped))

    if meshes.are_in_play(leaves):
        if is_traced(leaves):
            return meshes.on_traced(traced(), shaped.shape, leaves)
        return meshes.on_concrete(concrete, shaped.shape, leaves)
    if (found := run_if_lone(plan, shaped, leaves)) is not None:
        return found
    return traced()(leaves) if is_traced(leaves) else concrete(leaves)


def refuse_bad(option: Contract, book: Book) -> None:
    """Raise as `price` would for a contract that fails a check, but price nothing."""
    values, notes = run(price_plan(book).checks_alone, *take_apart(book))
    raise_for_bad(option, book, sound(values, notes), notes)


def outcomes(plan: Plan, book: Book, active: Array = True) -> tuple[np.ndarray, np.ndarray]:
    """For a flat, concrete book: a row of outputs for each contract, and "" or why it failed."""
    values, notes = jax.device_get(run(plan, *take_apart(book), active))
    values = sound(values, notes)
    bad = np.isnan(values).any(axis=-1)
    problems = np.full(bad.shape, "", dtype=object)
    if bad.any():
        problems[bad] = [reason for _, reason in reasons(book, notes, bad)]
    return values, problems


@usual_promotion
def price(option: Contract, market: Markets, tree: Tree, *, errors: str = "raise") -> jax.Array:
    """Price options on a tree.

    It works under `jax.jit`, `vmap`, `grad`, `jvp` and `hessian`, where a bad contract gives NaN.

    Args:
        errors: `"raise"` for a ValueError that names the first bad contract, or `"nan"`.

    Returns:
        An array of the shape that the option, market and tree broadcast to.

    >>> import jaxtree as jt
    >>> put = jt.Option("put", strike=100, expiry=1, exercise="american")
    >>> print(f"{jt.price(put, jt.Market(spot=100, rate=0.05), jt.Auto(vol=0.2)):.3f}")
    6.090
    """
    book = unchecked_book(option, market, tree)
    return results(_plan_for, option, book, errors)[0]
