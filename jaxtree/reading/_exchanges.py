"""Exchanges' conventions: exercise style, time zone and time of settlement, by an option's root.

Sources, each the exchange's own contract specifications:
- Cboe: SPX, SPXW, XSP, NANOS, RUT, RUTW, MRUT, DJX, OEX, XEO, MXEA, MXEF and VIX.
- Nasdaq: NDX, NDXP, NQX and XND. Eurex: ODAX, OESX and OSMI. ICE Futures Europe: FTSE 100.
- JPX: Nikkei 225. HKEX: HSI. ASX: XJO. NSE and BSE: index and stock options. Deribit: its options.
- The OCC: 100 shares to a standard contract; a digit after the root for an adjusted one; and
  standard expiries on Saturdays until 1 February 2015, with trading ending on the Friday.
Holidays and half days are not known here.
"""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

US_MULTIPLIER = 100.0
_LAST_SATURDAYS = np.datetime64("2015-02-01")


class Listing(NamedTuple):
    exercise: str = ""  # "" where it is not known, as with the zone
    zone: str = ""
    settles: str = "16:00"
    close: str = "16:00"
    on_future: bool = False  # whether each expiry is on its own future, not on spot


_US = Listing("american", "America/New_York")
_US_CLOSE = _US._replace(exercise="european")
_US_OPEN = _US_CLOSE._replace(settles="09:30")
_INDIA = Listing("european", "Asia/Kolkata", "15:30", "15:30")
_EUREX = Listing("european", "Europe/Berlin", "12:00", "17:30")
_VENUES = {
    "us": _US,
    "india": _INDIA,
    "crypto": Listing("european", "UTC", "08:00", "24:00"),
    "futures": Listing("american", "America/New_York", close="17:00"),
}
# Each index, with its other names. Then the roots that settle otherwise, with their index.
_INDICES = {
    "SPX GSPC INX": _US_OPEN,
    "NDX": _US_OPEN,
    "RUT": _US_OPEN,
    "DJX": _US_OPEN,
    "VIX": _US_OPEN._replace(on_future=True),
    **dict.fromkeys(["XSP", "NANOS", "XND", "NQX", "MRUT", "XEO", "MXEA", "MXEF"], _US_CLOSE),
    "OEX": _US,
    **dict.fromkeys(["NIFTY NSEI NIFTY50", "BANKNIFTY", "FINNIFTY", "MIDCPNIFTY"], _INDIA),
    **dict.fromkeys(["SENSEX BSESN", "BANKEX", "NIFTYNXT50"], _INDIA),
    "DAX ODAX GDAXI": _EUREX._replace(settles="13:00"),
    "SX5E OESX ESTX50 STOXX50E": _EUREX,
    "SMI OSMI SSMI": _EUREX._replace(settles="09:00"),
    "FTSE UKX FTSE100": Listing("european", "Europe/London", "10:15", "16:30"),
    "N225 NKY NK225 NIKKEI225": Listing("european", "Asia/Tokyo", "09:00", "15:45"),
    "HSI": Listing("european", "Asia/Hong_Kong"),
    "XJO AXJO": Listing("european", "Australia/Sydney", "10:00"),
}
_AT_THE_CLOSE = {"SPXW": "SPX", "SPXQ": "SPX", "SPXPM": "SPX", "NDXP": "NDX", "RUTW": "RUT"}
_AT_THE_CLOSE |= {"RUTQ": "RUT", "DJXW": "DJX"}
_ROOTS = {
    root: (names.split()[0], each) for names, each in _INDICES.items() for root in names.split()
}
_ROOTS |= {root: (index, _US_CLOSE) for root, index in _AT_THE_CLOSE.items()}
_ROOTS["VIXW"] = _ROOTS["VIX"]


def _bare(name: str) -> str:
    """Without a vendor's marks: $SPX.X, ^GSPC, SPX Index and BRK.B lose theirs."""
    return re.sub(
        r"^[$^._]|\.X$|( US)? (INDEX|EQUITY)$|(?<=\w)[./ -](?=\w)", "", name.upper().strip()
    )


def family(name: str) -> str:
    """What the underlying's shares and all its options have in common, as SPX for SPXW."""
    return _ROOTS.get(_bare(name), (_bare(name),))[0]


def listing(root: str, venue: str) -> Listing:
    usual = _VENUES.get(venue, Listing())
    known = _ROOTS.get(_bare(root), ("", usual))[1]
    # A fund in New York may share its ticker with an index abroad.
    return known if usual.zone in ("", known.zone) else usual


def is_adjusted(root: str, venue: str) -> bool:
    """Whether it delivers something else than 100 shares, after a merger or the like."""
    return venue == "us" and bool(re.fullmatch(r"[A-Z.]+[1-6]", root))


def last_trading_days(days: np.ndarray, zones: np.ndarray) -> np.ndarray:
    saturday = ~np.is_busday(days, "1111101") & (days < _LAST_SATURDAYS) & (zones == _US.zone)
    return days - saturday.astype("m8[D]")


def is_monthly(days: np.ndarray) -> np.ndarray:
    """The third Friday. An index's options of other days are weeklies, and settle at the close."""
    return np.is_busday(days, "Fri") & ((days - days.astype("M8[M]")).astype(int) // 7 == 2)
