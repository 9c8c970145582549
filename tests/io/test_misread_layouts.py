"""Files 32 to 51, each a made-up twin of a real one that was misread; and their like."""

import json

import numpy as np
import pandas as pd
import pytest
from conftest import M, Q, sample
from numpy.testing import assert_allclose

import jaxtree as jt

S = f"{M} --spot 100"
VOLS = [
    ("34", f"{Q} {S}", 8, 0.25),
    ("35", S, 6, 0.25),
    ("36", S, 6, 0.25),
    ("37", "--rate 0", 8, 0.6),
    ("39", M, 4, 0.25),
    ("46", M, 1, 0.25),
    ("47", f"{S} --encoding gbk --unit expiry=days", 4, 0.25),
    ("48", f"{S} --underlying ZZX", 3, 0.25),
    ("51", "--spot 100 --rate 4% --exercise european", 2, 0.25),
]
RISKS = [
    ("32", f"{Q} {M}", 3, {"value": 10_000, "cash_delta": 310_000}),
    ("33", f"{Q} {M}", 4, {"value": 10_121}),
    ("40", f"{Q} {M}", 2, {"value": 10_466}),
    ("41", M, 2, {"value": 9534, "vega": -3026}),
    ("41b", f"{Q} {M}", 2, {"value": 9534}),
    ("42", M, 2, {"value": 11_000}),
    ("43", M, 3, {"value": -397}),
    ("44", M, 3, {"value": 9534}),
    ("49", f"{Q} {M}", 1, {"value": -38}),
    ("50", "--rate 4%", 1, {"value": 3000, "delta": 30}),
]


@pytest.mark.parametrize(("number", "flags", "count", "vol"), VOLS)
def test_vols(run, number, flags, count, vol):
    assert_allclose(run("iv", number, flags)[0].iv, np.full(count, vol), atol=0.003)


@pytest.mark.parametrize(("number", "flags", "count", "totals"), RISKS)
def test_risk(run, tmp_path, number, flags, count, totals):
    found, notes = run("risk", number, f"{flags} --positions {tmp_path / 'held.csv'}")
    held = pd.read_csv(tmp_path / "held.csv")
    assert len(held) == count and (
        number == "49" or "warning" not in notes.replace("warning: set", "")
    )
    assert_allclose(found.loc[0, list(totals)].astype(float), list(totals.values()), rtol=3e-4)
    assert (abs(held.get("vol", pd.Series([0.25])).dropna() - 0.25) < 0.003).all()


CLEAN = [("iv", *case[:2]) for case in VOLS if case[0] != "48"] + [
    ("risk", *case[:2]) for case in RISKS
]
CLEAN += [
    ("iv", "02", "--rate 0"),
    ("iv", "28", "--rate 4%"),
    ("iv", "30", M),
    ("iv", "31", "--rate 4%"),
]
CLEAN += [
    ("iv", "03", ""),
    ("risk", "11", "--rate 4%"),
    ("risk", "24", ""),
    ("price", "26", ""),
    ("price", "19", ""),
]


@pytest.mark.parametrize(("command", "number", "flags"), CLEAN)
def test_a_clean_book_gives_the_same(run, cli, tmp_path, command, number, flags):
    path = tmp_path / f"clean.{('csv', 'xlsx', 'parquet')[int(number[:2]) % 3]}"
    code, out, err = cli("read", sample(number), *flags.split(), "-o", path)
    assert code == 0 and "kind" in out, err
    column = {"iv": ["iv"], "price": ["price"], "risk": ["value", "vega", "pnl"]}[command]
    assert_allclose(run(command, path)[0][column], run(command, number, flags)[0][column], 1e-9)


def test_a_clean_book_keeps_terms_and_problems(run, cli, tmp_path):
    text = (
        "Type,Style,Spot,Strike,Expiry,Date,Rate,Vol,Dividend Dates,Dividend Amounts,Desk\n"
        "C,E,100,95,2026-05-15,2026-03-16,4%,600%,,,a\nC,E,100,oops,0.5,2026-03-16,4%,20%,,,b\n"
        "P,E,100,95,0.5,2026-03-16,4%,20%,2026-04-01;2026-07-01,1;1,c\n"
    )
    before = run("price", text, code=1)[0]
    assert cli("read", tmp_path / "given.csv", "-o", tmp_path / "clean.csv")[0] == 1
    after = run("price", tmp_path / "clean.csv", code=1)[0]
    assert_allclose(after.price, before.price)
    assert list(after.status) == list(before.status) and list(after.Desk_input) == list("abc")


def test_old_roots_are_one_underlying(cli):
    code, out, _ = cli("calibrate", sample("38"), "--model", "bs", "--spot", 100, "--rate", "4%")
    assert code == 0 and "10 fitted" in out and "vol         0.2499" in out


def test_what_expires_today_is_expired(run):
    assert list(run("iv", "45", S)[0].status) == ["expired", "expired", "ok"]


def test_words_that_we_do_not_know(run):
    text = "kind,strike,expiry,price\nKauf,95,0.164384,7.36\nVerkauf,95,0.164384,1.74\n"
    assert "--word call=WORD" in run("iv", text, S, code=1)[1]
    assert_allclose(
        run("iv", text, f"{S} --word call=Kauf --word put=Verkauf")[0].iv, 0.25, atol=1e-3
    )
    assert "no label" in run("iv", text, f"{S} --word cal=Kauf", code=2)[1]


def test_an_underlying_that_the_file_lacks(run):
    assert "QQZ, ZZX" in run("iv", "48", f"{S} --underlying ZZY", code=2)[1]


ROWS = [
    {
        "type": kind,
        "strike": 95,
        "expiration": "2026-05-15",
        "quote": {"bid": bid, "ask": bid + 0.1},
    }
    for kind, bid in (("call", 7.31), ("put", 1.69))
]
FLAT = pd.json_normalize(ROWS).rename(columns=lambda name: name.removeprefix("quote."))
SIDES = {f"{row['type']}s": [{"strike": 95, **row["quote"]}] for row in ROWS}


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(ROWS, indent=1),
        "\n".join(map(json.dumps, ROWS)),
        json.dumps({"status": "OK", "errors": [], "results": {"options": ROWS}}),
        json.dumps(
            {
                "quote": {"bid": 99.9, "ask": 100.1},
                "options": [{"expirationDate": 1778803200, **SIDES}],
            }
        ),
        json.dumps({"2026-05-15": SIDES}),
        json.dumps(FLAT.to_dict("list")),
        *(FLAT.to_json(orient=form) for form in ("columns", "split", "index")),
    ],
)
def test_json(run, text):
    assert_allclose(run("iv", text, f"{Q} {S}")[0].iv, [0.25, 0.25], atol=1e-3)


def test_json_that_is_cut_short(run):
    assert "JSON" in run("iv", json.dumps(ROWS)[:-9], code=2)[1]
    assert "JSON" in run("iv", "46", code=2)[1]


@pytest.mark.parametrize(
    ("month", "root", "day"),
    [
        *(
            (month, "ZZX", "2026-05-15")
            for month in ("2026-05", "202605", "May 2026", "MAY26", "05/2026")
        ),
        ("2025-04", "ZZX", "2025-04-17"),  # Good Friday
        ("2026-06", "SPX", "2026-06-18"),  # Juneteenth
        ("2026-06", "DAX", "2026-06-19"),
        ("2026-05", "N225", "2026-05-08"),
    ],
)
def test_contract_months(tmp_path, month, root, day):
    (tmp_path / "a.csv").write_text(f"root,kind,strike,expiry\n{root},put,95,{month}\n")
    assert jt.read_book(tmp_path / "a.csv").expiry[0] == pd.Timestamp(day)


def test_a_month_whose_day_is_not_known(run):
    text = "root,kind,strike,expiry,price\nNIFTY,put,95,2026-05,1.74\n"
    assert "only a month" in run("iv", text, f"{Q} {S}", code=1)[0].status[0]


def test_shares_with_no_quantity(run):
    text = sample("09").read_text().replace("INC,200,", "INC,,")
    assert "quantity is missing" in run("risk", text, f"{Q} {M}", code=1)[1]


def test_a_footers_date(run):
    text = "Symbol,Quantity,Last Price $\nZZX,0,100\nZZX May 15 '26 $105 Call,1,2.33\n\n"
    text += "Generated at Mar 16 2026 04:00 PM ET\n"
    assert_allclose(run("risk", text, M)[0].vega[0], 1513, atol=1)


def test_an_ask_of_zero(run):
    text = (
        "kind,strike,expiry,bid,ask,mark\ncall,95,0.164384,7.31,0,7.36\nput,95,0.164384,1.69,0,\n"
    )
    found = run("iv", text, S)[0]
    assert list(found.status) == ["ok", "no_ask"] and abs(found.iv[0] - 0.25) < 1e-3


@pytest.mark.parametrize(
    ("symbol", "terms"),
    [
        ("NANOS 260515C00500000", {"multiplier": 1, "exercise": "european"}),
        ("AAPL7 130518C00500000", {"multiplier": 10, "underlying": "AAPL"}),
        ("SPXW 260515C10000", {"strike": 10_000}),
        ("ZZX 260515C95000", {"strike": 95, "multiplier": 100}),
        ("./ESM6 EW3K6 260515C5000", {"exercise": "european"}),
        ("./ESM6 E2AK6 260511C5000", {"exercise": "european"}),
        ("./ESM6 ESM6 260619C5000", {"exercise": "american"}),
        ("./CLM6 LOM6 260514C70", {"exercise": "american"}),
    ],
)
def test_symbols(tmp_path, symbol, terms):
    (tmp_path / "a.csv").write_text(f"symbol,quantity,mark\n{symbol},1,5\n")
    assert jt.read_book(tmp_path / "a.csv").loc[0, list(terms)].to_dict() == terms


@pytest.mark.parametrize(
    ("row", "kind"),
    [
        ("BRK.B,2,400,", "stock"),
        ("0700.HK,2,400,", "stock"),
        ("Zedex Works plc,2,400,800", "stock"),
        ("QZM6,2,4000,400000", "future"),
        ("QZM6,2,4000,", None),
        ("912797ZZ1,5000,99.2,", None),
        ("ZZX,2,400,8000", None),
    ],
)
def test_a_share_needs_evidence(tmp_path, row, kind):
    (tmp_path / "a.csv").write_text(f"Symbol,Quantity,Last,Market Value\nQQZ,1,5,5\n{row}\n")
    book = jt.read_book(tmp_path / "a.csv")
    assert book.kind[1] == kind and "problem" not in book if kind else book.problem[1]


def test_a_larger_table_below_and_trades_after(run):
    text = "Symbol,Qty,Mark\nZZX,1,100\n\nFunds\n"
    text += "Symbol,Description,Qty,Mark,Mkt Val\nQQZFX,A FUND,2,20,40\n"
    assert run("risk", text, M)[0].value[0] == 140
    traded = text + "\nTrades\nSymbol,Qty,Mark\nZZX,7,100\n"
    assert run("risk", traded, M)[0].value[0] == 140


def test_a_second_header_in_another_case(run):
    text = sample("42").read_text().replace("Instrument,Qty", "INSTRUMENT,QTY", 1)
    assert run("risk", text, M)[0].value[0] == 11_000


def test_a_last_trade_is_not_kept_where_there_is_no_bid(run):
    assert run("iv", sample("36").read_text().replace("7.31", ""), S)[0].status[0] == "zero_bid"


def test_a_share_of_endless_price(run):
    assert "finite" in run("risk", "Symbol,Quantity,Last\nZZX,1,inf\n", M, code=1)[1]


def test_a_total_that_is_trusted(run):
    text = sample("41").read_text().replace("9120,,10000", "9120,,12000")
    assert "10,000.00, but the file's total is 12,000.00" in run("risk", text, M, code=2)[1]
    assert run("risk", text, f"{M} --trust totals")[0].value[0] == 9534
