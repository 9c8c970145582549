"""Every column that we know: what it holds, how people and vendors spell it, and its flag."""

from __future__ import annotations

import functools
import itertools
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from jaxtree.trees._catalogue import OWN_COLUMNS

NUMBER, LABEL, TEXT, DATE = "a number", "a label", "text", "a date"
TIME = "a number of years or a date"
NUMBERS, TIMES = "a list such as 1.5;2", "a list such as 0.25;0.75"


class Column(NamedTuple):
    """After our own name, the most specific spelling comes first: it wins if a file has several.

    A spelling that ends in "?" has other meanings too, and counts only if the cells bear it out.
    """

    holds: str
    spellings: str = ""
    about: str | None = None  # the help of its flag, if it has one
    labels: Mapping[str, str] = {}  # each with its other spellings
    # Beyond these a number is more likely a percentage without its sign: in a cell, in a column.
    percent: tuple[float, float] | None = None
    positional: bool = False  # whether it is about a holding, and not about the contract

    def label_of(self, cell: Any) -> str:
        word = as_word(cell)
        known = (label for label, more in self.labels.items() if word in (label, *more.split()))
        return next(known, "")


def as_word(cell: Any) -> str:
    """As `squeezed`, in any alphabet. A word in ours outranks one beside it in another."""
    text = unicodedata.normalize("NFKC", str(cell)).casefold()
    word = re.sub(r"[\W_]", "", re.sub(r"(?<=.)[(\[].*?[)\]]", "", text))
    is_latin = all(letter < "\u0250" for letter in word)
    return word if is_latin else squeezed(word) or word


def _label(spellings: str, about: str | None = None, **labels: str) -> Column:
    return Column(LABEL, spellings, about, labels)


# Words such as Kauf and compra are left out, as they also say that a position was bought.
_KINDS = {
    "call": "c calls ce ca calloption kaufoption optiondachat opcióndecompra opçãodecompra "
    "köpoption 认购 認購 认购期权 看涨 看涨期权 看漲 买权 買權 コール 콜 колл",
    "put": "p puts pe pa putoption verkaufsoption optiondevente opcióndeventa opçãodevenda "
    "säljoption 认沽 認沽 认沽期权 看跌 看跌期权 卖权 賣權 プット 풋 пут",
}
_STYLES = {
    "european": "e eu eur euro ce pe europe europea europeia européenne europäisch 欧式 歐式",
    "american": "a am amer us ca pa americana américaine amerikanisch 美式",
    "bermudan": "b berm",
}
_SHARES = "stocks stk equity equities share shares commonstock etf etfs etfsclosedendfunds"
_SHARES += " mutualfund mutualfunds fund funds adr"
_FUTURES = "futures fut futidx futstk futcur futivx idf stf xx"
_AS_RATE = (1.0, 1.0)
OF_MODELS = {  # each such column, and the models that have it
    name: [model for model, own in OWN_COLUMNS.items() if name in own]
    for name in itertools.chain(*OWN_COLUMNS.values())
}

BOOK = {
    "kind": _label(
        "optiontype callput putcall callorput putorcall cp pc cpflag optionright optiontyp optntp "
        "opttype contracttype? instrumenttype? right? type? side?",
        "call or put",
        **_KINDS,
        stock=_SHARES,
        future=_FUTURES,
    ),
    "exercise": _label(
        "exercisestyle exercisetype style? optionstyle optiontyp? optntp? optiontype? type?",
        "european, american or bermudan",
        **_STYLES,
    ),
    "spot": Column(
        NUMBER,
        "spotprice underlyingprice stockpriceforiv stockprice stockpriceclose underlyinglast "
        "underlyinglastprice activeunderlyingprice activeunderlyingprice1545 underlyingclose "
        "undprice underlyingvalue underlyingmid undrlygpric stkpx regularmarketprice "
        "underlyingassetprice s0 s?",
        "the underlying's price, or several as ZZX=100,QQZ=40",
    ),
    "strike": Column(NUMBER, "strikeprice strikes exerciseprice strikepr strkpric k", "the strike"),
    "expiry": Column(
        TIME,
        "expirationdate expirydate optionexpiration expiration expiredate expirdate expdate "
        "expirydt xprydt exdate maturity maturitydate timetoexpiry timetomaturity tyears years ttm "
        "tau t exp? expires?",
        "years, or a date",
    ),
    "days": Column(
        NUMBER, "dte daystoexpiry daystoexpiration daystomaturity tdays expirydays daysleft"
    ),
    "quote_date": Column(
        DATE,
        "valuationdate pricingdate asofdate asof datadate quotedatetime date tradedate traddt "
        "quotereadtime timestamp? datetime? quotetime?",
        "the date, with any time of day, from which dates count",
    ),
    "quote_time": Column(TEXT, "quotedatetime quotereadtime"),
    "rate": Column(
        NUMBER,
        "riskfreerate interestrate zerorate zerorates riskfree irate rf r",
        "continuously compounded: 0.04 or 4%",
        percent=_AS_RATE,
    ),
    "dividend_yield": Column(
        NUMBER,
        "divyield dividendyld? divyld? yield dividendrate divrate? foreignrate q",
        "likewise (default 0); or 'implied', for each expiry's from put-call parity",
        percent=_AS_RATE,
    ),
    "vol": Column(
        NUMBER,
        "volatility sigma impliedvolatility impliedvol implvolatility implvol iv vols markiv "
        "impliedvolatility1545",
        "0.2 or 20%",
        percent=(5.0, 3.0),
    ),
    "underlying": Column(
        TEXT,
        "underlyingsymbol undersymbol underlyingassetticker ticker "
        "tckrsymb root symbol symbolcusip",
        "its name",
    ),
    "root": Column(TEXT, "optionclass tradingclass"),
    "venue": Column(TEXT, "jaxtreevenue"),  # a symbol or a vendor gives it, or `jaxtree read`
    "symbol": Column(
        TEXT,
        "optionsymbol contractsymbol contractname contractid instrumentname optioncode contract "
        "optionroot financialinstrumentdescription financialinstrument instrument description",
    ),
    "asset": _label(
        "securitytype assettype assetclass assetcategory instrumenttype sectype fininstrmtp "
        "instrument? type?",
        option="options opt equityoption indexoption equityandindexoptions optidx optstk ido sto",
        option_on_future="fop futureoption futuresoption optionsonfutures optfut",
        stock=_SHARES,
        future=_FUTURES,
        cash="cashandmoneymarket moneymarket forex",
        bond="bonds bill bills treasurybills fixedincome",
    ),
    "quantity": Column(
        NUMBER,
        "qty position? pos? contracts shares netqty",
        "contracts held; negative if short",
        positional=True,
    ),
    "side": _label(
        "buysell longshort direction? position? action? bs?",
        long="l b buy bot bought bto buytoopen btc buytoclose",
        short="s sell sld sold sto selltoopen stc selltoclose sellshort written",
    ),
    "multiplier": Column(
        NUMBER,
        "contractmultiplier mult lotsize contractsize? sharespercontract",
        "units of the underlying in a contract (default 1, or 100 for a US listed symbol)",
        positional=True,
    ),
    "market_value": Column(NUMBER, "currentvalue mktval mktvalue positionvalue endingvalue value?"),
    "currency": Column(TEXT, "ccy currencyprimary"),
    "price": Column(NUMBER, "optionprice marketprice quote mid midprice midpoint premium"),
    "mark": Column(NUMBER, "markprice meanprice settlepr sttlmpric settlementprice"),
    "last": Column(
        NUMBER,
        "lastprice lastsale lasttradeprice ltp closeprice clspric dayclose close? shareprice",
    ),
    "bid": Column(
        NUMBER, "bidprice bestbid bestbidprice lastbidprice bid1545 bideod bidpx bidpx00 bid1price"
    ),
    "ask": Column(
        NUMBER,
        "askprice offer bestoffer bestask bestaskprice lastaskprice ask1545 askeod askpx askpx00 "
        "ask1price",
    ),
    "spot_bid": Column(NUMBER, "underlyingbid underlyingbid1545 underlyingbideod"),
    "spot_ask": Column(NUMBER, "underlyingask underlyingask1545 underlyingaskeod"),
    "previous_spot": Column(NUMBER, "prevspot previousclose prevclose", "for Brogi's tree"),
    "alpha": Column(NUMBER, "", "for Brogi's tree"),
    "up": Column(NUMBER, "", "for the binomial tree"),
    "down": Column(NUMBER, "", "for the binomial tree"),
    **{name: Column(NUMBER, "", f"for {' and '.join(x)}") for name, x in OF_MODELS.items()},
    "futures": _label(
        "future isfuture",
        "yes if spot is a futures price",
        false="no n 0 00 f",
        true="yes y 1 10 t future futures",
    ),
    "exercise_times": Column(
        TIMES, "exercisedates bermudantimes bermudandates", "of a Bermudan, as '0.25;0.5'"
    ),
    "exercises_per_year": Column(NUMBER),
    "payoff": _label(
        "payofftype",
        "vanilla, cash or asset; other kinds show by their columns",
        vanilla="plain",
        cash="cashornothing digital binary",
        asset="assetornothing",
        asian="",
        lookback="",
        compound="",
        convertible="convertiblebond",
    ),
    "cash": Column(NUMBER, "cashamount payout", "what a cash payoff pays"),
    "knock": _label(
        "barriertype",
        "in or out",
        out="knockout ko upout downout upandout downandout",
        **{"in": "knockin ki upin downin upandin downandin"},
    ),
    "lower": Column(NUMBER, "lowerbarrier barrierlower", "a barrier below spot"),
    "upper": Column(NUMBER, "upperbarrier barrierupper", "a barrier above spot"),
    "rebate": Column(NUMBER, "", "of a barrier"),
    "barrier_times": Column(
        TIMES, "barrierdates monitoringtimes", "when the barrier is watched (default always)"
    ),
    "monitoring_dates": Column(NUMBER),
    "dividend_times": Column(TIMES, "dividenddates", "as '0.25;0.75'"),
    "dividend_amounts": Column(NUMBERS, "", "as '1.5;1.5'"),
    "dividend_fractions": Column(
        NUMBERS,
        "dividendproportions proportionaldividends",
        "proportional dividends on those dates, as '0;2%'",
    ),
    "event_times": Column(TIMES, "", "of earnings and the like, as '0.1;0.35'"),
    "event_moves": Column(NUMBERS, "", "the deviation of spot's jump at each, as '6%;5%'"),
    "dividend_model": _label(
        "",
        "spot_drop (default), escrowed or proportional",
        spot_drop="spotdrop spot",
        escrowed="escrow",
        proportional="",
    ),
}
# These count only in a row that is clearly an Asian, a lookback, a compound or a convertible.
EXOTIC = {
    "average": _label("averagetype averaging", arithmetic="arith", geometric="geo geom"),
    "strike_type": _label("", fixed="fix", floating="float"),
    "fixings": Column(NUMBER),
    "fixing_times": Column(TIMES, "fixingdates"),
    "past_fixings": Column(NUMBER, "pastcount"),
    "past_average": Column(NUMBER),
    "past_time": Column(NUMBER),
    "extreme": Column(NUMBER),
    "inner_kind": _label("", **_KINDS),
    "inner_strike": Column(NUMBER),
    "inner_expiry": Column(TIMES),
    "inner_exercise": _label("", european=_STYLES["european"], american=_STYLES["american"]),
    "face": Column(NUMBER, "facevalue"),
    "conversion_ratio": Column(NUMBER),
    "coupon_times": Column(TIMES, "coupondates"),
    "coupon_amounts": Column(NUMBERS),
    "call_start": Column(TIMES),
    "call_end": Column(TIMES),
    "call_times": Column(TIMES, "calldates"),
    "call_price": Column(NUMBER),
    "call_trigger": Column(NUMBER),
    "put_times": Column(TIMES, "putdates"),
    "put_prices": Column(NUMBERS),
    "credit_spread": Column(NUMBER, percent=_AS_RATE),
}
BOOK |= EXOTIC
SCHEDULE = {
    "time": Column(TIME, "times exdate exdividenddate date dates maturity expiry tenor years t"),
    "amount": Column(NUMBER, "amounts dividend dividends cash cashamount"),
    "fraction": Column(NUMBER, "fractions proportion proportional"),
    **{name: BOOK[name] for name in ("underlying", "rate", "dividend_yield", "vol")},
}
EVENTS = {
    "date": Column(TIME, "dates eventdate earningsdate reportdate eventtime times years time t"),
    "when": Column(TEXT, "timing session hour timeofday reporttime earningscalltime time"),
    "move": Column(NUMBER, "moves eventmove impliedmove expectedmove", percent=_AS_RATE),
    "underlying": BOOK["underlying"],
}
Known = Mapping[str, Column]
QUOTES = ("price", "mark", "last", "bid", "ask")
# What a column's numbers are multiplied by. Prices in coins are multiplied by spot, later.
UNITS = {
    "strike": {"money": 1.0, "cents": 0.01, "thousandths": 0.001},
    "price": {"money": 1.0, "cents": 0.01, "coins": 1.0},
    "expiry": {"years": 1.0, "months": 1 / 12, "days": 1 / 365},
    **{
        name: {"decimal": 1.0, "percent": 0.01}
        for name in ("vol", "rate", "dividend_yield", "credit_spread")
    },
}


def squeezed(name: Any) -> str:
    """A name without its case, punctuation, or unit in brackets."""
    return re.sub(r"[^a-z0-9]", "", re.sub(r"(?<=.)[(\[].*?[)\]]", "", str(name).lower()))


@functools.cache
def _spellings(name: str, others: str) -> list[tuple[str, bool]]:
    own, words = squeezed(name) + "?" * (name in ("side", "asset", "average")), others.split()
    # A plain "symbol" is more often the underlying's, and a "venue" may be anything.
    words = [*words, own] if name == "symbol" else [own] * (name != "venue") + words
    return [(word.rstrip("?"), word.endswith("?")) for word in words]


def candidates(header: Iterable[Any], known: Known = BOOK) -> dict[str, list[tuple[Any, bool]]]:
    """For each of our names, the headings that may hold it, best first, and if each is in doubt."""
    spelled: dict[str, list[Any]] = {}
    for heading in header:
        spelled.setdefault(squeezed(heading), []).append(heading)
    found = {}
    for name, column in known.items():
        headings = [
            (heading, in_doubt)
            for word, in_doubt in _spellings(name, column.spellings)
            if word in spelled
            for heading in sorted(spelled[word], key=lambda h: h != name)
        ]
        if headings:
            found[name] = headings
    return found


def match(header: Iterable[Any], known: Known = BOOK) -> dict[str, Any]:
    """For each of our names, the heading that holds it, as far as the headings alone can tell."""
    return {name: headings[0][0] for name, headings in candidates(header, known).items()}


def with_words(words: Mapping[str, str] | None) -> Known:
    """Our columns, with the user's own words, as {"call": "Kauf,K"}, for some of their labels."""
    known, labels = dict(BOOK), {label for column in BOOK.values() for label in column.labels}
    for label, more in (words or {}).items():
        if label not in labels:
            raise ValueError(f"{label} is no label that jaxtree knows, as call, put and short are")
        added = [as_word(word) for word in more.split(",")]
        for name, column in known.items():
            if label in column.labels:
                kept = {n: " ".join(set(x.split()) - set(added)) for n, x in column.labels.items()}
                known[name] = column._replace(
                    labels=kept | {label: " ".join([kept[label], *added])}
                )
    return known


def numbered(header: Iterable[Any]) -> list[str]:
    """Repeated headings get .1, .2 and so on, as in pandas, and a blank one its position."""
    seen: dict[str, None] = {}
    for place, cell in enumerate(header):
        name = str(cell) or f"column_{place + 1}"
        versions = itertools.chain([name], (f"{name}.{n}" for n in itertools.count(1)))
        seen[next(version for version in versions if version not in seen)] = None
    return list(seen)


def position_of(heading: Any) -> int | None:
    """From 1, if the user gave a column as #4 or 4."""
    found = re.fullmatch(r"#?(\d{1,6})", str(heading).strip())
    return int(found[1]) if found else None
