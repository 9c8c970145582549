"""From quotes as they are, American or not, to a `VolSurface`."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree.calibration._fit import Fit, fit_of, traced_fit
from jaxtree.calibration._layout import Layout, as_variances
from jaxtree.calibration._moves import found_moves
from jaxtree.calibration._one_expiry import Settings
from jaxtree.calibration._quick_vols import quick_vols
from jaxtree.calibration._request import Request
from jaxtree.calibration._spline_fit import Found, fit_splines
from jaxtree.calibration._spline_runs import fit_all
from jaxtree.calibration._weights import weights_of
from jaxtree.contracts._book import Book
from jaxtree.contracts._forwards import accrued_to, log_forward, on_padded_curves
from jaxtree.contracts._market import namespace
from jaxtree.core._notes import Note, warning
from jaxtree.core._pytree import Array
from jaxtree.runtime._devices import is_traced, place
from jaxtree.runtime._loops import traced_as
from jaxtree.runtime._precision import Constants, in_float64
from jaxtree.trees._auto import Auto
from jaxtree.trees._vol_surface import VolSurface
from jaxtree.verbs._greeks import greeks
from jaxtree.verbs._implied_vol import implied_vol
from jaxtree.verbs._pricing import price

_TOLERANCE, _VOL_ERROR = 1e-9, 1e-7
_MOST_MISSED = 0.25  # of the quotes, by a fit that counts as converged


def surface_of(start: VolSurface, found: Found, count: int, **numbers: Array) -> VolSurface:
    """With the first `count` expiries. `numbers` are its times, forwards and spot."""
    rows = {name: numbers[name][:count] for name in ("times", "forwards")}
    rows["coefficients"] = found.coefficients[:count]
    knots = {"scale": found.scale, "reach": found.reach}
    return start._with(**rows, **knots, spot=numbers["spot"], shift=np.zeros(()))


def settings_of(smoothness: float, tolerance: float | None, most: int) -> Settings:
    return Settings(smoothness, tolerance or _TOLERANCE, most)


def _says(request: Request) -> Array:
    """Flat. The spreads are in the bids and asks, so only weights that are numbers count."""
    if request.controls.weights == "spread":
        weights_of(request)  # which refuses spreads that are missing
    if request.controls.weights is not None:
        return np.ones(np.size(request.quotes))
    weights = weights_of(request)
    return weights * (weights > 0).sum() / weights.sum()


def _fitted(request: Request, vols: Array) -> tuple[VolSurface, Found, Layout]:
    """A vol of NaN has no say. Traced, it can be differentiated."""
    book, says = Book.of(request.option, request.market, None), _says(request)
    xp, log = namespace(vols), log_forward(book, book.expiry)
    is_sided = request.controls.weights not in ("vol", "vega")
    sides = [x if is_sided and x is not None else np.nan for x in (request.bid, request.ask)]
    strike, expiry, log, accrued, vols, quotes, *sides = (
        request.for_each(x).ravel()
        for x in (
            *(book.strike, book.expiry, log, accrued_to(book.rate, book.expiry)),
            *(vols, request.quotes, *sides),
        )
    )
    is_used, gaps = (vols > 0) & (says > 0), xp.stack(sides) - quotes
    k, years = xp.log(xp.where(is_used, strike, 1.0)) - log, xp.where(is_used, expiry, 1.0)
    gaps = xp.where(xp.isnan(gaps).any(axis=0), 0.0, gaps) * xp.exp(accrued - log)
    vols, jumps = xp.where(is_used, vols, 0.2), 0 * years
    if (clock := request.tree.clock) is not None:
        times = years.reshape(np.shape(request.quotes))
        parts = clock.years(times), clock._jumps(times)  # noqa: SLF001
        own, jumps = (request.for_each(x).ravel() for x in parts)
        vols = xp.sqrt((vols**2 * own + jumps) / years)
    flat = as_variances(k, vols, years, gaps, says)
    controls = request.controls
    settings = settings_of(controls.smoothness, controls.tolerance, controls.most)
    if xp is np:
        layout = Layout.of(np.flatnonzero(is_used), expiry)
        times, count = layout.by_expiry(expiry), layout.count
        (found,) = fit_all([(layout.quotes(flat), times, layout.by_expiry(jumps))], settings)
    else:
        layout = Layout.traced(is_used, expiry)
        times, count = layout.by_expiry(expiry), len(layout.places)
        with traced_as(place((), staging=True).looping):
            found = fit_splines(layout.quotes(flat), times, layout.by_expiry(jumps), settings)
    numbers = {"forwards": xp.exp(layout.by_expiry(log)), "spot": xp.median(xp.asarray(book.spot))}
    return surface_of(request.tree, found, count, times=times, **numbers), found, layout


@functools.partial(jax.jit, static_argnums=0)
def _pulled_back(request: Constants, vols: Array, slopes: VolSurface) -> Array:
    """From a value's slopes in the surface's numbers, to those in the quotes' vols."""

    def coefficients(vols: Array) -> Array:
        return _fitted(request.whole([]), vols)[0].coefficients[: len(slopes.times)]

    return jax.vjp(coefficients, vols)[1](slopes.coefficients)[0]


class SplineOptimum(NamedTuple):
    """For the vega to the quotes. A bid and an ask move with their quote."""

    request: Request
    vols: np.ndarray

    def quote_vega(self, held: tuple[Any, ...], book: Book, sizes: np.ndarray) -> np.ndarray:
        vegas = sizes * np.asarray(greeks(*held).vega)
        book = Book.of(held[0], held[1], None)._with(strike=book.strike)  # not the engine's
        book = book._with(tree=held[2])
        slopes = jax.jit(jax.grad(lambda tree: jnp.sum(vegas * tree.for_book(book).tree.vol)))(
            held[2]
        )
        option, market = self.request.option, self.request.market
        own = np.asarray(
            greeks(
                option, market, Auto(self.vols, clock=self.request.tree.clock), errors="nan"
            ).vega
        )
        by_vol = np.asarray(_pulled_back(Constants(self.request), np.nan_to_num(self.vols), slopes))
        return np.where(by_vol != 0, by_vol / own, 0.0)


def remarks_on(found: Found, times: np.ndarray) -> list[Note]:
    """What a user should know of a fit that has ended."""

    def listed(chosen: np.ndarray) -> str:
        return ", ".join(f"{365 * time:.4g}" for time in times[chosen[: len(times)]])

    faults = [
        ("out of order", "are out of order with other expiries, and were given little say"),
        ("arbitrage", "hold an arbitrage, so the smile is flatter than they are"),
    ]
    return [
        warning(code, "the quotes at {days} days " + words, days=listed(expiries))
        for (code, words), expiries in zip(
            faults, (found.is_out_of_line, found.kept < 0.97), strict=True
        )
        if expiries.any()
    ]


def failure_of(found: Found, times: np.ndarray) -> str | None:
    """Why a fit has not converged."""
    if found.missed > _MOST_MISSED:
        return (
            f"no smile without arbitrage follows these quotes, and {found.missed:.0%} are far "
            "outside their spreads: do the calls and puts disagree? Check spot, the rate and the "
            "dividends"
        )
    if (is_open := ~found.is_settled[: len(times)]).any():
        days = ", ".join(f"{365 * time:.4g}" for time in times[is_open])
        return f"the smile at {days} days was still moving at the limit of iterations"
    return None


def _vols(request: Request) -> Array:
    market, tree = on_padded_curves(request.market), Auto(0.2, clock=request.tree.clock)
    return implied_vol(request.quotes, request.option, market, tree).vol


def _vols_on_host(request: Request) -> np.ndarray:
    option, market, clock = request.option, request.market, request.tree.clock
    if clock is None:
        book = Book.of(option, market, None)
        logs = log_forward(book, book.expiry), -accrued_to(book.rate, book.expiry)
        levels = on_padded_curves(market), np.exp(logs[0]), np.exp(logs[1])
        vols = quick_vols(request.quotes, option, *levels, error=_VOL_ERROR)[0]
    else:
        vols = np.asarray(_vols(request))
    if not np.any((vols.ravel() > 0) & (_says(request) > 0)):
        price(option, market, Auto(0.2, clock=clock))  # raises, if a contract is the cause
        raise ValueError(
            "no quote has an implied vol" + ", once the events' moves are taken out" * bool(clock)
        )
    return vols


def _with_moves(request: Request, vols_of: Callable[[Request], Array]) -> tuple[Request, Any]:
    """With any moves that its clock lacks, and their standard errors.

    An American's vol depends a little on the moves, so a second round starts from the first's.
    """
    if (clock := request.tree.clock) is None or not (is_open := clock._unknown()).any():  # noqa: SLF001
        return request, None
    if np.ndim(clock.events) > 1 or is_open.ndim > 1:
        raise ValueError("to find the moves, give one list of events for all the quotes")

    def at(moves: Array) -> Request:
        return request._replace(tree=request.tree._with(clock=clock._with(moves=moves)))

    def improved(moves: Array, _: None = None) -> tuple[Array, Array]:
        surface, _found, layout = _fitted(at(moves), vols_of(at(moves)))
        xp, times = namespace(surface), surface.times
        if xp is np and len(times) < 2:
            raise ValueError("one expiry cannot tell a move from the vol: give the moves")
        money = surface.variance_at(0 * times, times) * clock.years(times)
        money += surface.clock._jumps(times)  # type: ignore[union-attr]  # noqa: SLF001
        return found_moves(clock, times, money, xp.arange(len(times)) < layout.count)

    # These start so low that no quote is under the price of the events alone.
    start = namespace(clock).where(is_open, 1e-4, clock.moves)
    if is_traced(jax.tree.leaves(request)):
        moves, errors = jax.lax.scan(improved, jnp.asarray(start), length=2)
        return at(moves), {"moves": errors[-1]}
    moves, errors = improved(improved(start)[0])
    return at(moves), {"moves": errors}


def fit_vol_surface(request: Request) -> Fit:
    request.refuse_choices("a VolSurface is fitted whole")
    quotes, option, market = request.quotes, request.option, request.market
    request, errors = _with_moves(request, _vols_on_host)
    surface, found, _ = _fitted(request, vols := _vols_on_host(request))
    remarks = remarks_on(found, surface.times)
    if errors and (is_open := errors["moves"] > 0.5 * surface.clock.moves).any():  # type: ignore[union-attr]
        days = ", ".join(f"{365 * x:.4g}" for x in surface.clock.events[is_open])  # type: ignore[union-attr]
        remarks.append(
            warning("unsure moves", "the quotes say little of the moves at {days} days", days=days)
        )
    if lacking := np.sum(~(vols.ravel() > 0) & (_says(request) > 0)):
        remarks.append(
            warning(
                "no vol",
                "{count:,} of the quotes have no implied vol, and had no say",
                count=lacking,
            )
        )
    residuals, optimum = np.asarray(price(option, market, surface)), SplineOptimum(request, vols)
    terms = (
        residuals - quotes,
        found.rounds.max(),
        optimum,
        failure_of(found, surface.times),
        remarks,
        errors,
    )
    return fit_of(surface, market, *terms)


def _traced(constants: Constants, *traced: Array) -> tuple[VolSurface, Array, Array, Any]:
    request, errors = _with_moves(constants.whole(traced), _vols)
    surface, found, layout = _fitted(request, _vols(request))
    is_good = (layout.count > 0) & (layout.count <= len(layout.places))
    is_good &= jnp.isfinite(request.quotes).all() & jnp.all(_says(request) >= 0)
    is_good &= (found.missed <= _MOST_MISSED) & found.is_settled.all()
    coefficients = surface.coefficients * jnp.where(is_good, 1.0, np.nan)
    return surface._with(coefficients=coefficients), found.rounds.max().astype(int), is_good, errors


def trace_vol_surface(request: Request) -> Fit:
    request.refuse_choices("a VolSurface is fitted whole")
    surface, rounds, is_good, errors = in_float64(_traced, request)
    residuals = price(request.option, request.market, surface) - request.quotes
    return traced_fit(surface, request.market, residuals, rounds, is_good, errors)
