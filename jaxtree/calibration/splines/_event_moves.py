"""The moves of events, from the term structure of variance at the money.

Between two expiries, variance grows by the forward variance times the clock's years, plus the
square of each move in between. The forward variance is taken to be smooth in log time, with some
noise, as a Gaussian process; an event is what stands out from it. How smooth and how noisy is not
known, so the estimates of a grid of them are averaged by their likelihood.
"""

from __future__ import annotations

import numpy as np

from jaxtree.contracts._clock import Clock
from jaxtree.contracts._market import namespace
from jaxtree.core._pytree import Array

# As shares of the usual forward variance: how far it wanders, and one week's noise in it. Then the
# error in each expiry's variance, as a share of that.
_WANDERS, _NOISES, _ERRORS = (
    x.reshape(-1, 1, 1)
    for x in np.meshgrid(*np.geomspace([0.01, 0.002, 0.001], [1.0, 0.3, 0.05], 5).T)
)
_MEMORY, _WEEK = 3.0, 7 / 365  # the first in log time
# In years of that variance: the deviation of what each event adds, and of how they differ.
_COMMON, _OWN = 1.0, 0.03


def found_moves(clock: Clock, times: Array, variances: Array, counts: Array) -> tuple[Array, Array]:
    """All the moves, with those that were not known filled in; and each one's standard error.

    `variances` are the total ones at the money, at rising `times`. Only those that `counts` marks
    are expiries, and they come first.
    """
    xp, is_open = namespace(clock, times, variances), clock._unknown()  # noqa: SLF001
    given = xp.where(is_open | xp.isnan(clock.moves), 0.0, clock.moves)
    falls = xp.diff(1.0 * clock._due(times), axis=0, prepend=0.0)  # noqa: SLF001
    spans = xp.maximum(xp.diff(clock.years(times), prepend=0.0), 1e-5)
    gains = xp.diff(variances, prepend=0.0) - falls @ given**2
    usual = xp.maximum(xp.sum(gains * counts) / xp.sum(spans * counts), 1e-6)
    paces, loads = (
        counts * gains / spans / usual,
        counts[:, None] * falls * is_open / spans[:, None],
    )

    place = xp.log(xp.cumsum(spans) - spans / 2 + 2 * _WEEK)
    apart, both = 5**0.5 * xp.abs(place[:, None] - place) / _MEMORY, counts[:, None] * counts
    smooth = (1 + apart + apart**2 / 3) * xp.exp(-apart)  # Matern's, of order 5/2
    # An error in one expiry's variance shows in the gains on both of its sides.
    steps = (np.eye(len(times)) - np.eye(len(times), k=-1)) * variances / usual / spans[:, None]
    noise = _NOISES**2 * xp.diag(_WEEK / spans) + _ERRORS**2 * (steps @ steps.T)
    prior = _COMMON**2 + _OWN**2 * np.eye(len(given))
    around = both * (100 + _WANDERS**2 * smooth + noise) + xp.diag(1.0 - counts)
    whole = around + loads @ prior @ loads.T

    inverse = xp.linalg.inv(whole)
    likelihood = -(paces @ inverse @ paces + xp.linalg.slogdet(whole)[1]) / 2
    weights = xp.exp(likelihood - likelihood.max())[:, None]
    weights, gain = weights / weights.sum(), prior @ loads.T @ inverse
    means = gain @ paces
    squares = np.diag(prior) - xp.sum(gain * (prior @ loads.T), axis=-1)
    mean = xp.sum(weights * means, axis=0)
    error = usual * xp.sqrt(xp.sum(weights * (xp.abs(squares) + (means - mean) ** 2), axis=0))

    # No event can take more than the variance that the quotes leave for it.
    room = xp.where(counts, 0.98 * gains / xp.maximum(falls @ (1.0 * is_open), 1), np.inf)
    most = xp.min(xp.where(falls > 0, room[:, None], 1.0), axis=0)
    square = xp.maximum(xp.minimum(usual * mean, most), 1e-12)
    moves = xp.where(is_open, xp.sqrt(square), clock.moves)
    return moves, xp.where(is_open, xp.sqrt(square + error) - xp.sqrt(square), 0.0)
