"""The checks of a reading, apart from any layout: right ones pass, and corrupted ones do not."""

import numpy as np
import pandas as pd
import pytest
from conftest import random_frame
from oracles import black_scholes

import jaxtree as jt
from jaxtree.desk._recipe import recipe_of
from jaxtree.io import _read
from jaxtree.io.checks._vendor_vols import check_against_vendor
from jaxtree.io.columns._record import step
from jaxtree.io.columns._request import Request

TODAY = pd.Timestamp("2026-03-16")
VENDORS = {"kind": "Type", "strike": "Strike Price", "expiry": "Expiration", "price": "Mid"}


def right_reading(seed):
    draw = np.random.default_rng(seed)
    spot, vol = draw.uniform(40, 900), draw.uniform(0.2, 0.6)
    terms = [
        (k, d, round(spot * m))
        for d in draw.integers((20, 100), (60, 300))
        for k in (1, -1)
        for m in np.linspace(0.9, 1.1, 5)
    ]
    sign, days, strike = np.transpose(terms)
    price = black_scholes(sign, spot, strike, days / 365, 0.04, 0, vol).round(2)
    expiry, quantity = (
        TODAY + pd.to_timedelta(days, "D"),
        draw.choice([-7, -2, 1, 3, 12], len(sign)),
    )
    return pd.DataFrame(
        {
            "symbol": [
                f"ZZX   {e:%y%m%d}{'.CP'[s]}{1000 * k:08}"
                for e, s, k in zip(expiry, sign, strike, strict=True)
            ],
            "kind": np.where(sign > 0, "call", "put"),
            "strike": strike * 1.0,
            "expiry": expiry,
            "bid": np.maximum(price - 0.05, 0),
            "ask": price + 0.05,
            "price": price,
            "quantity": quantity,
            "market_value": 100 * quantity * price,
        }
    ).assign(spot=spot, quote_date=TODAY, rate=0.04, multiplier=100, IV=vol)


def read(frame, **given):
    """The rows that fail, and the notes."""
    request = recipe_of("auto", None, None, None, given).request
    columns = _read.read(frame, _read.FOR_RISK, request).draft()
    columns.get("bid", np.nan)
    return columns, "\n".join(map(str, [*columns.all_notes(), *columns.last_notes()]))


def one_cell(name, change):
    def corrupt(frame, draw):
        row = draw.choice(np.flatnonzero(frame.price > 1))
        frame.loc[row, name] = change(frame.loc[row, name], draw)
        return frame, [row]

    return corrupt


def turned(frame, draw):
    rows = frame.index[(frame.kind == "call") & (frame.expiry == draw.choice(frame.expiry))]
    frame = frame.drop(columns="symbol").query("kind == 'call'")
    frame.loc[rows, "kind"] = "put"
    return frame.reset_index(drop=True), np.flatnonzero(frame.index.isin(rows))


def with_a_total(frame, extra):
    total = pd.DataFrame({"symbol": ["Total"], "market_value": [frame.market_value.sum()]})
    return pd.concat([frame, extra, total], ignore_index=True)


def other(kind, _):
    return "put" if kind == "call" else "call"


CORRUPTIONS = {
    "kind": ("symbols", one_cell("kind", other)),
    "strike": ("symbols", one_cell("strike", lambda x, draw: x + draw.choice([-5, 2, 10]))),
    "expiry": (
        "symbols",
        one_cell("expiry", lambda x, draw: x + pd.Timedelta(days=draw.integers(4, 99))),
    ),
    "quantity": ("values", one_cell("quantity", lambda x, draw: x * draw.choice([2, 10, 100]))),
    "multiplier": ("values", one_cell("multiplier", lambda x, draw: draw.choice([1, 10, 50]))),
    "calls as puts": ("strikes", turned),
    "puts as calls": (
        "strikes",
        lambda frame, _: (frame.drop(columns="symbol").assign(kind="call"), frame.index),
    ),
    "spot": (
        "parity",
        lambda frame, draw: (
            frame.assign(spot=frame.spot * draw.choice([0.5, 0.85, 1.2])),
            frame.index,
        ),
    ),
    "twice": (
        "totals",
        lambda frame, _: (
            with_a_total(frame, frame.loc[[frame.market_value.abs().idxmax()]]),
            range(21),
        ),
    ),
}


@pytest.mark.parametrize("seed", range(5))
def test_a_right_reading_passes(seed):
    frame = right_reading(seed)
    columns, notes = read(with_a_total(frame, frame[:0]).rename(columns=VENDORS))
    assert not columns.bad.any() and "warning" not in notes
    for words in (
        "20 symbols",
        "20 prices within",
        "steps in strike",
        "1 spots by parity",
        "1 totals",
        "20 market values",
    ):
        assert words in notes.splitlines()[-1]


@pytest.mark.parametrize("name", CORRUPTIONS)
def test_a_corrupted_reading_fails_its_rows_alone(name):
    check, corrupt = CORRUPTIONS[name]
    for seed in range(6):
        frame, rows = corrupt(right_reading(seed), np.random.default_rng(seed))
        frame = frame.rename(columns=VENDORS) if seed % 2 else frame
        columns = read(frame)[0]
        assert list(np.flatnonzero(columns.bad)) == list(rows)
        assert f'trust="{check}"' in str(columns.problems[rows[0]])
        trusting, notes = read(frame, trust="all")
        assert not trusting.bad.any() and "warning" in notes


def test_the_numbers_settle_doubts():
    frame = right_reading(0).rename(columns=VENDORS).drop(columns=["symbol", "multiplier"])
    frame = frame.assign(Mid=frame.market_value.abs(), quantity=frame.quantity.abs())
    columns, notes = read(frame)
    assert not columns.bad.any() and np.isnan(columns["price"]).all()
    assert (columns["quantity"] == right_reading(0).quantity).all() and (
        columns["multiplier"] == 100
    ).all()
    assert all(words in notes for words in ("mids are taken", "for short", "multiplier of 100"))


def test_a_stale_last_trade_is_no_multiplier():
    frame = right_reading(0)[["symbol", "quantity", "market_value", "price", "spot", "quote_date"]]
    columns = read(frame.rename(columns={"price": "Last"}).assign(Last=2 * frame.price))[0]
    assert (columns["multiplier"] == 100).all() and np.allclose(columns["mark"], frame.price)


@pytest.mark.parametrize(
    ("factor", "words"),
    [(1, "of the vendor's vols"), (1.15, "warning: our vols"), (0.5, "warning: our vols")],
)
def test_the_vendors_vols(factor, words):
    frame = right_reading(1).rename(columns=VENDORS)
    columns, _ = read(frame)
    check_against_vendor(columns, factor * frame.IV.to_numpy())
    assert words in " ".join(map(str, [*columns.notes, *columns.last_notes(), columns.refusal]))


def test_the_vendors_deltas():
    frame = right_reading(1).drop(columns=["quantity", "market_value"]).assign(Delta=0.99)
    columns, _ = read(frame)
    check_against_vendor(columns, frame.IV.to_numpy())
    assert "our deltas differ from 'Delta'" in str(columns.notes[-1])


def test_our_own_book_may_hold_any_prices():
    frame = random_frame(600).assign(spot=100.0, exercise="european", quantity=1.0)
    frame = frame.assign(expiry=frame.expiry.round(2), strike=np.resize([99.0, 100, 101], 600))
    assert not read(jt.price_table(frame).drop(columns=["vol", "status"]))[0].bad.any()


def test_a_step_leaves_the_table_that_it_was_given():
    before = _read.read(right_reading(0), _read.TO_PRICE, Request())
    after = step(lambda draft: draft.complain(draft["strike"] > 0, "no"))(before)
    assert after.bad.all() and not before.bad.any()
    for change in (lambda: before.put("strike", 1.0), lambda: before.refuse("no")):
        with pytest.raises((TypeError, AttributeError)):
            change()
