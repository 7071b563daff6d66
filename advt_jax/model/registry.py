"""Finds problems by name, module or file."""

import functools
import hashlib
import importlib
import importlib.metadata
import os
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from advt_jax.errors import AdvtError, InputError, first_line, lookup
from advt_jax.model.parameters import LABEL
from advt_jax.model.problem import Problem
from advt_jax.model.tables.problem import is_pomdp_file, open_pomdp

ENTRY_POINTS = "advt_jax.problems"


def make_problem(name: str | os.PathLike[str], *, variant: str | None = None, **parameters: Any) -> Problem:
    """Returns a problem with the variant's parameter values, and then `parameters`.

    Args:
      name: A registered name, "module:Name", "file.py:Name", or a file of tables such as "tiger.pomdp".
      variant: By default the problem's first.
      **parameters: Values for the problem's parameters.
    """
    name = str(name).strip()
    found = open_pomdp(Path(name).expanduser()) if is_pomdp_file(name) else find(name)
    if isinstance(found, type) and issubclass(found, Problem):
        try:
            found = found()
        except AdvtError:
            raise
        except Exception as error:
            raise InputError(f"{name} can't be made without arguments: {first_line(error)}") from error
    if not isinstance(found, Problem):
        raise InputError(f"{name} is not a subclass of advt_jax.Problem, or an instance of one")
    variant = next(iter(found.variants)) if variant is None else lookup("variant", variant, found.variants)
    problem = found.replace(**found.variants[variant]).replace(**parameters)
    vars(problem)[LABEL] = variant
    return problem


@functools.cache
def registered() -> dict[str, importlib.metadata.EntryPoint]:
    """Returns the problems that installed packages offer."""
    return {entry.name: entry for entry in importlib.metadata.entry_points(group=ENTRY_POINTS)}


def identify(problem: Problem) -> tuple[str, str]:
    """Returns the name and the variant under which results are filed."""
    kind = type(problem)
    names = (
        name for name, entry in registered().items() if (entry.module, entry.attr) == (kind.__module__, kind.__name__)
    )
    return next(names, kind.__name__), vars(problem).get(LABEL, next(iter(problem.variants)))


def find(name: str) -> Any:
    """Returns what a registered name, "module:name" or "file.py:name" refers to."""
    if ":" not in name:
        if name.endswith(".py"):
            raise InputError(f"name the class as well as the file, as in {name}:MyProblem")
        return registered()[lookup("problem", name, registered())].load()
    source, attribute = name.rsplit(":", 1)
    try:
        module = _import_file(Path(source).expanduser()) if source.endswith(".py") else _import_module(source)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"can't import {source}: {first_line(error)}") from error
    if hasattr(module, attribute):
        return getattr(module, attribute)
    offered = [
        key
        for key, value in vars(module).items()
        if (isinstance(value, type) and issubclass(value, Problem))
        or getattr(value, "__module__", "") == module.__name__
    ]
    return getattr(module, lookup(f"name in {source}", attribute, offered))


def _import_module(name: str) -> ModuleType:
    if "" not in sys.path:
        sys.path.append("")  # A console script doesn't look in the working directory by itself.
    return importlib.import_module(name)


def _import_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise InputError(f"there is no file {path}")
    source = path.read_bytes()
    name = "advt_user_" + hashlib.sha256(bytes(path.resolve()) + source).hexdigest()[:16]
    if name not in sys.modules:
        folder = str(path.resolve().parent)
        if folder not in sys.path:
            sys.path.append(folder)  # For the file's own imports.
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path.resolve())
        try:
            exec(compile(source, module.__file__, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
