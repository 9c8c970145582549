"""Asians, lookbacks, compounds and convertibles."""

from pathlib import Path

import books
import jax
import numpy as np
import pandas as pd
import pytest
from conftest import table
from numpy.testing import assert_allclose
from oracles import black_scholes

import jaxtree as jt

slow = pytest.mark.slow
FILES = ["asians", "lookbacks", "compounds", "convertibles"]
MARKET, MONTHS = jt.Market(100, 0.05, 0.02), np.arange(1, 13) / 12


def within_tolerance(found):
    early = found.filter(like="exercise").isin(["american", "bermudan"]).any(axis=1)
    early |= found.get("face", np.nan) > 0
    return (found.price - found.value).abs() <= found.tolerance + np.where(
        early, 1e-4, 2e-5
    ) * found.spot


@pytest.mark.parametrize("name", FILES)
def test_the_quick_reference_rows(name):
    book = books.reference(name)
    if name in FILES[:2]:
        book = book.query("exercise == 'european' and strike_type == 'fixed' and not fixings > 16")
    assert within_tolerance(jt.price_table(book)).all()


@slow
@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("name", FILES)
def test_every_reference_file_as_it_stands(cli, name, precision):
    code, out, _ = cli(
        "price",
        Path(books.__file__).parent / "data" / "reference" / f"{name}.csv",
        "--precision",
        precision,
    )
    found = table(out)
    found.tolerance += 5e-5 * found.spot * (precision == "float32")
    assert code == 0 and within_tolerance(found).all()


@slow
def test_all_kinds_in_one_file_and_their_risk(cli, tmp_path):
    rows = {"asians": [8], "lookbacks": [0], "compounds": [3], "convertibles": [1]}
    parts = [books.reference(name).iloc[chosen] for name, chosen in rows.items()]
    plain = (
        parts[2]
        .iloc[:, :8]
        .assign(value=black_scholes(1, 120, 10, 0.1, 0.02, 0.06, 0.22), tolerance=0)
    )
    book = pd.concat([*parts, plain], ignore_index=True).assign(quantity=[1, 2, 3, 4, 5])
    book.to_csv(tmp_path / "mixed.csv", index=False)
    found = table(cli("price", tmp_path / "mixed.csv", "--greeks")[1])
    assert within_tolerance(found).all() and list(found.bond_floor.notna()) == [0, 0, 0, 1, 0]
    assert found.spread_rho[3] < 0
    code, out, _ = cli("risk", tmp_path / "mixed.csv", "--spot-shocks", "-0.2", "--vol-shocks", "0")
    fallen = jt.price_table(book.assign(spot=0.8 * book.spot, extreme=book.extreme.clip(upper=96)))
    assert code == 0
    assert_allclose(table(out).pnl.dropna(), book.quantity @ (fallen.price - found.price))
    found.drop(columns="vol").to_csv(tmp_path / "quoted.csv", index=False)
    assert_allclose(table(cli("iv", tmp_path / "quoted.csv")[1]).iv[:4], book.vol[:4], atol=1e-5)


def test_asians_one_fixing_parity_and_the_geometric_bound():
    option, market, vols = books.exotic("asian fixed 12 european", 64)
    terms, tree, asian = (option.strike, option.expiry), jt.Auto(vols), option.payoff
    once = jt.Asian(times=np.pad(option.expiry[:, None], ((0, 0), (0, 11)), constant_values=np.inf))
    plain = jt.price(jt.Option(option.kind, *terms), market, tree)
    assert_allclose(
        jt.price(jt.Option(option.kind, *terms, payoff=once), market, tree), plain, atol=2e-3
    )
    call, put = (
        jt.price(jt.Option([kind] * 64, *terms, payoff=asian), market, tree)
        for kind in ("call", "put")
    )
    forwards = 100 * np.exp((market.rate - market.dividend_yield)[:, None] * asian.times).sum(
        axis=1
    )
    mean = (forwards + np.nan_to_num(asian.past_count * asian.past_average)) / (
        12 + asian.past_count
    )
    assert_allclose(
        call - put, (mean - option.strike) * np.exp(-market.rate * option.expiry), atol=1e-9
    )
    geometric = jt.Asian("geometric", False, asian.times, asian.past_count, asian.past_average)
    assert np.all(
        jt.price(jt.Option("call", *terms, payoff=geometric), market, tree) <= call + 1e-6
    )


def test_lookbacks_where_the_rate_meets_the_yield():
    market = jt.Market(100, 0.05, 0.05 + np.linspace(-0.05, 0.05, 2001))
    for kind, extreme in (("call", 110), ("put", 95)):
        prices = jt.price(
            jt.Option(kind, 100, 1, payoff=jt.Lookback(extreme=extreme)), market, jt.Auto(0.3)
        )
        assert np.abs(np.diff(prices, 3)).max() < 1e-8


@slow
def test_a_convertible_is_at_least_its_floor_and_its_shares():
    bond, market, vols = books.exotic("convertible dated", 32)
    market = jt.Market(np.geomspace(5, 400, 32), market.rate, market.dividend_yield)
    free = jt.Convertible(
        100,
        bond.conversion_ratio,
        bond.expiry,
        bond.coupon_times,
        bond.coupon_amounts,
        credit_spread=bond.credit_spread,
    )
    prices, floor = jt.price(free, market, jt.Auto(vols)), jt.bond_floor(free, market)
    discounts = np.exp(-(market.rate + bond.credit_spread)[:, None] * bond.coupon_times)
    assert_allclose(floor, np.sum(bond.coupon_amounts * discounts, axis=1) + 100 * discounts[:, -1])
    shares = bond.conversion_ratio * market.spot
    assert np.all(prices >= np.maximum(floor - 1e-6, shares))
    assert np.all(jt.price(bond, market, jt.Auto(vols)) >= shares)


@slow
def test_a_european_convertible_with_no_spread_is_its_face_and_a_call():
    curve, spots = jt.Curve([1, 3, 5], [0.01, 0.04, 0.06]), np.array([60.0, 100, 150])
    market = jt.Market(spots, curve, 0.01, jt.Dividends([1, 2.5], [0.04, 0.06], "proportional"))
    found = jt.price(jt.Convertible(100, 0.8, 5, exercise="european"), market, jt.Auto(0.3))
    call = black_scholes(1, 0.8 * spots * 0.96 * 0.94, 100, 5, 0.06, 0.01, 0.3)
    assert_allclose(found, 100 * np.exp(-0.06 * 5) + call, atol=1e-3)


def american_asian(pays, steps=120):
    """Two fixings at 104 are past, and three to come in a year. Each period adds an axis."""
    up = np.exp(0.3 / (3 * steps) ** 0.5)
    chance, discount = (np.exp(0.01 / steps) - 1 / up) / (up - 1 / up), np.exp(-0.05 / 3 / steps)

    def value(spot, total, count):
        if count == 5:
            return np.maximum(pays(spot, total / 5), 0)
        for level in range(steps, -1, -1):
            spots = spot[..., None] * up ** np.arange(-level, level + 1, 2)
            if level == steps:
                values = value(spots, total[..., None] + spots, count + 1)
            else:
                values = discount * (chance * values[..., 1:] + (1 - chance) * values[..., :-1])
            values = np.maximum(values, pays(spots, total[..., None] / count))
        return values[..., 0]

    return value(np.array(100.0), np.array(208.0), 2)


@slow
@pytest.mark.parametrize("floating", [False, True])
def test_an_american_asian_between_its_fixings(floating):
    payoff = jt.Asian("arithmetic", floating, [1 / 3, 2 / 3, 1], 2, 104)
    contract = jt.Option("put" if floating else "call", 100, 1, "american", payoff)
    exact = american_asian(lambda spot, average: average - (spot if floating else 100))
    assert_allclose(jt.price(contract, MARKET, jt.Auto(0.3)), exact, atol=0.015)


@slow
def test_convertibles_that_are_simpler_contracts():
    # With no coupon or spread, it is called into shares when spot first touches the trigger.
    market = jt.Market(np.linspace(70, 129, 8), 0.04)
    bond = jt.Convertible(100, 1, 2, call_start=0, call_price=110, call_trigger=130)
    same = jt.Option(
        None, 100, 2, payoff=jax.numpy.maximum, barrier=jt.Barrier(upper=130, rebate=130)
    )
    found, exact = (jt.greeks(contract, market, jt.Auto(0.3)) for contract in (bond, same))
    assert_allclose(found.price, exact.price, atol=0.01)
    assert_allclose(found.delta, exact.delta, atol=2e-3)
    # With no interest, it is its face and an American call.
    market = jt.Market(market.spot, 0, 0, jt.Dividends([0.7, 1.7], [3, 8]))
    call = jt.price(jt.Option("call", 100, 2, "american"), market, jt.Auto(0.3))
    assert_allclose(
        jt.price(jt.Convertible(100, 1, 2), market, jt.Auto(0.3)), 100 + call, atol=0.01
    )


@slow
@pytest.mark.parametrize("name", [name for name in books.EXOTICS if "american" in name][::2])
def test_american_is_at_least_european(name):
    prices = [
        jt.price(contract, market, jt.Auto(vols))
        for contract, market, vols in (
            books.exotic(n, 16) for n in (name, name.replace("american", "european"))
        )
    ]
    puts = books.exotic(name, 16)[0].kind == "put"  # on an inner option that is worth more
    assert np.all((prices[0] >= prices[1] - 2e-3) | (puts & ("compound" in name)))


CASES = {
    "asian": jt.Option("call", 100, 1, payoff=jt.Asian(times=MONTHS)),
    "continuous asian": jt.Option("put", None, 1, payoff=jt.Asian(floating=True)),
    "bermudan asian": jt.Option("call", 100, 1, "bermudan", jt.Asian(times=MONTHS)),
    "lookback": jt.Option("call", 105, 1, payoff=jt.Lookback()),
    "dated lookback": jt.Option("put", None, 1, payoff=jt.Lookback(True, 112, MONTHS)),
    "american lookback": jt.Option("put", None, 1, "american", jt.Lookback(True, 115)),
    "compound": jt.Option("put", 8, 0.5, payoff=jt.Compound(jt.Option("call", 100, 1))),
    "american compound": jt.Option(
        "call", 5, 0.5, "american", jt.Compound(jt.Option("put", 100, 1, "american"))
    ),
    "convertible": jt.Convertible(
        100, 1, 5, np.arange(1, 11) / 2, 3, 2, 5, None, 110, [3], [105], 0.02
    ),
}


@pytest.mark.parametrize(
    "name",  # the American lookback is long to run, and its sweep makes the same bumps
    [
        n if n == "compound" else pytest.param(n, marks=slow)
        for n in CASES
        if n != "american lookback"
    ],
)
def test_greeks_against_bumps_and_smooth_gamma(name):
    spots, contract = np.linspace(90.25, 110.25, 41), CASES[name]

    def price(spot=0.0, vol=0.0, rate=0.0):
        return np.asarray(
            jt.price(contract, jt.Market(spots + spot, 0.05 + rate, 0.02), jt.Auto(0.3 + vol))
        )

    found = jt.greeks(contract, jt.Market(spots, 0.05, 0.02), jt.Auto(0.3))
    away = np.abs(spots - 105) > 2.5  # a lookback's extreme takes over from its strike there
    bumps = {
        "delta": (price(spot=1) - price(spot=-1)) / 2,
        "gamma": (price(spot=2) + price(spot=-2) - 2 * price()) / 4,
        "vega": (price(vol=0.005) - price(vol=-0.005)) / 0.01,
        "rho": (price(rate=0.002) - price(rate=-0.002)) / 0.004,
    }
    for greek, bumped in bumps.items():
        assert_allclose(
            getattr(found, greek)[away],
            bumped[away],
            atol=0.01 * np.abs(bumped).max() + 1e-9,
            err_msg=greek,
        )
    assert (
        np.abs(np.diff(found.gamma, 2)[away[1:-1]]).max() < 0.01 * np.abs(found.gamma).max() + 1e-9
    )


@slow
def test_theta_the_spread_and_the_transformations():
    def asian(gone):
        return jt.Option("call", 100, 1 - gone, payoff=jt.Asian(times=MONTHS - gone))

    def lookback(gone):
        return jt.Option("call", 95, 1 - gone, payoff=jt.Lookback())

    def bond(gone, spread=0.02):
        return jt.Convertible(
            100, 1, 5 - gone, np.arange(1, 11) / 2 - gone, 3, credit_spread=spread
        )

    tree = jt.Auto(0.3)
    for aged in (asian, lookback, bond):
        change = (jt.price(aged(0.05), MARKET, tree) - jt.price(aged(-0.05), MARKET, tree)) / 0.1
        assert_allclose(jt.greeks(aged(0), MARKET, tree).theta, change, rtol=0.01)
    wider, tighter = (jt.price(bond(0, spread), MARKET, tree) for spread in (0.021, 0.019))
    assert_allclose(jt.spread_rho(bond(0), MARKET, tree), (wider - tighter) / 0.002, rtol=0.01)
    for contract in (asian(0), bond(0), CASES["compound"]):
        slopes = jax.jit(jax.vmap(jax.grad(lambda v, c=contract: jt.price(c, MARKET, jt.Auto(v)))))(
            np.array([0.3, 0.3])
        )
        assert_allclose(slopes, float(jt.greeks(contract, MARKET, tree).vega), rtol=1e-6)
        assert_allclose(
            jt.implied_vol(jt.price(contract, MARKET, tree), contract, MARKET).vol, 0.3, atol=1e-6
        )


@slow
@pytest.mark.parametrize(
    ("payoff", "exercise", "ended", "certain"),
    [
        (jt.Asian(), "european", 10, 100 * np.expm1(0.03) / 0.03 - 90),
        (jt.Asian(), "american", 10, None),
        (jt.Lookback(), "european", 10, 100 * np.exp(0.03) - 90),
        (jt.Lookback(), "american", 10, None),
    ],
)
def test_no_life_and_no_vol(payoff, exercise, ended, certain):
    found = jt.price(jt.Option("call", 90, [0, 1], exercise, payoff), MARKET, jt.Auto([0.3, 0]))
    assert_allclose(found[0], ended, atol=1e-4)
    times = np.linspace(1e-9, 1, 1001)
    path = 100 * (
        np.expm1(0.03 * times) / (0.03 * times)
        if isinstance(payoff, jt.Asian)
        else np.exp(0.03 * times)
    )
    best = np.max((path - 90) * np.exp(-0.05 * times))
    assert_allclose(found[1], best if certain is None else certain * np.exp(-0.05), atol=0.01)


def option(payoff, **terms):
    return jt.Option("call", 100, 1, payoff=payoff, **terms)


@pytest.mark.parametrize(
    ("inputs", "words"),
    [
        (lambda: (option(jt.Asian()), MARKET, jt.CRR(0.2)), "CRR cannot price an Asian"),
        (
            lambda: (option(jt.Asian(), barrier=jt.Barrier(upper=130)),),
            "a barrier together with an Asian",
        ),
        (
            lambda: (option(jt.Lookback()), MARKET, jt.LocalVol([1], [90, 110], [[0.2, 0.2]])),
            "continuous average or extreme",
        ),
        (
            lambda: (option(jt.Asian()), jt.Market(100, 0, 0, jt.Dividends([0.5], [1]))),
            "give the fixings' times",
        ),
        (lambda: (option(jt.Compound(option(jt.Asian()))),), "inner option has a payoff"),
        (lambda: (option(jt.Compound(jt.Option("put", 100, 0.5))),), "inner expiry is 0.5"),
        (lambda: (option(jt.Asian(times=MONTHS + 0.1)),), "fixing times is 1.01"),
        (lambda: (option(jt.Asian(times=MONTHS, past_count=3)),), "past_average is nan"),
        (lambda: (option(jt.Asian(times=MONTHS, past_average=90)),), "no fixing is past"),
        (lambda: (option(jt.Asian(times=np.linspace(0, 1, 5000))),), "limit of 2,048"),
        (lambda: (option(jt.Asian(times=MONTHS)), MARKET, jt.Auto(3)), "priced up to 2.5"),
        (lambda: (option(jt.Lookback(extreme=90)),), "extreme is 90"),
        (lambda: (jt.Convertible(100, 1, 5, call_start=2),), "call_price is nan"),
        (lambda: (jt.Convertible(100, 1, 5, [1, 2, 3], [1, 2]),), "3 coupon_times but 2"),
        (lambda: (jt.Convertible(100, 1, 5, put_times=[6], put_prices=[100]),), "put_times is 6"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(inputs, words):
    with pytest.raises(ValueError, match=words):
        given = inputs()
        jt.price(*given, *(MARKET, jt.Auto(0.2))[len(given) - 1 :])


def test_another_kinds_term_fails_an_exotics_row():
    book = books.reference("compounds").iloc[[0, 1]].assign(fixings=[np.nan, 12])
    assert list(jt.price_table(book).status) == [
        "ok",
        "fixings is for a payoff that is asian or lookback, and this row's is not",
    ]
