"""The engine's lines, less docstrings, comments and blanks. Usage: size.py [CHECKOUT]"""

import ast
import sys
from pathlib import Path


def code_lines(path: Path) -> int:
    text = path.read_text()
    words = set()
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            words.update(range(node.lineno, node.end_lineno + 1))
    lines = (line.strip() for n, line in enumerate(text.splitlines(), 1) if n not in words)
    return sum(bool(line) and not line.startswith("#") for line in lines)


if __name__ == "__main__":
    root = Path(sys.argv[1] if sys.argv[1:] else Path(__file__).parents[1]) / "jaxtree"
    for folder in ("methods", "runtime"):
        print(folder, sum(map(code_lines, (root / folder).rglob("*.py"))))
