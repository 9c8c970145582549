"""A target redemption note, whose state is an amount: the sum of the coupons so far."""

import jax.numpy as jnp
import numpy as np

import jaxtree as jt


class TargetNote(jt.Product):
    """Each coupon is a tenth of spot's excess over the strike. At the target it repays 100."""

    strike: float
    target: float

    def grid(self):
        return jnp.linspace(0, self.target, 33)

    def at_expiry(self, spot):
        return jnp.full(33, 100.0)

    def on_date(self, date, spot, held):
        coupon, left = jnp.maximum(spot - self.strike, 0) / 10, self.target - self.grid()
        goes_on = coupon + self.held_at(held, self.grid() + coupon)
        return jnp.where(spot >= self.strike + 10 * left, left + 100, goes_on)


note = TargetNote(strike=90, target=8, expiry=3, dates=np.arange(1, 13) / 4, state=1.5)
print(f"lattice    {jt.price(note, jt.Market(100, 0.04), jt.Auto(0.25)):.2f}")

moves = np.random.default_rng(0).normal((0.04 - 0.25**2 / 2) / 4, 0.25 / 2, (400_000, 12))
sums = np.minimum(1.5 + np.cumsum((100 * np.exp(moves.cumsum(1)) - 90).clip(0) / 10, 1), 8)
ended = np.append(sums[:, :-1] >= 8, np.ones((len(sums), 1)), 1)
cash = np.diff(sums, prepend=1.5) + 100 * np.diff(ended, prepend=0)
print(f"simulation {(cash @ np.exp(-0.04 * note.dates)).mean():.2f}")
