"""The columns that we know, and how people and vendors spell them."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

# After our own name, the most specific spelling comes first: it wins where a file has several.
_SPELLINGS = {
    "kind": "optiontype callput putcall cp pc cpflag right type side opttype",
    "exercise": "exercisestyle exercisetype style optionstyle",
    "spot": "spotprice underlyingprice stockpriceforiv stockprice stockpriceclose underlyinglast "
    "underlyingclose undprice underlyingvalue s0 s",
    "strike": "strikeprice strikes exerciseprice k",
    "expiry": "expirationdate expirydate optionexpiration expiration expiredate expdate exdate "
    "maturity maturitydate timetoexpiry timetomaturity tyears years ttm tau t",
    "days": "dte daystoexpiry daystoexpiration daystomaturity tdays",
    "quote_date": "valuationdate pricingdate asofdate asof datadate quotedatetime date tradedate",
    "rate": "riskfreerate interestrate zerorate zerorates riskfree rf r",
    "dividend_yield": "divyield yield dividendrate foreignrate q",
    "vol": "volatility sigma impliedvolatility impliedvol implvolatility iv vols",
    "quantity": "qty position contracts",
    "multiplier": "contractmultiplier mult lotsize",
    "underlying": "underlyingsymbol ticker root symbol",
    "symbol": "optionsymbol contractsymbol contractname contract optionroot description",
    "previous_spot": "prevspot previousclose prevclose",
    "price": "optionprice marketprice premium quote mid midprice",
    "last": "mark meanprice lastprice lastsale ltp",
    "bid": "bidprice bestbid",
    "ask": "askprice offer bestoffer bestask",
    "alpha": "",
    "up": "",
    "down": "",
    "payoff": "payofftype",
    "cash": "cashamount payout",
    "knock": "barriertype",
    "lower": "lowerbarrier barrierlower",
    "upper": "upperbarrier barrierupper",
    "rebate": "",
    "barrier_times": "barrierdates monitoringtimes",
    "monitoring_dates": "",
    "exercise_times": "exercisedates bermudantimes bermudandates",
    "exercises_per_year": "",
    "dividend_times": "dividenddates",
    "dividend_amounts": "",
    "dividend_fractions": "dividendproportions proportionaldividends",
    "dividend_model": "",
    "futures": "future isfuture",
}
_SCHEDULE_SPELLINGS = {
    "time": "times exdate exdividenddate date dates maturity expiry tenor years t",
    "amount": "amounts dividend dividends cash cashamount",
    "fraction": "fractions proportion proportional",
    **{name: _SPELLINGS[name] for name in ("underlying", "rate", "dividend_yield", "vol")},
}


def squeezed(name: Any) -> str:
    """A name without its case, punctuation, or unit in brackets."""
    return re.sub(r"[^a-z0-9]", "", re.sub(r"(?<=.)[(\[].*?[)\]]", "", str(name).lower()))


def _ranked(spellings: dict[str, str]) -> dict[str, list[str]]:
    known = {name: [squeezed(name), *others.split()] for name, others in spellings.items()}
    known.get("symbol", [""]).pop(0)  # a plain "symbol" is the underlying's
    return known


BOOK, SCHEDULE = _ranked(_SPELLINGS), _ranked(_SCHEDULE_SPELLINGS)


def match(header: Iterable[Any], known: dict[str, list[str]] = BOOK) -> dict[str, Any]:
    """For each of our names, the column of `header` that holds it."""
    columns = {squeezed(column): column for column in reversed(list(header))}
    found = {
        name: [columns[s] for s in spellings if s in columns] for name, spellings in known.items()
    }
    return {name: candidates[0] for name, candidates in found.items() if candidates}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
