"""Implied vols of many calls and puts, most of them from one pricing.

Let y(price) be Black's implied vol, on a spot and strike that are adjusted for cash dividends as
Bos and Vandermark (2002) do. The true vol over y hardly changes with the price. So a guess is
priced, and scaled by y(quote) / y(its price). Those that are not yet close take secant steps in
the same terms, and the last few go to `implied_vol`.
"""

from __future__ import annotations

import numpy as np

from jaxtree.contracts._market import Market
from jaxtree.contracts._option import Option
from jaxtree.methods.formulas._black import total_vol_of
from jaxtree.trees._auto import Auto
from jaxtree.verbs._implied_vol import implied_vol
from jaxtree.verbs._pricing import book_of, price

ERROR = 3e-5  # in vol, by a cautious estimate
_PRICINGS = 4  # before the full search


@np.errstate(all="ignore")
def quick_vols(
    quotes: np.ndarray,
    option: Option,
    market: Market,
    forward: np.ndarray,
    discount: np.ndarray,
    ratios: np.ndarray | float = 1.0,
    error: float = ERROR,
) -> tuple[np.ndarray, np.ndarray]:
    """The vols, and their `ratios` to y, which serve again in a like market."""
    book, late, shape = book_of(option, market, Auto(0.2)), 0.0, np.shape(quotes)
    if (paid := market.dividends) is not None and paid.model == "spot_drop":
        shares = paid.times / np.maximum(book.expiry, 1e-12)[..., None]
        shares = np.where((shares > 0) & (shares <= 1), shares, 0.0)
        late = np.sum(paid.amounts * shares * np.expand_dims(discount, -1) ** shares, axis=-1)
    sign, ends = 2 * book.call - 1, (forward * discount + late, book.strike * discount + late)
    now = book.american * sign * (book.spot - book.strike)
    quotes, sign, asset, cash, now, expiry, ratios = (
        np.broadcast_to(x, shape).ravel() for x in (quotes, sign, *ends, now, book.expiry, ratios)
    )
    k, root, floor = np.log(cash / asset), np.sqrt(expiry), sign * (asset - cash)

    def only(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """NaN for the other rows, which then cost next to nothing."""
        whole = np.full(len(quotes), np.nan)
        whole[rows] = values
        return whole.reshape(shape)

    def black(prices: np.ndarray, rows: np.ndarray, near: np.ndarray | None = None) -> np.ndarray:
        value = (prices - np.maximum(floor[rows], 0)) / asset[rows]
        value = np.where(
            (value > 1e-9) & (value < 0.95 * np.exp(np.minimum(k[rows], 0))), value, np.nan
        )
        start, steps = (None, 8) if near is None else (near * root[rows], 4)
        return total_vol_of(k[rows], value, start, steps) / root[rows]

    wanted, found = black(quotes, np.arange(len(quotes))), np.full(len(quotes), np.nan)
    rows = np.flatnonzero((wanted > 0) & (quotes > now + 1e-6 * cash))
    vol, last = (wanted * ratios)[rows], np.zeros((3, len(rows)))
    for number in range(_PRICINGS):
        if not len(rows):
            break
        prices = np.ravel(price(option, market, Auto(only(rows, vol)), errors="nan"))[rows]
        seen = black(prices, rows, wanted[rows])
        slope = (vol - last[0]) / (seen - last[1])
        step = (wanted[rows] - seen) * slope
        slope_error = np.abs(slope / last[2] - 1) if number else 4 * np.abs(slope - 1) + 0.01
        is_sane = (slope > 0.2) & (slope < 5) & (np.abs(step) < vol / 2)
        is_done = is_sane & (np.abs(step) * slope_error < error)
        found[rows[is_done]], goes_on = (vol + step)[is_done], is_sane & ~is_done
        last = np.stack([vol, seen, slope])[:, goes_on]
        rows, vol = rows[goes_on], (vol + step)[goes_on]
    if len(rows := np.flatnonzero(np.isnan(found))):
        found[rows] = np.ravel(implied_vol(only(rows, quotes[rows]), option, market).vol)[rows]
    return found.reshape(shape), np.nan_to_num(found / wanted, nan=1.0).reshape(shape)
