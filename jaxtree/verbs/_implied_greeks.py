"""The verb `implied_greeks`: the last round of the search for a vol serves its Greeks too."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxtree.contracts._market import Market
from jaxtree.contracts._option import Contract
from jaxtree.core._promotion import usual_promotion
from jaxtree.core._pytree import Array, Numbers
from jaxtree.runtime import _meshes as meshes
from jaxtree.runtime._devices import Runner, runner_for
from jaxtree.runtime._iteration import OpenRows, solve
from jaxtree.runtime._plan import Bound, Plan, take_apart
from jaxtree.trees._auto import Auto
from jaxtree.trees._base import Tree
from jaxtree.verbs import _roots as roots
from jaxtree.verbs._greeks import USUAL, Greeks, chosen_extras, greeks, greeks_plan
from jaxtree.verbs._implied_vol import (
    ImpliedVol,
    at_vol,
    bracketed,
    implied_vol,
    quoted_book,
    run_phase,
)
from jaxtree.verbs._pricing import price_plan
from jaxtree.verbs._roots import Status

# The Greeks may be those of a vol that is off by this share of itself. In float32, rounding in the
# price leaves the vol no surer.
_NEARNESS = {"float64": 1e-6, "float32": 2e-5}


def _solve(with_greeks: Plan, plan: Plan, rows: OpenRows) -> tuple[Array, ...]:
    """The vols, the statuses, and each Greek. It is for the host's runner."""

    def greeks_at(search: roots.Search, where: np.ndarray) -> np.ndarray:
        values = rows.evaluate(with_greeks, at_vol(rows.batch, search.vol), where)[0]
        return np.where(where[:, None], values, np.nan)

    search = bracketed(plan, rows)
    nearness = _NEARNESS[search.vol.dtype.name]
    hopeful = functools.partial(roots.hopeful_step, nearness)
    search = run_phase(plan, rows, roots.SEARCHING, hopeful, search)
    nearly = search.status == roots.NEARLY
    found = greeks_at(search, nearly | (search.status == Status.OK))

    # Vega is the true slope, so that one step of Newton's method ends the search.
    step = (search.quote - found[:, 0]) / found[:, USUAL.index("vega")]
    close = nearly & (np.abs(step) <= nearness * search.vol)
    found[close, 0], missed = search.quote[close], nearly & ~close
    search.vol[close] += step[close]
    search.status[close], search.status[missed] = Status.OK, roots.SEARCHING
    if missed.any():
        search = run_phase(plan, rows, roots.SEARCHING, roots.search_step, search)
        found[missed] = greeks_at(search, missed & (search.status == Status.OK))[missed]
    vol = np.where(search.status == Status.OK, search.vol, np.nan)
    return vol, search.status.astype(np.int32), *found.T


@usual_promotion
def implied_greeks(
    quotes: Numbers,
    option: Contract,
    market: Market,
    tree: Tree | None = None,
    *,
    extras: Sequence[str] | str = (),
) -> tuple[ImpliedVol, Greeks]:
    """Each quote's vol, as `implied_vol` finds it, and the Greeks at that vol.

    The Greeks are NaN wherever the vol is. On concrete numbers this is quicker than the two calls,
    and its Greeks are those of a vol that is within a millionth of itself; 2e-5 in float32. It
    works under `jax.jit`, `vmap` and `grad` too.

    Args:
        extras: As in `greeks`.

    >>> import jaxtree as jt
    >>> put = jt.Option("put", strike=100, expiry=1, exercise="american")
    >>> implied, greeks = jt.implied_greeks(6.09, put, jt.Market(spot=100, rate=0.05))
    >>> print(f"vol {implied.vol:.3f}, delta {greeks.delta:.3f}")
    vol 0.200, delta -0.411
    """
    book, chosen = quoted_book(quotes, option, market, tree), chosen_extras(extras)
    (shaped, leaves), book = take_apart(book), book._with(quotes=None)
    is_on_host = runner_for(leaves, None)[0] is Runner.HOST and not meshes.are_in_play(leaves)
    if is_on_host and 0 not in shaped.shape:
        search = Bound(_solve, (greeks_plan(book, chosen),))
        names = USUAL + chosen
        vol, status, *columns = solve(search, 2 + len(names), price_plan(book), shaped, leaves)
        return ImpliedVol(vol, status), Greeks(**dict(zip(names, columns, strict=True)))
    implied = implied_vol(quotes, option, market, tree)
    solved, tree = implied.status == Status.OK, Auto(0.2) if tree is None else tree
    # A NaN here would spoil the gradient of an input that all the quotes share.
    tree = tree._with(vol=jnp.where(solved, implied.vol, 0.2))
    found = greeks(option, market, tree, extras=chosen, errors="nan")
    return implied, Greeks._make(x if x is None else jnp.where(solved, x, jnp.nan) for x in found)
