"""What a vendor's layout says that its cells do not. A vendor is known by some of its headings."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from jaxtree.io._definitions import squeezed


class Vendor(NamedTuple):
    name: str
    marks: str  # headings that it always has
    units: Mapping[str, str] = {}  # applied only if the numbers agree, as users often convert them
    ignored: tuple[str, ...] = ()  # our columns, for headings that mean something else here
    date_order: str | None = None
    zone: str | None = None  # of its times of day
    venue: str = ""  # where its options trade
    grouped: bool = False  # whether a line with a ticker heads each underlying's rows
    signed_marks: bool = False  # whether a price's sign says who pays
    price_prefix: str = ""  # which marks a closing price


_COINS = {"price": "coins", "vol": "percent"}
VENDORS = (
    Vendor("OptionMetrics", "cpflag strikeprice exdate", {"strike": "thousandths"}, venue="us"),
    Vendor("OptionsDX", "quotereadtime instrumentname", _COINS, zone="America/New_York"),
    Vendor("OptionsDX", "quotereadtime", zone="America/New_York", venue="us"),
    Vendor("Deribit", "instrumentname", _COINS, zone="UTC"),
    Vendor("OKX", "instid", _COINS, zone="UTC"),
    Vendor("ThetaData", "root strike right msofday", {"strike": "thousandths"}, venue="us"),
    Vendor("NSE", "optiontyp strikepr", ignored=("quantity",), venue="india"),
    Vendor("NSE", "optntp strkpric", venue="india"),
    Vendor("ORATS", "ticker tradedate expirdate", date_order="mdy", venue="us"),
    Vendor("Cboe", "underlyingsymbol root quotedate", venue="us"),
    Vendor("thinkorswim", "instrument qty mark", date_order="mdy", grouped=True),
    Vendor("thinkorswim", "exp strike bx ax", date_order="mdy", venue="us"),
    Vendor("IBKR", "financialinstrument", price_prefix="C"),
    Vendor("IBKR", "financialinstrumentdescription", price_prefix="C"),
    Vendor("tastytrade", "account symbol expdate callput", date_order="mdy", signed_marks=True),
)
UNKNOWN = Vendor("", "")


def vendor_of(header: Iterable[Any]) -> Vendor:
    headings = set(map(squeezed, header))
    return next((v for v in VENDORS if headings.issuperset(v.marks.split())), UNKNOWN)


def is_our_own(header: Iterable[Any]) -> bool:
    """Whether `jaxtree iv` wrote this table."""
    return set(header) >= {"kind", "strike", "expiry", "bid", "ask", "iv", "status"}
