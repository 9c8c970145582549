"""No check of a reading contradicts the dividends, curve or borrow cost that the user gave."""

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from numpy.testing import assert_allclose
from oracles import black_scholes

import jaxtree as jt

FILES = ROOT / "tests" / "data" / "files"
QUOTES, DIVIDENDS = FILES / "63_large_dividend.csv", FILES / "63_dividends.csv"


def quoted(spot=100, carry=0.0, exercise="european"):
    """Europeans at a vol of 40% on this spot and yield, in a file that says 100 and no yield."""
    sign, strike = np.repeat([1, -1], 5), np.tile([75.0, 80, 85, 90, 95], 2)
    price = black_scholes(sign, spot, strike, 0.2, 0.04, carry, 0.4)
    frame = pd.DataFrame({"kind": np.where(sign > 0, "call", "put"), "strike": strike})
    frame = frame.assign(exercise=exercise, spot=100, expiry=0.2, rate=0.04)
    return frame.assign(bid=price - 0.02, ask=price + 0.02)


def test_a_large_dividend(run):
    found, notes = run("iv", QUOTES, f"--dividends {DIVIDENDS}")
    assert_allclose(found.iv, np.full(12, 0.4), atol=1e-3)
    assert "warning" not in notes
    assert "--dividends" in run("iv", QUOTES, code=1)[0].status[0]


@pytest.mark.parametrize("carry", [0.9, 2.5, -0.8])
def test_a_large_borrow_cost(run, tmp_path, carry):
    (tmp_path / "curve.csv").write_text(f"time,dividend_yield\n1,{carry:.0%}\n")
    for flags in (f"--curve {tmp_path / 'curve.csv'}", f"--dividend-yield={carry:.0%}"):
        found, notes = run("iv", quoted(carry=carry).to_csv(index=False), flags)
        assert_allclose(found.iv.dropna(), 0.4, atol=1e-6)
        assert found.iv.count() >= 8 and "warning" not in notes


def test_early_exercise_may_escape_any_part_of_a_dividend(tmp_path):
    paid = pd.DataFrame({"time": [0.1], "amount": [30.0]})
    for spot, fails in [(100, False), (85, False), (70, False), (50, True), (125, True)]:
        book = quoted(spot).assign(quantity=1)
        found = jt.risk(book, dividends=paid, dividend_model="escrowed", vol_shocks=[0])
        assert found.positions.status.str.contains("parity").any() == fails


def test_a_frame_is_judged_again_once_its_dividends_are_known(cli):
    chain, book = jt.read_chain(QUOTES), jt.read_book(QUOTES, quantity=1)
    assert chain.problem.str.contains("parity").all()
    fit = jt.calibrate_chain(chain, "bs", dividends=DIVIDENDS)
    assert_allclose(fit.model.tree.vol, 0.4, atol=1e-3)
    assert not [note for note in fit.notes if "warning" in note]
    held = jt.risk(book, dividends=DIVIDENDS, vol_shocks=[0]).positions
    assert_allclose(held.vol, np.full(12, 0.4), atol=1e-3)
    code, out, _ = cli("calibrate", QUOTES, "--model", "bs", "--dividends", DIVIDENDS)
    assert code == 0 and "12 fitted" in out
