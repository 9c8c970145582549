"""The flags that several commands share."""

from __future__ import annotations

import argparse
import dataclasses
import math
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import pandas as pd

from jaxtree.desk._recipe import CLOCK_SETTINGS, TREE_SETTINGS, Recipe, check_settings, recipe_of
from jaxtree.desk.tables._groups import Group, groups
from jaxtree.desk.tables._products import product_named
from jaxtree.io._definitions import BOOK
from jaxtree.io._read import FOR_RISK, read
from jaxtree.io.columns._products import PRODUCTS
from jaxtree.io.columns._request import Reading
from jaxtree.io.columns._verdicts import CHECKS
from jaxtree.io.formats._cells import Conventions
from jaxtree.trees._catalogue import TREES

Options = argparse.Namespace

COLUMNS = [name for name, column in BOOK.items() if column.about]
CONTRACT = [name for name in COLUMNS if not BOOK[name].positional]
_OUTPUTS = (
    "output",
    "positions",
    "residuals",
    "summary",
    "report",
    "heatmap",
    "vega_map",
    "waterfall",
)
WHOLE_COLUMNS = "values for whole columns, in place of the book's"


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any):
        super().__init__(allow_abbrev=False, **settings)

    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:
        # argparse takes values such as -0.5% or -0.1,0,0.1 for flags, unless they follow a "=".
        joined: list[str] = []
        for word in sys.argv[1:] if args is None else args:
            if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-[\d.]", word):
                joined[-1] += f"={word}"
            else:
                joined.append(word)
        return super().parse_args(joined, namespace)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


def count(text: str) -> int:
    if not text.isdigit() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def up_to(limit: int) -> Callable[[str], int]:
    def limited(text: str) -> int:
        if count(text) > limit:
            raise argparse.ArgumentTypeError(f"{text} is past the limit of {limit:,}")
        return int(text)

    return limited


def each_of(read: Callable[[str], int]) -> Callable[[str], list[int]]:
    return lambda text: [read(part) for part in text.split(",", 32)]


def numbers(text: str) -> list[float]:
    """A list as 1,2,3 or a range as FIRST:LAST:COUNT."""
    values = [Conventions(".").number(part, "") for part in re.split("[,:]", text)]
    if not all(map(math.isfinite, values)) or (
        ":" in text and not (len(values) == 3 and 2 <= values[2] <= 1000)
    ):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a list such as 1,2,3, or FIRST:LAST:COUNT"
        )
    if ":" not in text:
        return values
    first, last, many = values
    return [round(first + (last - first) * i / (int(many) - 1), 12) + 0.0 for i in range(int(many))]


def add_columns(parser: argparse.ArgumentParser, names: Sequence[str], title: str) -> None:
    group = parser.add_argument_group(title)
    for name in names:
        group.add_argument(
            f"--{name.replace('_', '-')}",
            metavar="X",
            help=str(BOOK[name].about).replace("%", "%%"),
        )


def pair(text: str) -> tuple[str, str]:
    name, is_pair, value = text.partition("=")
    if not is_pair:
        raise argparse.ArgumentTypeError(f"{text!r} has no '=', as in strike=Basispreis")
    return name.strip().lower().replace("-", "_"), value


def add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading, where the file leaves it in doubt")
    group.add_argument("--date-order", choices=["mdy", "dmy"], help="of dates such as 03/04/2026")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    group.add_argument("--encoding", metavar="NAME", help="such as cp1251 or shift-jis")
    group.add_argument("--sheet", metavar="NAME", help="of a workbook; or the file in a zip")
    pairs: dict[str, Any] = {"type": pair, "action": "append"}
    about = "take a column from this heading, or position as #3, or with none ignore it; repeatable"
    group.add_argument("--column", dest="columns", metavar="NAME=HEADING", help=about, **pairs)
    about = "expiry=days, strike=thousandths, price=coins or vol=percent; repeatable"
    group.add_argument("--unit", dest="units", metavar="NAME=UNIT", help=about, **pairs)
    about = "the file's word for a label, as call=Kauf or short=Verkauf; repeatable"
    group.add_argument("--word", dest="words", metavar="LABEL=WORD", help=about, **pairs)
    about = "of symbols that we do not know, as '{root}-{yy}{mm}{dd}-{strike}-{kind}'"
    group.add_argument("--symbol-format", metavar="PATTERN", help=about)
    about = f"only warn where these checks contradict the reading: {', '.join(CHECKS)}; or all"
    group.add_argument("--trust", metavar="CHECKS", help=about)
    about = "when a bare expiry date ends, if the quote has a time (default its settlement)"
    group.add_argument("--expiry-time", metavar="HH:MM", help=about)


def add_accelerations(group: Any) -> None:
    group.add_argument("--smooth", action="store_true", help="take the last step by Black-Scholes")
    group.add_argument("--extrapolate", action="store_true", help="Richardson, from half the steps")
    group.add_argument(
        "--control-variate", action="store_true", help="correct by the European's error"
    )


def add_book(parser: argparse.ArgumentParser, written: str) -> None:
    about = "a CSV, xlsx, Parquet or JSON file"
    parser.add_argument("book", type=Path, metavar="BOOK", help=about)
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help=written)


def add_model(group: Any, more: Any) -> None:
    group.add_argument("--model", type=Path, metavar="FILE", help="a model that calibrate saved")
    about = "let that model price these underlyings too, with commas between"
    more.add_argument("--model-for", metavar="NAMES", help=about)


def add_tree(parser: argparse.ArgumentParser, default: str = "auto", *, model: bool = True) -> None:
    group = parser.add_argument_group("the tree")
    choice = group.add_mutually_exclusive_group()
    about = f"one of {', '.join(TREES)} (default {default})"
    choice.add_argument("--tree", choices=TREES, default=default, metavar="NAME", help=about)
    if model:
        add_model(choice, group)
    group.add_argument("--steps", type=int, metavar="N", help="time steps")
    about = "for auto: more digits, as a share of the strike, down to 1e-8"
    group.add_argument("--tolerance", type=float, metavar="X", help=about)
    add_accelerations(group)
    group.add_argument(
        "--probability", metavar="X", help="brogi: exact or linear; binomial: that of up"
    )
    group.add_argument(
        "--compounding", choices=["continuous", "simple"], help="for the binomial tree"
    )
    add_schedules(group)
    add_settlement(group)


def add_product(parser: argparse.ArgumentParser) -> None:
    about = (
        f"what every row is: {', '.join(PRODUCTS)}, or module:Class; or a class that a product "
        "column names; repeatable"
    )
    parser.add_argument("--product", action="append", metavar="NAME", help=about)


def add_schedules(group: Any) -> None:
    group.add_argument(
        "--dividends",
        type=Path,
        metavar="FILE",
        help="time or date, amount or fraction[, underlying]",
    )
    about = "time or date, any of rate, dividend_yield and vol[, underlying]"
    group.add_argument("--curve", type=Path, metavar="FILE", help=about)
    about = "earnings and the like: date, move[, underlying][, when: before or after]"
    group.add_argument("--events", type=Path, metavar="FILE", help=about)
    about = "count time in this exchange's trading days, as XNYS; a closed day weighs 0.3"
    group.add_argument("--clock", metavar="EXCHANGE", help=about)


def add_settlement(group: Any) -> None:
    about = "trading days from a trade or an exercise to its cash"
    group.add_argument("--settlement", type=int, metavar="DAYS", help=about)


def files_of(options: Options) -> tuple[list[Path], list[Path]]:
    """Those that the command reads, and those that it writes."""
    paths = {name: x for name, x in vars(options).items() if isinstance(x, Path)}
    outputs = [paths.pop(name) for name in _OUTPUTS if name in paths]
    paths.pop("start", None)  # a refit may take the place of the model that it sets out from
    own = [*(vars(options).get("before") or ()), *(vars(options).get("after") or ())]
    return [*paths.values(), *(Path(value) for _, value in own)], outputs


def given(options: Options) -> dict[str, Any]:
    return {name: value for name in COLUMNS if (value := getattr(options, name, None)) is not None}


def recipe(options: Options, **overrides: Any) -> Recipe:
    chosen = vars(options) | overrides
    settings = {
        name: chosen.get(name)
        for name in (*TREE_SETTINGS, *CLOCK_SETTINGS, "model_for", *Reading._fields)
    }
    settings |= {name: dict(settings[name] or ()) for name in ("columns", "units")}
    words = settings["words"] or ()
    settings["words"] = {n: ",".join(word for label, word in words if label == n) for n, _ in words}
    settings["product"] = [product_named(name) for name in chosen.get("product") or ()]
    dividends, curve, model = (chosen.get(name) for name in ("dividends", "curve", "model"))
    made = recipe_of(chosen["tree"], dividends, curve, model, settings | given(options))
    check_settings(made)
    return made


def one_contract(made: Recipe, defaults: dict[str, Any]) -> Group:
    """The contract that the flags describe."""
    made = made._replace(given=defaults | dict(made.given))
    columns = read(pd.DataFrame(index=[0]), FOR_RISK, made.request).draft()
    found = groups(columns, made)
    if not found:
        raise ValueError(str(columns.problems[0]))
    return found[0]


def with_steps(tree: Any, steps: int) -> Any:
    return dataclasses.replace(tree, steps=steps)
