"""Where the constants of methods/american/_boundary.py come from.

It fits the first guess to leave the least error. Then it shows each scheme's worst error by its
measure of difficulty: the limits are set so that the error is 1e-5 of the strike or less up to 1.
"""

import functools
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import jaxtree as jt
from jaxtree.methods.american import _boundary as boundary
from jaxtree.methods.american._unit_put import UnitPut
from jaxtree.verbs._pricing import book_of
from jaxtree.verbs._timing import random_book

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import books


def unit_puts(option: jt.Option, market: jt.Market, vols: np.ndarray) -> UnitPut:
    put = UnitPut.of(jax.tree.map(jnp.asarray, book_of(option, market, jt.Auto(vols))))
    return UnitPut(*(x[put.rate > 0] for x in put))


def values(scheme: boundary.Scheme, put: UnitPut) -> jax.Array:
    distance, value = boundary.ExerciseBoundary(scheme, rare=False).unit_terms(*put)[:2]
    return jnp.where(distance <= 0, -jnp.expm1(put.moneyness), value)


def start() -> None:
    put = unit_puts(*random_book(2000))
    exact = jax.jit(values, static_argnums=0)(boundary.CAREFUL, put)

    @jax.jit
    def misses(fitted: np.ndarray) -> jax.Array:
        guess = functools.partial(boundary.first_depth, fitted=fitted)
        with mock.patch.object(boundary, "first_depth", guess):
            return 1e6 * (values(boundary.QUICK, put) - exact)

    in_use = np.array(boundary.START)
    for name, fitted in {"in use": in_use, "refitted": least_squares(misses, in_use).x}.items():
        error = np.sqrt(np.mean(misses(fitted) ** 2)) / 1e6
        print(f"{name} {np.round(fitted, 2)}: RMS error {error:.1e} of the strike")


def limits() -> None:
    book = books.far_book(6000)
    option = jt.Option(book.kind, book.strike, book.expiry, "american")
    put = unit_puts(option, jt.Market(book.spot, book.rate, book.dividend_yield), book.vol)

    solved = functools.partial(jax.jit(values, static_argnums=0), put=put)
    exact = solved(boundary.PRECISE)
    for name in ("QUICK", "CAREFUL"):
        scheme = getattr(boundary, name)
        bands = pd.cut(np.asarray(boundary._difficulty(scheme, put)), [0, 0.5, 1, 1.5, 3, 10])
        worst = pd.Series(np.abs(solved(scheme) - exact)).groupby(bands, observed=True).max()
        print(
            name, ", ".join(f"up to {band.right:g}: {error:.0e}" for band, error in worst.items())
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    start()
    limits()
