"""Build the manual as a site, with Sphinx. A broken link fails it. Usage: build.py [FOLDER]"""

import re
import shutil
import sys
import tempfile
from pathlib import Path

from sphinx.application import Sphinx

import jaxtree as jt

ROOT = Path(__file__).parents[1]
SETTINGS = {
    "project": "jaxtree",
    "release": jt.__version__,
    "extensions": ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"],
    "html_theme": "furo",
    "html_show_copyright": False,
    "default_role": "literal",
    "autodoc_typehints": "none",
    "napoleon_use_ivar": True,
    "myst_heading_anchors": 3,
}
# Pages from outside docs/ move into it.
LINKS = {
    r"\]\(docs/": "](",
    r"\]\((\.\./)?examples\)": "](examples.md)",
    r"\]\(\.\./examples/(\w+)\.py\)": r"](examples.md#\1)",
    r"\]\(\.\./tests/data/reference/README\.md\)": "](references.md)",
}
# What is promised of a class, besides its fields.
MEMBERS = ["moves", "flat", "to_frame", "quote_vega", "failed", "boundary", "terminal", "shape"]
MEMBERS += [
    "at_expiry",
    "on_date",
    "at_any_time",
    "flow",
    "levels",
    "grid",
    "held_at",
    "trading",
    "years",
]


def api() -> str:
    groups = {"Functions": [], "Contracts, markets and results": [], "Trees": []}
    for name in sorted(set(jt.__all__) - {"plot"}):
        if isinstance(thing := getattr(jt, name), type):
            members = ", ".join(member for member in MEMBERS if member in vars(thing))
            entry = f".. autoclass:: jaxtree.{name}" + f"\n   :members: {members}" * bool(members)
            list(groups.values())[1 + issubclass(thing, jt.Tree)].append(entry)
        else:
            groups["Functions"].append(f".. autofunction:: jaxtree.{name}")
    groups["Plots"] = [f".. autofunction:: jaxtree.plot.{name}" for name in jt.plot.__all__]
    listed = {title: "\n\n".join(entries) for title, entries in groups.items()}
    return "".join(
        f"\n## {title}\n\n```{{eval-rst}}\n{rst}\n```\n" for title, rst in listed.items()
    )


def pages() -> dict[str, str]:
    found = {path.stem: path.read_text() for path in (ROOT / "docs").glob("*.md")}
    found["api"] += api()
    found["references"] = (ROOT / "tests/data/reference/README.md").read_text()
    found["examples"] = "# Examples\n" + "".join(
        f"\n## {path.stem}\n\n```python\n{path.read_text()}```\n"
        for path in sorted((ROOT / "examples").glob("*.py"))
    )
    readme = (ROOT / "README.md").read_text()
    order = [*re.findall(r"^\| \[.*?\]\(docs/(\w+)\.md\)", readme, re.M), "examples", "references"]
    return found | {"index": "\n".join([readme, "```{toctree}", ":hidden:", *order, "```"])}


with tempfile.TemporaryDirectory() as folder:
    for picture in (ROOT / "docs").glob("*.png"):
        shutil.copy(picture, folder)
    for name, text in pages().items():
        for pattern, target in LINKS.items():
            text = re.sub(pattern, target, text)
        Path(folder, f"{name}.md").write_text(text)
    site, parsed = sys.argv[1] if sys.argv[1:] else ROOT / "site", Path(folder, ".parsed")
    sphinx = Sphinx(folder, None, site, parsed, "html", SETTINGS, status=None, warningiserror=True)
    sphinx.build()
sys.exit(sphinx.statuscode)
