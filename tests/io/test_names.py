"""An underlying may have any name, and a name is matched to itself before anything else."""

import numpy as np
import pandas as pd
import pytest
from conftest import sample
from numpy.testing import assert_allclose
from oracles import black_scholes

import jaxtree as jt

GIVEN = {"exercise": "european", "rate": 0.04, "spot_shocks": [-0.1, 0], "vol_shocks": [0]}
ALIKE = [
    ["上证50", "科创50", "トヨタ", "Лукойл"],
    ["BRK (A)", "BRK (B)", "BRK", "BRK [A]"],
    ["abc", "ABC", "Abc", "A.BC"],
    ["V", "VIV", "DVOL", "VVOL"],
    ["CASH", "SUM", "USD", "LOT"],
    ["Total", "cash", "Grand total", "Lot"],
    ["NA", "NAN", "null", "None"],
    ["days", "vol", "scenario", "return"],
    ["SPX", "SPXW", "VIX", "^GSPC"],
    ["600519", "0050", "50", "000001.SZ"],
    ["X", "X.1", "5% X", "/ESM6"],
    ["call", "strike", "stock", "underlying"],
]


def tables(names, by_marks):
    """Options and shares on each name, their dividends, and scenarios."""
    draw, spots = np.random.default_rng(1), np.array([100.0, 40, 250, 75])
    options = pd.DataFrame({"underlying": names, "kind": ["call", "put"] * 2, "strike": spots})
    options = options.assign(expiry=0.5, vol=[0.2, 0.3, 0.4, 0.25], quantity=[3, -5, 2, 7])
    shares = pd.DataFrame({"underlying": names, "kind": "stock", "quantity": [7, 7, 14, -30]})
    if by_marks:
        book = pd.concat([options, shares.assign(price=spots)], ignore_index=True)
    else:
        book = pd.concat([x.assign(spot=spots) for x in (options, shares)], ignore_index=True)
    moves = {name: draw.normal(0, 0.05, 5) for name in names}
    moves |= {f"{name}_vol": draw.normal(0, 0.02, 5) for name in names[1:3]}
    curve = pd.DataFrame({"underlying": names[:2], "time": 1, "dividend_yield": [0.01, 0.08]})
    return book, curve, pd.DataFrame(dict(reversed(moves.items())))


def numbers(names, by_marks, folder=None):
    book, curve, moves = given = tables(names, by_marks)
    if folder:
        paths = [folder / f"{n}.csv" for n in range(3)]
        for table, path in zip(given, paths, strict=True):
            table.to_csv(path, index=False)
        book, curve, moves = jt.read_book(paths[0]), *paths[1:]
    found = jt.risk(book, curve=curve, scenarios=moves, **GIVEN)
    assert found.failed.empty and len(found.positions) == 8
    parts = found.total, found.pnl, found.scenarios, found.by_underlying.loc[names]
    return np.concatenate([np.ravel(part) for part in parts]).astype(float)


@pytest.mark.parametrize("by_marks", [False, True])
def test_renaming_the_underlyings_changes_no_number(by_marks, tmp_path):
    usual, draw = numbers(["AAA", "BBB", "CCC", "DDD"], by_marks), np.random.default_rng(0)
    mixed = [draw.choice(np.ravel(ALIKE), 4, replace=False).tolist() for _ in range(12)]
    for names in ALIKE + mixed:
        for folder in (None, tmp_path):
            assert_allclose(numbers(names, by_marks, folder), usual, 1e-9, err_msg=str(names))


def profit(name, moves):
    book = pd.DataFrame({"underlying": [name], "kind": "call", "strike": 100, "expiry": 0.5})
    found = jt.risk(book, scenarios=pd.DataFrame(moves), spot=100, vol=0.25, quantity=1, **GIVEN)
    return found.scenarios.pnl.iloc[0], "\n".join(found.positions.attrs["notes"])


@pytest.mark.parametrize("other", ["VIV", "DVOL", "viv", "VVOL"])
def test_a_ticker_is_not_anothers_vol(other):
    found, notes = profit("V", {"V": [0], other: [-0.05]})
    assert found == 0 and f"{other} is taken for a ticker" in notes


@pytest.mark.parametrize(
    ("returns", "vols"),
    [
        ("zzx", "ZZX vol"),
        ("ZZX (daily)", "ZZXVOL"),
        ("Return ZZX", "vol_change_zzx"),
        ("ZZX - Return", "ZZX_dvol (points)"),
        ("ZZX_spot", "dVol"),
        ("Z.Z.X", "VOL"),
    ],
)
def test_loose_spellings_serve_where_they_are_sure(returns, vols):
    then, now = black_scholes(1, np.array([110, 100]), 100, 0.5, 0.04, 0, np.array([0.2, 0.25]))
    assert_allclose(profit("ZZX", {returns: [0.1], vols: [-0.05]})[0], then - now)


@pytest.mark.parametrize(
    ("name", "headings", "words"),
    [
        ("上证50", ["科创50"], "no column of returns"),
        ("BRK (A)", ["BRK (B)"], "no column of returns"),
        ("BRK", ["BRK (A)", "BRK (B)"], "both look like BRK's"),
        ("DAYS", ["days"], "no column of returns"),
    ],
)
def test_a_loose_spelling_that_is_in_doubt_is_refused(name, headings, words):
    with pytest.raises(ValueError, match=words):
        profit(name, {heading: [0.0] for heading in headings})


@pytest.mark.parametrize("word", ["CASH", "SUM", "USD"])
def test_a_ticker_that_is_also_a_word(run, word):
    found = run("risk", sample("64").read_text().replace("CASH", word))[0]
    assert round(found.value[0]) == 47_890


def test_a_brokers_ticker_that_is_a_word_is_told_from_cash_and_totals(run):
    rows = ["SUM,100,40,4000", "LOT,30,2,60", "USD,10,55,550", "USD,900,1,900", "SUM,1040,,5510"]
    found, notes = run("risk", "\n".join(["Symbol,Quantity,Price,Market Value", *rows]))
    assert found.value[0] == 4610 and "1 of cash, 1 of totals" in notes
