"""Symbols by a pattern, columns by position, and each refusal's remedy, which is run."""
# ruff: noqa: E501

import datetime as dt
import decimal
import json
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from conftest import M, Q, random_frame
from numpy.testing import assert_allclose

import jaxtree as jt

S = f"{Q} {M} --spot 100"


@pytest.mark.parametrize(
    ("pattern", "symbol"),
    [
        ("{root}-{yy}{mm}{dd}-{strike}-{kind}", "zzx-260515-97.5-put"),
        ("{kind} {root} {d}{mon}{yyyy} {strike/100}", "P  ZZX 15May2026 9750"),
        ("{root}/{letter}{dd}{yy}/{strike}{any}", "ZZX/Q1526/97,5 (weekly)"),
        ("({root}){code}{yy}{d}{kind}*{strike/10}", "(ZZX)K2615PE*975"),
        ("{root}{yy}{m}{dd}{kind}{strike}", "ZZX26515P97.5"),
    ],
)
def test_a_symbol_by_its_pattern(tmp_path, pattern, symbol):
    frame = pd.DataFrame({"Kürzel": [symbol], "spot": 100, "vol": 0.25, "rate": 0.04})
    frame.to_csv(path := tmp_path / "a.csv", index=False)
    row = jt.read_book(path, symbol_format=pattern).loc[0]
    assert (row.underlying, row.kind, row.strike) == ("ZZX", "put", 97.5)
    given = {"exercise": "european", "quote_date": "2026-03-16"}
    assert_allclose(jt.price_table(frame, symbol_format=pattern, **given).price, 2.6, atol=5e-3)


@pytest.mark.parametrize(
    ("pattern", "words"),
    [
        ("{root.__class__}", "choose from"),
        ("{strike}{strike}", "fields once"),
        ("(.*)", "fields once"),
        ("{any}" * 3, "past the limit"),
        ("{root}#{strike}", "no cell is written as"),
    ],
)
def test_a_bad_pattern(run, pattern, words):
    assert words in run("iv", "60", f"{S} --symbol-format {pattern}", 2)[1]


def test_a_file_with_no_header_is_read_by_position(run):
    flags = f"{S} --column kind=#1 --column strike=#2 --column expiry=3 --column price=#4"
    rows = "C,95,2026-05-15,7.36\nP,95,2026-05-15,1.74\n"
    for text in (rows, "Art,Basis,Ende,Kurs\n" + rows):
        assert_allclose(run("iv", text, flags)[0].iv, [0.25, 0.25], atol=1e-3)
    assert "#1 to #4" in run("iv", "kind,strike,a,b\n" + rows, f"{S} --column price=#5", 2)[1]


@pytest.mark.parametrize("ending", ["csv", "xlsx", "parquet", "json", "frame"])
def test_repeated_headings_in_every_format(tmp_path, ending):
    header, row = ["kind", "strike", "expiry", "strike"], ["put", 90, 1, 110]
    frame, path = pd.DataFrame([row], columns=header), tmp_path / f"a.{ending}"
    pairs = ", ".join(f'"{key}": {json.dumps(x)}' for key, x in zip(header, row, strict=True))
    {
        "csv": lambda: frame.to_csv(path, index=False),
        "xlsx": lambda: frame.to_excel(path, index=False),
        "parquet": lambda: pq.write_table(pa.table([[x] for x in row], names=header), path),
        "json": lambda: path.write_text(f"[{{{pairs}}}]"),
        "frame": lambda: None,
    }[ending]()

    def value(**columns):
        given = {"spot": 50, "rate": 0, "vol": 0.01, "exercise": "european"}
        if ending == "frame":
            return round(jt.price_table(frame, columns=columns, **given).price[0])
        return jt.read_book(path, columns=columns).strike[0] - 50

    with pytest.raises(ValueError, match=r'columns=\{"strike": "strike\.1"\} for the second'):
        value()
    assert [value(strike=x) for x in ("strike", 2, "strike.1", "#4")] == [40, 40, 60, 60]


def rows(header, *cells):
    terms = zip(("C", "C", "C", "P"), (95, 100, 105, 95), (7.36, 4.36, 2.33, 1.74), strict=True)
    lines = (",".join(cells).format(k=k, s=s, p=p, m=1000 * s, c=p / 100) for k, s, p in terms)
    return "\n".join([header, *lines])


USUAL, DAY = "Type,Strike,Expiry,Mid", "2026-05-15"
PATTERN = "{root}~{kind}~{strike}~{yy}{mm}{dd}"
# The file, its flags, the remedy in the message, and what stands for that remedy's blank.
REFUSALS = {
    "no date": (rows(USUAL, "{k},{s}", DAY, "{p}"), f"{M} --spot 100", "--quote-date YYYY-MM-DD", "2026-03-16"),
    "no spot": (rows(USUAL, "{k},{s}", DAY, "{p}").rpartition("\n")[0], f"{Q} --rate 4%", "--spot", " 100 --exercise european"),
    "no rate": (rows(USUAL, "{k},{s}", DAY, "{p}"), f"{Q} --spot 100 --exercise european", "--rate", " 4%"),
    "no quotes": (rows("Type,Strike,Expiry,Kurs", "{k},{s}", DAY, "{p}"), S, "--column price=HEADING", "Kurs"),
    "no strike": (rows("Type,Basis,Expiry,Mid", "{k},{s}", DAY, "{p}"), S, "--column strike=HEADING", "#2"),
    "thousandths": (rows(USUAL, "{k},{m}", DAY, "{p}"), S, "--unit strike=thousandths", ""),
    "symbols": (rows("Symbol,Mid", "ZZX~{k}~{s}~260515,{p}"), S, "--symbol-format PATTERN", PATTERN),
    "twice": (rows("Type,Strike,Expiry,Mid,Strike", "{k},{s}", DAY, "{p},1"), S, "--column strike=Strike", ""),
    "month": (rows("Root," + USUAL, "HSI,{k},{s},2026-05,{p}"), S, "--expiry DATE", DAY),
    "a date": (rows("Type,Strike,DTE,Mid,Due", "{k},{s},20,{p}", DAY), S, "--column expiry=Due", ""),
    "decimal": ("Type;Strike;Expiry;Mid\nC;95;2026-05-15;7,360\n", S, "--decimal ,", ""),
    "a symbol": (rows(USUAL + ",Symbol", "{k},1{s}", DAY, "{p},ZZX260515{k}{m:08}"), S, "--column strike= ", ""),
    "parity": (rows(USUAL, "{k},{s}", DAY, "{p}"), f"{Q} {M} --spot 130", "--spot", " 100"),
    "a value": (rows(USUAL + ",Qty,Wert", "{k},{s}", DAY, "{p},0.01,{p}"), S, "--column market_value=Wert", ""),
    "a size": (rows(USUAL + ",Qty,Size", "{k},{s}", DAY, "{p},0.01,100"), S, "--column multiplier=Size", ""),
    "abroad": (rows("Symbol,Qty,Mark", "SAP GY 05/15/26 {k}{s} Equity,0.01,{p}"), S, "--multiplier SAP=SIZE", "100"),
}  # fmt: skip


@pytest.mark.parametrize("name", REFUSALS)
def test_the_remedy_that_a_refusal_names_gets_past_it(run, cli, tmp_path, name):
    text, flags, remedy, filling = REFUSALS[name]
    (path := tmp_path / "a.csv").write_text(text)
    code, _, said = cli(command := "risk" if "Qty" in text else "iv", path, *flags.split())
    assert code and remedy in said
    found = run(command, path, f"{flags} {re.sub('[A-Z-]{4,}$|$', filling, remedy, count=1)}")[0]
    if command == "iv":
        assert_allclose(found.iv, 0.25, atol=2e-3)
    else:
        assert_allclose(found.value[0], 15.79)


def test_parquet_of_string_views_and_a_folder_of_unlike_types(run, tmp_path):
    (folder := tmp_path / "book").mkdir()
    cells = random_frame(2).assign(exercise="european").to_dict("list")
    for name, unit, size in (("a", "ns", decimal.Decimal("1.10")), ("b", "us", 2.5)):
        more = {"seen": pa.array([dt.datetime(2026, 3, 16)] * 2, pa.timestamp(unit))}
        more |= {"fee": [size] * 2, "kind": pa.array(cells["kind"], pa.string_view())}
        pq.write_table(pa.table(cells | more | {"cap": [np.inf] * 2}), folder / f"{name}.parquet")
    for ending in ("parquet", "xlsx"):
        run("price", folder, f"-o {tmp_path / 'all'}.{ending}")
    found = pd.read_parquet(tmp_path / "all.parquet")
    assert found.fee.tolist() == [1.1, 1.1, 2.5, 2.5] and found.seen.dtype.kind == "M"
    assert (pd.read_excel(tmp_path / "all.xlsx").cap.astype(float) == np.inf).all()
