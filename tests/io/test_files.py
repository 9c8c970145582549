"""Books as people save them, through the command line."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from conftest import ROOT, random_frame, table
from numpy.testing import assert_allclose
from oracles import black_scholes

import jaxtree as jt

CLEAN = """name,kind,exercise,spot,strike,quote_date,expiry,rate,vol
Müller,call,european,1250.5,1200,2026-01-05,2026-07-17,0.04,0.25
Zoë,put,european,98.25,100,2026-01-05,2026-03-04,0.035,0.578
"""
PRICES = black_scholes(
    np.array([1, -1]), np.array([1250.5, 98.25]), np.array([1200, 100]), np.array([193, 58]) / 365,
    np.array([0.04, 0.035]), 0, np.array([0.25, 0.578]),
)  # fmt: skip


def dates(form):
    return re.sub(r"\d{4}-\d\d-\d\d", lambda m: pd.Timestamp(m[0]).strftime(form), CLEAN)


SAVED = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-16 unmarked, little": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "end of file mark": CLEAN.encode() + b"\x1a",
    "padded": CLEAN.encode() + bytes(512),
    "code page": CLEAN.encode("cp1252"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1250", "1.250"),
    "case and spaces": CLEAN.upper().replace(",", " , "),
    "titles and blanks": "Desk book, January\n\n" + CLEAN.replace("\n", "\r,,,\r"),
    "percent": CLEAN.replace("0.578", "57.8%").replace("0.04", "4 %"),
    "percent in the header": CLEAN.replace("vol", "Vol (%)")
    .replace("0.578", "57.8")
    .replace("0.25", "25"),
    "thousands": CLEAN.replace("1250.5", '"$1,250.50"').replace("1200", '"1,200"'),
    "vendor names": CLEAN.replace("kind,exercise,spot", "Call/Put,Style,Underlying Price"),
    **{
        form: dates(form)
        for form in ("%m/%d/%y", "%d/%m/%Y", "%d.%m.%Y", "%d-%b-%Y", "%Y%m%d", '"%B %d, %Y"')
    },
}


@pytest.fixture
def book(tmp_path):
    def write(content=CLEAN):
        path = tmp_path / "book.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.mark.parametrize("form", SAVED)
def test_every_form_gives_the_same_prices(cli, book, form):
    code, out, _ = cli("price", book(SAVED[form]))
    assert code == 0
    assert_allclose(table(out).price, PRICES)
    assert table(out).iloc[0, 0].lower() == "müller"
    assert_allclose(jt.price_table(jt.read_book(book(SAVED[form]))).price, PRICES)


@pytest.mark.parametrize("ending", ["xlsx", "parquet", "tsv"])
def test_other_formats_in_and_out(cli, book, tmp_path, ending):
    first, second = tmp_path / f"first.{ending}", tmp_path / "second.csv"
    assert cli("price", book(), "-o", first)[0] == cli("price", first, "-o", second)[0] == 0
    found = pd.read_csv(second)
    assert_allclose(found[["price", "price_input"]].T, [PRICES, PRICES])
    assert list(found.columns[:9]) == CLEAN.split("\n")[0].split(",")


def test_ambiguity_names_the_flag_that_settles_it(cli, book):
    path = book(dates("%m/%d/%Y").replace("07/17", "07/10"))
    code, out, err = cli("price", path)
    assert (code, out) == (2, "")
    assert "--date-order" in err
    assert_allclose(table(cli("price", path, "--date-order", "mdy")[1]).price[1], PRICES[1])
    path = book("kind;exercise;spot;strike;expiry\ncall;european;1,250;1,200;1\n")
    assert "--decimal" in cli("price", path, "--rate", 0, "--vol", 0.2)[2]
    assert table(cli("price", path, "--rate", 0, "--vol", 0.2, "--decimal", ",")[1]).price[0] < 1


def test_bad_rows_stay_and_say_why(cli, book):
    rows = {
        "a,put,european,abc,100,2026-01-05,1,0.03,0.2": "spot is 'abc'",
        "b,put,european,100,100,2026-01-05,1,0.03,57.8": (
            "vol is 57.8, which looks like a percentage"
        ),
        "c,put,european,100,100,2026-01-05,1,5,0.2": "rate is 5, which looks like a percentage",
        "d,swap,european,100,100,2026-01-05,1,0.03,0.2": "kind is 'swap'",
        "e,put,european,100,-5,2026-01-05,1,0.03,0.2": "strike is -5",
        "f,put,european,100,100,2026-01-05,2025-01-01,0.03,0.2": "expired",
        "g,put,european,100,100,2026-01-05,1,0.03": "vol is missing",
        "h,put,european,100,100,2026-01-05,1,0.03,0.2,7": "more cells",
        "i,put,european,100,100,2026-01-05,2026-02-30,0.03,0.2": "not a number of years or a date",
    }
    path = book(CLEAN + "\n".join(rows))
    code, out, _ = cli("price", path)
    assert code == 1
    for found in (table(out), jt.price_table(jt.read_book(path))):
        assert_allclose(found.price[:2], PRICES)
        assert found.price[2:].isna().all()
        for status, words in zip(found.status[2:], rows.values(), strict=True):
            assert words in status


@pytest.mark.parametrize(
    ("content", "flags", "words"),
    [
        (CLEAN.replace("rate", "other"), [], "--rate"),
        (CLEAN, ["--rate", "5"], "percentage"),
        (CLEAN, ["--tree", "crr", "--steps", "100001"], "100,000"),
        (CLEAN, ["--smooth"], "name a tree"),
        (CLEAN, ["--device", "gpu"], "no device gpu"),
        (CLEAN.replace("Müller", '"Müller'), [], "never closed"),
        (CLEAN.replace("name", "strike"), [], "two different columns"),
        ("", [], "empty"),
        (bytes(range(256)), [], "not text"),
    ],
)
def test_a_refusal_is_one_line_and_leaves_the_output_alone(
    cli, book, tmp_path, content, flags, words
):
    target = tmp_path / "out.csv"
    target.write_text("precious")
    code, _, err = cli("price", book(content), "-o", target, *flags)
    assert code == 2
    assert words in err
    assert err.count("\n") == 1
    assert target.read_text() == "precious"
    assert len(list(tmp_path.iterdir())) == 2


def test_an_enormous_file_is_refused(book):
    path = book()
    with path.open("ab") as file:
        file.truncate(3 * 2**30)
    with pytest.raises(ValueError, match="limit of 2 GiB"):
        jt.read_book(path)


def test_text_stays_text_in_a_spreadsheet(cli, book, tmp_path):
    path = book(CLEAN.replace("Zoë", "=1+1").replace("0.035", "-0.01"))
    cli("price", path, "-o", tmp_path / "out.xlsx")
    cell = openpyxl.load_workbook(tmp_path / "out.xlsx").active["A3"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")
    found = table(cli("price", path)[1])
    assert (found.name[1], found.rate[1]) == ("'=1+1", -0.01)


def test_greeks_in_desk_units(cli, book):
    plain, desk = (
        table(cli("price", book(), *flags)[1])
        for flags in (["--greeks"], ["--greeks", "--desk-units"])
    )
    names = ["delta", "gamma", "theta", "vega", "rho"]
    assert_allclose(desk[names] * [1, 1, 365, 100, 100], plain[names])


def test_schedules_by_underlying(cli, book, tmp_path):
    (tmp_path / "d.csv").write_text(
        "Ticker;Ex-Date;Amount\nMüller;01.04.2026;12,5\nOther;01.02.2026;3\n"
    )
    (tmp_path / "c.csv").write_text("underlying,time,rate\nZoë,0.1,0.01\nZoë,1,0.02\n")
    flags = [
        "--dividends",
        tmp_path / "d.csv",
        "--curve",
        tmp_path / "c.csv",
        "--dividend-model",
        "escrowed",
    ]
    _, out, err = cli("price", book(CLEAN.replace("name", "underlying")), *flags)
    found = table(out)
    assert "the dividends table has nothing for Zoë" in err
    spot = 1250.5 - 12.5 * np.exp(-0.04 * 86 / 365)
    assert_allclose(found.price[0], black_scholes(1, spot, 1200, 193 / 365, 0.04, 0, 0.25))
    rate = (0.001 + 0.019 / 0.9 * (58 / 365 - 0.1)) / (58 / 365)
    assert_allclose(found.price[1], black_scholes(-1, 98.25, 100, 58 / 365, rate, 0, 0.578))


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_streaming_equals_reading_at_once(cli, tmp_path, ending):
    frame, path = random_frame(1000), tmp_path / f"book.{ending}"
    frame.loc[700, "vol"] = np.nan
    getattr(frame, f"to_{ending}")(path, index=False)
    assert cli("price", path, "--chunk-rows", 250, "-o", tmp_path / "out.parquet")[0] == 1
    assert_allclose(pd.read_parquet(tmp_path / "out.parquet").price, jt.price_table(frame).price)


def test_the_vendor_book(cli, shared):
    path = shared / "chains" / "aapl_ivolatility_2014-08-07.csv"
    code, out, _ = cli("price", path, "--rate", 0.002)
    found = table(out)
    assert (code, len(found)) == (0, 1822)
    days = (pd.to_datetime(found.expiration_date) - pd.to_datetime(found.date)).dt.days
    firm = (found.bid > 0) & found.isinterpolated.isna() & (days < 85)
    assert firm.sum() == 602
    assert found.price.between(found.bid - 0.005, found.ask + 0.005)[firm].mean() >= 0.85
    code, out, _ = cli("iv", path, "--rate", 0.002)
    vols = table(out)
    assert (code, len(vols)) == (0, 1822)
    assert (vols.iv - vols.iv_input).abs()[
        firm & (days >= 10) & found.strike.between(85, 105)
    ].median() < 1e-3


def test_risk_equals_repricing(cli, tmp_path):
    frame = random_frame(60).assign(
        quantity=np.arange(60) - 25, multiplier=10, underlying=["A", "B"] * 30
    )
    found, size = jt.risk(frame), frame.quantity * 10
    base = jt.price_table(frame, greeks=True)
    assert_allclose(
        found.total[["value", "delta", "vega"]], size @ base[["price", "delta", "vega"]]
    )
    assert_allclose(found.by_underlying.value["A"], (size * base.price)[::2].sum())
    assert found.pnl.shape == (21, 5)
    assert found.pnl.loc[0.0, 0.0] == 0
    for spot, vol in [(-0.2, -0.1), (0.06, 0.0), (0.2, 0.1)]:
        shocked = jt.price_table(frame.assign(spot=frame.spot * (1 + spot), vol=frame.vol + vol))
        assert (
            abs(found.pnl.loc[spot, vol] - size @ (shocked.price - base.price))
            < 5e-5 * size.abs().sum()
        )

    frame.loc[3, "vol"] = -1
    frame.to_csv(tmp_path / "book.csv", index=False)
    code, out, err = cli("risk", tmp_path / "book.csv", "--heatmap", tmp_path / "map.png")
    assert code == 1
    assert "row 4: vol is -1" in err
    assert (table(out).query("section in ['total', 'pnl']").failed == 1).all()
    assert (tmp_path / "map.png").stat().st_size > 10_000
    assert cli("price", ROOT / "examples" / "book.csv")[0] == 0


@pytest.mark.slow
def test_vols_and_greeks_for_a_listed_chain(cli, shared):
    chains, flags = shared / "chains", ["--quote-date", "2025-09-26", "--greeks"]
    flags += ["--dividends", chains / "aapl_dividends_2025-09-26.csv"]
    flags += ["--curve", ROOT / "tests" / "data" / "reference" / "listed_curve.csv"]
    code, out, _ = cli("iv", chains / "aapl_yfinance_2025-09-26.csv", *flags)
    found = table(out)
    assert (code, len(found)) == (0, 2122)
    assert found.iv.notna().mean() > 0.8
    for name in ("delta", "gamma", "theta", "vega", "rho"):
        assert (found[name].notna() == found.iv.notna()).all()
    assert found.delta.abs().max() < 1 + 1e-4


def test_greeks_at_the_implied_vol(cli, book):
    priced = book(cli("price", book(), "--greeks")[1])
    found = table(cli("iv", priced, "--greeks")[1])
    assert_allclose(
        found[["iv", "delta", "vega"]], found[["vol", "delta_input", "vega_input"]], rtol=1e-6
    )


def test_proportional_dividends_and_a_tolerance(cli, book, tmp_path):
    (tmp_path / "d.csv").write_text("time,amount,fraction\n0.1,,2%\n0.4,,0.03\n")
    expected = black_scholes(1, 1250.5 * 0.98 * 0.97, 1200, 193 / 365, 0.04, 0, 0.25)
    listed = ["--dividend-times", "0.1;0.4", "--dividend-fractions", "2%;3%", "--tolerance", "1e-6"]
    for flags in (["--dividends", tmp_path / "d.csv"], listed):
        assert_allclose(table(cli("price", book(), *flags)[1]).price[0], expected)
