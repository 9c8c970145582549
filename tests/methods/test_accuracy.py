"""No error is more than 1.5 times what docs/accuracy.md says, or less than half of it."""

import re
import sys

import numpy as np
import pytest
from conftest import ROOT

sys.path.insert(0, str(ROOT / "benchmarks"))
from accuracy import SECTIONS

ROWS = re.findall(
    r"^\| (.+?) \| ([\d.e| -]+) \|$", (ROOT / "docs" / "accuracy.md").read_text(), re.M
)
STATED = {label: np.array(cells.split("|"), float) for label, cells in ROWS}
LONG = [pytest.mark.long_running]
# What the product promises, whatever the page says.
TARGETS = {
    "American book, `Auto`": [3e-5, 5e-4],
    "American book, 95th percentile": [2e-5, 2e-6, 1e-3, 2e-3, 0.01],
    "Listed book": [5e-4, 5e-3],
    "Listed book, on its curve": [5e-4, 5e-3],
    "Listed book, 95th percentile": [1e-4, 2e-4, 0.005, 0.05, 0.1],
    "Far Americans": [2e-3, 2e-3],
}


@pytest.mark.parametrize(
    "section",
    [
        s
        if s == "american"
        else pytest.param(s, marks=[pytest.mark.slow] + LONG * (s in ("far", "corners")))
        for s in SECTIONS
        if "estimates" not in s
    ],
)
def test_the_manuals_figures(section):
    for label, figures in SECTIONS[section]().items():
        assert np.all(figures <= np.minimum(1.5 * STATED[label], TARGETS.get(label, np.inf))), label
        # Rounding in float32 differs from one processor to the next.
        assert section == "single" or np.all(figures >= STATED[label] / 2), label


@pytest.mark.slow
@pytest.mark.parametrize("section", ["estimates", "other_estimates"])
def test_the_estimates_of_error(section):
    for label, (inside, size) in SECTIONS[section]().items():
        assert inside >= max(0.95, STATED.get(label, [0])[0] - 0.02) and size <= 10, label
