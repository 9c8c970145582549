"""The verb `calibrate`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np

from jaxtree.calibration._fit import Fit, Fitted
from jaxtree.calibration._request import Controls, FitInputs, on_host
from jaxtree.calibration._weights import WAYS
from jaxtree.calibration.local_vol._fit import fit_local_vol
from jaxtree.calibration.parameters._on_host import fit_small
from jaxtree.calibration.parameters._traced import trace_small
from jaxtree.calibration.splines._fit import fit_vol_surface, trace_vol_surface
from jaxtree.calibration.svi._fit import fit_svi
from jaxtree.contracts._market import Markets
from jaxtree.contracts._option import Contract
from jaxtree.core._alignment import require_aligned
from jaxtree.core._numerics import namespace
from jaxtree.core._promotion import usual_promotion
from jaxtree.core._pytree import Numbers, as_numbers, known
from jaxtree.runtime._devices import is_traced
from jaxtree.runtime._plan import take_apart
from jaxtree.trees._correlated import Correlated
from jaxtree.verbs._pricing import book_of

# By a tree's `fitted_by`: its fitter for concrete numbers, and for traced ones.
_FITTERS: dict[str, tuple[Callable[[FitInputs], Fit], Callable[[FitInputs], Fit] | None]] = {
    "search": (fit_small, trace_small),
    "splines": (fit_vol_surface, trace_vol_surface),
    "local vol": (fit_local_vol, None),
    "svi": (fit_svi, None),
}


def _checked(request: FitInputs) -> FitInputs:
    """With a quote for each contract."""
    book, controls = book_of(request.option, request.market, request.tree), request.controls
    shape = take_apart(book._with(quotes=request.quotes))[0].shape
    quotes = namespace(request.quotes).broadcast_to(request.quotes, shape)
    if quotes.size == 0:
        raise ValueError("there are no quotes to fit")
    if (seen := known(quotes)) is not None and (bad := ~np.isfinite(seen.ravel())).any():
        raise ValueError(
            f"quotes at index {np.argmax(bad)} is {seen.ravel()[bad][0]}: leave it out"
        )
    if controls.weights not in (None, *WAYS):
        raise ValueError(
            f"weights is {controls.weights!r}: use 'plain', 'vol', 'vega', 'spread' or an array"
        )
    if controls.weights in ("vol", "vega") and isinstance(request.tree, Correlated):
        raise ValueError(
            "a quote on several shares has no one vol: use 'plain' or 'spread' weights"
        )
    if controls.weights == "vol" and any(name.startswith("market.") for name in controls.names):
        raise ValueError("a quote's vol depends on the market: to fit that, use weights='vega'")
    return request._replace(quotes=quotes)


@usual_promotion
def calibrate(
    tree: Fitted,
    quotes: Numbers,
    option: Contract,
    market: Markets,
    *,
    fit: Sequence[str] | str | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    weights: str | Numbers = "plain",
    bid: Numbers = None,
    ask: Numbers = None,
    smoothness: float = 1.0,
    max_iterations: int = 100,
    tolerance: float | None = None,
) -> Fit[Fitted]:
    """Fit a tree's numbers to quoted prices by least squares, starting from its own. In float64.

    It works under `jax.jit`, `vmap` and `grad`, except for a `LocalVol` and an `SVI`. Derivatives
    come from the implicit function theorem, and are NaN for a fit that has not converged.

    Args:
        fit: The names of the numbers to fit. The default is `vol`, with `alpha` on Brogi's tree,
            the `vols` of a `VolCurve` or a `LocalVol`, all of `Heston`'s, and a `Correlated`'s
            `correlation`. An `SVI` has each
            expiry's five fitted, free of arbitrage. A `VolSurface` is made anew from the quotes.
            The market's are `"market.spot"`, `"market.rate"`, `"market.dividend_yield"` and
            `"market.dividends"`; `Fit.market` then holds them. A clock's are `"moves"` and
            `"closed"`; a surface finds, unasked, the moves that its clock lacks.
        bounds: The lowest and highest value, by name.
        weights: `"plain"`; `"vol"`, which fits implied vols; `"vega"`, which divides each error in
            price by its quote's vega, taken as 1% of the largest at least; `"spread"`, which
            measures it in half-spreads and needs `bid` and `ask`; or a weight for each square.
            A `VolSurface` is always fitted in vols: by spread where it has a `bid` and an `ask`,
            unless the weights are `"vol"` or `"vega"`.
        smoothness: Scales the penalty on the roughness of a `VolSurface`, a `LocalVol` or an `SVI`.
        max_iterations: How many pricings the search may make.
        tolerance: The search stops when a step gains less than this share of the cost. The
            default is 1e-11, or 0.01 for a `LocalVol`, 1e-9 for a `VolSurface` and 1e-4 for an
            `SVI`.

    >>> import jaxtree as jt
    >>> calls, market = jt.Option("call", [90, 100, 110], 1.0), jt.Market(100.0, 0.05)
    >>> fit = jt.calibrate(jt.Auto(vol=0.5), [16.70, 10.45, 6.04], calls, market)
    >>> print(fit.converged, f"{fit.tree.vol:.3f}")
    True 0.200
    """
    others = {"quotes": quotes, "weights": weights, "bid": bid, "ask": ask}
    require_aligned(option, market, tree, others=others)
    way = weights if isinstance(weights, str) else None
    numbers = {"weights": None if way is not None else weights, "bid": bid, "ask": ask}
    optional = (None if x is None else as_numbers(x, name) for name, x in numbers.items())
    names = (fit,) if isinstance(fit, str) else tuple(fit or ())
    limits = tuple((name, tuple(map(float, pair))) for name, pair in (bounds or {}).items())
    controls = Controls(names, limits, way, float(smoothness), int(max_iterations), tolerance)
    inputs = on_host((tree, as_numbers(quotes, "quotes"), option, market, *optional))
    request = FitInputs._make([*inputs, controls])
    if not is_traced(jax.tree.leaves(inputs)):
        with jax.enable_x64(True):
            request = _checked(request)
            return _FITTERS[tree.fitted_by][0](request)
    request = _checked(request)
    if (fitter := _FITTERS[tree.fitted_by][1]) is None:
        raise ValueError(
            f"{type(tree).__name__} cannot be fitted under jit, vmap or grad: fit it outside them, "
            "or fit a VolSurface, which LocalVol.from_implied takes"
        )
    return fitter(request)
