"""Files as vendors and brokers write them. Those in data/files are made up: Black-Scholes quotes at
spot 100, rate 4%, vol 25% and 60 days from 2026-03-16, unless a test says otherwise."""

import bz2
import gzip
import lzma
import re
import zipfile
from html.parser import HTMLParser

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from conftest import ROOT, M, Q, random_frame, sample, table
from numpy.testing import assert_allclose
from openpyxl.utils.datetime import CALENDAR_MAC_1904
from oracles import black_scholes

import jaxtree as jt
from jaxtree.cli import _price, _terminal
from jaxtree.desk._recipe import Recipe
from jaxtree.desk.reports._risk import VOL_SHOCKS, risk_of
from jaxtree.desk.reports._risk_page import tables_of
from jaxtree.io.formats import _limits, _reader

BOOK = "kind,exercise,spot,strike,expiry,rate,vol\n"


@pytest.mark.parametrize(
    ("number", "flags", "count", "vol"),
    [
        ("01", "--spot 100 --rate 0 --exercise european --unit expiry=days", 9, 0.25),
        ("01", "--spot 100 --rate 0 --exercise european --column days=Expiry", 9, 0.25),
        ("02", "--rate 0 --exercise european", 6, 0.6),
        ("02b", "--rate 0 --exercise european", 6, 0.6),
        ("03", "--spot 100 --rate 4%", 6, 0.25),
        ("03", "", 6, 0.25),
        ("07", M, 18, 0.25),
        ("08", "", 12, 0.8),
        *((number, "", 6, 0.25) for number in ("12", "13", "14a", "14b")),
        ("14c", "", 6, 0.6),
        ("14d", "", 10, 0.25),
        ("15", "--rate 4%", 6, 0.25),
        ("28", "--rate 4%", 12, 0.15),
        ("29", "", 2, [0.25, 0.2]),
        ("30", "--exercise european", 36, 0.3),
        ("30", M, 36, 0.3),
        ("31", "--rate 4%", 36, 0.9),
    ],
)
def test_vols(run, number, flags, count, vol):
    found, _ = run("iv", number, flags)
    assert len(found) == count and found.iv.count() >= count - 3 * (number == "30")
    # File 30's far strikes have next to no vega.
    assert (found.iv - vol).abs().quantile(0.8 if number == "30" else 1) < (
        0.01 if number == "08" else 0.004
    )


@pytest.mark.parametrize(
    ("number", "flags", "prices", "words"),
    [
        ("05", M, {1: 4.363, 4: 2.103}, "'impliedvol' as vol"),
        ("05", f"{Q} {M}", {4: 4.363}, "warning: --quote-date overrides the 2 different dates"),
        ("19", "", {0: 11.837}, ""),
        ("20", "", {0: 11.837}, "not 'Desk B'; --sheet"),
        ("21", "", {0: 7.916}, "'old' (hidden)"),
        ("21", "--sheet old", {0: 11.837}, ""),
        ("23", "", {0: 12.149}, "warning: each row is valued as of its 'Trade Date'"),
        ("25", "", {0: 11.837}, ""),
        ("26", "", dict(enumerate([9.806, 9.806, 21.575, 21.575])), "expire at 16:00"),
        ("26", "--expiry-time 09:35", {0: 0, 1: 9.806}, "expire at 09:35"),
        ("11", f"{M} --vol 25%", {0: 100, 1: 2.326, 4: 40}, "16:05:00, from the title"),
    ],
)
def test_prices(run, number, flags, prices, words):
    found, notes = run("price", number, flags)
    assert_allclose(found.price[list(prices)], list(prices.values()), atol=2e-3)
    assert words in notes


@pytest.mark.parametrize(
    ("number", "flags", "value"),
    [
        ("06", f"{Q} {M} --vol 25%", -746.28),
        ("06", "--rate 4%", -747),
        ("06b", f"{Q} {M} --vol 25%", 999.11),
        *((number, f"{Q} {M} --vol 25%", 23253.72) for number in ("09", "10", "11")),
        ("09", f"{Q} --rate 4%", 23253),
        ("10", f"{Q} --rate 4%", 23253.72),
        ("11", "--rate 4%", 23253),
        ("17", "", 43206.32),
        ("24", "", 0),
    ],
)
def test_risk(run, number, flags, value):
    assert_allclose(run("risk", number, flags)[0].value[0], value, atol=0.01)
    words = flags.replace("--", "").split()
    given = {name.replace("-", "_"): x for name, x in zip(words[::2], words[1::2], strict=True)}
    for book in (jt.read_book(sample(number), **given), jt.read_book(sample(number))):
        assert_allclose(jt.risk(book, **given).total.value, value, atol=0.01)


def test_an_account_by_position(run, tmp_path):
    found, notes = run("risk", "09", f"{Q} {M} --vol 25% --positions {tmp_path / 'held.csv'}")
    held = pd.read_csv(tmp_path / "held.csv")
    assert "1 of cash" in notes and "multiplier of 100" in notes
    assert list(held.kind) == ["stock", "stock", "call", "put", "put", "call", "call"]
    assert list(held.underlying) == ["ZZX", "QQZ", "ZZX", "ZZX", "ZZX", "QQZ", "QQZ"]
    assert list(held.quantity * held.multiplier) == [200, 100, -200, -200, 200, -100, 100]

    def worth(move):
        spot, sign = (
            np.where(held.underlying == "ZZX", 100, 40) * (1 + move),
            np.where(held.kind == "put", -1, 1),
        )
        options = black_scholes(sign, spot, held.strike.fillna(1), 60 / 365, 0.04, 0, 0.25)
        return np.where(held.kind == "stock", spot, options) @ (held.quantity * held.multiplier)

    assert_allclose(found.cash_delta[0], (worth(1e-4) - worth(-1e-4)) / 2e-4, rtol=1e-6)
    assert_allclose(
        found.cash_gamma[0], (worth(1e-3) + worth(-1e-3) - 2 * worth(0)) / 1e-4, rtol=1e-3
    )
    assert_allclose(found.query("spot_shock == 0.1 and vol_shock == 0").pnl, worth(0.1) - worth(0))


def test_spots_marks_and_futures(run):
    rows = "Symbol,Quantity,Mark\nZZX260515P00150000,1,50\nQQZ 05/15/2026 42.00 C,-1,0.93\n"
    flags = f"{Q} --rate 4% --spot ZZX=100"
    found, notes = run("risk", rows, f"{flags},QQZ=40")
    assert_allclose(found.value[0], 5000 - 93)
    assert -100 <= found.delta[2] < -99
    assert "have no vol" in notes
    assert "--spot QQZ=PRICE" in run("risk", rows, flags, 1)[1]
    assert "one --spot serves QQZ, ZZX" in run("risk", rows, f"{Q} --rate 4% --spot 100")[1]
    rows = "Symbol,Quantity,Mark\n/ESM6,1,5000\n./ESM6 EW3K6 260515C5000,2,150\n"
    assert re.search("2 rows: .* never guessed", run("risk", rows, f"{Q} --rate 4%", 1)[1])
    found, _ = run("risk", rows, f"{Q} --rate 4% --multiplier /ESM6=50")
    assert found.value[0] == 15_000 and 100 < found.delta[0] < 105


def test_nothing_doubtful_passes_for_shares(run):
    rows = """Symbol,Description,Quantity,Last Price,Current Value
ZZX,ZZX TOTAL COVERED CALL ETF,10,100,1000
912797LB1,TREASURY BILL,4000,98.9,3956
ZZX K26 105 X,CALL ZZX MAY 2026 105,1,2.33,233
Account Total,,,,5189
Symbol,Strike,Qty,Price
ZZX,100,5,3
"""
    found, notes = run("risk", rows, f"{Q} --rate 4%", 1)
    assert (found.value[0], found.failed[0]) == (1000, 2)
    assert all(words in notes for words in ("1 of bonds", "no symbol", "another header"))


@pytest.mark.parametrize("number", ["04", "04b"])
def test_our_implied_vol_outranks_the_vendors(run, tmp_path, number):
    run("iv", number, f"--spot 100 {M} {Q} -o {tmp_path / 'x.csv'}")
    assert_allclose(run("price", tmp_path / "x.csv")[0].price[0], 7.36)


def test_our_own_numbers_meet_no_guess(run, tmp_path):
    run("iv", "08", f"--exercise european -o {tmp_path / 'x.csv'}")
    found, _ = run("price", tmp_path / "x.csv")
    assert found.dividend_yield.max() > 1
    assert_allclose(found.price, found.price_input, atol=1e-6)
    (tmp_path / "wild.csv").write_text(BOOK + "put,e,100,100,1,0,600%\n")
    assert jt.price_table(jt.read_book(tmp_path / "wild.csv")).status[0] == "ok"


def test_price_reads_what_calibrate_read(cli, run, tmp_path):
    assert cli("calibrate", sample("16"), "--model", "bs", "-o", tmp_path / "m.json")[0] == 0
    found, _ = run("price", "16", f"--model {tmp_path / 'm.json'}")
    assert len(found) == 10 and found.price.between(found.bid, found.ask).all()


def test_a_wrong_unit_stops_and_names_the_flag(run):
    quotes = pd.read_csv(sample("04"))[["type", "strike", "bid", "ask"]].assign(expiry=60 / 365)
    for flag, wrong in {
        "strike=thousandths": quotes.assign(strike=quotes.strike * 1000),
        "price=coins": quotes.assign(bid=quotes.bid / 100, ask=quotes.ask / 100),
        "expiry=days": quotes.assign(expiry=60),
    }.items():
        flags, text = "--spot 100 --rate 0 --exercise european", wrong.to_csv(index=False)
        assert flag in run("iv", text, flags, 2)[1]
        assert_allclose(run("iv", text, f"--spot 100 {M} --unit {flag}")[0].iv, 0.25, atol=2e-3)
    assert "--unit expiry=days" in run("iv", "01", "--spot 100 --rate 0", 2)[1]
    assert "--unit vol=percent" in run("price", BOOK + "put,e,100,100,1,0,25\n" * 5, code=2)[1]


def test_headings_of_ones_own(run):
    rows = "Art,Basispreis,Kurs\nput,100,100\n"
    flags = f"{M} --expiry 1 --vol 0.2 --column kind=Art --column strike=Basispreis"
    assert (
        "--column spot=HEADING. The headings are: Art, Basispreis, Kurs"
        in run("price", rows, flags, 2)[1]
    )
    found, notes = run("price", rows, f"{flags} --column spot=kurs")
    assert_allclose(found.price, black_scholes(-1, 100, 100, 1, 0.04, 0, 0.2))
    assert "'Kurs' as spot" in notes
    assert any("encoding=" in note for note in jt.read_book(sample("18")).attrs["notes"])


def test_error_cells_and_a_1904_workbook(run, tmp_path):
    found, _ = run("price", "22", code=1)
    assert_allclose(found.price, [8.542, np.nan, np.nan, np.nan], atol=1e-3)
    book = openpyxl.Workbook()
    book.epoch = CALENDAR_MAC_1904
    book.active.append(["kind", "strike", "expiry"])
    book.active.append(["put", 100, (pd.Timestamp("2026-05-15") - pd.Timestamp("1904-01-01")).days])
    book.save(tmp_path / "old.xlsx")
    assert jt.read_book(tmp_path / "old.xlsx", quote_date="2026-03-16").expiry[0] == 60 / 365


def test_time_zones_and_exchanges(run, tmp_path):
    prices = run("price", "27")[0].price
    assert_allclose(prices[::2], prices[1::2])
    hours = {
        ("SPXW260116C06000000", "", "2026-01-15T15:00Z"): 30,
        ("SPX260116C06000000", "", "2026-01-15T15:00Z"): 23.5,
        ("SPX", "2026-01-16", "2026-01-15 10:00"): 23.5,
        ("$SPX.X", "2026-01-15", "2026-01-15 10:00"): 6,
        ("^GSPC", "2026-03-09", "2026-03-06 16:00"): 71,  # the clocks go forward
        ("ODAX", "2026-01-16", "2026-01-16T04:00-05:00"): 3,
        ("N225", "2026-01-09", "2026-01-08 15:00"): 18,
        ("SENSEX", "2026-01-08", "2026-01-08 15:00"): 0.5,
        ("MXEA", "2014-08-16", "2014-08-14"): 24,
        ("NANOS", "2026-01-17", "2026-01-15"): 48,
    }
    frame = pd.DataFrame(hours.keys(), columns=["symbol", "expiry", "quote_date"])
    frame.assign(kind="call", strike=6000).to_csv(tmp_path / "times.csv", index=False)
    book = jt.read_book(tmp_path / "times.csv")
    assert_allclose(book.expiry * 8760, list(hours.values()))
    assert set(book.exercise) == {"european"}


def test_a_dividend_on_the_day_of_expiry_counts_after_hours(run):
    rows = "kind,strike,quote_date,expiry,dividend_times,dividend_amounts\n"
    rows += "put,100,2026-01-05 20:00,2026-01-06,2026-01-06,5\n"
    found, _ = run("price", rows, f"{M} --spot 100 --vol 0.2 --dividend-model escrowed")
    assert 4.9 < found.price[0] < 5.1


SYMBOLS = [
    "ZZX   {d:%y%m%d}{k}{m:08}", "O:ZZX{d:%y%m%d}{k}{m:08}", "-ZZX{d:%y%m%d}{k}{s:g}",
    ".ZZX{d:%y%m%d}{k}{s:g}", "ZZX {d:%y%m%d}{k}{m}", "ZZX {d:%m/%d/%Y} {s:.2f} {k}",
    "ZZX {d:%b %d %Y} ${s:g} {w}", "ZZX {d:%b%d}'{d:%y} {s:g} {w}", "ZZX_{d:%m%d%y}{k}{s:g}",
    "ZZX US {d:%m/%d/%y} {k}{s:g} Equity", "ZZX|{d:%Y%m%d}|{s:.2f}{k}", "ZZX {d:%d%b%y} {s:g} {k}",
]  # fmt: skip
HEADINGS = {
    "kind": ["Type", "Call/Put", "[OPTION_RIGHT]", "cp_flag"],
    "strike": ["Strike Price", "K", "strike"],
    "expiry": ["Expiration Date", "expirDate", "Maturity"],
    "spot": ["Underlying Price", "stockPrice", "SPOT"],
    "quantity": ["Qty", "Position", "Quantity"],
    "vol": ["Implied Volatility", "sigma", "IV"],
}


@pytest.mark.parametrize("seed", range(60))
def test_a_book_in_a_random_dialect_reads_back(tmp_path, seed):
    draw, count = np.random.default_rng(seed), 12

    def pick(*choices):
        return choices[draw.integers(len(choices))]

    days, call = np.append(74, draw.integers(1, 700, count - 1)), draw.random(count) < 0.5
    truth = {
        "strike": draw.integers(40, 4000, count) / 2,
        "spot": draw.integers(20_001, 200_000, count) / 100,
        "quantity": draw.integers(1, 2000, count) * draw.choice([-1, 1], count),
        "vol": draw.integers(50, 900, count) / 1000,
    }
    dates, comma = pd.Timestamp("2026-03-16") + pd.to_timedelta(days, "D"), pick(False, True)

    def written(form, values):
        texts = [form.format(value) for value in values]
        return [t.translate(str.maketrans(",.", ".,")) for t in texts] if comma else texts

    cells = {n: written(pick("{:.2f}", "{:,.2f}", "${:.2f}"), truth[n]) for n in ("strike", "spot")}
    cells["vol"] = written(pick("{:.3f}", "{:.1%}"), truth["vol"])
    cells["quantity"] = written(pick("{}", "{:+}"), truth["quantity"])
    if pick(False, True):
        cells["quantity"] = written("{}", np.abs(truth["quantity"]))
        cells["Side"] = np.where(truth["quantity"] > 0, *pick(("Buy", "Sell"), ("Long", "Short")))
    if pick(False, True):
        terms = zip(dates, np.where(call, "Call", "Put"), truth["strike"], strict=True)
        form, _ = pick(*SYMBOLS), cells.pop("strike")
        cells[pick("Symbol", "Description")] = [
            form.format(d=d, k=w[0], w=w, s=s, m=int(1000 * s)) for d, w, s in terms
        ]
    else:
        cells["kind"] = np.where(call, *pick(("C", "P"), ("Call", "Put"), ("CE", "PE")))
        cells["expiry"] = dates.strftime(pick("%Y-%m-%d", "%m/%d/%Y", "%d.%m.%y", "%d-%b-%Y"))
    frame = pd.DataFrame(cells)[draw.permutation(list(cells))]
    frame = frame.rename(columns={name: pick(*others) for name, others in HEADINGS.items()})
    separator, end = pick(";", "\t") if comma else pick(",", ";", "\t"), pick("\n", "\r\n")
    text = pick("", f"Positions of the desk{end}{end}")
    text += frame.to_csv(index=False, sep=separator, lineterminator=end)
    text += pick("", f"Total{separator}{end}", f"{end}For information only{end}")
    content, path = text.encode(pick("utf-8", "utf-8-sig", "utf-16")), tmp_path / "book"
    path.write_bytes(pick(bytes, gzip.compress)(content))
    book = jt.read_book(path, quote_date="2026-03-16")
    assert "problem" not in book and list(book.kind == "call") == list(call)
    assert_allclose(book[[*truth, "expiry"]].T, [*truth.values(), days / 365])


@pytest.mark.parametrize("size", [1, 50, 199, 200, 201])
@pytest.mark.parametrize("command", ["price", "iv"])
def test_no_row_is_lost_at_any_chunk_size(run, monkeypatch, size, command):
    monkeypatch.setattr(_reader, "FIRST_ROWS", 1)
    count = 5 if size == 1 else 200
    rows = (
        "kind,strike,price\n"
        + "".join(f"c,{100 + n / 100},8\n" for n in range(count))
        + "Total,,\n"
    )
    flags = f"{M} --spot 100 --expiry 1 --chunk-rows {size}" + " --vol 0.2" * (command == "price")
    found, notes = run(command, rows, flags)
    assert_allclose(found.strike, 100 + np.arange(count) / 100)
    assert (found.status == "ok").all() and "1 of totals" in notes


def test_archives_past_the_limit_or_of_several_files(run, tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "two.zip", "w") as archive:
        for name, spot in (("a.csv", 100), ("b.csv", 90)):
            archive.writestr(name, BOOK + f"put,e,{spot},100,0,0,0.2\n")
    assert "a.csv, b.csv" in run("price", tmp_path / "two.zip", code=2)[1]
    assert run("price", tmp_path / "two.zip", "--sheet b.csv")[0].price[0] == 10
    (tmp_path / "big.gz").write_bytes(gzip.compress(b"0" * 5000))
    monkeypatch.setattr(_limits, "WHOLE", 100)
    for name in ("two.zip", "big.gz"):
        assert "past the limit" in run("price", tmp_path / name, code=2)[1]


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
def test_a_packed_file_is_known_whatever_its_name(tmp_path, pack):
    content = pack((BOOK + "put,e,90,100,1,0,0.2\n" * 40).encode())
    for name in ("book", "book.csv", "book.csv.gz", "book.zip"):
        (tmp_path / name).write_bytes(content)
        assert list(jt.read_book(tmp_path / name).spot) == [90] * 40
    for broken in (content[:-9], content[:20] + bytes(9) + content[29:]) * (pack is not bytes):
        (tmp_path / "book").write_bytes(broken)
        with pytest.raises(ValueError, match="cannot be unpacked"):
            jt.read_book(tmp_path / "book")


@pytest.mark.parametrize("level", [0, 9])
def test_a_gzipped_workbook_is_not_taken_for_a_zip(tmp_path, level):
    """gzip leaves what it cannot shrink as it is, so the workbook's own directory shows through."""
    random_frame(4).assign(spot=90.0).to_excel(tmp_path / "a.xlsx", index=False)
    (tmp_path / "a.xlsx.gz").write_bytes(gzip.compress((tmp_path / "a.xlsx").read_bytes(), level))
    assert list(jt.read_book(tmp_path / "a.xlsx.gz").spot) == [90] * 4


def test_one_column_of_dates_in_every_format(tmp_path):
    cells = ["2026-06-18", "20260618", "46191", "6/18/2026", "18.06.26", "18 Jun 2026"]
    cells += ["2026-06-18 00:00", "6/18/2026 0:00:00", "6/18/2026 12:00 AM", "2026-02-30"]
    rows = "".join(f"put,e,90,100,{cell},0,0.2\n" for cell in cells)
    (tmp_path / "book.csv").write_text(BOOK + rows)
    book = jt.read_book(tmp_path / "book.csv", quote_date="2026-03-16")
    assert_allclose(book.expiry[:-1].astype(float), 94 / 365)
    assert "2026-02-30" in book.problem.iloc[-1]


@pytest.mark.parametrize("ending", ["csv", "parquet", "xlsx"])
def test_a_folder_of_unlike_parts_into_one_file(run, tmp_path, monkeypatch, ending):
    monkeypatch.setattr(_reader, "FIRST_ROWS", 1)
    frame, folder = random_frame(4).assign(exercise="european"), tmp_path / "book" / "desk=a b"
    folder.mkdir(parents=True)
    frame.assign(strike=100, remark=None, account=12).to_parquet(folder / "1.parquet")
    frame.assign(strike=102.5, remark="x\uffff").to_parquet(folder / "2.parquet")
    frame.assign(vol=["bad", 0.2, 0.2, 0.2], account="007").to_csv(folder / "3.csv", index=False)
    pd.concat([frame] * 3).to_csv(folder / "4.csv", index=False)
    odd = {"record": [{"a": 1}] * 4, "bytes": [b"\x00\xff"] * 4}
    pq.write_table(pa.table(frame.to_dict("list") | odd), folder / "5.parquet")
    target = tmp_path / f"all.{ending}"
    run("price", folder.parent, f"--chunk-rows 5 -o {target}", 1)
    read = {"csv": pd.read_csv, "parquet": pd.read_parquet, "xlsx": pd.read_excel}[ending]
    found = read(target) if ending == "parquet" else read(target, dtype={"account": str})
    assert set(found.account.dropna()) == {"007", "12"}
    assert len(found) == 28 and found.price.count() == 27 and set(found.desk) == {"a b"}
    assert set(found.strike) == {100, 102.5}


def test_the_report_stands_alone_and_text_stays_text(run, tmp_path):
    name = "<script>alert(1)</script>"
    rows = f"underlying,quantity,{BOOK}{name},2,put,e,100,100,1,0.04,0.2\n"
    rows += f"B,1,put,e,{name},100,1,0,0.2\n"
    run("risk", rows, f"--report {tmp_path / 'risk.html'}", 1)
    tags, texts, parser = set(), [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), texts.append
    parser.feed((tmp_path / "risk.html").read_text())
    assert not tags & {"script", "link", "img"}
    value = 2 * black_scholes(-1, 100, 100, 1, 0.04, 0, 0.2)
    assert name in texts and f"{value:.2f}" in texts
    assert any("dividend_yield" in text for text in texts)


@pytest.mark.parametrize("width", [80, 100, 200])
def test_tables_fit_the_terminal(capsys, monkeypatch, width):
    monkeypatch.setenv("COLUMNS", str(width))
    book = jt.read_book(ROOT / "examples" / "book.csv")
    book, recipe = book.assign(quantity=book.quantity * 1e4), Recipe()
    found, context = risk_of(book, recipe, [-0.1, 0, 0.1], VOL_SHOCKS, False)
    for frame in [*tables_of(found, context).values(), found.positions]:
        _terminal.show(frame)
        out = capsys.readouterr().out
        assert max(map(len, out.splitlines())) <= width and "\u2026" not in out
        assert all(name in out for name in frame.columns)
    assert f"{found.positions.vega[5]:,.0f}" in out


def test_a_crash_exits_with_2(run, monkeypatch):
    monkeypatch.setattr(_price, "run", lambda _: 1 / 0)
    assert "ZeroDivisionError" in run("price", "17", code=2)[1]


def test_a_total_that_adds_up_the_strikes_is_set_aside(cli, tmp_path):
    lines = ["underlying,kind,strike", "TOTAL,call,100", "ZZX,,90", "Total,,190"]
    (path := tmp_path / "book.csv").write_text("\n".join(lines))
    flags = "--spot 100 --expiry 1 --rate 0 --vol 0.2 --exercise european"
    code, out, err = cli("price", path, *flags.split())
    assert (code, table(out).status.tolist()) == (1, ["ok", "kind is missing"])
    assert "total" in err


def test_unreadable_rows_are_named_when_they_leave_parity_no_pair(cli, tmp_path):
    lines = ["kind,strike,price", "cal1,100,8", "put,100,8"]
    (path := tmp_path / "chain.csv").write_text("\n".join(lines))
    code, _, err = cli("iv", path, "--spot", 100, "--expiry", 1, "--exercise", "european")
    assert code == 2 and "cal1" in err
