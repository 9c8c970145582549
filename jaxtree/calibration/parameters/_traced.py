"""The fit of a model of a few numbers within a JAX program, and its derivatives."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree.calibration._fit import Fit, traced_fit
from jaxtree.calibration._implicit import optimum_slopes, steps_within
from jaxtree.calibration._in_vols import in_vols
from jaxtree.calibration._request import FitInputs
from jaxtree.calibration._weights import weights_of
from jaxtree.calibration.parameters._on_host import (
    ROUND_TOLERANCE,
    SMALL_MODEL,
    TOLERANCE,
    bounds_of,
    pricer_of,
    problem_of,
    verdict_on,
)
from jaxtree.calibration.parameters._search import NO_START, Result
from jaxtree.calibration.parameters._verdict import standard_errors
from jaxtree.core._promotion import usual_promotion
from jaxtree.core._pytree import Array
from jaxtree.runtime._chain_rule import spoilt
from jaxtree.runtime._derivatives import moving, replaced
from jaxtree.runtime._precision import Constants, in_float64
from jaxtree.trees._base import ModelTree
from jaxtree.verbs._implied_vol import implied_vol

# Of each number, or of 0.01 if it is smaller. A named tree's price has kinks, not to be crossed.
_STEP, _SHORT_STEP = 2e-5, 1e-7


class _Optimum(NamedTuple):
    x: Array
    residuals: Array
    standard_errors: Array
    pricings: Array
    converged: Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _optimum(constants: Constants, *traced: Array) -> _Optimum:
    request = constants.whole(traced)
    pricer, tolerance = pricer_of(request), request.controls.tolerance or TOLERANCE
    problem, is_settled = problem_of(request, pricer), True
    result = Result.before(jnp.asarray(pricer.start), len(problem.quotes))

    def search(last: tuple, targets: Array, weights: Array) -> tuple[tuple, Array]:
        own = problem._replace(quotes=jnp.ravel(targets), scales=jnp.sqrt(weights).ravel())
        found = own.solve(pricer.with_jacobian, last[0].point.x, tolerance)
        found = found._replace(pricings=last[0].pricings + found.pricings)
        return (found, own.quotes, own.scales), found.point.prices.reshape(pricer.shaped.shape)

    last = result, problem.quotes, problem.scales
    if request.controls.weights == "vol":
        last, _, is_settled, *_ = in_vols(search, last, request, ROUND_TOLERANCE)
    else:
        last, _ = search(last, problem.quotes, problem.scales**2)
    result, problem = last[0], problem._replace(quotes=last[1], scales=last[2])
    is_good = verdict_on(result, request, problem, pricer).is_good(result.status) & is_settled
    residuals, point = result.point.prices - request.quotes.ravel(), result.point
    numbers = point.x, residuals, standard_errors(point, problem.scales)
    x, residuals, errors = (jnp.where(result.status == NO_START, np.nan, y) for y in numbers)
    return _Optimum(x, residuals, errors, result.pricings, is_good)


def _residuals(x: Array, request: FitInputs) -> Array:
    return pricer_of(request).prices(x) - request.quotes.ravel()


def _cost(x: Array, request: FitInputs) -> Array:
    if request.controls.weights != "vol":
        return jnp.sum(weights_of(request) * _residuals(x, request) ** 2)
    prices = pricer_of(request).prices(x).reshape(np.shape(request.quotes))
    vols = implied_vol(jnp.stack([prices, request.quotes]), request.option, request.market).vol
    return jnp.sum((vols[0] - vols[1]) ** 2)


@usual_promotion
def _rule(constants: Constants, traced: Sequence[Array], tangents: Sequence[Any]) -> Any:
    found, places = _optimum(constants, *traced), moving(tangents)
    points, tangents = ([each[place] for place in places] for each in (traced, tangents))
    x, request = found.x, constants.whole(traced)
    share = _STEP if isinstance(request.tree, ModelTree) else _SHORT_STEP
    steps = steps_within(bounds_of(request, pricer_of(request)), x, share)

    def moved(function: Any) -> Any:
        return lambda x, points: function(x, constants.whole(replaced(traced, places, points)))

    gradient = jax.grad(moved(_cost), (0, 1))
    slopes = optimum_slopes(lambda y: gradient(y, points), x, jnp.where(found.converged, steps, 0))
    change = spoilt(~found.converged, tangents, [jnp.ndim(y) for y in tangents]) + jnp.zeros(len(x))
    change += sum(rows @ jnp.ravel(y) for rows, y in zip(slopes, tangents, strict=True))
    residuals = jax.jvp(moved(_residuals), (x, points), (change, tangents))[1]
    errors = spoilt(jnp.ones(len(x), bool), [change], [0])  # which have no derivative here
    counts = [np.zeros((), jax.dtypes.float0)] * 2
    return found, _Optimum(change, residuals, errors, *counts)


_optimum.defjvp(_rule, symbolic_zeros=True)


def trace_small(request: FitInputs) -> Fit:
    pricer, found, errors = pricer_of(request), in_float64(_optimum, request), None
    if len(found.x) <= SMALL_MODEL:
        errors = dict(zip(pricer.names, pricer.split(found.standard_errors), strict=True))
    fitted = pricer.fitted(request.tree, found.x), pricer.fitted_market(request.market, found.x)
    residuals = found.residuals.reshape(pricer.shaped.shape)
    return traced_fit(*fitted, residuals, found.pricings, found.converged, errors)
