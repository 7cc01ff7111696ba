"""The rules of the source that import-linter cannot see."""

import ast

from helpers import (
    ROOT,
)

PACKAGE = ROOT / "src/tomoqml"
TREES = {
    str(path.relative_to(PACKAGE)): ast.parse(path.read_text("utf-8"))
    for path in sorted(PACKAGE.rglob("*.py"))
}
NAMED_TUPLE_METHODS = {"_asdict", "_fields", "_replace"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def foreign_privates(tree):
    """The private names that a module imports, or reads as attributes and never defines."""
    defined, used = set(NAMED_TUPLE_METHODS), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            is_defined_here = isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"
            (defined if is_defined_here else used).add(node.attr)
        elif isinstance(node, ast.ImportFrom):
            used.update(alias.name for alias in node.names)
    return {name for name in used - defined if is_private(name)}


def test_the_search_for_private_members_finds_them():
    source = "from .a import _b\nclass C:\n def f(self, x):\n  self._mine = x._theirs + self._mine"
    assert foreign_privates(ast.parse(source)) == {"_b", "_theirs"}


def test_no_module_reads_the_private_members_of_another():
    assert {name: found for name, tree in TREES.items() if (found := foreign_privates(tree))} == {}


def test_few_modules_lie_loose():
    assert len(list(PACKAGE.glob("*.py"))) <= 5


def test_the_tests_mirror_the_folders():
    source = {path.parent.name.lstrip("_") for path in PACKAGE.glob("*/__init__.py")}
    tests = {path.relative_to(ROOT / "tests").parts[0] for path in ROOT.glob("tests/**/test_*.py")}
    assert tests == source | {"package"}
