"""We never destroy what we did not write, and reuse nothing whose inputs have changed."""

import os
import shutil

import openpyxl
import pandas as pd
import pytest
from conftest import ROOT, random_frame
from numpy.testing import assert_allclose
from oracles import black_scholes

import jaxtree as jt

BOOK = random_frame(6).assign(exercise="european", quantity=1)


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    BOOK.to_csv("book.csv", index=False)
    shutil.copy(ROOT / "examples" / "chain.csv", "chain.csv")
    (tmp_path / "paid.csv").write_text("time,amount\n0.5,1\n")
    (tmp_path / "in").mkdir()
    BOOK.to_csv("in/a.csv", index=False)
    (tmp_path / "soft.csv").symlink_to("book.csv")
    os.link("book.csv", "hard.csv")
    (tmp_path / "mine.json").write_text('{"password": "kept"}')
    jt.save_model("model.json", jt.Auto(0.2), jt.Market(100, 0.04))
    return tmp_path


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "command",
    [
        *(f"{x} book.csv -o book.csv" for x in ("price", "iv", "risk", "read", "exercise")),
        *(f"risk book.csv -o {x}" for x in ("in/../book.csv", "soft.csv", "hard.csv", "in/a.csv")),
        "risk book.csv --positions book.csv",
        "risk book.csv -o new.csv --positions ./new.csv",
        "price book.csv --dividends paid.csv -o paid.csv",
        "price book.csv --model model.json -o model.json",
        "price book.csv -o chain.csv",
        "price in -o in/a.csv",
        "explain in/a.csv book.csv -o book.csv",
        "explain book.csv book.csv --after dividends=paid.csv -o paid.csv",
        "calibrate chain.csv --model bs --residuals chain.csv",
        "calibrate chain.csv --each-underlying --summary chain.csv",
        "calibrate chain.csv --model bs -o mine.json",
    ],
)
def test_an_output_replaces_nothing_of_the_users(cli, here, command):
    before = contents(here)
    code, _, err = cli(*command.split())
    assert code == 2 and "name" in err and contents(here) == before


def test_our_own_results_are_replaced_unless_sheets_were_added(cli, here):
    for name in ("out.csv", "out.xlsx", "out.parquet") * 2:
        assert cli("price", "book.csv", "-o", name)[0] == 0
    book = openpyxl.load_workbook("out.xlsx")
    book.create_sheet("mine").append([1, 2])
    book.save("out.xlsx")
    assert cli("price", "book.csv", "-o", "out.xlsx")[0] == 2
    assert "mine" in openpyxl.load_workbook("out.xlsx").sheetnames


def test_python_saves_a_model_only_over_a_model(here):
    with pytest.raises(ValueError, match="would be lost"):
        jt.save_model("mine.json", jt.Auto(0.3), jt.Market(100, 0.04))
    jt.save_model("model.json", jt.Auto(0.3), jt.Market(100, 0.04))
    assert jt.load_model("model.json").tree.vol == 0.3


def test_a_rerun_keeps_the_users_files_in_its_folder(cli, here):
    BOOK.to_csv("in/b.csv", index=False)
    assert cli("price", "in", "-o", "out")[0] == 0
    (here / "out" / "notes.txt").write_text("mine")
    os.remove("in/b.csv")
    assert cli("price", "in", "-o", "out")[0] == 0
    assert (here / "out" / "notes.txt").read_text() == "mine"
    assert not (here / "out" / "b.csv").exists()
    (here / "out" / "a.csv").write_text("edited")
    assert cli("price", "in", "-o", "out")[0] == 2
    assert (here / "out" / "a.csv").read_text() == "edited"


def test_a_rerun_sees_an_edit_in_the_middle_of_a_long_table(cli, here):
    call = {"kind": "call", "exercise": "european", "spot": 100, "strike": 100, "expiry": 0.1}
    book = pd.DataFrame([call]).assign(rate=0.04, vol=0.2, underlying="N40")
    book.to_csv("in/a.csv", index=False)
    events = pd.DataFrame({"underlying": [f"N{n}" for n in range(80)], "time": 0.05, "move": 0.01})
    for move, is_skipped in [(0.01, False), (0.01, True), (0.09, False)]:
        events.loc[40, "move"] = move
        events.to_csv("events.csv", index=False)
        code, _, err = cli("price", "in", "-o", "out", "--events", "events.csv")
        assert code == 0 and ("skipped" in err) == is_skipped
        exact = black_scholes(1, 100, 100, 1, 0.004, 0, (0.004 + move**2) ** 0.5)
        assert_allclose(pd.read_csv("out/a.csv").price, exact)
