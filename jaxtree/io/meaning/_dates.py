"""From a quote's date and an expiry's to years, ACT/365."""

from __future__ import annotations

import contextlib
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxtree.core._notes import Flag
from jaxtree.io.columns import _exchanges as exchanges
from jaxtree.io.columns._record import DEFAULT, MODEL, OTHER_ROWS, RULE, TITLE, step
from jaxtree.io.columns._table import Columns
from jaxtree.io.formats._cells import NO_DATE, Moments, mapped
from jaxtree.io.meaning._listing import credit_listings, listings_of, sign_of_abroad

DATES = "expiry_date"
_YEAR, _DAY = np.timedelta64(365, "D"), np.timedelta64(1, "D")


def time_of_day(text: str) -> np.timedelta64:
    found = re.fullmatch(r"(\d\d?):([0-5]\d)", text.strip())
    if not found or int(found[1]) * 60 + int(found[2]) > 24 * 60:
        raise ValueError(f"expiry_time is {text!r}: write it as HH:MM, such as 16:00")
    return np.timedelta64(int(found[1]) * 60 + int(found[2]), "m")


def _times_of_day(texts: np.ndarray) -> np.ndarray:
    return mapped(lambda text: time_of_day(text or "00:00"), texts, "m8[m]")


def _shifted(times: np.ndarray, zones: np.ndarray, to_utc: bool) -> np.ndarray:
    """Between each zone's clock and UTC; NaT where there is no zone."""
    found = np.full(len(times), NO_DATE)
    for zone in filter(None, pd.unique(zones)):
        some = pd.DatetimeIndex(times[zones == zone])
        if to_utc:
            some = some.tz_localize(zone, np.ones(len(some), bool), "shift_forward").tz_convert(
                "UTC"
            )
        else:
            some = some.tz_localize("UTC").tz_convert(zone)
        found[zones == zone] = some.tz_localize(None)
    return found


def _utc(moments: Moments, zones: np.ndarray) -> np.ndarray:
    stated = moments.clock - moments.offset
    return np.where(np.isnat(stated), _shifted(moments.clock, zones, True), stated)


def _everywhere(columns: Columns, value: object) -> Moments:
    moment = columns.conventions.moment(value, "quote_date")
    return Moments(*(np.full(columns.count, part) for part in moment))  # type: ignore[arg-type]


@step
def on_one_date(columns: Columns, *, needed: bool) -> Columns:
    """The rows of the date that the user has chosen, with the spot of the date before it."""
    if "quote_date" not in columns.sources:
        return columns
    days, whole = columns.own_moments("quote_date").days, columns.is_whole
    known, asked = np.unique(days[~np.isnat(days)]), columns.given.get("quote_date")
    if (whole and len(known) <= 1) or (asked is None and not (needed and len(known) > 1)):
        return columns
    day = columns.conventions.moment(asked or "", "quote_date").days
    if whole and day not in known:
        raise ValueError(
            f"the file has {len(known)} quote dates, from {known[0]} to {known[-1]}: choose one of "
            f"them with {Flag('quote_date')}"
        )
    rows = (days == day) | np.isnat(days)
    if not rows.all():
        columns.remark(
            "one date",
            "using the {count:,} rows of {day}, of {other_count:,}",
            count=rows.sum(),
            day=day,
            other_count=columns.count,
        )
    if (known < day).any() and "spot" in columns.sources and "previous_spot" not in columns:
        before = columns["spot"][days == known[known < day].max()]
        columns.put("previous_spot", np.nanmedian(before))
    if not _everywhere(columns, asked).timed.any():  # the rows keep their own times of day
        columns.put("quote_date", columns.own_moments("quote_date"), ~np.isnat(days))
    columns.selected = whole
    return columns.take(rows)


def _doubts(columns: Columns) -> None:
    if "quote_date" not in columns.sources:
        return
    heading, overridden = columns.sources["quote_date"], "quote_date" in columns.given
    with contextlib.suppress(ValueError):  # dates that nobody needs may be ambiguous
        count = len(np.unique((days := columns.own_moments("quote_date").days)[~np.isnat(days)]))
        traded = re.sub("[^a-z]", "", str(heading).lower()) == "tradedate"
        if overridden and count > 1 and not traded:
            columns.warn(
                "dates overridden",
                "{} overrides the {count} different dates in '{heading}', so every row is "
                "valued as of that one day",
                Flag("quote_date"),
                count=count,
                heading=heading,
            )
        if traded and not overridden and (count > 1 or "bid" not in columns):
            columns.warn(
                "trade dates",
                "each row is valued as of its '{heading}'; if that is when it was bought, "
                "give today's date with {}",
                Flag("quote_date"),
                heading=heading,
            )


def _undated(columns: Columns, listings: pd.DataFrame, model_date: object) -> None:
    """For a file with no column of quote dates: by its counts of days, its title, or the model."""
    stamp, counted = columns.layout.stated.get("stamp"), columns.layout.stated.get("counted_from")
    titled = None
    try:
        titled = _everywhere(columns, stamp) if stamp else None
    except ValueError:  # an ambiguous date in a title matters only if there is no other
        if not (counted or model_date):
            raise
    if titled is not None and not np.isnat(titled.clock).any():
        # A title tells when the file was saved. After the close, the quotes are the close's.
        zones = listings["zone"].to_numpy()
        local = _shifted(titled.clock - titled.offset, zones, False)
        local = np.where(np.isnat(local) | ~titled.timed, titled.clock, local)
        days = local.astype("M8[D]")
        if counted is None or np.all(days == counted):
            local = np.minimum(local, days + _times_of_day(listings["close"].to_numpy()))
            columns.put("quote_date", Moments(local, np.full(len(local), "NaT", "m8[us]")))
            columns.credit("quote_date", TITLE, f"the quote date {stamp}, from the title")
            return
    if counted is not None:
        columns.put("quote_date", _everywhere(columns, counted))
        columns.credit(
            "quote_date", OTHER_ROWS, f"the quote date {counted}, by the counts of days to expiry"
        )
    elif model_date:
        columns.put("quote_date", _everywhere(columns, model_date))
        columns.credit("quote_date", MODEL, f"the quote date {model_date}, from the model")


def _with_times(columns: Columns) -> None:
    """Some vendors put the time of day in a column of its own."""
    if "quote_time" in columns.sources and "quote_date" not in columns.given:
        dates = columns.moments("quote_date")
        exact = columns.conventions.moments(columns.cells("quote_time"), "quote_time")
        # Where trading never stops, midnight is a time too. A tick marks it as one.
        is_open = np.isin(columns["venue"], ("crypto", "futures")) | exact.timed.any()
        clocked = mapped(lambda cell: ":" in str(cell), columns.cells("quote_time"), bool)
        ticks = (is_open & clocked & ~exact.timed).astype("m8[us]")
        exact = exact._replace(clock=exact.clock + ticks)
        columns.put("quote_date", exact, ~dates.timed & (dates.days == exact.days))


def _put_dates(columns: Columns, dates: np.ndarray, rows: np.ndarray) -> None:
    columns.put(
        "expiry", Moments(dates.astype("M8[us]"), np.full(len(dates), "NaT", "m8[us]")), rows
    )


def _from_months(columns: Columns, listings: pd.DataFrame) -> None:
    """Date the rows that have only a contract month: by their days to expiry, else by its rule."""
    undated, none = columns.blank("expiry"), np.full(columns.count, "NaT", "M8[M]")
    months = columns.clues.get("month", none)
    is_symbols = np.isnat(months)
    months = np.where(is_symbols, columns.clues.get("symbol month", none), months)
    if "days" in columns and (counted := undated & (columns["days"] >= 0)).any():
        days = np.where(counted, columns.get("days", np.nan), 0)
        if "symbol kind" in columns.clues and "quote_date" in columns and (days % 1 == 0).all():
            _put_dates(columns, columns.moments("quote_date").days + days.astype("m8[D]"), counted)
        else:
            columns.put("expiry", days / 365, counted)
        undated &= ~counted
    if not (undated := undated & ~np.isnat(months)).any():
        return
    dates, is_abroad = np.full(columns.count, "NaT", "M8[D]"), sign_of_abroad(columns, undated)
    for (friday, zone), rows in listings.groupby(["friday", "zone"]).indices.items():
        is_known = zone != "" or not is_abroad  # else New York's third Friday would be a guess
        if friday and is_known and len(rows := rows[undated[rows]]):
            dates[rows] = exchanges.monthly_expiries(months[rows], friday, zone)
    if (indian := undated & (columns["venue"] == "india") & is_symbols).any():
        indian &= ~np.isin(listings["family"], ("SENSEX", "BANKEX"))
        dates[indian] = exchanges.last_tuesdays(months[indian])
    _put_dates(columns, dates, undated)
    message = (
        f"expiry is only a month, {{}}, and its day is not known: give dates, or "
        f"{Flag('expiry', 'DATE')}"
    )
    columns.complain(undated & np.isnat(dates), message, months.astype(str))
    if known := [str(day) for day in np.unique(dates[~np.isnat(dates)])]:
        listed = ", ".join(known[:3]) + " and so on" * (len(known) > 3)
        columns.credit("expiry", RULE, f"that contract months expire on their usual day: {listed}")


def _before_the_close(
    columns: Columns, listings: pd.DataFrame, days: np.ndarray, is_a_chain: bool
) -> Any:
    """With no time of day, how much sooner than whole days each option ends.

    That is nothing, unless a fit has to tell a morning's settlement from the same day's evening's.
    """
    is_parted, has_hour = columns.request.parts_settlements, columns.request.reading.expiry_time
    if not (is_parted or is_a_chain) or "root" not in columns or has_hour:
        return np.timedelta64(0, "m")
    settles, close = (_times_of_day(listings[name].to_numpy()) for name in ("settles", "close"))
    if is_a_chain:
        hours = pd.Series(settles).groupby([listings["family"].to_numpy(), days]).nunique()
        is_parted = bool((hours > 1).any())
    if is_parted:
        columns.credit(
            "close", RULE, ("that the quotes are the close's, so that morning expiries come first")
        )
    return (close - settles) * is_parted


@step
def find_quote_date(columns: Columns) -> None:
    if "quote_date" not in columns:
        try:
            _undated(columns, listings_of(columns), columns.request.model_date)
        except ValueError:
            if not np.isnat(columns.moments("expiry").clock).all():  # else no row needs one
                raise


@step
def count_years(columns: Columns, *, needed: bool, is_a_chain: bool) -> None:
    """Put `expiry` in years. Unless that is `needed`, dates stay dates with no quote date."""
    listings = listings_of(columns)
    if columns.request.reading.expiry_time:
        time_of_day(columns.request.reading.expiry_time)
    if "days" in columns and "expiry" not in columns and "symbol kind" not in columns.clues:
        columns.put("expiry", columns.get("days") / 365)
        columns.credit(
            "day_count",
            DEFAULT,
            f"calendar days, of 365 a year ({Flag('column', 'HEADING', 'expiry')})",
        )
    columns["expiry"]  # which finds any months
    if columns.clues:
        _from_months(columns, listings)
    expiry = columns.moments("expiry")
    dated = ~np.isnat(expiry.clock)
    if not dated.any() or ("quote_date" not in columns and not needed):
        return
    columns.today("expiry", dated)
    columns.credit("day_count", DEFAULT, "ACT/365")
    _doubts(columns)
    _with_times(columns)
    zones, today = listings["zone"].to_numpy(), columns.moments("quote_date")
    days = exchanges.last_trading_days(expiry.days, zones)
    if (days < expiry.days).any():
        columns.credit("expiry", RULE, "that Saturday expiries end on the Friday")
    end = np.where(expiry.timed, expiry.clock, days)
    timed = today.timed | ((zones == "UTC") & ~np.isnat(today.offset))
    if not timed.any():
        if not expiry.timed.any():
            columns.credit(
                "expiry_time", DEFAULT, f"whole days to expiry (a time in {Flag('quote_date')})"
            )
        else:
            columns.warn(
                "untimed quotes",
                "the expiries have a time of day and the quotes have none, so they count from "
                "midnight; give {} a time",
                Flag("quote_date"),
            )
        early = _before_the_close(columns, listings, days, is_a_chain)
        columns.put("expiry", (end - early * ~expiry.timed - today.clock) / _YEAR, dated)
        if (end == today.clock).any():
            columns.warn(
                "expire today",
                "some options expire on the quote date, and count as expired; give {} a time "
                "of day if they are still alive",
                Flag("quote_date"),
            )
        return
    clocks = (
        zones
        if "quote_date" in columns.given
        else np.where(zones != "", columns.layout.vendor.zone or zones, "")
    )
    now = _utc(today, clocks)
    local = _shifted(now, zones, False)
    local = np.where(timed & ~np.isnat(local), local, today.clock)
    settles = listings["settles"].to_numpy()
    # An index's own name also stands for its weeklies, which a symbol's root would tell apart.
    weekly = (settles == "09:30") & ~listings["on_future"].to_numpy(bool) & columns.blank("root")
    weekly[weekly] = ~exchanges.is_monthly(days[weekly])
    settles = np.where(weekly, listings["close"], settles)
    settles = (
        np.full(columns.count, columns.request.reading.expiry_time)
        if columns.request.reading.expiry_time
        else settles
    )
    if (bare := dated & timed & ~expiry.timed).any():
        if hour := columns.request.reading.expiry_time:
            columns.credit("expiry_time", "a flag", f"that options expire at {hour}")
        else:
            in_york = bare & (zones == "America/New_York") & (settles == "16:00")
            in_york[in_york] = exchanges.is_half_day(days[in_york]) if in_york.any() else False
            settles = np.where(in_york, "13:00", settles)
            said = f"that options expire at {{}} ({Flag('expiry_time')})"
            credit_listings(columns, "expiry_time", bare, settles, said, is_usual=zones == "")
    end = np.where(bare, days + _times_of_day(settles), end)
    then = _utc(
        Moments(end, np.where(expiry.timed, expiry.offset, np.timedelta64("NaT", "us"))), zones
    )
    # Where either zone is not known, both times are taken from the same clock.
    life = np.where(timed & ~np.isnat(then - now), then - now, end - local)
    columns.put("expiry", life / _YEAR, dated)
    columns.put("quote_date", Moments(local, np.full(len(local), "NaT", "m8[us]")))


def last_day(today: np.ndarray, expiry: np.ndarray) -> np.ndarray:
    """Each expiry in whole days, as dividends' dates are counted, or itself if that is later."""
    gone = np.nan_to_num((today - today.astype("M8[D]")) / _DAY)
    return np.maximum(expiry, np.floor(expiry * 365 + gone) / 365)


def expiry_dates(columns: Columns) -> np.ndarray:
    """Each row's, where the file gives one, in its expiry or beside the years of `jaxtree read`."""
    dates = columns.moments("expiry").days
    if DATES in columns.frame and np.isnat(dates).all():
        with contextlib.suppress(ValueError):
            return columns.conventions.moments(columns.frame[DATES], DATES).days
    return dates
