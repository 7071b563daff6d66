"""Writes reference.md from the docstrings of the public names: `python docs/make_reference.py`."""

import enum
import inspect
import textwrap
from pathlib import Path
from typing import Any

import advt_jax
from advt_jax.belief.filter import UpdateInfo
from advt_jax.gradients.fitting import Fit
from advt_jax.gradients.returns import Optimum
from advt_jax.model.checker import Findings
from advt_jax.model.parameters import Parameters
from advt_jax.planning.recording import Recording
from advt_jax.search.contract import PlanInfo, Situation
from advt_jax.search.explanation import Branch, Explanation
from advt_jax.sweeps.tuning.study import Tuned

HEAD = """# Reference

Every name in `advt_jax.__all__`, and then the types that you are handed or inherit from, but never need to import.
`python docs/make_reference.py` writes this page from their docstrings.
"""
HANDED = Branch, Explanation, Findings, Fit, Optimum, Parameters, PlanInfo, Recording, Situation, Tuned, UpdateInfo
INTERNAL = {
    *(
        f"Guide.{name}"
        for name in ("__init__", "read", "check", "compare", "compare_parameters", "stored", "tree_flatten")
    ),
    *("NodeView.__init__", "Result.__init__", "Solver.follow", "Solver.keeps_particles"),
    *(f"{kind.__name__}.__init__" for kind in HANDED),
    *(f"Planner.{name}" for name in ("guide", "rounded", "working_bytes", "open_ended", "users_code", "memory")),
    *(f"Planner.{name}" for name in ("without_leftovers", "follow", "plan", "explain")),
    "Parameters.class_defaults",
}
"""Members that only the library calls."""


def page() -> str:
    names = sorted(advt_jax.__all__, key=lambda name: (name[0].isupper(), name))
    things = {name: getattr(advt_jax, name) for name in names} | {kind.__name__: kind for kind in HANDED}
    sections = [HEAD, " · ".join(f"[{name}](#{name.lower()})" for name in things) + "\n"]
    sections += [f"## {name}\n\n```text\n{_describe(name, thing)}\n```\n" for name, thing in things.items()]
    return "\n".join(sections)


def _describe(name: str, thing: Any) -> str:
    if not inspect.isclass(thing):
        returned = inspect.signature(thing).return_annotation
        arrow = f" -> {returned.__name__}" if returned in (*HANDED, advt_jax.Result, advt_jax.Guide) else ""
        return f"{name}{_signature(thing)}{arrow}\n{_indented(inspect.getdoc(thing))}"
    own = vars(thing)
    parts = [f"class {name}({', '.join(base.__name__ for base in thing.__bases__ if base not in (object, tuple))})"]
    parts[0] = parts[0].removesuffix("()") + "\n" + _indented(inspect.cleandoc(own.get("__doc__") or ""))
    if issubclass(thing, enum.Enum):
        return "\n\n".join([*parts, _indented(", ".join(thing.__members__))])
    if fields := _fields(thing):
        parts.append(_indented(textwrap.fill(fields, 116, subsequent_indent="  ")))
    for member, value in own.items():
        function = getattr(value, "fget", getattr(value, "__func__", value))
        public = member == "__init__" or (not member.startswith("_") and getattr(function, "__doc__", None))
        if inspect.isfunction(function) and public and f"{name}.{member}" not in INTERNAL:
            call = "" if isinstance(value, property) else _signature(function)
            title = f"{name}{call}" if member == "__init__" else f".{member}{call}"
            parts.append(_indented(f"{title}\n{_indented(inspect.cleandoc(function.__doc__ or ''))}".rstrip()))
    return "\n\n".join(parts)


def _fields(kind: type) -> str:
    if issubclass(kind, Parameters) and (values := kind().parameters()):
        return "Parameters: " + ", ".join(f"{name}={value!r}" for name, value in values.items())
    names = inspect.get_annotations(kind) if kind in (*HANDED, advt_jax.Result) else ()
    return f"Fields: {', '.join(names)}" if names else ""


def _signature(function: Any) -> str:
    """Without annotations, whose text depends on the versions of Python and JAX."""
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name not in ("self", "cls")]
    return str(inspect.Signature(bare))


def _indented(text: str | None) -> str:
    return textwrap.indent(text or "", "    ")


if __name__ == "__main__":
    Path(__file__).with_name("reference.md").write_text(page(), encoding="utf-8")
