"""What a table's rows lack of their market, from put-call parity; and a check on what they give."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxtree.calibration._parity import (
    black_call,
    forwards_from,
    near_the_money,
)
from jaxtree.calibration._stacks import stacked_dividends
from jaxtree.contracts._market import Dividends, Market, flattened_to
from jaxtree.desk._market import (
    DISAGREES,
    ONE_SPOT,
    OWNER,
    Given,
    Implied,
    Schedules,
    markets_of,
    pairs_of,
    statuses,
)
from jaxtree.desk._recipe import Recipe
from jaxtree.io._columns import PROBLEM, Columns
from jaxtree.io._definitions import QUOTES
from jaxtree.io._quotes import quotes_of
from jaxtree.reading._exchanges import family
from jaxtree.reading._listing import listings_of, roots_of, some

_MOST_CHECKED = 200  # underlyings whose calls and puts are compared


def _quotes(columns: Columns) -> pd.DataFrame:
    quote, bid, ask, _ = quotes_of(columns)
    found = {name: columns.get(name) for name in ("kind", "exercise", "strike", "expiry")}
    found |= {name: columns.get(name, np.nan) for name in ("spot", "rate", "dividend_yield")}
    plain = np.isin(columns["payoff"], ("", "vanilla")) & columns.blank("knock")
    chain = pd.DataFrame(found).assign(price=quote, bid=bid, ask=ask, root=roots_of(columns))
    chain[PROBLEM] = columns.problems
    return chain.assign(price=chain["price"].where(~columns.bad & plain))


def _given(columns: Columns, schedules: Schedules, rows: np.ndarray, expiry: np.ndarray) -> Given:
    given = schedules.of(columns["underlying"][rows[0]], columns["quote_date"][rows[0]], expiry)
    if "dividend_times" in columns:
        longest = rows[np.argmax(expiry)]
        times, amounts = (columns[n][longest] for n in ("dividend_times", "dividend_amounts"))
        if len(times):
            return given._replace(dividends=Dividends(times, amounts, schedules.model))
    return given


def _markets(
    columns: Columns, recipe: Recipe, chain: pd.DataFrame, expiry: np.ndarray, implies_yield: bool
) -> tuple[list[Implied], np.ndarray]:
    """For each owner: its market, and whether that stands in for a stale spot."""
    schedules = Schedules(recipe, columns.conventions, pd.unique(columns["underlying"]))
    given, problems = [], {}
    for owner, rows in chain.groupby(OWNER).indices.items():
        try:
            given.append(_given(columns, schedules, chain.index.to_numpy()[rows], expiry[rows]))
        except ValueError as error:
            given, problems[owner] = [*given, Given()], str(error)
    owners = chain[OWNER].to_numpy()
    names = markets_of(chain[~np.isin(owners, list(problems))], given, implies_yield)
    # A stale spot would pass for a huge yield, and that for a reason to exercise.
    stale = [[note for note in name.notes if note.startswith(DISAGREES)] for name in names]
    is_american = np.bincount(owners, chain["exercise"] == "american") > 0
    is_stale = np.array([bool(notes) for notes in stale]) & is_american & (not implies_yield)
    if is_stale.any():
        again = markets_of(chain[is_stale[owners]].drop(columns="spot"), given, implies_yield)
        for owner in np.flatnonzero(is_stale):
            names[owner], again[owner].notes = again[owner], stale[owner] + again[owner].notes
    for owner, problem in problems.items():
        names[owner].problem = problem
    return names, is_stale


def _yields_by_root(part: pd.DataFrame, market: Market, yields: np.ndarray) -> np.ndarray:
    """Roots that share a date may settle at different hours, so each has its own forward."""
    good = part[statuses(part) == "ok"].drop(columns=OWNER)
    spot, paid = np.array([market.spot]), stacked_dividends([market.dividends])
    for root, own in good.groupby("root") if good["root"].nunique() > 1 else ():
        if len((pairs := pairs_of(own)).strike) and not pairs.american.any():
            rates = flattened_to(market.rate, pairs.expiry) + 0 * pairs.expiry
            fitted = forwards_from(pairs, spot, rates)
            known = dict(zip(fitted.expiries, fitted.yields(spot, paid), strict=True))
            better = part["expiry"].map(known).where(part["root"] == root).to_numpy(float)
            yields = np.where(np.isnan(better), yields, better)
    return yields


def _by_parity(
    columns: Columns,
    recipe: Recipe,
    chain: pd.DataFrame,
    listings: pd.DataFrame,
    implies_yield: bool,
) -> list[Implied]:
    """Put each owner's spot, rate and yield in the table. It has one of the `listings`."""
    owners, expiry = (
        chain[OWNER].to_numpy(),
        chain["expiry"].fillna(1.0).clip(lower=1e-6).to_numpy(),
    )
    is_apart = (listings["adjusted"] | listings["on_future"]).to_numpy(bool)
    chain = chain.assign(**{n: chain[n].mask(is_apart[owners]) for n in ("spot", "dividend_yield")})
    is_american = np.bincount(owners, chain["exercise"] == "american") > 0
    is_lost = is_american & ~is_apart & (np.bincount(owners, chain["spot"].notna()) == 0)
    chain["price"] = chain["price"].mask(is_lost[owners])
    names, is_stale = _markets(columns, recipe, chain, expiry, implies_yield)
    found = np.full((3, columns.count), np.nan)
    stated, places = chain["spot"].mask(is_stale[owners]).to_numpy(), chain.index.to_numpy()
    has_roots = (chain.groupby(OWNER)["root"].nunique() > 1).to_numpy()
    is_lone = np.zeros(columns.count, bool)
    for owner, rows in chain.groupby(OWNER).indices.items():
        if is_lost[owner]:
            names[
                owner
            ].problem = "spot is missing, and American quotes do not imply it: give --spot"
        if (name := names[owner]).problem:
            continue
        market, years = name.market, expiry[rows]
        rate, carry = (
            flattened_to(x, years) + 0 * years for x in (market.rate, market.dividend_yield)
        )
        spot = np.where(np.isnan(stated[rows]), market.spot, stated[rows])
        # Where each expiry has a spot of its own, its forward is still parity's.
        own = pd.Series(spot).groupby(years).transform("median").to_numpy()
        if not name.is_given and np.ptp(spot) and np.array_equal(own, spot):
            carry = carry + np.log(spot / market.spot) / years
        carry = _yields_by_root(chain.iloc[rows], market, carry) if has_roots[owner] else carry
        if listings["on_future"].iloc[owner]:
            spot, carry, part = market.spot * np.exp((rate - carry) * years), rate, chain.iloc[rows]
            paired = pairs_of(part[statuses(part) == "ok"]).expiry
            is_lone[places[rows]] = ~np.isin(part["expiry"], paired) & (part["expiry"] > 0)
            name.notes = [note for note in name.notes if not note.startswith("spot")]
            name.notes.append("each expiry's spot is its own future, from put-call parity")
        found[:, places[rows]] = rate, carry, spot
    columns.complain(is_lone, "it is on its expiry's future, which no call and put give")
    if "futures" in columns:  # whose own growth is 0
        found[1] *= columns["futures"] != "true"
    if (is_filled := ~np.isnan(found[2])).any():
        for heading, values in zip(("rate", "dividend_yield", "spot"), found, strict=True):
            columns.put(heading, values, is_filled)
    return names


def _in_need(
    columns: Columns, listings: pd.DataFrame, implies: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The rows whose stated spot is not their own, and those whose underlying has none."""
    quoted, families = any(name in columns for name in QUOTES), listings["family"].to_numpy()
    apart = ~columns.linear & (listings["adjusted"] | listings["on_future"]).to_numpy(bool)
    if apart.any():
        own_spots = list(map(family, columns.request.by_underlying.get("spot", ())))
        apart &= (columns["futures"] != "true") & ~np.isin(families, own_spots)
    if apart.any() and not (quoted and (implies or "vol" not in columns)):
        columns.note(
            f"warning: options on {some(roots_of(columns)[apart])} are on a future or an adjusted "
            "basket, and not on the underlying's spot; give that price as their spot"
        )
        apart[:] = False
    if (lacking := columns.blank("spot") & quoted).any():
        lacking = pd.Series(lacking).groupby(families).transform("all").to_numpy()
    return apart, lacking


def fill_market(columns: Columns, recipe: Recipe, *, implies: bool) -> None:
    """Take from parity what each underlying lacks. That is a rate only where one `implies` vols."""
    implies_yield = columns.request.implies_yield
    if recipe.model or (columns.linear | columns.bad).all():
        return
    listings, has_rate = listings_of(columns), "rate" in columns or recipe.curve is not None
    families, (apart, lacking) = (
        listings["family"].to_numpy(),
        _in_need(columns, listings, implies),
    )
    needed = ~columns.linear & (apart | lacking | implies_yield | (implies and not has_rate))
    if needed.any() and recipe.settlement is not None and (implies_yield or not has_rate):
        raise ValueError(
            "the forwards from put-call parity already allow for settlement: leave out "
            "--settlement, or give the rate and the yield"
        )
    if needed.any() and (has_rate or implies):
        columns.require(["kind", "strike", "expiry", "exercise"])
        chain = _quotes(columns)[needed]
        parts = chain.groupby([families[needed], chain["exercise"] == "american"])
        chain[OWNER] = owners = parts.ngroup().to_numpy()
        firsts = chain.index[np.unique(owners, return_index=True)[1]]
        names = _by_parity(columns, recipe, chain, listings.iloc[firsts], implies_yield)
        problems = np.full(len(names), "", object)
        for owner, (name, first) in enumerate(zip(names, firsts, strict=True)):
            for note in () if name.problem else name.notes:
                start, label = "warning: " * note.startswith("warning: "), f"{families[first]}: "
                columns.note(start + label * (len(names) > 1) + note[len(start) :])
            if not (lacking[first] and (has_rate or "spot" in name.problem)):  # a missing spot
                problems[owner] = name.problem
        if len(names) == 1 and problems[0] and len(chain) == (~columns.linear).sum():
            raise ValueError(problems[0])
        reasons = np.full(columns.count, "", object)
        reasons[needed] = problems[owners]
        columns.complain(reasons != "", "{}", reasons)
    columns.require(["spot"])
    if "underlying" in columns:
        columns.complain(columns.blank("spot"), "spot is missing: give --spot {}=PRICE", families)


def contradiction(chain: pd.DataFrame, spot: float) -> str | None:
    """A warning if, by their `iv`, calls and puts disagree beyond their spreads."""
    good = chain[chain["iv"] > 0]
    if good["kind"].nunique() < 2 or not len((prices := pairs_of(good)).strike):
        return None
    pairs = pairs_of(good, "iv").take(near_the_money(prices))
    call, put = black_call(spot, pairs.strike, np.stack(pairs[3:5]) * np.sqrt(pairs.expiry))
    gaps = pd.DataFrame(
        {"gap": call - put, "half_spread": pairs.half_spread, "vols": pairs.call - pairs.put}
    )
    gaps = gaps.groupby(pairs.expiry).median()
    wrong = gaps[gaps["gap"].abs() > gaps["half_spread"]]
    if len(wrong) < len(gaps) / 3:
        return None
    points = 100 * wrong["vols"].abs().median()
    return (
        f"put-call parity contradicts the assumed dividend yield: at {len(wrong)} of {len(gaps)} "
        f"expiries, calls' and puts' vols are about {points:.1f} points apart; "
        "--dividend-yield implied fits each expiry's"
    )


def check_parity(columns: Columns, vols: np.ndarray) -> None:
    """For a table whose rates and yields were given."""
    if (families := listings_of(columns)["family"]).nunique() > _MOST_CHECKED:
        return
    chain = _quotes(columns).assign(iv=vols)
    for (name, _), part in chain.groupby(
        [families.to_numpy(), columns["quote_date"]], dropna=False
    ):
        one_spot = part["spot"].max() <= ONE_SPOT * part["spot"].min()
        if one_spot and (found := contradiction(part, part["spot"].median())):
            columns.note("warning: " + f"{name}: " * (families.nunique() > 1) + found)
