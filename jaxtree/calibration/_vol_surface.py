"""From quotes as they are, American or not, to a `VolSurface`."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree._pytree import Array
from jaxtree.calibration._layout import Layout, as_variances
from jaxtree.calibration._one_expiry import Settings
from jaxtree.calibration._spline_fit import Found, fit_splines
from jaxtree.calibration._spline_runs import fit_all
from jaxtree.contracts._book import Book
from jaxtree.contracts._forwards import accrued_to, log_forward, namespace
from jaxtree.contracts._market import Market
from jaxtree.contracts._option import Option
from jaxtree.runtime._devices import place
from jaxtree.runtime._loops import traced_as
from jaxtree.trees._auto import Auto
from jaxtree.trees._vol_surface import VolSurface
from jaxtree.verbs._greeks import greeks


def surface_of(start: VolSurface, found: Found, count: int, **numbers: Array) -> VolSurface:
    """With the first `count` expiries. `numbers` are its times, forwards and spot."""
    rows = {name: numbers[name][:count] for name in ("times", "forwards")}
    rows["coefficients"] = found.coefficients[:count]
    knots = {"scale": found.scale, "reach": found.reach}
    return start._with(**rows, **knots, spot=numbers["spot"], shift=np.zeros(()))


class SurfaceProblem(NamedTuple):
    """All that a fit needs but the quotes. `gaps` and `weights` are flat."""

    start: VolSurface
    option: Option
    market: Market
    gaps: Array  # [2, quote]: the bid and the ask, less the quote
    weights: Array
    settings: Settings

    def fitted(self, vols: Array) -> tuple[VolSurface, Found, Layout]:
        """A vol of NaN has no say. Traced, it can be differentiated."""
        book = Book.of(self.option, self.market, None)
        xp, log = namespace(vols, book, self.gaps, self.weights), log_forward(book, book.expiry)
        strike, expiry, log, accrued, vols = (
            namespace(x).broadcast_to(x, np.shape(vols)).ravel()
            for x in (book.strike, book.expiry, log, accrued_to(book.rate, book.expiry), vols)
        )
        is_used = (vols > 0) & (self.weights > 0)
        k, years = xp.log(xp.where(is_used, strike, 1.0)) - log, xp.where(is_used, expiry, 1.0)
        gaps = xp.where(xp.isnan(self.gaps).any(axis=0), 0.0, self.gaps) * xp.exp(accrued - log)
        flat = as_variances(k, xp.where(is_used, vols, 0.2), years, gaps, self.weights)
        if xp is np:
            layout = Layout.of(np.flatnonzero(is_used), expiry)
            times, count = layout.by_expiry(expiry), layout.count
            (found,) = fit_all([(layout.quotes(flat), times)], self.settings)
        else:
            layout = Layout.traced(is_used, expiry)
            times, count = layout.by_expiry(expiry), len(layout.places)
            with traced_as(place((), staging=True).looping):
                found = fit_splines(layout.quotes(flat), times, self.settings)
        numbers = {"forwards": xp.exp(layout.by_expiry(log)), "spot": xp.median(book.spot)}
        return surface_of(self.start, found, count, times=times, **numbers), found, layout


class SplineOptimum(NamedTuple):
    """For the vega to the quotes. A bid and an ask move with their quote."""

    problem: SurfaceProblem
    vols: np.ndarray

    def to_quotes(self, book: Book, vegas: np.ndarray) -> np.ndarray:
        """From each contract's vega. `book` is what the surface is to see, not the engine."""

        def value(vols: Array) -> Array:
            return jnp.sum(vegas * self.problem.fitted(vols)[0].for_book(book).tree.vol)

        option, market = self.problem.option, self.problem.market
        own = np.asarray(greeks(option, market, Auto(self.vols), errors="nan").vega)
        by_vol = np.asarray(jax.jit(jax.grad(value))(np.nan_to_num(self.vols)))
        return np.where(by_vol != 0, by_vol / own, 0.0)


def remarks_on(found: Found, times: np.ndarray) -> list[str]:
    """What a user should know of a fit that has ended."""

    def listed(chosen: np.ndarray) -> str:
        return ", ".join(f"{365 * time:.4g}" for time in times[chosen[: len(times)]])

    doubts = {
        "are out of order with other expiries, and were given little say": found.is_out_of_line,
        "hold an arbitrage, so the smile is flatter than they are": found.kept < 0.97,
    }
    return [f"the quotes at {listed(x)} days {words}" for words, x in doubts.items() if x.any()]
