"""A guide's parts as named arrays. docs/results-format.md describes them."""

import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from advt_jax.archives import by_name
from advt_jax.guides.encoding import Encoding
from advt_jax.guides.networks import Network
from advt_jax.guides.offset import Offset
from advt_jax.guides.scenes import Scene, View
from advt_jax.guides.values import Parts

LAYERS = 3


def arrays_of(parts: Parts) -> dict[str, Any]:
    return by_name("guide", parts)


def parts_from(arrays: dict[str, np.ndarray]) -> Parts:
    """Raises `KeyError` or `ValueError` if the arrays are damaged."""
    layout = _layout(list(arrays))
    leaves = [np.asarray(arrays[name], jnp.result_type(float)) for name in arrays_of(layout)]
    if not all(np.isfinite(leaf).all() for leaf in leaves):
        raise ValueError("it holds NaN")
    parts: Parts = jax.tree.unflatten(jax.tree.structure(layout), leaves)
    return parts


def _layout(names: list[str]) -> Parts:
    """Returns parts with a 0 for each array that the names promise."""

    def found(pattern: str) -> list[str]:
        return [match[1] for name in names if (match := re.match(rf"guide\.{pattern}", name))]

    network = Network((0,) * LAYERS, (0,) * LAYERS, 0)
    optional: dict[str, Any] = {
        "heuristic": 0,
        "prices": 0,
        "beliefs": network,
        "proposals": network,
        "state_proposals": network,
        "offset": Offset(0, 0, 0),
        "ranges": dict.fromkeys(found(r"ranges\['(.+)'\]"), 0),
        "input_ranges": dict.fromkeys(found(r"input_ranges\['(.+)'\]"), 0),
        "scene": Scene(0, (View(0, 0),) * len(found(r"scene\.views\[(\d+)\]\.places"))),
    }
    present = set(found(r"(\w+)"))
    if "beliefs" in present:
        present.add("proposals")
    return Parts(Encoding(0, 0, 0, 0, 0), None, network)._replace(
        **{name: part for name, part in optional.items() if name in present}
    )
