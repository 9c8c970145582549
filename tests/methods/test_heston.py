"""Heston's model, against published values, a fine grid, a plain integral and QuantLib."""

import dataclasses

import books
import jax
import numpy as np
import oracles
import pandas as pd
import pytest
import QuantLib as ql
from conftest import ROOT, table
from numpy.testing import assert_allclose

import jaxtree as jt

TREE, MARKET = jt.Heston(0.05, 2.0, 0.08, 0.7, -0.6), jt.Market(100.0, 0.05, 0.01)
BOOK, slow = books.reference("heston"), pytest.mark.slow


def european(book):
    option, market, tree = books.heston(book, "european")
    return option, dataclasses.replace(market, dividends=None), tree


def test_europeans_from_a_day_to_30_years():
    book = books.far_heston(600)
    book.loc[:19, "correlation"] = np.resize([-0.999, 0.999], 20)
    exact = [oracles.heston(row) for row in book.itertuples()]
    assert_allclose(jt.price(*european(book)), exact, rtol=0, atol=1e-8)
    plain = BOOK[BOOK.dividend_times.isna()]
    assert_allclose(jt.price(*european(plain)), plain.ref_european, rtol=0, atol=1e-7)


def test_the_formulas_edges():
    option = jt.Option(["call", "put"], [[0.0], [90.0], [1e4]], [[[0.0]], [[1e-9]], [[2.0]]])
    for tree, vol in ((jt.Heston(0.04, 0, 0.3, 0, 1), 0.2), (jt.Heston(0, 1, 0, 0.5, -1), 0)):
        assert_allclose(
            jt.price(option, MARKET, tree), jt.black_scholes(option, MARKET, vol), atol=1e-6
        )


@pytest.mark.slow
def test_americans():
    errors = np.array(jt.price(*books.heston(BOOK))) - BOOK.ref_price
    assert np.sqrt(np.mean(errors**2)) < 1e-3 and errors.abs().max() < 5e-3


@slow
@pytest.mark.long_running
def test_fresh_books_against_another_grid():
    book = pd.concat(
        [books.fresh_heston("gentle"), books.fresh_heston("wide")], keys=["gentle", "wide"]
    )[1::2]
    found = jt.greeks(*books.heston(book))
    errors = (book.ref_price - np.asarray(found.price)).abs()
    assert np.sqrt(np.mean(errors["gentle"] ** 2)) < 1.5e-3 and errors["gentle"].max() < 8e-3
    assert errors["wide"].max() < 1e-2
    # A cent from exercise, at a variance of 0.005 and a vol of vol of 2.3: no grid has settled.
    errors, unsettled = (book.ref_delta - np.asarray(found.delta)).abs(), ("wide", 457)
    assert errors.drop(unsettled).max() < 5e-3 and errors[unsettled] < 1e-2
    pays = np.where(book.kind == "call", 1, -1) * (book.spot - book.strike).to_numpy()
    assert found.gamma.min() >= 0 and (found.price >= pays).all()
    assert (found.price >= jt.price(*books.heston(book, "european")) - 1e-12).all()


def beside_the_wide_book(rows):
    """With one more row, which has so many dividends that they share its compiled code."""
    book = pd.concat([pd.DataFrame(rows), books.fresh_heston("wide")], ignore_index=True)
    book = book.iloc[[*range(len(rows)), book.dividend_times.str.len().idxmax()]]
    return books.heston(book)


@slow
@pytest.mark.long_running
def test_a_high_vol_of_vol_and_a_low_variance():
    """The values are from benchmarks/heston_reference.py."""
    names = ["kind", "strike", "rate", "dividend_yield", *books.HESTON]
    rows = [
        ("put", 100, 0.05, 0, 0.02, 1, 0.05, 2, -0.8),
        ("put", 110, 0.05, 0, 0.04, 2, 0.06, 1.5, -0.75),
        ("put", 103.5, 0.02, 0, 0.04, 0.3, 0.02, 2.5, -0.95),
        ("call", 100, 0, 0.1, 0.005, 1, 0.005, 0.4, -0.75),
    ]
    rows = pd.DataFrame(rows, columns=names).assign(spot=100.0, expiry=1.0)
    found = jt.greeks(*beside_the_wide_book(rows))
    assert_allclose(found.price[:4], [2.5506, 10.2343, 3.5627, 0.6022], atol=4e-3)
    assert_allclose(found.delta[:4], [-0.1538, -0.8483, -0.9367, 0.5689], atol=3e-3)
    assert_allclose(found.gamma[:4], [0.0352, 0.0804, 0.0555, 0.2900], rtol=0.085)
    assert found.rho[2] < 0


@slow
@pytest.mark.long_running
def test_the_hand_over_to_the_finer_grid_and_its_refusal():
    row = {"kind": "put", "strike": 100, "rate": 0.05, "dividend_yield": 0, "spot": 92.0}
    row |= dict(zip(books.HESTON, (0.02, 3, 0.06, 1, -0.7), strict=True)) | {"expiry": 1.0}
    ladder = pd.DataFrame([row] * 41).assign(vol_of_vol=np.linspace(0.6, 1.4, 41))
    prices = np.asarray(jt.price(*beside_the_wide_book(ladder)))[:-1]
    assert np.abs(np.diff(prices, 3)).max() < 2e-3
    wild = row | dict(zip(books.HESTON, (0.001, 13, 0.04, 11, 0.64), strict=True))
    with pytest.raises(ValueError, match="grids disagree"):
        jt.price(*beside_the_wide_book([wild | {"expiry": 16.0}]))


@slow
@pytest.mark.long_running
def test_europeans_with_cash_dividends_and_the_error():
    paying = BOOK[BOOK.dividend_times.notna()]
    assert_allclose(jt.price(*books.heston(paying, "european")), paying.ref_european, atol=2e-3)
    errors = np.abs(np.array(jt.price(*books.heston(BOOK))) - BOOK.ref_price)
    estimates = np.array(jt.price_error(*books.heston(BOOK, fallback=False)))
    assert np.mean(errors < 3 * estimates + BOOK.tolerance) >= 0.95 and np.median(estimates) < 3e-3


@slow
def test_fang_and_oosterlee_2011():
    put, market = jt.Option("put", 10, 0.25, "american"), jt.Market([8, 9, 10, 11, 12], 0.1)
    found = jt.price(put, market, jt.Heston(0.0625, 5, 0.16, 0.9, 0.1))
    assert_allclose(found, [2.0, 1.107621, 0.520030, 0.213677, 0.082044], atol=3e-4)


PAID = [0.2, 0.55, 1.0], [1.0, 4.0, 1.0]


@slow
@pytest.mark.parametrize(
    ("exercise", "dividends"),
    [
        ("american", jt.Dividends(*PAID, "escrowed")),
        ("american", jt.Dividends(*PAID, fractions=[0.02, 0, 0.01])),
        (jt.Bermudan([0.2, 0.4, 0.9]), jt.Dividends(*PAID)),
    ],
    ids=["escrowed", "proportional", "bermudan"],
)
def test_with_no_vol_of_vol_it_is_auto(exercise, dividends):
    option = jt.Option(["call", "put"], np.arange(70.0, 135, 8)[:, None], 1.0, exercise)
    market = jt.Market(100, jt.Curve([0.3, 2], [0.02, 0.06]), 0.01, dividends)
    tree, times = jt.Heston(0.04, 1.5, 0.09, 1e-6, -0.7), np.linspace(0, 1, 65)[1:]
    vols = jt.VolCurve(times, np.sqrt(tree.total_variance(times) / times))
    assert_allclose(
        jt.price(option, market, tree), jt.price(option, market, jt.Auto(vols)), atol=4e-3
    )


@slow
def test_a_bermudan_against_quantlib():
    row, days = next(BOOK.itertuples()), [100, 200, 300, 465]
    peer = ql.VanillaOption(
        ql.PlainVanillaPayoff(-1, 100), ql.BermudanExercise([books.TODAY + d for d in days])
    )
    peer.setPricingEngine(ql.FdHestonVanillaEngine(books.quantlib_heston(row), 200, 300, 100))
    found = jt.price(*books.heston(BOOK[:1], jt.Bermudan(np.array(days) / 365)))
    assert_allclose(found, peer.NPV(), atol=3e-3)


@slow
@pytest.mark.parametrize(("exercise", "near"), [("european", 1e-5), ("american", 0.01)])
def test_autodiff_under_jit_in_float32(exercise, near):
    option = jt.Option("put", [95.0, 108.0], 0.8, exercise)

    def value(numbers):
        return jt.price(option, MARKET, jt.Heston(*numbers)).sum()

    numbers = np.array(jax.tree.leaves(TREE))
    bumped = [(value(numbers + h) - value(numbers - h)) / 2e-4 for h in 1e-4 * np.eye(5)]
    assert_allclose(jax.grad(value)(numbers), bumped, rtol=near, atol=near)
    with jax.enable_x64(False):
        assert_allclose(jax.jit(jax.grad(value))(numbers), bumped, rtol=0.01, atol=0.01)


@slow
@pytest.mark.long_running
def test_theta_and_a_ladder_across_the_boundary_and_a_date():
    spots = np.linspace(60, 100, 401)
    found = jt.greeks(jt.Option("put", 100, 1, "american"), jt.Market(spots, 0.05), TREE)
    assert (found.price >= 100 - spots).all() and found.gamma.min() > -1e-3
    assert_allclose(np.gradient(found.price, spots)[1:-1], found.delta[1:-1], atol=0.04)
    later, sooner = (
        jt.price(jt.Option("put", 100, t, "american"), jt.Market(spots, 0.05), TREE)
        for t in (1.02, 0.98)
    )
    is_beside_the_boundary = found.price - (100 - spots) < 0.2
    errors = np.abs(found.theta - (sooner - later) / 0.04)
    assert (errors < np.where(is_beside_the_boundary, 0.3, 0.08)).all()
    times = np.linspace(0.002, 0.998, 250)[:, None]
    paying = jt.Market(100, 0.05, 0, jt.Dividends(times, np.full_like(times, 2.0)))
    assert (
        np.abs(np.diff(jt.price(jt.Option("call", 95, 1, "american"), paying, TREE), 2)).max()
        < 6e-3
    )


def test_a_continuous_average_is_refused():
    with pytest.raises(ValueError, match=r"continuous average.*give the fixings' times"):
        jt.price(jt.Option("put", 100, 1, payoff=jt.Asian()), MARKET, TREE)


def test_bad_input():
    put = jt.Option("put", 100, 1)
    with pytest.raises(ValueError, match="correlation is -60"):
        jt.price(put, MARKET, dataclasses.replace(TREE, correlation=-60))
    with pytest.raises(ValueError, match="steps is 100,000: Heston's grid takes up to 4,096"):
        jt.price(
            jt.Option("put", 100, 1, "american"), MARKET, dataclasses.replace(TREE, steps=10**5)
        )
    with pytest.raises(ValueError, match="no one vol"):
        jt.implied_vol(5, put, MARKET, TREE)
    with pytest.raises(ValueError, match="lattice cannot show Heston"):
        jt.lattice(put, MARKET, TREE)


def test_files_and_saved_models(cli, tmp_path):
    flags = "--variance 0.05 --reversion 2 --long-variance 0.08 --vol-of-vol 0.7 --correlation -0.6"
    (book := tmp_path / "a.csv").write_text("kind,exercise,strike,expiry\nput,european,100,1\n")
    jt.save_model(model := tmp_path / "a.json", TREE, MARKET)
    market = "--spot 100 --rate 5% --dividend-yield 1%"
    for more in (f"{flags} {market}", f"--tree heston {flags} {market}", f"--model {model}"):
        found = table(cli("price", book, *more.split())[1]).price[0]
        assert_allclose(found, jt.price(jt.Option("put", 100, 1), MARKET, TREE))


def test_version_3_opens():
    for name, kind in (("heston", jt.Heston), ("svi", jt.SVI)):
        model = jt.load_model(ROOT / "tests" / "data" / f"model_v3_{name}.json")
        assert isinstance(model.tree, kind) and model.market.spot == 100


@slow
def test_risk_shocks_both_vols():
    book = pd.DataFrame({"kind": ["put"], "strike": 100, "expiry": 1, "quantity": 1})
    given = {"exercise": "european", "spot": 100, "rate": 0.05, "dividend_yield": 0.01}
    cases = pd.DataFrame({"return": [0.0], "vol": [0.05]})
    found = jt.risk(book, TREE, spot_shocks=[0], vol_shocks=[0.05], scenarios=cases, **given)
    moved = jt.Heston((0.05**0.5 + 0.05) ** 2, 2, (0.08**0.5 + 0.05) ** 2, 0.7, -0.6)
    profit = jt.price(jt.Option("put", 100, 1), MARKET, moved) - found.total.value
    assert_allclose([found.pnl.iloc[0, 0], found.scenarios.pnl.iloc[0]], profit)
    assert_allclose(found.total.vega * 0.05, profit, rtol=0.03)


def quoted(exercise, strikes):
    strike, expiry = (
        x.ravel() for x in np.meshgrid(np.linspace(78, 125, strikes), [0.1, 0.3, 0.7, 1.5])
    )
    chain = pd.DataFrame({"strike": strike, "expiry": expiry, "exercise": exercise})
    chain = chain.assign(kind=np.resize(["put", "put", "call"], len(chain)), spot=100.0, rate=0.05)
    return chain, jt.Option(chain.kind, strike, expiry, exercise)


@slow
@pytest.mark.parametrize("strikes", [7, 30])
@pytest.mark.long_running
def test_known_numbers_come_back_from_american_quotes(strikes):
    chain, option = quoted("american", strikes)
    paid = pd.DataFrame({"time": [0.2, 0.6, 1.1], "amount": 1.0})
    prices = np.array(
        jt.price(option, jt.Market(100, 0.05, 0, jt.Dividends(paid.time, paid.amount)), TREE)
    )
    chain = chain.assign(price=prices, bid=prices, ask=prices + 0.02)
    found = jt.calibrate_chain(chain, "heston", dividends=paid, out_of_the_money=False)
    assert found.fit.converged
    assert_allclose(jax.tree.leaves(found.model.tree), jax.tree.leaves(TREE), rtol=1e-3)


@slow
def test_vega_to_the_quotes_equals_a_bump_and_a_refit():
    (_, option), held = quoted("european", 7), jt.Option("put", 97, 0.9)
    quotes = np.array(jt.price(option, MARKET, TREE)) + np.random.default_rng(0).normal(0, 0.02, 28)
    vega = jt.calibrate(TREE, quotes, option, MARKET).quote_vega(held, MARKET)
    up, down = (
        jt.calibrate(TREE, quotes + h * np.eye(28)[17], option, MARKET).tree for h in (0.01, -0.01)
    )
    assert_allclose(
        vega[17], (jt.price(held, MARKET, up) - jt.price(held, MARKET, down)) / 0.02, rtol=0.01
    )


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 2e-14), (np.float32, 2e-6)])
def test_complex_functions_equal_numpys(dtype, error):
    from jaxtree.methods.heston import _complex as own

    draw = np.random.default_rng(0)
    real, imag = (draw.normal(size=(2, 999)) * np.exp(draw.uniform(-9, 3, (2, 999)))).astype(dtype)
    pairs = (own.sqrt, np.sqrt), (own.exp, np.exp), (own.ln, np.log), (own.inverse, np.reciprocal)
    for ours, theirs in pairs:
        found, expected = (
            jax.jit(ours)(own.Complex(real, imag)),
            theirs(real + 1j * np.float64(imag)),
        )
        assert (abs(found.real + 1j * found.imag - expected) < error * (1 + abs(expected))).all()
