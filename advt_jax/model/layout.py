"""What two problems must share for one's states, actions and observations to mean anything to the other."""

import contextlib
import re
from typing import Any

import jax

from advt_jax.errors import InputError
from advt_jax.model import calls, observations
from advt_jax.model.problem import Problem

_ADDRESS = re.compile(r"<[^<>]* at 0x[0-9a-f]+>")
_RANGE = re.compile(r"\S+ to [^\s;]+")


def layout(problem: Problem) -> dict[str, str]:
    """Describes the problem's shapes in text, as files hold them."""
    return {name: describe(tree) for name, tree in _shapes(problem).items()} | {"action space": _actions(problem)}


def require_layout(wanted: dict[str, str], problem: Problem, what: str) -> None:
    """Raises `InputError` unless the problem has the `wanted` layout."""
    fits = {name: _fits(wanted[name], tree) for name, tree in _shapes(problem).items()}
    fits["action space"] = _takes_actions(wanted["action space"], problem)
    for name, fine in fits.items():
        if not fine:
            found = layout(problem)[name]
            raise InputError(f"{what}: its {name} is {wanted[name]}, and that of {type(problem).__name__} is {found}")


def describe(tree: Any) -> str:
    """A pytree's structure, with each leaf's type and shape. It is the same in every process."""
    printed, leaves = _printed(tree), jax.tree.leaves_with_path(tree)
    shown = all(_leaf(leaf) in printed for _, leaf in leaves)
    if shown and not _ADDRESS.search(printed):
        return printed
    parts = (f"{jax.tree_util.keystr(path)}: {_leaf(leaf)}" for path, leaf in leaves)
    return f"{type(tree).__name__}({', '.join(parts)})"


def _shapes(problem: Problem) -> dict[str, Any]:
    return {"state": calls.shapes(problem)[0], "observation": observations.own_shapes(problem)}


def _leaf(leaf: Any) -> str:
    return f"{leaf.dtype}{list(leaf.shape)}"


def _printed(tree: Any) -> str:
    """Returns the tree as its own classes print it.

    That may show an address and no leaf, or fail on leaves that are text.
    """
    with contextlib.suppress(Exception):
        return str(jax.tree.map(_leaf, tree)).replace("'", "")
    return ""


def _fits(wanted: str, tree: Any) -> bool:
    """Files of release 0.3 hold the printed tree, whatever that shows."""
    return wanted == describe(tree) or _ADDRESS.sub("<>", wanted) == _ADDRESS.sub("<>", _printed(tree))


def _actions(problem: Problem) -> str:
    axes = problem.action_space.axes
    return "; ".join(str(axis.options or f"{axis.low} to {axis.high}{' wrapping' * axis.wraps}") for axis in axes)


def _takes_actions(wanted: str, problem: Problem) -> bool:
    """Tells whether the actions fit. Where parameters set the bounds, other bounds are only other parameter values."""
    if isinstance(getattr(type(problem), "action_space", None), property):
        return _RANGE.sub("range", wanted) == _RANGE.sub("range", _actions(problem))
    return wanted == _actions(problem)
