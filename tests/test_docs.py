"""Runs the Python examples of the README and the docs. A page's examples share their names."""

import functools
import re
import sys
from pathlib import Path
from types import ModuleType

import pytest

import torchpps as tp

ROOT = Path(__file__).parent.parent
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MOST_SEEDS, MOST_EVALUATIONS = 5, 30_000


def text_of(page):
    return page.read_text(encoding="utf-8")


def within_budget(minimize, device):
    @functools.wraps(minimize)
    def capped(*arguments, seeds=30, evaluations=300_000, **options):
        seeds = min(seeds, MOST_SEEDS) if isinstance(seeds, int) else seeds
        evaluations = min(evaluations, MOST_EVALUATIONS)
        options |= {"device": device, "compile": False}
        return minimize(*arguments, seeds=seeds, evaluations=evaluations, **options)

    return capped


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(text_of(page))], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch, device):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tp, "minimize", within_budget(tp.minimize, device))
    module = ModuleType("example")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    text = text_of(page)
    for example in EXAMPLE.finditer(text):
        # Padded, so that a traceback points at the page's own line.
        padding = "\n" * text.count("\n", 0, example.start(1))
        exec(compile(padding + example[1], str(page), "exec"), module.__dict__)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", text_of(page), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
