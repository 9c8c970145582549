"""Rows that are not options: shares and futures, which count, and cash, totals and footers."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtree.core._notes import Flag
from jaxtree.io import _definitions as names
from jaxtree.io.columns import _symbols as symbols
from jaxtree.io.columns._table import Columns
from jaxtree.io.formats._cells import is_blank, mapped, text_of
from jaxtree.io.formats._sections import announces_trades
from jaxtree.io.formats._titles import DATE

TOTAL = re.compile(
    r"(?i)\W*((grand|sub|account|positions?|portfolio|overall|net)[ -]?)?(totals?|sum)\W*"
)
_CASH = re.compile(
    r"(?i)\bcash\b|money market|\bsweep\b|pending activity|\*\*$"
    r"|^(USD|EUR|GBP|JPY|CHF|CAD|AUD|HKD|SGD|INR|CNH|SEK|NOK)$"
)
_SPREAD = re.compile(
    r"(?i)(vertical|calendar|diagonal|(iron )?(condor|butterfly)|straddle|strangle|custom|"
    r"back ?ratio|collar|covered)( .{0,60}\d.*)?"
)
_ELSEWHERE = "the row is under another header than the first: save that table as a file of its own"
_SAME_VALUE = 0.02  # how near quantity times price must be to a stated market value
_USUAL_SIZES = np.array([1, 2, 5, 10, 20, 25, 50, 100, 200, 250, 500, 1000, 5000, 10_000])
_LOT = re.compile(rf"(?i)(tax )?lots?( ?#?\d+)?|{DATE.pattern}")
_LEVELS = ("datadiscriminator", "levelofdetail")  # headings under which a row may say "Lot"
_DOUBT = (
    "nothing shows whether '{}' is a share or something else: say which in a column called kind"
)


def marks(columns: Columns) -> np.ndarray:
    """What a statement values each row at: its price or mark, else the mid, else the last."""
    found = columns["price"]
    bid, ask = columns["bid"], columns["ask"]
    mid = np.where((ask == 0) & (bid > 0), np.nan, (bid + ask) / 2)
    for other in (columns["mark"], mid, columns["last"]):
        found = np.where(np.isnan(found), other, found)
    return found


def stated_sizes(columns: Columns) -> np.ndarray:
    """Each market value over quantity times price."""
    with np.errstate(all="ignore"):
        return np.abs(columns["market_value"] / (columns["quantity"] * marks(columns)))


def usual_sizes(sizes: np.ndarray) -> np.ndarray:
    """The usual multiplier that each is near; else NaN."""
    near = np.abs(sizes[:, None] / _USUAL_SIZES - 1) < _SAME_VALUE
    return np.where(near.any(axis=1), _USUAL_SIZES[near.argmax(axis=1)], np.nan)


def _is_a_sum(values: np.ndarray, least: int = 1) -> np.ndarray:
    """Which are the sum of the `least` or more values just above them."""
    above = np.cumsum(np.append(0.0, np.nan_to_num(values[:-1])))
    starts = pd.Series(np.arange(len(above)), above.round(4)).groupby(level=0).min()
    start = starts.reindex((above - values).round(4)).to_numpy(float)
    return start <= np.arange(len(values)) - least


class Totals(NamedTuple):
    """Every row of a file that states totals."""

    heading: str
    values: np.ndarray
    sorts: np.ndarray


def totals_of(columns: Columns, sorts: np.ndarray) -> Totals | None:
    for name in ("market_value", "quantity") if (sorts == "total").any() else ():
        if name in columns.sources and np.isfinite(columns[name][sorts == "total"]).any():
            kinds = np.where(columns["kind"] == "future", "future", sorts)
            return Totals(name, columns[name], kinds)
    return None


class Sorter:
    """It goes through a file's rows in order, and remembers the section that it is in."""

    def __init__(self, name_headings: list[str], grouped: bool):
        self.name_headings, self.grouped = name_headings, grouped
        self.other_table: set[str] = set()  # what a second header has named
        self.optioned: set[str] = set()  # the underlyings of the options so far
        self.section = ""  # the asset that a line such as "Bonds" has announced

    def _texts(self, columns: Columns, row: int) -> list[str]:
        cells = (text_of(columns.frame[heading].iloc[row]) for heading in self.name_headings)
        return list(filter(None, cells))

    def sort(self, columns: Columns) -> np.ndarray:
        """For each row "", or what it is in place of a contract. It marks shares and futures."""
        sorts = np.full(columns.count, "", dtype=object)
        kind, strike = columns["kind"], columns["strike"]
        told = columns.given.keys()
        if told >= {"kind", "strike"} or not ("kind" in columns or self.name_headings):
            return sorts
        option = ((kind == "call") | (kind == "put")) & ("kind" not in told)
        struck = ~option & (np.abs(strike) > 0) & ("strike" not in told)
        is_mixed = columns.layout.product_heading is not None
        for heading in () if is_mixed else columns.layout.terms.values():  # in place of a strike
            struck |= ~is_blank(columns.frame[heading])
        is_said = "kind" in columns.sources or columns.layout.terms
        for row in np.flatnonzero(struck).tolist() if is_said else ():
            # A spreadsheet's total may add up the strikes too.
            struck[row] = not any(TOTAL.fullmatch(text_of(x)) for x in columns.frame.iloc[row])
        option |= struck | (columns.products != "")
        if "conversion_ratio" in columns and not option.all():
            option |= ~np.isnan(columns["conversion_ratio"])
        proved = self._proved(columns, option)
        if "quantity" in columns.sources and columns.is_whole and self.name_headings:
            sorts[self._lots(columns, option, proved)] = "lot"
            option |= sorts == "lot"
        if option.all() and not (self.other_table or self.grouped):
            return sorts
        prices, name = np.abs(marks(columns)), columns["underlying"].copy()
        unread, unproved = np.zeros(columns.count, bool), np.full(columns.count, "", object)
        elsewhere = np.full(columns.count, self.other_table or None)
        traded = np.zeros(columns.count, bool)
        for row in np.flatnonzero(~option).tolist():
            cells = list(filter(None, map(text_of, columns.frame.iloc[row])))
            named = set(names.match(cells).values())
            if len(named) >= 3 and not any(re.fullmatch(r"[\d.,$+-]+", cell) for cell in cells):
                sorts[row], self.other_table = "text", set(names.match(cells))
                elsewhere[row:] = self.other_table
                traded[row:] = announces_trades(list(map(text_of, columns.frame.iloc[row - 1])))
                continue
            texts = self._texts(columns, row)
            if len(cells) == 1:
                self.section = columns.known["asset"].label_of(cells[0])
            sorts[row] = self._sort_of(columns, row, cells, texts, prices[row], proved[row])
            if sorts[row] == "doubt":
                sorts[row], unproved[row] = "", texts[0]
            unread[row] = sorts[row] == "" and bool(texts) and "kind" not in columns.sources
            if sorts[row] in ("stock", "future", "text"):
                name[row] = name[row] or next(iter(texts), "")
        if self.grouped:
            _head_groups(columns, sorts, name, prices)
        foreign = np.not_equal(elsewhere, None)  # type: ignore[call-overload]
        for row in np.flatnonzero(foreign & (sorts != "text") & (sorts != "total")).tolist():
            sorts[row] = "" if elsewhere[row] & {"strike", "quantity"} else "text"
        sorts[traded & (sorts != "text")] = "trade"
        columns.complain(foreign, _ELSEWHERE)
        columns.complain(unproved != "", _DOUBT, unproved)
        if unread.any():
            shown = columns.frame[self.name_headings[0]]
            words = "'{}' is no symbol that jaxtree can read: describe it by "
            columns.complain(unread, words + str(Flag("symbol_format")), shown)
        columns.linear = (sorts == "stock") | (sorts == "future")
        columns.put("kind", sorts.astype(str), columns.linear)
        if self.grouped or columns.linear.any():
            columns.put("underlying", name)
        return np.where(columns.linear & ("quantity" in columns.sources), "", sorts)

    def _proved(self, columns: Columns, option: np.ndarray) -> np.ndarray:
        """The rows that hold something, even if it is called CASH, SUM, USD or LOT."""
        if option.all() or "quantity" not in columns.sources:
            return np.zeros(columns.count, bool)
        self.optioned |= {x for n in ("underlying", "root") for x in columns[n][option]} - {""}
        name = np.where(columns["underlying"] != "", columns["underlying"], columns["symbol"])
        quantity, price = columns["quantity"], np.abs(marks(columns))
        spot = columns["spot"] if "spot" in columns.sources else np.full(columns.count, np.nan)
        declared = np.isin(columns["kind"], ("stock", "future")) & ("kind" not in columns.given)
        optioned = pd.Series(name, dtype=object).isin(self.optioned).to_numpy()
        priced = (price > 0) | (spot > 0)
        sizes = stated_sizes(columns)
        # A total has no price, or the sum of the prices; and money has a price of 1.
        traded = (
            (price > 0) & (price != 1) & ~_is_a_sum(price, 2) & ~(np.abs(sizes - 1) > _SAME_VALUE)
        )
        traded &= mapped(symbols.is_ticker, name, bool)
        alone = ~_is_a_sum(quantity) & np.isnan(columns["market_value"])
        found = declared & (priced | optioned | alone) | traded
        found |= optioned & (price != 1) & (priced | alone)
        return found & np.isfinite(quantity) & ~option

    def _lots(self, columns: Columns, option: np.ndarray, proved: np.ndarray) -> np.ndarray:
        """The rows that only itemise the holding above them, as their quantities show."""
        lots, undated = np.zeros((2, columns.count), bool)
        for row in np.flatnonzero(~option).tolist():
            texts = self._texts(columns, row)
            is_a_name = proved[row] and (texts[:1] == ["LOT"] or self.optioned.intersection(texts))
            is_undated = any("--" in str(columns.frame[x].iloc[row]) for x in self.name_headings)
            undated[row] = is_undated and not texts
            lots[row] = (
                bool(texts or is_undated) and all(map(_LOT.fullmatch, texts)) and not is_a_name
            )
        for heading in (c for c in columns.frame if names.squeezed(c) in _LEVELS):
            lots |= mapped(
                lambda cell: text_of(cell).lower() == "lot", columns.frame[heading], bool
            )
        quantity = np.nan_to_num(columns["quantity"])
        holding = np.maximum.accumulate(np.where(lots, 0, np.arange(columns.count)))
        total = np.bincount(holding, quantity * lots, columns.count)[holding]
        adds_up = np.isclose(total, quantity[holding], rtol=1e-4) & ~lots[holding]
        dated = lots & ~option & ~adds_up & (quantity != 0) & ~undated
        words = np.array(
            [
                f"{a:g}, but its holding has {b:g}"
                for a, b in zip(total[dated], quantity[holding][dated], strict=True)
            ],
            object,
        )
        columns.problems[dated], columns.bad[dated] = (
            "it looks like a lot, and with its like adds up to " + words,
            True,
        )
        return lots & adds_up

    def _sort_of(
        self,
        columns: Columns,
        row: int,
        cells: list[str],
        texts: list[str],
        price: float,
        proved: bool,
    ) -> str:
        """ "" for what may be an option, and so must stay."""

        def number(name: str) -> float:
            return columns[name][row] if name in columns.sources else np.nan

        said = {columns["asset"][row] or self.section * (len(cells) > 1), columns["kind"][row]}
        quantity, value = number("quantity"), number("market_value")
        held, ticker = np.isfinite(quantity), any(map(symbols.is_ticker, texts))
        if (
            proved
            and columns["kind"][row] in ("stock", "future")
            and self._is_plainly(columns, row)
        ):
            return str(columns["kind"][row])
        # The word for a total may stand in any column, but a holding's own name is not that word.
        if any(TOTAL.fullmatch(cell) and not (proved and cell in texts) for cell in cells):
            return "total"
        if said & {"option", "option_on_future"} or any(map(symbols.looks_like_an_option, texts)):
            return ""
        if "future" in said or any(map(symbols.is_future, texts)):
            is_summary = "quantity" in columns.sources and not (held or price > 0 or ticker)
            return "cash" if is_summary and " " in "".join(texts[:1]) else "future"
        traded = proved or (held and price > 0 and price != 1)
        if "cash" in said or (not traded and any(map(_CASH.search, texts or cells[:1]))):
            return "cash"
        # A bond's quantity is its face, and its price a percentage.
        if "bond" in said or (
            traded and abs(100 * value / (quantity * price or 1) - 1) < _SAME_VALUE
        ):
            return "bond"
        if not traded and re.search(r"(?i)\btotals?\b", cells[0] if cells else ""):
            return "total"
        if self.grouped and texts and _SPREAD.fullmatch(texts[0]):
            return "total"
        terms = [n for n in ("kind", "strike", "expiry", "vol") if n in columns.sources]
        bare = all(columns.blank(n)[row] or columns[n][row] == 0 for n in terms)
        priced = price > 0 or number("spot") > 0 or np.isfinite(value)
        is_holding = (held and (priced or ticker)) or (priced and ticker and np.isfinite(value))
        # A chain may give its underlying a row that has nothing but its price.
        is_own = bare and price > 0 and not texts and "quantity" not in columns.sources
        if "stock" in said or (is_own and {"kind", "strike", "expiry"} <= set(terms)):
            return "stock"
        if bare and texts and is_holding:
            return self._holding(
                texts, abs(value / (quantity * price or np.nan)), number("multiplier")
            )
        numbers = [number(name) for name in ("spot", "strike", "quantity", "rate", "vol")]
        wordy = np.isnan([*numbers, price]).all() and len(cells) < columns.frame.shape[1] / 2
        return "text" if len(cells) <= 2 or wordy or (self.grouped and not held) else ""

    def _is_plainly(self, columns: Columns, row: int) -> bool:
        """Whether its kind stands under our own heading, and no other column says otherwise."""
        return columns.sources["kind"] == "kind" and not columns["asset"][row]

    def _holding(self, texts: list[str], size: float, multiplier: float) -> str:
        """It is a share if its value is its quantity times its price, or else by its ticker."""
        size = size if np.isnan(multiplier) else multiplier
        if size > 1.5 and any(map(symbols.is_a_futures_code, texts)):
            return "future"
        if self.grouped or abs(size - 1) < _SAME_VALUE:  # there, the ticker is on the line above
            return "stock"
        return "stock" if any(map(symbols.is_a_shares_ticker, texts)) else "doubt"


def _head_groups(columns: Columns, sorts: np.ndarray, name: np.ndarray, prices: np.ndarray) -> None:
    """Name each row for the ticker's line above it, which is a subtotal if anything."""
    quantity, current = columns["quantity"], ""
    heads = [symbols.is_ticker(text) for text in columns["symbol"]] + [True]
    for row in range(columns.count):
        if heads[row]:
            current, below = columns["symbol"][row], min(row + 1, columns.count - 1)
            repeats = (quantity[row], prices[row]) == (quantity[below], prices[below])
            if np.isnan(quantity[row]) or (not heads[row + 1] and (sorts[below] or repeats)):
                # A line of cash or totals below does not restate a holding.
                restated = sorts[below] in ("stock", "") or np.isnan(quantity[row])
                sorts[row] = "text" if restated else sorts[row]
        elif current and (sorts[row] == "stock" or not name[row]):
            name[row] = current
            if sorts[row] == "stock" and symbols.is_future(current):
                sorts[row] = "future"
