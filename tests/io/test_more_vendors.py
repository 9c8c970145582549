"""Ten more vendors' layouts, with their fields' names and made-up numbers: spot 100, rate 4%, vol 25%."""
# ruff: noqa: E501

import itertools
import json

import pandas as pd
import pytest
from conftest import M, Q
from numpy.testing import assert_allclose
from oracles import black_scholes

TODAY = pd.Timestamp("2026-03-16")
# Each record's fields, and the flags for what that vendor leaves out.
LAYOUTS = {
    "marketdata.csv": ("optionSymbol={occ} underlying=ZZX expiration={unix} side={word} strike={k} firstTraded=1767225600 dte={days} updated=1773691200 bid={bid} bidSize=10 mid={p} ask={ask} askSize=100 last={old} openInterest=50 inTheMoney=false intrinsicValue=0 extrinsicValue={p} underlyingPrice=100 iv=0.25", "--quote-date 2026-03-16T16:00"),
    "openbb.csv": ("underlying_symbol=ZZX underlying_price=100 contract_symbol={occ} eod_date=2026-03-16 expiration={date} dte={days} strike={k} option_type={word} contract_size=100 open_interest=7 theoretical_price={old} last_trade_price={old} last_trade_size=5 bid={bid} ask={ask} prev_close={old}", ""),
    "intrinio.json": ("option.code={occ} option.ticker=ZZX option.expiration={date} option.strike={k} option.type={word} price.last={old} price.last_size=1 price.bid={bid} price.ask={ask} price.exercise_style=E stats.implied_volatility=0.25 stats.underlying_price=100", ""),
    "robinhood.json": ("chain_symbol=ZZX type={word} strike_price={k} expiration_date={date} adjusted_mark_price={p} ask_price={ask} bid_price={bid} break_even_price=107 mark_price={p} last_trade_price={old} previous_close_price={old} previous_close_date=2026-03-13", "--spot 100"),
    "tradier.json": ("symbol={occ} type=option last={old} bid={bid} ask={ask} underlying=ZZX strike={k} prevclose={old} trade_date=0 contract_size=100 expiration_date={date} expiration_type=standard option_type={word} root_symbol=ZZX", "--spot 100"),
    "alphavantage.csv": ("contractID={occ} symbol=ZZX expiration={date} strike={k} type={word} last={old} mark={p} bid={bid} bid_size=3 ask={ask} ask_size=4 date=2026-03-16 implied_volatility=0.25", "--spot 100"),
    "thetadata.csv": ("root=ZZX expiration={digits} strike={milli} right={c} ms_of_day=0 bid_size=5 bid_exchange=1 bid={bid} ask_size=5 ask={ask} date=20260316", "--spot 100"),
    "okx.json": ("instType=OPTION instId=ZZX-USD-{six}-{k}-{c} last={old_coin} askPx={ask_coin} askSz=5 bidPx={bid_coin} bidSz=5 ts=1773648000000", "--spot 100 --unit price=coins"),
    "futu.csv": ("code=US.ZZX{six}{c}{milli} lot_size=100 stock_type=DRVT option_type={upper} stock_owner=US.ZZX strike_time={date} strike_price={k} last_price={old} ask_price={ask} bid_price={bid} prev_close_price={old} option_area_type=EUROPEAN", "--spot 100"),
    "upstox.json": ("expiry={date} strike_price={k} underlying_key=ZZX underlying_spot_price=100 {word}_options.instrument_key=NSE_FO|{milli} {word}_options.market_data.ltp={old} {word}_options.market_data.close_price={old} {word}_options.market_data.bid_price={bid} {word}_options.market_data.ask_price={ask}", ""),
}  # fmt: skip


def records(fields):
    for days, k, sign in itertools.product((32, 60, 186), (95, 100, 105), (1, -1)):
        p, day = (
            round(float(black_scholes(sign, 100, k, days / 365, 0.04, 0, 0.25)), 2),
            TODAY + pd.Timedelta(days=days),
        )
        word = "call" if sign > 0 else "put"
        terms = {"p": p, "bid": p - 0.02, "ask": p + 0.02, "old": 1.1 * p}
        terms = {
            n + unit: round(x / size, 6)
            for n, x in terms.items()
            for unit, size in (("", 1), ("_coin", 100))
        }
        terms |= {
            "k": k,
            "milli": 1000 * k,
            "days": days,
            "word": word,
            "upper": word.upper(),
            "c": word[0].upper(),
        }
        terms |= {"date": f"{day:%Y-%m-%d}", "digits": f"{day:%Y%m%d}", "six": f"{day:%y%m%d}"}
        terms |= {
            "unix": int(day.timestamp()) + 20 * 3600,
            "occ": f"ZZX{day:%y%m%d}{terms['c']}{1000 * k:08}",
        }
        yield dict(pair.split("=") for pair in fields.format(**terms).split())


def nested(record):
    found = {}
    for key, cell in record.items():
        *outer, name = key.split(".")
        node = found
        for part in outer:
            node = node.setdefault(part, {})
        node[name] = cell
    return found


@pytest.mark.parametrize("name", LAYOUTS)
def test_vols(run, tmp_path, name):
    (fields, flags), path = LAYOUTS[name], tmp_path / name
    rows = list(records(fields))
    if name.startswith("upstox"):  # one record has a strike's call and put
        rows = [call | put for call, put in zip(rows[::2], rows[1::2], strict=True)]
    is_json = name.endswith("json")
    path.write_text(
        json.dumps({"data": [*map(nested, rows)]})
        if is_json
        else pd.DataFrame(rows).to_csv(index=False)
    )
    assert_allclose(run("iv", path, f"{Q} {M} {flags}")[0].iv, [0.25] * 18, atol=3e-3)
