"""Imports point one way, as docs/contributing.md says."""

import ast
import graphlib
import tomllib
from pathlib import Path

import advt_jax

LAYERS = [
    {"errors", "files", "locks", "archives", "notebooks", "version"},
    {"xla"},
    {"model"},
    {"geometry", "belief"},
    {"guides"},
    {"search", "gradients"},
    {"planning"},
    {"learning", "sweeps", "design", "adapters"},
    {"plots"},
    {"cli"},
]
ROOT = Path(advt_jax.__file__).parent
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.glob("*/**/*.py")
}


def imported_by(path):
    """The library's modules, imported anywhere in the file, even only for types."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            assert not any(alias.name.startswith("advt_") for alias in node.names), path
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("advt_"):
            assert node.module.startswith("advt_jax"), path
            package = node.module.removeprefix("advt_jax").lstrip(".")
            for alias in node.names:
                yield f"{package}.{alias.name}" if f"{package}.{alias.name}" in FILES else package or alias.name


IMPORTS = {module: set(imported_by(path)) for module, path in FILES.items()}
EDGES = [(module, other) for module, others in IMPORTS.items() for other in others]


def test_a_package_imports_only_from_those_below_it():
    height = {package: index for index, layer in enumerate(LAYERS) for package in layer}
    for edge in EDGES:
        own, other = (name.partition(".")[0] for name in edge)
        assert other == own or height[other] < height[own], edge


def test_no_modules_import_each_other_in_a_circle():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) >= set(FILES)


def test_the_kernel_has_one_door_and_the_searches_are_apart():
    for module, other in EDGES:
        assert module.startswith("xla.kernel") or not other.startswith("xla.kernel."), module
        searches = {name.split(".")[1] for name in (module, other) if name.startswith("search.")}
        assert searches != {"sequential", "wide"}, module


def test_mppi_imports_only_public_classes():
    assert IMPORTS["search.mppi"] == {"errors", "model.problem", "search.contract"}


def test_the_build_lists_every_package():
    listed = tomllib.loads((ROOT.parent / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["setuptools"][
        "packages"
    ]
    found = {".".join(path.parent.relative_to(ROOT.parent).parts) for path in ROOT.rglob("__init__.py")}
    assert found <= set(listed)
