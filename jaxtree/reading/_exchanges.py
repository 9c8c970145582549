"""Exchanges' conventions: exercise style, time zone and time of settlement, by an option's root.

Sources, each the exchange's own contract specifications:
- Cboe: SPX, SPXW, XSP, XSPAM, NANOS, RUT, RUTW, MRUT, RUI, DJX, OEX, XEO, MXEA, MXEF and VIX.
- Nasdaq: NDX, NDXP, NQX, XND, SOX, BKX, HGX and XAU. Eurex: ODAX, OESX and OSMI.
- ICE Futures Europe: FTSE 100. JPX: Nikkei 225. HKEX: HSI. ASX: XJO. Deribit: its options.
- NSE and BSE: index and stock options.
- CME: weekly and month-end options on its index futures are European, and end at 16:00 in New York.
- The OCC: 100 shares to a standard contract; after the root, 1 to 6 for an adjusted one and 7 for a
  mini of 10 shares; and standard expiries on Saturdays until 1 February 2015, with trading ending
  on the business day before.

Holidays come from the `holidays` package. Half days are not known here.
"""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np

_LAST_SATURDAYS = np.datetime64("2015-02-01")


class Listing(NamedTuple):
    exercise: str = ""  # "" where it is not known, as with the zone
    zone: str = ""
    settles: str = "16:00"
    close: str = "16:00"
    on_future: bool = False  # whether each expiry is on its own future, not on spot
    size: float = 100.0  # the multiplier, for a root in the United States
    friday: int = 3  # of the month, on which its monthly options expire; 0 if by another rule


_US = Listing("american", "America/New_York")
_US_CLOSE = _US._replace(exercise="european")
_US_OPEN = _US_CLOSE._replace(settles="09:30")
_INDIA = Listing("european", "Asia/Kolkata", "15:30", "15:30", friday=0)
_EUREX = Listing("european", "Europe/Berlin", "12:00", "17:30")
_VENUES = {
    "us": _US,
    "india": _INDIA,
    "crypto": Listing("european", "UTC", "08:00", "24:00", friday=0),
    "futures": Listing("american", "America/New_York", close="17:00", friday=0),
}
# Each index, with its other names. Then the roots that settle otherwise, with their index.
_INDICES = {
    "SPX GSPC INX": _US_OPEN,
    "NDX": _US_OPEN,
    "RUT": _US_OPEN,
    "DJX": _US_OPEN,
    "VIX": _US_OPEN._replace(on_future=True, friday=0),
    **dict.fromkeys(["RUI", "SOX", "BKX", "HGX"], _US_OPEN),
    **dict.fromkeys(["XSP", "XND", "NQX", "MRUT", "XEO", "MXEA", "MXEF", "XAU"], _US_CLOSE),
    "NANOS": _US_CLOSE._replace(size=1.0),
    "OEX": _US,
    **dict.fromkeys(["NIFTY NSEI NIFTY50", "BANKNIFTY", "FINNIFTY", "MIDCPNIFTY"], _INDIA),
    **dict.fromkeys(["SENSEX BSESN", "BANKEX", "NIFTYNXT50"], _INDIA),
    "DAX ODAX GDAXI": _EUREX._replace(settles="13:00"),
    "SX5E OESX ESTX50 STOXX50E": _EUREX,
    "SMI OSMI SSMI": _EUREX._replace(settles="09:00"),
    "FTSE UKX FTSE100": Listing("european", "Europe/London", "10:15", "16:30"),
    "N225 NKY NK225 NIKKEI225": Listing("european", "Asia/Tokyo", "09:00", "15:45", friday=2),
    "HSI": Listing("european", "Asia/Hong_Kong", friday=0),
    "XJO AXJO": Listing("european", "Australia/Sydney", "10:00", friday=0),
}
_AT_THE_CLOSE = {"SPXW": "SPX", "SPXQ": "SPX", "SPXPM": "SPX", "NDXP": "NDX", "RUTW": "RUT"}
_AT_THE_CLOSE |= {"RUTQ": "RUT", "DJXW": "DJX"}
_ROOTS = {
    root: (names.split()[0], each) for names, each in _INDICES.items() for root in names.split()
}
_ROOTS |= {root: (index, _US_CLOSE) for root, index in _AT_THE_CLOSE.items()}
_ROOTS |= {"VIXW": _ROOTS["VIX"], "XSPAM": ("XSP", _US_OPEN)}
_EUROPEAN_SERIES = re.compile(r"E[WX][1-4]?|EY|[EXQRD][1-5][A-D]|QN[1-4E]|R[1-4]E|MQ[1-4E]|RTM")
_CALENDARS = {
    "": "NYSE",
    _US.zone: "NYSE",
    _EUREX.zone: "ECB",
    "Europe/London": "GB",
    "Asia/Tokyo": "JP",
}


def _bare(name: str) -> str:
    """Without a vendor's marks: $SPX.X, ^GSPC, SPX Index and BRK.B lose theirs."""
    return re.sub(
        r"^[$^._]|\.X$|( US)? (INDEX|EQUITY)$|(?<=\w)[./ -](?=\w)", "", name.upper().strip()
    )


def family(name: str) -> str:
    """What the underlying's shares and all its options have in common, as SPX for SPXW."""
    return _ROOTS.get(_bare(name), (_bare(name),))[0]


def underlying_of(root: str, venue: str) -> str:
    return family(root[:-1] if _is_mini(root, venue) else root)


def is_index(name: str) -> bool:
    return _bare(name) in _ROOTS


def _is_mini(root: str, venue: str) -> bool:
    return venue == "us" and bool(re.fullmatch(r"[A-Z.]+7", root))


def listing(root: str, venue: str) -> Listing:
    """For an option on a future, `root` may be its series."""
    usual = _VENUES.get(venue, Listing())
    if venue == "futures" and _EUROPEAN_SERIES.fullmatch(root):
        return usual._replace(exercise="european")
    if _is_mini(root, venue):
        return usual._replace(size=10.0)
    # Vendors mark an index as ^SOX, $SOX.X or SOX Index, and nearly all are European.
    if re.search(r"(?i)^\^|^\$.*\.X$| index$", root) and not is_index(root):
        return usual._replace(exercise="european")
    known = _ROOTS.get(_bare(root), ("", usual))[1]
    # A fund in New York may share its ticker with an index abroad.
    return known if usual.zone in ("", known.zone) else usual


def is_adjusted(root: str, venue: str) -> bool:
    """Whether it delivers something else than 100 shares, after a merger or the like."""
    return venue == "us" and bool(re.fullmatch(r"[A-Z.]+[1-6]", root))


def _on_or_before(days: np.ndarray, zone: str) -> np.ndarray:
    """The last day on which the zone's exchange is open."""
    import holidays

    name, years = _CALENDARS[zone], np.unique(days.astype("M8[Y]").astype(int) + 1970).tolist()
    find: Any = holidays.country_holidays if len(name) == 2 else holidays.financial_holidays
    return np.busday_offset(days, 0, "backward", holidays=list(find(name, years=years)))


def monthly_expiries(months: np.ndarray, friday: int, zone: str) -> np.ndarray:
    """That Friday of each month, or the business day before if it is a holiday."""
    return _on_or_before(np.busday_offset(months, friday - 1, "forward", "Fri"), zone)


def last_trading_days(days: np.ndarray, zones: np.ndarray) -> np.ndarray:
    saturday = ~np.is_busday(days, "1111101") & (days < _LAST_SATURDAYS) & (zones == _US.zone)
    days = days.copy()
    if saturday.any():
        days[saturday] = _on_or_before(days[saturday], _US.zone)
    return days


def is_monthly(days: np.ndarray) -> np.ndarray:
    """In New York. An index's options of other days are weeklies, and settle at the close."""
    known, found = ~np.isnat(days), np.zeros(len(days), bool)
    if known.any():
        found[known] = days[known] == monthly_expiries(days[known].astype("M8[M]"), 3, _US.zone)
    return found
