"""`calibrate_market` and `calibrate --each-underlying`, and pricing from their file of models."""

import io
import json
import pickle
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, table
from numpy.testing import assert_allclose
from oracles import black_scholes

import jaxtree as jt
from jaxtree.calibration._quick_vols import quick_vols

slow, FLAGS = pytest.mark.slow, ("--rate", "4%", "--dividend-yield", "implied")
# Spot, vol, borrow cost, expiries, strikes to each, and dividends.
NAMES = {
    "abc": (50.0, 0.3, 0.02, [0.1, 0.5], 13, []),
    "ABC": (420.0, 0.2, 0.0, [0.05, 0.25, 0.6, 1.2], 21, [(0.2, 2.0), (0.7, 2.0), (1.1, 2.5)]),
    "NA": (8.0, 0.6, 0.1, [0.3], 9, [(0.1, 0.05)]),
}
PAID = pd.DataFrame(
    [(name, *each) for name, terms in NAMES.items() for each in terms[-1]],
    columns=["underlying", "time", "amount"],
)


def chain_of(name, exercise="european"):
    spot, vol, borrow, times, strikes, paid = NAMES[name]
    expiry = np.tile(np.repeat(times, strikes), 2)
    score = np.tile(np.linspace(-1.8, 1.5, strikes), 2 * len(times))
    strike, sign = spot * np.exp(vol * expiry**0.5 * score), np.repeat([1, -1], len(expiry) // 2)
    kind, vols = np.where(sign > 0, "call", "put"), vol * (1 - 0.06 * score + 0.01 * score**2)
    if exercise == "european":
        price = black_scholes(sign, spot, strike, expiry, 0.04, borrow, vols)
    else:
        market = jt.Market(spot, 0.04, borrow, jt.Dividends(*np.transpose(paid)) if paid else None)
        price = np.asarray(
            jt.price(jt.Option(kind, strike, expiry, exercise), market, jt.Auto(vols))
        )
    terms = {"underlying": name, "kind": kind, "exercise": exercise, "spot": spot, "strike": strike}
    quotes = {"bid": price - 1e-4 * spot, "ask": price + 1e-4 * spot, "price": price}
    return pd.DataFrame(terms | {"expiry": expiry, "rate": 0.04, **quotes, "true_vol": vols})


def market(exercise="european"):
    chains = pd.concat(chain_of(name, exercise) for name in NAMES)
    return chains.sample(frac=1, random_state=0).reset_index(drop=True)


def assert_recovered(found, error):
    used = found.quotes.query("status == 'ok' and underlying in @NAMES")
    assert_allclose(used.iv, used.true_vol, atol=error)
    assert used.model.between(used.bid, used.ask).all()
    for name, terms in NAMES.items():
        assert_allclose(found.models[name].market.dividend_yield.zero_rates, terms[2], atol=error)


@pytest.fixture(scope="module")
def found():
    return jt.calibrate_market(market(), dividend_yield="implied")


def test_each_name_gets_its_own_surface_as_it_would_alone(found):
    assert_recovered(found, 1e-8)
    assert found.quotes.strike.equals(market().strike)
    summary = found.summary.set_index("underlying").loc[list(NAMES)]
    assert summary[["rows", "expiries"]].to_numpy().tolist() == [[52, 2], [168, 4], [18, 1]]
    for name, model in pickle.loads(pickle.dumps(found)).models.items():
        alone = jt.calibrate_chain(chain_of(name), "surface", dividend_yield="implied")
        strikes = model.market.spot * np.array([0.8, 1, 1.1])
        assert_allclose(model.tree.vol_at(strikes, 0.4), alone.fit.tree.vol_at(strikes, 0.4), 1e-6)
        assert model.fit["left_out"] == alone.model.fit["left_out"]


@slow
def test_americans_with_dividends_and_borrow_costs():
    chain, terms = market("american"), {"dividends": PAID, "dividend_yield": "implied"}
    assert_recovered(found := jt.calibrate_market(chain, **terms), 3e-4)
    alone = jt.calibrate_market(chain[chain.underlying == "NA"], **terms).models["NA"]
    assert_allclose(alone.tree.coefficients, found.models["NA"].tree.coefficients, rtol=1e-3)
    used = found.quotes.query("status == 'ok'").drop(columns=["rate", "spot", "status"])
    assert_allclose(jt.price_table(used, model=found.models).price, used.model, atol=1e-7)


@slow
def test_quick_vols_equal_implied_vols():
    draw = np.random.default_rng(0)
    strike, expiry, vol, rate, carry, cash = draw.uniform(
        [60, 0.02, 0.08, -0.01, 0, 0], [150, 2, 1, 0.08, 0.05, 3], (600, 6)
    ).T
    option = jt.Option(draw.choice(["call", "put"], 600), strike, expiry, "american")
    market = jt.Market(100.0, rate, carry, jt.Dividends(0.4 * expiry[:, None], cash[:, None]))
    quotes = np.round(jt.price(option, market, jt.Auto(vol)), 2)
    growth = np.exp((rate - carry) * expiry)
    levels = 100 * growth - cash * growth**0.6, np.exp(-rate * expiry)
    vols = quick_vols(np.asarray(quotes), option, market, *levels)[0]
    assert_allclose(vols, jt.implied_vol(quotes, option, market).vol, atol=1e-4)


def test_a_name_that_fails_gets_its_reason_and_stops_no_other(found):
    base = chain_of("abc")
    bad = {
        "no call and put": base.query("kind == 'call'"),
        "no usable quote": base.assign(bid=0.0),
        "spots differ": base.assign(spot=base.strike),
        "not sorted": base,
        "no quote is left": base.assign(expiry=base.expiry + 5),
        "up to 256 expiries": pd.concat(base.assign(expiry=0.1 + n / 1e4) for n in range(257)),
    }
    chain = pd.concat([market(), *(x.assign(underlying=why) for why, x in bad.items())])
    chain = pd.concat([chain, base.assign(underlying=None)])
    paid = pd.DataFrame({"underlying": "not sorted", "time": [0.3, 0.2], "amount": 1})
    mixed = jt.calibrate_market(chain, dividend_yield="implied", dividends=paid, max_expiry=2)
    reasons = mixed.summary.set_index("underlying").status
    assert all(why in reasons[why] for why in bad) and "no underlying" in reasons[""], reasons
    assert len(mixed.quotes) == len(chain) and list(mixed.models) == list(found.models)
    assert (mixed.quotes.status[len(market()) :] != "ok").all()
    assert_allclose(mixed.quotes.model[: len(market())], found.quotes.model, atol=1e-9)


def test_the_command_and_its_file_of_models(cli, tmp_path, found):
    book, models, rows, summary = (tmp_path / x for x in ("a.csv", "m.json", "r.csv", "s.csv"))
    chain = market().drop(columns=["rate", "price"])
    chain.to_csv(book, index=False)
    outputs = "-o", models, "--residuals", rows, "--summary", summary
    code, out, err = cli("calibrate", book, "--each-underlying", *FLAGS, *outputs)
    assert code == 0 and out.count("100.0%  ok") == 3 and "fitted 3 of 3" in err, err
    assert "models" in json.loads(models.read_text()) and len(pd.read_csv(summary)) == 3
    rows = pd.read_csv(rows, keep_default_na=False, na_values=[""])
    assert rows.underlying.tolist() == chain.underlying.tolist()
    assert_allclose(rows.model, found.quotes.model, atol=1e-7)
    assert jt.load_model(models)["NA"].market.spot == 8

    used = rows.query("status == 'ok'")
    held = used[["underlying", "kind", "exercise", "strike", "expiry"]].assign(quantity=2)
    pd.concat([held, held[:2].assign(underlying=["Abc", "XYZ"])]).to_csv(book, index=False)
    code, out, _ = cli("price", book, "--model", models)
    assert_allclose(table(out).price[:-2].astype(float), used.model, atol=1e-7)
    assert code == 1 and all("no model for" in status for status in table(out).status[-2:])
    assert_allclose(jt.risk(held, model=models).total.value, 2 * used.model.sum())


def test_a_folder_with_a_file_that_cannot_be_read(cli, tmp_path):
    (folder := tmp_path / "chains").mkdir()
    chain_of("abc").drop(columns="underlying").to_csv(folder / "XYZ.csv", index=False)
    chain_of("ABC").to_parquet(folder / "b.parquet")
    (folder / "c.csv").write_text("nothing,here\n1,2\n")
    outputs = "-o", tmp_path / "m.json", "--residuals", tmp_path / "r.parquet"
    code, out, _ = cli("calibrate", folder, "--each-underlying", *FLAGS, *outputs)
    assert code == 1 and "c.csv" in out and "unreadable" in out
    assert list(jt.load_model(tmp_path / "m.json")) == ["XYZ", "ABC"]
    assert len(pd.read_parquet(tmp_path / "r.parquet")) == 52 + 168
    assert "add --each-underlying" in cli("calibrate", folder)[2]


def test_another_model_for_each_name():
    found = jt.calibrate_market(market(), "bs", dividend_yield="implied", weights="vol")
    means = found.quotes.query("status == 'ok'").groupby("underlying").true_vol.mean()
    assert_allclose([found.models[name].tree.vol for name in means.index], means, rtol=1e-4)


def test_iv_finds_each_names_own_yields(cli, tmp_path):
    market().drop(columns="rate").replace({"abc": "XYZ"}).to_csv(tmp_path / "a.csv", index=False)
    out = cli("iv", tmp_path / "a.csv", *FLAGS)[1]
    solved = pd.read_csv(io.StringIO(out)).query("status == 'ok'")
    assert len(solved) > 220
    assert_allclose(solved.iv, solved.true_vol, atol=1e-6)


def test_version_5_opens():
    models = jt.load_model(ROOT / "tests" / "data" / "model_v5_many.json")
    assert list(models) == ["NA", "flat"] and models["flat"].tree.vol == 0.2
    assert_allclose(models["NA"].tree.vol_at(8, 0.3), 0.6, atol=1e-3)


@slow
def test_an_accelerators_batches_give_the_same(found):
    with jt.use_devices(jax.devices(), plan="accelerator"):
        other = jt.calibrate_market(market(), dividend_yield="implied")
    assert_allclose(other.quotes.model, found.quotes.model, atol=1e-5)


@slow
def test_workers_and_code_from_disk_give_the_same(tmp_path, found):
    market().to_csv(tmp_path / "a.csv", index=False)
    command = (
        "calibrate a.csv --each-underlying --workers 2 --residuals r.csv --dividend-yield implied"
    )
    subprocess.run([sys.executable, "-m", "jaxtree", *command.split()], cwd=tmp_path, check=True)
    assert_allclose(pd.read_csv(tmp_path / "r.csv").model, found.quotes.model, atol=1e-7)
