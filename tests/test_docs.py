"""The manual's code runs, and its links lead somewhere."""

import doctest
import re
from pathlib import Path

import pytest

import advt_jax as aj
from advt_jax.learning import trial
from advt_jax.model import spaces
from advt_jax.search import policy
from advt_jax.search.sequential import solver
from advt_jax.sweeps.specifying.specification import read_specification
from tests.learning.models import shrink
from tests.marks import slow_except

ROOT = Path(__file__).parent.parent
RUNNABLE = (
    "../README",
    "tutorial",
    "planning",
    "evaluating",
    "wide",
    "adapters",
    "gradients",
    "design",
    "planners",
    "objectives",
)
PAGES = [ROOT / "README.md", ROOT / "experiments" / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.heavy
@pytest.mark.parametrize("page", slow_except(RUNNABLE, "../README", "adapters", "planners"))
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_reference_has_every_public_name():
    page = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^\.\. auto\w+:: advt_jax\.(\w+)$", page, re.M)) == sorted(aj.__all__)


@pytest.mark.filterwarnings("ignore:.*presets apply")
def test_every_experiment_is_listed_and_every_listed_sweep_can_be_read():
    folder = ROOT / "experiments"
    index = (ROOT / "docs" / "experiments.md").read_text(encoding="utf-8")
    assert [path.name for path in folder.glob("*/*.*") if path.name not in index] == []
    assert all((ROOT / script).is_file() for script in re.findall(r"(?:python|bash) (experiments/[\w/.]+)", index))
    assert all(read_specification(folder / file).cells for file in re.findall(r"SWEEP (\S+\.toml)", index))
