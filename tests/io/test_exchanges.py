"""Each root's style, zone and hour of settlement."""

import numpy as np
import pytest

import jaxtree as jt
from jaxtree.io.columns import _exchanges as exchanges

YORK, BERLIN = "America/New_York", "Europe/Berlin"
SPECIFIED = {
    "SPX GSPC INX NDX RUT DJX VIX VIXW RUI SOX BKX HGX XSPAM CBTX MBTX": (
        "european",
        YORK,
        "09:30",
    ),
    "SPXW SPXQ SPXPM NDXP RUTW RUTQ DJXW XSP NANOS XND NQX MRUT XEO MXEA MXEF XAU": (
        "european",
        YORK,
        "16:00",
    ),
    "CBTXW MBTXW MXWLD MXACW MXUSA": ("european", YORK, "16:00"),
    "OEX": ("american", YORK, "16:00"),
    "NIFTY NSEI NIFTY50 BANKNIFTY FINNIFTY MIDCPNIFTY SENSEX BSESN BANKEX NIFTYNXT50": (
        "european",
        "Asia/Kolkata",
        "15:30",
    ),
    "DAX ODAX GDAXI ODX1 ODX2 ODX4 ODX5": ("european", BERLIN, "13:00"),
    "SX5E OESX ESTX50 STOXX50E OES1 OES2 OES4 OES5": ("european", BERLIN, "12:00"),
    "SMI OSMI SSMI OSM1 OSM2 OSM4 OSM5": ("european", "Europe/Berlin", "09:00"),
    "FTSE UKX FTSE100": ("european", "Europe/London", "10:15"),
    "N225 NKY NK225 NIKKEI225": ("european", "Asia/Tokyo", "09:00"),
    "HSI": ("european", "Asia/Hong_Kong", "16:00"),
    "XJO AXJO AS51": ("european", "Australia/Sydney", "10:00"),
}
ROOTS = {root: terms for roots, terms in SPECIFIED.items() for root in roots.split()}


def test_every_root():
    assert {root: exchanges.listing(root, "")[:3] for root in exchanges._ROOTS} == ROOTS


@pytest.mark.parametrize(
    ("root", "venue", "terms"),
    [
        ("ZZX", "us", ("american", YORK, "16:00")),
        ("DAX", "us", ("american", YORK, "16:00")),  # a fund of that name
        ("^OSX", "us", ("european", YORK, "16:00")),
        ("^OEX", "", ("american", YORK, "16:00")),
        ("INFY", "india", ("european", "Asia/Kolkata", "15:30")),
        ("BTC", "crypto", ("european", "UTC", "08:00")),
        ("EW3", "futures", ("european", YORK, "16:00")),
        ("ES", "futures", ("american", YORK, "09:30")),
        ("EYC", "futures", ("european", YORK, "16:00")),
        ("EUU", "futures", ("european", YORK, "10:00")),
        ("WE1", "futures", ("european", YORK, "10:00")),
        ("1SPY", "us", ("american", YORK, "16:00")),
        ("2SPX", "us", ("european", YORK, "09:30")),
        ("4SPY", "us", ("european", YORK, "16:00")),
        ("/ESM6", "futures", ("american", YORK, "16:00")),
    ],
)
def test_venues(root, venue, terms):
    assert exchanges.listing(root, venue)[:3] == terms


def test_good_friday_moves_the_monthly_expiry():
    assert list(exchanges.is_monthly(np.array(["2025-04-17", "2025-05-15"], "M8[D]"))) == [
        True,
        False,
    ]
    assert round(365 * jt.years_to("2014-04-19", "2014-04-14", "ZZX")) == 3


def test_a_half_day_ends_at_one():
    hours = 8760 * jt.years_to("2026-11-27", "2026-11-27 12:00", ["SPXW", "ZZX"])
    assert hours.round(6).tolist() == [1, 1]
    assert round(8760 * jt.years_to("2026-11-25", "2026-11-25 12:00", "SPXW")) == 4
