"""What was released keeps working, and every flag is tried."""

import numpy as np
import pandas as pd
import pytest
import released
from conftest import FLAGS_RUN, ROOT, table
from numpy.testing import assert_allclose
from oracles import black_scholes, brogi

import jaxtree as jt

CHAIN = ROOT / "examples" / "chain.csv"


def test_released_names_arguments_and_flags_are_all_still_there():
    recorded = set((ROOT / "tests" / "data" / "released.txt").read_text().splitlines())
    now = set(released.interface())
    now |= {line.partition(" = ")[0] for line in now}  # a needed argument may gain a default
    assert sorted(recorded - now) == []


@pytest.mark.last
def test_every_flag_has_served_a_command_that_ran():
    flags = {flag for command in released.COMMANDS for flag in released.flags(command)}
    assert sorted(flags - set(FLAGS_RUN.read_text().split()) - {"-h"}) == []


PUT, MARKET = jt.Option("put", 100, 1), jt.Market(100, 0.05)
ON_CRR = "--tree crr --steps 8"


@pytest.fixture
def one_put(cli, tmp_path):
    def run(flags, command="price"):
        path = tmp_path / "put.csv"
        path.write_text(
            "kind,exercise,spot,strike,expiry,rate,vol\nput,european,100,100,1,0.05,0.2\n"
        )
        code, out, err = cli(command, path, *flags.split())
        assert code == 0, err
        return table(out)

    return run


@pytest.mark.parametrize(
    ("flags", "inputs"),
    [
        ("--futures yes", (PUT, jt.Market(100, 0.05, futures=True), jt.Auto(0.2))),
        ("--device cpu", (PUT, MARKET, jt.Auto(0.2))),
        (f"--smooth {ON_CRR}", (PUT, MARKET, jt.CRR(0.2, 8, smooth=True))),
        ("--dividend-yield 2%", (PUT, jt.Market(100, 0.05, 0.02), jt.Auto(0.2))),
        (
            "--payoff cash --cash 7",
            (jt.Option("put", 100, 1, payoff=jt.CashOrNothing(7)), MARKET, jt.Auto(0.2)),
        ),
        (
            "--dividend-times 0.2;0.7 --dividend-amounts 1;2 --dividend-model escrowed",
            (
                PUT,
                jt.Market(100, 0.05, 0, jt.Dividends([0.2, 0.7], [1, 2], "escrowed")),
                jt.Auto(0.2),
            ),
        ),
        (
            f"--exercise bermudan --exercise-times 0.25;0.5 {ON_CRR}",
            (jt.Option("put", 100, 1, jt.Bermudan([0.25, 0.5])), MARKET, jt.CRR(0.2, 8)),
        ),
        (
            f"--knock out --lower 85 --upper 120 --rebate 2 --barrier-times 0.5;1 {ON_CRR}",
            (
                jt.Option("put", 100, 1, barrier=jt.Barrier("out", 85, 120, 2, [0.5, 1])),
                MARKET,
                jt.CRR(0.2, 8),
            ),
        ),
        (
            f"--extrapolate --control-variate --exercise american {ON_CRR}",
            (
                jt.Option("put", 100, 1, "american"),
                MARKET,
                jt.CRR(0.2, 8, extrapolate=True, control_variate=True),
            ),
        ),
        (
            "--tree binomial --up 1.2 --down 0.9 --steps 3 --compounding simple",
            (PUT, MARKET, jt.Binomial(1.2, 0.9, 3, "simple")),
        ),
    ],
    ids=lambda x: x.split()[0] if isinstance(x, str) else "",
)
def test_a_flag_stands_for_its_argument(one_put, flags, inputs):
    assert_allclose(one_put(flags).price, jt.price(*inputs))


def test_brogi_precision_and_extra_greeks(one_put):
    found = one_put("--tree brogi --steps 8 --alpha 0.05 --previous-spot 98 --probability linear")
    assert_allclose(found.price, brogi(-1, False, 100, 98, 100, 1, 0.05, 0, 0.2, 0.05, 8, False))
    exact = black_scholes(-1, 100, 100, 1, 0.05, 0, 0.2)
    assert 0 < abs(one_put("--precision float32").price[0] - exact) < 1e-4
    bent = [black_scholes(-1, 100, 100, 1, 0.05, 0, vol) for vol in (0.199, 0.2, 0.201)]
    assert_allclose(one_put("--extra-greeks volga").volga, np.diff(bent, 2) / 1e-6, rtol=1e-3)


def test_risk_flags(one_put, tmp_path):
    flags = "--quantity -3 --multiplier 10 --underlying ZZ --spot-shocks -0.1,0 --vol-shocks 0.05"
    found = one_put(f"{flags} --positions {tmp_path / 'held.csv'}", "risk")
    now, shocked = black_scholes(-1, np.array([100, 90]), 100, 1, 0.05, 0, np.array([0.2, 0.25]))
    assert_allclose(found.pnl.dropna().iloc[0], -30 * (shocked - now))
    assert set(found.underlying.dropna()) == {"ZZ"}
    assert_allclose(pd.read_csv(tmp_path / "held.csv").value, -30 * now)


def test_calibrate_flags(cli, tmp_path):
    def fitted(flags):
        target = tmp_path / "quotes.csv"
        code, *_ = cli("calibrate", CHAIN, "--model", "bs", "--residuals", target, *flags.split())
        return code, pd.read_csv(target).query("status == 'ok'")

    _, kept = fitted("--only call --moneyness 0.9 1.1 --min-expiry 0.1 --max-expiry 0.6")
    assert set(kept.kind) == {"call"} and kept.expiry.between(0.1, 0.6).all()
    assert (100 / kept.strike).between(0.9, 1.1).all()
    _, outside = fitted("--out-of-the-money --weights vega --smoothness 2")
    assert (outside.query("kind == 'call'").strike >= 100).all()
    assert len(fitted("--no-out-of-the-money")[1]) > len(outside)
    assert fitted("--max-iterations 1")[0] == 1


def test_encoding_boundary_and_long_names(cli, tmp_path):
    path = tmp_path / "book.csv"
    path.write_text("name,kind,exercise,spot,strike,expiry\nЩит,put,e,100,100,1\n", "cp1251")
    flags = ["--rate", 0, "--vol", 0.2, "--encoding", "cp1251", "--output", tmp_path / "out.csv"]
    assert cli("price", path, *flags)[0] == 0
    assert pd.read_csv(tmp_path / "out.csv").name[0] == "Щит"
    assert cli("show", "--boundary", "--steps", 4, "-o", tmp_path / "edge.svg")[0] == 0
    assert "Exercise boundary" in (tmp_path / "edge.svg").read_text()
