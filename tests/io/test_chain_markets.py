"""A chain's market is plausible, or is asked for; and what does not belong is set aside."""

import numpy as np
import pandas as pd
import pytest
from conftest import sample, table
from numpy.testing import assert_allclose

import jaxtree as jt

D = "--quote-date 2026-03-02"


@pytest.mark.parametrize(
    ("number", "flags", "vols", "within"),
    [
        (67, f"{D} --rate 0", [0.30, 0.45], 0.005),
        (69, "--column spot=Price --rate 3%", [0.40], 0.03),
        (74, "--spot ZZX=80,^GSPC=5000 --rate 4%", [0.20], 0.005),
        (77, f"{D} --spot 80 --rate 4%", [0.30], 0.01),
    ],
)
def test_the_vols_of_a_sample(run, number, flags, vols, within):
    found, _ = run("iv", number, flags)
    misses = np.abs(found.iv.to_numpy()[:, None] - vols)
    assert (misses.min(axis=1) < within).all() and (misses.min(axis=0) < within).all()


@pytest.mark.parametrize(
    ("number", "flags", "spot", "vol"),
    [(68, "", 80, 0.5), (70, "--rate 0 --dividend-yield implied", 50, 0.4), (75, "", 50, 0.6)],
)
def test_the_fit_of_a_sample(cli, tmp_path, number, flags, spot, vol):
    flags = f"{D} {flags} --model surface -o {tmp_path / 'fit.json'}"
    assert cli("calibrate", sample(number), *flags.split())[0] == 0
    model = jt.load_model(tmp_path / "fit.json")
    assert_allclose(model.market.spot, spot, rtol=3e-3)
    assert_allclose(model.tree.vol_at(spot, 0.01), vol, atol=0.01)


def test_a_few_days_parity_sets_no_rate(run):
    assert "says nothing of the rate: give --rate" in run("iv", 69, "--column spot=Price", 2)[1]


def test_adjusted_contracts_are_set_aside_by_their_prices(run):
    found, _ = run("iv", 71)
    assert_allclose(found.iv.dropna(), np.full(9, 0.25), atol=0.015)  # a put is under its intrinsic
    assert_allclose(found.rate[0], 0.04, atol=0.002)
    found, _ = run("iv", 71, "--exercise european")
    assert_allclose(found.iv.dropna(), np.full(10, 0.25), atol=0.001)
    assert found.status.str.contains("adjusted").sum() == 4


def test_an_unknown_roots_month_asks_for_the_day_and_the_style(cli):
    columns = ["quote_date=BAS_DD", "price=TDD_CLSPRC", "symbol=ISU_NM", "spot=FUNDAMENTAL_CLSPRC"]
    flags = [f"--column={x}" for x in columns]
    flags += ["--symbol-format", "{root} {kind} {yyyy}{mm} {strike}"]
    code, out, err = cli("iv", sample(72), *flags)
    assert code and "--expiry" in err
    code, _, err = cli("iv", sample(72), *flags, "--expiry=2026-03-12")
    assert code and "--exercise" in err
    code, out, _ = cli("iv", sample(72), *flags, "--expiry=2026-03-12", "--exercise=european")
    assert_allclose(table(out).iv, 0.2, atol=5e-3)


def test_a_price_under_another_heading_is_asked_for(run):
    flags = f"{D} --column quantity=Holding --rate 4%"
    assert "--column price=CurrentPrice" in run("risk", 73, flags, code=2)[1]
    found, _ = run("risk", 73, f"{flags} --column price=CurrentPrice")
    assert_allclose(found.value[0], 81.90, atol=5e-3)


def test_a_time_value_is_not_taken_for_the_price(cli):
    code, out, _ = cli("risk", sample(76), *D.split(), "--rate=4%", "--column", "spot=UL Last")
    assert code == 0 and abs(table(out).value[0] - 2237) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("days", [8, 15])
def test_many_short_and_noisy_names(shared, run, days):
    chain = jt.read_chain(shared / "chains" / "spy_cboe_2025-09-25.csv")
    chain = chain.query(f"0 < expiry < {days / 365} and bid > 0 and 620 < strike < 700")
    draw, names = np.random.default_rng(days), []
    for number in range(12):
        own = chain[["kind", "strike", "expiry", "bid", "ask"]].sample(frac=0.5, random_state=draw)
        noise = (own.ask - own.bid + 0.02) * draw.normal(0, 0.5, len(own))
        own = own.assign(bid=np.maximum(own.bid + noise - 0.03, 0), ask=own.ask + noise + 0.06)
        spot = 658.05 if number % 2 else np.nan
        names.append(own.assign(underlying=f"N{number}", spot=spot, exercise="american"))
    market = pd.concat(names, ignore_index=True)
    found = jt.calibrate_market(market.assign(price=(market.bid + market.ask) / 2))
    vols = run("iv", market.to_csv(index=False))[0].query("650 < strike < 665")
    assert len(found.models) == 12
    for name, model in found.models.items():
        assert model.market.rate == 0 and abs(model.market.spot - 658.05) < 1
        assert model.market.spot == 658.05 or int(name[1:]) % 2 == 0
        own = vols[vols.underlying == name]
        assert np.nanmedian(np.abs(model.tree.vol_at(own.strike, own.expiry) - own.iv)) < 0.003
