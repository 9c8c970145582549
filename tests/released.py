"""The public interface as text. At a release: python tests/released.py > tests/data/released.txt"""

import contextlib
import enum
import inspect
import io
import re
from pathlib import Path

import jaxtree as jt
from jaxtree.cli import main

COMMANDS = [
    "price",
    "iv",
    "calibrate",
    "risk",
    "exercise",
    "explain",
    "read",
    "show",
    "converge",
    "bench",
]
RESULTS = (jt.Lattice, jt.Risk)  # whose properties the manual lists


def _arguments(name, thing):
    for place, argument in enumerate(inspect.signature(thing).parameters.values()):
        where = place if argument.kind is argument.POSITIONAL_OR_KEYWORD else argument.kind.name
        default = "" if argument.default is argument.empty else f" = {argument.default!r}"
        yield f"{name} {where} {argument.name}{default}"


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help"])
    starts = re.findall(r"^  (-.*?)(?:  |$)", text.getvalue(), re.MULTILINE)
    return sorted(
        {flag for start in starts for flag in re.findall(r"(?<![\w-])--?[a-z][\w-]*", start)}
    )


def interface():
    for module in (jt, jt.plot):
        for name in module.__all__:
            thing, name = getattr(module, name), f"{module.__name__}.{name}"
            yield name
            if isinstance(thing, enum.EnumMeta):
                yield from (f"{name}.{member.name} = {member.value}" for member in thing)
            elif callable(thing):
                yield from _arguments(name, thing)
            if thing in RESULTS:
                yield from (f"{name}.{member}" for member in dir(thing) if member[0] != "_")
    for command in COMMANDS:
        yield from (f"jaxtree {command} {flag}" for flag in flags(command))


def in_the_manual():
    """Those lines whose name or flag the manual or a docstring shows."""
    root = Path(__file__).parents[1]
    text = "".join(x.read_text() for x in (root / "README.md", *(root / "docs").glob("*.md")))
    text += "".join(getattr(m, x).__doc__ or "" for m in (jt, jt.plot) for x in m.__all__)
    for line in interface():
        word = re.split(r"[ .]", line.partition(" = ")[0])[-1]
        if line.count(" ") == 0 or re.search(rf"(?<![\w-]){re.escape(word)}(?![\w-])", text):
            yield line


if __name__ == "__main__":
    print("\n".join(in_the_manual()))
