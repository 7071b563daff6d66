"""What a saved file records of its problem, and whether another problem may use the file."""

import hashlib
from typing import Any

import jax
import numpy as np

from advt_jax.errors import InputError
from advt_jax.model.fingerprint import constant_digests, toolchain, trace_model, value_digest
from advt_jax.model.layout import layout, require_layout
from advt_jax.model.parameters import plain
from advt_jax.model.problem import Problem


def identity(problem: Problem) -> dict[str, Any]:
    fingerprint = trace_model(problem)
    return {
        "name": type(problem).__name__,
        "layout": layout(problem),
        "parameters": {name: _brief(value) for name, value in problem.parameters().items()},
        "constants": constant_digests(problem, fingerprint.read),
        "computation": {toolchain(): fingerprint.functions},
    }


def changes(stored: dict[str, Any], problem: Problem, file: object) -> list[str]:
    """Lists how the problem differs from the stored `identity`. Raises `InputError` if it is another problem."""
    require_layout(stored["layout"], problem, f"{file} is for another problem, {stored['name']}")
    name, after = type(problem).__name__, trace_model(problem).functions
    if stored["name"] != name and after not in stored["computation"].values():
        raise InputError(f"{file} is for another problem: {stored['name']}, not {name}")
    before = stored["computation"].get(toolchain())
    functions = [key for key in before | after if before.get(key) != after.get(key)] if before else []
    return changed_values(stored, problem) or [f"its {key} computes something else" for key in functions]


def changed_values(stored: dict[str, Any], problem: Problem) -> list[str]:
    """Returns the part of `changes` that traces nothing.

    A value that is being traced can't be compared, and is left out.
    """
    old, new = stored["parameters"], problem.parameters()
    found = {
        name: f"{name} was {old.get(name)} and is {_brief(new.get(name))}"
        for name in old | new
        if not _is_traced(new.get(name)) and old.get(name) != _brief(new.get(name))
    }
    for name, before in stored.get("constants", {}).items():  # Files of release 0.3 have none.
        value = getattr(problem, name, None)
        if not _is_traced(value) and value_digest(value) != before:
            found.setdefault(name, f"{name} holds other values")
    return list(found.values())


def _is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _brief(value: Any) -> Any:
    """A map or a network would swell the file."""
    leaves = jax.tree.leaves(value)
    if sum(map(np.size, leaves)) <= 16:
        return plain(value)
    return "an array " + hashlib.sha256(b"".join(np.asarray(leaf).tobytes() for leaf in leaves)).hexdigest()[:8]
