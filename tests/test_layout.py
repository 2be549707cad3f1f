"""The package's shape. `lint-imports` holds the order of its folders."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import grimp
import pytest

import torchpps as tp

PACKAGE = Path(tp.__file__).parent
TREES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}


def folder_of(path):
    return path.relative_to(PACKAGE).parts[0]


def private_names_defined(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == "self":
            yield node.attr


def private_names_used(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self":
            yield node.attr
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("torchpps"):
            yield from (alias.name for alias in node.names)


def test_no_folder_reaches_into_the_private_members_of_another():
    owners = {}
    for path, tree in TREES.items():
        for name in private_names_defined(tree):
            if name.startswith("_") and not name.startswith("__"):
                owners.setdefault(name, set()).add(folder_of(path))
    reached = [
        f"{path.relative_to(PACKAGE)}: {name}"
        for path, tree in TREES.items()
        for name in private_names_used(tree)
        if name != "_replace" and folder_of(path) not in owners.get(name, [folder_of(path)])
    ]
    assert reached == []


def test_no_modules_import_each_other_in_a_circle():
    graph = grimp.build_graph("torchpps", cache_dir=None)
    modules = graph.modules - {"torchpps"}
    imports = {name: graph.find_modules_directly_imported_by(name) & modules for name in modules}
    assert set(graphlib.TopologicalSorter(imports).static_order()) == modules


def test_at_most_five_modules_lie_loose():
    assert len(list(PACKAGE.glob("*.py"))) <= 5


@pytest.mark.parametrize("words", ["--help", "--version", "run --help", "study --help"])
def test_help_and_version_do_not_import_torch(words):
    code = "import sys; from torchpps.cli import main; main(); sys.exit('torch' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code, *words.split()], capture_output=True)
    assert done.returncode == 0
    assert b"torchpps" in done.stdout
