"""From quotes as they are, American or not, to a `VolSurface`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree.calibration._fit import Fit, Held, fit_of, traced_fit
from jaxtree.calibration._quick_vols import quick_vols
from jaxtree.calibration._request import FitInputs
from jaxtree.calibration._sensitivity import smile_gradient
from jaxtree.calibration._weights import weights_of
from jaxtree.calibration.splines._all_expiries import Found, fit_splines
from jaxtree.calibration.splines._events import found_moves, parted, with_eves
from jaxtree.calibration.splines._one_expiry import Quotes, Settings
from jaxtree.calibration.splines._packing import Packing, as_variances
from jaxtree.calibration.splines._programs import fit_all, pulled_back
from jaxtree.contracts._book import Book
from jaxtree.contracts._forwards import accrued_to, log_forward, on_padded_curves
from jaxtree.core._notes import Note, warning
from jaxtree.core._numerics import namespace
from jaxtree.core._pytree import Array
from jaxtree.runtime._devices import is_traced, place
from jaxtree.runtime._loops import traced_as
from jaxtree.runtime._precision import Constants, in_float64
from jaxtree.trees._auto import Auto
from jaxtree.trees.smiles._vol_surface import VolSurface
from jaxtree.verbs._greeks import greeks
from jaxtree.verbs._implied_vol import implied_vol
from jaxtree.verbs._pricing import price

_TOLERANCE, _VOL_ERROR = 1e-9, 1e-7
_BUMP = 1e-6  # of a vol
_FEW_LOST = 0.02  # of the quotes, to a normal jump at each event
_MOST_MISSED = 0.25  # of the quotes, by a fit that counts as converged


def surface_of(start: VolSurface, found: Found, count: int, **numbers: Array) -> VolSurface:
    """With the first `count` expiries. `numbers` are its times, forwards and spot."""
    rows = {name: numbers[name][:count] for name in ("times", "forwards")}
    rows["coefficients"] = found.coefficients[:count]
    knots = {"scale": found.scale, "reach": found.reach}
    return start._with(**rows, **knots, spot=numbers["spot"], shift=np.zeros(()))


def settings_of(smoothness: float, tolerance: float | None, most: int) -> Settings:
    return Settings(smoothness, tolerance or _TOLERANCE, 3 * most)  # a round may stop at a hinge


def _weights(request: FitInputs) -> Array:
    """Flat. The spreads are in the bids and asks, so only weights that are numbers count."""
    if request.controls.weights == "spread":
        weights_of(request)  # which refuses spreads that are missing
    if request.controls.weights is not None:
        return np.ones(np.size(request.quotes))
    weights = weights_of(request)
    return weights * (weights > 0).sum() / weights.sum()


class _Flat(NamedTuple):
    """Each field has an entry for each quote."""

    quotes: Quotes
    is_used: Array
    expiry: Array
    jumps: Array  # the variance of the events
    log_forward: Array

    def laid_out(self) -> tuple[Packing, tuple[Quotes, Array, Array]]:
        """With what `fit_splines` takes."""
        if namespace(self.quotes) is np:
            layout = Packing.of(np.flatnonzero(self.is_used), self.expiry)
        else:
            layout = Packing.traced(self.is_used, self.expiry)
        by_expiry = layout.by_expiry(self.expiry), layout.by_expiry(self.jumps)
        return layout, (layout.quotes(self.quotes), *by_expiry)


def _flat(request: FitInputs, vols: Array) -> _Flat:
    """A vol of NaN has no weight."""
    book, weights = Book.of(request.option, request.market, None), _weights(request)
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
    is_used, gaps = (vols > 0) & (weights > 0), xp.stack(sides) - quotes
    k, years = xp.log(xp.where(is_used, strike, 1.0)) - log, xp.where(is_used, expiry, 1.0)
    gaps = xp.where(xp.isnan(gaps).any(axis=0), 0.0, gaps) * xp.exp(accrued - log)
    vols, jumps = xp.where(is_used, vols, 0.2), 0 * years
    if (clock := request.tree.clock) is not None:
        times = years.reshape(np.shape(request.quotes))
        parts = clock.years(times), clock._jumps(times)  # noqa: SLF001
        own, jumps = (request.for_each(x).ravel() for x in parts)
        vols = xp.sqrt((vols**2 * own + jumps) / years)
    return _Flat(as_variances(k, vols, years, gaps, weights), is_used, expiry, jumps, log)


def _settings(request: FitInputs) -> Settings:
    controls = request.controls
    return settings_of(controls.smoothness, controls.tolerance, controls.most)


def _fitted(request: FitInputs, vols: Array) -> tuple[VolSurface, Found, Packing]:
    """Traced, it can be differentiated."""
    xp, (layout, problem) = namespace(vols), (flat := _flat(request, vols)).laid_out()
    if xp is np:
        (found,), count = fit_all([problem], _settings(request)), layout.count
    else:
        with traced_as(place((), staging=True).looping):
            found, count = fit_splines(*problem, _settings(request)), len(layout.places)
    numbers = {"times": problem[1], "forwards": xp.exp(layout.by_expiry(flat.log_forward))}
    spot = xp.median(xp.asarray(request.market.spot))
    return surface_of(request.tree, found, count, spot=spot, **numbers), found, layout


class SplineOptimum(NamedTuple):
    """For the vega to the quotes. A bid and an ask move with their quote."""

    request: FitInputs
    vols: np.ndarray
    is_fitted: np.ndarray  # for each row of the surface; the others move with the one before

    def gradient(self, held: Held) -> np.ndarray:
        (slopes,) = smile_gradient(held, ["coefficients"])
        return np.add.reduceat(slopes, np.flatnonzero(self.is_fitted))

    def by_quote(self, gradient: np.ndarray) -> np.ndarray:
        request, vols, _ = self
        layout, problem = _flat(request, vols).laid_out()
        slopes = pulled_back(problem, _settings(request), gradient)
        up, down = (layout.quotes(_flat(request, vols + x).quotes) for x in (_BUMP, -_BUMP))
        rises = sum(x * (a - b) for x, a, b in zip(slopes, up[1:4], down[1:4], strict=True))
        by_vol = np.zeros(vols.size + 1)
        by_vol[layout.places] = rises / (2 * _BUMP)
        tree, market = Auto(vols, clock=request.tree.clock), on_padded_curves(request.market)
        vegas = np.ravel(greeks(request.option, market, tree, errors="nan").vega)
        return np.divide(by_vol[:-1], vegas, out=np.zeros(vols.size), where=by_vol[:-1] != 0)


def remarks_on(found: Found, times: np.ndarray) -> list[Note]:
    """What a user should know of a fit that has ended."""

    def listed(chosen: np.ndarray) -> str:
        return ", ".join(f"{365 * time:.4g}" for time in times[chosen[: len(times)]])

    faults = [
        ("out of order", "are out of order with other expiries, and were given little weight"),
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


def _vols(request: FitInputs) -> Array:
    market, tree = on_padded_curves(request.market), Auto(0.2, clock=request.tree.clock)
    return implied_vol(request.quotes, request.option, market, tree).vol


def _vols_on_host(request: FitInputs) -> np.ndarray:
    option, market, clock = request.option, request.market, request.tree.clock
    if clock is None:
        book = Book.of(option, market, None)
        logs = log_forward(book, book.expiry), -accrued_to(book.rate, book.expiry)
        levels = on_padded_curves(market), np.exp(logs[0]), np.exp(logs[1])
        vols = quick_vols(request.quotes, option, *levels, error=_VOL_ERROR)[0]
    else:
        vols = np.asarray(_vols(request))
    if not np.any((vols.ravel() > 0) & (_weights(request) > 0)):
        price(option, market, Auto(0.2, clock=clock))  # raises, if a contract is the cause
        raise ValueError(
            "no quote has an implied vol" + ", once the events' moves are taken out" * bool(clock)
        )
    return vols


def _with_moves(request: FitInputs, vols_of: Callable[[FitInputs], Array]) -> tuple[FitInputs, Any]:
    """With any moves that its clock lacks, and their standard errors.

    An American's vol depends a little on the moves, so a second round starts from the first's.
    """
    if (clock := request.tree.clock) is None or not (is_open := clock._unknown()).any():  # noqa: SLF001
        return request, None
    if np.ndim(clock.events) > 1 or is_open.ndim > 1:
        raise ValueError("to find the moves, give one list of events for all the quotes")

    def at(moves: Array) -> FitInputs:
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


def _with_event_smiles(request: FitInputs) -> tuple[FitInputs, float]:
    """With the moves that `parted` finds, and its variance between the events."""
    clock = request.tree.clock

    def at(moves: Array) -> FitInputs:
        return request._replace(tree=request.tree._with(clock=clock._with(moves=moves)))

    without = at(np.where(clock._unknown(), 1e-4, clock.moves))  # noqa: SLF001
    whole, _, layout = _fitted(without, vols := _vols_on_host(without))
    k = np.where(layout.places >= 0, layout.quotes(_flat(without, vols).quotes).k, np.nan)
    quoted = np.transpose([x(k[: layout.count], axis=1) for x in (np.nanmin, np.nanmax)])
    moves, between = parted(whole, clock, quoted)
    return at(moves), between


def _share_lost(request: FitInputs, vols: np.ndarray, found: Found) -> float:
    return found.missed + np.mean(~(vols.ravel() > 0)[_weights(request) > 0])


def fit_vol_surface(request: FitInputs) -> Fit:
    request.refuse_choices("a VolSurface is fitted whole")
    quotes, option, market = request.quotes, request.option, request.market
    given, (request, errors) = request, _with_moves(request, _vols_on_host)
    surface, found, _ = _fitted(request, vols := _vols_on_host(request))
    times, is_fitted, remarks = surface.times, np.ones(len(surface.times), bool), []
    if errors and (lost := _share_lost(request, vols, found)) > _FEW_LOST:
        other, between = _with_event_smiles(given)
        again = _fitted(other, its_vols := _vols_on_host(other))
        if _share_lost(other, its_vols, again[1]) < lost / 2:
            request, vols, found, errors, times = other, its_vols, again[1], None, again[0].times
            surface, is_fitted = with_eves(again[0], between)
            words = "an event is no normal jump, so its move is only what every strike shares"
            remarks.append(warning("event smile", words))
    remarks += remarks_on(found, times)
    if errors and (is_open := errors["moves"] > 0.5 * surface.clock.moves).any():  # type: ignore[union-attr]
        days = ", ".join(f"{365 * x:.4g}" for x in surface.clock.events[is_open])  # type: ignore[union-attr]
        remarks.append(
            warning("unsure moves", "the quotes say little of the moves at {days} days", days=days)
        )
    if lacking := np.sum(~(vols.ravel() > 0) & (_weights(request) > 0)):
        remarks.append(
            warning(
                "no vol",
                "{count:,} of the quotes have no implied vol, and were left out",
                count=lacking,
            )
        )
    residuals = np.asarray(price(option, market, surface))
    optimum = SplineOptimum(request, vols, is_fitted)
    terms = (
        residuals - quotes,
        found.rounds.max(),
        optimum,
        failure_of(found, times),
        remarks,
        errors,
    )
    return fit_of(surface, market, *terms)


def _traced(constants: Constants, *traced: Array) -> tuple[VolSurface, Array, Array, Any]:
    request, errors = _with_moves(constants.whole(traced), _vols)
    surface, found, layout = _fitted(request, _vols(request))
    is_good = (layout.count > 0) & (layout.count <= len(layout.places))
    is_good &= jnp.isfinite(request.quotes).all() & jnp.all(_weights(request) >= 0)
    is_good &= (found.missed <= _MOST_MISSED) & found.is_settled.all()
    coefficients = surface.coefficients * jnp.where(is_good, 1.0, np.nan)
    return surface._with(coefficients=coefficients), found.rounds.max().astype(int), is_good, errors


def trace_vol_surface(request: FitInputs) -> Fit:
    request.refuse_choices("a VolSurface is fitted whole")
    surface, rounds, is_good, errors = in_float64(_traced, request)
    residuals = price(request.option, request.market, surface) - request.quotes
    return traced_fit(surface, request.market, residuals, rounds, is_good, errors)
