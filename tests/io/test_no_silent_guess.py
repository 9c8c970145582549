"""Files 52 to 66 and their like: unused columns as evidence, and the source of each fact."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from conftest import M, Q, sample
from numpy.testing import assert_allclose
from oracles import black_scholes

import jaxtree as jt

S = f"{Q} {M} --spot 100"
B3 = "--column kind=SgmtNm --column expiry=Validade --column quote_date=RptDt --column spot=Price"
HKEX = f"{S} --expiry 2026-05-15 --column strike=行使價 --column vol="


@pytest.mark.parametrize(
    ("number", "flags", "count", "vol"),
    [
        ("52", "--quote-date 2026-03-16T08:00", 12, 0.5),
        ("52", "--quote-date 2026-03-16T08:00 --rate 0", 12, 0.5),
        ("54", f"{Q} --rate 4%", 6, 0.25),
        ("54", "--rate 4%", 6, 0.25),
        ("55", "--quote-date 2026-03-17T11:00 --spot 20000 --rate 4%", 6, 0.25),
        ("55", "--quote-date 2026-03-17T11:00 --spot 20000", 6, 0.25),
        ("56", f"{Q} --spot 100 --futures yes --exercise european", 6, 0.25),
        ("58", S, 8, 0.25),
        ("59", f"{HKEX} --column price=收市 --kind call", 3, 0.25),
        ("59", f"{HKEX} --column price=#7 --kind put", 3, 0.25),
        ("59", f"{HKEX} --column price=收市", 6, 0.25),
        ("60", S, 4, 0.25),
        ("61", f"{Q} --rate 4%", 3, 0.25),
    ],
)
def test_vols(run, number, flags, count, vol):
    found, notes = run("iv", number, flags)
    assert_allclose(found.iv, np.full(count, vol), atol=2e-3)
    assert "previous_spot" not in found and notes.count("only defaults") == 1


@pytest.mark.parametrize(
    ("number", "flags", "value"),
    [
        ("53", S, 284.67),
        ("65", f"{Q} {M}", 5000),
        ("66", f"{Q} --rate 4%", 20 * 50 * 4.3632 - 5 * 200 * 3.7079),
    ],
)
def test_risk(run, number, flags, value):
    assert_allclose(run("risk", number, flags)[0].value[0], value, rtol=5e-4)


def test_contracts_codes_are_one_underlying(cli):
    assert set(jt.read_chain(sample("54"), quote_date="2026-03-16").underlying) == {"ZZXX"}
    flags = "--quote-date 2026-03-17T11:00 --spot 20000 --rate 4% --model bs"
    assert "vol         0.25" in cli("calibrate", sample("55"), *flags.split())[1].replace(
        "499", "5"
    )


def test_a_spare_date_may_be_a_spreadsheets_number(run):
    text = sample("54").read_text().replace("2026-05-15", "46157")
    assert_allclose(run("iv", text, f"{Q} --rate 4%")[0].iv, 0.25, atol=2e-3)


def test_numbered_names_with_their_own_spots_stay_apart(tmp_path):
    rows = [f"STK{n},C,100,0.5,{spot},9" for n, spot in enumerate((95, 100, 105, 99))]
    (tmp_path / "a.csv").write_text("\n".join(["Ticker,Type,Strike,Expiry,Spot,Mid", *rows]))
    assert jt.read_book(tmp_path / "a.csv").underlying.nunique() == 4


def test_unknown_kinds_name_the_flag_for_words(run):
    notes = run("iv", "57", f"{M} {B3} --column price=LastPric", 1)[1]
    assert "--word" in notes and "puts of its expiry" not in notes


def chain(forward=lambda years: 100 * np.exp(0.04 * years)):
    days, strike, sign = np.meshgrid([32, 60, 270], [95, 100, 105], [1, -1])
    years = (days := days.ravel()) / 365
    price = black_scholes(sign.ravel(), forward(years), strike.ravel(), years, 0.04, 0.04, 0.25)
    dates = pd.Timestamp("2026-03-16") + pd.to_timedelta(days, "D")
    cells = {"Type": np.where(sign.ravel() > 0, "C", "P"), "Strike": strike.ravel()}
    return pd.DataFrame(cells | {"Expiration": dates, "Mid": price.round(4)}), forward(years)


def test_a_forward_gives_the_yield(run):
    frame, forwards = chain(lambda years: 100 * np.exp(-0.08 * years))
    found, notes = run("iv", frame.assign(Fwd=forwards).to_csv(index=False), S)
    assert_allclose(found.iv, 0.25, atol=1e-4)
    assert "forwards in 'Fwd'" in notes
    text = frame.assign(Fwd=forwards).to_csv(index=False)
    assert "forward of" in run("iv", text, f"{S} --dividend-yield 5%")[1]
    # Forwards that pass for spots, with nothing to show it, still meet parity's.
    frame, forwards = chain()
    text = frame.assign(UnderlyingPrice=forwards).to_csv(index=False)
    assert_allclose(run("iv", text, f"{Q} --exercise european")[0].iv, 0.25, atol=1e-3)


@pytest.mark.parametrize("extra", ["Fwd", "Index", "Kind of exercise"])
def test_what_iv_took_from_a_spare_column_reaches_price(run, tmp_path, extra):
    frame, forwards = chain(lambda years: 100 * np.exp(-0.08 * years))
    cells = {"Fwd": forwards, "Index": 100, "Kind of exercise": "European"}[extra]
    frame = frame.assign(UnderlyingPrice=forwards if extra == "Index" else 100, **{extra: cells})
    flags = f"{Q} --rate 4%" + " --exercise european" * (extra != "Kind of exercise")
    run("iv", frame.to_csv(index=False), f"{flags} -o {tmp_path / 'b.csv'}")
    found = run("price", tmp_path / "b.csv", code=int(extra == "Kind of exercise"))[0].dropna(
        subset="iv"
    )
    assert_allclose(found.price, frame.Mid[found.index], atol=1e-6)


def test_a_region_is_no_style_and_a_settlement_no_expiry(run):
    frame = chain()[0].assign(
        Region="European", DTE=lambda x: (x.Expiration - pd.Timestamp("2026-03-16")).dt.days
    )
    frame = frame.assign(Settlement=frame.pop("Expiration") + pd.Timedelta(days=4))
    found = run("iv", frame.to_csv(index=False), f"{Q} --rate 4% --spot 100")[0]
    assert set(found.exercise) == {"american"} and found.expiry[0] == pytest.approx(32 / 365)


HELD = "Ticker,Type,Strike,Expiry,Qty,Mark,{}\n{},C,100,2026-05-15,2,4.36,{}\n"


def test_a_size_under_another_heading(run):
    assert run("risk", HELD.format("Point Value", "ZZX", 25), S)[0].value[0] == pytest.approx(218)


@pytest.mark.parametrize(
    ("heading", "name", "cell"), [("Ccy", "ZZX", "EUR"), ("Desk", "SAP.DE", "a")]
)
def test_us_conventions_abroad_are_refused_or_warned_of(run, heading, name, cell):
    flags = f"{Q} --rate 4% --spot 100"
    held = HELD.format(heading, name, cell)
    assert "give --exercise" in run("risk", held, flags, 2)[1]
    assert "give --multiplier" in run("risk", held, f"{flags} --exercise european")[1]
    assert "warning" not in run("risk", HELD.format(heading, "ZZX", "USD"), flags)[1]


def test_read_shows_each_facts_source(cli):
    code, out, err = cli("read", sample("66"), "--quote-date", "2026-03-16 10:00")
    for fact, source in {
        "spot": "a column",
        "expiry hour": "an exchange's rule",
        "day count": "our default",
        "exercise": "an exchange's rule",
        "multiplier": "an exchange's rule",
        "quote_date": "a flag",
        "strike": "the symbols",
    }.items():
        assert re.search(rf"(?m)^ *{fact} +{source}", out), fact
    assert code == 0 and "DAX, SX5E are not checked" in err


def test_notes_in_python_name_keywords():
    book = jt.read_book(sample("09"), quote_date="2026-03-16")
    notes = " ".join(jt.risk(book, rate=0.04).positions.attrs["notes"])
    assert "exercise=" in notes and "--" not in notes


def test_what_a_frame_has_settled_outlives_its_attrs(tmp_path):
    chain(lambda years: 100 + 0 * years)[0].to_csv(path := tmp_path / "a.csv", index=False)
    given = {"spot": 100, "rate": 0.04, "quote_date": "2026-03-16", "exercise": "european"}
    frame = jt.read_chain(path, dividend_yield="implied", **given)
    frame.attrs = {}
    assert_allclose(jt.calibrate_chain(frame, "bs").model.tree.vol, 0.25, atol=1e-4)


@pytest.mark.parametrize(
    ("symbol", "terms"),
    [
        ("XRP_USDC-30JUN23-0d625-C", {"strike": 0.625, "exercise": "european"}),
        ("4SPY  260515C00500000", {"underlying": "SPY", "exercise": "european"}),
        ("NIFTY26MAY24000CE", {"strike": 24000, "expiry": pd.Timestamp("2026-05-26")}),
        ("BANKNIFTY26O0652000PE", {"strike": 52000, "expiry": pd.Timestamp("2026-10-06")}),
        ("ZZ FOP (OZ) Jun19'26 105 PUT @NYMEX", {"strike": 105, "kind": "put", "futures": "true"}),
    ],
)
def test_symbols(tmp_path, symbol, terms):
    (tmp_path / "a.csv").write_text(f"symbol,quantity,mark\n{symbol},1,5\n")
    assert jt.read_book(tmp_path / "a.csv").loc[0, list(terms)].to_dict() == terms


def test_a_futures_size_from_a_rounded_value(tmp_path):
    (tmp_path / "a.json").write_text(
        json.dumps([{"symbol": "/6MM6", "quantity": 1, "mark": 0.05571, "market_value": 27854.5}])
    )
    assert jt.read_book(tmp_path / "a.json").multiplier[0] == 500_000
