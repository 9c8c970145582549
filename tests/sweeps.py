"""Three checks that need no oracle, on seeded books that are realistic but full of ties.

A new method joins them by getting a book in `BOOKS`. `python tests/sweeps.py [COUNT [BOOK ...]]`
prints each book's worst errors, in the units of `scaled`.
"""

import dataclasses
import sys
from types import SimpleNamespace
from typing import NamedTuple

import jax
import numpy as np

import jaxtree as jt
from jaxtree.methods import _routing as routing
from jaxtree.runtime._evaluate import run
from jaxtree.runtime._plan import NOTES, flattened, take_apart
from jaxtree.verbs._pricing import book_of, price_plan

DAY = 1 / 365


class Draw:
    def __init__(self, count, seed):
        self.count, self.random = count, np.random.default_rng(seed)

    def between(self, low, high):
        return self.random.uniform(low, high, self.count)

    def one_of(self, *choices):
        """Each is one value, or one for each contract."""
        choices = np.array([np.broadcast_to(choice, self.count) for choice in choices])
        return choices[self.random.integers(len(choices), size=self.count), np.arange(self.count)]

    def tied(self, usual, *ties):
        """The usual value, but for a third of the contracts."""
        return self.one_of(usual, usual, self.one_of(*ties))

    def terms(self, shortest=2 * DAY, longest=3.0, highest=0.7):
        expiry = np.exp(self.between(np.log(shortest), np.log(longest)))
        vol, rate = self.between(0.1, highest), self.tied(self.between(-0.01, 0.08), 0.0)
        strike = 100 * np.exp(vol * expiry**0.5 * self.between(-2, 2))
        return SimpleNamespace(
            kind=self.one_of("call", "put"),
            strike=self.tied(strike, 100.0),
            expiry=expiry,
            vol=vol,
            market=jt.Market(
                np.full(self.count, 100.0), rate, self.tied(self.between(0, 0.05), 0.0, rate)
            ),
        )

    def dates(self, expiry, count=4):
        """Rising. Some are tomorrow, on expiry or the day before, or the same as the one before."""
        times = [
            self.tied(expiry * self.between(0.02, 1), DAY, expiry, expiry - DAY)
            for _ in range(count - 1)
        ]
        return np.sort([*times, self.tied(expiry * self.between(0.02, 1), times[0])], axis=0).T

    def paying(self, t, times=None, model="spot_drop"):
        times = self.dates(t.expiry) if times is None else times
        amounts = self.tied(self.between(0.1, 1.5), 5.0)[:, None] * np.ones(times.shape)
        return dataclasses.replace(t.market, dividends=jt.Dividends(times, amounts, model))


def option(t, *terms, **more):
    return jt.Option(t.kind, t.strike, t.expiry, *terms, **more)


def european(draw):
    t = draw.terms(longest=30)
    return option(t), t.market, jt.Auto(t.vol)


def ended_or_certain(draw):
    t, ended = draw.terms(), draw.one_of(True, False)
    t.strike, t.expiry = draw.one_of(70.0, 140.0), np.where(ended, 0.0, t.expiry)
    return option(t, "american"), t.market, jt.Auto(t.vol * ended)


def american(draw):
    t = draw.terms(longest=15)
    return option(t, "american"), t.market, jt.Auto(t.vol)


def two_boundaries(draw):
    t, low = draw.terms(0.1, 5), draw.between(-0.03, -0.002)
    high = low * draw.between(0.3, 0.95)
    rates = np.where(t.kind == "put", [high, low], [low, high])
    return option(t, "american"), jt.Market(t.market.spot, *rates), jt.Auto(t.vol)


def on_steps(draw):
    t = draw.terms(longest=2, highest=0.5)
    return option(t, "american"), t.market, jt.Auto(t.vol, steps=160)


def barriers(draw, t, **terms):
    near = t.vol * t.expiry**0.5
    lower, upper = (100 * np.exp(side * near * draw.between(0.3, 2.5)) for side in (-1, 1))
    # Some are on the strike.
    lower = draw.tied(lower, 0.0, np.where(t.strike < lower, t.strike, lower))
    upper = np.where(lower > 0, draw.one_of(upper, np.inf), np.maximum(t.strike, upper))
    return jt.Barrier(draw.one_of("in", "out"), lower, upper, draw.one_of(0.0, 1.0), **terms)


def barrier(draw):
    t = draw.terms()
    return option(t, barrier=barriers(draw, t)), t.market, jt.Auto(t.vol)


def listed(draw):
    t = draw.terms()
    return option(t, draw.one_of("american", "european")), draw.paying(t), jt.Auto(t.vol)


def bermudan(draw):
    t = draw.terms(0.1)
    paid = draw.dates(t.expiry)
    dates = np.sort(np.where(draw.one_of(True, False)[:, None], paid, draw.dates(t.expiry)))
    return option(t, jt.Bermudan(dates)), draw.paying(t, paid), jt.Auto(t.vol)


def local_vol(draw):
    t, spots = draw.terms(0.05, highest=0.3), np.geomspace(40, 250, 15)
    vols = np.array([[0.3], [0.25], [0.22]]) * (spots / 100) ** -0.4
    t.expiry = draw.tied(t.expiry, 0.25, 1.0)
    return option(t, "american"), draw.paying(t), jt.LocalVol([0.25, 1, 2], spots, vols)


def american_barrier(draw):
    t = draw.terms(0.05)
    return option(t, "american", barrier=barriers(draw, t)), t.market, jt.Auto(t.vol)


def watched_digital(draw):
    t = draw.terms(0.1)
    dates = t.expiry[:, None] * np.arange(1, 5) / 4
    terms = {"payoff": jt.CashOrNothing(10), "barrier": barriers(draw, t, times=dates)}
    return option(t, **terms), draw.paying(t, dates), jt.Auto(t.vol)


def compound(exercise):
    def book(draw):
        t = draw.terms(0.1)
        inner = option(t, exercise)
        expiry = t.expiry * draw.tied(draw.between(0.05, 1), 1.0, 0.999)
        strike = 100 * t.vol * t.expiry**0.5 * draw.between(0.05, 1)
        styles = draw.one_of("european", exercise) if exercise == "american" else exercise
        outer = jt.Option(draw.one_of("call", "put"), strike, expiry, styles, jt.Compound(inner))
        return outer, t.market, jt.Auto(t.vol)

    return book


def convertible(draw):
    t, gone = draw.terms(highest=0.6), draw.tied(draw.between(0, 0.45), 0.0)
    coupons = np.arange(9) / 2 - gone[:, None]
    ratio, price = draw.tied(draw.between(0.6, 1.2), 1.0), draw.tied(draw.between(101, 115), 100.0)
    opens = draw.tied(draw.between(0.1, 3), DAY, coupons[:, 4], -1.0)
    bond = jt.Convertible(
        100,
        ratio,
        coupons[:, -1],
        coupons,
        draw.tied(draw.between(0, 1.5), 0.0)[:, None],
        call_start=opens,
        call_price=price,
        call_trigger=draw.one_of(0.0, 130.0, 130.0, price) / ratio,
        put_times=coupons[:, 4:5],
        put_prices=draw.one_of(90.0, 100.0)[:, None],
        credit_spread=draw.tied(draw.between(0, 0.04), 0.0),
    )
    market = jt.Market(draw.between(60, 125), draw.between(0.03, 0.07), t.market.dividend_yield / 2)
    return bond, market, jt.Auto(t.vol + 0.05)


def asian(exercise, floating=False):
    def book(draw):
        t, late = draw.terms(0.08, 5, 0.6), draw.one_of(0.0, 0.0, 0.8)
        times = t.expiry[:, None] * (late[:, None] + np.outer(1 - late, np.arange(1, 13) / 12))
        past = draw.one_of(0, 0, 5, 220)
        average = np.where(past > 0, draw.tied(draw.between(85, 115), 100.0, t.strike), np.nan)
        payoff = jt.Asian("arithmetic", floating, times, past, average)
        return option(t, exercise, payoff), t.market, jt.Auto(t.vol)

    return book


def lookback(exercise, fixings):
    def book(draw):
        t = draw.terms(0.08, 3, 0.6)
        side = np.where(t.kind == "call", -1, 1)
        extreme = 100 * np.exp(side * t.vol * t.expiry**0.5 * draw.between(0.05, 1))
        times = t.expiry[:, None] * np.arange(1, 13) / 12 if fixings else None
        return option(t, exercise, jt.Lookback(True, extreme, times)), t.market, jt.Auto(t.vol)

    return book


def named(tree, exercise="american", steps=64, dividends=False):
    def book(draw):
        t = draw.terms(0.05)
        style = jt.Bermudan(draw.dates(t.expiry)) if exercise == "bermudan" else exercise
        market = draw.paying(t, model="escrowed") if dividends else t.market
        return option(t, style), market, tree(t.vol + 0.05, steps=steps)

    return book


def heston(exercise):
    def book(draw):
        t = draw.terms(0.03, 2, 0.5)
        later = draw.tied(t.vol * draw.between(0.6, 1.5), t.vol)
        pace, doubt = draw.tied(draw.between(0.5, 5), 0.0), draw.tied(draw.between(0.1, 1), 0.0)
        tree = jt.Heston(t.vol**2, pace, later**2, doubt, draw.tied(draw.between(-0.9, 0.4), 0.0))
        return option(t, exercise), draw.paying(t) if exercise == "american" else t.market, tree

    return book


def jumps(exercise):
    def book(draw):
        t, size = draw.terms(0.05, 2.5, 0.5), draw.tied(draw.between(0.02, 0.2), 0.0)
        often = draw.tied(draw.between(0.1, 3), 0.0)
        tree = jt.Merton(t.vol + 0.05, often, draw.between(-0.2, 0.05), size)
        return option(t, exercise), t.market, tree

    return book


def with_dividends(make):
    def book(draw):
        contract, market, tree = make(draw)
        times = contract.expiry[:, None] * np.array([0.3, 0.75])
        return contract, draw.paying(SimpleNamespace(market=market), times), tree

    return book


def employee(draw):
    t = draw.terms(0.05, 10, 0.6)
    vesting = draw.tied(t.expiry * draw.between(0, 0.7), 0.0, DAY, t.expiry - DAY)
    terms = draw.tied(draw.between(0, 0.3), 0.0), draw.between(1.2, 4)
    return jt.EmployeeOption(t.strike, t.expiry, vesting, *terms), t.market, jt.Auto(t.vol)


def smile(draw):
    t, times = draw.terms(), np.array([0.25, 1.0])
    t.expiry = draw.tied(t.expiry, *times)
    tree = jt.SVI(times, [101.0, 104.0], [0.005, 0.025], [0.05, 0.1], -0.5, 0.02, [0.1, 0.2])
    return option(t, "american"), t.market, tree


class Limits(NamedTuple):
    """The worst that each check may find: in the price, and in any Greek."""

    single: tuple = (5e-6, 5e-3)
    finer: tuple = (1e-5, 2e-3)
    bumped: tuple = (0, 1e-3)


class Swept(NamedTuple):
    method: str  # which some of the book must reach
    make: object
    limits: Limits = Limits()
    is_quick: bool = True
    is_hard: bool = False  # whether the tests sweep its rare methods too, as the script does


def _brogi(vol, steps):
    return jt.Brogi(vol, 1e-6, 100.0, steps)


LATTICE = Limits((1e-5, 0.02), (5e-5, 0.01), (0, 0.01))
# A call at par puts the cash part's jump on the barrier.
BOND = LATTICE._replace(single=(1e-5, 0.05), finer=(2e-4, 0.01))
# An exercise boundary within a cell or two of a barrier; or one that dates stand in for.
EARLY = LATTICE._replace(finer=(1e-4, 0.03))
# Fixings that all come late, far from the money, where a cell is wide beside their steps.
LATE = EARLY._replace(finer=(2.5e-4, 0.01))
# A named tree's error is of first order, with a sawtooth; on a tooth, rounding picks the side.
NAMED = Limits((2e-6, 0.1), (1e-2, 0.2), (0, 0.2))

BOOKS = {
    "european": Swept("BlackScholes", european),
    "ended or certain": Swept("Limits", ended_or_certain),
    "american": Swept("ExerciseBoundary", american, is_hard=True),
    "two boundaries": Swept("TwoBoundaries", two_boundaries, is_hard=True),
    "on steps": Swept("PremiumLattice", on_steps, LATTICE),
    "barrier": Swept("BarrierFormula", barrier),
    "listed": Swept("CallOrPut", listed, LATTICE, is_hard=True),
    "bermudan": Swept("CallOrPut", bermudan, LATTICE, is_quick=False),
    "local vol": Swept("CallOrPut", local_vol, LATTICE, is_quick=False),
    "american barrier": Swept("BarrierOrPayoff", american_barrier, EARLY),
    "watched digital": Swept(
        "BarrierOrPayoff", watched_digital, LATTICE, is_quick=False, is_hard=True
    ),
    "european compound": Swept("Geske", compound("european")),
    "compound": Swept("OptionOnOption", compound("american"), LATTICE),
    "convertible": Swept("ConvertibleBond", convertible, BOND),
    "employee": Swept("OwnRules", employee, LATTICE),
    "asian": Swept("EuropeanAsian", asian("european")),
    "floating asian": Swept("EuropeanAsian", asian("european", True), is_quick=False),
    "bermudan asian": Swept("EarlyAsian", asian("bermudan"), LATE),
    "lookback": Swept("EuropeanLookback", lookback("european", False)),
    "bermudan lookback": Swept("EarlyLookback", lookback("bermudan", True), EARLY),
    "american lookback": Swept("EarlyLookback", lookback("american", False), EARLY, is_quick=False),
    "heston": Swept("HestonFormula", heston("european")),
    "american heston": Swept("HestonGrid", heston("american"), EARLY),
    "jumps": Swept("JumpFormula", jumps("european")),
    "american jumps": Swept("FourierSteps", jumps("american"), EARLY),
    "paying asian": Swept("AsianByRules", with_dividends(asian("european")), LATTICE),
    "paying lookback": Swept(
        "LookbackByRules", with_dividends(lookback("european", True)), LATTICE
    ),
    "paying compound": Swept("CompoundByRules", with_dividends(compound("european")), LATTICE),
    "svi": Swept("ExerciseBoundary", smile, is_quick=False),
    "summed": Swept("SummedLattice", named(jt.LeisenReimer, "european"), NAMED),
    "even": Swept("EvenLattice", named(jt.CRR), NAMED),
    "uneven": Swept("UnevenLattice", named(_brogi), NAMED),
    "termed": Swept("TermedLattice", named(jt.Trinomial, "bermudan"), NAMED),
    "plain": Swept("PlainLattice", named(jt.CRR, "european", 31, dividends=True), NAMED),
}


def method_names():
    """Of every method that any tree has."""
    trees = (
        jt.Auto(0.2),
        jt.Auto(0.2, 64),
        jt.CRR(0.2, 64),
        _brogi(0.2, 64),
        jt.Heston(0.04, 1, 0.04, 0.5, 0),
        jt.Merton(0.2, 1, 0, 0.1),
    )
    return {method.name for tree in trees for method in routing._candidates(tree)}


def methods_reached(inputs):
    book = book_of(*inputs)
    shaped, leaves = take_apart(book)
    costs = jax.jit(routing.choose)(shaped.layout.batch(flattened(shaped, leaves)))
    taken = np.asarray(costs)[:, NOTES:].any(axis=0)
    return {method.name for method, on in zip(routing.methods(book), taken, strict=True) if on}


def greeks(inputs):
    return np.array(jt.greeks(*inputs)[:6], float)


def usual(inputs):
    """The contracts that need none of the rare methods, each of which is slow to compile."""
    contract, market, tree = inputs
    if not hasattr(tree, "fallback"):
        return inputs
    book = book_of(contract, market, tree._with(fallback=False))
    kept = run(price_plan(book).checks_alone, *take_apart(book))[1][:, 0] == 0
    return jax.tree.map(lambda x: x[kept] if np.shape(x)[:1] == kept.shape else x, inputs)


def scaled(inputs, errors):
    """[Greek, contract], each in its natural size: as what it adds to the price over a life."""
    contract, market, tree = inputs
    life = np.maximum(contract.expiry, DAY)
    vol = np.maximum(getattr(tree, "vol", 0.25), 0.05)
    deviation = market.spot * vol * life**0.5
    money = np.maximum(market.spot, contract.strike)
    sizes = money, 1, 1 / deviation, deviation / life, deviation / vol, market.spot * life
    errors[5] *= market.rate != 0  # there early exercise begins to pay, and rho has two values
    return np.abs(errors) / np.array(np.broadcast_arrays(*sizes))


def prices(inputs):
    """As the first row of `greeks`, which take three times as long to compile."""
    return np.array(jt.price(*inputs), float) * np.eye(6, 1)


def in_single(inputs):
    with jax.enable_x64(False):
        return greeks(inputs)


def against_finer(inputs, method, verb=greeks):
    contract, market, tree = inputs
    tree = book_of(*inputs).tree if isinstance(tree, jt.SVI) else tree
    steps = 4 * (tree.steps or {"HestonGrid": 64, "FourierSteps": 96}.get(method, 192))
    more = {"tolerance": 1e-7} if "Boundar" in method else {"steps": steps}
    return scaled(inputs, verb(inputs) - verb((contract, market, tree._with(**more))))


def against_bumps(inputs, found, verb=greeks):
    """How far each Greek lies outside the differences on its two sides, which a kink parts."""
    contract, market, tree = inputs
    here, errors = verb(inputs), np.zeros_like(found)
    field = "vol" if hasattr(tree, "vol") else "vols"

    def with_vol(change):
        if isinstance(tree, jt.Heston | jt.SVI):
            return tree.with_vol_shock(change, contract.expiry, 0.0)
        return tree._with(**{field: abs(vars(tree)[field] + change)})

    step = 0.02 * market.spot * getattr(tree, "vol", 0.25) * contract.expiry**0.5 + 1e-3

    def slopes(size, moved):
        return np.sort([(verb(moved(h)) - here) / h for h in (size, -size)], axis=0)

    by_spot = slopes(step, lambda h: (contract, market._with(spot=market.spot + h), tree))
    by_vol = slopes(2e-3, lambda h: (contract, market, with_vol(h)))
    # Beyond a smile's expiries its centre moves with the rate, but rho holds the vol still.
    held = book_of(*inputs).tree if isinstance(tree, jt.SVI) else tree
    by_rate = slopes(5e-4, lambda h: (contract, market._with(rate=market.rate + h), held))
    sides = {1: by_spot[:, 0], 4: by_vol[:, 0], 5: by_rate[:, 0]}
    for greek, bounds in (sides | ({2: by_spot[:, 1]} if verb is greeks else {})).items():
        errors[greek] = found[greek] - np.clip(found[greek], *bounds)
    return scaled(inputs, errors)


def in_full(inputs, method):
    return {
        "single": scaled(inputs, in_single(inputs) - greeks(inputs)),
        "finer": against_finer(inputs, method),
        "bumped": against_bumps(inputs, greeks(inputs)),
    }


def in_brief(inputs, method):
    """With one compilation of Greeks, not three: float32's meet the bumps of float64's price."""
    single = in_single(inputs)
    return {
        "single": scaled(inputs, single * np.eye(6, 1) - prices(inputs)),
        "finer": against_finer(inputs, method, prices),
        "bumped": against_bumps(inputs, single, prices),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jt.enable_cache()
    for name in sys.argv[2:] or BOOKS:
        inputs = BOOKS[name].make(Draw(int(sys.argv[1]) if sys.argv[1:] else 256, seed=1))
        for label, errors in in_full(inputs, BOOKS[name].method).items():
            cells = (f"{row.max():.0e} at {row.argmax():<4}" for row in errors)
            print(f"{name:18} {label:8}", *cells, flush=True)
