"""What a file leaves unsaid: each row's underlying, style, years to expiry, spot and size."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxtree.io._cells import is_blank, mapped
from jaxtree.io._columns import Columns, step
from jaxtree.io._definitions import QUOTES, flag
from jaxtree.io._holdings import marks, stated_sizes, usual_sizes
from jaxtree.reading import _exchanges as exchanges
from jaxtree.reading._kinds import mark_kinds
from jaxtree.reading._values import check_values, is_last_trade, is_near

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


def _name(columns: Columns) -> None:
    """A symbol's root gives the underlying, spelled as its shares are."""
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
            columns.note(
                f"warning: the file's options are on {some(known)}, and are taken for {wanted}'s"
            )
        columns.put("underlying", wanted)
        return columns
    if chosen not in known and columns.is_whole:
        raise ValueError(f"the file has options on {some(known, 10)}: choose one with --underlying")
    columns.note(f"using only the rows of {wanted}")
    return columns.take(families == chosen)


def _style(columns: Columns, listings: pd.DataFrame) -> None:
    """By root. Any other quoted option is American, but a plain book must say."""
    unsaid = columns.blank("exercise") & ~columns.linear
    if not unsaid.any():
        return
    styles = listings["exercise"].to_numpy()
    if "exercise" not in columns and any(name in columns for name in QUOTES):
        styles = np.where(styles == "", "american", styles)
    columns.put("exercise", styles.astype(str), unsaid & (styles != ""))
    said = []
    for style in sorted(set(styles[unsaid]) - {""}):
        roots = some(pd.unique(roots_of(columns)[unsaid & (styles == style)]))
        said.append(f"{style} exercise" + f" for {roots}" * bool(roots))
    if said:
        columns.assumed["exercise"] = f"{' and '.join(said)} (--exercise)"


def _by_name(columns: Columns, families: np.ndarray) -> None:
    """Values that the user has given for each underlying."""
    for name, values in columns.request.by_underlying.items():
        known = {exchanges.family(owner): value for owner, value in values.items()}
        held = set(pd.unique(columns["underlying"]))
        spare = {exchanges.family(o): x for o, x in values.items() if o not in held}
        found = np.full(columns.count, np.nan)
        for keys, table in ((families, known | spare), (columns["underlying"], values)):
            own = pd.Series(keys, dtype=object).map(table).to_numpy(float)
            found = np.where(np.isnan(own), found, own)
        columns.put(name, found, ~np.isnan(found))
        if columns.count and (unused := some(spare.keys() - set(pd.unique(families)))):
            columns.note(f"warning: {flag(name)} names {unused}, which the file does not hold")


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
            columns.assumed["spot"] = "each underlying's spot from its own row"
    shared = some(set(pd.unique(families)) - known.keys())
    if several and shared and np.ndim(columns.given.get("spot", ())) == 0:
        columns.note(
            f"warning: the file has several underlyings, and one --spot serves {shared}; give "
            "each its own as --spot NAME=PRICE,NAME=PRICE"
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
                columns.assumed[name] = f"{name} {columns.layout.stated[name]:g}, from the title"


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
    listed = (columns["venue"] == "us") & ~columns.linear
    usual = np.where(listed, listings_of(columns)["size"].to_numpy(float), np.nan)
    if "market_value" in columns:
        sizes = stated_sizes(columns)
        stated = usual_sizes(sizes)
        stated[is_last_trade(columns) & is_near(sizes, usual)] = np.nan  # which may be stale
        # A future's size may be any whole number.
        odd = (columns["kind"] == "future") & np.isnan(stated) & (sizes > 1.5)
        stated = np.where(odd & np.isclose(sizes, np.round(sizes), 1e-4), np.round(sizes), stated)
        if (rows := columns.blank("multiplier") & ~np.isnan(stated)).any():
            columns.put("multiplier", stated, rows)
            found = some(f"{size:g}" for size in np.unique(stated[rows]))
            columns.assumed["multiplier"] = f"a multiplier of {found}, by the market values"
    on_future = (columns["venue"] == "futures") | (columns["kind"] == "future")
    usual[unsaid & ~listed & ~on_future] = 1.0
    rows = columns.blank("multiplier") & ~np.isnan(usual)
    columns.put("multiplier", usual, rows)
    for size in np.unique(usual[rows]):
        why = " for US listed symbols" * bool(listed[rows & (usual == size)].any())
        columns.assumed[f"multiplier {size}"] = f"a multiplier of {size:g}{why} (--multiplier)"
    check_values(columns)
