"""The code in the manual, the docstrings and examples/ runs, and says what is true."""

import doctest
import inspect
import pydoc
import re
import runpy
import shlex
import shutil
import sys

import matplotlib
import pytest
from conftest import ROOT
from matplotlib import pyplot

import jaxtree as jt

matplotlib.use("Agg")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW = {
    "asian",
    "bayesian_brogi",
    "calibration",
    "convergence",
    "earnings_week",
    "convertible",
    "hedge_a_barrier",
    "hedge_an_autocallable",
    "hedging_backtest",
    "jax",
    "lookback",
    "network_local_vol",
    "many_surfaces",
    "optax_smile",
    "range_accrual_vega",
    "perpetual_put",
    "three_deltas",
    "trees",
    "greeks",
    "contracts",
    "desk",
    "tutorial",
    "exotics",
    "chooser",
    "fair_coupon",
    "products",
    "swing",
    "shares",
    "worst_of",
    "target_redemption",
    "jumps_beside_heston",
}
# Each is checked by a closed form or a plain loop elsewhere in these tests, or against the others.
EXAMPLES = {
    "american_against_european": r"adds 0\.5[12]",
    "asian": r"plain: 10\.45\nAsian: 6\.1[56]\n.*fixing: 6\.[5-9]",
    "bayesian_brogi": r"vol 0\.(19[89]|20[012]) .*\nalpha 0\.0(4[6-9]|5[0-4]) \+- 0\.001",
    # Derman and Kamal's rule gives a deviation of 0.46 for 60 hedges.
    "hedging_backtest": r"deviation of [56]\.\d\n.*mean of -?0\.0\d and a deviation of 0\.[45]",
    "network_local_vol": r"RMS error 0\.0[0-2].*\n.*says 0\.2[34].*\n.*says 0\.2[12]",
    "chooser": r"lattice 6\.107\nformula 6\.107",
    "fair_coupon": r"smile: 12\.\d% a year\nflat: 11\.\d%",
    "worst_of": r"from 90\.9 at a correlation of -0\.9 to 95\.[56] at 1",
    "swing": r"4 left: 22\.6.*\n.*\n.*\n.*1 left: 6\.04",
    "earnings_week": r"(?s)move of 7\.0%.*Thu .*? theta -1,\d{3}.*exercise +dividend",
    "compound": r"for 50 costs 18\.71",
    "convertible": r"price 124\.0, floor 103\.6\n.*spread: -1\.1",
    "lookback": r"low of 100: price 23\.79",
    "book_with_greeks": r"Shares to buy: .*ACME",
    "calibration": r"Brogi .* MSE 0\.0.*True",
    "convergence": r"(off by [+-]0\.00\d+ at 500 steps\n.*){6}",
    "custom_payoff": r"worth 7\.20.*adds 0\.2",
    "greek_curves": r"delta is 0\.49",
    "hedge_a_barrier": r"moves by -?0\.\d+, and the hedge",
    "hedge_an_autocallable": r"\n(9\d|100)% of it is gone",
    "target_redemption": r"lattice +98\.1[56]\nsimulation 98\.1[5-7]",
    "jumps_beside_heston": r"heston +\d+%.*\nmerton +\d+%.*\nkou +\d+%",
    "halton_check": r"Halton 3\.72\d, tree 3\.72",
    "historical_vol": r"historical vol 2\d\.\d%.*\n.*implies \d\d\.\d%",
    "make_chain": re.escape((ROOT / "examples" / "chain.csv").read_text()),
    "many_surfaces": r"(.* 1\.0 +ok\n){3}ACME at the money: 19\.\d%\nBOLT at the money: 28\.",
    "range_accrual_vega": r"(?s)worth 1\d\.\d\d.*moves it by (0\.99|1\.00)\d",
    "optax_smile": r"level 0\.250, skew -0\.200, bend 0\.[45]\d\d, rate 0\.045, borrow 0\.010",
    "own_function": r"delta \[-0\.\d+ +-0\.\d+ +-0\.\d+ *\]",
    "own_tree": r"price 6\.[01].*\nimplied vol 0\.200",
    "three_deltas": r"Scholes .* -0\.(39|40)\d .*\nLocal .* -0\.4[67]\d .*\nHeston .* -0\.3[345]\d",
    "perpetual_put": r"formula +12\.32, with delta -0\.308\nlattice +12\.32\nsimulation 12\.[234]",
}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["example"])


def cases(paths):
    def marks(name):
        is_long = name in ("network_local_vol", "optax_smile", "target_redemption", "worst_of")
        return [pytest.mark.slow] * (name in SLOW) + [pytest.mark.long_running] * is_long

    return [pytest.param(path, id=path.name, marks=marks(path.stem)) for path in paths]


def printer(code):
    """`print`, which holds its output to the numbers in the comment beside it, in their order."""

    def checked(*values):
        line = code.splitlines()[sys._getframe(1).f_lineno - 1]
        shown, comment = " ".join(map(str, values)), line.partition("  # ")[2]
        printed = iter(map(float, re.findall(r"-?\d+\.\d*(?:e[+-]\d+)?", shown)))
        stated = re.findall(r"-?\d+\.\d+", comment)
        for number in stated:
            near = 0.51 * 10.0 ** -len(number.partition(".")[2])
            assert any(abs(x - float(number)) <= near for x in printed), f"{line}\n{shown}"
        assert stated or "\n" in shown, f"say what it prints: {line}\n{shown}"
        assert ("nan" in shown.lower()) == ("NaN" in comment), f"{line}\n{shown}"

    return checked


def test_a_wrong_number_in_a_comment_is_caught():
    exec(right := "print(0.1234, -2.0)  # 0.12 and -2.0", {"print": printer(right)})
    for wrong in (right.replace("# 0.12", "# 0.13"), "print(1.0)", "print(1.0, 1e400 * 0)  # 1.0"):
        with pytest.raises(AssertionError):
            exec(wrong, {"print": printer(wrong)})


@pytest.mark.parametrize("page", cases(PAGES))
def test_page(page, cli):
    text, names = page.read_text(), {}
    for language, code in re.findall(r"```(python|console)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            names["print"] = printer(code)
            exec(compile(code, page.name, "exec", dont_inherit=True), names)
        for line in code.splitlines() if language == "console" else ():
            assert cli(*shlex.split(line)[1:])[0] == 0, line
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("path", cases(sorted((ROOT / "examples").glob("*.py"))))
def test_example(path, capsys):
    name = path.stem
    sys.argv += ["20", "500"] if name == "convergence" else []
    runpy.run_path(f"examples/{name}.py")
    assert re.search(EXAMPLES[name], capsys.readouterr().out)


PUBLIC = {f"{m.__name__}.{name}": getattr(m, name) for m in (jt, jt.plot) for name in m.__all__}
del PUBLIC["jaxtree.plot"]


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_docstring(name):
    text, thing = PUBLIC[name].__doc__, PUBLIC[name]
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    failures, tries = doctest.DocTestRunner().run(example)
    assert tries and not failures
    if isinstance(thing, type) and not issubclass(thing, jt.Status):
        arguments = inspect.signature(thing).parameters.values()
        named = [a.name for a in arguments if a.kind not in (a.KEYWORD_ONLY, a.VAR_POSITIONAL)]
        assert [name for name in named if name not in text] == []
    pyplot.close("all")


def test_help_on_a_tree_leaves_out_the_engines_members():
    text = pydoc.render_doc(jt.CRR, renderer=pydoc.plaintext)
    assert "moves" in text and "grid_for" not in text and text.count("\n") < 40


@pytest.mark.parametrize(
    "command",
    ["price", "iv", "calibrate", "risk", "exercise", "explain", "show", "converge", "bench"],
)
def test_help(cli, command):
    code, out, _ = cli(command, "--help")
    assert code == 0
    assert "--device" in out
