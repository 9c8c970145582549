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
from jaxtree.core._notes import Flag, Note, code_of, note, problem, warning
from jaxtree.desk._recipe import Recipe
from jaxtree.desk.tables._failures import NO_SPOT
from jaxtree.desk.tables._market import (
    ONE_SPOT,
    OWNER,
    Given,
    Implied,
    Schedules,
    markets_of,
    pairs_of,
    statuses,
)
from jaxtree.io._definitions import QUOTES
from jaxtree.io.columns._exchanges import family
from jaxtree.io.columns._quotes import quotes_of
from jaxtree.io.columns._table import PROBLEM, Columns
from jaxtree.io.formats._cells import mapped
from jaxtree.io.meaning._listing import listings_of, roots_of, some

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
) -> list[Implied]:
    """For each owner."""
    schedules = Schedules(recipe, columns.conventions, pd.unique(columns["underlying"]))
    given, problems = [], {}
    for owner, rows in chain.groupby(OWNER).indices.items():
        try:
            given.append(_given(columns, schedules, chain.index.to_numpy()[rows], expiry[rows]))
        except ValueError as error:
            given, problems[owner] = [*given, Given()], str(error)
    owners = chain[OWNER].to_numpy()
    sound = chain[~np.isin(owners, list(problems))]
    names = markets_of(sound, given, implies_yield, columns.request.gives("spot"))
    for owner, cause in problems.items():
        names[owner].problem = cause
    return names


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
    are_checked: np.ndarray,
) -> list[Implied]:
    """Put each owner's spot, rate and yield in the table. It has one of the `listings`.

    Some `are_checked` and no more: they keep all that is stated, but for a stale spot.
    """
    owners, expiry = (
        chain[OWNER].to_numpy(),
        chain["expiry"].fillna(1.0).clip(lower=1e-6).to_numpy(),
    )
    is_apart = (listings["adjusted"] | listings["on_future"]).to_numpy(bool)
    chain = chain.assign(**{n: chain[n].mask(is_apart[owners]) for n in ("spot", "dividend_yield")})
    names = _markets(columns, recipe, chain, expiry, columns.request.implies_yield)
    is_stale = np.array([name.is_stale for name in names])
    found = np.full((3, columns.count), np.nan)
    stated, places = chain["spot"].mask(is_stale[owners]).to_numpy(), chain.index.to_numpy()
    has_roots = (chain.groupby(OWNER)["root"].nunique() > 1).to_numpy()
    is_lone, checked_spots = np.zeros(columns.count, bool), np.full(columns.count, np.nan)
    for owner, rows in chain.groupby(OWNER).indices.items():
        name = names[owner]
        if are_checked[owner]:
            name.problem, name.notes = "", [x for x in name.notes if x.code == "stale spot"]
            checked_spots[places[rows]] = name.spot if name.is_stale else np.nan
        if name.problem or are_checked[owner]:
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
            name.notes = [each for each in name.notes if each.code != "spot by parity"]
            name.notes.append(
                note("own futures", "each expiry's spot is its own future, from put-call parity")
            )
        found[:, places[rows]] = rate, carry, spot
    columns.complain(is_lone, "it is on its expiry's future, which no call and put give")
    columns.put("spot", checked_spots, ~np.isnan(checked_spots))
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
        columns.warn(
            "not on spot",
            "options on {names} are on a future or an adjusted basket, and not on the "
            "underlying's spot; give that price as their spot",
            names=some(roots_of(columns)[apart]),
        )
        apart[:] = False
    if (lacking := columns.blank("spot") & quoted).any():
        lacking = pd.Series(lacking).groupby(families).transform("all").to_numpy()
    return apart, lacking


def _is_one_chain(columns: Columns, families: np.ndarray) -> bool:
    """Whether these are markets' quotes of one day, with one spot for each underlying."""
    if (
        "bid" not in columns
        or "futures" in columns
        or len(pd.unique(columns["quote_date"].astype("M8[D]"))) > 1
    ):
        return False
    return bool(pd.Series(columns["spot"]).groupby(families).nunique().max() == 1)


def _shares_at_models_spots(columns: Columns, recipe: Recipe) -> None:
    """A share with no price of its own is worth the spot at which its options are priced."""
    if not (lacking := (columns["kind"] == "stock") & columns.blank("spot")).any():
        return
    names = columns["underlying"]
    if recipe.models or len(set(names)) == 1 or recipe.all_models[0].underlying:
        spots = mapped(lambda x: (model := recipe.model_of(x)) and model.market.spot, names)
        spots = pd.Series(spots).astype(float).to_numpy()
        rows = columns.blank("spot") if "spot" not in columns else lacking
        columns.put("spot", spots, rows & ~np.isnan(spots))


def fill_market(columns: Columns, recipe: Recipe, *, implies: bool) -> None:
    """Take from parity what each underlying lacks. That is a rate only where one `implies` vols."""
    implies_yield = columns.request.implies_yield
    if recipe.model:
        _shares_at_models_spots(columns, recipe)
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
            f"{Flag('settlement')}, or give the rate and the yield"
        )
    # A chain whose market is stated may still have a stale spot, as it may for a fit.
    is_checked = implies and columns.is_whole and _is_one_chain(columns, families)
    checked = ~needed & ~columns.linear & is_checked
    if (needed := needed | checked).any() and (has_rate or implies):
        columns.require(["kind", "strike", "expiry", "exercise"])
        chain = _quotes(columns)[needed]
        parts = chain.groupby([families[needed], chain["exercise"] == "american"])
        chain[OWNER] = owners = parts.ngroup().to_numpy()
        firsts = chain.index[np.unique(owners, return_index=True)[1]]
        names = _by_parity(columns, recipe, chain, listings.iloc[firsts], checked[firsts])
        problems = np.full(len(names), "", object)
        for owner, (name, first) in enumerate(zip(names, firsts, strict=True)):
            for each in () if name.problem else name.notes:
                columns.note(each.about(families[first] * (len(names) > 1)))
            if not (lacking[first] and (has_rate or code_of(name.problem) == "no spot")):
                problems[owner] = name.problem
        if len(names) == 1 and problems[0] and len(chain) == (~columns.linear).sum():
            raise ValueError(str(problems[0]))
        reasons = np.full(columns.count, "", object)
        reasons[needed] = problems[owners]
        columns.complain(reasons != "", "{}", reasons)
    columns.require(["spot"])
    if "underlying" in columns and (lacking := columns.blank("spot")).any():

        def missing(name: str) -> Note:
            remedy = Flag("spot", "PRICE", name)
            return problem(NO_SPOT, "spot is missing: give {}", remedy, underlying=name)

        columns.complain(lacking, "{}", mapped(missing, families))


def contradiction(chain: pd.DataFrame, spot: float) -> list[Note]:
    """A warning if, by their `iv`, calls and puts disagree beyond their spreads."""
    good = chain[chain["iv"] > 0]
    if good["kind"].nunique() < 2 or not len((prices := pairs_of(good)).strike):
        return []
    pairs = pairs_of(good, "iv").take(near_the_money(prices))
    call, put = black_call(spot, pairs.strike, np.stack(pairs[3:5]) * np.sqrt(pairs.expiry))
    gaps = pd.DataFrame(
        {"gap": call - put, "half_spread": pairs.half_spread, "vols": pairs.call - pairs.put}
    )
    gaps = gaps.groupby(pairs.expiry).median()
    wrong = gaps[gaps["gap"].abs() > gaps["half_spread"]]
    if len(wrong) < len(gaps) / 3:
        return []
    points = 100 * wrong["vols"].abs().median()
    words = (
        "put-call parity contradicts the assumed dividend yield: at {wrong} of {expiries} "
        "expiries, calls' and puts' vols are about {points:.1f} points apart; {} fits each expiry's"
    )
    fields = {"wrong": len(wrong), "expiries": len(gaps), "points": points}
    return [warning("wrong yield", words, Flag("dividend_yield", "implied"), **fields)]


def check_parity(columns: Columns, vols: np.ndarray) -> None:
    """For a table whose rates and yields were given."""
    if (families := listings_of(columns)["family"]).nunique() > _MOST_CHECKED:
        return
    chain = _quotes(columns).assign(iv=vols)
    for (name, _), part in chain.groupby(
        [families.to_numpy(), columns["quote_date"]], dropna=False
    ):
        one_spot = part["spot"].max() <= ONE_SPOT * part["spot"].min()
        for each in contradiction(part, part["spot"].median()) if one_spot else ():
            columns.note(each.about(name * (families.nunique() > 1)))
