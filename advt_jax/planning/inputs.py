"""Checks the values that a real system hands to an agent, and converts them."""

from typing import Any, cast

import jax
import numpy as np

from advt_jax.errors import InputError
from advt_jax.model import calls, observations
from advt_jax.model.problem import Problem, State, defines
from advt_jax.xla.leaves import is_key


def as_action(problem: Problem, value: Any) -> np.ndarray:
    space = problem.action_space
    action = _as_array("action", value, (space.size,), space.low.dtype)
    if not space.nearly_contains(action):
        raise InputError(f"the action {action.tolist()} is outside the action space")
    return action


def as_observation(own_shapes: Any, value: Any) -> np.ndarray:
    """Packed. Real-valued parts keep the full precision, as they would in `observations.conform`."""
    wide = jax.tree.map(lambda leaf: leaf.update(dtype=float) if calls.is_continuous(leaf) else leaf, own_shapes)
    return np.asarray(observations.pack(_as_tree("observation", wide, value), numpy=np))


def as_known(problem: Problem, value: Any) -> Any:
    if not defines(problem, "known_at_start"):
        raise InputError(f"{type(problem).__name__} has no known_at_start, so nothing can be known of its start")
    return _as_tree("known part", calls.known_shapes(problem), value)


def require_start_reading(problem: Problem) -> None:
    if not problem.observes_start:
        raise InputError(
            f"{type(problem).__name__} gives no reading before its first action; set observes_start = True"
        )


def as_states(problem: Problem, value: Any) -> State:
    shapes = calls.shapes(problem)[0]
    first = observations.parts(shapes, value)[0][1]
    if not (count := len(cast(Any, first)) if np.iterable(first) else 0):
        raise InputError(f"the particles must be one or more states, stacked along a first axis, not {value!r}")
    return _as_tree("particles", shapes, value, leading=(count,))


def _as_tree(what: str, shapes: Any, value: Any, leading: tuple[int, ...] = ()) -> Any:
    arrays = [
        _as_leaf(f"{what}{name}", part, jax.ShapeDtypeStruct((*leading, *leaf.shape), leaf.dtype))
        for name, part, leaf in observations.parts(shapes, value)
    ]
    return jax.tree.unflatten(jax.tree.structure(shapes), arrays)


def _as_leaf(what: str, value: Any, wanted: jax.ShapeDtypeStruct) -> Any:
    if not is_key(wanted):
        return _as_array(what, value, wanted.shape, wanted.dtype)
    if not is_key(value) or (value.shape, value.dtype) != (wanted.shape, wanted.dtype):
        raise InputError(f"the {what} must be random keys, as {wanted.dtype}{list(wanted.shape)}")
    return value


def _as_array(what: str, value: Any, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    try:
        array = np.asarray(value, complex if np.dtype(dtype).kind == "c" else float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"the {what} must be an array of numbers, not {value!r}") from None
    if array.shape != shape and not (array.size == 1 and np.prod(shape) == 1):
        raise InputError(f"the {what} must have shape {shape}, not {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"there is NaN or infinity in the {what}: {np.array2string(array, threshold=20)}")
    if np.dtype(dtype).kind in "iub" and np.any(array != array.round()):
        raise InputError(
            f"the {what} must be integers, as the problem's are, not {np.array2string(array, threshold=20)}"
        )
    with np.errstate(over="ignore", invalid="ignore"):
        converted = array.astype(jax.dtypes.canonicalize_dtype(dtype))
    if np.any(converted != array if converted.dtype.kind in "iub" else ~np.isfinite(converted)):
        raise InputError(
            f"the {what} must fit the problem's type, {converted.dtype}, and is {np.array2string(array, threshold=20)}"
        )
    return converted.reshape(shape)
