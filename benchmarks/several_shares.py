"""Two and three shares, against QuantLib and a Monte Carlo in JAX, in CPU time at equal error."""

import functools
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import QuantLib as ql

import jaxtree as jt

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from shares import REFERENCE, inputs_of

BATCH, PATHS, BEST_CALL = 16, 2**17, 13.902


def seconds(job: Callable[[], Any], rounds: int = 3) -> float:
    found = []
    for _ in range(rounds + 1):
        start = time.process_time()
        jax.block_until_ready(job())
        found.append(time.process_time() - start)
    return min(found[1:])


def by_quantlib(nodes: int) -> float:
    today = ql.Settings.instance().evaluationDate = ql.Date(5, 1, 2026)
    rate, paid = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, x, ql.Actual360())) for x in (0.05, 0.1)
    )
    vol = ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, ql.Actual360())
    spot = ql.QuoteHandle(ql.SimpleQuote(100))
    share = ql.BlackScholesMertonProcess(spot, paid, rate, ql.BlackVolTermStructureHandle(vol))
    payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100))
    option = ql.BasketOption(payoff, ql.BermudanExercise([today + 120 * n for n in range(1, 10)]))
    option.setPricingEngine(ql.Fd2dBlackScholesVanillaEngine(share, share, 0, nodes, nodes, nodes))
    return option.NPV()


def andersen_and_broadie() -> None:
    call = jt.Option("call", np.full(BATCH, 100.0), 3, jt.Bermudan(np.arange(1, 10) / 3))
    inputs = jt.BestOf(call, [100, 100]), [jt.Market(100, 0.05, 0.1)] * 2
    job = functools.partial(jt.price, *inputs, jt.Correlated([jt.Auto(0.2)] * 2, 0))
    error, ours = abs(float(job()[0]) - BEST_CALL), seconds(job) / BATCH
    print(f"Andersen and Broadie's call: error {error:.4f}, {1e3 * ours:.1f} ms")
    for nodes in (100, 200, 300):
        start, error = time.process_time(), abs(by_quantlib(nodes) - BEST_CALL)
        taken = time.process_time() - start
        print(f"  QuantLib on {nodes}: error {error:.4f}, {taken / ours:.0f} times as long")


def monte_carlo(row: Any, matrix: np.ndarray) -> tuple[float, float]:
    """The seconds for one path, and a path's deviation. Paths come in antithetic pairs."""
    shares, count = range(1, len(matrix) + 1), int(row["count"])
    spots, vols, yields = (
        np.array([[row[f"{x}_{i}"]] for i in shares]) for x in ("spot", "vol", "yield")
    )
    step = row.expiry / count
    factors = vols * np.linalg.cholesky(matrix) * step**0.5
    drift = (row.rate - yields - vols**2 / 2) * step

    def period(state: Any, key: jax.Array) -> Any:
        logs, alive, total = state
        moves = factors @ jax.random.normal(key, (len(matrix), PATHS // 2))
        logs += drift + jnp.hstack([moves, -moves])
        worst, alive = logs.min(axis=0), alive * np.exp(-row.rate * step)
        ends = worst >= np.log(row.trigger)
        total += alive * (row.coupon * (worst >= np.log(row.coupon_barrier)) + 100 * ends)
        return (logs, alive * ~ends, total), None

    @jax.jit
    def pairs(key: jax.Array) -> jax.Array:
        start = jnp.log(spots) + jnp.zeros(PATHS), jnp.ones(PATHS), jnp.zeros(PATHS)
        logs, alive, total = jax.lax.scan(period, start, jax.random.split(key, count))[0]
        worst = jnp.exp(logs.min(axis=0))
        return (
            (total + alive * jnp.where(worst >= row.protection, 100, worst)).reshape(2, -1).mean(0)
        )

    job = functools.partial(pairs, jax.random.key(0))
    return seconds(job) / PATHS, float(job().std()) * 2**0.5


def note(number: int, error: float) -> None:
    row = REFERENCE.iloc[number]
    contract, markets, tree = inputs_of(row)
    markets[0] = jt.Market(np.full(BATCH, row.spot_1), row.rate, row.yield_1)
    price, greeks = (
        seconds(functools.partial(jax.jit(verb), contract, markets, tree)) / BATCH
        for verb in (jt.price, jt.greeks)
    )
    each, deviation = monte_carlo(row, tree.correlation)
    # One run for the price, theta, rho and each vega; and two for each entry of gamma.
    size = len(markets)
    theirs, bumps = each * (deviation / error) ** 2, 3 + size + size * (size + 1)
    print(
        f"Row {number}, on {len(markets)} shares: {1e3 * price:.1f} ms, and {1e3 * greeks:.0f} "
        f"with Greeks. To a standard error of {error}, the Monte Carlo takes {theirs / price:.0f} "
        f"times as long, and with {bumps} runs for Greeks {bumps * theirs / greeks:.1f}"
    )


if __name__ == "__main__":
    andersen_and_broadie()
    for number, error in ((16, 0.01), (22, 0.01), (12, 0.03), (23, 0.03)):
        note(number, error)
    print(f"Peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
