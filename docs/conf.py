"""Sphinx's settings. `sphinx-build -W docs site` builds the manual, and fails on any warning."""

import inspect
from typing import Any

from sphinx.util import logging

from advt_jax.model.parameters import Parameters
from advt_jax.version import VERSION

project, release = "advt-jax", VERSION
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
html_theme, html_title = "furo", f"advt-jax {VERSION}"
html_static_path, html_css_files = ["static"], ["tables.css"]
html_show_copyright = html_show_sourcelink = html_copy_source = False
smartquotes = False
myst_heading_anchors = 3  # As GitHub makes them, so that the pages' links work in both.

default_role = "literal"  # The docstrings quote code as Markdown does.
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_default_options = {"show-inheritance": True}
napoleon_use_ivar = True
napoleon_attr_annotations = False
add_module_names = False
toc_object_entries_show_parents = "hide"


def _show_defaults(app: Any, what: str, name: str, thing: Any, *rest: Any) -> tuple[str, None] | None:
    """The constructor of a problem, solver or rule takes any keywords, so its signature would say nothing."""
    if not (inspect.isclass(thing) and issubclass(thing, Parameters) and thing.__init__ is Parameters.__init__):
        return None
    defaults = ", ".join(f"{name}={value!r}" for name, value in thing().parameters().items())
    return f"(*, {defaults})" if defaults else "()", None


def _skip_fields(app: Any, what: str, name: str, thing: Any, *rest: Any) -> bool | None:
    """Python gives each field of a named tuple a docstring that says nothing."""
    return True if str(thing.__doc__).startswith("Alias for field") else None


def _warn_of_misreading(app: Any, what: str, name: str, thing: Any, options: Any, lines: list[str]) -> None:
    """Napoleon has read the docstring by now."""
    if any(line.startswith(":type:") for line in lines):
        logging.getLogger(__name__).warning("%s: a colon in the first line makes a type of the words before it", name)


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", _warn_of_misreading)
    app.connect("autodoc-process-signature", _show_defaults)
    app.connect("autodoc-skip-member", _skip_fields)
