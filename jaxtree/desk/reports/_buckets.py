"""A book's vega by expiry and by delta or moneyness, and its rho by tenor.

For a contract that has no one vol, the tree is restated as a `VolSurface` with an expiry on each
side of every bucket's edge. One gradient gives its vega to each coefficient, and those add up to
that of a shift.
"""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxtree.calibration._pricer import Pricer
from jaxtree.contracts._book import Book
from jaxtree.contracts._market import Curve, accrued_over
from jaxtree.contracts._option import Option
from jaxtree.desk.reports._positions import Positions
from jaxtree.desk.tables._groups import Group
from jaxtree.methods._routing import refuse_unsupported
from jaxtree.trees.smiles._base import Smile
from jaxtree.trees.smiles._spline import POINTS, Knots
from jaxtree.trees.smiles._vol_surface import VolSurface
from jaxtree.verbs._implied_vol import implied_vol
from jaxtree.verbs._pricing import book_of, outcomes, price, price_plan

TENORS = {"1w": 7 / 365, "1m": 1 / 12, "3m": 0.25, "6m": 0.5, "1y": 1.0, "2y": 2.0, "5y": 5.0}
TENORS |= {"10y": 10.0, "30y": 30.0}
_TIMES = np.array(list(TENORS.values()))
_EDGES = _TIMES[:-1] + np.where(_TIMES[:-1] > 0.05, 2.5, 0.5) / 365
# Each bucket's upper edge: in the delta of the put at that strike, and in strike over spot.
WAYS = {
    "delta": {"10 put": 0.175, "25 put": 0.375, "50": 0.625, "25 call": 0.825, "10 call": np.inf},
    "moneyness": {
        "under 85%": 0.85,
        "85-95%": 0.95,
        "95-105%": 1.05,
        "105-115%": 1.15,
        "over 115%": np.inf,
    },
}
_BUMP = 2e-4  # of a zero rate
_AT_ONCE, _MAPPED = 2**14, 512
_USUAL_VOL = 0.2  # of a flat surface, which each contract's `shift` takes to its own


def _surface(smile: Smile | None, edges: np.ndarray, spot: float) -> VolSurface:
    """It moves with spot, and its forwards are shares of that."""
    times = np.concatenate([edges, edges + 0.5 / 365, [2 * edges[-1]]])
    knots = Knots(smile.scale, smile.reach) if isinstance(smile, VolSurface) else Knots(0.1, 3.0)
    times = np.unique(times if smile is None else np.append(times, smile.times))
    clock, forwards = getattr(smile, "clock", None), np.ones(len(times))
    years = (times if clock is None else clock.years(times) + 1e-6 * times)[:, None]
    rows = _USUAL_VOL**2 * years * knots.constant()
    if smile is not None:
        rows = knots.through(lambda k: smile.variance_at(k, times[:, None]) * years).clip(1e-12)
        forwards = np.exp(smile._log_forward(times, None)) / spot  # noqa: SLF001
    return VolSurface(times, forwards, rows, *knots[:2], spot=1.0, stickiness=0, clock=clock)


def _one_vol(group: Group) -> Any:
    """That of an option at the money which ends with each contract."""
    _, contract, market, tree = group
    option = Option("call", market.spot, np.maximum(contract.expiry, 1 / 365))
    found = implied_vol(price(option, market, tree, errors="nan"), option, market).vol
    return np.nan_to_num(np.asarray(found), nan=_USUAL_VOL)


def vega_map(group: Group, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """Vegas [contract, expiry, strike]; those expiries; and each place's moneyness and delta."""
    rows, contract, market, tree = group
    smile = tree if isinstance(tree, Smile) else None
    surface = _surface(smile, edges, float(np.median(market.spot)))
    shift = smile.shift if smile else _one_vol(group) - _USUAL_VOL
    book = book_of(contract, market, surface._with(shift=shift + np.zeros(len(rows))))
    pricer, times = Pricer(book, ["coefficients"]), surface.times
    slopes = pricer.jacobian(pricer.start).reshape(len(rows), -1, POINTS)
    slopes = np.add.reduceat(slopes, np.arange(len(times)), axis=1)
    k = Knots(surface.scale, surface.reach).log_strike(np.arange(POINTS))
    vols = np.sqrt(surface.variance_at(k, times[:, None]))
    total_vols = (vols + np.reshape(shift, (-1, 1, 1))).clip(0.01) * np.sqrt(times)[:, None]
    places = {"moneyness": surface.forwards[:, None] * np.exp(k)}
    places["delta"] = ndtr(k / total_vols - total_vols / 2)  # of the put, less its sign
    return slopes * 2 * surface.coefficients / vols, times, places


def way_of(buckets: bool | str) -> str | None:
    if not (isinstance(buckets, bool) or buckets in WAYS):
        raise ValueError(f"buckets is {buckets!r}: use True, 'delta' or 'moneyness'")
    return "delta" if buckets is True else buckets or None


def _tenor_of(expiry: np.ndarray) -> np.ndarray:
    """The first that is not before it, give or take two days; or else the last."""
    return np.searchsorted(_EDGES, expiry)


def _spread(group: Group, way: str, vega: np.ndarray) -> np.ndarray:
    """[row, tenor, bucket], adding up to each one's `vega`."""
    slopes, times, places = vega_map(group, _EDGES)
    buckets = np.searchsorted(list(WAYS[way].values()), places[way])
    found = np.zeros((len(vega), len(_TIMES), len(WAYS[way])))
    np.add.at(
        found, (np.arange(len(vega))[:, None, None], _tenor_of(times)[:, None], buckets), slopes
    )
    # What is left is the lattice's error, or the gap between its tree and that surface.
    left, sizes = vega - found.sum(axis=(1, 2)), np.abs(found)
    with np.errstate(invalid="ignore"):
        return found + sizes * (left / sizes.sum(axis=(1, 2)))[:, None, None]


def vega_buckets(
    held: Positions, way: str, spot: np.ndarray, delta: np.ndarray, vega: np.ndarray
) -> pd.DataFrame:
    """`delta` and `vega` are one contract's. A call or a put has one bucket, and others many."""
    columns, names = held.columns, np.array([*WAYS[way], "other"])
    with np.errstate(all="ignore"):
        place = (columns["kind"] == "call") - delta if way == "delta" else columns["strike"] / spot
    is_plain = np.isin(columns["payoff"], ("", "vanilla")) & columns.blank("knock")
    is_plain &= columns.products == ""
    is_good = ~columns.bad & ~columns.linear
    bucket = np.where(is_plain, np.searchsorted(list(WAYS[way].values()), place), len(names) - 1)
    terms = {"row": np.arange(columns.count), "expiry": _tenor_of(columns["expiry"])}
    whole, parts = pd.DataFrame(terms).assign(bucket=bucket, vega=vega), []
    for group in held.groups:
        chosen = group.rows[(is_good & ~is_plain)[group.rows]]
        for rows in (chosen[at : at + _MAPPED] for at in range(0, len(chosen), _MAPPED)):
            try:
                with jax.enable_x64(True):
                    found = np.nan_to_num(_spread(held.table.group(rows), way, vega[rows]))
            except ValueError as error:
                words = "some vega is not spread over strikes: {error}"
                columns.remark("vega by expiry", words, error=str(error))
                continue
            at = np.nonzero(np.abs(found) > 1e-9 * np.abs(found).max(axis=(1, 2), keepdims=True))
            terms = {"row": rows[at[0]], "expiry": at[1], "bucket": at[2], "vega": found[at]}
            parts.append(pd.DataFrame(terms))
            is_good[rows] = ~found.any(axis=(1, 2)) & (vega[rows] != 0)
    each = pd.concat([whole[is_good], *parts])
    each = each.assign(underlying=columns["underlying"][each["row"]])
    each["vega"] *= held.sizes[each["row"]]
    sums = each.groupby(["underlying", "expiry", "bucket"])["vega"].sum().unstack(fill_value=0.0)
    sums = sums.reindex(columns=range(max(len(names) - 1, *sums.columns + 1, 0)), fill_value=0.0)
    sums = sums.rename(index=dict(enumerate(TENORS)), level="expiry")
    return sums.set_axis(pd.Index(names[: sums.shape[1]], name=way), axis=1)


def _by_tenor(book: Book, rows: np.ndarray) -> np.ndarray:
    """[row, tenor]: the slope in each zero rate of a curve that has a knot at each tenor."""
    levels = accrued_over(book.rate, _TIMES) / _TIMES
    bumps = _BUMP * np.stack([np.eye(len(_TIMES)), -np.eye(len(_TIMES))])[:, :, None]
    bumped = book._with(rate=Curve(_TIMES, levels + bumps))
    refuse_unsupported(bumped)
    matters = np.append(0.0, _TIMES[:-1])[:, None] < np.minimum(book.expiry, _TIMES[-1])
    up, down = outcomes(price_plan(bumped), bumped, matters & rows)[0][..., 0]
    return np.nan_to_num(up - down).T / (2 * _BUMP)


def rho_buckets(held: Positions, rho: np.ndarray, unit: float) -> pd.DataFrame:
    """From one option's `rho`. What the tenors' own slopes leave of it goes to its expiry's."""
    columns = held.columns
    slopes, is_good = np.zeros((columns.count, len(_TIMES))), ~columns.bad & ~columns.linear
    with jax.enable_x64(True):
        for group in held.groups:
            for rows in np.array_split(group.rows, -(-len(group.rows) // _AT_ONCE)):
                book = jax.device_get(book_of(*held.table.group(rows)[1:]))
                try:
                    slopes[rows] = _by_tenor(book, is_good[rows])
                except ValueError:
                    columns.remark(
                        "rho by expiry",
                        "where a tree or a contract takes no curve, rho goes by expiry",
                    )
    slopes[np.arange(columns.count), _tenor_of(columns["expiry"])] += rho - slopes.sum(axis=1)
    found = pd.DataFrame(
        slopes * held.sizes[:, None] * unit, columns=pd.Index(TENORS, name="tenor")
    )
    found = found[is_good].groupby(columns["underlying"][is_good]).sum().rename_axis("underlying")
    return found.iloc[:, : 1 + max(np.flatnonzero((found != 0).any()), default=0)]
