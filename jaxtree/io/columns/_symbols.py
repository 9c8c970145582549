"""Option symbols, as exchanges and brokers write them."""

from __future__ import annotations

import datetime as dt
import math
import re
from typing import Any, NamedTuple

from jaxtree.io.formats._patterns import FUTURES_MONTHS, MONTHS, compiled

_PARTS = {
    "NSEROOT": r"(?:[A-Z]{3}:)?(?P<root>[A-Z&-]{2,12})",
    "ROOT": r"(?P<root>\^?[1-4]??[A-Z][A-Z0-9./]{0,6}?)",
    "YYMMDD": r"(?P<year>\d\d)(?P<month>\d\d)(?P<day>\d\d)",
    "M/D/Y": r"(?P<month>\d\d?)/(?P<day>\d\d?)/(?P<year>\d\d|\d{4})",
    "MON": rf"(?P<month>{'|'.join(MONTHS)})",
    "DAY": r"(?P<day>\d\d?)",
    "YEAR": r"'?(?P<year>\d\d|\d{4})",
    "KIND": r"(?P<kind>CALL|PUT|C|P)",
    "STRIKE": r"\$?(?P<strike>\d[\d,]*\.?\d*|\.\d+)",
}
# The first that matches is taken. Each has its venue, and an example.
_FORMS = (
    # ./ESM6 EW3K6 260515C5000
    ("futures", r"^\.(?P<root>/[A-Z0-9]+?[FGHJKMNQUVXZ]\d\d?) ?(?P<series>\S*) +YYMMDDKINDSTRIKE$"),
    # 11 Jan 1075.00 (SPXW1128A1075-E), where the letter is both month and kind
    ("us", r"\((?P<root>[A-Z]+\d??)(?P<year>\d\d)(?P<day>\d\d)(?P<letter>[A-X])STRIKE(-\w+)?\)"),
    # The OCC's own: ZZX   260515C00105000, perhaps within [... 100]
    ("us", r"(?:^US\.|(?<![A-Z0-9]))ROOT *YYMMDDKIND(?P<milli>\d{8})\b(?: (?P<size>\d+)\])?"),
    # -ZZX260515C105 and .ZZX260515C105
    ("us", r"^[-+.]ROOTYYMMDDKINDSTRIKE$"),
    # ZZX 260515C105000, but not an index that has strikes of 10,000 and more
    ("us", r"^(?:US\.)?(?!(NDX|SPX)[A-Z]* *\d{6}[CP]\d{5}$)ROOT *YYMMDDKIND(?P<milli>\d{5,7})$"),
    ("us", r"(?<![A-Z0-9])ROOT *YYMMDDKINDSTRIKE$"),
    # ZZX2615E95, where the letter is both month and kind
    ("us", r"^(?P<root>[A-Z]{1,6})(?P<year>\d\d)(?P<day>\d\d)(?P<letter>[A-X])STRIKE$"),
    # BTC-15MAY26-45000-C and XRP_USDC-30JUN23-0d625-C; ETH-260515-95-C and BTC-USD-260515-95-C
    ("crypto", r"^(?P<root>[A-Z_]+)-DAYMONYEAR-(?P<strike>\d[\d,]*[.D]?\d*)-KIND(-USD[CT])?$"),
    ("crypto", r"^(?P<root>[A-Z]+)(-USD\w*)?-YYMMDD-STRIKE-KIND$"),
    # NIFTY2631719900CE, with O, N and D for the last months; and the monthly NIFTY26MAY24000CE
    ("india", r"^NSEROOT(?P<year>\d\d)(?P<month>[1-9OND])(?P<day>\d\d)STRIKE(?P<kind>[CP])E$"),
    ("india", r"^NSEROOT(?P<year>\d\d)MON(?P<strike>[\d.]{1,6})(?P<kind>[CP])E$"),
    # ZZ FOP (OZ) Jun'26 105 PUT @NYMEX
    ("futures", r"^ROOT FOP (?:\((?P<series>\w+)\) )?MON ?(?:DAY(?='))?YEAR STRIKE KIND\b"),
    # 100 (Weeklys) 15 MAY 26 105 CALL, under its underlying's line
    ("us", r"^(?:ROOT )?(?P<size>\d+) (?:\(\w+\) )?DAY MON YEAR (?:[(\[]\w+[)\]] )*STRIKE KIND$"),
    # The same with only a month, as 100 MAY 26 105 CALL, or its week, as MAR4
    (
        "us",
        r"^(?:ROOT )?(?P<size>\d+) (?:\(\w+\) )?MON(?P<week>\d)? YEAR "
        r"(?:[(\[]\w+[)\]] )*STRIKE KIND$",
    ),
    # CALL (ZZX) ZEDEX WORKS MAY 15 26 $105 (100 SHS)
    ("us", r"^KIND \(ROOT\) .*\bMON DAY YEAR STRIKE(?: \((?P<size>\d+) SHS\))?"),
    # ZZX (OZZX) May15'26 90 PUT @EUREX, which may trade anywhere
    (
        "abroad",
        r"^ROOT +(?:\(\w+\) +)?MON ?(?:DAY,? ?|(?='))YEAR +STRIKE +KIND"
        r" +@(?!SMART|CBOE|AMEX|ISE|PHLX|BOX)",
    ),
    # SX5E 05/15/26 C5000 Index and SAP GY 05/15/26 C100 Equity
    ("index", r"^ROOT +M/D/Y +KIND ?STRIKE INDEX$"),
    ("abroad", r"^(?P<root>[A-Z0-9/]+) +(?!US)[A-Z]{2} +M/D/Y +KIND ?STRIKE( EQUITY| INDEX)?$"),
    # ZZX MAY 15 2026 $105 CALL and ZZX May15'26 105 Call
    ("us", r"^ROOT +(?:\(\w+\) +)?MON ?DAY,? ?YEAR +STRIKE +KIND\b"),
    # ZZX 05/15/2026 105.00 C, and ZZX US 05/15/26 C105 Equity
    ("us", r"^\$?ROOT +M/D/Y +STRIKE ?KIND$"),
    ("us", r"^ROOT +(?:US +)?M/D/Y +KIND ?STRIKE(?: EQUITY| INDEX)?$"),
    # ZZX 15MAY26 105 C, which its broker writes for every exchange
    ("", r"^ROOT +DAY ?MON ?YEAR +STRIKE +KIND$"),
    # ZZX_051526C105, ZZX 260515 105.00C and ZZX|20260515|105.00C
    ("us", r"^ROOT_(?P<month>\d\d)(?P<day>\d\d)(?P<year>\d\d)KINDSTRIKE$"),
    ("us", r"^\$?ROOT[ |](?:20)?YYMMDD[ |]STRIKEW?KIND$"),
)
_COMPILED = [
    (venue, re.compile(re.sub("|".join(_PARTS), lambda part: _PARTS[part[0]], form)))
    for venue, form in _FORMS
]
_DATED = rf"\d{{6}}|\d/\d|(?<![A-Z])({'|'.join(MONTHS)}) ?'?\d"
_SIDED = r"\b(CALL|PUT)\b|\d ?[CP]\b|(?<![A-Z])[CP] ?\d"


class Symbol(NamedTuple):
    root: str = ""
    expiry: dt.date | None = None
    kind: str = ""
    strike: float = math.nan
    multiplier: float = math.nan
    venue: str = ""
    series: str = ""  # of an option on a future, such as EW3
    month: str = ""  # as 2026-05, where it has no day and is no weekly
    is_read: bool = False


def _dated(parts: dict[str, str]) -> dict[str, Any]:
    """Its expiry, or else its month, if the symbol has either."""
    if "year" not in parts:
        return {}
    month = parts["month"]
    month = {"O": "10", "N": "11", "D": "12"}.get(month, month)
    number = int(month) if month.isdigit() else MONTHS.index(month) + 1
    expiry = dt.date(2000 + int(parts["year"]) % 100, number, int(parts.get("day", 1)))
    if "day" in parts:
        return {"expiry": expiry}
    return {} if "week" in parts else {"month": f"{expiry:%Y-%m}"}


def parsed(text: str, pattern: str | None = None) -> Symbol:
    """What an option's symbol says, by the user's `pattern` or ours; else nothing."""
    text = text.upper()
    forms = [("", *compiled(pattern))] if pattern else []
    forms += [(*each, 1.0) for each in _COMPILED if len(text) >= 8]
    for venue, form, scale in forms if len(text) <= 120 else ():
        if not (found := form.search(text)):
            continue
        parts = {name: part for name, part in found.groupdict().items() if part}
        if "letter" in parts:
            is_put, month = divmod(ord(parts["letter"]) - ord("A"), 12)
            parts = {"month": MONTHS[month], "kind": "CP"[is_put]} | parts
        if "code" in parts:
            parts["month"] = MONTHS[FUTURES_MONTHS.index(parts["code"])]
        digits = re.sub(r",(?=\d{3}\b)", "", parts.get("milli") or parts.get("strike", "nan"))
        try:
            strike = float(re.sub("[,D]", ".", digits)) / (1000 if "milli" in parts else scale)
            dates = _dated(parts)
        except ValueError:
            continue
        return Symbol(
            root=parts.get("root", ""),
            kind={"C": "call", "P": "put"}.get(parts.get("kind", "")[:1], ""),
            strike=strike,
            multiplier=float(parts.get("size", "nan")),
            venue=venue,
            series=re.sub(rf"[{FUTURES_MONTHS}]\d\d?$", "", parts.get("series", "")),
            is_read=True,
            **dates,
        )
    return Symbol()


def looks_like_an_option(text: str) -> bool:
    """So that a symbol that we cannot read fails its row, and is not taken for shares."""
    return all(re.search(sign, text.upper()) for sign in (_DATED, _SIDED))


def is_future(text: str) -> bool:
    """As /ESM6, BTC-15MAY26, BTC-PERPETUAL, ESM6 Index or ES Jun19'26 @GLOBEX."""
    dated = rf"[A-Z0-9]{{1,5}} +(\(\w+\) )?(\d\d?)?({'|'.join(MONTHS)}) ?(\d\d?)? ?'?\d\d( @\w+)?"
    coded = r"[A-Z0-9 ]{1,3}[FGHJKMNQUVXZ]\d\d? (INDEX|COMDTY|CURNCY)|[A-Z0-9]{1,4}=F"
    forms = rf"/[A-Z0-9:]+|[A-Z_]+-(PERPETUAL|\d\d?[A-Z]{{3}}\d\d)|{dated}|{coded}"
    return bool(re.fullmatch(forms, text.upper()))


def is_a_futures_code(text: str) -> bool:
    """As ESM6. A share's ticker may look the same."""
    return bool(re.fullmatch(r"[A-Z0-9]{1,4}[FGHJKMNQUVXZ]\d\d?", text))


def is_a_shares_ticker(text: str) -> bool:
    """Letters, as BRK.B; or digits, as in Asia; with any exchange. Not ESM6, nor a CUSIP."""
    market = r"([./:-][A-Z]{1,6})*( [A-Z]{1,2})?( EQUITY)?"
    return bool(
        re.fullmatch(rf"(?i)[$^.]?([A-Z&]{{1,10}}|\d{{1,6}}|[A-Z]{{2,4}}\d(?=\.)){market}", text)
    )


def is_ticker(text: str) -> bool:
    return bool(re.fullmatch(r"[$^./]?[A-Z0-9]{1,7}([./ -][A-Z]{1,2})?(:[A-Z]+)?", text))
