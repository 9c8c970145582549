"""What a file leaves unsaid: each row's underlying, style, years to expiry, spot and size."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxtree.core._notes import Flag
from jaxtree.io._definitions import QUOTES
from jaxtree.io.columns import _exchanges as exchanges
from jaxtree.io.columns._holdings import marks, stated_sizes, usual_sizes
from jaxtree.io.columns._names import Names
from jaxtree.io.columns._record import DEFAULT, OTHER_ROWS, RULE, TITLE, step
from jaxtree.io.columns._table import Columns
from jaxtree.io.formats._cells import is_blank, mapped
from jaxtree.io.meaning._exotics import mark_kinds
from jaxtree.io.meaning._market_values import check_values, is_last_trade, is_near

_CODES = 200  # rows, by which a column is judged to hold a code for each contract
_ABROAD = re.compile(
    r"\.(DE|L|PA|HK|T|SA|NS|BO|AX|SW|MI|MC|AS|BR|ST|OL|TO|SS|SZ|KS|TW)$|^\d{3,6}$"
    r"| (GY|GR|LN|FP|HK|JT|JP|AU|SW|NA|IM|SM|BZ|CN|IN)( Equity)?$"
)
_SAME_SPOT = 0.03  # lots of one share that are priced further apart are not what they seem


def some(names: Iterable[str], most: int = 4) -> str:
    listed = sorted(set(names) - {""})
    return ", ".join(listed[:most]) + " and others" * (len(listed) > most)


def roots_of(columns: Columns) -> np.ndarray:
    return np.where(columns.blank("root"), columns["underlying"], columns["root"])


def listings_of(columns: Columns) -> pd.DataFrame:
    """For each row, the fields of its `Listing`, whether it is `adjusted`, and its `family`."""
    return columns.once("listings", ("root", "underlying", "venue"), _listings)


def _listings(columns: Columns) -> pd.DataFrame:
    roots, series = roots_of(columns), columns.clues.get("symbol series")
    roots = roots if series is None else np.where(series != "", series, roots)
    parts = [pd.factorize(x) for x in (roots, columns["venue"], columns["underlying"])]
    key = np.ravel_multi_index([p[0] for p in parts], [len(p[1]) or 1 for p in parts])
    _, firsts, codes = np.unique(key, return_index=True, return_inverse=True)
    rows, held = [], pd.Series(pd.unique(columns["underlying"][columns.linear]), dtype=object)
    # Shares that are held under names as like as abc and ABC are not one.
    apart = set(held[held.map(exchanges.family).duplicated(keep=False)])
    for root, venue, name in ([names[found[i]] for found, names in parts] for i in firsts):
        adjusted = exchanges.is_adjusted(root, venue)
        family = exchanges.family(root if adjusted else name)
        family = name if name in apart and not adjusted else family
        rows.append((*exchanges.listing(root, venue), adjusted, family))
    fields = [*exchanges.Listing._fields, "adjusted", "family"]
    return pd.DataFrame(rows, columns=fields, dtype=object).iloc[codes]


def sign_of_abroad(columns: Columns, rows: np.ndarray) -> str:
    """What shows that these rows are no options on US shares, if anything does."""
    if money := some(set(pd.unique(columns["currency"][rows])) - {"USD", "usd", "US$", "$"}):
        return f"their currency is {money}"
    if names := some(filter(_ABROAD.search, pd.unique(columns["underlying"][rows]))):
        return f"they are on {names}"
    if (columns["venue"][rows] == "abroad").any():
        return "their symbols name another exchange"
    if names := some(
        x for x in pd.unique(roots_of(columns)[rows]) if max(x, default="") > "\u0250"
    ):
        return f"they are on {names}"
    words = (str(columns.sources.get(name, "")) for name in ("kind", "strike", "expiry"))
    return "the headings are in another script" * any(max(x, default="") > "\u0250" for x in words)


def credit_listings(
    columns: Columns, fact: str, rows: np.ndarray, values: Any, words: str, is_usual: np.ndarray
) -> None:
    """Say what was taken for these rows: by an exchange's rule, or where `is_usual` by default."""
    for source, own in ((RULE, rows & ~is_usual), (DEFAULT, rows & is_usual)):
        if own.any():
            listed = some(pd.unique(values[own]))
            columns.credit(fact, source, words.format(listed).replace(" for  (", " ("))
    listings = listings_of(columns)
    if (unchecked := rows & ~is_usual & (listings["source"] == "").to_numpy()).any():
        columns.remark(
            "unchecked rules",
            "our rules for {names} are not checked against the exchange's own specification",
            names=some(pd.unique(roots_of(columns)[unchecked])) or "these options",
        )
    as_shares = is_usual | listings["source"].eq(exchanges.listing("", "us").source).to_numpy()
    if fact == "multiplier" and columns.layout.is_plain:  # whose 1 is no convention of the US
        as_shares &= ~is_usual
    if (rows & as_shares).any() and (sign := sign_of_abroad(columns, rows & as_shares)):
        what = "size" if fact == "multiplier" else fact.replace("_", " ")
        columns.warn(
            "abroad",
            "{sign}, so the {what} that we took may be wrong: give {}",
            Flag(fact),
            sign=sign,
            what=what,
        )


def _name_for_codes(columns: Columns) -> None:
    """Where each contract has a code of its own, the codes' common start names the underlying."""
    names = pd.Series(columns["underlying"], dtype=object)
    is_own = "underlying" in {*columns.given, *(columns.request.reading.columns or {})}
    if is_own or columns.sources.get("underlying") in (None, "underlying") or "quantity" in columns:
        return
    if not any(name in columns for name in QUOTES) or columns.request.by_underlying:
        return
    first = names[:_CODES]
    if len(first) < 3 or first.duplicated().any() or not first.str.match(r"[A-Za-z]{2}.*\d").all():
        return
    for letters in (3, 4):
        stems = names.str.extract(rf"^([A-Za-z]{{0,{letters}}})", expand=False)
        spots = pd.Series(columns["spot"]).groupby(stems)
        if 2 * stems.nunique() <= len(stems) and not (spots.max() > 1.03 * spots.min()).any():
            found = names.groupby(stems).transform(lambda x: os.path.commonprefix(list(x)))  # noqa: RUF071
            columns.put(
                "underlying", found.str.replace(r"[\W\d_].*", "", regex=True).to_numpy(object)
            )
            words = (
                f"the underlyings from the start of the codes in '{columns.sources['underlying']}'"
            )
            columns.credit("underlying", OTHER_ROWS, words)
            return


def _name(columns: Columns) -> None:
    """A symbol's root gives the underlying, spelled as its shares are."""
    _name_for_codes(columns)
    if (unnamed := ~columns.blank("root")).any():
        unnamed &= is_blank(pd.Series(columns["underlying"]))
    if unnamed.any():
        shares = {exchanges.family(name): name for name in columns["underlying"][columns.linear]}
        found = mapped(exchanges.family, columns["root"])
        if (listed := unnamed & (columns["venue"] == "us")).any():
            found[listed] = mapped(
                lambda root: exchanges.underlying_of(root, "us"), columns["root"][listed]
            )
        columns.put("underlying", mapped(lambda name: shares.get(name, name), found), unnamed)
    if "underlying" not in columns and columns.layout.stated.get("name"):
        columns.put("underlying", columns.layout.stated["name"])
    on_future = (columns["venue"] == "futures") | (columns["asset"] == "option_on_future")
    if on_future.any():
        columns.put("venue", "futures", on_future)
        columns.put("futures", "true", on_future & columns.blank("futures"))


@step
def on_one_underlying(columns: Columns, wanted: str) -> Columns:
    """Its rows, of a file that has several. Otherwise `wanted` only names them."""
    _name(columns)
    families, chosen = listings_of(columns)["family"].to_numpy(), exchanges.family(wanted)
    known = set(pd.unique(families)) - {""}
    if not known or (len(known) == 1 and columns.is_whole):
        if known - {chosen}:
            columns.warn(
                "renamed",
                "the file's options are on {names}, and are taken for {wanted}'s",
                names=some(known),
                wanted=wanted,
            )
        columns.put("underlying", wanted)
        return columns
    if chosen not in known and columns.is_whole:
        raise ValueError(
            f"the file has options on {some(known, 10)}: choose one with {Flag('underlying')}"
        )
    columns.remark("one underlying", "using only the rows of {wanted}", wanted=wanted)
    return columns.take(families == chosen)


def _style(columns: Columns, listings: pd.DataFrame) -> None:
    """By root. Any other quoted option is American, but a plain book must say."""
    unsaid = columns.blank("exercise") & ~columns.linear & (columns.products == "")
    if not unsaid.any():
        return
    styles = listings["exercise"].to_numpy()
    is_usual = styles == ""
    if "exercise" not in columns and any(name in columns for name in QUOTES):
        styles = np.where(is_usual, "american", styles)
    doubtful = unsaid & is_usual & (styles != "")
    if doubtful.any() and (sign := sign_of_abroad(columns, doubtful)):
        words = "{sign}, so they may well be European: give {}"
        columns.warn("no exercise", words, Flag("exercise"), sign=sign)
        styles = np.where(doubtful, "", styles)
    columns.put("exercise", styles.astype(str), unsaid & (styles != ""))
    roots = roots_of(columns)
    for style in sorted(set(pd.unique(styles[unsaid])) - {""}):
        said = f"{style} exercise for {{}} ({Flag('exercise')})"
        credit_listings(columns, "exercise", unsaid & (styles == style), roots, said, is_usual)


def _by_name(columns: Columns, families: np.ndarray) -> None:
    """Values that the user has given for each underlying."""
    for name, values in columns.request.by_underlying.items():
        listed = Names(values, pd.unique(columns["underlying"]))
        found = np.full(columns.count, np.nan)
        for keys in (families, columns["underlying"]):  # an adjusted root is a family of its own
            own = np.array(pd.Series(mapped(listed.one_of, keys)).map(values), float)
            found = np.where(np.isnan(own), found, own)
        strays = {x for x in listed.strays if exchanges.family(x) not in set(pd.unique(families))}
        columns.put(name, found, ~np.isnan(found))
        if columns.count and (unused := some(strays)):
            columns.warn(
                "unknown name",
                "{} names {unused}, which the file does not hold",
                Flag(name),
                unused=unused,
            )


def _spots(columns: Columns, families: np.ndarray) -> None:
    """From a column, else from the underlying's own row, else from the titles."""
    several = len(pd.unique(families)) > 1
    if columns.sources.get("spot", "spot") != "spot" and "spot" not in columns.given:
        columns.put("spot", np.nan, columns["spot"] == 0)  # a vendor's way to say nothing
    if (
        "spot_bid" in columns
        and (unsaid := ~(columns["spot"] > 0) & ("spot" not in columns.given)).any()
    ):
        middle = (columns["spot_bid"] + columns["spot_ask"]) / 2
        columns.put("spot", middle, unsaid & ~(middle <= 0))
        columns.used |= {"spot_bid", "spot_ask"}
    known = {
        exchanges.family(name): x for name, x in columns.layout.stated.get("spots", {}).items()
    }
    if columns.linear.any():
        own = np.abs(marks(columns))
        with np.errstate(all="ignore"):
            worth = np.abs(columns["market_value"] / columns["quantity"])
        own = np.where(np.isnan(own) & (columns["kind"] == "stock"), worth, own)
        rows = columns.linear & (own > 0)
        known |= pd.Series(own[rows]).groupby(families[rows]).median().to_dict()
        typical = mapped(lambda family: known.get(family, np.nan), families, float)
        # Each month of a future has its own price, and a share may be worth nothing.
        alone = (columns["kind"] == "future") & ~np.isin(families, families[~columns.linear])
        alone = (rows & alone) | (columns.linear & (own == 0) & (columns["market_value"] == 0))
        columns.put("spot", own, alone & columns.blank("spot"))
        rows &= ~alone
        message = "its price is not that of the other rows of {}: is it a share?"
        with np.errstate(invalid="ignore"):
            apart = np.abs(own / typical - 1) > _SAME_SPOT
        columns.complain(rows & apart, message, families)
    if known:
        found = mapped(lambda family: known.get(family, np.nan), families, float)
        # One spot for all cannot be meant for those that have their own.
        wanted = columns.blank("spot") | (several and "spot" in columns.given)
        columns.put("spot", found, wanted & ~np.isnan(found))
        if (wanted & ~np.isnan(found) & ~columns.linear).any():
            columns.credit("spot", OTHER_ROWS, "each underlying's spot from its own row")
    shared = some(set(pd.unique(families)) - known.keys())
    if several and shared and np.ndim(columns.given.get("spot", ())) == 0:
        columns.warn(
            "one spot",
            "the file has several underlyings, and one {} serves {shared}; give each its own "
            "as {},NAME=PRICE",
            Flag("spot"),
            Flag("spot", "PRICE", "NAME"),
            shared=shared,
        )
    for name in ("spot", "previous_spot", "rate", "dividend_yield"):
        if (
            name in columns.layout.stated
            and name not in columns
            and (name == "rate" or not several)
        ):
            columns.given[name] = columns.layout.stated[name]
            columns.reread(name, None)
            if name != "previous_spot":
                columns.credit(
                    name, TITLE, f"{name} {columns.layout.stated[name]:g}, from the title"
                )


def _signs(columns: Columns) -> None:
    """A broker may show what is owed as a negative price."""
    if "quantity" in columns.sources:
        short = (
            (columns["quantity"] < 0)
            | (columns["side"] == "short")
            | columns.layout.vendor.signed_marks
        )
        for name in (name for name in QUOTES if name in columns):
            columns.put(name, -columns[name], short & (columns[name] < 0))


@step
def describe(columns: Columns) -> None:
    """Each row's underlying, its kind of contract and its style."""
    _name(columns)
    mark_kinds(columns)
    _style(columns, listings_of(columns))


@step
def find_market(columns: Columns) -> None:
    families = listings_of(columns)["family"].to_numpy()
    _spots(columns, families)
    _by_name(columns, families)
    _signs(columns)
    if "previous_spot" in columns.sources and not columns.layout.is_plain:
        with np.errstate(all="ignore"):  # a vendor's "previous close" may be the option's own
            is_far = np.abs(np.log(columns["previous_spot"] / columns["spot"])) > np.log(1.5)
        if 2 * is_far.sum() > columns.count:
            del columns.sources["previous_spot"]
            columns.reread("previous_spot", None)
    if "futures" in columns and "dividend_yield" in columns.given:
        columns.put("dividend_yield", 0.0, columns["venue"] == "futures")


@step
def size_positions(columns: Columns) -> None:
    """Give `quantity` its side's sign, and fill in `multiplier` where it can be known."""
    side, quantity = columns.get("side", ""), columns["quantity"]
    columns.complain(
        (side == "long") & (quantity < 0), "it is bought, but its quantity is negative"
    )
    columns.put("quantity", -quantity, (side == "short") & (quantity > 0))
    stock = columns["kind"] == "stock"
    unsaid = columns.blank("multiplier") & ("multiplier" not in columns.sources)
    columns.put(
        "multiplier", 1.0, stock & (columns.blank("multiplier") | ("multiplier" in columns.given))
    )
    listed = np.isin(columns["venue"], ("us", "index", "abroad")) & ~columns.linear
    usual = np.where(listed, listings_of(columns)["size"].to_numpy(float), np.nan)
    if "market_value" in columns:
        sizes = stated_sizes(columns)
        stated = usual_sizes(sizes)
        stated[is_last_trade(columns) & is_near(sizes, usual)] = np.nan  # which may be stale
        # A future's size may be any whole number.
        odd = (columns["kind"] == "future") & np.isnan(stated) & (sizes > 1.5)
        unit = 10.0 ** np.maximum(np.floor(np.log10(np.where(odd, sizes, 1))) - 2, 0)
        for whole, slack in ((np.round(sizes), 1e-4), (unit * np.round(sizes / unit), 5e-4)):
            stated = np.where(odd & np.isclose(sizes, whole, slack), whole, stated)
        if (rows := columns.blank("multiplier") & ~np.isnan(stated)).any():
            columns.put("multiplier", stated, rows)
            found = some(f"{size:g}" for size in np.unique(stated[rows]))
            columns.credit(
                "multiplier", OTHER_ROWS, f"a multiplier of {found}, by the market values"
            )
    on_future = (columns["venue"] == "futures") | (columns["kind"] == "future")
    usual[unsaid & ~listed & ~on_future] = 1.0
    is_usual = ~listed | (np.isnan(usual) & (columns["venue"] == "index"))
    usual[listed & is_usual] = 100.0
    rows = columns.blank("multiplier") & ~np.isnan(usual)
    columns.put("multiplier", usual, rows)
    for size in np.unique(usual[rows]):
        said = f"a multiplier of {size:g} for {{}} ({Flag('multiplier')})"
        roots = np.where(listed, roots_of(columns), "")
        credit_listings(columns, "multiplier", rows & (usual == size), roots, said, is_usual)
    check_values(columns)
