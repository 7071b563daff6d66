"""Writes reference.md from the docstrings of the public names: `python docs/make_reference.py`."""

import enum
import inspect
import textwrap
from pathlib import Path
from typing import Any

import advt_jax

HEAD = """# Reference

Every name in `advt_jax.__all__`. `python docs/make_reference.py` writes this page from their docstrings.
"""
INTERNAL = {
    *(
        f"Guide.{name}"
        for name in ("__init__", "read", "check", "compare", "compare_parameters", "stored", "tree_flatten")
    ),
    *("NodeView.__init__", "Result.__init__", "Solver.follow", "Solver.keeps_particles"),
}
"""Members that only the library calls."""


def page() -> str:
    names = sorted(advt_jax.__all__, key=lambda name: (name[0].isupper(), name))
    sections = [HEAD, " · ".join(f"[{name}](#{name.lower()})" for name in names) + "\n"]
    for name in names:
        sections.append(f"## {name}\n\n```text\n{_describe(name, getattr(advt_jax, name))}\n```\n")
    return "\n".join(sections)


def _describe(name: str, thing: Any) -> str:
    if not inspect.isclass(thing):
        return f"{name}{_signature(thing)}\n{_indented(inspect.getdoc(thing))}"
    own = vars(thing)
    parts = [f"class {name}({', '.join(base.__name__ for base in thing.__bases__ if base is not object)})"]
    parts[0] = parts[0].removesuffix("()") + "\n" + _indented(inspect.cleandoc(own.get("__doc__") or ""))
    if issubclass(thing, enum.Enum):
        return "\n\n".join([*parts, _indented(", ".join(thing.__members__))])
    for member, value in own.items():
        function = getattr(value, "fget", getattr(value, "__func__", value))
        public = member == "__init__" or (not member.startswith("_") and getattr(function, "__doc__", None))
        if inspect.isfunction(function) and public and f"{name}.{member}" not in INTERNAL:
            call = "" if isinstance(value, property) else _signature(function)
            title = f"{name}{call}" if member == "__init__" else f".{member}{call}"
            parts.append(_indented(f"{title}\n{_indented(inspect.cleandoc(function.__doc__ or ''))}".rstrip()))
    return "\n\n".join(parts)


def _signature(function: Any) -> str:
    """Without annotations, whose text depends on the versions of Python and JAX."""
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name not in ("self", "cls")]
    return str(inspect.Signature(bare))


def _indented(text: str | None) -> str:
    return textwrap.indent(text or "", "    ")


if __name__ == "__main__":
    Path(__file__).with_name("reference.md").write_text(page(), encoding="utf-8")
