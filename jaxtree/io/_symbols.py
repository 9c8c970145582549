"""Option symbols, as exchanges and brokers write them."""

from __future__ import annotations

import datetime as dt
import math
import re
from typing import NamedTuple

MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC".split()  # noqa: SIM905
_PARTS = {
    "ROOT": r"(?P<root>[A-Z][A-Z0-9./]{0,6}?)",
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
    # BTC-15MAY26-45000-C
    ("crypto", r"^(?P<root>[A-Z_]+)-DAYMONYEAR-STRIKE-KIND(-USD[CT])?$"),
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
    ("", r"^ROOT +(?:\(\w+\) +)?MON ?DAY,? ?YEAR +STRIKE +KIND +@(?!SMART|CBOE|AMEX|ISE|PHLX|BOX)"),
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


def parsed(text: str) -> Symbol:
    """What an option's symbol says; nothing for any other text."""
    text = text.upper()
    for venue, form in _COMPILED if 8 <= len(text) <= 120 else ():
        if not (found := form.search(text)):
            continue
        parts = {name: part for name, part in found.groupdict().items() if part}
        if "letter" in parts:
            is_put, month = divmod(ord(parts["letter"]) - ord("A"), 12)
            parts |= {"month": MONTHS[month], "kind": "CP"[is_put]}
        month = (
            int(parts["month"]) if parts["month"].isdigit() else MONTHS.index(parts["month"]) + 1
        )
        try:
            expiry = dt.date(2000 + int(parts["year"]) % 100, month, int(parts.get("day", 1)))
        except ValueError:
            continue
        milli, size = parts.get("milli"), float(parts.get("size", "nan"))
        strike = int(milli) / 1000 if milli else float(parts["strike"].replace(",", ""))
        kind = "call" if parts["kind"][0] == "C" else "put"
        series = re.sub(r"[FGHJKMNQUVXZ]\d\d?$", "", parts.get("series", ""))
        symbol = Symbol(parts.get("root", ""), expiry, kind, strike, size, venue, series)
        if "day" in parts:
            return symbol
        return symbol._replace(expiry=None, month="" if "week" in parts else f"{expiry:%Y-%m}")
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
