"""Exchanges' conventions: exercise style, time zone and time of settlement, by an option's root.

An entry's `source` is the exchange's own specification, against which it was checked. One with none
could not be checked, and a note says so whenever it is used.

By the OCC's rules a standard contract has 100 shares; after the root, 1 to 6 mark an adjusted one
and 7 a mini of 10 shares; before it, 1 to 4 mark a FLEX option's style and settlement; and standard
expiries fell on Saturdays until 1 February 2015. Holidays and half days come from `holidays`.
"""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np

from jaxtree.contracts._calendar import HOURS

_NO_DAY = np.datetime64("NaT", "D")
_LAST_SATURDAYS = np.datetime64("2015-02-01")


class Listing(NamedTuple):
    exercise: str = ""  # "" where it is not known, as with the zone
    zone: str = ""
    settles: str = "16:00"
    close: str = "16:00"
    on_future: bool = False  # whether each expiry is on its own future, not on spot
    size: float = np.nan  # the multiplier
    friday: int = 3  # of the month, on which its monthly options expire; 0 if by another rule
    source: str = ""


def _abroad(exchange: str, settles: str, **terms: Any) -> Listing:
    return Listing("european", HOURS[exchange].zone, settles, HOURS[exchange].close, **terms)


_US = Listing("american", "America/New_York", size=100.0)
_US_CLOSE = _US._replace(exercise="european")
_US_OPEN = _US_CLOSE._replace(settles="09:30")
_INDIA = _abroad("XNSE", "15:30", friday=0)
_EUREX = _abroad("XETR", "12:00", size=10.0)
_FUTURES = Listing("american", _US.zone, close="17:00", friday=0)
_VENUES = {
    "us": _US._replace(source="theocc.com, Equity Options Product Specifications"),
    "index": Listing("european"),
    "india": _INDIA,
    "crypto": Listing("european", "UTC", "08:00", "24:00", friday=0),
    "futures": _FUTURES,
}
_SPX, _NDX = "cboe.com/products/indexopts/spx_spec.aspx", "nasdaq.com/nasdaq-100-index-options"
_NIKKEI = "jpx.co.jp/english/derivatives/products/domestic/225options/01.html"
# Each index, with its other names. Then the roots that settle otherwise, with their index.
_INDICES = {
    "SPX GSPC INX": _US_OPEN._replace(source=_SPX),
    "XSP": _US_CLOSE._replace(source="cboe.com/products/indexopts/xsp_spec.aspx"),
    "XEO": _US_CLOSE._replace(source="cboe.com/products/indexopts/xeo_spec.aspx"),
    "NDX": _US_OPEN._replace(source=_NDX),
    "XND": _US_CLOSE._replace(source=_NDX),
    "VIX": _US_OPEN._replace(on_future=True, friday=0),
    **dict.fromkeys(["RUT", "DJX", "RUI", "SOX", "BKX", "HGX", "CBTX", "MBTX"], _US_OPEN),
    **dict.fromkeys(["NQX", "MRUT", "MXEA", "MXEF", "MXWLD", "MXACW", "MXUSA", "XAU"], _US_CLOSE),
    "NANOS": _US_CLOSE._replace(size=1.0),
    "OEX": _US,
    **dict.fromkeys(["NIFTY NSEI NIFTY50", "BANKNIFTY", "FINNIFTY", "MIDCPNIFTY"], _INDIA),
    **dict.fromkeys(["SENSEX BSESN", "BANKEX", "NIFTYNXT50"], _INDIA),
    "DAX ODAX GDAXI ODX1 ODX2 ODX4 ODX5": _EUREX._replace(settles="13:00", size=5.0),
    "SX5E OESX ESTX50 STOXX50E OES1 OES2 OES4 OES5": _EUREX,
    "SMI OSMI SSMI OSM1 OSM2 OSM4 OSM5": _EUREX._replace(settles="09:00"),
    "FTSE UKX FTSE100": _abroad("XLON", "10:15", size=10.0),
    "N225 NKY NK225 NIKKEI225": _abroad("OSE", "09:00", size=1000.0, friday=2, source=_NIKKEI),
    "HSI": _abroad("XHKG", "16:00", size=50.0, friday=0),
    "XJO AXJO AS51": _abroad("XASX", "10:00", size=10.0, friday=0),
}
_AT_THE_CLOSE = {"SPXW": "SPX", "SPXQ": "SPX", "SPXPM": "SPX", "NDXP": "NDX", "RUTW": "RUT"}
_AT_THE_CLOSE |= {"RUTQ": "RUT", "DJXW": "DJX", "CBTXW": "CBTX", "MBTXW": "MBTX"}
_ROOTS = {
    root: (names.split()[0], each) for names, each in _INDICES.items() for root in names.split()
}
for _root, _index in _AT_THE_CLOSE.items():
    _ROOTS[_root] = _index, _US_CLOSE._replace(source={"SPXW": _SPX, "NDXP": _NDX}.get(_root, ""))
_ROOTS |= {"VIXW": _ROOTS["VIX"], "XSPAM": ("XSP", _US_OPEN)}
_FLEX = {"1": _US._replace(settles="09:30"), "2": _US_OPEN, "3": _US, "4": _US_CLOSE}
# CME's series: quarterly options on index futures, their weeklies and month-ends, and currencies.
_SERIES = {
    "ES|NQ|RTO|OYM|MES|MNQ": _FUTURES._replace(settles="09:30"),
    "E[WX][1-4]?|EYC?|[EXQRD][1-5][A-D]|QN[1-4E]|R[1-4]E|MQ[1-4E]|RTM": _FUTURES._replace(
        exercise="european"
    ),
    "(EU|JP|GB|CA|AD|CH)U|[1-5](EU|JY|BP|CD|AD|SF)|(MO|TU|SU|[MTWS][EJBDA]|W[GC])[1-5]": (
        _FUTURES._replace(exercise="european", settles="10:00")
    ),
}
_CALENDARS = {
    "": "NYSE",
    _US.zone: "NYSE",
    _EUREX.zone: "ECB",
    "Europe/London": "GB",
    "Asia/Tokyo": "JP",
    _INDIA.zone: "NSE",
}


def _bare(name: str) -> str:
    """Without a vendor's marks: $SPX.X, ^GSPC, SPX Index and BRK.B lose theirs."""
    if re.fullmatch(r"[A-Z]+p[A-Z]|[A-Z]{2,}[prw]", name):
        return name  # New York's small letters mark a preferred share, a right or a warrant
    return re.sub(
        r"^[$^._]|\.X$|( US)? (INDEX|EQUITY)$|(?<=\w)[./ -](?=\w)", "", name.upper().strip()
    )


def family(name: str) -> str:
    """What the underlying's shares and all its options have in common, as SPX for SPXW."""
    return _ROOTS.get(_bare(name), (_bare(name),))[0]


def underlying_of(root: str, venue: str) -> str:
    root = root[_is_flex(root, venue) :]
    return family(root[:-1] if _is_mini(root, venue) else root)


def is_index(name: str) -> bool:
    return _bare(name) in _ROOTS


def _is_flex(root: str, venue: str) -> bool:
    return venue == "us" and bool(re.fullmatch(r"[1-4][A-Z.]+", root))


def _is_mini(root: str, venue: str) -> bool:
    return venue == "us" and bool(re.fullmatch(r"[A-Z.]+7", root))


def listing(root: str, venue: str) -> Listing:
    """For an option on a future, `root` may be its series."""
    usual = _VENUES.get(venue, Listing())
    if venue == "futures":
        return next((x for form, x in _SERIES.items() if re.fullmatch(form, root)), usual)
    if _is_flex(root, venue):
        flex = _FLEX[root[0]]  # a share's all settle at the close
        return flex if is_index(root[1:]) else flex._replace(settles=flex.close)
    if _is_mini(root, venue):
        return usual._replace(size=10.0)
    # Vendors mark an index as ^SOX, $SOX.X or SOX Index, and nearly all are European.
    if re.search(r"(?i)^\^|^\$.*\.X$| index$", root) and not is_index(root):
        return usual._replace(exercise="european", source="")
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


def last_tuesdays(months: np.ndarray) -> np.ndarray:
    """NSE's monthly expiries since September 2025; NaT before, when they went by other rules."""
    days = np.busday_offset(months + np.timedelta64(1, "M"), -1, "forward", "Tue")
    return np.where(months >= np.datetime64("2025-09"), _on_or_before(days, _INDIA.zone), _NO_DAY)


def is_half_day(days: np.ndarray) -> np.ndarray:
    """In New York, where trading then ends at 13:00."""
    import holidays

    years = np.unique(days[~np.isnat(days)].astype("M8[Y]").astype(int) + 1970).tolist()
    found = holidays.financial_holidays("NYSE", years=years, categories="half_day")  # type: ignore[call-arg]
    return np.isin(days, np.array(list(found), "M8[D]"))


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
