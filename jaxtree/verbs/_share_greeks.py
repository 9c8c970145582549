"""The Greeks of a contract on several shares, with an axis or two by share."""

from __future__ import annotations

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxtree.contracts._book import Book
from jaxtree.contracts._market import shifted
from jaxtree.core._pytree import Array
from jaxtree.methods import _routing as routing
from jaxtree.runtime._derivatives import in_turns
from jaxtree.runtime._plan import Plan
from jaxtree.trees.smiles._on_nodes import SmileVol
from jaxtree.verbs._pricing import results

_AXES = {"price": 0, "delta": 1, "gamma": 2, "theta": 0, "vega": 1, "rho": 0, "dividend_rho": 1}


def _moved(book: Book, moves: dict[str, Array]) -> Book:
    """`moves` has one number, or one for each share."""
    each = functools.partial(jnp.full_like, book.expiry)
    book, shares = jax.vmap(Book.aged)(book, each(moves["time"])) if "time" in moves else book, []
    for number, share in enumerate(book.tree.books):
        own = {name: each(x[number] if x.ndim else x) for name, x in moves.items()}
        tree, carry = share.tree, share.dividend_yield
        tree = tree.with_vol_shift(own["vol"], book.expiry) if "vol" in own else tree
        if isinstance(tree, SmileVol):
            tree = tree._with(moved=tree.moved + own["smile"])
        if "yield" in own and carry is not None:
            carry = shifted(carry, own["yield"])
        rate = shifted(share.rate, own["rate"]) if "rate" in own else share.rate
        shares.append(share._with(tree=tree, rate=rate, dividend_yield=carry))
    return book._with(tree=book.tree._with(books=tuple(shares)))


def _slopes(method: Any, book: Book, zeros: dict[str, Array]) -> dict[str, Array]:
    """The lattice's own price, delta and gamma, and the price's slope in each of some moves."""
    flat, unflatten = ravel_pytree(zeros)

    def taylor_terms(price: Any, spots: Array) -> Any:
        return price(spots), (jax.jacfwd(price)(spots), jax.jacfwd(jax.jacfwd(price))(spots))

    def read(moves: Array) -> Any:
        return method.read_off(_moved(book, unflatten(moves)), taylor_terms)

    def push(direction: Array) -> Any:
        price, slope, rest = jax.jvp(read, (flat,), (direction,), has_aux=True)
        return (price, *rest), slope

    terms, slopes = in_turns(push, np.eye(len(flat), dtype=flat.dtype), method.footprint)
    found = dict(zip(("price", "delta", "gamma"), terms, strict=True)) | jax.vmap(unflatten, 1)(
        slopes
    )
    return found | {"delta": found["delta"] + found.get("smile", 0.0)}


def _gamma_on_smiles(method: Any, book: Book) -> Array:
    """By differences, as on one share: another spot has another local vol."""
    shares, dates = book.tree, method.first_date(book)

    def variance(share: Book, date: Array) -> Array:
        return share.tree.in_market(share).variance_between(0.0, date, jnp.log(share.spot))

    variances = [jax.vmap(variance)(share, dates) for share in shares.until(book.expiry)]
    steps = lax.stop_gradient(shares.spots * (jnp.stack(variances, axis=1) ** 0.5 / 10 + 1e-5))

    def delta(signs: Array) -> Array:
        moves = zip(shares.books, (signs * steps).T, strict=True)
        moved = shares._with(books=tuple(x._with(spot=x.spot + move) for x, move in moves))
        return _slopes(method, book._with(tree=moved), {"smile": 0 * signs})["delta"]

    ones = np.eye(len(variances), dtype=steps.dtype)
    up, down = jnp.split(lax.map(delta, np.vstack([ones, -ones])), 2)
    gamma = jnp.swapaxes(up - down, 0, 1) / (2 * steps[..., None])
    return (gamma + jnp.swapaxes(gamma, 1, 2)) / 2


def _greeks(choice: routing.Choice, names: tuple[str, ...], book: Book) -> Array:
    each, one = jnp.zeros(len(book.tree.books)), jnp.zeros(())
    zeros = {"time": one, "vol": each, "rate": one}
    zeros |= {"yield": each} if "dividend_rho" in names else {}
    has_smile = any(isinstance(share.tree, SmileVol) for share in book.tree.books)
    found = _slopes(choice.method, book, zeros | ({"smile": each} if has_smile else {}))
    if has_smile:
        found["gamma"] = _gamma_on_smiles(choice.method, book)
    moves = {"theta": "time", "vega": "vol", "rho": "rate", "dividend_rho": "yield"}
    return jnp.hstack([found[moves.get(x, x)].reshape(len(book.spot), -1) for x in names])


def _shapes(book: Book, names: tuple[str, ...]) -> list[tuple[int, ...]]:
    if others := [name for name in names if name not in _AXES]:
        raise ValueError(f"on several shares there is no {others[0]}: use jax.jacfwd of greeks")
    return [(len(book.tree.books),) * _AXES[name] for name in names]


def plan_on_shares(book: Book, names: tuple[str, ...]) -> Plan:
    count = sum(map(math.prod, _shapes(book, names)))
    return routing.plan(jax.tree.structure(book), count, _greeks, names, tangents=5)


def share_greeks(contract: Any, book: Book, names: tuple[str, ...], errors: str) -> dict[str, Any]:
    shapes, plan = _shapes(book, names), plan_on_shares(book, names)
    columns = iter(results(lambda _: plan, contract, book, errors))
    stacks = (jnp.stack([next(columns) for _ in range(math.prod(x))], axis=-1) for x in shapes)
    return {n: x.reshape(x.shape[:-1] + y) for n, x, y in zip(names, stacks, shapes, strict=True)}
