"""What a saved file records of its problem, and whether another problem may use the file."""

import hashlib
from typing import Any

import jax
import numpy as np

from advt_jax.errors import InputError
from advt_jax.model import calls, observations
from advt_jax.model.fingerprint import model_digests, toolchain
from advt_jax.model.parameters import plain
from advt_jax.model.problem import Problem


def layout(problem: Problem) -> dict[str, str]:
    """What two problems must share for one's states, actions and observations to mean anything to the other."""
    axes = [
        axis.options or f"{axis.low} to {axis.high}{' wrapping' * axis.wraps}" for axis in problem.action_space.axes
    ]
    shapes = {"state": calls.shapes(problem)[0], "observation": observations.own_shapes(problem)}
    return {name: describe(tree) for name, tree in shapes.items()} | {"action space": "; ".join(map(str, axes))}


def describe(tree: Any) -> str:
    return str(jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", tree)).replace("'", "")


def require_layout(wanted: dict[str, str], problem: Problem, what: str) -> None:
    for name, found in layout(problem).items():
        if wanted[name] != found:
            raise InputError(f"{what}: its {name} is {wanted[name]}, and that of {type(problem).__name__} is {found}")


def identity(problem: Problem) -> dict[str, Any]:
    return {
        "name": type(problem).__name__,
        "layout": layout(problem),
        "parameters": {name: _brief(value) for name, value in problem.parameters().items()},
        "computation": {toolchain(): model_digests(problem)},
    }


def changes(stored: dict[str, Any], problem: Problem, file: object) -> list[str]:
    """Lists how the problem differs from the stored `identity`. Raises `InputError` if it is another problem."""
    now = identity(problem)
    require_layout(stored["layout"], problem, f"{file} is for another problem, {stored['name']}")
    before, after = (side["computation"].get(toolchain()) for side in (stored, now))
    if stored["name"] != now["name"] and before != after:
        raise InputError(f"{file} is for another problem: {stored['name']}, not {now['name']}")
    old, new = stored["parameters"], now["parameters"]
    found = [f"{key} was {old.get(key)} and is {new.get(key)}" for key in changed_parameters(stored, problem)]
    functions = [name for name in before | after if before.get(name) != after.get(name)] if before else []
    return found or [f"its {name} computes something else" for name in functions]


def changed_parameters(stored: dict[str, Any], problem: Problem) -> list[str]:
    """Their names. This traces nothing. A value that is being traced can't be compared, and is left out."""
    old, new = stored["parameters"], problem.parameters()
    traced = [key for key in new if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(new[key]))]
    return [key for key in old | new if key not in traced and old.get(key) != _brief(new.get(key))]


def _brief(value: Any) -> Any:
    """A map or a network would swell the file."""
    leaves = jax.tree.leaves(value)
    if sum(map(np.size, leaves)) <= 16:
        return plain(value)
    return "an array " + hashlib.sha256(b"".join(np.asarray(leaf).tobytes() for leaf in leaves)).hexdigest()[:8]
