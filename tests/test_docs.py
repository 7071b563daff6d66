"""The manual's code runs, and its links lead somewhere."""

import doctest
import re
import runpy
from pathlib import Path

import pytest

from advt_jax.learning import trial
from advt_jax.model import spaces
from advt_jax.search import policy, solver
from tests.learning.models import shrink

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.heavy
@pytest.mark.parametrize("page", ["../README", "tutorial", "planning", "solvers", "wide", "adapters", "gradients"])
def test_code_runs(page, tmp_path, monkeypatch):
    if page == "tutorial":
        shrink(monkeypatch)
        monkeypatch.setattr(trial, "SIMULATIONS", 16_384)  # As the page's, so that they share programs.
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8"), re.S)
    assert "assert" in "".join(blocks)
    exec(compile("\n".join(blocks), page, "exec"), {"__name__": page})


@pytest.mark.parametrize("module", [spaces, solver, policy])
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(module)
    assert attempted
    assert not failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_reference_is_that_of_the_docstrings():
    page = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))["page"]()
    assert page == (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
