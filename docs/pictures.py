"""Draw the tutorial's pictures again, by running its code. Usage: python docs/pictures.py"""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

import matplotlib

matplotlib.use("Agg")
matplotlib.rcParams.update({"figure.figsize": (6.4, 4.4), "savefig.dpi": 90})
DOCS = Path(__file__).absolute().parent
blocks = re.findall(r"```python\n(.*?)```", (DOCS / "tutorial.md").read_text(), re.DOTALL)
with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    shutil.copytree(DOCS.parent / "examples", "examples")
    exec("\n".join(blocks), {"__name__": "__main__"})
    for picture in Path().glob("*.png"):
        shutil.copy(picture, DOCS)
