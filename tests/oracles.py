"""Independent pricers in plain NumPy. They share no code with the package."""

import itertools

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.linalg import lapack
from scipy.stats import norm


def black_scholes(sign, spot, strike, expiry, rate, carry, vol):
    spread = vol * np.sqrt(expiry)
    d1 = (np.log(spot / strike) + (rate - carry) * expiry) / spread + spread / 2
    asset = spot * np.exp(-carry * expiry) * norm.cdf(sign * d1)
    return sign * (asset - strike * np.exp(-rate * expiry) * norm.cdf(sign * (d1 - spread)))


def absorbed_normal_put(spot, strike, expiry, rate, carry, deviation):
    """Spot has a normal vol, and stays at 0 once there. By reflection, and parity."""
    growth = rate - carry
    spread = deviation * np.sqrt(-np.expm1(-2 * growth * expiry) / (2 * growth))
    above, below = ((x - strike * np.exp(-growth * expiry)) / spread for x in (spot, -spot))
    calls = [spread * (x * norm.cdf(x) + norm.pdf(x)) for x in (above, below)]
    return np.exp(-carry * expiry) * (calls[0] - calls[1] - spot) + strike * np.exp(-rate * expiry)


def after_one_dividend(spot, strike, expiry, rate, vol, time, amount):
    """A European call, by quadrature over spot on the dividend's date."""
    scores = np.linspace(-8, 8, 100_001)
    then = spot * np.exp((rate - vol**2 / 2) * time + vol * time**0.5 * scores)
    values = black_scholes(1, np.maximum(then - amount, 1e-12), strike, expiry - time, rate, 0, vol)
    return np.exp(-rate * time) * np.trapezoid(norm.pdf(scores) * values, scores)


def _peizer_pratt(z, n):
    exponent = (z / (n + 1 / 3 + 0.1 / (n + 1))) ** 2 * (n + 1 / 6)
    return 0.5 + np.sign(z) * np.sqrt(-np.expm1(-exponent)) / 2


def _joshi(z, n):
    k, a = (n - 1) / 2, z / np.sqrt(8)
    terms = [a, -3 * a / 8 - a**3, 25 * a / 128 + 13 * a**3 / 12 + 5 * a**5 / 6]
    terms.append(-0.1025 * a - 0.9285 * a**3 - 1.43 * a**5 - 0.5 * a**7)
    return 0.5 + sum(term / k ** (i + 0.5) for i, term in enumerate(terms))


def branches(name, spot, strike, expiry, growth, vol, steps):
    """The textbook factors and probabilities, the lowest branch first."""
    dt = expiry / steps
    g, v, h = np.exp(growth * dt), np.exp(vol**2 * dt), vol * np.sqrt(dt)
    m = (growth - vol**2 / 2) * dt
    if "Trinomial" in name:
        u = np.exp(h * np.sqrt(3))
        d, x = 1 / u, np.log(u)
        if name == "LogTrinomial":
            up, down = (((h * h + m * m) / x**2 + s * m / x) / 2 for s in (1, -1))
        else:
            one, two = g, g * g * v
            if name == "LinearTrinomial":
                one, two = 1 + growth * dt, (1 + growth * dt) ** 2 + h * h
            up = (two - (d + 1) * one + d) / ((u - 1) * (u - d))
            down = (two - (u + 1) * one + u) / ((1 - d) * (u - d))
        return [d, 1.0, u], [down, 1 - up - down, up]
    p = None
    if name in ("CRR", "LogCRR"):
        u, d, p = np.exp(h), np.exp(-h), None if name == "CRR" else 0.5 + m / (2 * h)
    elif name == "JarrowRudd":
        u, d, p = np.exp(m + h), np.exp(m - h), 0.5
    elif name == "MomentMatched":
        c = (1 / g + g * v) / 2
        u, d = c + np.sqrt(c * c - 1), c - np.sqrt(c * c - 1)
    elif name == "EqualProbability":
        u, d, p = g * (1 + np.sqrt(v - 1)), g * (1 - np.sqrt(v - 1)), 0.5
    elif name == "Trigeorgis":
        x = np.hypot(h, m)
        u, d, p = np.exp(x), np.exp(-x), 0.5 + m / (2 * x)
    elif name == "AdditiveEQP":
        x = np.sqrt(4 * h * h - 3 * m * m) / 2
        u, d, p = np.exp(m / 2 + x), np.exp(1.5 * m - x), 0.5
    elif name == "Tian":
        u, d = (g * v * (v + 1 + s * np.sqrt(v * v + 2 * v - 3)) / 2 for s in (1, -1))
    else:
        spread, invert = vol * np.sqrt(expiry), _joshi if name == "Joshi4" else _peizer_pratt
        d2 = (np.log(spot / strike) + m * steps) / spread
        p = invert(d2, steps)
        u = g * invert(d2 + spread, steps) / p
        d = (g - p * u) / (1 - p)
    p = (g - d) / (u - d) if p is None else p
    return [d, u], [1 - p, p]


def loop(name, sign, american, spot, strike, expiry, rate, carry, vol, steps, smooth=False):
    """Backward induction over the whole tree. NaN where the textbook tree has an arbitrage."""
    with np.errstate(all="ignore"):
        factors, odds = branches(name, spot, strike, expiry, rate - carry, vol, steps)
    if not (min(odds) > 0 and 0 < factors[0] < factors[-1]):
        return np.nan
    wide, dt = len(odds) - 1, expiry / steps

    def spots(level):
        gaps = np.arange(level * wide + 1) * np.log(factors[1] / factors[0])
        return spot * np.exp(np.clip(level * np.log(factors[0]) + gaps, -700, 690))

    values = np.maximum(sign * (spots(steps) - strike), 0)
    for level in reversed(range(steps)):
        count = level * wide + 1
        values = np.exp(-rate * dt) * sum(p * values[b : b + count] for b, p in enumerate(odds))
        if smooth and level == steps - 1:
            values = black_scholes(sign, spots(level), strike, dt, rate, carry, vol)
        if american:
            values = np.maximum(values, sign * (spots(level) - strike))
    return values[0]


def brogi(sign, american, spot, previous, strike, expiry, rate, carry, vol, alpha, steps, exact):
    """The paper's recursions, node by node, the highest node first."""
    dt = expiry / steps
    drift = (rate - carry) * dt
    moves = [np.array([vol * np.sqrt(dt) - alpha * (np.log(spot / previous) - drift)])]
    spots = [np.array([float(spot)])]
    for _ in range(steps):
        v, s = moves[-1], spots[-1]
        spots.append(
            np.append(s * np.exp(drift + np.minimum(v, 600)), s[-1] * np.exp(drift - v[-1]))
        )
        moves.append(np.append(v * (1 - alpha), v[-1] * (1 + alpha)))
    values = np.maximum(sign * (spots[-1] - strike), 0)
    for v, s in zip(moves[-2::-1], spots[-2::-1], strict=True):
        p = 1 / (1 + np.exp(v)) if exact else 0.5 - v / 4
        values = np.exp(-rate * dt) * (p * values[:-1] + (1 - p) * values[1:])
        if american:
            values = np.maximum(values, sign * (s - strike))
    return values[0]


def _interpolate(xs, ys, x):
    with np.errstate(over="ignore"):
        return PchipInterpolator(xs, ys)(x)


def finite_differences(
    payoff, spot, expiry, rate, vol, carry=0.0, *, american=False, exercise_times=(), dividends=(),
    escrowed=False, lower=None, upper=None, knock_in=False, rebate=0.0, watch_times=None,
    fractions=(), knots=(), jumps=(), anchor=None, nodes=1500, steps=1500,
):  # fmt: skip
    """Crank-Nicolson in log spot, restarted by implicit steps at each date.

    `rate` and `carry` may be functions of time, and `vol` of time and spot. `spot` may be an array.
    `jumps` are pairs of a time and a move. One comes after a dividend, and before any other date.
    """
    r, q = (x if callable(x) else (lambda t, x=x: x) for x in (rate, carry))
    sigma = vol if callable(vol) else lambda t, s: vol
    middle = np.log(np.mean(spot))
    reach = 6.5 * np.max([sigma(t, np.mean(spot)) for t in (0, expiry)]) * np.sqrt(expiry) + 0.3
    reach += 6 * np.sqrt(sum(move**2 for _, move in jumps))
    low, high = middle - reach - (2.5 if dividends else 0), middle + reach
    levels = [np.log(x) for x in (lower, upper, anchor) if x] or [middle]
    dx = (high - low) / nodes
    if len(levels) > 1:
        dx = abs(levels[1] - levels[0]) / np.ceil(abs(levels[1] - levels[0]) / dx)
    origin = levels[0] + (0 if watch_times is None else dx / 2)
    x = origin + dx * np.arange(np.floor((low - origin) / dx), np.ceil((high - origin) / dx))
    s = np.exp(x)
    beyond = (s <= (lower or 0) * (1 + 1e-9)) | (s >= (upper or np.inf) * (1 - 1e-9))
    fixed = beyond if watch_times is None else np.zeros_like(beyond)
    best = np.maximum(payoff(s * (1 - 1e-9)), payoff(s * (1 + 1e-9)))
    averaged = np.mean([payoff(np.exp(x + u * dx)) for u in np.arange(-19.5, 20) / 40], axis=0)

    def step(values, t, dt, theta, pinned, given):
        due = sum(d * np.exp(-r(t) * (when - t)) for when, d in dividends if when > t) * escrowed
        share = np.maximum(1 - due / s, 0)
        half = (sigma(t, s) * share) ** 2 / 2
        drift = r(t) - q(t) * share - half
        half = np.maximum(half, np.abs(drift) * dx / 2)
        below, above = half / dx**2 - drift / (2 * dx), half / dx**2 + drift / (2 * dx)
        below[[0, -1]] = above[[0, -1]] = 0
        centre = -below - above - r(t)
        change = below * np.roll(values, 1) + centre * values + above * np.roll(values, -1)
        right = np.where(pinned, given, values + (1 - theta) * dt * change)
        k = np.where(pinned, 0, theta * dt)
        return lapack.dgtsv(-(k * below)[1:], 1 - k * centre, -(k * above)[:-1], right)[3]

    def out(plain):
        return plain if knock_in else np.maximum(rebate, best) if american else rebate + 0 * s

    def on(t, times):
        return any(abs(t - when) < 1e-12 for when in times)

    def settled(t, plain, own, is_date=True):
        if american or (is_date and on(t, exercise_times)):
            plain, own = np.maximum(plain, best), own if knock_in else np.maximum(own, best)
        if watch_times is None or (is_date and on(t, watch_times)):
            own = np.where(beyond, out(plain), own)
        return plain, own

    def jumped(values, move):
        places = np.arange(-int(7 * move / dx), int(7 * move / dx) + 1) * dx
        weights = norm.pdf(places, -(move**2) / 2, move)
        wide = np.pad(values, len(places) // 2, mode="edge")
        return np.correlate(wide, weights / weights.sum(), "valid")

    plain, own = averaged, np.full_like(s, rebate) if knock_in else averaged
    events = [
        *exercise_times,
        *(t for t, _ in [*dividends, *fractions, *jumps]),
        *knots,
        *(watch_times or ()),
    ]
    dates = sorted({0.0, expiry, *(t for t in events if 0 < t < expiry)}, reverse=True)
    for end, start in itertools.pairwise(dates):
        if move := np.sqrt(sum(m**2 for t, m in jumps if on(end, [t]))):
            after = settled(end, plain, own) if end < expiry or not american else (plain, own)
            if end == expiry and watch_times is None:  # a barrier's node stands for half a cell
                edge = beyond & (np.convolve(~beyond, [1, 0, 1], "same") > 0)
                after = plain, np.where(beyond, out(plain) + edge * (own - out(plain)) / 2, own)
            plain, own = (jumped(values, move) for values in after)
        drop = sum(d for t, d in dividends if on(end, [t]))
        if np.any(drop := drop + s * sum(f for t, f in fractions if on(end, [t]))):
            own = np.where(fixed, plain if knock_in else rebate, own)
            plain, own = (_interpolate(s, v, np.maximum(s - drop, s[0])) for v in (plain, own))
        plain, own = settled(end, plain, own, is_date=not move)
        count = max(int(steps * (end - start) / expiry), 20)
        times = end - (end - start) * np.linspace(0, 1, count + 1) ** 1.5
        for number, (later, now) in enumerate(itertools.pairwise(times)):
            terms = ((now + later) / 2, later - now, 1.0 if number < 4 else 0.5)
            if knock_in:
                plain = step(plain, *terms, np.zeros_like(fixed), 0.0)
                plain = np.maximum(plain, best) if american else plain
            # A digital is exercised on all of its money side, which then acts as a boundary.
            pinned = fixed | (
                american and not knock_in and anchor is not None and own <= best + 1e-9
            ) & (best > 0)
            own = step(own, *terms, pinned, np.where(fixed, out(plain), best))
            own = np.maximum(own, best) if american and not knock_in else own
    return _interpolate(s, own, spot)


def heston(row):
    """A European by Lewis's integral along the real line, in small steps of Gauss's rule."""
    kappa, sigma, time = row.reversion, row.vol_of_vol, row.expiry
    asset, cash = (
        row.spot * np.exp(-row.dividend_yield * time),
        row.strike * np.exp(-row.rate * time),
    )

    def integrand(u):
        beta = kappa - row.correlation * sigma * (1j * u + 0.5)
        d = np.sqrt(beta**2 + sigma**2 * (u**2 + 0.25))
        g, decay = (beta - d) / (beta + d), np.exp(-d * time)
        mean = (
            kappa * row.long_variance * ((beta - d) * time - 2 * np.log((1 - g * decay) / (1 - g)))
        )
        now = row.variance * (beta - d) * (1 - decay) / (1 - g * decay)
        return np.exp(1j * u * np.log(asset / cash) + (mean + now) / sigma**2) / (u**2 + 0.25)

    places, weights = np.polynomial.legendre.leggauss(24)
    total, start = 0.0, 0.0
    while start == 0 or abs(integrand(start)) * start > 1e-12:
        turning = abs(np.angle(integrand(start + 0.01) / integrand(start))) / 0.01
        width = min(0.25 + start / 32, 8 / (turning + 1e-9))
        u = start + width * (np.arange(32)[:, None] + (places + 1) / 2)
        total, start = total + width / 2 * np.sum(integrand(u).real @ weights), start + 32 * width
    return (asset if row.kind == "call" else cash) - np.sqrt(asset * cash) / np.pi * total
